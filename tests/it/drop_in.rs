//! Drop-in mode on one sidecar: the application keeps its OAuth code, and holds only placeholders.

use std::time::Duration;

use reqwest::Method;
use serde_json::json;

use crate::harness::*;

const KEY: &str = "a-caller-key/0123456789+abc=";
/// RFC 7636, appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

fn items(merchant: &str) -> String {
    format!("/v3/merchants/{merchant}/items")
}

fn resource(merchant: &str) -> String {
    format!("/_sidecar/v1/merchants/{merchant}")
}

async fn form(sidecar: &Sidecar, path: &str, body: String) -> Reply {
    let request = sidecar.request(Method::POST, path);
    Reply::of(request.header("content-type", "application/x-www-form-urlencoded").body(body)).await
}

#[tokio::test]
async fn every_shape_of_token_request_ends_in_calls_that_work_across_rotations() {
    let clover = Clover::with(|options| options.merchants = 7).await;
    let sidecar = clover.sidecar().drop_in().start().await;
    let (id, secret) = (clover.app_id(), clover.app_secret());
    let login = format!("client_id={id}&client_secret={secret}");
    for shape in 0..7 {
        let merchant = clover.merchant(shape);
        let page = match shape {
            0..=2 => "/oauth/v2/authorize?".into(),
            3 => format!("/oauth/v2/authorize?code_challenge={CHALLENGE}"),
            _ => "/oauth/authorize?".into(),
        };
        let code = clover.code_from(&page, &merchant).await;
        let (v2, legacy) = ("/oauth/v2/token", format!("/oauth/token?{login}&code={code}"));
        let reply = match shape {
            0 => {
                sidecar
                    .post(v2, json!({"client_id": id, "client_secret": "dummy", "code": code}))
                    .await
            }
            1 => {
                form(&sidecar, v2, format!("{login}&code={code}&grant_type=authorization_code"))
                    .await
            }
            2 => {
                let request = sidecar.request(Method::POST, v2).basic_auth(id, Some(secret));
                Reply::of(request.body(format!("code={code}"))).await
            }
            3 => {
                sidecar
                    .post(v2, json!({"client_id": id, "code": code, "code_verifier": VERIFIER}))
                    .await
            }
            4 => form(&sidecar, "/oauth/token", format!("{login}&code={code}")).await,
            5 => form(&sidecar, &legacy, String::new()).await,
            _ => sidecar.get(&legacy).await,
        };
        let (token, answer) = (token_in(&sidecar, &reply), reply.ok());
        assert!(token.starts_with(&format!("merchant:{merchant}:")) && token.len() < 100);
        assert_eq!(
            (&answer["refresh_token"], &answer["merchant_id"]),
            (&json!(token), &json!(merchant))
        );
        assert_eq!(answer["token_type"], "Bearer");
        if page.starts_with("/oauth/v2") {
            let life = answer["access_token_expiration"].as_i64().unwrap()
                - jiff::Timestamp::now().as_second();
            assert!((1500..=1800).contains(&life), "{answer}");
        } else {
            assert!(!reply.body.contains("expir"), "a legacy app got a deadline: {answer}");
        }

        for (path, more) in [
            ("/oauth/v2/refresh", String::new()),
            ("/oauth/v2/refresh", format!("&client_secret={secret}&grant_type=refresh_token")),
            ("/oauth/token", "&grant_type=refresh_token".into()),
        ] {
            let before = clover.counters().calls;
            let reply =
                form(&sidecar, path, format!("client_id={id}&refresh_token={token}{more}")).await;
            assert_eq!(
                (token_in(&sidecar, &reply), clover.counters().calls),
                (token.clone(), before)
            );
            clover.expire_access_tokens(&merchant);
            call_with(&sidecar, &token, &items(&merchant)).await.ok();
        }
        assert_eq!(clover.counters_for(&merchant).refreshes, 3);
    }
    assert_eq!(clover.counters().migrations, 3);
    assert!(!format!("{:?}", clover.journal()).contains("merchant:SIM"));
}

