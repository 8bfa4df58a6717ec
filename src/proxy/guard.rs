//! The guards, which decide who may call the proxy and what they may ask for. Every refusal says
//! which guard made it.

use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Method, header};

use super::error::Error;
use super::tokens::tokens;
use super::{headers, path, target};
use crate::clover::{Credential, METHODS, Route};
use crate::config::{Listen, Settings};
use crate::secret::{Key, Placeholder};
use crate::server::{Peer, browser};
use crate::util::is_loopback;

/// The headers that some servers let replace a request's method. They are refused, because they could
/// undo what the guards checked, and without them the call would mean something else.
const OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// Checks who is calling, and for which host. It keeps out callers that lack the caller key, web
/// pages that a browser on this machine has open, and calls for hosts other than Clover's.
pub fn caller(
    head: &Parts,
    peer: Peer,
    address: &Listen,
    settings: &Settings,
) -> Result<(), Error> {
    // In drop-in mode a placeholder is proof by itself, so only the calls that need the caller key
    // are checked for it, later.
    if !settings.policy.is_drop_in() {
        caller_key(&head.headers, settings)?;
    }
    if head.method == Method::CONNECT && head.uri.authority().is_none_or(|to| is_tls(to, settings))
    {
        return forbid(
            "CONNECT is refused, because no token can be added inside TLS; call Clover's URLs with \
             http://, and the sidecar adds TLS",
        );
    }
    if browser::is_foreign_page(&head.headers) {
        return forbid("the browser guard refuses calls from other sites (Origin, Sec-Fetch-Site)");
    }
    // DNS rebinding gives a web page neither the caller key nor a Unix socket, so with either of
    // those a caller may use any `Host`.
    let is_trusted = settings.caller_key.is_some() || peer == Peer::Socket;
    let is_ours = |host: &Authority| is_loopback(host.host()) || is_clover(host, settings);
    // A client that has the sidecar as both its base URL and its `HTTP_PROXY` names the sidecar
    // itself as the target.
    let is_sidecar =
        |to: &Authority| settings.is_own_proxy(address, to.host(), to.port_u16().unwrap_or(80));
    match head.uri.authority() {
        Some(wanted) if is_clover(wanted, settings) || is_sidecar(wanted) => Ok(()),
        Some(_) => forbid("this proxy reaches only Clover's hosts; list any other in NO_PROXY"),
        None if is_trusted || browser::is_addressed_to(&head.headers, is_ours) => Ok(()),
        None => {
            forbid("the rebinding guard refuses this Host; call localhost, or set a caller key")
        }
    }
}

/// Refuses a call whose method or path Clover might read differently from the guards.
pub fn unambiguous(head: &Parts) -> Result<(), Error> {
    if !METHODS.contains(&head.method) {
        let [others @ .., last] = METHODS.map(|method| method.to_string());
        let only = format!("only {} and {last} are forwarded", others.join(", "));
        return Err(Error::Forbidden(only.into()));
    }
    let is_override = |name: &str| {
        let dashed = || name.bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
        OVERRIDES.iter().any(|known| dashed().eq(known.bytes()))
    };
    let mut parameters = target::parameters(&head.uri).flat_map(|pair| pair.split(';'));
    if head.headers.keys().any(|name| is_override(name.as_str()))
        || parameters.any(|pair| target::is_named(pair, "_method"))
    {
        return forbid("method overrides are refused; send the real method");
    }
    path::check(head.uri.path()).map_err(|why| Error::Forbidden(why.to_string().into()))
}

/// Refuses routes that are never forwarded, notifications that lack the caller key, and writes when
/// `proxy.read_only` is set.
pub fn route(route: &Route, head: &Parts, settings: &Settings) -> Result<(), Error> {
    let is_drop_in = settings.policy.is_drop_in();
    match route.credential {
        Credential::Refused if !is_drop_in && head.uri.path().starts_with("/oauth/") => {
            return forbid(
                "this route deals in credentials, which the sidecar keeps; it is never \
                 forwarded. For an application with its own OAuth code, set proxy.drop_in",
            );
        }
        Credential::Refused => {
            return forbid(
                "this route deals in credentials, which the sidecar keeps; it is never forwarded",
            );
        }
        Credential::AppSecret if !brings_own_secret(head, settings) => {
            caller_key(&head.headers, settings)?
        }
        _ => {}
    }
    if settings.config.proxy.read_only && !head.method.is_safe() {
        return forbid("proxy.read_only lets only GET, HEAD and OPTIONS through");
    }
    Ok(())
}

