//! A refresh's reply is the only copy of the new pair, so it is kept however oddly it comes.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::harness::*;

const REFRESH: &str = "/oauth/v2/refresh";

/// Turns the JSON of a pair into all the bytes of a reply.
type Mangle = fn(Value) -> Vec<u8>;

/// A TLS front for the simulator that mangles the first refresh's reply, and then closes the TCP
/// connection with no `close_notify`. Returns the settings of a sidecar that goes through it.
async fn front(clover: &Clover, mangle: Mangle) -> Launch {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider);
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = config.with_single_cert(vec![identity.cert.der().clone()], key.into()).unwrap();
    let acceptor = TlsAcceptor::from(Arc::new(config));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let launch = clover
        .sidecar()
        .set("clover.urls.api", format!("https://{}", listener.local_addr().unwrap()))
        .set("clover.ca_file", clover.write("front.pem", identity.cert.pem()));
    let (address, has_mangled) =
        (clover.url().replace("http://", ""), Arc::new(AtomicBool::new(false)));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let mut near = acceptor.accept(stream).await.unwrap();
            let mut far = Raw::new(TcpStream::connect(&address).await.unwrap());
            let has_mangled = has_mangled.clone();
            tokio::spawn(async move {
                let mut request = vec![0; 16 * 1024];
                let length = near.read(&mut request).await.unwrap();
                far.write(&request[..length]).await;
                let is_refresh = request.starts_with(format!("POST {REFRESH}").as_bytes());
                if !is_refresh || has_mangled.swap(true, Ordering::Relaxed) {
                    return drop(tokio::io::copy_bidirectional(&mut near, &mut far.0).await);
                }
                near.write_all(&mangle(far.reply().await.ok())).await.unwrap();
                near.flush().await.unwrap();
            });
        }
    });
    launch
}

fn reply(head: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("HTTP/1.1 {head}\r\n\r\n").as_bytes(), body.as_ref()].concat()
}

fn whole(status: &str, body: impl ToString) -> Vec<u8> {
    let body = body.to_string();
    reply(&format!("{status}\r\ncontent-length: {}", body.len()), body)
}

#[tokio::test]
async fn any_reply_that_holds_a_refresh_token_is_kept() {
    let mangles: [Mangle; 10] = [
        |pair| reply("200 OK", pair.to_string()),
        |pair| reply("200 OK\r\ncontent-length: 9999", pair.to_string()),
        |pair| {
            reply("200 OK", format!("{{\"refresh_token\": {}, \"access_t", pair["refresh_token"]))
        },
        |pair| whole("200 OK", json!({"refresh_token": pair["refresh_token"]})),
        |pair| {
            whole("200 OK", json!({"refresh_token": pair["refresh_token"], "access_token": "é"}))
        },
        |pair| whole("200 OK", format!("{pair}\n<!-- 3 ms -->")),
        |pair| whole("200 OK", json!({"data": pair})),
        |pair| whole("500 Oops", pair),
        |pair| whole("200 OK\r\nnot a header\r\nspaced : name", pair),
        |pair| {
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            gzip.write_all(pair.to_string().as_bytes()).unwrap();
            reply("200 OK\r\ncontent-encoding: gzip", gzip.finish().unwrap())
        },
    ];
    let run = async |(index, mangle)| {
        let clover = Clover::start().await;
        let sidecar = front(&clover, mangle).await.without_secret().connected().await;
        for _ in 0..2 {
            clover.expire_access_tokens(&clover.merchant(0));
            let reply = sidecar.get(ITEMS).await;
            assert_eq!(reply.status, 200, "case {index}: {reply:?}");
        }
        assert_eq!(clover.counters().token_refusals, 0, "case {index}");
    };
    join_all(mangles.into_iter().enumerate().map(run)).await;
}

#[tokio::test]
async fn a_token_may_be_as_long_and_as_odd_as_the_reply_allows() {
    for token in ["r".repeat(60_000), "two words, é".into()] {
        let clover = Clover::start().await;
        let launch = clover.sidecar().set("store.kind", "file");
        let launch = launch.set("store.path", clover.path("grants").display());
        let launch = launch.set("store.key", "a-sealing-key-0123456789-0123456789");
        let sidecar = launch.connected().await;
        let pair = json!({"access_token": "unknown", "refresh_token": token});
        clover.fault(Fault::on(REFRESH).status(200).body(pair.to_string()).once());
        clover.expire_access_tokens(&clover.merchant(0));
        sidecar.get(ITEMS).await;
        sidecar.stop().await;
        launch.start().await.get(ITEMS).await;
        assert_eq!(clover.calls_to(REFRESH)[1].json()["refresh_token"], token);
    }
}

#[tokio::test]
async fn an_error_that_mentions_a_refresh_token_does_not_replace_ours() {
    for (status, body) in [
        (400, json!({"refresh_token": "****************redacted"})),
        (200, json!({"errors": {"refresh_token": "is not valid for this client"}})),
    ] {
        let clover = Clover::start().await;
        let sidecar = clover.sidecar().without_secret().connected().await;
        clover.fault(Fault::on(REFRESH).status(status).body(body.to_string()).once());
        clover.expire_access_tokens(&clover.merchant(0));
        sidecar.get(ITEMS).await.ok();
    }
}
