//! Probes, start-up and shutdown, as a kubelet sees them.

use std::time::Duration;

use reqwest::Method;
use rustix::process::Signal;
use tokio::net::TcpStream;

use crate::harness::*;

const REFRESH: &str = "/oauth/v2/refresh";

#[tokio::test]
async fn readiness_waits_for_consent_only_when_asked_to() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let probes = async || {
        let mut statuses = Vec::new();
        for wanted in ["", "any", &merchant, &clover.merchant(1)] {
            statuses.push(sidecar.admin(&format!("/readyz?merchant={wanted}")).await.status);
        }
        statuses
    };
    assert_eq!(probes().await, [200, 503, 503, 503]);
    sidecar.launch.run(&["wait", "--timeout", "0s"]).await.ok();
    let late = sidecar.launch.run(&["wait", "--merchant", "any", "--timeout", "100ms"]).await;
    assert_has(&late.failed(1), "no merchant is connected");

    let arguments = ["wait", "--merchant", &merchant];
    tokio::join!(sidecar.launch.run(&arguments), sidecar.consent(&merchant)).0.ok();
    assert_eq!(probes().await, [200, 200, 200, 503]);

    clover.uninstall(&merchant);
    sidecar.get(ITEMS).await.error(503, "consent_required");
    assert_eq!(probes().await, [200, 503, 503, 503]);
}

