//! A pair of tokens, and how it is read from a token endpoint's reply.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::clock::UnixMillis;
use crate::merchant::MerchantId;
use crate::secret::{AccessToken, RefreshToken};

const SECOND: i64 = 1000;
/// For a reply with no believable expiry. Should the token die sooner, its 401 causes a refresh.
const ASSUMED_LIFE: i64 = 5 * 60 * SECOND;
const LONGEST_LIFE: i64 = 20 * 365 * 24 * 60 * 60 * SECOND;

/// All times are on our wall clock, not Clover's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pair {
    pub access: AccessToken,
    pub refresh: RefreshToken,
    pub issued_at: UnixMillis,
    /// When to stop using the access token, which is a little before it dies.
    pub access_expires_at: UnixMillis,
    pub refresh_expires_at: Option<UnixMillis>,
}

impl Pair {
    /// Reads a reply that arrived at `now` and was dated `date` by Clover.
    ///
    /// The old refresh token is dead by now, so a reply that has both tokens is never rejected.
    pub fn from_reply(body: &[u8], date: Option<UnixMillis>, now: UnixMillis) -> Option<Self> {
        let reply: Value = serde_json::from_slice(body).ok()?;
        let access: AccessToken = reply["access_token"].as_str()?.parse().ok()?;
        let refresh = reply["refresh_token"].as_str()?.parse().ok()?;

        // `Date` is rounded down, so Clover's clock may be up to a second further on.
        let clover_now = date.map_or(now, |date| date.saturating_add(SECOND));
        let life = |expiry: &Value| {
            let seconds = expiry.as_i64().or_else(|| expiry.as_str()?.parse().ok())?;
            let life = seconds.checked_mul(SECOND)?.checked_sub(clover_now)?;
            (-60 * SECOND..LONGEST_LIFE).contains(&life).then_some(life.max(SECOND))
        };
        let access_life = life(&reply["access_token_expiration"])
            .or_else(|| life(&claims(&access)?["exp"]))
            .unwrap_or(ASSUMED_LIFE);
        // Time for the reply to have reached us, and for a call to reach Clover.
        let margin = (access_life / 10).min(30 * SECOND);
        Some(Self {
            issued_at: now,
            access_expires_at: now + access_life - margin,
            refresh_expires_at: life(&reply["refresh_token_expiration"]).map(|life| now + life),
            access,
            refresh,
        })
    }

    /// The merchant that the access token says it is for. Clover does not promise that it says.
    pub fn merchant(&self) -> Option<MerchantId> {
        claims(&self.access)?["merchant_uuid"].as_str()?.parse().ok()
    }
}

/// A JWT's claims, unverified: the token came straight from Clover.
fn claims(token: &AccessToken) -> Option<Value> {
    let payload = token.expose().split('.').nth(1)?.trim_end_matches('=');
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(payload).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const NOW: i64 = 1_800_000_000;

    fn usable_seconds(expiration: Value, date: i64) -> i64 {
        let reply = json!({
            "access_token": "a", "refresh_token": "r", "access_token_expiration": expiration
        });
        let body = reply.to_string();
        let pair = Pair::from_reply(body.as_bytes(), Some(date * SECOND), NOW * SECOND).unwrap();
        pair.access_expires_at / SECOND - NOW
    }

    #[test]
    fn life_is_measured_on_clovers_clock() {
        for skew in [-600, 0, 600] {
            assert_eq!(usable_seconds(json!(NOW + skew + 1800), NOW + skew), 1769);
        }
    }

    #[test]
    fn an_unbelievable_expiry_does_not_cost_the_pair() {
        for expiration in [json!(null), json!(1800), json!(i64::MAX), json!("soon"), json!(-1)] {
            assert_eq!(usable_seconds(expiration, NOW), 270);
        }
    }
}
