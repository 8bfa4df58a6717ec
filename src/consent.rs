//! One merchant's consent, from the link to the grant, whoever carries the callback: a browser with
//! a cookie, or an operator who pastes its URL.
//!
//! Nothing is remembered when an attempt begins. Its state and verifier travel in a sealed ticket,
//! so hits on the link cost no memory, and any replica can finish what another began.
//!
//! A state works once, but each replica remembers only the states that were used on it. Repeating
//! one on another replica still needs the same cookie, and a code that Clover has not seen.

mod callback;
mod error;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use serde::{Deserialize, Serialize};

pub use self::callback::{Callback, named_merchant};
pub use self::error::Error;
use crate::clock::UnixMillis;
use crate::clover::{AuthorizeRequest, ResponseType};
use crate::config::Flow;
use crate::custody::{Custody, World};
use crate::intake::{Fresh, Offer, Outcome, Spendable, Terms};
use crate::merchant::MerchantId;
use crate::oauth::ClientAuth;
use crate::secret::{Fingerprint, Verifier, random_word};
use crate::services::Services;
use crate::util::{lock, within};

const PURPOSE: &str = "clover-sidecar consent";
pub const ATTEMPT_SECONDS: i64 = 10 * 60;

pub struct Consent {
    services: Arc<Services>,
    custody: Arc<Custody>,
    /// By state, until they expire. The intake's gate bounds how many.
    used: Mutex<HashMap<String, UsedAttempt>>,
}

/// An exchange that is running or has finished. Any number of repeats can wait for it.
type Running = Shared<BoxFuture<'static, Result<Connected, Error>>>;

/// An attempt whose callback has come.
struct UsedAttempt {
    expires_at: UnixMillis,
    /// Of the code or token that it brought. Only the same one again is a repeat.
    brought: Option<Fingerprint>,
    result: Running,
}

/// An attempt that succeeded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Connected {
    pub merchant: MerchantId,
    /// As the browser gave it. Nothing lets us verify it.
    pub employee: Option<String>,
}

/// An attempt that has begun.
pub struct StartedAttempt {
    /// Clover's consent page.
    pub url: String,
    pub state: String,
    /// To be handed back with the callback.
    pub ticket: String,
}

#[derive(Serialize, Deserialize)]
struct Attempt {
    app_id: String,
    state: String,
    verifier: Option<Verifier>,
    expires_at: UnixMillis,
    /// From the launch that began it, in case the callback does not name one.
    employee: Option<String>,
    /// Set in a receipt, which is the ticket of an attempt that has succeeded.
    connected: Option<Connected>,
}

impl Consent {
    pub fn new(services: Arc<Services>, custody: Arc<Custody>) -> Self {
        Self { services, custody, used: Mutex::default() }
    }

    /// `merchant` skips Clover's picker.
    pub fn begin(
        &self,
        merchant: Option<MerchantId>,
        employee: Option<String>,
    ) -> Result<StartedAttempt, Error> {
        self.custody.admit_consent(None)?;
        let settings = self.services.settings.load();
        let origin = settings.hosts.authorize.as_ref().ok_or(Error::NoAuthorizeUrl)?;
        let verifier = ClientAuth::fresh(&settings).into_verifier();
        let state = random_word::<24>();
        let request = AuthorizeRequest {
            app_id: &settings.app_id,
            redirect_uri: &self.services.urls.redirect_uri(),
            state: &state,
            merchant,
            response_type: match settings.flow {
                Flow::Implicit => ResponseType::Token,
                _ => ResponseType::Code(verifier.as_ref()),
            },
        };
        let url = request.url(origin);

        let expires_at = self.services.clock.now().wall + ATTEMPT_SECONDS * 1000;
        let app_id = settings.app_id.clone();
        let attempt = Attempt {
            app_id,
            state: state.clone(),
            verifier,
            expires_at,
            employee,
            connected: None,
        };
        Ok(StartedAttempt { url, state, ticket: self.seal(&attempt) })
    }

