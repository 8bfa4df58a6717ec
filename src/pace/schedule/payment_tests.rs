//! Seeded schedules of other work at its worst, among which a payment must find all that it needs.

use std::collections::BTreeMap;

use super::tests::{CLOVER, entry, refresh};
use super::*;
use crate::pace::share::Share;

const SEEDS: u64 = 60;
const MOST_QUEUED: usize = 100;
/// How long a payment and its refresh may queue, together.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
/// The sequence numbers of payments begin here.
const PAYMENTS: u64 = 1_000_000;

enum Event {
    Join(QueueEntry),
    Reply(QueueEntry, Instant),
}

/// Returns the longest that one of ten payments queued, or `None` if one was refused or never left. They
/// have `class`, and come one after another. Every other one first needs a refresh.
fn longest_wait(seed: u64, class: Class) -> Option<Duration> {
    let (mut rng, mut now) = (fastrand::Rng::with_seed(seed), Instant::now());
    let millis = Duration::from_millis;
    let mut schedule = Schedule::new(CLOVER, Allowance::CONFIGURED);
    let mut events = BTreeMap::new();
    let (merchants, stalls_in_100) = ([1, 2, 20, 200][rng.usize(..4)], [0, 2, 50][rng.usize(..3)]);
    let mut sequences = 0..;
    for _burst in 0..rng.u8(1..30) {
        let at = now + millis(rng.u64(..20_000));
        let class =
            [Class::Urgent, Class::Ordinary, Class::Bulk, Class::Background][rng.usize(..4)];
        let make = if class == Class::Background || rng.u8(..4) == 0 { refresh } else { entry };
        for sequence in sequences.by_ref().take([15, 16, 50, 150][rng.usize(..4)]) {
            events.insert((at, sequence), Event::Join(make(sequence, rng.u64(..merchants), class)));
        }
    }
    let first = refresh(PAYMENTS, 0, class);
    events.insert((now + millis(rng.u64(..3000)), PAYMENTS), Event::Join(first));

    let (mut joined_at, mut waited, mut longest, mut paid) = (now, millis(0), millis(0), 0);
    while paid < 10 {
        let next = schedule.admit(now, |it: QueueEntry| {
            let is_ours = it.sequence >= PAYMENTS;
            waited += if is_ours { now - joined_at } else { millis(0) };
            let stalls = !is_ours && rng.u8(..100) < stalls_in_100;
            let takes = millis(if stalls { rng.u64(3000..60_000) } else { rng.u64(40..150) });
            events.insert((now + takes, it.sequence), Event::Reply(it, now));
        });
        let event_at =
            events.keys().next().map_or(Availability::AfterReply, |it| Availability::At(it.0));
        let Availability::At(at) = next.min(event_at) else { return None };
        now = at;
        match events.first_entry().filter(|_| event_at <= next).map(|it| it.remove()) {
            Some(Event::Join(it)) => {
                let is_refused = !it.is_oauth() && schedule.is_full_for(it, MOST_QUEUED);
                if it.sequence >= PAYMENTS {
                    joined_at = Some(now).filter(|_| !is_refused)?;
                }
                if !is_refused {
                    schedule.enqueue(it, it);
                }
            }
            Some(Event::Reply(it, sent_at)) => {
                schedule.on_reply(it.lane, None, sent_at, now);
                schedule.on_arrival(it.lane, Some(now));
                schedule.release(it);
                let sequence = it.sequence + 1;
                if it.sequence >= PAYMENTS && it.is_oauth() {
                    let payment = QueueEntry { sequence, work: Work::Call, ..it };
                    events.insert((now, sequence), Event::Join(payment));
                } else if it.sequence >= PAYMENTS {
                    (longest, waited, paid) = (longest.max(waited), millis(0), paid + 1);
                    let make = if paid % 2 == 0 { refresh } else { entry };
                    let next = make(sequence, rng.u64(..merchants), class);
                    events.insert((now + millis(rng.u64(1000..3000)), sequence), Event::Join(next));
                }
            }
            None => {}
        }
    }
    Some(longest)
}

#[test]
fn no_other_work_keeps_a_payment_or_its_refresh_waiting() {
    for seed in 0..SEEDS {
        let longest = longest_wait(seed, Class::Payment);
        assert!(longest.is_some_and(|it| it <= LONGEST_WAIT), "seed {seed}: {longest:?}");
    }
}

#[test]
fn the_same_schedules_do_hold_up_a_call_that_is_only_urgent() {
    let is_held_up = |seed| longest_wait(seed, Class::Urgent).is_none_or(|it| it > LONGEST_WAIT);
    assert!((0..20).filter(|seed| is_held_up(*seed)).count() > 10);
}

#[test]
fn a_small_share_still_has_a_slot_for_a_payment_and_a_count_for_a_second_read() {
    let room = Room::part_of(Quota { per_second: 3, concurrent: 5 }, 1);
    let share = Some(Share { app: room, any_lane: room, lanes: BTreeMap::new() });
    for (divisor, second) in [(Some(3), Class::Payment), (None, Class::Ordinary)] {
        let allowance = Allowance { divisor, share: share.clone(), until: None };
        let (mut schedule, now) = (Schedule::<()>::new(CLOVER, allowance), Instant::now());
        assert!(schedule.admit_at_once(entry(0, 0, Class::Ordinary), now));
        assert!(schedule.admit_at_once(entry(1, 0, second), now), "{second:?}");
    }
}

#[test]
fn an_equal_part_of_the_slots_has_one_for_a_payment() {
    for (replicas, reads) in [(1, 4), (2, 1), (3, 1), (4, 1)] {
        let (mut schedule, now) =
            (Schedule::<()>::new(CLOVER, Allowance::CONFIGURED), Instant::now());
        schedule.configure(
            Budget { token: Quota { per_second: 100, concurrent: 5 }, ..CLOVER },
            replicas,
        );
        let mut admitted =
            |class| (0..9).filter(|n| schedule.admit_at_once(entry(*n, 0, class), now)).count();
        assert_eq!([admitted(Class::Ordinary), admitted(Class::Payment)], [reads, 1], "{replicas}");
    }
}
