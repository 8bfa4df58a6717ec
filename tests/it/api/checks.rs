//! A check asks Clover whether a grant lives, and the answer says since when and why it does not.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

const REFRESH: &str = "/oauth/v2/refresh";

#[tokio::test]
async fn a_check_finds_an_uninstall_although_the_access_token_outlives_it() {
    let clover = Clover::with(|options| options.behaviour.access_survives_uninstall = true).await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    for _ in 0..2 {
        sidecar.consent(&merchant).await;
        clover.uninstall(&merchant);
        assert_eq!(sidecar.merchant(&merchant).await.ok()["state"], "connected");
        let checked = sidecar.check(&merchant).await.ok();
        assert_eq!(
            (&checked["state"], &checked["reason"]),
            (&json!("consent_required"), &json!("refused"))
        );
    }
}

#[tokio::test]
async fn a_forged_or_late_webhook_ends_nothing_and_hides_no_real_uninstall() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    sidecar.check(&merchant).await.error(404, "not_connected");
    for _ in 0..2 {
        sidecar.consent(&merchant).await;
        let before = sidecar.merchant(&merchant).await.ok();
        let checked = sidecar.check(&merchant).await.ok();
        assert_eq!(
            (&checked["state"], &checked["state_since"]),
            (&before["state"], &before["state_since"])
        );
        clover.uninstall(&merchant);
        assert_eq!(sidecar.check(&merchant).await.ok()["state"], "consent_required");
    }
}

#[tokio::test]
async fn many_checks_at_once_cause_one_question() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    clover.reset_observations();
    clover.fault(Fault::on(REFRESH).hold());
    let path = format!("/_sidecar/v1/merchants/{merchant}/check");
    let checks = join_all((0..30).map(|_| Reply::of(sidecar.request(Method::POST, &path))));
    let release = async {
        sidecar.connections_are(30).await;
        clover.wait_for_path(REFRESH).await;
        clover.clear_faults();
    };
    let (replies, ()) = tokio::join!(checks, release);
    assert!(replies.iter().all(|reply| reply.ok()["state"] == "connected"));
    let paths: Vec<_> = clover.journal().iter().map(|call| call.target.clone()).collect();
    assert_eq!(paths, [REFRESH, "/v3/merchants/current"]);
}

#[tokio::test]
async fn checks_refresh_once_a_minute_even_if_clover_refuses_every_read() {
    for denied in [vec![], vec!["merchant".to_owned()]] {
        let clover = Clover::with(|options| options.behaviour.denied = denied).await;
        let (app, clock) = clover.sidecar().in_process().await;
        let (link, merchant) = (app.core.services.urls.connect(None), clover.merchant(0));
        Browser::new(&clover).consent(&link, &merchant).await;
        let url = format!("http://{}/_sidecar/v1/merchants/{merchant}/check", app.addresses.proxy);
        for (seconds, refreshes) in [(0, 1), (0, 1), (61, 2), (0, 2)] {
            clock.jump(seconds);
            assert_eq!(Reply::of(clover.client().post(&url)).await.ok()["state"], "connected");
            assert_eq!(clover.calls_to(REFRESH).len(), refreshes);
        }
    }
}

#[tokio::test]
async fn a_check_that_comes_too_soon_to_refresh_is_made_good_when_the_minute_ends() {
    let clover = Clover::with(|options| options.behaviour.access_survives_uninstall = true).await;
    let (app, clock) = clover.sidecar().in_process().await;
    let (link, merchant) = (app.core.services.urls.connect(None), clover.merchant(0));
    Browser::new(&clover).consent(&link, &merchant).await;
    let url = format!("http://{}/_sidecar/v1/merchants/{merchant}", app.addresses.proxy);
    let check = async || Reply::of(clover.client().post(format!("{url}/check"))).await.ok();
    check().await;
    clover.uninstall(&merchant);
    clock.jump(55);
    check().await;
    let state = async || Reply::of(clover.client().get(&url)).await.ok()["state"].clone();
    eventually("the uninstall shows", async || state().await == "consent_required").await;
}

#[tokio::test]
async fn a_check_that_clover_does_not_answer_fails_and_can_be_repeated() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    for path in [REFRESH, "/v3"] {
        clover.fault(Fault::on(path));
        assert_has(
            &sidecar.check(&merchant).await.error(503, "token_unavailable"),
            "safe to repeat",
        );
        clover.clear_faults();
        assert_eq!(sidecar.check(&merchant).await.ok()["state"], "connected");
    }
}

