//! Decides which waiting call may leave, and when. It does no I/O, and takes time as an argument.
//!
//! Clover counts a call when it arrives, and we know only that this was before its reply. So a call
//! counts in the one-second window until a second after the reply, and no jitter can crowd two
//! windows into one. On a slow link, the window is shortened by part of the fastest round trip
//! seen.
//!
//! # The rule
//!
//! Other work never takes the last of anything that a payment needs.
//!
//! | A payment needs | So other work |
//! |---|---|
//! | a slot, for its token and for the app | holds all of them but one, at most. Where a process has only one, see [`Room::part_of`]. |
//! | a count in each window | takes the last two only shortly before others come free. A backlog is also spread over the second. |
//! | a place in the queue | is counted apart. |
//! | a refresh, perhaps | leaves it one of the OAuth requests' slots. A refresh has the class of the most urgent call that waits for it. |
//! | a part of the replicas' budget | is given no part of the last slot, on the [board](super::board). |
//!
//! # Calling contract
//!
//! A call starts with [`Schedule::enqueue`]. It is then either removed, by a [`Schedule::cancel`]
//! that returns true, or admitted and woken. A call for which [`Schedule::admit_at_once`] returns
//! true is admitted without queueing.
//!
//! Each admitted call must be followed by one [`Schedule::on_arrival`] and one
//! [`Schedule::release`]. [`Schedule::admit`] must be called after every change, and again at the
//! time that it returns.

mod queues;
mod scope;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use self::queues::Queues;
pub use self::scope::Availability;
use self::scope::{KEPT_COUNTS, Restraint, Scope};
use super::entry::{Class, Lane, QueueEntry, Work};
use super::share::{Allowance, Demand, Room};
use crate::clover::{Budget, Quota, Throttled};

/// The time over which Clover counts calls.
pub const WINDOW: Duration = Duration::from_secs(1);
/// The part of the fastest round trip that does not shorten the window, in case a later round trip
/// is faster still.
const ROUND_TRIP_MARGIN: Duration = Duration::from_millis(40);
/// The most by which a slow link can shorten the window.
const MOST_SHORTENING: Duration = Duration::from_millis(250);
/// How many lanes are kept without a look for idle ones.
const FEW_LANES: usize = 64;

/// Holds the queues, and what each scope has used of its limits. `W` is whatever wakes a waiting
/// call.
pub struct Schedule<W> {
    /// The limits from the settings, for all processes together.
    pub configured: Budget,
    /// `limits.replicas`.
    replicas: u32,
    pub allowance: Allowance,
    /// The shortest time seen between sending a request and the head of its reply.
    fastest_round_trip: Option<Duration>,
    app: Scope,
    lanes: HashMap<Lane, Scope>,
    /// The number of lanes at which the idle ones are forgotten.
    most_lanes: usize,
    queues: Queues<W>,
    /// How many OAuth requests hold a slot.
    oauth_in_flight: u32,
    /// Whether an overdue request is open. Only one may be.
    is_overdue_open: bool,
}

impl<W> Schedule<W> {
    pub fn new(budget: Budget, allowance: Allowance) -> Self {
        Self {
            configured: budget,
            replicas: 1,
            allowance,
            fastest_round_trip: None,
            app: Scope::default(),
            lanes: HashMap::new(),
            most_lanes: FEW_LANES,
            queues: Queues::new(),
            oauth_in_flight: 0,
            is_overdue_open: false,
        }
    }

    /// Sets the limits, and `limits.replicas`.
    pub fn configure(&mut self, budget: Budget, replicas: u32) {
        (self.configured, self.replicas) = (budget, replicas);
    }

    /// Returns the lane's and the app's limits for all processes together.
    pub fn whole_budget(&self, lane: Lane, now: Instant) -> Budget {
        let configured = lane.quota(self.configured);
        let token = self.lanes.get(&lane).map_or(configured, |it| it.lowered(configured, now));
        Budget { token, app: self.whole_app_quota(now) }
    }

    /// Returns the app's limits for all processes together.
    pub fn whole_app_quota(&self, now: Instant) -> Quota {
        self.app.lowered(self.configured.app, now)
    }

    /// Returns the most that this process may use. The token limits are the lowest that any lane has.
    pub fn own_budget(&self, now: Instant) -> Budget {
        let lower = |lowest, lane: &Scope| lane.lowered(lowest, now);
        let token = self.lanes.values().fold(self.configured.token, lower);
        Budget { token: self.divided(token), app: self.divided(self.whole_app_quota(now)) }
    }

    /// Returns how many slots OAuth requests may hold, for one of this class to start. They get about
    /// half of the app's, because thousands of refreshes are due at once after an outage. A more urgent
    /// class gets one more, so that stalled refreshes cannot keep it out.
    fn oauth_slots(&self, class: Class, now: Instant) -> u32 {
        let more = match class {
            Class::Payment => 3,
            Class::Urgent => 2,
            Class::Ordinary | Class::Bulk => 1,
            Class::Background => 0,
        };
        (self.divided(self.whole_app_quota(now)).concurrent / 2).max(1) + more
    }

