//! What the intake is given, and how its work can end.

use crate::clover::Pair;
use crate::config::Seed;
use crate::grant::{Chained, ChangeError};
use crate::merchant::MerchantId;
use crate::oauth::{ClientAuth, Request};
use crate::secret::{Code, Fingerprint, LegacyToken, Placeholder, RefreshToken};

/// Something from outside that can start a grant.
pub struct Offer {
    pub source: Source,
    /// The merchant that the offer is said to be for. Only Clover can confirm that.
    pub named: Option<MerchantId>,
    pub credential: Credential,
    /// Authenticates the exchange of a code, which includes the code that a migration gives.
    pub client_auth: ClientAuth,
    /// The placeholder that an imported grant had in the store that it was exported from.
    pub placeholder: Option<Placeholder>,
    /// A legacy token that the application holds for the same grant, and that is not to be spent.
    pub legacy_token: Option<LegacyToken>,
    /// Whether a refused token may be recovered with no evidence that a sidecar lost its reply. It may
    /// if the application has asked for a recovery, and usually if an operator gave the token.
    pub may_always_recover: bool,
}

/// The way by which an offer came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A merchant's browser came back to the connect listener.
    Consent,
    /// The application sent a code to a token endpoint, in drop-in mode.
    CodeExchange,
    /// The application sent a real refresh token to a token endpoint, in drop-in mode.
    Takeover,
    Import,
    Seed,
}

pub enum Credential {
    /// It comes from a consent that was given a moment ago, so nobody has a grant to lose by it.
    Fresh(FreshCredential),
    /// It belongs to a grant that someone else has kept until now. The ledger and the new grant know
    /// the token as `id`.
    Token { id: Fingerprint, token: Chained<Seed> },
    /// It stays the application's. The request only waits its turn, and no grant comes of it.
    Foreign(Request),
}

pub enum FreshCredential {
    Code(Code),
    /// A code from the legacy authorize page, which buys a legacy token.
    LegacyCode(Code),
    /// A legacy token from the implicit flow.
    LegacyToken(LegacyToken),
}

/// How an attempt at an offer ended.
pub type Answer = Result<Outcome, ChangeError>;

#[derive(Debug)]
pub enum Outcome {
    /// The pair is this merchant's grant now.
    Kept { merchant: MerchantId, has_ended_anothers_pair: bool },
    /// The token had come in before, and this merchant's record says what it is worth now.
    Known(MerchantId),
    /// A takeover's pair cannot be kept, for the reason given, so it goes to the application.
    Returned { pair: Box<Pair>, why: ChangeError },
}

impl Offer {
    pub fn new(
        source: Source,
        named: Option<MerchantId>,
        credential: Credential,
        client_auth: ClientAuth,
    ) -> Self {
        Self {
            source,
            named,
            credential,
            client_auth,
            placeholder: None,
            legacy_token: None,
            may_always_recover: source.is_operator(),
        }
    }

    /// Returns the fingerprint by which the ledger knows this offer, if it is a token.
    pub fn token_id(&self) -> Option<Fingerprint> {
        match self.credential {
            Credential::Fresh(_) | Credential::Foreign(_) => None,
            Credential::Token { id, .. } => Some(id),
        }
    }
}

impl Outcome {
    /// Returns the outcome for a pair that has cost nobody theirs.
    pub fn kept(merchant: MerchantId) -> Self {
        Self::Kept { merchant, has_ended_anothers_pair: false }
    }
}

impl Source {
    /// Whether an operator gave the token, and so has said that nobody else uses it any longer.
    pub fn is_operator(self) -> bool {
        matches!(self, Self::Import | Self::Seed)
    }
}

impl Credential {
    /// `spent` is the token that was spent for this one, if that is known. It may help a recovery.
    pub fn token(token: Seed, spent: Option<RefreshToken>) -> Self {
        Self::Token { id: token.fingerprint(), token: Chained { current: token, spent } }
    }

    pub fn legacy_token(&self) -> Option<&LegacyToken> {
        match self {
            Self::Token { token: Chained { current: Seed::LegacyToken(token), .. }, .. } => {
                Some(token)
            }
            _ => None,
        }
    }
}

impl From<RefreshToken> for Credential {
    fn from(token: RefreshToken) -> Self {
        Self::token(Seed::RefreshToken(token), None)
    }
}
