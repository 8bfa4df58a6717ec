//! Replicas that move only when a test tells them to, so that a race can be written out step by step.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot::Sender;

use super::attempt::{Attempt, Effect};
use super::fakes::{FakeClover, FakeStore, consented, merchant, offer, raw_reply, refresh_tokens};
use crate::clock::{Moment, millis};
use crate::config::{LeaseTime, Seed};
use crate::grant::ChangeError;
use crate::grant::lifecycle::{
    Action, ActionResult, LeaseConfig, LeaseWatch, Lifecycle, OauthRequest, Step, Wanted,
};
use crate::intake::{Entrance, Fallback, NotKept, Terms};
use crate::pace::Class;
use crate::secret::{AppSecret, RefreshToken};

pub const LEASE: i64 = 30_000;

/// What the replicas of a script share: Clover, the store and the time.
pub struct World {
    pub clover: FakeClover,
    pub store: FakeStore,
    pub now: i64,
    /// Whether custody lets the intake keep a pair. If not, the pair is parked.
    pub may_keep: bool,
    timers: Vec<Sender<()>>,
}

/// Where an attempt stalls.
#[derive(Clone, Copy, PartialEq)]
pub enum Pause {
    AfterPair,
    AfterOwner,
    Never,
}

/// One process, which has the App Secret.
pub struct Replica {
    pub lifecycle: Lifecycle,
    watch: LeaseWatch,
    /// The result of an action that the store has performed, which the lifecycle has yet to see.
    result: Option<ActionResult>,
}

impl World {
    /// A world whose store holds a live grant.
    pub fn connected() -> Self {
        let mut clover = FakeClover::new(60 * LEASE);
        Self {
            store: FakeStore::holding(consented(clover.issue(0))),
            clover,
            now: 1,
            may_keep: true,
            timers: Vec::new(),
        }
    }

    /// A world with an empty store, and the refresh token that someone outside has.
    pub fn with_token(is_opaque: bool) -> (Self, RefreshToken) {
        let mut clover = FakeClover::new(60 * LEASE);
        clover.is_opaque = is_opaque;
        let token = clover.issue(0).refresh;
        (
            Self {
                store: FakeStore::default(),
                clover,
                now: 1,
                may_keep: true,
                timers: Vec::new(),
            },
            token,
        )
    }

    /// Starts a process, which loads the store. `holder` names it in its leases.
    pub fn boot(&self, holder: u64) -> Replica {
        let mut lifecycle = Lifecycle::new(lease_config(holder), holder);
        lifecycle.set_secret(secret());
        lifecycle.observe(self.store.read(), self.moment());
        Replica { lifecycle, watch: LeaseWatch::default(), result: None }
    }

    /// Lets the replica work until it has to wait, and returns the request that it sent, if any.
    pub fn run(&mut self, replica: &mut Replica) -> Option<OauthRequest> {
        let mut sent = None;
        loop {
            match replica.lifecycle.advance(replica.result.take(), self.moment()) {
                Step::Do(action) => replica.result = Some(self.store.perform(action)),
                Step::Send(request) => sent = Some(request),
                Step::Wait(_) => return sent,
                Step::HandOver(_) => unreachable!("a script offers its tokens itself"),
            }
        }
    }

    /// Lets the replica work until the store has performed an action that `is_last`, and holds that
    /// result back until the replica runs again.
    pub fn run_until(&mut self, replica: &mut Replica, is_last: impl Fn(&Action) -> bool) {
        loop {
            let step = replica.lifecycle.advance(replica.result.take(), self.moment());
            let Step::Do(action) = step else { panic!("the replica did not get that far") };
            let is_last = is_last(&action);
            replica.result = Some(self.store.perform(action));
            if is_last {
                return;
            }
        }
    }

    /// Shows the replica another's lease, and lets that run out.
    pub fn outlast_lease(&mut self, replica: &mut Replica) {
        replica.lifecycle.observe(self.store.read(), self.moment());
        self.now += LEASE + 1;
    }

