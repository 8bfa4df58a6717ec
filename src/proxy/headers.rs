//! Adds, removes and reads the few headers that do not pass through the proxy unchanged.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{self, HeaderName, HeaderValue};
use http::request::Parts;
use http::{HeaderMap, Method};

use super::caller::Caller;
use super::ingress;
use crate::clover::{Route, USER_AGENT};

pub const API_KEY: HeaderName = HeaderName::from_static("apikey");
pub const CALLER_KEY: HeaderName = HeaderName::from_static("clover-sidecar-key");
pub const ERROR: HeaderName = HeaderName::from_static("clover-sidecar-error");
pub const HINT: HeaderName = HeaderName::from_static("clover-sidecar-hint");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("clover-sidecar-request-id");
pub const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
pub const CLOVER_REQUEST_ID: HeaderName = HeaderName::from_static("x-clover-request-id");
pub const MERCHANT: HeaderName = HeaderName::from_static("x-clover-merchant-id");
const PRIORITY: HeaderName = HeaderName::from_static("priority");
const GZIP: HeaderValue = HeaderValue::from_static("gzip");
const IDENTITY: HeaderValue = HeaderValue::from_static("identity");

/// Rewrites a call's headers for Clover, except for `Host` and the sidecar's credential, which are
/// added later. A foreign caller's own credential stays in place, and `length` is the
/// body's length, if it is known.
pub(super) fn for_clover(head: &mut Parts, route: &Route, caller: Caller, length: Option<u64>) {
    let (method, headers) = (&head.method, &mut head.headers);
    strip(headers, |name| match name {
        "authorization" | "apikey" => !caller.is_foreign(),
        _ => matches!(name, "expect" | "trailer") || ingress::is_about_inbound_hop(name),
    });

    // A `HEAD` or range request asks for no compression. The caller gets decoded bytes, so the
    // length or a range of the compressed reply would mean nothing to it.
    let is_partial = method == Method::HEAD || headers.contains_key(header::RANGE);
    headers.insert(header::ACCEPT_ENCODING, if is_partial { IDENTITY } else { GZIP });

    if headers.get(header::USER_AGENT).is_none_or(HeaderValue::is_empty) {
        headers.insert(header::USER_AGENT, const { HeaderValue::from_static(USER_AGENT) });
    }
    let merchant =
        caller.merchant().filter(|_| route.needs_merchant_header || headers.contains_key(MERCHANT));
    if let Some(merchant) = merchant.and_then(|id| id.as_str().parse().ok()) {
        headers.insert(MERCHANT, merchant);
    }
    match length {
        Some(0) if method.is_idempotent() && method != Method::PUT => None,
        Some(length) => headers.insert(header::CONTENT_LENGTH, length.into()),
        None => headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
    };
}

/// Removes the hop-by-hop headers, the sidecar's own headers, and any whose name `also` accepts.
pub fn strip(headers: &mut HeaderMap, also: impl Fn(&str) -> bool) {
    let (mut listed, mut unwanted) = (Vec::new(), Vec::new());
    for (name, value) in &*headers {
        if name == header::CONNECTION {
            let names = value.to_str().unwrap_or_default().split(',').map(str::trim);
            listed.extend(names.filter(|name| !is_hop_by_hop(name)).map(str::to_owned));
        }
        if is_hop_by_hop(name.as_str()) || also(name.as_str()) {
            unwanted.push(name.clone());
        }
    }
    unwanted.iter().for_each(|name| drop(headers.remove(name)));
    listed.iter().for_each(|name| drop(headers.remove(name)));
}

/// Returns the members of a header that is a list, over all of its lines.
pub(super) fn members(
    headers: &HeaderMap,
    name: HeaderName,
) -> impl DoubleEndedIterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim)
}

/// Returns the urgency in a `Priority` header, from 0 for the most urgent to 7. As RFC 9218 says, the last
/// one counts, and one that is out of range is ignored.
pub(super) fn urgency(headers: &HeaderMap) -> Option<u8> {
    let last = members(headers, PRIORITY).filter_map(|it| it.strip_prefix("u=")).next_back()?;
    last.split(';').next()?.parse().ok().filter(|urgency| *urgency <= 7)
}

/// Returns what follows `scheme` in an `Authorization` header, or `None` for another scheme.
pub(super) fn credentials<'a>(value: &'a HeaderValue, scheme: &str) -> Option<&'a str> {
    let (given, credentials) = value.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| credentials.trim())
}

/// Returns the user name and the password in a `Basic` header.
pub fn basic_login(value: &HeaderValue) -> Option<(String, String)> {
    let login = String::from_utf8(STANDARD.decode(credentials(value, "Basic")?).ok()?).ok()?;
    login.split_once(':').map(|(name, password)| (name.into(), password.into()))
}

/// Returns whether a header applies to one connection only, as the sidecar's own headers do.
fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection" | "keep-alive" | "te" | "transfer-encoding" | "upgrade" | "http2-settings"
    ) || name.starts_with("proxy-")
        || name.starts_with("clover-sidecar-")
}
