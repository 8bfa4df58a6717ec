//! One attempt's [`Host`] in a running sidecar: the gates, the pacer, Clover and the store.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::{HeaderValue, StatusCode};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::Intake;
use super::host::{Host, NoteError};
use super::ledger::{Change, Status};
use super::offer::{Answer, Credential, FreshCredential, Offer, Source};
use crate::clock::{Deadline, Moment};
use crate::clover::Pair;
use crate::config::{LeaseTime, StoreKind};
use crate::grant::ChangeError;
use crate::grant::{LeaseConfig, NewGrant, RotationKind, TokenError, Turn};
use crate::merchant::MerchantId;
use crate::oauth::{OauthError, RawReply, Request};
use crate::pace::{self, Lane, Permit};
use crate::secret::{AppSecret, Code, Fingerprint, LegacyToken, random_bytes};
use crate::server::HangUpProbe;
use crate::util::{lock, when_slow};

/// How long a request waits for a permit before its caller is told to try later.
const CODE_PERMIT_WAIT: Duration = Duration::from_secs(15);
const TAKEOVER_PERMIT_WAIT: Duration = Duration::from_secs(3);

/// What is known of whoever waits for an attempt.
#[derive(Clone)]
pub struct Caller {
    pub has_hung_up: HangUpProbe,
    /// The token is one that this process has seen Clover issue, so it is not made up.
    pub has_issued_token: bool,
}

pub struct Task {
    intake: Arc<Intake>,
    pub offer: Offer,
    /// Its `holder` names this attempt in the ledger.
    lease: LeaseConfig,
    answer: Mutex<Option<oneshot::Sender<Answer>>>,
    /// Cancelled when the application has hung up.
    pub caller_gone: CancellationToken,
    caller: Caller,
    /// Clover's latest reply to a request of the kind that the application made.
    pub clovers_reply: Mutex<Option<RawReply>>,
    place: Mutex<Option<Place>>,
    /// Clover has been sent a token, and has given no pair for it.
    is_unaccepted: AtomicBool,
    /// Set while this attempt may hold, or be waiting for, the only way to a grant.
    is_at_risk: AtomicBool,
}

/// What an attempt holds from its admission until it has an answer or has to wait.
enum Place {
    AtGate(pace::Place),
    /// Seeds and imports take turns with the refreshes.
    InQueue(Turn),
}

impl Task {
    pub fn new(
        intake: Arc<Intake>,
        offer: Offer,
        answer: oneshot::Sender<Answer>,
        caller: Caller,
    ) -> Self {
        let holder = u64::from_le_bytes(random_bytes());
        Self {
            lease: LeaseConfig { holder, ..intake.grants.lease_config() },
            intake,
            offer,
            answer: Mutex::new(Some(answer)),
            caller_gone: CancellationToken::new(),
            caller,
            clovers_reply: Mutex::default(),
            place: Mutex::default(),
            is_unaccepted: AtomicBool::new(false),
            is_at_risk: AtomicBool::new(false),
        }
    }

    pub fn look_for_hang_up(&self) {
        if (self.caller.has_hung_up)() {
            self.caller_gone.cancel();
        }
    }

    pub fn is_foreign(&self) -> bool {
        matches!(self.offer.credential, Credential::Foreign(_))
    }

    pub fn is_at_risk(&self) -> bool {
        self.is_at_risk.load(Ordering::Relaxed)
    }

    /// Returns the merchant that an operator gave the token for.
    fn operators_merchant(&self) -> Option<MerchantId> {
        self.offer.named.filter(|_| self.offer.source.is_operator())
    }

    async fn find_place(&self) -> Result<Place, ChangeError> {
        let Intake { services, grants, gates, .. } = &*self.intake;
        let (settings, store) = (&services.settings, &services.store);
        if let Some(merchant) = self.operators_merchant() {
            let turn = grants.turn_for_seed(merchant).await.ok_or(ChangeError::Abandoned)?;
            grants.check_takes_grants()?;
            grants.check_room_for(merchant).await?;
            return Ok(Place::InQueue(turn));
        }
        if self.offer.source == Source::Takeover {
            return gates
                .enter_with_token(self.caller.has_issued_token)
                .await
                .map(Place::AtGate)
                .ok_or(ChangeError::Busy);
        }
        let per_second = settings.load().config.connect.exchanges_per_second;
        let place = gates.enter_with_code(per_second).await.ok_or(ChangeError::Busy)?;
        // A code is not spent for a pair that could not be stored.
        if !self.is_foreign() {
            grants.check_takes_grants()?;
            store.check_writable().await.map_err(TokenError::from)?;
        }
        Ok(Place::AtGate(place))
    }

