//! The sidecar's own requests to Clover: the token endpoints, and asking whose a token is.
//!
//! Each request needs a [`Permit`], and gets a new connection: on a stale one, a refresh's outcome would
//! be unknown. No failure quotes a reply, which may hold a token.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use serde_json::{Value, json};

use crate::clock::{Clock, UnixMillis, unix_millis};
use crate::clover::{Pair, Throttled, USER_AGENT};
use crate::config::{Flow, Settings, SharedSettings};
use crate::dial::{Dialer, Unreachable};
use crate::merchant::MerchantId;
use crate::pace::Permit;
use crate::secret::{AccessToken, AppSecret, Code, LegacyToken, RefreshToken, Verifier};
use crate::util::error_chain;

const MAX_REPLY: usize = 64 * 1024;

#[derive(Clone, Debug, thiserror::Error)]
pub enum OauthError {
    /// Clover itself said no, and would again.
    #[error("Clover refused it")]
    Refused,
    /// Anything else. Clover may have acted, and a later try may work.
    #[error("{cause}")]
    Inconclusive { cause: String, retry_after: Option<Duration> },
}

impl OauthError {
    pub fn inconclusive(cause: impl Into<String>) -> Self {
        Self::Inconclusive { cause: cause.into(), retry_after: None }
    }
}

/// What shows the token endpoint that a code is ours. Clover gets one or the other, never both.
#[derive(Clone)]
pub enum ClientAuth {
    Secret(AppSecret),
    Verifier(Verifier),
}

impl ClientAuth {
    /// What authenticates one new authorization.
    pub fn fresh(settings: &Settings) -> Self {
        match &settings.app_secret {
            Some(secret) if settings.flow != Flow::Pkce => Self::Secret(secret.clone()),
            _ => Self::Verifier(Verifier::random()),
        }
    }
}

pub struct OauthClient {
    settings: SharedSettings,
    dialer: Arc<Dialer>,
    clock: Clock,
}

struct Success {
    body: Bytes,
    date: Option<UnixMillis>,
}

impl OauthClient {
    pub fn new(settings: SharedSettings, dialer: Arc<Dialer>, clock: Clock) -> Self {
        Self { settings, dialer, clock }
    }

    pub async fn exchange(
        &self,
        permit: Permit,
        code: &Code,
        client_auth: &ClientAuth,
    ) -> Result<Pair, OauthError> {
        let mut body = json!({"client_id": self.app_id(), "code": code});
        match client_auth {
            ClientAuth::Secret(secret) => body["client_secret"] = json!(secret),
            ClientAuth::Verifier(verifier) => body["code_verifier"] = json!(verifier),
        }
        self.pair(permit, "/oauth/v2/token", body).await
    }

    pub async fn refresh(&self, permit: Permit, token: &RefreshToken) -> Result<Pair, OauthError> {
        let body = json!({"client_id": self.app_id(), "refresh_token": token});
        self.pair(permit, "/oauth/v2/refresh", body).await
    }

    pub async fn recover(&self, permit: Permit, token: &RefreshToken) -> Result<Pair, OauthError> {
        let secret = self.settings.load().app_secret.clone();
        let secret =
            secret.ok_or_else(|| OauthError::inconclusive("the App Secret was removed"))?;
        let body =
            json!({"client_id": self.app_id(), "client_secret": secret, "recovery_token": token});
        self.pair(permit, "/oauth/v2/recovery", body).await
    }

    /// Trades a legacy token for a code, which [`Self::exchange`] takes with the same `client_auth`.
    pub async fn migrate(
        &self,
        permit: Permit,
        merchant: MerchantId,
        token: &LegacyToken,
        client_auth: &ClientAuth,
    ) -> Result<Code, OauthError> {
        let mut body =
            json!({"merchant_uuid": merchant, "app_uuid": self.app_id(), "auth_token": token});
        if let ClientAuth::Verifier(verifier) = client_auth {
            body["code_challenge"] = json!(verifier.challenge());
        }
        field(&self.post(permit, "/oauth/token/migrate_v2", body).await?, "authorization_code")
    }

