//! Keeps every merchant's tokens alive.
//!
//! Each merchant has a pure [`lifecycle`], which a background task, the [`driver`], drives. Callers
//! only read or wait, through a [`handle`], so a caller that hangs up cannot cancel a refresh, and
//! any number of them cause one.
//!
//! # Words
//!
//! These add to the glossary in `docs/architecture.md`.
//!
//! | Word | Meaning |
//! |---|---|
//! | rotation | Replacing a grant's tokens with a new pair, by a refresh, a recovery or a migration. |
//! | turn | A rotation's place among those that a process has under way. It brings a permit, and comes before the lease. |
//! | seed | A refresh token or legacy token from elsewhere, given in the settings or by `import`, that can start a grant. |
//! | static token | A token from a merchant's dashboard. It is used as it is, and never refreshed or stored. |
//! | lapse | The state of a grant whose every token Clover has refused. Operators see `consent_required`. |
//! | alias | The refresh token or legacy token that a grant was made from. It stands for the placeholder until that is revoked. |
//! | export | Marking a grant so that no replica refreshes it, and handing its refresh token out. |
//! | hand-back | An export to the application, in answer to its refresh. |
//! | edit | A change to a record that only one replica may make: issuing a placeholder, or an export. |
//! | held, served | The *held* grant is the latest that a process knows. The *served* token is the one that its calls get. |
//! | rank | The order of two copies of a grant, by which every replica agrees on which is later. |
//! | audit | Checking the store, to find records that it has lost, rolled back or damaged. |

mod aliases;
mod changes;
mod check;
mod dashboard;
mod driver;
mod error;
mod follow;
pub mod format;
mod handle;
pub mod lifecycle;
mod listing;
mod merge;
mod placeholder;
pub mod record;
mod registry;
mod requests;
mod shutdown;
mod sleep;
mod status;
mod turn;
mod view;

use std::collections::HashMap;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use tokio::sync::{Mutex, Notify, mpsc, watch};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use self::aliases::AliasIndex;
pub use self::aliases::Standing;
pub use self::changes::COMMAND_TIMEOUT;
use self::check::Checks;
use self::dashboard::Dashboard;
pub use self::error::ChangeError;
use self::handle::LifecycleHandle;
pub use self::lifecycle::{
    Bearer, Edit, Giver, LeaseConfig, LeaseWatch, NewGrant, PendingSeed, Renewal,
};
use self::lifecycle::{Lifecycle, TokenWait, Upkeep, Wanted};
use self::listing::StateIndex;
pub use self::record::{Chained, Grant, Holder, Lapse, Lease, Tokens};
use self::registry::configure;
pub use self::shutdown::{ExitRisk, Haste};
use self::sleep::Following;
pub use self::status::{Reason, SPENT_ELSEWHERE, State, Summary, TokenError, refusal_reason};
pub use self::turn::Turn;
pub use self::view::View;
use crate::merchant::MerchantId;
use crate::pace::{Class, Gate};
use crate::secret::random_bytes;
use crate::services::Services;
use crate::store::Occasion;
use crate::telemetry::SPANS;

/// How long a call waits for the store's first listing, or for its turn to ask the store.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

/// Every merchant's grant in this process. It runs one lifecycle for each merchant, and is how
/// other modules get tokens and change grants.
pub struct Grants {
    services: Arc<Services>,
    pub lease_config: LeaseConfig,
    turns: Gate,
    /// Tracks the lifecycles' requests to Clover, so that an exit can wait for their replies.
    requests: TaskTracker,
    handles: RwLock<HashMap<MerchantId, Arc<LifecycleHandle>>>,
    aliases: Arc<AliasIndex>,
    states: Arc<StateIndex>,
    checks: std::sync::Mutex<HashMap<MerchantId, Arc<Checks>>>,
    dashboard: Dashboard,
    following: Following,
    /// Whether the store has taken a write of this process's. A later outage does not change that.
    has_written: watch::Sender<bool>,
    /// Makes [`Self::follow`] start again: with the new keys after a reload, or once a sleep is over.
    follow_anew: Notify,
    /// The lock that makes calls ask the store one at a time. See [`Self::catch_up_for_call`].
    lookups: Mutex<()>,
    /// When the last audit of [`Self::catch_up_with_all`] began.
    last_catch_up: Mutex<Instant>,
    /// Carries each seed that a lifecycle hands over to the intake.
    due_seeds: mpsc::UnboundedSender<(MerchantId, PendingSeed)>,
    /// The upkeep of every lifecycle, including those that have yet to start.
    upkeep: std::sync::Mutex<Upkeep>,
    duty: Duty,
}

/// What a process does with the grants.
#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    KeepFresh,
    /// It refreshes, spends and reseals nothing but what an operator's command asks for, and
    /// reads the whole store only in [`Grants::load`].
    OneCommand,
}

