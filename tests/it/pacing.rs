//! Staying inside Clover's rate limits, so that the application never meets them.

use std::time::Duration;

use clover_sidecar::internal::simulator::Window;
use futures_util::future::join_all;
use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn bursts_all_succeed_and_clover_issues_no_429() {
    let run = async |(merchants, calls, window)| {
        let clover =
            limited(|behaviour| (behaviour.window, behaviour.oauth_counts) = (window, true)).await;
        let sidecar = clover.sidecar().paced().set("limits.max_wait", "2m").start().await;
        for n in 0..merchants {
            sidecar.consent(&clover.merchant(n)).await;
        }
        clover.configure(|behaviour| behaviour.jitter = Duration::from_millis(60));
        join_all((0..calls).map(async |n| sidecar.get(&path(&clover, n % merchants)).await.ok()))
            .await;
        assert_eq!((clover.calls_to("/v3").len(), clover.counters().rate_limited), (calls, 0));
    };
    let cases =
        [Window::Fixed, Window::Sliding].map(|window| [(1, 320, window), (20, 1000, window)]);
    join_all(cases.concat().into_iter().map(run)).await;
}

#[tokio::test]
async fn a_payment_goes_first_even_if_the_queue_is_full_and_a_call_can_choose_its_class() {
    let (upstream, launch) = Upstream::start().await;
    let launch = launch.paced().set("limits.token_concurrent", 1).set("limits.max_queued", 5);
    let sidecar = launch.start().await;
    let mut callers = vec![sidecar.raw().await];
    callers[0].write("GET /v9 HTTP/1.1\r\n\r\n").await;
    let mut clover = upstream.accept().await;
    clover.head().await;
    let calls = [
        ("POST /recurring/low", "u=7"),
        ("GET /v9/low", "i, u=4"),
        ("GET /recurring/plain", "u=3"),
        ("GET /v9/odd", "u=9"),
        ("GET /v9/last", "u=0, u=3;x"),
        ("GET /v9/urgent", "u=0"),
        ("POST /recurring/payment", "i"),
        ("POST /v9/payments", "i"),
    ];
    for (count, (line, priority)) in (1..).zip(calls) {
        callers.push(sidecar.raw().await);
        let request = format!("{line} HTTP/1.1\r\npriority: {priority}\r\n\r\n");
        callers[count].write(request).await;
        sidecar.metric_is("queued_calls", count as u32).await;
    }
    for index in [6, 7, 5, 2, 3, 4, 0, 1] {
        clover.write("HTTP/1.1 204 X\r\nconnection: close\r\n\r\n").await;
        clover = upstream.accept().await;
        assert_has(&clover.head().await.0, calls[index].0);
    }
}

#[tokio::test]
async fn a_call_within_the_limits_never_queues() {
    let clover = limited(|_| ()).await;
    let sidecar = clover.sidecar().paced().connected().await;
    for _ in 0..3 {
        join_all((0..4).map(async |_| sidecar.get(ITEMS).await.ok())).await;
    }
    assert_eq!(sidecar.metric("queue_wait_seconds_count").await, 0.0);
}

#[tokio::test]
async fn one_merchants_backlog_does_not_starve_anothers_single_call() {
    let clover = limited(|_| ()).await;
    // The app's limit is the one that binds, so both merchants want the same places.
    let sidecar = clover.sidecar().paced().set("limits.app_per_second", 4).connected().await;
    sidecar.consent(&clover.merchant(1)).await;
    let backlog = join_all((0..100).map(async |_| sidecar.get(&path(&clover, 0)).await));
    let single = async {
        eventually("the backlog queues", async || sidecar.metric("queued_calls").await > 60.0)
            .await;
        sidecar.get(&path(&clover, 1)).await.ok();
        assert!(sidecar.metric("queued_calls").await > 30.0);
    };
    tokio::select! {
        _ = backlog => panic!("the single call should be long done"),
        () = single => {}
    }
}