#[tokio::test]
async fn a_bad_token_request_says_why_and_repeats_no_secret() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().drop_in().start().await;
    let (id, secret, code) =
        (clover.app_id(), clover.app_secret(), clover.code(&clover.merchant(0)).await);
    for (target, status, error, cause) in [
        (
            format!("/oauth/token?client_id=OTHER&client_secret={secret}&code={code}"),
            400,
            "bad_request",
            "client_id",
        ),
        (
            format!("/oauth/token?client_id={id}&client_secret={secret}"),
            400,
            "bad_request",
            "refresh_token",
        ),
        (format!("/oauth/token?client_id={id}&code={code}"), 401, "unauthorized", "refused"),
        (
            format!("/oauth/token?client_id={id}&refresh_token=made-up"),
            401,
            "consent_required",
            "spent",
        ),
        (format!("/oauth/v2/recovery?client_secret={secret}"), 403, "forbidden", "never forwarded"),
        (format!("/oauth/token/{secret}"), 403, "forbidden", "never forwarded"),
    ] {
        let message = sidecar.get(&target).await.error(status, error);
        assert_has(&message, cause);
        clover.assert_no_secret_in(&message);
    }
    assert_has(
        &form(&sidecar, "/oauth/v2/token", "{\"code\":".into()).await.error(400, "bad_request"),
        "JSON",
    );
}

#[tokio::test]
async fn one_tenants_token_earns_nothing_of_anothers() {
    let clover = Clover::start().await;
    let (a, b) = (clover.merchant(0), clover.merchant(1));
    let sidecar = clover.sidecar().drop_in().set("merchants.default", &b).start().await;
    let (of_a, of_b) = (sidecar.connect_app(&a).await, sidecar.connect_app(&b).await);
    clover.reset_observations();

    call_with(&sidecar, &of_a, &items(&b)).await.error(400, "merchant_conflict");
    call_with(&sidecar, &of_a, &resource(&b)).await.error(400, "merchant_conflict");
    let named = sidecar.request(Method::GET, "/v1/charges").header("x-clover-merchant-id", &b);
    Reply::of(named.bearer_auth(&of_a)).await.error(400, "merchant_conflict");
    for path in [items(&b), ITEMS.into(), "/v1/charges".into(), resource(&b)] {
        for token in [
            of_a.replace(&a, &b),
            format!("merchant:{b}"),
            format!("merchant:{b}:"),
            of_b[..60].into(),
        ] {
            call_with(&sidecar, &token, &path).await.error(401, "unauthorized");
            refresh_with(&sidecar, &token).await.error(401, "unauthorized");
        }
        sidecar.get(&path).await.error(401, "unauthorized");
    }
    call_with(&sidecar, "made-up", &resource(&b)).await.error(401, "unauthorized");
    call_with(&sidecar, &of_a, &items(&of_a)).await.error(400, "bad_request");
    assert!(clover.journal().is_empty());

    let made_up = call_with(&sidecar, "made-up", &items(&b)).await;
    assert_eq!((made_up.status, made_up.header("clover-sidecar-error")), (401, ""));
    assert_eq!(clover.journal()[0].bearer(), Some("made-up"));

    // The app passes on a merchant_id that the browser altered.
    for (page, path) in
        [("/oauth/v2/authorize?", "/oauth/v2/token"), ("/oauth/authorize?", "/oauth/token")]
    {
        let code = clover.code_from(page, &a).await;
        let reply = sidecar
            .post(path, json!({"client_id": clover.app_id(), "code": code, "merchant_id": b}))
            .await;
        assert_eq!(token_in(&sidecar, &reply), of_a);
    }
    assert_eq!(call_with(&sidecar, &of_b, "/v3/merchants/current").await.ok()["id"], b);
}

#[tokio::test]
async fn a_real_token_passes_through_until_it_is_taken_over() {
    for jwt in [true, false] {
        let clover = Clover::with(|options| options.behaviour.jwt = jwt).await;
        let (sidecar, merchant) =
            (clover.sidecar().drop_in().with_store().start().await, clover.merchant(0));
        let real = clover.issue_pair(&merchant);
        call_with(&sidecar, &real.access_token, &items(&merchant)).await.ok();
        let key = call_with(&sidecar, &real.access_token, "/pakms/apikey").await.ok();
        let card = json!({"card": {"number": "4242424242424242", "exp_month": "12", "exp_year": "2040", "cvv": "123"}});
        let tokenize = |apikey: &str| {
            sidecar.request(Method::POST, "/v1/tokens").header("apikey", apikey).json(&card)
        };
        Reply::of(tokenize(key["apiAccessKey"].as_str().unwrap())).await.ok();
        clover.fault(Fault::on("/v3").status(200).body("{credential}").once());
        clover.assert_no_secret_in(&call_with(&sidecar, &real.access_token, ITEMS).await.body);

        let token = token_in(&sidecar, &refresh_with(&sidecar, &real.refresh_token).await);
        Reply::of(tokenize(&token)).await.ok();
        sidecar.get(&format!("{ITEMS}?access_token={token}")).await.ok();
        assert_eq!(token_in(&sidecar, &refresh_with(&sidecar, &real.refresh_token).await), token);
        assert_eq!(clover.counters().refreshes, 1);
    }
}

