//! Opens one connection to Redis, with the password and certificates of that moment.
//!
//! The client library would verify a certificate by the web's rules alone, which a self-signed one fails.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use redis::aio::{MultiplexedConnection, PubSub};
use redis::{AsyncConnectionConfig, ErrorKind, RedisConnectionInfo, RedisError, RedisResult};
use rustix::net::sockopt;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;
use tokio_util::task::AbortOnDropHandle;

use crate::config::{RedisUrl, SharedSettings, SslMode};
use crate::secret::Key;
use crate::store::login::{LoginError, Logins};
use crate::store::tls::{self, Pin};
use crate::util::within;

/// Inside the store's own time limit, so that a silent connection is noticed here and replaced.
const TIMEOUT: Duration = Duration::from_secs(2);
/// Lets the kernel, not a timer of ours, find a subscription whose server has vanished.
const KEEPALIVE: Duration = Duration::from_secs(15);

type Stream = Either<TcpStream, TlsStream<TcpStream>>;

pub struct Connector {
    settings: SharedSettings,
    pub url: RedisUrl,
    logins: Logins<RedisError>,
}

/// It is closed when its last clone is dropped.
#[derive(Clone)]
pub struct Connection {
    pub commands: MultiplexedConnection,
    _io: Arc<AbortOnDropHandle<()>>,
}

impl Connector {
    pub fn new(settings: SharedSettings, url: RedisUrl) -> Self {
        Self { settings, url, logins: Logins::default() }
    }

    pub async fn connect(&self) -> RedisResult<Connection> {
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(TIMEOUT));
        self.open(async |login, stream| {
            let (commands, io) =
                MultiplexedConnection::new_with_config(&login, stream, config).await?;
            Ok(Connection { commands, _io: AbortOnDropHandle::new(tokio::spawn(io)).into() })
        })
        .await
    }

    pub async fn connect_to_subscribe(&self) -> RedisResult<PubSub> {
        self.open(async |login, stream| PubSub::new(&login, stream).await).await
    }

    async fn open<T, F: Future<Output = RedisResult<T>>>(
        &self,
        log_in: impl FnOnce(RedisConnectionInfo, Stream) -> F,
    ) -> RedisResult<T> {
        let connect = async { log_in(self.login(), self.stream().await?).await };
        let opened = within(TIMEOUT, self.logins.attempt(self.settings.load_full(), connect));
        let opened = opened.await.unwrap_or(Err(io::Error::from(io::ErrorKind::TimedOut).into()));
        // This is how each kind of port treats the other kind's greeting.
        let hint = |error: &RedisError| match self.url.ssl_mode {
            SslMode::Disable => (error.is_connection_dropped() && !error.is_connection_refusal())
                .then_some("if the server has TLS, write rediss://"),
            _ => error.is_timeout().then_some("if the server has no TLS, write redis://"),
        };
        opened.map_err(|error| match hint(&error) {
            Some(hint) => io::Error::other(format!("{error}; {hint}")).into(),
            None => error,
        })
    }

    fn login(&self) -> RedisConnectionInfo {
        let settings = self.settings.load();
        let (user, password) = self.url.login(settings.store_password.as_ref().map(Key::expose));
        let login = RedisConnectionInfo::default().set_db(self.url.database().into());
        let login = user.into_iter().fold(login, RedisConnectionInfo::set_username);
        password.into_iter().fold(login, RedisConnectionInfo::set_password)
    }

    async fn stream(&self) -> io::Result<Stream> {
        let RedisUrl { host, ssl_mode, .. } = &self.url;
        let config = (*ssl_mode != SslMode::Disable).then(|| {
            tls::client_config(*ssl_mode, &self.settings.load().store_tls, Pin::NamesAnyHost)
        });
        let config = config.transpose().map_err(io::Error::other)?;
        let tcp = crate::tcp::connect(host, self.url.port()).await?;
        sockopt::set_tcp_keepidle(&tcp, KEEPALIVE)?;
        sockopt::set_tcp_keepintvl(&tcp, KEEPALIVE / 3)?;
        let Some(config) = config else { return Ok(Either::Left(tcp)) };
        let connector = TlsConnector::from(Arc::new(config));
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
        let stream = connector.connect(name.map_err(io::Error::other)?, tcp).await;
        stream.map(Either::Right).map_err(|error| match error.to_string() {
            why if why.starts_with("invalid peer certificate") => io::Error::other(format!(
                "{why}; give the server's own certificate, or its authority's, as store.ca_file, or, \
                 to trust any server, unset that and end store.url with ?ssl_cert_reqs=none"
            )),
            _ => error,
        })
    }
}

impl LoginError for RedisError {
    fn refused_logins(&self) -> u32 {
        (self.kind() == ErrorKind::AuthenticationFailed).into()
    }
}
