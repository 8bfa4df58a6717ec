//! The last release and this one share a store, as they do during a rollout or a rollback.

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
#[ignore = "needs the last release"]
async fn each_releases_commands_work_on_the_others_running_sidecar() {
    for (commanding, running) in [(0, 1), (1, 0)] {
        let stage = Stage::start(Kind::File).await;
        let (clover, launches) = (&stage.clover, releases(&stage, true).await);
        let sidecar = launches[running].start().await;
        let commands =
            Launch { binary: launches[commanding].binary.clone(), ..sidecar.launch.clone() };
        let [live, spent] = [0, 1].map(|n| clover.merchant(n));
        let tokens = [&live, &spent].map(|merchant| clover.issue_pair(merchant).refresh_token);
        clover.refresh(&tokens[1]).await.ok();

        let rows =
            format!("merchant_id,refresh_token\n{live},{}\n{spent},{}", tokens[0], tokens[1]);
        for summary in ["2 imported, 0 already connected", "0 imported, 2 already connected"] {
            assert_has(&commands.run_with_input(&["import", "-"], &rows).await.ok(), summary);
        }
        let placeholder = commands.run(&["placeholder", &spent]).await.ok();
        call_with(&sidecar, placeholder.trim(), ITEMS).await.ok();
        commands.run(&["reload"]).await.ok();
        commands.run(&["disconnect", &spent]).await.ok();
        let file = clover.path("grants.jsonl");
        let export = ["export", file.to_str().unwrap(), "--stop-refreshing"];
        commands.run(&export[..2 + commanding]).await.ok();
        assert_has(&std::fs::read_to_string(file).unwrap(), &live);
        assert_has(&commands.run(&["status"]).await.ok(), &format!("{live}  exported"));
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
async fn each_release_honours_the_others_seeds_exports_and_revocations_and_then_both_fall_quiet() {
    for (first, second) in [(0, 1), (1, 0)] {
        let stage = Stage::start(Kind::Postgres).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let seed = clover.issue_pair(&merchant).refresh_token;
        let launches =
            releases(&stage, false).await.map(|launch| with_seed(launch, &merchant, &seed));
        let first = launches[first].start().await;
        first.launch.run(&["wait", "--merchant", &merchant]).await.ok();
        let second = launches[second].start().await;
        let revoked = first.launch.run(&["placeholder", &merchant]).await.ok();
        let current = second.launch.run(&["placeholder", &merchant, "--new"]).await.ok();
        let rows = first.export(&[]).await.stdout;
        state_becomes(&second, &merchant, "exported").await;
        assert_has(&import(&second, &rows).await, "1 imported");
        for replica in [&first, &second] {
            state_becomes(replica, &merchant, "connected").await;
            clover.expire_access_tokens(&merchant);
            call_with(replica, current.trim(), ITEMS).await.ok();
            call_with(replica, revoked.trim(), ITEMS).await.error(401, "unauthorized");
        }
        assert_eq!(clover.counters().token_refusals, 0);

        // Each drops or adds fields that the other knows, which must not make them write in turn.
        eventually("nothing is written for longer than an audit takes", async || {
            let before = stage.records();
            tokio::time::sleep(Duration::from_secs(4)).await;
            stage.records() == before
        })
        .await;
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
