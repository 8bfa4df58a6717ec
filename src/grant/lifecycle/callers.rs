//! What those who need a token see of the lifecycle.
//!
//! A caller leaves a [`Wish`] and then only looks, so one that hangs up cancels nothing. The wish is
//! answered when a token is there, or when the lifecycle has done all that it can for now.

use std::time::Duration;

use http::HeaderValue;
use serde::{Deserialize, Serialize};

use super::Lifecycle;
use crate::clock::{Deadline, Moment, UnixMillis};
use crate::grant::record::Grant;
use crate::util::doubled;

/// Most calls only read the published token. This often, one tells the lifecycle of them.
const NOTE_USE_EVERY: Duration = Duration::from_secs(60);
const FIRST_CALM: Duration = Duration::from_secs(60);
const LONGEST_CALM: Duration = Duration::from_secs(10 * 60);

/// Why there is no token.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    /// There is no grant.
    #[error("the merchant is not connected")]
    NotConnected,
    /// There was one, and Clover ended it.
    #[error("{0}")]
    ConsentRequired(String),
    /// The refresh is failing, and will be tried again.
    #[error("{0}")]
    TokenUnavailable(String),
    /// No refresh token is spent while its successor could not be recorded.
    #[error("{0}")]
    StoreUnavailable(String),
}

#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// Any token that has not expired.
    Token,
    /// Clover answered 401 to the token with this serial.
    Replacement(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Wish {
    need: Need,
    rests: u64,
    /// This wish forced a refresh, so its caller reports whether that helped.
    pub has_forced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    // Most in need of attention first.
    Unreadable,
    ConsentRequired,
    RefreshFailing,
    Connected,
    Static,
}

impl State {
    pub const ALL: [Self; 5] = [
        Self::Unreadable,
        Self::ConsentRequired,
        Self::RefreshFailing,
        Self::Connected,
        Self::Static,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Unreadable => "unreadable",
            Self::ConsentRequired => "consent_required",
            Self::RefreshFailing => "refresh_failing",
            Self::Connected => "connected",
            Self::Static => "static",
        }
    }
}

/// A grant as an operator may see it.
#[derive(Clone, Debug)]
pub struct Summary {
    pub state: State,
    pub connected_at: Option<UnixMillis>,
    pub refreshed_at: Option<UnixMillis>,
    pub access_expires_at: Option<UnixMillis>,
    pub refresh_expires_at: Option<UnixMillis>,
    pub last_error: Option<String>,
    pub last_error_at: Option<UnixMillis>,
    pub is_unsaved: bool,
}

impl Summary {
    pub fn bare(state: State) -> Self {
        Self {
            state,
            connected_at: None,
            refreshed_at: None,
            access_expires_at: None,
            refresh_expires_at: None,
            last_error: None,
            last_error_at: None,
            is_unsaved: false,
        }
    }

    /// Whether the merchant has tokens that Clover has not refused.
    pub fn is_live(&self) -> bool {
        match self.state {
            State::Static => true,
            State::Connected | State::RefreshFailing => self.refreshed_at.is_some(),
            State::Unreadable | State::ConsentRequired => false,
        }
    }
}

impl Lifecycle {
    /// The token that calls may use without asking, its serial, and until when.
    pub fn published(&self) -> Option<(&HeaderValue, u64, Deadline)> {
        let serving = self.serving.as_ref()?;
        Some((&serving.bearer, serving.serial, serving.expires.min(self.use_noted_until)))
    }

    /// Whether the merchant counts when a call names none.
    pub fn is_known(&self) -> bool {
        self.held.as_ref().is_some_and(|held| !held.is_disconnected())
            || self.unused_seed().is_some()
            || self.unreadable.is_some()
    }

