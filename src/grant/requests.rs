//! Sends a lifecycle's requests to Clover, and hands each reply back to it.
//!
//! A request runs to its end in a task of its own, whatever the lifecycle has done meanwhile,
//! because its reply may be the only copy of a new pair.

use std::sync::Arc;

use super::Grants;
use super::handle::LifecycleHandle;
use super::lifecycle::OauthRequest;
use super::status::SPENT_ELSEWHERE;
use super::turn::Turn;
use crate::clover::Pair;
use crate::merchant::MerchantId;
use crate::oauth::{OauthError, RawReply, Request};
use crate::pace::Permit;
use crate::telemetry::Metrics;
use crate::util::{when_slow, within};

/// Makes every series exist from the start, so that an alert sees its first increase.
pub fn register_metrics(metrics: &Metrics) {
    for kind in ["refresh", "recovery", "migration"] {
        for outcome in ["ok", "refused", "failed"] {
            metrics.refreshes.get_or_create(&[("kind", kind), ("outcome", outcome)]).inc_by(0);
        }
    }
}

impl Grants {
    /// Sends the request in a task of its own, and gives the reply to the lifecycle. The turn is
    /// held until the reply comes or is overdue.
    pub(super) fn start_request(
        self: &Arc<Self>,
        handle: Arc<LifecycleHandle>,
        mut request: OauthRequest,
        turn: Option<Turn>,
    ) {
        let grants = self.clone();
        self.services.spawn(self.requests.track_future(async move {
            let permit = turn.as_ref().and_then(Turn::take_permit);
            let sending = grants.send(handle.merchant, &mut request, permit);
            // An overdue request gives up its turn, so that it does not keep other merchants'
            // rotations from starting.
            let reply =
                when_slow(sending, grants.lease_config.time.to_answer(), || drop(turn)).await;
            handle.update_and_wake(|lifecycle, now| lifecycle.on_reply(request, reply, now));
        }));
    }

    /// Counts the result of a refresh, recovery or migration in `refreshes_total`, and logs it.
    pub fn count_rotation<T>(
        &self,
        merchant: MerchantId,
        request: &Request,
        result: &Result<T, OauthError>,
    ) {
        let kind = match request {
            Request::Refresh(_) => "refresh",
            Request::Recovery(..) => "recovery",
            _ => "migration",
        };
        let outcome = match result {
            Ok(_) => "ok",
            Err(OauthError::Refused) => "refused",
            Err(_) => "failed",
        };
        self.services
            .metrics
            .refreshes
            .get_or_create(&[("kind", kind), ("outcome", outcome)])
            .inc();
        tracing::debug!(%merchant, kind, outcome, "asked Clover for a pair");
    }

    /// Sends the refresh or recovery, with its turn's permit if that is left. If no other comes before
    /// the request's deadline, it fails without sending.
    async fn send(
        self: &Arc<Self>,
        merchant: MerchantId,
        request: &mut OauthRequest,
        permit: Option<Permit>,
    ) -> Result<Pair, OauthError> {
        let OauthRequest {
            token, recovery_secret, was_unspent, is_spent_elsewhere, answer_by, ..
        } = request;
        let time_left = answer_by.remaining(self.services.clock.now());
        let permit = match permit {
            None => {
                let waiting = within(time_left, self.oauth_permit(merchant));
                self.services.oauth.exiting.run_until_cancelled(waiting).await.flatten()
            }
            kept => kept,
        };
        let no_room = || OauthError::not_sent("Clover's rate limits left no room");
        let permit = permit.ok_or_else(no_room)?.valid_until(*answer_by);
        let request = match recovery_secret.clone() {
            None => Request::Refresh(token.clone()),
            Some(secret) => Request::Recovery(token.clone(), secret),
        };
        let reply = self.services.oauth.ask(permit, &request).await;
        let could_be_recovered = reply.as_ref().is_ok_and(RawReply::offers_recovery);
        let result = reply.and_then(|reply| reply.pair());
        self.count_rotation(merchant, &request, &result);
        let is_recovered = result.is_ok() && recovery_secret.is_some();
        *is_spent_elsewhere = *was_unspent && (is_recovered || could_be_recovered);
        if is_recovered && *was_unspent {
            self.services.metrics.spent_elsewhere.inc();
            tracing::warn!(%merchant, "recovered a refresh token that {SPENT_ELSEWHERE}");
        }
        result
    }
}
