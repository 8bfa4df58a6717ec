//! Tracks what one merchant's token, or the whole app, has used of its limits. It takes time as an
//! argument.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::clover::{Limit, Quota, Throttled};
use crate::pace::entry::QueueEntry;
use crate::pace::share::{Room, ScopeDemand};
use crate::util::exponential;

/// The pause after a 429 with no `retry-after`. It doubles with each 429 in a row.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The most that a pause grows to by doubling. A `retry-after` can ask for more.
const LONGEST_PAUSE: Duration = Duration::from_secs(32);
/// The most that a pause grows to by doubling when the 429 names a limit on open calls.
const LONGEST_PAUSE_FOR_SLOTS: Duration = Duration::from_secs(2);

/// The time over which a backlog's calls of one second are spread. It is less than the second, so that
/// calls that were late can be made up for.
const SPREAD_OVER: Duration = Duration::from_millis(900);

/// How many counts of a window other work leaves to a payment: one for its refresh or its card's token, and
/// one for itself.
pub const KEPT_COUNTS: u32 = 2;
/// A kept count need not be free yet, if it comes free this soon after the one before it. Leaving them
/// unused would cost a merchant an eighth of the rate.
const NEAR: Duration = Duration::from_millis(100);

/// How long a limit that a 429 named is kept. It expires because Clover may raise the limit again,
/// and only sending more calls can show that.
pub const LEARNED_FOR: Duration = Duration::from_secs(60 * 60);

/// When a call could leave. The variants are ordered from soonest to latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Availability {
    Now,
    At(Instant),
    /// Time alone will not make room: another call has to be answered or end first.
    AfterReply,
}

/// What an entry leaves in the window for more urgent ones.
#[derive(Clone, Copy)]
pub struct Restraint {
    /// How many wait with it, if they are to leave at even intervals where they do not fit in the window.
    pub backlog: usize,
    /// How many counts must still be free, or [`NEAR`] to it, once it has taken its own.
    pub kept: u32,
}

/// The slots, the window and the pause of one token or of the whole app.
#[derive(Default)]
pub struct Scope {
    /// How many slots are in use.
    in_flight: u32,
    /// How many of those other work holds.
    other_slots: u32,
    /// How many admitted calls may not have reached Clover yet. They all count in the window.
    on_the_way: u32,
    /// For each other call in the window, the latest time at which it can have reached Clover,
    /// oldest first.
    arrivals: VecDeque<Instant>,
    /// When the next call would leave, if all so far had left at even intervals.
    next_even: Option<Instant>,
    /// The end of the latest pause, which may be in the past.
    paused_until: Option<Instant>,
    /// How many pauses in a row 429s have started. It sets the length of the next one.
    throttled_in_a_row: u32,
    /// The limits that 429s have named for this scope.
    learned: Option<Box<Learned>>,
}

/// The limits that 429s have named, each with the time at which it expires.
#[derive(Default)]
struct Learned {
    per_second: Option<(u32, Instant)>,
    concurrent: Option<(u32, Instant)>,
}

impl Scope {
    /// Returns `configured`, lowered to any limit that a recent 429 has named.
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

    /// Returns when this scope could have room for the entry, as of the last [`Self::advance`].
    pub fn availability(
        &self,
        entry: QueueEntry,
        room: Room,
        Restraint { backlog, kept }: Restraint,
        window: Duration,
        now: Instant,
    ) -> Availability {
        let free = room.quota.per_second.saturating_sub(self.counted()) as usize;
        let not_before = self.paused_until.max(self.next_even.filter(|_| backlog > free));
        if let Some(time) = not_before.filter(|time| *time > now) {
            return Availability::At(time);
        }
        if entry.needs_slot() && !self.has_slot_for(entry, room) {
            return Availability::AfterReply;
        }
        // A low rate has longer gaps between its calls, and waiting for shorter ones would lower it further.
        let rate = room.quota.per_second;
        let near = NEAR.max(window * 5 / 4 / rate.max(1));
        let of_count = |nth: u32| {
            let Some(must_expire) = (self.counted() + nth).checked_sub(rate) else {
                return Availability::Now;
            };
            match self.arrivals.get(must_expire as usize) {
                Some(&at) if at + window > now + near * nth => {
                    Availability::At(at + window - near * nth)
                }
                Some(_) => Availability::Now,
                None => Availability::AfterReply,
            }
        };
        // A small share keeps less. Its replica asks the others for more when a payment needs it.
        (1..=kept.min(rate / 4)).map(of_count).fold(of_count(0), Availability::max)
    }

