//! A seeded simulation of replicas that share a board, against a Clover that counts exactly.

use std::collections::VecDeque;
use std::time::Instant;

use super::*;
use crate::pace::entry::{Class, QueueEntry};
use crate::pace::schedule::tests::{CLOVER, entry};
use crate::pace::schedule::{Schedule, WINDOW};
use crate::pace::share::Allowance;

const TICK: i64 = 5;
const PAYS_EVERY: i64 = 2500;

/// How many callers one replica has, each of which calls again as soon as it is answered.
#[derive(Clone, Copy)]
struct Load {
    callers: u64,
    merchants: u64,
    from: UnixMillis,
    /// When the replica is killed.
    until: UnixMillis,
    /// The longest that its store takes for a write.
    store_delay: i64,
    /// Whether its callers are never answered.
    stalls: bool,
    /// Whether it also sends a payment now and then.
    pays: bool,
}

struct Replica {
    load: Load,
    schedule: Schedule<QueueEntry>,
    looks_at: UnixMillis,
    /// The board that it read and its plan, while its write is on the way.
    writing: Option<(Board, Plan)>,
    answered: usize,
    /// How long each of its payments queued.
    payment_waits: Vec<i64>,
}

/// A call that has left, with when it arrives and when it is answered.
struct Flight {
    replica: usize,
    call: QueueEntry,
    arrives: UnixMillis,
    returns: UnixMillis,
}

impl Replica {
    /// Takes one of an exchange's two steps, and returns whether its entry is posted. One that
    /// `overreaches` never gives a part up first.
    fn step(
        &mut self,
        id: u64,
        board: &mut Board,
        (now, at): (UnixMillis, Instant),
        overreaches: bool,
    ) -> bool {
        let schedule = &mut self.schedule;
        if let Some((read, plan)) = self.writing.take() {
            let is_unchanged = read == *board;
            if is_unchanged {
                board.post(id, &plan, now);
                schedule.allowance.share = Some(plan.share);
                schedule.allowance.until = Some(at + Duration::from_secs(2));
            }
            return is_unchanged;
        }
        let demand = schedule.demand(at);
        let plan = board.plan(id, &demand, (CLOVER.token, |_| CLOVER.token), now);
        if !overreaches {
            schedule.allowance.share =
                schedule.allowance.share.as_ref().map(|it| it.min(&plan.share));
        }
        self.writing = Some((board.clone(), plan));
        false
    }
}

/// Returns how many calls each replica had answered after `millis`.
fn run(
    seed: u64,
    loads: &[Load],
    millis: i64,
    overreaches: bool,
) -> Result<Vec<usize>, UnixMillis> {
    Ok(simulate(seed, loads, millis, overreaches)?.iter().map(|it| it.answered).collect())
}

