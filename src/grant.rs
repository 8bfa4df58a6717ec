//! Keeps every merchant's tokens alive.
//!
//! Each merchant has a pure [`lifecycle`], which a background task drives. Callers only read or
//! wait, so a caller that hangs up cannot cancel a refresh, and any number of them cause one.

mod backlog;
mod driver;
mod follow;
mod lifecycle;
mod operate;
mod record;
#[cfg(test)]
mod simulation;
mod slot;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard, Notify, watch};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use self::backlog::Backlog;
pub use self::lifecycle::{Denial, State, Summary};
use self::lifecycle::{Lifecycle, Need, Rules};
pub use self::operate::ChangeError;
pub use self::slot::Bearer;
use self::slot::Slot;
use crate::clock::UnixMillis;
use crate::clover::{Gate, Oauth};
use crate::config::{Live, Settings};
use crate::merchant::MerchantId;
use crate::secret::{Fingerprint, random_bytes};
use crate::store::Store;
use crate::telemetry::{Metrics, SPANS};

/// How long a call waits for the store's first listing, or for its turn to ask the store.
const GRACE: Duration = Duration::from_secs(5);

pub struct Grants {
    settings: Live,
    store: Store,
    oauth: Arc<Oauth>,
    metrics: Arc<Metrics>,
    rules: Rules,
    backlog: Backlog,
    slots: RwLock<HashMap<MerchantId, Arc<Slot>>>,
    /// Sent for every listing of the store; true from the first.
    listings: watch::Sender<bool>,
    reloaded: Notify,
    lookups: Mutex<()>,
    is_stopping: AtomicBool,
    /// Ends the background tasks.
    ended: CancellationToken,
}

/// Who is meant by a call that names no merchant.
pub enum Only {
    Nobody,
    Merchant(MerchantId),
    Several,
}

/// What came of Clover's 401.
pub enum Renewal {
    /// There is a newer token. If this call forced it, it reports with [`Grants::vindicate`].
    Newer { was_forced: bool },
    /// The token is as good as any we could get.
    None,
}

impl Grants {
    pub fn start(
        store: Store,
        oauth: Arc<Oauth>,
        gate: Arc<dyn Gate>,
        metrics: Arc<Metrics>,
        ended: CancellationToken,
    ) -> Arc<Self> {
        let settings = oauth.settings.clone();
        let rules = Rules {
            holder: u64::from_le_bytes(random_bytes()),
            lease: settings.load().config.store.lease.0,
            is_shared: store.is_shared(),
        };
        driver::register_metrics(&metrics);
        let grants = Arc::new(Self {
            backlog: Backlog::new(settings.clone(), gate),
            slots: RwLock::default(),
            listings: watch::Sender::new(false),
            reloaded: Notify::new(),
            lookups: Mutex::default(),
            is_stopping: AtomicBool::new(false),
            settings,
            store,
            oauth,
            metrics,
            rules,
            ended,
        });
        grants.spawn(grants.clone().follow());
        grants.plant_seeds();
        grants
    }

    /// The merchant's token, if that takes no waiting. Almost every call ends here.
    pub fn ready_bearer(&self, merchant: MerchantId, ecommerce: bool) -> Option<Bearer> {
        match self.settings.load().static_tokens.get(&merchant) {
            Some(tokens) => {
                let token = tokens.ecommerce.as_ref().filter(|_| ecommerce).unwrap_or(&tokens.api);
                Some(Bearer::fixed(token))
            }
            None => self.read_slots().get(&merchant)?.bearer(),
        }
    }

    /// Waits until [`Self::ready_bearer`] has a token for the merchant.
    pub async fn prepare(self: &Arc<Self>, merchant: MerchantId) -> Result<(), Denial> {
        self.wish(merchant, Need::Token).await.map(|_| ())
    }

    /// Clover answered 401 to `refused`.
    pub async fn renew(
        self: &Arc<Self>,
        merchant: MerchantId,
        refused: &Bearer,
    ) -> Result<Renewal, Denial> {
        match refused.serial {
            Some(serial) => self.wish(merchant, Need::Replacement(serial)).await,
            None => Ok(Renewal::None),
        }
    }

    /// The refresh that a 401 forced has cured it.
    pub fn vindicate(&self, merchant: MerchantId) {
        if let Some(slot) = self.find(merchant) {
            slot.tell(|lifecycle, _| lifecycle.vindicate());
        }
    }

    /// A merchant who needs consent still counts, so that their calls never go to another.
    pub async fn only_merchant(self: &Arc<Self>) -> Result<Only, Denial> {
        if !self.is_loaded() && tokio::time::timeout(GRACE, self.loaded()).await.is_err() {
            return Err(Denial::StoreUnavailable("the store has not been loaded yet".into()));
        }
        match self.only_known() {
            Only::Nobody if self.rules.is_shared => {
                let _turn = self.lookup_turn().await?;
                self.apply(Box::pin(self.store.list()).await?);
                Ok(self.only_known())
            }
            only => Ok(only),
        }
    }

    pub fn is_loaded(&self) -> bool {
        *self.listings.borrow()
    }

    pub async fn loaded(&self) {
        // The sender is in `self`, so the wait cannot fail.
        let _ = self.listings.subscribe().wait_for(|is_loaded| *is_loaded).await;
    }

    /// Every known merchant, in no order.
    pub fn summaries(&self) -> Vec<(MerchantId, Summary)> {
        let settings = self.settings.load();
        let fixed = settings.static_tokens.keys().map(|id| (*id, Summary::bare(State::Static)));
        let slots =
            self.slots().into_iter().filter(|s| !settings.static_tokens.contains_key(&s.merchant));
        slots
            .filter_map(|slot| Some((slot.merchant, slot.look(Lifecycle::summary)?)))
            .chain(fixed)
            .collect()
    }

