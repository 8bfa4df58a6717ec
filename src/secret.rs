//! A type for each secret, so that one cannot be passed for another or printed by accident.
//!
//! None has `Display`, each `Debug` is redacted, and `expose` is the one way in. They serialize
//! in the clear, for Clover's token endpoints and for values about to be sealed.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::HeaderValue;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};

/// The limit on a token endpoint's whole reply, so that no token in one is too long.
pub const MAX_LEN: usize = 64 * 1024;
const BEARER: &str = "Bearer ";

/// Says nothing of the value, which may be a mistyped secret.
#[derive(Debug, thiserror::Error)]
#[error("expected one word of printable ASCII, at most 64 KiB long")]
pub struct Malformed;

macro_rules! secrets {
    ($($(#[$doc:meta])* $name:ident $(deserialize by $lenient:ident)?;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug)]
        pub struct $name(SecretString);

        #[allow(dead_code, reason = "not every secret is recognised by its fingerprint")]
        impl $name {
            pub fn expose(&self) -> &str {
                self.0.expose_secret()
            }

            pub fn fingerprint(&self) -> Fingerprint {
                Fingerprint::of(self.expose())
            }
        }

        impl std::str::FromStr for $name {
            type Err = Malformed;

            fn from_str(text: &str) -> Result<Self, Malformed> {
                word(text).map(Self)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.expose())
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = String::deserialize(deserializer)?;
                $(if let Some(secret) = Self::$lenient(&text) {
                    return Ok(secret);
                })?
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

secrets! {
    /// Buys the next pair, once.
    RefreshToken deserialize by as_issued;
    /// A non-expiring token from before v2/OAuth.
    LegacyToken;
    /// The app's own secret.
    AppSecret;
    /// An authorization code.
    Code;
    /// A PKCE code verifier.
    Verifier;
    /// What the application holds in drop-in mode: `merchant:<ID>:<random>`.
    Placeholder;
    /// A secret that the operator chose: a sealing key, the caller key or the store's password.
    Key;
}

fn word(text: &str) -> Result<SecretString, Malformed> {
    let text = text.trim();
    if text.is_empty() || text.len() > MAX_LEN || !text.bytes().all(|b| b.is_ascii_graphic()) {
        return Err(Malformed);
    }
    Ok(text.into())
}

/// A bearer for one merchant: half of a pair, or a static token from the dashboard.
///
/// It is the largest part of a grant, so it is kept once, as the header that calls carry.
#[derive(Clone, Debug)]
pub struct AccessToken(HeaderValue);

impl AccessToken {
    pub fn expose(&self) -> &str {
        &self.0.to_str().expect("a secret is printable ASCII")[BEARER.len()..]
    }

    pub fn bearer(&self) -> HeaderValue {
        self.0.clone()
    }
}

impl std::str::FromStr for AccessToken {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        word(text).map(|token| Self(bearer(token.expose_secret())))
    }
}

impl Serialize for AccessToken {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.expose())
    }
}

impl<'de> Deserialize<'de> for AccessToken {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl RefreshToken {
    /// It only ever goes back to Clover in JSON, so whatever Clover issued is kept as it is.
    pub fn as_issued(text: &str) -> Option<Self> {
        (!text.trim().is_empty()).then(|| Self(text.into()))
    }
}

impl AppSecret {
    /// Compares digests, so that the time taken says nothing about the secret.
    pub fn matches(&self, offered: &[u8]) -> bool {
        Sha256::digest(self.expose()) == Sha256::digest(offered)
    }

    pub fn bearer(&self) -> HeaderValue {
        bearer(self.expose())
    }

    /// Returns a text in the shape of an App Secret, which is as hard to guess and does not reveal this
    /// one. Applications sign with it, so how it is made may never change.
    pub fn stand_in(&self) -> Key {
        let hex = derived(self.expose(), "clover-sidecar stand-in");
        Key([0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &hex[group]).join("-").into())
    }
}

/// Returns a text that only a holder of `secret` can make, and that does not reveal it.
pub fn derived(secret: &str, purpose: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    hex(hmac::sign(&key, purpose.as_bytes()).as_ref())
}

/// An `Authorization` header, which `Debug` does not show.
fn bearer(secret: &str) -> HeaderValue {
    let mut header =
        HeaderValue::try_from([BEARER, secret].concat()).expect("a secret is printable ASCII");
    header.set_sensitive(true);
    header
}

impl Verifier {
    pub fn random() -> Self {
        Self(random_word::<32>().into())
    }

    /// RFC 7636's S256.
    pub fn challenge(&self) -> String {
        URL_SAFE_NO_PAD.encode(Sha256::digest(self.expose()))
    }
}

impl Placeholder {
    pub fn random(merchant: &str) -> Self {
        Self(format!("merchant:{merchant}:{}", hex(&random_bytes::<20>())).into())
    }

    /// Nothing, unless `text` has the shape of this merchant's and is too long to guess.
    pub fn issued_for(merchant: &str, text: &str) -> Option<Self> {
        let random = text.strip_prefix(&format!("merchant:{merchant}:"))?;
        let is_sound = (32..=64).contains(&random.len())
            && random.bytes().all(|byte| byte.is_ascii_alphanumeric());
        is_sound.then(|| Self(text.into()))
    }

    /// The id in any text that starts with `merchant:`, as no real token does.
    pub fn merchant_in(text: &str) -> Option<&str> {
        let (word, rest) = text.split_once(':')?;
        word.eq_ignore_ascii_case("merchant").then(|| rest.split(':').next().unwrap_or_default())
    }

    /// In constant time.
    pub fn matches(&self, offered: &str) -> bool {
        verify_slices_are_equal(self.expose().as_bytes(), offered.as_bytes()).is_ok()
    }
}

impl LegacyToken {
    pub fn bearer(&self) -> HeaderValue {
        bearer(self.expose())
    }
}

impl Key {
    pub fn random() -> Self {
        Self(random_word::<32>().into())
    }

    pub fn header(&self) -> HeaderValue {
        let mut header = HeaderValue::try_from(self.expose()).expect("a secret is printable ASCII");
        header.set_sensitive(true);
        header
    }

    /// Compares digests, so that the time taken says nothing about the key.
    pub fn matches(&self, offered: &[u8]) -> bool {
        Sha256::digest(self.expose()) == Sha256::digest(offered)
    }
}

/// Recognises a secret without holding it. Records store it, so how it is made may never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Fingerprint(u64);

impl Fingerprint {
    pub fn of(secret: &str) -> Self {
        Self(Sha256::digest(secret).iter().take(8).fold(0, |n, &byte| n << 8 | u64::from(byte)))
    }

    pub fn to_hex(self) -> String {
        hex(&self.0.to_be_bytes())
    }

    /// Returns a second name for the same secret. The complement of that is this one again.
    pub fn complement(self) -> Self {
        Self(!self.0)
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a random number generator");
    bytes
}

/// `N` random bytes, as URL-safe text.
pub fn random_word<const N: usize>() -> String {
    URL_SAFE_NO_PAD.encode(random_bytes::<N>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn challenge_matches_rfc_7636_appendix_b() {
        let verifier: Verifier = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk".parse().unwrap();
        assert_eq!(verifier.challenge(), "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM");
    }

    #[test]
    fn debug_output_is_redacted() {
        let token: AccessToken = "open-sesame".parse().unwrap();
        assert!(!format!("{token:?}").contains("sesame"));
    }
}
