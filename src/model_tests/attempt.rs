//! Runs the real intake's machine step by step: each thing that it asks of its host comes out as an
//! [`Effect`], which a test performs when and how it likes.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::oneshot::{self, Sender};

use super::fakes::merchant;
use crate::clock::{Deadline, Moment};
use crate::config::LeaseTime;
use crate::grant::lifecycle::{LeaseConfig, Lifecycle, NewGrant};
use crate::grant::{ChangeError, TokenError};
use crate::intake::host::{Host, NoteError};
use crate::intake::ledger::{Change, Status};
use crate::intake::{Answer, NotKept, Offer, machine};
use crate::merchant::MerchantId;
use crate::oauth::{OauthError, RawReply, Request};
use crate::secret::Fingerprint;

/// Something that the machine is waiting for, with the way to tell it the result.
pub enum Effect {
    Note(Change, Sender<Result<Status, NoteError>>),
    Ask(Request, Option<Deadline>, Sender<Result<RawReply, OauthError>>),
    AskOwner(HeaderValue, Sender<Result<MerchantId, OauthError>>),
    CatchUp(Sender<Result<(), TokenError>>),
    Settle(Sender<Result<(), NotKept>>),
    Keep(Box<NewGrant>, Sender<Result<(), ChangeError>>),
    Sleep(Duration, Sender<()>),
}

pub struct Attempt {
    pub offer: Rc<Offer>,
    pub token: Fingerprint,
    /// Its `holder` names the attempt.
    pub lease: LeaseConfig,
    pub has_caller_gone: bool,
    /// The machine, until it has ended.
    machine: Option<Pin<Box<dyn Future<Output = ()>>>>,
    host: Rc<FakeHost>,
}

struct FakeHost {
    lease_time: LeaseTime,
    state: RefCell<HostState>,
}

#[derive(Default)]
struct HostState {
    now: i64,
    is_token_known: bool,
    is_wanted: bool,
    has_answered: bool,
    answer: Option<Answer>,
    effects: Vec<Effect>,
}

impl Attempt {
    pub fn new(offer: Offer, lease: LeaseConfig) -> Self {
        let (token, offer) = (offer.token_id().unwrap(), Rc::new(offer));
        let host = Rc::new(FakeHost { lease_time: lease.time, state: RefCell::default() });
        let (its_offer, its_host) = (offer.clone(), host.clone());
        let machine = Box::pin(async move { machine::run(&its_offer, &*its_host).await });
        Self { offer, token, lease, has_caller_gone: false, machine: Some(machine), host }
    }

    /// Lets the machine run until it waits, in a process that has this lifecycle. Returns the effects
    /// that it has asked for since the last call.
    pub fn poll(&mut self, lifecycle: &Lifecycle, now: i64) -> Vec<Effect> {
        {
            let mut state = self.host.state.borrow_mut();
            state.now = now;
            state.is_token_known =
                lifecycle.held().is_some_and(|held| self.offer.has_come_into(held));
            state.is_wanted = match self.offer.terms.is_seed() {
                true => lifecycle.wants_seed(self.token),
                false => !self.has_caller_gone,
            };
        }
        let mut context = Context::from_waker(Waker::noop());
        self.machine.take_if(|machine| machine.as_mut().poll(&mut context).is_ready());
        std::mem::take(&mut self.host.state.borrow_mut().effects)
    }

    pub fn take_answer(&mut self) -> Option<Answer> {
        self.host.state.borrow_mut().answer.take()
    }

    pub fn has_ended(&self) -> bool {
        self.machine.is_none()
    }
}

impl FakeHost {
    async fn wait_for<T>(&self, effect: impl FnOnce(Sender<T>) -> Effect) -> T {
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

    fn known_owner(&self, _: Fingerprint) -> Option<MerchantId> {
        self.state.borrow().is_token_known.then(merchant)
    }

    fn is_awaited(&self) -> bool {
        let state = self.state.borrow();
        state.is_wanted && !state.has_answered
    }

    fn answer(&self, answer: Answer) {
        let mut state = self.state.borrow_mut();
        if !std::mem::replace(&mut state.has_answered, true) {
            state.answer = Some(answer);
        }
    }

    async fn enter(&self) -> Result<(), ChangeError> {
        Ok(())
    }

    async fn note(&self, change: Change) -> Result<Status, NoteError> {
        self.wait_for(|sender| Effect::Note(change, sender)).await
    }

    async fn ask(
        &self,
        request: &Request,
        send_by: Option<Deadline>,
    ) -> Result<RawReply, OauthError> {
        self.wait_for(|sender| Effect::Ask(request.clone(), send_by, sender)).await
    }

    async fn ask_owner(&self, bearer: HeaderValue) -> Result<MerchantId, OauthError> {
        self.wait_for(|sender| Effect::AskOwner(bearer, sender)).await
    }

    async fn catch_up(&self, _: MerchantId) -> Result<(), TokenError> {
        self.wait_for(Effect::CatchUp).await
    }

    async fn settle(&self, _: MerchantId) -> Result<(), NotKept> {
        self.wait_for(Effect::Settle).await
    }

    async fn keep(&self, _: MerchantId, new: NewGrant) -> Result<(), ChangeError> {
        self.wait_for(|sender| Effect::Keep(new.into(), sender)).await
    }

    async fn sleep(&self, delay: Duration) {
        self.wait_for(|sender| Effect::Sleep(delay, sender)).await;
    }
}
