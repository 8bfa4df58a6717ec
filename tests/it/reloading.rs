//! Changing the settings of a running sidecar, whose grant lives only in its memory.

use std::fs;
use std::os::unix::fs::symlink;

use reqwest::Method;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::*;

const RELOADS: &str = r#"reloads_total{outcome="ok"}"#;

#[tokio::test]
async fn sighup_reloads_even_when_nothing_changed() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    sidecar.signal(Signal::HUP);
    sidecar.metric_is(RELOADS, 1).await;
    sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn a_changed_file_changes_allow_lists_limits_and_the_log_level() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("log.level", "").config("").connected().await;
    sidecar.get("/oauth").await.error(403, "forbidden");
    let yaml = format!(
        "proxy: {{allow: ['GET /v1/**']}}\nmerchants: {{allow: [{}]}}\nlimits: {{app_per_second: 7}}\nlog: {{level: debug}}",
        clover.merchant(0)
    );
    clover.write("config.yaml", yaml);
    sidecar.metric_is(RELOADS, 1).await;

    sidecar.get(ITEMS).await.error(403, "forbidden");
    assert_has(&sidecar.logged("a call failed").await.to_string(), "proxy.allow");
    sidecar.get("/v1/charges").await.ok();
    assert_eq!(sidecar.metric(r#"limit{name="app_per_second"}"#).await, 7.0);
    assert_has(
        &sidecar.launch.run(&["connect", "--merchant", &clover.merchant(1)]).await.failed(1),
        "merchants.allow",
    );
}

#[tokio::test]
async fn the_kubelets_symlink_swap_changes_secrets_and_keys() {
    let clover = Clover::start().await;
    let publish = |version: &str, secret: &str| {
        fs::create_dir(clover.path(version)).unwrap();
        fs::write(clover.path(version).join("secret"), secret).unwrap();
        fs::write(clover.path(version).join("key"), format!("the-caller-key-of-{version}"))
            .unwrap();
        symlink(version, clover.path("..data_tmp")).unwrap();
        fs::rename(clover.path("..data_tmp"), clover.path("..data")).unwrap();
    };
    publish("..1", "an-outdated-app-secret");
    ["secret", "key"]
        .iter()
        .for_each(|name| symlink(format!("..data/{name}"), clover.path(name)).unwrap());
    let launch = clover
        .sidecar()
        .without_secret()
        .set("clover.app_secret_file", clover.path("secret").display());
    let sidecar = launch.set("proxy.key_file", clover.path("key").display()).start().await;
    let notify = async |version| {
        let request = sidecar.request(
            Method::POST,
            &format!("/v3/apps/{}/devices/D/notifications", clover.app_id()),
        );
        let request = request.header("clover-sidecar-key", format!("the-caller-key-of-{version}"));
        Reply::of(request.json(&json!({"event": "hello"}))).await.status
    };
    assert_eq!([notify("..1").await, notify("..2").await], [401, 403]);
    publish("..2", clover.app_secret());
    sidecar.metric_is(RELOADS, 1).await;
    assert_eq!([notify("..1").await, notify("..2").await], [403, 200]);
}

#[tokio::test]
async fn a_bad_file_keeps_the_old_settings_and_says_why() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().config("proxy: {read_only: true}").connected().await;
    for (failures, yaml, why) in [
        (1, "proxy: {readonly: true}", "did you mean `read_only`"),
        (2, "proxy: {key_file: later}", "later: cannot be read"),
    ] {
        clover.write("config.yaml", yaml);
        sidecar.metric_is(r#"reloads_total{outcome="failed"}"#, failures).await;
        sidecar.logged(why).await;
        sidecar.post(ITEMS, json!({})).await.error(403, "forbidden");
        sidecar.get(ITEMS).await.ok();
    }
    clover.write("later", "the-missing-file-arrives");
    sidecar.metric_is(RELOADS, 1).await;
    Reply::of(sidecar.request(Method::GET, ITEMS).bearer_auth("the-missing-file-arrives"))
        .await
        .ok();
}

#[tokio::test]
async fn a_change_that_needs_a_restart_is_named_and_the_rest_applies() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().config("").connected().await;
    clover.write("config.yaml", "store: {lease: 9s}\nproxy: {read_only: true}");
    assert_eq!(sidecar.logged("need a restart").await["settings"], "store.lease");
    sidecar.post(ITEMS, json!({})).await.error(403, "forbidden");
}

#[tokio::test]
async fn a_reload_refuses_what_the_next_start_would() {
    let clover = Clover::start().await;
    let sidecar =
        clover.sidecar().set("proxy.listen", "").config("proxy: {listen: 0}").start().await;
    clover.write("config.yaml", "{proxy: {listen: '0.0.0.0:0'}, store: {kind: file}}");
    let why = sidecar.launch.run(&["reload"]).await.failed(1);
    let at_a_start = sidecar.launch.run(&["check"]).await.failed(2);
    assert_has(&at_a_start, "3 problems");
    assert_has(&why, at_a_start.trim_start_matches("error: "));
}

#[tokio::test]
async fn a_corrected_secret_recovers_a_grant_that_the_wrong_one_could_not() {
    let clover = Clover::start().await;
    let file = clover.write("secret", clover.app_secret());
    let sidecar =
        clover.sidecar().without_secret().set("clover.app_secret_file", file).connected().await;
    clover.write("secret", "a-mistyped-app-secret");
    sidecar.metric_is(RELOADS, 1).await;
    clover.revoke_access_tokens(&clover.merchant(0));
    clover.fault(Fault::on("/oauth/v2/refresh").lose_reply().once());
    sidecar.get(ITEMS).await.error(503, "consent_required");

    clover.write("secret", clover.app_secret());
    sidecar.launch.run(&["wait", "--merchant", "any"]).await.ok();
    sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn the_reload_command_says_how_it_went() {
    let clover = Clover::start().await;
    let secret = clover.write("secret", clover.app_secret());
    let launch = clover.sidecar().without_secret().set("clover.app_secret_file", secret);
    let sidecar = launch.config("proxy: {read_only: false}").connected().await;
    clover.write("config.yaml", "{proxy: {read_only: true}, store: {lease: 9s}}");
    assert_has(&sidecar.launch.run(&["reload"]).await.ok(), "need a restart: store.lease");
    sidecar.post(ITEMS, json!({})).await.error(403, "forbidden");
    clover.write("secret", "");
    assert_has(&sidecar.launch.run(&["reload"]).await.failed(1), "is empty");
}
