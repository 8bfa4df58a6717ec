//! The application's own interface, below `/_sidecar/v1`. This file has what its routes share.

mod checks;
mod consents;
mod listing;
mod sign_ins;

use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

/// Returns the status of each route, in the order of the manual, and last that of the OpenAPI document.
async fn statuses(sidecar: &Sidecar, bearer: &str) -> Vec<u16> {
    let merchant = format!("/merchants/{}", sidecar.launch.clover.merchant(0));
    let mut statuses = Vec::new();
    for (method, path, body) in [
        (Method::POST, "/consents", json!({"redirect_uri": CALLBACK})),
        (Method::POST, "/consents/finish", json!({"query": ""})),
        (Method::GET, "/merchants", Value::Null),
        (Method::GET, &merchant, Value::Null),
        (Method::POST, &format!("{merchant}/check"), Value::Null),
        (Method::DELETE, &merchant, Value::Null),
        (Method::GET, "/openapi.json", Value::Null),
    ] {
        let request = sidecar.request(method, &format!("/_sidecar/v1{path}"));
        statuses.push(Reply::of(request.bearer_auth(bearer).json(&body)).await.status);
    }
    statuses
}

#[tokio::test]
async fn the_caller_key_and_the_guards_cover_every_route() {
    const KEY: &str = "a-caller-key-for-one-test-0123456789";
    let clover = Clover::start().await;
    for (setting, value, bearer, expected) in [
        ("proxy.key", KEY, "wrong", [403; 7]),
        ("proxy.key", KEY, KEY, [200, 400, 200, 200, 200, 200, 200]),
        ("proxy.read_only", "true", "", [403, 403, 200, 200, 200, 403, 200]),
        ("proxy.allow", "* /v3/**", "", [403; 7]),
        ("proxy.allow", "* /_sidecar/v1/merchants/*", "", [403, 403, 403, 200, 403, 200, 403]),
        ("proxy.allow", "* /_sidecar/v1/**", "", [200, 400, 200, 200, 200, 200, 200]),
    ] {
        let sidecar = clover.sidecar().set(setting, value).connected().await;
        assert_eq!(statuses(&sidecar, bearer).await, expected, "{setting}: {value}");
    }

    let sidecar = clover.sidecar().start().await;
    let request = sidecar.request(Method::GET, "/_sidecar/v1/merchants");
    Reply::of(request.header("origin", "https://shop.example")).await.error(403, "forbidden");
}

#[tokio::test]
async fn drop_in_mode_refuses_consents_and_wants_the_key_for_a_list_and_the_placeholder_for_a_check()
 {
    const KEY: &str = "a-caller-key-for-one-test-0123456789";
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().drop_in().set("proxy.key", KEY).start().await;
    let code = clover.code(&clover.merchant(0)).await;
    let exchange = json!({"client_id": clover.app_id(), "client_secret": KEY, "code": code});
    let placeholder = token_in(&sidecar, &sidecar.post("/oauth/v2/token", exchange).await);

    assert_eq!(statuses(&sidecar, KEY).await, [403, 403, 200, 401, 401, 401, 200]);
    assert_eq!(statuses(&sidecar, &placeholder).await, [403, 403, 403, 200, 200, 200, 200]);
}

#[tokio::test]
async fn a_malformed_request_is_refused_with_the_fields_name() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let long = format!("{CALLBACK}/{}", "x".repeat(2048));
    let unfit = ["", "/callback", "javascript:alert(1)", "ftp://localhost/", "http://a/#b", &long];
    for uri in unfit.into_iter().chain(["http://a/?state=mine", "http://a/?next=b&error=c"]) {
        let reply = sidecar.api(Method::POST, "/consents", json!({"redirect_uri": uri})).await;
        assert_has(&reply.error(400, "bad_request"), "redirect_uri: ");
    }
    for (path, body, named) in [
        ("/consents", json!({}), "redirect_uri"),
        ("/consents", json!([CALLBACK]), "JSON object"),
        ("/consents", json!({"redirect_uri": CALLBACK, "merchant_id": "a/b"}), "merchant_id: "),
        ("/consents", json!({"redirect_uri": CALLBACK, "sign_in": "true"}), "sign_in: "),
        // Ignoring this one would make a sign-in replace the grant.
        ("/consents", json!({"redirect_uri": CALLBACK, "signIn": true}), "signIn: "),
        ("/consents/finish", json!({"attempt": "a", "query": {"code": "b"}}), "query: "),
    ] {
        assert_has(&sidecar.api(Method::POST, path, body).await.error(400, "bad_request"), named);
    }
    for query in
        ["limit=0", "limit=1001", "limit=-1", "state=happy", "after=a.b", "after=null", "page=2"]
    {
        let reply = sidecar.api(Method::GET, &format!("/merchants?{query}"), Value::Null).await;
        assert_has(
            &reply.error(400, "bad_request"),
            &format!(" {}: ", query.split('=').next().unwrap()),
        );
    }
    assert_has(
        &sidecar.get("/_sidecar/v1/consents").await.error(403, "forbidden"),
        "POST /consents",
    );
    assert_has(&sidecar.get("/_sidecar/v1/merchants/").await.error(400, "bad_request"), "empty");
}

#[tokio::test]
async fn a_body_that_is_too_large_is_refused_before_it_is_sent() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let mut caller = sidecar.raw().await;
    caller.write("POST /_sidecar/v1/consents HTTP/1.1\r\nHost: localhost\r\nContent-Length: 300000\r\n\r\n").await;
    assert_has(&caller.reply().await.error(400, "bad_request"), "larger than the limit");
}

/// Some generators of clients cannot read a choice among constants.
#[tokio::test]
async fn the_document_gives_states_and_reasons_as_plain_enums() {
    let clover = Clover::start().await;
    let document = clover.sidecar().start().await.get("/_sidecar/v1/openapi.json").await.ok();
    for (name, value) in
        [("State", "connected"), ("Reason", "expired"), ("ConsentFailure", "denied")]
    {
        let schema = &document["components"]["schemas"][name];
        assert!(schema["enum"].as_array().is_some_and(|it| it.contains(&json!(value))), "{schema}");
    }
}

#[tokio::test]
async fn the_implicit_flow_is_refused() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("clover.flow", "implicit").start().await;
    assert_eq!(statuses(&sidecar, "").await[..2], [403, 403]);
}