#[tokio::test]
async fn wait_outlasts_a_sidecar_that_has_not_started() {
    let launch = Clover::start().await.sidecar();
    assert_has(&launch.run(&["wait", "--timeout", "0s"]).await.failed(1), "no sidecar answers");
    let start = async {
        tokio::time::sleep(Duration::from_millis(300)).await;
        launch.start().await
    };
    tokio::join!(launch.run(&["wait"]), start).0.ok();
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn liveness_does_not_depend_on_the_store_and_readiness_does() {
    let (clover, nobody) = (Clover::start().await, ReservedPort::new());
    let launch = clover.sidecar().set("store.kind", "redis").set("store.key", "k".repeat(32));
    let sidecar = launch.set("store.url", format!("redis://{}", nobody.address)).spawn().await;
    sidecar.logged("cannot follow the store").await;
    assert_eq!(
        (sidecar.admin("/livez").await.status, sidecar.admin("/readyz").await.status),
        (200, 503)
    );
    assert_eq!(sidecar.metric("store_up").await, 0.0);
    sidecar.stop().await;
}

#[tokio::test]
async fn liveness_survives_a_flood_of_connections() {
    let sidecar = Clover::start().await.sidecar().start().await;
    let mut flood = Vec::new();
    for _ in 0..256 {
        flood.push(Raw::connect(&sidecar.admin).await);
        flood.last_mut().unwrap().exchange("GET /livez HTTP/1.1\r\n\r\n").await;
    }
    for (path, status) in [("/metrics", 400), ("/livez", 200)] {
        let reply = Raw::connect(&sidecar.admin)
            .await
            .exchange(format!("GET {path} HTTP/1.1\r\n\r\n"))
            .await;
        assert_eq!(reply.status, status);
    }
}

#[tokio::test]
async fn clover_being_down_at_start_is_waited_out() {
    let clover = Clover::start().await;
    clover.fault(Fault::on("/").hang_up());
    let sidecar = seeded(&clover).start().await;
    sidecar.get(ITEMS).await.error(503, "token_unavailable");
    assert_eq!(sidecar.admin("/livez").await.status, 200);
    clover.clear_faults();
    sidecar.launch.run(&["wait", "--merchant", "any"]).await.ok();
    sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn a_taken_port_fails_before_any_token_is_spent() {
    let clover = Clover::start().await;
    let first = clover.sidecar().start().await;
    let socket = &first.launch.variables["CLOVER_SIDECAR_ADMIN_SOCKET"];
    for (key, taken) in [
        ("proxy.listen", &first.proxy),
        ("connect.listen", &first.connect),
        ("admin.listen", &first.admin),
        ("admin.socket", socket),
    ] {
        assert_has(&seeded(&clover).set(key, taken).run(&["run"]).await.failed(1), taken);
    }
    assert_eq!(clover.counters().connections, 0);
    first.launch.run(&["status"]).await.ok();
}

#[tokio::test]
async fn sigterm_keeps_serving_for_the_delay_while_not_ready() {
    let clover = Clover::start().await;
    let mut sidecar = clover.sidecar().set("shutdown.delay", "1h").connected().await;
    sidecar.signal(Signal::TERM);
    sidecar.logged("shutting down").await;
    assert_eq!(
        (sidecar.admin("/livez").await.status, sidecar.admin("/readyz").await.status),
        (200, 503)
    );
    sidecar.get(ITEMS).await.ok();

    sidecar.signal(Signal::INT);
    assert_eq!(sidecar.exit_code().await, Some(1), "Ctrl-C does not wait");
}

#[tokio::test]
async fn sigterm_stops_accepting_and_finishes_calls_and_refreshes() {
    let clover = Clover::start().await;
    let mut sidecar = clover.sidecar().set("shutdown.timeout", "1h").connected().await;
    let (mut idle, mut silent, mut busy) =
        (sidecar.raw().await, sidecar.raw().await, sidecar.raw().await);
    idle.exchange(format!("GET {ITEMS} HTTP/1.1\r\n\r\n")).await.ok();
    clover.revoke_access_tokens(&clover.merchant(0));
    clover.fault(Fault::on(REFRESH).hold());
    busy.write(format!("GET {ITEMS} HTTP/1.1\r\n\r\n")).await;
    clover.wait_for_path(REFRESH).await;

    sidecar.signal(Signal::TERM);
    assert_eq!(idle.rest().await + &silent.rest().await, "");
    eventually("it stops accepting", async || TcpStream::connect(&sidecar.proxy).await.is_err())
        .await;
    assert_eq!(sidecar.admin("/livez").await.status, 200);
    clover.clear_faults();
    busy.reply().await.ok();
    assert_eq!(sidecar.exit_code().await, Some(0));
}

#[tokio::test]
async fn sigterm_waits_for_a_consent_whose_browser_left() {
    let clover = Clover::start().await;
    let (launch, merchant) = (stored(&clover), clover.merchant(0));
    let (mut sidecar, mut browser) = (launch.start().await, Browser::new(&clover));
    let callback = browser.approve(&sidecar.link(), &merchant).await;
    clover.fault(Fault::on("/oauth/v2/token").stall(Duration::from_secs(2)));
    tokio::select! {
        _ = browser.get(&callback) => panic!("the exchange should stall"),
        _ = clover.wait_for_path("/oauth/v2/token") => sidecar.signal(Signal::TERM),
    }
    assert_eq!(sidecar.exit_code().await, Some(0));
    launch.start().await.get(ITEMS).await.ok();
}

#[tokio::test]
async fn sigterm_during_an_import_loses_no_grant() {
    let clover = Clover::with(|options| {
        (options.merchants, options.behaviour.latency) = (60, Duration::from_millis(200));
    })
    .await;
    let row = |n| {
        format!("{},{}\n", clover.merchant(n), clover.issue_pair(&clover.merchant(n)).refresh_token)
    };
    let file = clover.write(
        "tokens.csv",
        format!("merchant_id,refresh_token\n{}", (0..60).map(row).collect::<String>()),
    );
    let (launch, import) = (stored(&clover).without_secret(), ["import", &file]);
    let sidecar = launch.start().await;
    let stop = async {
        clover.wait_until(|counters| counters.refreshes > 0).await;
        sidecar.stop().await;
    };
    tokio::join!(launch.run(&import), stop).0.failed(1);

    let _sidecar = launch.start().await;
    launch.run(&import).await.ok();
    assert_eq!((clover.counters().refreshes, clover.counters().token_refusals), (60, 0));
}

#[tokio::test]
async fn a_call_that_never_ends_delays_the_exit_only_by_the_timeout() {
    let clover = Clover::start().await;
    let sidecar = clover
        .sidecar()
        .set("shutdown.timeout", "300ms")
        .set("proxy.reply_timeout", "1h")
        .connected()
        .await;
    clover.fault(Fault::on("/v3").hold());
    let mut caller = sidecar.raw().await;
    caller.write(format!("GET {ITEMS} HTTP/1.1\r\n\r\n")).await;
    clover.wait_for_path("/v3").await;
    sidecar.stop().await;
}

#[tokio::test]
async fn a_job_can_end_the_sidecar_by_command_or_if_enabled_over_http() {
    let clover = Clover::start().await;
    let mut sidecar = clover.sidecar().start().await;
    assert_has(&Reply::of(sidecar.admin_request(Method::POST, "/quit")).await.body, "admin.quit");
    sidecar.launch.run(&["shutdown"]).await.ok();
    assert_eq!(sidecar.exit_code().await, Some(0));

    let mut sidecar = clover.sidecar().set("admin.quit", true).start().await;
    let from_a_page =
        sidecar.admin_request(Method::POST, "/quit").header("origin", "https://shop.example");
    assert_eq!(Reply::of(from_a_page).await.status, 403);
    // Another container of the pod has the port, and not the socket.
    clover.sidecar().set("admin.listen", &sidecar.admin).run(&["shutdown"]).await.ok();
    assert_eq!(sidecar.exit_code().await, Some(0));
}

fn seeded(clover: &Clover) -> Launch {
    let merchant = clover.merchant(0);
    clover.write("seed", clover.issue_pair(&merchant).refresh_token);
    clover
        .sidecar()
        .config(format!("merchants: {{seeds: [{{id: {merchant}, refresh_token_file: seed}}]}}"))
}

fn stored(clover: &Clover) -> Launch {
    let launch = clover.sidecar().set("store.kind", "file").set("store.key", "k".repeat(32));
    launch.set("store.path", clover.path("grants").display())
}
