//! `proxy.take_over`: an application keeps its own tokens, moves them in, and gets them back.

use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

const CLOVERS_FIELDS: [&str; 4] =
    ["access_token", "access_token_expiration", "refresh_token", "refresh_token_expiration"];

#[track_caller]
fn assert_is_clovers(reply: &Reply, fields: &[&str]) {
    assert!(reply.headers.contains_key("x-clover-request-id"), "{reply:?}");
    let body: Value = serde_json::from_str(&reply.body).unwrap();
    assert_eq!(Vec::from_iter(body.as_object().unwrap().keys()), fields);
}

fn items(merchant: &str) -> String {
    format!("/v3/merchants/{merchant}/items")
}

async fn recover(sidecar: &Sidecar, token: &str) -> Reply {
    let clover = &sidecar.launch.clover;
    let body = json!({"client_id": clover.app_id(), "client_secret": clover.app_secret(), "recovery_token": token});
    sidecar.post("/oauth/v2/recovery", body).await
}

async fn migrate(sidecar: &Sidecar, merchant: &str, token: &str) -> Reply {
    let app_id = sidecar.launch.clover.app_id();
    let body = json!({"merchant_uuid": merchant, "app_uuid": app_id, "auth_token": token});
    sidecar.post("/oauth/token/migrate_v2", body).await
}

/// Runs both halves of the application's own migration.
async fn migrate_and_exchange(sidecar: &Sidecar, merchant: &str, token: &str) -> Reply {
    let migrated = migrate(sidecar, merchant, token).await.ok();
    sidecar.exchange(migrated["authorization_code"].as_str().unwrap()).await
}

#[tokio::test]
async fn a_merchant_that_is_not_kept_gets_what_clover_gives() {
    for (jwt, has_list) in [(true, false), (true, true), (false, true)] {
        let clover = Clover::with(|options| options.behaviour.jwt = jwt).await;
        let launch = match has_list {
            true => clover.sidecar().with_store().taking_over(&format!("[{}]", clover.merchant(1))),
            false => clover.sidecar().taking_over("none"),
        };
        let (sidecar, merchant) = (launch.start().await, clover.merchant(0));
        let exchanged = sidecar.exchange(&clover.code(&merchant).await).await;
        let (_, first) = pair_in(&exchanged);
        let refreshed = refresh_with(&sidecar, &first).await;
        let refused = refresh_with(&sidecar, &first).await;
        assert_eq!((refused.status, refused.header("x-clover-recovery-available")), (401, "true"));
        assert_is_clovers(&refused, &["message", "status"]);
        assert_is_clovers(&sidecar.exchange("made-up").await, &["message", "status"]);
        assert!(clover.calls_to("/oauth/v2/recovery").is_empty());

        let recovered = recover(&sidecar, &first).await;
        let legacy = sidecar.connect_legacy_app(&merchant).await;
        assert_is_clovers(&legacy, &["access_token"]);
        assert_eq!(clover.counters().migrations, 0);
        let legacy = legacy.ok()["access_token"].as_str().unwrap().to_owned();
        assert_is_clovers(
            &migrate(&sidecar, &merchant, &legacy).await,
            &["authorization_code", "expiration"],
        );
        let migrated = migrate_and_exchange(&sidecar, &merchant, &legacy).await;
        for reply in [&exchanged, &refreshed, &recovered, &migrated] {
            assert_is_clovers(reply, &CLOVERS_FIELDS);
            call_with(&sidecar, &pair_in(reply).0, &items(&merchant)).await.ok();
        }
        clover.refresh(&pair_in(&recovered).1).await.ok();
        assert!(sidecar.status_of(&merchant).await.is_null());
        assert!(has_list || !sidecar.log().contains("WARN"), "{}", sidecar.log());
    }
}

