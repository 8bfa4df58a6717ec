//! The access token that callers get, and when to replace it.

use std::time::Duration;

use http::HeaderValue;

use crate::clock::{Deadline, Moment, UnixMillis, millis};
use crate::clover::Pair;
use crate::secret::LegacyToken;

/// How long an unused merchant goes without a refresh, if Clover gave its refresh token no expiry.
const WEEK: Duration = Duration::from_hours(7 * 24);

/// A token as the value of an `Authorization` header, ready for a call to carry.
#[derive(Clone, Debug)]
pub struct Bearer {
    pub header: HeaderValue,
    /// A random number that identifies the token, so that a caller can say which one Clover refused. A static token has
    /// no serial.
    pub serial: Option<u64>,
}

/// The access token that calls get, with the times at which it expires and should be refreshed.
pub struct ServedToken {
    pub bearer: Bearer,
    pub expires: Deadline,
    /// When the token's pair was issued. It tells two pairs apart if they have the same access
    /// token.
    issued_at: UnixMillis,
    /// When to refresh if the merchant is in use: between half and three quarters of the access
    /// token's life.
    refresh_ahead_at: Deadline,
    /// When to refresh even if the merchant is unused. It begins as [`keepalive_at`] says.
    keepalive_at: Deadline,
}

impl ServedToken {
    /// Returns the token to serve from `pair`. Returns `None` if `previous` should stay in service,
    /// because it came from this very pair or because the pair has no access token.
    pub fn new(
        pair: &Pair,
        previous: Option<&Self>,
        rng: &mut fastrand::Rng,
        now: Moment,
    ) -> Option<Self> {
        let header = pair.access.as_ref()?.bearer();
        let same_token = previous.filter(|previous| previous.bearer.header == header);
        if same_token.is_some_and(|previous| previous.issued_at == pair.issued_at) {
            return None;
        }
        // A refresh may answer with the same access token. That token keeps its serial, so that a
        // caller who got a 401 with it does not take it for a new one.
        let serial =
            same_token.map_or_else(|| Some(rng.u64(..)), |previous| previous.bearer.serial);
        // A pair that is dated in the future was stored by a replica whose clock is ahead of ours,
        // so its life is counted from the present.
        let start = pair.issued_at.min(now.wall);
        let access_life = pair.access_expires_at - pair.issued_at;
        // Jitter spreads the refreshes out, so that neither merchants nor replicas all refresh at
        // once.
        let jitter = rng.i64(0..=access_life.max(0) / 4);
        Some(Self {
            bearer: Bearer { header, serial },
            expires: now.until(start + access_life),
            issued_at: pair.issued_at,
            refresh_ahead_at: now.until(start + access_life / 2 + jitter),
            keepalive_at: keepalive_at(pair, now),
        })
    }

    /// Returns a legacy token as the token to serve. It never expires and is never refreshed.
    pub fn legacy(token: &LegacyToken) -> Self {
        let [expires, refresh_ahead_at, keepalive_at] = [Deadline::NEVER; 3];
        let bearer = Bearer { header: token.bearer(), serial: Some(0) };
        Self { bearer, expires, issued_at: 0, refresh_ahead_at, keepalive_at }
    }

    /// Returns when the next refresh is due. A merchant in use is refreshed before the access token
    /// expires, and an unused one only often enough to keep the refresh token from expiring.
    pub fn refresh_at(&self, is_in_use: bool) -> Deadline {
        if is_in_use { self.refresh_ahead_at.min(self.keepalive_at) } else { self.keepalive_at }
    }

    /// Makes the next refresh due by `deadline`, whether or not the merchant is in use.
    pub fn refresh_by(&mut self, deadline: Deadline) {
        self.keepalive_at = self.keepalive_at.min(deadline);
    }
}

/// Returns when to refresh even if the merchant is unused: at half of the refresh token's life, or after a
/// [`WEEK`] if that life is unknown.
pub fn keepalive_at(pair: &Pair, now: Moment) -> Deadline {
    let wait = pair.refresh_expires_at.map_or(millis(WEEK), |at| (at - pair.issued_at) / 2);
    now.until(pair.issued_at.min(now.wall) + wait)
}
