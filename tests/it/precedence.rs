//! Other work never takes the last of anything that a payment needs.
//!
//! The other work here stalls for good, and the sidecar waits for an hour. So a payment that had to wait
//! for it would never be answered.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::harness::*;

const PAYMENT: &str = "/v3/merchants/current/payments";

/// Returns a Clover, and the settings of a sidecar that never gives up.
async fn patient(merchants: usize) -> (Clover, Launch) {
    let clover = Clover::with(|options| options.merchants = merchants).await;

    let waits = ["limits.max_wait", "proxy.reply_timeout", "store.lease"];
    let launch = waits.iter().fold(clover.sidecar().paced(), |launch, wait| launch.set(wait, "1h"));
    (clover, launch)
}

async fn connect(launch: Launch, merchants: usize) -> Sidecar {
    let sidecar = launch.start().await;
    for n in 0..merchants {
        sidecar.consent(&launch.clover.merchant(n)).await;
    }
    launch.clover.reset_observations();
    sidecar
}

async fn pay(sidecar: &Sidecar, merchant: &str) -> Reply {
    let payment = sidecar.request(Method::POST, PAYMENT).header("x-clover-merchant-id", merchant);
    Reply::of(payment.json(&json!({"amount": 1}))).await
}

/// Sends a read for each of these merchants, and leaves the replies unread.
async fn begin_reads(
    sidecar: &Sidecar,
    merchants: impl Iterator<Item = usize>,
    path: &str,
    headers: &str,
) -> Vec<Raw> {
    let mut callers = Vec::new();
    for merchant in merchants.map(|n| sidecar.launch.clover.merchant(n)) {
        let mut caller = sidecar.raw().await;
        let head =
            format!("GET {path} HTTP/1.1\r\nx-clover-merchant-id: {merchant}\r\n{headers}\r\n");
        caller.write(head).await;
        callers.push(caller);
    }
    callers
}

#[tokio::test]
async fn stalled_reads_leave_a_slot_of_the_merchants_and_of_the_apps() {
    let run = async |(stalling, held, path, headers): (std::ops::Range<usize>, u32, _, _)| {
        let (clover, launch) = patient(4).await;
        let sidecar = connect(launch, 4).await;
        clover.configure(|behaviour| behaviour.limits = true);
        clover.fault(Fault::on("/").method("GET").hold().after_acting());
        let _reads = begin_reads(&sidecar, stalling.cycle().take(24), path, headers).await;
        sidecar.metric_is("queued_calls", 24 - held).await;
        pay(&sidecar, &clover.merchant(0)).await.ok();
        assert_eq!(clover.counters().rate_limited, 0);
    };
    let urgent = "priority: u=0\r\n";
    join_all(
        [(0..1, 4, ITEMS, ""), (1..4, 9, ITEMS, urgent), (0..1, 4, "/v1/charges", "")].map(run),
    )
    .await;
}

#[tokio::test]
async fn reads_that_fill_the_queue_take_no_place_of_a_payments() {
    let (clover, launch) = patient(1).await;
    let sidecar = connect(launch.set("limits.max_queued", 12), 1).await;
    clover.fault(Fault::on("/v3").method("GET").hold());
    let mut reads = begin_reads(&sidecar, [0; 4].into_iter(), ITEMS, "").await;
    eventually("they are with Clover", async || clover.journal().len() == 4).await;
    reads.extend(begin_reads(&sidecar, [0; 12].into_iter(), ITEMS, "").await);
    sidecar.metric_is("queued_calls", 12).await;
    sidecar.get(ITEMS).await.error(429, "rate_limited");
    join_all((0..12).map(async |_| pay(&sidecar, &clover.merchant(0)).await.ok())).await;
}

#[tokio::test]
async fn reads_that_hold_every_connection_do_not_shut_a_payment_out() {
    let (clover, launch) = patient(1).await;
    let sidecar = connect(launch.set("proxy.max_connections", 8), 1).await;
    clover.fault(Fault::on("/v3").method("GET").hold());
    let _reads = begin_reads(&sidecar, [0; 8].into_iter(), ITEMS, "").await;
    sidecar.connections_are(8).await;
    assert_has(&sidecar.get(ITEMS).await.error(429, "rate_limited"), "too many connections");
    let mut payer = sidecar.raw().await;
    payer.write(format!("POST {PAYMENT} HTTP/1.1\r\n")).await;
    sidecar.admin("/livez").await;
    let paid = payer.exchange("content-length: 2\r\n\r\n{}").await;
    assert_eq!((paid.status, paid.header("connection")), (200, "close"));
}

#[tokio::test]
async fn neither_a_check_nor_a_bulk_tokenization_takes_what_a_payment_needs() {
    let (clover, launch) = patient(1).await;
    let sidecar = connect(launch, 1).await;
    clover.configure(|behaviour| behaviour.limits = true);
    let check = format!("/_sidecar/v1/merchants/{}/check", clover.merchant(0));
    // The next check then only reads, since this one has refreshed.
    sidecar.post(&check, json!({})).await.ok();
    clover.fault(Fault::on("/v3").method("GET").hold().after_acting());
    let _reads = begin_reads(&sidecar, [0; 5].into_iter(), ITEMS, "").await;
    sidecar.metric_is("queued_calls", 1).await;
    let (mut checker, mut bulk) = (sidecar.raw().await, sidecar.raw().await);
    checker.write(format!("POST {check} HTTP/1.1\r\n\r\n")).await;
    bulk.write("POST /v1/tokens HTTP/1.1\r\npriority: u=7\r\n\r\n").await;
    // An OAuth request that has queued for this long may become overdue.
    tokio::time::sleep(Duration::from_secs(7)).await;
    sidecar.post("/v1/tokens", json!({"card": {"number": "4242424242424242"}})).await.ok();
    assert_eq!(clover.counters().rate_limited, 0);
}

