//! A rollout from the last release loses no grant, although both releases share the store meanwhile.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;

use super::exporting::import;
use super::stage::*;
use crate::harness::*;

/// Runs the last release in place of this build. `tests/previous-release` builds it.
pub fn previous_release(launch: Launch) -> Launch {
    let variable = "SIDECAR_TEST_PREVIOUS_RELEASE";
    Launch { binary: std::env::var(variable).expect(variable), ..launch }
}

/// Returns the settings of an old replica and a new one, in drop-in mode.
async fn releases(stage: &Stage, has_secret: bool) -> [Launch; 2] {
    let launch = || stage.sidecar_with(has_secret).drop_in().set("store.lease", "3s");
    install_previous_release(stage).await;
    [previous_release(launch()), launch()]
}

/// An installation that is being upgraded has the table that the old release made.
async fn install_previous_release(stage: &Stage) {
    previous_release(stage.sidecar()).start().await.stop().await;
}

#[tokio::test]
#[ignore = "needs the last release, redis-server and postgresql"]
async fn both_releases_take_over_refresh_and_serve_the_same_merchants() {
    for kind in [Kind::Postgres, Kind::Redis, Kind::Kubernetes] {
        let stage = Stage::with(kind, |options| {
            options.merchants = 6;
            options.behaviour.jitter = Duration::from_millis(50);
        })
        .await;
        // With no App Secret, no recovery could hide a token that was spent twice.
        let (clover, launches) = (&stage.clover, releases(&stage, false).await);
        let replicas = join_all(launches.iter().map(Launch::start)).await;
        join_all((0..6).map(async |n| {
            let merchant = clover.merchant(n);
            let real = clover.issue_pair(&merchant).refresh_token;
            // The old replica takes a merchant over, or the new one does, or both try at once.
            let takers = [&replicas[..1], &replicas[1..], &replicas[..]][n % 3];
            let takeovers =
                takers.iter().map(async |it| token_in(it, &refresh_with(it, &real).await));
            let placeholders = BTreeSet::from_iter(join_all(takeovers).await);
            assert_eq!(placeholders.len(), 1);
            let placeholder = placeholders.first().unwrap();
            for _ in 0..3 {
                clover.expire_access_tokens(&merchant);
                join_all(
                    replicas.iter().map(async |it| call_with(it, placeholder, ITEMS).await.ok()),
                )
                .await;
            }
            for replica in &replicas {
                assert_eq!(&token_in(replica, &refresh_with(replica, &real).await), placeholder);
            }
        }))
        .await;
        assert_eq!(clover.counters().token_refusals, 0);
        join_all(replicas.into_iter().map(Sidecar::stop)).await;
    }
}

#[tokio::test]
#[ignore = "needs the last release and postgresql"]
async fn either_release_finishes_what_the_other_was_killed_in() {
    for (killed, survivor) in [(0, 1), (1, 0)] {
        let stage = Stage::start(Kind::Postgres).await;
        let (clover, launches) = (&stage.clover, releases(&stage, true).await);
        let [refreshed, taken] = [0, 1].map(|n| clover.merchant(n));
        let (mut killed, survivor) =
            (launches[killed].start().await, launches[survivor].start().await);
        let placeholder = killed.connect_app(&refreshed).await;
        let real = clover.issue_pair(&taken).refresh_token;
        let _taker = begin_slow_takeover(&killed, &real).await;
        clover.fault(Fault::on(REFRESH).hold().after_acting().once());
        clover.expire_access_tokens(&refreshed);
        let mut caller = killed.raw().await;
        let call = format!(
            "GET {ITEMS} HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {placeholder}\r\n\r\n"
        );
        caller.write(call).await;
        clover.wait_until(|counters| counters.refreshes == 2).await;
        killed.signal(Signal::KILL);
        killed.exit_code().await;
        clover.clear_faults();

        eventually("the takeover ends", async || {
            refresh_with(&survivor, &real).await.status == 200
        })
        .await;
        for token in [placeholder, token_in(&survivor, &refresh_with(&survivor, &real).await)] {
            eventually("calls work", async || {
                call_with(&survivor, &token, ITEMS).await.status == 200
            })
            .await;
        }
    }
}

#[tokio::test]
#[ignore = "needs the last release and postgresql"]
async fn a_grant_that_one_release_seeds_and_exports_is_imported_by_the_other() {
    for (first, second) in [(0, 1), (1, 0)] {
        let stage = Stage::start(Kind::Postgres).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let seed = clover.issue_pair(&merchant).refresh_token;
        let launches =
            releases(&stage, false).await.map(|launch| with_seed(launch, &merchant, &seed));
        let first = launches[first].start().await;
        first.launch.run(&["wait", "--merchant", &merchant]).await.ok();
        let second = launches[second].start().await;
        let placeholder = first.launch.run(&["placeholder", &merchant]).await.ok();
        let rows = first.export(&[]).await.stdout;
        state_becomes(&second, &merchant, "exported").await;
        assert_has(&import(&second, &rows).await, "1 imported");
        for replica in [&first, &second] {
            state_becomes(replica, &merchant, "connected").await;
            clover.expire_access_tokens(&merchant);
            call_with(replica, placeholder.trim(), ITEMS).await.ok();
        }
        assert_eq!(clover.counters().token_refusals, 0);
    }
}

#[tokio::test]
#[ignore = "needs the last release and postgresql"]
async fn a_seed_that_both_releases_start_with_at_once_leaves_a_live_grant() {
    with_and_without_secret(async |has_secret| {
        let stage = Stage::with(Kind::Postgres, |options| {
            options.merchants = 8;
            options.behaviour.jitter = Duration::from_millis(200);
        })
        .await;
        let (clover, merchants) =
            (&stage.clover, [0, 1, 2, 3, 4, 5, 6, 7].map(|n| stage.clover.merchant(n)));
        let seeds = merchants.each_ref().map(|id| {
            clover.write(id, clover.issue_pair(id).refresh_token);
            format!("{{id: {id}, refresh_token_file: {id}}}")
        });
        let config = format!("merchants: {{seeds: [{}]}}", seeds.join(", "));
        let launch = || stage.sidecar_with(has_secret).config(&config);
        install_previous_release(&stage).await;
        let launches = [previous_release(launch()), launch()];
        let replicas = join_all(launches.iter().map(Launch::start)).await;
        join_all(merchants.iter().map(async |merchant| {
            for replica in &replicas {
                eventually("it is served", async || items(replica, merchant).await.status == 200)
                    .await;
            }
            clover.expire_access_tokens(merchant);
            items(&replicas[1], merchant).await.ok();
        }))
        .await;
    })
    .await;
}
