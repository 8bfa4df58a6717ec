//! One attempt's [`Host`] in a running sidecar: the gates, the pacer, Clover and the store.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::Intake;
use super::host::{Host, NoteError};
use super::ledger::{Change, Status};
use super::offer::{Answer, Entrance, NotKept, Offer, Owner};
use crate::clock::{Deadline, Moment};
use crate::config::LeaseTime;
use crate::grant::{ChangeError, LeaseConfig, NewGrant, TokenError, Turn};
use crate::merchant::MerchantId;
use crate::oauth::{OauthError, RawReply, Request};
use crate::pace::{Permit, Place};
use crate::secret::{Code, Fingerprint, random_bytes};
use crate::util::{lock, when_slow};

pub struct Task {
    intake: Arc<Intake>,
    pub offer: Offer,
    /// Its `holder` names this attempt in the ledger.
    lease: LeaseConfig,
    answer: Mutex<Option<oneshot::Sender<Answer>>>,
    /// Cancelled when the application has hung up.
    pub caller_gone: CancellationToken,
    /// What the attempt holds from its admission until it has an answer or has to wait: a place at a
    /// gate, or a turn in the queue.
    admission: Mutex<(Option<Place>, Option<Turn>)>,
    /// Set while this attempt may hold, or be waiting for, the only way to a grant.
    is_at_risk: AtomicBool,
}

impl Task {
    pub fn new(intake: Arc<Intake>, offer: Offer, answer: oneshot::Sender<Answer>) -> Self {
        let holder = u64::from_le_bytes(random_bytes());
        Self {
            lease: LeaseConfig { holder, ..intake.grants.lease_config },
            intake,
            offer,
            answer: Mutex::new(Some(answer)),
            caller_gone: CancellationToken::new(),
            admission: Mutex::default(),
            is_at_risk: AtomicBool::new(false),
        }
    }

    pub fn look_for_hang_up(&self) {
        if self.offer.caller.as_ref().is_some_and(|has_hung_up| has_hung_up()) {
            self.caller_gone.cancel();
        }
    }

    pub fn is_at_risk(&self) -> bool {
        self.is_at_risk.load(Ordering::Relaxed)
    }

    /// Waits at the entrance, and fails if what would be spent could not be stored.
    async fn wait_at_entrance(&self) -> Result<(Option<Place>, Option<Turn>), ChangeError> {
        let Intake { services, grants, bookkeeper, .. } = &*self.intake;
        let admission = match self.offer.terms.entrance {
            Entrance::Gate(kind) => {
                (Some(services.gates.enter(kind).await.ok_or(ChangeError::Busy)?), None)
            }
            Entrance::Queue { merchant, .. } => {
                let turn = grants.turn_for_seed(merchant).await.ok_or(ChangeError::Abandoned)?;
                services.store.check_room_for(merchant).await.map_err(TokenError::from)?;
                (None, Some(turn))
            }
        };
        grants.check_opens_records()?;
        // Noting a token in the ledger shows that the store takes writes, and that the ledger opens.
        if self.offer.token_id().is_none() {
            services.store.check_writable().await.map_err(TokenError::from)?;
            if !grants.holds_any() {
                bookkeeper.read().await?;
            }
        }
        Ok(admission)
    }

    fn leave(&self) {
        *lock(&self.admission) = (None, None);
    }

    async fn permit(&self) -> Result<Permit, OauthError> {
        match self.offer.terms.entrance {
            Entrance::Gate(kind) => self.intake.services.gates.permit(kind).await,
            Entrance::Queue { merchant, .. } => {
                let kept = lock(&self.admission).1.as_ref().and_then(Turn::take_permit);
                Ok(match kept {
                    Some(permit) => permit,
                    None => self.intake.grants.oauth_permit(merchant).await,
                })
            }
        }
    }

    /// Waits for a permit. A refresh is not sent for a caller that has hung up meanwhile, but any other
    /// request may be the only way on from what has been spent already.
    async fn permit_for(&self, request: &Request) -> Result<Permit, OauthError> {
        if !matches!(request, Request::Refresh(_)) {
            return self.permit().await;
        }
        let permit = self.caller_gone.run_until_cancelled(self.permit()).await;
        permit.ok_or_else(|| OauthError::NotActedOn {
            cause: "the caller closed its side of the connection".into(),
            retry_after: Some(Duration::ZERO),
        })?
    }

    /// Waits for Clover's reply. A request that is overdue must not keep other offers out.
    async fn reply_to<T>(&self, request: impl Future<Output = T>) -> T {
        let reply = when_slow(request, self.lease.time.to_answer(), || self.leave()).await;
        // Where a pair goes next depends on whether the application is still there to take it.
        self.look_for_hang_up();
        reply
    }
}

