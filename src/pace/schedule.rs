//! Who may leave when: the pure heart of pacing. Time is an argument.
//!
//! Clover counts a call when it arrives, which we only know to be before its reply. So a call keeps
//! its place in the one-second window until a second after the reply, and no jitter can crowd two
//! windows into one. On a slow link, most of the fastest round trip ever seen is given back.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap, VecDeque};
use std::ops::Bound;
use std::time::{Duration, Instant};

use crate::clover::{Limit, Throttled};
use crate::merchant::MerchantId;
use crate::util::doubled;

pub const WINDOW: Duration = Duration::from_secs(1);
/// The part of the fastest round trip that is not given back, in case a later one is faster still.
const ROUND_TRIP_MARGIN: Duration = Duration::from_millis(80);
const MOST_GIVEN_BACK: Duration = Duration::from_millis(250);
/// Clover can raise an app's limit again, and only trying shows it.
const LEARNED_FOR: Duration = Duration::from_secs(60 * 60);
const LONGEST_GUESSED_PAUSE: Duration = Duration::from_secs(32);

/// Whose token a call carries. Calls that carry no merchant's share one lane.
pub type Lane = Option<MerchantId>;

/// The first three are the sidecar's own, which go ahead of the application's, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// It has waited so long that it may go one over the limit on calls at once.
    Overdue,
    Awaited,
    Unhurried,
    Call,
    /// It may stay open for minutes, so it holds no concurrency slot.
    Lingering,
}

impl Class {
    pub fn holds_slot(self) -> bool {
        self != Self::Lingering
    }

    /// The limits as they apply to this class.
    pub fn stretch(self, mut budget: Budget) -> Budget {
        for slots in [Limit::TokenConcurrent, Limit::AppConcurrent] {
            budget[slots as usize] += u32::from(self == Self::Overdue);
        }
        budget
    }

    fn is_own(self) -> bool {
        self < Self::Call
    }
}

/// A call's place in line. A replay keeps it.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub number: u64,
    pub lane: Lane,
    pub class: Class,
}

/// A value for each of [`Limit::ALL`].
pub type Budget = [u32; 4];

/// One lane's waiting calls, by ticket number.
type Queue<W> = BTreeMap<u64, (Class, W)>;

/// `W` is whatever wakes a waiting call.
pub struct Schedule<W> {
    configured: Budget,
    /// How many processes divide the budget.
    shares: u32,
    learned: [Option<(u32, Instant)>; 4],
    fastest_round_trip: Option<Duration>,
    app: Scope,
    lanes: HashMap<Lane, (Scope, Queue<W>)>,
    /// The lanes that have calls waiting, next to be served first.
    rota: VecDeque<Lane>,
    /// The sidecar's own calls that wait, by class and ticket number.
    own: BTreeMap<(Class, u64), (Lane, W)>,
    own_in_flight: u32,
    queued: usize,
}

/// What one token, or the whole app, has used.
#[derive(Default)]
struct Scope {
    in_flight: u32,
    unanswered: u32,
    answered_at: BinaryHeap<Reverse<Instant>>,
    paused_until: Option<Instant>,
    /// 429s in a row.
    strikes: u32,
}

/// When there will be room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    Now,
    At(Instant),
    /// Only a reply can make some.
    Later,
}

impl<W> Schedule<W> {
    pub fn new() -> Self {
        Self {
            configured: [1; 4],
            shares: 1,
            learned: [None; 4],
            fastest_round_trip: None,
            app: Scope::default(),
            lanes: HashMap::new(),
            rota: VecDeque::new(),
            own: BTreeMap::new(),
            own_in_flight: 0,
            queued: 0,
        }
    }

    pub fn configure(&mut self, budget: Budget, shares: u32) {
        (self.configured, self.shares) = (budget, shares);
    }

    /// The limits for all processes together.
    pub fn whole_budget(&self, now: Instant) -> Budget {
        std::array::from_fn(|index| match self.learned[index] {
            Some((value, until)) if now < until => value.min(self.configured[index]),
            _ => self.configured[index],
        })
    }

    pub fn budget(&self, now: Instant) -> Budget {
        self.whole_budget(now).map(|value| (value / self.shares).max(1))
    }

