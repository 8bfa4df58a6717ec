//! A write is sent once or not at all, and its caller hears which.

use std::time::Duration;

use rustix::process::Signal;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::harness::*;

const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n{}";
const READ: &str = "GET /v9 HTTP/1.1\r\n\r\n";
const WRITE: &str = "POST /v9 HTTP/1.1\r\ncontent-length: 2\r\n\r\n{}";
const PAYMENTS: [&str; 3] = [
    "/connect/v1/payments",
    "/invoicingcheckoutservice/v1/checkouts",
    "/v3/merchants/M1/orders/O/payments",
];

/// Answers the next request on a connection of Clover's.
async fn answer(clover: &mut Raw, reply: &str) {
    let (_, mut headers) = clover.head().await;
    clover.body(&mut headers).await;
    clover.write(reply).await;
}

/// Makes a call that must come on a new connection, and returns Clover's end of that.
async fn call_anew(
    upstream: &Upstream,
    caller: &mut Raw,
    request: &str,
    reply: &str,
) -> (Raw, Reply) {
    caller.write(request).await;
    let mut clover = upstream.accept().await;
    answer(&mut clover, reply).await;
    (clover, caller.reply().await)
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_does_not_repeat_a_payment_that_outlasts_the_shutdown_on_the_successor() {
    for (timeout, signals) in [("1s", 1), ("1h", 2)] {
        let (clover, port) = (Clover::start().await, ReservedPort::new());
        let launch = clover.sidecar().set("proxy.listen", port.address);
        let mut old = launch.clone().set("shutdown.timeout", timeout).connected().await;
        let url = format!("http://{}{ITEMS}", port.address);
        clover.fault(Fault::on("/v3").method("POST").hold().after_acting().once());
        clover.reset_observations();
        // Only a request on a reused connection is repeated, so a read goes first.
        let post = ["--next", "--silent", "--noproxy", "*", "--json", r#"{"name":"Scone"}"#, &url];
        let mut curl = Command::new("curl");
        let curl =
            tokio::spawn(curl.args(["--silent", "--noproxy", "*", &url]).args(post).output());
        eventually("the write is at Clover", async || clover.journal().len() == 2).await;
        old.signal(Signal::INT);
        old.logged("shutting down").await;
        eventually("the port is free", async || {
            tokio::net::TcpStream::connect(port.address).await.is_err()
        })
        .await;
        let successor = launch.set("admin.socket", clover.path("next.sock").display());
        let _successor = successor.connected().await;
        (1..signals).for_each(|_| old.signal(Signal::INT));
        old.exit_code().await;
        assert_has(
            &String::from_utf8(curl.await.unwrap().unwrap().stdout).unwrap(),
            "may have acted",
        );
        assert_eq!(clover.calls_to("/v3").iter().filter(|call| call.method == "POST").count(), 1);
    }
}

#[tokio::test]
async fn at_the_exit_each_caller_hears_whether_its_call_has_left() {
    let (upstream, launch) = Upstream::start().await;
    let launch = launch.paced().set("limits.token_concurrent", 1);
    let sidecar = launch.set("shutdown.timeout", "300ms").start().await;
    let (mut sent, mut queued) = (sidecar.raw().await, sidecar.raw().await);
    sent.write(WRITE).await;
    let _clover = upstream.accept().await;
    queued.write(WRITE).await;
    sidecar.metric_is("queued_calls", 1).await;
    [Signal::USR1, Signal::USR2, Signal::QUIT].into_iter().for_each(|it| sidecar.signal(it));
    assert_has(&sent.reply().await.error(504, "upstream_timeout"), "may have acted");
    assert_has(&queued.reply().await.error(502, "upstream_unreachable"), "nothing was sent");
}

#[tokio::test]
async fn a_call_whose_caller_gives_up_while_the_connection_is_made_is_not_sent() {
    let (upstream, launch) = Upstream::start().await;
    // The handshake never ends, because this Clover speaks no TLS.
    let url = format!("https://{}", upstream.address());
    let sidecar =
        launch.set("clover.urls.api", url).set("proxy.connect_timeout", "1h").start().await;
    let mut caller = sidecar.raw().await;
    caller.write(WRITE).await;
    let mut clover = upstream.accept().await;
    caller.0.shutdown().await.unwrap();
    assert_has(&caller.reply().await.error(429, "rate_limited"), "it was not sent");
    clover.rest().await;
}

#[tokio::test]
async fn a_payment_never_takes_a_connection_that_has_carried_another_call() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let mut caller = sidecar.raw().await;
    let mut used = vec![call_anew(&upstream, &mut caller, READ, OK).await];
    for path in PAYMENTS {
        used.push(call_anew(&upstream, &mut caller, &WRITE.replace("/v9", path), OK).await);
    }
    assert!(used.iter().all(|(_, reply)| reply.status == 200));
}

#[tokio::test]
async fn a_write_replaces_an_idle_connection_and_every_call_heeds_the_announced_timeout() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let mut caller = sidecar.raw().await;
    let (mut first, _) = call_anew(&upstream, &mut caller, READ, OK).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    caller.write(READ).await;
    answer(&mut first, OK).await;
    caller.reply().await.ok();

    tokio::time::sleep(Duration::from_secs(1)).await;
    let brief = OK.replacen("\r\n", "\r\nkeep-alive: max=9, timeout=1\r\n", 1);
    let (mut second, reply) = call_anew(&upstream, &mut caller, WRITE, &brief).await;
    assert_eq!(reply.header("keep-alive"), "timeout=120");

    tokio::time::sleep(Duration::from_millis(600)).await;
    call_anew(&upstream, &mut caller, READ, OK).await.1.ok();
    assert_eq!((first.rest().await, second.rest().await), (String::new(), String::new()));
}

