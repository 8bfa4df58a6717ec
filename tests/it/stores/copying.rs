//! Changing store with `copy`: stop, copy, start.

use rustix::process::Signal;
use serde_json::{Value, json};

use super::stage::*;
use crate::harness::*;

/// Writes the `store` settings of `to` into a file, and copies to it with the variables of `from`.
pub async fn copy(from: &Launch, to: &Launch) -> Output {
    let setting = |(name, value): (&String, &String)| -> Option<(String, String)> {
        let key = name.strip_prefix("CLOVER_SIDECAR_STORE_")?.to_lowercase();
        Some(match key.as_str() {
            "key" => ("key_file".into(), to.clover.write("new-key", value)),
            _ => (key, value.clone()),
        })
    };
    let store: Value =
        to.variables.iter().filter(|it| !it.1.is_empty()).filter_map(setting).collect();
    let file = to.clover.write("new.yaml", json!({"store": store}).to_string());
    let mut from = from.clone();
    from.variables
        .extend(to.variables.get_key_value("KUBECONFIG").map(|(k, v)| (k.into(), v.into())));
    from.run(&["copy", "--to", &file]).await
}

fn with_other_key(launch: Launch) -> Launch {
    let keys = launch.clover.write("other-keys", OTHER_KEY);
    launch.set("store.key_file", keys)
}

on!(everything_arrives_under_the_new_key_and_clover_hears_nothing: kubernetes, redis, postgres);
async fn everything_arrives_under_the_new_key_and_clover_hears_nothing(kind: Kind) {
    let stage = Stage::start(kind).await;
    let clover = &stage.clover;
    let [taken, gone, _] = [0, 1, 2].map(|n| clover.merchant(n));
    let first = clover.sidecar().drop_in().with_store();
    let sidecar = first.start().await;
    let alias = clover.issue_pair(&taken).refresh_token;
    let placeholder = token_in(&sidecar, &refresh_with(&sidecar, &alias).await);
    let revoked = sidecar.connect_app(&gone).await;
    first.run(&["disconnect", &gone]).await.ok();
    sidecar.stop().await;

    let second = with_other_key(stage.sidecar().drop_in());
    let third = clover.sidecar().drop_in().with_store();
    for (from, to) in [(&first, &second), (&second, &third)] {
        clover.reset_observations();
        assert_has(&copy(from, to).await.ok(), "2 copied, 0 already up to date");
        assert_has(&copy(from, to).await.ok(), "0 copied, 2 already up to date");
        assert!(clover.journal().is_empty());
        let sidecar = to.clone().without_secret().start().await;
        clover.expire_access_tokens(&taken);
        call_with(&sidecar, &placeholder, ITEMS).await.ok();
        assert_eq!(token_in(&sidecar, &refresh_with(&sidecar, &alias).await), placeholder);
        call_with(&sidecar, &revoked, ITEMS).await.error(401, "unauthorized");
        sidecar.stop().await;
    }
}

#[tokio::test]
async fn a_repeat_in_either_direction_keeps_the_later_grant_and_every_revocation() {
    let clover = Clover::start().await;
    let [old, new] = [(); 2].map(|()| clover.sidecar().drop_in().without_secret().with_store());
    let merchant = clover.merchant(0);
    let sidecar = old.start().await;
    let real = clover.issue_pair(&merchant).refresh_token;
    let revoked = token_in(&sidecar, &refresh_with(&sidecar, &real).await);
    sidecar.stop().await;
    assert_has(&copy(&old, &new).await.ok(), "CLOVER_SIDECAR_STORE_KEY still describes the old");

    // One store gets a new placeholder, and the other a new pair.
    old.run(&["claim"]).await.ok();
    let sidecar = old.start().await;
    let current = old.run(&["placeholder", &merchant, "--new"]).await.ok();
    sidecar.stop().await;
    let sidecar = new.start().await;
    clover.expire_access_tokens(&merchant);
    call_with(&sidecar, &revoked, ITEMS).await.ok();
    sidecar.stop().await;

    for (from, to) in [(&old, &new), (&new, &old)] {
        assert_has(&copy(from, to).await.ok(), "1 copied");
        let sidecar = to.start().await;
        clover.expire_access_tokens(&merchant);
        call_with(&sidecar, current.trim(), ITEMS).await.ok();
        call_with(&sidecar, &revoked, ITEMS).await.error(401, "unauthorized");
        sidecar.stop().await;
    }
}

