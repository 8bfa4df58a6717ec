//! What reaches Clover, what comes back, and what happens when a connection fails.

use reqwest::Method;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::harness::*;

const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n{}";

#[tokio::test]
async fn raw_filter_characters_work_anywhere_on_a_connection() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let get =
        "GET /v3/merchants/current/orders?filter=createdTime>=1&filter=total<500 HTTP/1.1\r\n\r\n";
    let body = json!({"name": get, "price": 1}).to_string();
    let post = format!(
        "POST {ITEMS} HTTP/1.1\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    let mut caller = sidecar.raw().await;
    caller.write([get, get, &post, get].concat()).await;
    for is_list in [true, true, false, true] {
        let reply = caller.reply().await.ok();
        if is_list {
            let orders = reply["elements"].as_array().unwrap();
            assert!(
                !orders.is_empty()
                    && orders.iter().all(|order| order["total"].as_u64().unwrap() < 500)
            );
        } else {
            assert_eq!(reply["name"], get);
        }
    }
}

#[tokio::test]
async fn targets_arrive_byte_for_byte() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let mut caller = sidecar.raw().await;
    caller.write("GET /v9/new HTTP/1.1\r\n\r\n").await;
    let mut clover = upstream.accept().await;
    clover.head().await;
    for target in [
        "/v3/merchants/M1/items/",
        "/v3/merchants/M1/orders?filter=a%3e%3D1&filter=b+c%20d&filter=&&x",
        "/v3/merchants/M1/orders?q=%7B%22a%22%7D|{b}[c]^\\&p=/../;%zz",
        "/v3/merchants/M1?",
    ] {
        clover.write(OK).await;
        caller.reply().await.ok();
        caller.write(format!("GET {target} HTTP/1.1\r\n\r\n")).await;
        assert_eq!(clover.head().await.0, format!("GET {target} HTTP/1.1"));
    }
}

#[tokio::test]
async fn the_callers_credentials_never_reach_clover_and_its_other_headers_do() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let mut caller = sidecar.raw().await;
    let request = "GET /v3/merchants/current/x?access_token=mine&a=1&ACCESS%5ftoken=mine&access_token HTTP/1.1\r\n\
        Host: localhost\r\nAuthorization: Bearer mine\r\nAuthorization: Basic mine\r\nProxy-Authorization: mine\r\n\
        Connection: authorization, x-hop, Upgrade\r\nX-Hop: mine\r\nUpgrade: h2c\r\nHTTP2-Settings: mine\r\n\
        Apikey: mine\r\nAccept-Encoding: br\r\nX-Twice: 1\r\nX-Twice: 2\r\n\r\n";
    caller.write(request).await;
    let mut clover = upstream.accept().await;
    let (line, headers) = clover.head().await;

    assert_eq!(line, "GET /v3/merchants/M1/x?a=1 HTTP/1.1");
    let mut sent: Vec<_> = headers
        .iter()
        .map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()))
        .collect();
    sent.sort();
    let expected = [
        "accept-encoding: gzip".into(),
        format!("authorization: Bearer {}", Upstream::TOKEN),
        format!("host: {}", launch.variables["CLOVER_URLS_API"].trim_start_matches("http://")),
        format!("user-agent: clover-sidecar/{}", env!("CARGO_PKG_VERSION")),
        "x-twice: 1".into(),
        "x-twice: 2".into(),
    ];
    assert_eq!(sent, expected);

    let redirect = "HTTP/1.1 302 Found\r\nlocation: /there\r\nconnection: x-hop\r\nx-hop: 1\r\n\
        clover-sidecar-error: forged\r\ncontent-length: 0\r\n\r\n";
    clover.write(redirect).await;
    let reply = caller.reply().await;
    assert_eq!((reply.status, reply.header("location")), (302, "/there"));
    assert_eq!((reply.header("x-hop"), reply.header("clover-sidecar-error")), ("", ""));
}

