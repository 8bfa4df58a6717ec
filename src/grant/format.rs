//! The JSON inside a sealed record: format version 1.
//!
//! **Every later release must read what these types write, and the release before must too.** So a
//! field may be added with a default, and none may be renamed, removed or change its meaning. No
//! other struct or enum is part of a record, so the rest of the program can change freely. A token
//! is a JSON string, and a [`Fingerprint`] a number.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::record::{Grant, Lapse, Lease, Record, Tokens};
use crate::clover::Pair;
use crate::config::Seed;
use crate::secret::{AccessToken, Fingerprint, LegacyToken, RefreshToken};

#[derive(Serialize, Deserialize)]
struct RecordV1 {
    grant: GrantV1,
    lease: Option<LeaseV1>,
}

#[derive(Serialize, Deserialize)]
struct LeaseV1 {
    holder: u64,
    until: i64,
}

#[derive(Serialize, Deserialize)]
struct GrantV1 {
    begun_at: i64,
    rotations: u64,
    tokens: TokensV1,
    lapse: Option<LapseV1>,
    used_at: i64,
    used_seeds: Vec<Fingerprint>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum TokensV1 {
    None,
    Seed(SeedV1),
    Pair { pair: PairV1, spent: Option<RefreshToken> },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SeedV1 {
    RefreshToken(RefreshToken),
    LegacyToken(LegacyToken),
}

#[derive(Serialize, Deserialize)]
struct PairV1 {
    access: AccessToken,
    refresh: RefreshToken,
    issued_at: i64,
    access_expires_at: i64,
    refresh_expires_at: Option<i64>,
}

#[derive(Serialize, Deserialize)]
struct LapseV1 {
    reason: String,
    secret: Option<Fingerprint>,
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let lease = self.lease.map(|Lease { holder, until }| LeaseV1 { holder, until });
        RecordV1 { grant: self.grant.clone().into(), lease }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Record {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let RecordV1 { grant, lease } = RecordV1::deserialize(deserializer)?;
        let lease = lease.map(|LeaseV1 { holder, until }| Lease { holder, until });
        Ok(Self { grant: grant.into(), lease })
    }
}

impl From<Grant> for GrantV1 {
    fn from(grant: Grant) -> Self {
        let Grant { begun_at, rotations, tokens, lapse, used_at, used_seeds } = grant;
        let tokens = match tokens {
            Tokens::None => TokensV1::None,
            Tokens::Seed(seed) => TokensV1::Seed(seed.into()),
            Tokens::Pair { pair, spent } => TokensV1::Pair { pair: pair.into(), spent },
        };
        let lapse = lapse.map(|Lapse { reason, secret }| LapseV1 { reason, secret });
        Self { begun_at, rotations, tokens, lapse, used_at, used_seeds }
    }
}

impl From<GrantV1> for Grant {
    fn from(stored: GrantV1) -> Self {
        let GrantV1 { begun_at, rotations, tokens, lapse, used_at, used_seeds } = stored;
        let tokens = match tokens {
            TokensV1::None => Tokens::None,
            TokensV1::Seed(seed) => Tokens::Seed(seed.into()),
            TokensV1::Pair { pair, spent } => Tokens::Pair { pair: pair.into(), spent },
        };
        let lapse = lapse.map(|LapseV1 { reason, secret }| Lapse { reason, secret });
        Self { begun_at, rotations, tokens, lapse, used_at, used_seeds }
    }
}

impl From<Seed> for SeedV1 {
    fn from(seed: Seed) -> Self {
        match seed {
            Seed::RefreshToken(token) => Self::RefreshToken(token),
            Seed::LegacyToken(token) => Self::LegacyToken(token),
        }
    }
}

impl From<SeedV1> for Seed {
    fn from(stored: SeedV1) -> Self {
        match stored {
            SeedV1::RefreshToken(token) => Self::RefreshToken(token),
            SeedV1::LegacyToken(token) => Self::LegacyToken(token),
        }
    }
}

impl From<Pair> for PairV1 {
    fn from(pair: Pair) -> Self {
        let Pair { access, refresh, issued_at, access_expires_at, refresh_expires_at } = pair;
        Self { access, refresh, issued_at, access_expires_at, refresh_expires_at }
    }
}

impl From<PairV1> for Pair {
    fn from(stored: PairV1) -> Self {
        let PairV1 { access, refresh, issued_at, access_expires_at, refresh_expires_at } = stored;
        Self { access, refresh, issued_at, access_expires_at, refresh_expires_at }
    }
}
