//! Makes sure that a token from a merchant's dashboard is that merchant's.
//!
//! The id beside it in the settings is only the operator's claim. Under a wrong one, a charge that
//! names one merchant would be paid to another. So Clover is asked once whose each token is, and calls
//! wait for that. Only a definite mismatch holds them back.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::lifecycle::Bearer;
use super::status::{State, Summary, TokenError};
use super::turn::at_class;
use super::{Grants, LOOKUP_TIMEOUT};
use crate::clover::merchant_named_by;
use crate::config::StaticTokens;
use crate::merchant::MerchantId;
use crate::oauth::OauthError;
use crate::pace::Class;
use crate::util::{exponential, lock, when_slow, within};

/// While Clover cannot be reached, the question is repeated at these intervals.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);

/// Each merchant's dashboard tokens, with what Clover has said of them.
pub type Dashboard = Mutex<HashMap<MerchantId, Arc<Inquiry>>>;

pub struct Inquiry {
    tokens: StaticTokens,
    /// It is `None` until Clover has answered, or has failed to.
    verdict: watch::Sender<Option<Result<(), TokenError>>>,
    /// The class of the most urgent call that waits for the verdict.
    class: watch::Sender<Class>,
    /// Cancelled when a reload has replaced the tokens.
    ended: CancellationToken,
}

impl Grants {
    /// Starts an inquiry into each merchant's tokens that are new in the settings.
    pub(super) fn inquire_into_dashboard_tokens(self: &Arc<Self>) {
        let (statics, mut inquiries) =
            (&self.services.settings.load().static_tokens, lock(&self.dashboard));
        let replaced =
            inquiries.extract_if(|merchant, it| statics.get(merchant) != Some(&it.tokens));
        for (_, inquiry) in replaced {
            inquiry.ended.cancel();
            // The calls that wait for it start again, with the new tokens.
            inquiry.verdict.send_replace(Some(Ok(())));
        }
        for (merchant, tokens) in statics {
            inquiries.entry(*merchant).or_insert_with(|| {
                let (verdict, class) = (Default::default(), watch::Sender::new(Class::Background));
                let ended = self.services.ended.child_token();
                let inquiry = Arc::new(Inquiry { tokens: tokens.clone(), verdict, class, ended });
                let asking = self.clone().ask_whose(*merchant, inquiry.clone());
                tokio::spawn(inquiry.ended.clone().run_until_cancelled_owned(asking));
                inquiry
            });
        }
    }

    /// Returns a dashboard token that has passed its inquiry. `ecommerce` prefers the Ecommerce one.
    pub(super) fn dashboard_bearer(&self, merchant: MerchantId, ecommerce: bool) -> Option<Bearer> {
        let inquiries = lock(&self.dashboard);
        let inquiry = inquiries.get(&merchant).filter(|it| *it.verdict.borrow() == Some(Ok(())))?;
        inquiry.token(ecommerce).map(|header| Bearer { header: header.clone(), serial: None })
    }

    /// Waits until [`Self::dashboard_bearer`] has a token for the merchant.
    pub(super) async fn wait_for_inquiry(
        &self,
        merchant: MerchantId,
        ecommerce: bool,
        class: Class,
    ) -> Result<(), TokenError> {
        let unavailable = |why: &str| TokenError::TokenUnavailable(why.into());
        let inquiry = lock(&self.dashboard).get(&merchant).cloned();
        let inquiry = inquiry.filter(|it| it.token(ecommerce).is_some());
        let inquiry = inquiry.ok_or_else(|| {
            unavailable("this call needs an api_token_file in the merchant's seed")
        })?;
        inquiry.class.send_modify(|it| *it = class.min(*it));
        let mut verdict = inquiry.verdict.subscribe();
        let verdict = async { verdict.wait_for(Option::is_some).await.ok()?.clone() };
        let verdict = tokio::time::timeout(self.lease_config.time.caller_timeout(), verdict).await;
        verdict
            .ok()
            .flatten()
            .ok_or_else(|| unavailable("Clover has yet to be asked whose token it is"))?
    }

    /// Returns the summary of a merchant that has dashboard tokens. It has an error after a mismatch.
    pub(super) fn dashboard_summary(&self, merchant: MerchantId) -> Summary {
        let verdict =
            lock(&self.dashboard).get(&merchant).and_then(|it| it.verdict.borrow().clone());
        let last_error = verdict.and_then(Result::err).map(|error| error.to_string());
        Summary { state: State::Static, last_error, ..Summary::default() }
    }

    async fn ask_whose(self: Arc<Self>, merchant: MerchantId, inquiry: Arc<Inquiry>) {
        let let_calls_go = || drop(inquiry.verdict.send_replace(Some(Ok(()))));
        let mut unsettled: Vec<_> =
            inquiry.tokens.api.iter().chain(&inquiry.tokens.ecommerce).collect();
        for retries in 0.. {
            let (mut again, mut is_unasked) = (Vec::new(), false);
            for token in unsettled {
                match self.ask_once(merchant, &inquiry, token, let_calls_go).await {
                    Ok(owner) if owner != merchant => {
                        let why = format!(
                            "the dashboard token given for merchant {merchant} is merchant {owner}'s; \
                             correct the id or the token in merchants.seeds, or in their two variables"
                        );
                        tracing::error!(%merchant, "{why}");
                        inquiry.verdict.send_replace(Some(Err(TokenError::TokenUnavailable(why))));
                        return;
                    }
                    Err(error) if error.may_pass() => {
                        is_unasked |= matches!(error, OauthError::NotActedOn { .. });
                        again.push(token);
                    }
                    Err(error) => tracing::info!(
                        %merchant, %error, "Clover does not say whose a dashboard token is, so its id is trusted"
                    ),
                    Ok(_) => {}
                }
            }
            let_calls_go();
            if again.is_empty() {
                return;
            }
            unsettled = again;
            tokio::time::sleep(FIRST_RETRY).await;
            inquiry.class.send_replace(Class::Background);
            // The first call that can reach Clover again must not overtake the question.
            if is_unasked {
                inquiry.verdict.send_replace(None);
            }
            let is_needed = inquiry.class_other_than(Some(Class::Background));
            within(exponential(FIRST_RETRY, retries, SLOWEST_RETRY), is_needed).await;
        }
    }

    /// Returns the token's owner, and calls `on_slow` if Clover takes long to say.
    async fn ask_once(
        &self,
        merchant: MerchantId,
        inquiry: &Inquiry,
        token: &HeaderValue,
        on_slow: impl FnOnce(),
    ) -> Result<MerchantId, OauthError> {
        let text = token.to_str().unwrap_or_default().trim_start_matches("Bearer ");
        if let Some(owner) = merchant_named_by(text) {
            return Ok(owner);
        }
        let turn =
            at_class(|old| inquiry.class_other_than(old), |it| self.turn(merchant, it)).await;
        let permit = turn.take_permit().unwrap_or_default();
        // Boxed, so that thousands of inquiries that wait for their turn stay small.
        let asking = Box::pin(self.services.oauth.owner_of(permit, token.clone()));
        when_slow(asking, LOOKUP_TIMEOUT, on_slow).await
    }
}

impl Inquiry {
    async fn class_other_than(&self, old: Option<Class>) -> Class {
        // The sender is in `self`, so the wait cannot fail.
        let _ = self.class.subscribe().wait_for(|it| Some(*it) != old).await;
        *self.class.borrow()
    }

    fn token(&self, ecommerce: bool) -> Option<&HeaderValue> {
        self.tokens.ecommerce.as_ref().filter(|_| ecommerce).or(self.tokens.api.as_ref())
    }
}
