//! `store.url`, as people paste it. It may hold a password, which is never shown.

use std::fmt;

use url::Url;

use super::StoreKind;
use super::postgres_url::{PostgresUrl, SslMode};
use super::read::Setting;
use super::values::{scalar, shown_as_text};

const UNESCAPED_PASSWORD: &str =
    "escape the password's punctuation, or move it to store.password_file";
#[derive(Clone, PartialEq)]
pub enum StoreUrl {
    Redis(Url),
    Postgres(PostgresUrl),
}

impl StoreUrl {
    pub fn kind(&self) -> StoreKind {
        match self {
            Self::Redis(_) => StoreKind::Redis,
            Self::Postgres(_) => StoreKind::Postgres,
        }
    }

    pub fn forbids_tls(&self) -> bool {
        match self {
            Self::Redis(url) => url.scheme() == "redis",
            Self::Postgres(url) => url.ssl_mode == Some(SslMode::Disable),
        }
    }
}

scalar!(StoreUrl, |text| text.parse());
shown_as_text!(StoreUrl);

impl std::str::FromStr for StoreUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        refuse_stray_password(rest)?;
        // Java puts `jdbc:` before the scheme, and SQLAlchemy a driver's name after it.
        let scheme = scheme.trim_start_matches("jdbc:").split('+').next().unwrap_or_default();
        if matches!(scheme.to_lowercase().as_str(), "postgres" | "postgresql") {
            return PostgresUrl::parse(rest).map(Self::Postgres);
        }
        match Url::parse(text) {
            Ok(url) if url.fragment().is_some_and(|fragment| fragment.contains('@')) => {
                Err(UNESCAPED_PASSWORD.into())
            }
            Ok(url) if matches!(url.scheme(), "redis" | "rediss") && url.has_host() => {
                url.query_pairs().try_for_each(|(name, _)| check_redis_parameter(&name))?;
                Ok(Self::Redis(url))
            }
            _ => Err("expected postgres://USER@HOST/DATABASE, redis://HOST:PORT or, for TLS, \
                      rediss://HOST:PORT"
                .into()),
        }
    }
}

/// Redis clients have no parameters in common, so only those that tune a connection are let through.
fn check_redis_parameter(name: &str) -> Result<(), String> {
    const TUNING: [&str; 9] = [
        "timeout",
        "retr",
        "pool",
        "connections",
        "keepalive",
        "interval",
        "family",
        "protocol",
        "decode",
    ];
    if TUNING.iter().any(|part| name.to_lowercase().contains(part)) {
        return Ok(());
    }
    let is_a_name = name.len() < 24 && name.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
    Err(format!(
        "the sidecar cannot honour the parameter {}; write rediss:// for TLS, /2 after the port for \
         database 2, and a login before `@`. Any grants so far are where the URL leads without it",
        if is_a_name { name } else { "after `?`" }
    ))
}

/// Refuses what would put a password where it is shown. `rest` is what follows `://`.
fn refuse_stray_password(rest: &str) -> Result<(), String> {
    let (before_query, query) = rest.split_once('?').unwrap_or((rest, ""));
    let path = before_query.split_once('/').map_or("", |(_, path)| path);
    let is_login = |pair: &str| {
        (pair.starts_with("user=") || pair.starts_with("password=")) && !pair.contains('/')
    };
    // A raw `/` or `?` in a password makes its two halves pass for a host and what follows one.
    if path.contains('@') || query.split('&').any(|pair| pair.contains('@') && !is_login(pair)) {
        return Err(UNESCAPED_PASSWORD.into());
    }
    if before_query.rsplit('@').next().is_some_and(|place| place.contains('=')) {
        return Err("expected parameters after `?`, with `&` between them".into());
    }
    Ok(())
}

impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Redis(url) => {
                let mut url = url.clone();
                // In `redis://NAME@HOST`, redis-cli takes the name for the password.
                match (url.username(), url.password()) {
                    ("", None) => Ok(()),
                    (_, None) => url.set_username("hidden"),
                    (_, Some(_)) => url.set_password(Some("hidden")),
                }
                .map_err(|()| fmt::Error)?;
                url.set_query(None);
                url.fmt(f)
            }
            Self::Postgres(url) => url.fmt(f),
        }
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