    /// How long after its reply a call still counts.
    pub fn hold(&self) -> Duration {
        let fastest = self.fastest_round_trip.unwrap_or_default();
        WINDOW - fastest.saturating_sub(ROUND_TRIP_MARGIN).min(MOST_GIVEN_BACK)
    }

    pub fn queued(&self) -> usize {
        self.queued
    }

    pub fn has_queue(&self, lane: Lane) -> bool {
        self.lanes.get(&lane).is_some_and(|(_, queue)| !queue.is_empty())
    }

    /// The app's calls in flight, and in the window.
    pub fn usage(&mut self, now: Instant) -> (u32, u32) {
        (self.app.in_flight, self.app.in_window(self.hold(), now))
    }

    /// How much longer a 429 holds the lane back.
    pub fn pause(&self, lane: Lane, now: Instant) -> Duration {
        let own = self.lanes.get(&lane).and_then(|(scope, _)| scope.paused_until);
        own.max(self.app.paused_until)
            .map_or(Duration::ZERO, |end| end.saturating_duration_since(now))
    }

    #[cfg(feature = "redis")]
    pub fn hold_back(&mut self, lane: Lane, until: Instant) {
        let [own, _] = self.scopes(lane);
        own.paused_until = own.paused_until.max(Some(until));
    }

    pub fn join(&mut self, ticket: Ticket, waiter: W) {
        if ticket.class.is_own() {
            self.own.insert((ticket.class, ticket.number), (ticket.lane, waiter));
            return;
        }
        let (_, queue) = self.lanes.entry(ticket.lane).or_default();
        if queue.is_empty() {
            self.rota.push_back(ticket.lane);
        }
        queue.insert(ticket.number, (ticket.class, waiter));
        self.queued += 1;
    }

    /// Takes a ticket out of the line. False if it had been admitted already.
    pub fn leave(&mut self, ticket: Ticket) -> bool {
        if ticket.class.is_own() {
            return self.own.remove(&(ticket.class, ticket.number)).is_some();
        }
        let (_, queue) = self.lanes.entry(ticket.lane).or_default();
        let was_waiting = queue.remove(&ticket.number).is_some();
        if was_waiting && queue.is_empty() {
            self.rota.retain(|lane| *lane != ticket.lane);
        }
        self.queued -= usize::from(was_waiting);
        was_waiting
    }

    /// Admits all that may leave now, and returns when to ask again.
    pub fn admit(&mut self, now: Instant, mut wake: impl FnMut(W)) -> Room {
        let mut next = self.admit_own(now, &mut wake);
        // A lane that is served goes to the back; one that cannot be keeps its place.
        let mut index = 0;
        while let Some(&lane) = self.rota.get(index) {
            let first = self.lanes.get(&lane).and_then(|(_, queue)| queue.values().next());
            let class = first.map_or(Class::Call, |(class, _)| *class);
            match self.take_room(lane, class, now) {
                Room::Now => {
                    let (_, queue) = self.lanes.entry(lane).or_default();
                    queue.pop_first().into_iter().for_each(|(_, (_, waiter))| wake(waiter));
                    self.queued -= 1;
                    self.rota.remove(index);
                    self.rota.extend(Some(lane).filter(|_| !queue.is_empty()));
                }
                later => (next, index) = (next.min(later), index + 1),
            }
        }
        next
    }

    /// An admitted call counts in the window from `at`; with no time, it was never sent.
    pub fn count(&mut self, lane: Lane, at: Option<Instant>) {
        for scope in self.scopes(lane) {
            scope.unanswered -= 1;
            scope.answered_at.extend(at.map(Reverse));
        }
    }

    /// Counts in the lane's window a call that the app's has already.
    pub fn attribute(&mut self, lane: Lane, at: Instant) {
        self.lanes.entry(lane).or_default().0.answered_at.push(Reverse(at));
    }

    /// An admitted call is over.
    pub fn release(&mut self, ticket: Ticket) {
        self.own_in_flight -= u32::from(ticket.class.is_own());
        for scope in self.scopes(ticket.lane) {
            scope.in_flight -= u32::from(ticket.class.holds_slot());
        }
    }

