//! The simulator is as strict as Clover. If it were not, the other tests would prove little.

mod employees;
mod orders;
mod webhooks;

use std::{collections::HashMap, time::Duration};

use clover_sidecar::internal::simulator::{Fault, Options, Pair, Simulator, TokenKind, Window};
use reqwest::{Client, ClientBuilder, RequestBuilder, Response};
use serde_json::{Value, json};
use url::Url;

// RFC 7636, appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

const CURRENT: &str = "/v3/merchants/current";
const TOKEN: &str = "/oauth/v2/token";
const SIGN_IN: &str = "/oauth/v2/token?no_refresh_token=true";
const REFRESH: &str = "/oauth/v2/refresh";

#[tokio::test]
async fn a_code_needs_its_proof_and_works_once() {
    let rig = Rig::start().await;
    let secret = rig.clover.app_secret();
    let pkce = format!("&code_challenge={CHALLENGE}");
    for (query, proof, expected) in [
        ("", json!({ "client_secret": secret }), 200),
        ("", json!({ "client_secret": "wrong" }), 401),
        ("", json!({ "code_verifier": VERIFIER }), 401),
        (&pkce, json!({ "code_verifier": VERIFIER }), 200),
        (&pkce, json!({ "code_verifier": CHALLENGE }), 401),
        (&pkce, json!({ "client_secret": secret }), 401),
        (&pkce, json!({ "client_secret": secret, "code_verifier": VERIFIER }), 401),
    ] {
        let mut body = proof.clone();
        body["code"] = rig.approve(query).await["code"].as_str().into();
        assert_eq!(
            status(rig.oauth("/oauth/v2/token", body.clone())).await,
            expected,
            "{query} {proof}"
        );
        assert_eq!(status(rig.oauth("/oauth/v2/token", body)).await, 401);
    }
    assert!(rig.clover.secrets().iter().any(|secret| secret == VERIFIER));
}

