//! Refusals that are false, or that come in a form Clover has not been seen to use.

use super::stage::*;
use crate::harness::*;

/// Clover answers everything with its usual 401, until the grant has lapsed.
async fn blip(sidecar: &Sidecar) {
    let clover = &sidecar.launch.clover;
    clover.fault(Fault::on("/").status(401).body(r#"{"message":"401 Unauthorized"}"#));
    sidecar.get(ITEMS).await.error(503, "consent_required");
    state_becomes(sidecar, &clover.merchant(0), "consent_required").await;
}

on!(a_grant_outlasts_a_moment_of_false_refusals_and_a_restart: file, kubernetes, redis);
async fn a_grant_outlasts_a_moment_of_false_refusals_and_a_restart(kind: Kind) {
    with_and_without_secret(async |has_secret| {
        let stage = Stage::start(kind).await;
        let (launch, merchant) = (stage.sidecar_with(has_secret), stage.clover.merchant(0));
        let sidecar = launch.connected().await;
        blip(&sidecar).await;
        stage.clover.clear_faults();
        sidecar.stop().await;
        let sidecar = launch.start().await;
        state_becomes(&sidecar, &merchant, "connected").await;
        stage.assert_rotates(&sidecar, &merchant).await;
    })
    .await;
}

#[tokio::test]
async fn a_stale_seed_does_not_displace_a_pair_that_was_falsely_refused() {
    with_and_without_secret(async |has_secret| {
        let stage = Stage::start(Kind::File).await;
        let (launch, merchant) = (stage.sidecar_with(has_secret), stage.clover.merchant(0));
        launch.connected().await.stop().await;
        let launch = with_seed(launch, &merchant, "spent-long-ago");
        let sidecar = launch.start().await;
        blip(&sidecar).await;
        let is_seed = |body: &[u8]| String::from_utf8_lossy(body).contains("spent-long-ago");
        stage.clover.wait_for(|call| is_seed(&call.body)).await;
        sidecar.stop().await;
        stage.clover.clear_faults();
        let sidecar = launch.start().await;
        stage.clover.wait_until(|counters| counters.refreshes == 1).await;
        sidecar.get(ITEMS).await.ok();
    })
    .await;
}

#[tokio::test]
async fn a_refresh_that_keeps_getting_400_or_403_tries_recovery_and_never_lapses() {
    let run = async |status| {
        let stage = Stage::start(Kind::File).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let sidecar = stage.sidecar().connected().await;
        clover.expire_access_tokens(&merchant);
        // The token is unspent, so recovery is refused. That says nothing about the grant.
        clover.fault(Fault::on(REFRESH).status(status));
        sidecar.get(ITEMS).await.error(503, "token_unavailable");
        clover.wait_until(|counters| counters.token_refusals >= 2).await;
        assert_eq!(sidecar.status_of(&merchant).await["state"], "refresh_failing");

        clover.clear_faults();
        clover.fault(Fault::on(REFRESH).lose_reply().once());
        clover.fault(Fault::on(REFRESH).status(status));
        eventually("it recovers", async || sidecar.get(ITEMS).await.status == 200).await;
        assert_eq!(clover.counters().recoveries, 1);
    };
    tokio::join!(run(400), run(403));
}

#[tokio::test]
async fn a_secret_that_is_corrected_during_a_recovery_is_still_tried() {
    let stage = Stage::start(Kind::File).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    stage.sidecar().connected().await.stop().await;
    let file = clover.write("secret", "a-mistyped-app-secret");
    let launch = stage.sidecar().without_secret().set("clover.app_secret_file", file);
    let sidecar = launch.start().await;
    clover.expire_access_tokens(&merchant);
    clover.fault(Fault::on(REFRESH).lose_reply().once());
    clover.fault(Fault::on(RECOVERY).hold().once());
    let mut call = begin_call(&sidecar).await;
    clover.wait_for_path(RECOVERY).await;
    clover.write("secret", clover.app_secret());
    sidecar.logged("reloaded the settings").await;
    clover.release();
    // The caller is answered only when all has been tried, so no timed retry can pass this.
    call.reply().await.ok();
}

on!(a_new_grant_starts_with_no_backoff_on_any_replica: kubernetes, redis);
async fn a_new_grant_starts_with_no_backoff_on_any_replica(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    let (first, second) = (stage.sidecar().connected().await, stage.sidecar().start().await);
    // A 401 that no refresh cures starts a cooldown, and a failure leaves an error to show.
    clover.fault(Fault::on(REFRESH).once());
    clover.fault(Fault::on("/v3").status(401).times(2));
    assert_eq!(second.get(ITEMS).await.status, 401);

    let began = second.status_of(&merchant).await["connected_at"].clone();
    first.consent(&merchant).await;
    eventually("it follows", async || second.status_of(&merchant).await["connected_at"] != began)
        .await;
    assert!(second.status_of(&merchant).await["last_error"].is_null());
    stage.assert_rotates(&second, &merchant).await;
}