#[tokio::test]
async fn a_takeover_that_a_kill_cut_short_is_finished_in_the_new_store() {
    let clover = Clover::start().await;
    let [old, new] = [(); 2].map(|()| clover.sidecar().drop_in().with_store());
    let mut sidecar = old.connected().await;
    let real = clover.issue_pair(&clover.merchant(1)).refresh_token;
    let _caller = begin_slow_takeover(&sidecar, &real).await;
    sidecar.signal(Signal::KILL);
    sidecar.exit_code().await;
    clover.clear_faults();
    copy(&old, &new).await.ok();
    let sidecar = new.start().await;
    let placeholder = token_in(&sidecar, &refresh_with(&sidecar, &real).await);
    call_with(&sidecar, &placeholder, ITEMS).await.ok();
}

on!(a_copy_is_refused_while_a_sidecar_runs_on_the_old_store: kubernetes, redis, postgres);
async fn a_copy_is_refused_while_a_sidecar_runs_on_the_old_store(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (mut sidecar, new) =
        (stage.sidecar().connected().await, stage.clover.sidecar().with_store());
    let on_another_machine = stage.sidecar();
    for from in [&sidecar.launch, &on_another_machine] {
        assert_has(&copy(from, &new).await.failed(1), "stop every sidecar");
    }
    sidecar.signal(Signal::KILL);
    sidecar.exit_code().await;
    assert_has(&copy(&on_another_machine, &new).await.ok(), "1 copied");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_sidecar_is_also_found_on_a_redis_that_forgets() {
    let mut stage = Stage::with(Kind::Redis, |options| options.tls = true).await;
    stage.redis().ask::<()>(redis::cmd("CONFIG").arg(&["SET", "appendonly", "no"]));
    let production = || stage.sidecar().set("clover.environment", "na");
    let _sidecar = production().set("store.may_forget", true).connected().await;
    let new = stage.clover.sidecar().with_store();
    assert_has(&copy(&production(), &new).await.failed(1), "stop every sidecar");
}

#[tokio::test]
async fn a_store_that_can_only_be_read_can_be_copied_to_one_that_is_named_by_its_place_alone() {
    let stage = Stage::start(Kind::Kubernetes).await;
    stage.sidecar().connected().await.stop().await;
    stage.cluster().change(|state| state.verbs.retain(|verb| *verb != "update"));
    let new = stage.clover.sidecar().with_store().set("store.kind", "");
    assert_has(&copy(&stage.sidecar(), &new).await.ok(), "1 copied");
    stage.assert_rotates(&new.start().await, &stage.clover.merchant(0)).await;
}

#[tokio::test]
async fn a_mistake_is_named_and_overwrites_nothing() {
    let stage = Stage::start(Kind::File).await;
    let (clover, target) = (&stage.clover, stage.sidecar());
    let (old, memory) = (clover.sidecar().with_store(), clover.sidecar());
    assert_has(&copy(&old, &target).await.failed(2), "no such directory");
    old.start().await.stop().await;
    assert_has(&copy(&old, &target).await.failed(1), "no record of this app");
    let sidecar = old.connected().await;
    assert_has(&copy(&old, &target).await.failed(1), "another sidecar is using it");
    sidecar.stop().await;
    assert_has(&copy(&old, &old).await.failed(2), "the same store");
    assert_has(&copy(&memory, &target).await.failed(2), "export");

    let new = clover.write("other-app.yaml", "{clover: {app_id: OTHERAPP}, store: {path: other}}");
    let in_file = old.clone().var("CLOVER_APP_ID", "");
    let in_file = in_file.config(format!("clover: {{app_id: {}}}", clover.app_id()));
    assert_has(&in_file.run(&["copy", "--to", &new]).await.failed(2), "app OTHERAPP");

    let wrong_key = old.clone().set("store.key", OTHER_KEY);
    let output = copy(&wrong_key, &target).await;
    assert_has(&output.stdout, "the old store's record cannot be used");
    output.failed(1);

    with_other_key(target.clone()).connected().await.stop().await;
    let before = stage.records();
    let output = copy(&old, &target).await;
    assert_has(&output.stdout, "the new store has a record");
    output.failed(1);
    assert_eq!(stage.records(), before);
}