#[tokio::test]
async fn a_passing_failure_does_not_hide_an_uninstall_from_the_next_check() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let (read_fails, refresh_fails) = (clover.merchant(0), clover.merchant(1));
    sidecar.consent(&read_fails).await;
    clover.fault(Fault::on("/v3").once());
    sidecar.check(&read_fails).await.ok();
    clover.uninstall(&read_fails);
    assert_eq!(sidecar.check(&read_fails).await.ok()["state"], "consent_required");

    sidecar.consent(&refresh_fails).await;
    sidecar.check(&refresh_fails).await.ok();
    clover.uninstall(&refresh_fails);
    clover.fault(Fault::on(REFRESH).merchant(&refresh_fails));
    sidecar.check(&refresh_fails).await.error(503, "token_unavailable");
    sidecar.check(&refresh_fails).await.error(503, "token_unavailable");
    clover.clear_faults();
    eventually("it is answered", async || sidecar.check(&refresh_fails).await.status == 200).await;
    assert_eq!(sidecar.merchant(&refresh_fails).await.ok()["state"], "consent_required");
}

#[tokio::test]
async fn a_check_leaves_a_calls_401_free_to_force_a_refresh() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    sidecar.check(&merchant).await.ok();
    clover.revoke_access_tokens(&merchant);
    sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn a_check_finds_the_uninstall_of_a_legacy_token_that_clover_will_not_migrate() {
    let clover = Clover::with(|options| options.behaviour.migration = false).await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let row = json!({"merchant_id": merchant, "legacy_token": clover.issue_token(&merchant, TokenKind::Legacy)});
    sidecar.launch.run_with_input(&["import", "-"], &row.to_string()).await.ok();
    assert_eq!(sidecar.check(&merchant).await.ok()["state"], "legacy");
    clover.uninstall(&merchant);
    assert_eq!(sidecar.check(&merchant).await.ok()["state"], "consent_required");
}

#[tokio::test]
async fn each_reason_and_its_time_survive_a_restart() {
    let clover = Clover::start().await;
    let [uninstalled, spent, expired] = [0, 1, 2].map(|n| clover.merchant(n));
    let launch = clover.sidecar().with_store().without_secret();
    let sidecar = launch.start().await;
    sidecar.consent(&uninstalled).await;
    clover.uninstall(&uninstalled);

    // Clover says that a refused token was spent only if an App Secret bought the grant.
    let row =
        json!({"merchant_id": spent, "refresh_token": clover.issue_pair(&spent).refresh_token});
    let importing =
        async { sidecar.launch.run_with_input(&["import", "-"], &row.to_string()).await.ok() };
    refresh_elsewhere(&clover, &refresh_token_of(&clover, importing).await).await;

    clover.configure(|it| it.refresh_lifetime = Duration::from_secs(1));
    clover.fault(Fault::on(REFRESH).merchant(&expired));
    sidecar.consent(&expired).await;
    let end =
        sidecar.status_of(&expired).await["refresh_expires_at"].as_str().unwrap().parse().unwrap();
    let has_expired = async || !clover.grant_is_alive(&expired) && jiff::Timestamp::now() > end;
    eventually("the refresh token expires", has_expired).await;
    clover.clear_faults();

    let mut before = Vec::new();
    for (merchant, reason) in
        [(&uninstalled, "refused"), (&spent, "spent_elsewhere"), (&expired, "expired")]
    {
        eventually("it lapses", async || sidecar.check(merchant).await.status == 200).await;
        let checked = sidecar.merchant(merchant).await.ok();
        assert_eq!(checked["reason"], reason);
        let time = |it: &Value| it.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
        assert!(
            time(&checked["state_since"])
                > time(&sidecar.status_of(merchant).await["connected_at"])
        );
        before.push((merchant, checked));
    }
    sidecar.stop().await;
    let sidecar = launch.start().await;
    for (merchant, before) in before {
        let after = sidecar.merchant(merchant).await.ok();
        assert!(
            ["state", "state_since", "reason"].iter().all(|it| after[it] == before[it]),
            "{after}"
        );
    }
}

#[tokio::test]
async fn a_lapse_that_follows_an_unexplained_recovery_is_blamed_on_whatever_spent_the_token() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    refresh_elsewhere(&clover, &refresh_token_of(&clover, sidecar.consent(&merchant)).await).await;
    clover.revoke_access_tokens(&merchant);
    let recovered = refresh_token_of(&clover, async { sidecar.get(ITEMS).await.ok() }).await;
    assert_eq!(sidecar.merchant(&merchant).await.ok()["reason"], Value::Null);

    // The second refresh leaves nothing to recover with.
    refresh_elsewhere(&clover, &refresh_elsewhere(&clover, &recovered).await).await;
    assert_eq!(sidecar.check(&merchant).await.ok()["reason"], "spent_elsewhere");
}

/// Returns the refresh token that Clover issues during `work`.
async fn refresh_token_of(clover: &Clover, work: impl Future) -> String {
    let known = clover.secrets();
    work.await;
    clover
        .secrets()
        .into_iter()
        .find(|it| it.starts_with("clvroar-") && !known.contains(it))
        .unwrap()
}

/// Spends a refresh token as a sidecar on a staging copy would, and returns the next one.
async fn refresh_elsewhere(clover: &Clover, token: &str) -> String {
    let request = clover.client().post(clover.url() + REFRESH).header("user-agent", "staging");
    let body = json!({"client_id": clover.app_id(), "refresh_token": token});
    pair_in(&Reply::of(request.json(&body)).await).1
}
