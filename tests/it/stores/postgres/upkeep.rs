//! The Postgres store's table outlasts the application's migrations and restores.

use std::process::Command;

use super::*;

/// Brings the database in line with an application that has no tables, as each tool's manual says.
const MIGRATIONS: [&str; 2] = [
    r#"alembic init migrations
    sed -i 's/^target_metadata = None/import os, sqlalchemy; target_metadata = sqlalchemy.MetaData()/
        s/config.get_section(.*)/{"sqlalchemy.url": "postgresql+psycopg" + os.environ["URL"][8:]}/' migrations/env.py
    alembic revision --autogenerate && alembic upgrade head"#,
    r#"echo 'module.exports = {}' > schema.js
    drizzle-kit push --force --dialect postgresql --schema schema.js --url "$URL""#,
];

fn migrate(postgres: &PostgresServer, script: &str) {
    let directory = tempfile::tempdir().unwrap();
    let mut shell = Command::new("sh");
    outcome(shell.args(["-ec", script]).env("URL", postgres.url()).current_dir(&directory))
        .unwrap();
}

fn count_records(postgres: &PostgresServer) -> String {
    postgres.sql(&format!("SELECT count(*) FROM {TABLE} WHERE merchant NOT LIKE '.%'"))
}

/// Returns the SQL that ends a message of the sidecar's.
fn advice_in(message: &str) -> &str {
    message.rsplit_once("run: ").unwrap().1
}

