//! What others are told about a grant: why there is no token, and what an operator sees.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use strum::{EnumIter, EnumString, IntoStaticStr};

use crate::clock::UnixMillis;
use crate::store;

/// Explains a recovery that no lost reply explains, in the log and in `status`.
pub const SPENT_ELSEWHERE: &str = "something else had spent. The likely cause is a sidecar on a staging \
    copy of the store, where you should run `clover-sidecar forget --yes`, or a restored backup";

/// Why there is no token.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    /// The merchant has no grant.
    #[error("the merchant is not connected")]
    NotConnected,
    /// The grant has lapsed, or the token that an operator gave is unusable. The string says why.
    #[error("{0}")]
    ConsentRequired(String),
    /// The refresh is failing, and will be tried again.
    #[error("{0}")]
    TokenUnavailable(String),
    /// The grant was exported, so no replica refreshes it.
    #[error(
        "the grant was exported or handed back, so it is no longer refreshed here; use its real \
         tokens, or import the latest of them to take it back"
    )]
    Exported,
    /// The store is down, or the merchant's record cannot be used. No rotation starts meanwhile,
    /// because its new pair could not be stored.
    #[error("{0}")]
    StoreUnavailable(String),
}

impl From<store::Error> for TokenError {
    fn from(error: store::Error) -> Self {
        Self::StoreUnavailable(error.to_string())
    }
}

// The variants are ordered so that those most in need of attention sort first.
/// A merchant's state.
// Doc comments on its variants, or on `Reason`'s, would make a schema that some generators cannot read.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    JsonSchema,
    EnumIter,
    EnumString,
    IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum State {
    // The stored record cannot be opened, as with a wrong sealing key.
    Unreadable,
    // Clover has refused the merchant's tokens, so the merchant must connect again.
    ConsentRequired,
    // A refresh is failing, and will be tried again. Calls work for as long as the old token lasts.
    RefreshFailing,
    // Clover has refused to migrate the legacy token, so calls carry that token.
    Legacy,
    // The tokens were exported or handed back, so the sidecar no longer refreshes them.
    Exported,
    // The sidecar has tokens that Clover has not refused.
    Connected,
    // Calls carry a token from the merchant's dashboard, which is in the settings.
    #[default]
    Static,
}

impl State {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether the sidecar keeps the merchant's tokens alive.
    pub fn is_kept(self) -> bool {
        matches!(self, Self::Connected | Self::RefreshFailing | Self::Legacy)
    }
}

/// The likely reason why a merchant must consent again.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    // Clover no longer accepts the tokens. The merchant has probably uninstalled the app.
    Refused,
    // Something else has used the refresh token, such as a sidecar on a copy of the store.
    SpentElsewhere,
    // The refresh token had reached the end of its life.
    Expired,
}

/// A grant as an operator may see it.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub state: State,
    /// When the grant entered that state, if that is known. A failure that has passed does not count.
    pub state_since: Option<UnixMillis>,
    /// It is set in the state [`State::ConsentRequired`].
    pub reason: Option<Reason>,
    /// When the grant began. It is `None` if the grant has no pair.
    pub connected_at: Option<UnixMillis>,
    /// When the latest pair was issued.
    pub refreshed_at: Option<UnixMillis>,
    /// This and the next are `None` once Clover has refused the tokens.
    pub access_expires_at: Option<UnixMillis>,
    pub refresh_expires_at: Option<UnixMillis>,
    /// The present error, or else the latest one that has been overcome.
    pub last_error: Option<String>,
    pub last_error_at: Option<UnixMillis>,
    /// Whether this process holds a change to the grant that the store lacks.
    pub is_unsaved: bool,
    /// Whether the application has been given the grant's real tokens.
    pub is_handed_back: bool,
}

impl Summary {
    /// Whether the merchant has tokens that Clover has not refused.
    pub fn has_usable_token(&self) -> bool {
        match self.state {
            State::Static | State::Legacy => true,
            State::Connected | State::RefreshFailing => self.refreshed_at.is_some(),
            State::Unreadable | State::ConsentRequired | State::Exported => false,
        }
    }
}

/// Returns the message that tells an operator that Clover refused a refresh token, and whether
/// recovery was tried too.
pub fn refusal_reason(has_secret: bool) -> &'static str {
    if has_secret {
        "Clover refused the merchant's tokens"
    } else {
        "Clover refused the refresh token, and recovery needs an App Secret"
    }
}