    fn leave_place(&self) {
        let is_penalized =
            self.offer.source == Source::Takeover && self.is_unaccepted.load(Ordering::Relaxed);
        if let Some(Place::AtGate(place)) = lock(&self.place).take().filter(|_| is_penalized) {
            let per_second =
                self.intake.services.settings.load().config.connect.exchanges_per_second;
            place.hold_back(per_second);
        }
    }

    async fn permit(&self) -> Result<Permit, OauthError> {
        let (grants, pacer) = (&self.intake.grants, &self.intake.services.pacer);
        if let Some(merchant) = self.operators_merchant() {
            let is_background =
                matches!(&*lock(&self.place), Some(Place::InQueue(turn)) if turn.is_background);
            return Ok(grants.oauth_permit(merchant, is_background).await);
        }
        let permit = if self.offer.source == Source::Takeover {
            pacer.takeover_permit(TAKEOVER_PERMIT_WAIT).await.map_err(|busy| busy.retry_after)
        } else {
            let permit = pacer.foreground_permit(Lane::Exchanges);
            tokio::time::timeout(CODE_PERMIT_WAIT, permit).await.map_err(|_| CODE_PERMIT_WAIT)
        };
        permit.map_err(|retry_after| OauthError::NotActedOn {
            cause: "Clover's rate limits leave no room".into(),
            retry_after: Some(retry_after),
        })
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

    async fn ask(&self, permit: Permit, request: &Request) -> Result<RawReply, OauthError> {
        let reply = self.reply_to(self.intake.services.oauth.ask(permit, request)).await;
        let is_unaccepted = match &reply {
            Ok(reply) => {
                !reply.head.status.is_success()
                    && reply.head.status != StatusCode::TOO_MANY_REQUESTS
            }
            Err(error) => matches!(error, OauthError::Inconclusive(_)),
        };
        self.is_unaccepted.store(is_unaccepted, Ordering::Relaxed);
        let is_legacy_code =
            matches!(self.offer.credential, Credential::Fresh(FreshCredential::LegacyCode(_)));
        if !is_legacy_code || matches!(request, Request::LegacyExchange(..)) {
            *lock(&self.clovers_reply) = reply.clone().ok();
        }
        reply
    }

    /// Waits for Clover's reply. A request that is overdue must not keep other offers out.
    async fn reply_to<T>(&self, request: impl Future<Output = T>) -> T {
        let reply = when_slow(request, self.lease.time.to_answer(), || self.leave_place()).await;
        // Where a pair goes next depends on whether the application is still there to take it.
        self.look_for_hang_up();
        reply
    }

    fn count<T>(&self, kind: RotationKind, result: &Result<T, OauthError>) {
        // Anyone can bring a made-up token, so only an operator's are counted with the refreshes.
        if let Some(merchant) = self.operators_merchant() {
            self.intake.grants.count_rotation(merchant, kind, result);
        }
    }
}

impl Host for Task {
    fn now(&self) -> Moment {
        self.intake.services.clock.now()
    }

    fn lease_time(&self) -> LeaseTime {
        self.lease.time
    }

    fn secret(&self) -> Option<Arc<AppSecret>> {
        // An application may bring the App Secret to a sidecar that has none.
        self.offer
            .client_auth
            .secret()
            .or_else(|| self.intake.services.settings.load().app_secret.clone())
    }

    fn known_owner(&self, token: Fingerprint) -> Option<MerchantId> {
        let (grants, (merchant, _)) = (&self.intake.grants, self.intake.grants.standing_of(token)?);
        let is_to_be_migrated =
            self.offer.source.is_operator() && grants.is_unmigrated(merchant, token);
        (!is_to_be_migrated).then_some(merchant)
    }