    /// Learns from the reply to a call that left at `sent`. Returns the pause that it starts.
    pub fn learn(
        &mut self,
        lane: Lane,
        throttled: Option<Throttled>,
        sent: Instant,
        now: Instant,
    ) -> Option<Duration> {
        let round_trip = now.saturating_duration_since(sent);
        self.fastest_round_trip =
            Some(self.fastest_round_trip.map_or(round_trip, |f| f.min(round_trip)));
        // Calls that were under way when a pause began say nothing about what came after it.
        let is_news = |scope: &Scope| scope.paused_until.is_none_or(|end| sent >= end);
        let Some(throttled) = throttled else {
            self.scopes(lane)
                .into_iter()
                .filter(|s| is_news(s))
                .for_each(|scope| scope.strikes = 0);
            return None;
        };
        if let Some((limit, value)) = throttled.limit.zip(throttled.value) {
            self.learned[limit as usize] = Some((value, now + LEARNED_FOR));
        }
        let [own, app] = self.scopes(lane);
        let scope = if throttled.pauses_app() { app } else { own };
        scope.strikes = scope.strikes.saturating_add(is_news(scope).into());
        let guess = doubled(WINDOW, scope.strikes.saturating_sub(1), LONGEST_GUESSED_PAUSE);
        // Another replica's call restarts Clover's pause, so one that did not help has to grow.
        let least = if scope.strikes > 1 { guess } else { Duration::ZERO };
        let pause = throttled.retry_after.unwrap_or(guess).max(least);
        scope.paused_until = scope.paused_until.max(Some(now + pause));
        Some(pause)
    }

    /// After an outage thousands are due at once, so they get half of the app's slots at most.
    fn admit_own(&mut self, now: Instant, wake: &mut impl FnMut(W)) -> Room {
        let most = (self.budget(now)[Limit::AppConcurrent as usize] / 2).max(1);
        let (mut next, mut after) = (Room::Later, Bound::Unbounded);
        while self.own_in_flight < most
            && let Some((&key, &(lane, _))) = self.own.range((after, Bound::Unbounded)).next()
        {
            after = Bound::Excluded(key);
            match self.take_room(lane, key.0, now) {
                Room::Now => {
                    self.own.remove(&key).into_iter().for_each(|(_, waiter)| wake(waiter));
                    self.own_in_flight += 1;
                }
                later => next = next.min(later),
            }
        }
        next
    }

    /// Takes a place in both scopes, if both have one.
    fn take_room(&mut self, lane: Lane, class: Class, now: Instant) -> Room {
        let (budget, hold) = (class.stretch(self.budget(now)), self.hold());
        let holds_slot = class.holds_slot();
        let limits = |rate: Limit, slots: Limit| {
            (budget[rate as usize], if holds_slot { budget[slots as usize] } else { u32::MAX })
        };
        let [own, app] = self.scopes(lane);
        let room = own
            .room(limits(Limit::TokenPerSecond, Limit::TokenConcurrent), hold, now)
            .max(app.room(limits(Limit::AppPerSecond, Limit::AppConcurrent), hold, now));
        if room == Room::Now {
            for scope in [own, app] {
                scope.unanswered += 1;
                scope.in_flight += u32::from(holds_slot);
            }
        }
        room
    }

    fn scopes(&mut self, lane: Lane) -> [&mut Scope; 2] {
        [&mut self.lanes.entry(lane).or_default().0, &mut self.app]
    }
}

impl Scope {
    fn in_window(&mut self, hold: Duration, now: Instant) -> u32 {
        while self.answered_at.peek().is_some_and(|Reverse(at)| *at + hold <= now) {
            self.answered_at.pop();
        }
        self.unanswered + self.answered_at.len() as u32
    }

    fn room(&mut self, (rate, slots): (u32, u32), hold: Duration, now: Instant) -> Room {
        if let Some(end) = self.paused_until.filter(|end| *end > now) {
            Room::At(end)
        } else if self.in_flight >= slots {
            Room::Later
        } else if self.in_window(hold, now) >= rate {
            self.answered_at.peek().map_or(Room::Later, |Reverse(at)| Room::At(*at + hold))
        } else {
            Room::Now
        }
    }
}

#[cfg(test)]
mod tests;