#[tokio::test]
async fn a_refusal_before_the_body_says_that_the_connection_closes_and_lets_the_body_come() {
    let sidecar = Clover::start().await.sidecar().start().await;
    let mut caller = sidecar.raw().await;
    let after_the_body = caller.exchange(WRITE.replace("/v9", "/v3/merchants/M1/items")).await;
    after_the_body.error(503, "not_connected");
    assert!(!after_the_body.headers.contains_key("connection"));

    caller.write("POST /oauth/x HTTP/1.1\r\ncontent-length: 30000000\r\n\r\n").await;
    for _ in 0..30 {
        caller.write(vec![b'x'; 1_000_000]).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let reply = caller.reply().await;
    reply.error(403, "forbidden");
    assert_eq!(reply.header("connection"), "close");
}

#[tokio::test]
async fn the_last_reply_of_a_connection_arrives_whole_whatever_the_caller_sends_meanwhile() {
    let run = async |(head, exits, pause): (&str, bool, u64)| {
        let (upstream, launch) = Upstream::start().await;
        let sidecar = launch.start().await;
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        // Most of the reply then has to wait in the sidecar's buffer.
        socket.set_recv_buffer_size(4096).unwrap();
        let mut caller = Raw::new(socket.connect(sidecar.proxy.parse().unwrap()).await.unwrap());
        caller.write(format!("POST /v9 {head}\r\ncontent-length: 2\r\n\r\n{{}}")).await;
        let mut clover = upstream.accept().await;
        if exits {
            sidecar.signal(Signal::TERM);
            sidecar.logged("shutting down").await;
        }
        let body = "x".repeat(40_000);
        answer(&mut clover, &format!("HTTP/1.1 200 OK\r\ncontent-length: 40000\r\n\r\n{body}"))
            .await;
        for _ in 0..2 {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            caller.write(READ).await;
        }
        assert_eq!(caller.reply().await.body, body);
    };
    let closing = "HTTP/1.1\r\nconnection: close";
    let cases = [
        (closing, false, 200),
        ("HTTP/1.0", false, 200),
        ("HTTP/1.1", true, 200),
        (closing, false, 2500),
    ];
    futures_util::future::join_all(cases.map(run)).await;
}

#[tokio::test]
async fn clovers_early_answer_to_an_upload_arrives() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    for length in [1_000_000, 20_000_000].repeat(10) {
        let mut caller = sidecar.raw().await;
        let head = format!("POST /v9 HTTP/1.1\r\ncontent-length: {length}\r\n\r\n");
        let refuse = async {
            let mut clover = upstream.accept().await;
            clover.head().await;
            clover.write("HTTP/1.1 413 Large\r\ncontent-length: 3\r\n\r\nbig").await;
        };
        tokio::join!(caller.write(head + &"x".repeat(length)), refuse);
        let reply = caller.reply().await;
        assert_eq!((reply.status, &*reply.body), (413, "big"));
        assert_eq!(reply.headers.contains_key("connection"), length > 1 << 20);
    }
}

#[tokio::test]
async fn an_odd_head_does_not_turn_a_success_into_a_failure_or_into_silence() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    for (method, status, rest, expected) in [
        ("POST", 204, "content-encoding: br\r\n\r\n", 204),
        ("GET", 304, "content-encoding: br\r\n\r\n", 304),
        ("HEAD", 200, "content-encoding: br\r\ncontent-length: 9\r\n\r\n", 200),
        ("POST", 201, "content-encoding: br\r\ncontent-length: 0\r\n\r\n", 201),
        ("POST", 201, "content-encoding: br\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n", 201),
        ("POST", 201, "content-encoding: br\r\ncontent-length: 1\r\n\r\nx", 502),
        ("POST", 201, "content-length: 2, 2\r\n\r\n{}", 201),
    ] {
        let mut caller = sidecar.raw().await;
        caller.write(format!("{method} /v9 HTTP/1.1\r\n\r\n")).await;
        let reply = format!("HTTP/1.1 {status} X\r\nconnection: close\r\n{rest}");
        answer(&mut upstream.accept().await, &reply).await;
        assert_eq!(caller.reply_head().await.status, expected, "{reply}");
    }
}

#[tokio::test]
async fn a_decoded_reply_keeps_no_header_about_the_coded_bytes() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let coded = "HTTP/1.1 304 X\r\ncontent-encoding: gzip\r\ncontent-md5: a\r\ndigest: a\r\n\
        content-digest: a\r\nrepr-digest: a\r\naccept-ranges: bytes\r\netag: \"a\"\r\n\r\n";
    let (_, reply) = call_anew(&upstream, &mut sidecar.raw().await, READ, coded).await;
    let names: Vec<_> = reply.headers.keys().map(|name| name.as_str()).collect();
    assert_eq!((names, reply.header("etag")), (vec!["etag", "keep-alive", "date"], "W/\"a\""));
}
