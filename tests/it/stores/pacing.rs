//! Replicas that share Clover's limits through Redis.

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

const TOKEN_RATE: &str = r#"limit{name="token_per_second"}"#;

/// Three replicas that pace, and four merchants: enough to reach the app's limits too.
async fn fleet() -> (Stage, Vec<Sidecar>) {
    let mut stage = Stage::with(Kind::Redis, |options| {
        options.merchants = 4;
        options.behaviour.latency = Duration::from_millis(30);
        options.behaviour.jitter = Duration::from_millis(30);
    })
    .await;
    // Or a busy disk would make outages that the test did not ask for.
    stage.redis().ask::<()>(redis::cmd("CONFIG").arg(&["SET", "appendfsync", "no"]));
    let mut replicas = Vec::new();
    for _ in 0..3 {
        replicas.push(stage.sidecar().paced().set("limits.max_wait", "100s").start().await);
    }
    for replica in &replicas {
        replica.logged(r#""replicas":3"#).await;
    }
    for merchant in 0..4 {
        replicas[0].consent(&stage.clover.merchant(merchant)).await;
    }
    stage.clover.configure(|behaviour| behaviour.limits = true);
    (stage, replicas)
}

/// `count` calls at once on each replica, spread over the first `merchants`.
async fn burst(replicas: &[Sidecar], merchants: usize, count: usize) {
    let calls = replicas.iter().flat_map(|replica| {
        (0..count).map(move |n| async move {
            items(replica, &replica.launch.clover.merchant(n % merchants)).await.ok();
        })
    });
    join_all(calls).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn three_replicas_stay_inside_the_limits_together() {
    let (stage, replicas) = fleet().await;
    burst(&replicas, 1, 20).await;
    burst(&replicas, 4, 60).await;
    assert_eq!(stage.clover.counters().rate_limited, 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_busy_replica_gets_the_whole_budget() {
    let (stage, replicas) = fleet().await;
    stage.clover.fault(Fault::on("/v3").hold().after_acting().times(5));
    tokio::join!(burst(&replicas[..1], 1, 8), async {
        stage.clover.wait_until(|counters| counters.peak_concurrency == 5).await;
        stage.clover.clear_faults();
    });
    assert_eq!(stage.clover.counters().rate_limited, 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_that_have_made_no_call_keep_to_a_share_when_redis_hangs() {
    let (mut stage, replicas) = fleet().await;
    for replica in &replicas {
        state_becomes(replica, &stage.clover.merchant(0), "connected").await;
    }
    stage.redis().signal(Signal::STOP);
    burst(&replicas, 1, 12).await;
    assert_eq!(stage.clover.counters().rate_limited, 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_stall_that_only_one_replica_met_does_not_put_it_beside_the_budget() {
    let (mut stage, replicas) = fleet().await;
    for replica in &replicas {
        state_becomes(replica, &stage.clover.merchant(0), "connected").await;
    }
    stage.redis().signal(Signal::STOP);
    tokio::join!(burst(&replicas[..1], 1, 12), async {
        replicas[0].logged("cannot pace through Redis").await;
        stage.redis().signal(Signal::CONT);
        burst(&replicas[1..], 1, 24).await;
    });
    assert_eq!(stage.clover.counters().rate_limited, 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_keep_to_a_share_from_when_redis_goes_until_all_have_it_again() {
    let (mut stage, replicas) = fleet().await;
    let clover = stage.clover.clone();
    clover.reset_observations();
    tokio::join!(burst(&replicas, 1, 25), async {
        clover.wait_until(|counters| counters.calls >= 20).await;
        stage.take_store_away().await;
    });
    assert_eq!(clover.counters().rate_limited, 0, "as Redis went");
    for replica in &replicas {
        assert_eq!(replica.metric(TOKEN_RATE).await, 5.0);
    }

    stage.bring_store_back().await;
    join_all(replicas.chunks(1).map(async |replica| {
        eventually("the whole budget is back", async || {
            burst(replica, 1, 6).await;
            replica[0].metric(TOKEN_RATE).await == 16.0
        })
        .await;
    }))
    .await;
    assert_eq!(clover.counters().rate_limited, 0, "as Redis came back");
}

/// A call inside `retry-after` restarts it, and without Redis neither knows of the other's pause.
#[tokio::test]
async fn replicas_that_share_no_pause_do_not_keep_each_other_in_one() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let replica = || stage.sidecar().paced().set("limits.replicas", 2);
    let (first, second) = (replica().connected().await, replica().start().await);
    let clover = &stage.clover;
    clover.configure(|behaviour| (behaviour.limits, behaviour.token_per_second) = (true, 8));
    let token = clover.issue_token(&clover.merchant(0), TokenKind::Api);
    let (client, url) = (clover.client(), format!("{}/v3/merchants/current", clover.url()));
    let outsider = || client.get(&url).bearer_auth(&token).header("user-agent", "outsider");
    eventually("an outsider earns a 429", async || Reply::of(outsider()).await.status == 429).await;

    let (early, late) = tokio::join!(first.get(ITEMS), async {
        tokio::time::sleep(Duration::from_millis(500)).await;
        second.get(ITEMS).await
    });
    assert_eq!([early.status, late.status], [200; 2]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn another_replicas_429_pauses_its_merchants_here_and_no_others() {
    let (stage, replicas) = fleet().await;
    let clover = &stage.clover;
    clover.fault(Fault::on("/v3").status(429).header("retry-after", "90").times(2));
    let pause = burst(&replicas[..1], 2, 2);
    let meanwhile = async {
        replicas[0].metric_is(r#"clover_rate_limited_total{limit="unnamed"}"#, 2).await;
        // Redis has this call's claim after both pauses.
        items(&replicas[0], &clover.merchant(2)).await.ok();
        tokio::select! {
            () = burst(&replicas[1..2], 2, 10) => panic!("paused calls left"),
            () = async {
                replicas[1].metric_is("queued_calls", 10).await;
                items(&replicas[1], &clover.merchant(2)).await.ok();
            } => {}
        }
    };
    tokio::select! {
        () = pause => panic!("the pause ended"),
        () = meanwhile => assert_eq!(clover.calls_to("/v3").len(), 4),
    }
}
