//! The sidecar's own errors, and the one place that turns them into replies.
//!
//! None is a 401, which an SDK would take for its own token's fault. Each says whether Clover may
//! have acted, and what to do next.

use std::borrow::Cow;
use std::time::Duration;

use http::{StatusCode, header};
use serde_json::json;

use super::headers;
use crate::clover::Unreachable;
use crate::config::Link;
use crate::grant::Denial;
use crate::merchant::MerchantId;
use crate::pace::Busy;
use crate::server::Refusal;
use crate::server::page::{self, Reply, add_header};
use crate::util::causes;

pub const CODES: [&str; 12] = [
    "bad_request",
    "merchant_required",
    "merchant_conflict",
    "forbidden",
    "rate_limited",
    "upstream_unreachable",
    "upstream_failed",
    "upstream_timeout",
    "not_connected",
    "consent_required",
    "token_unavailable",
    "store_unavailable",
];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    BadRequest(Cow<'static, str>),
    #[error(
        "several merchants are known and the call names none: put the id in the path, send \
         X-Clover-Merchant-Id, use `merchant:<ID>` as the token, or set merchants.default"
    )]
    MerchantRequired,
    #[error("the call names two merchants, {0} and {1}; its path, headers and token must agree")]
    MerchantConflict(MerchantId, MerchantId),
    /// A guard or the allow list said no.
    #[error("{0}")]
    Forbidden(Cow<'static, str>),
    #[error("{reason}; Clover has not acted on the call, so try again later")]
    RateLimited { reason: Cow<'static, str>, retry_after: Duration },
    #[error("{0}; nothing was sent, so the call is safe to repeat")]
    Unreachable(String),
    #[error("{0}; Clover may have acted, so check before repeating a write")]
    Failed(String),
    #[error("{0}; Clover may have acted, so check before repeating a write")]
    Timeout(String),
    /// There is no token for the merchant.
    #[error(transparent)]
    Denied(#[from] Denial),
}

impl Error {
    /// The caller's body broke, while it was being held or as it streamed.
    pub fn unreadable_body(error: &hyper::Error) -> Self {
        Self::BadRequest(format!("the body cannot be read: {}", causes(error)).into())
    }

    pub fn reply(&self, link: &Link, merchant: Option<MerchantId>) -> Reply {
        let (status, code) = self.kind();
        let message = format!("clover-sidecar: {}", self.advice(link, merchant));
        // Clover's Node SDK sees a failure only by the outer `message`, and needs `error.type`.
        let error = json!({"type": "api_error", "code": code, "message": message});
        let mut reply = page::json(status, &json!({"message": message, "error": error}));
        add_header(&mut reply, headers::ERROR, code);
        if let Self::RateLimited { retry_after, .. } = self {
            let seconds = retry_after.as_millis().div_ceil(1000).max(1);
            add_header(&mut reply, header::RETRY_AFTER, &seconds.to_string());
        }
        reply
    }

    /// The status and the code.
    pub fn kind(&self) -> (StatusCode, &'static str) {
        const UNAVAILABLE: StatusCode = StatusCode::SERVICE_UNAVAILABLE;
        match self {
            Self::BadRequest(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            Self::MerchantRequired => (StatusCode::BAD_REQUEST, "merchant_required"),
            Self::MerchantConflict(..) => (StatusCode::BAD_REQUEST, "merchant_conflict"),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden"),
            Self::RateLimited { .. } => (StatusCode::TOO_MANY_REQUESTS, "rate_limited"),
            Self::Unreachable(_) => (StatusCode::BAD_GATEWAY, "upstream_unreachable"),
            Self::Failed(_) => (StatusCode::BAD_GATEWAY, "upstream_failed"),
            Self::Timeout(_) => (StatusCode::GATEWAY_TIMEOUT, "upstream_timeout"),
            Self::Denied(Denial::NotConnected) => (UNAVAILABLE, "not_connected"),
            Self::Denied(Denial::ConsentRequired(_)) => (UNAVAILABLE, "consent_required"),
            Self::Denied(Denial::TokenUnavailable(_)) => (UNAVAILABLE, "token_unavailable"),
            Self::Denied(Denial::StoreUnavailable(_)) => (UNAVAILABLE, "store_unavailable"),
        }
    }

    fn advice(&self, link: &Link, merchant: Option<MerchantId>) -> String {
        let Self::Denied(denial) = self else { return self.to_string() };
        let who = merchant.map_or("the merchant".into(), |id| format!("merchant {id}"));
        let link = link.connect(merchant);
        match denial {
            Denial::NotConnected => format!("{who} is not connected; connect at {link}"),
            Denial::ConsentRequired(why) => {
                format!("{who} must consent again ({why}); connect at {link}")
            }
            Denial::TokenUnavailable(why) | Denial::StoreUnavailable(why) => format!(
                "there is no token for {who} at the moment ({why}); Clover has not acted on the \
                 call, so try again later"
            ),
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let reason = refusal.to_string().into();
        match refusal {
            Refusal::TooManyConnections => {
                Self::RateLimited { reason, retry_after: Duration::ZERO }
            }
            _ => Self::BadRequest(reason),
        }
    }
}

impl From<Busy> for Error {
    fn from(Busy { reason, retry_after }: Busy) -> Self {
        Self::RateLimited { reason: reason.into(), retry_after }
    }
}

impl From<Unreachable> for Error {
    fn from(error: Unreachable) -> Self {
        Self::Unreachable(error.to_string())
    }
}
