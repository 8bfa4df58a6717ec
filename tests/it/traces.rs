//! Traces, and the `OTEL_*` variables.
#![cfg(feature = "otel")]

use reqwest::Method;
use serde_json::Value;
use tokio::io::AsyncReadExt;

use crate::harness::*;

#[tokio::test]
async fn spans_reach_an_otlp_receiver_and_continue_the_callers_trace() {
    const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
    const PARENT: &str = "b7ad6b7169203331";
    let (clover, (receiver, other)) = (Clover::start().await, Upstream::start().await);
    let launch = (clover.sidecar().paced().set("limits.token_per_second", 1))
        .var("OTEL_EXPORTER_OTLP_ENDPOINT", &other.variables["CLOVER_URLS_API"])
        .var("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json")
        .var("OTEL_EXPORTER_OTLP_HEADERS", "x-team=payments")
        .var("OTEL_BSP_SCHEDULE_DELAY", 3_600_000);
    let sidecar = launch.connected().await;
    clover.revoke_access_tokens(&clover.merchant(0));
    let call = sidecar.request(Method::GET, &format!("{ITEMS}?filter=name=private"));
    Reply::of(call.header("traceparent", format!("00-{TRACE}-{PARENT}-01"))).await.ok();

    let receive = async {
        let mut exporter = receiver.accept().await;
        let (line, mut headers) = exporter.head().await;
        assert_eq!(
            (line.as_str(), headers["x-team"].as_bytes()),
            ("POST /v1/traces HTTP/1.1", &b"payments"[..])
        );
        let body = exporter.body(&mut headers).await;
        exporter.write("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await;
        body
    };
    let (export, ()) = tokio::join!(receive, sidecar.stop());
    clover.assert_no_secret_in(&export);
    assert!(export.contains("clover-sidecar") && !export.contains("private"), "{export}");

    let export: Value = serde_json::from_str(&export).unwrap();
    let spans = export["resourceSpans"][0]["scopeSpans"][0]["spans"].as_array().unwrap();
    let span = |name: &str| {
        spans.iter().find(|span| span["name"] == name && span["traceId"] == TRACE).expect(name)
    };
    let call = span("GET /v3/merchants/{merchant}/**");
    assert_eq!(call["parentSpanId"], PARENT);
    for wanted in [&clover.merchant(0), "url.scheme", "http.route"] {
        assert_has(&call["attributes"].to_string(), wanted);
    }
    for child in ["wait in queue", "wait for token", "GET"] {
        assert_eq!(span(child)["parentSpanId"], call["spanId"]);
    }
    let client = spans.iter().filter(|span| span["kind"] == 3).map(Value::to_string);
    let [refused, resent] = client.collect::<Vec<_>>().try_into().unwrap();
    assert!(refused.contains("error.type") && refused.contains("server.address"), "{refused}");
    assert!(
        resent.contains("http.request.resend_count") && !resent.contains("error.type"),
        "{resent}"
    );
}

#[tokio::test]
async fn by_default_spans_are_protobuf_and_clovers_5xx_is_an_error() {
    let (clover, (receiver, other)) = (Clover::start().await, Upstream::start().await);
    let launch =
        clover.sidecar().var("OTEL_EXPORTER_OTLP_ENDPOINT", &other.variables["CLOVER_URLS_API"]);
    let sidecar = launch.var("OTEL_BSP_SCHEDULE_DELAY", 3_600_000).connected().await;
    clover.fault(Fault::on("/v3").status(503));
    assert_eq!(sidecar.get(ITEMS).await.status, 503);
    let receive = async {
        let mut exporter = receiver.accept().await;
        let (_, headers) = exporter.head().await;
        assert_eq!(headers["content-type"], "application/x-protobuf");
        let mut body = vec![0; headers["content-length"].to_str().unwrap().parse().unwrap()];
        exporter.0.read_exact(&mut body).await.unwrap();
        exporter.write("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await;
        String::from_utf8_lossy(&body).into_owned()
    };
    let (export, ()) = tokio::join!(receive, sidecar.stop());
    // The attribute as protobuf has it, on the server's span and on the client's.
    assert_eq!(export.matches("\x0a\x0aerror.type\x12\x05\x0a\x03503").count(), 2, "{export:?}");
}

/// Returns the settings of a sidecar that exports each span at once to `endpoint`.
fn exporting(clover: &Clover, endpoint: &str) -> Launch {
    clover.sidecar().var("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint).var("OTEL_BSP_SCHEDULE_DELAY", 10)
}

#[tokio::test]
async fn a_collector_that_fails_is_counted_and_logged_once_and_so_is_its_return() {
    let (clover, collector) = (Clover::start().await, Clover::start().await);
    let closed = ReservedPort::new();
    let down = exporting(&clover, &format!("http://{}", closed.address)).start().await;
    down.get(ITEMS).await;
    assert_has(&down.logged("cannot export traces").await.to_string(), "onnection refused");

    collector.fault(Fault::on("/v1/traces").status(400));
    let sidecar = exporting(&clover, &collector.url()).start().await;
    eventually("two exports have failed", async || {
        sidecar.get(ITEMS).await;
        sidecar.metric("trace_exports_failed_total").await >= 2.0
    })
    .await;
    collector.clear_faults();
    collector.fault(Fault::on("/v1/traces").status(200).body(""));
    sidecar.get(ITEMS).await;
    sidecar.logged("traces are exported again").await;
    assert_eq!(sidecar.log().matches("cannot export traces").count(), 1);
}

#[tokio::test]
async fn an_export_uses_the_certificates_and_the_compression_that_the_variables_name() {
    use rustls::pki_types::PrivateKeyDer;
    use rustls::server::WebPkiClientVerifier;

    let clover = Clover::start().await;
    let [server, client] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let mut clients = rustls::RootCertStore::empty();
    clients.add(client.cert.der().clone()).unwrap();
    let key = PrivateKeyDer::Pkcs8(server.signing_key.serialize_der().into());
    let provider = std::sync::Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(clients.into(), provider.clone());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier.build().unwrap())
        .with_single_cert(vec![server.cert.der().clone()], key);
    let acceptor = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(config.unwrap()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let key = clover.write("Key.pem", client.signing_key.serialize_pem());
    let launch = exporting(&clover, &format!("https://{}", listener.local_addr().unwrap()))
        .var("OTEL_EXPORTER_OTLP_CERTIFICATE", clover.write("CA.pem", server.cert.pem()))
        .var("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", clover.write("Own.pem", client.cert.pem()))
        .var("OTEL_EXPORTER_OTLP_TRACES_CLIENT_KEY", key)
        .var("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip");
    let sidecar = launch.start().await;
    sidecar.get(ITEMS).await;

    let accepted = tokio::time::timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
    let mut exporter = acceptor.accept(accepted.0).await.unwrap();
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(exporter.read_u8().await.unwrap());
    }
    assert_has(&String::from_utf8(head).unwrap(), "content-encoding: gzip");
    assert_eq!(exporter.read_u16().await.unwrap(), 0x1f8b);
}

#[tokio::test]
async fn an_export_gives_up_at_the_timeout_that_the_variable_names() {
    let (clover, collector) = (Clover::start().await, Clover::start().await);
    // The HTTP client's own default is 30 s, which would wait for this reply.
    collector.fault(Fault::on("/v1/traces").stall(std::time::Duration::from_secs(20)));
    let launch = exporting(&clover, &collector.url()).var("OTEL_EXPORTER_OTLP_TIMEOUT", 100);
    let sidecar = launch.start().await;
    sidecar.get(ITEMS).await;
    assert_has(&sidecar.logged("cannot export traces").await.to_string(), "timed out");
}

#[tokio::test]
async fn a_variable_that_cannot_be_honoured_is_named_and_stops_no_call() {
    let clover = Clover::start().await;
    let not_pem = clover.write("not.pem", "text");
    for (name, value) in [
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "zstd"),
        ("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "grpc"),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", "/no/such/file"),
        ("OTEL_EXPORTER_OTLP_TRACES_CERTIFICATE", &not_pem),
        ("OTEL_EXPORTER_OTLP_CLIENT_KEY", &not_pem),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "10s"),
        ("OTEL_TRACES_EXPORTER", "zipkin"),
    ] {
        let sidecar = exporting(&clover, &clover.url()).var(name, value).connected().await;
        assert_has(&sidecar.logged("traces are off").await.to_string(), name);
        sidecar.get(ITEMS).await.ok();
    }
}
