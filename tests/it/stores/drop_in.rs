//! Placeholders and takeovers across replicas, restarts, kills and outages.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;
use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

/// Three, where the store can be shared.
async fn replicas(stage: &Stage, kind: Kind, has_secret: bool) -> Vec<Sidecar> {
    let count = if kind == Kind::File { 1 } else { 3 };
    let launches: Vec<_> = (0..count).map(|_| stage.sidecar_with(has_secret).drop_in()).collect();
    join_all(launches.iter().map(Launch::start)).await
}

on!(twenty_racing_takeovers_get_one_placeholder_and_spend_the_token_once: file, kubernetes, redis, postgres);
async fn twenty_racing_takeovers_get_one_placeholder_and_spend_the_token_once(kind: Kind) {
    with_and_without_secret(async |has_secret| {
        let stage =
            Stage::with(kind, |options| options.behaviour.jitter = Duration::from_millis(100))
                .await;
        let (replicas, merchant) =
            (replicas(&stage, kind, has_secret).await, stage.clover.merchant(0));
        stage.silence();
        let real = stage.clover.issue_pair(&merchant).refresh_token;
        let race = replicas
            .iter()
            .cycle()
            .take(20)
            .map(async |replica| token_in(replica, &refresh_with(replica, &real).await));
        let tokens = BTreeSet::from_iter(join_all(race).await);
        assert_eq!((tokens.len(), stage.clover.calls_to("/oauth").len()), (1, 1));
        for replica in &replicas {
            stage.clover.expire_access_tokens(&merchant);
            call_with(replica, tokens.first().unwrap(), ITEMS).await.ok();
        }
        assert_eq!(stage.clover.counters().token_refusals, 0);
        assert_eq!(
            replicas[0].admin("/status").await.ok()["merchants"].as_array().unwrap().len(),
            1
        );
    })
    .await;
}

on!(racing_first_consents_on_different_replicas_get_one_placeholder: kubernetes, redis, postgres);
async fn racing_first_consents_on_different_replicas_get_one_placeholder(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (replicas, merchant) = (replicas(&stage, kind, true).await, stage.clover.merchant(0));
    let tokens = BTreeSet::from_iter(
        join_all(replicas.iter().map(|replica| replica.connect_app(&merchant))).await,
    );
    assert_eq!(tokens.len(), 1);
}

on!(a_takeover_is_finished_by_a_retry_after_a_kill_at_any_step: file, redis, postgres);
async fn a_takeover_is_finished_by_a_retry_after_a_kill_at_any_step(kind: Kind) {
    let stage = Stage::with(kind, |options| options.merchants = 12).await;
    let (clover, launch) = (&stage.clover, stage.sidecar().drop_in().set("store.lease", "2s"));
    let mut sidecar = launch.start().await;
    for step in 0..12 {
        let merchant = clover.merchant(step);
        let real = clover.issue_pair(&merchant).refresh_token;
        let hold = Fault::on(REFRESH).merchant(&merchant).hold();
        clover.fault(if step == 1 { hold } else { hold.after_acting() });
        let mut caller = begin_refresh(&sidecar, &real).await;
        if step > 0 {
            clover
                .wait_for(|call| {
                    call.merchant.as_ref() == Some(&merchant) && call.acted == (step > 1)
                })
                .await;
        }
        // From here on, somewhere among the writes of the grant, the lease and the placeholder.
        if step > 2 {
            clover.clear_faults();
            tokio::time::sleep(Duration::from_millis(3 * (step as u64 - 3))).await;
        }
        sidecar.signal(Signal::KILL);
        sidecar.exit_code().await;
        clover.clear_faults();

        sidecar = launch.start().await;
        let token = token_in(&sidecar, &refresh_with(&sidecar, &real).await);
        if let Some((_, answered)) = caller.rest().await.split_once("\"access_token\"") {
            assert_has(answered, &token);
        }
        clover.expire_access_tokens(&merchant);
        call_with(&sidecar, &token, ITEMS).await.ok();
    }
    assert!(clover.counters().recoveries > 0);
}

on!(a_replaced_placeholder_is_refused_on_every_replica: file, kubernetes, redis, postgres);
async fn a_replaced_placeholder_is_refused_on_every_replica(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (clover, replicas, merchant) =
        (&stage.clover, replicas(&stage, kind, true).await, stage.clover.merchant(0));
    let (first, last) = (&replicas[0], replicas.last().unwrap());
    let real = clover.issue_pair(&merchant).refresh_token;
    let mut token = token_in(first, &refresh_with(first, &real).await);
    for how in ["--new", "disconnect", "reinstall"] {
        let new = match how {
            "--new" => {
                last.launch.run(&["placeholder", &merchant, "--new"]).await.ok().trim().to_owned()
            }
            "disconnect" => {
                let path = format!("/_sidecar/v1/merchants/{merchant}");
                Reply::of(last.request(Method::DELETE, &path).bearer_auth(&token)).await.ok();
                call_with(last, &token, ITEMS).await.error(401, "unauthorized");
                last.connect_app(&merchant).await
            }
            // No call in between tells the sidecar of the uninstall.
            _ => {
                clover.uninstall(&merchant);
                last.connect_app(&merchant).await
            }
        };
        for replica in &replicas {
            call_with(replica, &new, ITEMS).await.ok();
            call_with(replica, &token, ITEMS).await.error(401, "unauthorized");
            refresh_with(replica, &token).await.error(401, "unauthorized");
            refresh_with(replica, &real).await.error(401, "consent_required");
        }
        token = new;
    }
    join_all(replicas.into_iter().map(Sidecar::stop)).await;
    clover.write("keys", format!("{OTHER_KEY}\n{KEY}"));
    call_with(&stage.sidecar().drop_in().start().await, &token, ITEMS).await.ok();
}

