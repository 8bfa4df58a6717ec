//! Other work never takes the last of anything that a payment needs.
//!
//! The other work here stalls for good, and the sidecar waits for an hour. So a payment that had to wait
//! for it would never be answered.

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::harness::*;

const PAYMENT: &str = "/v3/merchants/current/orders/O/payments";

/// Returns a Clover that takes every payment, and the settings of a sidecar that never gives up.
async fn patient(merchants: usize) -> (Clover, Launch) {
    let clover = Clover::with(|options| options.merchants = merchants).await;
    clover.fault(Fault::on("/v3/merchants/*/orders/O/payments").status(200).body("{}"));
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
