//! From the link to a grant, and every way that a callback can be wrong.

use std::time::Duration;

use crate::harness::*;

#[tokio::test]
async fn both_flows_end_in_a_proxied_200_over_tls() {
    for has_secret in [true, false] {
        let clover = Clover::with(|options| {
            options.tls = true;
            options.behaviour.tls12_only = has_secret;
        })
        .await;
        let launch = if has_secret { clover.sidecar() } else { clover.sidecar().without_secret() };
        let sidecar = launch.connected().await;
        clover.revoke_access_tokens(&clover.merchant(0));

        let items = sidecar.get(ITEMS).await;
        assert_eq!(items.ok()["elements"].as_array().unwrap().len(), 12);
        clover.assert_no_secret_in(&format!("{items:?}"));
        let sent = |path| String::from_utf8_lossy(&clover.calls_to(path)[0].body).into_owned();
        assert_eq!(sent("/oauth/v2/token").contains("client_secret"), has_secret);
        assert_eq!(sent("/oauth/v2/token").contains("code_verifier"), !has_secret);
        assert!(!sent("/oauth/v2/refresh").contains("secret"));
    }
}

#[tokio::test]
async fn chosen_pkce_keeps_a_configured_secret_back() {
    let clover = Clover::start().await;
    clover.sidecar().set("clover.flow", "pkce").connected().await.get(ITEMS).await.ok();
    let journal = format!("{:?}", clover.journal());
    assert!(journal.contains("code_challenge") && !journal.contains(clover.app_secret()));
}

#[tokio::test]
async fn an_untrusted_certificate_is_refused_with_the_cause() {
    let clover = Clover::with(|options| options.tls = true).await;
    let stranger = Clover::with(|options| options.tls = true).await;
    let merchant = clover.merchant(1);
    clover.write("token", clover.issue_token(&merchant, TokenKind::Api));
    let launch = clover
        .sidecar()
        .config(format!("merchants: {{seeds: [{{id: {merchant}, api_token_file: token}}]}}"));
    let sidecar = launch
        .set("clover.ca_file", stranger.write("ca.pem", stranger.ca_pem().unwrap()))
        .start()
        .await;

    let reply = sidecar.get(&format!("/v3/merchants/{merchant}")).await;
    let message = reply.error(502, "upstream_unreachable");
    assert_has(&message, "certificate");
    assert_has(&message, "clover.ca_file");
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
    assert_eq!(browser.get(&callback).await.status, 503);
    assert_has(&sidecar.logged("could not connect").await.to_string(), "certificate");
    assert!(clover.calls_to("/v3").is_empty() && clover.calls_to("/oauth/v2/token").is_empty());
}

#[tokio::test]
async fn start_up_and_a_first_call_say_how_to_connect() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("log.level", "warn").start().await;
    assert_eq!(sidecar.logged("open this").await["link"], sidecar.link());
    let redirect_uri = sidecar.link().replace("/connect", "/callback");
    assert_eq!(sidecar.logged("register this").await["redirect_uri"], redirect_uri);
    sidecar.logged("only in memory").await;
    assert_has(&sidecar.get(ITEMS).await.error(503, "not_connected"), &sidecar.link());
}

#[tokio::test]
async fn a_wrong_or_another_browsers_state_stores_nothing() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let (mut browser, mut other) = (Browser::new(&clover), Browser::new(&clover));
    let callback = browser.approve(&sidecar.link(), &merchant).await;
    other.approve(&sidecar.link(), &merchant).await;

    let state = parameter(&callback, "state");
    for wrong in [format!("x{state}"), format!("{state}x")] {
        assert_eq!(browser.get(&callback.replace(&state, &wrong)).await.status, 400);
    }
    assert_has(&other.get(&callback).await.body, "same browser");
    assert_eq!(Browser::new(&clover).get(&callback).await.status, 400);
    assert!(clover.calls_to("/oauth/v2/token").is_empty());
    sidecar.get(ITEMS).await.error(503, "not_connected");

    assert_eq!(browser.get(&callback).await.status, 200, "the true callback is unspoilt");
}

