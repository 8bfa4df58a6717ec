//! Opens one connection to Postgres, with the password and certificates of that moment.

use std::sync::Once;
use std::time::Duration;

use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::failure::Failure;
use super::plain_text;
use crate::config::{self, PostgresUrl, SharedSettings, StoreTls};
use crate::store::backend::TIMEOUT;
use crate::store::login::{LoginError, Logins};
use crate::store::tls;
use crate::util::{BoxError, error_chain, within};

/// For each address, and for each server but the last, so that the next gets its turn inside the
/// store's time limit.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the kernel bears a server that acknowledges nothing.
const SILENCE: Duration = Duration::from_secs(5);

pub struct Connector {
    settings: SharedSettings,
    url: PostgresUrl,
    logins: Logins<Failure>,
    plain_text_warning: Once,
}

pub struct Connection {
    pub client: Client,
    io: AbortOnDropHandle<Result<(), tokio_postgres::Error>>,
}

impl Connector {
    pub fn new(settings: SharedSettings, url: PostgresUrl) -> Self {
        Self { settings, url, logins: Logins::default(), plain_text_warning: Once::new() }
    }

    pub async fn connect(&self) -> Result<Connection, Failure> {
        self.logins.attempt(self.settings.load_full(), self.connect_to_any()).await
    }

    async fn connect_to_any(&self) -> Result<Connection, Failure> {
        let mut servers = self.url.driver_configs()?;
        let last = servers.pop().ok_or("the URL names no host")?;
        for server in servers {
            match within(CONNECT_TIMEOUT, self.connect_to(server)).await {
                Some(Ok(connection)) => return Ok(connection),
                // As in libpq, the next server is not sent a login that this one has refused.
                Some(Err(failure)) if failure.refused_logins() > 0 => return Err(failure),
                _ => {}
            }
        }
        let late = || format!("it did not accept a connection within {TIMEOUT:?}");
        within(TIMEOUT, self.connect_to(last)).await.ok_or_else(late)?
    }

    async fn connect_to(&self, mut config: Config) -> Result<Connection, Failure> {
        let settings = self.settings.load_full();
        let (mode, tls) = tls_connector(self.url.ssl_mode, &settings.store_tls)
            .map_err(|error| format!("cannot set up TLS: {error}"))?;
        let is_socket = matches!(config.get_hosts(), [Host::Unix(_)]);
        let mode = if is_socket { SslMode::Disable } else { mode };
        config.connect_timeout(CONNECT_TIMEOUT).tcp_user_timeout(SILENCE);
        config.keepalives_idle(SILENCE).keepalives_interval(SILENCE / 5);
        if config.get_application_name().is_none() {
            config.application_name(env!("CARGO_PKG_NAME"));
        }
        if let Some(user) = &self.url.user {
            config.user(user);
        }
        let password =
            settings.store_password.as_ref().map(|password| password.expose().as_bytes());
        if let Some(password) = password.or(self.url.password.as_deref()) {
            config.password(password);
        }
        // Under `prefer` the driver would go on by itself if the server offers no TLS.
        let remote = plain_text::remote_host(&config).filter(|_| mode == SslMode::Prefer);
        let first_try = if remote.is_some() { SslMode::Require } else { mode };
        let (client, io) = match config.ssl_mode(first_try).connect(tls.clone()).await {
            Err(refusal) if mode == SslMode::Prefer && may_be_about_tls(&refusal) => {
                if let Some(host) = &remote {
                    plain_text::check_login(&config, host).await?;
                }
                let has_no_tls = error_chain(&refusal).contains("does not support TLS");
                let refusal = Failure::from(refusal);
                match config.ssl_mode(SslMode::Disable).connect(tls).await {
                    plain if has_no_tls => plain?,
                    Err(plain) => return Err(refusal.and(plain.into())),
                    Ok(plain) => {
                        self.plain_text_warning.call_once(|| {
                            tracing::warn!(
                                cause = %refusal,
                                "connected to Postgres without TLS, as sslmode=prefer allows"
                            );
                        });
                        plain
                    }
                }
            }
            connected => connected?,
        };
        Ok(Connection { client, io: AbortOnDropHandle::new(tokio::spawn(io)) })
    }
}

impl Connection {
    /// Says goodbye, so that the server does not log a lost client.
    pub async fn close(self) {
        drop(self.client);
        within(CONNECT_TIMEOUT, self.io).await;
    }
}

fn tls_connector(
    mode: Option<config::SslMode>,
    files: &StoreTls,
) -> Result<(SslMode, MakeRustlsConnect), BoxError> {
    use config::SslMode::{Disable, Prefer, Require, VerifyCa, VerifyFull};
    // Whoever gives an authority and no mode expects it to be used.
    let mode = mode.unwrap_or(if files.roots.is_some() { VerifyFull } else { Prefer });
    let mut config = tls::client_config(mode, files, tls::Pin::MustNameHost)?;
    config.alpn_protocols = vec![b"postgresql".into()];
    let mode = match mode {
        Disable => SslMode::Disable,
        Prefer => SslMode::Prefer,
        Require | VerifyCa | VerifyFull => SslMode::Require,
    };
    Ok((mode, MakeRustlsConnect::new(config)))
}

/// Whether the handshake failed, or `pg_hba.conf` turned the client away. The driver tells the first
/// only by its message.
fn may_be_about_tls(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
        || error.to_string().contains("TLS handshake")
}