/// Fails if Clover owes a 429, if other work holds the last slot, or if a replica uses a slot that its entry
/// does not hold.
fn simulate(
    seed: u64,
    loads: &[Load],
    millis: i64,
    overreaches: bool,
) -> Result<Vec<Replica>, UnixMillis> {
    let (mut rng, start, mut board) =
        (fastrand::Rng::with_seed(seed), Instant::now(), Board::default());
    let new = |&load| {
        let schedule = Schedule::new(CLOVER, Allowance::nothing());
        Replica {
            load,
            schedule,
            looks_at: load.from,
            writing: None,
            answered: 0,
            payment_waits: Vec::new(),
        }
    };
    let mut replicas: Vec<_> = loads.iter().map(new).collect();
    let (mut flights, mut arrivals, mut sequences) = (Vec::new(), VecDeque::new(), 0..);
    for now in (0..millis).step_by(TICK as usize) {
        let at = start + Duration::from_millis(now as u64);
        for (index, replica) in replicas.iter_mut().enumerate() {
            let Load { callers, merchants, from, until, stalls, pays, .. } = replica.load;
            let mut joining = if now == from { callers } else { 0 };
            let is_back = |it: &mut Flight| it.replica == index && it.returns <= now;
            for Flight { call, .. } in flights.extract_if(.., is_back) {
                replica.schedule.on_arrival(call.lane, Some(at));
                replica.schedule.release(call);
                (replica.answered, joining) =
                    (replica.answered + 1, joining + u64::from(!call.is_payment()));
            }
            if now >= until {
                continue;
            }
            for sequence in sequences.by_ref().take(joining as usize) {
                let call = entry(sequence, rng.u64(..merchants), Class::Ordinary);
                replica.schedule.enqueue(call, call);
            }
            if pays && now > from && now % PAYS_EVERY == 0 {
                let payment = entry(sequences.next().unwrap(), 0, Class::Payment);
                replica.schedule.enqueue(payment, payment);
            }
            if now >= replica.looks_at {
                let has_posted = replica.step(index as u64, &mut board, (now, at), overreaches);
                replica.looks_at = now
                    + if has_posted {
                        rng.i64(50..150)
                    } else {
                        rng.i64(0..=replica.load.store_delay)
                    };
            }
            let holds = board.entries.get(&(index as u64)).map(|entry| entry.claims.app.holds);
            if replica.schedule.app_in_flight() > holds.unwrap_or_default().concurrent {
                return Err(now);
            }
            replica.schedule.admit(at, |call| {
                let (there, whole) = (TICK * rng.i64(1..15), TICK * rng.i64(16..=30));
                replica.payment_waits.extend(call.is_payment().then_some(now % PAYS_EVERY));
                let whole = if stalls && !call.is_payment() { millis } else { whole };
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
            let other_work = || flights.iter().map(|it| it.call).filter(|it| !it.is_payment());
            let in_lane = other_work().filter(|it| it.lane == flight.call.lane);
            if other_work().count() as u32 == CLOVER.app.concurrent
                || in_lane.count() as u32 == CLOVER.token.concurrent
                || used(&|lane| lane == flight.call.lane).exceeds(CLOVER.token)
                || used(&|_| true).exceeds(CLOVER.app)
            {
                return Err(now);
            }
        }
    }
    Ok(replicas)
}

fn busy(merchants: u64) -> Load {
    Load {
        callers: 30,
        merchants,
        from: 0,
        until: UnixMillis::MAX,
        store_delay: 20,
        stalls: false,
        pays: false,
    }
}

fn random_loads(seed: u64) -> Vec<Load> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let count = rng.usize(2..8);
    let load = |_| Load {
        callers: [0, 1, 3, 30][rng.usize(..4)],
        merchants: [1, 2, 20][rng.usize(..3)],
        from: TICK * rng.i64(0..800),
        until: rng.i64(4000..20_000),
        store_delay: [20, 20, 200][rng.usize(..3)],
        stalls: false,
        pays: rng.bool(),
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
    let is_caught = |seed: &u64| run(*seed, &random_loads(*seed), 12_000, true).is_err();
    assert_eq!((0..100).filter(is_caught).take(3).count(), 3);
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

#[test]
fn a_payment_on_any_replica_gets_the_slot_that_stalled_reads_have_left() {
    for seed in 0..40 {
        let mut loads = random_loads(seed);
        for (index, load) in loads.iter_mut().enumerate() {
            *load = Load {
                callers: load.callers,
                stalls: true,
                pays: index == 0,
                ..busy(load.merchants)
            };
        }
        let waits = simulate(seed, &loads, 4 * PAYS_EVERY, false).unwrap().remove(0).payment_waits;
        // That is time for this simulation's slow looks at the board, with some lost to a conflict.
        assert!(waits.len() == 3 && waits.iter().all(|it| *it <= 500), "seed {seed}: {waits:?}");
    }
}

#[test]
fn a_replica_that_has_no_slot_asks_for_enough_to_get_one_beside_the_spare() {
    let theirs =
        Claim { holds: Quota { per_second: 8, concurrent: 4 }, spare: 0, wants: CLOVER.token };
    let demand = ScopeDemand { limit: CLOVER.token, waiting: 1, ..ScopeDemand::default() };
    let mine = Part::of(demand, demand.wanted(), (&[theirs], 0), 0);
    // This is what the other keeps if it divides all five slots, as release 0.3.0 does.
    let kept = fair_parts(5, &[mine.claim.wants.concurrent, 5], 1, 0)[1];
    let theirs = Claim { holds: Quota { concurrent: kept, ..theirs.holds }, ..theirs };
    assert_eq!(Part::of(demand, demand.wanted(), (&[theirs], 0), 0).free.other_slots, 1);
}
