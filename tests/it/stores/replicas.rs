//! Several processes on one store.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

#[tokio::test]
async fn a_second_process_on_a_directory_is_refused_until_the_first_is_dead() {
    let stage = Stage::start(Kind::File).await;
    let mut first = stage.sidecar().connected().await;
    assert_has(&stage.sidecar().run(&["run"]).await.failed(1), "another sidecar is using it");
    first.get(ITEMS).await.ok();
    first.signal(Signal::KILL);
    first.exit_code().await;
    stage.sidecar().start().await.get(ITEMS).await.ok();
}

on!(any_replica_takes_the_callback_and_the_others_serve_at_once: kubernetes, redis, postgres);
async fn any_replica_takes_the_callback_and_the_others_serve_at_once(kind: Kind) {
    let stage = Stage::start(kind).await;
    let first = stage.sidecar().without_secret().start().await;
    let public_url = first.link().replace("/connect", "");
    let replica = || stage.sidecar().without_secret().set("connect.public_url", &public_url);
    let (second, third) = (replica().start().await, replica().start().await);
    if kind == Kind::Kubernetes {
        // "At once" must not depend on how soon the news travels.
        stage.cluster().change(|state| state.are_watches_stalled = true);
    }
    let (mut browser, merchant) = (Browser::new(&stage.clover), stage.clover.merchant(0));
    let callback = browser.approve(&first.link(), &merchant).await;
    let callback = callback.replace(&public_url, &format!("http://{}", second.connect));
    assert_eq!(browser.get(&callback).await.status, 200);

    first.get(ITEMS).await.ok();
    items(&third, &merchant).await.ok();
    second.logged("a merchant connected").await;
    assert!(stage.clover.calls_to(REFRESH).is_empty());
}

on!(replicas_follow_a_consent_and_a_disconnect_unasked: kubernetes, redis, postgres);
async fn replicas_follow_a_consent_and_a_disconnect_unasked(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (follower, merchant) = (stage.sidecar().start().await, stage.clover.merchant(0));
    let leader = stage.sidecar().connected().await;
    state_becomes(&follower, &merchant, "connected").await;
    follower.get(ITEMS).await.ok();
    leader.launch.run(&["disconnect", &merchant]).await.ok();
    state_becomes(&follower, &merchant, "absent").await;
    items(&follower, &merchant).await.error(503, "not_connected");
}

on!(a_rollout_under_load_fails_no_call_and_refreshes_once_a_rotation: kubernetes, redis, postgres);
async fn a_rollout_under_load_fails_no_call_and_refreshes_once_a_rotation(kind: Kind) {
    assert_rolls_out(&Stage::start(kind).await).await;
}

pub async fn with_short_tokens(kind: Kind) -> Stage {
    Stage::with(kind, |options| options.behaviour.access_lifetime = Duration::from_secs(2)).await
}