#[tokio::test]
async fn a_lost_reply_or_a_caller_that_hangs_up_does_not_cost_a_takeover() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().drop_in().with_store().start().await;
    clover.fault(Fault::on("/oauth/v2/refresh").lose_reply().once());
    let real = clover.issue_pair(&clover.merchant(0)).refresh_token;
    call_with(&sidecar, &token_in(&sidecar, &refresh_with(&sidecar, &real).await), ITEMS)
        .await
        .ok();

    let sidecar = clover.sidecar().drop_in().with_store().without_secret().start().await;
    let real = clover.issue_pair(&clover.merchant(1)).refresh_token;
    clover.reset_observations();
    clover.fault(Fault::on("/oauth/v2/refresh").hold().after_acting());
    let caller = begin_refresh(&sidecar, &real).await;
    clover.wait_until(|counters| counters.refreshes == 1).await;
    caller.hang_up().await;
    clover.clear_faults();
    call_with(&sidecar, &token_in(&sidecar, &refresh_with(&sidecar, &real).await), ITEMS)
        .await
        .ok();
}

#[tokio::test]
async fn an_uninstall_is_a_401_and_an_outage_of_clover_is_not() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().drop_in().start().await, clover.merchant(0));
    let token = sidecar.connect_app(&merchant).await;
    let (real, code) =
        (clover.issue_pair(&clover.merchant(1)), clover.code(&clover.merchant(2)).await);
    clover.expire_access_tokens(&merchant);
    clover.fault(Fault::on("/oauth"));
    for _ in 0..3 {
        call_with(&sidecar, &token, ITEMS).await.error(503, "token_unavailable");
    }
    refresh_with(&sidecar, &token).await.ok();
    refresh_with(&sidecar, &real.refresh_token).await.error(502, "upstream_failed");
    sidecar.exchange(&code).await.error(502, "upstream_failed");

    clover.clear_faults();
    clover.uninstall(&merchant);
    eventually("the grant lapses", async || call_with(&sidecar, &token, ITEMS).await.status == 401)
        .await;
    call_with(&sidecar, &token, ITEMS).await.error(401, "consent_required");
    refresh_with(&sidecar, &token).await.error(401, "consent_required");
    let state = call_with(&sidecar, &token, &resource(&merchant)).await.ok();
    assert_eq!(state["state"], "consent_required");
    assert_has(state["last_error"].as_str().unwrap(), "refused");
}

#[tokio::test]
async fn a_second_consent_keeps_the_placeholder_even_at_clovers_cap_or_without_the_merchant_permission()
 {
    let capped: fn(&mut Behaviour) = |behaviour| behaviour.refresh_token_cap = 1;
    for change in [capped, |behaviour| behaviour.denied = vec!["merchant".into()]] {
        let clover = Clover::with(|options| change(&mut options.behaviour)).await;
        let (sidecar, merchant) = (clover.sidecar().drop_in().start().await, clover.merchant(0));
        assert_eq!(sidecar.connect_app(&merchant).await, sidecar.connect_app(&merchant).await);
    }
}

#[tokio::test]
async fn with_a_caller_key_the_apps_secret_is_that_key() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().drop_in().with_store().set("proxy.key", KEY).start().await;
    let (merchant, id) = (clover.merchant(0), clover.app_id());
    let code = clover.code(&merchant).await;
    sidecar.exchange(&code).await.error(401, "unauthorized");
    let reply = sidecar
        .post("/oauth/v2/token", json!({"client_id": id, "client_secret": KEY, "code": code}))
        .await;
    let token = token_in(&sidecar, &reply);
    call_with(&sidecar, &token, ITEMS).await.ok();
    refresh_with(&sidecar, &token).await.ok();

    let real = clover.issue_pair(&clover.merchant(1));
    let path = items(&clover.merchant(1));
    call_with(&sidecar, &real.access_token, &path).await.ok();
    call_with(&sidecar, KEY, &path).await.error(401, "unauthorized");
    let keyed = sidecar.request(Method::GET, &path).header("clover-sidecar-key", KEY);
    Reply::of(keyed.bearer_auth(&real.access_token)).await.ok();
    refresh_with(&sidecar, &real.refresh_token).await.ok();

    let notify = |bearer| {
        let path = format!("/v3/apps/{id}/merchants/{merchant}/notifications");
        Reply::of(
            sidecar.request(Method::POST, &path).bearer_auth(bearer).json(&json!({"event": "hi"})),
        )
    };
    notify(KEY).await.ok();
    notify(&token).await.error(403, "forbidden");
    assert!(!format!("{:?}", clover.journal()).contains(KEY));
}

