//! A seeded simulation of the schedule against a Clover that counts exactly, with calls and
//! refreshes that are slow, abandoned or throttled.

use std::collections::{BTreeMap, HashSet};

use super::tests::{CLOVER, entry, refresh};
use super::*;
use crate::clover::Limit;

const SEEDS: u64 = 300;
const CALLS: u64 = 400;
const MERCHANTS: u64 = 6;
/// The rate of merchant 0's static token. It is lower than the configured rate, and the schedule
/// can learn that only from a 429.
const DASHBOARD_RATE: u32 = 4;
/// The wait after which a call counts as starved. These loads never justify a longer one.
const LONGEST_WAIT: Duration = Duration::from_secs(120);

/// A deliberate misuse of the schedule, which shows that the simulation can catch a bug.
#[derive(Clone, Copy, PartialEq)]
enum Sabotage {
    /// The slot is given back when the caller hangs up, and not when Clover has answered.
    FreeAtHangUp,
    /// An admitted call that is never sent keeps its slot.
    KeepUnsent,
}

/// A step in the life of one call.
enum Event {
    Join,
    HangUp,
    Arrive {
        sent_at: Instant,
    },
    /// Clover finishes with the call, and stops counting it as open.
    Finish,
    Reply {
        sent_at: Instant,
        throttled: Option<Throttled>,
    },
}

/// The state of one run: the schedule, its callers and Clover.
struct World {
    rng: fastrand::Rng,
    sabotage: Option<Sabotage>,
    now: Instant,
    events: BTreeMap<(Instant, u64), (QueueEntry, Event)>,
    /// How many events have been posted. It orders the events that fall at the same instant.
    posted: u64,
    schedule: Schedule<QueueEntry>,
    waiting_since: HashMap<u64, Instant>,
    /// The sequence numbers of the admitted calls that have not been released.
    holding: HashSet<u64>,
    /// The calls that reached Clover in the last second.
    arrivals: Vec<(Instant, Lane)>,
    /// The calls that are open at Clover, by sequence number.
    open: HashMap<u64, Lane>,
    /// When a 429 first told the sidecar of [`DASHBOARD_RATE`].
    told_at: Option<Instant>,
}

