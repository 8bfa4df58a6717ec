//! Sealed, versioned records, one for each merchant and one for the ledger, in any of five back ends.
//!
//! A back end moves opaque bytes and offers compare-and-swap, as [`backend`] lays down. This module seals them and binds each
//! to its app, API host and merchant. Only `forget` deletes records, and no sidecar outlives that. So a
//! missing one always means that the store lost it, and whoever holds the grant may put it back.
//!
//! # Format version 1
//!
//! A record is `<merchant>.grant` in a directory or a Secret, the field `<merchant>` of the hash
//! `clover-sidecar:grants` in Redis, and the column `sealed` in Postgres. `src/store/redis/places.rs`
//! says where it is in Redis if another app has that field.
//!
//! | Bytes | Content |
//! |---|---|
//! | 0-3 | `CSR`, then the format version, 1 |
//! | 4-31 | Random for every write. Bytes 0-31 are the record's *version*, which compare-and-swap compares. |
//! | 32- | AES-256-GCM of JSON, with a zero nonce and the tag last |
//!
//! Each write has its own AES key: HKDF-SHA256 of the sealing key's text, with bytes 0-31 as the salt
//! and `clover-sidecar record` as the info. The JSON has `app_id`, `api_host`, `merchant` and
//! `record`, whose fields are in `src/grant/format.rs`. A disconnect leaves a record with no tokens.
//!
//! The record named `0takeovers` is the ledger, whose fields are in `src/intake/ledger/format.rs`. The
//! board on which replicas share the limits and the record `.roll-call` hold nothing that lasts, and
//! are no part of this format. The record `.claim` is described in `src/store/claim.rs`, and the place of
//! an app's second region in `src/store/tenant.rs`. `tests/fixtures/` has each release's records.

mod backend;
mod claim;
pub mod file;
mod key;
#[cfg(feature = "kubernetes")]
pub mod kubernetes;
#[cfg(any(feature = "postgres", feature = "redis"))]
mod login;
pub mod memory;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(feature = "redis")]
pub mod redis;
mod resealing;
mod roll_call;
mod tenant;
#[cfg(any(feature = "postgres", feature = "redis"))]
mod tls;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Semaphore, SetOnce};

pub use self::backend::{
    Backend, BoardKeeper, Change, Error, Listing, OnChange, Version, Versions,
};
use self::backend::{LIST_TIMEOUT, with_limit};
pub use self::claim::Refusal;
use self::claim::{Gate, TRUSTED_FOR};
pub use self::key::RecordKey;
pub use self::resealing::Occasion;
use crate::clock::UnixMillis;
use crate::config::{Settings, SharedSettings, StoreKind};
use crate::merchant::MerchantId;
use crate::seal::{self, Keyring};
use crate::secret::Key;
use crate::telemetry::Metrics;

const PURPOSE: &str = "clover-sidecar record";
/// Ends a record's file name, and its key in a Secret.
const SUFFIX: &str = ".grant";
/// Ends the refusal of a store that is known to forget.
const ACCEPT_FORGETTING: &str = "or accept that risk with CLOVER_SIDECAR_STORE_MAY_FORGET=true";

/// Why a record cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error(transparent)]
    Seal(#[from] seal::Error),
    #[error("its content is not in a form that this release knows")]
    UnknownContent,
    /// The record opens, but it was stored for another merchant, app or host.
    #[error("it belongs to merchant {merchant} of app {app_id} at {api_host}")]
    BoundElsewhere { merchant: RecordKey, app_id: String, api_host: String },
}

/// What the store holds for a merchant.
#[derive(Clone, Debug)]
pub struct Stored<T> {
    pub version: Version,
    /// The record, or why it cannot be used.
    pub record: Result<T, Unreadable>,
}

pub struct Store {
    backend: Box<dyn Backend>,
    settings: SharedSettings,
    /// Stands in for the configured keys, which the memory store does not need.
    own_keys: Keyring,
    gate: Mutex<Gate>,
    refusal: SetOnce<Refusal>,
    concurrency: Semaphore,
    is_up: AtomicBool,
    is_asleep: AtomicBool,
    metrics: Arc<Metrics>,
}

/// A record with what it is bound to. This is part of the stored format: no field may change.
#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    app_id: String,
    api_host: String,
    merchant: String,
    record: T,
}

