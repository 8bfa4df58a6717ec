//! What is known of one merchant's grant, and the rules for telling which of two copies is later.
//!
//! These types can change freely. [`format`](super::format) has the shape that is stored.

use std::cmp::Ordering;

use strum::{EnumDiscriminants, EnumIter, IntoStaticStr};

use crate::clock::UnixMillis;
use crate::clover::Pair;
use crate::config::Seed;
use crate::secret::{Fingerprint, LegacyToken, RefreshToken};

/// How many used seeds a grant remembers.
const SEEDS_KEPT: usize = 16;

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
#[derive(Clone, Debug)]
pub struct Grant {
    /// When the consent, seed or disconnect happened; always above the last grant's.
    pub begun_at: UnixMillis,
    /// How many times a new pair has replaced the tokens.
    pub rotations: u64,
    pub tokens: Tokens,
    /// Set once Clover has refused every token that we hold.
    pub lapse: Option<Lapse>,
    /// When a call last used it.
    pub used_at: UnixMillis,
    pub used_seeds: Vec<Fingerprint>,
}

#[derive(Clone, Debug)]
pub enum Tokens {
    /// The merchant was disconnected or, with a lapse, seeded with another merchant's token.
    None,
    Seed(Seed),
    Pair {
        pair: Pair,
        /// The refresh token that was exchanged for the pair, which is Clover's recovery token.
        spent: Option<RefreshToken>,
    },
}

#[derive(Clone, Debug)]
pub struct Lapse {
    pub reason: String,
    /// The App Secret that recovery was tried with. Another may yet succeed.
    pub secret: Option<Fingerprint>,
}

/// Of two copies of a merchant's grant, the higher rank is the later. Every replica agrees on it.
///
/// The fields are compared in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    begun_at: UnixMillis,
    rotations: u64,
    lapsed: bool,
}

/// A request for the next pair, to one of Clover's token endpoints.
#[derive(Clone, Debug, EnumDiscriminants)]
#[strum_discriminants(name(OauthRequestKind), derive(EnumIter, IntoStaticStr))]
#[strum_discriminants(strum(serialize_all = "snake_case"))]
pub enum OauthRequest {
    Refresh(RefreshToken),
    Recovery(RefreshToken),
    Migration(LegacyToken),
}

/// Whether `theirs` is earlier than `ours`, the same, or later. `None` ranks below every grant.
///
/// This is the one place where ranks are compared.
pub fn compare(theirs: Option<&Grant>, ours: Option<&Grant>) -> Ordering {
    theirs.map(Grant::rank).cmp(&ours.map(Grant::rank))
}

impl Grant {
    /// A grant that outranks `previous`.
    pub fn begin(previous: Option<&Self>, tokens: Tokens, now: UnixMillis) -> Self {
        Self {
            begun_at: previous.map_or(now, |previous| now.max(previous.begun_at + 1)),
            rotations: 0,
            tokens,
            lapse: None,
            used_at: 0,
            used_seeds: previous.map(|previous| previous.used_seeds.clone()).unwrap_or_default(),
        }
    }

    pub fn rank(&self) -> Rank {
        Rank { begun_at: self.begun_at, rotations: self.rotations, lapsed: self.lapse.is_some() }
    }

    /// Whether the two differ at most in having lapsed.
    pub fn has_same_tokens(&self, other: &Self) -> bool {
        (self.begun_at, self.rotations) == (other.begun_at, other.rotations)
    }

    pub fn pair(&self) -> Option<&Pair> {
        match &self.tokens {
            Tokens::Pair { pair, .. } => Some(pair),
            Tokens::None | Tokens::Seed(_) => None,
        }
    }

    pub fn has_tokens(&self) -> bool {
        !matches!(self.tokens, Tokens::None)
    }

    /// It has a pair or a seed, and Clover has not refused it.
    pub fn is_live(&self) -> bool {
        self.lapse.is_none() && self.has_tokens()
    }

    pub fn is_disconnected(&self) -> bool {
        self.lapse.is_none() && !self.has_tokens()
    }

    /// The requests to try, in order, each only if Clover refused the one before.
    ///
    /// Our refresh token is dead if a refresh's result was lost, which makes it the recovery token;
    /// or if a recovery's result was lost, which leaves the one before it as the recovery token.
    pub fn requests(&self, can_recover: bool) -> Vec<OauthRequest> {
        let (current, spent) = match &self.tokens {
            Tokens::None => return Vec::new(),
            Tokens::Seed(Seed::LegacyToken(token)) => {
                return vec![OauthRequest::Migration(token.clone())];
            }
            Tokens::Seed(Seed::RefreshToken(token)) => (token, None),
            Tokens::Pair { pair, spent } => (&pair.refresh, spent.as_ref()),
        };
        let mut requests = vec![OauthRequest::Refresh(current.clone())];
        if can_recover {
            requests.push(OauthRequest::Recovery(current.clone()));
            requests.extend(spent.cloned().map(OauthRequest::Recovery));
        }
        requests
    }

    /// Clover answered `request` with `pair`.
    pub fn rotate(&mut self, request: OauthRequest, pair: Pair) {
        let spent = match request {
            OauthRequest::Refresh(token) | OauthRequest::Recovery(token) => Some(token),
            OauthRequest::Migration(_) => None,
        };
        self.tokens = Tokens::Pair { pair, spent };
        self.rotations += 1;
        self.lapse = None;
    }

    pub fn has_used(&self, seed: &Seed) -> bool {
        self.used_seeds.contains(&seed.fingerprint())
    }

    pub fn mark_used(&mut self, seed: &Seed) {
        if !self.has_used(seed) {
            self.used_seeds.insert(0, seed.fingerprint());
            self.used_seeds.truncate(SEEDS_KEPT);
        }
    }
}
