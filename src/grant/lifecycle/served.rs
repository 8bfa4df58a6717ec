//! The access token that callers get, and when to replace it.

use std::time::Duration;

use http::HeaderValue;

use crate::clock::{Deadline, Moment, UnixMillis, millis};
use crate::clover::Pair;

const LONGEST_KEEPALIVE: Duration = Duration::from_secs(7 * 24 * 60 * 60);

pub struct ServedToken {
    pub bearer: HeaderValue,
    /// Differs for every access token that this process serves, so a caller can say which was refused.
    pub serial: u64,
    pub expires: Deadline,
    issued_at: UnixMillis,
    /// Between half and three quarters of the access token's life.
    refresh_ahead_at: Deadline,
    /// Well before the refresh token expires.
    keepalive_at: Deadline,
}

impl ServedToken {
    /// Nothing, if `previous` should serve on: it is from this very pair, or the pair has no access token.
    pub fn new(
        pair: &Pair,
        previous: Option<&Self>,
        rng: &mut fastrand::Rng,
        now: Moment,
    ) -> Option<Self> {
        let bearer = pair.access.as_ref()?.bearer();
        let same_token = previous.filter(|previous| previous.bearer == bearer);
        if same_token.is_some_and(|previous| previous.issued_at == pair.issued_at) {
            return None;
        }
        // Nothing says that a refresh cannot answer with the same access token.
        let serial = same_token.map_or_else(|| rng.u64(..), |previous| previous.serial);
        // A pair from the future was stored by a clock ahead of ours, and is no newer than now.
        let start = pair.issued_at.min(now.wall);
        let access_life = pair.access_expires_at - pair.issued_at;
        let refresh_life = pair.refresh_expires_at.map_or(i64::MAX, |at| at - pair.issued_at);
        // Spread out, so that neither merchants nor replicas all refresh at once.
        let jitter = rng.i64(0..=access_life.max(0) / 4);
        Some(Self {
            bearer,
            serial,
            expires: now.until(start + access_life),
            issued_at: pair.issued_at,
            refresh_ahead_at: now.until(start + access_life / 2 + jitter),
            keepalive_at: now.until(start + (refresh_life / 2).min(millis(LONGEST_KEEPALIVE))),
        })
    }

    /// A merchant in use always has a fresh access token. An unused one only has its refresh token
    /// kept from expiring.
    pub fn refresh_at(&self, is_in_use: bool) -> Deadline {
        if is_in_use { self.refresh_ahead_at.min(self.keepalive_at) } else { self.keepalive_at }
    }
}
