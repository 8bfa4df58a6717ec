//! A copy of the store is harmless: a dump that is restored for staging, and a store that `copy` has left.

use super::copying::copy;
use super::custody::{move_in, row};
use super::rollout::previous_release;
use super::sleeping::drowsy;
use super::stage::*;
use crate::harness::*;

const STARTED: &str = "the-command-was-started";

/// Dumps production's database, and restores it as `name`, over whatever that holds.
fn restore_as(stage: &mut Stage, name: &str) -> String {
    let postgres = stage.postgres();
    if postgres.sql(&format!("SELECT 1 FROM pg_database WHERE datname = '{name}'")).is_empty() {
        postgres.sql(&format!("CREATE DATABASE {name} OWNER app TEMPLATE template0"));
    }
    let (from, to) = (postgres.url(), postgres.url().replace("/shop?", &format!("/{name}?")));
    postgres.tool("pg_dump", &["--format=custom", "--file=dump", &from]).unwrap();
    let restore = ["--clean", "--if-exists", "--single-transaction", "--dbname", &to, "dump"];
    postgres.tool("pg_restore", &restore).unwrap();
    to
}

fn rows_at(stage: &mut Stage, url: &str) -> String {
    let sql = format!("SELECT app, merchant, md5(sealed) FROM {TABLE} ORDER BY 1, 2");
    stage.postgres().tool("psql", &["-XAtq", "-c", &sql, url]).unwrap()
}

fn without_key(launch: Launch) -> Launch {
    launch.set("store.key_file", "")
}

fn with_own_key(launch: Launch) -> Launch {
    without_key(launch).set("store.key", OTHER_KEY)
}

