//! Replicas that share Clover's limits through the store.

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

const TOKEN_RATE: &str = r#"limit{name="token_per_second"}"#;

/// Three replicas that pace, and four merchants: enough to reach the app's limits too.
async fn fleet(kind: Kind) -> (Stage, Vec<Sidecar>) {
    let stage = stage(kind).await;
    let replicas = replicas(&stage).await;
    (stage, replicas)
}

async fn stage(kind: Kind) -> Stage {
    let mut stage = Stage::with(kind, |options| {
        options.merchants = 4;
        options.behaviour.latency = Duration::from_millis(30);
        options.behaviour.jitter = Duration::from_millis(30);
    })
    .await;
    // Or a busy disk would make outages that the test did not ask for.
    if kind == Kind::Redis {
        stage.redis().ask::<()>(redis::cmd("CONFIG").arg(&["SET", "appendfsync", "no"]));
    }
    stage
}

async fn replicas(stage: &Stage) -> Vec<Sidecar> {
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
    replicas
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

on!(three_replicas_stay_inside_the_limits_together: redis, postgres);
async fn three_replicas_stay_inside_the_limits_together(kind: Kind) {
    let (stage, replicas) = fleet(kind).await;
    burst(&replicas, 1, 20).await;
    burst(&replicas, 4, 60).await;
    assert_eq!(stage.clover.counters().rate_limited, 0);
}

#[tokio::test]
#[ignore = "needs postgresql and pgbouncer"]
async fn replicas_share_the_limits_behind_pgbouncer() {
    let mut stage = stage(Kind::Postgres).await;
    stage.postgres().add_pooler().await;
    let replicas = replicas(&stage).await;
    burst(&replicas, 4, 60).await;
    assert_eq!(stage.clover.counters().rate_limited, 0);
}

on!(one_busy_replica_gets_the_whole_budget: redis, postgres);
async fn one_busy_replica_gets_the_whole_budget(kind: Kind) {
    let (stage, replicas) = fleet(kind).await;
    stage.clover.fault(Fault::on("/v3").hold().after_acting().times(4));
    tokio::join!(burst(&replicas[..1], 1, 8), async {
        stage.clover.wait_until(|counters| counters.peak_concurrency == 4).await;
        stage.clover.clear_faults();
    });
    assert_eq!(stage.clover.counters().rate_limited, 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_that_have_made_no_call_keep_to_a_share_when_redis_hangs() {
    let (mut stage, replicas) = fleet(Kind::Redis).await;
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
    let (mut stage, replicas) = fleet(Kind::Redis).await;
    for replica in &replicas {
        state_becomes(replica, &stage.clover.merchant(0), "connected").await;
    }
    stage.redis().signal(Signal::STOP);
    tokio::join!(burst(&replicas[..1], 1, 12), async {
        replicas[0].logged("cannot pace through the store").await;
        stage.redis().signal(Signal::CONT);
        burst(&replicas[1..], 1, 24).await;
    });
    assert_eq!(stage.clover.counters().rate_limited, 0);
}

on!(replicas_keep_to_a_share_from_when_the_store_goes_until_all_have_it_again: redis, postgres);
async fn replicas_keep_to_a_share_from_when_the_store_goes_until_all_have_it_again(kind: Kind) {
    let (mut stage, replicas) = fleet(kind).await;
    let clover = stage.clover.clone();
    clover.reset_observations();
    tokio::join!(burst(&replicas, 1, 25), async {
        clover.wait_until(|counters| counters.calls >= 20).await;
        stage.take_store_away().await;
    });
    assert_eq!(clover.counters().rate_limited, 0, "as the store went");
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
    assert_eq!(clover.counters().rate_limited, 0, "as the store came back");
}

/// A call inside `retry-after` restarts it, and on this store neither knows of the other's pause.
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

on!(another_replicas_429_pauses_its_merchants_here_and_no_others: redis, postgres);
async fn another_replicas_429_pauses_its_merchants_here_and_no_others(kind: Kind) {
    let (stage, replicas) = fleet(kind).await;
    let clover = &stage.clover;
    clover.fault(Fault::on("/v3").status(429).header("retry-after", "90").times(2));
    let pause = burst(&replicas[..1], 2, 2);
    let meanwhile = async {
        replicas[0].metric_is(r#"clover_rate_limited_total{limit="unnamed"}"#, 2).await;
        let has_told = async || replicas[0].log().contains(r#""pauses":2"#);
        eventually("both pauses are on the board", has_told).await;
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
        () = meanwhile => assert_eq!(clover.calls_to("/v3").len(), 3),
    }
}

on!(only_repeated_429s_make_every_replica_keep_to_a_smaller_part: postgres);
async fn only_repeated_429s_make_every_replica_keep_to_a_smaller_part(kind: Kind) {
    let (stage, replicas) = fleet(kind).await;
    for part in [16.0, 8.0, 5.0] {
        stage.clover.fault(Fault::on("/v3").status(429).header("retry-after", "2").once());
        burst(&replicas[..1], 1, 1).await;
        eventually("the replica keeps to its part", async || {
            burst(&replicas[..1], 1, 1).await;
            replicas[0].metric(TOKEN_RATE).await == part
        })
        .await;
    }
}

on!(killed_replicas_take_no_part_after_a_429: redis, postgres);
async fn killed_replicas_take_no_part_after_a_429(kind: Kind) {
    let stage = stage(kind).await;
    for _ in 0..2 {
        let killed = stage.sidecar().paced().connected().await;
        killed.logged("counted the replicas").await;
    }
    let sidecar = [stage.sidecar().paced().start().await];
    stage.clover.fault(Fault::on("/v3").status(429).once());
    burst(&sidecar, 1, 20).await;
    assert_eq!(sidecar[0].metric(TOKEN_RATE).await, 16.0);
}

on!(a_command_from_a_laptop_is_no_replica: redis, postgres);
async fn a_command_from_a_laptop_is_no_replica(kind: Kind) {
    let stage = stage(kind).await;
    let (clover, laptop) = (&stage.clover, stage.sidecar().paced());
    clover.fault(Fault::on(REFRESH).hold());
    let merchant = clover.merchant(0);
    let rows = clover
        .write("rows", super::custody::row(&merchant, &clover.issue_pair(&merchant).refresh_token));
    let _importing = laptop.command(&["import", &rows]).spawn().unwrap();
    clover.wait_for_path(REFRESH).await;
    let sidecar = stage.sidecar().paced().start().await;
    assert_eq!(sidecar.logged("counted the replicas").await["replicas"], 1);
}

on!(a_slow_call_keeps_its_slot_and_a_killed_replica_does_not: redis, postgres);
async fn a_slow_call_keeps_its_slot_and_a_killed_replica_does_not(kind: Kind) {
    let (stage, replicas) = fleet(kind).await;
    let clover = &stage.clover;
    clover.reset_observations();
    clover.fault(Fault::on("/v3").hold().after_acting().times(4));
    let path = format!("GET /v3/merchants/{}/items HTTP/1.1\r\n\r\n", clover.merchant(0));
    let mut slow = Vec::new();
    for _ in 0..4 {
        slow.push(replicas[0].raw().await);
        slow.last_mut().unwrap().write(&path).await;
    }
    clover.wait_until(|counters| counters.peak_concurrency == 4).await;
    tokio::join!(burst(&replicas[1..2], 1, 20), async {
        // That is longer than an entry lasts unless it is renewed.
        tokio::time::sleep(Duration::from_secs(6)).await;
        assert_eq!(clover.calls_to("/v3").len(), 4);
        replicas[0].signal(Signal::KILL);
        clover.clear_faults();
    });
    assert_eq!(clover.counters().rate_limited, 0);
}

on!(a_reload_that_turns_pacing_off_releases_the_queue: redis, postgres);
async fn a_reload_that_turns_pacing_off_releases_the_queue(kind: Kind) {
    let stage = stage(kind).await;
    let launch = stage.sidecar().paced().set("limits.token_per_second", 1);
    let sidecar = [launch.set("limits.max_wait", "10s").config("").connected().await];
    tokio::join!(burst(&sidecar, 1, 30), async {
        let have_queued = async || sidecar[0].metric("queued_calls").await > 20.0;
        eventually("the calls have queued", have_queued).await;
        stage.clover.write("config.yaml", "limits: {enabled: false}");
        sidecar[0].launch.run(&["reload"]).await.ok();
    });
}

on!(a_payment_gets_the_slot_that_other_replicas_stalled_reads_have_left: redis, postgres);
async fn a_payment_gets_the_slot_that_other_replicas_stalled_reads_have_left(kind: Kind) {
    let (stage, replicas) = fleet(kind).await;
    let clover = &stage.clover;
    clover.fault(Fault::on("/v3").method("GET").hold().after_acting());

    let _reads = join_all(replicas.iter().cycle().take(18).map(begin_call)).await;
    eventually("the reads hold their slots", async || clover.calls_to("/v3").len() >= 4).await;
    for replica in &replicas {
        replica.post("/v3/merchants/current/payments", serde_json::json!({})).await.ok();
    }
    assert_eq!((clover.calls_to("/v3").len(), clover.counters().rate_limited), (4 + 3, 0));
}
