//! One visit to Clover's consent page, from the link to the grant or the sign-in, whoever carries the
//! callback: the application, a browser with a cookie, or an operator who pastes its URL.
//!
//! Nothing is remembered when an attempt begins, or is declined. Its state and verifier travel in a sealed
//! ticket, so hits on the link cost no memory, and any replica can finish what another began.
//!
//! A merchant can go back to Clover's page and approve again, so one attempt can bring several codes. Each
//! is exchanged once. A replica that knows of a success takes further codes only from the same merchant.

mod attempt;
mod callback;
mod error;
mod exchanges;
mod watch;

use std::sync::Arc;

use self::attempt::SEALED_AS;
pub use self::attempt::{ATTEMPT_SECONDS, Attempt, Confirmed};
pub use self::callback::{Callback, named_merchant};
pub use self::error::{ConsentFailure, Error};
use self::exchanges::{Employee, Exchanges, Redeemed, Running};
pub use self::watch::{Leg, Trouble, Watch};
use crate::clover::{AuthorizeRequest, ResponseType};
use crate::config::Flow;
use crate::custody::{Custody, Purpose, Visit};
use crate::merchant::MerchantId;
use crate::oauth::{ClientAuth, OauthError};
use crate::pace::Lane;
use crate::secret::random_word;
use crate::services::Services;
use crate::util::within;

pub struct Consent {
    services: Arc<Services>,
    custody: Arc<Custody>,
    exchanges: Arc<Exchanges>,
    pub watch: Arc<Watch>,
}

/// Whom a caller wants named. The employee costs one more request to Clover.
#[derive(Clone, Copy)]
pub enum Naming {
    Merchant,
    MerchantAndEmployee,
}

/// An attempt that has begun.
pub struct StartedAttempt {
    /// Clover's consent page.
    pub url: String,
    pub state: String,
    /// To be handed back with the callback.
    pub ticket: String,
}

impl Consent {
    pub fn new(services: Arc<Services>, custody: Arc<Custody>) -> Self {
        let watch = Arc::new(Watch::new(services.clone(), custody.world.grants.clone()));
        let exchanges = Exchanges::new(custody.clone(), watch.clone());
        Self { services, custody, exchanges, watch }
    }

    /// `merchant` skips Clover's picker.
    pub fn begin(
        &self,
        purpose: Purpose,
        merchant: Option<MerchantId>,
        redirect_uri: &str,
    ) -> Result<StartedAttempt, Error> {
        let settings = self.services.settings.load();
        let admitted = self.custody.admit_visit(purpose, merchant).map_err(Error::from);
        let origin = admitted
            .and_then(|_| settings.hosts.authorize.as_ref().ok_or(Error::NoAuthorizeUrl))
            .inspect_err(|error| self.watch.failed(error, merchant))?;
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
        self.watch.sent_on(Leg::Clover, redirect_uri);

        let attempt = Attempt {
            app_id: settings.app_id.clone(),
            state: state.clone(),
            verifier,
            expires_at: self.services.clock.wall() + ATTEMPT_SECONDS * 1000,
            purpose,
            merchant,
            connected: None,
        };
        Ok(StartedAttempt { url, state, ticket: self.seal(&attempt) })
    }

    /// Finishes the attempt whose ticket this is. A repeat of a callback ends as the first one did.
    pub async fn finish(
        &self,
        ticket: Option<&str>,
        callback: Callback,
        naming: Naming,
    ) -> Result<Confirmed, Error> {
        self.watch.arrived(Leg::Clover);
        let running = self.start(ticket, &callback);
        let running = running.inspect_err(|error| self.watch.failed(error, callback.merchant))?;
        self.conclude(running, naming).await
    }

    /// Waits for the attempt's latest exchange as [`Self::finish`] does, or returns `None` if this replica
    /// has run none.
    pub async fn rejoin(
        &self,
        attempt: &Attempt,
        naming: Naming,
    ) -> Option<Result<Confirmed, Error>> {
        Some(self.conclude(self.exchanges.latest(&attempt.state)?, naming).await)
    }

    /// Returns the merchant for whom the attempt has succeeded, by its receipt or on this replica.
    pub fn owner_of(&self, attempt: &Attempt) -> Option<MerchantId> {
        attempt
            .connected
            .as_ref()
            .map(|it| it.merchant)
            .or_else(|| self.exchanges.owner(&attempt.state))
    }

    /// Opens the ticket of the attempt with this state, even if it has expired.
    pub fn open(&self, ticket: Option<&str>, state: Option<&str>) -> Result<Attempt, Error> {
        let opened =
            self.services.store.keys().open_text(SEALED_AS, ticket.ok_or(Error::NoTicket)?);
        let attempt: Attempt = opened.ok_or(Error::Unopened)?;
        let is_ours = attempt.app_id == self.services.settings.load().app_id;
        if is_ours && state == Some(&attempt.state) { Ok(attempt) } else { Err(Error::Foreign) }
    }

    pub fn seal(&self, attempt: &Attempt) -> String {
        self.services.store.keys().seal_as_text(SEALED_AS, attempt)
    }

    /// Starts the exchange, or joins the one that this callback started before.
    fn start(&self, ticket: Option<&str>, callback: &Callback) -> Result<Running, Error> {
        let settings = self.services.settings.load();
        let attempt = self.open(ticket, callback.state.as_deref());
        let Some((brought, code)) = callback.brought(settings.flow) else {
            return Err(attempt.err().filter(|_| !callback.is_denial).unwrap_or(Error::Denied));
        };
        let attempt = attempt?;
        let owner = self.owner_of(&attempt);
        let Attempt { state, verifier, expires_at, purpose, merchant, .. } = attempt;
        self.exchanges.start_once(state, code, || {
            if self.services.clock.wall() >= expires_at {
                return Err(Error::Expired);
            }
            if owner.zip(callback.merchant).is_some_and(|(owner, named)| owner != named) {
                return Err(Error::AnotherMerchant);
            }
            let named = owner.or(callback.merchant).or(merchant);
            // Custody asks this again. Asking now keeps a refusal, which no gate has limited, out of memory.
            self.custody.admit_visit(purpose, named)?;
            Ok(Visit {
                purpose,
                brought,
                named,
                client_auth: ClientAuth::resume(verifier, &settings),
            })
        })
    }

    /// Waits for an exchange, and does what is left after it.
    async fn conclude(&self, running: Running, naming: Naming) -> Result<Confirmed, Error> {
        let timeout = self.services.settings.load().lease_time().caller_timeout();
        let redeemed = within(timeout, running).await.unwrap_or(Err(Error::Slow))?;
        let Redeemed { purpose, merchant, code, .. } = *redeemed;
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
        Ok(Confirmed { purpose, merchant, employee_id, code: Some(code) })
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
