//! Reads what a merchant's browser brings from Clover.

use crate::config::Flow;
use crate::intake::Fresh;
use crate::merchant::MerchantId;
use crate::secret::{Code, Fingerprint, LegacyToken};
use crate::util::query_value;

/// What came back from Clover by way of the browser. None of it is signed.
pub struct Callback {
    pub state: Option<String>,
    pub merchant: Option<MerchantId>,
    pub code: Option<Code>,
    pub legacy_token: Option<LegacyToken>,
    pub is_denial: bool,
}

impl Callback {
    /// What [`Self::parse`] reads. A `redirect_uri` with one of these would hide Clover's.
    pub const PARAMETERS: [&str; 6] =
        ["state", "merchant_id", "merchantId", "code", "access_token", "error"];

    /// Reads a query, a fragment or a form.
    pub fn parse(parameters: &str) -> Self {
        let value = |name| query_value(parameters, name);
        Self {
            state: value("state"),
            merchant: named_merchant(parameters).and_then(|id| id.parse().ok()),
            code: value("code").and_then(|code| code.parse().ok()),
            legacy_token: value("access_token").and_then(|token| token.parse().ok()),
            is_denial: value("error").is_some(),
        }
    }

    /// Returns what is to be spent, with its fingerprint, unless the merchant gave no approval.
    pub(super) fn brought(&self, flow: Flow) -> Option<(Fresh, Fingerprint)> {
        match (&self.code, &self.legacy_token) {
            _ if self.is_denial => None,
            (_, Some(token)) if flow == Flow::Implicit && self.merchant.is_some() => {
                Some((Fresh::LegacyToken(token.clone()), token.fingerprint()))
            }
            (code, _) => code.as_ref().map(|code| (Fresh::Code(code.clone()), code.fingerprint())),
        }
    }
}

/// Clover's documentation spells it both ways.
pub fn named_merchant(parameters: &str) -> Option<String> {
    query_value(parameters, "merchant_id").or_else(|| query_value(parameters, "merchantId"))
}
