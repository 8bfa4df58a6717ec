//! A Redis hash, with a field for each merchant. A script does the compare-and-swap and announces
//! the new record on a channel, which the other replicas follow.

mod connector;
mod durability;
mod places;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex};

use async_trait::async_trait;
use futures_util::StreamExt;
use redis::aio::{MultiplexedConnection, PubSubStream};
use redis::{RedisError, RedisResult, Script};

use self::connector::{Connection, Connector};
use self::places::{GRANTS, OWNERS, parse};
use super::backend::{of_merchants, report_differences, with_timeout};
use super::roll_call::is_question;
use super::tenant::Tenant;
use super::{
    ACCEPT_FORGETTING, Backend, BoardKeeper, Change, Error, Listing, OnChange, RecordKey, Version,
    Versions,
};
use crate::clock::UnixMillis;
use crate::config::{RedisUrl, SharedSettings};
use crate::util::lock;

static SWAP: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("swap.lua")));
static SWAP_BOARD: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("swap_board.lua")));

/// A connection that is made when needed, with the password of that moment.
pub struct Redis {
    settings: SharedSettings,
    connector: Connector,
    tenant: Tenant,
    connection: Mutex<Option<Connection>>,
    /// Whether [`Self::check_lasts`] has passed.
    is_accepted: AtomicBool,
}

impl Redis {
    pub fn new(settings: SharedSettings, url: RedisUrl) -> Self {
        let connector = Connector::new(settings.clone(), url);
        let tenant = Tenant::new(&settings.load());
        Self {
            settings,
            connector,
            tenant,
            connection: Mutex::default(),
            is_accepted: false.into(),
        }
    }

    /// Runs `command`, and once more on a new connection if the kept one had been closed.
    async fn run<T, F: Future<Output = RedisResult<T>>>(
        &self,
        command: impl Fn(MultiplexedConnection) -> F,
    ) -> Result<T, Error> {
        let kept = lock(&self.connection).clone();
        if let Some(connection) = kept {
            match self.checked(command(connection.commands.clone()).await) {
                Err(error) if error.is_connection_dropped() => {}
                result => return Ok(result?),
            }
        }
        // Boxed, so that this rare and large future is no part of every command's.
        let connection = Box::pin(self.connector.connect()).await?;
        *lock(&self.connection) = Some(connection.clone());
        Ok(self.checked(command(connection.commands.clone()).await)?)
    }

    /// On a connection of its own. The messages end when that closes.
    async fn subscribe(&self, channel: &str) -> Result<PubSubStream, Error> {
        with_timeout(async {
            let mut subscription = self.connector.connect_to_subscribe().await?;
            subscription.subscribe(channel).await?;
            Ok(subscription.into_on_message())
        })
        .await
    }

    /// Where records are announced. Channels span databases, so it names ours.
    fn channel(&self) -> String {
        format!("{GRANTS}:{}", self.connector.url.database())
    }

    fn board_key(&self) -> String {
        format!("clover-sidecar:pace:{}:board", self.tenant.name())
    }

    /// Refuses this process's first write if Redis would forget it. Later writes are not checked,
    /// since by then a refusal could itself lose a pair.
    async fn check_lasts(&self) -> Result<(), Error> {
        if self.is_accepted.load(Ordering::Relaxed) {
            return Ok(());
        }
        if self.settings.load().needs_lasting_store() {
            let missing = durability::missing_settings(self).await?;
            if !missing.is_empty() {
                return Err(Error::Unavailable(format!(
                    "this Redis can forget every grant; give it `{}`, {ACCEPT_FORGETTING}",
                    missing.join("` and `")
                )));
            }
        }
        self.is_accepted.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Any error ends the connection: after a failover, it may lead to a read-only replica.
    fn checked<T>(&self, result: RedisResult<T>) -> RedisResult<T> {
        result.inspect_err(|_| self.close_connections())
    }
}

#[async_trait]
impl Backend for Redis {
    fn board(&self) -> Option<&dyn BoardKeeper> {
        Some(self)
    }

    fn tenant(&self) -> Option<&Tenant> {
        Some(&self.tenant)
    }

    async fn remove(&self, keys: Vec<RecordKey>) -> Result<usize, Error> {
        self.remove_or_disown(keys).await
    }

    fn close_connections(&self) {
        *lock(&self.connection) = None;
    }

    async fn get(&self, key: RecordKey) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.find(key).await?.1)
    }

    async fn swap(
        &self,
        key: RecordKey,
        expected: Option<Version>,
        sealed: Vec<u8>,
    ) -> Result<bool, Error> {
        // `copy` must be able to ask who runs on a Redis that is being left for forgetting, and to mark it.
        if key != RecordKey::Claim && (key != RecordKey::RollCall || !is_question(&sealed)) {
            self.check_lasts().await?;
        }
        let expected = expected.as_ref().map_or(&[][..], |version| &version.header);
        let (hash, _) = self.find(key).await?;
        let mut swap = SWAP.key(&hash);
        swap.key((hash == GRANTS).then_some(OWNERS));
        swap.arg(key.as_str()).arg(expected).arg(sealed).arg(self.channel());
        swap.arg(self.tenant.name());
        self.run(async |mut redis| swap.invoke_async(&mut redis).await).await
    }

    async fn list(&self) -> Result<Listing, Error> {
        Ok(of_merchants(self.find_all().await?))
    }

    async fn follow(&self, known: Versions, on_change: OnChange<'_>) -> Result<(), Error> {
        // Subscribing before listing leaves no gap.
        let mut messages = self.subscribe(&self.channel()).await?;
        report_differences(self.list().await?, known, on_change).await;
        on_change(Change::CaughtUp);
        while let Some(message) = messages.next().await {
            let mut parts = message.get_payload_bytes().splitn(2, |&byte| byte == b':');
            let key = parts.next().and_then(|key| parse(key.strip_prefix(b"@").unwrap_or(key)));
            let (Some(key), Some(sealed)) = (key, parts.next()) else {
                continue;
            };
            // The channel is common to all apps and regions, so only the store can say whose a record is,
            // unless it is in the common hash and opens.
            let is_common = !message.get_payload_bytes().starts_with(b"@");
            let sealed = match self.app_of(sealed).filter(|_| is_common) {
                Some(app) => (app == self.tenant.name()).then(|| sealed.into()),
                None => self.find(key).await?.1,
            };
            sealed.and_then(|sealed| Change::of(key, sealed)).into_iter().for_each(on_change);
        }
        Err(Error::Unavailable("Redis closed the connection".into()))
    }
}

#[async_trait]
impl BoardKeeper for Redis {
    async fn read(&self) -> Result<(Vec<u8>, UnixMillis), Error> {
        let mut both = redis::pipe();
        both.cmd("HGET").arg(self.board_key()).arg("board").cmd("TIME");
        let read = async |mut redis| both.query_async(&mut redis).await;
        let (board, (seconds, micros)): (Option<Vec<u8>>, (i64, i64)) = self.run(read).await?;
        Ok((board.unwrap_or_default(), seconds * 1000 + micros / 1000))
    }

    async fn replace(&self, old: Vec<u8>, new: Vec<u8>) -> Result<bool, Error> {
        let mut swap = SWAP_BOARD.key(self.board_key());
        swap.arg(old).arg(new);
        self.run(async |mut redis| swap.invoke_async(&mut redis).await).await
    }
}

impl From<RedisError> for Error {
    fn from(error: RedisError) -> Self {
        Self::Unavailable(match error.to_string() {
            why if why.contains("NOAUTH") => {
                "Redis needs a password, and store.url has none".into()
            }
            why => format!("Redis: {why}"),
        })
    }
}
