//! What is stored for a merchant. This is format version 1: a field may be added with a default,
//! and none may be renamed or change its meaning.

use serde::{Deserialize, Serialize};

use crate::clock::UnixMillis;
use crate::clover::Pair;
use crate::config::Seed;
use crate::secret::{Fingerprint, LegacyToken, RefreshToken};

/// How many used seeds a grant remembers.
const SEEDS_KEPT: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub grant: Grant,
    pub lease: Option<Lease>,
}

/// One process's right to call Clover for this grant.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub holder: u64,
    pub until: UnixMillis,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// When the consent, seed or disconnect happened; always above the last grant's.
    pub begun_at: UnixMillis,
    pub rotations: u64,
    pub tokens: Tokens,
    /// Set once Clover has refused everything that we hold.
    pub lapse: Option<Lapse>,
    pub used_at: UnixMillis,
    pub used_seeds: Vec<Fingerprint>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Tokens {
    None,
    Seed(Seed),
    Pair {
        pair: Pair,
        /// The token that bought the pair, which is Clover's recovery token.
        spent: Option<RefreshToken>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lapse {
    pub reason: String,
    /// The App Secret that recovery was tried with. Another may yet succeed.
    pub secret: Option<Fingerprint>,
}

/// Of two versions of a merchant's grant, the higher rank is the later. Every replica agrees on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    begun_at: UnixMillis,
    rotations: u64,
    lapsed: bool,
}

impl Rank {
    pub fn has_same_tokens(self, other: Self) -> bool {
        (self.begun_at, self.rotations) == (other.begun_at, other.rotations)
    }
}

/// A way to get the next pair.
#[derive(Clone, Debug)]
pub enum Call {
    Refresh(RefreshToken),
    Recover(RefreshToken),
    Migrate(LegacyToken),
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

    pub fn pair(&self) -> Option<&Pair> {
        match &self.tokens {
            Tokens::Pair { pair, .. } => Some(pair),
            Tokens::None | Tokens::Seed(_) => None,
        }
    }

    pub fn is_alive(&self) -> bool {
        self.lapse.is_none() && !matches!(self.tokens, Tokens::None)
    }

    pub fn is_disconnected(&self) -> bool {
        self.lapse.is_none() && matches!(self.tokens, Tokens::None)
    }

    /// The calls to try, in order, each only if Clover refused the one before.
    ///
    /// Our refresh token is dead if a refresh's result was lost, which makes it the recovery token;
    /// or if a recovery's result was lost, which leaves the one before it as the recovery token.
    pub fn calls(&self, can_recover: bool) -> Vec<Call> {
        let (held, spent) = match &self.tokens {
            Tokens::None => return Vec::new(),
            Tokens::Seed(Seed::LegacyToken(token)) => return vec![Call::Migrate(token.clone())],
            Tokens::Seed(Seed::RefreshToken(token)) => (token, None),
            Tokens::Pair { pair, spent } => (&pair.refresh, spent.as_ref()),
        };
        let recoveries = std::iter::once(held).chain(spent).filter(|_| can_recover).cloned();
        std::iter::once(Call::Refresh(held.clone())).chain(recoveries.map(Call::Recover)).collect()
    }

    pub fn rotate(&mut self, call: Call, pair: Pair) {
        let spent = match call {
            Call::Refresh(token) | Call::Recover(token) => Some(token),
            Call::Migrate(_) => None,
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
