//! A few connections to Postgres, made when needed with the password and certificates of that moment.

use std::sync::Mutex;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, Row};
use tokio_util::task::AbortOnDropHandle;

use super::tls;
use crate::config::{PostgresUrl, SharedSettings};
use crate::store::{Error, TIMEOUT};
use crate::util::{error_chain, lock, within};

/// Hosted databases allow few.
const CONNECTIONS: usize = 4;
/// For each address, and for each server but the last, so that the next gets its turn inside the
/// store's time limit.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Starts each of our statements, which tells them from an application's under the same role.
const MARK: &str = "/* clover-sidecar */";
const KEEPALIVE: Duration = Duration::from_secs(30);

pub type Parameters<'a> = [(&'a (dyn ToSql + Sync), Type)];

pub struct Pool {
    settings: SharedSettings,
    url: PostgresUrl,
    idle: Mutex<Vec<Connection>>,
    places: Semaphore,
}

/// It is kept only after a success. So one that has gone silent is replaced, and so is one that a
/// failover has left with a read-only server.
struct Connection {
    client: Client,
    _io: AbortOnDropHandle<Result<(), tokio_postgres::Error>>,
}

pub struct Failure {
    message: String,
    code: Option<SqlState>,
}

impl Pool {
    pub fn new(settings: SharedSettings, url: PostgresUrl) -> Self {
        Self { settings, url, idle: Mutex::default(), places: Semaphore::new(CONNECTIONS) }
    }

    pub async fn query(&self, sql: &str, parameters: &Parameters<'_>) -> Result<Vec<Row>, Failure> {
        let _place = self.places.acquire().await;
        let kept = lock(&self.idle).pop();
        if let Some(connection) = kept {
            match self.query_on(connection, sql, parameters).await {
                // The server or a pooler may have closed it while it was idle.
                Err(failure) if failure.is_lost_connection() => {}
                result => return result,
            }
        }
        self.query_on(self.connect().await?, sql, parameters).await
    }

    /// Runs several statements in one transaction.
    pub async fn run_script(&self, script: &str) -> Result<(), Failure> {
        let _place = self.places.acquire().await;
        Ok(self.connect().await?.client.batch_execute(script).await?)
    }

    async fn query_on(
        &self,
        connection: Connection,
        sql: &str,
        parameters: &Parameters<'_>,
    ) -> Result<Vec<Row>, Failure> {
        let rows = connection.client.query_typed(&format!("{MARK} {sql}"), parameters).await?;
        lock(&self.idle).push(connection);
        Ok(rows)
    }

    /// Boxed, so that this rare and large future is no part of every query's.
    fn connect(&self) -> BoxFuture<'_, Result<Connection, Failure>> {
        Box::pin(async move {
            let mut servers = self.url.driver_configs()?;
            let last = servers.pop().ok_or_else(|| "the URL names no host".to_owned())?;
            for server in servers {
                if let Some(Ok(connection)) = within(CONNECT_TIMEOUT, self.connect_to(server)).await
                {
                    return Ok(connection);
                }
            }
            self.connect_to(last).await
        })
    }

    async fn connect_to(&self, mut config: Config) -> Result<Connection, Failure> {
        let settings = self.settings.load_full();
        let (mode, tls) = tls::connector(self.url.ssl_mode, &settings.store_tls)
            .map_err(|error| format!("cannot set up TLS: {error}"))?;
        let is_socket = matches!(config.get_hosts(), [Host::Unix(_)]);
        config.ssl_mode(if is_socket { SslMode::Disable } else { mode });
        config.connect_timeout(CONNECT_TIMEOUT).keepalives_idle(KEEPALIVE);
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
        let (client, io) = config.connect(tls).await?;
        let connection = Connection { client, _io: AbortOnDropHandle::new(tokio::spawn(io)) };
        cancel_abandoned(&connection.client).await;
        Ok(connection)
    }
}

/// A statement that waits for a lock outlives its connection, and enough of them fill the server. Each
/// costs us that connection, so each new connection cancels those that are overdue. It does so in SQL,
/// because the protocol's own cancel request can crash PgBouncer.
async fn cancel_abandoned(client: &Client) {
    let sql = format!(
        "SELECT pg_cancel_backend(pid) FROM pg_stat_activity \
         WHERE usename = current_user AND wait_event_type = 'Lock' AND starts_with(query, '{MARK}') \
             AND query_start < now() - interval '{} s'",
        TIMEOUT.as_secs()
    );
    if let Err(error) = client.query_typed(&sql, &[]).await {
        tracing::debug!(error = Failure::from(error).message, "cannot cancel abandoned statements");
    }
}

impl Failure {
    pub fn is(&self, code: &SqlState) -> bool {
        self.code.as_ref() == Some(code)
    }

    pub fn after(self, context: &str) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }

    /// Classes 08 and 57P are the server's words for it.
    fn is_lost_connection(&self) -> bool {
        let code = self.code.as_ref().map(SqlState::code);
        code.is_none_or(|code| code.starts_with("08") || code.starts_with("57P"))
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        // An error's detail can quote a row.
        let message =
            error.as_db_error().map_or_else(|| error_chain(&error), |db| db.message().into());
        Self { message, code: error.code().cloned() }
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self { message, code: None }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Unavailable(format!("Postgres: {}", failure.message))
    }
}
