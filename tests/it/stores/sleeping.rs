//! A store that nobody needs is left alone, and nothing that happens in it meanwhile is missed.

use std::time::Duration;

use super::stage::*;
use crate::harness::*;

const ASLEEP: &str = "the store may sleep";

pub fn drowsy(stage: &Stage) -> Launch {
    stage.sidecar().set("merchants.keep_fresh_for", "1s").set("log.level", "debug")
}

/// Returns a sidecar that is asleep, and holds a valid token for the merchant.
async fn asleep(launch: Launch) -> Sidecar {
    let sidecar = launch.connected().await;
    sleeps_again(&sidecar).await;
    sidecar
}

/// It wakes the sidecar first, which may be asleep already.
pub async fn sleeps_again(sidecar: &Sidecar) {
    let before = sidecar.log().matches(ASLEEP).count();
    sidecar.admin("/status").await.ok();
    eventually("it sleeps", async || sidecar.log().matches(ASLEEP).count() > before).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn an_idle_sidecar_holds_no_postgres_connection_although_it_is_probed_and_scraped() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let sidecar = asleep(drowsy(&stage).paced().set("store.lease", "1s")).await;
    let postgres = stage.postgres();
    let is_alone =
        || postgres.sql("SELECT pid FROM pg_stat_activity WHERE usename = 'app'").is_empty();
    eventually("its connections close", async || is_alone()).await;
    for _ in 0..12 {
        assert_eq!(sidecar.admin("/readyz").await.status, 200);
        assert_eq!(sidecar.admin("/readyz?merchant=any").await.status, 200);
        assert_eq!(sidecar.get("/_sidecar/ready").await.status, 200);
        assert_eq!(sidecar.metric("store_up").await, 1.0);
        assert!(is_alone());
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    stage.assert_rotates(&sidecar, &stage.clover.merchant(0)).await;
}

on!(the_first_call_honours_a_disconnect_that_was_made_during_the_sleep: kubernetes, redis, postgres);
async fn the_first_call_honours_a_disconnect_that_was_made_during_the_sleep(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (sleeper, merchant) = (asleep(drowsy(&stage)).await, stage.clover.merchant(0));
    stage.sidecar().start().await.launch.run(&["disconnect", &merchant]).await.ok();
    items(&sleeper, &merchant).await.error(503, "not_connected");
}

on!(the_first_call_honours_a_placeholder_that_was_replaced_during_the_sleep: postgres);
async fn the_first_call_honours_a_placeholder_that_was_replaced_during_the_sleep(kind: Kind) {
    let stage = Stage::start(kind).await;
    let sleeper = asleep(drowsy(&stage).drop_in()).await;
    let merchant = stage.clover.merchant(0);
    let old = sleeper.launch.run(&["placeholder", &merchant]).await.ok();
    sleeps_again(&sleeper).await;
    let other = stage.sidecar().drop_in().start().await;
    let new = other.launch.run(&["placeholder", &merchant, "--new"]).await.ok();
    let call = async |placeholder: &str| {
        Reply::of(sleeper.request(reqwest::Method::GET, ITEMS).bearer_auth(placeholder.trim()))
            .await
    };
    assert_eq!(call(&old).await.status, 401);
    call(&new).await.ok();
}

on!(status_and_a_probe_for_a_merchant_see_a_consent_that_was_made_during_the_sleep: postgres);
async fn status_and_a_probe_for_a_merchant_see_a_consent_that_was_made_during_the_sleep(
    kind: Kind,
) {
    let stage = Stage::start(kind).await;
    let (asked, probed) = (drowsy(&stage).start().await, drowsy(&stage).start().await);
    tokio::join!(asked.logged(ASLEEP), probed.logged(ASLEEP));
    let (_other, merchant) = (stage.sidecar().connected().await, stage.clover.merchant(0));
    assert_eq!(asked.status_of(&merchant).await["state"], "connected");
    assert_eq!(probed.admin(&format!("/readyz?merchant={merchant}")).await.status, 200);
}

on!(a_grant_is_not_used_after_a_sleep_until_the_store_answers: kubernetes, redis, postgres);
async fn a_grant_is_not_used_after_a_sleep_until_the_store_answers(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let (sleeper, merchant) = (asleep(drowsy(&stage)).await, stage.clover.merchant(0));
    stage.take_store_away().await;
    items(&sleeper, &merchant).await.error(503, "store_unavailable");
    assert_eq!(sleeper.admin("/readyz").await.status, 200);
    stage.bring_store_back().await;
    eventually("it serves", async || items(&sleeper, &merchant).await.status == 200).await;
}

on!(the_first_call_waits_for_a_database_that_is_starting: postgres);
async fn the_first_call_waits_for_a_database_that_is_starting(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let sleeper = asleep(drowsy(&stage)).await;
    stage.postgres().sql("ALTER ROLE app CONNECTION LIMIT 0");
    stage
        .postgres()
        .sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'app'");
    let mut call = begin_call(&sleeper).await;
    sleeper.logged("cannot follow the store").await;
    stage.postgres().sql("ALTER ROLE app CONNECTION LIMIT -1");
    call.reply().await.ok();
}

on!(records_that_the_store_lost_during_the_sleep_are_put_back: kubernetes, redis, postgres);
async fn records_that_the_store_lost_during_the_sleep_are_put_back(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (sleeper, merchant) = (asleep(drowsy(&stage)).await, stage.clover.merchant(0));
    stage.restore(&Default::default());
    items(&sleeper, &merchant).await.ok();
    eventually("it is back", async || stage.records().contains_key(&merchant)).await;
}

#[tokio::test]
async fn a_merchant_is_refreshed_ahead_only_for_as_long_as_the_setting_says() {
    let short = |options: &mut Options| options.behaviour.access_lifetime = Duration::from_secs(4);
    let (kept, left) = tokio::join!(Clover::with(short), Clover::with(short));
    let _idle = left.sidecar().set("merchants.keep_fresh_for", "1s").connected().await;
    let _in_use = kept.sidecar().connected().await;
    kept.wait_until(|counters| counters.refreshes >= 2).await;
    assert_eq!(left.counters().refreshes, 0);
}