impl World {
    fn run(seed: u64, sabotage: Option<Sabotage>) -> Result<(), &'static str> {
        let mut world = Self {
            rng: fastrand::Rng::with_seed(seed),
            sabotage,
            now: Instant::now(),
            events: BTreeMap::new(),
            posted: 0,
            schedule: Schedule::new(CLOVER, Allowance::CONFIGURED),
            waiting_since: HashMap::new(),
            holding: HashSet::new(),
            arrivals: Vec::new(),
            open: HashMap::new(),
            told_at: None,
        };
        world.post_calls();
        loop {
            let next_admission = world.admit()?;
            let next_event = world
                .events
                .keys()
                .next()
                .map_or(Availability::AfterReply, |(at, _)| Availability::At(*at));
            let Availability::At(at) = next_admission.min(next_event) else { break };
            world.now = at;
            if next_event <= next_admission {
                let (_, (call, event)) = world.events.pop_first().unwrap();
                world.deliver(call, event)?;
            }
        }
        let schedule = &mut world.schedule;
        let in_use = schedule.app_in_flight() + schedule.oauth_in_flight;
        if in_use + schedule.app_in_window(world.now + WINDOW) > 0 {
            return Err("a slot leaked");
        }
        if world.waiting_since.is_empty() { Ok(()) } else { Err("a call starved") }
    }

    fn post_calls(&mut self) {
        let spread = self.rng.u64(1..20_000);
        for sequence in 0..CALLS {
            let (make, class): (fn(_, _, _) -> _, _) = match self.rng.u8(..20) {
                0 => (refresh, Class::Urgent),
                1 | 2 => (refresh, Class::Background),
                3 | 4 => (entry, Class::Payment),
                5 | 6 => (entry, Class::Bulk),
                _ => (entry, Class::Ordinary),
            };
            let (call, joins) =
                (make(sequence, self.rng.u64(..MERCHANTS), class), self.rng.u64(..spread));
            self.post(joins, call, Event::Join);
            if self.rng.u8(..5) == 0 {
                let patience = self.rng.u64(..3000);
                self.post(joins + patience, call, Event::HangUp);
            }
        }
    }

    fn admit(&mut self) -> Result<Availability, &'static str> {
        let mut admitted = Vec::new();
        let next = self.schedule.admit(self.now, |call| admitted.push(call));
        if admitted.is_empty() {
            return Ok(next);
        }
        for call in admitted {
            if self.now - self.waiting_since.remove(&call.sequence).unwrap() > LONGEST_WAIT {
                return Err("a call starved");
            }
            self.send(call);
        }
        self.admit()
    }

    fn send(&mut self, call: QueueEntry) {
        self.holding.insert(call.sequence);
        let has_no_connection = self.rng.u8(..50) == 0;
        if !has_no_connection {
            let way_there = self.rng.u64(..60);
            self.post(way_there, call, Event::Arrive { sent_at: self.now });
        } else if self.sabotage != Some(Sabotage::KeepUnsent) {
            self.release(call, None);
        }
    }

    fn deliver(&mut self, call: QueueEntry, event: Event) -> Result<(), &'static str> {
        match event {
            Event::Join if self.schedule.admit_at_once(call, self.now) => self.send(call),
            Event::Join => {
                self.waiting_since.insert(call.sequence, self.now);
                self.schedule.enqueue(call, call);
            }
            Event::HangUp if self.schedule.cancel(call) => {
                self.waiting_since.remove(&call.sequence);
            }
            Event::HangUp if self.sabotage == Some(Sabotage::FreeAtHangUp) => {
                self.release(call, Some(self.now))
            }
            Event::HangUp => {}
            Event::Arrive { sent_at } => self.arrive(call, sent_at)?,
            Event::Finish => _ = self.open.remove(&call.sequence),
            Event::Reply { sent_at, throttled } => {
                self.schedule.on_reply(call.lane, throttled, sent_at, self.now);
                self.release(call, Some(self.now));
                if let Some(throttled) = throttled {
                    self.told_at = self.told_at.or(throttled.value.map(|_| self.now));
                    self.post(0, call, Event::Join);
                }
            }
        }
        Ok(())
    }

    /// Plays Clover's part: fails if the call exceeds a limit that the schedule knew of, and
    /// otherwise posts its reply.
    fn arrive(&mut self, call: QueueEntry, sent_at: Instant) -> Result<(), &'static str> {
        self.arrivals.retain(|(at, _)| self.now - *at < WINDOW);
        self.arrivals.push((self.now, call.lane));
        self.open.insert(call.sequence, call.lane);
        let rate = self.arrivals.iter().filter(|(_, lane)| *lane == call.lane).count() as u32;
        let open = self.open.values().filter(|lane| **lane == call.lane).count() as u32;
        let is_over = |quota: Quota, rate, open| rate > quota.per_second || open > quota.concurrent;
        let is_over_dashboard_rate =
            call.lane == entry(0, 0, Class::Ordinary).lane && rate > DASHBOARD_RATE;
        if is_over(CLOVER.token, rate, open)
            || is_over(CLOVER.app, self.arrivals.len() as u32, self.open.len() as u32)
            || (is_over_dashboard_rate && self.told_at.is_some_and(|at| at < sent_at))
        {
            return Err("a 429 could have been foreseen");
        }

        let throttled = if is_over_dashboard_rate {
            Some(Throttled {
                limit: Some(Limit::TokenPerSecond),
                value: Some(DASHBOARD_RATE),
                retry_after: None,
            })
        } else {
            // One call in a hundred gets a 429 anyway, as if another program used the token too.
            (self.rng.u8(..100) == 0).then(Throttled::default)
        };
        let is_slow = throttled.is_none() && self.rng.u8(..40) == 0;
        let (work, way_back) =
            (self.rng.u64(..if is_slow { 15_000 } else { 100 }), self.rng.u64(..60));
        self.post(work, call, Event::Finish);
        self.post(work + way_back, call, Event::Reply { sent_at, throttled });
        Ok(())
    }

    fn release(&mut self, call: QueueEntry, arrived_by: Option<Instant>) {
        if self.holding.remove(&call.sequence) {
            self.schedule.on_arrival(call.lane, arrived_by);
            self.schedule.release(call);
        }
    }

    fn post(&mut self, after_millis: u64, call: QueueEntry, event: Event) {
        self.posted += 1;
        self.events
            .insert((self.now + Duration::from_millis(after_millis), self.posted), (call, event));
    }
}

#[test]
fn no_429_is_foreseeable_no_slot_leaks_and_nobody_starves() {
    for seed in 0..SEEDS {
        assert_eq!(World::run(seed, None), Ok(()), "seed {seed}");
    }
}

#[test]
fn a_slot_that_is_freed_early_or_never_is_caught() {
    for (sabotage, violation) in [
        (Sabotage::FreeAtHangUp, "a 429 could have been foreseen"),
        (Sabotage::KeepUnsent, "a slot leaked"),
    ] {
        assert!(
            (0..SEEDS).any(|seed| World::run(seed, Some(sabotage)) == Err(violation)),
            "{violation}"
        );
    }
}