    /// Returns how long after its reply a call still counts. On a slow link this is less than a
    /// second, because the call had reached Clover well before its reply came back.
    pub fn window_length(&self) -> Duration {
        let fastest = self.fastest_round_trip.unwrap_or_default();
        WINDOW - fastest.saturating_sub(ROUND_TRIP_MARGIN).min(MOST_SHORTENING)
    }

    /// Returns how many calls wait. OAuth requests are not counted.
    pub fn queued(&self) -> usize {
        self.queues.calls(true) + self.queues.calls(false)
    }

    /// Returns whether the queue has no room for this call. Payments have `most` places of their own.
    /// Only a call that would wait behind its like is refused, so that one merchant's backlog does not
    /// shut out another's single call.
    pub fn is_full_for(&self, entry: QueueEntry, most: usize) -> bool {
        self.queues.calls(entry.is_payment()) >= most && self.queues.has_queue(entry)
    }

    pub fn app_in_flight(&self) -> u32 {
        self.app.in_flight()
    }

    pub fn app_in_window(&mut self, now: Instant) -> u32 {
        self.app.in_window(self.window_length(), now)
    }

    /// Returns what this process uses of each limit, and what waits for it.
    pub fn demand(&mut self, now: Instant) -> Demand {
        self.forget_idle_lanes(now);
        let (configured, window, queues) = (self.configured, self.window_length(), &self.queues);
        let lanes = self.lanes.iter_mut().map(|(&lane, scope)| {
            let has_payment = queues.has_payment(lane) && scope.pause_left(now).is_zero();
            let waiting = (queues.len_of(lane), has_payment);
            (lane, scope.demand(lane.quota(configured), waiting, window, now))
        });
        let lanes: BTreeMap<_, _> = lanes.collect();
        let waiting = (queues.len(), lanes.values().any(|lane| lane.has_payment));
        Demand { lanes, app: self.app.demand(configured.app, waiting, window, now) }
    }

    /// Returns how much longer the lane is held back by its own pause or by the app's.
    pub fn pause_left(&self, lane: Lane, now: Instant) -> Duration {
        let of_token = self.lanes.get(&lane).map(|scope| scope.pause_left(now));
        of_token.unwrap_or_default().max(self.app.pause_left(now))
    }

    /// Pauses a lane, or with `None` the app, because of a 429 that another replica met.
    pub fn pause(&mut self, lane: Option<Lane>, until: Instant) {
        lane.map_or(&mut self.app, |lane| self.lanes.entry(lane).or_default()).pause_until(until);
    }

    /// Adds an entry to the queue. [`Self::admit`] hands `waker` back when the entry may leave.
    pub fn enqueue(&mut self, entry: QueueEntry, waker: W) {
        self.lanes.entry(entry.lane).or_default();
        self.queues.push(entry, waker);
    }

    /// Admits a call and returns true, if nothing is waiting and there is room for it.
    pub fn admit_at_once(&mut self, entry: QueueEntry, now: Instant) -> bool {
        if self.has_waiters() {
            return false;
        }
        let window = self.window_length();
        self.scopes(entry.lane).into_iter().for_each(|scope| scope.advance(window, now));
        let has_room = self.availability(entry, false, now) == Availability::Now;
        if has_room {
            self.count(entry, now);
        }
        has_room
    }

    /// Returns whether any call or OAuth request is waiting.
    pub fn has_waiters(&self) -> bool {
        self.queues.len() > 0
    }

    /// Takes an entry out of the queue. Returns false if it had been admitted already.
    pub fn cancel(&mut self, entry: QueueEntry) -> bool {
        self.queues.remove(entry).is_some()
    }

    /// Admits and wakes every entry that may leave at `now`, and returns when to ask again.
    pub fn admit(&mut self, now: Instant, mut wake: impl FnMut(W)) -> Availability {
        let window = self.window_length();
        self.lanes.values_mut().chain([&mut self.app]).for_each(|scope| scope.advance(window, now));
        loop {
            let mut next = Availability::AfterReply;
            let first_with_room = self.queues.in_order().find(|&(entry, is_owed)| {
                next = next.min(self.availability(entry, is_owed, now));
                next == Availability::Now
            });
            let Some((entry, _)) = first_with_room else { return next };
            self.count(entry, now);
            self.queues.serve(entry).into_iter().for_each(&mut wake);
        }
    }

    /// Records that an admitted call had reached Clover by `at`, or with `None` that it was never
    /// sent.
    pub fn on_arrival(&mut self, lane: Lane, at: Option<Instant>) {
        self.scopes(lane).into_iter().for_each(|scope| scope.on_arrival(at));
    }

