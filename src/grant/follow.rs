//! Loads the store, and keeps up with what other replicas write to it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Grants;
use super::record::Record;
use crate::merchant::MerchantId;
use crate::store::{Change, Stored};
use crate::util::exponential;

const FIRST_RETRY: Duration = Duration::from_millis(100);
const SLOWEST_RETRY: Duration = Duration::from_secs(3);
/// Following that lasts this long has worked. A listing alone has not: the watch may be refused.
const HEALTHY_AFTER: Duration = Duration::from_secs(10);

impl Grants {
    /// Runs for the life of the process. A store that is away is waited out.
    pub(super) async fn follow(self: Arc<Self>) {
        let mut retries = 0;
        let mut reported = None;
        loop {
            let began = Instant::now();
            let on_change = |change| self.apply(change);
            let ended = tokio::select! {
                ended = self.store.follow(&on_change) => ended,
                () = self.reloaded.notified() => continue,
            };
            if began.elapsed() >= HEALTHY_AFTER {
                (retries, reported) = (0, None);
            }
            if let Err(error) = ended {
                if reported.as_ref() != Some(&error) {
                    tracing::warn!(%error, "cannot follow the store; still trying");
                }
                reported = Some(error);
            }
            tokio::time::sleep(exponential(FIRST_RETRY, retries, SLOWEST_RETRY)).await;
            retries = retries.saturating_add(1);
        }
    }

    pub(super) fn apply(self: &Arc<Self>, change: Change) {
        match change {
            Change::One(merchant, sealed) => {
                let stored = self.unseal(merchant, &sealed);
                self.handle(merchant)
                    .update_and_wake(|lifecycle, now| lifecycle.observe(stored, now));
            }
            Change::All(records) => {
                let mut missing: HashMap<_, _> =
                    self.handles().into_iter().map(|s| (s.merchant, s)).collect();
                let mut by_older_key = 0;
                for (merchant, sealed) in records {
                    let stored = self.unseal(merchant, &sealed);
                    if stored.by_older_key {
                        by_older_key += 1;
                    }
                    self.handle(merchant)
                        .update_and_wake(|lifecycle, now| lifecycle.reconcile(Some(stored), now));
                    missing.remove(&merchant);
                }
                for handle in missing.into_values() {
                    handle.update_and_wake(|lifecycle, now| lifecycle.reconcile(None, now));
                }
                if by_older_key > 0 {
                    tracing::info!(records = by_older_key, "resealing what an older key sealed");
                }
                self.is_loaded.send_replace(true);
            }
        }
    }

    fn unseal(&self, merchant: MerchantId, sealed: &[u8]) -> Stored<Record> {
        let stored = self.store.unseal(merchant, sealed);
        if let Err(reason) = &stored.record {
            tracing::error!(%merchant, reason, "the stored record cannot be used, and is left as it is");
        }
        stored
    }
}