/// Checks the call against `proxy.allow`. It takes the path as it will be sent, with the merchant's
/// id in place of `current`.
pub fn allow_list(head: &Parts, settings: &Settings) -> Result<(), Error> {
    let rules = &settings.config.proxy.allow;
    if rules.is_empty() || rules.iter().any(|rule| rule.permits(&head.method, head.uri.path())) {
        return Ok(());
    }
    forbid("no rule in proxy.allow lets this method and path through")
}

/// Whether a notification in drop-in mode borrows nothing from the sidecar: its bearer is the App
/// Secret, or the sidecar has none and the bearer may be.
pub fn brings_own_secret(head: &Parts, settings: &Settings) -> bool {
    let bearer =
        head.headers.get(header::AUTHORIZATION).and_then(|it| headers::credentials(it, "Bearer"));
    let is_own = |bearer: &str| {
        settings.app_secret.as_ref().is_none_or(|ours| ours.matches(bearer.as_bytes()))
    };
    settings.policy.is_drop_in()
        && bearer.is_some_and(is_own)
        && !is_key_among_tokens(head, settings)
        && tokens(head).all(|token| Placeholder::merchant_in(&token).is_none())
}

pub fn is_key_among_tokens(head: &Parts, settings: &Settings) -> bool {
    let Some(key) = &settings.caller_key else { return false };
    tokens(head).any(|token| key.matches(token.as_bytes()))
}

/// Refuses a call that lacks the caller key, if one is configured.
pub fn caller_key(headers: &HeaderMap, settings: &Settings) -> Result<(), Error> {
    let is_open = settings.caller_key.is_none();
    let has_it = is_open || accepted_keys(settings).any(|key| has_key(headers, key));
    has_it.then_some(()).ok_or(Error::NoCallerKey)
}

/// Returns the caller key. In drop-in mode the App Secret's stand-in does as well, because a command that
/// the sidecar runs has nothing else.
pub fn accepted_keys(settings: &Settings) -> impl Iterator<Item = &Key> {
    let stand_in = settings.stand_in.as_ref().filter(|_| settings.policy.is_drop_in());
    settings.caller_key.iter().chain(stand_in)
}

/// Returns whether the headers hold the caller key. An SDK that cannot add `Clover-Sidecar-Key` can
/// send the key as its token, or as the proxy's password.
pub fn has_key(headers: &HeaderMap, key: &Key) -> bool {
    let password = || Some(headers::basic_login(headers.get(header::PROXY_AUTHORIZATION)?)?.1);
    let bearer = || headers::credentials(headers.get(header::AUTHORIZATION)?, "Bearer");
    let plain = |name| headers.get(name).is_some_and(|offered| key.matches(offered.as_bytes()));
    plain(headers::CALLER_KEY)
        || plain(headers::API_KEY)
        || bearer().is_some_and(|offered| key.matches(offered.as_bytes()))
        || password().is_some_and(|offered| key.matches(offered.as_bytes()))
}

/// Returns whether a `CONNECT` to `wanted` would carry TLS, judging by its port.
fn is_tls(wanted: &Authority, settings: &Settings) -> bool {
    let port = wanted.port_u16().unwrap_or(443);
    port == 443 || settings.hosts.all().any(|origin| origin.is_tls() && origin.port() == port)
}

/// Returns whether `wanted` is one of Clover's hosts. Port 80 stands for 443, because the `href`s
/// in Clover's replies may name any of its hosts with `http://`.
fn is_clover(wanted: &Authority, settings: &Settings) -> bool {
    settings.hosts.all().chain(&settings.hosts.authorize).any(|origin| {
        let port = wanted.port_u16().filter(|port| *port != 80 || !origin.is_tls());
        wanted.host().eq_ignore_ascii_case(origin.host()) && port.unwrap_or(443) == origin.port()
    })
}

fn forbid(why: &'static str) -> Result<(), Error> {
    Err(Error::Forbidden(why.into()))
}

/// Refuses to ask Clover who the token's employee is, if several consents share the merchant's
/// placeholder. Every one of those users would be told that they are whoever consented last.
/// `after_id` is the path from the merchant's id on.
pub fn current_employee(after_id: &str, is_shared: impl FnOnce() -> bool) -> Result<(), Error> {
    let mut segments =
        after_id.split('/').skip(1).map(|it| it.split('.').next().unwrap_or_default());
    let asks = ["employees", target::CURRENT]
        .iter()
        .all(|it| segments.next().is_some_and(|s| s.eq_ignore_ascii_case(it)));
    if asks && is_shared() {
        return forbid(
            "several consents share this merchant's placeholder, so /employees/current would name whoever \
             consented last; to sign a person in, exchange their code at /oauth/v2/token?no_refresh_token=true \
             and call with the access token that it gives",
        );
    }
    Ok(())
}
