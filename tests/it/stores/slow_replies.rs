//! Clover rotates a pair, and answers long after the sidecar has stopped keeping callers waiting.

use std::time::Duration;

use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

on!(without_a_secret_a_late_reply_is_waited_for_under_the_lease: file, kubernetes, redis);
async fn without_a_secret_a_late_reply_is_waited_for_under_the_lease(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    let launch = || stage.sidecar().without_secret().set("store.lease", "3s");
    let holder = launch().connected().await;
    let other = if kind == Kind::File { None } else { Some(launch().start().await) };

    let mut call = begin_slow_refresh(&holder, &merchant).await;
    assert_has(&call.reply().await.error(503, "token_unavailable"), "did not answer");
    // This one waits out more than two leases.
    if let Some(other) = &other {
        other.get(ITEMS).await.error(503, "token_unavailable");
    }
    assert_eq!(clover.calls_to(REFRESH).len(), 1);

    clover.release();
    state_becomes(&holder, &merchant, "connected").await;
    holder.stop().await;
    stage.assert_rotates(&launch().start().await, &merchant).await;
    assert_eq!(clover.counters().token_refusals, 0);
}

#[tokio::test]
async fn with_a_secret_recovery_does_not_wait_for_it() {
    let stage = Stage::start(Kind::File).await;
    let merchant = stage.clover.merchant(0);
    let holder = stage.sidecar().set("store.lease", "3s").connected().await;
    begin_slow_refresh(&holder, &merchant).await.reply().await.ok();
    assert_eq!(stage.clover.counters().recoveries, 1);
    // The pair that comes now is dead, and must not replace the recovered one.
    stage.clover.release();
    holder.stop().await;
    stage.assert_rotates(&stage.sidecar().start().await, &merchant).await;
}

#[tokio::test]
async fn a_late_reply_saves_a_grant_that_the_secret_cannot_recover() {
    let stage = Stage::start(Kind::File).await;
    let merchant = stage.clover.merchant(0);
    let launch = stage.sidecar().set("clover.flow", "pkce").set("store.lease", "3s");
    let holder = launch.connected().await;
    begin_slow_refresh(&holder, &merchant).await.reply().await.error(503, "consent_required");
    stage.clover.release();
    state_becomes(&holder, &merchant, "connected").await;
    stage.assert_rotates(&holder, &merchant).await;
}

#[tokio::test]
async fn a_reply_that_arrived_while_the_process_was_frozen_beats_the_timeout() {
    with_and_without_secret(async |has_secret| {
        let stage = Stage::start(Kind::File).await;
        let merchant = stage.clover.merchant(0);
        let holder = stage.sidecar_with(has_secret).set("store.lease", "3s").connected().await;
        let mut call = begin_slow_refresh(&holder, &merchant).await;
        holder.signal(Signal::STOP);
        stage.clover.release();
        tokio::time::sleep(Duration::from_secs(3)).await;
        holder.signal(Signal::CONT);
        call.reply().await;
        state_becomes(&holder, &merchant, "connected").await;
        stage.assert_rotates(&holder, &merchant).await;
        assert_eq!(stage.clover.counters().recoveries, 0);
    })
    .await;
}

#[tokio::test]
async fn an_exit_that_cannot_wait_for_the_only_copy_says_so_and_fails() {
    let stage = Stage::start(Kind::File).await;
    let launch = stage.sidecar().without_secret().set("shutdown.timeout", "1s");
    let mut holder = launch.connected().await;
    begin_slow_refresh(&holder, &stage.clover.merchant(0)).await.hang_up().await;
    holder.signal(Signal::TERM);
    assert_eq!(holder.exit_code().await, Some(1));
    assert_has(&holder.log(), "not stored: SIMSHOP000000");
}

#[tokio::test]
async fn a_late_reply_to_a_code_exchange_still_connects_the_merchant() {
    let stage = Stage::start(Kind::File).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    let sidecar = stage.sidecar().set("store.lease", "1s").start().await;
    clover.fault(Fault::on("/oauth/v2/token").hold().after_acting());
    let mut browser = Browser::new(clover);
    let callback = browser.approve(&sidecar.link(), &merchant).await;
    assert_eq!(browser.send(clover.client().get(&callback)).await.title(), "Connecting");
    clover.release();
    state_becomes(&sidecar, &merchant, "connected").await;
}

#[tokio::test]
async fn so_does_an_exit_after_recovery_has_failed_to_replace_it() {
    let stage = Stage::start(Kind::File).await;
    let launch = stage.sidecar().set("clover.flow", "pkce").set("store.lease", "3s");
    let mut holder = launch.set("shutdown.timeout", "1s").connected().await;
    let mut call = begin_slow_refresh(&holder, &stage.clover.merchant(0)).await;
    call.reply().await.error(503, "consent_required");
    holder.signal(Signal::TERM);
    assert_eq!(holder.exit_code().await, Some(1));
}
