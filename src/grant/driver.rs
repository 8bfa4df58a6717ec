//! The task that carries out what one merchant's lifecycle asks for.

use std::sync::Arc;
use std::time::Duration;

use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use super::Grants;
use super::handle::LifecycleHandle;
use super::lifecycle::{Action, ActionResult, Lifecycle, Rejection, Step};
use super::queue::Admission;
use super::record::{OauthRequest, OauthRequestKind};
use super::status::TokenError;
use crate::clover::Pair;
use crate::merchant::MerchantId;
use crate::oauth::{ClientAuth, OauthError};
use crate::pace::Permit;
use crate::secret::{Code, Fingerprint, LegacyToken};
use crate::telemetry::Metrics;
use crate::util::sleep_for;

/// The `outcome` label of `refreshes_total`.
#[derive(Clone, Copy, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum RequestOutcome {
    Ok,
    Refused,
    Failed,
}

pub async fn drive(grants: Arc<Grants>, handle: Arc<LifecycleHandle>) {
    let mut migration_code = None;
    loop {
        let driver = Driver {
            grants: &grants,
            handle: &handle,
            migration_code: &mut migration_code,
            admission: None,
        };
        // Boxed, so that a sleeping task is small: there is one for every merchant.
        let delay = Box::pin(driver.run_until_wait()).await;
        tokio::select! {
            () = sleep_for(delay) => {}
            () = handle.woken() => {}
        }
    }
}

/// Makes every series exist from the start, so that an alert sees its first increase.
pub fn register_metrics(metrics: &Metrics) {
    for kind in OauthRequestKind::iter() {
        for outcome in RequestOutcome::iter() {
            let labels = [("kind", kind.into()), ("outcome", outcome.into())];
            metrics.refreshes.get_or_create(&labels).inc_by(0);
        }
    }
}

/// Performs the actions between one wait and the next.
struct Driver<'a> {
    grants: &'a Arc<Grants>,
    handle: &'a LifecycleHandle,
    migration_code: &'a mut Option<Box<MigrationCode>>,
    admission: Option<Admission<'a>>,
}

/// A code that Clover gave for a legacy token, kept until it is exchanged: the token may have died.
struct MigrationCode {
    legacy_token: Fingerprint,
    code: Code,
    client_auth: ClientAuth,
}

impl Driver<'_> {
    /// Returns how long to wait.
    async fn run_until_wait(mut self) -> Option<Duration> {
        let handle = self.handle;
        let mut result = None;
        loop {
            let (step, before, after) = handle.update(|lifecycle, now| {
                let before = lifecycle.token_error();
                (lifecycle.advance(result, now), before, lifecycle.token_error())
            });
            if after != before {
                log_change(handle.merchant, before, after);
            }
            let action = match step {
                Step::Wait(delay) => return delay,
                Step::Do(action) => action,
            };
            result = tokio::select! {
                biased;
                () = handle.wait_until(Lifecycle::is_idle) => None,
                result = self.perform(action) => Some(result),
            };
        }
    }

    async fn perform(&mut self, action: Action) -> ActionResult {
        let (store, merchant) = (&self.grants.store, self.handle.merchant);
        match action {
            Action::Queue => {
                self.admission = None;
                let caller_waits = self.handle.wait_until(Lifecycle::is_caller_waiting);
                let mut admission = self.grants.queue.enter(merchant, caller_waits).await;
                // A permit must not sit through a silent store's timeout while calls need it.
                if !store.is_up() {
                    admission.permit = None;
                }
                self.admission = Some(admission);
                ActionResult::Permitted
            }
            Action::Read => ActionResult::Read(store.read(merchant).await),
            Action::Write { expected, record } => {
                ActionResult::Written(store.write(merchant, expected, record).await)
            }
            Action::Request(request) => ActionResult::Replied(self.request(request).await),
        }
    }

    /// The permit that came with the admission, or else a new one.
    async fn permit(&mut self) -> Permit {
        match self.admission.as_mut().and_then(|admission| admission.permit.take()) {
            Some(permit) => permit,
            None => self.grants.pacer.foreground_permit(Some(self.handle.merchant)).await,
        }
    }

    async fn request(&mut self, request: OauthRequest) -> Result<Pair, Rejection> {
        let (oauth, merchant) = (&self.grants.oauth, self.handle.merchant);
        let result = match &request {
            OauthRequest::Refresh(token) => oauth.refresh(self.permit().await, token).await,
            OauthRequest::Recovery(token) => oauth.recover(self.permit().await, token).await,
            OauthRequest::Migration(token) => self.migrate(token).await,
        };
        let outcome = match result {
            Ok(_) => RequestOutcome::Ok,
            Err(OauthError::Refused) => RequestOutcome::Refused,
            Err(OauthError::Inconclusive { .. }) => RequestOutcome::Failed,
        };
        let (kind, outcome) = (OauthRequestKind::from(&request).into(), outcome.into());
        self.grants.metrics.refreshes.get_or_create(&[("kind", kind), ("outcome", outcome)]).inc();
        tracing::debug!(%merchant, kind, outcome, "asked Clover for a pair");

        let pair = result.map_err(Rejection::Oauth)?;
        let is_from_seed = self.handle.read(Lifecycle::holds_seed);
        match pair.merchant() {
            Some(owner) if is_from_seed && owner != merchant => {
                self.grants.give_to_owner(owner, pair);
                Err(Rejection::WrongMerchant(owner))
            }
            _ => Ok(pair),
        }
    }

    async fn migrate(&mut self, token: &LegacyToken) -> Result<Pair, OauthError> {
        let legacy_token = Fingerprint::of(token.expose());
        if let Some(kept) = self.migration_code.take()
            && kept.legacy_token == legacy_token
        {
            match self.exchange(kept).await {
                Err(OauthError::Refused) => {}
                result => return result,
            }
        }
        let client_auth = ClientAuth::fresh(&self.grants.settings.load());
        let (permit, merchant) = (self.permit().await, self.handle.merchant);
        let code = self.grants.oauth.migrate(permit, merchant, token, &client_auth).await?;
        self.exchange(Box::new(MigrationCode { legacy_token, code, client_auth })).await
    }

    async fn exchange(&mut self, migration: Box<MigrationCode>) -> Result<Pair, OauthError> {
        let permit = self.permit().await;
        let result =
            self.grants.oauth.exchange(permit, &migration.code, &migration.client_auth).await;
        if matches!(result, Err(OauthError::Inconclusive { .. })) {
            *self.migration_code = Some(migration);
        }
        result
    }
}

fn log_change(merchant: MerchantId, before: Option<TokenError>, after: Option<TokenError>) {
    match after {
        Some(TokenError::NotConnected) => {}
        Some(TokenError::ConsentRequired(reason)) => {
            tracing::error!(%merchant, reason, "the merchant must consent again");
        }
        Some(cause) => {
            tracing::warn!(%merchant, %cause, "cannot keep the grant fresh; still trying")
        }
        None if before == Some(TokenError::NotConnected) => {}
        None => tracing::info!(%merchant, "the grant is in order again"),
    }
}
