//! One merchant's consent, from the link to the grant, whoever carries the callback: a browser with
//! a cookie, or an operator who pastes its URL.
//!
//! Nothing is remembered when an attempt begins. Its state and verifier travel in a sealed ticket,
//! so hits on the link cost no memory, and any replica can finish what another began.

mod throttle;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::throttle::Throttle;
use crate::clock::{Clock, UnixMillis};
use crate::clover::{AuthorizeRequest, Pair, ResponseType};
use crate::config::{ConnectUrls, Flow, SharedSettings};
use crate::grant::{ChangeError, Grants};
use crate::merchant::MerchantId;
use crate::oauth::{Clearance, ClientAuth, OauthClient, OauthError};
use crate::pace::Pacer;
use crate::secret::{Code, LegacyToken, Verifier, random_word};
use crate::store::Store;
use crate::util::{lock, query_value, when_slow};

const PURPOSE: &str = "clover-sidecar consent";
pub const ATTEMPT_SECONDS: i64 = 10 * 60;

pub struct Consent {
    settings: SharedSettings,
    urls: ConnectUrls,
    clock: Clock,
    /// For its keys, which every replica has.
    store: Arc<Store>,
    oauth: Arc<OauthClient>,
    pacer: Arc<Pacer>,
    grants: Arc<Grants>,
    throttle: Throttle,
    tasks: TaskTracker,
    /// The states that were used, until they expire. The throttle bounds how many.
    used: Mutex<HashMap<String, UnixMillis>>,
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
}

/// What came back from Clover by way of the browser. None of it is signed.
pub struct Callback {
    pub state: Option<String>,
    pub merchant: Option<MerchantId>,
    pub code: Option<Code>,
    pub legacy_token: Option<LegacyToken>,
    pub is_denial: bool,
}

impl Callback {
    /// Reads a query, a fragment or a form.
    pub fn parse(parameters: &str) -> Self {
        let value = |name| query_value(parameters, name);
        Self {
            state: value("state"),
            merchant: value("merchant_id").and_then(|id| id.parse().ok()),
            code: value("code").and_then(|code| code.parse().ok()),
            legacy_token: value("access_token").and_then(|token| token.parse().ok()),
            is_denial: value("error").is_some(),
        }
    }
}

/// Why a consent did not end in a grant.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the sidecar does not know Clover's consent page, because clover.urls.authorize is not set"
    )]
    NoAuthorizeUrl,
    #[error("this reply from Clover belongs to an attempt that began somewhere else")]
    Foreign,
    #[error("the attempt is more than ten minutes old")]
    Expired,
    #[error("this reply from Clover was used already")]
    Replayed,
    #[error("Clover came back without an approval")]
    Denied,
    #[error("too many merchants are connecting at this moment")]
    Busy,
    #[error("Clover refused the authorization code")]
    Refused,
    #[error("the exchange with Clover failed: {0}")]
    Clover(String),
    /// The exchange goes on, and may yet connect the merchant.
    #[error("Clover did not answer in time")]
    Slow,
    #[error("the reply names merchant {claimed}, but its token is another merchant's")]
    Mismatch { claimed: MerchantId },
    #[error("Clover did not confirm whose token this is, so it cannot replace an existing grant")]
    Unconfirmed,
    #[error(transparent)]
    NotKept(#[from] ChangeError),
}

impl From<OauthError> for Error {
    fn from(failure: OauthError) -> Self {
        match failure {
            OauthError::Refused => Self::Refused,
            other => Self::Clover(other.to_string()),
        }
    }
}

impl Consent {
    pub fn new(
        settings: SharedSettings,
        urls: ConnectUrls,
        clock: Clock,
        store: Arc<Store>,
        oauth: Arc<OauthClient>,
        pacer: Arc<Pacer>,
        grants: Arc<Grants>,
    ) -> Self {
        let (throttle, tasks, used) = Default::default();
        Self { settings, urls, clock, store, oauth, pacer, grants, throttle, tasks, used }
    }

    /// `merchant` skips Clover's picker.
    pub fn begin(&self, merchant: Option<MerchantId>) -> Result<StartedAttempt, Error> {
        let settings = self.settings.load();
        let origin = settings.hosts.authorize.as_ref().ok_or(Error::NoAuthorizeUrl)?;
        let verifier = ClientAuth::fresh(&settings).into_verifier();
        let state = random_word::<24>();
        let request = AuthorizeRequest {
            app_id: &settings.app_id,
            redirect_uri: &self.urls.redirect_uri(),
            state: &state,
            merchant,
            response_type: match settings.flow {
                Flow::Implicit => ResponseType::Token,
                _ => ResponseType::Code(verifier.as_ref()),
            },
        };
        let url = request.url(origin);

        let expires_at = self.clock.now().wall + ATTEMPT_SECONDS * 1000;
        let attempt =
            Attempt { app_id: settings.app_id.clone(), state: state.clone(), verifier, expires_at };
        let plain = serde_json::to_vec(&attempt).expect("an attempt is plain data");
        let ticket = URL_SAFE_NO_PAD.encode(self.store.keys().seal(PURPOSE, plain));
        Ok(StartedAttempt { url, state, ticket })
    }