    pub fn wish(&mut self, need: Need, now: Moment) -> Wish {
        self.used_at = now.wall;
        self.use_noted_until = now.after(NOTE_USE_EVERY);
        let mut has_forced = false;
        if !self.can_meet(need, now) {
            self.should_read |= self.rules.is_shared || self.unreadable.is_some();
            // A 401 may as well mean a missing permission, which no refresh would cure.
            let is_refusal = self.can_meet(Need::Token, now);
            has_forced = is_refusal && !self.is_needed && self.calm_until.has_passed(now);
            if has_forced {
                self.calm_until =
                    now.after(doubled(FIRST_CALM, self.forced_in_a_row, LONGEST_CALM));
                self.forced_in_a_row = self.forced_in_a_row.saturating_add(1);
            }
            self.is_needed |= has_forced || !is_refusal;
            self.needed_until = now.after(self.rules.patience());
        }
        Wish { need, rests: self.rests, has_forced }
    }

    /// `Ok(true)` if the published token now meets the wish, and `Ok(false)` if Clover refused a
    /// token that is as good as any we could get. `None` while that is not yet known.
    pub fn answer(&self, wish: Wish, now: Moment) -> Option<Result<bool, Denial>> {
        if self.can_meet(wish.need, now) {
            return Some(Ok(true));
        }
        if self.rests == wish.rests {
            return None;
        }
        match self.denial() {
            // Failing to ask the store for a newer token is no fault of the token that we have.
            Some(Denial::StoreUnavailable(_)) | None
                if !self.is_needed && self.can_meet(Need::Token, now) =>
            {
                Some(Ok(false))
            }
            Some(denial) => Some(Err(denial)),
            None => Some(Err(Denial::TokenUnavailable("the token expired just now".into()))),
        }
    }

    /// A forced refresh cured a 401, so the next 401 may force one too.
    pub fn vindicate(&mut self) {
        self.calm_until = Deadline::PAST;
        self.forced_in_a_row = 0;
    }

    /// Compared with an earlier count, tells that the lifecycle has done all that it can for now.
    pub fn rests(&self) -> u64 {
        self.rests
    }

    /// What keeps the grant from being alive, fresh and stored.
    pub fn denial(&self) -> Option<Denial> {
        if let Some(why) = self.unreadable_record() {
            return Some(Denial::StoreUnavailable(why));
        }
        if let Some(lapse) = self.held.as_ref().and_then(|held| held.lapse.as_ref()) {
            return Some(Denial::ConsentRequired(lapse.reason.clone()));
        }
        if !self.is_known() {
            return Some(Denial::NotConnected);
        }
        self.trouble.as_ref().and(self.last_error())
    }

    pub fn last_error(&self) -> Option<Denial> {
        self.last_error.as_ref().map(|(_, denial)| denial.clone())
    }

    /// Nothing, for a merchant who is not known.
    pub fn summary(&self) -> Option<Summary> {
        let denial = self.denial();
        let state = match denial {
            _ if self.unreadable.is_some() => State::Unreadable,
            Some(Denial::NotConnected) => return None,
            Some(Denial::ConsentRequired(_)) => State::ConsentRequired,
            Some(_) => State::RefreshFailing,
            None => State::Connected,
        };
        let held = self.held.as_ref();
        let pair = held.and_then(Grant::pair);
        Some(Summary {
            state,
            connected_at: held.map(|held| held.begun_at),
            refreshed_at: pair.map(|pair| pair.issued_at),
            access_expires_at: pair.map(|pair| pair.access_expires_at),
            refresh_expires_at: held
                .filter(|held| held.is_alive())
                .and(pair)
                .and_then(|p| p.refresh_expires_at),
            last_error: denial.or(self.last_error()).map(|denial| denial.to_string()),
            last_error_at: self.last_error.as_ref().map(|(at, _)| *at),
            is_unsaved: self.is_unsaved,
        })
    }

    pub fn unreadable_record(&self) -> Option<String> {
        let why = self.unreadable.as_ref()?;
        Some(format!(
            "the stored record cannot be used, because {why}; correct the settings, or discard it \
             with `clover-sidecar disconnect`"
        ))
    }

    fn can_meet(&self, need: Need, now: Moment) -> bool {
        self.serving.as_ref().is_some_and(|serving| {
            let was_refused = matches!(need, Need::Replacement(serial) if serial == serving.serial);
            !was_refused && !serving.expires.has_passed(now)
        })
    }
}
