//! A few connections to Postgres, which never become more on the server's side either.
//!
//! A statement that waits for a lock or a standby outlives its connection, and enough of them would
//! fill the server. So a statement is never abandoned. It keeps its connection until it ends, even if
//! its caller has gone, or until the server is seen not to be running it.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};

use super::connector::{CONNECT_TIMEOUT, Connection, Connector};
use super::failure::{Failure, column, first};
use crate::util::{exponential, lock, within};

/// Hosted databases allow few. There is one more while a statement is being looked for.
const CONNECTIONS: usize = 3;
/// How long the pool makes do with the connections that it has, once the server has refused another.
const GROWTH_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_IDLE: Duration = Duration::from_secs(4);
/// When a statement with no answer is first looked for on the server.
const OVERDUE: Duration = Duration::from_secs(2);
const SLOWEST_LOOK: Duration = Duration::from_secs(8);
/// How long the answer of a statement that has just ended may take to arrive.
const IN_TRANSIT: Duration = Duration::from_millis(500);

pub type Parameter = (Arc<dyn ToSql + Send + Sync>, Type);

pub struct Pool {
    connector: Connector,
    /// The most recently used is last, so that the others come to be closed.
    idle: Mutex<Vec<Pooled>>,
    places: Arc<Semaphore>,
    /// Serves callers in order. It holds the time before which the pool should not grow.
    queue: tokio::sync::Mutex<Instant>,
    /// Tells the first caller in the queue that a connection or a place is free.
    freed: Notify,
    /// Held by whoever has the one further connection.
    looking: tokio::sync::Mutex<()>,
}

struct Pooled {
    connection: Connection,
    /// When its last statement ended, if it has run one.
    used_at: Option<Instant>,
    place: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new(connector: Connector) -> Arc<Self> {
        let pool = Arc::new(Self {
            connector,
            idle: Mutex::default(),
            places: Arc::new(Semaphore::new(CONNECTIONS)),
            queue: Instant::now().into(),
            freed: Notify::new(),
            looking: ().into(),
        });
        tokio::spawn(close_idle_connections(Arc::downgrade(&pool)));
        pool
    }

    pub async fn query(
        self: &Arc<Self>,
        sql: &str,
        parameters: &[Parameter],
    ) -> Result<Vec<Row>, Failure> {
        let run = async |pooled| {
            let task = tokio::spawn(self.clone().run(pooled, sql.into(), parameters.into()));
            task.await.map_err(|error| error.to_string())?
        };
        let pooled = self.take().await?;
        let was_idle = pooled.used_at.is_some();
        match run(pooled).await {
            // The server or a pooler may have closed it while it was idle.
            Err(failure) if was_idle && failure.is_lost_connection() => {
                run(self.take().await?).await
            }
            result => result,
        }
    }

    /// Fails only if there is no connection to wait for, and the server refuses a new one.
    async fn take(&self) -> Result<Pooled, Failure> {
        let mut grow_after = self.queue.lock().await;
        loop {
            if let Some(pooled) = lock(&self.idle).pop() {
                return Ok(pooled);
            }
            let is_empty = self.places.available_permits() == CONNECTIONS;
            let place = self.places.clone().try_acquire_owned().ok();
            let Some(place) = place.filter(|_| is_empty || *grow_after <= Instant::now()) else {
                within(GROWTH_PAUSE, self.freed.notified()).await;
                continue;
            };
            // Boxed, so that this rare and large future is no part of every query's.
            let connecting = Box::pin(self.connector.connect());
            let connection = match is_empty {
                true => Some(connecting.await?),
                false => within(CONNECT_TIMEOUT, connecting).await.and_then(Result::ok),
            };
            match connection {
                Some(connection) => return Ok(Pooled { connection, used_at: None, place }),
                None => *grow_after = Instant::now() + GROWTH_PAUSE,
            }
        }
    }

    /// Runs one statement to its end, and then frees the connection or its place.
    async fn run(
        self: Arc<Self>,
        pooled: Pooled,
        sql: String,
        parameters: Vec<Parameter>,
    ) -> Result<Vec<Row>, Failure> {
        let mark = format!("/* clover-sidecar {:x} */", fastrand::u64(..));
        let sql = format!("{mark} {sql}");
        let parameters: Vec<_> =
            parameters.iter().map(|(value, kind)| (&**value as _, kind.clone())).collect();
        let result = tokio::select! {
            biased;
            rows = pooled.connection.client.query_typed(&sql, &parameters) => rows.map_err(Failure::from),
            () = self.lost(&mark) => Err("the connection has gone silent".into()),
        };
        // A failover leaves connections dead, or with a server that is now read-only, and all alike.
        let has_failed_over =
            |it: &Failure| it.is_lost_connection() || it.is(&SqlState::READ_ONLY_SQL_TRANSACTION);
        if result.as_ref().is_err_and(has_failed_over) {
            drop(pooled);
            lock(&self.idle).clear();
        } else {
            lock(&self.idle).push(Pooled { used_at: Some(Instant::now()), ..pooled });
        }
        self.freed.notify_one();
        result
    }

    /// Returns once the server is known not to be running the statement that starts with `mark`, and
    /// its answer should have come.
    async fn lost(&self, mark: &str) {
        for looks in 0.. {
            sleep(exponential(OVERDUE, looks, SLOWEST_LOOK)).await;
            let _one_at_a_time = self.looking.lock().await;
            if let Some(Ok(true)) = within(CONNECT_TIMEOUT, Box::pin(self.is_absent(mark))).await {
                break;
            }
        }
        sleep(IN_TRANSIT).await;
    }

    /// Asks on a new connection, because any of the pool's may be dead too.
    async fn is_absent(&self, mark: &str) -> Result<bool, Failure> {
        let sql = "SELECT current_setting('track_activities')::bool AND NOT EXISTS \
            (SELECT FROM pg_stat_activity WHERE state = 'active' AND strpos(query, $1) > 0)";
        let connection = self.connector.connect().await?;
        let rows = connection.client.query_typed(sql, &[(&mark, Type::TEXT)]).await;
        connection.close().await;
        column(first(&rows?)?, 0)
    }
}

/// Lets a database that scales to zero do so.
async fn close_idle_connections(pool: Weak<Pool>) {
    loop {
        sleep(LONGEST_IDLE / 2).await;
        let Some(pool) = pool.upgrade() else { return };
        let is_old = |it: &mut Pooled| it.used_at.is_none_or(|at| at.elapsed() >= LONGEST_IDLE / 2);
        let old: Vec<_> = lock(&pool.idle).extract_if(.., is_old).collect();
        for Pooled { connection, place, .. } in old {
            connection.close().await;
            drop(place);
            pool.freed.notify_one();
        }
    }
}
