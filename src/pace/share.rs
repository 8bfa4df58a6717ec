//! What a replica needs of Clover's limits, and the part of them that it may use.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::entry::Lane;
use crate::clover::Quota;

/// What one process may use of one scope's limits.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Room {
    pub quota: Quota,
    /// How many of the slots other work may hold. The rest are kept for payments.
    pub other_slots: u32,
    /// Whether a payment may take a slot beyond the quota, if other work holds them all.
    pub may_borrow: bool,
}

/// The part of the limits that the other replicas have left to this one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Share {
    pub app: Room,
    /// The part of each lane that is not in `lanes`.
    pub any_lane: Room,
    pub lanes: BTreeMap<Lane, Room>,
}

/// What holds a replica below the whole limits.
#[derive(Clone, Debug)]
pub struct Allowance {
    /// The number by which the limits are divided, unless `limits.replicas` is larger. It is `None`
    /// if the share alone applies.
    pub divisor: Option<u32>,
    pub share: Option<Share>,
    /// The time from which nothing may leave, if there is one.
    pub until: Option<Instant>,
}

/// What a replica is doing with the limits at one moment.
#[derive(Debug, Default)]
pub struct Demand {
    pub app: ScopeDemand,
    /// The lanes that are in use, or that have limits of their own.
    pub lanes: BTreeMap<Lane, ScopeDemand>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ScopeDemand {
    /// The limit for all replicas together.
    pub limit: Quota,
    /// The calls in the window, and the slots in use.
    pub used: Quota,
    /// How many of those slots other work holds.
    pub other_slots: u32,
    pub waiting: u32,
    /// Whether a payment waits, and not for a pause.
    pub has_payment: bool,
    pub pause_left: Duration,
}

impl Room {
    /// Returns one of so many equal `parts` of a limit, with its last slot kept for payments.
    ///
    /// A part of one slot has none to keep. Its payments borrow what the division has left over, which
    /// earns a 429 only if more replicas do so at once than there are slots left over.
    pub fn part_of(whole: Quota, parts: u32) -> Self {
        let quota = whole.share(parts);
        let may_borrow = quota.concurrent == 1 && whole.concurrent > parts;
        Self { quota, other_slots: (quota.concurrent - 1).max(1), may_borrow }
    }

    /// Returns what both allow. A payment may still borrow, if `other` has the slot for it.
    pub fn min(self, other: Self) -> Self {
        Self {
            quota: self.quota.min(other.quota),
            other_slots: self.other_slots.min(other.other_slots),
            may_borrow: self.may_borrow && other.quota.concurrent > self.quota.concurrent,
        }
    }
}

impl Share {
    pub fn of(&self, lane: Lane) -> Room {
        self.lanes.get(&lane).copied().unwrap_or(self.any_lane)
    }

    /// Returns what both shares allow.
    pub fn min(&self, other: &Self) -> Self {
        let listed = self.lanes.keys().chain(other.lanes.keys());
        Self {
            app: self.app.min(other.app),
            any_lane: self.any_lane.min(other.any_lane),
            lanes: listed.map(|lane| (*lane, self.of(*lane).min(other.of(*lane)))).collect(),
        }
    }
}

impl Allowance {
    /// An equal part, by `limits.replicas`.
    pub const CONFIGURED: Self = Self { divisor: Some(1), share: None, until: None };

    /// Nothing, until the replica has been given a share.
    pub fn nothing() -> Self {
        Self { divisor: None, share: Some(Share::default()), until: None }
    }
}

impl Demand {
    pub fn is_idle(&self) -> bool {
        self.app.used == Quota::default() && self.app.waiting == 0
    }
}