    /// Runs in a task of its own: a browser that hangs up must not waste a code that is being spent.
    pub async fn finish(
        self: &Arc<Self>,
        ticket: &str,
        callback: Callback,
    ) -> Result<MerchantId, Error> {
        let attempt = self.open(ticket, &callback)?;
        let (consent, slow) = (self.clone(), CancellationToken::new());
        let on_slow = slow.clone();
        let finished = self.tasks.spawn(async move {
            let finished = consent.redeem(attempt, callback, on_slow).await;
            match &finished {
                Ok(merchant) => tracing::info!(%merchant, "a merchant connected"),
                Err(error) => tracing::warn!(%error, "a merchant could not connect"),
            }
            finished
        });
        let finished = slow.run_until_cancelled(finished).await.ok_or(Error::Slow)?;
        finished.map_err(|error| Error::Clover(error.to_string()))?
    }

    /// Waits until no code is being spent.
    pub async fn settled(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    fn open(&self, ticket: &str, callback: &Callback) -> Result<Attempt, Error> {
        let sealed = URL_SAFE_NO_PAD.decode(ticket).map_err(|_| Error::Foreign)?;
        let opened = self.store.keys().open(PURPOSE, &sealed).map_err(|_| Error::Foreign)?;
        let attempt: Attempt = serde_json::from_slice(&opened.plain).map_err(|_| Error::Foreign)?;
        let is_ours = attempt.app_id == self.settings.load().app_id;
        if !is_ours || callback.state.as_ref() != Some(&attempt.state) {
            return Err(Error::Foreign);
        }
        if self.clock.now().wall >= attempt.expires_at {
            return Err(Error::Expired);
        }
        Ok(attempt)
    }

    /// Cancels `slow` when the browser should be kept waiting no longer.
    async fn redeem(
        &self,
        attempt: Attempt,
        callback: Callback,
        slow: CancellationToken,
    ) -> Result<MerchantId, Error> {
        let settings = self.settings.load_full();
        let claimed = callback.merchant;
        claimed.map_or(Ok(()), |claimed| self.grants.check_may_connect(claimed))?;
        let rate = settings.config.connect.exchanges_per_second;
        let running = self.throttle.take(rate).await.ok_or(Error::Busy)?;
        self.mark_used(&attempt)?;

        let client_auth = ClientAuth::resume(attempt.verifier, &settings);
        let exchange = async {
            let code = match (callback.code, callback.legacy_token.zip(claimed)) {
                (_, Some((token, claimed))) if settings.flow == Flow::Implicit => {
                    self.oauth
                        .migrate(self.clearance().await, claimed, &token, &client_auth)
                        .await?
                }
                (Some(code), _) if !callback.is_denial => code,
                _ => return Err(Error::Denied),
            };
            let pair = self.oauth.exchange(self.clearance().await, &code, &client_auth).await?;
            Ok((self.owner(&pair, claimed).await?, pair))
        };
        let (merchant, pair) = when_slow(exchange, settings.lease_time().whole(), || {
            drop(running);
            slow.cancel();
        })
        .await?;
        // Clover may have counted the exchange as the merchant's, who is only known for sure now.
        self.pacer.count_in_lane(merchant);
        match self.grants.connect(merchant, pair).await {
            // Calls work, and consenting again would not help.
            Ok(()) | Err(ChangeError::Unsaved(_)) => Ok(merchant),
            Err(error) => Err(error.into()),
        }
    }

    async fn clearance(&self) -> Clearance {
        self.pacer.foreground_permit(None).await.into()
    }

    fn mark_used(&self, attempt: &Attempt) -> Result<(), Error> {
        let (mut used, now) = (lock(&self.used), self.clock.now().wall);
        used.retain(|_, expires_at| *expires_at > now);
        match used.insert(attempt.state.clone(), attempt.expires_at) {
            None => Ok(()),
            Some(_) => Err(Error::Replayed),
        }
    }

    /// The callback's merchant is only a claim by whoever holds the browser. Taken on trust, it would
    /// let one merchant overwrite another's grant.
    async fn owner(&self, pair: &Pair, claimed: Option<MerchantId>) -> Result<MerchantId, Error> {
        let confirmed = match pair.merchant() {
            Some(owner) => Some(owner),
            None => self.oauth.owner(self.clearance().await, pair).await.ok(),
        };
        match (confirmed, claimed) {
            (Some(owner), Some(claimed)) if owner != claimed => Err(Error::Mismatch { claimed }),
            (Some(owner), _) => Ok(owner),
            (None, Some(claimed)) if self.grants.is_known(claimed).await == Ok(false) => {
                Ok(claimed)
            }
            (None, _) => Err(Error::Unconfirmed),
        }
    }
}
