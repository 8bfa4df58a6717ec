//! One try at getting the next pair: which requests to send, in which order, and what their replies
//! add up to.

use std::collections::VecDeque;
use std::sync::Arc;

use super::origin::Origin;
use crate::clock::{Deadline, UnixMillis};
use crate::clover::Pair;
use crate::config::Seed;
use crate::grant::record::{Grant, Rank};
use crate::merchant::MerchantId;
use crate::oauth::OauthError;
use crate::secret::{AppSecret, Fingerprint, LegacyToken, RefreshToken};

/// A request for the driver to send. It hands it back with the reply, however late that comes.
#[derive(Clone, Debug)]
pub struct OauthRequest {
    pub kind: RequestKind,
    pub source: TokenSource,
    /// If it has not left by then, it must not leave.
    pub answer_by: Deadline,
    /// Tells its reply from an earlier request's.
    pub(super) id: u64,
    pub(super) sent_at: UnixMillis,
    /// The grant's, when it was sent.
    pub(super) rank: Rank,
    pub(super) seed_origin: Origin,
}

#[derive(Clone, Debug)]
pub enum RequestKind {
    Refresh(RefreshToken),
    Recovery(RefreshToken, Arc<AppSecret>),
    Migration(LegacyToken),
    /// Asks whose this pair is.
    OwnerCheck(Box<Pair>),
}

/// Where a request's token comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenSource {
    Pair,
    /// It may have been given under the wrong merchant's id.
    Seed,
    /// A seed that has passed an owner check.
    CheckedSeed,
}

pub enum OauthReply {
    Pair(Pair),
    /// A seed's pair that does not say whose it is.
    UncheckedPair(Pair),
    OwnerConfirmed,
    /// The seed turned out to be this other merchant's.
    WrongMerchant(MerchantId),
    Failed(OauthError),
}

pub struct Rotation {
    /// Each is sent only if the one before gave no pair.
    remaining: VecDeque<(RequestKind, TokenSource)>,
    pub in_flight: Option<InFlight>,
    /// The App Secret that its recoveries carry, whatever the settings say by the time they leave.
    pub secret: Option<Fingerprint>,
    /// What to tell the operator if Clover refuses them all.
    pub refusal_reason: &'static str,
    /// Set if one of them failed other than by Clover's own refusal. Then the grant does not lapse.
    pub doubt: Option<String>,
}

#[derive(Clone, Copy)]
pub struct InFlight {
    pub id: u64,
    pub answer_by: Deadline,
    /// If its reply is lost, no recovery can get another.
    pub is_irreplaceable: bool,
    pub is_overdue: bool,
}

impl RequestKind {
    /// The refresh token that a success spends.
    pub fn spent_token(&self) -> Option<RefreshToken> {
        match self {
            Self::Refresh(token) | Self::Recovery(token, _) => Some(token.clone()),
            Self::Migration(_) | Self::OwnerCheck(_) => None,
        }
    }
}

impl Rotation {
    pub fn new(grant: &Grant, secret: Option<&Arc<AppSecret>>) -> Self {
        let mut rotation = Self {
            remaining: VecDeque::new(),
            in_flight: None,
            secret: secret.map(|secret| Fingerprint::of(secret.expose())),
            refusal_reason: match secret {
                Some(_) => "Clover refused both the refresh token and its recovery",
                None => "Clover refused the refresh token, and recovery needs an App Secret",
            },
            doubt: None,
        };
        if let Some(seed) = &grant.seed {
            match &seed.current {
                Seed::RefreshToken(token) => {
                    rotation.add_requests(token, seed.spent.as_ref(), secret, TokenSource::Seed);
                }
                Seed::LegacyToken(token) => {
                    let migration = RequestKind::Migration(token.clone());
                    rotation.remaining.push_back((migration, TokenSource::Seed));
                    rotation.refusal_reason = "Clover refused to migrate the legacy token";
                }
            }
        }
        if let Some(pair) = grant.pair.as_ref().filter(|_| !grant.is_exported) {
            let token = &pair.current.refresh;
            rotation.add_requests(token, pair.spent.as_ref(), secret, TokenSource::Pair);
        }
        rotation
    }

    pub fn is_exhausted(&self) -> bool {
        self.remaining.is_empty()
    }

    /// Makes this the only request that remains.
    pub fn continue_with(&mut self, kind: RequestKind, source: TokenSource) {
        self.remaining = [(kind, source)].into();
    }

    pub fn send_next(
        &mut self,
        id: u64,
        grant: &Grant,
        sent_at: UnixMillis,
        answer_by: Deadline,
    ) -> Option<OauthRequest> {
        let (kind, source) = self.remaining.pop_front()?;
        let is_irreplaceable = match kind {
            RequestKind::Refresh(_) => self.secret.is_none(),
            RequestKind::Migration(_) => true,
            RequestKind::Recovery(..) | RequestKind::OwnerCheck(_) => false,
        };
        self.in_flight = Some(InFlight { id, answer_by, is_irreplaceable, is_overdue: false });
        let (rank, seed_origin) = (grant.rank(), Origin::seed_of(grant, sent_at));
        Some(OauthRequest { kind, source, answer_by, id, sent_at, rank, seed_origin })
    }

    /// Our refresh token is dead if a refresh's result was lost, which makes it the recovery token;
    /// or if a recovery's result was lost, which leaves the one before it as the recovery token.
    fn add_requests(
        &mut self,
        current: &RefreshToken,
        spent: Option<&RefreshToken>,
        secret: Option<&Arc<AppSecret>>,
        source: TokenSource,
    ) {
        self.remaining.push_back((RequestKind::Refresh(current.clone()), source));
        let Some(secret) = secret else { return };
        for token in std::iter::once(current).chain(spent) {
            self.remaining
                .push_back((RequestKind::Recovery(token.clone(), secret.clone()), source));
        }
    }
}
