//! What is in a store: unreadable to outsiders, left alone when unusable, and resealed for a new key.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

/// Connects the first `count` merchants through a sidecar that then stops.
async fn fill(stage: &Stage, count: usize) -> Vec<String> {
    let sidecar = stage.sidecar().start().await;
    let merchants: Vec<_> = (0..count).map(|n| stage.clover.merchant(n)).collect();
    for merchant in &merchants {
        sidecar.consent(merchant).await;
    }
    sidecar.stop().await;
    stage.clover.reset_observations();
    merchants
}

/// The reason reaches the caller, the operator and the log, and a consent cannot replace the record.
async fn assert_unusable(sidecar: &Sidecar, merchant: &str, reason: &str) {
    assert_has(&items(sidecar, merchant).await.error(503, "store_unavailable"), reason);
    let status = sidecar.status_of(merchant).await;
    assert_eq!(status["state"], "unreadable");
    assert_has(status["last_error"].as_str().unwrap(), reason);
    sidecar.logged(reason).await;
    assert_has(&sidecar.launch.run(&["connect", "--merchant", merchant]).await.failed(1), reason);
}

on!(no_token_is_readable_in_the_store: file, kubernetes, redis, postgres);
async fn no_token_is_readable_in_the_store(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (clover, sidecar) = (&stage.clover, stage.sidecar().connected().await);
    stage.assert_rotates(&sidecar, &clover.merchant(0)).await;
    // While Clover is failing, a seed stays in its record.
    clover.fault(Fault::on(REFRESH));
    let seed = clover.issue_pair(&clover.merchant(1)).refresh_token;
    let rows = format!("merchant_id,refresh_token\n{},{seed}\n", clover.merchant(1));
    sidecar.launch.run_with_input(&["import", "-"], &rows).await.failed(1);
    assert_eq!(stage.records().len(), 2);

    let everything = match &stage.store {
        Store::File(path) => files_under(path),
        Store::Redis(redis) => files_under(redis.directory()),
        Store::Postgres(_) => stage.records(),
        _ => stage.cluster().data(),
    };
    let text: String = everything.values().map(|bytes| String::from_utf8_lossy(bytes)).collect();
    assert_has(&text, "CSR\u{1}");
    clover.assert_no_secret_in(&text);
    assert!(!text.contains(KEY));
}

#[tokio::test]
async fn the_file_store_is_private_to_its_user() {
    let stage = Stage::start(Kind::File).await;
    let merchants = fill(&stage, 1).await;
    let mode =
        |name: &str| stage.clover.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("grants"), mode(&format!("grants/{}.grant", merchants[0]))), (0o700, 0o600));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn in_production_a_directory_in_memory_needs_an_explicit_choice() {
    let (clover, in_memory) = (
        Clover::with(|options| options.tls = true).await,
        tempfile::tempdir_in("/dev/shm").unwrap(),
    );
    let chosen = clover.sidecar().set("clover.environment", "na").with_store();
    let chosen = chosen.set("store.path", in_memory.path().join("grants").display());
    let why = chosen.clone().set("store.may_forget", "").run(&["run"]).await.failed(1);
    assert_has(
        &why,
        "put it on a volume, or accept that risk with CLOVER_SIDECAR_STORE_MAY_FORGET",
    );
    chosen.start().await;
}

#[tokio::test]
async fn a_file_that_cannot_be_read_is_not_taken_for_a_damaged_one() {
    let stage = Stage::start(Kind::File).await;
    let merchant = &fill(&stage, 2).await[0];
    let (record, aside) =
        (stage.clover.path(&format!("grants/{merchant}.grant")), stage.clover.path("aside"));
    // Root can read any file, but nobody can follow a link to itself.
    std::fs::rename(&record, &aside).unwrap();
    std::os::unix::fs::symlink(&record, &record).unwrap();
    let sidecar = stage.sidecar().spawn().await;
    sidecar.logged(&format!("{merchant}.grant: Too many levels")).await;
    assert_eq!(sidecar.admin("/readyz").await.status, 503);
    assert!(!sidecar.log().contains("damaged"), "{}", sidecar.log());

    std::fs::rename(aside, record).unwrap();
    sidecar.ready().await;
    stage.assert_rotates(&sidecar, merchant).await;
}

