//! A seeded simulation of replicas that share a board, against a Clover that counts exactly.

use std::collections::VecDeque;
use std::time::Instant;

use super::*;
use crate::pace::entry::{Class, QueueEntry};
use crate::pace::schedule::tests::{CLOVER, entry};
use crate::pace::schedule::{Schedule, WINDOW};
use crate::pace::share::Allowance;

const TICK: i64 = 5;

/// How many callers one replica has, each of which calls again as soon as it is answered.
#[derive(Clone, Copy)]
struct Load {
    callers: u64,
    merchants: u64,
    from: UnixMillis,
    /// When the replica is killed.
    until: UnixMillis,
}

struct Replica {
    load: Load,
    schedule: Schedule<QueueEntry>,
    looks_at: UnixMillis,
    /// The board that it read and its plan, while its write is on the way.
    writing: Option<(Board, Plan)>,
    answered: usize,
}

/// A call that has left, with when it arrives and when it is answered.
struct Flight {
    replica: usize,
    call: QueueEntry,
    arrives: UnixMillis,
    returns: UnixMillis,
}

impl Replica {
    /// Takes one of an exchange's two steps. One that `overreaches` never gives a part up first.
    fn step(
        &mut self,
        id: u64,
        board: &mut Board,
        (now, at): (UnixMillis, Instant),
        overreaches: bool,
    ) {
        let schedule = &mut self.schedule;
        if let Some((read, plan)) = self.writing.take() {
            if read == *board {
                board.post(id, &plan, now);
                schedule.allowance.share = Some(plan.share);
                schedule.allowance.until = Some(at + Duration::from_secs(2));
            }
            return;
        }
        let demand = schedule.demand(at);
        let plan = board.plan(id, &demand, (CLOVER.token, |_| CLOVER.token), now);
        if !overreaches {
            schedule.allowance.share =
                schedule.allowance.share.as_ref().map(|it| it.min(&plan.share));
        }
        self.writing = Some((board.clone(), plan));
    }
}

/// Returns how many calls each replica had answered after `millis`, or fails if Clover owes a 429.
fn run(
    seed: u64,
    loads: &[Load],
    millis: i64,
    overreaches: bool,
) -> Result<Vec<usize>, UnixMillis> {
    let (mut rng, start, mut board) =
        (fastrand::Rng::with_seed(seed), Instant::now(), Board::default());
    let new = |&load| {
        let schedule = Schedule::new(CLOVER, Allowance::nothing());
        Replica { load, schedule, looks_at: load.from, writing: None, answered: 0 }
    };
    let mut replicas: Vec<_> = loads.iter().map(new).collect();
    let (mut flights, mut arrivals, mut sequences) = (Vec::new(), VecDeque::new(), 0..);
    for now in (0..millis).step_by(TICK as usize) {
        let at = start + Duration::from_millis(now as u64);
        for (index, replica) in replicas.iter_mut().enumerate() {
            let Load { callers, merchants, from, until } = replica.load;
            let mut joining = if now == from { callers } else { 0 };
            let is_back = |it: &mut Flight| it.replica == index && it.returns <= now;
            for Flight { call, .. } in flights.extract_if(.., is_back) {
                replica.schedule.on_arrival(call.lane, Some(at));
                replica.schedule.release(call);
                (replica.answered, joining) = (replica.answered + 1, joining + 1);
            }
            if now >= until {
                continue;
            }
            for sequence in sequences.by_ref().take(joining as usize) {
                let call = entry(sequence, rng.u64(..merchants), Class::Ordinary);
                replica.schedule.enqueue(call, call);
            }
            if now >= replica.looks_at {
                replica.step(index as u64, &mut board, (now, at), overreaches);
                replica.looks_at = now
                    + if replica.writing.is_some() { rng.i64(0..=20) } else { rng.i64(50..150) };
            }
            replica.schedule.admit(at, |call| {
                let (there, whole) = (TICK * rng.i64(1..15), TICK * rng.i64(16..=30));
                flights.push(Flight {
                    replica: index,
                    call,
                    arrives: now + there,
                    returns: now + whole,
                });
            });
        }
        while arrivals.pop_front_if(|(at, _)| now - *at >= WINDOW.as_millis() as i64).is_some() {}
        for flight in flights.iter().filter(|it| it.arrives == now) {
            arrivals.push_back((now, flight.call.lane));
            let used = |counts: &dyn Fn(Lane) -> bool| Quota {
                per_second: arrivals.iter().filter(|it| counts(it.1)).count() as u32,
                concurrent: flights.iter().filter(|it| counts(it.call.lane)).count() as u32,
            };
            if used(&|lane| lane == flight.call.lane).exceeds(CLOVER.token)
                || used(&|_| true).exceeds(CLOVER.app)
            {
                return Err(now);
            }
        }
    }
    Ok(replicas.iter().map(|replica| replica.answered).collect())
}

fn busy(merchants: u64) -> Load {
    Load { callers: 30, merchants, from: 0, until: UnixMillis::MAX }
}

fn random_loads(seed: u64) -> Vec<Load> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let count = rng.usize(2..8);
    let load = |_| Load {
        callers: [0, 1, 3, 30][rng.usize(..4)],
        merchants: [1, 2, 20][rng.usize(..3)],
        from: TICK * rng.i64(0..800),
        until: rng.i64(4000..20_000),
    };
    (0..count).map(load).collect()
}

#[test]
fn replicas_that_come_and_die_never_earn_a_429() {
    for seed in 0..50 {
        assert!(run(seed, &random_loads(seed), 12_000, false).is_ok(), "seed {seed}");
    }
}

#[test]
fn a_replica_that_gives_a_part_up_too_late_is_caught() {
    assert!((0..100).any(|seed| run(seed, &random_loads(seed), 12_000, true).is_err()));
}

#[test]
fn replicas_get_what_a_lone_one_gets_however_the_load_falls() {
    for merchants in [1, 20] {
        let total = |loads: &[Load]| run(0, loads, 30_000, false).unwrap().iter().sum::<usize>();
        let (busy, lone) = (busy(merchants), total(&[busy(merchants)]));
        let idle = Load { callers: 0, ..busy };
        for loads in
            [[busy, idle, idle], [busy, busy, busy], [busy, Load { callers: 1, ..busy }, idle]]
        {
            assert!(total(&loads) * 100 >= lone * 95, "{} of {lone}", total(&loads));
        }
    }
}

#[test]
fn nobody_starves_where_there_are_more_replicas_than_slots() {
    let answered = run(0, &[busy(1); 8], 30_000, false).unwrap();
    assert!(answered.iter().all(|count| *count >= 10), "{answered:?}");
}

#[test]
fn a_dead_replicas_part_goes_to_the_others() {
    let lone = run(0, &[busy(1)], 30_000, false).unwrap()[0];
    let survivor = run(0, &[busy(1), Load { until: 2000, ..busy(1) }], 30_000, false).unwrap()[0];
    assert!(survivor * 100 >= lone * 85, "{survivor} of {lone}");
}
