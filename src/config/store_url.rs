//! `store.url`, as people paste it. It may hold a password, which is never shown.

use std::fmt;

use percent_encoding::percent_decode_str;
use serde::Deserializer;
use url::Url;

use super::StoreKind;
use super::read::{Setting, read_scalar};
use super::values::{scalar, shown_as_text};

const UNESCAPED_PASSWORD: &str =
    "escape the password's punctuation, or move it to store.password_file";
/// The parameters that the Postgres driver reads for itself. Any other is an ORM's, and is ignored.
const FOR_THE_DRIVER: [&str; 10] = [
    "application_name",
    "channel_binding",
    "dbname",
    "host",
    "hostaddr",
    "load_balance_hosts",
    "options",
    "port",
    "sslnegotiation",
    "target_session_attrs",
];

#[derive(Clone, PartialEq)]
pub enum StoreUrl {
    Redis(Url),
    Postgres(PostgresUrl),
}

#[derive(Clone, Default, PartialEq)]
pub struct PostgresUrl {
    pub user: Option<String>,
    pub password: Option<Vec<u8>>,
    /// The hosts and the database, still escaped.
    place: String,
    /// Those of [`FOR_THE_DRIVER`], each as `name=value` and still escaped.
    driver_parameters: Vec<String>,
    pub ssl_mode: Option<SslMode>,
    /// `sslrootcert`, unless it says `system`.
    pub root_file: Option<String>,
    pub schema: Option<String>,
}

/// libpq's `sslmode`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, strum::Display, strum::EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum SslMode {
    Disable,
    #[strum(to_string = "prefer", serialize = "allow")]
    Prefer,
    #[strum(to_string = "require", serialize = "no-verify")]
    Require,
    VerifyCa,
    VerifyFull,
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
        // A raw `/` or `?` in a password makes its two halves pass for a host and a path.
        if rest.split_once(['/', '?']).is_some_and(|(_, after_host)| after_host.contains('@')) {
            return Err(UNESCAPED_PASSWORD.into());
        }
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
                Ok(Self::Redis(url))
            }
            _ => Err("expected postgres://USER@HOST/DATABASE, redis://HOST:PORT or, for TLS, \
                      rediss://HOST:PORT"
                .into()),
        }
    }
}

impl PostgresUrl {
    /// `rest` is what follows `://`.
    fn parse(rest: &str) -> Result<Self, String> {
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let mut url = Self { place: place.into(), ..Self::default() };
        let parameters = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        for (name, value) in [("user", user), ("password", password)].into_iter().chain(parameters)
        {
            if !value.is_empty() {
                url.set(name, value)?;
            }
        }
        let names_host = |parameter: &String| parameter.starts_with("host=");
        let (hosts, database) = place.split_once('/').unwrap_or((place, ""));
        if url.driver_parameters.iter().any(names_host) {
            url.place = format!("/{database}");
        } else if hosts.is_empty() {
            return Err("expected a host, as in postgres://USER@HOST/DATABASE".into());
        }
        #[cfg(feature = "postgres")]
        url.driver_config()?;
        Ok(url)
    }

    fn set(&mut self, name: &str, escaped: &str) -> Result<(), String> {
        let value = percent_decode_str(escaped).decode_utf8_lossy();
        match (name, &*value) {
            ("user", user) => self.user = Some(user.into()),
            ("password", _) => self.password = Some(percent_decode_str(escaped).collect()),
            ("sslmode", mode) => {
                let expected =
                    "sslmode: expected disable, allow, prefer, require, verify-ca or verify-full";
                self.demand_tls(mode.parse().map_err(|_| expected)?);
            }
            ("ssl", "false" | "0") => self.demand_tls(SslMode::Disable),
            ("ssl", _) => self.demand_tls(SslMode::Require),
            ("sslrootcert", "system") | ("sslaccept", "strict") => {
                self.demand_tls(SslMode::VerifyFull)
            }
            ("sslrootcert", file) => self.root_file = Some(file.into()),
            ("sslcert" | "sslkey" | "sslidentity", _) => {
                return Err(format!(
                    "{name}: use store.client_cert_file and store.client_key_file instead"
                ));
            }
            ("schema" | "currentSchema", schema) => {
                if !schema.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) {
                    return Err(format!("{name}: expected one schema's name"));
                }
                self.schema = Some(schema.into());
            }
            _ if FOR_THE_DRIVER.contains(&name) => {
                self.driver_parameters.push(format!("{name}={escaped}"));
            }
            _ => {}
        }
        Ok(())
    }

    /// Where two parameters disagree, the stricter holds.
    fn demand_tls(&mut self, mode: SslMode) {
        if self.ssl_mode < Some(mode) {
            self.ssl_mode = Some(mode);
        }
    }

    /// Where to connect. It has no login and no `sslmode`.
    #[cfg(feature = "postgres")]
    pub fn driver_config(&self) -> Result<tokio_postgres::Config, String> {
        let url = format!("postgresql://{}?{}", self.place, self.driver_parameters.join("&"));
        url.parse().map_err(|error| crate::util::error_chain(&error))
    }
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

impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.user.as_deref().unwrap_or_default().replace('@', "%40");
        let login = match (&self.user, &self.password) {
            (_, Some(_)) => format!("{user}:hidden@"),
            (Some(_), None) => format!("{user}@"),
            (None, None) => String::new(),
        };
        let mut parameters = self.driver_parameters.clone();
        parameters.extend(self.ssl_mode.map(|mode| format!("sslmode={mode}")));
        parameters.extend(self.root_file.as_ref().map(|file| format!("sslrootcert={file}")));
        parameters.extend(self.schema.as_ref().map(|schema| format!("schema={schema}")));
        let mark = if parameters.is_empty() { "" } else { "?" };
        write!(f, "postgres://{login}{}{mark}{}", self.place, parameters.join("&"))
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
