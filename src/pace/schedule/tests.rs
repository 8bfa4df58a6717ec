use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::scope::LEARNED_FOR;
use super::*;
use crate::clover::Limit;

pub const CLOVER: Budget = Budget {
    token: Quota { per_second: 16, concurrent: 5 },
    app: Quota { per_second: 50, concurrent: 10 },
};
const FIVE_SLOTS: Budget = Budget { app: Quota { concurrent: 5, ..CLOVER.app }, ..CLOVER };

pub fn entry(sequence: u64, merchant: u64, class: Class) -> QueueEntry {
    let lane = Lane::Merchant(format!("M{merchant}").parse().unwrap());
    QueueEntry { sequence, lane, class, work: Work::Call }
}

pub fn refresh(sequence: u64, merchant: u64, class: Class) -> QueueEntry {
    QueueEntry { work: Work::Oauth, ..entry(sequence, merchant, class) }
}

fn schedule(budget: Budget) -> Schedule<QueueEntry> {
    Schedule::new(budget, Allowance::CONFIGURED)
}

fn admitted(schedule: &mut Schedule<QueueEntry>, now: Instant) -> Vec<u64> {
    let mut sequences = Vec::new();
    schedule.admit(now, |entry| sequences.push(entry.sequence));
    sequences
}

/// Sends a backlog of 800 calls through the schedule, and returns when each reached Clover.
/// `leg_ms` is the range of the one-way delay, in milliseconds.
fn arrivals(seed: u64, merchants: u64, leg_ms: RangeInclusive<u64>) -> Vec<(Instant, Lane)> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut schedule, mut now) = (schedule(CLOVER), Instant::now());
    for entry in (0..800).map(|sequence| entry(sequence, sequence % merchants, Class::Ordinary)) {
        schedule.enqueue(entry, entry);
    }
    let (mut arrivals, mut flying) = (Vec::new(), BTreeMap::new());
    loop {
        let next = schedule.admit(now, |entry| {
            let [there, back] = [(); 2].map(|()| Duration::from_millis(rng.u64(leg_ms.clone())));
            arrivals.push((now + there, entry.lane));
            flying.insert((now + there + back, entry.sequence), (entry, now));
        });
        assert!(flying.len() <= if merchants == 1 { 5 } else { 10 });
        let reply =
            flying.keys().next().map_or(Availability::AfterReply, |(at, _)| Availability::At(*at));
        let Availability::At(at) = next.min(reply) else { break };
        now = at;
        if reply <= next {
            let (_, (entry, sent)) = flying.pop_first().unwrap();
            schedule.on_reply(entry.lane, None, sent, now);
            schedule.on_arrival(entry.lane, Some(now));
            schedule.release(entry);
        }
    }
    assert_eq!(arrivals.len(), 800);
    arrivals.sort();
    arrivals
}

#[test]
fn classes_leave_in_order_and_a_refresh_leads_its_class() {
    let mut schedule = schedule(CLOVER);
    let classes = [Class::Bulk, Class::Ordinary, Class::Urgent, Class::Payment];
    let both = |(n, class)| [entry(2 * n, n, class), refresh(2 * n + 1, n, class)];
    for entry in
        std::iter::once(refresh(0, 0, Class::Background)).chain((1..).zip(classes).flat_map(both))
    {
        schedule.enqueue(entry, entry);
    }
    assert_eq!(admitted(&mut schedule, Instant::now()), [9, 8, 7, 6, 5, 4, 3, 2, 0]);
}

#[test]
fn no_window_at_clover_is_ever_overfull() {
    for seed in 0..60 {
        let (merchants, rate) = [(1, 16), (20, 50)][seed as usize % 2];
        let legs = [0..=5, 0..=200, 60..=100][seed as usize % 3].clone();
        for calls in arrivals(seed, merchants, legs).windows(rate + 1) {
            assert!(calls[rate].0 - calls[0].0 >= WINDOW, "seed {seed}");
        }
    }
}

#[test]
fn a_slow_link_still_gets_nine_tenths_of_the_rate() {
    for (merchants, rate) in [(1, 16.0), (20, 50.0)] {
        let arrivals = arrivals(0, merchants, 70..=80);
        let seconds = (arrivals[799].0 - arrivals[0].0).as_secs_f64();
        assert!(800.0 / seconds >= 0.9 * rate, "{} a second", 800.0 / seconds);
    }
}

#[test]
fn one_merchants_backlog_gets_95_in_100_of_the_rate_on_a_steady_link() {
    for leg in [20..=21, 75..=76] {
        let arrivals = arrivals(0, 1, leg);
        let rate = 784.0 / (arrivals[799].0 - arrivals[15].0).as_secs_f64();
        assert!(rate >= 0.95 * 16.0, "{rate} a second");
    }
}