#[tokio::test]
async fn a_sweep_whose_refreshes_stall_holds_up_neither_a_good_token_nor_a_payments_refresh() {
    let run = async |priority| {
        let (clover, launch) = patient(60).await;
        let sidecar = connect(launch, 60).await;
        (1..60).for_each(|n| clover.expire_access_tokens(&clover.merchant(n)));
        for merchant in (2..60).map(|n| clover.merchant(n)) {
            clover.fault(Fault::on("/oauth/v2/refresh").merchant(merchant).hold());
        }
        let _sweep = begin_reads(&sidecar, 2..60, ITEMS, priority).await;
        eventually("all have had a 401", async || clover.calls_to("/v3").len() == 58).await;
        // An OAuth request that has queued for this long may become overdue.
        tokio::time::sleep(Duration::from_secs(6)).await;
        for merchant in [0, 1] {
            pay(&sidecar, &clover.merchant(merchant)).await.ok();
        }
        assert_eq!(clover.counters_for(&clover.merchant(1)).refreshes, 1);
    };
    join_all(["priority: u=7\r\n", "", "priority: u=0\r\n"].map(run)).await;
}

#[tokio::test]
async fn a_refresh_that_queues_for_a_sweep_moves_up_when_a_payment_waits_for_it_too() {
    let (clover, launch) = patient(30).await;
    let sidecar = connect(launch, 30).await;
    (0..30).for_each(|n| clover.expire_access_tokens(&clover.merchant(n)));
    for merchant in (1..30).map(|n| clover.merchant(n)) {
        clover.fault(Fault::on("/oauth/v2/refresh").merchant(merchant).hold());
    }
    let _sweep = begin_reads(&sidecar, 1..30, ITEMS, "priority: u=7\r\n").await;
    eventually("all have had a 401", async || clover.calls_to("/v3").len() == 29).await;
    let mut last = begin_reads(&sidecar, 0..1, ITEMS, "priority: u=7\r\n").await;
    eventually("the last has too", async || clover.calls_to("/v3").len() == 30).await;
    pay(&sidecar, &clover.merchant(0)).await.ok();
    last[0].reply().await.ok();
}

#[tokio::test]
async fn an_exit_in_the_middle_of_a_sweep_loses_no_grant() {
    let clover = Clover::with(|options| options.merchants = 80).await;
    let launch = clover.sidecar().paced().without_secret().with_store();
    let launch = launch.set("store.lease", "9s").set("shutdown.timeout", "8s");
    let mut sidecar = connect(launch.clone(), 80).await;
    (0..80).for_each(|n| clover.expire_access_tokens(&clover.merchant(n)));
    clover.fault(Fault::on("/oauth/v2/refresh").stall(Duration::from_millis(1700)).after_acting());
    let sweep = begin_reads(&sidecar, 0..80, ITEMS, "").await;
    eventually("all have had a 401", async || clover.calls_to("/v3").len() >= 80).await;
    sidecar.signal(rustix::process::Signal::TERM);
    let mut turned_away = 0;
    for mut caller in sweep {
        let reply = caller.reply().await;
        if reply.status != 200 {
            assert_has(&reply.error(503, "token_unavailable"), "about to exit");
            turned_away += 1;
        }
    }
    assert_eq!((sidecar.exit_code().await, turned_away > 0), (Some(0), true));

    clover.clear_faults();
    let successor = launch.start().await;
    join_all((0..80).map(async |n| pay(&successor, &clover.merchant(n)).await.ok())).await;
}

#[tokio::test]
async fn a_call_with_the_apps_own_token_is_paced_as_its_merchants_on_every_host() {
    let run = async |(is_jwt, key): (bool, &str)| {
        let (clover, launch) = patient(2).await;
        clover.configure(|behaviour| behaviour.jwt = is_jwt);
        let sidecar = launch.taking_over("none").set("proxy.key", key).start().await;
        let [syncing, other] = [0, 1].map(|n| clover.issue_pair(&clover.merchant(n)).access_token);
        let named = format!("/v3/merchants/{}/items", clover.merchant(0));
        call_with(&sidecar, &syncing, &named).await.ok();
        call_with(&sidecar, &other, "/v1/charges").await.ok();

        clover.fault(Fault::on("/").merchant(clover.merchant(0)).hold());
        let mut sync = Vec::new();
        for path in [named.as_str(), "/v1/charges"].repeat(6) {
            sync.push(sidecar.raw().await);
            let head = format!("GET {path} HTTP/1.1\r\nauthorization: Bearer {syncing}\r\n\r\n");
            sync.last_mut().unwrap().write(head).await;
        }
        sidecar.metric_is("queued_calls", 12 - 4).await;
        call_with(&sidecar, &other, "/v1/charges").await.ok();
    };
    let key = "a-caller-key-0123456789";
    join_all([(true, ""), (false, ""), (true, key), (false, key)].map(run)).await;
}
