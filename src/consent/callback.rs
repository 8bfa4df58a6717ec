//! Reads what a merchant's browser brings from Clover.

use crate::merchant::MerchantId;
use crate::secret::{Code, Fingerprint, LegacyToken};
use crate::util::query_value;

/// What came back from Clover by way of the browser. None of it is signed.
pub struct Callback {
    pub state: Option<String>,
    pub merchant: Option<MerchantId>,
    pub employee: Option<String>,
    pub code: Option<Code>,
    pub legacy_token: Option<LegacyToken>,
    pub is_denial: bool,
}

impl Callback {
    /// Reads a query, a fragment or a form.
    pub fn parse(parameters: &str) -> Self {
        let value = |name| query_value(parameters, name);
        Self {
            state: value("state"),
            merchant: named_merchant(parameters).and_then(|id| id.parse().ok()),
            // An employee's id has the form of a merchant's.
            employee: value("employee_id").filter(|id| id.parse::<MerchantId>().is_ok()),
            code: value("code").and_then(|code| code.parse().ok()),
            legacy_token: value("access_token").and_then(|token| token.parse().ok()),
            is_denial: value("error").is_some(),
        }
    }

    pub(super) fn brought(&self) -> Option<Fingerprint> {
        let token = self.legacy_token.as_ref().map(LegacyToken::fingerprint);
        self.code.as_ref().map(Code::fingerprint).or(token)
    }
}

/// Clover's documentation spells it both ways.
pub fn named_merchant(parameters: &str) -> Option<String> {
    query_value(parameters, "merchant_id").or_else(|| query_value(parameters, "merchantId"))
}
