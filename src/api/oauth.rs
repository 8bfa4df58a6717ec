//! Takes the application's requests to Clover's OAuth endpoints, in drop-in mode, and decides which
//! App Secret each may use.

mod reply;
pub mod request;

use std::str::FromStr;
use std::sync::Arc;

use http::request::Parts;
use http::{Method, StatusCode};
use hyper::body::Incoming;

use self::request::TokenRequest;
use super::Api;
use crate::config::Settings;
use crate::custody::requests::{Asked, TokenAnswer};
use crate::oauth::{ClientAuth, GateKind, Request};
use crate::proxy::error::{ClientFault, Error};
use crate::proxy::observe::{CallRecord, PassedThrough};
use crate::proxy::{guard, target};
use crate::secret::{AppSecret, Key, RefreshToken};
use crate::server::page::{self, Reply};
use crate::server::{Client, read_text};

const LACKS_SECRET: &str = "the application has sent a client_secret, and the sidecar has no App Secret, \
    so one lost reply from Clover would disconnect a merchant; set CLOVER_APP_SECRET to that secret";

/// One of Clover's OAuth endpoints that drop-in mode answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Endpoint {
    Authorize,
    Token,
    LegacyToken,
    Refresh,
    Recovery,
    Migration,
}

impl Endpoint {
    /// Returns the endpoint that a request is for. Any other request under `/oauth/` gets `None`,
    /// and the route guard then refuses it.
    pub fn of(head: &Parts) -> Option<Self> {
        match (&head.method, head.uri.path().strip_prefix("/oauth/")?.trim_end_matches('/')) {
            (&Method::GET, "authorize" | "v2/authorize") => Some(Self::Authorize),
            (&Method::POST, "v2/token") => Some(Self::Token),
            (&Method::POST | &Method::GET, "token") => Some(Self::LegacyToken),
            (&Method::POST, "v2/refresh") => Some(Self::Refresh),
            (&Method::POST, "v2/recovery") => Some(Self::Recovery),
            (&Method::POST, "token/migrate_v2") => Some(Self::Migration),
            _ => None,
        }
    }
}

impl Api {
    pub(super) async fn answer_token_request(
        &self,
        endpoint: Endpoint,
        (head, body): (Parts, Incoming),
        client: &Client,
        settings: &Settings,
        record: &mut CallRecord<'_>,
    ) -> Result<Reply, Error> {
        let body = read_text(body, client).await?;
        let fields = TokenRequest::parse(&head, &body).map_err(bad_request)?;
        record.follows_rfc_6749 = fields.grant_type.is_some();
        let request = request_for_clover(endpoint, &fields, &head, settings)?;
        if settings.app_secret.is_none()
            && !settings.policy.keeps_nobody()
            && app_secret(&fields, &head, settings).is_ok()
        {
            self.lacks_secret.call_once(|| tracing::warn!("{LACKS_SECRET}"));
        }
        let gate = match &request {
            Request::Refresh(token) | Request::Recovery(token, _)
                if self.proxy.strangers.knows(token.expose()) =>
            {
                GateKind::IssuedTokens
            }
            _ => GateKind::UnknownTokens,
        };
        let caller = client.hang_up_probe();
        let claimed = fields.merchant_id.filter(|_| endpoint == Endpoint::LegacyToken);
        let asked =
            Asked { request, claimed: claimed.and_then(|id| id.parse().ok()), gate, caller };

        let answer = self.custody.answer(asked).await?;
        match &answer {
            TokenAnswer::Placeholder { merchant, .. } => record.merchant = Some(*merchant),
            TokenAnswer::Pair { merchant, pair } => {
                record.merchant = *merchant;
                self.proxy.strangers.learn_of(pair);
            }
            TokenAnswer::Clovers(reply) => {
                self.proxy.observer.count_passed_through(PassedThrough::TokenRequest);
                if let Ok(pair) = reply.pair() {
                    record.merchant = pair.merchant();
                    self.proxy.strangers.learn_of(&pair);
                }
            }
            TokenAnswer::Code(_) => {}
        }
        Ok(reply::reply(answer, self.services.clock.wall(), settings))
    }
}

