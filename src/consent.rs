//! One visit to Clover's consent page, from the link to the grant or the sign-in, whoever carries the
//! callback: the application, a browser with a cookie, or an operator who pastes its URL.
//!
//! Nothing is remembered when an attempt begins. Its state and verifier travel in a sealed ticket,
//! so hits on the link cost no memory, and any replica can finish what another began.
//!
//! A state works once, but each replica remembers only the states that were used on it. Repeating
//! one on another replica still needs the same ticket, and a code that Clover has not seen.

mod callback;
mod error;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::HeaderValue;
use serde::{Deserialize, Serialize};

pub use self::callback::{Callback, named_merchant};
pub use self::error::Error;
use crate::clock::UnixMillis;
use crate::clover::{AuthorizeRequest, ResponseType};
use crate::config::Flow;
use crate::custody::{Approval, Custody, Purpose, Visit};
use crate::intake::Fresh;
use crate::merchant::MerchantId;
use crate::oauth::{ClientAuth, OauthError};
use crate::pace::Lane;
use crate::secret::{Fingerprint, Verifier, random_word};
use crate::services::Services;
use crate::util::{lock, within};

const SEALED_AS: &str = "clover-sidecar consent";
pub const ATTEMPT_SECONDS: i64 = 10 * 60;

pub struct Consent {
    services: Arc<Services>,
    custody: Arc<Custody>,
    /// By state, until they expire. The gate for codes bounds how many.
    used: Mutex<HashMap<String, UsedAttempt>>,
}

/// An exchange that is running or has finished. Any number of repeats can wait for it.
type Running = Shared<BoxFuture<'static, Result<Arc<Redeemed>, Error>>>;

/// An attempt whose callback has come.
struct UsedAttempt {
    expires_at: UnixMillis,
    /// Of the code or token that it brought. Only the same one again is a repeat.
    brought: Option<Fingerprint>,
    progress: Progress,
}

enum Progress {
    Begun(Running),
    /// The code is spent, and a failure that may pass came after that. A repeat goes on from there.
    Interrupted(Visit),
}

/// An attempt whose code is spent. What is left to do can be repeated until it succeeds.
struct Redeemed {
    purpose: Purpose,
    merchant: MerchantId,
    employee: tokio::sync::Mutex<Employee>,
}

enum Employee {
    /// Clover has yet to say whose this token is. The token is dropped once it has, or with the attempt.
    Unasked(HeaderValue),
    /// This is `None` if Clover will not say.
    Answered(Option<String>),
}

/// Whom a caller wants named. The employee costs one more request to Clover.
#[derive(Clone, Copy)]
pub enum Naming {
    Merchant,
    MerchantAndEmployee,
}

/// What Clover has confirmed of an attempt that succeeded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Confirmed {
    #[serde(default)]
    pub purpose: Purpose,
    pub merchant: MerchantId,
    pub employee_id: Option<String>,
}

/// An attempt that has begun.
pub struct StartedAttempt {
    /// Clover's consent page.
    pub url: String,
    pub state: String,
    /// To be handed back with the callback.
    pub ticket: String,
}

/// The content of a ticket. During a rollout, the release before this one writes and reads it too.
#[derive(Serialize, Deserialize)]
struct Attempt {
    app_id: String,
    state: String,
    verifier: Option<Verifier>,
    expires_at: UnixMillis,
    #[serde(default)]
    purpose: Purpose,
    /// The merchant that the attempt began for, if any.
    merchant: Option<MerchantId>,
    /// Set in a receipt, which is the ticket of an attempt that has succeeded.
    connected: Option<Confirmed>,
}

impl Consent {
    pub fn new(services: Arc<Services>, custody: Arc<Custody>) -> Self {
        Self { services, custody, used: Mutex::default() }
    }

    /// `merchant` skips Clover's picker.
    pub fn begin(
        &self,
        purpose: Purpose,
        merchant: Option<MerchantId>,
        redirect_uri: &str,
    ) -> Result<StartedAttempt, Error> {
        self.custody.admit_visit(purpose, merchant)?;
        let settings = self.services.settings.load();
        let origin = settings.hosts.authorize.as_ref().ok_or(Error::NoAuthorizeUrl)?;
        let verifier = ClientAuth::fresh(&settings).into_verifier();
        let state = random_word::<24>();
        let request = AuthorizeRequest {
            app_id: &settings.app_id,
            redirect_uri,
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
            purpose,
            merchant,
            connected: None,
        };
        Ok(StartedAttempt { url, state, ticket: self.seal(&attempt) })
    }

    /// A repeat of a callback, as when a browser prefetches it, ends as the first one did. Only such a
    /// repeat can succeed with no ticket, which is for a browser whose cookie was removed on success.
    pub async fn finish(
        self: &Arc<Self>,
        ticket: Option<&str>,
        callback: Callback,
        naming: Naming,
    ) -> Result<Confirmed, Error> {
        if callback.is_denial && callback.state.is_none() {
            return Err(Error::Denied);
        }
        let attempt = ticket.map(|it| self.open(it, callback.state.as_deref())).transpose()?;
        if let Some(Attempt { connected: Some(confirmed), .. }) = attempt {
            return Ok(confirmed);
        }
        let running = self.start_once(attempt, callback)?;
        let timeout = self.services.settings.load().lease_time().caller_timeout();
        let redeemed = within(timeout, running).await.unwrap_or(Err(Error::Slow))?;
        let Redeemed { purpose, merchant, .. } = *redeemed;
        let employee = match naming {
            Naming::Merchant => Ok(None),
            Naming::MerchantAndEmployee => self.employee_of(&redeemed).await,
        };
        let employee_id = if purpose == Purpose::SignIn {
            employee.map_err(|error| Error::Clover(error.to_string()))?
        } else {
            self.custody.world.grants.check_saved(merchant).await?;
            // The merchant is connected, whether or not Clover has named the employee.
            employee.unwrap_or_default()
        };
        Ok(Confirmed { purpose, merchant, employee_id })
    }

