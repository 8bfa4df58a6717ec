//! The ways in to the sidecar, and its way out to Clover.

use std::sync::{Arc, Mutex};

use tokio::net::{TcpListener, TcpStream};

use crate::harness::*;

#[tokio::test]
async fn as_an_http_proxy_it_serves_clovers_hosts_and_no_other() {
    let clover = Clover::start().await;
    let bystander = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let proxy = reqwest::Proxy::http(format!("http://{}", sidecar.proxy)).unwrap();
    let client = reqwest::Client::builder().proxy(proxy).build().unwrap();
    let get = async |url: String| Reply::of(client.get(url)).await;

    let items = get(format!("{}{ITEMS}?limit=1", clover.url())).await.ok();
    let item = get(items["elements"][0]["href"].as_str().unwrap().into()).await.ok();
    assert_eq!(item["id"], items["elements"][0]["id"]);
    get(format!("{}/v1/charges", clover.ecommerce_url())).await.ok();
    get(format!("http://{}{ITEMS}", sidecar.proxy)).await.ok();

    assert_has(
        &get(format!("{}{ITEMS}", bystander.url())).await.error(403, "forbidden"),
        "NO_PROXY",
    );
    let tunnel = "CONNECT 127.0.0.1:443 HTTP/1.1\r\n\r\n";
    assert_has(&sidecar.raw().await.exchange(tunnel).await.error(403, "forbidden"), "http://");
    assert_eq!(bystander.counters().connections, 0);
}

#[tokio::test]
async fn it_listens_on_a_unix_socket_even_after_a_crash() {
    let clover = Clover::start().await;
    let socket = clover.path("proxy.sock");
    let launch = clover.sidecar().set("proxy.listen", format!("unix:{}", socket.display()));
    let mut crashed = launch.start().await;
    crashed.signal(rustix::process::Signal::KILL);
    crashed.exit_code().await;

    let sidecar = launch.connected().await;
    let client = reqwest::Client::builder().no_proxy().unix_socket(socket.clone()).build().unwrap();
    Reply::of(client.get(format!("http://localhost{ITEMS}"))).await.ok();
    let mode = std::os::unix::fs::MetadataExt::mode(&socket.metadata().unwrap());
    assert_eq!(mode & 0o777, 0o660);
    sidecar.stop().await;
    assert!(!socket.exists());
}

#[tokio::test]
async fn calls_and_token_requests_go_through_https_proxy_unless_no_proxy_says() {
    let clover = Clover::with(|options| options.tls = true).await;
    let (egress, tunnels) = egress().await;
    let launch = clover.sidecar().var("https_proxy", format!("http://user:pw@{egress}"));
    let sidecar = launch.connected().await;
    sidecar.get(ITEMS).await.ok();
    let expected = format!(
        "CONNECT {} HTTP/1.1 Basic dXNlcjpwdw==",
        clover.url().trim_start_matches("https://")
    );
    assert_eq!(*tunnels.lock().unwrap(), [expected.as_str(); 2]);

    sidecar.stop().await;
    launch.var("NO_PROXY", "other.example,127.0.0.1").connected().await.get(ITEMS).await.ok();
    assert_eq!(tunnels.lock().unwrap().len(), 2);
}

#[tokio::test]
async fn it_never_takes_itself_for_the_egress_proxy_or_for_clover() {
    let clover = Clover::with(|options| options.tls = true).await;
    let port = ReservedPort::new();
    let launch = clover.sidecar().set("proxy.listen", port.address);
    let own = format!("http://localhost:{}", port.address.port());
    assert_has(
        &launch.clone().set("clover.urls.api", &own).run(&["run"]).await.failed(2),
        "own proxy.listen",
    );
    launch.var("HTTPS_PROXY", &own).var("HTTP_PROXY", &own).connected().await.get(ITEMS).await.ok();
}

#[tokio::test]
async fn https_proxy_is_used_as_typed_or_refused_by_name() {
    use base64::prelude::{BASE64_STANDARD, Engine};

    let clover = Clover::with(|options| options.tls = true).await;
    let (egress, tunnels) = egress().await;
    for (typed, login) in [
        (format!(r"http://CORP\svc:pw@{egress}"), r"CORP\svc:pw"),
        (format!("http://user:p@s/s#w?d@{egress}"), "user:p@s/s#w?d"),
        (format!("user:p%40ss@{egress}/"), "user:p@ss"),
    ] {
        let launch = clover.sidecar().var("HTTPS_PROXY", typed);
        assert_has(
            &launch.run(&["check"]).await.ok(),
            &format!("HTTPS_PROXY, {egress} with a login (hidden)"),
        );
        launch.connected().await;
        assert_has(&tunnels.lock().unwrap().pop().unwrap(), &BASE64_STANDARD.encode(login));
    }
    for typed in ["socks5://127.0.0.1:1", "http://127.0.0.1:99999", "http://user:hush@"] {
        let launch = clover.sidecar().var("HTTPS_PROXY", typed);
        let why = launch.run(&["run"]).await.failed(2);
        assert!(why.contains("HTTPS_PROXY: ") && !why.contains("hush"), "{why}");
        assert_has(
            &launch.var("no_proxy", "127.0.0.0/8").run(&["check"]).await.ok(),
            "reached directly",
        );
    }
}

/// A proxy that tunnels to loopback. Returns its address, and what it was asked.
async fn egress() -> (String, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, tunnels) =
        (listener.local_addr().unwrap().to_string(), Arc::<Mutex<Vec<_>>>::default());
    let asked = tunnels.clone();
    tokio::spawn(async move {
        loop {
            let mut sidecar = Raw::new(listener.accept().await.unwrap().0);
            let (line, headers) = sidecar.head().await;
            asked
                .lock()
                .unwrap()
                .push(format!("{line} {}", headers["proxy-authorization"].to_str().unwrap()));
            let port: u16 = line.split([' ', ':']).nth(2).unwrap().parse().unwrap();
            let mut clover = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            sidecar.write("HTTP/1.1 200 OK\r\n\r\n").await;
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut sidecar.0, &mut clover).await
            });
        }
    });
    (address, tunnels)
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn what_a_mesh_hands_over_from_another_pod_is_not_local() {
    let sidecar = Clover::start().await.sidecar().set("admin.quit", true).start().await;
    let from_mesh =
        reqwest::Client::builder().no_proxy().local_address(std::net::IpAddr::from([127, 0, 0, 6]));
    let (from_mesh, url) =
        (from_mesh.build().unwrap(), |path| format!("http://{}{path}", sidecar.admin));
    assert_eq!(Reply::of(from_mesh.get(url("/status"))).await.status, 403);
    assert_eq!(Reply::of(from_mesh.post(url("/quit"))).await.status, 403);
    assert_eq!(Reply::of(from_mesh.get(url("/metrics"))).await.status, 200);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_simulators_certificate_covers_the_address_that_it_prints() {
    let clover = Clover::with(|options| {
        (options.tls, options.listen) = (true, "127.0.0.9:0".parse().unwrap())
    })
    .await;
    assert_has(&clover.url(), "https://127.0.0.9:");
    assert_eq!(Reply::of(clover.client().get(clover.url())).await.status, 200);
}
