//! What is known of one merchant's grant, and the rules for telling which of two copies is later.
//!
//! These types can change freely. [`format`](super::format) has the shape that is stored.

use std::cmp::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::placeholder::PlaceholderState;
use super::status::{Reason, TokenError};
use crate::clock::{UnixMillis, millis};
use crate::clover::Pair;
use crate::config::Seed;
use crate::secret::{Fingerprint, LegacyToken, RefreshToken};

/// How many used seeds, and how many App Secrets that recovery was tried with, are remembered.
const FINGERPRINTS_KEPT: usize = 16;
/// The waits between the retries of a lapsed grant. Its tokens are tried again because a refusal
/// can be false.
pub const RETRY_DELAYS: [Duration; 5] = [
    Duration::from_secs(5),
    Duration::from_mins(1),
    Duration::from_mins(10),
    Duration::from_hours(1),
    Duration::from_hours(12),
];

/// What the store holds for one merchant.
#[derive(Clone, Debug, Default)]
pub struct Record {
    pub grant: Grant,
    pub lease: Option<Lease>,
}

/// One process's right to send this grant's tokens to Clover.
///
/// This is part of the stored format: no field may change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    /// A random number that names the process.
    pub holder: u64,
    pub until: UnixMillis,
}

/// A merchant's consent, with the tokens that it has led to.
///
/// A grant with no tokens and no lapse records a disconnect. The default grant ranks below every
/// real one, and carries whatever must be stored for a merchant who has never had a pair.
///
/// Every merchant has one in memory, so its rare parts are boxed.
#[derive(Clone, Debug, Default)]
pub struct Grant {
    /// When the consent or the disconnect happened, or the token from outside was sent to Clover.
    /// It is always later than the last grant's.
    pub begun_at: UnixMillis,
    /// How many times a new pair has replaced the one before.
    pub rotations: u64,
    pub tokens: Tokens,
    pub holder: Holder,
    /// The token from outside that the grant was made from. A consent's grant has none.
    pub made_from: Option<Fingerprint>,
    /// This is set once Clover has refused every token that we hold.
    pub lapse: Option<Box<Lapse>>,
    /// Whether the pair's refresh token may have gone to Clover without a new pair coming of it.
    /// Such a token is not exported.
    pub may_be_spent: bool,
    /// Whether a sidecar has seen the refresh token on its way to Clover since it was given away. It is then
    /// never given out again.
    pub is_spent_by_holder: bool,
    /// Whether the latest rotation found its refresh token spent, although no sidecar on this store had
    /// sent it.
    pub is_spent_elsewhere: bool,
    /// When the grant last lapsed, came back from a lapse, or was given away. Release 0.3.0 leaves it out.
    pub changed_at: Option<UnixMillis>,
    /// The seeds that must not start a grant again, the latest first.
    pub used_seeds: Vec<Fingerprint>,
    /// The merchant's placeholder and its aliases. They change independently of the tokens, so they
    /// have no part in the rank.
    pub placeholder: PlaceholderState,
}

/// The tokens that a grant has. They are kept even after a lapse, so that they can be tried again.
#[derive(Clone, Debug, Default)]
pub enum Tokens {
    #[default]
    None,
    /// A legacy token that Clover refuses to migrate, so that calls carry it as it is.
    Legacy(LegacyToken),
    /// The latest pair. The legacy token that the merchant came with is kept only for `export`.
    Pair { pair: Chained<Pair>, migrated: Option<LegacyToken> },
    /// A seed that release 0.2.0 or earlier stored, and did not finish with. The intake spends it.
    Planted(Box<Planted>),
}

#[derive(Clone, Debug)]
pub struct Planted {
    pub seed: Chained<Seed>,
    /// The refused or exported pair that the seed is to replace. It is only ever written back.
    pub replaced: Option<Chained<Pair>>,
}

/// Who may spend a grant's refresh token. For one pair it only ever moves down this list, so two
/// replicas agree by taking the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    #[default]
    Sidecar,
    /// The grant was exported. It stays out until it is imported, or the merchant consents again.
    Operator,
    /// The grant was handed back. It moves in again when the application refreshes, if it is to be kept.
    Application,
}

