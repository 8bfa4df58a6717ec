//! The JSON inside a sealed record: format version 1.
//!
//! **Every later release must read what these types write, and the release before must too.** So a
//! field may be added with a default, and none that either needs may be renamed, removed or change
//! its meaning. Only a [`Lease`] and a [`Seed`] are stored as they are, so the rest of the program
//! can change freely. A token is a JSON string, and a [`Fingerprint`] a number.

use std::collections::BTreeSet;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::placeholder::{Alias, PlaceholderState, RevokedList};
use super::record::{Chained, Grant, Holder, Lapse, Lease, Planted, Record, Tokens};
use crate::clover::Pair;
use crate::config::Seed;
use crate::secret::{AccessToken, Fingerprint, LegacyToken, Placeholder, RefreshToken};

/// What is stored as the access token of a pair that has none, because the format requires the
/// field.
const NO_ACCESS_TOKEN: &str = "none";

/// The stored form of a [`Record`].
#[derive(Serialize, Deserialize)]
struct RecordV1 {
    grant: GrantV1,
    lease: Option<Lease>,
}

/// The stored form of a [`Grant`], which documents the fields that the two share.
#[derive(Serialize, Deserialize)]
struct GrantV1 {
    begun_at: i64,
    rotations: u64,
    tokens: TokensV1,
    lapse: Option<LapseV1>,
    /// Release 0.3.0 requires this field. A process now goes by its own calls alone.
    used_at: i64,
    used_seeds: Vec<Fingerprint>,
    /// The refresh token that was spent for the planted seed. It is set only when `tokens` is a
    /// seed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    spent_for_seed: Option<RefreshToken>,
    /// The grant's pair, when `tokens` is taken up by a planted seed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    lapsed_pair: Option<ChainedPairV1>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    placeholder: Option<PlaceholderV1>,
    #[serde(default, skip_serializing_if = "is_default")]
    may_be_spent: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    exported: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    made_from: Option<Fingerprint>,
    /// While this token is unmigrated, release 0.3.0 puts it in `tokens` as a seed too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    legacy_token: Option<LegacyToken>,
    #[serde(default, skip_serializing_if = "is_default")]
    handed_back: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    spent_by_holder: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    spent_elsewhere: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    changed_at: Option<i64>,
}

/// The stored form of a [`PlaceholderState`].
#[derive(Serialize, Deserialize)]
struct PlaceholderV1 {
    current: Option<Placeholder>,
    generation: u64,
    revoked_at: i64,
    /// The aliases: each token's fingerprint, and when it came in.
    takeovers: Vec<(Fingerprint, i64)>,
    /// The revoked placeholders. If this is absent after a revocation, they are not known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    revoked: Option<BTreeSet<Fingerprint>>,
    #[serde(default, skip_serializing_if = "is_default")]
    shared_at: i64,
}

/// What a stored grant holds: no tokens, a seed that release 0.2.0 planted, or a pair.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum TokensV1 {
    None,
    Seed(Seed),
    Pair(ChainedPairV1),
}

#[derive(Serialize, Deserialize)]
pub struct ChainedPairV1 {
    pair: PairV1,
    spent: Option<RefreshToken>,
}

#[derive(Serialize, Deserialize)]
struct PairV1 {
    /// The access token, or [`NO_ACCESS_TOKEN`] if Clover gave none.
    access: AccessToken,
    refresh: RefreshToken,
    issued_at: i64,
    access_expires_at: i64,
    refresh_expires_at: Option<i64>,
}

#[derive(Serialize, Deserialize)]
pub struct LapseV1 {
    reason: String,
    /// The latest App Secret that recovery was tried with.
    secret: Option<Fingerprint>,
    /// The App Secrets that were tried before `secret`, the latest first.
    #[serde(default, skip_serializing_if = "is_default")]
    earlier_secrets: Vec<Fingerprint>,
    /// The number of refusals after the first, so that a record without this field counts as one
    /// refusal.
    #[serde(default)]
    later_refusals: u32,
    #[serde(default)]
    retries: u32,
    #[serde(default)]
    retry_at: Option<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    doubted_until: Option<i64>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        RecordV1 { grant: self.grant.clone().into(), lease: self.lease }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Record {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let RecordV1 { grant, lease } = RecordV1::deserialize(deserializer)?;
        Ok(Self { grant: grant.into(), lease })
    }
}

impl From<PlaceholderState> for PlaceholderV1 {
    fn from(state: PlaceholderState) -> Self {
        let PlaceholderState { current, generation, revoked_at, aliases, revoked, shared_at } =
            state;
        let takeovers = aliases.into_iter().map(|Alias { token, at }| (token, at)).collect();
        let revoked = match revoked {
            RevokedList::These(revoked) if revoked_at > 0 => Some(revoked),
            _ => None,
        };
        Self { current, generation, revoked_at, takeovers, revoked, shared_at }
    }
}

