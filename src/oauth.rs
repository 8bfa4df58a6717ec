//! The sidecar's own requests to Clover: the token endpoints, and asking whose a token is.
//!
//! No error quotes a reply's body, because that may hold a token.

mod gates;
mod request;
mod transport;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use http_body_util::Full;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

pub use self::gates::{GateKind, Gates};
pub use self::request::{ClientAuth, Request};
pub use self::transport::RawReply;
use crate::clock::{Clock, unix_millis};
use crate::clover::{Pair, Throttled, USER_AGENT};
use crate::config::SharedSettings;
use crate::dial::Dialer;
use crate::merchant::MerchantId;
use crate::pace::Permit;

/// Why a token was not spent once [`OauthClient::exiting`] had been cancelled.
pub const TOO_LATE: &str = "the sidecar is about to exit, so it begins no refresh";

/// Why an OAuth request failed. The variants tell whether Clover may have spent the token or code
/// that it carried.
#[derive(Clone, Debug, thiserror::Error)]
pub enum OauthError {
    /// Clover answered 401 in its own JSON, which is how it refuses a dead token or code.
    #[error("Clover refused it")]
    Refused,
    /// The reply was a 400, 403 or 404. Clover has not acted, but that need not be the token's
    /// fault.
    #[error("Clover answered {0}")]
    Rejected(Rejection),
    /// The request got a 429 or never left, so it can be sent again as it is. `retry_after` is set
    /// only for a 429 or its pause.
    #[error("{cause}")]
    NotActedOn { cause: String, retry_after: Option<Duration> },
    /// The request failed in any other way. Clover may have acted, and a later try may work.
    #[error("{0}")]
    Inconclusive(String),
}

impl OauthError {
    /// Whether the same request may succeed later.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::NotActedOn { .. } | Self::Inconclusive(_))
    }

    /// Returns the least wait that Clover asked for, or zero if it asked for none.
    pub fn retry_after(&self) -> Duration {
        match self {
            Self::NotActedOn { retry_after: Some(wait), .. } => *wait,
            _ => Duration::ZERO,
        }
    }

    pub fn inconclusive(cause: impl Into<String>) -> Self {
        Self::Inconclusive(cause.into())
    }

    /// Returns the error for a request that never left.
    pub fn not_sent(cause: impl Into<String>) -> Self {
        Self::NotActedOn { cause: cause.into(), retry_after: None }
    }
}

/// A 400, 403 or 404 in reply to an OAuth request.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("{status}")]
pub struct Rejection {
    status: StatusCode,
    /// Whether the body is Clover's JSON error, which shows that the reply did not come from a
    /// gateway.
    pub is_clovers: bool,
}

/// Sends OAuth requests to Clover. Once a request has left, its reply is awaited for up to five
/// minutes, so a caller that cannot wait so long needs a deadline of its own.
pub struct OauthClient {
    settings: SharedSettings,
    dialer: Arc<Dialer>,
    clock: Clock,
    /// Cancelled when a reply might come only after the exit. No refresh or migration leaves after that.
    pub exiting: CancellationToken,
}

impl OauthClient {
    pub fn new(settings: SharedSettings, dialer: Arc<Dialer>, clock: Clock) -> Self {
        Self { settings, dialer, clock, exiting: CancellationToken::new() }
    }

    /// Sends a request to a token endpoint, and returns the reply whatever its status.
    pub async fn ask(&self, permit: Permit, request: &Request) -> Result<RawReply, OauthError> {
        let (head, body) = request.encode(&self.settings.load().app_id);
        let spends_token = matches!(request, Request::Refresh(_) | Request::Migration { .. });
        self.send(permit, self.finish(head, body.into())?, spends_token).await
    }

