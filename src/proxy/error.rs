//! The sidecar's own errors, and the one place that turns them into replies.
//!
//! An error is a 401 only in drop-in mode, because an SDK takes a 401 to mean that its own token is
//! bad. The messages say whether Clover may have acted, and what to do next.

use std::borrow::Cow;
use std::time::Duration;

use http::{StatusCode, header};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use strum::{EnumIter, IntoStaticStr};

use super::headers;
use crate::clover::Route;
use crate::config::ConnectUrls;
use crate::consent::ConsentFailure;
use crate::dial::Unreachable;
use crate::grant::{ChangeError, TokenError};
use crate::merchant::MerchantId;
use crate::oauth::OauthError;
use crate::pace::Busy;
use crate::server::Refusal;
use crate::server::page::{self, Reply, add_header};
use crate::util::error_chain;

/// Why a call is cut short when `shutdown.timeout` has passed.
pub const EXITING: &str = "the sidecar had to exit";

/// The code that a reply gives in `Clover-Sidecar-Error`, which is also the `code` label in
/// metrics.
#[derive(Clone, Copy, Debug, EnumIter, IntoStaticStr, JsonSchema)]
#[strum(serialize_all = "snake_case")]
#[schemars(rename_all = "snake_case")]
pub enum ErrorCode {
    BadRequest,
    MerchantRequired,
    MerchantConflict,
    ConsentFailed,
    Unauthorized,
    Forbidden,
    RateLimited,
    UpstreamUnreachable,
    UpstreamFailed,
    UpstreamTimeout,
    NotConnected,
    ConsentRequired,
    TokenUnavailable,
    StoreUnavailable,
}

/// The body of the sidecar's own errors.
#[derive(Serialize, JsonSchema)]
pub struct ErrorBody<'a> {
    // Clover's Node SDK sees a failure only by this outer `message`, and needs `error.type`.
    message: &'a str,
    error: ErrorDetail<'a>,
}

#[derive(Serialize, JsonSchema)]
struct ErrorDetail<'a> {
    r#type: &'a str,
    #[schemars(with = "ErrorCode")]
    code: &'a str,
    /// It is there if the code is `consent_failed`, and then the message is fit for a merchant to read.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<ConsentFailure>,
    message: &'a str,
}

/// Why the sidecar answers a call with an error of its own.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    BadRequest(Cow<'static, str>),
    #[error(
        "the call names no merchant. Put the id in the path, send X-Clover-Merchant-Id, or use \
         `merchant:<ID>` as the token. For one shop, set CLOVER_SIDECAR_MERCHANTS_DEFAULT to its id"
    )]
    MerchantRequired,
    #[error("the call names two merchants, {0} and {1}; its path, headers and token must agree")]
    MerchantConflict(MerchantId, MerchantId),
    #[error(transparent)]
    ConsentFailed(ConsentFailure),
    /// One of the sidecar's own routes has met a failure that may pass. The text says what is not done.
    #[error("{1}, because {0}; the request is safe to repeat")]
    Unfinished(TokenError, &'static str),
    /// A token, code or key is missing or wrong. This happens only in drop-in mode.
    #[error("{0}")]
    Unauthorized(Cow<'static, str>),
    /// A token request does not show that it comes from this Clover app.
    #[error(transparent)]
    Client(ClientFault),
    /// The merchant has no grant, or it has lapsed. This happens only in drop-in mode, where the
    /// application expects to learn of it from a 401.
    #[error("{0}; the merchant must connect again")]
    GrantEnded(TokenError),
    /// The call asked `/_sidecar/` for the state of a merchant that the sidecar does not know.
    #[error("the merchant is not connected")]
    NoSuchMerchant,
    /// The sidecar will not do what the call asks, most often because of a guard or the allow list.
    #[error("{0}")]
    Forbidden(Cow<'static, str>),
    #[error("the caller key is missing or wrong; send it in Clover-Sidecar-Key")]
    NoCallerKey,
    /// The caller key is missing, and the client has the sidecar as its `HTTP_PROXY`.
    #[error(
        "the caller key is missing or wrong; send it as the proxy's password, with any user name"
    )]
    NoProxyLogin,
    /// One of the sidecar's limits or of Clover's left no room for the call.
    #[error("{reason}; Clover has not acted on the call, so try again later")]
    RateLimited { reason: Cow<'static, str>, retry_after: Duration },
    /// No byte of the call left for Clover.
    #[error("{0}; nothing was sent, so the call is safe to repeat")]
    Unreachable(String),
    /// The call may have reached Clover, but no usable reply came back.
    #[error("{0}; Clover may have acted, so check before repeating a write")]
    Failed(String),
    /// The call may have reached Clover, but time ran out before a reply came.
    #[error("{0}; Clover may have acted, so check before repeating a write")]
    Timeout(String),
    /// A REST Pay call ended in [`Self::Failed`] or [`Self::Timeout`]. It is answered with 500,
    /// because in REST Pay a 502 or a 504 invites the client to repeat the call.
    #[error(transparent)]
    OutcomeUnknown(Box<Self>),
    #[error(
        "the caller closed its side of the connection while the call was waiting, so it was not \
         sent"
    )]
    HungUp,
    /// Clover refused a token that has since been replaced, and the sidecar cannot send the call again.
    #[error(
        "the merchant's token had to be renewed, and this call could not be replayed; Clover has \
         not acted on it, so it is safe to repeat"
    )]
    NotReplayed,
    /// There is no token for the merchant.
    #[error(transparent)]
    NoToken(#[from] TokenError),
}