impl Store {
    /// Fails only on what waiting would not cure, such as a directory that another sidecar holds.
    pub async fn open(settings: SharedSettings, metrics: Arc<Metrics>) -> Result<Self, String> {
        let (config, url) =
            (settings.load().config.store.clone(), settings.load().store_url.clone());
        let backend: Box<dyn Backend> = match (config.kind(), &config.path, &url) {
            (StoreKind::Memory, ..) => Box::<memory::Memory>::default(),
            (StoreKind::File, Some(path), _)
                if settings.load().needs_lasting_store() && file::is_ephemeral(path) =>
            {
                return Err(format!(
                    "store.path {} is in memory or in a container's own files, which a restart or a \
                     deploy empties; put it on a volume, {ACCEPT_FORGETTING}",
                    path.display()
                ));
            }
            (StoreKind::File, Some(path), _) => Box::new(file::Directory::open(path)?),
            #[cfg(feature = "redis")]
            (StoreKind::Redis, _, Some(crate::config::StoreUrl::Redis(url))) => {
                Box::new(redis::Redis::new(settings.clone(), url.clone()))
            }
            #[cfg(feature = "postgres")]
            (StoreKind::Postgres, _, Some(crate::config::StoreUrl::Postgres(url))) => {
                Box::new(postgres::Postgres::new(settings.clone(), url))
            }
            #[cfg(feature = "kubernetes")]
            (StoreKind::Kubernetes, ..) => {
                let name = config.secret_name.unwrap_or_default();
                Box::new(kubernetes::Kubernetes::open(name, config.namespace).await?)
            }
            (kind, ..) => return Err(format!("the {kind} store is not set up")),
        };
        let own_keys = Keyring::new(Key::random(), Vec::new());
        Ok(Self {
            concurrency: Semaphore::new(backend.load().operations),
            backend,
            settings,
            own_keys,
            gate: Mutex::new(Gate::Shut),
            refusal: SetOnce::new(),
            is_up: AtomicBool::new(false),
            is_asleep: AtomicBool::new(false),
            metrics,
        })
    }

    /// See [`Backend::is_shared`].
    pub fn is_shared(&self) -> bool {
        self.backend.is_shared()
    }

    /// Whether the latest operation was answered.
    pub fn is_up(&self) -> bool {
        self.is_up.load(Ordering::Relaxed)
    }

    /// See [`Backend::close_connections`].
    pub fn close_connections(&self) {
        self.backend.close_connections();
    }

    /// Lets a login that was refused be tried again at once, as new settings do.
    pub fn end_login_pause(&self) {
        self.settings.rcu(|settings| Settings::clone(settings));
    }

    /// Leaves the store alone until it is next followed.
    pub fn let_sleep(&self) {
        self.is_asleep.store(true, Ordering::Relaxed);
        self.close_connections();
    }

    pub fn is_asleep(&self) -> bool {
        self.is_asleep.load(Ordering::Relaxed)
    }

    pub fn has_board(&self) -> bool {
        self.backend.board().is_some()
    }

    /// See [`BoardKeeper::read`]. The board holds no token, so it waits only for the first look at the claim.
    pub async fn read_board(&self) -> Result<(Vec<u8>, UnixMillis), Error> {
        self.admit(Duration::MAX).await?;
        self.board()?.read().await
    }

    /// See [`BoardKeeper::replace`]. It follows a read, which has passed the gate.
    pub async fn replace_board(&self, old: Vec<u8>, new: Vec<u8>) -> Result<bool, Error> {
        self.board()?.replace(old, new).await
    }

    /// The keys that every replica has.
    pub fn keys(&self) -> Keyring {
        self.settings.load().keys.as_ref().unwrap_or(&self.own_keys).clone()
    }

    pub async fn read<T: DeserializeOwned>(
        &self,
        key: impl Into<RecordKey>,
    ) -> Result<Option<Stored<T>>, Error> {
        let key = key.into();
        let sealed = self.run(self.backend.get(key)).await?;
        Ok(sealed.map(|sealed| self.unseal(key, &sealed)))
    }

    /// Returns the new version, or nothing if the record was no longer `expected`.
    pub async fn write<T: Serialize>(
        &self,
        key: impl Into<RecordKey>,
        expected: Option<Version>,
        record: T,
    ) -> Result<Option<Version>, Error> {
        let (key, (app_id, api_host)) = (key.into(), self.binding());
        let envelope = Envelope { app_id, api_host, merchant: key.to_string(), record };
        let plain = serde_json::to_vec(&envelope).expect("a record is plain data");
        let sealed = self.keys().seal(PURPOSE, plain);
        let version = Version::of(&sealed);
        Ok(self.run(self.backend.swap(key, expected, sealed)).await?.then_some(version))
    }

    /// See [`Backend::check_room_for`].
    pub async fn check_room_for(&self, merchant: MerchantId) -> Result<(), Error> {
        with_limit(self.backend.load().timeout, self.backend.check_room_for(merchant)).await
    }

