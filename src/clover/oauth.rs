//! The sidecar's own calls to Clover: the token endpoints, and asking whose a token is.
//!
//! Each call needs a [`Turn`], and gets a new connection: on a stale one, a refresh's outcome would
//! be unknown. No failure quotes a reply, which may hold a token.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use serde_json::{Value, json};

use super::{Dialer, Pair, Throttled, Turn, USER_AGENT};
use crate::clock::{Clock, UnixMillis, unix_millis};
use crate::config::{Flow, Live, Settings};
use crate::merchant::MerchantId;
use crate::secret::{AccessToken, AppSecret, Code, LegacyToken, RefreshToken, Verifier};
use crate::util::causes;

const MAX_REPLY: usize = 64 * 1024;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// Clover itself said no, and would again.
    #[error("Clover refused it")]
    Refused,
    /// Anything else. Clover may have acted, and a later try may work.
    #[error("{cause}")]
    Unknown { cause: String, retry_after: Option<Duration> },
}

impl Failure {
    pub fn unknown(cause: impl Into<String>) -> Self {
        Self::Unknown { cause: cause.into(), retry_after: None }
    }
}

/// What shows the token endpoint that a code is ours. Clover gets one or the other, never both.
#[derive(Clone)]
pub enum Proof {
    Secret(AppSecret),
    Verifier(Verifier),
}

impl Proof {
    /// The proof for one new authorization.
    pub fn fresh(settings: &Settings) -> Self {
        match &settings.app_secret {
            Some(secret) if settings.flow != Flow::Pkce => Self::Secret(secret.clone()),
            _ => Self::Verifier(Verifier::random()),
        }
    }
}

pub struct Oauth {
    pub settings: Live,
    pub dialer: Arc<Dialer>,
    pub clock: Clock,
}

struct Reply {
    body: Bytes,
    date: Option<UnixMillis>,
}

impl Oauth {
    pub async fn exchange(
        &self,
        turn: Box<dyn Turn>,
        code: &Code,
        proof: &Proof,
    ) -> Result<Pair, Failure> {
        let mut body = json!({"client_id": self.app_id(), "code": code});
        match proof {
            Proof::Secret(secret) => body["client_secret"] = json!(secret),
            Proof::Verifier(verifier) => body["code_verifier"] = json!(verifier),
        }
        self.pair(turn, "/oauth/v2/token", body).await
    }

    pub async fn refresh(
        &self,
        turn: Box<dyn Turn>,
        token: &RefreshToken,
    ) -> Result<Pair, Failure> {
        let body = json!({"client_id": self.app_id(), "refresh_token": token});
        self.pair(turn, "/oauth/v2/refresh", body).await
    }

    pub async fn recover(
        &self,
        turn: Box<dyn Turn>,
        token: &RefreshToken,
    ) -> Result<Pair, Failure> {
        let secret = self.settings.load().app_secret.clone();
        let secret = secret.ok_or_else(|| Failure::unknown("the App Secret was removed"))?;
        let body =
            json!({"client_id": self.app_id(), "client_secret": secret, "recovery_token": token});
        self.pair(turn, "/oauth/v2/recovery", body).await
    }

    /// Trades a legacy token for a code, which [`Self::exchange`] takes with the same proof.
    pub async fn migrate(
        &self,
        turn: Box<dyn Turn>,
        merchant: MerchantId,
        token: &LegacyToken,
        proof: &Proof,
    ) -> Result<Code, Failure> {
        let mut body =
            json!({"merchant_uuid": merchant, "app_uuid": self.app_id(), "auth_token": token});
        if let Proof::Verifier(verifier) = proof {
            body["code_challenge"] = json!(verifier.challenge());
        }
        field(&self.post(turn, "/oauth/token/migrate_v2", body).await?, "authorization_code")
    }

