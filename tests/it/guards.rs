//! What the application may not do, however it spells it.

use reqwest::Method;
use serde_json::json;

use crate::harness::*;

const KEY: &str = "a-caller-key-of-some-length";

#[tokio::test]
async fn no_spelling_reaches_a_refused_route() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    clover.reset_observations();
    let mut caller = sidecar.raw().await;
    for path in ["/oauth/v2/refresh", "/oauth", "/v3/access_tokens/x", "/v3/access_tokens"] {
        for spelling in spellings(path).into_iter().chain([
            path.into(),
            format!("{path}/"),
            format!("{path}.json"),
        ]) {
            caller
                .exchange(format!("POST {spelling} HTTP/1.1\r\n\r\n"))
                .await
                .error(403, "forbidden");
        }
    }
    for method in ["TRACE", "trace", "TRACK", "get"] {
        caller.exchange(format!("{method} {ITEMS} HTTP/1.1\r\n\r\n")).await.error(403, "forbidden");
    }
    assert!(clover.journal().is_empty());
}

#[tokio::test]
async fn no_spelling_or_override_gets_past_the_allow_list() {
    let clover = Clover::start().await;
    let (first, second) = (clover.merchant(0), clover.merchant(1));
    let launch = clover.sidecar().set("proxy.allow", format!("GET /v3/merchants/{first}/items/**"));
    let sidecar = launch.set("merchants.default", &first).connected().await;
    sidecar.consent(&second).await;
    sidecar.get(ITEMS).await.ok();
    clover.reset_observations();

    let mut caller = sidecar.raw().await;
    let mut refused = async |request: String| {
        caller.exchange(format!("{request}\r\n\r\n")).await.error(403, "forbidden")
    };
    assert_has(&refused(format!("DELETE {ITEMS}/1 HTTP/1.1")).await, "proxy.allow");
    refused(format!("GET {ITEMS} HTTP/1.1\r\nx-clover-merchant-id: {second}")).await;
    for up in
        ["/..", "/%2e%2E", "/.%2e", "/..;", "%2F..", "%252F..", "\\..", "%5c..", "/%c0%ae%c0%ae"]
    {
        refused(format!("GET {ITEMS}{up}/employees HTTP/1.1")).await;
        refused(format!("GET {ITEMS}{up}{up}/{second}/items HTTP/1.1")).await;
    }
    for spelling in spellings(&format!("/v3/merchants/{first}/employees")) {
        refused(format!("GET {spelling} HTTP/1.1")).await;
    }
    for header in
        ["X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override", "X_HTTP_METHOD_OVERRIDE"]
    {
        refused(format!("GET {ITEMS}/1 HTTP/1.1\r\n{header}: DELETE")).await;
    }
    refused(format!("GET {ITEMS}/1?a=b;%5Fmethod=DELETE HTTP/1.1")).await;
    assert!(clover.journal().is_empty());
}

#[tokio::test]
async fn no_spelling_of_a_path_carries_another_merchants_token() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let mut caller = sidecar.raw().await;
    for spelling in ["/v3/merchants", "/v2/merchant", "/v1/merchants"]
        .map(|start| spellings(&format!("{start}/{}/x", clover.merchant(1))))
        .concat()
    {
        let reply = caller.exchange(format!("GET {spelling} HTTP/1.1\r\n\r\n")).await;
        assert!(reply.headers.contains_key("clover-sidecar-error"), "{spelling}");
    }
    assert!(clover.journal().iter().all(|call| call.is_under("/oauth")));
}

#[tokio::test]
async fn read_only_refuses_every_write() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("proxy.read_only", true).connected().await;
    for method in [Method::POST, Method::PUT, Method::PATCH, Method::DELETE] {
        let reply = Reply::of(sidecar.request(method, ITEMS).json(&json!({}))).await;
        assert_has(&reply.error(403, "forbidden"), "proxy.read_only");
    }
    sidecar.get(ITEMS).await.ok();
    assert_eq!(clover.calls_to("/v3").len(), 1);
}

