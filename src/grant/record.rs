//! What is known of one merchant's grant, and the rules for telling which of two copies is later.
//!
//! These types can change freely. [`format`](super::format) has the shape that is stored.

use std::cmp::Ordering;
use std::time::Duration;

use super::placeholder::PlaceholderState;
use crate::clock::{UnixMillis, millis};
use crate::clover::Pair;
use crate::config::Seed;
use crate::secret::{Fingerprint, RefreshToken};

/// How many used seeds, and how many App Secrets that recovery was tried with, are remembered.
const FINGERPRINTS_KEPT: usize = 16;
/// A refusal can be false, so a lapsed grant's tokens are tried again after each of these in turn.
const RETRY_DELAYS: [Duration; 5] = [
    Duration::from_secs(5),
    Duration::from_mins(1),
    Duration::from_mins(10),
    Duration::from_hours(1),
    Duration::from_hours(12),
];

/// What the store holds for one merchant.
#[derive(Clone, Debug)]
pub struct Record {
    pub grant: Grant,
    pub lease: Option<Lease>,
}

/// One process's right to send this grant's tokens to Clover.
#[derive(Clone, Copy, Debug)]
pub struct Lease {
    /// A random number that names the process.
    pub holder: u64,
    pub until: UnixMillis,
}

/// A merchant's consent, with the tokens that it has led to.
///
/// With neither a pair nor a seed nor a lapse, it records a disconnect. The default is what a seed
/// is planted in when there is no record, and ranks below every real grant.
#[derive(Clone, Debug, Default)]
pub struct Grant {
    /// When the consent or disconnect happened, or Clover accepted the seed; always above the last
    /// grant's.
    pub begun_at: UnixMillis,
    /// How many times a new pair has replaced the one before.
    pub rotations: u64,
    pub pair: Option<Chained<Pair>>,
    /// A seed that Clover has not accepted yet. It stands beside a lapsed pair and not in its place,
    /// because the seed may be stale and the lapse false.
    pub seed: Option<Chained<Seed>>,
    /// How many times `seed` has changed since the last rotation.
    pub seed_changes: u64,
    /// When Clover was last asked for a token that became `seed`, since the last rotation; or else 0.
    pub seed_issued_at: UnixMillis,
    /// Set once Clover has refused every token that we hold.
    pub lapse: Option<Lapse>,
    /// The pair's refresh token may have gone to Clover, and no new pair has come of it.
    pub may_be_spent: bool,
    /// The pair's refresh token has been handed to someone else, so we never send it.
    pub is_exported: bool,
    /// When a call last used it.
    pub used_at: UnixMillis,
    pub used_seeds: Vec<Fingerprint>,
    /// It changes independently of the tokens, so it has no part in the rank.
    pub placeholder: PlaceholderState,
}

/// Tokens, with the refresh token that was spent for them. That is Clover's recovery token.
#[derive(Clone, Debug)]
pub struct Chained<T> {
    pub current: T,
    pub spent: Option<RefreshToken>,
}

#[derive(Clone, Debug, Default)]
pub struct Lapse {
    pub reason: String,
    /// How many times every token has been refused.
    pub refusals: u32,
    /// The App Secrets that recovery was tried with, the latest first. Another may yet succeed.
    pub secrets_tried: Vec<Fingerprint>,
    /// How many of the timed retries have been made, and when the next is due.
    pub retries: u32,
    pub retry_at: Option<UnixMillis>,
}

/// Of two copies of a merchant's grant, the higher rank is the later. Every replica agrees on it.
///
/// The fields are compared in this order. So planting a seed, or a lapse, outranks only the very
/// tokens that it was written over, and never a later pair that the store has forgotten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    begun_at: UnixMillis,
    rotations: u64,
    /// After a rollback, one token can have been spent twice: by a refresh, and then by a recovery that
    /// killed the refresh's pair.
    pair_issued_at: Option<UnixMillis>,
    is_exported: bool,
    /// A seed, too, can have been spent twice.
    seed_issued_at: UnixMillis,
    seed_changes: u64,
    refusals: u32,
}

impl Rank {
    pub fn is_at_same_rotation(self, other: Self) -> bool {
        (self.begun_at, self.rotations) == (other.begun_at, other.rotations)
    }

    /// Whether the two differ at most in their lapses.
    pub fn has_same_tokens(self, other: Self) -> bool {
        Self { refusals: 0, ..self } == Self { refusals: 0, ..other }
    }

    pub fn has_later_tokens_than(self, other: Self) -> bool {
        self > other && !self.has_same_tokens(other)
    }
}

/// Whether `theirs` is earlier than `ours`, the same, or later. `None` ranks below every grant.
pub fn compare(theirs: Option<&Grant>, ours: Option<&Grant>) -> Ordering {
    theirs.map(Grant::rank).cmp(&ours.map(Grant::rank))
}

