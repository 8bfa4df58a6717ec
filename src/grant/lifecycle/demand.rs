//! What calls have asked of a grant: whether it is in use, whether a caller is waiting for a new
//! token, and whether a 401 may force a refresh.

use std::time::Duration;

use crate::clock::{Deadline, Moment, UnixMillis, millis};
use crate::pace::Class;
use crate::util::exponential;

/// The longest time between two calls that report to the lifecycle that the grant is in use. The
/// calls in between only read the published token, which takes no lock.
const REPORT_EVERY: Duration = Duration::from_secs(60);
/// How long the first cooldown after a forced refresh lasts.
const FIRST_COOLDOWN: Duration = Duration::from_secs(60);
const LONGEST_COOLDOWN: Duration = Duration::from_secs(10 * 60);

/// Tracks when calls last used the grant, which decides how early it is refreshed.
pub struct Usage {
    /// How long after its last call a merchant counts as in use.
    pub keep_fresh_for: Duration,
    /// When this process last served or connected the merchant. Other replicas' calls do not count,
    /// so that an idle sidecar on a copy of the store spends nothing.
    pub used_at: UnixMillis,
    /// Until then calls may use the published token without reporting.
    pub next_report: Deadline,
}

impl Default for Usage {
    fn default() -> Self {
        let keep_fresh_for = Duration::from_hours(24);
        Self { keep_fresh_for, used_at: UnixMillis::MIN, next_report: Deadline::default() }
    }
}

impl Usage {
    /// Notes that a call is using the grant.
    pub fn report(&mut self, now: Moment) {
        self.used_at = now.wall;
        self.next_report = now.after(REPORT_EVERY.min(self.keep_fresh_for / 4));
    }

    pub fn is_in_use(&self, now: Moment) -> bool {
        now.wall < self.used_at.saturating_add(millis(self.keep_fresh_for))
    }
}

/// Whether callers are waiting for a new token, and how urgently.
#[derive(Default)]
pub struct Demand {
    /// When the last waiting caller gives up, and the class of the most urgent one. It is `None` if no
    /// caller is waiting.
    waiting: Option<(Deadline, Class)>,
}

impl Demand {
    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    pub fn class(&self) -> Class {
        self.waiting.map_or(Class::Background, |(_, class)| class)
    }

    /// Notes that a caller of this class will wait until `deadline`.
    pub fn wait_until(&mut self, deadline: Deadline, class: Class) {
        self.waiting = Some((deadline, class.min(self.class())));
    }

    /// Ends the demand, because a new token is being served.
    pub fn satisfy(&mut self) {
        self.waiting = None;
    }

    /// Ends the demand if every caller has given up.
    pub fn forget_if_abandoned(&mut self, now: Moment) {
        self.waiting.take_if(|(until, _)| until.has_passed(now));
    }
}

/// Limits how often a 401 may force a refresh.
///
/// A 401 may mean a missing permission, which no refresh would cure. So each forced refresh starts
/// a cooldown, which doubles for as long as the refreshes do not help.
#[derive(Default)]
pub struct ForcedRefreshCooldown {
    /// When the cooldown ends.
    until: Deadline,
    /// How many refreshes have been forced since the last reset.
    in_a_row: u32,
    /// Whether a 401 has forced a refresh whose request has yet to be sent.
    is_forcing: bool,
}

impl ForcedRefreshCooldown {
    /// Returns whether a 401 may force a refresh. If it may, the next request counts as forced.
    pub fn try_force(&mut self, now: Moment) -> bool {
        self.is_forcing = self.until.has_passed(now);
        self.is_forcing
    }

    /// Starts the next cooldown, if a 401 forced the request that is being sent.
    pub fn on_request_sent(&mut self, now: Moment) {
        if std::mem::take(&mut self.is_forcing) {
            self.until = now.after(exponential(FIRST_COOLDOWN, self.in_a_row, LONGEST_COOLDOWN));
            self.in_a_row = self.in_a_row.saturating_add(1);
        }
    }

    /// Notes that a new token is being served. If the forced request has not been sent yet, it is
    /// not needed, so no cooldown starts.
    pub fn on_new_token(&mut self) {
        self.is_forcing = false;
    }

    pub fn reset(&mut self) {
        *self = Self::default();
    }
}