#[tokio::test]
async fn a_state_that_is_replayed_for_another_merchant_stores_nothing() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let mut browser = Browser::new(&clover);
    let consent_page = browser.get(&sidecar.link()).await.header("location").to_owned();
    let mut copy = browser.clone();
    let first = browser.approve_at_clover(&consent_page, &clover.merchant(0)).await;
    let second = copy.approve_at_clover(&consent_page, &clover.merchant(1)).await;

    assert_eq!(browser.get(&first).await.status, 200);
    assert_has(copy.get(&second).await.header("location"), &sidecar.link());
    assert_eq!(clover.calls_to("/oauth/v2/token").len(), 1);
    assert!(sidecar.status_of(&clover.merchant(1)).await.is_null());
}

#[tokio::test]
async fn an_expired_state_stores_nothing() {
    let clover = Clover::start().await;
    let (app, clock) = clover.sidecar().in_process().await;
    let mut browser = Browser::new(&clover);
    let callback =
        browser.approve(&app.core.services.urls.connect(None), &clover.merchant(0)).await;
    clock.jump(601);
    assert_has(&browser.get(&callback).await.body, "more than ten minutes");
    assert!(clover.calls_to("/oauth/v2/token").is_empty());
}

#[tokio::test]
async fn a_callback_naming_another_merchant_than_the_tokens_stores_nothing() {
    for jwt in [true, false] {
        let clover = Clover::with(|options| options.behaviour.jwt = jwt).await;
        let sidecar = clover.sidecar().connected().await;
        let (victim, intruder) = (clover.merchant(0), clover.merchant(1));
        let mut browser = Browser::new(&clover);
        let callback = browser.approve(&sidecar.link(), &intruder).await;

        assert_eq!(browser.get(&callback.replace(&intruder, &victim)).await.status, 403);
        assert_eq!(sidecar.get("/v3/merchants/current").await.ok()["id"], victim);
        assert!(sidecar.status_of(&intruder).await.is_null());
    }
}

#[tokio::test]
async fn an_id_that_clover_has_not_confirmed_gets_no_grant() {
    let clover = Clover::with(|options| options.behaviour.jwt = false).await;
    let sidecar = clover.sidecar().connected().await;
    let (connected, intruder, victim) =
        (clover.merchant(0), clover.merchant(1), clover.merchant(2));
    for (status, claimed, advice) in [
        (401, &victim, "did not confirm"),
        (503, &victim, "wait a moment"),
        (401, &connected, "did not confirm"),
    ] {
        clover.clear_faults();
        clover
            .fault(Fault::on("/v3/merchants/current").status(status).body(r#"{"message": "no"}"#));
        let mut browser = Browser::new(&clover);
        let callback = browser.approve(&sidecar.link(), &intruder).await;
        assert_has(&browser.get(&callback.replace(&intruder, claimed)).await.body, advice);
    }
    sidecar.logged("Merchant read permission").await;
    clover.clear_faults();
    assert!(sidecar.status_of(&victim).await.is_null());
    assert_eq!(sidecar.get("/v3/merchants/current").await.ok()["id"], connected);
}

#[tokio::test]
async fn only_allowed_merchants_connect() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("merchants.allow", clover.merchant(0)).connected().await;
    let stranger = clover.merchant(1);
    // Leaving the claim out must not get past the list either.
    for claim in [stranger.as_str(), ""] {
        let mut browser = Browser::new(&clover);
        let callback = browser.approve(&sidecar.link(), &stranger).await;
        assert_has(
            &browser.get(&callback.replace(&stranger, claim)).await.body,
            "cannot be connected here",
        );
    }
    sidecar.logged("merchants.allow").await;
    assert!(sidecar.status_of(&stranger).await.is_null());
}

#[tokio::test]
async fn a_favicon_a_launch_or_a_second_tab_does_not_spoil_a_flow() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &merchant).await;

    assert_eq!(browser.get(&sidecar.link().replace("connect", "favicon.ico")).await.status, 404);
    let launch = browser
        .get(&sidecar.link().replace("connect", &format!("callback?merchant_id={merchant}")))
        .await;
    assert_eq!(launch.header("location"), format!("{}?merchant_id={merchant}#", sidecar.link()));
    let consent_page = browser.get(launch.header("location")).await;
    assert_eq!(parameter(consent_page.header("location"), "merchant_id"), merchant);

    assert_eq!(browser.get(&callback).await.status, 200);
}