#[tokio::test]
async fn with_nobody_kept_nothing_is_stored_and_the_sidecar_needs_no_secret() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().with_store().without_secret().taking_over("none");
    let (sidecar, merchant) = (launch.start().await, clover.merchant(0));
    let (id, secret, code) = (clover.app_id(), clover.app_secret(), clover.code(&merchant).await);
    let body = json!({"client_id": id, "client_secret": secret, "code": code});
    let (_, token) = pair_in(&sidecar.post("/oauth/v2/token", body).await);
    refresh_with(&sidecar, &token).await.ok();
    recover(&sidecar, &token).await.ok();
    let notify =
        sidecar.request(Method::POST, &format!("/v3/apps/{id}/merchants/{merchant}/notifications"));
    Reply::of(notify.bearer_auth(secret).json(&json!({"event": "hi"}))).await.ok();
    let implicit = sidecar.get("/oauth/authorize?client_id=A&response_type=token").await;
    assert_eq!(implicit.status, 302);
    let files = std::fs::read_dir(&launch.variables["CLOVER_SIDECAR_STORE_PATH"]).unwrap();
    let mut names = Vec::from_iter(files.map(|file| file.unwrap().file_name()));
    names.sort();
    assert_eq!(names, [".claim", ".lock", ".roll-call"]);
}

