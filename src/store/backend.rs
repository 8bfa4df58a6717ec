//! The contract that every back end keeps, and the helpers that they share.
//!
//! # Adding a store
//!
//! 1. Implement [`Backend`] in `src/store/<name>.rs`, behind a cargo feature if it needs a dependency.
//!    The trait's comments are its contract. A shared store must override `follow`, to report other
//!    replicas' writes and the roll call.
//! 2. Add a `StoreKind` and its settings, its row in `src/config/checks.rs` and its arm in
//!    [`Store::open`](super::Store::open).
//! 3. Teach `tests/it/stores/stage.rs` to start it, look into it and take it away, and name it in the
//!    `on!` lists. It must pass `conformance.rs`, and `replicas.rs` if it is shared.
//! 4. Add it to `docs/stores.md`, and its feature to the loop in `.ci/run`.

use std::collections::HashMap;
use std::time::Duration;

use async_trait::async_trait;
use sha2::{Digest, Sha256};
use tokio::task::coop::consume_budget;

use super::key::RecordKey;
use super::tenant::Tenant;
use crate::clock::UnixMillis;
use crate::merchant::MerchantId;
use crate::seal::HEADER_LEN;

pub const TIMEOUT: Duration = Duration::from_secs(5);
/// A listing grows with the number of merchants.
pub const LIST_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A write that fails this way may still have happened.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// There is no room for another merchant. Nothing was written.
    #[error("the store is full: {0}")]
    #[cfg_attr(not(feature = "kubernetes"), allow(dead_code))]
    Full(String),
}

/// Identifies one write of a record, and notices if its bytes change afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    /// Random for every write. It is all that compare-and-swap has to compare.
    pub(super) header: [u8; HEADER_LEN],
    /// The first 48 bits of the record's SHA-256, which a database can compute too.
    pub(super) checksum: [u8; 6],
}

impl Version {
    pub fn of(sealed: &[u8]) -> Self {
        let digest = Sha256::digest(sealed);
        let checksum = std::array::from_fn(|index| digest[index]);
        let header = std::array::from_fn(|index| sealed.get(index).copied().unwrap_or(0));
        Self { header, checksum }
    }

    pub fn is_same_write(self, other: Self) -> bool {
        self.header == other.header
    }
}

/// Every merchant's sealed record.
pub type Listing = Vec<(MerchantId, Vec<u8>)>;

/// Each record's version, as this process last saw it.
pub type Versions = HashMap<MerchantId, Version>;

/// What a back end can be asked to bear.
pub struct Load {
    /// At once. It keeps 10,000 merchants from asking together.
    pub operations: usize,
    /// For one of them.
    pub timeout: Duration,
}

/// A database that can be dumped, and restored elsewhere.
#[derive(Clone)]
pub struct Database {
    pub id: String,
    /// The lineages whose records it has. Each has a row of its own, so that a dump's mark arrives even
    /// if its claim is turned away as a duplicate.
    pub marks: Vec<String>,
}

/// News from a back end.
#[derive(Debug, PartialEq)]
pub enum Change {
    /// One record, as it was written.
    One(MerchantId, Vec<u8>),
    /// It has no record for a merchant who had one.
    Missing(MerchantId),
    /// A follower has been told of everything that was written before it began.
    CaughtUp,
    /// Another process asks whether anyone follows the store. A follower answers by calling `Store::check_writable`.
    RollCall,
}

pub type OnChange<'a> = &'a (dyn Fn(Change) + Send + Sync);

/// A small value of the app's that replicas change often, and that need not survive a crash. They share
/// Clover's rate limits through it.
#[async_trait]
pub trait BoardKeeper: Sync {
    /// Returns the value, which is empty if there is none, and the time on the store's clock.
    async fn read(&self) -> Result<(Vec<u8>, UnixMillis), Error>;

    /// Writes `new` if the value is still `old`, atomically, and says whether it did.
    async fn replace(&self, old: Vec<u8>, new: Vec<u8>) -> Result<bool, Error>;
}

