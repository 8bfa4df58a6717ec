//! A variable whose whole value is `$NAME`, which follows one that the platform sets.

use super::{checked, minimal, refusal};
use crate::harness::*;

const KEY: &str = "the-first-sealing-key-0123456789abcdef";

#[tokio::test]
async fn a_reference_takes_the_other_variables_value() {
    let clover = Clover::start().await;
    let config = clover.write("config.yaml", "proxy: {read_only: true}");
    let launch = minimal(&clover)
        .var("CLOVER_APP_ID", "${app_id}")
        .var("app_id", "ANOTHER")
        .set("config", "$SETTINGS")
        .var("SETTINGS", config)
        .set("store.url", "$REDIS_URL")
        .var("REDIS_URL", "redis://:pa$$word@127.0.0.1:7000/2")
        .set("store.key", "${SEALING_KEY}")
        .var("SEALING_KEY", KEY)
        .var("CLOVER_THE_APPS_OWN", "$NOT_SET");
    let settings = checked(&launch).await;
    assert_eq!(settings["clover"]["app_id"], "ANOTHER");
    assert_eq!(settings["proxy"]["read_only"], true);
    assert_eq!(settings["store"]["url"], "redis://:hidden@127.0.0.1:7000/2");
}

#[tokio::test]
async fn a_reference_to_an_unset_variable_is_refused_by_both_names() {
    let clover = Clover::start().await;
    for name in ["STORE_URL", "PROXY_READ_ONLY", "STORE_KEY", "APP_SECRET", "CONFIG"] {
        for reference in ["$DATABASE_URL", "${DATABASE_URL}"] {
            let launch = minimal(&clover).var(&format!("CLOVER_SIDECAR_{name}"), reference);
            let expected = format!("CLOVER_SIDECAR_{name}: the variable DATABASE_URL is not set");
            assert_has(&refusal(&launch).await, &expected);
        }
    }
    let circle = minimal(&clover).set("store.url", "$A").var("A", "$CLOVER_SIDECAR_STORE_URL");
    assert_has(&refusal(&circle).await, "nothing has expanded");
}

#[tokio::test]
async fn a_password_that_begins_with_a_dollar_is_never_shown() {
    let launch = minimal(&Clover::start().await);
    checked(&launch.clone().set("store.password", "$ecretPassw0rd")).await;
    for key in ["store.password", "proxy.key"] {
        assert!(
            !refusal(&launch.clone().set(key, "$uper_secret_42")).await.contains("uper_secret")
        );
    }
}

#[tokio::test]
async fn the_command_keeps_the_database_and_gets_no_secret_under_its_other_name() {
    let launch = Clover::start().await.sidecar().with_store();
    let (secret, path) =
        (launch.clover.app_secret(), &launch.variables["CLOVER_SIDECAR_STORE_PATH"]);
    let launch = launch.clone().set("store.path", "$VOLUME").var("VOLUME", path);
    let launch = launch.set("store.key", "$SEALING_KEY").var("SEALING_KEY", KEY);
    let launch = launch.var("CLOVER_APP_SECRET", "$OUR_SECRET").var("OUR_SECRET", secret);
    let script = "echo $VOLUME,$SEALING_KEY,$OUR_SECRET,$CLOVER_APP_SECRET; /bin/cat /proc/$PPID/environ; true";
    let printed = launch.run(&["run", "--", "/bin/sh", "-c", script]).await.ok();
    let values: Vec<_> = printed.lines().next().unwrap().split(',').collect();
    assert_eq!(values[..2], [path, ""]);
    assert_eq!((values[2].len(), values[2]), (36, values[3]));
    assert!(!printed.contains(KEY) && !printed.contains(secret));
}
