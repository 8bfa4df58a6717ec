//! Credentials that a user already has, given in `merchants.seeds`.

use serde_json::json;

use super::stage::*;
use crate::harness::*;

/// Gives the first merchant `token` in the file `seed`, under the setting `key`.
fn seeded(stage: &Stage, key: &str, token: &str) -> Launch {
    stage.clover.write("seed", format!("{token}\n"));
    let merchant = stage.clover.merchant(0);
    stage.sidecar().config(format!("merchants: {{seeds: [{{id: {merchant}, {key}: seed}}]}}"))
}

fn refresh_seeded(stage: &Stage) -> Launch {
    let token = stage.clover.issue_pair(&stage.clover.merchant(0)).refresh_token;
    seeded(stage, "refresh_token_file", &token).without_secret()
}

on!(a_restart_with_the_spent_seed_uses_the_stored_pair: file, kubernetes, redis, postgres);
async fn a_restart_with_the_spent_seed_uses_the_stored_pair(kind: Kind) {
    let stage = Stage::start(kind).await;
    let launch = refresh_seeded(&stage);
    for _ in 0..2 {
        let sidecar = launch.start().await;
        sidecar.get(ITEMS).await.ok();
        sidecar.stop().await;
        assert_eq!(stage.clover.calls_to(REFRESH).len(), 1);
    }
    stage.assert_rotates(&launch.start().await, &stage.clover.merchant(0)).await;
}

on!(replicas_that_start_together_spend_their_seed_once: kubernetes, redis, postgres);
async fn replicas_that_start_together_spend_their_seed_once(kind: Kind) {
    let stage = Stage::start(kind).await;
    // Each call replaces the seed, so all three read the last one.
    let launches = [(); 3].map(|()| refresh_seeded(&stage));
    for sidecar in futures_util::future::join_all(launches.iter().map(Launch::start)).await {
        sidecar.get(ITEMS).await.ok();
    }
    assert_eq!(stage.clover.calls_to(REFRESH).len(), 1);
}

#[tokio::test]
async fn a_disconnect_outlasts_its_seed_and_a_new_seed_connects_again() {
    let stage = Stage::start(Kind::File).await;
    let (launch, merchant) = (refresh_seeded(&stage), stage.clover.merchant(0));
    let sidecar = launch.start().await;
    sidecar.get(ITEMS).await.ok();
    launch.run(&["disconnect", &merchant]).await.ok();
    sidecar.stop().await;
    let sidecar = launch.start().await;
    items(&sidecar, &merchant).await.error(503, "not_connected");
    assert_eq!(stage.clover.calls_to(REFRESH).len(), 1);

    stage.clover.write("seed", stage.clover.issue_pair(&merchant).refresh_token);
    state_becomes(&sidecar, &merchant, "connected").await;
    sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn a_refused_seed_says_so_and_is_not_sent_again_after_a_restart() {
    let stage = Stage::start(Kind::File).await;
    let launch = seeded(&stage, "refresh_token_file", "never-issued-token").without_secret();
    for _ in 0..2 {
        let sidecar = launch.start().await;
        assert_has(&sidecar.get(ITEMS).await.error(503, "consent_required"), "refused");
        sidecar.stop().await;
        assert_eq!(stage.clover.calls_to(REFRESH).len(), 1);
    }
}

#[tokio::test]
async fn a_legacy_seed_is_migrated_once_with_the_secret_or_with_pkce() {
    for has_secret in [true, false] {
        let stage = Stage::start(Kind::File).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let legacy = clover.issue_token(&merchant, TokenKind::Legacy);
        let launch = seeded(&stage, "legacy_token_file", &legacy);
        let launch = if has_secret { launch } else { launch.without_secret() };
        let sidecar = launch.start().await;
        sidecar.get(ITEMS).await.ok();
        sidecar.stop().await;
        stage.assert_rotates(&launch.start().await, &merchant).await;

        assert_eq!(clover.counters().migrations, 1);
        let exchange =
            String::from_utf8(clover.calls_to("/oauth/v2/token")[0].body.to_vec()).unwrap();
        assert_eq!(exchange.contains("client_secret"), has_secret);
        assert_eq!(exchange.contains("code_verifier"), !has_secret);
        assert!(clover.calls_to("/v3").iter().all(|call| call.bearer() != Some(&legacy)));
    }
}

#[tokio::test]
async fn static_tokens_are_never_refreshed_or_stored_and_are_read_again_when_changed() {
    let stage = Stage::start(Kind::File).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    let issue = || {
        clover.write("api", clover.issue_token(&merchant, TokenKind::Api));
        clover.write("ecommerce", clover.issue_token(&merchant, TokenKind::Ecommerce));
    };
    issue();
    let seed =
        json!({"id": merchant, "api_token_file": "api", "ecommerce_token_file": "ecommerce"});
    let launch = stage.sidecar().config(json!({"merchants": {"seeds": [seed]}}).to_string());
    let sidecar = launch.start().await;
    let statuses =
        async || [sidecar.get(ITEMS).await.status, sidecar.get("/v1/charges").await.status];
    assert_eq!(statuses().await, [200; 2]);
    clover.revoke_access_tokens(&merchant);
    assert_eq!(statuses().await, [401; 2]);
    issue();
    eventually("the new tokens are in use", async || statuses().await == [200; 2]).await;

    assert_eq!(sidecar.status_of(&merchant).await["state"], "static");
    assert_has(&launch.run(&["disconnect", &merchant]).await.failed(1), "merchants.seeds");
    assert!(clover.calls_to("/oauth").is_empty() && stage.records().is_empty());
}
