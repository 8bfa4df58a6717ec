//! An ingress that breaks every consent: the log, the metrics and `status` name the likely cause.

use reqwest::Method;
use serde_json::json;

use crate::harness::*;

/// Checks that the log and `status` have these words, and that the metrics count this outcome.
async fn assert_told(sidecar: &Sidecar, words: &str, outcome: &str) {
    assert_eq!(sidecar.logged(words).await["level"], "WARN");
    assert_has(&sidecar.launch.run(&["status"]).await.ok(), words);
    assert_has(&sidecar.admin("/").await.body, words);
    assert!(sidecar.metric(&format!("consents_total{{outcome=\"{outcome}\"}}")).await > 0.0);
}

#[tokio::test]
async fn a_stripped_cookie_is_named_until_a_consent_succeeds() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let callback = Browser::new(&clover).approve(&sidecar.link(), &clover.merchant(0)).await;
    let page = Browser::new(&clover).get(&callback).await;
    assert_has(&page.button(), &clover.merchant(0));
    assert_told(&sidecar, "strips Cookie or Set-Cookie", "wrong_attempt").await;

    sidecar.consent(&clover.merchant(0)).await;
    assert!(!sidecar.launch.run(&["status"]).await.ok().contains("Cookie"));
    assert_eq!(sidecar.metric(r#"consents_total{outcome="succeeded"}"#).await, 1.0);
}

#[tokio::test]
async fn an_app_that_loses_its_session_is_named_too() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let callback = sidecar.owner_approves(&clover.merchant(0)).await;
    sidecar.finish(&json!({"query": callback["query"]})).await.reason();
    assert_told(&sidecar, "loses its session", "wrong_attempt").await;
}

#[tokio::test]
async fn replicas_with_different_keys_are_named() {
    let clover = Clover::start().await;
    let (first, second) = (clover.sidecar().start().await, clover.sidecar().start().await);
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&first.link(), &clover.merchant(0)).await;
    let query = callback.split_once('?').unwrap().1;
    browser.get(&format!("http://{}/callback?{query}", second.connect)).await;
    assert_told(&second, "different sealing keys", "wrong_attempt").await;
}

#[tokio::test]
async fn a_dropped_query_or_a_rewritten_path_is_named() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
    assert_eq!(browser.get(callback.split_once('?').unwrap().0).await.status, 400);
    assert_told(&sidecar, "drops the query", "misrouted").await;

    let front = browser.get(&sidecar.link().replace("connect", "")).await;
    browser.get(&front.button().replace("connect", "")).await;
    assert_told(&sidecar, "rewrites the path", "misrouted").await;
}

#[tokio::test]
async fn browsers_that_never_come_back_are_named() {
    let clover = Clover::start().await;
    let unrouted = clover.sidecar().start().await;
    let elsewhere = clover.sidecar().set("connect.public_url", "https://localhost:1").start().await;
    for _ in 0..5 {
        assert!(!unrouted.log().contains("none has come back"));
        for sidecar in [&unrouted, &elsewhere] {
            Browser::new(&clover).get(&sidecar.link()).await;
        }
    }
    assert_told(&unrouted, "none has come back to http://localhost", "begun").await;
    assert_told(&elsewhere, "none has arrived at https://localhost:1", "misrouted").await;
    unrouted.consent(&clover.merchant(0)).await;
    assert!(!unrouted.launch.run(&["status"]).await.ok().contains("none has come back"));
}

#[tokio::test]
async fn an_ingress_that_does_not_speak_plain_http_is_named() {
    let sidecar = Clover::start().await.sidecar().start().await;
    let preface = "PROXY TCP4 127.0.0.1 127.0.0.1 1 2\r\nGET /connect HTTP/1.1\r\n\r\n";
    assert_eq!(Raw::connect(&sidecar.connect).await.exchange(preface).await.status, 400);
    assert_told(&sidecar, "PROXY protocol", "misrouted").await;
}

