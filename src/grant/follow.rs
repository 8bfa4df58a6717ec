//! Loads the store, keeps up with what other replicas write to it, and notices what it has lost.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Grants;
use super::lifecycle::Lifecycle;
use super::status::TokenError;
use crate::config::StoreKind;
use crate::store::{self, Change, Occasion, Version, Versions};
use crate::util::{exponential, within};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const SLOWEST_RETRY: Duration = Duration::from_secs(3);
/// How long following must last before the retry delay is reset. A successful listing is not
/// enough, because the store may still refuse the watch that comes after it.
const HEALTHY_AFTER: Duration = Duration::from_secs(10);
/// How often the store is audited, unless `store.lease` is shorter.
const AUDIT_INTERVAL: Duration = Duration::from_secs(30);

impl Grants {
    /// Passes every change in the store to the lifecycles, except while the store sleeps. If the
    /// store is down, it retries with a backoff.
    pub(super) async fn follow(self: Arc<Self>) {
        let mut retries = 0;
        let mut reported = None;
        loop {
            self.following.not_asleep().await;
            let began = Instant::now();
            let (known, on_change) =
                (self.versions(version_to_follow_from).await, |change| self.apply(change));
            let ended = tokio::select! {
                biased;
                () = self.follow_anew.notified() => continue,
                ended = self.services.store.follow(known, &on_change) => ended,
            };
            if began.elapsed() >= HEALTHY_AFTER {
                (retries, reported) = (0, None);
            }
            if let Err(error) = ended
                && !self.services.store.is_refused()
            {
                if reported.as_ref() != Some(&error) {
                    tracing::warn!(%error, "cannot follow the store; still trying");
                }
                reported = Some(error);
            }
            tokio::time::sleep(exponential(FIRST_RETRY, retries, SLOWEST_RETRY)).await;
            retries = retries.saturating_add(1);
        }
    }

    /// Reads the whole store for a command, however long that takes, and then follows it. Unlike a sidecar,
    /// a command gives up at the first error.
    pub async fn load(self: &Arc<Self>) -> Result<(), store::Error> {
        let on_change = |change| self.apply(change);
        tokio::select! {
            () = self.loaded() => {}
            ended = self.services.store.follow(Versions::new(), &on_change) => ended?,
        }
        self.services.spawn(self.clone().follow());
        Ok(())
    }

    /// Tries a write until the store takes one. A store that can only be read would lose every new
    /// grant, and keep every old one from being refreshed.
    pub(super) async fn try_writing(self: Arc<Self>) {
        self.loaded().await;
        if let Err(error) = self.check_opens_records() {
            tracing::error!(%error, "not ready");
        }
        let (mut retries, mut reported) = (0, None);
        while let Err(error) = self.services.store.check_writable().await {
            if reported.replace(error.clone()).as_ref() != Some(&error) {
                tracing::error!(%error, "not ready, because grants cannot be stored; still trying");
            }
            tokio::time::sleep(exponential(FIRST_RETRY, retries, SLOWEST_RETRY)).await;
            retries = retries.saturating_add(1);
        }
        self.has_written.send_replace(true);
    }

    /// Whether the store has been loaded, and has taken a write.
    pub fn has_written(&self) -> bool {
        *self.has_written.borrow()
    }

    /// Waits until [`Self::has_written`], however long it takes.
    pub async fn written(&self) {
        // The sender is in `self`, so the wait cannot fail.
        let _ = self.has_written.subscribe().wait_for(|it| *it).await;
    }

    /// Audits the store at intervals, because the store does not announce a flush, a restore or a
    /// damaged file.
    pub(super) async fn audit_regularly(self: Arc<Self>) {
        let interval = AUDIT_INTERVAL.min(self.lease_config.time.whole());
        self.loaded().await;
        // The memory store needs no audit, because only this process can change it.
        while self.services.settings.load().config.store.kind() != StoreKind::Memory {
            tokio::time::sleep(interval).await;
            // Waking compares the whole store anyway.
            if self.following.has_missed_news() {
                continue;
            }
            if let Err(error) = self.audit().await {
                tracing::debug!(%error, "cannot audit the store");
            }
        }
    }

    /// Seals every record with the first sealing key. If the store is down, it keeps trying.
    pub(super) async fn reseal(self: Arc<Self>, occasion: Occasion) {
        while let Err(error) =
            self.services.store.reseal(occasion, &|change| self.apply(change)).await
        {
            tracing::debug!(%error, "cannot reseal the records; still trying");
            tokio::time::sleep(SLOWEST_RETRY).await;
        }
    }

    /// Compares the store with the versions that the lifecycles last saw, and tells each lifecycle
    /// whose record has changed or gone missing.
    pub async fn audit(self: &Arc<Self>) -> Result<(), store::Error> {
        let on_change = |change| match change {
            // The lifecycle wrote this record itself while the audit ran.
            Change::One(merchant, sealed)
                if self.handle_or_start(merchant).read(Lifecycle::last_seen)
                    == Some(Version::of(&sealed)) => {}
            change => self.apply(change),
        };
        self.services.store.compare(self.versions(Lifecycle::last_seen).await, &on_change).await
    }

    /// Waits for an audit that began after this call, so that this process knows all that other replicas
    /// had stored by then. Any number of callers share one audit a second.
    pub async fn catch_up_with_all(self: &Arc<Self>) -> Result<(), TokenError> {
        let asked_at = Instant::now();
        let audited = async {
            let mut began_at = self.last_catch_up.lock().await;
            if self.lease_config.is_store_shared && *began_at <= asked_at {
                tokio::time::sleep_until(*began_at + Duration::from_secs(1)).await;
                let now = Instant::now();
                self.audit().await?;
                *began_at = now;
            }
            self.check_aliases_known(None)
        };
        let too_slow = Err(TokenError::StoreUnavailable("the store did not answer in time".into()));
        within(self.lease_config.time.caller_timeout(), audited).await.unwrap_or(too_slow)
    }

    /// Passes a change in the store to the lifecycle that it concerns.
    pub(super) fn apply(self: &Arc<Self>, change: Change) {
        match change {
            Change::One(merchant, sealed) => {
                let stored = self.services.store.unseal(merchant, &sealed);
                if let Err(reason) = &stored.record {
                    tracing::error!(%merchant, %reason, "the stored record cannot be used");
                }
                self.observe(merchant, Some(stored));
            }
            Change::Missing(merchant) => self.observe(merchant, None),
            Change::CaughtUp => self.following.on_caught_up(),
            Change::RollCall => {
                let store = self.services.store.clone();
                // The question is repeated, so one failure does not matter.
                self.services.spawn(async move { drop(store.check_writable().await) });
            }
        }
    }

    async fn versions(&self, version: fn(&Lifecycle) -> Option<Version>) -> Versions {
        let mut versions = Versions::with_capacity(self.read_handles().len());
        self.visit_all(|merchant, it| versions.extend(version(it).map(|seen| (merchant, seen))))
            .await;
        versions
    }
}

/// A record that could not be opened gets a version that it does not have, so that it is read again:
/// the keys may have changed.
fn version_to_follow_from(lifecycle: &Lifecycle) -> Option<Version> {
    match lifecycle.unreadable_record() {
        Some(_) => Some(Version::of(&[])),
        None => lifecycle.last_seen(),
    }
}
