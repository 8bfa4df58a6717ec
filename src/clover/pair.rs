//! A pair of tokens, and how it is read from a token endpoint's reply.

use std::borrow::Cow;
use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::clock::UnixMillis;
use crate::merchant::MerchantId;
use crate::secret::{AccessToken, RefreshToken};

const SECOND: i64 = 1000;
/// How long an access token is taken to live if its reply gives no believable expiry. If it dies
/// sooner, the 401 that a call then gets causes a refresh.
const ASSUMED_LIFE: i64 = 5 * 60 * SECOND;
const LONGEST_LIFE: i64 = 20 * 365 * 24 * 60 * 60 * SECOND;
/// Anything shorter, in a reply that is not as it should be, is a message and not a token.
const SHORTEST_SALVAGED: usize = 16;

/// All times are on our wall clock, not Clover's.
#[derive(Clone, Debug)]
pub struct Pair {
    /// Absent if the reply had none that a header can carry. The refresh token gets another.
    pub access: Option<AccessToken>,
    pub refresh: RefreshToken,
    pub issued_at: UnixMillis,
    /// When to stop using the access token, which is a little before it dies.
    pub access_expires_at: UnixMillis,
    pub refresh_expires_at: Option<UnixMillis>,
}

impl Pair {
    /// Reads a reply that arrived at `now` and was dated `date` by Clover.
    ///
    /// The old refresh token is dead by now, so a new one is salvaged from whatever holds it: a reply
    /// that is cut short, wrapped in something else or without an access token. Only in an error
    /// must both tokens be where they belong, since an error may quote or describe the old one.
    pub fn from_reply(
        body: &[u8],
        is_success: bool,
        date: Option<UnixMillis>,
        now: UnixMillis,
    ) -> Option<Self> {
        let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body);
        let is_whole = ["access_token", "refresh_token"]
            .iter()
            .all(|name| field(body, name).is_some_and(|token| token.is_string()));
        let field = |body, name| if is_whole { field(body, name) } else { salvage(body, name) };
        let refresh = RefreshToken::as_issued(field(body, "refresh_token")?.as_str()?)?;
        let looks_like_token = refresh.expose().len() >= SHORTEST_SALVAGED
            && !refresh.expose().contains(char::is_whitespace);
        let is_salvageable = is_success && looks_like_token;
        if !is_whole && !is_salvageable {
            return None;
        }
        let access: Option<AccessToken> =
            field(body, "access_token").and_then(|token| token.as_str()?.parse().ok());

        // `Date` is rounded down, so Clover's clock may be up to a second further on.
        let clover_now = date.map_or(now, |date| date.saturating_add(SECOND));
        let life = |expiry: Option<Value>| {
            let expiry = expiry?;
            let seconds = expiry.as_i64().or_else(|| expiry.as_str()?.parse().ok())?;
            let life = seconds.checked_mul(SECOND)?.checked_sub(clover_now)?;
            (-60 * SECOND..LONGEST_LIFE).contains(&life).then_some(life.max(SECOND))
        };
        let access_life = life(field(body, "access_token_expiration"))
            .or_else(|| life(claim(access.as_ref()?.expose(), "exp")))
            .unwrap_or(ASSUMED_LIFE);
        // Time for the reply to have reached us, and for a call to reach Clover.
        let margin = (access_life / 10).min(30 * SECOND);
        Some(Self {
            issued_at: now,
            access_expires_at: now + access_life - margin,
            refresh_expires_at: life(field(body, "refresh_token_expiration"))
                .map(|life| now + life),
            access,
            refresh,
        })
    }

    /// Dates the pair after `earlier`, which is known to have come first, whatever the clocks said.
    pub fn date_after(&mut self, earlier: UnixMillis) {
        let shift = (earlier + 1 - self.issued_at).max(0);
        self.issued_at += shift;
        self.access_expires_at += shift;
        self.refresh_expires_at = self.refresh_expires_at.map(|at| at + shift);
    }

    /// The merchant that the access token says it is for. Clover does not promise that it says.
    pub fn merchant(&self) -> Option<MerchantId> {
        merchant_named_by(self.access.as_ref()?.expose())
    }
}

/// Returns the merchant that an access token says it is for, if it is a JWT that says so.
pub fn merchant_named_by(token: &str) -> Option<MerchantId> {
    claim(token, "merchant_uuid")?.as_str()?.parse().ok()
}

/// Returns one of a JWT's claims, unverified. That is safe for a token that came straight from Clover.
fn claim(token: &str, name: &str) -> Option<Value> {
    let payload = token.split('.').nth(1)?.trim_end_matches('=');
    field(&URL_SAFE_NO_PAD.decode(payload).ok()?, name)
}

/// One field of a JSON object. The others are only stepped over, because a [`Value`] cannot hold
/// all that they may: `1e999`, deep nesting, half a surrogate pair, Latin-1.
fn field(json: &[u8], name: &str) -> Option<Value> {
    let mut json = serde_json::Deserializer::from_slice(json);
    let value = json.deserialize_map(Field(name)).ok()?;
    json.end().ok().and(value)
}

/// The value of the first field of this name, at any depth, in what may not be whole JSON.
fn salvage(text: &[u8], name: &str) -> Option<Value> {
    let quoted = format!("\"{name}\"");
    memchr::memmem::find_iter(text, quoted.as_bytes()).take(8).find_map(|start| {
        let value = text[start + quoted.len()..].trim_ascii_start().strip_prefix(b":")?;
        Value::deserialize(&mut serde_json::Deserializer::from_slice(value)).ok()
    })
}

struct Field<'a>(&'a str);

impl<'de> Visitor<'de> for Field<'_> {
    type Value = Option<Value>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(Name(name)) = map.next_key()? {
            if name == self.0.as_bytes() {
                found = map.next_value()?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }
}

/// A field's name as bytes, which need not be Unicode.
#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, [u8]>);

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
        let pair =
            Pair::from_reply(body.as_bytes(), true, Some(date * SECOND), NOW * SECOND).unwrap();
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

    #[test]
    fn nothing_beside_the_tokens_costs_the_pair() {
        let nested = format!(r#""a":{}{}"#, "[".repeat(200), "]".repeat(200));
        for other in [
            &br#""refresh_token_expiration":1e999"#[..],
            br#""\ud800":"\ud800""#,
            b"\"name\":\"Caf\xE9\"",
            nested.as_bytes(),
        ] {
            let tokens = br#","access_token":"a","refresh_token":"r"}"#;
            let body = ["\u{FEFF}{".as_bytes(), other, tokens].concat();
            assert_eq!(Pair::from_reply(&body, true, None, 0).unwrap().refresh.expose(), "r");
        }
    }
}
