//! A Clover that echoes the credential, and replies of every size.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use reqwest::Method;
use tokio::io::AsyncReadExt;

use crate::harness::*;

const GET: &str = "GET /v9 HTTP/1.1\r\nte: trailers\r\n\r\n";
const MIB: usize = 1 << 20;

#[tokio::test]
async fn a_credential_in_the_head_or_a_trailer_is_masked() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let (token, secret) = (Upstream::TOKEN, launch.clover.app_secret());
    let mut caller = sidecar.raw().await;
    caller.write("GET /v9 HTTP/1.1\r\nte: trailers\r\nconnection: close\r\n\r\n").await;
    let mut clover = upstream.accept().await;
    clover.head().await;
    let echo = format!(
        "HTTP/1.1 302 {token}\r\nlocation: /in?t={token}&s={secret}\r\nx-{token}: 1\r\ntrailer: x-sum\r\n\
         transfer-encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nx-sum: <{token}>\r\n\r\n"
    );
    clover.write(echo).await;

    let reply = caller.rest().await;
    assert!(!reply.contains(token) && !reply.contains(secret), "{reply}");
    assert_has(&reply, &format!("location: /in?t={}&s={}\r\n", mask(token), mask(secret)));
    assert_has(&reply, &format!("x-sum: <{}>\r\n", mask(token)));
}

#[tokio::test]
async fn a_credential_in_a_body_split_at_any_byte_is_masked_plain_or_gzip() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let (token, secret) = (Upstream::TOKEN, launch.clover.app_secret());
    let body = format!("é {token}{secret} {} {}", &token[..20], &token[..9]);
    let expected = body.replace(token, &mask(token)).replace(secret, &mask(secret));
    let mut caller = sidecar.raw().await;
    caller.write(GET).await;
    let mut clover = upstream.accept().await;
    for (encoding, sent) in
        [("identity", body.clone().into_bytes()), ("gzip", gzip(body.as_bytes()))]
    {
        for (first, second) in (1..sent.len()).map(|cut| sent.split_at(cut)) {
            clover.head().await;
            let head = format!(
                "HTTP/1.1 200 OK\r\ncontent-encoding: {encoding}\r\ntransfer-encoding: chunked\r\n\r\n"
            );
            clover
                .write([head.into_bytes(), chunk(first), chunk(second), chunk(b"")].concat())
                .await;
            let reply = caller.reply().await;
            assert_eq!(reply.body, expected);
            assert_ne!(reply.header("content-encoding"), "gzip");
            caller.write(GET).await;
        }
    }
}

#[tokio::test]
async fn the_token_of_a_refused_attempt_is_masked_in_the_replays_reply() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    sidecar.get(ITEMS).await.ok();
    let old = clover.calls_to("/v3")[0].bearer().unwrap().to_owned();
    clover.fault(Fault::on("/v3").status(401).once());
    clover.fault(Fault::on("/v3").status(400).body(format!("{old} {{credential}}")));
    let reply = sidecar.get(ITEMS).await;
    assert!(
        reply.body.len() > 2 * old.len() && reply.body.bytes().all(|byte| b"* ".contains(&byte)),
        "{reply:?}"
    );
}

#[tokio::test]
async fn a_reply_that_cannot_be_scanned_is_not_passed_on() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    for header in
        ["content-encoding: br", "content-encoding: gzip, gzip", "transfer-encoding: deflate"]
    {
        let answer = async {
            let mut clover = upstream.accept().await;
            clover.head().await;
            clover
                .write(format!(
                    "HTTP/1.1 200 OK\r\n{header}\r\nconnection: close\r\n\r\n{}",
                    Upstream::TOKEN
                ))
                .await;
        };
        assert_has(
            &tokio::join!(sidecar.get("/v9"), answer).0.error(502, "upstream_failed"),
            "encoding",
        );
    }
    let packed = gzip(Upstream::TOKEN.repeat(9).as_bytes());
    for body in [&packed[..packed.len() - 1], Upstream::TOKEN.as_bytes()] {
        let answer = async {
            let mut clover = upstream.accept().await;
            clover.head().await;
            clover
                .write(
                    [
                        b"HTTP/1.1 200 OK\r\ncontent-encoding: gzip\r\nconnection: close\r\n\r\n",
                        body,
                    ]
                    .concat(),
                )
                .await;
        };
        let whole = async { sidecar.request(Method::GET, "/v9").send().await?.bytes().await };
        assert!(tokio::join!(whole, answer).0.is_err(), "a cut or false gzip stream is an error");
    }
}

#[tokio::test]
async fn a_gibibyte_streams_each_way_to_a_slow_reader_in_flat_memory() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let block: Vec<_> = std::iter::repeat_with({
        let mut rng = fastrand::Rng::with_seed(1);
        move || rng.u8(..)
    })
    .take(MIB)
    .collect();
    let pour = async |to: &mut Raw| {
        for _ in 0..1024 {
            to.write(&block).await;
        }
    };
    let mut caller = sidecar.raw().await;
    caller.write(format!("POST /v9 HTTP/1.1\r\ncontent-length: {}\r\n\r\n", 1024 * MIB)).await;
    let before = sidecar.peak_memory();
    let receive = async {
        let mut clover = upstream.accept().await;
        clover.head().await;
        sip(&mut clover, &block, 1024).await;
        clover
    };
    let (mut clover, ()) = tokio::join!(receive, pour(&mut caller));

    clover.write(format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n", 1024 * MIB)).await;
    assert_eq!(caller.reply_head().await.status, 200);
    tokio::join!(pour(&mut clover), sip(&mut caller, &block, 1024));
    assert!(
        sidecar.peak_memory() - before < 16 * MIB,
        "from {before} to {}",
        sidecar.peak_memory()
    );
}

#[tokio::test]
async fn a_highly_compressed_reply_decodes_in_flat_memory() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let (block, before) = (vec![b'0'; MIB], sidecar.peak_memory());
    let packed = gzip(&block.repeat(64)).repeat(4);
    let mut caller = sidecar.raw().await;
    // HTTP/1.0 has no chunks to take apart.
    caller.write("GET /v9 HTTP/1.0\r\n\r\n").await;
    let mut clover = upstream.accept().await;
    clover.head().await;
    let head = format!(
        "HTTP/1.1 200 OK\r\ncontent-encoding: gzip\r\ncontent-length: {}\r\n\r\n",
        packed.len()
    );
    let read = async {
        caller.reply_head().await;
        sip(&mut caller, &block, 256).await;
    };
    tokio::join!(clover.write([head.into_bytes(), packed].concat()), read);
    assert_eq!(caller.rest().await, "");
    assert!(
        sidecar.peak_memory() - before < 16 * MIB,
        "from {before} to {}",
        sidecar.peak_memory()
    );
}

/// Reads `count` copies of `block`, with pauses long enough for every buffer on the way to fill.
async fn sip(from: &mut Raw, block: &[u8], count: usize) {
    let mut read = vec![0; block.len()];
    for index in 0..count {
        if index % 128 == 0 {
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
        from.0.read_exact(&mut read).await.unwrap();
        assert!(read == block, "block {index} differs");
    }
}

fn mask(secret: &str) -> String {
    "*".repeat(secret.len())
}

fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

fn chunk(data: &[u8]) -> Vec<u8> {
    [format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat()
}
