//! What a record is stored under.

use std::fmt;
use std::str::FromStr;

use super::SUFFIX;
use crate::merchant::{BadMerchantId, LEDGER_KEY, MerchantId};

/// A name that begins with a dot is that of a record which holds no token.
const ROLL_CALL_KEY: &str = ".roll-call";
const CLAIM_KEY: &str = ".claim";

/// Names one record. Only a merchant's is ever listed, because no other's name parses as a
/// [`MerchantId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RecordKey {
    Merchant(MerchantId),
    /// The one record that tells what has become of tokens from outside.
    Ledger,
    /// The record that shows whether the store takes writes, and who runs on it.
    RollCall,
    /// The record that says whether the others are the live ones.
    Claim,
}

impl RecordKey {
    pub fn as_str(&self) -> &str {
        match self {
            Self::Merchant(merchant) => merchant.as_str(),
            Self::Ledger => LEDGER_KEY,
            Self::RollCall => ROLL_CALL_KEY,
            Self::Claim => CLAIM_KEY,
        }
    }

    /// Returns the record's name in a directory or a Secret.
    pub(super) fn file_name(self) -> String {
        if self.as_str().starts_with('.') { self.to_string() } else { format!("{self}{SUFFIX}") }
    }
}

impl From<MerchantId> for RecordKey {
    fn from(merchant: MerchantId) -> Self {
        Self::Merchant(merchant)
    }
}

impl FromStr for RecordKey {
    type Err = BadMerchantId;

    fn from_str(text: &str) -> Result<Self, BadMerchantId> {
        match text {
            LEDGER_KEY => Ok(Self::Ledger),
            ROLL_CALL_KEY => Ok(Self::RollCall),
            CLAIM_KEY => Ok(Self::Claim),
            _ => text.parse().map(Self::Merchant),
        }
    }
}

impl fmt::Display for RecordKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
