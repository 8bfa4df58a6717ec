//! The ways in which an attempt at a token ends: in a grant, with a pair that cannot be kept, or with no
//! pair. Each gives the answer, and leaves the ledger fit for the next attempt.

use super::spending::Spending;
use super::{Attempt, LEASE_POLL, park};
use crate::clover::Pair;
use crate::grant::{Chained, ChangeError, refusal_reason};
use crate::intake::host::Host;
use crate::intake::ledger::{Change, Progress, Status};
use crate::intake::offer::{Entrance, Fallback, NotKept, Outcome};
use crate::merchant::MerchantId;
use crate::oauth::OauthError;

impl<H: Host> Attempt<'_, H> {
    /// Ends an attempt whose pair has become the owner's grant.
    pub(super) async fn finish(&self, owner: MerchantId, spending: &Spending) {
        let Spending { was_recovered, .. } = *spending;
        let outcome = Outcome::Kept { merchant: owner, was_recovered };
        self.answer_for_owner(owner, outcome);
        let may_have_rival = spending.send_by.has_passed(self.host.now());
        if may_have_rival {
            self.keep_later_pair(owner).await;
        }
        // Every write carries the whole ledger, so a long import must leave no notes behind. Another
        // import of the row finds the grant in the merchant's record.
        let is_import = matches!(self.offer.terms.entrance, Entrance::Queue { is_seed: false, .. });
        let needs_note = !is_import || may_have_rival || spending.earlier.is_reply_lost;
        self.insist_on(if needs_note { Change::Finish(owner) } else { Change::Forget }).await;
    }

    /// Finds a place for a pair that cannot become a grant.
    pub(super) async fn dispose_of(
        &self,
        pair: Chained<Pair>,
        not_kept: NotKept,
        spending: &Spending,
    ) {
        let NotKept { fallback, why } = not_kept;
        if fallback != Fallback::Return || pair.current.access.is_none() {
            if self.host.note(park(&pair)).await.is_err() {
                self.answer(Err(why.clone()));
                self.insist_on(park(&pair)).await;
            }
            self.pass_on_late_pair(pair, spending).await;
            return self.fail(why, false).await;
        }
        // If the lease has passed to another attempt, its recovery may have killed this pair.
        let is_latest = !spending.send_by.has_passed(self.host.now())
            || matches!(self.host.note(Change::Renew).await, Ok(Status::Ours(_)));
        let is_heard = is_latest && self.host.is_awaited();
        let returned = Outcome::Returned { pair: Some(pair.current.clone().into()), why };
        self.answer(if is_latest { Ok(returned) } else { Err(ChangeError::Slow) });
        if is_heard {
            return self.insist_on(Change::Forget).await;
        }
        // The application still has only the spent token, so its next try must lead to this pair.
        self.insist_on(park(&pair)).await;
        self.pass_on_late_pair(pair, spending).await;
        self.insist_on(Change::Release { is_reply_lost: false }).await;
    }

    /// Gives the lease back, and answers with the error.
    pub(super) async fn fail(&self, error: ChangeError, is_reply_lost: bool) {
        let reason = self.reason_if_unusable(&error);
        let change = match reason.clone().filter(|_| self.offer.terms.is_seed()) {
            Some(reason) => Change::Refuse { is_reply_lost, reason, secret: self.secret_id() },
            None => Change::Release { is_reply_lost },
        };
        let noted = self.host.note(change.clone()).await;
        // Another replica's lease on the token may have run out while it made a grant of it.
        match (self.known_owner(), &noted, reason) {
            (Some(owner), ..) | (_, &Ok(Status::Finished(owner)), _) => {
                self.answer_for_owner(owner, Outcome::Known(owner));
            }
            (_, Ok(Status::Refused(lapse)), Some(reason)) => {
                self.answer(Err(ChangeError::Unusable { reason, retry_at: lapse.retry_at }));
            }
            (.., Some(reason)) if !self.offer.terms.is_seed() => {
                self.answer(Err(ChangeError::Unusable { reason, retry_at: None }));
            }
            _ => self.answer(Err(error)),
        }
        if noted.is_err() {
            self.insist_on(change).await;
        }
    }

    /// Returns what to tell an operator, if trying their token again at once would not help.
    fn reason_if_unusable(&self, error: &ChangeError) -> Option<String> {
        let (is_legacy, has_secret) =
            (self.offer.token_to_migrate().is_some(), self.offer.secret().is_some());
        let reason = match error {
            _ if self.offer.terms.operators_merchant().is_none() => return None,
            ChangeError::Clover(OauthError::Refused) if is_legacy => {
                "Clover refused to migrate the legacy token"
            }
            ChangeError::Clover(OauthError::Refused)
                if has_secret && !self.offer.terms.may_recover =>
            {
                "Clover refused the refresh token, which is spent or revoked. Whoever spent it has a \
                 newer one, which a recovery would cancel; if nobody uses that one any longer, give \
                 this token to `clover-sidecar import --recover`"
            }
            ChangeError::Clover(OauthError::Refused) => refusal_reason(has_secret),
            ChangeError::NotAllowed(_)
            | ChangeError::NoApp
            | ChangeError::NoStore
            | ChangeError::Static(_)
            | ChangeError::Unconfirmed => return Some(error.to_string()),
            _ => return None,
        };
        Some(reason.into())
    }

    /// Gives the grant whatever pair another attempt has parked while our lease had run out. That
    /// attempt has killed our pair, and finishing the note would drop its own.
    async fn keep_later_pair(&self, owner: MerchantId) {
        if let Status::Ours(Progress { parked: Some(pair), .. }) = self.retake_lease().await {
            self.offer_to_grant(owner, pair).await;
        }
    }

    /// Gives a pair that was parked after our lease may have run out to the grant that another attempt has
    /// made meanwhile. That attempt may have used the pair that we spent, and will not look again.
    async fn pass_on_late_pair(&self, pair: Chained<Pair>, spending: &Spending) {
        if spending.send_by.has_passed(self.host.now()) {
            match (self.retake_lease().await, self.known_owner()) {
                (Status::Finished(owner), _) | (_, Some(owner)) => {
                    self.offer_to_grant(owner, pair).await
                }
                _ => {}
            }
        }
    }

    /// Waits until this attempt has the lease, or another has finished with the token.
    async fn retake_lease(&self) -> Status {
        loop {
            match self.host.note(Change::Take { is_seed: false, secret: None }).await {
                Ok(status @ (Status::Ours(_) | Status::Finished(_))) => return status,
                _ => self.host.sleep(LEASE_POLL).await,
            }
        }
    }

    /// The lifecycle ignores a pair that is no later than the one that it has.
    async fn offer_to_grant(&self, owner: MerchantId, pair: Chained<Pair>) {
        let _ = self.host.catch_up(owner).await;
        let _ = self
            .store(owner, self.new_grant(owner, Some(pair), self.offer.token_to_migrate()))
            .await;
    }
}
