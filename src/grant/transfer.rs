//! The grants' part in seeds, `import` and `export`. The intake spends the tokens that come in.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::error::ChangeError;
use super::lifecycle::{Edit, Lifecycle, SeedFailure};
use super::operate::{apply_and_wait, edit};
use super::queue::Turn;
use super::record::Grant;
use super::status::{State, TokenError};
use super::{Grants, LOOKUP_TIMEOUT};
use crate::grant::record::Holder;
use crate::merchant::MerchantId;
use crate::secret::{AccessToken, Fingerprint, LegacyToken, Placeholder, RefreshToken};
use crate::util::within;

/// How many times an export is tried, since a rotation may be in its way each time.
const EXPORT_TRIES: u32 = 5;

/// One line of an export.
#[derive(Serialize, Deserialize)]
pub struct Exported {
    merchant_id: MerchantId,
    #[serde(skip_serializing_if = "Option::is_none")]
    refresh_token: Option<RefreshToken>,
    /// The token that calls carry. For a grant that has no pair, it is the legacy token.
    #[serde(skip_serializing_if = "Option::is_none")]
    access_token: Option<AccessToken>,
    #[serde(skip_serializing_if = "Option::is_none")]
    legacy_token: Option<LegacyToken>,
    #[serde(skip_serializing_if = "Option::is_none")]
    placeholder: Option<Placeholder>,
}

impl Exported {
    pub fn new(merchant_id: MerchantId, grant: Grant) -> Self {
        let unmigrated = grant.tokens.unmigrated().and_then(|token| token.expose().parse().ok());
        let pair = grant.latest_pair().cloned();
        Self {
            merchant_id,
            access_token: pair.as_ref().map_or(unmigrated, |pair| pair.access.clone()),
            refresh_token: pair.map(|pair| pair.refresh),
            legacy_token: grant.tokens.legacy().cloned(),
            placeholder: grant.placeholder.current,
        }
    }
}

impl Grants {
    /// Waits until an operator's token may be spent for the merchant, in turn with the refreshes.
    /// Returns `None` if the process is about to exit and no call needs the token.
    pub async fn turn_for_seed(self: &Arc<Self>, merchant: MerchantId) -> Option<Turn> {
        let handle = self.handle_or_start(merchant);
        let turn = async {
            // Wait for the store to be loaded, because until then a token that came in long ago
            // would pass for a new one.
            self.loaded().await;
            self.queue.enter(merchant, handle.wait_until(Lifecycle::has_waiting_caller)).await
        };
        // A process that runs one command is always about to exit, and yet must do that command.
        let may_give_up = !self.is_for_one_command.load(Ordering::Relaxed);
        tokio::select! {
            biased;
            () = handle.wait_until(Lifecycle::is_only_finishing), if may_give_up => None,
            turn = turn => Some(turn),
        }
    }

    /// Fails if the store is known to have no room for the merchant's record.
    pub async fn check_room_for(&self, merchant: MerchantId) -> Result<(), TokenError> {
        Ok(self.services.store.check_room_for(merchant).await?)
    }

    /// Whether this seed is still the one that could start the merchant's grant.
    pub fn wants_seed(&self, merchant: MerchantId, seed: Fingerprint) -> bool {
        self.handle(merchant).is_some_and(|handle| handle.read(|it| it.wants_seed(seed)))
    }

    /// Tells the lifecycle that the intake is done with its seed. See
    /// [`Lifecycle::on_seed_report`].
    pub fn report_on_seed(&self, merchant: MerchantId, seed: Fingerprint, failure: SeedFailure) {
        if let Some(handle) = self.handle(merchant) {
            handle.update_and_wake(|lifecycle, now| lifecycle.on_seed_report(seed, failure, now));
        }
    }

    /// Returns whether an imported row's token is needed, which it is unless the merchant has a
    /// live grant. Such a grant gets the row's placeholder if it has none.
    pub async fn prepare_import(
        self: &Arc<Self>,
        merchant: MerchantId,
        token: Fingerprint,
        placeholder: Option<&Placeholder>,
    ) -> Result<bool, ChangeError> {
        self.catch_up_if_possible(merchant).await?;
        self.check_may_connect(merchant)?;
        let handle = self.handle_or_start(merchant);
        // Only an export's row has a placeholder. If its token has since been handed back, the
        // application may be calling Clover directly again, and an import would spend its token.
        let is_applications =
            |held: &Grant| held.holder == Holder::Application && held.given_token() == Some(token);
        if placeholder.is_some() && handle.read(|it| it.held().is_some_and(is_applications)) {
            return Err(ChangeError::HandedBack);
        }
        let state = handle.read(|lifecycle| Some(lifecycle.held()?.placeholder.clone()));
        let state = state.unwrap_or_default();
        let is_revoked = |it: &&Placeholder| !state.may_import(it) && !state.is_current(it);
        if placeholder.filter(is_revoked).is_some() {
            tracing::warn!(%merchant, "the imported placeholder is ignored, because this store may have revoked it");
        }
        if handle.read(Lifecycle::needs_import) {
            return Ok(true);
        }
        if let Some(placeholder) =
            placeholder.filter(|it| state.current.is_none() && state.may_import(it))
        {
            edit(&handle, Edit::IssuePlaceholder(placeholder.clone())).await;
            if handle.read(|lifecycle| lifecycle.placeholder().is_none()) {
                let why = "its placeholder was not stored";
                return Err(TokenError::StoreUnavailable(why.into()).into());
            }
        }
        Ok(false)
    }

