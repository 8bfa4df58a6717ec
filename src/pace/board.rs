//! The board, on which replicas say what they hold of Clover's limits and what they want. It is pure:
//! the time is an argument, and is the store's.
//!
//! Each replica changes only its own entry, by compare-and-swap of the whole board. It takes its fair
//! part of what all want, as far as the others do not hold it. It gives a part up only as its calls leave
//! the window. So the holds never add up to more than a limit, and nobody's calls exceed their hold.
//!
//! The last slot of each limit is in nobody's fair part. A replica takes this *spare* when a payment waits
//! there, so no other replica's stalled reads can keep it. One that is alone holds it all the time.
//!
//! Each replica also holds a little that it has not asked for, so that most calls need no new entry.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::entry::Lane;
use super::share::{Demand, Room, ScopeDemand, Share};
use crate::clock::{UnixMillis, duration, millis};
use crate::clover::Quota;

/// How long an entry's holds last. It is how long a replica that is killed keeps them from the others.
pub const HELD_FOR: Duration = Duration::from_secs(4);
/// How long a replica is counted after it last wrote its entry. It is how long one that is killed still
/// has an equal part when the store goes down.
pub const LISTED_FOR: Duration = Duration::from_secs(70);
/// How often the order changes, where a limit has too little to give everyone something.
const TURN: Duration = Duration::from_secs(2);
/// A pause that differs by less than this is the one that is on the board already.
const SAME_PAUSE: Duration = Duration::from_millis(500);

/// Names a replica.
pub type ReplicaId = u64;

