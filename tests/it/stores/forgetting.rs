//! A store that loses, rolls back or damages a record while a sidecar still holds the pair.

use std::collections::BTreeMap;

use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

type Records = BTreeMap<String, Vec<u8>>;

/// What can befall the store, given its records two rotations ago and now.
const MISHAPS: [fn(Records, Records) -> Records; 5] = [
    |_, _| Records::new(),
    |old, _| old,
    |_, now| cut(now, 0),
    |_, now| cut(now, 20),
    |_, now| cut(now, 200),
];

fn cut(mut records: Records, length: usize) -> Records {
    records.values_mut().for_each(|sealed| sealed.truncate(length));
    records
}

/// Rotates twice, so that not even recovery could bridge the gap, and returns what it then put in
/// the store.
async fn rotate_and_suffer(
    stage: &Stage,
    sidecar: &Sidecar,
    mishap: fn(Records, Records) -> Records,
) -> Records {
    let old = stage.records();
    for _ in 0..2 {
        stage.assert_rotates(sidecar, &stage.clover.merchant(0)).await;
    }
    stage.silence();
    let left = mishap(old, stage.records());
    stage.restore(&left);
    left
}

on!(a_spent_seed_never_displaces_a_live_pair: kubernetes, redis, postgres);
async fn a_spent_seed_never_displaces_a_live_pair(kind: Kind) {
    with_and_without_secret(async |has_secret| {
        let stage = Stage::start(kind).await;
        let merchant = stage.clover.merchant(0);
        let seed = stage.clover.issue_pair(&merchant).refresh_token;
        let launch = || with_seed(stage.sidecar_with(has_secret), &merchant, &seed);
        let holder = launch().set("store.lease", "2s").start().await;
        holder.get(ITEMS).await.ok();
        for _ in 0..2 {
            stage.assert_rotates(&holder, &merchant).await;
        }
        // Frozen, it cannot repair the store before the newcomer has tried the seed.
        holder.signal(Signal::STOP);
        stage.restore(&Records::new());
        let newcomer = launch().start().await;
        state_becomes(&newcomer, &merchant, "consent_required").await;
        holder.signal(Signal::CONT);

        state_becomes(&newcomer, &merchant, "connected").await;
        stage.assert_rotates(&newcomer, &merchant).await;
        holder.get(ITEMS).await.ok();
    })
    .await;
}

on!(a_holder_repairs_its_record_unasked: file, kubernetes, redis, postgres);
async fn a_holder_repairs_its_record_unasked(kind: Kind) {
    with_and_without_secret(async |has_secret| {
        let stage = Stage::start(kind).await;
        let launch = stage.sidecar_with(has_secret).set("store.lease", "2s");
        let mut holder = launch.connected().await;
        for mishap in MISHAPS {
            let left = rotate_and_suffer(&stage, &holder, mishap).await;
            eventually("the record is repaired", async || stage.records() != left).await;
            assert!(!holder.log().contains("disconnect"), "{}", holder.log());
            holder.signal(Signal::KILL);
            holder.exit_code().await;
            holder = launch.start().await;
        }
        stage.assert_rotates(&holder, &stage.clover.merchant(0)).await;
    })
    .await;
}

on!(a_holder_checks_and_repairs_before_it_exits: file, kubernetes, redis, postgres);
async fn a_holder_checks_and_repairs_before_it_exits(kind: Kind) {
    with_and_without_secret(async |has_secret| {
        let stage = Stage::start(kind).await;
        let launch = stage.sidecar_with(has_secret);
        let mut holder = launch.connected().await;
        for mishap in MISHAPS {
            rotate_and_suffer(&stage, &holder, mishap).await;
            holder.stop().await;
            holder = launch.start().await;
        }
        stage.assert_rotates(&holder, &stage.clover.merchant(0)).await;
    })
    .await;
}

