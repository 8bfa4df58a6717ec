//! The changes that custody and the intake make to a grant. Each gives the lifecycle an event, and waits
//! for what comes of it.

use std::sync::Arc;
use std::time::Duration;

use super::error::ChangeError;
use super::handle::LifecycleHandle;
use super::lifecycle::{Edit, Giver, Lifecycle, NewGrant, Renewal};
use super::record::Grant;
use super::status::TokenError;
use super::turn::Turn;
use super::{Duty, Grants, LOOKUP_TIMEOUT};
use crate::clock::{Moment, UnixMillis};
use crate::merchant::MerchantId;
use crate::oauth::OauthError;
use crate::pace::Lane;
use crate::secret::Fingerprint;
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
        // A pair that could be another merchant's is kept only if the store shows that it replaces nothing.
        if !new.is_owner_confirmed {
            self.catch_up(merchant).await?;
        }
        self.view(merchant).check_readable()?;
        let (handle, made_from) = (self.handle_or_start(merchant), new.made_from);
        let has_come_in =
            || made_from.and_then(|it| self.view(merchant).grant.standing_of(it)).is_some();
        if new.giver != Giver::Operator && new.is_owner_confirmed && !has_come_in() {
            new.is_reinstall = self.is_reinstall(&handle).await;
        }
        apply_and_wait(&handle, |lifecycle, now| lifecycle.connect(new, now)).await?;
        // A code cannot be offered again, so it is worth waiting out a short outage of the store.
        if made_from.is_none() {
            within(LOOKUP_TIMEOUT, handle.wait_until(|lifecycle| !lifecycle.is_unsaved())).await;
        }
        handle.read(|lifecycle| lifecycle.result_of_connecting(made_from))
    }

    /// Ends the merchant's grant. A record that only other settings could open is destroyed only with
    /// `may_discard`.
    pub async fn disconnect(
        self: &Arc<Self>,
        merchant: MerchantId,
        may_discard: bool,
    ) -> Result<(), ChangeError> {
        let handle = self.handle_or_start(merchant);
        if let Some(why) = handle.read(Lifecycle::locked_out).filter(|_| !may_discard) {
            return Err(ChangeError::LockedOut(why));
        }
        apply_and_wait(&handle, Lifecycle::disconnect).await;
        tracing::info!(%merchant, "disconnected a merchant");
        handle.read(Lifecycle::check_saved)
    }

    /// Makes the edit, and returns the grant as it was then stored.
    pub async fn edit(
        self: &Arc<Self>,
        merchant: MerchantId,
        edit: Edit,
    ) -> Result<Grant, ChangeError> {
        let outcome = self.handle_or_start(merchant).update_and_wake(|it, _| it.begin_edit(edit));
        within(COMMAND_TIMEOUT, outcome)
            .await
            .and_then(Result::ok)
            .unwrap_or(Err(ChangeError::Slow))
    }

    /// Forces a rotation, and waits for its pair.
    pub async fn rotate(self: &Arc<Self>, merchant: MerchantId) -> Result<Renewal, TokenError> {
        let handle = self.handle_or_start(merchant);
        let wait = handle.update_and_wake(Lifecycle::begin_probe);
        let renewal = self.wait_for_answer(&handle, wait).await;
        // No 401 forced this refresh, so the next one may force its own.
        self.reset_401_cooldown(merchant);
        renewal
    }

    /// See [`Lifecycle::note_spent_by_holder`].
    pub fn note_spent_by_holder(self: &Arc<Self>, merchant: MerchantId, token: Fingerprint) {
        self.handle_or_start(merchant).update_and_wake(|it, _| it.note_spent_by_holder(token));
    }

    /// Fails unless the store has the merchant's grant. A write that is under way is waited for.
    pub async fn check_saved(self: &Arc<Self>, merchant: MerchantId) -> Result<(), ChangeError> {
        let handle = self.handle_or_start(merchant);
        within(LOOKUP_TIMEOUT, handle.wait_until(Lifecycle::has_tried_to_save)).await;
        handle.read(Lifecycle::check_saved)
    }

    /// Waits until an operator's token may be spent for the merchant, in turn with the refreshes.
    /// Returns `None` if the process is about to exit and no call needs the token.
    pub async fn turn_for_seed(self: &Arc<Self>, merchant: MerchantId) -> Option<Turn> {
        let handle = self.handle_or_start(merchant);
        let entering = self.turn_for(&handle);
        // A process that runs one command is always about to exit, and has read what that command needs.
        if self.duty == Duty::OneCommand {
            return Some(entering.await);
        }
        // Until the store is loaded, a token that came in long ago would pass for a new one.
        let turn = async {
            self.loaded().await;
            entering.await
        };
        tokio::select! {
            biased;
            () = handle.wait_until(Lifecycle::is_only_finishing) => None,
            turn = turn => Some(turn),
        }
    }

    /// Whether this seed is still the one that could start the merchant's grant.
    pub fn wants_seed(&self, merchant: MerchantId, seed: Fingerprint) -> bool {
        self.handle(merchant).is_some_and(|handle| handle.read(|it| it.wants_seed(seed)))
    }

    /// See [`Lifecycle::on_seed_report`].
    pub fn report_on_seed(
        self: &Arc<Self>,
        merchant: MerchantId,
        seed: Fingerprint,
        result: Result<(), ChangeError>,
    ) {
        self.handle_or_start(merchant)
            .update_and_wake(|it, now| it.on_seed_report(seed, result, now));
    }

    /// Whether the grant that the current placeholder was issued for is dead, so that a new consent
    /// must not keep that placeholder.
    ///
    /// The sidecar is not told of an uninstall, so this asks Clover: first with the access token,
    /// and then by forcing a rotation. The grant counts as dead only if Clover refuses it, or if it
    /// is exported and so cannot be rotated.
    async fn is_reinstall(self: &Arc<Self>, handle: &LifecycleHandle) -> bool {
        let token = handle.read(|lifecycle| {
            let held =
                lifecycle.held().filter(|it| it.placeholder.current.is_some() && it.is_live())?;
            match held.latest_pair() {
                Some(pair) => Some((pair.access.as_ref()?.bearer(), pair.access_expires_at)),
                None => Some((held.tokens.unmigrated()?.bearer(), UnixMillis::MAX)),
            }
        });
        let Some((bearer, access_expires_at)) = token else { return false };
        let (services, mut is_access_refused) = (&self.services, false);
        let probe = async {
            // The access token is tried first, because a new consent can push a live grant's
            // refresh token over Clover's cap on refresh tokens.
            let permit = services.pacer.consent_permit(Lane::Merchant(handle.merchant)).await;
            let owner = services.oauth.owner_of(permit, bearer).await;
            let Err(error) = owner else { return Some(false) };
            is_access_refused =
                matches!(error, OauthError::Refused) && services.clock.wall() < access_expires_at;
            match self.rotate(handle.merchant).await {
                Ok(Renewal::Renewed { .. }) => Some(false),
                Err(TokenError::ConsentRequired(_)) => Some(true),
                _ => (handle.read(Lifecycle::token_error) == Some(TokenError::Exported))
                    .then_some(true),
            }
        };
        let verdict = tokio::time::timeout(self.lease_config.time.to_answer(), probe).await;
        verdict.ok().flatten().unwrap_or(is_access_refused)
    }
}

/// Gives the lifecycle an event, and waits until it has done what it can about it.
async fn apply_and_wait<T>(
    handle: &LifecycleHandle,
    event: impl FnOnce(&mut Lifecycle, Moment) -> T,
) -> T {
    let (result, before) =
        handle.update_and_wake(|lifecycle, now| (event(lifecycle, now), lifecycle.answer_epoch()));
    // Whether or not the time runs out, the caller reports the state that it then finds.
    within(COMMAND_TIMEOUT, handle.wait_until(|lifecycle| lifecycle.answer_epoch() != before))
        .await;
    result
}