#[test]
fn refreshes_go_first_and_merchants_take_turns() {
    let mut schedule = schedule(FIVE_SLOTS);
    let calls = [(0, 1), (1, 1), (2, 1), (3, 1), (4, 2)].map(|(n, m)| entry(n, m, Class::Ordinary));
    for entry in calls.into_iter().chain([refresh(5, 3, Class::Ordinary)]) {
        schedule.enqueue(entry, entry);
    }
    assert_eq!(admitted(&mut schedule, Instant::now()), [5, 0, 4, 1]);
    assert!(schedule.cancel(calls[2]) && !schedule.cancel(calls[0]));
    assert_eq!(schedule.queued(), 1);
}

#[test]
fn a_429_without_retry_after_pauses_its_scope_for_a_doubling_time() {
    let (mut schedule, mut now) = (schedule(CLOVER), Instant::now());
    let [throttled, other] = [entry(0, 1, Class::Ordinary), entry(1, 2, Class::Ordinary)];
    let reply = Throttled { limit: Some(Limit::TokenPerSecond), value: Some(4), retry_after: None };
    for seconds in [1, 2, 4] {
        let pause = Duration::from_secs(seconds);
        for _call_of_the_same_burst in 0..3 {
            assert_eq!(schedule.on_reply(throttled.lane, Some(reply), now, now), Some(pause));
        }
        assert_eq!(schedule.pause_left(other.lane, now), Duration::ZERO);
        now += pause;
    }
    assert_eq!(
        schedule.whole_budget(throttled.lane, now),
        Budget { token: Quota { per_second: 4, concurrent: 5 }, ..CLOVER }
    );
    assert_eq!(schedule.whole_budget(other.lane, now), CLOVER);
    assert_eq!(schedule.whole_budget(throttled.lane, now + LEARNED_FOR), CLOVER);
}

#[test]
fn stalled_refreshes_leave_room_for_a_more_urgent_one() {
    let (mut schedule, now) = (schedule(CLOVER), Instant::now());
    let classes = [Class::Background, Class::Ordinary, Class::Urgent, Class::Payment];
    for (first, (class, room)) in (0..).step_by(10).zip(classes.into_iter().zip([5, 1, 1, 1])) {
        for entry in (first..first + 9).map(|sequence| refresh(sequence, sequence, class)) {
            schedule.enqueue(entry, entry);
        }
        assert_eq!(admitted(&mut schedule, now).len(), room, "{class:?}");
    }
}

/// Runs calls that take 80 to 150 ms, each of which joins at its millisecond, and returns how many
/// milliseconds each waited.
fn waits(seed: u64, calls: &[(u64, QueueEntry)]) -> Vec<u64> {
    let (mut rng, start) = (fastrand::Rng::with_seed(seed), Instant::now());
    let (mut schedule, mut flying) = (schedule(CLOVER), Vec::<(u64, QueueEntry)>::new());
    let mut waits = BTreeMap::new();
    for millis in 0.. {
        let now = start + Duration::from_millis(millis);
        for (_, entry) in flying.extract_if(.., |(returns, _)| *returns == millis) {
            schedule.on_arrival(entry.lane, Some(now));
            schedule.release(entry);
        }
        for (_, entry) in calls.iter().filter(|(joins, _)| *joins == millis) {
            schedule.enqueue(*entry, *entry);
        }
        schedule.admit(now, |entry| {
            waits.insert(entry.sequence, millis - calls[entry.sequence as usize].0);
            flying.push((millis + rng.u64(80..=150), entry));
        });
        if waits.len() == calls.len() {
            break;
        }
    }
    waits.into_values().collect()
}

#[test]
fn a_payment_finds_a_permit_near_and_the_backlog_keeps_its_rate() {
    for seed in 0..40 {
        let mut calls: Vec<_> = (0..200).map(|n| (0, entry(n, 0, Class::Ordinary))).collect();
        calls.push((seed * 53, entry(200, 0, Class::Payment)));
        let spread = waits(seed, &calls);
        assert!(spread[200] <= 250, "seed {seed}: {} ms", spread[200]);
        let at_once =
            waits(seed, &(0..200).map(|n| (0, entry(n, 0, Class::Payment))).collect::<Vec<_>>());
        let [spread, at_once] = [spread, at_once].map(|waits| waits[196] - waits[36]);
        assert!(spread * 100 <= at_once * 103, "seed {seed}: {spread} ms against {at_once}");
    }
}

#[test]
fn a_burst_that_fits_in_the_second_is_not_spread() {
    let calls: Vec<_> = (0..12).map(|n| (0, entry(n, 0, Class::Ordinary))).collect();
    assert!(waits(0, &calls)[11] <= 300);
}

#[test]
fn each_waiting_class_gets_about_a_tenth() {
    for merchants in [1, 20] {
        let classes = [Class::Payment, Class::Ordinary, Class::Bulk];
        let call = |n| (0, entry(n, n % merchants, classes[n as usize / 300]));
        let waits = waits(0, &(0..900).map(call).collect::<Vec<_>>());
        let payments_end = waits[..300].iter().max().unwrap();
        for class in waits[300..].chunks(300) {
            let meanwhile = class.iter().filter(|wait| *wait < payments_end).count();
            assert!((30..=50).contains(&meanwhile), "{meanwhile} beside 300 payments");
        }
    }
}
