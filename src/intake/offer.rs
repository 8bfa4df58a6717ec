//! What the intake is given, and how its work can end.

use std::sync::Arc;

use crate::clover::Pair;
use crate::config::Seed;
use crate::grant::{Chained, ChangeError, Grant, View};
use crate::merchant::MerchantId;
use crate::oauth::{ClientAuth, GateKind, RawReply};
use crate::secret::{AppSecret, Code, Fingerprint, LegacyToken, Placeholder};
use crate::server::HangUpProbe;

/// Something from outside that can start a grant.
pub struct Offer {
    pub terms: Terms,
    pub spendable: Spendable,
    /// The merchant that the offer is said to be for. Only Clover can confirm that.
    pub named: Option<MerchantId>,
    /// Authenticates the exchange of a code, which includes the code that a migration gives.
    pub client_auth: ClientAuth,
    /// The sidecar's own App Secret.
    pub app_secret: Option<Arc<AppSecret>>,
    /// The placeholder that an imported grant had in the store that it was exported from.
    pub placeholder: Option<Placeholder>,
    /// A legacy token that the application holds for the same grant, and that is not to be spent.
    pub legacy_token: Option<LegacyToken>,
    /// Tells whether the application has stopped waiting, if the offer is one of its requests.
    pub caller: Option<HangUpProbe>,
}

/// How an offer is to be spent. Custody sets the terms, and the intake only follows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub entrance: Entrance,
    /// Whether a refused token may be recovered although the ledger shows no lost reply.
    pub may_recover: bool,
    pub fallback: Fallback,
}

/// Where an offer waits until it may be spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entrance {
    /// Anyone could have made the offer up, so a gate limits how many are tried.
    Gate(GateKind),
    /// An operator gave the token for this merchant, and it takes turns with the refreshes. A seed is
    /// offered again and again, so the ledger remembers its refusal.
    Queue { merchant: MerchantId, is_seed: bool },
}

/// What becomes of a pair that is not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    /// The application gets it.
    Return,
    /// It waits in the ledger for the next try with the same token.
    Park,
    /// It is dropped. That is only for a consent, which the merchant can give again.
    Refuse,
}

/// Whose an offer has turned out to be.
pub struct Owner {
    pub view: View,
    /// The token that was spent, if the offer was one.
    pub token: Option<Fingerprint>,
}

/// Why a pair does not become a grant, and what becomes of it instead.
#[derive(Debug)]
pub struct NotKept {
    pub fallback: Fallback,
    pub why: ChangeError,
}

pub enum Spendable {
    /// It comes from a new consent, so nobody else has a grant that spending it would end.
    Fresh(Fresh),
    /// It belongs to a grant that someone else has kept until now. The ledger and the new grant know
    /// the token as `id`.
    Token { id: Fingerprint, token: Chained<Seed> },
}

#[derive(Clone)]
pub enum Fresh {
    Code(Code),
    /// Clover's reply to a code that is spent. It is offered when a consent goes on after a failure.
    Exchanged(Box<RawReply>),
    /// A code from the legacy authorize page, which buys a legacy token.
    LegacyCode(Code),
    /// A legacy token from the implicit flow.
    LegacyToken(LegacyToken),
}

/// How an attempt at an offer ended.
pub struct Answer {
    pub result: Result<Outcome, ChangeError>,
    /// Clover's last reply to a request of the kind that the application made, if there was one.
    pub reply: Option<RawReply>,
}

#[derive(Debug)]
pub enum Outcome {
    /// The pair is this merchant's grant now.
    Kept { merchant: MerchantId, was_recovered: bool },
    /// The token had come in before, and this merchant's record says what it is worth now.
    Known(MerchantId),
    /// What Clover gave cannot be kept, so it goes to the application. A code's is only in the reply.
    Returned { pair: Option<Box<Pair>>, why: ChangeError },
}

impl Offer {
    pub fn new(
        terms: Terms,
        spendable: Spendable,
        client_auth: ClientAuth,
        app_secret: Option<Arc<AppSecret>>,
    ) -> Self {
        let (named, placeholder, legacy_token, caller) =
            (terms.operators_merchant(), None, None, None);
        Self { terms, spendable, named, client_auth, app_secret, placeholder, legacy_token, caller }
    }

    /// Returns the App Secret, which an application may bring to a sidecar that has none.
    pub fn secret(&self) -> Option<Arc<AppSecret>> {
        self.client_auth.secret().or_else(|| self.app_secret.clone())
    }

    /// Returns the fingerprint by which the ledger knows this offer, if it is a token.
    pub fn token_id(&self) -> Option<Fingerprint> {
        if let Spendable::Token { id, .. } = self.spendable { Some(id) } else { None }
    }

    /// Whether the grant knows the token. An operator's legacy token that has yet to be migrated counts as
    /// unknown, so that the migration is tried again.
    pub fn has_come_into(&self, grant: &Grant) -> bool {
        let is_operators = self.terms.operators_merchant().is_some();
        self.token_id().is_some_and(|id| {
            grant.standing_of(id).is_some() && !(is_operators && grant.is_unmigrated(id))
        })
    }

    /// Returns the token that is offered, if it is a legacy token.
    pub fn token_to_migrate(&self) -> Option<&LegacyToken> {
        match &self.spendable {
            Spendable::Token {
                token: Chained { current: Seed::LegacyToken(token), .. }, ..
            } => Some(token),
            _ => None,
        }
    }
}

impl Terms {
    /// Returns the merchant that an operator gave the token for.
    pub fn operators_merchant(self) -> Option<MerchantId> {
        if let Entrance::Queue { merchant, .. } = self.entrance { Some(merchant) } else { None }
    }

    pub fn is_seed(self) -> bool {
        matches!(self.entrance, Entrance::Queue { is_seed: true, .. })
    }
}

impl Outcome {
    /// Returns the outcome for a pair that has cost nobody theirs.
    pub fn kept(merchant: MerchantId) -> Self {
        Self::Kept { merchant, was_recovered: false }
    }
}

impl From<ChangeError> for Answer {
    fn from(error: ChangeError) -> Self {
        Self { result: Err(error), reply: None }
    }
}

impl From<Seed> for Spendable {
    fn from(token: Seed) -> Self {
        Self::Token { id: token.fingerprint(), token: Chained { current: token, spent: None } }
    }
}
