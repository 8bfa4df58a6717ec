//! Asks Clover whether a grant still lives. Clover does not tell the sidecar of an uninstall.
//!
//! Anyone can forge the webhook that leads an application to ask. So however many checks there are,
//! Clover is asked about a merchant once a second at most, and a check refreshes once a minute.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};

use super::Grants;
use super::handle::LifecycleHandle;
use super::lifecycle::Lifecycle;
use super::status::{State, Summary, TokenError};
use super::view::View;
use crate::clock::{Deadline, UnixMillis};
use crate::merchant::MerchantId;
use crate::oauth::OauthError;
use crate::pace::Lane;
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
    /// When the grant began that the fields below are about.
    grant_begun_at: UnixMillis,
    next_refresh: Deadline,
    /// Whether Clover took the access token, so that a refusal cannot be for lack of a permission.
    was_token_accepted: bool,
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
                let result = self.ask_if_alive(&self.handle_or_start(merchant), &mut last).await;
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
        last: &mut LastCheck,
    ) -> Result<(), TokenError> {
        let (merchant, now) = (handle.merchant, self.services.clock.now());
        // The merchant may just have connected again, through another replica.
        self.catch_up(merchant).await?;
        let View { state, grant, .. } = self.view(merchant);
        let Some(state) = state.filter(|it| it.is_kept()) else { return Ok(()) };
        if std::mem::replace(&mut last.grant_begun_at, grant.begun_at) != grant.begun_at {
            last.next_refresh = Deadline::PAST;
        }
        let refreshes = state != State::Legacy && last.next_refresh.has_passed(now);
        if refreshes {
            // This is noted first, since the refresh goes on if the caller hangs up.
            last.next_refresh = now.after(REFRESH_EVERY);
            self.rotate(merchant).await.inspect_err(|_| last.next_refresh = Deadline::PAST)?;
        }
        let answer = self.try_access_token(merchant).await?;
        let was_accepted = last.was_token_accepted;
        if !answer.as_ref().is_err_and(OauthError::may_pass) {
            last.was_token_accepted = answer.is_ok();
        }
        match answer {
            Ok(()) => Ok(()),
            Err(_) if refreshes => Ok(()),
            Err(error) if error.may_pass() => Err(TokenError::TokenUnavailable(error.to_string())),
            Err(_) if state == State::Legacy => self.retry_migration(handle).await,
            Err(_) if was_accepted => self.rotate(merchant).await.map(drop),
            Err(_) => Ok(()),
        }
    }

    /// Returns Clover's answer to one read with the merchant's token.
    async fn try_access_token(
        self: &Arc<Self>,
        merchant: MerchantId,
    ) -> Result<Result<(), OauthError>, TokenError> {
        self.wait_for_token(merchant, false).await?;
        let asking = async {
            let permit = self.services.pacer.foreground_permit(Lane::Merchant(merchant)).await;
            let bearer = self.ready_bearer(merchant, false)?.header;
            Some(self.services.oauth.owner_of(permit, bearer).await.map(drop))
        };
        let answer = within(self.lease_config.time.to_answer(), asking).await.flatten();
        Ok(answer.unwrap_or_else(|| Err(OauthError::inconclusive("Clover did not answer in time"))))
    }

    /// A legacy token has no refresh, so the intake's try at migrating it shows whether it is dead.
    async fn retry_migration(&self, handle: &LifecycleHandle) -> Result<(), TokenError> {
        handle.update_and_wake(|lifecycle, _| lifecycle.reconsider_seed());
        let is_decided = |lifecycle: &Lifecycle| lifecycle.state() != Some(State::Legacy);
        let decided = within(self.lease_config.time.to_send(), handle.wait_until(is_decided)).await;
        decided.ok_or(TokenError::TokenUnavailable("Clover's refusal is not confirmed yet".into()))
    }
}
