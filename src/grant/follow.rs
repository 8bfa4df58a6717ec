//! Loads the store, and keeps up with what other replicas write to it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::Grants;
use super::record::Record;
use crate::merchant::MerchantId;
use crate::store::{Change, Stored};
use crate::util::doubled;

const FIRST_RETRY: Duration = Duration::from_millis(100);
const SLOWEST_RETRY: Duration = Duration::from_secs(3);

impl Grants {
    /// Runs for the life of the process. A store that is away is waited out.
    pub(super) async fn follow(self: Arc<Self>) {
        let mut failures = 0;
        let mut reported = None;
        loop {
            let mut listings = self.listings.subscribe();
            let follower = |change| self.apply(change);
            let ended = tokio::select! {
                ended = self.store.follow(&follower) => ended,
                () = self.reloaded.notified() => continue,
            };
            if listings.borrow_and_update().has_changed() {
                (failures, reported) = (0, None);
            }
            if let Err(error) = ended {
                if reported.as_ref() != Some(&error) {
                    tracing::warn!(%error, "cannot follow the store; still trying");
                }
                reported = Some(error);
                failures += 1;
            }
            tokio::time::sleep(doubled(FIRST_RETRY, failures, SLOWEST_RETRY)).await;
        }
    }

    pub(super) fn apply(self: &Arc<Self>, change: Change) {
        match change {
            Change::One(merchant, sealed) => {
                let stored = self.unseal(merchant, &sealed);
                self.slot(merchant).tell(|lifecycle, now| lifecycle.observe(stored, now));
            }
            Change::All(records) => {
                let mut missing: HashMap<_, _> =
                    self.slots().into_iter().map(|s| (s.merchant, s)).collect();
                for (merchant, sealed) in records {
                    let stored = self.unseal(merchant, &sealed);
                    self.slot(merchant)
                        .tell(|lifecycle, now| lifecycle.reconcile(Some(stored), now));
                    missing.remove(&merchant);
                }
                for slot in missing.into_values() {
                    slot.tell(|lifecycle, now| lifecycle.reconcile(None, now));
                }
                self.listings.send_replace(true);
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
