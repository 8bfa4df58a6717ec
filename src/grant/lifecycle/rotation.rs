//! One try at getting the next pair: which requests to send, and in which order.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::clock::{Deadline, UnixMillis};
use crate::clover::Pair;
use crate::grant::record::{Chained, Grant, Rank};
use crate::secret::{AppSecret, Fingerprint, RefreshToken};

/// A request for the driver to send. The driver hands it back with the reply, however late that
/// comes.
#[derive(Clone, Debug)]
pub struct OauthRequest {
    /// The refresh token that a success spends.
    pub token: RefreshToken,
    /// The App Secret, if the request is a recovery. Without it the request is a refresh.
    pub recovery_secret: Option<Arc<AppSecret>>,
    /// Whether no sidecar on this store had sent the token before this rotation. If it can be recovered
    /// all the same, something else has spent it.
    pub was_unspent: bool,
    /// Whether the reply has shown just that. The driver sets this before it hands the request back.
    pub is_spent_elsewhere: bool,
    /// When the reply is overdue. The request must not leave after this time, because another
    /// replica may hold the lease by then.
    pub answer_by: Deadline,
    /// A random number that tells this request's reply from an earlier one's.
    pub(super) id: u64,
    /// When the lifecycle handed the request to the driver.
    pub(super) sent_at: UnixMillis,
    /// The grant's rank when the request was sent.
    pub(super) rank: Rank,
}

/// One try at replacing the pair: a refresh, and then the recoveries that may follow it.
pub struct Rotation {
    /// The requests that are still to be sent, each only if the one before it gave no pair.
    remaining: VecDeque<(RefreshToken, Option<Arc<AppSecret>>)>,
    pub in_flight: Option<InFlight>,
    /// See [`OauthRequest::was_unspent`].
    was_unspent: bool,
    /// Whether any reply has shown that something else spent the token.
    pub is_spent_elsewhere: bool,
    /// The fingerprint of the App Secret that the recoveries carry. A reload during the rotation
    /// does not change it.
    pub secret: Option<Fingerprint>,
    /// The first failure that was not Clover's own refusal. If there is one, the tokens may still
    /// be good, so the grant does not lapse when the requests run out.
    pub doubt: Option<String>,
}

/// The request that a rotation is waiting for.
#[derive(Clone, Copy)]
pub struct InFlight {
    pub id: u64,
    pub answer_by: Deadline,
    /// Whether a lost reply would lose the grant, because there is no App Secret to recover with.
    pub is_irreplaceable: bool,
    /// Whether the lifecycle has already acted on `answer_by` passing.
    pub is_overdue: bool,
}

impl Rotation {
    /// Plans a refresh and then, with an App Secret, the recoveries.
    pub fn new(pair: &Chained<Pair>, secret: Option<&Arc<AppSecret>>, was_unspent: bool) -> Self {
        let token = pair.refresh_token();
        let mut remaining = VecDeque::from([(token.current.clone(), None)]);
        if secret.is_some() {
            remaining.extend(token.into_recovery_tokens().map(|token| (token, secret.cloned())));
        }
        let secret = secret.map(|secret| secret.fingerprint());
        Self {
            remaining,
            in_flight: None,
            was_unspent,
            is_spent_elsewhere: false,
            secret,
            doubt: None,
        }
    }

    /// Whether every planned request has been sent.
    pub fn is_exhausted(&self) -> bool {
        self.remaining.is_empty()
    }

    /// Returns the next request for the driver to send, and notes that it is in flight. Returns
    /// `None` if none is left.
    pub fn send_next(
        &mut self,
        id: u64,
        grant: &Grant,
        sent_at: UnixMillis,
        answer_by: Deadline,
    ) -> Option<OauthRequest> {
        let (token, recovery_secret) = self.remaining.pop_front()?;
        let is_irreplaceable = self.secret.is_none();
        self.in_flight = Some(InFlight { id, answer_by, is_irreplaceable, is_overdue: false });
        let is_current =
            grant.latest_pair().is_some_and(|it| it.refresh.expose() == token.expose());
        let was_unspent = self.was_unspent && is_current;
        Some(OauthRequest {
            token,
            recovery_secret,
            was_unspent,
            is_spent_elsewhere: false,
            answer_by,
            id,
            sent_at,
            rank: grant.rank(),
        })
    }
}