/// A pair or a token, together with the refresh token that was spent to get it. The spent token is
/// kept because recovery needs it.
#[derive(Clone, Debug)]
pub struct Chained<T> {
    pub current: T,
    pub spent: Option<RefreshToken>,
}

/// The note that Clover has refused a grant's tokens or a seed, with the schedule for trying again.
#[derive(Clone, Debug, Default)]
pub struct Lapse {
    /// The explanation that operators see.
    pub reason: String,
    /// How many times every token has been refused.
    pub refusals: u32,
    /// The App Secrets that recovery was tried with, the latest first. A secret that is not listed
    /// earns one more try.
    pub secrets_tried: Vec<Fingerprint>,
    /// How many of the retries in [`RETRY_DELAYS`] have been made.
    pub retries: u32,
    /// When the next timed retry is due, or `None` if none is planned.
    pub retry_at: Option<UnixMillis>,
    /// This is set while another replica may have a later pair. A refusal after this time clears it.
    pub doubted_until: Option<UnixMillis>,
}

/// Orders two copies of a merchant's grant, so that every replica agrees on which is later. The
/// higher rank is the later.
///
/// The fields are compared in the order of their declaration. So a lapse outranks only the very
/// tokens that it was written over, and never a later pair that the store has forgotten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    begun_at: UnixMillis,
    rotations: u64,
    /// Breaks a tie between two pairs with the same count of rotations. After a rollback of the
    /// store, one token can have been spent twice: by a refresh, and then by a recovery that killed
    /// the refresh's pair.
    pair_issued_at: Option<UnixMillis>,
    is_given_away: bool,
    refusals: u32,
}

impl Chained<Pair> {
    /// Returns the pair's refresh token, with the one that was spent for it.
    pub fn refresh_token(&self) -> Chained<RefreshToken> {
        Chained { current: self.current.refresh.clone(), spent: self.spent.clone() }
    }
}

impl Chained<RefreshToken> {
    /// Returns the tokens to try recovery with, in order, once the refresh token has been refused.
    ///
    /// The refresh token is dead if a refresh's result was lost, which makes it the recovery token.
    /// It is also dead if a recovery's result was lost, which leaves the one before it as the
    /// recovery token.
    pub fn into_recovery_tokens(self) -> impl Iterator<Item = RefreshToken> {
        std::iter::once(self.current).chain(self.spent)
    }
}

impl Tokens {
    /// Returns the tokens of a grant that has this pair, or this legacy token, or both.
    pub fn new(pair: Option<Chained<Pair>>, legacy: Option<LegacyToken>) -> Self {
        match (pair, legacy) {
            (Some(pair), migrated) => Self::Pair { pair, migrated },
            (None, legacy) => legacy.map_or(Self::None, Self::Legacy),
        }
    }

    pub fn pair(&self) -> Option<&Chained<Pair>> {
        if let Self::Pair { pair, .. } = self { Some(pair) } else { None }
    }

    /// Returns the legacy token that the merchant came with, whether or not it has been migrated.
    pub fn legacy(&self) -> Option<&LegacyToken> {
        match self {
            Self::Legacy(token) | Self::Pair { migrated: Some(token), .. } => Some(token),
            _ => None,
        }
    }

    pub fn unmigrated(&self) -> Option<&LegacyToken> {
        self.legacy().filter(|_| self.pair().is_none())
    }
}

impl Lapse {
    /// Records that Clover refused every token, and that recovery was tried with `secret`.
    pub fn add_refusal(
        lapse: &mut Option<Box<Self>>,
        reason: String,
        secret: Option<Fingerprint>,
        now: UnixMillis,
    ) {
        let is_first = lapse.is_none();
        let lapse = lapse.get_or_insert_default();
        let was_timed_retry = lapse.retry_at.is_some_and(|at| at <= now);
        if was_timed_retry {
            lapse.retries += 1;
        }
        if is_first || was_timed_retry {
            lapse.retry_at =
                RETRY_DELAYS.get(lapse.retries as usize).map(|delay| now + millis(*delay));
        }
        lapse.doubted_until.take_if(|until| *until <= now);
        lapse.reason = reason;
        lapse.refusals += 1;
        if let Some(secret) = secret {
            remember(&mut lapse.secrets_tried, secret);
        }
    }

