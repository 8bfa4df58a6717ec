//! Keeping a grant alive: rotations, 401s, lost replies, outages and wrong clocks.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::harness::*;

const REFRESH: &str = "/oauth/v2/refresh";
const SHORT: Duration = Duration::from_secs(2);

#[tokio::test]
async fn steady_calls_see_no_error_across_five_rotations() {
    let run = async |old_access_survives| {
        let clover = Clover::with(|options| {
            options.behaviour.access_lifetime = SHORT;
            options.behaviour.old_access_survives = old_access_survives;
            options.behaviour.jitter = Duration::from_millis(20);
        })
        .await;
        let sidecar = clover.sidecar().connected().await;
        let caller = async |_| {
            while clover.counters().refreshes < 6 {
                sidecar.get(ITEMS).await.ok();
            }
        };
        join_all((0..8).map(caller)).await;
        let counters = clover.counters();
        assert_eq!((counters.refresh_tokens_reused, counters.token_refusals), (0, 0));
    };
    tokio::join!(run(true), run(false));
}

#[tokio::test]
async fn two_hundred_calls_on_an_expired_token_cause_one_refresh() {
    let clover = Clover::start().await;
    let (app, clock) = clover.sidecar().in_process().await;
    Browser::new(&clover).consent(&app.core.services.urls.connect(None), &clover.merchant(0)).await;
    clover.fault(Fault::on(REFRESH).stall(Duration::from_millis(300)));
    // Our wall clock jumps as in a thawed pod, whose timers have stood still.
    clock.jump(2 * 60 * 60);
    clover.configure(|behaviour| behaviour.clock_skew = 2 * 60 * 60);

    let (client, url) = (clover.client(), format!("http://{}{ITEMS}", app.addresses.proxy));
    for reply in join_all((0..200).map(|_| Reply::of(client.get(&url)))).await {
        reply.ok();
    }
    let counters = clover.counters();
    assert_eq!((counters.refreshes, counters.expired_token_calls), (1, 0));
}

#[tokio::test]
async fn two_hundred_calls_on_a_revoked_token_cause_one_refresh() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    clover.revoke_access_tokens(&clover.merchant(0));
    for reply in join_all((0..200).map(|_| sidecar.get(ITEMS))).await {
        reply.ok();
    }
    assert_eq!(clover.calls_to(REFRESH).len(), 1);
}

#[tokio::test]
async fn a_caller_that_hangs_up_mid_refresh_loses_nothing() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().without_secret().connected().await;
    clover.revoke_access_tokens(&clover.merchant(0));
    clover.fault(Fault::on(REFRESH).hold().after_acting());
    let mut caller = sidecar.raw().await;
    caller.write(format!("GET {ITEMS} HTTP/1.1\r\n\r\n")).await;
    clover.wait_for(|call| call.is_under(REFRESH) && call.acted).await;
    drop(caller);
    sidecar.connections_are(0).await;

    clover.clear_faults();
    sidecar.get(ITEMS).await.ok();
    assert_eq!(clover.calls_to(REFRESH).len(), 1);
}

#[tokio::test]
async fn a_lost_refresh_reply_is_recovered_with_a_secret() {
    for recovery_header in [true, false] {
        let clover =
            Clover::with(|options| options.behaviour.recovery_header = recovery_header).await;
        let sidecar = clover.sidecar().connected().await;
        clover.revoke_access_tokens(&clover.merchant(0));
        clover.fault(Fault::on(REFRESH).lose_reply().once());
        sidecar.get(ITEMS).await.ok();
        assert_eq!(clover.counters().recoveries, 1);

        clover.revoke_access_tokens(&clover.merchant(0));
        sidecar.get(ITEMS).await.ok();
        assert_eq!((clover.counters().recoveries, clover.counters().consents), (1, 1));
    }
}