    fn has_slot_for(&self, entry: QueueEntry, room: Room) -> bool {
        let has_slot = self.in_flight < room.quota.concurrent;
        match entry.is_payment() {
            true => has_slot || (room.may_borrow && self.in_flight == self.other_slots),
            false => has_slot && self.other_slots < room.other_slots,
        }
    }

    pub fn in_flight(&self) -> u32 {
        self.in_flight
    }

    /// Forgets the calls that have left the window.
    pub fn advance(&mut self, window: Duration, now: Instant) {
        while self.arrivals.pop_front_if(|at| *at + window <= now).is_some() {}
    }

    /// Returns how many calls count in the window.
    pub fn in_window(&mut self, window: Duration, now: Instant) -> u32 {
        self.advance(window, now);
        self.counted()
    }

    pub fn demand(
        &mut self,
        configured: Quota,
        (waiting, has_payment): (usize, bool),
        window: Duration,
        now: Instant,
    ) -> ScopeDemand {
        ScopeDemand {
            limit: self.lowered(configured, now),
            used: Quota { per_second: self.in_window(window, now), concurrent: self.in_flight },
            other_slots: self.other_slots,
            waiting: waiting as u32,
            has_payment,
            pause_left: self.pause_left(now),
        }
    }

    /// Returns whether a new scope would do as well as this one.
    pub fn is_idle(&mut self, window: Duration, now: Instant) -> bool {
        self.advance(window, now);
        let learned = self.learned.iter().flat_map(|it| [it.per_second, it.concurrent]);
        self.counted() + self.in_flight == 0
            && self.paused_until.is_none_or(|end| end + LONGEST_PAUSE < now)
            && learned.flatten().all(|(_, until)| until <= now)
    }

    /// Counts one more call in the window, and takes a slot for it if it needs one.
    pub fn admit(&mut self, entry: QueueEntry, quota: Quota, now: Instant) {
        let due = self.next_even.unwrap_or(now).clamp(now, now + SPREAD_OVER);
        self.next_even = Some(due + SPREAD_OVER / quota.per_second.max(1));
        self.on_the_way += 1;
        if entry.needs_slot() {
            self.in_flight += 1;
            self.other_slots += u32::from(!entry.is_payment());
        }
    }

    /// Records that an admitted call had reached Clover by `at`, or with `None` that it was never
    /// sent.
    pub fn on_arrival(&mut self, at: Option<Instant>) {
        self.on_the_way -= 1;
        if let Some(at) = at {
            self.add_arrival(at);
        }
    }

    /// Counts in the window a call that had reached Clover by `at`.
    pub fn add_arrival(&mut self, at: Instant) {
        self.arrivals.insert(self.arrivals.partition_point(|it| *it <= at), at);
    }

    pub fn release_slot(&mut self, entry: QueueEntry) {
        self.in_flight -= 1;
        self.other_slots -= u32::from(!entry.is_payment());
    }

    pub fn pause_left(&self, now: Instant) -> Duration {
        self.paused_until.map_or(Duration::ZERO, |end| end.saturating_duration_since(now))
    }

    /// Pauses the scope until `until`, unless it is already paused for longer.
    pub fn pause_until(&mut self, until: Instant) {
        self.paused_until = self.paused_until.max(Some(until));
    }

    /// Records a reply that was not a 429. That resets the doubling of pauses, if the call was sent
    /// after the last pause.
    pub fn on_accepted(&mut self, sent_at: Instant) {
        if self.is_after_last_pause(sent_at) {
            self.throttled_in_a_row = 0;
        }
    }

    /// Records a 429: keeps any limit that it names, starts a pause, and returns the pause's
    /// length.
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
        // A pause for lack of slots stays short, because the calls that hold them can end at any
        // moment.
        let longest = if is_about_slots { LONGEST_PAUSE_FOR_SLOTS } else { LONGEST_PAUSE };
        let backoff = exponential(FIRST_PAUSE, earlier_pauses, longest);
        let pause = match retry_after {
            None => backoff,
            Some(asked) if earlier_pauses == 0 => asked,
            // The last pause did not help, so this one may grow beyond what Clover asks for. A call
            // from another replica may have restarted Clover's own pause.
            Some(asked) => asked.max(backoff),
        };
        self.pause_until(now + pause);
        pause
    }

    fn counted(&self) -> u32 {
        self.on_the_way + self.arrivals.len() as u32
    }

    /// Returns whether a call was sent after the last pause ended. Only such a call shows whether
    /// the pause helped.
    fn is_after_last_pause(&self, sent_at: Instant) -> bool {
        self.paused_until.is_none_or(|end| sent_at >= end)
    }
}
