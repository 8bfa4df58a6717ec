//! Changes to which merchants there are: a consent or a disconnect.

use std::sync::Arc;
use std::time::Duration;

use super::error::ChangeError;
use super::handle::LifecycleHandle;
use super::lifecycle::{Edit, Giver, Lifecycle, NewGrant, Unconfirmed};
use super::status::TokenError;
use super::{Grants, LOOKUP_TIMEOUT};
use crate::clock::Moment;
use crate::merchant::MerchantId;
use crate::util::within;

/// How long someone at a browser or a terminal is kept waiting. The work goes on afterwards.
pub const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

impl Grants {
    /// Makes a pair from the intake the merchant's grant, and waits until it is stored or that has
    /// failed.
    pub async fn connect(
        self: &Arc<Self>,
        merchant: MerchantId,
        mut new: NewGrant,
    ) -> Result<(), ChangeError> {
        // Read the record first where the stored grant decides what becomes of the pair or the
        // placeholder. If the store is down the pair is still kept, unless it could be another
        // merchant's.
        let made_from = new.made_from;
        if !new.is_owner_confirmed {
            self.catch_up_if_possible(merchant).await?;
        } else if made_from.is_some() || self.services.settings.load().policy.is_drop_in() {
            let _ = self.catch_up(merchant).await;
        }
        self.check_readable(merchant)?;
        let handle = self.handle_or_start(merchant);
        let has_come_in = || made_from.and_then(|token| self.standing_of(token)).is_some();
        if new.giver == Giver::Merchant && new.is_owner_confirmed && !has_come_in() {
            new.is_reinstall = self.is_reinstall(&handle).await;
        }
        apply_and_wait(&handle, |lifecycle, now| lifecycle.connect(new, now))
            .await
            .map_err(|Unconfirmed| ChangeError::Unconfirmed)?;
        // A code cannot be offered again, so it is worth waiting out a short outage of the store.
        if made_from.is_none() {
            within(LOOKUP_TIMEOUT, handle.wait_until(|lifecycle| !lifecycle.is_unsaved())).await;
        }
        match handle.read(|lifecycle| (lifecycle.summary(), lifecycle.last_error())) {
            (Some(summary), why) if summary.is_unsaved => {
                Err(ChangeError::Unsaved(why.unwrap_or_else(too_slow)))
            }
            (Some(summary), _) if summary.connected_at.is_some() => Ok(()),
            // The token is known but the merchant has no pair, so a disconnect came after the
            // token. That is not a failure of this call.
            _ if has_come_in() => Ok(()),
            (_, why) => Err(why.unwrap_or(TokenError::NotConnected).into()),
        }
    }

    /// Ends the merchant's grant. In drop-in mode this also works for a merchant who has no record,
    /// because the record of a disconnect is what lets a placeholder be refused. A record that only
    /// other settings could open is destroyed only with `may_discard`.
    pub async fn disconnect(
        self: &Arc<Self>,
        merchant: MerchantId,
        may_discard: bool,
    ) -> Result<(), ChangeError> {
        if self.services.settings.load().static_tokens.contains_key(&merchant) {
            return Err(ChangeError::Static(merchant));
        }
        let is_known = self.is_known(merchant).await?;
        let is_drop_in = self.services.settings.load().policy.is_drop_in();
        let needs_evidence = is_drop_in && self.lacks_record_of(merchant);
        if !is_known && !needs_evidence {
            return Err(TokenError::NotConnected.into());
        }
        let handle = self.handle_or_start(merchant);
        if let Some(why) = handle.read(Lifecycle::locked_out).filter(|_| !may_discard) {
            return Err(ChangeError::LockedOut(why));
        }
        apply_and_wait(&handle, Lifecycle::disconnect).await;
        tracing::info!(%merchant, "disconnected a merchant");
        if !handle.read(Lifecycle::is_unsaved) {
            return Ok(());
        }
        Err(ChangeError::Unsaved(handle.read(Lifecycle::last_error).unwrap_or_else(too_slow)))
    }

    /// Fails if the settings rule out a new grant for everyone.
    pub fn check_takes_grants(&self) -> Result<(), ChangeError> {
        let settings = self.services.settings.load();
        if !settings.policy.has_app {
            return Err(ChangeError::NoApp);
        }
        if settings.policy.keeping == crate::config::Keeping::Refused {
            return Err(ChangeError::NoStore);
        }
        // A grant that a wrong key sealed would be lost once the key is put right.
        Ok(self.check_opens_records().map_err(TokenError::StoreUnavailable)?)
    }

    /// Fails if a new grant for this merchant could not be kept, because of the settings or an
    /// unreadable record.
    pub fn check_may_connect(&self, merchant: MerchantId) -> Result<(), ChangeError> {
        self.check_takes_grants()?;
        let settings = self.services.settings.load();
        if !settings.policy.allow.is_empty() && !settings.policy.allow.contains(&merchant) {
            return Err(ChangeError::NotAllowed(merchant));
        }
        if settings.static_tokens.contains_key(&merchant) {
            return Err(ChangeError::Static(merchant));
        }
        Ok(self.check_readable(merchant)?)
    }

    /// Fails if the merchant's record, as it was last seen, cannot be opened.
    pub(super) fn check_readable(&self, merchant: MerchantId) -> Result<(), TokenError> {
        let unreadable =
            self.handle(merchant).and_then(|handle| handle.read(Lifecycle::unreadable_record));
        unreadable.map_or(Ok(()), |why| Err(TokenError::StoreUnavailable(why)))
    }

    /// Returns whether the merchant is [known](Lifecycle::is_known). It reads the record first, in
    /// case another replica connected the merchant.
    pub async fn is_known(self: &Arc<Self>, merchant: MerchantId) -> Result<bool, TokenError> {
        self.catch_up_if_possible(merchant).await?;
        Ok(self.handle(merchant).is_some_and(|handle| handle.is_known()))
    }
}

/// Gives the lifecycle an event, and waits until it has done what it can about it.
pub(super) async fn apply_and_wait<T>(
    handle: &LifecycleHandle,
    event: impl FnOnce(&mut Lifecycle, Moment) -> T,
) -> T {
    let (result, before) =
        handle.update_and_wake(|lifecycle, now| (event(lifecycle, now), lifecycle.answer_epoch()));
    let idle = handle.wait_until(|lifecycle| lifecycle.answer_epoch() != before);
    // Whether or not the time runs out, the caller reports the state that it then finds.
    let _ = tokio::time::timeout(COMMAND_TIMEOUT, idle).await;
    result
}

/// Gives the lifecycle an edit once no other is pending, and waits until it has been stored or
/// dropped, for at most [`COMMAND_TIMEOUT`].
pub(super) async fn edit(handle: &LifecycleHandle, edit: Edit) {
    let is_free = |lifecycle: &Lifecycle| !lifecycle.has_pending_edit();
    let finished = async {
        while !handle.update_and_wake(|lifecycle, _| lifecycle.begin_edit(edit.clone())) {
            handle.wait_until(is_free).await;
        }
        handle.wait_until(is_free).await;
    };
    // Whether or not the time runs out, the caller reports the state that it then finds.
    let _ = tokio::time::timeout(COMMAND_TIMEOUT, finished).await;
}

fn too_slow() -> TokenError {
    TokenError::StoreUnavailable("it did not answer in time".into())
}
