//! A few connections to Postgres, made when needed with the password and certificates of that moment.

use std::sync::Mutex;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Row};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::tls;
use crate::config::{PostgresUrl, SharedSettings};
use crate::store::{Error, TIMEOUT};
use crate::util::{error_chain, lock};

/// Hosted databases allow few.
const CONNECTIONS: usize = 4;
/// For each of a URL's hosts, so that the second gets its turn inside the store's time limit.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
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
    tls: MakeRustlsConnect,
    is_busy: bool,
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
        mut connection: Connection,
        sql: &str,
        parameters: &Parameters<'_>,
    ) -> Result<Vec<Row>, Failure> {
        connection.is_busy = true;
        let rows = connection.client.query_typed(sql, parameters).await;
        connection.is_busy = false;
        if rows.is_ok() {
            lock(&self.idle).push(connection);
        }
        Ok(rows?)
    }

    /// Boxed, so that this rare and large future is no part of every query's.
    fn connect(&self) -> BoxFuture<'_, Result<Connection, Failure>> {
        Box::pin(async move {
            let settings = self.settings.load_full();
            let mut config = self.url.driver_config()?;
            let (mode, tls) = tls::connector(self.url.ssl_mode, &settings.store_tls)
                .map_err(|error| format!("cannot set up TLS: {error}"))?;
            config.ssl_mode(mode).connect_timeout(CONNECT_TIMEOUT).keepalives_idle(KEEPALIVE);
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
            let (client, io) = config.connect(tls.clone()).await?;
            Ok(Connection {
                client,
                tls,
                is_busy: false,
                _io: AbortOnDropHandle::new(tokio::spawn(io)),
            })
        })
    }
}

impl Drop for Connection {
    /// A statement that waits for a lock outlives its connection, and enough of them fill the server.
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.is_busy, tokio::runtime::Handle::try_current()) {
            let (statement, tls) = (self.client.cancel_token(), self.tls.clone());
            runtime.spawn(async move {
                tokio::time::timeout(TIMEOUT, statement.cancel_query(tls)).await
            });
        }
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