#[tokio::test]
async fn a_lower_limit_at_clover_is_learned_and_callers_see_no_429() {
    let run = async |retry_after| {
        let clover = limited(|behaviour| {
            (behaviour.token_per_second, behaviour.retry_after) = (6, retry_after)
        })
        .await;
        let sidecar = clover.sidecar().paced().connected().await;
        join_all((0..40).map(async |_| sidecar.get(ITEMS).await.ok())).await;
        assert!((1..=5).contains(&clover.counters().rate_limited), "{:?}", clover.counters());
        assert_eq!(sidecar.metric(r#"limit{name="token_per_second"}"#).await, 6.0);
    };
    tokio::join!(run(1), run(0));
}

#[tokio::test]
async fn nothing_is_sent_to_a_scope_inside_its_retry_after() {
    let run = async |(header, pauses_app): (&str, bool)| {
        let clover = limited(|_| ()).await;
        let sidecar = clover.sidecar().paced().connected().await;
        sidecar.consent(&clover.merchant(1)).await;
        clover.fault(
            Fault::on("/v3").status(429).header(header, "16").header("retry-after", "6").once(),
        );
        let later = async {
            sidecar.logged("Clover answered 429").await;
            join_all([0, 1].map(async |n| sidecar.get(&path(&clover, n)).await.ok())).await
        };
        let items = format!("{}/items", path(&clover, 0));
        tokio::join!(sidecar.post(&items, json!({"name": "Scone"})), later).0.ok();

        let calls = clover.calls_to("/v3");
        let inside = calls[1..]
            .iter()
            .filter(|call| call.arrived < calls[0].arrived + Duration::from_secs(6));
        let inside: Vec<_> = inside.map(|call| call.merchant.clone().unwrap()).collect();
        assert_eq!(inside, Vec::from_iter((!pauses_app).then(|| clover.merchant(1))));
    };
    join_all([("x-ratelimit-tokenlimit", false), ("x-ratelimit-crosstokenlimit", true)].map(run))
        .await;
}

#[tokio::test]
async fn past_max_wait_or_a_full_queue_the_caller_gets_rate_limited() {
    let clover = limited(|_| ()).await;
    let launch =
        clover.sidecar().paced().set("limits.token_concurrent", 1).set("limits.max_queued", 1);
    let sidecar = launch.set("limits.max_wait", "3s").connected().await;
    let mut blocker = block(&clover, &sidecar).await;
    let overflow = async {
        sidecar.metric_is("queued_calls", 1).await;
        assert_has(&sidecar.get(ITEMS).await.error(429, "rate_limited"), "limits.max_queued");
    };
    let (late, ()) = tokio::join!(sidecar.get(ITEMS), overflow);
    assert_has(&late.error(429, "rate_limited"), "limits.max_wait");
    assert_eq!(late.header("retry-after"), "1");

    clover.clear_faults();
    blocker.reply().await.ok();
    clover.fault(Fault::on("/v3").status(429).header("retry-after", "120").once());
    let paused = sidecar.get(ITEMS).await;
    paused.error(429, "rate_limited");
    assert!((100..=120).contains(&paused.header("retry-after").parse().unwrap()));
}

#[tokio::test]
async fn a_call_is_not_sent_again_once_it_has_waited_as_long_as_one_may() {
    let clover = limited(|_| ()).await;
    // A call may then wait for 1 + 5 + 2 seconds.
    let launch = clover.sidecar().paced().set("store.lease", "1s").set("limits.max_wait", "2s");
    let sidecar = launch.connected().await;
    clover.fault(Fault::on("/v3").hold().once());
    let late_401 = async {
        clover.wait_for_path("/v3").await;
        clover.expire_access_tokens(&clover.merchant(0));
        tokio::time::sleep(Duration::from_millis(8100)).await;
        clover.release();
    };
    let (reply, ()) = tokio::join!(sidecar.post(ITEMS, json!({"name": "Scone"})), late_401);
    assert_has(&reply.error(429, "rate_limited"), "as long as one may");
    assert_eq!(clover.calls_to("/v3").len(), 1);
}

#[tokio::test]
async fn a_retry_after_that_is_a_date_counts_by_clovers_clock() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.paced().start().await;
    let mut caller = sidecar.raw().await;
    caller.write("GET /v9 HTTP/1.1\r\n\r\n").await;
    let mut clover = upstream.accept().await;
    clover.head().await;
    let dates = "date: Sun, 06 Nov 1994 08:00:00 GMT\r\nretry-after: Sun, 06 Nov 1994 08:10:00 GMT";
    clover.write(format!("HTTP/1.1 429 X\r\ncontent-length: 0\r\n{dates}\r\n\r\n")).await;
    let paused = caller.reply().await;
    paused.error(429, "rate_limited");
    assert!((540..=600).contains(&paused.header("retry-after").parse().unwrap()));
}

#[tokio::test]
async fn a_queued_post_whose_caller_hung_up_is_never_sent() {
    let clover = limited(|_| ()).await;
    let sidecar = clover.sidecar().paced().set("limits.token_concurrent", 1).connected().await;
    let large = "x".repeat((1 << 20) + 100);
    for (body, after) in [("{}", ""), ("{}", "GET / HTTP/1.1\r\n\r\n"), (large.as_str(), "")] {
        let mut blocker = block(&clover, &sidecar).await;
        let mut caller = sidecar.raw().await;
        caller
            .write(format!(
                "POST {ITEMS} HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}{after}",
                body.len()
            ))
            .await;
        sidecar.metric_is("queued_calls", 1).await;
        drop(caller);
        sidecar.admin("/livez").await;
        clover.clear_faults();
        blocker.reply().await.ok();
        sidecar.get(ITEMS).await.ok();
        assert!(clover.calls_to("/v3").iter().all(|call| call.method == "GET"), "{}", body.len());
        clover.reset_observations();
    }
}

#[tokio::test]
async fn a_call_that_waited_leaves_with_the_token_current_at_that_moment() {
    let clover = limited(|_| ()).await;
    let sidecar = clover.sidecar().paced().set("limits.token_concurrent", 1).connected().await;
    let _blocker = block(&clover, &sidecar).await;
    let reconnect = async {
        sidecar.metric_is("queued_calls", 1).await;
        sidecar.consent(&clover.merchant(0)).await;
        clover.clear_faults();
    };
    tokio::join!(sidecar.get(ITEMS), reconnect).0.ok();
    let [before, waited] = clover.calls_to("/v3").try_into().unwrap();
    assert_ne!(before.bearer(), waited.bearer());
}

#[tokio::test]
async fn a_backlog_gives_no_permit_back_however_short_keep_fresh_for_is() {
    let clover = limited(|_| ()).await;
    let launch = clover.sidecar().paced().set("merchants.keep_fresh_for", "1s");
    let sidecar = launch.set("limits.token_per_second", 3).connected().await;
    join_all((0..12).map(async |_| sidecar.get(ITEMS).await.ok())).await;
    assert!(sidecar.metric("queue_wait_seconds_count").await <= 12.0);
}

#[tokio::test]
async fn calls_that_hold_every_slot_do_not_stop_a_consent() {
    let clover = limited(|_| ()).await;
    let launch = clover.sidecar().paced().set("limits.app_concurrent", 1);
    let sidecar = launch.set("proxy.reply_timeout", "1h").connected().await;
    let _blocker = block(&clover, &sidecar).await;
    sidecar.consent(&clover.merchant(1)).await;
}

#[tokio::test]
async fn a_blocked_merchant_does_not_stop_anothers_refreshes() {
    let clover = limited(|behaviour| behaviour.access_lifetime = Duration::from_secs(4)).await;
    let launch = clover.sidecar().paced().set("limits.replicas", 3);
    let sidecar = launch.set("proxy.reply_timeout", "1h").connected().await;
    let _blocker = block(&clover, &sidecar).await;
    let other = clover.merchant(1);
    sidecar.consent(&other).await;
    eventually("it rotates on", async || clover.counters_for(&other).refreshes >= 3).await;
}

#[tokio::test]
async fn rest_pay_calls_hold_no_concurrency_slot() {
    let clover = limited(|_| ()).await;
    let sidecar = clover.sidecar().paced().connected().await;
    clover.fault(Fault::on("/connect").hold());
    let payments = join_all(
        (0..12)
            .map(async |_| sidecar.post("/connect/v1/payments", json!({"amount": 1})).await.ok()),
    );
    let meanwhile = async {
        eventually("all are with Clover", async || clover.calls_to("/connect").len() == 12).await;
        sidecar.get(ITEMS).await.ok();
        clover.clear_faults();
    };
    tokio::join!(payments, meanwhile);
}

#[tokio::test]
async fn replicas_divide_the_limits_and_pacing_can_be_off() {
    let clover = limited(|_| ()).await;
    let sidecar = clover.sidecar().paced().set("limits.replicas", 3).start().await;
    assert_eq!(sidecar.metric(r#"limit{name="app_per_second"}"#).await, 16.0);

    let sidecar = clover.sidecar().connected().await;
    clover.fault(Fault::on("/v3").status(429).once());
    let reply = sidecar.get(ITEMS).await;
    assert_eq!((reply.status, reply.header("clover-sidecar-error")), (429, ""));
}

#[tokio::test]
async fn a_reload_that_lifts_the_limits_releases_whatever_waits() {
    for lifted in ["enabled: false", "token_concurrent: 9"] {
        let clover = Clover::start().await;
        let launch = clover.sidecar().paced().config("limits: {token_concurrent: 1, max_wait: 1h}");
        let sidecar = launch.set("proxy.reply_timeout", "1h").connected().await;
        let _blocker = block(&clover, &sidecar).await;
        let queued = join_all((0..5).map(async |_| sidecar.get(ITEMS).await.ok()));
        tokio::join!(queued, async {
            sidecar.metric_is("queued_calls", 5).await;
            clover.write("config.yaml", format!("limits: {{{lifted}}}"));
        });
    }
}

async fn limited(change: impl FnOnce(&mut Behaviour)) -> Clover {
    Clover::with(|options| {
        (options.merchants, options.behaviour.limits) = (20, true);
        change(&mut options.behaviour);
    })
    .await
}

fn path(clover: &Clover, merchant: usize) -> String {
    format!("/v3/merchants/{}", clover.merchant(merchant))
}

/// Keeps one call with Clover until the faults are cleared.
async fn block(clover: &Clover, sidecar: &Sidecar) -> Raw {
    clover.fault(Fault::on("/v3").hold().once());
    let mut caller = sidecar.raw().await;
    caller.write(format!("GET {ITEMS} HTTP/1.1\r\n\r\n")).await;
    clover.wait_for_path("/v3").await;
    caller
}