    /// A ticket that shows any replica that this attempt succeeded.
    pub fn receipt(&self, ticket: &str, state: &str, confirmed: &Confirmed) -> Option<String> {
        let attempt = self.open(ticket, Some(state)).ok()?;
        Some(self.seal(&Attempt { verifier: None, connected: Some(confirmed.clone()), ..attempt }))
    }

    /// Returns what an attempt was for, so that it can be begun again, even if it has expired.
    pub fn recall(&self, ticket: &str) -> Option<(Purpose, Option<MerchantId>)> {
        let attempt: Attempt = self.services.store.keys().open_text(SEALED_AS, ticket)?;
        Some((attempt.purpose, attempt.merchant))
    }

    fn seal(&self, attempt: &Attempt) -> String {
        self.services.store.keys().seal_as_text(SEALED_AS, attempt)
    }

    fn open(&self, ticket: &str, state: Option<&str>) -> Result<Attempt, Error> {
        let attempt: Attempt =
            self.services.store.keys().open_text(SEALED_AS, ticket).ok_or(Error::Foreign)?;
        let is_ours = attempt.app_id == self.services.settings.load().app_id;
        if !is_ours || state != Some(&attempt.state) {
            return Err(Error::Foreign);
        }
        if self.services.clock.now().wall >= attempt.expires_at {
            return Err(Error::Expired);
        }
        Ok(attempt)
    }

    /// Starts the exchange, or joins the one that this callback started before.
    fn start_once(
        self: &Arc<Self>,
        attempt: Option<Attempt>,
        callback: Callback,
    ) -> Result<Running, Error> {
        let (mut used, now) = (lock(&self.used), self.services.clock.now().wall);
        used.retain(|_, used| used.expires_at > now);
        let (state, brought) = (callback.state.clone().unwrap_or_default(), callback.brought());
        let earlier = used.get(&state);
        let repeated = earlier.filter(|it| it.brought == brought).map(|it| &it.progress);
        if let Some(Progress::Begun(running)) = repeated {
            return Ok(running.clone());
        }
        let attempt = attempt.ok_or(Error::Foreign)?;
        let expires_at = attempt.expires_at;
        let visit = match repeated {
            Some(Progress::Interrupted(visit)) => visit.clone(),
            _ if earlier.is_some() => return Err(Error::Replayed),
            _ => self.admit(attempt, callback)?,
        };
        let redeeming = tokio::spawn(self.clone().redeem(state.clone(), visit));
        let running = redeeming.map(|ended| ended.unwrap_or(Err(Error::Slow))).boxed().shared();
        let progress = Progress::Begun(running.clone());
        used.insert(state, UsedAttempt { expires_at, brought, progress });
        Ok(running)
    }

    /// Returns what is to be redeemed, unless it is plain that nothing would come of it.
    fn admit(&self, attempt: Attempt, callback: Callback) -> Result<Visit, Error> {
        let Attempt { purpose, merchant, verifier, .. } = attempt;
        let (named, settings) = (callback.merchant.or(merchant), self.services.settings.load());
        // A denial uses nothing up, so the merchant can go back to Clover's page and approve.
        let Some(brought) = callback.into_fresh(settings.flow) else {
            tracing::warn!(error = %Error::Denied, "a merchant could not connect");
            return Err(Error::Denied);
        };
        // Custody asks this again. Asking now keeps a refusal, which no gate has limited, out of `used`.
        self.custody.admit_visit(purpose, named)?;
        Ok(Visit { purpose, brought, named, client_auth: ClientAuth::resume(verifier, &settings) })
    }

    async fn redeem(
        self: Arc<Self>,
        state: String,
        mut visit: Visit,
    ) -> Result<Arc<Redeemed>, Error> {
        let purpose = visit.purpose;
        let result = self.custody.redeem(&mut visit).await.map_err(Error::from);
        if result.as_ref().is_err_and(Error::may_pass) {
            let mut used = lock(&self.used);
            match (used.get_mut(&state), &visit.brought) {
                (Some(used), Fresh::Exchanged(_)) => used.progress = Progress::Interrupted(visit),
                _ => drop(used.remove(&state)),
            }
        }
        let Approval { merchant, bearer } = result?;
        let employee = bearer.map_or(Employee::Answered(None), Employee::Unasked).into();
        Ok(Arc::new(Redeemed { purpose, merchant, employee }))
    }

    /// Returns the employee who approved, as Clover names them. A refusal is an answer, and no token's
    /// fault. Any other failure leaves the question open for a repeat.
    async fn employee_of(&self, redeemed: &Redeemed) -> Result<Option<String>, OauthError> {
        let Services { settings, pacer, oauth, .. } = &*self.services;
        let asking = async {
            let mut employee = redeemed.employee.lock().await;
            let bearer = match &*employee {
                Employee::Answered(id) => return Ok(id.clone()),
                Employee::Unasked(bearer) => bearer.clone(),
            };
            let permit = pacer.consent_permit(Lane::Merchant(redeemed.merchant)).await;
            let id = match oauth.employee_of(permit, redeemed.merchant, bearer).await {
                Err(error) if error.may_pass() => return Err(error),
                answer => answer.ok(),
            };
            *employee = Employee::Answered(id.clone());
            Ok(id)
        };
        let too_slow = OauthError::inconclusive("Clover did not answer in time");
        within(settings.load().lease_time().to_send(), asking).await.unwrap_or(Err(too_slow))
    }
}