impl Grant {
    /// A grant that outranks `previous`. With no pair, it is a disconnect.
    pub fn begin(previous: Option<&Self>, pair: Option<Chained<Pair>>, now: UnixMillis) -> Self {
        Self {
            begun_at: previous.map_or(now, |previous| now.max(previous.begun_at + 1)),
            pair,
            used_seeds: previous.map(|previous| previous.used_seeds.clone()).unwrap_or_default(),
            placeholder: previous.map(|previous| previous.placeholder.clone()).unwrap_or_default(),
            ..Self::default()
        }
    }

    pub fn rank(&self) -> Rank {
        let Self { begun_at, rotations, is_exported, seed_issued_at, seed_changes, .. } = *self;
        let refusals = self.lapse.as_ref().map_or(0, |lapse| lapse.refusals);
        let pair_issued_at = self.latest_pair().map(|pair| pair.issued_at);
        Rank {
            begun_at,
            rotations,
            pair_issued_at,
            is_exported,
            seed_issued_at,
            seed_changes,
            refusals,
        }
    }

    /// When Clover issued its latest token, unless it has none that we asked Clover for.
    pub fn last_issued_at(&self) -> Option<UnixMillis> {
        let for_seed = self.seed.as_ref().map(|_| self.seed_issued_at).filter(|at| *at > 0);
        self.latest_pair().map(|pair| pair.issued_at).max(for_seed)
    }

    /// The pair, even if it has lapsed.
    pub fn latest_pair(&self) -> Option<&Pair> {
        self.pair.as_ref().map(|pair| &pair.current)
    }

    /// The pair, unless Clover has refused it.
    pub fn live_pair(&self) -> Option<&Pair> {
        self.latest_pair().filter(|_| self.lapse.is_none() && self.seed.is_none())
    }

    pub fn has_tokens(&self) -> bool {
        self.pair.is_some() || self.seed.is_some()
    }

    /// It has a pair or a seed, and Clover has not refused it.
    pub fn is_live(&self) -> bool {
        self.lapse.is_none() && self.has_tokens()
    }

    /// Clover has refused the pair, or there was a disconnect. A seed that is pending changes neither.
    pub fn has_ended(&self) -> bool {
        !self.is_live() || (self.seed.is_some() && self.pair.is_some())
    }

    /// It has a token that we may send to Clover.
    pub fn can_rotate(&self) -> bool {
        self.seed.is_some() || self.has_own_pair()
    }

    /// It has a pair that is still ours, which a seed would replace.
    pub fn has_own_pair(&self) -> bool {
        self.pair.is_some() && !self.is_exported
    }

    pub fn is_disconnected(&self) -> bool {
        self.lapse.is_none() && !self.has_tokens()
    }

    /// Clover accepted the pair's tokens, and gave these for them.
    pub fn rotate(&mut self, pair: Chained<Pair>) {
        self.rotations += 1;
        self.pair = Some(pair);
        self.may_be_spent = false;
        (self.seed, self.seed_issued_at, self.seed_changes, self.lapse) = (None, 0, 0, None);
    }

    pub fn plant(&mut self, seed: &Seed) {
        self.mark_used(seed);
        self.replace_seed(Some(Chained { current: seed.clone(), spent: None }));
    }

    pub fn replace_seed(&mut self, seed: Option<Chained<Seed>>) {
        self.seed = seed;
        self.seed_changes += 1;
        self.lapse = None;
    }

    /// Clover refused every token, and recovery was tried with `secret`.
    pub fn mark_refused(&mut self, reason: String, secret: Option<Fingerprint>, now: UnixMillis) {
        let is_first = self.lapse.is_none();
        let lapse = self.lapse.get_or_insert_default();
        let was_timed_retry = lapse.retry_at.is_some_and(|at| at <= now);
        if was_timed_retry {
            lapse.retries += 1;
        }
        if is_first || was_timed_retry {
            lapse.retry_at =
                RETRY_DELAYS.get(lapse.retries as usize).map(|delay| now + millis(*delay));
        }
        lapse.reason = reason;
        lapse.refusals += 1;
        if let Some(secret) = secret {
            remember(&mut lapse.secrets_tried, secret);
        }
    }

    pub fn has_used(&self, seed: &Seed) -> bool {
        self.used_seeds.contains(&seed.fingerprint())
    }

    pub fn mark_used(&mut self, seed: &Seed) {
        remember(&mut self.used_seeds, seed.fingerprint());
    }
}

fn remember(latest_first: &mut Vec<Fingerprint>, fingerprint: Fingerprint) {
    if !latest_first.contains(&fingerprint) {
        latest_first.insert(0, fingerprint);
        latest_first.truncate(FINGERPRINTS_KEPT);
    }
}