impl Grants {
    /// Also returns a channel of the seeds that come due, for the intake to spend.
    pub fn new(
        services: Arc<Services>,
        duty: Duty,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<(MerchantId, PendingSeed)>) {
        let (due_seeds, seeds) = mpsc::unbounded_channel();
        let lease_config = LeaseConfig {
            holder: u64::from_le_bytes(random_bytes()),
            time: services.settings.load().lease_time(),
            is_store_shared: services.store.is_shared(),
        };
        requests::register_metrics(&services.metrics);
        let grants = Arc::new(Self {
            turns: Gate::new(turn::TURNS),
            requests: TaskTracker::new(),
            handles: RwLock::default(),
            aliases: Arc::default(),
            states: Arc::default(),
            checks: Default::default(),
            dashboard: Dashboard::default(),
            following: Following::default(),
            has_written: watch::Sender::default(),
            follow_anew: Notify::new(),
            lookups: Mutex::default(),
            last_catch_up: Instant::now().into(),
            due_seeds,
            upkeep: if duty == Duty::OneCommand { Upkeep::OnDemand } else { Upkeep::KeepFresh }
                .into(),
            duty,
            services,
            lease_config,
        });
        (grants, seeds)
    }

    /// Starts the background tasks. To keep grants fresh, they follow, audit and reseal the store, and each
    /// merchant who has a seed gets a lifecycle.
    pub fn start(self: &Arc<Self>) {
        tokio::spawn(self.clone().end_drivers());
        if self.duty == Duty::OneCommand {
            return;
        }
        self.services.spawn(self.clone().follow());
        self.services.spawn(self.clone().try_writing());
        self.services.spawn(self.clone().audit_regularly());
        self.services.spawn(self.clone().reseal(Occasion::Start));
        if self.lease_config.is_store_shared {
            self.services.spawn(self.clone().sleep_when_idle());
        }
        self.start_seeded_merchants();
    }

    /// Returns the merchant's token if it is available without waiting, as it is for almost every
    /// call. `ecommerce` prefers the merchant's static Ecommerce token, if there is one.
    pub fn ready_bearer(&self, merchant: MerchantId, ecommerce: bool) -> Option<Bearer> {
        match self.services.settings.load().static_tokens.contains_key(&merchant) {
            true => self.dashboard_bearer(merchant, ecommerce),
            false => self.read_handles().get(&merchant)?.bearer(),
        }
    }

    /// Returns the merchant's token for a call that has had one, and has since waited for something else.
    /// Unlike [`Self::ready_bearer`], it does not ask the call to report its use again.
    pub fn current_bearer(&self, merchant: MerchantId, ecommerce: bool) -> Option<Bearer> {
        match self.services.settings.load().static_tokens.contains_key(&merchant) {
            true => self.dashboard_bearer(merchant, ecommerce),
            false => self.handle(merchant)?.unexpired_bearer(),
        }
    }

    /// Waits until [`Self::ready_bearer`] has a token for the merchant. `class` is the call's.
    pub async fn wait_for_token(
        self: &Arc<Self>,
        merchant: MerchantId,
        ecommerce: bool,
        class: Class,
    ) -> Result<(), TokenError> {
        if self.services.settings.load().static_tokens.contains_key(&merchant) {
            return self.wait_for_inquiry(merchant, ecommerce, class).await;
        }
        self.wait_until_ready(merchant, Wanted::AnyToken, class).await.map(|_| ())
    }

    /// Waits for a token to replace `refused`, to which Clover answered 401. It forces a refresh if
    /// there is no newer token and the cooldown allows one.
    pub async fn renew(
        self: &Arc<Self>,
        merchant: MerchantId,
        refused: &Bearer,
        class: Class,
    ) -> Result<Renewal, TokenError> {
        match refused.serial {
            Some(serial) => self.wait_until_ready(merchant, Wanted::OtherThan(serial), class).await,
            None => Ok(Renewal::NotRenewable),
        }
    }

    /// Lets the merchant's next 401 force a refresh at once. It is called when a forced refresh has
    /// cured a 401, or has produced no token to try.
    pub fn reset_401_cooldown(&self, merchant: MerchantId) {
        if let Some(handle) = self.handle(merchant) {
            handle.update_and_wake(|lifecycle, _| lifecycle.reset_401_cooldown());
        }
    }

    /// Waits for the store's first listing, and fails if that takes longer than [`LOOKUP_TIMEOUT`].
    pub async fn check_loaded(&self) -> Result<(), TokenError> {
        if !self.is_loaded() && tokio::time::timeout(LOOKUP_TIMEOUT, self.loaded()).await.is_err() {
            return Err(TokenError::StoreUnavailable("the store has not been loaded yet".into()));
        }
        Ok(())
    }

