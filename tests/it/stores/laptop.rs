//! Commands that find no running sidecar, and work on the store itself.

use std::io::Read;
use std::time::Duration;

use super::stage::*;
use crate::harness::*;

fn row(clover: &Clover, merchant: &str) -> String {
    format!("merchant_id,refresh_token\n{merchant},{}", clover.issue_pair(merchant).refresh_token)
}

on!(every_command_works_with_no_sidecar: file, kubernetes, redis, postgres);
async fn every_command_works_with_no_sidecar(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (clover, launch) = (&stage.clover, stage.sidecar());
    let [first, second] = [0, 1].map(|n| clover.merchant(n));
    launch.connected().await.stop().await;

    let laptop = launch.clone().set("proxy.listen", "[::]:$PORT").set("proxy.take_over", "all");
    laptop.run_with_input(&["import", "-"], &row(clover, &second)).await.ok();
    let status = laptop.run(&["status"]).await;
    assert_has(&status.stderr, "no sidecar runs here");
    assert_eq!(status.ok().matches("connected").count(), 2);
    let placeholder = laptop.run(&["placeholder", &second]).await.ok();
    laptop.run(&["disconnect", &first]).await.ok();

    let sidecar = launch.clone().drop_in().start().await;
    call_with(&sidecar, placeholder.trim(), ITEMS).await.ok();
    assert!(sidecar.status_of(&first).await.is_null());
    sidecar.stop().await;
    let file = clover.path("rows").display().to_string();
    laptop.run(&["export", "--stop-refreshing", &file]).await.ok();
    let exported: serde_json::Value =
        serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    assert_eq!(clover.counters().refreshes, 1);
    clover.refresh(exported["refresh_token"].as_str().unwrap()).await.ok();
}

on!(a_running_replica_elsewhere_follows_the_commands: postgres);
async fn a_running_replica_elsewhere_follows_the_commands(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (sidecar, laptop, merchant) =
        (stage.sidecar().start().await, stage.sidecar(), stage.clover.merchant(0));
    laptop.run_with_input(&["import", "-"], &row(&stage.clover, &merchant)).await.ok();
    stage.assert_rotates(&sidecar, &merchant).await;
    laptop.run(&["disconnect", &merchant]).await.ok();
    state_becomes(&sidecar, &merchant, "absent").await;

    let wrong = laptop.set("store.password", "wrong-password").run(&["status"]).await;
    assert_has(&wrong.failed(1), "password authentication failed");
}

#[tokio::test]
async fn a_command_refreshes_spends_and_reseals_nothing_else() {
    let lifetime = Duration::from_secs(1);
    let stage =
        Stage::with(Kind::File, |options| options.behaviour.access_lifetime = lifetime).await;
    let clover = &stage.clover;
    stage.sidecar().connected().await.stop().await;
    tokio::time::sleep(lifetime).await;
    clover.write("keys", format!("{OTHER_KEY}\n{KEY}"));
    let seed = clover.issue_pair(&clover.merchant(1)).refresh_token;
    let laptop = with_seed(stage.sidecar(), &clover.merchant(1), &seed);
    let (records, refreshes) = (stage.records(), clover.counters().refreshes);

    // The import keeps the process running, for anything else that it might do.
    clover.fault(Fault::on(REFRESH).stall(lifetime).once());
    laptop.run_with_input(&["import", "-"], &row(clover, &clover.merchant(2))).await.ok();
    assert_eq!(clover.counters().refreshes, refreshes + 1);
    assert_eq!(stage.records()[&clover.merchant(0)], records[&clover.merchant(0)]);
}

#[tokio::test]
async fn no_token_is_spent_for_a_store_that_the_sidecars_could_not_read() {
    let stage = Stage::start(Kind::File).await;
    let (clover, laptop) = (&stage.clover, stage.sidecar());
    let row = row(clover, &clover.merchant(1));
    assert_has(&laptop.run_with_input(&["import", "-"], &row).await.failed(1), "store.path");
    laptop.connected().await.stop().await;
    clover.write("keys", OTHER_KEY);
    assert_has(&laptop.run_with_input(&["import", "-"], &row).await.failed(1), "open no record");
    assert_eq!(clover.counters().refreshes, 0);
}

#[tokio::test]
async fn ctrl_c_during_an_import_stores_the_token_that_was_spent() {
    let stage = Stage::start(Kind::File).await;
    let (clover, laptop) = (&stage.clover, stage.sidecar().without_secret());
    laptop.start().await.stop().await;
    clover.fault(Fault::on(REFRESH).stall(Duration::from_secs(1)).after_acting());
    let file = clover.write("rows.csv", row(clover, &clover.merchant(0)));
    let mut import = laptop.command(&["import", &file]).spawn().unwrap();
    clover.wait_until(|counters| counters.refreshes == 1).await;
    signal_process(import.id().unwrap(), rustix::process::Signal::INT);
    import.wait().await.unwrap();
    laptop.start().await.get(ITEMS).await.ok();
}

#[tokio::test]
async fn an_export_through_a_terminal_can_be_imported() {
    let stage = Stage::start(Kind::File).await;
    let (clover, launch) = (&stage.clover, stage.sidecar());
    let sidecar = launch.connected().await;
    sidecar.consent(&clover.merchant(1)).await;
    clover.uninstall(&clover.merchant(1));
    items(&sidecar, &clover.merchant(1)).await.error(503, "consent_required");
    sidecar.stop().await;

    let (mut user, terminal) = terminal();
    let mut export = launch.command(&["export", "--stop-refreshing", "-"]);
    assert!(
        export
            .stdout(terminal.try_clone().unwrap())
            .stderr(terminal)
            .status()
            .await
            .unwrap()
            .success()
    );
    drop(export);
    // Linux ends a terminal's output with an error.
    let mut seen = Vec::new();
    let _ = user.read_to_end(&mut seen);
    let seen = String::from_utf8(seen).unwrap();
    assert_has(&seen, "skipped: it must connect again\r\n");
    let imported = launch.run_with_input(&["import", "-"], &seen).await.ok();
    assert_has(&imported, "1 imported, 0 already connected, 0 failed");

    let incomplete = format!("{seen}{}: failed: it is being refreshed\r\n", clover.merchant(2));
    assert_has(&launch.run_with_input(&["import", "-"], &incomplete).await.stdout, "has no row");
}
