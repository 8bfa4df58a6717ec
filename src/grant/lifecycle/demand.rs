//! What calls have asked of a grant: whether it is in use, whether a caller is waiting for a new
//! token, and whether a 401 may force a refresh.

use std::time::Duration;

use crate::clock::{Deadline, Moment, UnixMillis, millis};
use crate::util::exponential;

/// How long after its last call a merchant counts as in use.
const IN_USE_FOR: Duration = Duration::from_secs(24 * 60 * 60);
/// Most calls only read the published token. This often, one reports to the lifecycle.
const REPORT_EVERY: Duration = Duration::from_secs(60);
const FIRST_COOLDOWN: Duration = Duration::from_secs(60);
const LONGEST_COOLDOWN: Duration = Duration::from_secs(10 * 60);

#[derive(Default)]
pub struct Usage {
    /// On any replica, as far as we know.
    pub used_at: UnixMillis,
    next_report: Deadline,
}

impl Usage {
    pub fn report(&mut self, now: Moment) {
        *self = Self { used_at: now.wall, next_report: now.after(REPORT_EVERY) };
    }

    /// Until then, calls need not report.
    pub fn next_report(&self) -> Deadline {
        self.next_report
    }

    pub fn is_in_use(&self, now: Moment) -> bool {
        now.wall < self.used_at + millis(IN_USE_FOR)
    }
}

/// Whether callers are waiting for a new token, which makes a rotation urgent.
#[derive(Default)]
pub struct Demand {
    /// When the last of them gives up.
    until: Option<Deadline>,
}

impl Demand {
    pub fn is_waiting(&self) -> bool {
        self.until.is_some()
    }

    pub fn wait_until(&mut self, deadline: Deadline) {
        self.until = Some(deadline);
    }

    pub fn satisfy(&mut self) {
        self.until = None;
    }

    pub fn forget_if_abandoned(&mut self, now: Moment) {
        self.until.take_if(|until| until.has_passed(now));
    }
}

/// A 401 may mean a missing permission, which no refresh would cure. So after one has forced a
/// refresh, no other does for a time, which doubles while the refreshes do not help.
#[derive(Default)]
pub struct ForcedRefreshCooldown {
    until: Deadline,
    in_a_row: u32,
    is_forcing: bool,
}

impl ForcedRefreshCooldown {
    /// Whether a 401 may force a refresh now.
    pub fn try_force(&mut self, now: Moment) -> bool {
        self.is_forcing = self.until.has_passed(now);
        self.is_forcing
    }

    /// If a 401 forced this request, the next cooldown starts.
    pub fn on_request_sent(&mut self, now: Moment) {
        if std::mem::take(&mut self.is_forcing) {
            self.until = now.after(exponential(FIRST_COOLDOWN, self.in_a_row, LONGEST_COOLDOWN));
            self.in_a_row = self.in_a_row.saturating_add(1);
        }
    }

    /// A newer token came without one, so the 401 has forced nothing.
    pub fn on_new_token(&mut self) {
        self.is_forcing = false;
    }

    pub fn reset(&mut self) {
        *self = Self::default();
    }
}