    pub async fn owner(
        &self,
        turn: Box<dyn Turn>,
        token: &AccessToken,
    ) -> Result<MerchantId, Failure> {
        let request = Request::builder()
            .uri("/v3/merchants/current")
            .header(header::AUTHORIZATION, token.bearer());
        field(&self.call(turn, request, Bytes::new()).await?, "id")
    }

    fn app_id(&self) -> String {
        self.settings.load().app_id.clone()
    }

    async fn pair(&self, turn: Box<dyn Turn>, path: &str, body: Value) -> Result<Pair, Failure> {
        let reply = self.post(turn, path, body).await?;
        Pair::from_reply(&reply.body, reply.date, self.clock.now().wall)
            .ok_or_else(|| Failure::unknown("Clover's reply held no pair of tokens"))
    }

    async fn post(&self, turn: Box<dyn Turn>, path: &str, body: Value) -> Result<Reply, Failure> {
        let request = Request::builder()
            .method(Method::POST)
            .uri(path)
            .header(header::CONTENT_TYPE, "application/json");
        self.call(turn, request, body.to_string().into()).await
    }

    async fn call(
        &self,
        mut turn: Box<dyn Turn>,
        request: http::request::Builder,
        body: Bytes,
    ) -> Result<Reply, Failure> {
        let settings = self.settings.load_full();
        let (api, config) = (&settings.hosts.api, &settings.config);
        let request = request
            .header(header::HOST, api.host_header())
            .header(header::USER_AGENT, USER_AGENT)
            .header(header::ACCEPT, "application/json")
            .body(Full::new(body))?;
        let exchange = async {
            let mut connection = self.dialer.open(api, config.proxy.connect_timeout.0).await?;
            if turn.is_overtaken() {
                return Err(Failure::unknown("Clover asked for a pause"));
            }
            turn.sending();
            let (head, body) = connection.send_request(request).await?.into_parts();
            // A 429 that names no limit may be the token endpoint's own: it must not pause calls.
            let throttled = Throttled::from_reply(head.status, &head.headers);
            turn.answered(throttled.filter(|throttled| throttled.limit.is_some()));
            let body = Limited::new(body, MAX_REPLY).collect().await;
            let body = body.map_err(|error| {
                Failure::unknown(format!("Clover's reply was cut short or too large: {error}"))
            })?;
            judge(&head, body.to_bytes(), throttled)
        };
        let timeout = config.store.lease.0 * 2 / 3;
        let late = || Failure::unknown(format!("Clover did not answer within {timeout:.0?}"));
        tokio::time::timeout(timeout, exchange).await.map_err(|_| late())?
    }
}

fn judge(
    head: &http::response::Parts,
    body: Bytes,
    throttled: Option<Throttled>,
) -> Result<Reply, Failure> {
    if head.status.is_success() {
        let date = head.headers.get(header::DATE).and_then(|date| date.to_str().ok());
        let date = date.and_then(|date| httpdate::parse_http_date(date).ok()).map(unix_millis);
        return Ok(Reply { body, date });
    }
    // A gateway's 401 is not in Clover's JSON, and says nothing about the grant.
    let is_clovers = serde_json::from_slice::<Value>(&body).is_ok_and(|v| v["message"].is_string());
    if head.status == StatusCode::UNAUTHORIZED && is_clovers {
        return Err(Failure::Refused);
    }
    Err(Failure::Unknown {
        cause: format!("Clover answered {}", head.status),
        retry_after: throttled.and_then(|throttled| throttled.retry_after),
    })
}

fn field<T: std::str::FromStr>(reply: &Reply, name: &str) -> Result<T, Failure> {
    let value = serde_json::from_slice::<Value>(&reply.body).unwrap_or_default();
    let field = value[name].as_str().and_then(|text| text.parse().ok());
    field.ok_or_else(|| Failure::unknown(format!("Clover's reply held no `{name}`")))
}

macro_rules! unknown_from {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::unknown(causes(&error))
            }
        }
    )*};
}
unknown_from!(http::Error, hyper::Error, super::Unreachable);
