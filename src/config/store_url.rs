//! `store.url`, as people paste it. It may hold a password, which is never shown.

use std::fmt;

use url::Url;

use super::StoreKind;
use super::postgres_url::{PostgresUrl, SslMode};
use super::read::Setting;
use super::redis_url::{RedisUrl, UNESCAPED_PASSWORD};
use super::values::{scalar, shown_as_text};

#[derive(Clone, PartialEq)]
pub enum StoreUrl {
    Redis(RedisUrl),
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
            Self::Redis(url) => url.ssl_mode == SslMode::Disable,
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
            Ok(url)
                if matches!(url.scheme(), "redis" | "rediss" | "valkey" | "valkeys")
                    && url.has_host() =>
            {
                RedisUrl::parse(&url).map(Self::Redis)
            }
            _ => Err("expected postgres://USER@HOST/DATABASE, redis://HOST:PORT or, for TLS, \
                      rediss://HOST:PORT"
                .into()),
        }
    }
}

/// Refuses what would put a password where it is shown. `rest` is what follows `://`.
fn refuse_stray_password(rest: &str) -> Result<(), String> {
    let (before_query, query) = rest.split_once('?').unwrap_or((rest, ""));
    let path = before_query.split_once('/').map_or("", |(_, path)| path);
    let is_login = |pair: &str| {
        ["user=", "username=", "password="].iter().any(|name| pair.starts_with(name))
            && !pair.contains('/')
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
            Self::Redis(url) => url.fmt(f),
            Self::Postgres(url) => url.fmt(f),
        }
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
