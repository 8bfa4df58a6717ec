//! A store that is down or full. No sidecar here has the App Secret, so no recovery can hide a loss.

use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

async fn connected(stage: &Stage) -> (Sidecar, String) {
    (stage.sidecar().without_secret().connected().await, stage.clover.merchant(0))
}

/// Calls work while the token lasts, and then fail without spending the refresh token.
async fn assert_nothing_is_spent(sidecar: &Sidecar, merchant: &str) -> String {
    let clover = &sidecar.launch.clover;
    sidecar.get(ITEMS).await.ok();
    clover.expire_access_tokens(merchant);
    let message = sidecar.get(ITEMS).await.error(503, "store_unavailable");
    assert!(clover.calls_to(REFRESH).is_empty());
    assert_eq!(sidecar.status_of(merchant).await["state"], "refresh_failing");
    message
}

/// With no call to prompt it, the sidecar stores a pair that the next process can rotate.
async fn assert_heals(stage: &Stage, mut sidecar: Sidecar, merchant: &str) {
    stage.clover.wait_until(|counters| counters.refreshes == 1).await;
    eventually("the pair is stored", async || {
        let status = sidecar.status_of(merchant).await;
        status["state"] == "connected" && status["unsaved"] == false
    })
    .await;
    sidecar.get(ITEMS).await.ok();
    sidecar.signal(Signal::KILL);
    sidecar.exit_code().await;
    stage.assert_rotates(&sidecar.launch.start().await, merchant).await;
}

/// Lets a slow refresh finish, whose pair cannot be stored.
async fn assert_serves_from_memory(sidecar: &Sidecar, merchant: &str, mut call: Raw) {
    sidecar.launch.clover.release();
    call.reply().await.ok();
    assert_eq!(sidecar.status_of(merchant).await["unsaved"], true);
    assert_eq!(sidecar.metric("grants_unsaved").await, 1.0);
}

on!(no_refresh_token_is_spent_while_the_store_is_down: file, kubernetes, redis, postgres);
async fn no_refresh_token_is_spent_while_the_store_is_down(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let (sidecar, merchant) = connected(&stage).await;
    stage.take_store_away().await;
    assert_nothing_is_spent(&sidecar, &merchant).await;
    assert_has(&sidecar.launch.run(&["status"]).await.ok(), "(down)");
    stage.bring_store_back().await;
    assert_heals(&stage, sidecar, &merchant).await;
}

on!(a_pair_that_arrives_while_the_store_is_down_is_served_and_stored_later: file, kubernetes, redis, postgres);
async fn a_pair_that_arrives_while_the_store_is_down_is_served_and_stored_later(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let (sidecar, merchant) = connected(&stage).await;
    let call = begin_slow_refresh(&sidecar, &merchant).await;
    stage.take_store_away().await;
    assert_serves_from_memory(&sidecar, &merchant, call).await;
    stage.bring_store_back().await;
    assert_heals(&stage, sidecar, &merchant).await;
}

on!(a_consent_that_the_store_misses_is_not_called_connected_and_sigterm_waits_to_store_it: file, kubernetes, redis, postgres);
async fn a_consent_that_the_store_misses_is_not_called_connected_and_sigterm_waits_to_store_it(
    kind: Kind,
) {
    let mut stage = Stage::start(kind).await;
    let (launch, merchant) = (stage.sidecar().without_secret(), stage.clover.merchant(0));
    let mut sidecar = launch.start().await;
    let exchange = begin_slow_consent(&sidecar, &merchant).await;
    stage.take_store_away().await;
    stage.clover.release();
    let page = exchange.await.unwrap();
    assert_eq!((page.status, page.title()), (202, "Connecting"));
    sidecar.get(ITEMS).await.ok();
    sidecar.signal(Signal::TERM);
    sidecar.logged("shutting down").await;
    stage.bring_store_back().await;
    assert_eq!(sidecar.exit_code().await, Some(0));
    stage.assert_rotates(&launch.start().await, &merchant).await;
}

