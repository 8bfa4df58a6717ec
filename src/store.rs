//! Sealed, versioned records, one for each merchant, in any of four back ends.
//!
//! A back end moves opaque bytes and offers compare-and-swap. This module seals them and binds each
//! to its app, API host and merchant. Records are never deleted, so a missing one always means
//! that the store lost it, and whoever holds the grant may put it back.

pub mod file;
#[cfg(feature = "kubernetes")]
pub mod kubernetes;
pub mod memory;
#[cfg(feature = "redis")]
pub mod redis;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::config::{Live, StoreKind};
use crate::merchant::MerchantId;
use crate::seal::{HEADER_LEN, Keyring};
use crate::secret::Key;
use crate::telemetry::Metrics;

const PURPOSE: &str = "clover-sidecar record";
/// Ends a record's file name, and its key in a Secret.
const SUFFIX: &str = ".grant";
const TIMEOUT: Duration = Duration::from_secs(5);
/// Keeps 10,000 merchants from asking at once.
const CONCURRENCY: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A write that fails this way may still have happened.
    #[error("the store is unavailable: {0}")]
    Away(String),
    /// There is no room for another merchant. Nothing was written.
    #[error("the store is full: {0}")]
    #[cfg_attr(not(feature = "kubernetes"), allow(dead_code))]
    Full(String),
}

/// A record's version: the header of its sealed bytes, which is random for every write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp([u8; HEADER_LEN]);

impl Stamp {
    pub fn of(sealed: &[u8]) -> Self {
        Self(std::array::from_fn(|index| sealed.get(index).copied().unwrap_or(0)))
    }
}

/// What the store holds for a merchant.
#[derive(Clone, Debug)]
pub struct Stored<T> {
    pub stamp: Stamp,
    /// The record, or why it cannot be used.
    pub record: Result<T, String>,
    pub by_older_key: bool,
}

/// Every merchant's sealed record.
pub type Listing = Vec<(MerchantId, Vec<u8>)>;

/// News from a back end.
pub enum Change {
    /// Everything that it holds.
    All(Listing),
    /// One record, as it was written.
    One(MerchantId, Vec<u8>),
}

pub type Follower<'a> = &'a (dyn Fn(Change) + Send + Sync);

/// The contract that every back end keeps.
pub trait Backend: Send + Sync {
    fn get(&self, merchant: MerchantId) -> BoxFuture<'_, Result<Option<Vec<u8>>, Error>>;

    /// Writes `sealed` if the record is still `expected`, atomically, and says whether it did.
    fn swap(
        &self,
        merchant: MerchantId,
        expected: Option<Stamp>,
        sealed: Vec<u8>,
    ) -> BoxFuture<'_, Result<bool, Error>>;

    fn list(&self) -> BoxFuture<'_, Result<Listing, Error>>;

    /// Reports everything, then other processes' writes, until it has to be called again.
    fn follow<'a>(&'a self, follower: Follower<'a>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            follower(Change::All(self.list().await?));
            std::future::pending().await
        })
    }
}

pub struct Store {
    backend: Box<dyn Backend>,
    settings: Live,
    /// Stands in for the configured keys, which the memory store does not need.
    own_keys: Keyring,
    slots: Semaphore,
    metrics: Arc<Metrics>,
}

/// A record with what it is bound to.
#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    app_id: String,
    api_host: String,
    merchant: MerchantId,
    record: T,
}

impl Store {
    /// Fails only on what waiting would not cure, such as a directory that another sidecar holds.
    pub async fn open(settings: Live, metrics: Arc<Metrics>) -> Result<Self, String> {
        let config = settings.load().config.store.clone();
        let backend: Box<dyn Backend> = match (config.kind, &config.path) {
            (StoreKind::Memory, _) => Box::<memory::Memory>::default(),
            (StoreKind::File, Some(path)) => Box::new(file::Directory::open(path)?),
            #[cfg(feature = "redis")]
            (StoreKind::Redis, _) => Box::new(redis::Redis::new(settings.clone())),
            #[cfg(feature = "kubernetes")]
            (StoreKind::Kubernetes, _) => {
                let name = config.secret_name.unwrap_or_default();
                Box::new(kubernetes::Kubernetes::open(name, config.namespace).await?)
            }
            (kind, _) => return Err(format!("the {kind} store is not set up")),
        };
        let own_keys = Keyring::new(Key::random(), Vec::new());
        Ok(Self { backend, settings, own_keys, slots: Semaphore::new(CONCURRENCY), metrics })
    }