#[tokio::test]
async fn every_kind_of_body_works_on_one_connection() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let mut caller = sidecar.raw().await;
    caller.write("POST /v9 HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 3\r\n\r\n").await;
    assert_eq!(caller.reply().await.status, 100);
    let mut clover = None;
    let chunked =
        "HTTP/1.1 209 Canceled\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n2\r\nbc\r\n0\r\n\r\n";
    for (request, body, answer, expected) in [
        ("abc", "abc", OK, (200, "{}")),
        (
            "PUT /v9 HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n1\r\ny\r\n0\r\n\r\n",
            "xy",
            chunked,
            (209, "abc"),
        ),
        ("POST /v9 HTTP/1.1\r\n\r\n", "", "HTTP/1.1 204 No Content\r\n\r\n", (204, "")),
        (
            "GET /v9 HTTP/1.1\r\n\r\n",
            "",
            "HTTP/1.1 304 Not Modified\r\ncontent-encoding: gzip\r\n\r\n",
            (304, ""),
        ),
        (
            "DELETE /v9 HTTP/1.1\r\ncontent-length: 2\r\n\r\n[]",
            "[]",
            "HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n",
            (200, ""),
        ),
        (
            "HEAD /v9 HTTP/1.1\r\n\r\n",
            "",
            "HTTP/1.1 200 OK\r\ncontent-length: 77\r\n\r\n",
            (200, ""),
        ),
        (
            "GET /v9 HTTP/1.1\r\n\r\n",
            "",
            "HTTP/1.0 200 OK\r\n\r\nuntil the end",
            (200, "until the end"),
        ),
    ] {
        caller.write(request).await;
        if clover.is_none() {
            clover = Some(upstream.accept().await);
        }
        let connection = clover.as_mut().unwrap();
        let (_, mut headers) = connection.head().await;
        assert_eq!(connection.body(&mut headers).await, body);
        assert!(!headers.contains_key("expect"));
        connection.write(answer).await;
        clover.take_if(|_| answer.starts_with("HTTP/1.0"));
        let is_head = request.starts_with("HEAD");
        let reply = if is_head { caller.reply_head().await } else { caller.reply().await };
        assert_eq!((reply.status, reply.body.as_str()), expected);
        assert!(!is_head || reply.header("content-length") == "77");
    }
}

#[tokio::test]
async fn a_post_that_clover_read_is_never_sent_again_and_a_get_on_a_stale_connection_is() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    sidecar.get(ITEMS).await.ok();
    clover.fault(Fault::on("/v3").hang_up().once());
    sidecar.get(ITEMS).await.ok();
    assert_eq!(sidecar.metric(r#"replays_total{reason="stale_connection"}"#).await, 1.0);

    for method in [Method::POST, Method::PUT, Method::DELETE] {
        sidecar.get(ITEMS).await.ok();
        clover.reset_observations();
        clover.fault(Fault::on("/v3").lose_reply().once());
        let reply = Reply::of(sidecar.request(method, ITEMS).json(&json!({"name": "Scone"}))).await;
        assert_has(&reply.error(502, "upstream_failed"), "may have acted");
        assert_eq!(clover.journal().len(), 1);
    }
}

#[tokio::test]
async fn a_post_after_clover_closed_the_idle_connection_gets_a_new_one() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let mut caller = sidecar.raw().await;
    for _ in 0..2 {
        caller.write("POST /v9 HTTP/1.1\r\n\r\n").await;
        let mut clover = upstream.accept().await;
        clover.head().await;
        clover.write(OK).await;
        caller.reply().await.ok();
        clover.hang_up().await;
    }
}

#[tokio::test]
async fn a_reply_cut_short_is_an_error_and_never_a_short_200() {
    for (gzip, chunked) in [(false, false), (false, true), (true, false), (true, true)] {
        let clover = Clover::with(|options| {
            (options.behaviour.gzip, options.behaviour.chunked) = (gzip, chunked)
        })
        .await;
        let sidecar = clover.sidecar().connected().await;
        clover.fault(Fault::on("/v3").cut_short().once());
        let whole = async { sidecar.request(Method::GET, ITEMS).send().await?.bytes().await };
        assert!(whole.await.is_err(), "gzip {gzip}, chunked {chunked}");
        sidecar.get(ITEMS).await.ok();
    }
}

#[tokio::test]
async fn connecting_replying_and_idling_each_have_a_time_limit() {
    let (upstream, launch) = Upstream::start().await;
    let launch = launch.set("proxy.reply_timeout", "1s").set("proxy.idle_timeout", "1s");
    let sidecar = launch.start().await;
    assert_has(
        &sidecar.post("/v9", json!({})).await.error(504, "upstream_timeout"),
        "may have acted",
    );
    assert_has(&upstream.accept().await.rest().await, "POST /v9");

    let mut caller = sidecar.raw().await;
    caller.write("GET /v9 HTTP/1.1\r\n\r\n").await;
    let mut clover = upstream.accept().await;
    clover.head().await;
    clover.write("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n1234").await;
    assert!(caller.rest().await.ends_with("\r\n\r\n1234"), "a stalled reply ends the connection");

    // It takes the connection and never begins TLS.
    let silent = launch.variables["CLOVER_URLS_API"].replace("http:", "https:");
    let authority = Clover::with(|options| options.tls = true).await;
    let launch =
        launch.set("clover.ca_file", authority.write("ca.pem", authority.ca_pem().unwrap()));
    sidecar.stop().await;
    let sidecar =
        launch.set("clover.urls.api", silent).set("proxy.connect_timeout", "200ms").start().await;
    assert_has(
        &sidecar.post("/v9", json!({})).await.error(502, "upstream_unreachable"),
        "within 200ms",
    );
    drop(upstream);
    assert_has(
        &sidecar.post("/v9", json!({})).await.error(502, "upstream_unreachable"),
        "nothing was sent",
    );
}