#[tokio::test]
async fn consent_page_offers_each_merchant_and_never_redirects_elsewhere() {
    let rig = Rig::start().await;
    let page = send(rig.authorize("")).await.text().await.unwrap();
    assert!(
        page.contains(&format!(r#"id="allow-{}""#, rig.clover.merchant(2)))
            && page.contains(r#"id="deny""#)
    );
    assert_eq!(rig.approve("&state=a%26b").await["state"], "a&b");
    assert_eq!(rig.approve("&deny=1").await["error"], "access_denied");

    let app = rig.clover.app_id();
    for query in [
        "client_id=X&redirect_uri=http://localhost/",
        &format!("client_id={app}&redirect_uri=https://a.test"),
    ] {
        assert_eq!(status(rig.get(&format!("/oauth/v2/authorize?approve=1&{query}"))).await, 400);
    }
}

#[tokio::test]
async fn token_endpoints_refuse_forms_and_a_secret_with_a_refresh() {
    let rig = Rig::start().await;
    let form =
        rig.post(REFRESH).header("content-type", "application/x-www-form-urlencoded").body("a=b");
    assert_eq!(status(form).await, 415);
    let body = json!({ "refresh_token": rig.pair.refresh_token, "client_secret": rig.clover.app_secret() });
    assert_eq!(status(rig.oauth(REFRESH, body)).await, 400);
}

#[tokio::test]
async fn a_spent_refresh_token_recovers_until_its_successor_is_used() {
    let rig = Rig::start().await;
    let a = &rig.pair.refresh_token;
    assert_eq!(status(rig.recover(a)).await, 401, "the first pair has no recovery token");

    let b: Pair = send(rig.refresh(a)).await.json().await.unwrap();
    assert_eq!(send(rig.refresh(a)).await.headers()["x-clover-recovery-available"], "true");
    let c: Pair = send(rig.recover(a)).await.json().await.unwrap();
    assert_eq!(status(rig.refresh(&b.refresh_token)).await, 401);
    assert_eq!(status(rig.refresh(&c.refresh_token)).await, 200);
    assert_eq!(status(rig.recover(a)).await, 401);

    let counters = rig.clover.counters_for(&rig.merchant);
    assert_eq!(
        (counters.refreshes, counters.recoveries, counters.refresh_tokens_reused),
        (2, 1, 1)
    );
}

#[tokio::test]
async fn a_legacy_token_migrated_with_pkce_cannot_recover() {
    let rig = Rig::start().await;
    let body = json!({
        "merchant_uuid": rig.merchant,
        "app_uuid": rig.clover.app_id(),
        "auth_token": rig.clover.issue_token(&rig.merchant, TokenKind::Legacy),
        "code_challenge": CHALLENGE,
    });
    let code = &read(rig.post("/oauth/token/migrate_v2").json(&body)).await["authorization_code"];
    let exchange = rig.oauth("/oauth/v2/token", json!({ "code": code, "code_verifier": VERIFIER }));
    let pair: Pair = send(exchange).await.json().await.unwrap();
    assert_eq!(status(rig.refresh(&pair.refresh_token)).await, 200);
    assert_eq!(status(rig.recover(&pair.refresh_token)).await, 401);
}

#[tokio::test]
async fn tokens_die_by_the_clock_the_cap_and_uninstalling() {
    let rig = Rig::start().await;
    rig.clover.configure(|b| b.clock_skew = 3600);
    assert_eq!(status(rig.get(CURRENT)).await, 401);
    assert_eq!(rig.clover.counters().expired_token_calls, 1);

    rig.clover.configure(|b| b.refresh_token_cap = 1);
    let newer = rig.clover.issue_pair(&rig.merchant);
    assert_eq!(status(rig.refresh(&rig.pair.refresh_token)).await, 401);
    assert!(rig.clover.grant_is_alive(&rig.merchant));

    rig.clover.uninstall(&rig.merchant);
    assert_eq!(status(rig.refresh(&newer.refresh_token)).await, 401);
    assert!(!rig.clover.grant_is_alive(&rig.merchant));
}

#[tokio::test]
async fn an_access_token_can_outlive_an_uninstall_until_it_expires() {
    for (survives, expected) in [(false, 401), (true, 200)] {
        let rig = Rig::start().await;
        rig.clover.configure(|b| b.access_survives_uninstall = survives);
        rig.clover.uninstall(&rig.merchant);
        assert_eq!(status(rig.get(CURRENT)).await, expected);
        assert_eq!(status(rig.refresh(&rig.pair.refresh_token)).await, 401);
        rig.clover.configure(|b| b.clock_skew = 3600);
        assert_eq!(status(rig.get(CURRENT)).await, 401);
    }
}

#[tokio::test]
async fn each_route_takes_only_its_own_host_credential_and_merchant() {
    let rig = Rig::start().await;
    rig.clover.configure(|b| b.denied = vec!["employees".into()]);
    let (app, own, other) = (rig.clover.app_id(), &rig.merchant, rig.clover.merchant(1));
    for (path, expected) in [
        (format!("/v3/merchants/{own}/items"), 200),
        (format!("/v3/merchants/{other}/items"), 401),
        (format!("/v3/merchants/{own}/employees"), 401),
        (format!("/v3/merchants/{own}/orders?expand=employees"), 403),
        (format!("{CURRENT}?access_token=x"), 401),
        (format!("/v3/apps/{app}/merchants/{own}/billing_info"), 200),
        ("/recurring/v1/plans".into(), 400),
        ("/v1/charges".into(), 404),
    ] {
        assert_eq!(status(rig.get(&path)).await, expected, "{path}");
    }
    assert_eq!(status(rig.get(CURRENT).header("user-agent", "")).await, 400);
    assert_eq!(status(rig.client.get(rig.clover.ecommerce_url() + CURRENT)).await, 404);

    let url = format!("{}/v3/apps/{app}/merchants/{own}/notifications", rig.clover.url());
    let notify =
        |bearer| rig.client.post(&url).bearer_auth(bearer).json(&json!({ "event": "sync" }));
    assert_eq!(status(notify(rig.pair.access_token.as_str())).await, 401);
    assert_eq!(status(notify(rig.clover.app_secret())).await, 200);
}

#[tokio::test]
async fn lists_filter_sort_page_expand_and_take_writes() {
    let rig = Rig::start().await;
    let shop = format!("/v3/merchants/{}", rig.merchant);
    let query = "filter=price%3E%3D400&filter=price%3C800&orderBy=price+DESC&offset=1&limit=2";
    let items = read(rig.get(&format!("{shop}/items?{query}"))).await;
    let prices: Vec<_> =
        items["elements"].as_array().unwrap().iter().map(|item| &item["price"]).collect();
    assert_eq!(prices, [650, 475]);

    let order = read(rig.post(&format!("{shop}/orders")).json(&json!({ "state": "open" }))).await;
    let order = format!("{shop}/orders/{}", order["id"].as_str().unwrap());
    read(rig.post(&format!("{order}/line_items")).json(&json!({ "name": "Scone" }))).await;
    assert!(read(rig.get(&order)).await["lineItems"].is_null());
    assert_eq!(
        read(rig.get(&format!("{order}?expand=lineItems"))).await["lineItems"]["elements"][0]["name"],
        "Scone"
    );
}

#[tokio::test]
async fn a_card_is_charged_once_for_one_idempotency_key() {
    let rig = Rig::start().await;
    let (ecommerce, bearer) = (rig.clover.ecommerce_url(), &rig.pair.access_token);
    let key = read(rig.client.get(format!("{ecommerce}/pakms/apikey")).bearer_auth(bearer)).await;
    let card = json!({ "card": { "number": "4242424242424242" } });
    let tokenize = || rig.client.post(rig.clover.tokenization_url() + "/v1/tokens").json(&card);
    assert_eq!(status(tokenize().bearer_auth(bearer)).await, 401);
    let token = read(tokenize().header("apikey", key["apiAccessKey"].as_str().unwrap())).await;

    let (url, body) =
        (format!("{ecommerce}/v1/charges"), json!({ "amount": 500, "source": token["id"] }));
    let charge =
        || rig.client.post(&url).bearer_auth(bearer).header("idempotency-key", "one").json(&body);
    let first = read(charge()).await;
    assert_eq!(read(charge()).await, first);
    assert_eq!(read(rig.client.get(&url).bearer_auth(bearer)).await["data"], json!([first]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_429_names_its_limit_and_a_call_inside_the_wait_is_counted() {
    let rig = Rig::start().await;
    rig.clover.configure(|b| (b.token_concurrent, b.retry_after) = (1, 30));
    rig.clover.fault(Fault::on(CURRENT).hold().once());
    let held = tokio::spawn(status(rig.get(CURRENT)));
    rig.clover.wait_until(|counters| counters.peak_concurrency == 1).await;

    let refused = send(rig.get(CURRENT)).await;
    assert_eq!(refused.headers()["x-ratelimit-tokenconcurrentlimit"], "1");
    assert_eq!(refused.headers()["retry-after"], "30");
    rig.clover.release();
    assert_eq!(held.await.unwrap(), 200);
    while rig.clover.counters().calls_inside_retry_after == 0 {
        assert_eq!(status(rig.get(CURRENT)).await, 429);
    }
}

#[tokio::test]
async fn either_window_ends_a_burst() {
    for window in [Window::Fixed, Window::Sliding] {
        let rig = Rig::start().await;
        rig.clover.configure(|b| (b.window, b.app_per_second, b.retry_after) = (window, 2, 0));
        while status(rig.get(CURRENT)).await == 200 {}
        let counters = rig.clover.counters();
        assert!(counters.calls >= 3 && counters.rate_limited == 1, "{counters:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotation_happens_although_its_reply_is_lost_or_its_caller_left() {
    let rig = Rig::start().await;
    rig.clover.fault(Fault::on(REFRESH).lose_reply().once());
    assert!(rig.refresh(&rig.pair.refresh_token).send().await.is_err());
    assert_eq!(rig.clover.counters().refreshes, 1);

    rig.clover.reset_observations();
    rig.clover.fault(Fault::on(REFRESH).hold());
    let caller =
        tokio::spawn(rig.refresh(&rig.clover.issue_pair(&rig.merchant).refresh_token).send());
    assert!(!rig.clover.wait_for_path(REFRESH).await.acted);
    caller.abort();
    rig.clover.close_connections();
    rig.clover.clear_faults();
    rig.clover.wait_until(|counters| counters.refreshes == 1).await;
}

#[tokio::test]
async fn replies_are_damaged_on_request() {
    let rig = Rig::start().await;
    rig.clover.fault(Fault::on("/v3/*/current").cut_json().once());
    rig.clover.fault(Fault::on(CURRENT).cut_short().once());
    rig.clover.fault(Fault::on(CURRENT).status(502).body("saw {credential}").once());
    assert!(
        serde_json::from_str::<Value>(&send(rig.get(CURRENT)).await.text().await.unwrap()).is_err()
    );
    assert!(send(rig.get(CURRENT)).await.text().await.is_err());
    assert_eq!(
        send(rig.get(CURRENT)).await.text().await.unwrap(),
        format!("saw {}", rig.pair.access_token)
    );

    let healed = send(rig.get(CURRENT).header("accept-encoding", "gzip")).await;
    assert_eq!(healed.headers()["content-encoding"], "gzip");
    assert_eq!(healed.headers()["transfer-encoding"], "chunked");
}

#[tokio::test]
async fn controls_work_over_http_and_explain_bad_input() {
    let rig = Rig::start().await;
    let control = |path: &str, body: Value| rig.post(&format!("/_simulator/{path}")).json(&body);
    read(control("behaviour", json!({ "access_lifetime": "2s", "code_lifetime": 1.5 }))).await;
    rig.clover.configure(|b| {
        assert_eq!(b.access_lifetime + b.code_lifetime, Duration::from_millis(3500))
    });
    read(control("faults", json!({ "path": "/v3", "status": 502, "times": 1 }))).await;
    assert_eq!(status(rig.get(CURRENT)).await, 502);
    assert_eq!(read(rig.get("/_simulator/journal")).await[0]["merchant"], rig.merchant);
    assert!(read(control("tokens?kind=legacy", json!({}))).await[2]["legacy_token"].is_string());

    for (path, body, named) in [
        ("behaviour", json!({ "latncy": "1s" }), "latncy"),
        ("behaviour", json!({ "jitter": -1 }), "jitter"),
        ("faults", json!({ "status": 7 }), "status"),
        ("faults", json!({ "headers": { "a b": "c" } }), "a b"),
        ("merchants/NOBODY/revoke", json!({}), "NOBODY"),
    ] {
        let reply = send(control(path, body)).await;
        assert!(
            reply.status().is_client_error() && reply.text().await.unwrap().contains(named),
            "{named}"
        );
    }
}

#[tokio::test]
async fn tls_is_trusted_through_its_own_authority() {
    let clover = Simulator::start(Options { tls: true, ..Options::ephemeral() }).await.unwrap();
    let ca = reqwest::Certificate::from_pem(clover.ca_pem().unwrap().as_bytes()).unwrap();
    let trusting = builder().tls_certs_only([ca]).build().unwrap();
    assert_eq!(status(trusting.get(clover.url())).await, 200);
    clover.configure(|b| b.tls12_only = true);
    assert_eq!(status(trusting.get(clover.url().replace("127.0.0.1", "localhost"))).await, 200);
    assert!(builder().build().unwrap().get(clover.url()).send().await.is_err());
}

/// A simulator whose first merchant has a pair.
struct Rig {
    clover: Simulator,
    client: Client,
    merchant: String,
    pair: Pair,
}

impl Rig {
    async fn start() -> Self {
        let clover = Simulator::start(Options::ephemeral()).await.expect("loopback is free");
        let merchant = clover.merchant(0);
        let pair = clover.issue_pair(&merchant);
        Self { clover, client: builder().build().expect("a client"), merchant, pair }
    }

    fn get(&self, path: &str) -> RequestBuilder {
        self.client.get(self.clover.url() + path).bearer_auth(&self.pair.access_token)
    }

    fn post(&self, path: &str) -> RequestBuilder {
        self.client.post(self.clover.url() + path).bearer_auth(&self.pair.access_token)
    }

    fn authorize(&self, query: &str) -> RequestBuilder {
        let app = self.clover.app_id();
        self.get(&format!(
            "/oauth/v2/authorize?client_id={app}&redirect_uri=http://localhost/callback{query}"
        ))
    }

    /// The callback's parameters.
    async fn approve(&self, query: &str) -> HashMap<String, String> {
        callback(&send(self.authorize(&format!("&approve=1{query}"))).await)
    }

    fn oauth(&self, path: &str, mut body: Value) -> RequestBuilder {
        body["client_id"] = self.clover.app_id().into();
        self.client.post(self.clover.url() + path).json(&body)
    }

    /// Exchanges a code with the App Secret.
    fn exchange(&self, path: &str, code: &str) -> RequestBuilder {
        self.oauth(path, json!({ "code": code, "client_secret": self.clover.app_secret() }))
    }

    /// A path below the merchant's own.
    fn shop(&self, path: &str) -> String {
        format!("/v3/merchants/{}{path}", self.merchant)
    }

    fn refresh(&self, token: &str) -> RequestBuilder {
        self.oauth(REFRESH, json!({ "refresh_token": token }))
    }

    fn recover(&self, token: &str) -> RequestBuilder {
        self.oauth(
            "/oauth/v2/recovery",
            json!({ "recovery_token": token, "client_secret": self.clover.app_secret() }),
        )
    }
}

/// The parameters of the URL to which a reply redirects.
fn callback(reply: &Response) -> HashMap<String, String> {
    let url = Url::parse(reply.headers()["location"].to_str().expect("text")).expect("a URL");
    url.query_pairs().into_owned().collect()
}

fn builder() -> ClientBuilder {
    Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .user_agent("tests")
        .tls_certs_only([])
}

async fn send(request: RequestBuilder) -> Response {
    request.send().await.expect("a reply")
}

async fn status(request: RequestBuilder) -> u16 {
    send(request).await.status().as_u16()
}

async fn read(request: RequestBuilder) -> Value {
    send(request).await.error_for_status().expect("a success").json().await.expect("JSON")
}
