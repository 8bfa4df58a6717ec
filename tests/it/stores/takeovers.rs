//! A takeover spends the application's token, so the grant must end with one of the two, and alive.

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::stage::*;
use crate::harness::*;

/// Checks that a refresh was answered with the merchant's real, live pair, and that none is kept.
async fn assert_application_keeps_grant(sidecar: &Sidecar, merchant: &str) {
    let clover = &sidecar.launch.clover;
    let mut token = clover.issue_pair(merchant).refresh_token;
    for _ in 0..2 {
        let answer = refresh_with(sidecar, &token).await.ok();
        let access = answer["access_token"].as_str().unwrap();
        call_with(sidecar, access, &format!("/v3/merchants/{merchant}/items")).await.ok();
        token = answer["refresh_token"].as_str().unwrap().into();
    }
    clover.refresh(&token).await.ok();
    assert_ne!(sidecar.status_of(merchant).await["state"], "connected");
}

on!(a_token_that_the_application_spent_itself_is_refused_and_its_successor_lives: file, kubernetes, postgres);
async fn a_token_that_the_application_spent_itself_is_refused_and_its_successor_lives(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (clover, sidecar) = (&stage.clover, stage.sidecar().drop_in().start().await);
    let spent = clover.issue_pair(&clover.merchant(0)).refresh_token;
    let successor = clover.refresh(&spent).await.ok();
    for _ in 0..2 {
        refresh_with(&sidecar, &spent).await.error(401, "consent_required");
    }
    assert!(clover.calls_to(RECOVERY).is_empty());
    clover.refresh(successor["refresh_token"].as_str().unwrap()).await.ok();
}

#[tokio::test]
async fn with_the_memory_store_the_application_keeps_its_grant_and_is_told_why() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().drop_in().start().await;
    assert_application_keeps_grant(&sidecar, &clover.merchant(0)).await;
    let line = sidecar.logged("the application keeps this grant").await;
    assert_has(line["why"].as_str().unwrap(), "CLOVER_SIDECAR_STORE_URL");
    sidecar.logged("grants are kept only in memory").await;
}

#[tokio::test]
async fn a_merchant_outside_the_allow_list_keeps_its_grant() {
    let stage = Stage::start(Kind::File).await;
    let launch = stage.sidecar().drop_in().set("merchants.allow", stage.clover.merchant(0));
    let sidecar = launch.start().await;
    assert_application_keeps_grant(&sidecar, &stage.clover.merchant(1)).await;
    sidecar.logged("merchants.allow").await;
}

#[tokio::test]
async fn a_merchant_whose_record_cannot_be_opened_keeps_its_grant() {
    let stage = Stage::start(Kind::File).await;
    stage.sidecar().connected().await.stop().await;
    stage.clover.write("keys", OTHER_KEY);
    let (merchant, sidecar) =
        (stage.clover.merchant(0), stage.sidecar().drop_in().locked_out().await);
    let before = stage.records()[&merchant].clone();
    // With no record that it can open, the sidecar takes its key for a wrong one, and spends nothing.
    let token = stage.clover.issue_pair(&merchant).refresh_token;
    refresh_with(&sidecar, &token).await.error(503, "store_unavailable");
    stage.clover.refresh(&token).await.ok();
    sidecar.stop().await;

    let other =
        Stage { clover: stage.clover.clone(), store: Store::File(stage.clover.path("other")) };
    let sidecar = other.sidecar().drop_in().start().await;
    sidecar.connect_app(&stage.clover.merchant(1)).await;
    sidecar.stop().await;
    other.put(&merchant, &before);
    assert_application_keeps_grant(&other.sidecar().drop_in().start().await, &merchant).await;
    assert_eq!(other.records()[&merchant], before);
}

#[tokio::test]
async fn a_merchant_for_whom_the_store_has_no_room_keeps_its_grant() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let sidecar = stage.sidecar().drop_in().start().await;
    stage.cluster().put("ballast", &vec![0; 767 * 1024]);
    assert_application_keeps_grant(&sidecar, &stage.clover.merchant(0)).await;
    sidecar.logged("the store is full").await;
}