#[tokio::test]
async fn a_code_with_no_state_starts_afresh_and_never_loops() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let mut browser = Browser::new(&clover);
    let mut statuses = Vec::new();
    for _ in 0..4 {
        let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
        statuses.push(browser.get(&callback.replace("state=", "lost=")).await.status);
    }
    assert_eq!(statuses, [303, 303, 303, 400]);
    assert!(clover.calls_to("/oauth/v2/token").is_empty());
}

#[tokio::test]
async fn a_browser_on_another_host_name_is_sent_to_the_public_url_once() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("connect.public_url", "https://localhost:1/clover/");
    let sidecar = launch.start().await;
    let mut browser = Browser::new(&clover);
    let moved = browser.get(&sidecar.link()).await;
    assert_eq!(moved.header("location"), "https://localhost:1/clover/connect?moved=1#");
    assert!(browser.cookies.is_empty());

    let begun = browser.get(&format!("http://{}/clover/connect?moved=1", sidecar.connect)).await;
    assert_eq!(
        parameter(begun.header("location"), "redirect_uri"),
        "https://localhost:1/clover/callback"
    );
    assert_has(begun.header("set-cookie"), "HttpOnly; SameSite=Lax; Secure");
}

#[tokio::test]
async fn a_consent_can_end_at_the_apps_own_page() {
    let clover = Clover::start().await;
    let sidecar =
        clover.sidecar().set("connect.success_url", "http://localhost:1/done?a=b").start().await;
    let (mut browser, merchant) = (Browser::new(&clover), clover.merchant(0));
    let callback = browser.approve(&sidecar.link(), &merchant).await;
    let expected =
        format!("http://localhost:1/done?a=b&merchant_id={merchant}&employee_id=SIMEMPLOYEE01#");
    assert_eq!(browser.get(&callback).await.header("location"), expected);
}

#[tokio::test]
async fn a_denial_and_a_wrong_secret_say_what_to_do() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().var("CLOVER_APP_SECRET", "not-the-right-secret").start().await;
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
    assert_has(&browser.get(&callback).await.body, "contact the app");
    sidecar.logged("check the App Secret").await;
    let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
    assert_has(
        &browser.get(&callback.replace("code=", "error=")).await.body,
        "start again and approve",
    );
}

#[tokio::test]
async fn a_browser_that_hangs_up_during_the_exchange_is_connected_all_the_same() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
    clover.fault(Fault::on("/oauth/v2/token").stall(Duration::from_millis(500)).after_acting());
    tokio::select! {
        _ = browser.get(&callback) => panic!("the exchange should stall"),
        _ = clover.wait_for_path("/oauth/v2/token") => {}
    }
    sidecar.launch.run(&["wait", "--merchant", "any"]).await.ok();
}

#[tokio::test]
async fn the_implicit_flow_warns_and_migrates_at_once() {
    for has_secret in [true, false] {
        let clover = Clover::start().await;
        let launch = if has_secret { clover.sidecar() } else { clover.sidecar().without_secret() };
        let sidecar = launch.set("clover.flow", "implicit").start().await;
        sidecar.logged("retiring the implicit flow").await;
        let mut browser = Browser::new(&clover);
        let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
        assert_has(&browser.get(&callback).await.body, "<script>");

        let (url, parameters) = callback.split_once('?').unwrap();
        assert_eq!(browser.post(url, parameters.replace('#', "&")).await.status, 200);
        sidecar.get(ITEMS).await.ok();
        assert_eq!(clover.counters().migrations, 1);
        assert!(!callback.contains(clover.calls_to("/v3")[0].bearer().unwrap()));
    }
}

