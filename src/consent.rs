//! One merchant's consent, from the link to the grant, whoever carries the callback: a browser with
//! a cookie, or an operator who pastes its URL.
//!
//! Nothing is remembered when an attempt begins. Its state and verifier travel in a sealed ticket,
//! so hits on the link cost no memory, and any replica can finish what another began.

mod allowance;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use tokio_util::task::TaskTracker;

use self::allowance::Allowance;
use crate::clock::UnixMillis;
use crate::clover::{Failure, Gate, Oauth, Pair, Proof};
use crate::config::{Flow, Link};
use crate::grant::{ChangeError, Grants};
use crate::merchant::MerchantId;
use crate::secret::{Code, LegacyToken, Verifier, random_word};
use crate::util::{lock, query_value};

const PURPOSE: &str = "clover-sidecar consent";
pub const ATTEMPT_SECONDS: i64 = 10 * 60;

pub struct Consent {
    link: Link,
    oauth: Arc<Oauth>,
    gate: Arc<dyn Gate>,
    grants: Arc<Grants>,
    allowance: Allowance,
    tasks: TaskTracker,
    /// The states that were used, until they expire. The allowance bounds how many.
    used: Mutex<HashMap<String, UnixMillis>>,
}

/// An attempt that has begun.
pub struct Begun {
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
    #[error("the reply names merchant {claimed}, but its token is another merchant's")]
    Mismatch { claimed: MerchantId },
    #[error("Clover did not confirm whose token this is, so it cannot replace an existing grant")]
    Unconfirmed,
    #[error(transparent)]
    NotKept(#[from] ChangeError),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused => Self::Refused,
            Failure::Unknown { cause, .. } => Self::Clover(cause),
        }
    }
}

impl Consent {
    pub fn new(link: Link, oauth: Arc<Oauth>, gate: Arc<dyn Gate>, grants: Arc<Grants>) -> Self {
        Self {
            link,
            oauth,
            gate,
            grants,
            allowance: Allowance::default(),
            tasks: TaskTracker::new(),
            used: Mutex::default(),
        }
    }

    /// `merchant` skips Clover's picker.
    pub fn begin(&self, merchant: Option<MerchantId>) -> Result<Begun, Error> {
        let settings = self.oauth.settings.load();
        let host = settings.hosts.authorize.as_ref().ok_or(Error::NoAuthorizeUrl)?;
        let verifier = match Proof::fresh(&settings) {
            Proof::Verifier(verifier) => Some(verifier),
            Proof::Secret(_) => None,
        };
        let state = random_word::<24>();

        let is_implicit = settings.flow == Flow::Implicit;
        let mut query = form_urlencoded::Serializer::new(String::new());
        query
            .append_pair("client_id", &settings.app_id)
            .append_pair("redirect_uri", &self.link.redirect_uri())
            .append_pair("response_type", if is_implicit { "token" } else { "code" })
            .append_pair("state", &state)
            .extend_pairs(merchant.map(|merchant| ("merchant_id", merchant.to_string())));
        if let Some(verifier) = verifier.as_ref().filter(|_| !is_implicit) {
            query.append_pair("code_challenge", &verifier.challenge());
            query.append_pair("code_challenge_method", "S256");
        }
        let path = if is_implicit { "/oauth/authorize" } else { "/oauth/v2/authorize" };

        let expires_at = self.oauth.clock.now().wall + ATTEMPT_SECONDS * 1000;
        let attempt =
            Attempt { app_id: settings.app_id.clone(), state: state.clone(), verifier, expires_at };
        let plain = serde_json::to_vec(&attempt).expect("an attempt is plain data");
        let ticket = URL_SAFE_NO_PAD.encode(self.grants.keys().seal(PURPOSE, plain));
        Ok(Begun { url: format!("{host}{path}?{}", query.finish()), state, ticket })
    }

    /// Runs in a task of its own: a browser that hangs up must not waste a code that is being spent.
    pub async fn finish(
        self: &Arc<Self>,
        ticket: &str,
        callback: Callback,
    ) -> Result<MerchantId, Error> {
        let attempt = self.open(ticket, &callback)?;
        let consent = self.clone();
        let finished = self.tasks.spawn(async move {
            let finished = consent.redeem(attempt, callback).await;
            match &finished {
                Ok(merchant) => tracing::info!(%merchant, "a merchant connected"),
                Err(error) => tracing::warn!(%error, "a merchant could not connect"),
            }
            finished
        });
        finished.await.map_err(|error| Error::Clover(error.to_string()))?
    }

    /// Waits until no code is being spent.
    pub async fn settled(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    fn open(&self, ticket: &str, callback: &Callback) -> Result<Attempt, Error> {
        let sealed = URL_SAFE_NO_PAD.decode(ticket).map_err(|_| Error::Foreign)?;
        let opened = self.grants.keys().open(PURPOSE, &sealed).map_err(|_| Error::Foreign)?;
        let attempt: Attempt = serde_json::from_slice(&opened.plain).map_err(|_| Error::Foreign)?;
        let is_ours = attempt.app_id == self.oauth.settings.load().app_id;
        if !is_ours || callback.state.as_ref() != Some(&attempt.state) {
            return Err(Error::Foreign);
        }
        if self.oauth.clock.now().wall >= attempt.expires_at {
            return Err(Error::Expired);
        }
        Ok(attempt)
    }

    async fn redeem(&self, attempt: Attempt, callback: Callback) -> Result<MerchantId, Error> {
        let settings = self.oauth.settings.load_full();
        let claimed = callback.merchant;
        claimed.map_or(Ok(()), |claimed| self.grants.admit(claimed))?;
        let rate = settings.config.connect.exchanges_per_second;
        let _allowed = self.allowance.take(rate).await.ok_or(Error::Busy)?;
        self.use_up(&attempt)?;

        let proof = attempt.verifier.map_or_else(|| Proof::fresh(&settings), Proof::Verifier);
        let code = match (callback.code, callback.legacy_token.zip(claimed)) {
            (_, Some((token, claimed))) if settings.flow == Flow::Implicit => {
                self.oauth.migrate(self.gate.turn(None).await, claimed, &token, &proof).await?
            }
            (Some(code), _) if !callback.is_denial => code,
            _ => return Err(Error::Denied),
        };
        let pair = self.oauth.exchange(self.gate.turn(None).await, &code, &proof).await?;
        let merchant = self.owner(&pair, claimed).await?;
        // Clover may have counted the exchange as the merchant's, who is only known for sure now.
        self.gate.attribute(merchant);
        match self.grants.connect(merchant, pair).await {
            // Calls work, and consenting again would not help.
            Ok(()) | Err(ChangeError::Unsaved(_)) => Ok(merchant),
            Err(error) => Err(error.into()),
        }
    }

    fn use_up(&self, attempt: &Attempt) -> Result<(), Error> {
        let (mut used, now) = (lock(&self.used), self.oauth.clock.now().wall);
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
            None => self.oauth.owner(self.gate.turn(None).await, &pair.access).await.ok(),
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
