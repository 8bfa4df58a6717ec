//! The contract that all five back ends keep.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use clover_sidecar::internal::Source;
use clover_sidecar::internal::store::*;
use futures_util::future::join_all;
use kube::config::{KubeConfigOptions, Kubeconfig};

use super::stage::*;
use crate::harness::*;

/// Two handles on one store: separate clients where replicas can share it, and else the same one.
pub async fn open(stage: &Stage) -> [Arc<dyn Backend>; 2] {
    let variables = stage.sidecar().variables;
    match &stage.store {
        Store::Memory => {
            let memory = Arc::new(Memory::default());
            [memory.clone(), memory]
        }
        Store::File(path) => {
            let directory = Arc::new(Directory::open(path).unwrap());
            [directory.clone(), directory]
        }
        Store::Kubernetes(_) => {
            let file = Kubeconfig::read_from(&variables["KUBECONFIG"]).unwrap();
            let options = KubeConfigOptions::default();
            let config = kube::Config::from_custom_kubeconfig(file, &options).await.unwrap();
            [(); 2].map(|()| Arc::new(Kubernetes::new(config.clone(), SECRET.into()).unwrap()) as _)
        }
        Store::Postgres(_) => {
            let settings = Source { file: None, variables }.settings().unwrap();
            let Some(StoreUrl::Postgres(url)) = settings.config.store.url.clone() else {
                unreachable!()
            };
            let settings = Arc::new(ArcSwap::from_pointee(settings));
            [(); 2].map(|()| Arc::new(Postgres::new(settings.clone(), &url)) as _)
        }
        Store::Redis(_) => {
            let settings = Source { file: None, variables }.settings().unwrap();
            let Some(StoreUrl::Redis(url)) = settings.config.store.url.clone() else {
                unreachable!()
            };
            let settings = Arc::new(ArcSwap::from_pointee(settings));
            [(); 2].map(|()| Arc::new(Redis::new(settings.clone(), url.clone())) as _)
        }
    }
}

fn id(number: usize) -> MerchantId {
    format!("M{number}").parse().unwrap()
}

/// Bytes of every value, under a header that no other `version` has.
fn record(version: usize) -> Vec<u8> {
    format!("{version:032}").bytes().chain(0..=255).collect()
}

fn version(version: usize) -> Option<Version> {
    Some(Version::of(&record(version)))
}

/// `known` has the numbers of merchants and of their versions.
async fn differences(
    store: &dyn Backend,
    known: impl IntoIterator<Item = (usize, usize)>,
) -> Vec<Change> {
    let known = known.into_iter().map(|(n, v)| (id(n), version(v).unwrap())).collect();
    let news = Mutex::new(Vec::new());
    store.compare(known, &|change| news.lock().unwrap().push(change)).await.unwrap();
    news.into_inner().unwrap()
}

on!(a_swap_writes_only_over_what_it_expected: memory, file, kubernetes, redis, postgres);
async fn a_swap_writes_only_over_what_it_expected(kind: Kind) {
    let stage = Stage::start(kind).await;
    let [ours, theirs] = open(&stage).await;
    assert_eq!(ours.swap(id(0).into(), version(1), record(2)).await, Ok(false));
    assert_eq!(theirs.get(id(0).into()).await, Ok(None));
    assert_eq!(ours.swap(id(0).into(), None, record(1)).await, Ok(true));
    for wrong in [None, version(2)] {
        assert_eq!(theirs.swap(id(0).into(), wrong, record(3)).await, Ok(false));
    }
    assert_eq!(theirs.get(id(0).into()).await, Ok(Some(record(1))));
    assert_eq!(theirs.swap(id(0).into(), version(1), record(2)).await, Ok(true));
    assert_eq!(ours.swap(id(0).into(), version(1), record(3)).await, Ok(false));
    assert_eq!(ours.get(id(0).into()).await, Ok(Some(record(2))));
    assert_eq!(ours.get(id(1).into()).await, Ok(None));
}

on!(a_record_cut_short_is_still_a_record_and_can_be_replaced: memory, file, kubernetes, redis, postgres);
async fn a_record_cut_short_is_still_a_record_and_can_be_replaced(kind: Kind) {
    let stage = Stage::start(kind).await;
    let [store, _] = open(&stage).await;
    for length in [0, 5] {
        let (merchant, stump) = (id(length), record(1)[..length].to_vec());
        assert_eq!(store.swap(merchant.into(), None, stump.clone()).await, Ok(true));
        assert_eq!(store.get(merchant.into()).await, Ok(Some(stump.clone())));
        assert_eq!(store.swap(merchant.into(), None, record(2)).await, Ok(false));
        assert_eq!(
            store.swap(merchant.into(), Some(Version::of(&stump)), record(2)).await,
            Ok(true)
        );
    }
}

on!(of_racing_swaps_exactly_one_wins: memory, file, kubernetes, redis, postgres);
async fn of_racing_swaps_exactly_one_wins(kind: Kind) {
    let stage = Stage::start(kind).await;
    let stores = open(&stage).await;
    let mut expected = None;
    for round in 0..10 {
        let versions = round * 8..(round + 1) * 8;
        let swaps = versions.clone().map(|n| stores[n % 2].swap(id(0).into(), expected, record(n)));
        let results = versions.zip(join_all(swaps).await);
        let winners: Vec<_> = results.filter_map(|(n, won)| won.unwrap().then_some(n)).collect();
        assert_eq!(winners.len(), 1, "{winners:?}");
        assert_eq!(stores[0].get(id(0).into()).await, Ok(Some(record(winners[0]))));
        expected = version(winners[0]);
    }
}

