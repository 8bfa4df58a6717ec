//! A seed whose tokens are not JWTs may be another merchant's, so Clover is asked whose it is.

use serde_json::json;

use super::stage::*;
use crate::harness::*;

const CURRENT: &str = "/v3/merchants/current";

async fn opaque(kind: Kind, denied: &[&str]) -> (Stage, String, String) {
    let stage = Stage::with(kind, |options| {
        options.behaviour.jwt = false;
        options.behaviour.denied = denied.iter().map(ToString::to_string).collect();
    })
    .await;
    let (a, b) = (stage.clover.merchant(0), stage.clover.merchant(1));
    (stage, a, b)
}

async fn charge(sidecar: &Sidecar, merchant: &str) -> Reply {
    let request = sidecar.request(reqwest::Method::POST, "/v1/charges");
    Reply::of(request.header("x-clover-merchant-id", merchant).json(&json!({"amount": 1}))).await
}

async fn import(sidecar: &Sidecar, merchant: &str, owner: &str) -> Output {
    let token = sidecar.launch.clover.issue_pair(owner).refresh_token;
    let rows = format!("merchant_id,refresh_token\n{merchant},{token}\n");
    sidecar.launch.run_with_input(&["import", "-"], &rows).await
}

on!(another_merchants_seed_is_never_used_and_goes_to_its_owner: memory, file, kubernetes, redis);
async fn another_merchants_seed_is_never_used_and_goes_to_its_owner(kind: Kind) {
    with_and_without_secret(async |has_secret| {
        let (stage, a, b) = opaque(kind, &[]).await;
        let token = stage.clover.issue_pair(&b).refresh_token;
        let sidecar = with_seed(stage.sidecar_with(has_secret), &a, &token).start().await;
        assert_has(&charge(&sidecar, &a).await.error(503, "consent_required"), &b);
        assert!(stage.clover.calls_to("/v1/charges").is_empty());
        state_becomes(&sidecar, &b, "connected").await;
        stage.assert_rotates(&sidecar, &b).await;
    })
    .await;
}

#[tokio::test]
async fn an_import_is_checked_alike() {
    let (stage, a, b) = opaque(Kind::File, &[]).await;
    let sidecar = stage.sidecar().start().await;
    import(&sidecar, &a, &b).await.failed(1);
    charge(&sidecar, &a).await.error(503, "not_connected");
    import(&sidecar, &a, &a).await.ok();
    stage.assert_rotates(&sidecar, &a).await;
}

#[tokio::test]
async fn while_clover_cannot_say_the_pair_is_kept_but_not_used() {
    let (stage, a, _) = opaque(Kind::File, &[]).await;
    let token = stage.clover.issue_pair(&a).refresh_token;
    let launch = with_seed(stage.sidecar().without_secret(), &a, &token);
    stage.clover.fault(Fault::on(CURRENT));
    let sidecar = launch.start().await;
    charge(&sidecar, &a).await.error(503, "token_unavailable");
    sidecar.stop().await;
    stage.clover.clear_faults();
    items(&launch.start().await, &a).await.ok();
}

#[tokio::test]
async fn without_the_permission_to_ask_a_seed_creates_a_grant_but_replaces_none() {
    let (stage, a, b) = opaque(Kind::File, &["merchant"]).await;
    let sidecar = stage.sidecar().start().await;
    import(&sidecar, &a, &a).await.ok();
    stage.clover.uninstall(&a);
    items(&sidecar, &a).await.error(503, "consent_required");
    assert_has(&import(&sidecar, &a, &b).await.stdout, "failed: Clover did not confirm");
    items(&sidecar, &a).await.error(503, "consent_required");
}

#[tokio::test]
async fn one_false_refusal_is_not_taken_for_a_missing_permission() {
    let (stage, a, b) = opaque(Kind::File, &[]).await;
    let sidecar = stage.sidecar().start().await;
    stage.clover.fault(Fault::on(CURRENT).status(401).once());
    assert_has(&import(&sidecar, &a, &b).await.stdout, &format!("belongs to merchant {b}"));
    charge(&sidecar, &a).await.error(503, "not_connected");
}
