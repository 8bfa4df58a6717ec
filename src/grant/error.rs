//! The one error for starting, ending, editing or giving away a grant.

use super::status::TokenError;
use crate::clock::UnixMillis;
use crate::merchant::MerchantId;
use crate::oauth::OauthError;

/// Why a change to a grant was not made, or not completed. The intake and custody use it too.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ChangeError {
    #[error("merchant {0} is not in merchants.allow")]
    NotAllowed(MerchantId),
    #[error("connecting a merchant needs a Clover app; set clover.app_id")]
    NoApp,
    #[error(
        "a restart would lose the grant, since there is no store; set CLOVER_SIDECAR_STORE_URL"
    )]
    NoStore,
    #[error("merchant {0} has a static token in merchants.seeds; change it there")]
    Static(MerchantId),
    /// The change is in force in this process, which keeps trying to store it.
    #[error("it is not stored yet ({0}); the sidecar keeps trying")]
    Unsaved(TokenError),
    #[error(
        "{0}. It may be a live grant, or another app's; to destroy it all the same, add --discard"
    )]
    LockedOut(String),
    #[error("this token was imported before, and the merchant has been disconnected since")]
    RepeatedImport,
    #[error(
        "this token is out of date, and the grant stays out. Import the latest token instead, from the \
         application or from an export of the store that has the grant; if nobody has one, try --recover"
    )]
    OutdatedImport,
    #[error("it was handed back, so the application has its tokens")]
    HandedBack,
    #[error("its exported token has been used since, by the application or by an import")]
    SpentByHolder,
    #[error(
        "it was exported before, and those tokens may have been spent; if they were not, add --again"
    )]
    ExportedBefore,
    #[error("the merchant was exported, and stays out until it is imported or connects again")]
    StaysOut,
    /// A rotation is under way, or ended with no answer.
    #[error("it is being refreshed")]
    MayBeSpent,
    #[error("placeholders are for drop-in mode; set proxy.drop_in and proxy.take_over")]
    NotDropIn,
    #[error(
        "Clover did not confirm whose token was given, so it cannot replace the earlier grant; the app \
         needs the Merchant read permission for that"
    )]
    Unconfirmed,
    #[error("more codes and tokens are arriving than can be sent to Clover at this moment")]
    Busy,
    /// Nothing was spent, because nobody is waiting for the result any longer.
    #[error("it was given up before anything was spent")]
    Abandoned,
    /// The work may go on, and may yet succeed.
    #[error("Clover or another replica did not answer in time")]
    Slow,
    #[error(transparent)]
    Clover(#[from] OauthError),
    /// An operator's token cannot start this merchant's grant. A seed is tried again at `retry_at`.
    #[error("{reason}")]
    Unusable { reason: String, retry_at: Option<UnixMillis> },
    #[error("Clover did not say whose token it is; the app needs the Merchant read permission")]
    OwnerUnknown,
    #[error("the token that was given belongs to merchant {0}")]
    WrongMerchant(MerchantId),
    #[error("the merchant is not in proxy.take_over")]
    NotTakenOver,
    #[error("the memory store would lose it at the next restart; set CLOVER_SIDECAR_STORE_URL")]
    NotDurable,
    #[error("the token is not this merchant's current placeholder")]
    WrongPlaceholder,
    #[error(transparent)]
    Token(#[from] TokenError),
}
