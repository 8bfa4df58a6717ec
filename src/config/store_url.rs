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
/// The parameters that the Postgres driver reads for itself. Any unknown one is an ORM's, and is ignored.
const FOR_THE_DRIVER: [&str; 7] = [
    "application_name",
    "channel_binding",
    "dbname",
    "hostaddr",
    "options",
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
    /// Each host with its port, as in a URL. They are tried in order.
    servers: Vec<String>,
    /// Still escaped.
    database: String,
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
        let (authority, database) = place.split_once('/').unwrap_or((place, ""));
        let parameters = query.split('&').filter_map(|pair| pair.split_once('='));
        let parameters: Vec<_> = [("user", user), ("password", password)]
            .into_iter()
            .chain(parameters)
            .filter(|(_, value)| !value.is_empty())
            .collect();
        let find = |wanted| Some(parameters.iter().rfind(|(name, _)| *name == wanted)?.1);
        let servers = servers(authority, find("host"), find("port"))?;
        let mut url = Self { servers, database: database.into(), ..Self::default() };
        for (name, value) in parameters {
            url.set(name, value)?;
        }
        #[cfg(feature = "postgres")]
        url.driver_configs()?;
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
            ("target_session_attrs", "primary") => self.set(name, "read-write")?,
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

    /// One for each server. They have no login and no `sslmode`.
    #[cfg(feature = "postgres")]
    pub fn driver_configs(&self) -> Result<Vec<tokio_postgres::Config>, String> {
        let Self { database, driver_parameters, .. } = self;
        let config = |server| {
            let url = format!("postgresql://{server}/{database}?{}", driver_parameters.join("&"));
            url.parse().map_err(|error| crate::util::error_chain(&error))
        };
        self.servers.iter().map(config).collect()
    }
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

/// As in libpq, the parameters `host` and `port` each replace that part of the authority.
fn servers(
    authority: &str,
    hosts: Option<&str>,
    ports: Option<&str>,
) -> Result<Vec<String>, String> {
    let (own_hosts, own_ports): (Vec<_>, Vec<_>) = authority
        .split(',')
        .map(|server| match server.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host.to_owned(), port),
            _ => (server.to_owned(), ""),
        })
        .unzip();
    let as_in_authority = |host: &str| match host.parse::<std::net::Ipv6Addr>() {
        Ok(address) => format!("[{address}]"),
        Err(_) => host.replace('/', "%2F").replace(':', "%3A"),
    };
    let hosts = hosts.map_or(own_hosts, |hosts| hosts.split(',').map(as_in_authority).collect());
    let ports = ports.map_or(own_ports, |ports| ports.split(',').collect());
    if hosts.iter().any(String::is_empty) {
        return Err("expected a host, as in postgres://USER@HOST/DATABASE".into());
    }
    if ports.len() != 1 && ports.len() != hosts.len() {
        return Err("expected one port, or one for each host".into());
    }
    let join = |(host, port): (String, &&str)| match port.is_empty() {
        true => host,
        false => format!("{host}:{port}"),
    };
    Ok(hosts.into_iter().zip(ports.iter().cycle()).map(join).collect())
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
        write!(
            f,
            "postgres://{login}{}/{}{mark}{}",
            self.servers.join(","),
            self.database,
            parameters.join("&")
        )
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
