//! The stated limits: each is above what users bring, and gets a clear refusal.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::harness::*;

#[tokio::test]
async fn a_large_head_works_up_to_its_limit_and_is_refused_beyond() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let line = |length| format!("GET /v9?{} HTTP/1.1\r\n", "<".repeat(length));
    let headers = |count, length| {
        (0..count).map(|n| format!("x-{n}: {}\r\n", "v".repeat(length))).collect::<String>()
    };

    let mut caller = sidecar.raw().await;
    caller.write(line(16_000) + &headers(100, 150) + "\r\n").await;
    let (sent, sent_headers) = upstream.accept().await.head().await;
    assert!(sent.len() > 48_000 && sent_headers.len() > 100);

    for (head, cause) in [
        (line(17_000), "16 KiB"),
        (line(0) + &headers(101, 1), "100 headers"),
        (line(0) + &headers(4, 9000), "32 KiB"),
        ("GET v3/merchants HTTP/1.1\r\n".into(), "not valid"),
        ("GET /a b HTTP/1.1\r\n".into(), "%20"),
        ("\x16\x03\x01\x02\x00\x01".into(), "http://"),
    ] {
        let mut caller = sidecar.raw().await;
        assert_has(&caller.exchange(head + "\r\n").await.error(400, "bad_request"), cause);
        assert_eq!(caller.rest().await, "");
    }
}

#[tokio::test]
async fn slow_heads_slow_bodies_and_idle_connections_time_out() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("proxy.header_timeout", "1s").set("proxy.body_timeout", "1s");
    let sidecar = launch.set("proxy.idle_timeout", "3s").connected().await;
    let starts = [
        (String::new(), ""),
        ("\r\n".into(), ""),
        (format!("GET {ITEMS} HTTP/1.1\r\nx: "), "headers did not arrive"),
        (format!("POST {ITEMS} HTTP/1.1\r\ncontent-length: 9\r\n\r\n{{"), "proxy.body_timeout"),
        (format!("GET {ITEMS} HTTP/1.1\r\n\r\n"), "200 OK"),
    ];
    let run = async |(start, expected)| {
        let mut caller = sidecar.raw().await;
        caller.write(start).await;
        assert_has(&caller.rest().await, expected);
    };
    join_all(starts.map(run)).await;
}

#[tokio::test]
async fn a_connection_beyond_the_limit_is_told_so() {
    let clover = Clover::start().await;
    let sidecar = clover
        .sidecar()
        .set("proxy.max_connections", 2)
        .set("proxy.header_timeout", "2m")
        .connected()
        .await;
    let open = [sidecar.raw().await, sidecar.raw().await];
    sidecar.connections_are(2).await;
    assert_has(&sidecar.get(ITEMS).await.error(429, "rate_limited"), "too many connections");
    drop(open);
    sidecar.connections_are(0).await;
    sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn running_out_of_descriptors_does_not_end_a_listener() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().limited("-n 48").await;
    sidecar.consent(&clover.merchant(0)).await;
    let flood = join_all((0..60).map(|_| sidecar.raw())).await;
    sidecar.logged("cannot accept connections").await;
    drop(flood);
    eventually("a call works again", async || sidecar.get(ITEMS).await.status == 200).await;
}