/// When the pause that a 429 started in a lane ends. `None` is the app.
pub type Pause = (Option<Lane>, UnixMillis);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Board {
    entries: BTreeMap<ReplicaId, Entry>,
    pub pauses: Vec<Pause>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Entry {
    listed_until: UnixMillis,
    held_until: UnixMillis,
    claims: Claims,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Claims {
    app: Claim,
    /// The claim on each lane that is not in `lanes`.
    any_lane: Claim,
    lanes: Vec<(Lane, Claim)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Claim {
    holds: Quota,
    /// How many of the held slots are only for payments.
    #[serde(default)]
    spare: u32,
    wants: Quota,
}

/// The entry that a replica should have.
pub struct Plan {
    /// What the replica may use once the entry is on the board.
    pub share: Share,
    claims: Claims,
    /// Whether others still hold some of its fair part.
    pub is_short: bool,
    /// Whether it still holds more of a rate than it may use, while others lack something.
    pub is_giving_up: bool,
    /// Whether posting it would help anyone who lacks something, or give up much that is no longer used.
    pub is_needed: bool,
    /// Whether it holds more than a replica does unasked, so that another may soon want some of it.
    pub holds_much: bool,
}

/// One replica's part of one limit.
struct Part {
    claim: Claim,
    /// What it is to get, apart from the spare slot.
    fair: Quota,
    /// What it can get now.
    free: Room,
    /// Whether others still hold some of what it is to get.
    is_short: bool,
}

impl Board {
    /// A board that cannot be read counts as empty, because nothing on it lasts.
    pub fn parse(bytes: &[u8], now: UnixMillis) -> Self {
        let mut board: Self = serde_json::from_slice(bytes).unwrap_or_default();
        // An entry from the future was written before the store's clock was set back.
        let is_sound = |it: &Entry| it.held_until <= now + 2 * millis(HELD_FOR);
        board
            .entries
            .retain(|_, entry| now < entry.listed_until.max(entry.held_until) && is_sound(entry));
        for entry in board.entries.values_mut().filter(|entry| entry.held_until <= now) {
            entry.claims = Claims::default();
        }
        board.pauses.retain(|(_, until)| now < *until);
        board
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("the board is plain data")
    }

    /// Counts the replicas, with `me` among them.
    pub fn replicas(&self, me: ReplicaId, now: UnixMillis) -> u32 {
        1 + self.entries.iter().filter(|(id, it)| **id != me && now < it.listed_until).count()
            as u32
    }

    /// Returns what is left of each pause.
    pub fn pauses(&self, now: UnixMillis) -> impl Iterator<Item = (Option<Lane>, Duration)> {
        self.pauses.iter().map(move |&(lane, until)| (lane, duration(until - now)))
    }

    /// Adds the pauses that this replica's 429s have started, and returns whether there were any.
    pub fn add_pauses(&mut self, demand: &Demand, now: UnixMillis) -> bool {
        let before = self.pauses.clone();
        let lanes = demand.lanes.iter().map(|(lane, scope)| (Some(*lane), scope));
        for (lane, ScopeDemand { pause_left, .. }) in lanes.chain([(None, &demand.app)]) {
            let known = self.pauses(now).find(|it| it.0 == lane).unwrap_or_default().1;
            if *pause_left > known + SAME_PAUSE {
                self.pauses.retain(|it| it.0 != lane);
                self.pauses.push((lane, now.saturating_add(millis(*pause_left))));
            }
        }
        self.pauses != before
    }

    /// Counts the replica, and leaves its holds as they are.
    pub fn list(&mut self, me: ReplicaId, now: UnixMillis) {
        self.entries.entry(me).or_default().listed_until = now + millis(LISTED_FOR);
    }

    pub fn post(&mut self, me: ReplicaId, plan: &Plan, now: UnixMillis) {
        let entry = self.entries.entry(me).or_default();
        entry.held_until = now + millis(HELD_FOR);
        entry.claims = plan.claims.clone();
    }

    /// Stops counting a replica that is exiting, and ends its holds when its last calls have left the
    /// `window`.
    pub fn leave(&mut self, me: ReplicaId, window: Duration, now: UnixMillis) {
        if let Some(entry) = self.entries.get_mut(&me) {
            entry.listed_until = 0;
            entry.held_until = entry.held_until.min(now + millis(window));
        }
    }

    /// Works out the replica's entry. `limit_of` gives a lane's limit, and `token` is the usual one.
    pub fn plan(
        &self,
        me: ReplicaId,
        demand: &Demand,
        (token, limit_of): (Quota, impl Fn(Lane) -> Quota),
        now: UnixMillis,
    ) -> Plan {
        let others = self.entries.iter().filter(|(id, entry)| **id != me && now < entry.held_until);
        let others: Vec<_> = others.map(|(id, entry)| (*id, &entry.claims)).collect();
        let position = others.partition_point(|(id, _)| *id < me);
        let part = |demand, wanted, theirs: &dyn Fn(&Claims) -> Claim| {
            let theirs: Vec<_> = others.iter().map(|(_, claims)| theirs(claims)).collect();
            Part::of(demand, wanted, (&theirs, position), now)
        };

        let nothing = Quota::default();
        let any_lane =
            part(ScopeDemand { limit: token, ..ScopeDemand::default() }, nothing, &|claims| {
                claims.any_lane
            });
        let is_special = |it: &ScopeDemand| {
            it.wanted().exceeds(any_lane.claim.for_any_work()) || token.exceeds(it.limit)
        };
        let mine = demand.lanes.iter().filter(|(_, it)| it.wanted() != nothing && is_special(it));
        let theirs = others.iter().flat_map(|(_, claims)| claims.contested_lanes());
        let listed: BTreeSet<Lane> = mine.map(|(lane, _)| *lane).chain(theirs).collect();
        let lanes = listed.into_iter().map(|lane| {
            let it = demand.lanes.get(&lane).copied().unwrap_or_default();
            (
                lane,
                part(ScopeDemand { limit: limit_of(lane), ..it }, it.wanted(), &|claims| {
                    claims.on(lane)
                }),
            )
        });
        let lanes: BTreeMap<Lane, Part> = lanes.collect();

        // Calls that their own lane holds back want nothing of the app.
        let for_app = demand.lanes.iter().fold(nothing, |sum, (lane, it)| {
            let wanted = lanes.get(lane).map_or(it.wanted(), |part| it.wanted().min(part.fair));
            sum.zip(wanted.zip(it.used, u32::max), u32::saturating_add)
        });
        let app = part(demand.app, for_app, &|claims| claims.app);

        let claims = Claims {
            app: app.claim,
            any_lane: any_lane.claim,
            lanes: lanes.iter().map(|(lane, part)| (*lane, part.claim)).collect(),
        };
        let do_others_lack = others.iter().any(|(_, it)| it.lack_anything());
        let is_anyone_lacking = demand.app.waiting > 0 || do_others_lack;
        let parts = || lanes.values().chain([&app]);
        let holds_much = |claims: &Claims| {
            let is_much = |it: &Claim, whole: Quota| {
                it.for_any_work().exceeds(whole.share(others.len() as u32 + 2))
            };
            is_much(&claims.app, demand.app.limit)
                || claims.lanes.iter().any(|(_, it)| is_much(it, token))
        };
        let posted = self.entries.get(&me).map(|entry| &entry.claims);
        let is_hoarding = posted.is_some_and(holds_much) && !holds_much(&claims);
        Plan {
            is_short: parts().any(|part| part.is_short),
            is_giving_up: do_others_lack
                && parts().any(|part| part.claim.holds.per_second > part.free.quota.per_second),
            is_needed: is_hoarding || (is_anyone_lacking && posted != Some(&claims)),
            holds_much: holds_much(&claims),
            share: Share {
                app: app.free,
                any_lane: any_lane.free,
                lanes: lanes.iter().map(|(lane, part)| (*lane, part.free)).collect(),
            },
            claims,
        }
    }
}

impl Claims {
    fn on(&self, lane: Lane) -> Claim {
        self.lanes.iter().find(|it| it.0 == lane).map_or(self.any_lane, |it| it.1)
    }

    /// Returns the lanes of which the others must not take their usual part unseen.
    fn contested_lanes(&self) -> impl Iterator<Item = Lane> {
        let is_contested =
            |it: &Claim| it.wants != Quota::default() || it.holds.exceeds(self.any_lane.holds);
        self.lanes.iter().filter(move |(_, claim)| is_contested(claim)).map(|(lane, _)| *lane)
    }

    fn lack_anything(&self) -> bool {
        let mut claims = self.lanes.iter().map(|(_, claim)| claim).chain([&self.app]);
        claims.any(|claim| claim.wants.exceeds(claim.holds))
    }
}

impl Claim {
    /// Returns the holds without the spare slots.
    fn for_any_work(self) -> Quota {
        Quota { concurrent: self.holds.concurrent.saturating_sub(self.spare), ..self.holds }
    }
}

impl ScopeDemand {
    fn wanted(&self) -> Quota {
        Quota {
            per_second: self.used.per_second + self.waiting,
            concurrent: self.used.concurrent + self.waiting,
        }
    }
}

impl Part {
    /// `theirs` are the other replicas' claims, among which this one's belongs at `position`.
    fn of(
        ScopeDemand { limit, used, other_slots, has_payment, .. }: ScopeDemand,
        wanted: Quota,
        (theirs, position): (&[Claim], usize),
        now: UnixMillis,
    ) -> Self {
        // A replica that has made a call in the last second wants room for one more.
        let one_more =
            Quota { per_second: wanted.per_second + 1, concurrent: wanted.concurrent.max(1) };
        let wants = if used.per_second > 0 { one_more } else { wanted }.min(limit);
        let divided = Quota { concurrent: Room::part_of(limit, 1).other_slots, ..limit };
        let fair_of = |number: fn(Quota) -> u32| {
            let mut all: Vec<_> = theirs.iter().map(|claim| number(claim.wants)).collect();
            all.insert(position, number(wants));
            // This leaves as much for one more replica.
            let unasked = number(limit) / (all.len() as u32 + 1);
            fair_parts(number(divided), &all, unasked, (now / millis(TURN)) as usize)[position]
        };
        let fair = Quota {
            per_second: fair_of(|it| it.per_second),
            concurrent: fair_of(|it| it.concurrent),
        };
        let left = |of: Quota, held: fn(&Claim) -> Quota| {
            theirs.iter().fold(of, |left, it| left.zip(held(it), u32::saturating_sub))
        };
        let unheld = left(limit, |it| it.holds);
        let free = fair.min(unheld).min(left(divided, |it| it.for_any_work()));

        // The first slot that the others leave is the spare, so one that has none asks for two.
        let has_none = free.concurrent == 0 && wants.concurrent > 0;
        let wants = Quota { concurrent: wants.concurrent + u32::from(has_none), ..wants };

        let for_any_work = free.concurrent.max(other_slots);
        let wants_spare = has_payment || theirs.is_empty();
        let slots = (for_any_work + u32::from(wants_spare)).min(unheld.concurrent);
        let quota = Quota { concurrent: slots, ..free };
        let holds = quota.zip(used, u32::max);
        Self {
            claim: Claim { holds, spare: holds.concurrent - for_any_work, wants },
            fair,
            free: Room { quota, other_slots: free.concurrent, may_borrow: false },
            is_short: fair != free || (has_payment && slots <= for_any_work),
        }
    }
}

/// Divides `limit` by what each wants. What is left then raises each to twice that, or to `unasked`.
fn fair_parts(limit: u32, wants: &[u32], unasked: u32, turn: usize) -> Vec<u32> {
    let is_scarce = wants.iter().filter(|wants| **wants > 0).count() > limit as usize;
    let first = if is_scarce { turn % wants.len() } else { 0 };
    let mut parts = vec![0; wants.len()];
    fill(&mut parts, limit, first, |index| wants[index]);
    fill(&mut parts, limit, first, |index| wants[index].saturating_mul(2).max(unasked));
    parts
}

/// Raises the parts evenly, each no higher than its `level`, until they add up to `limit`. What does not
/// divide goes to those from `first` on.
fn fill(parts: &mut [u32], limit: u32, first: usize, level: impl Fn(usize) -> u32) {
    let mut left = limit - parts.iter().sum::<u32>();
    loop {
        let order = (first..parts.len()).chain(0..first);
        let below: Vec<_> = order.filter(|index| parts[*index] < level(*index)).collect();
        if left == 0 || below.is_empty() {
            return;
        }
        let step = (left / below.len() as u32).max(1);
        for index in below {
            let added = step.min(level(index) - parts[index]).min(left);
            parts[index] += added;
            left -= added;
        }
    }
}

#[cfg(test)]
mod tests;