/// The contract that every back end keeps.
#[async_trait]
pub trait Backend: Send + Sync {
    /// Whether other live processes may write to it. If not, a lease found in it is a dead
    /// process's and is ignored, so a wrong `false` lets two replicas spend one refresh token.
    fn is_shared(&self) -> bool {
        true
    }

    fn load(&self) -> Load {
        Load { operations: 16, timeout: TIMEOUT }
    }

    async fn get(&self, key: RecordKey) -> Result<Option<Vec<u8>>, Error>;

    /// Writes `sealed` if the record is still `expected`, atomically, and says whether it did.
    async fn swap(
        &self,
        key: RecordKey,
        expected: Option<Version>,
        sealed: Vec<u8>,
    ) -> Result<bool, Error>;

    /// Returns every merchant's record.
    async fn list(&self) -> Result<Listing, Error>;

    /// Removes the records, so that they are as if never written. Returns how many of them were only
    /// hidden from this app, because they may be another's.
    async fn remove(&self, keys: Vec<RecordKey>) -> Result<usize, Error>;

    /// Describes the database that holds the records, if a dump of it would get another identity.
    async fn database(&self) -> Result<Option<Database>, Error> {
        Ok(None)
    }

    /// Adds a mark to those that [`Self::database`] returns. With `is_alone`, it removes the others.
    async fn mark(&self, _lineage: &str, _is_alone: bool) -> Result<(), Error> {
        Ok(())
    }

    /// Returns the name that keeps this installation's records apart, if others can share the store.
    fn tenant(&self) -> Option<&Tenant> {
        None
    }

    /// Fails with [`Error::Full`] if a first record of this merchant's would be refused.
    async fn check_room_for(&self, _merchant: MerchantId) -> Result<(), Error> {
        Ok(())
    }

    fn board(&self) -> Option<&dyn BoardKeeper> {
        None
    }

    /// Closes the connections that would otherwise stay open while nothing is asked.
    fn close_connections(&self) {}

    /// Reports how the store differs from `known`. A back end that can tell without a whole listing
    /// should.
    async fn compare(&self, known: Versions, on_change: OnChange<'_>) -> Result<(), Error> {
        let listing = with_limit(LIST_TIMEOUT, self.list()).await?;
        report_differences(listing, known, on_change).await;
        Ok(())
    }

    /// Reports how the store differs from `known`, then [`Change::CaughtUp`], then other processes'
    /// writes, including any [`Change::RollCall`], until it has to be called again.
    async fn follow(&self, known: Versions, on_change: OnChange<'_>) -> Result<(), Error> {
        report_differences(self.list().await?, known, on_change).await;
        on_change(Change::CaughtUp);
        std::future::pending().await
    }
}

/// Leaves out the records that are no merchant's.
pub fn of_merchants(records: HashMap<RecordKey, Vec<u8>>) -> Listing {
    let of_merchant = |(key, sealed)| match key {
        RecordKey::Merchant(merchant) => Some((merchant, sealed)),
        RecordKey::Ledger | RecordKey::RollCall | RecordKey::Claim => None,
    };
    records.into_iter().filter_map(of_merchant).collect()
}

/// Reports the listed records that are not `known`, and the known ones that are not listed. Calls get
/// their turn meanwhile.
pub async fn report_differences(listing: Listing, mut known: Versions, on_change: OnChange<'_>) {
    for (merchant, sealed) in listing {
        if known.remove(&merchant).is_none_or(|version| version != Version::of(&sealed)) {
            on_change(Change::One(merchant, sealed));
        }
        consume_budget().await;
    }
    for merchant in known.into_keys() {
        on_change(Change::Missing(merchant));
        consume_budget().await;
    }
}

#[cfg(any(feature = "kubernetes", feature = "postgres", feature = "redis"))]
pub async fn with_timeout<T>(
    operation: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    with_limit(TIMEOUT, operation).await
}

pub async fn with_limit<T>(
    limit: Duration,
    operation: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let late = |_| Error::Unavailable(format!("it did not answer within {limit:?}"));
    tokio::time::timeout(limit, operation).await.map_err(late)?
}