#[tokio::test]
async fn a_thousand_bad_connections_and_a_flood_of_uploads_fit_in_64_mib() {
    let clover = Clover::with(|options| options.behaviour.limits = true).await;
    let launch = clover.sidecar().paced().set("log.level", "info").set("proxy.body_timeout", "8s");
    // The kernel refuses the process any more writable memory than this.
    let sidecar = launch.limited("-d 65536").await;
    sidecar.consent(&clover.merchant(0)).await;
    let padding = vec![b'x'; 900_000];
    let pest = async |n: usize| {
        let mut caller = sidecar.raw().await;
        let post = format!("POST {ITEMS} HTTP/1.1\r\ncontent-length: 9000000\r\n\r\n");
        let (start, padding) = match n % 6 {
            0 => ("", &padding[..0]),
            1 | 2 => ("GET /v9 HTTP/1.1\r\nx: ", &padding[..30_000]),
            3 | 4 => (post.as_str(), &padding[..10]),
            _ => (post.as_str(), &padding[..]),
        };
        // A refusal may close the connection under any of these writes.
        let _ = caller.0.write_all(&[start.as_bytes(), padding].concat()).await;
        for _ in 0..start.len().min(4) {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let _ = caller.0.write_all(b"x").await;
        }
        caller.rest().await
    };
    let payment = async {
        let is_full = async || sidecar.metric(r#"errors_total{code="rate_limited"}"#).await > 0.0;
        eventually("the bodies fill their limit", is_full).await;
        sidecar.post(ITEMS, json!({"name": "Scone"})).await.ok();
    };
    let (endings, ()) = tokio::join!(join_all((0..1200).map(pest)), payment);
    assert!(endings.iter().any(|ending| ending.contains("16 MiB")));

    sidecar.post(ITEMS, json!({"name": "x".repeat(500_000)})).await.ok();
}

#[tokio::test]
async fn the_worst_allowed_load_fits_in_the_manifests_128_mib() {
    let (upstream, launch) = Upstream::start().await;
    let launch = launch.paced().set("limits.max_queued", 3000).set("limits.max_wait", "1h");
    let sidecar = launch.set("limits.token_concurrent", 1).set("log.level", "error").start().await;
    let mut blocker = sidecar.raw().await;
    blocker.write("GET /v9 HTTP/1.1\r\n\r\n").await;
    let _clover = upstream.accept().await;
    let at_first = sidecar.peak_memory();
    let request = |target: &str, headers: &str, length: usize| {
        let body = "x".repeat(length);
        format!("POST /v9?{target} HTTP/1.1\r\n{headers}content-length: {length}\r\n\r\n{body}")
    };
    let many = |count, size| -> String {
        (0..count).map(|n| format!("h{n}: {}\r\n", "x".repeat(size))).collect()
    };
    // First what fills each budget, and then the most that is free of them.
    let greedy = [
        request("", &many(1, 32_000), 4000),
        request("", &many(98, 320), 4000),
        request(&"<".repeat(16_000), &many(1, 16_000), 4000),
        request("", &many(1, 8200), 4000),
        request("", "", 250_000),
    ];
    let free = request("", &many(26, 1), 4000);
    let mut queued = Vec::new();
    for request in greedy.iter().cycle().take(1000).chain(std::iter::repeat(&free)) {
        let mut caller = sidecar.raw().await;
        caller.write(request).await;
        let mut is_queued = false;
        while !is_queued && caller.0.get_ref().try_read(&mut [0]).is_err() {
            is_queued = sidecar.metric("queued_calls").await > queued.len() as f64;
        }
        assert!(is_queued || *request != free);
        queued.extend(is_queued.then_some(caller));
        if queued.len() == 2040 {
            break;
        }
    }
    // A release build at work starts from 20 MiB, and this one from more.
    let peak = 20 + ((sidecar.peak_memory() - at_first) >> 20);
    assert!(peak < 128, "{peak} MiB");
}

#[tokio::test]
async fn a_flood_of_large_token_requests_stays_within_its_budget_and_stops_no_small_one() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().drop_in().set("proxy.key", "a-caller-key-0123456789");
    let sidecar = launch.set("log.level", "error").set("log.access", false).start().await;
    let at_first = sidecar.peak_memory();
    let unfinished = format!(
        "POST /oauth/v2/refresh HTTP/1.1\r\ncontent-length: 262144\r\n\r\n{}",
        " ".repeat(262_143)
    );
    let _flood = join_all((0..600).map(async |_| {
        let mut caller = sidecar.raw().await;
        caller.write(&unfinished).await;
        caller
    }))
    .await;
    let refused = r#"errors_total{code="rate_limited"}"#;
    eventually("most are refused", async || sidecar.metric(refused).await > 550.0).await;
    refresh_with(&sidecar, &clover.issue_pair(&clover.merchant(0)).refresh_token).await.ok();
    let grown = (sidecar.peak_memory() - at_first) >> 20;
    assert!(grown < 48, "{grown} MiB");
}