    /// Shows `visit` a summary of every merchant that this process knows, in no particular order.
    pub async fn visit_summaries(&self, mut visit: impl FnMut(MerchantId, Summary)) {
        let settings = self.services.settings.load_full();
        settings.static_tokens.keys().for_each(|id| visit(*id, self.dashboard_summary(*id)));
        self.visit_all(|merchant, lifecycle| match lifecycle.summary() {
            Some(summary) if !settings.static_tokens.contains_key(&merchant) => {
                visit(merchant, summary);
            }
            _ => {}
        })
        .await;
    }

    /// Whether this process knows of a token that Clover has not refused: the merchant's, or anyone's
    /// if none is named.
    pub fn has_usable_token(&self, merchant: Option<MerchantId>) -> bool {
        let (statics, handles) =
            (&self.services.settings.load().static_tokens, self.read_handles());
        let is_usable = |handle: &Arc<LifecycleHandle>| {
            handle.read(Lifecycle::summary).is_some_and(|summary| summary.has_usable_token())
        };
        let is_usable_static = |id: &MerchantId| {
            statics.contains_key(id) && self.dashboard_summary(*id).last_error.is_none()
        };
        match merchant {
            Some(id) => is_usable_static(&id) || handles.get(&id).is_some_and(is_usable),
            None => statics.keys().any(is_usable_static) || handles.values().any(is_usable),
        }
    }

    /// Returns the merchant's summary, and asks the store first if this process does not know the
    /// merchant. Returns `None` if the store does not either.
    pub async fn summary(
        self: &Arc<Self>,
        merchant: MerchantId,
    ) -> Result<Option<Summary>, TokenError> {
        if self.known_summary(merchant).is_none() {
            self.catch_up_for_call(merchant).await?;
        }
        Ok(self.known_summary(merchant))
    }

    /// Returns the merchant's summary, if this process knows the merchant.
    pub fn known_summary(&self, merchant: MerchantId) -> Option<Summary> {
        match self.services.settings.load().static_tokens.contains_key(&merchant) {
            true => Some(self.dashboard_summary(merchant)),
            false => self.handle(merchant)?.read(Lifecycle::summary),
        }
    }

    /// Takes up new seeds and a new App Secret, and reads the store again with the new keys.
    pub fn reload(self: &Arc<Self>) {
        let settings = self.services.settings.load();
        for handle in self.all_handles() {
            handle.update_and_wake(|lifecycle, _| configure(lifecycle, handle.merchant, &settings));
        }
        self.start_seeded_merchants();
        self.following.rouse();
        self.follow_anew.notify_one();
        self.services.spawn(self.clone().reseal(Occasion::Reload));
    }

    /// Asks the merchant's lifecycle for the wanted token, and waits for its answer. If this
    /// process runs no lifecycle for the merchant, or has slept, it looks in the store first.
    async fn wait_until_ready(
        self: &Arc<Self>,
        merchant: MerchantId,
        wanted: Wanted,
        class: Class,
    ) -> Result<Renewal, TokenError> {
        if self.handle(merchant).is_none() || self.following.has_missed_news() {
            self.catch_up_for_call(merchant).await?;
        }
        let handle = self.handle(merchant).ok_or(TokenError::NotConnected)?;
        let wait =
            handle.update_and_wake(|lifecycle, now| lifecycle.begin_token_wait(wanted, class, now));
        self.wait_for_answer(&handle, wait).await
    }

    /// Waits for the lifecycle's answer to `wait`, for as long as a caller may be kept waiting.
    async fn wait_for_answer(
        &self,
        handle: &LifecycleHandle,
        wait: TokenWait,
    ) -> Result<Renewal, TokenError> {
        let answer = handle.wait_for(|lifecycle, now| lifecycle.poll_token(wait, now));
        let answer = tokio::time::timeout(self.lease_config.time.caller_timeout(), answer)
            .instrument(tracing::info_span!(target: SPANS, "wait for token"));
        let answer = answer.await.unwrap_or_else(|_timed_out| {
            let too_slow = TokenError::TokenUnavailable("the refresh is taking too long".into());
            Err(handle.read(Lifecycle::token_error).unwrap_or(too_slow))
        });
        // The cooldown is meant for refreshes that did not cure a 401. This refresh produced no
        // token to try, so it does not count.
        if answer.is_err() && wait.has_forced_refresh {
            self.reset_401_cooldown(handle.merchant);
        }
        answer
    }

    fn start_seeded_merchants(self: &Arc<Self>) {
        self.inquire_into_dashboard_tokens();
        for merchant in self.services.settings.load().seeds.keys() {
            self.handle_or_start(*merchant);
        }
    }
}
