//! The application's own interface, with two replicas and with a store that fails.

use std::time::Duration;

use reqwest::Method;
use serde_json::Value;

use super::rollout::previous_release;
use super::stage::*;
use super::unwritable::set_writable;
use crate::harness::*;

on!(one_replica_finishes_checks_and_lists_what_another_began: kubernetes, redis, postgres);
async fn one_replica_finishes_checks_and_lists_what_another_began(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    let launch = || stage.sidecar().without_secret();
    let (first, second) = (launch().start().await, launch().start().await);
    let callback = first.owner_approves(&merchant).await;
    second.finish(&callback).await.ok();
    assert_eq!(first.finish(&callback).await.reason(), "refused");
    let signed_in = first.finish(&second.cashier_signs_in(&merchant).await).await.ok();
    assert_eq!(signed_in["state"], "connected");
    assert_eq!(first.page("").await.0, [&*merchant]);

    clover.uninstall(&merchant);
    let lapsed = first.check(&merchant).await.ok();
    assert_eq!(second.check(&merchant).await.ok()["state_since"], lapsed["state_since"]);
    // The uninstall's webhook comes again, just after a reinstall through the other replica.
    second.finish(&first.owner_approves(&merchant).await).await.ok();
    assert_eq!(first.check(&merchant).await.ok()["state"], "connected");
}

on!(a_consent_can_be_repeated_once_the_store_is_back: file, postgres);
async fn a_consent_can_be_repeated_once_the_store_is_back(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let (clover, sidecar) = (stage.clover.clone(), stage.sidecar().start().await);
    let (spent, unspent) = (clover.merchant(0), clover.merchant(1));
    let callbacks = [sidecar.owner_approves(&spent).await, sidecar.owner_approves(&unspent).await];
    clover.fault(Fault::on("/oauth/v2/token").hold().after_acting().once());
    let fail_the_store = async {
        clover.wait_for_path("/oauth/v2/token").await;
        stage.take_store_away().await;
        clover.release();
    };
    tokio::join!(sidecar.finish(&callbacks[0]), fail_the_store).0.error(503, "store_unavailable");
    sidecar.finish(&callbacks[1]).await.error(503, "store_unavailable");

    stage.bring_store_back().await;
    for callback in &callbacks {
        eventually("it succeeds", async || sidecar.finish(callback).await.status == 200).await;
    }
    sidecar.stop().await;
    assert_eq!(stage.sidecar().start().await.page("state=connected").await.0, [spent, unspent]);
}

on!(a_store_that_takes_no_writes_fails_every_check_and_every_disconnect: kubernetes, postgres);
async fn a_store_that_takes_no_writes_fails_every_check_and_every_disconnect(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let (sidecar, merchant) = (stage.sidecar().connected().await, stage.clover.merchant(0));
    set_writable(&mut stage, 1, false);
    stage.clover.uninstall(&merchant);
    for _ in 0..2 {
        sidecar.check(&merchant).await.error(503, "store_unavailable");
    }
    for _ in 0..2 {
        let message = sidecar.disconnect(&merchant).await.error(503, "store_unavailable");
        assert_has(&message, "disconnected only on this replica");
    }
}

on!(a_check_does_not_make_a_merchant_count_as_in_use: kubernetes);
async fn a_check_does_not_make_a_merchant_count_as_in_use(kind: Kind) {
    let stage = Stage::with(kind, |it| it.behaviour.access_lifetime = Duration::from_secs(2)).await;
    let (clover, checked, called) =
        (&stage.clover, stage.clover.merchant(0), stage.clover.merchant(1));
    let first = stage.sidecar().connected().await;
    first.consent(&called).await;
    first.stop().await;

    let sidecar = stage.sidecar().start().await;
    sidecar.check(&checked).await.ok();
    clover.reset_observations();
    items(&sidecar, &called).await.ok();
    eventually("the called one is refreshed ahead", async || {
        clover.counters_for(&called).refreshes >= 3
    })
    .await;
    assert_eq!(clover.counters_for(&checked).refreshes, 0);
}

on!(a_store_that_has_not_been_read_gives_no_empty_list: kubernetes);
async fn a_store_that_has_not_been_read_gives_no_empty_list(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    stage.sidecar().connected().await.stop().await;
    stage.take_store_away().await;
    let sidecar = stage.sidecar().spawn().await;
    sidecar.api(Method::GET, "/merchants", Value::Null).await.error(503, "store_unavailable");
}

#[tokio::test]
#[ignore = "needs the last release and postgresql"]
async fn the_last_release_and_this_one_finish_each_others_consents_and_read_each_others_lapses() {
    let stage = Stage::start(Kind::Postgres).await;
    let clover = &stage.clover;
    let replicas = [previous_release(stage.sidecar()).start().await, stage.sidecar().start().await];
    let port = |n: usize| replicas[n].connect.replace("127.0.0.1", "");
    // An attempt of the last release's does not say whether it is a launch, so it must replace nothing.
    let (mut browser, merchant) = (Browser::new(clover), clover.merchant(2));
    replicas[1].consent(&merchant).await;
    let since = replicas[1].merchant(&merchant).await.ok()["state_since"].clone();
    let link = format!("{}?merchant_id={merchant}", replicas[0].link());
    let callback = browser.approve(&link, &merchant).await;
    assert_has(&browser.get(&callback.replace(&port(0), &port(1))).await.body, "is connected");
    assert_eq!(replicas[1].merchant(&merchant).await.ok()["state_since"], since);

    for n in [0, 1] {
        let (mut browser, merchant) = (Browser::new(clover), clover.merchant(n));
        let link = format!("{}?merchant_id={merchant}", replicas[n].link());
        let callback = browser.approve(&link, &merchant).await;
        assert_has(
            &browser.get(&callback.replace(&port(n), &port(1 - n))).await.body,
            "is connected",
        );
        clover.uninstall(&merchant);
        items(&replicas[n], &merchant).await.error(503, "consent_required");
        state_becomes(&replicas[1 - n], &merchant, "consent_required").await;
        assert_eq!(replicas[1].merchant(&merchant).await.ok()["reason"], "refused");
    }
}
