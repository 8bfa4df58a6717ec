//! Runs the real intake's machine by hand: each thing that it asks of its host comes out as an
//! [`Effect`], which a test performs when and how it likes.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::oneshot::{self, Sender};

use super::fakes::merchant;
use crate::clock::{Deadline, Moment};
use crate::clover::Pair;
use crate::config::LeaseTime;
use crate::grant::lifecycle::{LeaseConfig, Lifecycle, NewGrant};
use crate::grant::{ChangeError, TokenError};
use crate::intake::host::{Host, NoteError};
use crate::intake::ledger::{Change, Status};
use crate::intake::{Credential, Offer, Outcome, Source, machine};
use crate::merchant::MerchantId;
use crate::oauth::{ClientAuth, OauthError, Request};
use crate::secret::{AppSecret, Code, Fingerprint, LegacyToken, Placeholder, Verifier};

/// Something that the machine is waiting for, with the way to tell it the result.
pub enum Effect {
    Note(Change, Sender<Result<Status, NoteError>>),
    AskForPair(Request, Option<Deadline>, Sender<Result<Pair, OauthError>>),
    Migrate(LegacyToken, Sender<Result<Code, OauthError>>),
    AskOwner(HeaderValue, Sender<Result<MerchantId, OauthError>>),
    Keep(Box<NewGrant>, Sender<Result<(), ChangeError>>),
    Sleep(Duration, Sender<()>),
}

pub struct Attempt {
    pub source: Source,
    pub token: Fingerprint,
    /// Its `holder` names the attempt.
    pub lease: LeaseConfig,
    pub has_caller_gone: bool,
    /// Whether the settings say, at this moment, that the merchant is not to be kept.
    pub is_left_to_application: bool,
    /// The machine, until it has ended.
    machine: Option<Pin<Box<dyn Future<Output = ()>>>>,
    host: Rc<FakeHost>,
}

struct FakeHost {
    lease_time: LeaseTime,
    secret: Option<Arc<AppSecret>>,
    state: RefCell<HostState>,
}

#[derive(Default)]
struct HostState {
    now: i64,
    is_token_known: bool,
    is_wanted: bool,
    is_left_to_application: bool,
    has_answered: bool,
    answer: Option<Result<Outcome, ChangeError>>,
    effects: Vec<Effect>,
}

impl Attempt {
    pub fn new(
        source: Source,
        token: Credential,
        placeholder: Option<Placeholder>,
        lease: LeaseConfig,
        secret: Option<Arc<AppSecret>>,
    ) -> Self {
        let named = source.is_operator().then(merchant);
        let client_auth = ClientAuth::Verifier("verifier".parse::<Verifier>().unwrap());
        let offer = Offer { placeholder, ..Offer::new(source, named, token, client_auth) };
        let token = offer.token_id().unwrap();
        let host = Rc::new(FakeHost { lease_time: lease.time, secret, state: RefCell::default() });
        let its_host = host.clone();
        let machine = Box::pin(async move { machine::run(&offer, &*its_host).await });
        Self {
            source,
            token,
            lease,
            has_caller_gone: false,
            is_left_to_application: false,
            machine: Some(machine),
            host,
        }
    }

    /// Lets the machine run until it waits, in a process that has this lifecycle. Returns the effects
    /// that it has asked for since the last call.
    pub fn poll(&mut self, lifecycle: &Lifecycle, now: i64) -> Vec<Effect> {
        {
            let mut state = self.host.state.borrow_mut();
            state.now = now;
            state.is_left_to_application = self.is_left_to_application;
            state.is_token_known = lifecycle.held().is_some_and(|held| {
                held.standing_of(self.token).is_some() && !held.is_unmigrated(self.token)
            });
            state.is_wanted = match self.source {
                Source::Seed => lifecycle.wants_seed(self.token),
                _ => !self.has_caller_gone,
            };
        }
        let mut context = Context::from_waker(Waker::noop());
        self.machine.take_if(|machine| machine.as_mut().poll(&mut context).is_ready());
        std::mem::take(&mut self.host.state.borrow_mut().effects)
    }