#[tokio::test]
async fn a_lost_refresh_reply_without_a_secret_needs_consent_and_the_refreshing_stops() {
    let clover = Clover::start().await;
    let (sidecar, merchant) =
        (clover.sidecar().without_secret().connected().await, clover.merchant(0));
    clover.revoke_access_tokens(&merchant);
    clover.fault(Fault::on(REFRESH).lose_reply().once());
    for _ in 0..20 {
        let message = sidecar.get(ITEMS).await.error(503, "consent_required");
        assert_has(&message, &format!("{}?merchant_id={merchant}", sidecar.link()));
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(
        (clover.calls_to(REFRESH).len(), clover.calls_to("/oauth/v2/recovery").len()),
        (2, 0)
    );
    assert_eq!(sidecar.metric(r#"merchants{state="consent_required"}"#).await, 1.0);

    sidecar.consent(&merchant).await;
    sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn an_uninstall_needs_consent_after_recovery_is_refused_too() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    clover.uninstall(&clover.merchant(0));
    assert_has(
        &sidecar.get(ITEMS).await.error(503, "consent_required"),
        "refused the merchant's tokens",
    );
}

#[tokio::test]
async fn a_path_that_always_answers_401_causes_one_refresh_at_most() {
    let clover = Clover::with(|options| options.behaviour.denied = vec!["employees".into()]).await;
    let sidecar = clover.sidecar().connected().await;
    for _ in 0..10 {
        for reply in join_all((0..10).map(|_| sidecar.get("/v3/merchants/current/employees"))).await
        {
            assert_eq!((reply.status, reply.header("clover-sidecar-error")), (401, ""));
            assert_has(reply.header("clover-sidecar-hint"), "permissions");
        }
        sidecar.get(ITEMS).await.ok();
    }
    assert_eq!(clover.counters().refreshes, 1);
}

#[tokio::test]
async fn a_refresh_that_repeats_the_access_token_is_no_loop() {
    let clover = Clover::with(|options| options.behaviour.denied = vec!["employees".into()]).await;
    let sidecar = clover.sidecar().connected().await;
    sidecar.get(ITEMS).await.ok();
    let same = json!({"access_token": clover.calls_to("/v3")[0].bearer(), "refresh_token": "next"});
    clover.fault(Fault::on(REFRESH).status(200).body(same.to_string()));
    assert_eq!(sidecar.get("/v3/merchants/current/employees").await.status, 401);
    assert_eq!(clover.calls_to(REFRESH).len(), 1);
}

#[tokio::test]
async fn a_failed_exchange_does_not_cost_a_legacy_token_that_dies_when_migrated() {
    let clover = Clover::with(|options| options.behaviour.legacy_survives = false).await;
    let merchant = clover.merchant(0);
    clover.write("seed", clover.issue_token(&merchant, TokenKind::Legacy));
    clover.fault(Fault::on("/oauth/v2/token").times(2));
    let launch = clover
        .sidecar()
        .config(format!("merchants: {{seeds: [{{id: {merchant}, legacy_token_file: seed}}]}}"));
    let sidecar = launch.start().await;
    launch.run(&["wait", "--merchant", "any"]).await.ok();
    sidecar.get(ITEMS).await.ok();
    assert_eq!(clover.calls_to("/oauth/token/migrate_v2").len(), 1);
}

#[tokio::test]
async fn a_token_revoked_early_costs_a_post_one_identical_replay() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    clover.revoke_access_tokens(&clover.merchant(0));
    let request = sidecar.request(Method::POST, "/v3/merchants/current/items?expand=tags");
    let request = request.header("x-forwarded-for", "203.0.113.7").header("idempotency-key", "k-1");
    Reply::of(request.json(&json!({"name": "Scone", "price": 300}))).await.ok();

    let [mut refused, mut replayed] = clover.calls_to("/v3").try_into().unwrap();
    assert_eq!((refused.status, replayed.status), (Some(401), Some(200)));
    assert_ne!(refused.headers.remove("authorization"), replayed.headers.remove("authorization"));
    assert_eq!(
        (&refused.target, &refused.headers, &refused.body),
        (&replayed.target, &replayed.headers, &replayed.body)
    );
    assert_eq!(replayed.header("x-forwarded-for"), Some("203.0.113.7"));
    assert_eq!(replayed.header("idempotency-key"), Some("k-1"));
}

#[tokio::test]
async fn a_failing_token_endpoint_serves_until_expiry_then_503_then_heals() {
    let run = async |fault: Fault| {
        let clover =
            Clover::with(|options| options.behaviour.access_lifetime = Duration::from_secs(8))
                .await;
        let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
        clover.fault(fault);
        clover.wait_for_path(REFRESH).await;
        let expiry = sidecar.status_of(&merchant).await["access_expires_at"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap();
        let refused = loop {
            let reply = sidecar.get(ITEMS).await;
            if reply.status != 200 {
                break reply;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        };
        assert!(jiff::Timestamp::now() >= expiry, "{refused:?}");
        refused.error(503, "token_unavailable");
        assert_eq!(sidecar.status_of(&merchant).await["state"], "refresh_failing");

        clover.clear_faults();
        eventually("it heals unaided", async || {
            sidecar.status_of(&merchant).await["state"] == "connected"
        })
        .await;
        sidecar.get(ITEMS).await.ok();
    };
    let fault = || Fault::on("/oauth/v2/re");
    let oversized =
        format!(r#"{{"access_token": "a", "refresh_token": "r", "x": "{}"}}"#, "x".repeat(70_000));
    let faults = [
        fault().hang_up(),
        fault().status(429),
        fault().status(502),
        fault().status(401).body("<html>a gateway's 401</html>"),
        fault().status(200),
        fault().status(200).body(oversized),
        fault().cut_json(),
    ];
    join_all(faults.map(run)).await;
}

#[tokio::test]
async fn a_wrong_clock_at_clover_causes_no_refresh_loop_and_no_expired_token() {
    let run = async |skew| {
        let clover = Clover::with(|options| {
            options.behaviour.clock_skew = skew;
            options.behaviour.access_lifetime = Duration::from_secs(5);
        })
        .await;
        let started = std::time::Instant::now();
        let sidecar = clover.sidecar().connected().await;
        while clover.counters().refreshes < 3 {
            sidecar.get(ITEMS).await.ok();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        assert!(started.elapsed() > Duration::from_secs(5), "it refreshed too often");
        assert_eq!(clover.counters().expired_token_calls, 0);
    };
    tokio::join!(run(600), run(-600));
}

#[tokio::test]
async fn our_wall_clock_jumping_two_hours_causes_no_refresh_loop_and_no_expired_token() {
    let run = async |seconds| {
        let clover =
            Clover::with(|options| options.behaviour.access_lifetime = Duration::from_secs(5))
                .await;
        let (app, clock) = clover.sidecar().in_process().await;
        let started = std::time::Instant::now();
        Browser::new(&clover)
            .consent(&app.core.services.urls.connect(None), &clover.merchant(0))
            .await;
        clock.jump(seconds);
        let (client, url) = (clover.client(), format!("http://{}{ITEMS}", app.addresses.proxy));
        while clover.counters().refreshes < 4 {
            Reply::of(client.get(&url)).await.ok();
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        assert!(started.elapsed() > Duration::from_secs(5), "it refreshed too often");
        assert_eq!(clover.counters().expired_token_calls, 0);
    };
    tokio::join!(run(7200), run(-7200));
}