#[tokio::test]
async fn the_guards_cover_the_sidecars_own_routes() {
    let clover = Clover::start().await;
    let resource = format!("/_sidecar/v1/merchants/{}", clover.merchant(0));
    for (guard, value, statuses) in [
        ("proxy.read_only", "true", [200, 403, 200]),
        ("proxy.allow", "GET /v3/**", [403, 403, 200]),
        ("proxy.allow", "GET /**", [200, 403, 200]),
        ("proxy.allow", "GET /v3/**, * /_sidecar/v1/merchants/*", [200, 200, 401]),
    ] {
        let sidecar = clover.sidecar().drop_in().set(guard, value).start().await;
        let placeholder = sidecar.connect_app(&clover.merchant(0)).await;
        let calls = [(Method::GET, &*resource), (Method::DELETE, &resource), (Method::GET, ITEMS)];
        for ((method, path), status) in calls.into_iter().zip(statuses) {
            let reply = Reply::of(sidecar.request(method, path).bearer_auth(&placeholder)).await;
            assert_eq!(reply.status, status, "{value}: {reply:?}");
        }
    }
}

#[tokio::test]
async fn web_pages_and_rebound_names_are_refused() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let mut caller = sidecar.raw().await;
    for (header, status) in [
        ("Host: shop.example", 403),
        ("Host: localhost.shop.example:4380", 403),
        ("Host: localhost\r\nHost: shop.example", 403),
        ("Origin: https://shop.example", 403),
        ("Origin: null", 403),
        ("Sec-Fetch-Site: cross-site", 403),
        ("Host: LOCALHOST:8080", 200),
        ("Host: [::1]:4380", 200),
        ("Origin: http://localhost:3000\r\nSec-Fetch-Site: same-site", 200),
    ] {
        assert_eq!(
            caller.exchange(format!("GET {ITEMS} HTTP/1.1\r\n{header}\r\n\r\n")).await.status,
            status,
            "{header}"
        );
    }
}

#[tokio::test]
async fn the_caller_key_is_required_and_stays_here() {
    let clover = Clover::start().await;
    let open = clover.sidecar().set("proxy.listen", "0.0.0.0:0");
    assert_has(&open.run(&["run"]).await.failed(2), "proxy.key_file");

    let sidecar = clover.sidecar().set("proxy.key", KEY).connected().await;
    let get = || sidecar.request(Method::GET, ITEMS);
    for request in
        [get(), get().header("clover-sidecar-key", &KEY[1..]), get().bearer_auth("placeholder")]
    {
        assert_has(&Reply::of(request).await.error(403, "forbidden"), "caller key");
    }
    let through = reqwest::Proxy::http(format!("http://app:{KEY}@{}", sidecar.proxy)).unwrap();
    let through = reqwest::Client::builder()
        .proxy(through)
        .build()
        .unwrap()
        .get(format!("{}{ITEMS}", clover.url()));
    for request in [
        get().header("clover-sidecar-key", KEY).header("host", "sidecar.svc"),
        get().bearer_auth(KEY),
        get().header("apikey", KEY),
        through,
    ] {
        Reply::of(request).await.ok();
    }
    assert!(!format!("{:?}{}", clover.journal(), sidecar.log()).contains(KEY));
}

#[tokio::test]
async fn ambiguous_framing_is_refused_and_closes_the_connection() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    for rest in [
        "content-length: 5\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
        "content-length: 0\r\ncontent-length: 40\r\n\r\n",
        "transfer-encoding: identity\r\n\r\n",
        "transfer-encoding : chunked\r\n\r\n0\r\n\r\n",
        "x: a\r\n transfer-encoding: chunked\r\n\r\n0\r\n\r\n",
        "transfer-encoding: chunked\r\n\r\n1\nx\r\n0\r\n\r\n",
    ] {
        let mut caller = sidecar.raw().await;
        let smuggled = format!("POST {ITEMS} HTTP/1.1\r\n{rest}GET {ITEMS} HTTP/1.1\r\n\r\n");
        caller.exchange(smuggled).await.error(400, "bad_request");
        assert_eq!(caller.rest().await, "", "{rest:?}");
    }
    assert!(clover.calls_to("/v3").is_empty());
}

/// Other ways to write `path`, which some server would take for it.
fn spellings(path: &str) -> Vec<String> {
    let mut spellings =
        vec![path.to_uppercase(), format!("/x/..{path}"), format!("/x/%2e%2e{path}")];
    for (index, letter) in path.char_indices().skip(1) {
        let (before, after) = (&path[..index], &path[index + 1..]);
        spellings.extend(
            ["%", "%25"].map(|escape| format!("{before}{escape}{:02x}{after}", letter as u8)),
        );
    }
    for (index, _) in path.match_indices('/') {
        let (before, after) = (&path[..index], &path[index + 1..]);
        spellings
            .extend(["//", "/./", "/;/", "/%20"].map(|slash| format!("{before}{slash}{after}")));
    }
    spellings.push(format!("/{}", path[1..].replace('/', ";a/")) + ";a");
    spellings
}