on!(racing_swaps_for_different_merchants_all_win_and_are_listed: memory, file, kubernetes, redis, postgres);
async fn racing_swaps_for_different_merchants_all_win_and_are_listed(kind: Kind) {
    let stage = Stage::start(kind).await;
    let stores = open(&stage).await;
    assert_eq!(stores[0].list().await, Ok(Vec::new()));
    // Redis and Postgres read in pages of about 500.
    let count = if matches!(kind, Kind::Redis | Kind::Postgres) { 1200 } else { 40 };
    for first in (0..count).step_by(20) {
        let swaps = (first..first + 20).map(|n| stores[n % 2].swap(id(n).into(), None, record(n)));
        assert_eq!(join_all(swaps).await, vec![Ok(true); 20]);
    }
    let listed = BTreeMap::from_iter(stores[0].list().await.unwrap());
    assert!(listed == (0..count).map(|n| (id(n), record(n))).collect(), "{:?}", listed.keys());
    let all_but_one = (0..count).filter(|n| *n != 9).map(|n| (n, n));
    assert_eq!(differences(&*stores[0], all_but_one).await, [Change::One(id(9), record(9))]);
}

on!(a_follower_is_told_everything_and_then_what_others_write: memory, file, kubernetes, redis, postgres);
async fn a_follower_is_told_everything_and_then_what_others_write(kind: Kind) {
    let stage = Stage::start(kind).await;
    let [ours, theirs] = open(&stage).await;
    assert_eq!(theirs.swap(id(0).into(), None, record(1)).await, Ok(true));
    assert_eq!(ours.is_shared(), !Arc::ptr_eq(&ours, &theirs));
    let news = Mutex::new(Vec::new());
    let follower = |change| news.lock().unwrap().push(change);
    let mut expected = vec![Change::One(id(0), record(1)), Change::CaughtUp];
    let writing = async {
        eventually("it lists", async || news.lock().unwrap().len() >= 2).await;
        // No other process can write to the other two.
        if ours.is_shared() {
            assert_eq!(theirs.swap(id(0).into(), None, record(9)).await, Ok(false));
            for (merchant, old, new) in
                [(id(0), version(1), 2), (id(1), None, 3), (id(0), version(2), 4)]
            {
                assert_eq!(theirs.swap(merchant.into(), old, record(new)).await, Ok(true));
                expected.push(Change::One(merchant, record(new)));
                // A poll sees only the latest of two writes.
                eventually("it follows", async || news.lock().unwrap().len() >= expected.len())
                    .await;
            }
        }
    };
    tokio::select! {
        ended = ours.follow([].into(), &follower) => panic!("following ended with {ended:?}"),
        () = writing => assert_eq!(*news.lock().unwrap(), expected),
    }
}

on!(differences_are_what_changed_came_or_went: memory, file, kubernetes, redis, postgres);
async fn differences_are_what_changed_came_or_went(kind: Kind) {
    let stage = Stage::start(kind).await;
    let [store, _] = open(&stage).await;
    for number in 0..2 {
        assert_eq!(store.swap(id(number).into(), None, record(number)).await, Ok(true));
    }
    assert_eq!(differences(&*store, [(0, 0), (1, 1)]).await, []);
    let changed = || Change::One(id(1), record(1));
    assert_eq!(differences(&*store, [(0, 0), (1, 7)]).await, [changed()]);
    assert_eq!(differences(&*store, [(0, 0), (2, 2)]).await, [changed(), Change::Missing(id(2))]);
}

on!(the_ledger_is_kept_but_never_listed_as_a_merchant: memory, file, kubernetes, redis, postgres);
async fn the_ledger_is_kept_but_never_listed_as_a_merchant(kind: Kind) {
    let stage = Stage::start(kind).await;
    let [store, _] = open(&stage).await;
    assert_eq!(store.swap(RecordKey::Ledger, None, record(1)).await, Ok(true));
    assert_eq!(store.get(RecordKey::Ledger).await, Ok(Some(record(1))));
    assert_eq!(store.list().await, Ok(Vec::new()));
    assert_eq!(differences(&*store, []).await, []);
    assert!(RecordKey::Ledger.as_str().parse::<MerchantId>().is_err());
}

on!(a_store_that_is_away_is_never_taken_for_an_empty_one: file, kubernetes, redis, postgres);
async fn a_store_that_is_away_is_never_taken_for_an_empty_one(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let [store, _] = open(&stage).await;
    assert_eq!(store.swap(id(0).into(), None, record(1)).await, Ok(true));
    stage.take_store_away().await;
    assert!(matches!(store.get(id(0).into()).await, Err(Error::Unavailable(_))));
    assert!(matches!(store.list().await, Err(Error::Unavailable(_))));
    assert!(matches!(
        store.swap(id(0).into(), version(1), record(2)).await,
        Err(Error::Unavailable(_))
    ));
    assert!(matches!(
        store.follow([].into(), &|_| panic!("there is no news")).await,
        Err(Error::Unavailable(_))
    ));
    stage.bring_store_back().await;
    assert_eq!(store.swap(id(0).into(), version(1), record(2)).await, Ok(true));
}

#[tokio::test]
async fn a_write_past_a_secrets_limit_fails_with_the_reason_and_changes_nothing() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let [store, _] = open(&stage).await;
    assert_eq!(store.swap(id(0).into(), None, record(1)).await, Ok(true));
    let error = store.swap(id(0).into(), version(1), vec![0; (1 << 20) + 1]).await.unwrap_err();
    assert_has(&error.to_string(), "at most 1048576 bytes");
    assert_eq!(store.get(id(0).into()).await, Ok(Some(record(1))));
}