#[tokio::test]
async fn a_merchant_whom_clover_does_not_name_keeps_its_grant() {
    let stage = Stage::with(Kind::File, |options| {
        options.behaviour.jwt = false;
        options.behaviour.denied = vec!["merchant".into()];
    })
    .await;
    let sidecar = stage.sidecar().drop_in().start().await;
    assert_application_keeps_grant(&sidecar, &stage.clover.merchant(0)).await;
    sidecar.logged("Merchant read permission").await;
}

#[tokio::test]
async fn a_pair_that_nobody_stayed_to_hear_is_given_to_the_next_try() {
    let stage = Stage::start(Kind::File).await;
    let clover = &stage.clover;
    let launch = stage.sidecar().drop_in().without_secret();
    let sidecar = launch.set("merchants.allow", clover.merchant(0)).start().await;
    let real = clover.issue_pair(&clover.merchant(1)).refresh_token;
    drop(begin_slow_takeover(&sidecar, &real).await);
    clover.clear_faults();
    let answer = refresh_with(&sidecar, &real).await.ok();
    clover.refresh(answer["refresh_token"].as_str().unwrap()).await.ok();
}

#[tokio::test]
async fn nothing_is_spent_for_a_caller_that_left_while_it_waited_and_a_consent_does_not_wait() {
    let stage = Stage::with(Kind::File, |options| options.merchants = 12).await;
    let (clover, sidecar) = (&stage.clover, stage.sidecar().drop_in().start().await);
    let tokens: Vec<_> =
        (0..11).map(|n| clover.issue_pair(&clover.merchant(n)).refresh_token).collect();
    let mut admitted = Vec::new();
    for token in &tokens[..10] {
        admitted.push(begin_slow_takeover(&sidecar, token).await);
    }
    begin_refresh(&sidecar, &tokens[10]).await.hang_up().await;
    sidecar.connect_app(&clover.merchant(11)).await;
    clover.clear_faults();
    for mut caller in admitted {
        caller.reply().await.ok();
    }
    sidecar.stop().await;
    assert_eq!(clover.counters().refreshes, 10);
    clover.refresh(&tokens[10]).await.ok();
}

#[tokio::test]
async fn in_a_storm_each_takeover_succeeds_or_spends_nothing_and_every_consent_succeeds() {
    const TAKEOVERS: usize = 900;
    const CONSENTS: usize = 5;
    let stage = Stage::with(Kind::File, |options| {
        options.merchants = TAKEOVERS + CONSENTS;
        (options.behaviour.limits, options.behaviour.oauth_counts) = (true, true);
    })
    .await;
    let clover = &stage.clover;
    let launch = stage.sidecar().drop_in().paced().set("connect.exchanges_per_second", "");
    let sidecar = launch.set("log.level", "info").start().await;
    let merchants: Vec<_> = (0..TAKEOVERS + CONSENTS).map(|n| clover.merchant(n)).collect();
    let (existing, new) = merchants.split_at(TAKEOVERS);

    let storm = join_all(existing.iter().map(async |merchant| {
        let reply = refresh_with(&sidecar, &clover.issue_pair(merchant).refresh_token).await;
        if reply.status != 200 {
            reply.error(429, "rate_limited");
            assert!(reply.header("retry-after").parse::<u32>().is_ok(), "{reply:?}");
        }
        reply.status == 200
    }));
    let consents = stream::iter(new).for_each(async |merchant| {
        sidecar.connect_app(merchant).await;
    });
    let (are_taken, ()) = tokio::join!(storm, consents);
    sidecar.stop().await;
    for (merchant, is_taken) in existing.iter().zip(&are_taken) {
        assert_eq!(clover.counters_for(merchant).refreshes, u64::from(*is_taken));
    }
    assert!(are_taken.contains(&true) && are_taken.contains(&false));
    assert_eq!(clover.counters().rate_limited, 0);
}
