//! A merchant's placeholder, which stands for its tokens in drop-in mode, and that placeholder's
//! aliases.
//!
//! One replica may change the placeholder while another rotates the pair. So two copies of this
//! state are merged, and neither simply replaces the other.

use std::collections::BTreeSet;

use crate::clock::UnixMillis;
use crate::secret::{Fingerprint, Placeholder};

/// How many aliases a grant keeps. Release 0.3.0 keeps this many, and with more its replicas and
/// ours would never stop correcting each other's records.
const ALIASES_KEPT: usize = 16;
/// How many revoked placeholders are listed before the list becomes [`RevokedList::Unknown`].
const REVOKED_KEPT: usize = 64;

/// A merchant's current placeholder, its aliases, and what has been revoked.
#[derive(Clone, Debug, Default)]
pub struct PlaceholderState {
    pub current: Option<Placeholder>,
    /// Counts the changes of `current`. In a merge the higher count wins, and on a tie the store
    /// does.
    pub generation: u64,
    /// When the placeholder was last revoked, or 0 if it never was. An alias that came in before
    /// then is revoked too.
    pub revoked_at: UnixMillis,
    /// The aliases, the latest first. Revoked ones stay, so that they are never sent to Clover
    /// again.
    pub aliases: Vec<Alias>,
    pub revoked: RevokedList,
    /// When a consent last joined a placeholder that an earlier one already had, or 0.
    pub shared_at: UnixMillis,
}

/// A refresh token or legacy token that a grant was made from. The application may still hold it,
/// so it stands for the placeholder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alias {
    pub token: Fingerprint,
    /// When the token came in. It is compared with [`PlaceholderState::revoked_at`].
    pub at: UnixMillis,
}

/// The placeholders that have been revoked, which no import may bring back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RevokedList {
    /// Exactly these placeholders have been revoked.
    These(BTreeSet<Fingerprint>),
    /// Any placeholder may have been revoked: there were too many to list, or release 0.2.0, which
    /// keeps no list, has written the record since a revocation.
    Unknown,
}

impl Default for RevokedList {
    fn default() -> Self {
        Self::These(BTreeSet::new())
    }
}

impl RevokedList {
    /// Adds `more` to the list. The result is `Unknown` if either side is, or if the list would
    /// grow too long.
    fn add(&mut self, more: &Self) {
        match (&mut *self, more) {
            (Self::These(ours), Self::These(theirs))
                if ours.union(theirs).count() <= REVOKED_KEPT =>
            {
                ours.extend(theirs);
            }
            _ => *self = Self::Unknown,
        }
    }
}

impl PlaceholderState {
    pub fn is_current(&self, placeholder: &Placeholder) -> bool {
        self.current.as_ref().is_some_and(|current| current.matches(placeholder.expose()))
    }

    /// Makes this placeholder the current one, without revoking any alias.
    pub fn issue(&mut self, placeholder: Placeholder) {
        self.current = Some(placeholder);
        self.generation += 1;
    }

    /// Revokes the current placeholder and all of its aliases.
    pub fn revoke(&mut self, now: UnixMillis) {
        let revoked = self.current.take().map(|current| current.fingerprint());
        self.revoked.add(&RevokedList::These(revoked.into_iter().collect()));
        self.generation += 1;
        self.revoked_at = self.aliases.first().map_or(now, |latest| now.max(latest.at + 1));
        self.revoked_at = self.revoked_at.max(self.shared_at);
    }

    /// Notes that another consent has replaced the grant. If the application already has a way to
    /// use the placeholder, several of its users now share it.
    pub fn share(&mut self, now: UnixMillis) {
        if self.current.is_some() || self.aliases.iter().any(|alias| alias.at >= self.revoked_at) {
            self.shared_at = now.max(self.revoked_at + 1);
        }
    }

    /// Whether several consents have led to the current placeholder.
    pub fn is_shared(&self) -> bool {
        self.shared_at > self.revoked_at
    }

    /// Whether this placeholder is known to have been the current one, and to have been revoked.
    pub fn has_revoked(&self, placeholder: &Placeholder) -> bool {
        self.revoked != RevokedList::Unknown && !self.may_import(placeholder)
    }

    /// Whether a placeholder from an export may become the current one: it has never been revoked
    /// here.
    pub fn may_import(&self, placeholder: &Placeholder) -> bool {
        matches!(&self.revoked, RevokedList::These(revoked)
            if !revoked.contains(&placeholder.fingerprint()))
    }

    /// Makes a placeholder from an export the current one, if [`Self::may_import`] allows.
    pub fn import(&mut self, placeholder: Placeholder, now: UnixMillis) {
        if self.may_import(&placeholder) && !self.is_current(&placeholder) {
            if self.current.is_some() {
                self.revoke(now);
            }
            self.issue(placeholder);
        }
    }

    /// Makes `token` an alias. It is dated no earlier than the last revocation, so that it does not
    /// start out revoked.
    pub fn add_alias(&mut self, token: Fingerprint, now: UnixMillis) {
        self.add_aliases(&[Alias { token, at: now.max(self.revoked_at) }]);
    }

    pub fn alias(&self, token: Fingerprint) -> Option<Alias> {
        self.aliases.iter().copied().find(|alias| alias.token == token)
    }

    /// Merges the stored state into this one. Returns whether the store lacks any of the result.
    pub fn merge(&mut self, stored: &Self) -> bool {
        if stored.generation >= self.generation {
            (self.current, self.generation) = (stored.current.clone(), stored.generation);
        }
        self.revoked_at = self.revoked_at.max(stored.revoked_at);
        self.shared_at = self.shared_at.max(stored.shared_at);
        self.add_aliases(&stored.aliases);
        self.revoked.add(&stored.revoked);
        self.generation != stored.generation
            || self.revoked_at != stored.revoked_at
            || self.shared_at != stored.shared_at
            || self.aliases != stored.aliases
            || self.revoked != stored.revoked
    }

    /// Adds aliases, and keeps the latest [`ALIASES_KEPT`], each token once. The result does not
    /// depend on the order in which they are added, so replicas come to agree.
    fn add_aliases(&mut self, more: &[Alias]) {
        let mut all = [&self.aliases, more].concat();
        all.sort_unstable_by_key(|alias| std::cmp::Reverse((alias.at, alias.token)));
        self.aliases.clear();
        for alias in all {
            if self.aliases.len() < ALIASES_KEPT && self.alias(alias.token).is_none() {
                self.aliases.push(alias);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_copy_undoes_no_revocation() {
        let (mut state, token) = (PlaceholderState::default(), Fingerprint::of("token"));
        let placeholder = Placeholder::random("M");
        state.issue(placeholder.clone());
        state.add_alias(token, 10);
        let stale_copy = state.clone();
        state.revoke(10);
        assert!(state.merge(&stale_copy));
        assert!(state.alias(token).unwrap().at < state.revoked_at);
        assert!(state.current.is_none() && !state.may_import(&placeholder));
    }

    #[test]
    fn no_number_of_revocations_lets_an_early_placeholder_be_imported() {
        let (mut state, first) = (PlaceholderState::default(), Placeholder::random("M"));
        state.import(first.clone(), 1);
        for now in 2..2 * REVOKED_KEPT as i64 {
            state.revoke(now);
            state.issue(Placeholder::random("M"));
            state.import(first.clone(), now);
            assert!(!state.is_current(&first));
        }
    }
}
