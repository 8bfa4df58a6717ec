//! What only the Postgres store meets: poolers, logins, and a table that others can touch.

mod connections;
mod rights;
mod tls;
mod upkeep;

use std::fs;
use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use clover_sidecar::internal::store::Change;
use rustix::process::Signal;

use super::replicas::assert_rolls_out;
use super::stage::postgres_server::{PASSWORD, outcome};
use super::stage::*;
use crate::harness::*;

/// The schemas that have a table of the sidecar's.
fn homes(postgres: &PostgresServer) -> String {
    postgres.sql(
        "SELECT string_agg(schemaname, ' ' ORDER BY schemaname) FROM pg_tables \
         WHERE tablename = 'clover_sidecar_grants'",
    )
}

/// Runs SQL as a role that logs in with [`PASSWORD`].
fn sql_as(postgres: &PostgresServer, role: &str, sql: &str) -> Result<String, String> {
    postgres.tool("psql", &["-XAtq", "-c", sql, &postgres.url_for(role)])
}

/// Connects the first merchant, and leaves its record in a table such as release 0.2.0 made. That table
/// is in `public`, has no comment, and gives no other role any right.
async fn connect_into_old_table(stage: &mut Stage) {
    stage.sidecar().connected().await.stop().await;
    let sql = format!(
        "CREATE TABLE public.clover_sidecar_grants (
            app text NOT NULL,
            merchant text NOT NULL,
            sealed bytea NOT NULL,
            written_by xid8 NOT NULL DEFAULT pg_current_xact_id(),
            PRIMARY KEY (app, merchant)
        );
        CREATE INDEX ON public.clover_sidecar_grants (app, written_by);
        INSERT INTO public.clover_sidecar_grants
            SELECT app, merchant, sealed FROM {TABLE} WHERE merchant = '{}';
        DROP SCHEMA clover_sidecar CASCADE",
        stage.clover.merchant(0)
    );
    sql_as(stage.postgres(), "app", &sql).unwrap();
}