    pub async fn owner(
        &self,
        permit: Permit,
        token: &AccessToken,
    ) -> Result<MerchantId, OauthError> {
        let request = Request::builder()
            .uri("/v3/merchants/current")
            .header(header::AUTHORIZATION, token.bearer());
        field(&self.send(permit, request, Bytes::new()).await?, "id")
    }

    fn app_id(&self) -> String {
        self.settings.load().app_id.clone()
    }

    async fn pair(&self, permit: Permit, path: &str, body: Value) -> Result<Pair, OauthError> {
        let reply = self.post(permit, path, body).await?;
        Pair::from_reply(&reply.body, reply.date, self.clock.now().wall)
            .ok_or_else(|| OauthError::inconclusive("Clover's reply held no pair of tokens"))
    }

    async fn post(&self, permit: Permit, path: &str, body: Value) -> Result<Success, OauthError> {
        let request = Request::builder()
            .method(Method::POST)
            .uri(path)
            .header(header::CONTENT_TYPE, "application/json");
        self.send(permit, request, body.to_string().into()).await
    }

    async fn send(
        &self,
        mut permit: Permit,
        request: http::request::Builder,
        body: Bytes,
    ) -> Result<Success, OauthError> {
        let settings = self.settings.load_full();
        let (api, config) = (&settings.hosts.api, &settings.config);
        let request = request
            .header(header::HOST, api.host_header())
            .header(header::USER_AGENT, USER_AGENT)
            .header(header::ACCEPT, "application/json")
            .body(Full::new(body))?;
        let exchange = async {
            let mut connection = self.dialer.open(api, config.proxy.connect_timeout.0).await?;
            if permit.is_paused() {
                return Err(OauthError::inconclusive("Clover asked for a pause"));
            }
            permit.mark_sent();
            let (head, body) = connection.send_request(request).await?.into_parts();
            // A 429 that names no limit may be the token endpoint's own: it must not pause calls.
            let throttled = Throttled::from_reply(head.status, &head.headers);
            permit.mark_answered(throttled.filter(|throttled| throttled.limit.is_some()));
            let body = Limited::new(body, MAX_REPLY).collect().await;
            let body = body.map_err(|error| {
                OauthError::inconclusive(format!(
                    "Clover's reply was cut short or too large: {error}"
                ))
            })?;
            classify(&head, body.to_bytes(), throttled)
        };
        let timeout = settings.lease_time().to_answer();
        let late =
            || OauthError::inconclusive(format!("Clover did not answer within {timeout:.0?}"));
        tokio::time::timeout(timeout, exchange).await.map_err(|_| late())?
    }
}

fn classify(
    head: &http::response::Parts,
    body: Bytes,
    throttled: Option<Throttled>,
) -> Result<Success, OauthError> {
    if head.status.is_success() {
        let date = head.headers.get(header::DATE).and_then(|date| date.to_str().ok());
        let date = date.and_then(|date| httpdate::parse_http_date(date).ok()).map(unix_millis);
        return Ok(Success { body, date });
    }
    // A gateway's 401 is not in Clover's JSON, and says nothing about the grant.
    let is_clovers = serde_json::from_slice::<Value>(&body).is_ok_and(|v| v["message"].is_string());
    if head.status == StatusCode::UNAUTHORIZED && is_clovers {
        return Err(OauthError::Refused);
    }
    Err(OauthError::Inconclusive {
        cause: format!("Clover answered {}", head.status),
        retry_after: throttled.and_then(|throttled| throttled.retry_after),
    })
}

fn field<T: std::str::FromStr>(reply: &Success, name: &str) -> Result<T, OauthError> {
    let value = serde_json::from_slice::<Value>(&reply.body).unwrap_or_default();
    let field = value[name].as_str().and_then(|text| text.parse().ok());
    field.ok_or_else(|| OauthError::inconclusive(format!("Clover's reply held no `{name}`")))
}

macro_rules! inconclusive_from {
    ($($error:ty),*) => {$(
        impl From<$error> for OauthError {
            fn from(error: $error) -> Self {
                Self::inconclusive(error_chain(&error))
            }
        }
    )*};
}
inconclusive_from!(http::Error, hyper::Error, Unreachable);
