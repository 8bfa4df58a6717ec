//! A process that ends, kindly or not, in the middle of a rotation.

use std::time::Duration;

use rustix::process::Signal;

use super::stage::*;
use crate::harness::*;

/// Where in a rotation the process is killed.
#[derive(Clone, Copy, Debug)]
enum Moment {
    /// Somewhere from Clover's 401 through the writing of the lease.
    Leasing,
    BeforeCloverActs,
    AfterCloverActs,
    /// Somewhere from Clover's reply through the writing of the pair.
    Saving,
    /// After Clover has acted on the recovery of a lost reply.
    Recovering,
}

const MOMENTS: [Moment; 5] = [
    Moment::Leasing,
    Moment::BeforeCloverActs,
    Moment::AfterCloverActs,
    Moment::Saving,
    Moment::Recovering,
];

on!(kill_9_around_a_rotation_never_costs_the_grant: file, redis, postgres);
async fn kill_9_around_a_rotation_never_costs_the_grant(kind: Kind) {
    let kills = std::env::var("SIDECAR_TEST_KILLS").map_or(15, |count| count.parse().unwrap());
    let stage = Stage::start(kind).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    // A dead process's lease ends at once on `file`, or an hour's would fail this test.
    let launch = stage.sidecar().set("store.lease", if kind == Kind::File { "1h" } else { "1s" });
    launch.connected().await.stop().await;

    let mut recoveries = 0;
    for (kill, moment) in MOMENTS.into_iter().cycle().take(kills).enumerate() {
        kill_at(moment, launch.start().await, &merchant).await;
        // Every third time, the next kill comes before anything was repaired.
        if kill % 3 == 1 && kill + 1 < kills {
            continue;
        }
        let sidecar = launch.start().await;
        clover.expire_access_tokens(&merchant);
        eventually("a call works again", async || {
            let reply = sidecar.get(ITEMS).await;
            let state = &sidecar.status_of(&merchant).await["state"];
            let is_kept = state == "connected" || state == "refresh_failing";
            assert!(is_kept, "{state} after kill {kill}, at {moment:?}: {reply:?}");
            reply.status == 200
        })
        .await;
        recoveries +=
            sidecar.metric(r#"refreshes_total{kind="recovery",outcome="ok"}"#).await as u32;
        sidecar.stop().await;
    }
    println!("{kills} kills on {kind:?}; {recoveries} restarts needed a recovery");
    assert!(recoveries > 0, "no kill fell between Clover's rotation and its record");
}

async fn kill_at(moment: Moment, mut sidecar: Sidecar, merchant: &str) {
    let clover = sidecar.launch.clover.clone();
    clover.reset_observations();
    clover.expire_access_tokens(merchant);
    let (path, has_acted) = match moment {
        Moment::Leasing => ("/v3", true),
        Moment::BeforeCloverActs => (REFRESH, false),
        Moment::AfterCloverActs | Moment::Saving => (REFRESH, true),
        Moment::Recovering => {
            clover.fault(Fault::on(REFRESH).lose_reply().once());
            (RECOVERY, true)
        }
    };
    let hold = Fault::on(path).hold();
    clover.fault(if has_acted { hold.after_acting() } else { hold });
    let _call = begin_call(&sidecar).await;
    clover.wait_for(|call| call.is_under(path) && call.acted == has_acted).await;
    if matches!(moment, Moment::Leasing | Moment::Saving) {
        clover.clear_faults();
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..5))).await;
        // The runtime's timer is too coarse to fall inside a write.
        std::thread::sleep(Duration::from_micros(fastrand::u64(..1000)));
    }
    sidecar.signal(Signal::KILL);
    assert_eq!(sidecar.exit_code().await, None);
    clover.clear_faults();
}

#[tokio::test]
async fn without_a_secret_a_kill_that_loses_the_new_pair_says_that_consent_is_needed() {
    let stage = Stage::start(Kind::File).await;
    let (launch, merchant) = (stage.sidecar().without_secret(), stage.clover.merchant(0));
    kill_at(Moment::AfterCloverActs, launch.connected().await, &merchant).await;
    let sidecar = launch.start().await;
    assert_has(&sidecar.get(ITEMS).await.error(503, "consent_required"), "App Secret");
    sidecar.stop().await;
    assert_eq!(launch.start().await.status_of(&merchant).await["state"], "consent_required");
}

on!(sigterm_during_a_refresh_stores_its_result_before_the_exit: file, kubernetes, redis, postgres);
async fn sigterm_during_a_refresh_stores_its_result_before_the_exit(kind: Kind) {
    let stage = Stage::start(kind).await;
    let (launch, merchant) = (stage.sidecar().without_secret(), stage.clover.merchant(0));
    let mut sidecar = launch.connected().await;
    // With no caller left, only the refresh itself can hold the process back.
    begin_slow_refresh(&sidecar, &merchant).await.hang_up().await;
    sidecar.signal(Signal::TERM);
    eventually("it stops accepting", async || {
        tokio::net::TcpStream::connect(&sidecar.proxy).await.is_err()
    })
    .await;
    stage.clover.release();
    assert_eq!(sidecar.exit_code().await, Some(0));
    stage.assert_rotates(&launch.start().await, &merchant).await;
}
