//! The ways in which a consent can fail. An [`Error`] is in the operator's words, and a [`ConsentFailure`] is
//! in a merchant's.

use schemars::JsonSchema;
use serde::Serialize;
use strum::{EnumIter, IntoStaticStr};

use crate::grant::{ChangeError, TokenError};
use crate::oauth::{OauthError, Rejection};

/// Why a consent did not end in a grant, with the likely cause.
#[derive(Clone, Debug, thiserror::Error, IntoStaticStr)]
pub enum Error {
    #[error(
        "the sidecar does not know Clover's consent page, because clover.urls.authorize is not set"
    )]
    NoAuthorizeUrl,
    #[error(
        "a callback came without its attempt. If every one does, an ingress or a cache strips Cookie or \
         Set-Cookie, or changes a cookie's path or domain, or the application loses its session"
    )]
    NoTicket,
    #[error(
        "a callback's attempt cannot be opened. Replicas with different sealing keys cause that, and so \
         does a restart with no sealing key"
    )]
    Unopened,
    #[error(
        "a callback belongs to another attempt than the one that came with it, as when a later tab has \
         replaced that in the application's session, or an ingress changes the query"
    )]
    Foreign,
    #[error(
        "the attempt is more than ten minutes old. If every one is, a cache keeps the redirect to Clover, \
         or a replica's clock is wrong"
    )]
    Expired,
    #[error(
        "the attempt has succeeded for another merchant already, as when an owner goes back to choose a \
         second one. If every one has, a cache keeps the redirect to Clover"
    )]
    AnotherMerchant,
    #[error("Clover came back without an approval")]
    Denied,
    #[error("too many merchants are connecting at this moment")]
    Busy,
    #[error(
        "Clover refused the authorization code. If it refuses every one, check the App Secret and the \
         environment"
    )]
    Refused,
    #[error("the exchange with Clover failed: {0}")]
    Clover(String),
    /// Clover has done nothing, so the same callback can be tried again.
    #[error("the exchange with Clover failed: {0}")]
    NotActedOn(OauthError),
    /// The exchange goes on, and may yet connect the merchant.
    #[error("Clover did not answer in time")]
    Slow,
    #[error("the callback names one merchant, but its token is another merchant's")]
    Mismatch,
    #[error(
        "Clover did not confirm which merchant approved the app; the app needs the Merchant read permission"
    )]
    Unconfirmed,
    #[error("no grant can be stored at the moment: {0}")]
    NotStored(String),
    /// This process has the grant, and keeps trying to store it.
    #[error("the grant is not stored yet: {0}")]
    Unsaved(TokenError),
    #[error(transparent)]
    NotKept(ChangeError),
}

/// Why a consent cannot succeed.
#[derive(Clone, Copy, Debug, Serialize, JsonSchema, EnumIter, IntoStaticStr, thiserror::Error)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum ConsentFailure {
    #[error("The app was not approved at Clover. To go on, start again and approve it.")]
    Denied,
    #[error("This attempt took more than ten minutes. Please start again.")]
    Expired,
    #[error(
        "This step was begun in another browser or tab, or for another business. Please start again, and \
         finish in the same browser, with cookies allowed."
    )]
    WrongAttempt,
    #[error(
        "Clover did not accept this approval. Please start again, and if it happens twice, contact the \
         app's support."
    )]
    Refused,
    #[error(
        "Clover did not confirm which business approved the app. Please start again, and if it happens \
         twice, contact the app's support."
    )]
    Unconfirmed,
    #[error(
        "This business cannot be connected here. Please choose another, or contact the app's support."
    )]
    NotAllowed,
}

impl Error {
    /// Whether the same callback is worth another try.
    pub fn may_pass(&self) -> bool {
        use Error::*;
        matches!(self, Busy | NotActedOn(_) | Clover(_) | NotStored(_) | Unsaved(_))
    }

    /// Returns what to tell the merchant, unless the failure may pass or only the operator can mend it.
    pub fn failure(&self) -> Option<ConsentFailure> {
        use Error::*;
        Some(match self {
            Denied => ConsentFailure::Denied,
            Expired => ConsentFailure::Expired,
            NoTicket | Unopened | Foreign | AnotherMerchant => ConsentFailure::WrongAttempt,
            Refused => ConsentFailure::Refused,
            Mismatch | Unconfirmed => ConsentFailure::Unconfirmed,
            NotKept(ChangeError::NotAllowed(_) | ChangeError::Static(_)) => {
                ConsentFailure::NotAllowed
            }
            _ => return None,
        })
    }
}

impl From<ChangeError> for Error {
    fn from(error: ChangeError) -> Self {
        use ChangeError::*;
        match error {
            Busy => Self::Busy,
            Slow => Self::Slow,
            Clover(
                OauthError::Refused | OauthError::Rejected(Rejection { is_clovers: true, .. }),
            ) => Self::Refused,
            Clover(error @ OauthError::NotActedOn { .. }) => Self::NotActedOn(error),
            Clover(error) => Self::Clover(error.to_string()),
            WrongMerchant(_) => Self::Mismatch,
            OwnerUnknown | Unconfirmed => Self::Unconfirmed,
            Unsaved(why) => Self::Unsaved(why),
            Token(TokenError::StoreUnavailable(why)) => Self::NotStored(why),
            other => Self::NotKept(other),
        }
    }
}