#[tokio::test]
async fn a_flood_of_failures_costs_little_memory_and_few_lines() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("log.level", "").set("connect.exchanges_per_second", 1);
    let sidecar = launch.start().await;
    let (started, mut raw) = (std::time::Instant::now(), Raw::connect(&sidecar.connect).await);
    let host = sidecar.connect.replace("127.0.0.1", "localhost");
    let mut visit = async |answer: &str| {
        let begun = raw.exchange(format!("GET /connect HTTP/1.1\r\nhost: {host}\r\n\r\n")).await;
        let state = begun.header("location").split("state=").nth(1).unwrap();
        let cookie = begun.header("set-cookie").split(';').next().unwrap();
        let line = format!("GET /callback?state={state}{answer} HTTP/1.1");
        assert_eq!(raw.exchange(format!("{line}\r\ncookie: {cookie}\r\n\r\n")).await.status, 400);
    };
    visit("").await;
    let before = sidecar.peak_memory();
    for answer in ["&error=access_denied", "", "x&code=made-up"].iter().cycle().take(6000) {
        visit(answer).await;
    }
    assert!(sidecar.peak_memory() - before < 1 << 20);
    for _ in 0..200 {
        let denial = json!({"query": "error=access_denied"}).to_string();
        let finish = sidecar.request(Method::POST, "/_sidecar/v1/consents/finish");
        assert_eq!(Reply::of(finish.body(denial)).await.reason(), "denied");
    }
    let lines = sidecar.last_log().await.lines().count() as u64;
    assert!(lines < 20 + started.elapsed().as_secs(), "{lines} lines");
}

#[tokio::test]
async fn a_scanner_hides_no_true_cause_and_is_forgotten_within_an_hour() {
    let clover = Clover::start().await;
    let (app, clock) = clover.sidecar().in_process().await;
    let link = app.core.services.urls.connect(None);
    let callback = Browser::new(&clover).approve(&link, &clover.merchant(0)).await;
    for url in [callback, format!("{link}x?state=1")] {
        Browser::new(&clover).get(&url).await;
    }
    let troubles = async || {
        let status = clover.client().get(format!("http://{}/status", app.addresses.admin));
        Reply::of(status).await.ok()["consent_troubles"].to_string()
    };
    assert_has(&troubles().await, "Set-Cookie");
    clock.jump(3601);
    assert_eq!(troubles().await, "[]");
}

#[tokio::test]
async fn a_cache_that_gives_everyone_one_attempt_is_named() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let mut browser = Browser::new(&clover);
    let cached = browser.get(&sidecar.link()).await;
    for merchant in [0, 1].map(|n| clover.merchant(n)) {
        let callback = browser.approve_at_clover(cached.header("location"), &merchant).await;
        browser.clone().get(&callback).await;
    }
    assert_told(&sidecar, "a cache keeps", "wrong_attempt").await;
}

#[tokio::test]
async fn an_ingress_that_leads_to_another_listener_is_named() {
    let clover = Clover::start().await;
    for is_admin in [false, true] {
        let sidecar = clover.sidecar().start().await;
        let _ = if is_admin {
            sidecar.admin("/clover/connect").await
        } else {
            sidecar.get("/connect").await
        };
        assert_told(&sidecar, "connect.listen", "misrouted").await;
    }
}

#[tokio::test]
async fn an_exchange_that_is_stuck_is_logged_and_the_apps_route_claims_nothing_of_it() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("store.lease", "1s").start().await;
    clover.fault(Fault::on("/oauth/v2/token").hold().after_acting());
    let reply = sidecar.finish(&sidecar.owner_approves(&clover.merchant(0)).await).await;
    assert_told(&sidecar, "did not answer in time", "unfinished").await;
    let line = sidecar.logged("requests to the sidecar failed").await;
    assert_eq!(line["id"], reply.header("clover-sidecar-request-id"));
    assert!(line["clover_acted"].is_null() && line["sendings"].is_null(), "{line}");
}