#[tokio::test]
async fn a_flood_of_made_up_codes_cannot_use_up_the_apps_limit() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("connect.exchanges_per_second", "").start().await;
    let mut visitors = Vec::new();
    for _ in 0..60 {
        let mut browser = Browser::new(&clover);
        let state = parameter(browser.get(&sidecar.link()).await.header("location"), "state");
        let callback =
            sidecar.link().replace("connect", &format!("callback?state={state}&code=made-up-code"));
        visitors.push(async move { browser.get(&callback).await.status });
    }
    let started = std::time::Instant::now();
    let statuses = futures_util::future::join_all(visitors).await;
    let exchanges = clover.calls_to("/oauth/v2/token").len();
    assert!(
        exchanges as f64 <= 1.0 + 5.0 * started.elapsed().as_secs_f64(),
        "{exchanges} exchanges"
    );
    assert_eq!(statuses.iter().filter(|status| **status == 429).count(), 60 - exchanges);
}

fn parameter(url: &str, name: &str) -> String {
    url::Url::parse(url).unwrap().query_pairs().find(|(key, _)| key == name).unwrap().1.into()
}

#[tokio::test]
async fn a_launch_at_the_public_urls_own_path_passes_on_only_an_employee_whom_clover_confirms() {
    let clover = Clover::start().await;
    let (port, merchant) = (ReservedPort::new(), clover.merchant(1));
    let base = format!("http://{}/shop/clover", port.address);
    let launch =
        clover.sidecar().set("connect.listen", port.address).set("connect.public_url", &base);
    let _sidecar = launch.set("connect.success_url", "http://localhost/welcome").start().await;
    for (name, employee) in [("merchant_id", "&employee_id=SIMEMPLOYEE01"), ("merchantId", "")] {
        clover.configure(|it| it.current_employee = !employee.is_empty());
        let mut browser = Browser::new(&clover);
        let launched = browser.get(&format!("{base}?{name}={merchant}&employee_id=TYPED")).await;
        let callback = browser.approve(launched.header("location"), &merchant).await;
        let page = browser.get(&callback.replace("SIMEMPLOYEE01", "TYPED")).await;
        let welcome = format!("http://localhost/welcome?merchant_id={merchant}{employee}#");
        assert_eq!(page.header("location"), welcome);
    }

    assert_eq!(
        Browser::new(&clover).get(&format!("{base}x?merchant_id={merchant}")).await.status,
        404
    );
}

#[tokio::test]
async fn a_repeat_of_a_callback_that_succeeded_shows_success() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
    let (mut racer, mut late) = (browser.clone(), browser.clone());
    let (first, second) = tokio::join!(browser.get(&callback), racer.get(&callback));
    for page in [first, second, browser.get(&callback).await, late.get(&callback).await] {
        assert_has(&page.body, "is connected");
    }
    assert_eq!(clover.calls_to("/oauth/v2/token").len(), 1);
}

#[tokio::test]
async fn a_429_on_the_code_is_waited_out_or_leaves_a_page_that_can_be_reloaded() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().paced().start().await;
    let throttle =
        |seconds| Fault::on("/oauth/v2/token").status(429).header("retry-after", seconds).once();
    clover.fault(throttle("1"));
    sidecar.consent(&clover.merchant(0)).await;

    clover.fault(throttle("60"));
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &clover.merchant(1)).await;
    assert_has(&browser.get(&callback).await.body, "wait a moment");
    assert_has(&browser.get(&callback).await.body, "is connected");
}