    pub async fn list(&self) -> Result<Listing, Error> {
        self.admit_anew().await?;
        self.record_health(with_limit(LIST_TIMEOUT, self.backend.list()).await)
    }

    /// See [`Backend::compare`].
    pub async fn compare(&self, known: Versions, on_change: OnChange<'_>) -> Result<(), Error> {
        self.admit_anew().await?;
        self.record_health(self.backend.compare(known, on_change).await)
    }

    /// See [`Backend::follow`].
    pub async fn follow(&self, known: Versions, on_change: OnChange<'_>) -> Result<(), Error> {
        self.is_asleep.store(false, Ordering::Relaxed);
        self.admit_anew().await?;
        let on_change = |change| {
            self.is_up.store(true, Ordering::Relaxed);
            on_change(change);
        };
        let ended = self.backend.follow(known, &on_change).await;
        self.record_health(ended)
    }

    pub fn unseal<T: DeserializeOwned>(
        &self,
        key: impl Into<RecordKey>,
        sealed: &[u8],
    ) -> Stored<T> {
        let opened = self.keys().open(PURPOSE, sealed);
        let record = opened.map_err(Unreadable::from).and_then(|opened| {
            let envelope: Envelope<T> =
                serde_json::from_slice(&opened.plain).map_err(|_| Unreadable::UnknownContent)?;
            let Envelope { app_id, api_host, merchant, record } = envelope;
            let owner: RecordKey = merchant.parse().map_err(|_| Unreadable::UnknownContent)?;
            if (app_id.clone(), api_host.clone()) != self.binding() || owner != key.into() {
                return Err(Unreadable::BoundElsewhere { merchant: owner, app_id, api_host });
            }
            Ok(record)
        });
        Stored { version: Version::of(sealed), record }
    }

    fn board(&self) -> Result<&dyn BoardKeeper, Error> {
        self.backend.board().ok_or_else(|| Error::Unavailable("it has no board".into()))
    }

    fn binding(&self) -> (String, String) {
        let settings = self.settings.load();
        (settings.app_id.clone(), settings.hosts.api.authority().into())
    }

    /// Returns the merchants' records and the ledger. It does not pass the gate.
    async fn all_records(&self) -> Result<Vec<(RecordKey, Vec<u8>)>, Error> {
        let listing = self.backend.list().await?;
        let ledger = self.backend.get(RecordKey::Ledger).await?;
        let merchants = listing.into_iter().map(|(merchant, sealed)| (merchant.into(), sealed));
        Ok(merchants.chain(ledger.map(|sealed| (RecordKey::Ledger, sealed))).collect())
    }

    async fn run<T>(&self, operation: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let _permit = self.concurrency.acquire().await;
        let admitted = async {
            // Boxed, so that this large future is no part of every merchant's task.
            Box::pin(self.admit(TRUSTED_FOR)).await?;
            operation.await
        };
        self.record_health(with_limit(self.backend.load().timeout, admitted).await)
    }

    /// Looks at the claim before the whole store is read, since that is how a restore comes to be seen.
    async fn admit_anew(&self) -> Result<(), Error> {
        let admitted = with_limit(LIST_TIMEOUT, self.admit(Duration::ZERO)).await;
        admitted.or_else(|error| self.record_health(Err(error)))
    }

    fn record_health<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        let has_answered = !matches!(result, Err(Error::Unavailable(_)));
        self.is_up.store(has_answered, Ordering::Relaxed);
        if result.is_err() {
            self.metrics.store_errors.inc();
        }
        result
    }
}

/// Returns the app whose record this is, if `keys` open it.
#[cfg(feature = "redis")]
fn app_of(keys: &Keyring, sealed: &[u8]) -> Option<String> {
    let plain = keys.open(PURPOSE, sealed).ok()?.plain;
    Some(serde_json::from_slice::<Envelope<serde::de::IgnoredAny>>(&plain).ok()?.app_id)
}

#[cfg(any(feature = "postgres", feature = "redis"))]
impl Change {
    /// Returns what a follower is told of a record that was written, if anything.
    fn of(key: RecordKey, record: Vec<u8>) -> Option<Self> {
        match key {
            RecordKey::Merchant(merchant) => Some(Self::One(merchant, record)),
            RecordKey::RollCall => roll_call::is_question(&record).then_some(Self::RollCall),
            RecordKey::Ledger | RecordKey::Claim => None,
        }
    }
}

/// The merchant that a file name or a Secret's key is for.
fn merchant_of(name: &str) -> Option<MerchantId> {
    name.strip_suffix(SUFFIX)?.parse().ok()
}
