//! A merchant's placeholder, which stands for its tokens in drop-in mode.
//!
//! One replica may change it while another rotates the pair. So two copies are merged, and neither
//! simply replaces the other.

use std::time::Duration;

use crate::clock::{UnixMillis, millis};
use crate::secret::{Fingerprint, Placeholder};

/// How long a refresh token that was taken over still earns the placeholder, for an application
/// that repeats its request.
const TAKEOVER_REPEATABLE_FOR: Duration = Duration::from_hours(24);
const TAKEOVERS_KEPT: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct PlaceholderState {
    pub current: Option<Placeholder>,
    /// How many times `current` has changed. The higher wins a merge; on a tie, the store.
    pub generation: u64,
    /// Takeovers before this earn nothing.
    pub revoked_at: UnixMillis,
    /// The latest first. They are kept after their day, so that such a token is not sent to Clover.
    pub takeovers: Vec<Takeover>,
}

/// The application gave the sidecar a real refresh token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Takeover {
    pub token: Fingerprint,
    pub at: UnixMillis,
}

impl PlaceholderState {
    pub fn issue(&mut self, placeholder: Placeholder) {
        self.current = Some(placeholder);
        self.generation += 1;
    }

    /// Neither the placeholder nor any token that was taken over works any longer.
    pub fn revoke(&mut self, now: UnixMillis) {
        if self.current.is_some() || !self.takeovers.is_empty() {
            self.current = None;
            self.generation += 1;
            self.revoked_at = self.takeovers.first().map_or(now, |latest| now.max(latest.at + 1));
        }
    }

    pub fn add_takeover(&mut self, token: Fingerprint, now: UnixMillis) {
        self.add_takeovers(&[Takeover { token, at: now.max(self.revoked_at) }]);
    }

    pub fn has_taken_over(&self, token: Fingerprint) -> bool {
        self.takeovers.iter().any(|takeover| takeover.token == token)
    }

    pub fn is_takeover_repeatable(&self, token: Fingerprint, now: UnixMillis) -> bool {
        self.takeovers.iter().any(|takeover| {
            let is_recent = now < takeover.at + millis(TAKEOVER_REPEATABLE_FOR);
            takeover.token == token && is_recent && takeover.at >= self.revoked_at
        })
    }

    /// Takes in what the store has. Returns whether the store lacks any of the result.
    pub fn merge(&mut self, stored: &Self) -> bool {
        if stored.generation >= self.generation {
            (self.current, self.generation) = (stored.current.clone(), stored.generation);
        }
        self.revoked_at = self.revoked_at.max(stored.revoked_at);
        self.add_takeovers(&stored.takeovers);
        self.generation != stored.generation
            || self.revoked_at != stored.revoked_at
            || self.takeovers != stored.takeovers
    }

    /// The result depends on no order of adding, so that replicas come to agree.
    fn add_takeovers(&mut self, more: &[Takeover]) {
        let mut all = [&self.takeovers, more].concat();
        all.sort_unstable_by_key(|takeover| std::cmp::Reverse((takeover.at, takeover.token)));
        self.takeovers.clear();
        for takeover in all {
            if self.takeovers.len() < TAKEOVERS_KEPT && !self.has_taken_over(takeover.token) {
                self.takeovers.push(takeover);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_takeover_can_be_repeated_for_a_day_and_until_a_revocation() {
        let (mut state, token) = (PlaceholderState::default(), Fingerprint::of("token"));
        let day = millis(TAKEOVER_REPEATABLE_FOR);
        state.add_takeover(token, 10);
        assert!(state.is_takeover_repeatable(token, day + 9));
        assert!(!state.is_takeover_repeatable(token, day + 10));
        let stale_copy = state.clone();
        state.revoke(10);
        assert!(state.merge(&stale_copy));
        assert!(state.has_taken_over(token) && !state.is_takeover_repeatable(token, 11));
    }
}