/// Returns the request that the application's fields stand for.
fn request_for_clover(
    endpoint: Endpoint,
    fields: &TokenRequest,
    head: &Parts,
    settings: &Settings,
) -> Result<Request, Error> {
    if fields.client_id.as_ref() != Some(&settings.app_id) {
        return Err(Error::Client(ClientFault::WrongId));
    }
    let secret = || app_secret(fields, head, settings);
    let refresh_token = |field: &Option<String>, expected| {
        field.as_deref().and_then(RefreshToken::as_issued).ok_or_else(|| bad_request(expected))
    };
    Ok(match endpoint {
        Endpoint::Migration => Request::Migration {
            merchant: required(&fields.merchant_id, "merchant_uuid")?,
            token: required(&fields.auth_token, "auth_token")?,
            challenge: fields.code_challenge.clone(),
        },
        Endpoint::Recovery => Request::Recovery(
            refresh_token(&fields.recovery_token, "expected a recovery_token")?,
            secret()?,
        ),
        Endpoint::LegacyToken if fields.code.is_some() => {
            Request::LegacyExchange(required(&fields.code, "code")?, secret()?)
        }
        Endpoint::Token if fields.code.is_some() => {
            let code = required(&fields.code, "code")?;
            let client_auth = match fields.code_verifier {
                Some(_) => ClientAuth::Verifier(required(&fields.code_verifier, "code_verifier")?),
                None => ClientAuth::Secret(secret()?),
            };
            match fields.no_refresh_token.as_ref().is_some_and(|it| it.eq_ignore_ascii_case("true"))
            {
                true => Request::SignIn(code, client_auth),
                false => Request::Exchange(code, client_auth),
            }
        }
        _ => Request::Refresh(refresh_token(
            &fields.refresh_token,
            "expected a code or a refresh_token",
        )?),
    })
}

/// Returns the App Secret that the request goes to Clover with: the sidecar's, or else the
/// application's own. To borrow the sidecar's, a request needs the caller key, if there is one.
fn app_secret(
    fields: &TokenRequest,
    head: &Parts,
    settings: &Settings,
) -> Result<Arc<AppSecret>, Error> {
    let offered = fields.client_secret.as_deref();
    let is_key = |key: &Key| in_either_spelling(offered, |it| key.matches(it));
    let Some(ours) = &settings.app_secret else {
        let own = offered.filter(|_| !settings.caller_key.as_ref().is_some_and(is_key));
        return own
            .and_then(|own| own.parse().ok())
            .map(Arc::new)
            .ok_or(Error::Client(ClientFault::NoSecret));
    };
    let has_it_already = in_either_spelling(offered, |it| ours.matches(it));
    let may_borrow = has_it_already
        || guard::accepted_keys(settings).any(is_key)
        || guard::caller_key(&head.headers, settings).is_ok();
    may_borrow.then(|| ours.clone()).ok_or(Error::Client(ClientFault::WrongSecret))
}

/// Redirects a merchant's browser to Clover's consent page. If every merchant is kept, it refuses
/// `response_type=token`, which would give the application a real token.
pub fn redirect_to_clover(
    Parts { uri, headers, .. }: &Parts,
    settings: &Settings,
) -> Result<Reply, Error> {
    let query = uri.query().unwrap_or_default();
    let asks_for_token = form_urlencoded::parse(query.as_bytes()).any(|(name, value)| {
        name.eq_ignore_ascii_case("response_type") && value.to_ascii_lowercase().contains("token")
    });
    if asks_for_token && settings.policy.keeps_everyone() {
        let why = "response_type=token would give the application a real token; ask for a code";
        return Err(Error::Forbidden(why.into()));
    }
    let unset = || Error::Unreachable("clover.urls.authorize is not set".into());
    let origin = settings.hosts.authorize.as_ref().ok_or_else(unset)?;
    // These parameters are removed, because Clover's consent page takes none of them and the
    // redirect must not show them to a browser.
    let is_secret = |pair: &str| {
        ["client_secret", "code", "access_token", "refresh_token"]
            .iter()
            .any(|name| target::is_named(pair, name))
    };
    let kept: Vec<_> = target::parameters(uri).filter(|pair| !is_secret(pair)).collect();
    let mut reply =
        page::redirect_to_clover(&format!("{origin}{}?{}", uri.path(), kept.join("&")), headers);
    *reply.status_mut() = StatusCode::FOUND;
    Ok(reply)
}

/// Returns whether `offered` matches as it is or once URL-decoded. OAuth libraries differ on whether
/// they escape the secret in Basic auth.
fn in_either_spelling(offered: Option<&str>, matches: impl Fn(&[u8]) -> bool) -> bool {
    let Some(offered) = offered else { return false };
    let escaped = format!("key={offered}");
    let mut unescaped = form_urlencoded::parse(escaped.as_bytes());
    matches(offered.as_bytes()) || unescaped.any(|(_, offered)| matches(offered.as_bytes()))
}

fn required<T: FromStr<Err: std::fmt::Display>>(
    field: &Option<String>,
    name: &str,
) -> Result<T, Error> {
    let parsed = field.as_deref().unwrap_or_default().parse();
    parsed.map_err(|why| Error::BadRequest(format!("{name}: {why}").into()))
}

fn bad_request(why: &'static str) -> Error {
    Error::BadRequest(why.into())
}
