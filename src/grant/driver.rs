//! The task that carries out what one merchant's lifecycle asks for.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SemaphorePermit;

use super::Grants;
use super::lifecycle::{Action, Denial, Lifecycle, Outcome, Rejection, Step};
use super::record::Call;
use super::slot::Slot;
use crate::clover::{Failure, Pair, Proof, Turn};
use crate::merchant::MerchantId;
use crate::secret::{Code, Fingerprint, LegacyToken};
use crate::util::sleep_for;

const KINDS: [&str; 3] = ["refresh", "recovery", "migration"];
const OUTCOMES: [&str; 3] = ["ok", "refused", "failed"];

pub async fn drive(grants: Arc<Grants>, slot: Arc<Slot>) {
    let mut migrated = None;
    loop {
        let work =
            Work { grants: &grants, slot: &slot, migrated: &mut migrated, place: None, turn: None };
        // Boxed, so that a sleeping task is small: there is one for every merchant.
        let delay = Box::pin(work.run()).await;
        tokio::select! {
            () = sleep_for(delay) => {}
            () = slot.stirred() => {}
        }
    }
}

/// Makes every series exist from the start, so that an alert sees its first increase.
pub fn register_metrics(metrics: &crate::telemetry::Metrics) {
    for (kind, outcome) in KINDS.iter().flat_map(|kind| OUTCOMES.map(|outcome| (*kind, outcome))) {
        metrics.refreshes.get_or_create(&[("kind", kind), ("outcome", outcome)]).inc_by(0);
    }
}

/// The actions between one wait and the next.
struct Work<'a> {
    grants: &'a Arc<Grants>,
    slot: &'a Slot,
    migrated: &'a mut Option<Box<Migrated>>,
    place: Option<SemaphorePermit<'a>>,
    turn: Option<Box<dyn Turn>>,
}

/// A code that a legacy token bought, kept until Clover has taken it: the token may have died.
struct Migrated {
    from: Fingerprint,
    code: Code,
    proof: Proof,
}

impl Work<'_> {
    /// Returns how long to wait.
    async fn run(mut self) -> Option<Duration> {
        let slot = self.slot;
        let mut outcome = None;
        loop {
            let (step, before, after) = slot.change(|lifecycle, now| {
                let before = lifecycle.denial();
                (lifecycle.advance(outcome, now), before, lifecycle.denial())
            });
            if after != before {
                report(slot.merchant, before, after);
            }
            let action = match step {
                Step::Wait(delay) => return delay,
                Step::Do(action) => action,
            };
            outcome = tokio::select! {
                biased;
                () = slot.wait_until(Lifecycle::is_resting) => None,
                outcome = self.perform(action) => Some(outcome),
            };
        }
    }

    async fn perform(&mut self, action: Action) -> Outcome {
        let (store, merchant) = (&self.grants.store, self.slot.merchant);
        match action {
            Action::Queue => {
                (self.turn, self.place) = (None, None);
                let is_needed = self.slot.wait_until(Lifecycle::is_needed);
                let (turn, place) = self.grants.backlog.enter(merchant, is_needed).await;
                let is_store_up = self.grants.metrics.store_up.get() == 1;
                // A turn must not sit through a silent store's timeout while calls need it.
                (self.turn, self.place) = (is_store_up.then_some(turn), place);
                Outcome::Turn
            }
            Action::Read => Outcome::Read(store.read(merchant).await),
            Action::Write { expected, record } => {
                Outcome::Written(store.write(merchant, expected, record).await)
            }
            Action::Call(call) => Outcome::Called(self.call(call).await),
        }
    }

    async fn next_turn(&mut self) -> Box<dyn Turn> {
        match self.turn.take() {
            Some(turn) => turn,
            None => self.grants.backlog.gate.turn(Some(self.slot.merchant)).await,
        }
    }

    async fn call(&mut self, call: Call) -> Result<Pair, Rejection> {
        let (oauth, merchant) = (&self.grants.oauth, self.slot.merchant);
        let [refresh, recovery, migration] = KINDS;
        let (kind, result) = match &call {
            Call::Refresh(token) => (refresh, oauth.refresh(self.next_turn().await, token).await),
            Call::Recover(token) => (recovery, oauth.recover(self.next_turn().await, token).await),
            Call::Migrate(token) => (migration, self.migrate(token).await),
        };
        let [ok, refused, failed] = OUTCOMES;
        let outcome = match result {
            Ok(_) => ok,
            Err(Failure::Refused) => refused,
            Err(Failure::Unknown { .. }) => failed,
        };
        self.grants.metrics.refreshes.get_or_create(&[("kind", kind), ("outcome", outcome)]).inc();
        tracing::debug!(%merchant, kind, outcome, "asked Clover for a pair");

        let pair = result.map_err(Rejection::Clover)?;
        let is_seed = self.slot.look(|lifecycle| lifecycle.published().is_none());
        match pair.merchant().filter(|owner| is_seed && *owner != merchant) {
            Some(owner) => {
                self.grants.rehome(owner, pair);
                Err(Rejection::Stranger(owner))
            }
            None => Ok(pair),
        }
    }

    async fn migrate(&mut self, token: &LegacyToken) -> Result<Pair, Failure> {
        let from = Fingerprint::of(token.expose());
        if let Some(kept) = self.migrated.take().filter(|kept| kept.from == from) {
            match self.exchange(kept).await {
                Err(Failure::Refused) => {}
                result => return result,
            }
        }
        let (oauth, proof) = (&self.grants.oauth, Proof::fresh(&self.grants.settings.load()));
        let code = oauth.migrate(self.next_turn().await, self.slot.merchant, token, &proof).await?;
        self.exchange(Box::new(Migrated { from, code, proof })).await
    }

    async fn exchange(&mut self, migrated: Box<Migrated>) -> Result<Pair, Failure> {
        let result = self
            .grants
            .oauth
            .exchange(self.next_turn().await, &migrated.code, &migrated.proof)
            .await;
        *self.migrated = matches!(result, Err(Failure::Unknown { .. })).then_some(migrated);
        result
    }
}

fn report(merchant: MerchantId, before: Option<Denial>, after: Option<Denial>) {
    match after {
        Some(Denial::NotConnected) => {}
        Some(Denial::ConsentRequired(reason)) => {
            tracing::error!(%merchant, reason, "the merchant must consent again");
        }
        Some(cause) => {
            tracing::warn!(%merchant, %cause, "cannot keep the grant fresh; still trying")
        }
        None if before == Some(Denial::NotConnected) => {}
        None => tracing::info!(%merchant, "the grant is in order again"),
    }
}
