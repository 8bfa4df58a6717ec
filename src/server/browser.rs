//! Tells when a request comes from a web page that only happens to run on this machine.

use http::uri::Authority;
use http::{HeaderMap, Uri, header};

use crate::util::is_loopback;

/// Whether a browser says that a page from another site made the request.
pub fn is_foreign_page(headers: &HeaderMap) -> bool {
    headers.iter().any(|(name, value)| match name.as_str() {
        "origin" => !Uri::try_from(value.as_bytes())
            .is_ok_and(|origin| origin.host().is_some_and(is_loopback)),
        "sec-fetch-site" => value.as_bytes().eq_ignore_ascii_case(b"cross-site"),
        _ => false,
    })
}

/// Whether `Host` is one of ours. A page that rebinds its own name to loopback still sends that name.
pub fn is_addressed_to(headers: &HeaderMap, is_ours: impl Fn(&Authority) -> bool) -> bool {
    let mut hosts = headers.get_all(header::HOST).iter();
    hosts.all(|host| Authority::try_from(host.as_bytes()).is_ok_and(|host| is_ours(&host)))
}
