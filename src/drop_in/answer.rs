//! How one of the application's token requests can end.

use std::time::Duration;

use crate::clock::UnixMillis;
use crate::clover::Pair;
use crate::merchant::MerchantId;
use crate::oauth::RawReply;
use crate::secret::Placeholder;

pub enum Answer {
    /// The sidecar keeps the grant, and the application gets the placeholder in place of both tokens.
    /// The lives are those of the real tokens. A legacy exchange reports none.
    Placeholder { merchant: MerchantId, placeholder: Placeholder, lives: Option<Lives> },
    /// The application gets a real pair that Clover did not just give in a sound reply. Most often
    /// that is a hand-back.
    Pair { merchant: Option<MerchantId>, pair: Box<Pair> },
    /// The application gets Clover's own reply, whatever its status.
    Clovers(Box<RawReply>),
    /// A migration gets this code, which only a sidecar can exchange.
    Code { code: String, expires_at: UnixMillis },
}

/// How long a new access token and a new refresh token last.
pub struct Lives {
    pub access: Duration,
    pub refresh: Duration,
}
