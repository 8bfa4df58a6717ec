//! The few headers that do not pass unchanged.

use http::header::{self, HeaderName, HeaderValue};
use http::request::Parts;
use http::{HeaderMap, Method};

use crate::clover::{Route, USER_AGENT};
use crate::merchant::MerchantId;

pub const API_KEY: HeaderName = HeaderName::from_static("apikey");
pub const CALLER_KEY: HeaderName = HeaderName::from_static("clover-sidecar-key");
pub const HINT: HeaderName = HeaderName::from_static("clover-sidecar-hint");
pub const MERCHANT: HeaderName = HeaderName::from_static("x-clover-merchant-id");

/// Everything but `Host` and the credential, which are added as the call leaves. `length` is the
/// body's, if it is known.
pub fn for_clover(
    head: &mut Parts,
    route: &Route,
    merchant: Option<MerchantId>,
    length: Option<u64>,
) {
    let (method, headers) = (&head.method, &mut head.headers);
    strip(headers, |name| matches!(name, "authorization" | "expect" | "trailer"));

    // The length of a compressed reply, or a range of it, would mean nothing to the caller.
    let is_partial = method == Method::HEAD || headers.contains_key(header::RANGE);
    let encoding =
        const { [HeaderValue::from_static("gzip"), HeaderValue::from_static("identity")] };
    let [gzip, identity] = encoding;
    headers.insert(header::ACCEPT_ENCODING, if is_partial { identity } else { gzip });

    if headers.get(header::USER_AGENT).is_none_or(HeaderValue::is_empty) {
        headers.insert(header::USER_AGENT, const { HeaderValue::from_static(USER_AGENT) });
    }
    let merchant =
        merchant.filter(|_| route.needs_merchant_header || headers.contains_key(MERCHANT));
    if let Some(merchant) = merchant.and_then(|id| id.as_str().parse().ok()) {
        headers.insert(MERCHANT, merchant);
    }
    match length {
        Some(0) if method.is_idempotent() && method != Method::PUT => None,
        Some(length) => headers.insert(header::CONTENT_LENGTH, length.into()),
        None => headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
    };
}

/// Removes what belongs to one connection, what is between the application and the sidecar, and
/// whatever `also` picks.
pub fn strip(headers: &mut HeaderMap, also: impl Fn(&str) -> bool) {
    loop {
        let listed = headers.get_all(header::CONNECTION);
        let is_listed = |name: &str| {
            let mut names =
                listed.iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
            names.any(|listed| listed.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
        };
        let is_unwanted = |name: &str| {
            name != "connection" && (is_hop_by_hop(name) || also(name) || is_listed(name))
        };
        match headers.keys().find(|name| is_unwanted(name.as_str())).cloned() {
            Some(name) => headers.remove(name),
            None => break,
        };
    }
    headers.remove(header::CONNECTION);
}

/// What follows `scheme` in an `Authorization` header.
pub fn credentials<'a>(value: &'a HeaderValue, scheme: &str) -> Option<&'a str> {
    let (given, credentials) = value.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| credentials.trim())
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(name, "keep-alive" | "te" | "transfer-encoding" | "upgrade" | "http2-settings")
        || name.starts_with("proxy-")
        || name.starts_with("clover-sidecar-")
}
