//! One part that hangs, or is throttled, holds up no other.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn a_log_that_nobody_reads_stops_neither_calls_nor_the_exit() {
    let (_upstream, launch) = Upstream::start().await;
    let [proxy, admin] = [ReservedPort::new(), ReservedPort::new()];
    let launch = launch
        .set("log.access", true)
        .set("proxy.listen", proxy.address)
        .set("admin.listen", admin.address);
    let mut sidecar = launch.command(&["run"]).spawn().unwrap();
    launch.run(&["wait"]).await.ok();
    let mut caller = Raw::connect(&proxy.address.to_string()).await;
    for _ in 0..300 {
        let refused = format!("GET /oauth/{} HTTP/1.1\r\n\r\n", "x".repeat(8000));
        caller.exchange(refused).await.error(403, "forbidden");
    }
    let metrics =
        Reply::of(launch.clover.client().get(format!("http://{}/metrics", admin.address)))
            .await
            .body;
    assert!(
        !metrics.contains("log_lines_dropped_total 0")
            && metrics.contains("log_lines_dropped_total")
    );
    launch.run(&["shutdown"]).await.ok();
    assert!(tokio::time::timeout(PATIENCE, sidecar.wait()).await.unwrap().unwrap().success());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_file_that_hangs_takes_one_thread_and_no_other_merchant() {
    use clover_sidecar::internal::store::{Backend, Directory};

    let clover = Clover::start().await;
    let store = Directory::open(&clover.path("grants")).unwrap();
    let pipe = clover.path("grants/HUNG.grant");
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, rustix::fs::Mode::RWXU).unwrap();
    // More than the runtime has threads for.
    let reads = (0..600)
        .map(|_| tokio::time::timeout(Duration::from_secs(1), store.get("HUNG".parse().unwrap())));
    assert!(join_all(reads).await.iter().all(Result::is_err));
    let other = tokio::time::timeout(PATIENCE, store.get("OTHER".parse().unwrap())).await;
    drop(std::fs::File::create(pipe).unwrap());
    assert_eq!(other, Ok(Ok(None)));
}

#[tokio::test]
async fn a_caller_that_hangs_up_keeps_its_slot_until_clover_answers() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.paced().set("limits.token_concurrent", 1).start().await;
    let (mut first, mut second) = (sidecar.raw().await, sidecar.raw().await);
    first.write("GET /v9/first HTTP/1.1\r\n\r\n").await;
    let mut clover = upstream.accept().await;
    clover.head().await;
    drop(first);
    second.write("GET /v9/second HTTP/1.1\r\n\r\n").await;
    sidecar.metric_is("queued_calls", 1).await;
    clover.write("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await;
    assert_has(&clover.head().await.0, "/v9/second");
}

#[tokio::test]
async fn a_429_on_a_notification_holds_up_no_consent() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().paced().connected().await;
    clover.fault(Fault::on("/v3/apps").status(429).header("retry-after", "3000"));
    let path = format!("/v3/apps/{}/merchants/current/notifications", clover.app_id());
    sidecar.post(&path, json!({"event": "hello"})).await.error(429, "rate_limited");
    sidecar.consent(&clover.merchant(1)).await;
}

#[tokio::test]
async fn stalled_background_refreshes_do_not_block_one_that_a_caller_awaits() {
    let clover = Clover::with(|options| options.merchants = 9).await;
    let launch = clover.sidecar().paced().set("store.lease", "1h").config("");
    let (sidecar, awaited) = (launch.connected().await, clover.merchant(0));
    let seeds = (1..9).map(|n| clover.merchant(n)).map(|id| {
        json!({"refresh_token_file": clover.write(&id, clover.issue_pair(&id).refresh_token), "id": id})
    });
    for _ in 0..5 {
        clover.fault(Fault::on("/oauth/v2/refresh").hold().once());
    }
    clover.write(
        "config.yaml",
        json!({"merchants": {"seeds": seeds.collect::<Vec<_>>()}}).to_string(),
    );
    launch.run(&["reload"]).await.ok();
    eventually("five have stalled", async || clover.calls_to("/oauth/v2/refresh").len() == 5).await;
    clover.expire_access_tokens(&awaited);
    sidecar.get(&format!("/v3/merchants/{awaited}/items")).await.ok();
}
