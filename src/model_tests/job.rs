//! Runs one of the real custody's functions step by step. It acts on its replica's lifecycle directly, and
//! whatever else it asks of its world comes out as a [`Need`], which a test meets when and how it likes.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use tokio::sync::oneshot::{self, Sender};

use super::fakes::{merchant, offer};
use crate::clock::Moment;
use crate::config::Policy;
use crate::custody::{Custody, World};
use crate::grant::lifecycle::{LeaseConfig, Lifecycle};
use crate::grant::{ChangeError, Edit, Grant, TokenError, View};
use crate::intake::{Answer, Offer, Spendable, Terms};
use crate::merchant::MerchantId;
use crate::oauth::{GateKind, OauthError, RawReply, Request};
use crate::secret::{AppSecret, Fingerprint};
use crate::server::HangUpProbe;

/// How long a job waits for its lifecycle, as the timeouts in `grant` let it.
const PATIENCE: i64 = 8_000;

/// Something that custody is waiting for, with the way to tell it the result.
pub enum Need {
    CatchUp(Sender<Result<(), TokenError>>),
    HasSent(Fingerprint, Sender<Result<bool, TokenError>>),
    DropEvidence(Fingerprint),
    TakeIn(Box<Offer>, Sender<Answer>),
    Pass(Request, Sender<Result<RawReply, OauthError>>),
}

pub struct Job<T> {
    future: Pin<Box<dyn Future<Output = T>>>,
    custody: Rc<Custody<FakeWorld>>,
}

/// What came of letting a job run.
pub struct Progress<T> {
    pub needs: Vec<Need>,
    /// Whether it gave the lifecycle an event, so that the driver must be woken.
    pub has_acted: bool,
    pub result: Option<T>,
}

pub struct FakeWorld {
    /// The replica lends its lifecycle for as long as the job runs.
    lifecycle: RefCell<Lifecycle>,
    now: Cell<Moment>,
    policy: RefCell<Arc<Policy>>,
    secret: Option<Arc<AppSecret>>,
    needs: RefCell<Vec<Need>>,
    has_acted: Cell<bool>,
}

impl<T> Job<T> {
    pub fn new(
        config: LeaseConfig,
        policy: Arc<Policy>,
        secret: Option<Arc<AppSecret>>,
        work: impl AsyncFnOnce(&Custody<FakeWorld>) -> T + 'static,
    ) -> Self {
        let world = FakeWorld {
            lifecycle: Lifecycle::new(config, 0).into(),
            now: Moment { wall: 0, monotonic: 0 }.into(),
            policy: policy.into(),
            secret,
            needs: RefCell::default(),
            has_acted: Cell::default(),
        };
        let custody = Rc::new(Custody { world });
        let its_custody = custody.clone();
        Self { future: Box::pin(async move { work(&its_custody).await }), custody }
    }

    /// Lets the job run until it waits, in a process that has this lifecycle and this policy.
    pub fn poll(
        &mut self,
        lifecycle: &mut Lifecycle,
        policy: &Arc<Policy>,
        now: Moment,
    ) -> Progress<T> {
        let world = &self.custody.world;
        world.now.set(now);
        world.policy.replace(policy.clone());
        std::mem::swap(lifecycle, &mut world.lifecycle.borrow_mut());
        let polled = self.future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        std::mem::swap(lifecycle, &mut world.lifecycle.borrow_mut());
        let result = if let Poll::Ready(result) = polled { Some(result) } else { None };
        Progress { needs: world.needs.take(), has_acted: world.has_acted.take(), result }
    }
}

impl FakeWorld {
    async fn need<T>(&self, need: impl FnOnce(Sender<T>) -> Need) -> T {
        let (sender, result) = oneshot::channel();
        self.needs.borrow_mut().push(need(sender));
        result.await.expect("every need is met")
    }

    fn update<T>(&self, event: impl FnOnce(&mut Lifecycle, Moment) -> T) -> T {
        self.has_acted.set(true);
        event(&mut self.lifecycle.borrow_mut(), self.now.get())
    }

    /// Waits until `find` returns a value, or for [`PATIENCE`].
    async fn wait_for<T>(
        &self,
        mut find: impl FnMut(&Lifecycle, Moment) -> Option<T>,
    ) -> Option<T> {
        let gives_up_at = self.now.get().wall + PATIENCE;
        poll_fn(|_| match find(&self.lifecycle.borrow(), self.now.get()) {
            None if self.now.get().wall < gives_up_at => Poll::Pending,
            found => Poll::Ready(found),
        })
        .await
    }
}

impl World for FakeWorld {
    fn policy(&self) -> Arc<Policy> {
        self.policy.borrow().clone()
    }

    fn view(&self, merchant: MerchantId) -> View {
        self.lifecycle.borrow().view(merchant, self.now.get())
    }

    fn view_by_token(&self, _: Fingerprint) -> Option<View> {
        // The real index never forgets a token, so custody must check the grant that it gets anyway.
        Some(self.view(merchant()))
    }

    async fn catch_up(&self, _: MerchantId) -> Result<(), TokenError> {
        self.need(Need::CatchUp).await
    }

    async fn catch_up_with_all(&self) -> Result<(), TokenError> {
        self.need(Need::CatchUp).await
    }

    async fn edit(&self, _: MerchantId, edit: Edit) -> Result<Grant, ChangeError> {
        let mut outcome = self.update(|lifecycle, _| lifecycle.begin_edit(edit));
        self.wait_for(|_, _| outcome.try_recv().ok()).await.unwrap_or(Err(ChangeError::Slow))
    }

    async fn rotate(&self, _: MerchantId) -> Result<(), TokenError> {
        let wait = self.update(Lifecycle::begin_probe);
        let renewal = self.wait_for(|lifecycle, now| lifecycle.poll_token(wait, now)).await;
        renewal.unwrap_or(Err(TokenError::TokenUnavailable("simulated".into()))).map(drop)
    }

    fn note_spent_by_holder(&self, _: MerchantId, token: Fingerprint) {
        self.update(|lifecycle, _| lifecycle.note_spent_by_holder(token));
    }

    async fn check_saved(&self, _: MerchantId) -> Result<(), ChangeError> {
        self.wait_for(|lifecycle, _| lifecycle.has_tried_to_save().then_some(())).await;
        self.lifecycle.borrow().check_saved()
    }

    fn offer(&self, terms: Terms, spendable: Spendable) -> Offer {
        offer(terms, spendable, self.secret.clone())
    }

    async fn take_in(&self, offer: Offer) -> Answer {
        self.need(|sender| Need::TakeIn(offer.into(), sender)).await
    }

    async fn has_sent(&self, token: Fingerprint) -> Result<bool, TokenError> {
        self.need(|sender| Need::HasSent(token, sender)).await
    }

    fn drop_evidence(&self, token: Fingerprint) {
        self.needs.borrow_mut().push(Need::DropEvidence(token));
    }

    async fn pass(
        &self,
        request: &Request,
        _: GateKind,
        _: &HangUpProbe,
    ) -> Result<RawReply, ChangeError> {
        Ok(self.need(|sender| Need::Pass(request.clone(), sender)).await?)
    }
}