    /// If `token` is the merchant's refresh token, returns the token that was spent to get it. An
    /// import of this store's own export can then try recovery with both.
    pub fn spent_for(&self, merchant: MerchantId, token: Fingerprint) -> Option<RefreshToken> {
        let pair = self.handle(merchant)?.read(|it| it.held()?.tokens.pair().cloned())?;
        pair.spent.filter(|_| Fingerprint::of(pair.current.refresh.expose()) == token)
    }

    /// Fails unless an import has left the merchant with a live grant. `refusal` says why the row's
    /// token was unusable, if it was.
    pub async fn finish_import(
        self: &Arc<Self>,
        merchant: MerchantId,
        token: Fingerprint,
        refusal: Option<String>,
    ) -> Result<(), ChangeError> {
        let handle = self.handle_or_start(merchant);
        match refusal.clone() {
            Some(reason) => {
                apply_and_wait(&handle, |lifecycle, now| {
                    lifecycle.on_token_unusable(token, reason, now)
                })
                .await;
            }
            // Read the record, because another replica may have imported the same row a moment ago.
            None if handle.read(Lifecycle::needs_grant) => self.catch_up(merchant).await?,
            None => {}
        }
        match (handle.read(Lifecycle::token_error), refusal) {
            (Some(TokenError::Exported), _) => Err(ChangeError::OutdatedImport),
            (_, Some(reason)) => Err(TokenError::ConsentRequired(reason).into()),
            _ if !handle.read(Lifecycle::needs_grant) => Ok(()),
            (Some(TokenError::NotConnected) | None, _) => Err(ChangeError::RepeatedImport),
            (Some(error), _) => Err(error.into()),
        }
    }

    /// Audits the store, and returns every known merchant with its state, sorted by id.
    pub async fn all_merchants(self: &Arc<Self>) -> Result<Vec<(MerchantId, State)>, TokenError> {
        self.audit().await?;
        let mut all = Vec::new();
        self.visit_summaries(|id, summary| all.push((id, summary.state))).await;
        all.sort_unstable();
        Ok(all)
    }

    /// Notes that the application is about to spend `token`. If that came from an export, the grant
    /// counts as handed back from now on, so that no later export repeats the token.
    ///
    /// The application's refresh does not depend on the store, so a failure here is ignored.
    pub async fn note_spent_by_application(&self, token: Fingerprint) {
        let Some(handle) = self.aliases.get(token).and_then(|it| self.handle(it)) else { return };
        if handle.read(|lifecycle| lifecycle.held()?.given_token()) == Some(token) {
            within(LOOKUP_TIMEOUT, edit(&handle, Edit::Export(Holder::Application))).await;
        }
    }

    /// Marks the grant as exported and returns it. It is returned only once the mark is stored, so that
    /// no replica refreshes it afterwards.
    pub async fn export(
        self: &Arc<Self>,
        merchant: MerchantId,
        to: Holder,
    ) -> Result<Grant, ChangeError> {
        if self.services.settings.load().static_tokens.contains_key(&merchant) {
            return Err(ChangeError::Static(merchant));
        }
        self.catch_up(merchant).await?;
        let handle = self.handle(merchant).ok_or(TokenError::NotConnected)?;
        // An application uses the access token at once, so it must not have expired. That is also true
        // of an export for an application that came with a legacy token, and has no refresh code.
        let is_used_at_once = |held: &Grant| {
            held.own_pair().is_some()
                && (to == Holder::Application || held.tokens.legacy().is_some())
        };
        if handle.read(|lifecycle| lifecycle.held().is_some_and(is_used_at_once)) {
            // If this fails because another replica has exported the grant, that export is the answer.
            self.wait_for_token(merchant, false).await.or_else(|error| match error {
                TokenError::Exported => Ok(()),
                error => Err(error),
            })?;
        }
        for _ in 0..EXPORT_TRIES {
            edit(&handle, Edit::Export(to)).await;
            let exported = |held: &&Grant| held.is_live() && held.holder != Holder::Sidecar;
            if let Some(grant) = handle.read(|lifecycle| lifecycle.held().filter(exported).cloned())
            {
                return Ok(grant);
            }
            if let Some(error @ TokenError::StoreUnavailable(_)) =
                handle.read(Lifecycle::token_error)
            {
                return Err(error.into());
            }
            // The refresh token may be spent, because a rotation is under way or ended with no
            // answer. Wait for the next pair, whose token is unspent, and try again.
            match self
                .wait_for_answer(&handle, handle.update_and_wake(Lifecycle::begin_probe))
                .await
            {
                Ok(_) | Err(TokenError::Exported) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(TokenError::TokenUnavailable("it is being refreshed".into()).into())
    }
}