#[derive(Debug, thiserror::Error)]
pub enum ClientFault {
    #[error(
        "client_id is missing, or is not this sidecar's clover.app_id; a body must be plain JSON or a \
         URL-encoded form"
    )]
    WrongId,
    #[error("client_secret must be the App Secret or the sidecar's caller key")]
    WrongSecret,
    #[error(
        "the request needs a code_verifier or the App Secret, or the sidecar needs that secret \
         (clover.app_secret_file)"
    )]
    NoSecret,
}

impl Error {
    /// Returns the error for a limit that may have room again at any moment.
    pub fn busy(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::RateLimited { reason: reason.into(), retry_after: Duration::ZERO }
    }

    /// Returns the error for a caller's body that broke off, while it was buffered or as it
    /// streamed.
    pub fn unreadable_body(error: &hyper::Error) -> Self {
        Self::BadRequest(format!("the body cannot be read: {}", error_chain(error)).into())
    }

    /// Turns a failure or a timeout into [`Self::OutcomeUnknown`], if the route waits for a
    /// customer.
    pub fn for_route(self, route: &Route) -> Self {
        match self {
            Self::Failed(_) | Self::Timeout(_) if route.waits_for_customer => {
                Self::OutcomeUnknown(self.into())
            }
            other => other,
        }
    }

    /// Puts the error in the form that this kind of caller expects.
    ///
    /// In drop-in mode, a missing or lapsed grant becomes a 401. For a client that has the sidecar as
    /// its proxy, a missing caller key becomes a challenge, without which some send no login.
    pub fn for_caller(self, is_drop_in: bool, is_proxy_client: bool) -> Self {
        use TokenError::{ConsentRequired, NotConnected};
        match self {
            Self::NoToken(error @ (NotConnected | ConsentRequired(_))) if is_drop_in => {
                Self::GrantEnded(error)
            }
            Self::NoCallerKey | Self::Client(ClientFault::WrongSecret) if is_proxy_client => {
                Self::NoProxyLogin
            }
            other => other,
        }
    }