#[tokio::test]
async fn a_hand_back_gives_the_live_pair_each_time_and_the_grant_can_come_in_again() {
    let clover = Clover::start().await;
    let (sidecar, merchant) =
        (clover.sidecar().with_store().taking_over("all").start().await, clover.merchant(0));
    let alias = clover.issue_pair(&merchant).refresh_token;
    let placeholder = token_in(&sidecar, &refresh_with(&sidecar, &alias).await);
    sidecar.take_over("none").await;
    call_with(&sidecar, &placeholder, ITEMS).await.ok();
    assert_has(
        &sidecar.launch.run(&["status"]).await.ok(),
        "Taking over none: 1 kept (1 to go back",
    );

    let (access, refresh) = pair_in(&refresh_with(&sidecar, &placeholder).await);
    assert_eq!(pair_in(&refresh_with(&sidecar, &alias).await), (access.clone(), refresh.clone()));
    assert_eq!(pair_in(&recover(&sidecar, &placeholder).await).1, refresh);
    for token in [&placeholder, &access] {
        call_with(&sidecar, token, &items(&merchant)).await.ok();
    }
    let status = sidecar.status_of(&merchant).await;
    assert_eq!((&status["state"], &status["handed_back"]), (&json!("exported"), &json!(true)));
    let printed = sidecar.launch.run(&["status"]).await.ok();
    assert_has(&printed, "0 kept, 1 handed back");
    assert_has(&printed, "1 call and 0 token requests, the last");
    assert_eq!(sidecar.metric("merchants_handed_back").await, 1.0);
    assert_eq!(sidecar.metric(r#"passed_through_total{kind="call"}"#).await, 1.0);

    // An instance that missed the answer must get it even if the team has changed its mind.
    sidecar.take_over("all").await;
    assert_eq!(pair_in(&refresh_with(&sidecar, &placeholder).await).1, refresh);
    clover.expire_access_tokens(&merchant);
    assert_eq!(token_in(&sidecar, &refresh_with(&sidecar, &refresh).await), placeholder);
    call_with(&sidecar, &placeholder, ITEMS).await.ok();
    assert_eq!(clover.counters().token_refusals, 0);
    assert!(!format!("{:?}", clover.journal()).contains("merchant:SIM"));
}

#[tokio::test]
async fn an_idle_merchant_is_refreshed_before_it_is_handed_back() {
    let clover = Clover::start().await;
    let (launch, merchant) = (
        clover.sidecar().with_store().drop_in().set("proxy.take_over", "none"),
        clover.merchant(0),
    );
    let (app, clock) = launch.in_process().await;
    let alias = clover.issue_pair(&merchant).refresh_token;
    launch
        .run_with_input(&["import", "-"], &format!("merchant_id,refresh_token\n{merchant},{alias}"))
        .await
        .ok();
    clock.jump(2 * 60 * 60);
    let body = json!({"client_id": clover.app_id(), "refresh_token": alias});
    let url = format!("http://{}/oauth/v2/refresh", app.addresses.proxy);
    let answer = Reply::of(clover.client().post(url).json(&body)).await.ok();
    assert!(answer["expires_in"].as_i64().unwrap() > 60, "{answer}");
    clover.refresh(answer["refresh_token"].as_str().unwrap()).await.ok();
}

#[tokio::test]
async fn a_takeover_whose_reply_was_lost_still_reaches_the_application_after_going_back() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().with_store().taking_over("all").start().await;
    let real = clover.issue_pair(&clover.merchant(0)).refresh_token;
    clover.fault(Fault::on("/oauth/v2/refresh").lose_reply().once());
    clover.fault(Fault::on("/oauth/v2/recovery").once());
    refresh_with(&sidecar, &real).await.error(502, "upstream_failed");
    sidecar.take_over("none").await;
    clover.refresh(&pair_in(&refresh_with(&sidecar, &real).await).1).await.ok();
}

#[tokio::test]
async fn the_applications_own_recovery_and_migration_end_in_the_placeholder() {
    let clover = Clover::with(|options| options.behaviour.legacy_survives = false).await;
    let sidecar = clover.sidecar().with_store().taking_over("all").start().await;
    let [recovered, migrated] = [0, 1].map(|n| clover.merchant(n));
    let spent = clover.issue_pair(&recovered).refresh_token;
    clover.refresh(&spent).await.ok();
    let placeholder = token_in(&sidecar, &recover(&sidecar, &spent).await);
    assert_eq!(token_in(&sidecar, &recover(&sidecar, &placeholder).await), placeholder);
    call_with(&sidecar, &placeholder, &items(&recovered)).await.ok();

    assert_eq!(migrate(&sidecar, &migrated, "made-up").await.status, 401);
    migrate(&sidecar, &migrated, &placeholder).await.error(401, "unauthorized");
    let legacy = clover.issue_token(&migrated, TokenKind::Legacy);
    let code = migrate(&sidecar, &migrated, &legacy).await;
    clover.assert_no_secret_in(&code.body);
    let placeholder = token_in(
        &sidecar,
        &sidecar.exchange(code.ok()["authorization_code"].as_str().unwrap()).await,
    );
    for token in [&legacy, &placeholder] {
        call_with(&sidecar, token, &items(&migrated)).await.ok();
        assert_eq!(
            token_in(&sidecar, &migrate_and_exchange(&sidecar, &migrated, token).await),
            placeholder
        );
    }
    sidecar.take_over("none").await;
    clover
        .refresh(&pair_in(&migrate_and_exchange(&sidecar, &migrated, &placeholder).await).1)
        .await
        .ok();
    assert_eq!((clover.counters().migrations, clover.counters().recoveries), (1, 1));
    assert!(!format!("{:?}", clover.journal()).contains("merchant:SIM"));
}

#[tokio::test]
async fn a_shared_placeholder_does_not_say_who_is_signed_in_and_a_sign_in_does() {
    let clover = Clover::start().await;
    let (launch, merchant) = (clover.sidecar().drop_in().with_store(), clover.merchant(0));
    let (sidecar, path) =
        (launch.start().await, format!("/v3/merchants/{merchant}/employees/current"));
    clover.fault(Fault::on("/v3/merchants/*/employees/current").status(200).body("{}"));
    let placeholder = sidecar.connect_app(&merchant).await;
    let body = json!({"client_id": clover.app_id(), "code": clover.code(&merchant).await});
    let signed_in = sidecar.post("/oauth/v2/token?no_refresh_token=true", body).await;
    assert_is_clovers(&signed_in, &CLOVERS_FIELDS[..2]);
    call_with(&sidecar, &placeholder, &path).await.ok();

    sidecar.connect_app(&merchant).await;
    sidecar.stop().await;
    let sidecar = launch.start().await;
    for path in [&path, "/v3/merchants/current/Employees/current/shifts"] {
        assert_has(
            &call_with(&sidecar, &placeholder, path).await.error(403, "forbidden"),
            "no_refresh_token",
        );
    }
    call_with(&sidecar, &placeholder, &format!("/v3/merchants/{merchant}/employees")).await.ok();
    call_with(&sidecar, signed_in.ok()["access_token"].as_str().unwrap(), &path).await.ok();
    launch.run(&["disconnect", &merchant]).await.ok();
    call_with(&sidecar, &sidecar.connect_app(&merchant).await, &path).await.ok();
}

#[tokio::test]
async fn a_request_with_a_grant_type_gets_the_errors_of_rfc_6749() {
    let clover = Clover::start().await;
    let (sidecar, id) = (clover.sidecar().drop_in().start().await, clover.app_id());
    clover.fault(Fault::on("/oauth/v2/refresh").once());
    for (fields, status, error) in [
        (format!("client_id={id}&refresh_token=during-an-outage"), 502, "temporarily_unavailable"),
        (format!("client_id={id}&refresh_token=made-up"), 401, "invalid_grant"),
        (format!("client_id={id}&code=made-up"), 401, "invalid_grant"),
        ("client_id=OTHER&code=made-up".into(), 400, "invalid_client"),
        (format!("client_id={id}"), 400, "invalid_request"),
    ] {
        let request = sidecar.request(Method::POST, "/oauth/v2/token");
        let reply = Reply::of(request.body(format!("grant_type=any&{fields}"))).await;
        let body: Value = serde_json::from_str(&reply.body).unwrap();
        assert_eq!((reply.status, &body["error"]), (status, &json!(error)));
        assert!(body["message"].is_string() && body["error_description"].is_string(), "{body}");
    }
}

#[tokio::test]
async fn a_word_that_is_no_merchant_id_is_not_taken_for_a_list() {
    let clover = Clover::start().await;
    for whom in ["al", "true", "[all]", "[SIMSHOP000000, none]", "{a: b}"] {
        assert_has(
            &clover.sidecar().taking_over(whom).run(&["check"]).await.failed(2),
            "all, none",
        );
    }
    let listed = clover.sidecar().set("proxy.take_over", "SIMSHOP000001, SIMSHOP000000");
    assert_has(
        &listed.run(&["check", "--drop-in"]).await.ok(),
        "take_over:\n  - SIMSHOP000000\n  - SIMSHOP000001",
    );
    for (written, meant) in [("[]", "take_over: none"), ("[simshop000001]", "- SIMSHOP000001")] {
        assert_has(&clover.sidecar().taking_over(written).run(&["check"]).await.ok(), meant);
    }
}

#[tokio::test]
async fn the_status_page_gives_no_advice_that_would_break_the_application() {
    let sidecar = Clover::start().await.sidecar().drop_in().start().await;
    for page in [sidecar.admin("/").await.body, sidecar.launch.run(&["status"]).await.ok()] {
        assert!(!page.contains("/callback") && !page.contains("/connect"), "{page}");
    }
}

#[tokio::test]
async fn a_replica_that_is_still_at_the_first_step_refuses_no_placeholder() {
    let clover = Clover::start().await;
    let ahead = clover.sidecar().with_store().drop_in().start().await;
    let placeholder = ahead.connect_app(&clover.merchant(0)).await;
    let behind = clover.sidecar().taking_over("none").start().await;
    call_with(&behind, &placeholder, ITEMS).await.error(503, "store_unavailable");
    refresh_with(&behind, &placeholder).await.error(503, "store_unavailable");
}

#[tokio::test]
async fn an_export_shows_in_the_summary_and_no_refresh_hides_its_end() {
    let lifetime = std::time::Duration::from_secs(2);
    let clover = Clover::with(|options| options.behaviour.access_lifetime = lifetime).await;
    let sidecar = clover.sidecar().with_store().drop_in().start().await;
    let placeholder = sidecar.connect_app(&clover.merchant(0)).await;
    let file = clover.path("rows").display().to_string();
    sidecar.launch.run(&["export", "--stop-refreshing", &file]).await.ok();
    assert_has(&sidecar.launch.run(&["status"]).await.ok(), "0 handed back, 1 exported");
    eventually("the token ends", async || {
        call_with(&sidecar, &placeholder, ITEMS).await.status == 503
    })
    .await;
    assert_has(
        &refresh_with(&sidecar, &placeholder).await.error(503, "token_unavailable"),
        "import",
    );
}