    /// Returns when to try the tokens again, if ever. With a new App Secret that is at once,
    /// because recovery may have been refused for a wrong one.
    pub fn next_retry(&self, secret: Option<Fingerprint>) -> Option<UnixMillis> {
        let is_secret_new = secret.is_some_and(|secret| !self.secrets_tried.contains(&secret));
        if is_secret_new { Some(0) } else { self.retry_at }
    }
}

impl Rank {
    /// Whether both ranks belong to one grant, at any of its rotations.
    pub fn is_same_grant(self, other: Self) -> bool {
        self.begun_at == other.begun_at
    }

    /// Whether both ranks belong to one grant, after the same number of rotations.
    pub fn is_at_same_rotation(self, other: Self) -> bool {
        (self.begun_at, self.rotations) == (other.begun_at, other.rotations)
    }

    /// Whether the two differ at most in their lapses.
    pub fn has_same_tokens(self, other: Self) -> bool {
        Self { refusals: 0, ..self } == Self { refusals: 0, ..other }
    }
}

/// Returns whether `theirs` is earlier than `ours`, the same, or later. `None` ranks below every
/// grant.
pub fn compare(theirs: Option<&Grant>, ours: Option<&Grant>) -> Ordering {
    theirs.map(Grant::rank).cmp(&ours.map(Grant::rank))
}

impl Grant {
    /// Returns a new grant that outranks `previous`, and inherits its used seeds and placeholder
    /// state. With no tokens, the grant records a disconnect.
    pub fn begin(previous: Option<&Self>, tokens: Tokens, now: UnixMillis) -> Self {
        Self {
            begun_at: previous.map_or(now, |previous| now.max(previous.begun_at + 1)),
            tokens,
            used_seeds: previous.map(|previous| previous.used_seeds.clone()).unwrap_or_default(),
            placeholder: previous.map(|previous| previous.placeholder.clone()).unwrap_or_default(),
            ..Self::default()
        }
    }

    pub fn rank(&self) -> Rank {
        Rank {
            begun_at: self.begun_at,
            rotations: self.rotations,
            pair_issued_at: self.issued_at(),
            is_given_away: self.holder != Holder::Sidecar,
            refusals: self.lapse.as_ref().map_or(0, |lapse| lapse.refusals),
        }
    }

    /// Takes in what another copy knows that has no part in the rank. Returns whether that copy lacks
    /// any of the result.
    pub fn learn(&mut self, other: &Self) -> bool {
        let lacks_placeholder = self.placeholder.merge(&other.placeholder);
        if !self.rank().has_same_tokens(other.rank()) {
            return lacks_placeholder;
        }
        self.holder = self.holder.max(other.holder);
        self.is_spent_by_holder |= other.is_spent_by_holder;
        lacks_placeholder
            || (self.holder, self.is_spent_by_holder) != (other.holder, other.is_spent_by_holder)
    }

    /// Replaces this grant with a later copy, and keeps what [`Self::learn`] would. Returns whether that
    /// copy lacked any of it.
    pub fn advance_to(&mut self, later: Self) -> bool {
        let is_lacking = self.learn(&later);
        let earlier = std::mem::replace(self, later);
        self.learn(&earlier);
        is_lacking
    }

    /// Raises this grant above a rival that began later but holds an earlier pair, if the rival was
    /// made from a token from outside. Returns whether it did.
    ///
    /// That token may be one of this grant's own, or the very one that this grant was made from.
    /// Then the two share one chain of tokens, and Clover honours only the pair that it issued
    /// last.
    pub fn overtake(&mut self, rival: &Self) -> bool {
        let must_overtake = rival.made_from.is_some()
            && (rival.latest_pair().is_some() || rival.made_from == self.made_from)
            && self.begun_at < rival.begun_at
            && self.issued_at() > rival.issued_at();
        if must_overtake {
            (self.begun_at, self.made_from) = (rival.begun_at, rival.made_from);
            self.rotations = self.rotations.max(rival.rotations);
        }
        must_overtake
    }