pub async fn assert_rolls_out(stage: &Stage) {
    let (clover, merchants) = (&stage.clover, [0, 1].map(|n| stage.clover.merchant(n)));
    clover.configure(|behaviour| behaviour.access_lifetime = Duration::from_secs(3));
    let start = async || stage.sidecar().without_secret().start().await;
    let replicas = [start().await, start().await, start().await];
    for merchant in &merchants {
        replicas[0].consent(merchant).await;
    }

    // Replica n restarts when `step` is n + 1, and all stop at 4. The other two are under load meanwhile.
    let (step, restarted, calls) = (Cell::new(0), Cell::new(0), Cell::new(0));
    let load = async |sidecar: &Sidecar, until: usize| {
        while step.get() < until {
            for reply in join_all(merchants.iter().map(|merchant| items(sidecar, merchant))).await {
                reply.ok();
                calls.set(calls.get() + 1);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let run = async |(index, old): (usize, Sidecar)| {
        load(&old, index + 1).await;
        old.stop().await;
        let new = start().await;
        restarted.set(index + 1);
        load(&new, 4).await;
        new.stop().await;
    };
    let roll = async {
        for next in 1..=4 {
            eventually("the replica is back", async || restarted.get() == step.get()).await;
            let before = clover.counters().refreshes;
            clover.wait_until(|counters| counters.refreshes >= before + 4).await;
            step.set(next);
        }
    };
    tokio::join!(join_all(replicas.into_iter().enumerate().map(run)), roll);

    let counters = clover.counters();
    println!("{} calls and {} refreshes", calls.get(), counters.refreshes);
    assert_eq!((counters.refresh_tokens_reused, counters.token_refusals), (0, 0));
    for merchant in merchants {
        // `Date` can hide one of the three seconds. The sidecar takes a tenth off the other two, and
        // refreshes no sooner than half way.
        let mut refreshes = clover.calls_to(REFRESH);
        refreshes.retain(|call| call.merchant.as_ref() == Some(&merchant));
        let gaps = refreshes.windows(2).map(|pair| pair[1].arrived - pair[0].arrived);
        let gaps: Vec<_> = gaps.collect();
        assert!(*gaps.iter().min().unwrap() >= Duration::from_millis(890), "{gaps:?}");
    }
}

on!(a_replica_paused_past_its_lease_costs_a_recovery_and_not_the_grant: kubernetes, redis, postgres);
async fn a_replica_paused_past_its_lease_costs_a_recovery_and_not_the_grant(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (paused, merchant) = (stage.sidecar().connected().await, stage.clover.merchant(0));
    // It waits out another's lease for as long as its own would last.
    let other = stage.sidecar().set("store.lease", "3s").start().await;
    let mut call = begin_slow_refresh(&paused, &merchant).await;
    paused.signal(Signal::STOP);
    stage.clover.release();
    eventually("the other takes over", async || other.get(ITEMS).await.status == 200).await;
    assert!(stage.clover.counters().recoveries > 0);
    paused.signal(Signal::CONT);
    call.reply().await;
    other.stop().await;
    paused.stop().await;
    stage.assert_rotates(&stage.sidecar().start().await, &merchant).await;
}

/// The sidecar that refreshes, and the one that is told of a change: another, where there can be one.
async fn refresher_and_other(stage: &Stage, kind: Kind) -> Vec<Sidecar> {
    let mut sidecars = vec![stage.sidecar().without_secret().connected().await];
    if kind != Kind::File {
        sidecars.push(stage.sidecar().without_secret().start().await);
    }
    sidecars
}

on!(a_reconnect_during_a_slow_refresh_wins: file, kubernetes, redis, postgres);
async fn a_reconnect_during_a_slow_refresh_wins(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (sidecars, merchant) = (refresher_and_other(&stage, kind).await, stage.clover.merchant(0));
    let mut call = begin_slow_refresh(&sidecars[0], &merchant).await;
    // The pair on its way is now worthless, so keeping it would show.
    stage.clover.uninstall(&merchant);
    sidecars.last().unwrap().consent(&merchant).await;
    stage.clover.release();
    call.reply().await.ok();
    join_all(sidecars.into_iter().map(Sidecar::stop)).await;
    stage.assert_rotates(&stage.sidecar().start().await, &merchant).await;
}

on!(a_disconnect_during_a_slow_refresh_wins: file, kubernetes, redis, postgres);
async fn a_disconnect_during_a_slow_refresh_wins(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (sidecars, merchant) = (refresher_and_other(&stage, kind).await, stage.clover.merchant(0));
    let mut call = begin_slow_refresh(&sidecars[0], &merchant).await;
    if kind == Kind::Kubernetes {
        // The refresher learns of it only when its own write conflicts.
        stage.cluster().change(|state| state.are_watches_stalled = true);
    }
    sidecars.last().unwrap().launch.run(&["disconnect", &merchant]).await.ok();
    stage.clover.release();
    // This call began before the disconnect, so it may end either way.
    call.reply().await;
    state_becomes(&sidecars[0], &merchant, "absent").await;
    items(&sidecars[0], &merchant).await.error(503, "not_connected");
    join_all(sidecars.into_iter().map(Sidecar::stop)).await;
    items(&stage.sidecar().start().await, &merchant).await.error(503, "not_connected");
}

#[tokio::test]
async fn a_callback_that_is_opened_again_shows_success_on_another_replica() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let (first, second) = (stage.sidecar().start().await, stage.sidecar().start().await);
    let mut browser = Browser::new(&stage.clover);
    let callback = browser.approve(&first.link(), &stage.clover.merchant(0)).await;
    let mut without_receipt = browser.clone();
    browser.send(stage.clover.client().get(&callback).header("sec-purpose", "prefetch")).await;
    let port = |sidecar: &Sidecar| sidecar.connect.replace("127.0.0.1", "");
    let callback = callback.replace(&port(&first), &port(&second));
    assert_eq!(browser.get(&callback).await.title(), "Connected");
    assert_eq!(stage.clover.calls_to("/oauth/v2/token").len(), 1);
    assert_eq!(without_receipt.get(&callback).await.title(), "Connected");
}

#[tokio::test]
async fn a_replica_whose_consents_all_end_on_another_raises_no_alarm() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let (first, second) = (stage.sidecar().start().await, stage.sidecar().start().await);
    for merchant in (0..9).map(|n| stage.clover.merchant(n % 3)) {
        let mut browser = Browser::new(&stage.clover);
        let callback = browser.approve(&first.link(), &merchant).await;
        let query = callback.split_once('?').unwrap().1;
        browser.get(&format!("http://{}/callback?{query}", second.connect)).await;
        let connected_at = second.status_of(&merchant).await["connected_at"].clone();
        eventually("the first hears of it", async || {
            first.status_of(&merchant).await["connected_at"] == connected_at
        })
        .await;
    }
    assert!(!first.launch.run(&["status"]).await.ok().contains("Trouble"));
    assert!(!first.log().contains("could not connect"));
}
