//! Asks Clover whether a grant still lives. Clover does not tell the sidecar of an uninstall.
//!
//! Anyone can forge the webhook that leads an application to ask. So however many checks there are, this
//! process asks about a merchant once a second at most. It refreshes once a minute, and otherwise only for
//! an access token that has stopped working. A check that comes too soon to refresh leaves that to the
//! lifecycle, for the end of the minute. A check is no call, so the merchant does not count as in use.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};

use super::Grants;
use super::handle::LifecycleHandle;
use super::lifecycle::{Lifecycle, Renewal};
use super::status::{State, Summary, TokenError};
use super::view::View;
use crate::clock::{UnixMillis, millis};
use crate::merchant::MerchantId;
use crate::oauth::OauthError;
use crate::pace::{Class, Lane};
use crate::services::Services;
use crate::util::{lock, within};

const ASK_EVERY: Duration = Duration::from_secs(1);
const REFRESH_EVERY: Duration = Duration::from_secs(60);

/// What one merchant's latest check has left for the next. Whoever runs a check holds its lock.
pub type Checks = Mutex<LastCheck>;

#[derive(Default)]
pub struct LastCheck {
    began_at: Option<Instant>,
    /// When the check ended, and whether it got an answer.
    ended: Option<(Instant, Result<(), TokenError>)>,
    refresh: LastRefresh,
}

/// The latest refresh that a check has made, unless it failed.
#[derive(Default)]
struct LastRefresh {
    /// When the grant that was refreshed began.
    grant_begun_at: UnixMillis,
    /// Whether Clover refused even the new access token, as it does if the app may not read the merchant.
    /// A refusal is then no news.
    was_token_refused: bool,
}

impl Grants {
    /// Returns what [`Self::summary`] does, once Clover has been asked, and fails if it did not answer.
    /// Callers who come while a check is under way share its result.
    pub async fn check(
        self: &Arc<Self>,
        merchant: MerchantId,
    ) -> Result<Option<Summary>, TokenError> {
        let asked_at = Instant::now();
        // A made-up id must leave nothing in memory.
        if self.summary(merchant).await?.is_none() {
            return Ok(None);
        }
        let checks = lock(&self.checks).entry(merchant).or_default().clone();
        let mut last = checks.lock().await;
        let result = match last.ended.clone().filter(|(ended_at, _)| asked_at < *ended_at) {
            Some((_, shared)) => shared,
            None => {
                sleep_until(last.began_at.map_or(asked_at, |at| at + ASK_EVERY)).await;
                last.began_at = Some(Instant::now());
                let result =
                    self.ask_if_alive(&self.handle_or_start(merchant), &mut last.refresh).await;
                last.ended = Some((Instant::now(), result.clone()));
                result
            }
        };
        match result {
            Err(error @ (TokenError::TokenUnavailable(_) | TokenError::StoreUnavailable(_))) => {
                Err(error)
            }
            _ => Ok(self.known_summary(merchant)),
        }
    }

    /// Leads the lifecycle to the truth, which only Clover's answer to a refresh can tell. An access token
    /// may outlive an uninstall, and may be refused for lack of a permission.
    async fn ask_if_alive(
        self: &Arc<Self>,
        handle: &LifecycleHandle,
        last: &mut LastRefresh,
    ) -> Result<(), TokenError> {
        let (merchant, now) = (handle.merchant, self.services.clock.now());
        // The merchant may just have connected again, through another replica.
        self.catch_up(merchant).await?;
        let View { state, grant, has_token, .. } = self.view(merchant);
        let Some(state) = state.filter(|it| it.is_kept()) else { return Ok(()) };
        let refreshed_at = grant.issued_at().unwrap_or_default().min(now.wall);
        let next_at = now.until(refreshed_at + millis(REFRESH_EVERY));
        let is_due = last.grant_begun_at != grant.begun_at || next_at.has_passed(now);
        if !is_due {
            handle.update_and_wake(|lifecycle, _| lifecycle.refresh_by(next_at));
        }
        let mut refreshes = state != State::Legacy && (is_due || !has_token);
        loop {
            if refreshes {
                // This is noted first, since the refresh goes on if the caller hangs up.
                *last = LastRefresh { grant_begun_at: grant.begun_at, was_token_refused: true };
                self.refresh(merchant).await.inspect_err(|_| *last = LastRefresh::default())?;
            }
            match self.read_with_token(handle).await {
                Ok(()) => last.was_token_refused = false,
                Err(error) if refreshes => last.was_token_refused = !error.may_pass(),
                Err(error) if error.may_pass() => {
                    return Err(TokenError::TokenUnavailable(error.to_string()));
                }
                Err(_) if state == State::Legacy => self.retry_migration(handle).await?,
                Err(_) if last.was_token_refused => {}
                Err(_) => {
                    refreshes = true;
                    continue;
                }
            }
            return Ok(());
        }
    }

    /// Fails unless Clover has given a new pair.
    async fn refresh(self: &Arc<Self>, merchant: MerchantId) -> Result<(), TokenError> {
        match self.rotate(merchant).await? {
            Renewal::Renewed { .. } => Ok(()),
            _ => Err(TokenError::StoreUnavailable("the store took no lease for a refresh".into())),
        }
    }

    /// Makes one read at Clover with the merchant's token.
    async fn read_with_token(&self, handle: &LifecycleHandle) -> Result<(), OauthError> {
        let Services { pacer, oauth, .. } = &*self.services;
        let asking = async {
            let permit = pacer.oauth_permit(Lane::Merchant(handle.merchant), Class::Urgent).await;
            let (bearer, _) = handle.read(Lifecycle::published)?;
            Some(oauth.owner_of(permit, bearer.header).await.map(drop))
        };
        let answer = within(self.lease_config.time.to_answer(), asking).await.flatten();
        answer.unwrap_or_else(|| Err(OauthError::inconclusive("Clover did not answer in time")))
    }

    /// A legacy token has no refresh, so the intake's try at migrating it shows whether it is dead.
    async fn retry_migration(self: &Arc<Self>, handle: &LifecycleHandle) -> Result<(), TokenError> {
        // Only a merchant that is in use is migrated.
        self.wait_for_token(handle.merchant, false, Class::Urgent).await?;
        handle.update_and_wake(|lifecycle, _| lifecycle.reconsider_seed());
        let is_decided = |lifecycle: &Lifecycle| lifecycle.state() != Some(State::Legacy);
        let decided = within(self.lease_config.time.to_send(), handle.wait_until(is_decided)).await;
        decided.ok_or(TokenError::TokenUnavailable("Clover's refusal is not confirmed yet".into()))
    }
}
