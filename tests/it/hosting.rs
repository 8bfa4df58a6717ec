//! What a hosting platform and a slim image ask of the sidecar.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::*;

const KEY: &str = "a-caller-key-0123456789";

#[tokio::test]
async fn the_proxy_port_answers_a_health_check_with_no_key_and_any_host() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("proxy.key", KEY).set("shutdown.delay", "1h").start().await;
    let probe = async |rest: &str| {
        let request = format!("GET /_sidecar/ready{rest}\r\nhost: checks.example\r\n\r\n");
        sidecar.raw().await.exchange(request).await.status
    };
    assert_eq!(probe(" HTTP/1.1").await, 200);
    assert_eq!(probe("?merchant=any HTTP/1.1").await, 403);
    assert_eq!(probe(&format!("?merchant=any HTTP/1.1\r\nclover-sidecar-key: {KEY}")).await, 503);
    sidecar.signal(rustix::process::Signal::TERM);
    sidecar.logged("shutting down").await;
    assert_eq!(probe(" HTTP/1.1").await, 503);
}

#[tokio::test]
async fn a_proxy_client_is_challenged_for_its_login() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("proxy.key", KEY).connected().await;
    let (url, login) = (clover.url(), BASE64_STANDARD.encode(format!("app:{KEY}")));
    let mut client = sidecar.raw().await;
    for line in [format!("GET {url}{ITEMS}"), format!("CONNECT {}", &url["http://".len()..])] {
        let challenge = client.exchange(format!("{line} HTTP/1.1\r\n\r\n")).await;
        challenge.error(407, "forbidden");
        assert!(challenge.header("proxy-authenticate").starts_with("Basic realm="));
    }
    let again = format!("GET {url}{ITEMS} HTTP/1.1\r\nproxy-authorization: Basic {login}\r\n\r\n");
    client.exchange(again).await.ok();
    sidecar.get(ITEMS).await.error(403, "forbidden");
}

#[cfg(all(target_os = "linux", feature = "otel", feature = "postgres", feature = "redis"))]
#[tokio::test]
async fn a_system_with_no_roots_gets_the_built_in_ones_and_still_verifies() {
    let (clover, nobody) = (Clover::with(|options| options.tls = true).await, ReservedPort::new());
    let slim = clover.sidecar().var("SSL_CERT_FILE", clover.write("roots.pem", ""));
    let slim = slim.var("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", nobody.address));
    let sidecar = slim.clone().var("CLOVER_CA_FILE", "").taking_over("none").start().await;
    sidecar.logged("the built-in ones are used").await;
    let untrusted = call_with(&sidecar, "a-token-of-the-apps-own", ITEMS).await;
    assert_has(&untrusted.error(502, "upstream_unreachable"), "UnknownIssuer");

    let plain =
        Clover::start().await.sidecar().var("SSL_CERT_FILE", clover.path("roots.pem").display());
    for (kind, url) in
        [("postgres", "postgres://a@HOST/b?sslmode=verify-full"), ("redis", "rediss://HOST")]
    {
        let launch = plain.clone().set("store.kind", kind).set("store.key", "k".repeat(32));
        let url = url.replace("HOST", &nobody.address.to_string());
        let sidecar = launch.set("store.url", url).spawn().await;
        assert_has(&sidecar.logged("cannot follow the store").await.to_string(), "refused");
        sidecar.logged("the built-in ones are used").await;
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_listener_on_ipv6_falls_back_to_ipv4_where_there_is_none() {
    const NO_IPV6: &str = "#include <errno.h>\n#include <sys/syscall.h>\n#include <unistd.h>\n\
        int socket(int family, int type, int protocol) {\n\
            return family == 10 ? (errno = EAFNOSUPPORT, -1) : syscall(SYS_socket, family, type, protocol);\n\
        }";
    let clover = Clover::start().await;
    let (source, library) = (clover.write("no_ipv6.c", NO_IPV6), clover.path("no_ipv6.so"));
    let built = std::process::Command::new("cc")
        .args(["-shared", "-fPIC", &source, "-o"])
        .arg(&library)
        .status();
    assert!(built.unwrap().success());
    let launch = clover.sidecar().var("LD_PRELOAD", library.display()).var("PORT", 0);
    let sidecar = launch.set("proxy.key", KEY).set("proxy.listen", "[::]:$PORT").start().await;
    let port = sidecar.proxy.strip_prefix("0.0.0.0:").unwrap();
    let ready = clover.client().get(format!("http://127.0.0.1:{port}/_sidecar/ready"));
    assert_eq!(Reply::of(ready).await.status, 200);
}

#[tokio::test]
async fn the_help_of_run_names_what_a_first_run_needs() {
    let help = Clover::start().await.sidecar().run(&["run", "--help"]).await.ok();
    for part in ["CLOVER_SIDECAR_ENVIRONMENT", "CLOVER_APP_ID", "--drop-in -- node server.js"] {
        assert_has(&help, part);
    }
}

#[tokio::test]
async fn what_an_ingress_adds_is_neither_refused_nor_sent_to_clover() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let added = "Cookie CF-Connecting-IP Cf-Access-Jwt-Assertion CDN-Loop Forwarded Via X-Real-IP \
        X-Forwarded-Host X-Forwarded-Access-Token X-Forwarded-Client-Cert X-Original-URL X_Original_URL \
        X-Rewrite-URL X-MS-TOKEN-AAD-ACCESS-TOKEN X-ARR-SSL X-Amzn-Oidc-Data X-Goog-IAP-JWT-Assertion \
        X-Auth-Request-Email Fly-Client-IP X-Envoy-Original-Path X-Jwt-Payload X-Api-Key \
        Ocp-Apim-Subscription-Key OIDC_access_token X-Access-Token X-Id-Token X-Userinfo \
        X-Apigateway-Api-Userinfo";
    let own = "x-forwarded-for idempotency-key x-pos-id x-clover-device-id x-message traceparent";
    let lines = |names: &str, value: &str| -> String {
        names.split(' ').map(|name| format!("{name}: {value}\r\n")).collect()
    };
    let (mut caller, headers) = (sidecar.raw().await, lines(added, "inbound") + &lines(own, "own"));
    caller.write(format!("GET {ITEMS} HTTP/1.1\r\n{headers}\r\n")).await;
    let (_, arrived) = upstream.accept().await.head().await;
    assert!(arrived.values().all(|value| value != "inbound"), "{arrived:?}");
    assert!(own.split(' ').all(|name| arrived[name] == "own"), "{arrived:?}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_probe_tells_no_other_peer_who_is_a_customer() {
    let clover = Clover::start().await;
    let [named, customer, stranger] = [0, 1, 2].map(|n| clover.merchant(n));
    let sidecar = clover.sidecar().connected().await;
    sidecar.consent(&customer).await;
    // Only 127.0.0.1 counts as this machine.
    let other_pod =
        reqwest::Client::builder().no_proxy().local_address(Some([127, 0, 0, 6].into()));
    let other_pod = other_pod.build().unwrap();
    for (merchant, status) in [("any", 200), (&named, 200), (&customer, 403), (&stranger, 403)] {
        let probe = other_pod.get(format!("http://{}/readyz?merchant={merchant}", sidecar.admin));
        assert_eq!(Reply::of(probe).await.status, status, "{merchant}");
    }
    assert_eq!(sidecar.admin(&format!("/readyz?merchant={customer}")).await.status, 200);

    let probe =
        sidecar.request(reqwest::Method::GET, &format!("/_sidecar/ready?merchant={customer}"));
    Reply::of(probe.header("host", "rebound.example")).await.error(403, "forbidden");
}