    /// Returns when Clover was asked for the pair.
    pub fn issued_at(&self) -> Option<UnixMillis> {
        self.latest_pair().map(|pair| pair.issued_at)
    }

    /// Returns the pair, even if it has lapsed or has been given away.
    pub fn latest_pair(&self) -> Option<&Pair> {
        self.tokens.pair().map(|pair| &pair.current)
    }

    /// Returns the pair, if the sidecar may send its refresh token to Clover.
    pub fn own_pair(&self) -> Option<&Chained<Pair>> {
        self.tokens.pair().filter(|_| self.holder == Holder::Sidecar)
    }

    /// Returns the fingerprint of the refresh token that was exported or handed back.
    pub fn given_token(&self) -> Option<Fingerprint> {
        let pair = self.latest_pair().filter(|_| self.holder != Holder::Sidecar)?;
        Some(pair.refresh.fingerprint())
    }

    /// Whether `token` is the grant's legacy token, and has not been migrated.
    pub fn is_unmigrated(&self, token: Fingerprint) -> bool {
        self.tokens.unmigrated().is_some() && self.made_from == Some(token)
    }

    /// Whether the grant has a pair or a legacy token that Clover has not refused.
    pub fn is_live(&self) -> bool {
        self.lapse.is_none() && matches!(self.tokens, Tokens::Pair { .. } | Tokens::Legacy(_))
    }

    /// Whether the grant has neither tokens nor a lapse. That is true after a disconnect, and of
    /// the default grant.
    pub fn is_disconnected(&self) -> bool {
        self.lapse.is_none() && matches!(self.tokens, Tokens::None)
    }

    /// Replaces the pair with the one that Clover gave for it.
    pub fn rotate(&mut self, pair: Chained<Pair>) {
        self.rotations += 1;
        self.tokens = Tokens::new(Some(pair), self.tokens.legacy().cloned());
        (self.may_be_spent, self.is_spent_by_holder, self.lapse) = (false, false, None);
    }

    /// Returns the likely cause of the grant's lapse.
    pub fn lapse_reason(&self) -> Reason {
        let expires_at = self.latest_pair().and_then(|pair| pair.refresh_expires_at);
        match expires_at.zip(self.changed_at) {
            Some((expires_at, lapsed_at)) if expires_at <= lapsed_at => Reason::Expired,
            _ if self.is_spent_elsewhere => Reason::SpentElsewhere,
            _ => Reason::Refused,
        }
    }

    /// Returns what callers are told of a lapse, if there is one. An application deletes its tokens on a
    /// 401, so that needs certainty.
    pub fn lapse_error(&self) -> Option<TokenError> {
        let Lapse { reason, doubted_until, secrets_tried, .. } = self.lapse.as_deref()?;
        if doubted_until.is_some() {
            let doubt = format!("{reason}, but another replica may have later tokens");
            return Some(TokenError::TokenUnavailable(doubt));
        }
        let likely_cause = match self.lapse_reason() {
            // The reason for a seed's lapse says what to do with that seed.
            _ if self.latest_pair().is_none() => "",
            Reason::Expired => "; the refresh token had expired",
            Reason::SpentElsewhere => {
                "; something else, such as a staging copy, had used the refresh token"
            }
            Reason::Refused if secrets_tried.is_empty() => {
                "; the merchant has probably uninstalled the app, or a reply from Clover was lost"
            }
            Reason::Refused => "; the merchant has probably uninstalled the app",
        };
        Some(TokenError::ConsentRequired(format!("{reason}{likely_cause}")))
    }

    /// Remembers that this seed must not start a grant again.
    pub fn mark_used(&mut self, seed: Fingerprint) {
        remember(&mut self.used_seeds, seed);
    }
}

/// Puts a fingerprint at the front of a list that lacks it, and drops any beyond
/// [`FINGERPRINTS_KEPT`].
fn remember(latest_first: &mut Vec<Fingerprint>, fingerprint: Fingerprint) {
    if !latest_first.contains(&fingerprint) {
        latest_first.insert(0, fingerprint);
        latest_first.truncate(FINGERPRINTS_KEPT);
    }
}