on!(a_record_that_lapsed_on_old_tokens_is_repaired_by_the_holder: kubernetes, redis, postgres);
async fn a_record_that_lapsed_on_old_tokens_is_repaired_by_the_holder(kind: Kind) {
    with_and_without_secret(async |has_secret| {
        let stage = Stage::start(kind).await;
        let merchant = stage.clover.merchant(0);
        let launch = || stage.sidecar_with(has_secret).set("store.lease", "2s");
        let holder = launch().connected().await;
        let old = stage.records();
        for _ in 0..2 {
            stage.assert_rotates(&holder, &merchant).await;
        }
        holder.signal(Signal::STOP);
        stage.restore(&old);
        let newcomer = launch().start().await;
        newcomer.get(ITEMS).await.error(503, "consent_required");
        holder.signal(Signal::CONT);
        state_becomes(&newcomer, &merchant, "connected").await;
        stage.assert_rotates(&newcomer, &merchant).await;
    })
    .await;
}

on!(an_exit_that_leaves_a_pair_unsaved_or_unchecked_says_so_and_fails: file, kubernetes, redis, postgres);
async fn an_exit_that_leaves_a_pair_unsaved_or_unchecked_says_so_and_fails(kind: Kind) {
    let run = async |is_unsaved: bool, message| {
        let mut stage = Stage::start(kind).await;
        let mut holder = stage.sidecar().set("shutdown.timeout", "1s").connected().await;
        if is_unsaved {
            let page = begin_slow_consent(&holder, &stage.clover.merchant(1)).await;
            stage.take_store_away().await;
            stage.clover.release();
            page.await.unwrap();
        } else {
            stage.take_store_away().await;
        }
        holder.signal(Signal::TERM);
        assert_eq!(holder.exit_code().await, Some(1));
        assert_has(&holder.log(), message);
    };
    tokio::join!(run(true, "not stored: SIMSHOP000001"), run(false, "could not be checked"));
}

on!(disconnect_is_not_advised_for_a_record_that_may_be_sound: file, kubernetes, redis);
async fn disconnect_is_not_advised_for_a_record_that_may_be_sound(kind: Kind) {
    let stage = Stage::start(kind).await;
    let merchant = stage.clover.merchant(0);
    stage.sidecar().connected().await.stop().await;
    let other_key = stage.clover.write("other", OTHER_KEY);
    for (key, value) in [("clover.app_id", "ANOTHERAPP123"), ("store.key_file", &other_key)] {
        // In Redis each app has records of its own.
        if (kind, key) == (Kind::Redis, "clover.app_id") {
            continue;
        }
        let other = stage.sidecar().set(key, value).locked_out().await;
        let message = items(&other, &merchant).await.error(503, "store_unavailable");
        assert!(!message.contains("disconnect"), "{message}");
        other.stop().await;
    }
}

#[tokio::test]
async fn a_directory_is_repaired_whatever_was_done_to_it() {
    let stage = Stage::start(Kind::File).await;
    let (launch, merchant) = (stage.sidecar().without_secret(), stage.clover.merchant(0));
    let holder = launch.connected().await;
    std::fs::remove_dir_all(stage.clover.path("grants")).unwrap();
    holder.stop().await;

    let holder = launch.start().await;
    rotate_and_suffer(&stage, &holder, |old, _| cut(old, 100)).await;
    holder.stop().await;
    stage.assert_rotates(&launch.start().await, &merchant).await;
}

on!(a_disconnect_is_put_back_too: file, kubernetes, redis, postgres);
async fn a_disconnect_is_put_back_too(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (launch, merchant) = (stage.sidecar(), stage.clover.merchant(0));
    let holder = launch.connected().await;
    let connected = stage.records();
    launch.run(&["disconnect", &merchant]).await.ok();
    stage.silence();
    stage.restore(&connected);
    holder.stop().await;
    items(&launch.start().await, &merchant).await.error(503, "not_connected");
}
