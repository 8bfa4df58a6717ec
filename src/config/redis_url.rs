//! A Redis or Valkey URL, in the forms that platforms, `redis-cli` and redis-py write.

use std::fmt;

use percent_encoding::percent_decode_str;
use url::Url;

use super::postgres_url::SslMode;

pub const UNESCAPED_PASSWORD: &str =
    "escape the password's punctuation, or move it to store.password_file";
/// Redis clients have no parameters in common, so of the unknown ones only those that tune a connection are
/// let through.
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

#[derive(Clone, PartialEq)]
pub struct RedisUrl {
    pub host: String,
    port: Option<u16>,
    database: Option<u32>,
    /// It is `Require` if the URL asks that the certificate not be verified.
    pub ssl_mode: SslMode,
    user: Option<String>,
    password: Option<String>,
    /// What stands alone before `@`, which is a password to `redis-cli` and a user to redis-py.
    lone_word: Option<String>,
}

impl RedisUrl {
    pub(super) fn parse(url: &Url) -> Result<Self, String> {
        let decoded = |text| {
            Some(percent_decode_str(text).decode_utf8_lossy().into_owned())
                .filter(|it| !it.is_empty())
        };
        let (name, password) = (decoded(url.username()), url.password().and_then(decoded));
        let (user, lone_word) = if password.is_some() { (name, None) } else { (None, name) };
        let database =
            Some(url.path().trim_matches('/')).filter(|it| !it.is_empty()).map(str::parse);
        let mut parsed = Self {
            host: url.host_str().unwrap_or_default().into(),
            port: url.port(),
            database: database
                .transpose()
                .map_err(|_| "expected a database's number after the port")?,
            ssl_mode: match url.scheme() {
                "rediss" | "valkeys" => SslMode::VerifyFull,
                _ => SslMode::Disable,
            },
            user,
            password,
            lone_word,
        };
        match url.fragment() {
            Some("insecure") => parsed.verify_at_most(SslMode::Require)?,
            Some(_) => return Err(UNESCAPED_PASSWORD.into()),
            None => {}
        }
        for (name, value) in url.query_pairs() {
            parsed.apply(&name, &value)?;
        }
        Ok(parsed)
    }

    fn apply(&mut self, name: &str, value: &str) -> Result<(), String> {
        match (name, value.to_lowercase().trim_start_matches("cert_")) {
            ("username", _) => self.user = Some(value.into()),
            ("password", _) => self.password = Some(value.into()),
            ("ssl_cert_reqs", "none") => self.verify_at_most(SslMode::Require)?,
            ("ssl_check_hostname", "false") => self.verify_at_most(SslMode::VerifyCa)?,
            ("ssl_cert_reqs", "required" | "optional") | ("ssl_check_hostname", "true") => {
                self.verify_at_most(SslMode::VerifyFull)?;
            }
            ("ssl_cert_reqs", _) => return Err("ssl_cert_reqs: expected none or required".into()),
            ("ssl_check_hostname", _) => {
                return Err("ssl_check_hostname: expected true or false".into());
            }
            _ if TUNING.iter().any(|part| name.to_lowercase().contains(part)) => {}
            _ => {
                let is_a_name =
                    name.len() < 24 && name.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
                return Err(format!(
                    "the sidecar cannot honour the parameter {}; write rediss:// for TLS, /2 after the \
                     port for database 2, a login before `@`, and certificates in store.ca_file. Any \
                     grants so far are where the URL leads without it",
                    if is_a_name { name } else { "after `?`" }
                ));
            }
        }
        Ok(())
    }

    fn verify_at_most(&mut self, mode: SslMode) -> Result<(), String> {
        if self.ssl_mode == SslMode::Disable {
            return Err(
                "the URL says how to verify a certificate, but has no TLS; write rediss://".into(),
            );
        }
        self.ssl_mode = self.ssl_mode.min(mode);
        Ok(())
    }
}

#[cfg(feature = "redis")]
impl RedisUrl {
    pub fn port(&self) -> u16 {
        self.port.unwrap_or(6379)
    }

    pub fn database(&self) -> u32 {
        self.database.unwrap_or(0)
    }

    /// Returns the user and the password. `from_settings` wins over the URL's password.
    pub fn login<'a>(
        &'a self,
        from_settings: Option<&'a str>,
    ) -> (Option<&'a str>, Option<&'a str>) {
        let (user, lone_word) = (self.user.as_deref(), self.lone_word.as_deref());
        match from_settings.or(self.password.as_deref()) {
            Some(password) => (user.or(lone_word), Some(password)),
            None => (user, lone_word.filter(|word| *word != "default")),
        }
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.ssl_mode == SslMode::Disable { "redis://" } else { "rediss://" })?;
        let user = self.user.as_deref().unwrap_or_default();
        let user: String = form_urlencoded::byte_serialize(user.as_bytes()).collect();
        match (&self.password, &self.lone_word) {
            (Some(_), _) => write!(f, "{user}:hidden@")?,
            (None, Some(_)) => f.write_str("hidden@")?,
            (None, None) => {}
        }
        f.write_str(&self.host)?;
        self.port.iter().try_for_each(|port| write!(f, ":{port}"))?;
        self.database.iter().try_for_each(|database| write!(f, "/{database}"))?;
        f.write_str(match self.ssl_mode {
            SslMode::Require => "?ssl_cert_reqs=none",
            SslMode::VerifyCa => "?ssl_check_hostname=false",
            _ => "",
        })
    }
}