impl From<PlaceholderV1> for PlaceholderState {
    fn from(stored: PlaceholderV1) -> Self {
        let PlaceholderV1 { current, generation, revoked_at, takeovers, revoked, shared_at } =
            stored;
        let aliases = takeovers.iter().map(|&(token, at)| Alias { token, at }).collect();
        let revoked = match revoked {
            None if revoked_at > 0 => RevokedList::Unknown,
            listed => RevokedList::These(listed.unwrap_or_default()),
        };
        Self { current, generation, revoked_at, aliases, revoked, shared_at }
    }
}

impl From<Grant> for GrantV1 {
    fn from(grant: Grant) -> Self {
        let legacy_token = grant.tokens.legacy().cloned();
        let (tokens, spent_for_seed, lapsed_pair) = match grant.tokens {
            Tokens::None | Tokens::Legacy(_) => (TokensV1::None, None, None),
            Tokens::Pair { pair, .. } => (TokensV1::Pair(pair.into()), None, None),
            Tokens::Planted(planted) => {
                let Planted { seed, replaced } = *planted;
                (TokensV1::Seed(seed.current), seed.spent, replaced.map(Into::into))
            }
        };
        let has_placeholder =
            grant.placeholder.generation > 0 || !grant.placeholder.aliases.is_empty();
        Self {
            begun_at: grant.begun_at,
            rotations: grant.rotations,
            tokens,
            lapse: grant.lapse.map(Into::into),
            used_at: 0,
            used_seeds: grant.used_seeds,
            spent_for_seed,
            lapsed_pair,
            placeholder: has_placeholder.then(|| grant.placeholder.into()),
            may_be_spent: grant.may_be_spent,
            exported: grant.holder != Holder::Sidecar,
            made_from: grant.made_from,
            legacy_token,
            handed_back: grant.holder == Holder::Application,
            spent_by_holder: grant.is_spent_by_holder,
            spent_elsewhere: grant.is_spent_elsewhere,
            changed_at: grant.changed_at,
        }
    }
}

impl From<GrantV1> for Grant {
    fn from(stored: GrantV1) -> Self {
        Self {
            begun_at: stored.begun_at,
            rotations: stored.rotations,
            tokens: match (stored.tokens, stored.legacy_token) {
                (TokensV1::Pair(pair), legacy) => Tokens::new(Some(pair.into()), legacy),
                (TokensV1::Seed(seed), None) => Tokens::Planted(Box::new(Planted {
                    seed: Chained { current: seed, spent: stored.spent_for_seed },
                    replaced: stored.lapsed_pair.map(Into::into),
                })),
                (_, legacy) => Tokens::new(None, legacy),
            },
            holder: match (stored.exported, stored.handed_back) {
                (false, _) => Holder::Sidecar,
                (true, false) => Holder::Operator,
                (true, true) => Holder::Application,
            },
            made_from: stored.made_from,
            lapse: stored.lapse.map(Into::into),
            may_be_spent: stored.may_be_spent,
            is_spent_by_holder: stored.spent_by_holder,
            is_spent_elsewhere: stored.spent_elsewhere,
            changed_at: stored.changed_at,
            used_seeds: stored.used_seeds,
            placeholder: stored.placeholder.map(Into::into).unwrap_or_default(),
        }
    }
}

impl From<Box<Lapse>> for LapseV1 {
    fn from(lapse: Box<Lapse>) -> Self {
        let Lapse { reason, refusals, secrets_tried, retries, retry_at, doubted_until } = *lapse;
        let mut secrets = secrets_tried.into_iter();
        let (secret, earlier_secrets) = (secrets.next(), secrets.collect());
        let later_refusals = refusals.saturating_sub(1);
        Self { reason, secret, earlier_secrets, later_refusals, retries, retry_at, doubted_until }
    }
}

impl From<LapseV1> for Box<Lapse> {
    fn from(stored: LapseV1) -> Self {
        let LapseV1 {
            reason,
            secret,
            earlier_secrets,
            later_refusals,
            retries,
            retry_at,
            doubted_until,
        } = stored;
        let secrets_tried = secret.into_iter().chain(earlier_secrets).collect();
        let refusals = later_refusals.saturating_add(1);
        Self::new(Lapse { reason, refusals, secrets_tried, retries, retry_at, doubted_until })
    }
}

impl From<Chained<Pair>> for ChainedPairV1 {
    fn from(Chained { current, spent }: Chained<Pair>) -> Self {
        let Pair { access, refresh, issued_at, access_expires_at, refresh_expires_at } = current;
        let access = access.unwrap_or_else(|| NO_ACCESS_TOKEN.parse().expect("it is one word"));
        let pair = PairV1 { access, refresh, issued_at, access_expires_at, refresh_expires_at };
        Self { pair, spent }
    }
}

impl From<ChainedPairV1> for Chained<Pair> {
    fn from(ChainedPairV1 { pair, spent }: ChainedPairV1) -> Self {
        let PairV1 { access, refresh, issued_at, access_expires_at, refresh_expires_at } = pair;
        let access = Some(access).filter(|access| access.expose() != NO_ACCESS_TOKEN);
        let current = Pair { access, refresh, issued_at, access_expires_at, refresh_expires_at };
        Self { current, spent }
    }
}