    /// Builds the JSON reply for this error, in the shape of Clover's own errors.
    pub fn reply(&self, urls: &ConnectUrls, merchant: Option<MerchantId>) -> Reply {
        let (message, reason) = match *self {
            Self::ConsentFailed(reason) => (reason.to_string(), Some(reason)),
            _ => (self.message(urls, merchant), None),
        };
        let (message, (_, code)) = (&message, self.status_and_code());
        let error = ErrorDetail { r#type: "api_error", code, reason, message };
        self.reply_with(&ErrorBody { message, error })
    }

    /// Builds the reply for a library that follows RFC 6749, which needs `error` to be one of the
    /// words of its section 5.2. The status stays the one that Clover's other clients go by.
    pub fn rfc_6749_reply(&self, urls: &ConnectUrls, merchant: Option<MerchantId>) -> Reply {
        let error = match self {
            Self::Client(_) | Self::NoCallerKey | Self::NoProxyLogin => "invalid_client",
            Self::Unauthorized(_) | Self::GrantEnded(_) => "invalid_grant",
            Self::Forbidden(_) => "unauthorized_client",
            _ if self.status_and_code().0 == StatusCode::BAD_REQUEST => "invalid_request",
            _ => "temporarily_unavailable",
        };
        let message = self.message(urls, merchant);
        let is_allowed = |c: char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
        let description = message.replace(|c| !is_allowed(c), "'");
        self.reply_with(
            &json!({"error": error, "error_description": description, "message": message}),
        )
    }

    fn message(&self, urls: &ConnectUrls, merchant: Option<MerchantId>) -> String {
        format!("clover-sidecar: {}", self.advice(urls, merchant))
    }

    fn reply_with(&self, body: &impl Serialize) -> Reply {
        let (status, code) = self.status_and_code();
        let mut reply = page::json(status, body);
        add_header(&mut reply, headers::ERROR, code);
        if status == StatusCode::UNAUTHORIZED {
            add_header(&mut reply, header::WWW_AUTHENTICATE, "Bearer");
        }
        if status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            add_header(&mut reply, header::PROXY_AUTHENTICATE, r#"Basic realm="clover-sidecar""#);
        }
        if let Self::RateLimited { retry_after, .. } = self {
            let seconds = retry_after.as_millis().div_ceil(1000).max(1);
            add_header(&mut reply, header::RETRY_AFTER, &seconds.to_string());
        }
        reply
    }

    /// Returns the reply's status, and the name of its [`ErrorCode`].
    pub fn status_and_code(&self) -> (StatusCode, &'static str) {
        const UNAVAILABLE: StatusCode = StatusCode::SERVICE_UNAVAILABLE;
        let (status, code) = match self {
            Self::BadRequest(_) | Self::Client(ClientFault::WrongId | ClientFault::NoSecret) => {
                (StatusCode::BAD_REQUEST, ErrorCode::BadRequest)
            }
            Self::MerchantRequired => (StatusCode::BAD_REQUEST, ErrorCode::MerchantRequired),
            Self::MerchantConflict(..) => (StatusCode::BAD_REQUEST, ErrorCode::MerchantConflict),
            Self::ConsentFailed(_) => (StatusCode::BAD_REQUEST, ErrorCode::ConsentFailed),
            Self::Unauthorized(_) | Self::Client(ClientFault::WrongSecret) => {
                (StatusCode::UNAUTHORIZED, ErrorCode::Unauthorized)
            }
            Self::GrantEnded(TokenError::NotConnected) => {
                (StatusCode::UNAUTHORIZED, ErrorCode::NotConnected)
            }
            Self::GrantEnded(_) => (StatusCode::UNAUTHORIZED, ErrorCode::ConsentRequired),
            Self::NoSuchMerchant => (StatusCode::NOT_FOUND, ErrorCode::NotConnected),
            Self::Forbidden(_) | Self::NoCallerKey => (StatusCode::FORBIDDEN, ErrorCode::Forbidden),
            Self::NoProxyLogin => (StatusCode::PROXY_AUTHENTICATION_REQUIRED, ErrorCode::Forbidden),
            Self::OutcomeUnknown(cause) => {
                return (StatusCode::INTERNAL_SERVER_ERROR, cause.status_and_code().1);
            }
            Self::RateLimited { .. } | Self::HungUp => {
                (StatusCode::TOO_MANY_REQUESTS, ErrorCode::RateLimited)
            }
            Self::Unreachable(_) => (StatusCode::BAD_GATEWAY, ErrorCode::UpstreamUnreachable),
            Self::Failed(_) => (StatusCode::BAD_GATEWAY, ErrorCode::UpstreamFailed),
            Self::Timeout(_) => (StatusCode::GATEWAY_TIMEOUT, ErrorCode::UpstreamTimeout),
            Self::NoToken(TokenError::NotConnected) => (UNAVAILABLE, ErrorCode::NotConnected),
            Self::NoToken(TokenError::ConsentRequired(_)) => {
                (UNAVAILABLE, ErrorCode::ConsentRequired)
            }
            Self::NoToken(TokenError::StoreUnavailable(_))
            | Self::Unfinished(TokenError::StoreUnavailable(_), _) => {
                (UNAVAILABLE, ErrorCode::StoreUnavailable)
            }
            Self::NotReplayed
            | Self::Unfinished(..)
            | Self::NoToken(TokenError::TokenUnavailable(_) | TokenError::Exported) => {
                (UNAVAILABLE, ErrorCode::TokenUnavailable)
            }
        };
        (status, code.into())
    }

    /// Whether Clover may have carried the call out.
    pub fn may_have_acted(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::Timeout(_) | Self::OutcomeUnknown(_))
    }

    /// Returns the message for the caller. If the merchant has to connect, it includes the link.
    fn advice(&self, urls: &ConnectUrls, merchant: Option<MerchantId>) -> String {
        let Self::NoToken(error) = self else { return self.to_string() };
        let who = merchant.map_or("the merchant".into(), |id| format!("merchant {id}"));
        let link = urls.connect(merchant);
        match error {
            TokenError::NotConnected => format!("{who} is not connected; connect at {link}"),
            TokenError::ConsentRequired(why) => {
                format!("{who} must consent again ({why}); connect at {link}")
            }
            TokenError::Exported => format!("there is no token for {who}: {error}"),
            TokenError::TokenUnavailable(why) | TokenError::StoreUnavailable(why) => format!(
                "there is no token for {who} at the moment ({why}); Clover has not acted on the \
                 call, so try again later"
            ),
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let why = refusal.to_string();
        match refusal {
            Refusal::TooManyConnections
            | Refusal::TooManyLargeHeads
            | Refusal::TooManyLargeBodies => Self::busy(why),
            _ => Self::BadRequest(why.into()),
        }
    }
}

impl From<ChangeError> for Error {
    fn from(error: ChangeError) -> Self {
        use ChangeError::*;
        let why = error.to_string();
        match error {
            Token(error) => error.into(),
            Unsaved(_) => TokenError::StoreUnavailable(why).into(),
            MayBeSpent => TokenError::TokenUnavailable(why).into(),
            WrongPlaceholder => Self::Unauthorized(why.into()),
            Busy => Self::busy(why),
            Abandoned => Self::HungUp,
            Clover(OauthError::Refused) => {
                Self::Unauthorized("Clover refused the authorization code".into())
            }
            Clover(OauthError::NotActedOn { retry_after: Some(retry_after), .. }) => {
                Self::RateLimited { reason: why.into(), retry_after }
            }
            Clover(OauthError::NotActedOn { .. }) => Self::Unreachable(why),
            Clover(_) => Self::Failed(why),
            Slow => Self::Timeout(why),
            _ => Self::Forbidden(why.into()),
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
