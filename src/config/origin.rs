//! URLs in the settings.

use std::fmt;

use http::HeaderValue;
use url::Url;

use super::read::Setting;
use super::values::{scalar, shown_as_text};
use crate::util::is_loopback;

/// An `http` or `https` URL that a browser is sent to.
#[derive(Clone, Debug, PartialEq)]
pub struct WebUrl(pub Url);

scalar!(WebUrl, |text| match Url::parse(text) {
    Ok(url) if !url.username().is_empty() || url.password().is_some() => {
        Err("expected a URL with no user name or password".into())
    }
    Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
    _ => Err("expected a URL that starts with https:// or http://".into()),
});

impl fmt::Display for WebUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One of Clover's hosts. Credentials go there, so plain HTTP is for loopback alone.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    url: Url,
    host_header: HeaderValue,
}

impl Origin {
    pub(super) fn https(host: &str) -> Option<Self> {
        Self::parse(&format!("https://{host}")).ok()
    }

    pub fn is_tls(&self) -> bool {
        self.url.scheme() == "https"
    }

    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default()
    }

    pub fn port(&self) -> u16 {
        self.url.port_or_known_default().unwrap_or_default()
    }

    /// The host, with the port unless it is the scheme's own.
    pub fn authority(&self) -> &str {
        self.url.authority()
    }

    pub fn host_header(&self) -> HeaderValue {
        self.host_header.clone()
    }
}

scalar!(Origin, |text| {
    let WebUrl(url) = WebUrl::parse(text)?;
    if !url.path().trim_matches('/').is_empty() || url.query().is_some() {
        return Err("expected only a scheme, host and port, with no path".into());
    }
    let host_header = url.authority().parse().map_err(|_| "expected a host name in ASCII")?;
    let origin = Self { url, host_header };
    if !origin.is_tls() && !is_loopback(origin.host()) {
        return Err("http:// would expose tokens, so it is only for loopback; use https://".into());
    }
    Ok(origin)
});

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.url.scheme(), self.authority())
    }
}

shown_as_text!(WebUrl, Origin);