#[tokio::test]
async fn a_body_of_one_mib_is_replayed_and_a_larger_one_is_sent_once() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    for (size, statuses) in [(1 << 20, vec![401, 200]), ((1 << 20) + 1, vec![401])] {
        clover.revoke_access_tokens(&clover.merchant(0));
        clover.reset_observations();
        let body = format!(r#"{{"name":"{}"}}"#, "x".repeat(size - 11));
        let request =
            sidecar.request(Method::POST, ITEMS).header("content-type", "application/json");
        let reply = Reply::of(request.body(body.clone())).await;

        let calls = clover.calls_to("/v3");
        assert_eq!(calls.iter().map(|call| call.status.unwrap()).collect::<Vec<_>>(), statuses);
        assert!(calls.iter().all(|call| call.body == body));
        assert_eq!(reply.status, if statuses.len() == 2 { 200 } else { 503 });
        assert_eq!(clover.counters().refreshes, 1);
    }
}

#[tokio::test]
async fn a_large_upload_whose_token_has_just_died_is_safe_to_repeat_and_gets_no_401() {
    for is_drop_in in [false, true] {
        let clover = Clover::start().await;
        let merchant = clover.merchant(0);
        let launch = if is_drop_in { clover.sidecar().drop_in() } else { clover.sidecar() };
        let sidecar = launch.connected().await;
        let token = match is_drop_in {
            true => sidecar.connect_app(&merchant).await,
            false => format!("merchant:{merchant}"),
        };
        let item = json!({"name": "x".repeat(3 << 20)});
        let upload =
            || Reply::of(sidecar.request(Method::POST, ITEMS).bearer_auth(&token).json(&item));

        // The second round shows that the first has not used up the refreshes that a 401 may force.
        for _ in 0..2 {
            clover.expire_access_tokens(&merchant);
            let message = upload().await.error(503, "token_unavailable");
            assert_has(&message, "Clover has not acted");
            assert_has(&message, "safe to repeat");
            assert_eq!(upload().await.status, 200);
        }
    }
}

#[tokio::test]
async fn a_reply_that_breaks_at_once_still_shows_its_head_so_that_no_client_repeats_the_write() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    for rest in [
        "content-length: 100\r\n\r\n",
        "content-encoding: gzip\r\ncontent-length: 9\r\n\r\nnot gzip!",
    ]
    .repeat(10)
    {
        let mut caller = sidecar.raw().await;
        caller.write("POST /v9 HTTP/1.1\r\n\r\n").await;
        let mut clover = upstream.accept().await;
        clover.head().await;
        clover.write(format!("HTTP/1.1 200 OK\r\nconnection: close\r\n{rest}")).await;
        drop(clover);
        let reply = caller.rest().await;
        assert!(reply.starts_with("HTTP/1.1 200") && reply.ends_with(" GMT\r\n\r\n"), "{reply:?}");
    }
}

#[tokio::test]
async fn a_streaming_body_that_dribbles_or_breaks_is_blamed_and_not_clover() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("proxy.reply_timeout", "2s").connected().await;
    let start = format!(
        "POST {ITEMS} HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n120000\r\n{}\r\n",
        "x".repeat(0x120000)
    );
    let broken = sidecar.raw().await.exchange(format!("{start}oops")).await;
    assert_has(&broken.error(400, "bad_request"), "the body cannot be read");

    let mut caller = sidecar.raw().await;
    caller.write(start).await;
    eventually("the dribbling is cut off", async || {
        let _ = caller.0.write_all(b"1\r\nx\r\n").await;
        sidecar.metric(r#"errors_total{code="upstream_timeout"}"#).await == 1.0
    })
    .await;
    sidecar.logged("of the request's body left").await;
}