    fn is_awaited(&self) -> bool {
        let is_wanted = match self.operators_merchant().zip(self.offer.token_id()) {
            Some((merchant, seed)) if self.offer.source == Source::Seed => {
                self.intake.grants.wants_seed(merchant, seed)
            }
            _ => !self.caller_gone.is_cancelled(),
        };
        is_wanted && lock(&self.answer).is_some()
    }

    fn answer(&self, result: Answer) {
        self.leave_place();
        if let Some(answer) = lock(&self.answer).take() {
            super::log(&self.offer, &result);
            let _ = answer.send(result);
        }
    }

    async fn admit(&self) -> Result<(), ChangeError> {
        self.leave_place();
        let place = self.caller_gone.run_until_cancelled(self.find_place()).await;
        *lock(&self.place) = Some(place.ok_or(ChangeError::Abandoned)??);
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
            self.leave_place();
        }
        Ok(status)
    }

    async fn ask_for_pair(
        &self,
        request: Request,
        send_by: Option<Deadline>,
    ) -> Result<Pair, OauthError> {
        let permit = self.permit_for(&request).await?;
        let permit = send_by.into_iter().fold(permit, Permit::valid_until);
        let was_at_risk = self.is_at_risk.fetch_or(self.secret().is_none(), Ordering::Relaxed);
        let result = self.ask(permit, &request).await.and_then(|reply| reply.pair());
        let kind = match request {
            Request::Refresh(_) => RotationKind::Refresh,
            Request::Recovery(..) => RotationKind::Recovery,
            _ => RotationKind::Migration,
        };
        self.count(kind, &result);
        if result.is_err() {
            self.is_at_risk.store(was_at_risk, Ordering::Relaxed);
        }
        result
    }

    async fn pass_on(&self, request: &Request) -> Result<(), OauthError> {
        self.ask(self.permit_for(request).await?, request).await.map(drop)
    }

    async fn ask_for_legacy_token(&self, request: Request) -> Result<LegacyToken, OauthError> {
        self.ask(self.permit().await?, &request).await?.field("access_token")
    }

    async fn ask_for_code(&self, request: Request) -> Result<Code, OauthError> {
        let permit = self.permit().await?;
        self.is_at_risk.store(true, Ordering::Relaxed);
        let reply = self.ask(permit, &request).await;
        let result = reply.and_then(|reply| reply.field("authorization_code"));
        // A migration that gets its code is counted when that code is exchanged.
        if result.is_err() {
            self.is_at_risk.store(false, Ordering::Relaxed);
            self.count(RotationKind::Migration, &result);
        }
        result
    }

    async fn ask_owner(&self, bearer: HeaderValue) -> Result<MerchantId, OauthError> {
        self.reply_to(self.intake.services.oauth.owner_of(self.permit().await?, bearer)).await
    }

    fn check_may_keep(&self, merchant: MerchantId) -> Result<(), ChangeError> {
        let is_applications = matches!(self.offer.source, Source::CodeExchange | Source::Takeover);
        if is_applications && !self.intake.services.settings.load().policy.keeps(merchant) {
            return Err(ChangeError::NotTakenOver);
        }
        // A seed in the settings needs no place in `merchants.allow` beside it.
        if self.offer.source != Source::Seed || self.offer.named != Some(merchant) {
            self.intake.grants.check_may_connect(merchant)?;
        }
        let is_in_memory =
            self.intake.services.settings.load().config.store.kind() == StoreKind::Memory;
        if is_in_memory && self.offer.source == Source::Takeover {
            return Err(ChangeError::NotDurable);
        }
        Ok(())
    }

    async fn keep(&self, merchant: MerchantId, new: NewGrant) -> Result<(), ChangeError> {
        if self.operators_merchant() != Some(merchant) {
            // Clover may have counted the requests so far as this merchant's, who is known only now.
            self.intake.services.pacer.count_in_lane(merchant);
        }
        let connecting = self.intake.grants.connect(merchant, new);
        when_slow(connecting, self.lease.time.to_send(), || self.leave_place()).await?;
        self.is_at_risk.store(false, Ordering::Relaxed);
        Ok(())
    }

    async fn sleep(&self, delay: Duration) {
        tokio::time::sleep(delay).await;
    }
}
