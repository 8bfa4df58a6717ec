//! The rules of `proxy.allow`, such as `GET /v3/merchants/*/orders/**`.

use std::fmt;

use http::Method;

use super::read::Setting;
use super::values::{scalar, shown_as_text};
use crate::clover::METHODS;

/// A method, or `*`, and a path in which `*` is one segment and a final `**` is any number.
#[derive(Clone, Debug, PartialEq)]
pub struct AllowRule {
    method: String,
    path: String,
}

impl AllowRule {
    pub fn permits(&self, method: &Method, path: &str) -> bool {
        let is_read = self.method == "GET" && method == Method::HEAD;
        if self.method != "*" && self.method != method.as_str() && !is_read {
            return false;
        }
        let mut given = segments(path);
        for wanted in segments(&self.path) {
            match (wanted, given.next()) {
                ("**", _) => return true,
                (_, Some(segment)) if wanted == "*" || wanted == segment => {}
                _ => return false,
            }
        }
        given.next().is_none()
    }
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}

scalar!(AllowRule, |text| {
    let (method, path) = text.split_once(char::is_whitespace).unwrap_or_default();
    let (method, path) = (method.to_uppercase(), path.trim());
    let is_method = method == "*" || METHODS.iter().any(|known| known.as_str() == method);
    if !is_method || !path.starts_with('/') || path.contains([' ', '?']) {
        return Err("expected a method and a path, such as GET /v3/merchants/*/orders/**".into());
    }
    let fixed = path.trim_end_matches('/');
    if segments(fixed.strip_suffix("/**").unwrap_or(fixed)).any(|s| s != "*" && s.contains('*')) {
        return Err("`*` stands for one whole segment, and `**` can only come last".into());
    }
    if fixed.contains("/merchants/current") {
        return Err("rules see the id that `current` stands for; write `*` or the id".into());
    }
    Ok(Self { method, path: path.into() })
});

impl std::str::FromStr for AllowRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text)
    }
}

impl fmt::Display for AllowRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.path)
    }
}

shown_as_text!(AllowRule);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_match_whole_segments() {
        let permits = |rule, method, path| AllowRule::parse(rule).unwrap().permits(&method, path);
        assert!(permits("GET /v3/*/orders/**", Method::GET, "/v3/M/orders"));
        assert!(permits("GET /v3/*/orders/**", Method::HEAD, "/v3/M/orders/1/items/"));
        assert!(!permits("GET /v3/*/orders/**", Method::POST, "/v3/M/orders"));
        assert!(!permits("GET /v3/*/orders/**", Method::GET, "/v3/M/orders2"));
        assert!(!permits("* /v3/*", Method::GET, "/v3/M/orders"));
        assert!(!permits("* /v3/*", Method::GET, "/v3/"));
    }

    #[test]
    fn rules_that_could_never_match_are_refused() {
        for rule in ["/v3", "GET v3", "GET /a/**/b", "GET /a*", "GET /v3/merchants/current/**"] {
            assert!(AllowRule::parse(rule).is_err(), "{rule}");
        }
    }
}