on!(an_unusable_record_is_left_alone_while_sound_ones_serve: file, kubernetes, redis, postgres);
async fn an_unusable_record_is_left_alone_while_sound_ones_serve(kind: Kind) {
    let stage = Stage::with(kind, |options| options.merchants = 5).await;
    let merchants = fill(&stage, 5).await;
    let (sound, sealed) = (&merchants[4], &stage.records()[&merchants[4]]);
    let changed = |index: usize| {
        let mut sealed = sealed.clone();
        sealed[index] ^= 3;
        sealed
    };
    let faults = [
        (changed(100), "or it is damaged".to_owned()),
        (Vec::new(), "not one of this program's records".into()),
        (changed(3), "format version 2, from a newer release".into()),
        (sealed.clone(), format!("it belongs to merchant {sound}")),
    ];
    merchants.iter().zip(&faults).for_each(|(merchant, (bytes, _))| stage.put(merchant, bytes));
    let before = stage.records();

    let sidecar = stage.sidecar().start().await;
    for (merchant, (_, reason)) in merchants.iter().zip(&faults) {
        assert_unusable(&sidecar, merchant, reason).await;
    }
    assert!(stage.clover.journal().is_empty());
    assert_eq!(stage.records(), before);
    stage.assert_rotates(&sidecar, sound).await;

    // The way out that the error names.
    sidecar.launch.run(&["disconnect", &merchants[1]]).await.ok();
    sidecar.consent(&merchants[1]).await;
    items(&sidecar, &merchants[1]).await.ok();
}

on!(a_wrong_key_app_or_environment_changes_nothing_and_sends_nothing: file, kubernetes, redis, postgres);
async fn a_wrong_key_app_or_environment_changes_nothing_and_sends_nothing(kind: Kind) {
    let (stage, elsewhere) = (Stage::start(kind).await, Clover::start().await);
    let (clover, merchant) = (&stage.clover, &fill(&stage, 1).await[0]);
    let before = stage.records();
    // Not even a seed may take the place of a record that the right settings would open.
    clover.write("seed", clover.issue_pair(merchant).refresh_token);
    let seeded = format!("merchants: {{seeds: [{{id: {merchant}, refresh_token_file: seed}}]}}");
    let binding = format!("of app {} at {}", clover.app_id(), clover.url().replace("http://", ""));
    for (key, value, reason) in [
        ("store.key_file", clover.write("wrong", OTHER_KEY), "sealed with another key"),
        ("clover.app_id", "ANOTHERAPP123".into(), &binding),
        ("clover.urls.api", elsewhere.url(), &binding),
    ] {
        // In these each app, and each of its regions, has records of its own.
        if matches!(kind, Kind::Postgres | Kind::Redis) && key != "store.key_file" {
            continue;
        }
        let sidecar = stage.sidecar().config(&seeded).set(key, value).locked_out().await;
        assert_unusable(&sidecar, merchant, reason).await;
        let page = Browser::new(clover).get(&sidecar.link()).await;
        assert!(page.status == 503 && !page.body.contains(merchant), "{page:?}");
        sidecar.stop().await;
        assert!(clover.journal().is_empty() && elsewhere.journal().is_empty(), "{key}");
        assert_eq!(stage.records(), before, "{key}");
    }
    stage.assert_rotates(&stage.sidecar().start().await, merchant).await;
}

#[tokio::test]
async fn only_discard_destroys_a_record_that_another_key_could_open() {
    let stage = Stage::start(Kind::File).await;
    let merchant = &fill(&stage, 1).await[0];
    stage.clover.write("keys", OTHER_KEY);
    let (sidecar, before) = (stage.sidecar().locked_out().await, stage.records());
    assert_has(&sidecar.launch.run(&["disconnect", merchant]).await.failed(1), "add --discard");
    assert_eq!(stage.records(), before);

    sidecar.stop().await;
    assert_has(&stage.sidecar().run(&["disconnect", merchant]).await.failed(1), "open no record");
    stage.sidecar().run(&["disconnect", merchant, "--discard"]).await.ok();
    stage.sidecar().connected().await.get(ITEMS).await.ok();
}

#[tokio::test]
async fn a_wrong_key_spends_no_new_seed_and_no_code() {
    let stage = Stage::start(Kind::File).await;
    fill(&stage, 1).await;
    let (clover, new) = (&stage.clover, stage.clover.merchant(1));
    clover.write("keys", OTHER_KEY);
    let launch = with_seed(stage.sidecar().drop_in(), &new, &clover.issue_pair(&new).refresh_token);
    let sidecar = launch.locked_out().await;
    state_becomes(&sidecar, &new, "refresh_failing").await;
    sidecar.exchange(&clover.code(&clover.merchant(2)).await).await.error(503, "store_unavailable");
    assert!(clover.calls_to(REFRESH).is_empty() && clover.calls_to(EXCHANGE).is_empty());
}