    /// Whether other live processes may write to it.
    pub fn is_shared(&self) -> bool {
        matches!(self.settings.load().config.store.kind, StoreKind::Redis | StoreKind::Kubernetes)
    }

    /// The keys that every replica has.
    pub fn keys(&self) -> Keyring {
        self.settings.load().keys.as_ref().unwrap_or(&self.own_keys).clone()
    }

    pub async fn read<T: DeserializeOwned>(
        &self,
        merchant: MerchantId,
    ) -> Result<Option<Stored<T>>, Error> {
        let sealed = self.attempt(self.backend.get(merchant)).await?;
        Ok(sealed.map(|sealed| self.unseal(merchant, &sealed)))
    }

    /// Returns the new stamp, or nothing if the record was no longer `expected`.
    pub async fn write<T: Serialize>(
        &self,
        merchant: MerchantId,
        expected: Option<Stamp>,
        record: T,
    ) -> Result<Option<Stamp>, Error> {
        let (app_id, api_host) = self.binding();
        let plain = serde_json::to_vec(&Envelope { app_id, api_host, merchant, record });
        let sealed = self.keys().seal(PURPOSE, plain.expect("a record is plain data"));
        let stamp = Stamp::of(&sealed);
        Ok(self.attempt(self.backend.swap(merchant, expected, sealed)).await?.then_some(stamp))
    }

    pub async fn list(&self) -> Result<Change, Error> {
        self.attempt(self.backend.list()).await.map(Change::All)
    }

    /// See [`Backend::follow`].
    pub async fn follow(&self, follower: Follower<'_>) -> Result<(), Error> {
        let follower = |change| {
            self.metrics.store_up.set(1);
            follower(change);
        };
        let ended = self.backend.follow(&follower).await;
        self.note(ended)
    }

    pub fn unseal<T: DeserializeOwned>(&self, merchant: MerchantId, sealed: &[u8]) -> Stored<T> {
        let opened = self.keys().open(PURPOSE, sealed);
        let by_older_key = opened.as_ref().is_ok_and(|opened| opened.by_older_key);
        let record = opened.map_err(|why| why.to_string()).and_then(|opened| {
            let envelope: Envelope<T> = serde_json::from_slice(&opened.plain)
                .map_err(|_| "its content is not in a form that this release knows")?;
            let Envelope { app_id, api_host, merchant: owner, record } = envelope;
            if (app_id.clone(), api_host.clone()) != self.binding() || owner != merchant {
                return Err(format!(
                    "it belongs to merchant {owner} of app {app_id} at {api_host}"
                ));
            }
            Ok(record)
        });
        Stored { stamp: Stamp::of(sealed), record, by_older_key }
    }

    fn binding(&self) -> (String, String) {
        let settings = self.settings.load();
        (settings.app_id.clone(), settings.hosts.api.authority().into())
    }

    async fn attempt<T>(&self, operation: BoxFuture<'_, Result<T, Error>>) -> Result<T, Error> {
        let _slot = self.slots.acquire().await;
        self.note(in_time(operation).await)
    }

    fn note<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        self.metrics.store_up.set((!matches!(result, Err(Error::Away(_)))).into());
        self.metrics.store_errors.inc_by(result.is_err().into());
        result
    }
}

async fn in_time<T>(operation: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let late = |_| Error::Away(format!("it did not answer within {TIMEOUT:?}"));
    tokio::time::timeout(TIMEOUT, operation).await.map_err(late)?
}

/// The merchant that a file name or a Secret's key is for.
fn merchant_of(name: &str) -> Option<MerchantId> {
    name.strip_suffix(SUFFIX)?.parse().ok()
}