on!(a_sidecar_that_starts_before_its_store_waits_and_does_not_claim_it_is_empty: kubernetes, redis, postgres);
async fn a_sidecar_that_starts_before_its_store_waits_and_does_not_claim_it_is_empty(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let (sidecar, merchant) = connected(&stage).await;
    sidecar.stop().await;
    stage.take_store_away().await;
    let sidecar = stage.sidecar().spawn().await;
    items(&sidecar, &merchant).await.error(503, "store_unavailable");
    let status = sidecar.launch.run(&["status"]).await.ok();
    assert!(status.contains("not ready") && !status.contains("No merchant"), "{status}");
    stage.bring_store_back().await;
    sidecar.ready().await;
    sidecar.get(ITEMS).await.ok();
}

/// Linux's `/dev/full`, put where the next record is drafted, gives a real ENOSPC without privileges.
#[cfg(target_os = "linux")]
mod disk_full {
    use super::*;

    fn fill_disk(stage: &Stage, merchant: &str) -> std::path::PathBuf {
        let draft = stage.clover.path(&format!("grants/.{merchant}.draft"));
        std::os::unix::fs::symlink("/dev/full", &draft).unwrap();
        draft
    }

    #[tokio::test]
    async fn no_refresh_token_is_spent_and_the_record_stays_whole() {
        let stage = Stage::start(Kind::File).await;
        let (sidecar, merchant) = connected(&stage).await;
        let (records, filler) = (stage.records(), fill_disk(&stage, &merchant));
        assert_has(&assert_nothing_is_spent(&sidecar, &merchant).await, "No space left on device");
        assert_eq!(stage.records(), records);
        std::fs::remove_file(filler).unwrap();
        assert_heals(&stage, sidecar, &merchant).await;
    }

    #[tokio::test]
    async fn a_pair_that_finds_no_room_is_served_and_stored_later() {
        let stage = Stage::start(Kind::File).await;
        let (sidecar, merchant) = connected(&stage).await;
        let call = begin_slow_refresh(&sidecar, &merchant).await;
        let filler = fill_disk(&stage, &merchant);
        assert_serves_from_memory(&sidecar, &merchant, call).await;
        std::fs::remove_file(filler).unwrap();
        assert_heals(&stage, sidecar, &merchant).await;
    }
}

on!(a_crash_in_an_outage_ends_with_the_commands_code_and_no_wait: kubernetes, redis, postgres);
async fn a_crash_in_an_outage_ends_with_the_commands_code_and_no_wait(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    // Either of these would outlast the test.
    let launch = stage.sidecar().paced().set("shutdown.timeout", "1h").set("shutdown.delay", "1h");
    let mut wrapped = launch.wrap(&["sh", "-c", "echo; read line; exit 7"]).await;
    wrapped.line().await.unwrap();
    wrapped.sidecar.consent(&stage.clover.merchant(0)).await;
    stage.take_store_away().await;
    stage.clover.expire_access_tokens(&stage.clover.merchant(0));
    wrapped.sidecar.get(ITEMS).await.error(503, "store_unavailable");
    wrapped.sidecar.type_line().await;
    assert_eq!(wrapped.sidecar.exit_code().await, Some(7));
}

on!(a_crash_in_an_outage_waits_for_a_grant_that_is_unsaved: kubernetes, postgres);
async fn a_crash_in_an_outage_waits_for_a_grant_that_is_unsaved(kind: Kind) {
    for (timeout, does_return, code) in [("3s", false, 1), ("1h", true, 7)] {
        let mut stage = Stage::start(kind).await;
        let merchant = stage.clover.merchant(0);
        let launch = stage.sidecar().set("shutdown.timeout", timeout);
        let mut wrapped = launch.wrap(&["sh", "-c", "echo; read line; exit 7"]).await;
        wrapped.line().await.unwrap();
        wrapped.sidecar.consent(&merchant).await;
        begin_slow_refresh(&wrapped.sidecar, &merchant).await;
        stage.take_store_away().await;
        stage.clover.release();
        wrapped.sidecar.type_line().await;
        wrapped.sidecar.logged("latest state is not stored").await;
        if does_return {
            stage.bring_store_back().await;
        }
        assert_eq!(wrapped.sidecar.exit_code().await, Some(code));
        if does_return {
            stage.assert_rotates(&stage.sidecar().start().await, &merchant).await;
        }
    }
}
