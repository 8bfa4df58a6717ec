//! The ways in which a consent can fail, in words that a merchant may read.

use crate::grant::{ChangeError, TokenError};
use crate::oauth::{OauthError, Rejection};

/// Why a consent did not end in a grant.
#[derive(Clone, Debug, thiserror::Error)]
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
    /// Clover has done nothing, so the same callback can be tried again.
    #[error("the exchange with Clover failed: {0}")]
    NotActedOn(OauthError),
    /// The exchange goes on, and may yet connect the merchant.
    #[error("Clover did not answer in time")]
    Slow,
    #[error("the reply names one merchant, but its token is another merchant's")]
    Mismatch,
    #[error("Clover did not confirm which merchant approved the app")]
    Unconfirmed,
    /// The store's own error is for the log alone, since anyone may see this one.
    #[error("the app cannot store the connection at the moment")]
    NotStored,
    #[error(transparent)]
    NotKept(ChangeError),
}

impl Error {
    /// Whether the same callback is worth another try.
    pub(super) fn may_pass(&self) -> bool {
        matches!(self, Self::Busy | Self::NotActedOn(_) | Self::Clover(_) | Self::NotStored)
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
            Unsaved(_) | Token(TokenError::StoreUnavailable(_)) => Self::NotStored,
            other => Self::NotKept(other),
        }
    }
}
