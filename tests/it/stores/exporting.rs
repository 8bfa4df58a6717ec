//! Grants that leave by `export`, for another store or for good.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use serde_json::Value;

use super::replicas::with_short_tokens;
use super::stage::*;
use crate::harness::*;

pub async fn import(sidecar: &Sidecar, rows: &str) -> String {
    sidecar.launch.run_with_input(&["import", "-"], rows).await.ok()
}

/// With no App Secret, no recovery could hide a spent token.
async fn assert_unspent(clover: &Clover, rows: &str) {
    let elsewhere = clover.sidecar().without_secret().start().await;
    assert_has(&import(&elsewhere, rows).await, "1 imported");
}

#[tokio::test]
#[ignore = "needs redis-server and postgresql"]
async fn grants_and_placeholders_move_from_every_store_to_every_other() {
    let clover = Clover::start().await;
    let mut sidecars = Vec::new();
    for kind in [Kind::Memory, Kind::File, Kind::Kubernetes, Kind::Redis, Kind::Postgres] {
        let stage = Stage::beside(clover.clone(), kind).await;
        sidecars.push((stage.sidecar().drop_in().start().await, stage));
    }
    let mut home = 0;
    let token = sidecars[home].0.connect_app(&clover.merchant(0)).await;
    // Five is prime, so each step makes a round, and the four rounds use every ordered pair.
    for step in (1..5).flat_map(|step| [step; 5]) {
        let rows = sidecars[home].0.export(&[]).await.stdout;
        home = (home + step) % 5;
        assert_has(&import(&sidecars[home].0, &rows).await, "1 imported");
        call_with(&sidecars[home].0, &token, ITEMS).await.ok();
    }
    let counters = clover.counters();
    assert_eq!((counters.exchanges, counters.refreshes, counters.recoveries), (1, 20, 0));
}

on!(no_replica_refreshes_an_exported_grant_until_it_is_imported: kubernetes, redis, postgres);
async fn no_replica_refreshes_an_exported_grant_until_it_is_imported(kind: Kind) {
    let stage = Stage::start(kind).await;
    let merchant = stage.clover.merchant(0);
    let first = stage.sidecar().connected().await;
    // A seed that the live grant had beaten must not come into use now.
    let second = with_seed(stage.sidecar(), &merchant, "stale").start().await;
    stage.silence();
    let rows = first.export(&[]).await.stdout;
    assert_eq!(second.export(&["--again"]).await.stdout, rows);
    second.get(ITEMS).await.ok();
    stage.clover.expire_access_tokens(&merchant);
    for sidecar in [&first, &second, &stage.sidecar().start().await] {
        sidecar.get(ITEMS).await.error(503, "token_unavailable");
        assert_eq!(sidecar.status_of(&merchant).await["state"], "exported");
    }
    assert!(stage.clover.calls_to(REFRESH).is_empty());
    assert_has(&import(&second, &rows).await, "1 imported");
    first.get(ITEMS).await.ok();
    stage.assert_rotates(&second, &merchant).await;
}

on!(every_replica_learns_that_the_application_has_used_an_export: kubernetes, redis, postgres);
async fn every_replica_learns_that_the_application_has_used_an_export(kind: Kind) {
    let stage = Stage::start(kind).await;
    let merchant = stage.clover.merchant(0);
    let first = stage.sidecar().taking_over("all").start().await;
    let second = stage.sidecar().taking_over("none").start().await;
    first.connect_app(&merchant).await;
    let row: Value = serde_json::from_str(&second.export(&[]).await.stdout).unwrap();
    eventually("the export is seen", async || {
        first.status_of(&merchant).await["state"] == "exported"
    })
    .await;

    refresh_with(&second, row["refresh_token"].as_str().unwrap()).await.ok();
    let again = first.export(&["--again"]).await;
    assert_eq!(again.stdout, "");
    assert_has(&again.stderr, "has been used since");
}

#[tokio::test]
async fn an_export_that_is_past_recovery_says_that_the_grant_stays_exported() {
    let stage = Stage::start(Kind::File).await;
    let sidecar = stage.sidecar().connected().await;
    let rows = sidecar.export(&[]).await.stdout;
    let row: Value = serde_json::from_str(&rows).unwrap();
    let (_, next) = pair_in(&stage.clover.refresh(row["refresh_token"].as_str().unwrap()).await);
    stage.clover.refresh(&next).await.ok();

    let outdated = sidecar.launch.run_with_input(&["import", "-"], &rows).await;
    assert_has(&outdated.stdout, "the grant stays out");
    outdated.failed(1);
    assert_eq!(sidecar.status_of(&stage.clover.merchant(0)).await["state"], "exported");
}

#[tokio::test]
async fn once_its_token_expires_an_exported_grant_says_so_and_a_consent_revives_it() {
    let stage = with_short_tokens(Kind::File).await;
    let sidecar = stage.sidecar().connected().await;
    sidecar.export(&[]).await;
    eventually("it expires", async || sidecar.get(ITEMS).await.status == 503).await;
    assert_has(&sidecar.get(ITEMS).await.error(503, "token_unavailable"), "exported");
    sidecar.consent(&stage.clover.merchant(0)).await;
    sidecar.get(ITEMS).await.ok();
}

on!(an_export_waits_for_a_refresh_under_way: file, kubernetes, redis, postgres);
async fn an_export_waits_for_a_refresh_under_way(kind: Kind) {
    let stage = Stage::start(kind).await;
    let refresher = stage.sidecar().without_secret().connected().await;
    let other = if kind == Kind::File { None } else { Some(stage.sidecar().start().await) };
    let _call = begin_slow_refresh(&refresher, &stage.clover.merchant(0)).await;
    let release = async {
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        stage.clover.release();
    };
    let (rows, ()) = tokio::join!(other.as_ref().unwrap_or(&refresher).export(&[]), release);
    let rows = rows.stdout;
    assert_unspent(&stage.clover, &rows).await;
}