on!(a_rotation_on_another_replica_does_not_bring_a_replaced_placeholder_back: kubernetes, redis, postgres);
async fn a_rotation_on_another_replica_does_not_bring_a_replaced_placeholder_back(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (clover, replicas, merchant) =
        (&stage.clover, replicas(&stage, kind, true).await, stage.clover.merchant(0));
    let old = replicas[0].connect_app(&merchant).await;
    stage.silence();
    clover.expire_access_tokens(&merchant);
    clover.fault(Fault::on(REFRESH).hold().after_acting());
    let replace = async {
        clover.wait_until(|counters| counters.refreshes == 1).await;
        let new = replicas[1].launch.run(&["placeholder", &merchant, "--new"]).await.ok();
        clover.clear_faults();
        new
    };
    let (new, _) = tokio::join!(replace, call_with(&replicas[0], &old, ITEMS));
    join_all(replicas.into_iter().map(Sidecar::stop)).await;
    let sidecar = stage.sidecar().drop_in().start().await;
    call_with(&sidecar, new.trim(), ITEMS).await.ok();
    call_with(&sidecar, &old, ITEMS).await.error(401, "unauthorized");
    assert_eq!(clover.counters().token_refusals, 0);
}

on!(while_the_store_is_down_nothing_is_spent_and_nothing_is_a_401: file, kubernetes, redis, postgres);
async fn while_the_store_is_down_nothing_is_spent_and_nothing_is_a_401(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let (clover, sidecar) = (stage.clover.clone(), stage.sidecar().drop_in().start().await);
    let token = sidecar.connect_app(&clover.merchant(0)).await;
    let (real, code) =
        (clover.issue_pair(&clover.merchant(1)), clover.code(&clover.merchant(2)).await);
    stage.take_store_away().await;
    clover.reset_observations();
    refresh_with(&sidecar, &token).await.ok();
    call_with(&sidecar, &token, ITEMS).await.ok();
    refresh_with(&sidecar, &real.refresh_token).await.error(503, "store_unavailable");
    sidecar.exchange(&code).await.error(503, "store_unavailable");
    // Another replica may have issued this one.
    call_with(&sidecar, "merchant:SIMSHOP000001:unknown", ITEMS)
        .await
        .error(503, "store_unavailable");
    clover.expire_access_tokens(&clover.merchant(0));
    for _ in 0..2 {
        call_with(&sidecar, &token, ITEMS).await.error(503, "store_unavailable");
    }
    assert!(clover.calls_to("/oauth").is_empty());

    stage.bring_store_back().await;
    eventually("it heals", async || {
        refresh_with(&sidecar, &real.refresh_token).await.status == 200
    })
    .await;
    sidecar.exchange(&code).await.ok();
}

#[tokio::test]
async fn a_store_that_goes_away_for_a_moment_during_an_exchange_does_not_cost_the_code() {
    let mut stage = Stage::start(Kind::File).await;
    let (clover, launch) = (stage.clover.clone(), stage.sidecar().drop_in());
    let (sidecar, merchant) = (launch.start().await, clover.merchant(0));
    clover.fault(Fault::on("/oauth/v2/token").hold().after_acting());
    let outage = async {
        clover.wait_until(|counters| counters.exchanges == 1).await;
        stage.take_store_away().await;
        clover.clear_faults();
        sidecar.logged("cannot keep the grant fresh").await;
        stage.bring_store_back().await;
    };
    let (token, ()) = tokio::join!(sidecar.connect_app(&merchant), outage);
    call_with(&sidecar, &token, ITEMS).await.ok();
    sidecar.stop().await;
    call_with(&launch.start().await, &token, ITEMS).await.ok();
}

#[tokio::test]
async fn a_takeover_is_not_answered_until_it_is_stored() {
    let mut stage = Stage::start(Kind::File).await;
    let (clover, sidecar) = (stage.clover.clone(), stage.sidecar().drop_in().start().await);
    let real = clover.issue_pair(&clover.merchant(0)).refresh_token;
    clover.fault(Fault::on(REFRESH).hold().after_acting());
    let outage = async {
        clover.wait_until(|counters| counters.refreshes == 1).await;
        stage.take_store_away().await;
        clover.clear_faults();
    };
    tokio::join!(refresh_with(&sidecar, &real), outage).0.error(503, "store_unavailable");
    stage.bring_store_back().await;
    eventually("a repeat works", async || refresh_with(&sidecar, &real).await.status == 200).await;
    assert_eq!(clover.counters().refreshes, 1);
}

#[tokio::test]
async fn an_imported_token_cannot_undo_a_revocation() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().drop_in().start().await;
    for (index, command) in [&["placeholder", "--new"][..], &["disconnect"]].into_iter().enumerate()
    {
        let merchant = clover.merchant(index);
        let real = clover.issue_pair(&merchant).refresh_token;
        let row = format!("merchant_id,refresh_token\n{merchant},{real}");
        sidecar.launch.run_with_input(&["import", "-"], &row).await.ok();
        sidecar.launch.run(&["placeholder", &merchant]).await.ok();
        sidecar.launch.run(&[command, &[&merchant]].concat()).await.ok();
        refresh_with(&sidecar, &real).await.error(401, "consent_required");
    }
}
