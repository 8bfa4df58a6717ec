//! Makes sure that the store has everything before the process exits.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::lifecycle::{Lifecycle, Upkeep};
use super::{Duty, Grants};
use crate::merchant::{MerchantId, list_some};
use crate::util::lock;

const AUDIT_RETRY: Duration = Duration::from_millis(250);
/// The most merchants that an error message lists by id.
const MOST_NAMED: usize = 20;

/// How long [`Haste::Prompt`] gives the store to answer.
const BRIEF_AUDIT: Duration = Duration::from_millis(750);

/// Whether an exit waits for a store that is down, to see that it still has the grants which it took.
#[derive(Clone, Copy, PartialEq)]
pub enum Haste {
    Patient,
    /// The application is down until this process has gone.
    Prompt,
}

/// What an exit at this moment may lose.
#[derive(Debug, thiserror::Error)]
pub enum ExitRisk {
    /// The store may lack the latest state of these merchants' grants.
    #[error("exiting with grants whose latest state is not stored: {}", list_some(.0, MOST_NAMED))]
    Unsaved(Vec<MerchantId>),
    /// The store did not answer the last audit, so it may have lost a grant unnoticed.
    #[error(
        "exiting although the store could not be checked for the grants that this process held"
    )]
    Unchecked,
    /// The intake has spent, or is spending, this many tokens whose grants are not stored.
    #[error("exiting while {0} of the tokens that came in are spent and not stored")]
    Unfinished(usize),
}

impl Grants {
    /// Prepares every lifecycle for an exit that is `shutdown.timeout` away. A rotation now starts only for
    /// a caller who is waiting. None does after `last_start`, or once it would not have its whole time to
    /// be answered.
    pub fn wind_down(self: &Arc<Self>, last_start: Duration) {
        self.lower_upkeep(Upkeep::Stopping);
        // A pause could outlast the time that is left to store a grant.
        if self.holds_any() {
            self.services.store.end_login_pause();
        }
        let time_left = self.services.settings.load().config.shutdown.timeout.0;
        let to_spare = time_left.saturating_sub(self.lease_config.time.to_answer());
        let grants = self.clone();
        self.services.spawn(async move {
            tokio::time::sleep(to_spare.min(last_start)).await;
            grants.services.oauth.exiting.cancel();
            grants.lower_upkeep(Upkeep::Exiting);
        });
    }

    fn lower_upkeep(&self, upkeep: Upkeep) {
        if *lock(&self.upkeep) >= upkeep {
            return;
        }
        *lock(&self.upkeep) = upkeep;
        for handle in self.all_handles() {
            handle.update_and_wake(|lifecycle, _| lifecycle.set_upkeep(upkeep));
        }
    }

    /// Waits for every reply from Clover, even those that a recovery could replace.
    pub async fn replies_received(&self) {
        self.requests.close();
        self.requests.wait().await;
    }

    /// Waits until the store has been seen to hold every grant, repairing it where it does not.
    pub async fn secure(self: &Arc<Self>, haste: Haste) {
        if haste == Haste::Prompt {
            match self.secure_within(BRIEF_AUDIT).await {
                Err(ExitRisk::Unsaved(merchants)) => {
                    let merchants = list_some(&merchants, MOST_NAMED);
                    tracing::warn!(
                        merchants,
                        "waiting for the store, because their latest state is not stored"
                    );
                }
                Err(risk) => return tracing::debug!("{risk}"),
                Ok(()) => return,
            }
        }
        self.audit_until_answered().await;
        self.settled().await;
    }

    /// Does what [`Self::secure`] does for at most `timeout`, and then reports what an exit may
    /// lose.
    pub async fn secure_within(self: &Arc<Self>, timeout: Duration) -> Result<(), ExitRisk> {
        let deadline = Instant::now() + timeout;
        let is_checked = timeout_at(deadline, self.audit_until_answered()).await.is_ok();
        // A timeout here is not an error in itself, because an unsettled lifecycle may only have a
        // rotation that recovery can finish. `is_at_risk` decides below.
        let _ = timeout_at(deadline, self.settled()).await;

        let handles =
            self.all_handles().into_iter().filter(|handle| handle.read(Lifecycle::is_at_risk));
        let mut unsaved: Vec<_> = handles.map(|handle| handle.merchant).collect();
        unsaved.sort_unstable();
        if !unsaved.is_empty() {
            return Err(ExitRisk::Unsaved(unsaved));
        }
        if is_checked { Ok(()) } else { Err(ExitRisk::Unchecked) }
    }

    /// Audits the store, and retries until that succeeds. A process that holds no grant skips the
    /// audit, and so does a command that has read only one record.
    async fn audit_until_answered(self: &Arc<Self>) {
        let is_audited = self.duty == Duty::KeepFresh || self.is_loaded();
        while is_audited && self.holds_any() && self.audit().await.is_err() {
            tokio::time::sleep(AUDIT_RETRY).await;
        }
    }

    /// Waits until every lifecycle is [settled](Lifecycle::is_settled).
    async fn settled(&self) {
        // A lifecycle that has settled can become unsettled again, so the loop ends only when one
        // pass finds them all settled.
        loop {
            let mut unsettled = self.all_handles();
            unsettled.retain(|handle| !handle.read(Lifecycle::is_settled));
            if unsettled.is_empty() {
                return;
            }
            for handle in unsettled {
                handle.wait_until(Lifecycle::is_settled).await;
            }
        }
    }
}