#[track_caller]
fn assert_names_the_ways_out(message: &str) {
    for way in ["clover-sidecar claim", "forget --yes", "pg_dump -N clover_sidecar"] {
        assert_has(message, way);
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn staging_on_a_dump_spends_nothing_and_production_loses_nobody() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (clover, merchant) = (stage.clover.clone(), stage.clover.merchant(0));
    let production = stage.sidecar().without_secret().connected().await;
    let url = restore_as(&mut stage, "staging");
    let staging = stage.sidecar().set("store.url", &url).paced();
    let (before, other) = (rows_at(&mut stage, &url), clover.merchant(1));
    let seed = clover.issue_pair(&other).refresh_token;
    let file = clover.write("row", row(&other, &seed));
    clover.reset_observations();

    for launch in [with_seed(staging.clone(), &other, &seed), with_own_key(staging.clone())] {
        for command in [
            &["run"][..],
            &["run", "--", "/bin/echo", STARTED],
            &["status"],
            &["import", &file],
            &["export", "--stop-refreshing", "-"],
            &["disconnect", &merchant, "--discard"],
        ] {
            let output = launch.run(command).await;
            assert_eq!(output.stdout, "", "{command:?}");
            assert_names_the_ways_out(&output.failed(1));
        }
    }
    assert_names_the_ways_out(&copy(&staging, &clover.sidecar().with_store()).await.failed(1));
    assert!(clover.journal().is_empty());
    assert_eq!(rows_at(&mut stage, &url), before);

    without_key(staging.clone()).run(&["forget", "--yes"]).await.ok();
    items(&staging.start().await, &merchant).await.error(503, "not_connected");
    stage.assert_rotates(&production, &merchant).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_copy_that_comes_up_late_is_refused_until_it_is_claimed() {
    let mut stage = Stage::start(Kind::Postgres).await;
    stage.sidecar().connected().await.stop().await;
    let url = restore_as(&mut stage, "restored");
    let restored = stage.sidecar().set("store.url", url);
    stage.take_store_away().await;
    let mut early = restored.spawn().await;
    early.logged("cannot follow the store").await;
    stage.bring_store_back().await;
    assert_eq!(early.exit_code().await, Some(1));
    assert_names_the_ways_out(&early.log());

    restored.run(&["claim"]).await.ok();
    stage.assert_rotates(&restored.start().await, &stage.clover.merchant(0)).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_running_sidecar_claims_its_own_restored_database() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (launch, merchant) = (stage.sidecar().set("store.lease", "1s"), stage.clover.merchant(0));
    let sidecar = launch.connected().await;
    restore_as(&mut stage, "restored");
    stage.assert_rotates(&sidecar, &merchant).await;
    let mut session = stage.postgres().session("postgres");
    session.args(["-c", "ALTER DATABASE shop IS_TEMPLATE false"]);
    session.args(["-c", "DROP DATABASE shop WITH (FORCE)"]);
    session.args(["-c", "ALTER DATABASE restored RENAME TO shop"]);
    postgres_server::outcome(&mut session).unwrap();
    sidecar.stop().await;
    stage.assert_rotates(&launch.start().await, &merchant).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_staging_sidecar_stops_when_productions_dump_is_restored_under_it() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let production = stage.sidecar().without_secret().connected().await;
    let url = restore_as(&mut stage, "staging");
    let staging = stage.sidecar().set("store.url", url);
    staging.run(&["forget", "--yes"]).await.ok();
    let mut running = staging.start().await;
    restore_as(&mut stage, "staging");
    assert_eq!(running.exit_code().await, Some(1));
    assert_names_the_ways_out(&running.log());
    stage.assert_rotates(&production, &stage.clover.merchant(0)).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_server_that_will_not_say_who_it_is_is_not_checked() {
    let mut stage = Stage::start(Kind::Postgres).await;
    stage.sidecar().connected().await.stop().await;
    let url = restore_as(&mut stage, "restored");
    let mut session = stage.postgres().session("restored");
    session.args(["-c", "REVOKE ALL ON FUNCTION pg_control_system FROM PUBLIC"]);
    postgres_server::outcome(&mut session).unwrap();
    let sidecar = stage.sidecar().set("store.url", url).start().await;
    stage.assert_rotates(&sidecar, &stage.clover.merchant(0)).await;
}

#[tokio::test]
#[ignore = "needs the last release and postgresql"]
async fn the_last_releases_store_is_claimed_by_the_first_sidecar() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let old = previous_release(stage.sidecar()).connected().await;
    let _new = stage.sidecar().start().await;
    stage.assert_rotates(&old, &stage.clover.merchant(0)).await;
    let url = restore_as(&mut stage, "staging");
    assert_names_the_ways_out(&stage.sidecar().set("store.url", url).run(&["run"]).await.failed(1));
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_dump_that_is_loaded_row_by_row_is_refused_too() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (sidecar, url) = empty_staging(&mut stage).await;
    sidecar.stop().await;
    stage.sidecar().connected().await.stop().await;
    let (staging, postgres) = (stage.sidecar().set("store.url", &url), stage.postgres());
    let dump =
        ["--data-only", "--inserts", "--on-conflict-do-nothing", "--file=rows", &postgres.url()];
    postgres.tool("pg_dump", &dump).unwrap();

    for way_out in [&["forget", "--yes"][..], &["forget", "--yes"], &["claim"]] {
        stage.postgres().tool("psql", &["-Xq", "--file=rows", &url]).unwrap();
        assert_names_the_ways_out(&staging.run(&["status"]).await.failed(1));
        staging.run(way_out).await.ok();
        staging.run(&["status"]).await.ok();
    }
}

/// Starts a sidecar on a new database, and returns it with that database's URL.
async fn empty_staging(stage: &mut Stage) -> (Sidecar, String) {
    stage.postgres().sql("CREATE DATABASE staging OWNER app TEMPLATE template0");
    let url = stage.postgres().url().replace("/shop?", "/staging?");
    (stage.sidecar().set("store.url", &url).start().await, url)
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_call_just_after_the_restore_spends_nothing() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (clover, merchant) = (stage.clover.clone(), stage.clover.merchant(0));
    let (mut staging, _) = empty_staging(&mut stage).await;
    let production = stage.sidecar().without_secret().connected().await;
    clover.expire_access_tokens(&merchant);
    // This call makes staging look at its claim, which it then trusts for a second.
    items(&staging, &merchant).await.error(503, "not_connected");
    restore_as(&mut stage, "staging");
    let _call = begin_call(&staging).await;
    assert_eq!(staging.exit_code().await, Some(1));
    assert_eq!(clover.counters().refreshes, 0);
    stage.assert_rotates(&production, &merchant).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_snapshot_that_was_forgotten_refuses_the_originals_next_dump() {
    // A snapshot has the original's identity, so one database can play both.
    let mut stage = Stage::start(Kind::Postgres).await;
    let (launch, url) = (stage.sidecar(), stage.postgres().url());
    launch.connected().await.stop().await;
    stage.postgres().tool("pg_dump", &["--format=custom", "--file=dump", &url]).unwrap();
    launch.run(&["forget", "--yes"]).await.ok();
    let mut running = launch.start().await;
    stage
        .postgres()
        .tool("pg_restore", &["--clean", "--if-exists", "--dbname", &url, "dump"])
        .unwrap();
    assert_eq!(running.exit_code().await, Some(1));
    assert_names_the_ways_out(&launch.run(&["run"]).await.failed(1));
}

#[tokio::test]
async fn a_store_that_was_left_makes_no_second_live_store() {
    let stage = Stage::start(Kind::File).await;
    let first = stage.sidecar();
    let [second, third] = ["second", "third"]
        .map(|name| stage.sidecar().set("store.path", stage.clover.path(name).display()));
    first.connected().await.stop().await;
    copy(&first, &second).await.ok();
    assert_has(
        &copy(&first, &third).await.failed(1),
        &stage.clover.path("second").display().to_string(),
    );

    // A repeat is allowed, since the first copy may have failed halfway.
    copy(&second, &third).await.ok();
    copy(&first, &second).await.ok();
    assert_has(&second.run(&["run"]).await.failed(1), "clover-sidecar claim");
}

on!(forgetting_needs_no_key_and_lets_any_key_start_afresh: file, kubernetes, redis, postgres);
async fn forgetting_needs_no_key_and_lets_any_key_start_afresh(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let (clover, merchant) = (stage.clover.clone(), stage.clover.merchant(0));
    let sidecar = stage.sidecar().drop_in().start().await;
    move_in(&sidecar, &merchant).await;
    let (keyless, own_key) = (without_key(stage.sidecar()), with_own_key(stage.sidecar()));
    let in_use =
        if kind == Kind::File { "another sidecar is using it" } else { "a sidecar runs on" };
    assert_has(&keyless.run(&["forget", "--yes"]).await.failed(1), in_use);
    sidecar.stop().await;
    if kind == Kind::Postgres {
        stage.postgres().sql(&format!(
            "ALTER TABLE {TABLE} OWNER TO postgres; GRANT SELECT, INSERT, UPDATE ON {TABLE} TO app"
        ));
    }

    let before = stage.records();
    assert!(before.contains_key(LEDGER));
    clover.reset_observations();
    for command in [&["status"][..], &["run", "--", "/bin/true"]] {
        assert_has(&own_key.run(command).await.failed(1), "forget --yes");
    }
    let asked = keyless.run(&["forget"]).await;
    assert_has(&asked.stdout, &merchant);
    assert_has(&asked.failed(2), "--yes");
    assert_eq!(stage.records(), before);

    let key_is_lost = keyless.set("store.key_file", clover.path("lost").display());
    key_is_lost.run(&["forget", "--yes"]).await.ok();
    assert!(stage.records().values().all(Vec::is_empty));
    assert!(clover.journal().is_empty());
    let sidecar = own_key.drop_in().start().await;
    assert!(sidecar.status_of(&merchant).await.is_null());
    call_with(&sidecar, &move_in(&sidecar, &merchant).await, ITEMS).await.ok();
}

on!(forgetting_spares_another_apps_records: file, kubernetes, redis, postgres);
async fn forgetting_spares_another_apps_records(kind: Kind) {
    let stage = Stage::start(kind).await;
    stage.sidecar().connected().await.stop().await;
    let other = without_key(stage.sidecar()).set("clover.app_id", "ANOTHERAPP123");
    other.run(&["forget", "--yes"]).await;
    stage.assert_rotates(&stage.sidecar().start().await, &stage.clover.merchant(0)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn forgetting_only_disowns_a_record_in_redis_whose_owner_is_unknown() {
    let mut stage = Stage::start(Kind::Redis).await;
    stage.sidecar().connected().await.stop().await;
    // Release 0.3.0 listed no owners.
    stage.redis().ask::<()>(redis::cmd("DEL").arg("clover-sidecar:{clover-sidecar:grants}:owners"));
    let other = with_own_key(stage.sidecar()).set("clover.app_id", "ANOTHERAPP123");
    assert_has(&other.run(&["forget", "--yes"]).await.ok(), "may be another app's");
    other.start().await;
    stage.assert_rotates(&stage.sidecar().start().await, &stage.clover.merchant(0)).await;
}

on!(a_sidecar_that_slept_through_forget_puts_nothing_back: postgres);
async fn a_sidecar_that_slept_through_forget_puts_nothing_back(kind: Kind) {
    let stage = Stage::start(kind).await;
    let mut sleeper = drowsy(&stage).connected().await;
    sleeper.logged("the store may sleep").await;
    stage.sidecar().run(&["forget", "--yes"]).await.ok();
    let _call = begin_call(&sleeper).await;
    assert_eq!(sleeper.exit_code().await, Some(1));
    assert!(stage.records().values().all(Vec::is_empty));
}

on!(a_store_that_was_left_is_refused_until_a_claim_or_a_copy_back: file, kubernetes, redis, postgres);
async fn a_store_that_was_left_is_refused_until_a_claim_or_a_copy_back(kind: Kind) {
    let stage = Stage::start(kind).await;
    let merchant = stage.clover.merchant(0);
    let (old, new) = (stage.sidecar(), stage.clover.sidecar().with_store());
    old.connected().await.stop().await;
    copy(&old, &new).await.ok();
    stage.assert_rotates(&new.start().await, &merchant).await;
    for command in [&["run"][..], &["export", "--stop-refreshing", "-"]] {
        assert_has(&old.run(command).await.failed(1), "clover-sidecar claim");
    }

    copy(&new, &old).await.ok();
    stage.assert_rotates(&old.start().await, &merchant).await;
    assert_has(&new.run(&["run"]).await.failed(1), "clover-sidecar claim");
    new.run(&["claim"]).await.ok();
    new.start().await;
}

on!(a_sidecar_that_slept_through_a_copy_spends_nothing: kubernetes, redis, postgres);
async fn a_sidecar_that_slept_through_a_copy_spends_nothing(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (merchant, new) = (stage.clover.merchant(0), stage.clover.sidecar().with_store());
    let mut sleeper = drowsy(&stage).connected().await;
    sleeper.logged("the store may sleep").await;
    copy(&stage.sidecar(), &new).await.ok();
    stage.clover.expire_access_tokens(&merchant);
    let _call = begin_call(&sleeper).await;
    assert_eq!(sleeper.exit_code().await, Some(1));
    assert_eq!(stage.clover.counters().refreshes, 0);
    stage.assert_rotates(&new.start().await, &merchant).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_command_is_stopped_when_its_sidecar_finds_the_store_left() {
    let stage = Stage::start(Kind::Postgres).await;
    stage.sidecar().connected().await.stop().await;
    let mut wrapped = drowsy(&stage).wrap(&["/bin/sleep", "600"]).await;
    wrapped.sidecar.logged("the store may sleep").await;
    copy(&stage.sidecar(), &stage.clover.sidecar().with_store()).await.ok();
    let _call = begin_call(&wrapped.sidecar).await;
    assert_eq!(wrapped.sidecar.exit_code().await, Some(1));
    assert_has(&wrapped.sidecar.log(), "the command has ended");
}

/// Returns another region's Clover, which has the same App ID, and its settings on the store of `stage`.
async fn another_region(stage: &Stage, key: &str) -> (Clover, impl Fn() -> Launch + use<>) {
    let (clover, key) = (Clover::start().await, key.to_owned());
    let url = stage.sidecar().variables["CLOVER_SIDECAR_STORE_URL"].clone();
    (clover.clone(), move || clover.sidecar().set("store.url", &url).set("store.key", &key))
}

on!(two_regions_of_one_app_share_a_database: redis, postgres);
async fn two_regions_of_one_app_share_a_database(kind: Kind) {
    for key in [KEY, OTHER_KEY] {
        let mut stage = Stage::start(kind).await;
        let [shared, only_first] = [0, 1].map(|n| stage.clover.merchant(n));
        let (_other, launch) = another_region(&stage, key).await;
        let launches = [stage.sidecar(), launch()].map(|it| it.drop_in().paced());
        let (first, second) = tokio::join!(launches[0].start(), launches[1].start());
        let follower = launch().start().await;
        for sidecar in [&first, &second] {
            let placeholder = move_in(sidecar, &shared).await;
            call_with(sidecar, &placeholder, ITEMS).await.ok();
        }
        first.connect_app(&only_first).await;
        state_becomes(&follower, &shared, "connected").await;
        assert!(follower.status_of(&only_first).await.is_null());
        assert_eq!(first.status_of(&shared).await["state"], "connected");
        if kind == Kind::Postgres {
            let boards = format!("SELECT count(*) FROM {TABLE} WHERE merchant = '0board'");
            eventually("each has a board", async || stage.postgres().sql(&boards) == "2").await;
        }
        tokio::join!(second.stop(), follower.stop());

        // The first region's sidecar still runs, and does not answer the second's roll call.
        launch().run(&["forget", "--yes"]).await.ok();
        assert!(launch().start().await.status_of(&shared).await.is_null());
        first.stop().await;
        stage.assert_rotates(&stage.sidecar().start().await, &shared).await;
    }
}

#[tokio::test]
#[ignore = "needs the last release, redis-server and postgresql"]
async fn a_second_region_never_displaces_what_the_last_release_stored() {
    for kind in [Kind::Postgres, Kind::Redis] {
        let stage = Stage::start(kind).await;
        let merchant = stage.clover.merchant(0);
        let old = previous_release(stage.sidecar().without_secret()).connected().await;
        let (_other, with_another_key) = another_region(&stage, OTHER_KEY).await;
        with_another_key().locked_out().await.stop().await;
        let (_other, with_the_same_key) = another_region(&stage, KEY).await;
        let second = with_the_same_key().connected().await;

        let new = stage.sidecar().without_secret().start().await;
        for sidecar in [&new, &old, &new] {
            stage.assert_rotates(sidecar, &merchant).await;
        }
        items(&second, &merchant).await.ok();
        items(&with_another_key().connected().await, &merchant).await.ok();
    }
}
