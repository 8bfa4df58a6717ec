//! Finds a merchant's lifecycle, starts one, and brings it up to date with the store.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLockReadGuard};

use tokio::task::coop::consume_budget;

use super::driver::Driver;
use super::handle::LifecycleHandle;
use super::lifecycle::Lifecycle;
use super::record::Record;
use super::status::TokenError;
use super::{Grants, LOOKUP_TIMEOUT};
use crate::config::Settings;
use crate::merchant::MerchantId;
use crate::store::Stored;
use crate::util::{lock, within};

impl Grants {
    /// Returns the handle of the merchant's lifecycle, if this process runs one.
    pub(super) fn handle(&self, merchant: MerchantId) -> Option<Arc<LifecycleHandle>> {
        self.read_handles().get(&merchant).cloned()
    }

    /// Returns the handle of the merchant's lifecycle, which is started if this process runs none.
    pub(super) fn handle_or_start(self: &Arc<Self>, merchant: MerchantId) -> Arc<LifecycleHandle> {
        if let Some(handle) = self.handle(merchant) {
            return handle;
        }
        let mut handles = self.handles.write().unwrap_or_else(PoisonError::into_inner);
        let handle = handles.entry(merchant).or_insert_with(|| {
            let mut lifecycle = Lifecycle::new(self.lease_config, fastrand::u64(..));
            lifecycle.set_upkeep(*lock(&self.upkeep));
            let (clock, aliases) = (self.services.clock.clone(), self.aliases.clone());
            let states = self.states.clone();
            let handle =
                Arc::new(LifecycleHandle::new(merchant, lifecycle, clock, aliases, states));
            handle.update(|lifecycle, _| {
                configure(lifecycle, merchant, &self.services.settings.load())
            });
            Driver::new(self.clone(), handle.clone()).spawn();
            handle
        });
        handle.clone()
    }

    /// Fails if the store has records and this process has opened none, as with a wrong sealing key. A grant
    /// that such a key sealed would be lost once the key is put right.
    pub fn check_opens_records(&self) -> Result<(), TokenError> {
        if self.holds_any() {
            return Ok(());
        }
        let Some(why) = self.read_handles().values().find_map(|it| it.read(Lifecycle::locked_out))
        else {
            return Ok(());
        };
        Err(TokenError::StoreUnavailable(format!(
            "these settings open no record in the store: {why}. If the store is a copy for staging, or \
             its key is lost, end its records with `clover-sidecar forget --yes`. If they are \
             another region's, start that region on this release first"
        )))
    }

    /// Whether this process holds any grant, which shows that its key is the right one.
    pub fn holds_any(&self) -> bool {
        self.read_handles().values().any(|it| it.read(|lifecycle| lifecycle.held().is_some()))
    }

    /// Wakes every driver when the background tasks are to end, so that it ends too.
    pub(super) async fn end_drivers(self: Arc<Self>) {
        self.services.ended.cancelled().await;
        self.all_handles().iter().for_each(|handle| handle.update_and_wake(|_, _| ()));
    }

    pub(super) fn all_handles(&self) -> Vec<Arc<LifecycleHandle>> {
        self.read_handles().values().cloned().collect()
    }

    /// Shows every lifecycle to `visit`. Calls get their turn meanwhile, however many merchants there are.
    pub(super) async fn visit_all(&self, mut visit: impl FnMut(MerchantId, &Lifecycle)) {
        for handle in self.all_handles() {
            handle.read(|lifecycle| visit(handle.merchant, lifecycle));
            consume_budget().await;
        }
    }

    pub(super) fn read_handles(
        &self,
    ) -> RwLockReadGuard<'_, HashMap<MerchantId, Arc<LifecycleHandle>>> {
        self.handles.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives news of the merchant's record to its lifecycle, which is started if necessary.
    pub(super) fn observe(self: &Arc<Self>, merchant: MerchantId, stored: Option<Stored<Record>>) {
        self.handle_or_start(merchant)
            .update_and_wake(|lifecycle, now| lifecycle.observe(stored, now));
    }

    /// Reads the merchant's record, which another replica may just have written, and gives it to
    /// the lifecycle.
    pub async fn catch_up(self: &Arc<Self>, merchant: MerchantId) -> Result<(), TokenError> {
        if let Some(stored) = self.services.store.read(merchant).await? {
            self.observe(merchant, Some(stored));
        }
        Ok(())
    }

    /// Does what [`Self::catch_up`] does, on behalf of a call. A call may name any merchant at all,
    /// so these reads go to the store one at a time, and cannot crowd out the refreshes.
    pub async fn catch_up_for_call(
        self: &Arc<Self>,
        merchant: MerchantId,
    ) -> Result<(), TokenError> {
        let busy = TokenError::StoreUnavailable(
            "too many calls are asking it for unknown merchants".into(),
        );
        let _one_at_a_time = within(LOOKUP_TIMEOUT, self.lookups.lock()).await.ok_or(busy)?;
        self.catch_up(merchant).await
    }
}

/// Gives a lifecycle the settings that concern it.
pub(super) fn configure(lifecycle: &mut Lifecycle, merchant: MerchantId, settings: &Settings) {
    lifecycle.set_secret(settings.app_secret.clone());
    lifecycle.keep_fresh_for(settings.config.merchants.keep_fresh_for.0);
    lifecycle.set_seed(settings.seeds.get(&merchant).cloned());
}
