//! What Clover's replies do to the grant.
//!
//! A reply is an event, and can come at any time: after its deadline, or after the rotation that
//! sent it was abandoned. A pair is kept whenever it is still the latest. A failure counts only
//! while its rotation is waiting for it.

use std::time::Duration;

use super::Lifecycle;
use super::rotation::{OauthRequest, Rotation};
use crate::clock::{Moment, millis};
use crate::clover::Pair;
use crate::grant::record::{Chained, Grant, Holder, Lapse};
use crate::grant::status::{TokenError, refusal_reason};
use crate::oauth::OauthError;

/// After this many failures in a row, a 400, 403 or 404 makes the rotation move on to its next
/// request, because that status may be Clover's way of saying that the token is spent.
const FAILURES_BEFORE_MOVING_ON: u32 = 2;

/// A pair is dated after the one that it replaces, but no further ahead than this, so that one wrong clock
/// does not misdate a grant for good.
const MOST_SKEW: Duration = Duration::from_hours(24);

impl Lifecycle {
    /// Takes the result of a request that [`Step::Send`](super::Step::Send) started. It must be
    /// called exactly once for each request.
    pub fn on_reply(
        &mut self,
        request: OauthRequest,
        reply: Result<Pair, OauthError>,
        now: Moment,
    ) {
        self.unanswered -= 1;
        let is_awaited = self.rotation.as_mut().is_some_and(|rotation| {
            rotation.is_spent_elsewhere |= request.is_spent_elsewhere;
            rotation.in_flight.take_if(|in_flight| in_flight.id == request.id).is_some()
        });
        match reply {
            Ok(pair) if self.is_reply_current(&request) => {
                self.on_pair(request, pair, is_awaited, now)
            }
            _ if !is_awaited => {}
            Ok(_) => self.rotation = None,
            Err(error) => self.on_failure(error, now),
        }
    }

    /// Whether nothing has happened since the request was sent that makes its pair worthless.
    fn is_reply_current(&self, request: &OauthRequest) -> bool {
        self.held.as_ref().is_some_and(|held| {
            // The held grant may be a rival of the one that sent the request, or that one with a
            // new rank. Then the later pair wins, as it does in `Grant::overtake`.
            let is_rival = held.made_from.is_some() && !held.rank().is_same_grant(request.rank);
            held.rank().is_at_same_rotation(request.rank)
                || (is_rival && held.issued_at() <= Some(request.sent_at))
        })
    }

    /// Rotates the held grant to the new pair, and marks it as needing to be saved.
    fn on_pair(&mut self, request: OauthRequest, mut pair: Pair, is_awaited: bool, now: Moment) {
        // The pair is dated by when Clover was asked for it, so that a slow reply cannot outrank a
        // pair that Clover issued later.
        pair.issued_at = pair.issued_at.min(request.sent_at);
        let has_access_token = pair.access.is_some();
        self.abort_rotation();
        (self.held_since, self.may_be_behind) = (now.monotonic, false);
        self.change_held(|held| {
            // A store that had lost the hand-back for a moment has let us spend the application's token.
            // As an alias, that token earns it the new pair.
            if held.holder == Holder::Application {
                held.placeholder.add_alias(request.token.fingerprint(), request.sent_at);
            }
            let latest_believed = now.wall + millis(MOST_SKEW);
            pair.date_after(held.issued_at().unwrap_or_default().min(latest_believed));
            if held.lapse.is_some() {
                held.changed_at = Some(now.wall);
            }
            held.is_spent_elsewhere = request.is_spent_elsewhere;
            held.rotate(Chained { current: pair, spent: Some(request.token) });
            // A recovery that was sent since this reply was given up for lost has killed its pair.
            held.may_be_spent |= !is_awaited;
        });
        if has_access_token {
            self.backoff.clear();
        } else {
            self.back_off("Clover's reply held no access token".into(), None, now);
            // The pair is new, so an idle merchant needs no other.
            self.backoff.owes_refresh = false;
        }
    }

    /// Decides what follows a failed request. A refusal leads to the rotation's next request, and
    /// to a lapse if Clover has refused them all. Other failures end the rotation with a backoff,
    /// except as [`FAILURES_BEFORE_MOVING_ON`] says.
    fn on_failure(&mut self, error: OauthError, now: Moment) {
        let doubt = match error {
            OauthError::Inconclusive(cause) => return self.give_up_rotation(cause, None, now),
            OauthError::NotActedOn { cause, retry_after } => {
                return self.give_up_rotation(cause, retry_after, now);
            }
            OauthError::Refused => None,
            OauthError::Rejected(_) if self.backoff.failures < FAILURES_BEFORE_MOVING_ON => {
                return self.give_up_rotation(error.to_string(), None, now);
            }
            OauthError::Rejected(_) => Some(error.to_string()),
        };
        let Some(rotation) = &mut self.rotation else { return };
        rotation.doubt = rotation.doubt.take().or(doubt);
        if rotation.is_exhausted() {
            match rotation.doubt.take() {
                Some(cause) => self.give_up_rotation(cause, None, now),
                None => self.lapse(now),
            }
        }
    }

    /// Records that Clover has refused every request of the rotation.
    fn lapse(&mut self, now: Moment) {
        let Some(Rotation { secret, is_spent_elsewhere, .. }) = self.rotation.take().map(|it| *it)
        else {
            return;
        };
        let reason = refusal_reason(secret.is_some());
        self.backoff.clear();
        self.backoff.note_error(TokenError::ConsentRequired(reason.into()), now);
        let doubted_until =
            self.may_be_behind.then(|| now.wall + millis(self.lease_config.time.whole()));
        self.change_held(|held| {
            let is_first = held.lapse.is_none();
            Lapse::add_refusal(&mut held.lapse, reason.into(), secret, now.wall);
            if let Some(lapse) = held.lapse.as_mut().filter(|_| is_first) {
                (lapse.doubted_until, held.changed_at) = (doubted_until, Some(now.wall));
                held.is_spent_elsewhere |= is_spent_elsewhere;
            }
        });
    }

    /// Ends the rotation without a lapse, and schedules another try.
    pub(super) fn give_up_rotation(
        &mut self,
        cause: String,
        retry_after: Option<Duration>,
        now: Moment,
    ) {
        self.rotation = None;
        self.back_off(cause, retry_after, now);
    }

    pub(super) fn back_off(&mut self, cause: String, retry_after: Option<Duration>, now: Moment) {
        let error = TokenError::TokenUnavailable(format!("the refresh failed: {cause}"));
        self.backoff.owes_refresh = true;
        self.backoff.fail(error, retry_after.unwrap_or_default(), &mut self.rng, now);
    }

    /// Changes the held grant, if there is one, and marks it as needing to be saved.
    fn change_held(&mut self, change: impl FnOnce(&mut Grant)) {
        if let Some(held) = &mut self.held {
            change(held);
            self.record.is_unsaved = true;
        }
    }
}