    /// Reports to the replica that Clover has answered 401 to a call, which forces a refresh.
    pub fn refuse_call(&self, replica: &mut Replica) {
        let serial = replica.lifecycle.published().unwrap().0.serial.unwrap();
        replica.lifecycle.begin_token_wait(
            Wanted::OtherThan(serial),
            Class::Ordinary,
            self.moment(),
        );
    }

    /// Has the replica refresh the grant, or else recover it, and store the new pair.
    pub fn rotate(&mut self, replica: &mut Replica) {
        self.now += 1;
        self.refuse_call(replica);
        while let Some(request) = self.run(replica) {
            self.now += 1;
            let reply = self.clover.answer(&request, self.now);
            replica.lifecycle.on_reply(request, reply, self.moment());
        }
        replica.lifecycle.reset_401_cooldown();
    }

    /// Begins an attempt to make a grant of a token that an operator has asked to have recovered.
    pub fn offer(&mut self, token: &RefreshToken) -> Attempt {
        self.import(Seed::RefreshToken(token.clone()), true)
    }

    /// Begins an attempt to make a grant of an imported row.
    pub fn import(&mut self, token: Seed, may_recover: bool) -> Attempt {
        self.now += 1;
        let lease = lease_config(self.now as u64);
        let entrance = Entrance::Queue { merchant: merchant(), is_seed: false };
        let terms = Terms { entrance, may_recover, fallback: Fallback::Park };
        Attempt::new(offer(terms, token.into(), secret()), lease)
    }

    /// Lets the attempt work until it has ended, or until Clover has given it a pair or an owner and
    /// `pause_after` says so. The attempt sees that reply when it runs again.
    pub fn take_in(&mut self, replica: &mut Replica, attempt: &mut Attempt, pause_after: Pause) {
        while !attempt.has_ended() {
            let mut reached = Pause::Never;
            for effect in attempt.poll(&replica.lifecycle, self.now) {
                self.now += 1;
                match effect {
                    Effect::Note(change, result) => {
                        let status = self.store.note(
                            attempt.token,
                            &change,
                            &attempt.lease,
                            &mut replica.watch,
                            self.now,
                        );
                        result.send(Ok(status)).unwrap();
                    }
                    Effect::Ask(request, _, result) => {
                        let pair = self.clover.give(&request, self.now);
                        reached = if pair.is_ok() { Pause::AfterPair } else { reached };
                        assert!(result.send(raw_reply(pair, self.now)).is_ok());
                    }
                    Effect::AskOwner(_, result) => {
                        reached = Pause::AfterOwner;
                        result.send(Ok(merchant())).unwrap();
                    }
                    Effect::Keep(new, result) => {
                        replica.lifecycle.connect(*new, self.moment()).unwrap();
                        self.run(replica);
                        result
                            .send(replica.lifecycle.result_of_connecting(Some(attempt.token)))
                            .unwrap();
                    }
                    // The timer that renews the attempt's own lease never fires.
                    Effect::Sleep(delay, timer) if millis(delay) < LEASE / 3 => {
                        self.now += millis(delay);
                        timer.send(()).unwrap();
                    }
                    Effect::Sleep(_, timer) => self.timers.push(timer),
                    Effect::CatchUp(result) => {
                        replica.lifecycle.observe(self.store.read(), self.moment());
                        result.send(Ok(())).unwrap();
                    }
                    Effect::Settle(result) => {
                        let not_kept =
                            NotKept { fallback: Fallback::Park, why: ChangeError::NoStore };
                        result.send(self.may_keep.then_some(()).ok_or(not_kept)).unwrap();
                    }
                }
            }
            if reached == pause_after && reached != Pause::Never {
                return;
            }
        }
    }

    /// Whether the store has the refresh token that Clover would accept now.
    pub fn is_live_token_stored(&self) -> bool {
        self.store.grant().into_iter().flat_map(refresh_tokens).any(|t| t == self.clover.live)
    }

    pub fn moment(&self) -> Moment {
        Moment { wall: self.now, monotonic: self.now }
    }
}

fn lease_config(holder: u64) -> LeaseConfig {
    let time = LeaseTime(Duration::from_millis(LEASE as u64));
    LeaseConfig { holder, time, is_store_shared: true }
}

fn secret() -> Option<Arc<AppSecret>> {
    "secret".parse().ok().map(Arc::new)
}