on!(a_reload_with_the_right_key_opens_what_the_wrong_one_could_not: file, kubernetes, redis, postgres);
async fn a_reload_with_the_right_key_opens_what_the_wrong_one_could_not(kind: Kind) {
    let stage = Stage::start(kind).await;
    let merchant = &fill(&stage, 1).await[0];
    stage.clover.write("keys", OTHER_KEY);
    let sidecar = stage.sidecar().locked_out().await;
    sidecar.get(ITEMS).await.error(503, "store_unavailable");
    stage.clover.write("keys", KEY);
    state_becomes(&sidecar, merchant, "connected").await;
    stage.assert_rotates(&sidecar, merchant).await;
}

on!(a_new_first_key_reseals_every_record_so_the_old_one_can_go: file, kubernetes, redis, postgres);
async fn a_new_first_key_reseals_every_record_so_the_old_one_can_go(kind: Kind) {
    let stage = Stage::start(kind).await;
    let merchants = fill(&stage, 3).await;
    let sidecar = stage.sidecar().start().await;
    sidecar.launch.run(&["disconnect", &merchants[2]]).await.ok();
    let before = stage.records();
    stage.clover.write("keys", format!("{OTHER_KEY}\n{KEY}\n"));
    sidecar.signal(Signal::HUP);
    assert_eq!(sidecar.logged("resealing").await["records"], 3);
    eventually("every record is resealed", async || {
        stage.records().iter().all(|(merchant, sealed)| *sealed != before[merchant])
    })
    .await;
    sidecar.stop().await;
    assert!(stage.clover.journal().is_empty());

    stage.clover.write("keys", OTHER_KEY);
    let sidecar = stage.sidecar().start().await;
    for merchant in &merchants[..2] {
        stage.assert_rotates(&sidecar, merchant).await;
    }
    items(&sidecar, &merchants[2]).await.error(503, "not_connected");
    assert!(!sidecar.log().contains("resealing"));
}

on!(replicas_that_disagree_on_the_first_key_reseal_each_record_once: kubernetes, redis, postgres);
async fn replicas_that_disagree_on_the_first_key_reseal_each_record_once(kind: Kind) {
    let stage = Stage::start(kind).await;
    let merchants = fill(&stage, 3).await;
    let with_keys = |name, first, second| {
        let file = stage.clover.write(name, format!("{first}\n{second}"));
        stage.sidecar().set("store.key_file", file).set("store.lease", "1s")
    };
    let before = stage.records();
    let old_order = with_keys("old", KEY, OTHER_KEY).start().await;
    let new_order = with_keys("new", OTHER_KEY, KEY).start().await;
    eventually("every record is resealed", async || {
        stage.records().iter().all(|(merchant, sealed)| *sealed != before[merchant])
    })
    .await;
    let resealed = stage.records();

    // An exit audits the store, so each of these has seen every record when it has stopped.
    old_order.stop().await;
    with_keys("old", KEY, OTHER_KEY).start().await.stop().await;
    new_order.stop().await;
    assert_eq!(stage.records(), resealed);
    stage.clover.write("keys", OTHER_KEY);
    stage.assert_rotates(&stage.sidecar().start().await, &merchants[0]).await;
}

on!(a_reload_is_refused_while_a_record_needs_a_key_that_it_drops: file, kubernetes, redis, postgres);
async fn a_reload_is_refused_while_a_record_needs_a_key_that_it_drops(kind: Kind) {
    let stage = Stage::start(kind).await;
    let launch = stage.sidecar().drop_in();
    let (sidecar, merchant) = (launch.start().await, stage.clover.merchant(0));
    let token = sidecar.connect_app(&merchant).await;
    stage.clover.write("keys", OTHER_KEY);
    assert_has(&launch.run(&["reload"]).await.failed(1), "would not open 1 of the stored records");
    stage.clover.expire_access_tokens(&merchant);
    call_with(&sidecar, &token, ITEMS).await.ok();

    stage.clover.write("keys", format!("{OTHER_KEY}\n{KEY}"));
    launch.run(&["reload"]).await.ok();
    stage.clover.write("keys", OTHER_KEY);
    eventually("the old key can go", async || launch.run(&["reload"]).await.code == Some(0)).await;
    sidecar.stop().await;
    call_with(&launch.start().await, &token, ITEMS).await.ok();
}