    /// A repeat of a callback, as when a browser prefetches it, ends as the first one did.
    pub async fn finish(
        self: &Arc<Self>,
        ticket: &str,
        callback: Callback,
    ) -> Result<Connected, Error> {
        let attempt = self.open(ticket, callback.state.as_deref());
        if let Ok(Attempt { connected: Some(connected), .. }) = attempt {
            return Ok(connected);
        }
        let running = self.start_once(attempt, callback)?;
        within(self.services.settings.load().lease_time().caller_timeout(), running)
            .await
            .unwrap_or(Err(Error::Slow))
    }

    /// A ticket that shows any replica that this attempt succeeded.
    pub fn receipt(&self, ticket: &str, state: &str, connected: &Connected) -> Option<String> {
        let attempt = self.open(ticket, Some(state)).ok()?;
        Some(self.seal(&Attempt { verifier: None, connected: Some(connected.clone()), ..attempt }))
    }

    fn seal(&self, attempt: &Attempt) -> String {
        self.services.store.keys().seal_as_text(PURPOSE, attempt)
    }

    fn open(&self, ticket: &str, state: Option<&str>) -> Result<Attempt, Error> {
        let attempt: Attempt =
            self.services.store.keys().open_text(PURPOSE, ticket).ok_or(Error::Foreign)?;
        let is_ours = attempt.app_id == self.services.settings.load().app_id;
        if !is_ours || state != Some(&attempt.state) {
            return Err(Error::Foreign);
        }
        if self.services.clock.now().wall >= attempt.expires_at {
            return Err(Error::Expired);
        }
        Ok(attempt)
    }

    /// Starts the exchange, or joins the one that this callback started before. A repeat may lack its
    /// cookie, because success removed it.
    fn start_once(
        self: &Arc<Self>,
        attempt: Result<Attempt, Error>,
        callback: Callback,
    ) -> Result<Running, Error> {
        let (mut used, now) = (lock(&self.used), self.services.clock.now().wall);
        used.retain(|_, used| used.expires_at > now);
        let earlier = callback.state.as_ref().and_then(|state| used.get(state));
        if let Some(earlier) = earlier.filter(|earlier| earlier.brought == callback.brought()) {
            return Ok(earlier.result.clone());
        }
        let attempt = attempt?;
        if earlier.is_some() {
            return Err(Error::Replayed);
        }
        let terms = self.custody.admit_consent(callback.merchant)?;
        let (state, expires_at, brought) =
            (attempt.state.clone(), attempt.expires_at, callback.brought());
        let redeeming = tokio::spawn(self.clone().redeem(attempt, callback, terms));
        let result = redeeming.map(|ended| ended.unwrap_or(Err(Error::Slow))).boxed().shared();
        used.insert(state, UsedAttempt { expires_at, brought, result: result.clone() });
        Ok(result)
    }

    async fn redeem(
        self: Arc<Self>,
        attempt: Attempt,
        callback: Callback,
        terms: Terms,
    ) -> Result<Connected, Error> {
        let employee = callback.employee.clone().or(attempt.employee);
        let result = self.connect(attempt.verifier, callback, terms).await;
        if matches!(result, Err(Error::Busy | Error::NotSpent(_))) {
            lock(&self.used).remove(&attempt.state);
        }
        Ok(Connected { merchant: result?, employee })
    }

    async fn connect(
        &self,
        verifier: Option<Verifier>,
        callback: Callback,
        terms: Terms,
    ) -> Result<MerchantId, Error> {
        let (settings, claimed) = (self.services.settings.load_full(), callback.merchant);
        let fresh = match (callback.code, callback.legacy_token) {
            (_, Some(token)) if settings.flow == Flow::Implicit && claimed.is_some() => {
                Fresh::LegacyToken(token)
            }
            (Some(code), _) if !callback.is_denial => Fresh::Code(code),
            _ => {
                tracing::warn!(error = %Error::Denied, "a merchant could not connect");
                return Err(Error::Denied);
            }
        };
        let client_auth = ClientAuth::resume(verifier, &settings);
        let offer = self.custody.world.offer(terms, Spendable::Fresh(fresh));
        match self.custody.spend(Offer { named: claimed, client_auth, ..offer }).await.result {
            Ok(Outcome::Kept { merchant, .. } | Outcome::Known(merchant)) => Ok(merchant),
            Ok(Outcome::Returned { why: error, .. }) | Err(error) => Err(error.into()),
        }
    }
}