#[tokio::test]
#[ignore = "needs postgresql and pgbouncer"]
async fn a_rollout_behind_pgbouncer_fails_no_call() {
    let mut stage = Stage::start(Kind::Postgres).await;
    stage.postgres().add_pooler().await;
    stage.postgres().parameters = "pgbouncer=true&schema=public&connection_limit=1".into();
    assert_rolls_out(&stage).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_login_can_be_a_password_file_a_certificate_or_a_socket_and_is_never_shown() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (launch, clover, postgres) = (stage.sidecar(), stage.clover.clone(), stage.postgres());
    let url = postgres.url();
    let place = url.split_once('@').unwrap().1;
    assert_has(&launch.run(&["check"]).await.ok(), "postgres://app:hidden@127.0.0.1");
    launch.connected().await.stop().await;

    let by_file = launch.clone().set("store.url", format!("postgresql://app@{place}"));
    let sidecar =
        by_file.set("store.password_file", clover.write("password", "a-wrong-one")).spawn().await;
    assert_has(
        &items(&sidecar, "M1").await.error(503, "store_unavailable"),
        "password authentication failed",
    );
    clover.write("password", PASSWORD);
    sidecar.ready().await;
    assert!(!sidecar.log().contains(PASSWORD) && !sidecar.log().contains("a-wrong-one"));
    sidecar.stop().await;

    let by_certificate = launch
        .clone()
        .set("store.url", format!("postgres://by_certificate@{place}"))
        .set("store.client_cert_file", postgres.path("client.pem"))
        .set("store.client_key_file", postgres.path("client.key"));
    let port = place.split([':', '/']).nth(1).unwrap();
    let by_socket = launch.set(
        "store.url",
        format!("postgres://app@localhost/shop?host={}&port={port}", postgres.path("")),
    );
    for launch in [by_certificate, by_socket] {
        let sidecar = launch.start().await;
        sidecar.get(ITEMS).await.ok();
        sidecar.stop().await;
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn hosts_and_ports_mean_what_they_do_to_libpq() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (launch, postgres) = (stage.sidecar(), stage.postgres());
    let (url, sockets) = (postgres.url(), postgres.path(""));
    let (login, place) = url.split_once('@').unwrap();
    let port = place.split([':', '/']).nth(1).unwrap();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = listener.local_addr().unwrap().port();
    postgres.sql("CREATE ROLE \"me@server\" LOGIN PASSWORD 'p@ss' IN ROLE app");
    for url in [
        format!("{login}@127.0.0.1/shop?port={port}"),
        format!("{login}@localhost:{port}/shop?host=127.0.0.1&target_session_attrs=primary"),
        format!("{login}@localhost:{port}/shop?host={sockets}&sslmode=require"),
        format!("{login}@127.0.0.1:{silent},127.0.0.1:{port}/shop"),
        format!("{login}@/shop?host=127.0.0.1,127.0.0.1&port={silent},{port}"),
        format!("postgres://127.0.0.1:{port}/shop?user=me@server&password=p@ss"),
    ] {
        launch.clone().set("store.url", url).start().await.stop().await;
    }
}

#[tokio::test]
async fn check_refuses_a_store_that_could_never_work() {
    let stage = Stage::start(Kind::Memory).await;
    let text = stage.clover.write("text", "no certificate");
    let roots = rcgen::generate_simple_self_signed([]).unwrap().cert.pem();
    let roots = stage.clover.write("roots", roots);
    for (kind, url, ca_file, why) in [
        ("postgres", "postgres://app:se/cret@localhost/shop", "", "escape the password"),
        (
            "postgres",
            "postgres://app:secret@localhost/shop?sslmode=requir",
            "",
            "sslmode: expected",
        ),
        ("postgres", "postgres://app:secret@localhost:port/shop", "", "port"),
        ("postgres", "postgres://localhost/shop;user=app;password=secret", "", "after `?`"),
        ("redis", "redis://localhost/0;password=secret", "", "after `?`"),
        ("postgres", "postgres://one,two/shop?port=1,2,3", "", "one port"),
        ("postgres", "postgres://localhost/shop?schema=a%22b", "", "schema: expected"),
        ("postgres", "postgres://localhost/shop?sslmode=disable", &roots, "need TLS"),
        ("postgres", "redis://localhost", "", "store.url is required for it"),
        ("redis", "redis://localhost", &roots, "need TLS"),
        ("redis", "redis://localhost?db=2", "", "cannot honour the parameter db"),
        ("redis", "redis://localhost?family=0&ssl=true", "", "cannot honour the parameter ssl"),
        ("redis", "redis://localhost?pass=secret", "", "a login before"),
        ("redis", "redis://localhost?ssl_cert_reqs=none", "", "has no TLS"),
        ("redis", "rediss://localhost?ssl_cert_reqs=maybe", "", "none or required"),
        ("redis", "rediss://localhost?password=top#secret", "", "escape the password"),
        ("redis", "redis://localhost/secret", "", "a database's number"),
        (
            "postgres",
            "postgres://localhost/shop?require_auth=md5",
            "",
            "cannot honour require_auth",
        ),
        ("redis", "rediss://localhost", &text, "expected PEM"),
    ] {
        let launch = stage.sidecar().set("store.kind", kind).set("store.url", url);
        let said = launch.set("store.ca_file", ca_file).run(&["check"]).await.failed(2);
        assert_has(&said, why);
        assert!(!said.contains("cret"), "{said}");
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_crash_a_read_only_server_and_a_dropped_table_lose_no_grant() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (launch, merchant) = (stage.sidecar().without_secret(), stage.clover.merchant(0));
    let mut sidecar = launch.connected().await;
    let works_again =
        async || eventually("a call works", async || sidecar.get(ITEMS).await.status == 200).await;
    let set_read_only = |stage: &mut Stage, value| {
        stage.postgres().sql(&format!("ALTER SYSTEM SET default_transaction_read_only = {value}"));
        stage.postgres().sql("SELECT pg_reload_conf()");
    };

    let mut call = begin_slow_refresh(&sidecar, &merchant).await;
    stage.take_store_away().await;
    stage.clover.release();
    call.reply().await.ok();
    stage.bring_store_back().await;
    eventually("it is stored", async || sidecar.status_of(&merchant).await["unsaved"] == false)
        .await;

    set_read_only(&mut stage, "on");
    eventually("it is read-only", async || {
        stage.postgres().sql("SHOW transaction_read_only") == "on"
    })
    .await;
    stage.clover.expire_access_tokens(&merchant);
    assert_has(&sidecar.get(ITEMS).await.error(503, "store_unavailable"), "read-only");
    assert_eq!(stage.clover.counters().refreshes, 1);
    set_read_only(&mut stage, "off");
    works_again().await;

    stage.postgres().sql(&format!("DROP TABLE {TABLE}"));
    let is_made = format!("SELECT to_regclass('{TABLE}') IS NOT NULL");
    eventually("it is put back", async || {
        stage.postgres().sql(&is_made) == "t" && stage.records().len() == 1
    })
    .await;
    sidecar.signal(Signal::KILL);
    sidecar.exit_code().await;
    stage.assert_rotates(&launch.start().await, &merchant).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn commits_wait_whatever_the_defaults() {
    let mut stage = Stage::start(Kind::Postgres).await;
    stage.postgres().sql(
        "ALTER ROLE app SET synchronous_commit = off; ALTER ROLE app SET default_transaction_isolation = serializable",
    );
    let sidecar = stage.sidecar().start().await;
    stage.postgres().sql(&format!(
        "CREATE TABLE commits (setting text); GRANT ALL ON commits TO app; \
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS \
           $$BEGIN INSERT INTO commits VALUES (current_setting('synchronous_commit')); RETURN NULL; END$$; \
         CREATE CONSTRAINT TRIGGER note AFTER INSERT OR UPDATE ON {TABLE} INITIALLY DEFERRED \
           FOR EACH ROW EXECUTE FUNCTION note()"
    ));
    sidecar.consent(&stage.clover.merchant(0)).await;
    stage.assert_rotates(&sidecar, &stage.clover.merchant(0)).await;
    assert_eq!(stage.postgres().sql("SELECT DISTINCT setting FROM commits"), "on");
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn two_apps_share_a_table_and_do_not_see_each_other() {
    let stage = Stage::start(Kind::Postgres).await;
    let (first, other_clover) = (stage.sidecar().connected().await, Clover::start().await);
    let mut other = other_clover.sidecar().set("clover.app_id", "OTHERAPP00001");
    other
        .variables
        .extend(stage.sidecar().variables.into_iter().filter(|(name, _)| name.contains("STORE")));
    items(&other.start().await, &stage.clover.merchant(0)).await.error(503, "not_connected");
    first.get(ITEMS).await.ok();
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_commit_that_lands_after_a_later_one_is_followed() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (leader, follower) = (stage.sidecar().start().await, stage.sidecar().start().await);
    let mut session = stage.postgres().session("shop").stdin(Stdio::piped()).spawn().unwrap();
    let (mut input, app) = (session.stdin.take().unwrap(), stage.clover.app_id().to_owned());
    writeln!(input, "BEGIN; INSERT INTO {TABLE} VALUES ('{app}', 'SLOW', '');").unwrap();
    let is_open = "SELECT count(*) FROM pg_stat_activity WHERE backend_xid IS NOT NULL";
    eventually("it has written", async || stage.postgres().sql(is_open) == "1").await;
    leader.consent(&stage.clover.merchant(0)).await;
    state_becomes(&follower, &stage.clover.merchant(0), "connected").await;

    // The audit would find the row too, so it is left out of this.
    let [store, _] = super::conformance::open(&stage).await;
    let (news, mut heard) = tokio::sync::mpsc::unbounded_channel();
    let on_change = |change| drop(news.send(change));
    let committing = async {
        while heard.recv().await != Some(Change::CaughtUp) {}
        writeln!(input, "COMMIT;").unwrap();
        tokio::time::timeout(PATIENCE, heard.recv()).await.unwrap().unwrap()
    };
    tokio::select! {
        ended = store.follow([].into(), &on_change) => panic!("following ended with {ended:?}"),
        change = committing => assert!(matches!(change, Change::One(id, _) if id.as_str() == "SLOW")),
    }
    drop(input);
    session.wait().unwrap();
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn ten_thousand_idle_merchants_cost_one_small_query_a_poll() {
    let mut stage = Stage::start(Kind::Postgres).await;
    stage.sidecar().start().await.stop().await;
    let (app, launch, postgres) =
        (stage.clover.app_id().to_owned(), stage.sidecar(), stage.postgres());
    postgres.sql(&format!(
        "DO $$BEGIN FOR n IN 1..10000 LOOP \
           INSERT INTO {TABLE} VALUES ('{app}', 'M' || n, sha512(n::text::bytea)); COMMIT; \
         END LOOP; END$$"
    ));
    postgres.sql(&format!("ANALYZE {TABLE}; \
         ALTER ROLE app SET session_preload_libraries = auto_explain; ALTER ROLE app SET auto_explain.log_min_duration = 0; \
         ALTER ROLE app SET auto_explain.log_analyze = on"
    ));
    let _sidecar = launch.set("log.level", "error").start().await;
    let plans = || {
        let log = std::fs::read_to_string(postgres.path("log")).unwrap();
        let plans = log.split("Query Text:");
        let mut plans: Vec<_> = plans.map(String::from).collect();
        // The last may be half written, and those up to the trial write are the start.
        plans.pop();
        let start = plans.iter().rposition(|plan| plan.contains("SET sealed"));
        plans.drain(..start.map_or(plans.len(), |last| last + 1));
        plans.retain(|plan| !plan.contains("sum(") && !plan.contains("LIMIT"));
        plans
    };
    eventually("it has polled", async || plans().len() >= 3).await;
    for plan in plans() {
        assert_has(&plan, "pg_snapshot_xip");
        assert!(
            !plan.contains("Seq Scan on clover_sidecar_grants") && !plan.contains("rows=10000"),
            "{plan}"
        );
    }
}
