//! What one merchant's token, or the whole app, has used of its limits. Time is an argument.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use crate::clover::{Limit, Quota, Throttled};
use crate::util::exponential;

/// The pause after a 429 with no `retry-after`. It doubles with each 429 in a row.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(32);
const LONGEST_PAUSE_FOR_SLOTS: Duration = Duration::from_secs(2);

/// How long a limit that a 429 named is kept. Clover can raise it again, and only trying shows that.
pub const LEARNED_FOR: Duration = Duration::from_secs(60 * 60);

/// When a call could leave, soonest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Availability {
    Now,
    At(Instant),
    /// Only the end of another call can make room.
    AfterReply,
}

#[derive(Default)]
pub struct Scope {
    /// Slots in use.
    in_flight: u32,
    /// Admitted calls that may not have reached Clover yet. They count in the window until they have.
    on_the_way: u32,
    /// When each of the other calls in the window had reached Clover at the latest.
    arrivals: BinaryHeap<Reverse<Instant>>,
    paused_until: Option<Instant>,
    throttled_in_a_row: u32,
    /// Limits that 429s have named for this scope, and until when they apply.
    learned: Option<Box<Learned>>,
}

#[derive(Default)]
struct Learned {
    per_second: Option<(u32, Instant)>,
    concurrent: Option<(u32, Instant)>,
}

impl Scope {
    /// `configured`, or less where Clover has said so.
    pub fn lowered(&self, configured: Quota, now: Instant) -> Quota {
        let Some(learned) = &self.learned else { return configured };
        let lower = |configured: u32, learned| match learned {
            Some((value, until)) if now < until => configured.min(value),
            _ => configured,
        };
        Quota {
            per_second: lower(configured.per_second, learned.per_second),
            concurrent: lower(configured.concurrent, learned.concurrent),
        }
    }

    pub fn availability(
        &mut self,
        quota: Quota,
        needs_slot: bool,
        window: Duration,
        now: Instant,
    ) -> Availability {
        if let Some(end) = self.paused_until.filter(|end| *end > now) {
            Availability::At(end)
        } else if needs_slot && self.in_flight >= quota.concurrent {
            Availability::AfterReply
        } else if self.in_window(window, now) < quota.per_second {
            Availability::Now
        } else if let Some(Reverse(oldest)) = self.arrivals.peek() {
            Availability::At(*oldest + window)
        } else {
            Availability::AfterReply
        }
    }

    pub fn in_flight(&self) -> u32 {
        self.in_flight
    }

    pub fn in_window(&mut self, window: Duration, now: Instant) -> u32 {
        while self.arrivals.peek().is_some_and(|Reverse(at)| *at + window <= now) {
            self.arrivals.pop();
        }
        self.on_the_way + self.arrivals.len() as u32
    }

    pub fn admit(&mut self, needs_slot: bool) {
        self.on_the_way += 1;
        if needs_slot {
            self.in_flight += 1;
        }
    }

    /// An admitted call had reached Clover by `at`; with no time, it was never sent.
    pub fn on_arrival(&mut self, at: Option<Instant>) {
        self.on_the_way -= 1;
        if let Some(at) = at {
            self.add_arrival(at);
        }
    }

    pub fn add_arrival(&mut self, at: Instant) {
        self.arrivals.push(Reverse(at));
    }

    pub fn release_slot(&mut self) {
        self.in_flight -= 1;
    }

    pub fn paused_until(&self) -> Option<Instant> {
        self.paused_until
    }

    /// Never shortens a pause.
    pub fn pause_until(&mut self, until: Instant) {
        self.paused_until = self.paused_until.max(Some(until));
    }

    pub fn on_accepted(&mut self, sent_at: Instant) {
        if self.is_after_last_pause(sent_at) {
            self.throttled_in_a_row = 0;
        }
    }

    /// Starts a pause, and returns its length.
    pub fn on_throttled(
        &mut self,
        Throttled { limit, value, retry_after }: Throttled,
        sent_at: Instant,
        now: Instant,
    ) -> Duration {
        let is_about_slots = matches!(limit, Some(Limit::TokenConcurrent | Limit::AppConcurrent));
        if let Some(value) = value {
            let learned = self.learned.get_or_insert_default();
            let named =
                if is_about_slots { &mut learned.concurrent } else { &mut learned.per_second };
            *named = Some((value, now + LEARNED_FOR));
        }
        if self.is_after_last_pause(sent_at) {
            self.throttled_in_a_row = self.throttled_in_a_row.saturating_add(1);
        }
        let earlier_pauses = self.throttled_in_a_row.saturating_sub(1);
        // Others' slow calls can end at any moment, and a long pause would outlast them.
        let longest = if is_about_slots { LONGEST_PAUSE_FOR_SLOTS } else { LONGEST_PAUSE };
        let backoff = exponential(FIRST_PAUSE, earlier_pauses, longest);
        let pause = match retry_after {
            None => backoff,
            Some(asked) if earlier_pauses == 0 => asked,
            // Another replica's call restarts Clover's pause, so one that did not help has to grow.
            Some(asked) => asked.max(backoff),
        };
        self.pause_until(now + pause);
        pause
    }

    /// Calls that were under way when a pause began say nothing about whether it helped.
    fn is_after_last_pause(&self, sent_at: Instant) -> bool {
        self.paused_until.is_none_or(|end| sent_at >= end)
    }
}