    /// Asks Clover whose token is in this `Authorization` header. Clover refuses to say unless the app
    /// has permission to read the merchant.
    pub async fn owner_of(
        &self,
        permit: Permit,
        bearer: HeaderValue,
    ) -> Result<MerchantId, OauthError> {
        self.read(permit, "/v3/merchants/current", bearer).await?.field("id")
    }

    /// Asks Clover which of the merchant's employees approved the app for this token. Clover refuses to
    /// say unless the app has permission to read employees.
    pub async fn employee_of(
        &self,
        permit: Permit,
        merchant: MerchantId,
        bearer: HeaderValue,
    ) -> Result<String, OauthError> {
        let path = format!("/v3/merchants/{merchant}/employees/current");
        self.read(permit, &path, bearer).await?.field("id")
    }

    async fn read(
        &self,
        permit: Permit,
        path: &str,
        bearer: HeaderValue,
    ) -> Result<RawReply, OauthError> {
        let head = http::Request::get(path).header(header::AUTHORIZATION, bearer);
        self.send(permit, self.finish(head, Bytes::new())?, false).await
    }

    /// Completes a request with its body and the headers that every OAuth request carries.
    fn finish(
        &self,
        request: http::request::Builder,
        body: Bytes,
    ) -> Result<http::Request<Full<Bytes>>, OauthError> {
        request
            .header(header::HOST, self.settings.load().hosts.api.host_header())
            .header(header::USER_AGENT, USER_AGENT)
            .header(header::ACCEPT, "application/json")
            .body(Full::new(body))
            .map_err(|error| OauthError::inconclusive(error.to_string()))
    }
}

impl RawReply {
    /// Reads a pair from the reply. The tokens' lives are measured against the reply's `Date`, since
    /// our clock may differ from Clover's.
    pub fn pair(&self) -> Result<Pair, OauthError> {
        let date = self.head.headers.get(header::DATE).and_then(|date| date.to_str().ok());
        let date = date.and_then(|date| httpdate::parse_http_date(date).ok()).map(unix_millis);
        Pair::from_reply(&self.body, self.head.status.is_success(), date, self.arrived_at)
            .ok_or_else(|| self.failure("pair of tokens"))
    }

    /// Parses the string field `name` of a successful JSON reply. Any other reply becomes an error.
    pub fn field<T: std::str::FromStr>(&self, name: &str) -> Result<T, OauthError> {
        let value = self.json();
        let field = value[name].as_str().filter(|_| self.head.status.is_success());
        field.and_then(|text| text.parse().ok()).ok_or_else(|| self.failure(&format!("`{name}`")))
    }

    /// Whether Clover says that the refused refresh token has been spent. It may not always say so.
    pub fn offers_recovery(&self) -> bool {
        self.head.headers.get("x-clover-recovery-available").is_some_and(|it| it == "true")
    }

    /// Returns the body as JSON, or null if it is not JSON.
    fn json(&self) -> Value {
        let body = self.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&self.body);
        serde_json::from_slice(body).unwrap_or_default()
    }

    /// Returns the error for a reply that does not hold what was `wanted`.
    fn failure(&self, wanted: &str) -> OauthError {
        // Only a 401 in Clover's JSON is a refusal. A gateway's 401 has a different body, and says
        // nothing about the grant.
        let is_clovers = self.json()["message"].is_string();
        match self.head.status {
            StatusCode::UNAUTHORIZED if is_clovers => OauthError::Refused,
            status @ (StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN | StatusCode::NOT_FOUND) => {
                OauthError::Rejected(Rejection { status, is_clovers })
            }
            status if status.is_success() => {
                OauthError::inconclusive(format!("Clover's reply held no {wanted}"))
            }
            status => match Throttled::from_reply(status, &self.head.headers) {
                Some(throttled) => OauthError::NotActedOn {
                    cause: format!("Clover answered {status}"),
                    retry_after: Some(throttled.retry_after.unwrap_or_default()),
                },
                None => OauthError::inconclusive(format!("Clover answered {status}")),
            },
        }
    }
}
