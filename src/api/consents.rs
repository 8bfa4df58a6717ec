//! Serves `/_sidecar/v1/consents`, by which the application connects a merchant or signs an employee in, on a
//! callback route of its own.
//!
//! The application keeps the attempt in its user's session, as the connect listener does in a cookie. So
//! a callback counts only for the user who began it, even if it is a repeat.
//!
//! The comments on these types are published in the OpenAPI document.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use super::Api;
use crate::consent::{self, Callback, Confirmed, Naming};
use crate::custody::Purpose;
use crate::grant::{ChangeError, State, TokenError};
use crate::merchant::MerchantId;
use crate::proxy::error::Error;

/// Browsers and Clover may not take a longer URL, and this one is sent inside another.
const LONGEST_REDIRECT_URI: usize = 2048;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewConsent {
    /// The application's callback. It must be the app's Site URL, or below it.
    #[schemars(url, length(max = LONGEST_REDIRECT_URI))]
    redirect_uri: String,
    /// Skips Clover's choice of merchant. A launch from Clover gives this id.
    #[schemars(with = "Option<String>")]
    merchant_id: Option<MerchantId>,
    /// Only learns who is there. No grant is started or replaced.
    sign_in: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
pub struct BegunConsent {
    /// Where to send the browser.
    url: String,
    /// What to keep in this user's session until the callback. It lasts ten minutes, and is no credential.
    attempt: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ConsentCallback {
    /// The attempt from this user's session. Without one, the consent fails with `wrong_attempt`.
    attempt: Option<String>,
    /// The callback's query string, as it came. A URL that ends in it does as well.
    query: String,
}

#[derive(Serialize, JsonSchema)]
pub struct FinishedConsent {
    /// The merchant that Clover issued the token for.
    #[schemars(with = "String")]
    merchant_id: MerchantId,
    /// The employee who approved, or null if Clover will not say.
    employee_id: Option<String>,
    state: StateOrNone,
}

/// The merchant's state. After a sign-in it has just been checked, and may be `not_connected`.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
enum StateOrNone {
    NotConnected,
    #[serde(untagged)]
    Known(State),
}

impl Api {
    pub(super) async fn begin_consent(&self, new: NewConsent) -> Result<BegunConsent, Error> {
        let redirect_uri = check_redirect_uri(&new.redirect_uri)
            .map_err(|why| Error::BadRequest(format!("redirect_uri: {why}").into()))?;
        let purpose = if new.sign_in == Some(true) { Purpose::SignIn } else { Purpose::Connect };

        let begun = self.consent.begin(purpose, new.merchant_id, redirect_uri.as_str())?;
        Ok(BegunConsent { url: begun.url, attempt: begun.ticket })
    }

    pub(super) async fn finish_consent(
        &self,
        ConsentCallback { attempt, query }: ConsentCallback,
    ) -> Result<FinishedConsent, Error> {
        let query = query.split('#').next().unwrap_or_default();
        let callback = Callback::parse(query.split_once('?').map_or(query, |(_, query)| query));
        let attempt = attempt.as_deref().filter(|attempt| !attempt.is_empty());
        let Confirmed { purpose, merchant, employee_id, .. } =
            self.consent.finish(attempt, callback, Naming::MerchantAndEmployee).await?;
        let is_unchecked = purpose == Purpose::SignIn && self.grants.check(merchant).await.is_err();
        let state = match self.grants.summary(merchant).await? {
            // The employee is signed in all the same, but the grant must not pass for a checked one.
            Some(_) if is_unchecked => StateOrNone::Known(State::RefreshFailing),
            Some(summary) => StateOrNone::Known(summary.state),
            None => StateOrNone::NotConnected,
        };
        Ok(FinishedConsent { merchant_id: merchant, employee_id, state })
    }
}

fn check_redirect_uri(text: &str) -> Result<Url, String> {
    if text.len() > LONGEST_REDIRECT_URI {
        return Err(format!("it is longer than {LONGEST_REDIRECT_URI} bytes"));
    }
    let is_fit = |url: &Url| matches!(url.scheme(), "http" | "https") && url.fragment().is_none();
    let url = Url::parse(text).ok().filter(is_fit);
    let url = url.ok_or("expected a whole http:// or https:// URL, with no fragment")?;
    let taken = url.query_pairs().find(|(name, _)| Callback::PARAMETERS.contains(&name.as_ref()));
    match taken {
        Some((name, _)) => {
            Err(format!("Clover sets its parameter `{name}`, so choose another name"))
        }
        None => Ok(url),
    }
}

impl From<consent::Error> for Error {
    fn from(error: consent::Error) -> Self {
        use consent::Error::*;
        const UNFINISHED: &str = "the consent is not finished";
        let why = error.to_string();
        match (error.failure(), error) {
            (Some(failure), _) => Self::ConsentFailed(failure),
            (_, Busy) => Self::busy(why),
            (_, NotActedOn(error)) => ChangeError::Clover(error).into(),
            (_, Clover(_) | Slow) => {
                Self::Unfinished(TokenError::TokenUnavailable(why), UNFINISHED)
            }
            (_, NotStored(_) | Unsaved(_)) => {
                Self::Unfinished(TokenError::StoreUnavailable(why), UNFINISHED)
            }
            _ => Self::Forbidden(why.into()),
        }
    }
}