#[tokio::test]
async fn a_token_that_a_killed_process_spent_is_recovered_before_it_is_exported() {
    let stage = Stage::start(Kind::File).await;
    let mut sidecar = stage.sidecar().connected().await;
    let _call = begin_slow_refresh(&sidecar, &stage.clover.merchant(0)).await;
    sidecar.signal(Signal::KILL);
    sidecar.exit_code().await;
    stage.clover.clear_faults();
    let mut sidecar = stage.sidecar().start().await;
    let rows = sidecar.export(&[]).await.stdout;

    // Output that was lost can be had again.
    sidecar.signal(Signal::KILL);
    sidecar.exit_code().await;
    assert_eq!(stage.sidecar().start().await.export(&["--again"]).await.stdout, rows);
    assert_unspent(&stage.clover, &rows).await;
}

#[tokio::test]
async fn an_export_that_is_meant_as_a_backup_takes_nothing_out() {
    let stage = Stage::start(Kind::File).await;
    let (launch, merchant) = (stage.sidecar(), stage.clover.merchant(0));
    let file = stage.clover.path("backup.jsonl");
    let assert_refused = async || {
        for only in [&[][..], &["--merchant", &merchant]] {
            let why =
                launch.run(&[&["export", file.to_str().unwrap()], only].concat()).await.failed(2);
            assert!(why.contains("To back up") && why.contains("--stop-refreshing"), "{why}");
            assert!(!file.exists());
        }
    };
    let sidecar = launch.connected().await;
    assert_refused().await;
    sidecar.stop().await;
    assert_refused().await;
    stage.assert_rotates(&launch.start().await, &merchant).await;
}

#[tokio::test]
async fn the_file_is_private_and_new_and_nothing_leaves_that_is_not_marked_in_the_store() {
    let mut stage = Stage::start(Kind::File).await;
    let (sidecar, [kept, leaving]) =
        (stage.sidecar().connected().await, [0, 1].map(|n| stage.clover.merchant(n)));
    sidecar.consent(&leaving).await;
    let taken = stage.clover.write("taken", "precious");
    assert_has(
        &sidecar.launch.run(&["export", "--stop-refreshing", &taken]).await.failed(2),
        "exists; choose a new name",
    );
    assert_eq!(std::fs::read_to_string(&taken).unwrap(), "precious");
    stage.take_store_away().await;
    assert_has(
        &sidecar
            .launch
            .run(&["export", "--stop-refreshing", "-", "--merchant", &kept])
            .await
            .failed(1),
        "unavailable",
    );
    stage.bring_store_back().await;

    let file = stage.clover.path("grants.jsonl");
    sidecar
        .launch
        .run(&["export", "--stop-refreshing", file.to_str().unwrap(), "--merchant", &leaving])
        .await
        .ok();
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let row: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    assert_eq!(row["merchant_id"], leaving);
    let fields = Vec::from_iter(row.as_object().unwrap().keys());
    assert_eq!(fields, ["access_token", "merchant_id", "refresh_token"]);
    stage.assert_rotates(&sidecar, &kept).await;
    sidecar.launch.run(&["disconnect", &leaving]).await.ok();
    items(&sidecar, &leaving).await.error(503, "not_connected");
}

#[tokio::test]
async fn a_command_for_one_store_is_refused_by_a_sidecar_that_runs_on_another() {
    let stage = Stage::start(Kind::File).await;
    let old = stage.sidecar().connected().await;
    let rows = old.export(&[]).await.stdout;
    let new_directory = old.launch.clone().set("store.path", stage.clover.path("new").display());
    let new_kind = old.launch.clone().set("store.kind", "postgres").set("store.path", "");
    for new in [new_directory, new_kind.set("store.url", "postgres://localhost/shop")] {
        assert_has(&new.run_with_input(&["import", "-"], &rows).await.failed(1), "another store");
        let merchant = stage.clover.merchant(0);
        for command in [&["export", "-"][..], &["status"], &["disconnect", &merchant]] {
            assert_has(&new.run(command).await.failed(1), "another store");
        }
    }
    assert_unspent(&stage.clover, &rows).await;
}

#[tokio::test]
async fn taking_an_export_back_leaves_a_placeholder_that_was_revoked_since() {
    let stage = Stage::start(Kind::File).await;
    let (sidecar, merchant) = (stage.sidecar().drop_in().start().await, stage.clover.merchant(0));
    let revoked = sidecar.connect_app(&merchant).await;
    let rows = sidecar.export(&[]).await.stdout;
    let replace = sidecar.launch.command(&["placeholder", &merchant, "--new"]).output().await;
    let current = String::from_utf8(replace.unwrap().stdout).unwrap();
    assert_has(&import(&sidecar, &rows).await, "1 imported");
    assert_eq!(call_with(&sidecar, &revoked, ITEMS).await.status, 401);
    call_with(&sidecar, current.trim(), ITEMS).await.ok();

    sidecar.export(&[]).await;
    let outdated = sidecar.launch.run_with_input(&["import", "-"], &rows).await;
    assert_has(&outdated.stdout, "out of date, and the grant stays out. Import the latest");
    outdated.failed(1);
}

#[tokio::test]
async fn an_export_that_failed_with_no_row_leaves_no_file() {
    let stage = Stage::start(Kind::File).await;
    let (sidecar, file) = (stage.sidecar().start().await, stage.clover.path("grants.jsonl"));
    sidecar
        .launch
        .run(&["export", "--stop-refreshing", file.to_str().unwrap(), "--merchant", "NOBODY"])
        .await
        .failed(1);
    assert!(!file.exists());
}