#[tokio::test]
async fn merchants_allow_applies_to_token_requests_and_the_limits_on_calls_do_not() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().drop_in().set("merchants.allow", clover.merchant(0));
    let sidecar =
        launch.set("proxy.read_only", true).set("proxy.allow", "GET /v1/**").start().await;
    let token = sidecar.connect_app(&clover.merchant(0)).await;
    call_with(&sidecar, &token, ITEMS).await.error(403, "forbidden");
    let code = clover.code(&clover.merchant(1)).await;
    assert_has(&sidecar.exchange(&code).await.error(403, "forbidden"), "merchants.allow");
}

#[tokio::test]
async fn made_up_codes_and_tokens_are_throttled() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().drop_in().set("connect.exchanges_per_second", 1).start().await;
    let attempts = (0..20).map(async |n| match n % 2 {
        0 => sidecar.exchange(&format!("made-up-{n}")).await.status,
        _ => refresh_with(&sidecar, &format!("made-up-{n}")).await.status,
    });
    let statuses = futures_util::future::join_all(attempts).await;
    assert!(
        statuses.contains(&429) && statuses.iter().all(|status| [401, 429].contains(status)),
        "{statuses:?}"
    );
}

#[tokio::test]
async fn a_browser_is_sent_on_to_clovers_consent_page_but_never_for_a_token() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().drop_in().set("proxy.key", KEY).start().await;
    for path in ["/oauth/authorize", "/oauth/v2/authorize"] {
        let target = format!("{path}?client_id=A&redirect_uri=http%3A%2F%2Flocalhost%2Fcb&state=s");
        let request = sidecar
            .request(Method::GET, &format!("{target}&client_secret={}", clover.app_secret()));
        let reply = Reply::of(request.header("sec-fetch-site", "cross-site")).await;
        assert_eq!(
            (reply.status, reply.header("location")),
            (302, &*format!("{}{target}", clover.url()))
        );
        sidecar.get(&format!("{target}&response_type=token")).await.error(403, "forbidden");
    }
}

#[tokio::test]
async fn merchants_who_came_another_way_get_a_placeholder_by_command() {
    let clover = Clover::start().await;
    let (connected, fixed) = (clover.merchant(0), clover.merchant(1));
    clover.write("api", clover.issue_token(&fixed, TokenKind::Api));
    let config = format!("merchants: {{seeds: [{{id: {fixed}, api_token_file: api}}]}}");
    let launch = clover.sidecar().drop_in().config(config);
    let sidecar = launch.connected().await;
    for merchant in [&connected, &fixed] {
        let token = launch.run(&["placeholder", merchant]).await.ok();
        assert_eq!(launch.run(&["placeholder", merchant]).await.ok(), token);
        call_with(&sidecar, token.trim(), &items(merchant)).await.ok();
    }
    assert_has(&launch.run(&["placeholder", &clover.merchant(2)]).await.failed(1), "not connected");
}

#[tokio::test]
async fn with_the_mode_off_the_403_names_it_and_a_merchants_state_needs_no_token() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    assert_has(&sidecar.exchange("code").await.error(403, "forbidden"), "proxy.drop_in");
    assert_has(&sidecar.launch.run(&["placeholder", &merchant]).await.failed(1), "proxy.drop_in");
    clover.reset_observations();
    let since = &sidecar.status_of(&merchant).await["connected_at"];
    let state = json!({
        "id": merchant,
        "state": "connected",
        "state_since": since,
        "reason": null,
        "last_error": null,
        "last_error_at": null,
    });
    assert_eq!(sidecar.get(&resource(&merchant)).await.ok(), state);
    sidecar.get(&resource(&clover.merchant(1))).await.error(404, "not_connected");
    sidecar.get("/_sidecar/v2/anything").await.error(403, "forbidden");
    assert!(clover.journal().is_empty());
}

#[tokio::test]
async fn a_short_429_on_a_code_is_waited_out() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().drop_in().start().await;
    clover.fault(Fault::on("/oauth/v2/token").status(429).header("retry-after", "1").once());
    let started = std::time::Instant::now();
    sidecar.connect_app(&clover.merchant(0)).await;
    assert!(started.elapsed() >= Duration::from_secs(1));
}