    /// The time that the summaries are to be read against.
    pub fn now(&self) -> UnixMillis {
        self.oauth.clock.now().wall
    }

    /// The keys that every replica has.
    pub fn keys(&self) -> crate::seal::Keyring {
        self.store.keys()
    }

    /// Takes up new seeds and a new App Secret, and reads the store again with the new keys.
    pub fn reload(self: &Arc<Self>) {
        let settings = self.settings.load();
        for slot in self.slots() {
            slot.tell(|lifecycle, _| configure(lifecycle, slot.merchant, &settings));
        }
        self.plant_seeds();
        self.reloaded.notify_one();
    }

    /// From now on, refreshes only for a caller who is waiting.
    pub fn stop_refreshing_ahead(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.slots().iter().for_each(|slot| slot.tell(|lifecycle, _| lifecycle.stop()));
    }

    /// Waits until every refresh in flight is finished and stored.
    pub async fn settled(&self) {
        while let Some(slot) = self.slots().into_iter().find(|slot| !slot.look(Lifecycle::is_safe))
        {
            slot.wait_until(Lifecycle::is_safe).await;
        }
    }

    async fn wish(self: &Arc<Self>, merchant: MerchantId, need: Need) -> Result<Renewal, Denial> {
        let slot = match self.find(merchant) {
            Some(slot) => slot,
            None => {
                let _turn = self.lookup_turn().await?;
                self.fetch(merchant).await?.ok_or(Denial::NotConnected)?
            }
        };
        let wish = slot.tell(|lifecycle, now| lifecycle.wish(need, now));
        let answer = slot.wait_for(|lifecycle, now| lifecycle.answer(wish, now));
        let answer = tokio::time::timeout(self.rules.patience(), answer)
            .instrument(tracing::info_span!(target: SPANS, "wait for token"));
        match answer.await {
            Ok(Ok(true)) => Ok(Renewal::Newer { was_forced: wish.has_forced }),
            Ok(Ok(false)) => Ok(Renewal::None),
            Ok(Err(denial)) => Err(denial),
            Err(_) => Err(slot
                .look(Lifecycle::denial)
                .unwrap_or(Denial::TokenUnavailable("the refresh is taking too long".into()))),
        }
    }

    /// Calls for unknown merchants ask the store one at a time, so that they cannot crowd out the
    /// refreshes.
    async fn lookup_turn(&self) -> Result<MutexGuard<'_, ()>, Denial> {
        let busy = |_| {
            Denial::StoreUnavailable("too many calls are asking it for unknown merchants".into())
        };
        tokio::time::timeout(GRACE, self.lookups.lock()).await.map_err(busy)
    }

    /// The merchant's slot, after asking the store, where another replica may just have put it.
    async fn fetch(self: &Arc<Self>, merchant: MerchantId) -> Result<Option<Arc<Slot>>, Denial> {
        match self.store.read(merchant).await {
            Ok(Some(stored)) => {
                self.slot(merchant).tell(|lifecycle, now| lifecycle.observe(stored, now))
            }
            Err(error) if self.find(merchant).is_none() => return Err(error.into()),
            Ok(None) | Err(_) => {}
        }
        Ok(self.find(merchant))
    }

    fn only_known(&self) -> Only {
        let (settings, slots) = (self.settings.load(), self.read_slots());
        let granted = slots.values().filter(|slot| slot.is_known()).map(|slot| slot.merchant);
        let mut known = settings.static_tokens.keys().copied().chain(granted);
        match known.next() {
            None => Only::Nobody,
            Some(first) if known.all(|other| other == first) => Only::Merchant(first),
            Some(_) => Only::Several,
        }
    }

    fn plant_seeds(self: &Arc<Self>) {
        for merchant in self.settings.load().seeds.keys() {
            self.slot(*merchant);
        }
    }

    fn find(&self, merchant: MerchantId) -> Option<Arc<Slot>> {
        self.read_slots().get(&merchant).cloned()
    }

    /// The merchant's slot, made and set going if there was none.
    fn slot(self: &Arc<Self>, merchant: MerchantId) -> Arc<Slot> {
        if let Some(slot) = self.find(merchant) {
            return slot;
        }
        let mut slots = self.slots.write().unwrap_or_else(PoisonError::into_inner);
        let slot = slots.entry(merchant).or_insert_with(|| {
            let mut lifecycle = Lifecycle::new(self.rules, fastrand::u64(..));
            if self.is_stopping.load(Ordering::Relaxed) {
                lifecycle.stop();
            }
            let slot = Arc::new(Slot::new(merchant, lifecycle, self.oauth.clock.clone()));
            slot.change(|lifecycle, _| configure(lifecycle, merchant, &self.settings.load()));
            self.spawn(driver::drive(self.clone(), slot.clone()));
            slot
        });
        slot.clone()
    }

    fn slots(&self) -> Vec<Arc<Slot>> {
        self.read_slots().values().cloned().collect()
    }

    fn read_slots(&self) -> RwLockReadGuard<'_, HashMap<MerchantId, Arc<Slot>>> {
        self.slots.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(task));
    }
}

fn configure(lifecycle: &mut Lifecycle, merchant: MerchantId, settings: &Settings) {
    lifecycle
        .set_secret(settings.app_secret.as_ref().map(|secret| Fingerprint::of(secret.expose())));
    lifecycle.set_seed(settings.seeds.get(&merchant).cloned());
}

impl From<crate::store::Error> for Denial {
    fn from(error: crate::store::Error) -> Self {
        Self::StoreUnavailable(error.to_string())
    }
}
