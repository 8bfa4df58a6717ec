//! A deterministic simulation: three replicas run the real custody, intake and lifecycle against a fake
//! store and a fake Clover, on a simulated clock, in drop-in mode or outside it.
//!
//! A number, the schedule, decides how long everything takes, and at every step whether a replica
//! crashes, exits or freezes past its lease; a reply is lost or late; Clover refuses everything for a
//! moment; the store goes down, is emptied or is rolled back; or a sidecar starts on a snapshot of it.
//! Then the faults stop. The grant starts in the store, or from a seed, an import, a migration or a
//! takeover. Meanwhile an operator may export it and import it again, or disconnect the merchant, and
//! `proxy.take_over` may change. Codes are not simulated, and every replica's clock is right.
//!
//! The rule: **a grant is lost only if no running process, no record and no recovery could still have
//! saved it.** So only a fault may destroy the last copy of a token that works, and if one is left
//! when the faults stop, every replica must come to serve the grant. `cluster/exemptions.rs` lists
//! the cases in which a check is relaxed.
//!
//! `SCHEDULES` sets how many schedules are run, and `FIRST_SCHEDULE` the number of the first.

mod attempt;
mod cluster;
mod fakes;
mod job;
mod races;
mod scenarios;
mod script;

use self::cluster::{Cluster, Sabotage};

const SCHEDULES: u64 = 10_000;

#[test]
fn no_schedule_loses_a_grant_with_the_secret() {
    run_schedules(true);
}

#[test]
fn no_schedule_loses_a_grant_that_could_be_kept_without_the_secret() {
    let (lost, schedules) = run_schedules(false);
    // Both endings must be common, or the faults would prove little.
    assert!((schedules / 10..schedules * 9 / 10).contains(&lost), "{lost} lost");
}

/// Returns in how many schedules the faults destroyed every copy of the grant, and how many there were.
fn run_schedules(has_secret: bool) -> (u64, u64) {
    let schedules = std::env::var("SCHEDULES").map_or(SCHEDULES, |count| count.parse().unwrap());
    let first = std::env::var("FIRST_SCHEDULE").map_or(0, |first| first.parse().unwrap());
    let (mut lost, mut broken) = (0, Vec::new());
    for schedule in first..first + schedules {
        match Cluster::new(schedule, has_secret, None).run() {
            Ok(is_kept) => lost += u64::from(!is_kept),
            Err(why) => broken.push((schedule, why)),
        }
    }
    if let Some(&(first, why)) = broken.first() {
        let mut again = Cluster::new(first, has_secret, None);
        again.trace = true;
        assert_eq!(again.run(), Err(why));
        panic!("secret {has_secret}: {broken:?}");
    }
    println!("secret {has_secret}: faults destroyed every copy in {lost} of {schedules} schedules");
    (lost, schedules)
}

#[test]
fn a_removed_lease_is_caught() {
    assert_caught(Sabotage::Lease, true, "two replicas were at Clover within one lease");
}

#[test]
fn a_removed_recovery_is_caught() {
    assert_caught(Sabotage::Recovery, true, "a grant that could be saved was not");
}

#[test]
fn a_seed_that_outranks_a_live_pair_is_caught() {
    for has_secret in [true, false] {
        assert_caught(Sabotage::SeedRank, has_secret, "a replica discarded the last working token");
    }
}

#[test]
fn an_exit_that_does_not_check_the_store_is_caught() {
    for has_secret in [true, false] {
        assert_caught(Sabotage::Audit, has_secret, "a replica exited with the last working token");
    }
}

#[test]
fn hanging_up_on_a_late_reply_is_caught() {
    assert_caught(Sabotage::LateReply, false, "a replica discarded the last working token");
}

#[test]
fn a_recovery_without_evidence_is_caught() {
    assert_caught(Sabotage::Evidence, true, "a token was recovered that no sidecar had spent");
}

#[track_caller]
fn assert_caught(sabotage: Sabotage, has_secret: bool, violation: &str) {
    let run = |schedule| Cluster::new(schedule, has_secret, Some(sabotage)).run();
    assert!((0..SCHEDULES).any(|schedule| run(schedule) == Err(violation)));
}
