//! A merchant's id. It holds only letters and digits, so it is safe in a path, a header, a file
//! name or a log line.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Clover's ids have 13 characters today, but others are accepted wherever only an id can stand.
const MAX_LEN: usize = 23;
/// The name of the one record in a store that is no merchant's. It is refused as an id, in any letter
/// case, since some file systems ignore case.
pub const LEDGER_KEY: &str = "0takeovers";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MerchantId {
    bytes: [u8; MAX_LEN],
    len: u8,
}

#[derive(Debug, thiserror::Error)]
#[error("expected a merchant id: letters and digits only, usually 13")]
pub struct BadMerchantId;

/// Lists merchants for a message, and only counts those beyond the first `most`.
pub fn list_some(merchants: &[MerchantId], most: usize) -> String {
    let named: Vec<_> = merchants.iter().take(most).map(MerchantId::as_str).collect();
    match merchants.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

impl MerchantId {
    /// Whether `text` looks like one of Clover's ids, and not like a word in a path.
    pub fn has_usual_shape(text: &str) -> bool {
        text.len() == 13
            && text.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..usize::from(self.len)]).unwrap_or_default()
    }
}

impl FromStr for MerchantId {
    type Err = BadMerchantId;

    fn from_str(text: &str) -> Result<Self, BadMerchantId> {
        if !(1..=MAX_LEN).contains(&text.len())
            || !text.bytes().all(|b| b.is_ascii_alphanumeric())
            || text.eq_ignore_ascii_case(LEDGER_KEY)
        {
            return Err(BadMerchantId);
        }
        let mut bytes = [0; MAX_LEN];
        bytes[..text.len()].copy_from_slice(text.as_bytes());
        Ok(Self { bytes, len: text.len() as u8 })
    }
}

impl fmt::Display for MerchantId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for MerchantId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl Serialize for MerchantId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for MerchantId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
