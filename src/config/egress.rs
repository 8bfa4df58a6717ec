//! `HTTPS_PROXY` and `NO_PROXY`, as curl reads them. No error or `Display` shows the login.
//!
//! Unlike curl, the sidecar prefers a variable's upper-case name, and does not read `ALL_PROXY`.

use std::fmt;
use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::uri::Authority;
use http::{HeaderValue, Uri};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;

/// The proxy that connections to Clover go through.
#[derive(Clone, Debug)]
pub struct EgressProxy {
    /// It has a host and a port.
    pub uri: Uri,
    pub authorization: Option<HeaderValue>,
}

impl std::str::FromStr for EgressProxy {
    type Err = &'static str;

    /// The password may hold any character as it is, but for `%`, which starts an escape.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str =
            "expected http://HOST:PORT, with USER:PASSWORD@ before the host if it needs them";
        let is_scheme = |word: &str| word.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let rest = match text.split_once("://").filter(|(scheme, _)| is_scheme(scheme)) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => rest,
            Some(_) => {
                return Err(
                    "only an http:// proxy is supported; TLS to Clover runs inside its tunnel",
                );
            }
            None if text.starts_with(['"', '\'']) => {
                return Err("expected the URL alone, without quotes");
            }
            None => text,
        };
        let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let place: Authority = place.trim_end_matches('/').parse().map_err(|_| EXPECTED)?;
        let port: u16 = match place.as_str().strip_prefix(place.host()).ok_or(EXPECTED)? {
            "" => 80,
            port => port.strip_prefix(':').and_then(|port| port.parse().ok()).ok_or(EXPECTED)?,
        };
        if place.host().is_empty() {
            return Err(EXPECTED);
        }
        let uri = format!("http://{}:{port}", place.host()).parse().map_err(|_| EXPECTED)?;
        Ok(Self { uri, authorization: (!login.is_empty()).then(|| basic(login)) })
    }
}

impl fmt::Display for EgressProxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let login = if self.authorization.is_some() { " with a login (hidden)" } else { "" };
        write!(f, "{}{login}", self.uri.authority().map_or("", Authority::as_str))
    }
}

fn basic(login: &str) -> HeaderValue {
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let login: Vec<u8> =
        percent_decode_str(user).chain([b':']).chain(percent_decode_str(password)).collect();
    let mut header = HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(login)))
        .expect("it is ASCII");
    header.set_sensitive(true);
    header
}

/// Whether `NO_PROXY`'s `list` has the host: as a name, a domain above it, an address or a network.
pub fn is_exempt(host: &str, list: &str) -> bool {
    let bare = |name: &str| name.trim_matches(['[', ']', '.']).to_ascii_lowercase();
    let host = bare(host);
    let covers = |entry: String| match host.parse::<IpAddr>() {
        _ if entry == "*" => true,
        Ok(address) => {
            entry.parse() == Ok(address)
                || entry.parse().is_ok_and(|network: IpNet| network.contains(&address))
        }
        Err(_) => host == entry || host.ends_with(&format!(".{entry}")),
    };
    list.split([',', ' ', '\t']).map(bare).filter(|entry| !entry.is_empty()).any(covers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_is_read_as_curl_reads_it() {
        for list in ["*", "clover.com", ".CLOVER.com.", "other, api.clover.com", "other clover.com"]
        {
            assert!(is_exempt("api.clover.com", list), "{list}");
        }
        for list in ["", "lover.com", "clover", "x.api.clover.com", ",."] {
            assert!(!is_exempt("api.clover.com", list), "{list}");
        }
        assert!(is_exempt("127.0.0.9", "127.0.0.0/8") && is_exempt("[::1]", "::1"));
        assert!(!is_exempt("127.0.0.9", "0.9,127.0.0.1,10.0.0.0/8"));
    }
}
