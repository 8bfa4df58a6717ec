//! How a call gets a token that is not ready.
//!
//! The caller gets a [`TokenWait`] and then only polls, so one that hangs up cancels nothing.
//! The wait ends when the token is there, or when the lifecycle has done all that it can.

use super::{Lifecycle, Upkeep};
use crate::clock::{Deadline, Moment};
use crate::grant::status::TokenError;
use crate::oauth::TOO_LATE;
use crate::pace::Class;

/// Which token a caller is waiting for.
#[derive(Clone, Copy, Debug)]
pub enum Wanted {
    /// The caller accepts any token that has not expired.
    AnyToken,
    /// The caller needs an unexpired token with a different serial, because Clover answered 401 to
    /// this one.
    OtherThan(u64),
}

/// One caller's wait for a token, which it passes to [`Lifecycle::poll_token`].
#[derive(Clone, Copy, Debug)]
pub struct TokenWait {
    wanted: Wanted,
    /// The lifecycle's answer epoch when the wait began.
    answer_epoch: u64,
    /// Whether this wait demanded a refresh although the served token had not expired.
    pub has_forced_refresh: bool,
}

/// How a wait for a token ended, if not in an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renewal {
    /// The wanted token is being served. `was_forced` means that this caller forced the refresh,
    /// and so should report back if the new token cures its 401.
    Renewed { was_forced: bool },
    /// No newer token is available, so the one that Clover refused stays in service.
    Unchanged,
    /// The refused credential is a static token, the App Secret or a PAKMS key, which no rotation
    /// replaces.
    NotRenewable,
}

impl Lifecycle {
    /// Notes that a call has used the grant, and asks for a rotation if the wanted token is not
    /// being served.
    ///
    /// A 401 on an unexpired token forces a refresh only if the cooldown allows it and the grant is
    /// not exported.
    pub fn begin_token_wait(&mut self, wanted: Wanted, class: Class, now: Moment) -> TokenWait {
        self.usage.report(now);
        self.begin_wait(wanted, class, now)
    }

    fn begin_wait(&mut self, wanted: Wanted, class: Class, now: Moment) -> TokenWait {
        let mut wait =
            TokenWait { wanted, answer_epoch: self.answer_epoch, has_forced_refresh: false };
        if self.has_token(wanted, now) {
            return wait;
        }
        // Ask for a read, because another replica may have stored a newer token, or an unreadable
        // record may have been repaired.
        if self.lease_config.is_store_shared || self.record.unreadable.is_some() {
            self.record.is_read_wanted = true;
        }
        let has_valid_token = self.has_token(Wanted::AnyToken, now);
        let would_force_refresh = has_valid_token && !self.demand.is_waiting();
        if would_force_refresh {
            let can_refresh = self.held.as_ref().is_some_and(|held| held.own_pair().is_some());
            if !can_refresh || !self.forced_refresh_cooldown.try_force(now) {
                return wait;
            }
            wait.has_forced_refresh = true;
        }
        self.demand.wait_until(now.after(self.lease_config.time.caller_timeout()), class);
        wait
    }

    /// Begins a wait that forces a rotation regardless of the cooldown, to learn whether Clover
    /// still honours the grant. An exported grant is not rotated, and the grant does not count as used.
    pub fn begin_probe(&mut self, now: Moment) -> TokenWait {
        self.forced_refresh_cooldown.reset();
        let serial = self.served.as_ref().and_then(|served| served.bearer.serial);
        self.begin_wait(serial.map_or(Wanted::AnyToken, Wanted::OtherThan), Class::Urgent, now)
    }

    /// Plans a rotation for `deadline`, unless another pair has come by then.
    pub fn refresh_by(&mut self, deadline: Deadline) {
        if let Some(served) = &mut self.served {
            served.refresh_by(deadline);
        }
    }

    /// Returns how the wait ended, or `None` while the lifecycle is still working on it.
    pub fn poll_token(&self, wait: TokenWait, now: Moment) -> Option<Result<Renewal, TokenError>> {
        if self.has_token(wait.wanted, now) {
            return Some(Ok(Renewal::Renewed { was_forced: wait.has_forced_refresh }));
        }
        if self.answer_epoch == wait.answer_epoch {
            return None;
        }
        let is_token_current = !self.demand.is_waiting() && self.has_token(Wanted::AnyToken, now);
        let has_pair = self.held.as_ref().is_some_and(|held| held.latest_pair().is_some());
        Some(match self.token_error() {
            // Whoever was given the pair may have refreshed it, and so killed its access token.
            Some(TokenError::Exported) if has_pair => Err(TokenError::Exported),
            // No refresh is pending and the served token has not expired. A store that is down says
            // nothing against that token, so the caller gets no error.
            Some(TokenError::StoreUnavailable(_) | TokenError::Exported) | None
                if is_token_current =>
            {
                Ok(Renewal::Unchanged)
            }

            Some(error) => Err(error),
            None if self.upkeep == Upkeep::Exiting => {
                Err(TokenError::TokenUnavailable(TOO_LATE.into()))
            }
            None => Err(TokenError::TokenUnavailable("the token expired just now".into())),
        })
    }

    pub fn has_token(&self, wanted: Wanted, now: Moment) -> bool {
        self.served.as_ref().is_some_and(|served| {
            let was_refused =
                matches!(wanted, Wanted::OtherThan(serial) if Some(serial) == served.bearer.serial);
            !was_refused && !served.expires.has_passed(now)
        })
    }
}