impl Host for Task {
    fn now(&self) -> Moment {
        self.intake.services.clock.now()
    }

    fn lease_time(&self) -> LeaseTime {
        self.lease.time
    }

    fn known_owner(&self, token: Fingerprint) -> Option<MerchantId> {
        let view = self.intake.grants.view_by_token(token)?;
        self.offer.has_come_into(&view.grant).then_some(view.merchant)
    }

    fn is_awaited(&self) -> bool {
        let is_wanted = match (self.offer.terms.entrance, self.offer.token_id()) {
            (Entrance::Queue { merchant, is_seed: true }, Some(seed)) => {
                self.intake.grants.wants_seed(merchant, seed)
            }
            _ => !self.caller_gone.is_cancelled(),
        };
        is_wanted && lock(&self.answer).is_some()
    }

    fn answer(&self, answer: Answer) {
        self.leave();
        if let Some(sender) = lock(&self.answer).take() {
            super::log(&self.offer, &answer.result);
            let _ = sender.send(answer);
        }
    }

    async fn enter(&self) -> Result<(), ChangeError> {
        self.leave();
        let admission = self.caller_gone.run_until_cancelled(self.wait_at_entrance()).await;
        *lock(&self.admission) = admission.ok_or(ChangeError::Abandoned)??;
        Ok(())
    }

    async fn note(&self, change: Change) -> Result<Status, NoteError> {
        let Some(token) = self.offer.token_id() else { return Ok(Status::Free) };
        let is_parking = matches!(change, Change::Park(_));
        let status = self.intake.bookkeeper.note(token, change, self.lease).await?;
        if is_parking {
            self.is_at_risk.store(false, Ordering::Relaxed);
        }
        if matches!(status, Status::Anothers) {
            self.leave();
        }
        Ok(status)
    }

    async fn ask(
        &self,
        request: &Request,
        send_by: Option<Deadline>,
    ) -> Result<RawReply, OauthError> {
        let Intake { services, grants, .. } = &*self.intake;
        let permit = send_by.into_iter().fold(self.permit_for(request).await?, Permit::valid_until);
        let is_migration = matches!(request, Request::Migration { .. });
        let cannot_recover = is_migration || self.offer.secret().is_none();
        let was_at_risk = self.is_at_risk.fetch_or(cannot_recover, Ordering::Relaxed);
        let reply = self.reply_to(services.oauth.ask(permit, request)).await;
        let given = reply.clone().and_then(|reply| match is_migration {
            true => reply.field::<Code>("authorization_code").map(drop),
            false => reply.pair().map(drop),
        });
        if given.is_err() {
            self.is_at_risk.store(was_at_risk, Ordering::Relaxed);
        }
        match self.offer.terms.entrance {
            // Anyone can bring a made-up token, so only an operator's are counted with the refreshes.
            Entrance::Gate(kind) => {
                services.gates.judge(kind, &mut lock(&self.admission).0, &reply)
            }
            // A migration that gets its code is counted when that code is exchanged.
            Entrance::Queue { .. } if is_migration && given.is_ok() => {}
            Entrance::Queue { merchant, .. } => grants.count_rotation(merchant, request, &given),
        }
        reply
    }

    async fn ask_owner(&self, bearer: HeaderValue) -> Result<MerchantId, OauthError> {
        self.reply_to(self.intake.services.oauth.owner_of(self.permit().await?, bearer)).await
    }

    async fn catch_up(&self, merchant: MerchantId) -> Result<(), TokenError> {
        self.intake.grants.catch_up(merchant).await
    }

    async fn settle(&self, merchant: MerchantId) -> Result<(), NotKept> {
        let owner = Owner { view: self.intake.grants.view(merchant), token: self.offer.token_id() };
        (self.intake.settle)(self.offer.terms, &owner)
    }

    async fn keep(&self, merchant: MerchantId, new: NewGrant) -> Result<(), ChangeError> {
        if self.offer.terms.operators_merchant() != Some(merchant) {
            // Clover may have counted the requests so far as this merchant's, who is known only now.
            self.intake.services.pacer.count_in_lane(merchant);
        }
        let connecting = self.intake.grants.connect(merchant, new);
        when_slow(connecting, self.lease.time.to_send(), || self.leave()).await?;
        self.is_at_risk.store(false, Ordering::Relaxed);
        Ok(())
    }

    async fn sleep(&self, delay: Duration) {
        tokio::time::sleep(delay).await;
    }
}
