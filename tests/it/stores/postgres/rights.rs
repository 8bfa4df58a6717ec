//! Which roles can use the Postgres store's table, and which can make it.

use super::*;

fn add_login(postgres: &PostgresServer, role: &str, options: &str) {
    postgres.sql(&format!("CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}' {options}"));
}

/// Gives the application a table, and a backup role of each usual kind. Returns those roles.
fn add_backup_roles(postgres: &PostgresServer, options: &str) -> [&'static str; 3] {
    add_login(postgres, "by_default", options);
    add_login(postgres, "by_grant", options);
    add_login(postgres, "reads_all", &format!("{options} IN ROLE pg_read_all_data"));
    let sql = "ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT ON TABLES TO by_default; \
        CREATE TABLE orders (id int); GRANT SELECT ON ALL TABLES IN SCHEMA public TO by_grant";
    sql_as(postgres, "app", sql).unwrap();
    ["by_default", "by_grant", "reads_all"]
}

fn dump_as(postgres: &PostgresServer, role: &str) -> Result<String, String> {
    postgres.tool("pg_dump", &[&postgres.url_for(role)])
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn every_dump_that_worked_still_works_and_the_web_gets_nothing() {
    let web = "CREATE ROLE anon; CREATE ROLE authenticated; CREATE ROLE service_role BYPASSRLS; \
        ALTER DEFAULT PRIVILEGES FOR ROLE app GRANT ALL ON TABLES TO anon, authenticated, service_role";
    for (is_supabase, parameters) in
        [(false, ""), (false, "schema=public"), (true, ""), (true, "schema=public")]
    {
        let mut stage = Stage::start(Kind::Postgres).await;
        stage.postgres().parameters = parameters.into();
        let (launch, merchant, postgres) =
            (stage.sidecar(), stage.clover.merchant(0), stage.postgres());
        postgres.parameters.clear();
        let has_row_security = is_supabase && !parameters.is_empty();
        if is_supabase {
            postgres.sql(web);
        }
        if !parameters.is_empty() {
            sql_as(postgres, "app", include_str!("../../../../src/store/postgres/table.sql"))
                .unwrap();
        }
        let roles = add_backup_roles(postgres, if has_row_security { "BYPASSRLS" } else { "" });
        let _sidecar = launch.connected().await;
        for role in roles {
            assert_has(&dump_as(postgres, role).unwrap(), &merchant);
        }
        if is_supabase {
            let table = format!("{}.clover_sidecar_grants", homes(postgres));
            let rights = format!(
                "SELECT bool_or(has_table_privilege(role, '{table}', 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE')) \
                 FROM unnest('{{anon, authenticated, service_role}}'::text[]) role"
            );
            assert_eq!(postgres.sql(&rights), "f");
        }
        if has_row_security {
            let count = "GRANT ALL ON ALL TABLES IN SCHEMA public TO anon; SET ROLE anon; \
                SELECT count(*) FROM clover_sidecar_grants";
            assert_eq!(postgres.sql(count), "0");
        }
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn an_upgrade_mends_the_dumps_that_an_old_table_broke_and_then_leaves_the_rights_alone() {
    let mut stage = Stage::start(Kind::Postgres).await;
    connect_into_old_table(&mut stage).await;
    let (launch, postgres) = (stage.sidecar(), stage.postgres());
    let [role, others @ ..] = add_backup_roles(postgres, "");
    postgres
        .sql(&format!("REVOKE ALL ON clover_sidecar_grants FROM {role}, {}", others.join(", ")));
    assert_has(&dump_as(postgres, role).unwrap_err(), "permission denied");
    launch.start().await.stop().await;
    dump_as(postgres, role).unwrap();
    postgres.sql(&format!("REVOKE ALL ON clover_sidecar_grants FROM PUBLIC, {role}"));
    launch.start().await.stop().await;
    assert_has(&dump_as(postgres, role).unwrap_err(), "permission denied");
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn the_applications_other_logins_can_run_the_sidecar() {
    let mut stage = Stage::start(Kind::Postgres).await;
    let (launch, merchant) = (stage.sidecar(), stage.clover.merchant(0));
    add_login(stage.postgres(), "blue", "IN ROLE app");
    add_login(stage.postgres(), "green", "IN ROLE app");
    add_login(stage.postgres(), "worker", "");
    stage.postgres().sql(
        "ALTER DEFAULT PRIVILEGES FOR ROLE app IN SCHEMA public GRANT SELECT, INSERT, UPDATE ON TABLES TO worker",
    );
    let [first, others @ ..] = ["blue", "green", "worker"]
        .map(|role| launch.clone().set("store.url", stage.postgres().url_for(role)));
    first.connected().await.stop().await;
    for launch in others {
        stage.assert_rotates(&launch.start().await, &merchant).await;
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_login_that_can_only_read_fails_the_deploy_with_the_grant_that_mends_it() {
    let mut stage = Stage::start(Kind::Postgres).await;
    stage.sidecar().connected().await.stop().await;
    add_login(stage.postgres(), "green", "");
    let green = stage.sidecar().set("store.url", stage.postgres().url_for("green"));
    let deploy = green.run(&["run", "--ready-timeout", "3s", "--", "/bin/echo", "started"]).await;
    assert_eq!(deploy.stdout, "");
    let log = deploy.failed(1);
    let advice = &log[log.find("GRANT ").expect(&log)..];
    stage.postgres().sql(advice.split_once(';').unwrap().0);
    stage.assert_rotates(&green.start().await, &stage.clover.merchant(0)).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_role_that_may_not_create_a_schema_gets_no_table_in_public() {
    let mut stage = Stage::start(Kind::Postgres).await;
    stage.postgres().sql("REVOKE CREATE ON DATABASE shop FROM app");
    let why = stage.sidecar().run(&["status"]).await.failed(1);
    assert_eq!(homes(stage.postgres()), "");
    stage.postgres().sql(why.rsplit_once("run: ").unwrap().1);
    stage.sidecar().connected().await.stop().await;
    assert_eq!(homes(stage.postgres()), "clover_sidecar");
    add_login(stage.postgres(), "backup", "");
    dump_as(stage.postgres(), "backup").unwrap();

    stage.postgres().sql("DROP SCHEMA clover_sidecar CASCADE; CREATE SCHEMA AUTHORIZATION app");
    stage.sidecar().connected().await.stop().await;
    assert_eq!(homes(stage.postgres()), "app");
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_table_that_the_role_cannot_read_is_not_taken_for_no_table() {
    let mut stage = Stage::start(Kind::Postgres).await;
    stage.postgres().parameters = "schema=shop".into();
    stage.sidecar().connected().await.stop().await;
    stage.postgres().parameters.clear();
    add_login(stage.postgres(), "newcomer", "");
    stage
        .postgres()
        .sql("GRANT CREATE ON DATABASE shop TO newcomer; REVOKE ALL ON SCHEMA shop FROM PUBLIC");
    let url = stage.postgres().url_for("newcomer");
    let status = async |url: String| stage.sidecar().set("store.url", url).run(&["status"]).await;
    assert_has(&status(url.clone()).await.failed(1), "may have this app's grants");
    status(url + "schema=clover_sidecar").await.ok();
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn the_manuals_sql_works_for_an_administrator_who_is_no_superuser() {
    let mut stage = Stage::start(Kind::Postgres).await;
    add_login(stage.postgres(), "admin", "CREATEROLE CREATEDB");
    stage.postgres().sql("ALTER DATABASE shop OWNER TO admin");
    let sidecar = stage.sidecar().spawn().await;
    assert_has(
        &items(&sidecar, "M1").await.error(503, "store_unavailable"),
        "may not create a schema",
    );
    let manual = include_str!("../../../../docs/postgres.md");
    let sql = manual.split("```sql\n").nth(1).unwrap().split("```").next().unwrap();
    let table = include_str!("../../../../src/store/postgres/table.sql");
    assert_has(sql, &table.replace("clover_sidecar_grants", TABLE));
    sql_as(stage.postgres(), "admin", sql).unwrap();
    sidecar.ready().await;
    sidecar.consent(&stage.clover.merchant(0)).await;
    stage.assert_rotates(&sidecar, &stage.clover.merchant(0)).await;
    add_login(stage.postgres(), "backup", "");
    dump_as(stage.postgres(), "backup").unwrap();
}
