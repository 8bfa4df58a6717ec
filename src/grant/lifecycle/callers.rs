//! How a call gets a token that is not ready.
//!
//! The caller leaves a [`TokenWait`] and then only polls, so one that hangs up cancels nothing.
//! It is answered when a token is there, or when the lifecycle has done all that it can for now.

use super::Lifecycle;
use crate::clock::Moment;
use crate::grant::status::TokenError;

#[derive(Clone, Copy, Debug)]
pub enum Wanted {
    /// Any token that has not expired.
    AnyToken,
    /// Clover answered 401 to the token with this serial.
    OtherThan(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct TokenWait {
    wanted: Wanted,
    /// The lifecycle's, when the wait began.
    answer_epoch: u64,
    pub has_forced_refresh: bool,
}

/// How a wait for a token ended, if not in an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renewal {
    /// The wanted token is published. A caller that forced the refresh reports whether
    /// that cured its 401.
    Renewed { was_forced: bool },
    /// The token that Clover refused is as good as any we could get.
    Unchanged,
    /// It is a static token, the App Secret or a PAKMS key, which no rotation replaces.
    NotRenewable,
}

impl Lifecycle {
    pub fn begin_token_wait(&mut self, wanted: Wanted, now: Moment) -> TokenWait {
        self.usage.report(now);
        let mut wait =
            TokenWait { wanted, answer_epoch: self.answer_epoch, has_forced_refresh: false };
        if self.has_token(wanted, now) {
            return wait;
        }
        // Another replica may have a newer token, or the record may have been repaired.
        if self.lease_config.is_store_shared || self.record.unreadable().is_some() {
            self.record.mark_needs_read();
        }
        let has_valid_token = self.has_token(Wanted::AnyToken, now);
        let would_force_refresh = has_valid_token && !self.demand.is_waiting();
        if would_force_refresh {
            let is_exported = self.held.as_ref().is_some_and(|held| held.is_exported);
            if is_exported || !self.forced_refresh_cooldown.try_force(now) {
                return wait;
            }
            wait.has_forced_refresh = true;
        }
        self.demand.wait_until(now.after(self.lease_config.time.caller_timeout()));
        wait
    }

    /// Forces a rotation whatever the cooldown says, to learn whether Clover still honours the grant.
    pub fn begin_probe(&mut self, now: Moment) -> TokenWait {
        self.forced_refresh_cooldown.reset();
        let serial = self.served.as_ref().map(|served| served.serial);
        self.begin_token_wait(serial.map_or(Wanted::AnyToken, Wanted::OtherThan), now)
    }

    /// `None` while the answer is not yet known.
    pub fn poll_token(&self, wait: TokenWait, now: Moment) -> Option<Result<Renewal, TokenError>> {
        if self.has_token(wait.wanted, now) {
            return Some(Ok(Renewal::Renewed { was_forced: wait.has_forced_refresh }));
        }
        if self.answer_epoch == wait.answer_epoch {
            return None;
        }
        let is_token_current = !self.demand.is_waiting() && self.has_token(Wanted::AnyToken, now);
        Some(match self.token_error() {
            // Failing to ask the store for a newer token is no fault of the token that we have.
            Some(TokenError::StoreUnavailable(_) | TokenError::Exported) | None
                if is_token_current =>
            {
                Ok(Renewal::Unchanged)
            }
            Some(error) => Err(error),
            None => Err(TokenError::TokenUnavailable("the token expired just now".into())),
        })
    }

    fn has_token(&self, wanted: Wanted, now: Moment) -> bool {
        self.served.as_ref().is_some_and(|served| {
            let was_refused =
                matches!(wanted, Wanted::OtherThan(serial) if serial == served.serial);
            !was_refused && !served.expires.has_passed(now)
        })
    }
}
