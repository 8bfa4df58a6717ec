//! Finds the merchant that a token from outside stands for, once a grant has been made from it.

use std::collections::HashMap;
use std::sync::Mutex;

use super::record::{Grant, Tokens};
use crate::merchant::MerchantId;
use crate::secret::Fingerprint;
use crate::util::lock;

/// What a merchant's record says of a token from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// A grant was made from the token, so the token stands for the placeholder.
    Alias,
    /// The token is the last seed that release 0.2.0 used. That release does not record whether
    /// Clover accepted a seed, so the token is only presumed to be an alias.
    PresumedAlias,
    /// The placeholder has been replaced since the token came in, or the merchant disconnected.
    Revoked,
}

/// Maps each token that has a [`Standing`], or that was exported, to its merchant, so that a call need
/// not search the grants. Entries are never removed, so a match must be checked against the grant.
#[derive(Default)]
pub struct AliasIndex(Mutex<HashMap<Fingerprint, MerchantId>>);

impl AliasIndex {
    /// Indexes the grant's aliases, its exported token, and those of its used seeds that have a standing.
    pub fn add(&self, merchant: MerchantId, grant: &Grant) {
        let mut index = lock(&self.0);
        // A seed may have been given under the wrong merchant's id. So a used seed never replaces
        // an entry, while an alias does.
        for seed in grant.used_seeds.iter().filter(|seed| grant.standing_of(**seed).is_some()) {
            index.entry(*seed).or_insert(merchant);
        }
        index.extend(grant.given_token().map(|token| (token, merchant)));
        index.extend(grant.placeholder.aliases.iter().map(|alias| (alias.token, merchant)));
    }

    pub fn get(&self, token: Fingerprint) -> Option<MerchantId> {
        lock(&self.0).get(&token).copied()
    }
}

impl Grant {
    /// Returns what this grant says of a token from outside. `None` means that the token is neither
    /// an alias nor revoked here, so it may be sent to Clover.
    pub fn standing_of(&self, token: Fingerprint) -> Option<Standing> {
        let revoked_at = self.placeholder.revoked_at;
        if let Some(alias) = self.placeholder.alias(token) {
            return Some(if alias.at >= revoked_at { Standing::Alias } else { Standing::Revoked });
        }
        let is_latest = self.used_seeds.first() == Some(&token);
        let is_still_planted = is_latest && matches!(self.tokens, Tokens::Planted(_));
        if !self.used_seeds.contains(&token) || is_still_planted {
            None
        } else if revoked_at > 0 || self.is_disconnected() {
            Some(Standing::Revoked)
        } else {
            (is_latest && self.latest_pair().is_some()).then_some(Standing::PresumedAlias)
        }
    }
}
