//! Reads a request to the connect listener: which page it is for, and how it has come.

use http::request::Parts;
use url::{Position, Url};

use super::cookies::CookieJar;
use crate::util::query_value;

/// Marks a browser that was sent to `public_url`, in case a proxy in front hides its host or its scheme.
pub const MOVED: &str = "moved";

#[derive(Clone, Copy, PartialEq)]
pub enum Page {
    /// The public URL itself, which may be the app's Site URL at Clover.
    Site,
    Connect,
    Callback,
    Other,
}

pub struct PageRequest<'a> {
    pub head: &'a Parts,
    /// The listener's public URL. Its path has no trailing slash, unless it is only that.
    base: Url,
}

impl<'a> PageRequest<'a> {
    pub fn new(head: &'a Parts, base: String) -> Self {
        Self { head, base: base.parse().expect("the settings hold a valid URL") }
    }

    /// An ingress may or may not strip the path of `public_url`.
    pub fn page(&self) -> Page {
        let path = self.head.uri.path().trim_end_matches('/');
        match path.rsplit('/').next() {
            Some("connect") => Page::Connect,
            Some("callback") => Page::Callback,
            _ if path.is_empty() || path == self.base.path() => Page::Site,
            _ => Page::Other,
        }
    }

    pub fn query(&self) -> &str {
        self.head.uri.query().unwrap_or_default()
    }

    pub fn value(&self, parameter: &str) -> Option<String> {
        query_value(self.query(), parameter)
    }

    pub fn has(&self, parameter: &str) -> bool {
        self.value(parameter).is_some()
    }

    pub fn jar(&self) -> CookieJar<'_> {
        CookieJar::new(&self.head.headers, &self.base)
    }

    /// Whether the browser is known to be on the public URL's host and scheme.
    pub fn is_at_public_url(&self) -> bool {
        let is =
            |name, ours: &str| self.header(name).is_some_and(|it| it.eq_ignore_ascii_case(ours));
        let has_scheme = self.base.scheme() == "http" || is("x-forwarded-proto", "https");
        self.has(MOVED)
            || has_scheme && is("host", &self.base[Position::BeforeHost..Position::AfterPort])
    }

    /// Whether a browser is fetching the page ahead of time or for a script, with nobody looking at it.
    pub fn is_in_background(&self) -> bool {
        let mut purposes =
            ["sec-purpose", "purpose", "x-moz"].into_iter().filter_map(|it| self.header(it));
        // Node's `fetch` names a mode too, but only a browser names a destination.
        let is_for_script = self.header("sec-fetch-dest").is_some()
            && self.header("sec-fetch-mode") != Some("navigate");
        is_for_script || purposes.any(|purpose| purpose.contains("prefetch"))
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }
}