#[tokio::test]
#[ignore = "needs postgresql, alembic and drizzle-kit"]
async fn migration_tools_leave_the_table_alone_although_they_drop_one_in_public() {
    for script in MIGRATIONS {
        let mut stage = Stage::start(Kind::Postgres).await;
        let sidecar = stage.sidecar().connected().await;
        assert!(!sidecar.log().contains("may drop"));
        sidecar.stop().await;
        sql_as(stage.postgres(), "app", "CREATE TABLE clover_sidecar_grants (app text)").unwrap();
        migrate(stage.postgres(), script);
        assert_eq!(homes(stage.postgres()), "clover_sidecar", "{script}");
        stage.assert_rotates(&stage.sidecar().start().await, &stage.clover.merchant(0)).await;
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn the_url_can_choose_the_schema() {
    for (parameters, home) in [
        ("schema=Shop-1&search_path=other", "Shop-1"),
        ("search_path=shop,public", "shop"),
        ("options=-c+search_path%3Dshop", "shop"),
        ("search_path=public,extensions", "clover_sidecar"),
        ("schema=public", "clover_sidecar"),
    ] {
        let mut stage = Stage::start(Kind::Postgres).await;
        stage.postgres().parameters = parameters.into();
        stage.sidecar().connected().await.stop().await;
        stage.sidecar().start().await.get(ITEMS).await.ok();
        assert_eq!(homes(stage.postgres()), home);
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn an_old_table_in_public_stays_in_use_until_it_is_moved() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let merchant = stage.clover.merchant(0);
    connect_into_old_table(&mut stage).await;
    // It has never been used, so it must not hide the old one.
    let unused = format!(
        "CREATE SCHEMA clover_sidecar; CREATE TABLE {TABLE} (LIKE clover_sidecar_grants INCLUDING ALL)"
    );
    sql_as(stage.postgres(), "app", &unused).unwrap();
    stage.postgres().parameters = "schema=public".into();
    let sidecar = stage.sidecar().start().await;
    stage.assert_rotates(&sidecar, &merchant).await;
    stage.postgres().sql("DROP SCHEMA clover_sidecar CASCADE");
    stage.postgres().parameters.clear();

    let warning = sidecar.logged("may drop public.clover_sidecar_grants").await;
    sql_as(stage.postgres(), "app", advice_in(warning["message"].as_str().unwrap())).unwrap();
    stage.assert_rotates(&sidecar, &merchant).await;
    sidecar.stop().await;

    stage.assert_rotates(&stage.sidecar().start().await, &merchant).await;
    assert_eq!(homes(stage.postgres()), "clover_sidecar");
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_table_is_still_found_and_can_be_moved_once_the_url_has_lost_its_schema() {
    let mut stage = Stage::start(Kind::Postgres).await;
    sql_as(stage.postgres(), "app", "CREATE SCHEMA shop; CREATE TABLE shop.orders ()").unwrap();
    stage.postgres().parameters = "schema=shop".into();
    assert_has(
        &stage.sidecar().run(&["status"]).await.failed(1),
        "take that schema out of store.url",
    );
    stage.postgres().sql("DROP TABLE shop.orders");
    stage.sidecar().connected().await.stop().await;
    stage.postgres().sql("CREATE TABLE shop.orders ()");
    stage.postgres().parameters.clear();
    let sidecar = stage.sidecar().start().await;
    let warning = sidecar.logged("may drop").await;
    sql_as(stage.postgres(), "app", advice_in(warning["message"].as_str().unwrap())).unwrap();
    stage.assert_rotates(&sidecar, &stage.clover.merchant(0)).await;
    assert_eq!(homes(stage.postgres()), "clover_sidecar");
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn grants_in_two_schemas_must_be_merged_before_the_sidecar_is_ready() {
    let mut stage = Stage::with(Kind::Postgres, |options| options.merchants = 2).await;
    let merchants = [0, 1].map(|n| stage.clover.merchant(n));
    stage.sidecar().connected().await.stop().await;
    stage.postgres().sql(&format!("ALTER TABLE {TABLE} SET SCHEMA public"));
    stage.postgres().parameters = "schema=clover_sidecar".into();
    let merged = stage.sidecar();
    let sidecar = merged.start().await;
    sidecar.consent(&merchants[1]).await;
    sidecar.stop().await;

    stage.postgres().parameters = "schema=public".into();
    let sidecar = stage.sidecar().spawn().await;
    sidecar.logged("from schema=public to schema=clover_sidecar").await;
    assert_eq!(sidecar.admin("/readyz").await.status, 503);
    sidecar.stop().await;

    assert_has(&crate::stores::copying::copy(&stage.sidecar(), &merged).await.ok(), "1 copied");
    let sidecar = merged.start().await;
    for merchant in merchants {
        stage.assert_rotates(&sidecar, &merchant).await;
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_restore_under_a_running_sidecar_ends_whole() {
    let mut stage = Stage::with(Kind::Postgres, |options| options.merchants = 2).await;
    let merchants = [0, 1].map(|n| stage.clover.merchant(n));
    let launch = stage.sidecar().without_secret().set("store.lease", "1s");
    // Two of the application's tables hold the restore up: before our rows are in, and before our key is.
    let slow = "CREATE FUNCTION slow() RETURNS bool LANGUAGE sql IMMUTABLE AS 'SELECT pg_sleep(3) IS NOT NULL'; \
        CREATE SCHEMA a; CREATE TABLE a.before (n int CHECK (slow())); INSERT INTO a.before VALUES (1); \
        CREATE TABLE after (n int CHECK (slow())); INSERT INTO after VALUES (1)";
    sql_as(stage.postgres(), "app", slow).unwrap();
    let sidecar = launch.connected().await;
    let url = stage.postgres().url();
    stage.postgres().tool("pg_dump", &["--format=custom", "--file=dump", &url]).unwrap();
    stage.assert_rotates(&sidecar, &merchants[0]).await;
    sidecar.consent(&merchants[1]).await;

    stage.postgres().tool("pg_restore", &["--clean", "--dbname", &url, "dump"]).unwrap();
    sidecar.stop().await;
    assert_eq!(count_records(stage.postgres()), "2");
    let sidecar = launch.start().await;
    for merchant in merchants {
        stage.assert_rotates(&sidecar, &merchant).await;
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn no_table_is_made_while_a_restore_runs() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let mut session = stage.postgres().session("shop");
    let mut restore = session.env("PGAPPNAME", "pg_restore").stdin(Stdio::piped()).spawn().unwrap();
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pg_restore'";
    eventually("it has begun", async || stage.postgres().sql(sessions) == "1").await;
    let sidecar = stage.sidecar().spawn().await;
    assert_has(&items(&sidecar, "M1").await.error(503, "store_unavailable"), "pg_restore");
    assert_eq!(homes(stage.postgres()), "");
    restore.wait().unwrap();
    sidecar.ready().await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_table_with_duplicates_and_no_key_is_mended_by_the_sql_in_the_warning() {
    let mut stage = Stage::start(Kind::Postgres).await;
    stage.sidecar().connected().await.stop().await;
    stage.postgres().sql(&format!(
        "ALTER TABLE {TABLE} DROP CONSTRAINT clover_sidecar_grants_pkey; INSERT INTO {TABLE} SELECT * FROM {TABLE}"
    ));
    let sidecar = stage.sidecar().spawn().await;
    let warning = sidecar.logged("has no primary key").await;
    sql_as(stage.postgres(), "app", advice_in(warning["message"].as_str().unwrap())).unwrap();
    assert_eq!(count_records(stage.postgres()), "1");
    sidecar.ready().await;
    stage.assert_rotates(&sidecar, &stage.clover.merchant(0)).await;
}