    /// Counts a call in the lane's window only, because the app's window has counted it already.
    pub fn count_in_lane(&mut self, lane: Lane, at: Instant) {
        self.lanes.entry(lane).or_default().add_arrival(at);
    }

    /// Frees the slots of an admitted call that has ended.
    pub fn release(&mut self, entry: QueueEntry) {
        self.oauth_in_flight -= u32::from(entry.work == Work::Oauth);
        self.is_overdue_open &= entry.work != Work::Overdue;
        if entry.needs_slot() {
            self.scopes(entry.lane).into_iter().for_each(|scope| scope.release_slot(entry));
        }
    }

    /// Records the head of a reply: its round trip, and whether it was a 429. For a 429, it returns
    /// the length of the pause that starts.
    pub fn on_reply(
        &mut self,
        lane: Lane,
        throttled: Option<Throttled>,
        sent_at: Instant,
        now: Instant,
    ) -> Option<Duration> {
        let round_trip = now.saturating_duration_since(sent_at);
        if self.fastest_round_trip.is_none_or(|fastest| round_trip < fastest) {
            self.fastest_round_trip = Some(round_trip);
        }
        let Some(throttled) = throttled else {
            self.scopes(lane).into_iter().for_each(|scope| scope.on_accepted(sent_at));
            return None;
        };
        let [token, app] = self.scopes(lane);
        let scope = if throttled.pauses_app() { app } else { token };
        Some(scope.on_throttled(throttled, sent_at, now))
    }

    /// Returns when the entry's token and the app could both have room for it.
    fn availability(&self, entry: QueueEntry, is_owed: bool, now: Instant) -> Availability {
        let lane = entry.lane;
        let may_leave = self.allowance.until.is_none_or(|until| now < until)
            && match entry.work {
                Work::Oauth => self.oauth_in_flight < self.oauth_slots(entry.class, now),
                Work::Overdue => !self.is_overdue_open,
                Work::Call | Work::LongPoll => true,
            };
        let Some(token) = self.lanes.get(&lane).filter(|_| may_leave) else {
            return Availability::AfterReply;
        };
        let ([for_token, for_app], window) = (self.allowed(lane, now), self.window_length());
        let is_spread = entry.class >= Class::Ordinary && !is_owed;
        // Payments that are backed up take every count as it comes free, so it is always the last.
        let may_take_last = entry.is_payment() || (is_owed && self.queues.are_payments_backed_up);
        let kept = if may_take_last { 0 } else { KEPT_COUNTS };
        let within = |scope: &Scope, room, backlog| {
            let restraint = Restraint { backlog: if is_spread { backlog } else { 0 }, kept };
            scope.availability(entry, room, restraint, window, now)
        };
        // What its own token holds back is no backlog of the app's.
        let most_for_app = self.queues.lane_count() * self.configured.token.per_second as usize;
        let for_app = within(&self.app, for_app, self.queues.len().min(most_for_app));
        for_app.max(within(token, for_token, self.queues.len_of(lane)))
    }

    /// Counts an entry that is leaving, for its token and for the app.
    fn count(&mut self, entry: QueueEntry, now: Instant) {
        let rooms = self.allowed(entry.lane, now);
        for (scope, room) in self.scopes(entry.lane).into_iter().zip(rooms) {
            scope.admit(entry, room.quota, now);
        }
        self.oauth_in_flight += u32::from(entry.work == Work::Oauth);
        self.is_overdue_open |= entry.work == Work::Overdue;
        if self.lanes.len() > self.most_lanes {
            self.forget_idle_lanes(now);
        }
    }

    /// Returns what this process may use of the lane's and the app's limits.
    fn allowed(&self, lane: Lane, now: Instant) -> [Room; 2] {
        let Budget { token, app } = self.whole_budget(lane, now);
        let [token, app] = [token, app].map(|whole| Room::part_of(whole, self.parts()));
        match &self.allowance.share {
            Some(share) => [token.min(share.of(lane)), app.min(share.app)],
            None => [token, app],
        }
    }

    fn divided(&self, whole: Quota) -> Quota {
        whole.share(self.parts())
    }

    /// Returns into how many equal parts the limits are divided.
    fn parts(&self) -> u32 {
        self.allowance.divisor.map_or(1, |divisor| divisor.max(self.replicas))
    }

    fn forget_idle_lanes(&mut self, now: Instant) {
        let window = self.window_length();
        self.lanes
            .retain(|lane, scope| !scope.is_idle(window, now) || self.queues.len_of(*lane) > 0);
        self.most_lanes = FEW_LANES + 2 * self.lanes.len();
    }

    /// Returns the two scopes that a call in this lane counts in: its token's, then the app's.
    fn scopes(&mut self, lane: Lane) -> [&mut Scope; 2] {
        [self.lanes.entry(lane).or_default(), &mut self.app]
    }
}

#[cfg(test)]
mod model_tests;
#[cfg(test)]
mod payment_tests;
#[cfg(test)]
pub mod tests;
