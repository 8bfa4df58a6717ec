//! Two Clover apps that share one database, and have a merchant in common.

use super::stage::*;
use crate::harness::*;

/// Returns another app's Clover, and the settings of its sidecars on the store of `stage`.
async fn another_app(stage: &Stage, key: &str) -> (Clover, impl Fn() -> Launch + use<>) {
    let clover = Clover::with(|options| options.app_id = "ANOTHERAPP123".into()).await;
    let (url, key) =
        (stage.sidecar().variables["CLOVER_SIDECAR_STORE_URL"].clone(), key.to_owned());
    (clover.clone(), move || clover.sidecar().set("store.url", &url).set("store.key", &key))
}

on!(both_work_and_neither_can_touch_the_others_records: redis, postgres);
async fn both_work_and_neither_can_touch_the_others_records(kind: Kind) {
    for key in [KEY, OTHER_KEY] {
        let stage = Stage::start(kind).await;
        let [shared, only_first] = [0, 1].map(|n| stage.clover.merchant(n));
        let (other, launch) = another_app(&stage, key).await;
        let (first, follower) =
            (stage.sidecar().drop_in().connected().await, launch().start().await);
        let placeholder = first.connect_app(&only_first).await;

        let second = launch().drop_in().start().await;
        let real = other.issue_pair(&shared).refresh_token;
        call_with(&second, &token_in(&second, &refresh_with(&second, &real).await), ITEMS)
            .await
            .ok();
        state_becomes(&follower, &shared, "connected").await;
        assert!(follower.status_of(&only_first).await.is_null());
        for merchant in [&shared, &only_first] {
            second.launch.run(&["disconnect", merchant]).await.ok();
        }
        state_becomes(&follower, &shared, "absent").await;

        call_with(&first, &placeholder, "/v3/merchants/current").await.ok();
        first.stop().await;
        let restarted = stage.sidecar().start().await;
        for merchant in [&shared, &only_first] {
            stage.assert_rotates(&restarted, merchant).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn what_an_old_release_mixed_in_one_hash_is_told_apart() {
    for key in [KEY, OTHER_KEY] {
        let mut stage = Stage::start(Kind::Redis).await;
        let [of_first, of_second] = [0, 1].map(|n| stage.clover.merchant(n));
        let (_other, launch) = another_app(&stage, key).await;
        stage.sidecar().connected().await.stop().await;
        let second = launch().start().await;
        second.consent(&of_second).await;
        second.stop().await;
        // Release 0.2.0 kept the common hash and nothing else, so no record has a listed owner.
        let records = stage.records();
        assert!(records.contains_key(&of_first) && records.contains_key(&of_second));
        stage.redis().ask::<()>(&redis::cmd("FLUSHALL"));
        stage.restore(&records);

        stage.sidecar().start().await.stop().await;
        let second = launch().connected().await;
        let first = stage.sidecar().start().await;
        assert!(first.status_of(&of_second).await.is_null());
        stage.assert_rotates(&first, &of_first).await;
        for merchant in [&of_first, &of_second] {
            items(&second, merchant).await.ok();
        }
    }
}