    pub fn take_answer(&mut self) -> Option<Result<Outcome, ChangeError>> {
        self.host.state.borrow_mut().answer.take()
    }

    /// Whether a caller is still waiting for the answer.
    pub fn is_awaited(&self) -> bool {
        !self.has_caller_gone && !self.host.state.borrow().has_answered
    }

    pub fn has_ended(&self) -> bool {
        self.machine.is_none()
    }
}

/// Returns what the intake hears of a pair that it gave to this lifecycle, which has tried to store it.
pub fn result_of_keeping(lifecycle: &Lifecycle) -> Result<(), ChangeError> {
    match lifecycle.summary() {
        Some(summary) if summary.is_unsaved => {
            Err(ChangeError::Unsaved(TokenError::StoreUnavailable("simulated".into())))
        }
        _ => Ok(()),
    }
}

impl FakeHost {
    async fn ask<T>(&self, effect: impl FnOnce(Sender<T>) -> Effect) -> T {
        let (sender, result) = oneshot::channel();
        self.state.borrow_mut().effects.push(effect(sender));
        result.await.expect("every effect gets its result")
    }
}

impl Host for FakeHost {
    fn now(&self) -> Moment {
        let now = self.state.borrow().now;
        Moment { wall: now, monotonic: now }
    }

    fn lease_time(&self) -> LeaseTime {
        self.lease_time
    }

    fn secret(&self) -> Option<Arc<AppSecret>> {
        self.secret.clone()
    }

    fn known_owner(&self, _: Fingerprint) -> Option<MerchantId> {
        self.state.borrow().is_token_known.then(merchant)
    }

    fn is_awaited(&self) -> bool {
        let state = self.state.borrow();
        state.is_wanted && !state.has_answered
    }

    fn answer(&self, result: Result<Outcome, ChangeError>) {
        let mut state = self.state.borrow_mut();
        if !std::mem::replace(&mut state.has_answered, true) {
            state.answer = Some(result);
        }
    }

    async fn admit(&self) -> Result<(), ChangeError> {
        Ok(())
    }

    async fn note(&self, change: Change) -> Result<Status, NoteError> {
        self.ask(|sender| Effect::Note(change, sender)).await
    }

    async fn ask_for_pair(
        &self,
        request: Request,
        send_by: Option<Deadline>,
    ) -> Result<Pair, OauthError> {
        self.ask(|sender| Effect::AskForPair(request, send_by, sender)).await
    }

    async fn pass_on(&self, _: &Request) -> Result<(), OauthError> {
        unreachable!("only tokens are offered")
    }

    async fn ask_for_legacy_token(&self, _: Request) -> Result<LegacyToken, OauthError> {
        unreachable!("only tokens are offered")
    }

    async fn ask_for_code(&self, request: Request) -> Result<Code, OauthError> {
        let Request::Migration { token, .. } = request else { unreachable!("it gives no code") };
        self.ask(|sender| Effect::Migrate(token, sender)).await
    }

    async fn ask_owner(&self, bearer: HeaderValue) -> Result<MerchantId, OauthError> {
        self.ask(|sender| Effect::AskOwner(bearer, sender)).await
    }

    fn check_may_keep(&self, _: MerchantId) -> Result<(), ChangeError> {
        let is_kept = !self.state.borrow().is_left_to_application;
        is_kept.then_some(()).ok_or(ChangeError::NotAllowed(merchant()))
    }

    async fn keep(&self, _: MerchantId, new: NewGrant) -> Result<(), ChangeError> {
        self.ask(|sender| Effect::Keep(new.into(), sender)).await
    }

    async fn sleep(&self, delay: Duration) {
        self.ask(|sender| Effect::Sleep(delay, sender)).await;
    }
}
