//! Three replicas run the real [`Lifecycle`] against one store and one Clover, on a simulated clock.
//!
//! A seed decides how long everything takes, and at every step whether a replica crashes or freezes
//! past its lease, a reply is lost, or the store goes away. Then the faults stop, and the grant must
//! be found alive.

mod fakes;
mod scenarios;

use std::collections::BTreeMap;
use std::time::Duration;

use self::fakes::{FakeClover, FakeStore};
use super::lifecycle::{Action, ActionResult, LeaseConfig, Lifecycle, Rejection, Step, Wanted};
use super::record::{Rank, Record};
use super::status::TokenError;
use crate::clock::{Moment, millis};
use crate::config::LeaseTime;
use crate::oauth::OauthError;
use crate::secret::Fingerprint;
use crate::store::{self, Stored};

const SCHEDULES: u64 = 10_000;
const LEASE: i64 = 3_000;
/// About four rotations.
const FAULTS_END: i64 = 25_000;
const RUN_ENDS: i64 = FAULTS_END + 30_000;

#[test]
fn no_schedule_loses_a_grant_that_could_be_kept() {
    let schedules = std::env::var("SCHEDULES").map_or(SCHEDULES, |count| count.parse().unwrap());
    for has_secret in [true, false] {
        let mut lost = 0;
        for seed in 0..schedules {
            let is_live = Cluster::new(seed, has_secret, None).run();
            lost += u64::from(
                !is_live.unwrap_or_else(|why| panic!("seed {seed}, secret {has_secret}: {why}")),
            );
        }
        // Both endings must be common without a secret, or the faults would prove little.
        assert!(has_secret || (schedules / 10..schedules * 9 / 10).contains(&lost), "{lost} lost");
    }
}

#[test]
fn a_removed_lease_is_caught() {
    assert_eq!(
        first_violation(Sabotage::Lease),
        Some("two replicas were at Clover within one lease")
    );
}

#[test]
fn a_removed_recovery_is_caught() {
    assert_eq!(
        first_violation(Sabotage::Recovery),
        Some("a grant was lost in spite of the secret")
    );
}

fn first_violation(sabotage: Sabotage) -> Option<&'static str> {
    (0..SCHEDULES).find_map(|seed| Cluster::new(seed, true, Some(sabotage)).run().err())
}

/// A safeguard to take out of the replicas.
#[derive(Clone, Copy, PartialEq)]
enum Sabotage {
    Lease,
    Recovery,
}

struct Cluster {
    rng: fastrand::Rng,
    has_secret: bool,
    sabotage: Option<Sabotage>,
    /// Of a fault at each step. It differs by seed, so that quiet runs and storms both occur.
    chance: f64,
    now: i64,
    /// By time, then in order of posting.
    events: BTreeMap<(i64, u64), (usize, Event)>,
    posted: u64,
    replicas: Vec<Replica>,
    store: FakeStore,
    store_back_at: i64,
    clover: FakeClover,
    /// The process that was told the live refresh token, if its reply arrived.
    told: Option<u64>,
}

struct Replica {
    lifecycle: Lifecycle,
    /// Differs for every process.
    holder: u64,
    /// Names the wait or action that the driver is in. An outcome of any other is dropped.
    work: u64,
    is_acting: bool,
    frozen_until: i64,
    /// Which version of the grant it last leased, and when that lease ends.
    lease: Option<(Rank, i64)>,
    is_calling: bool,
}

enum Event {
    /// An action reaches the store or Clover, even if its sender has died since.
    Arrive(u64, Action),
    Finish(u64, Option<ActionResult>),
    News(Stored<Record>),
    List,
    Call,
}

impl Cluster {
    fn new(seed: u64, has_secret: bool, sabotage: Option<Sabotage>) -> Self {
        let (mut rng, mut clover) = (fastrand::Rng::with_seed(seed), FakeClover::default());
        let mut cluster = Self {
            chance: rng.f64().powi(2) / 8.0,
            store: FakeStore::holding(clover.issue(0)),
            rng,
            has_secret,
            sabotage,
            now: 0,
            events: BTreeMap::new(),
            posted: 0,
            replicas: Vec::new(),
            store_back_at: 0,
            clover,
            told: None,
        };
        for index in 0..3 {
            let replica = cluster.boot(index);
            cluster.replicas.push(replica);
            cluster.post(index, 1000, Event::Call);
        }
        cluster
    }

    /// Whether the grant is alive at the end, or the promise that was broken.
    fn run(mut self) -> Result<bool, &'static str> {
        while let Some(((time, _), (index, event))) =
            self.events.pop_first().filter(|((time, _), _)| *time < RUN_ENDS)
        {
            self.now = time;
            self.inject_fault(index);
            let frozen_until = self.replicas[index].frozen_until;
            if frozen_until > time {
                self.post_at(index, frozen_until, event);
            } else {
                self.deliver(index, event)?;
            }
        }
        let needs_consent = |replica: &Replica| {
            matches!(replica.lifecycle.token_error(), Some(TokenError::ConsentRequired(_)))
        };
        let serves = |replica: &Replica| {
            let issued = replica.lifecycle.summary().and_then(|summary| summary.refreshed_at);
            replica.lifecycle.token_error().is_none() && issued > Some(FAULTS_END + 2 * LEASE)
        };
        let is_remembered = self.replicas.iter().any(|replica| Some(replica.holder) == self.told);
        if self.replicas.iter().all(serves) {
            Ok(true)
        } else if self.has_secret {
            Err("a grant was lost in spite of the secret")
        } else if is_remembered || self.store.has_held(self.clover.live()) {
            Err("a grant was lost although its latest pair was known")
        } else if self.replicas.iter().all(needs_consent) {
            Ok(false)
        } else {
            Err("a grant was lost and the state does not say so")
        }
    }

    fn inject_fault(&mut self, index: usize) {
        if self.is_unlucky() {
            match self.rng.u8(..3) {
                0 => self.replicas[index] = self.boot(index),
                1 => self.replicas[index].frozen_until = self.now + self.rng.i64(0..3 * LEASE),
                _ => {
                    self.store_back_at =
                        self.store_back_at.max(self.now + self.rng.i64(0..2 * LEASE));
                    (0..3).for_each(|index| self.post(index, 500, Event::List));
                }
            }
        }
    }

    fn is_unlucky(&mut self) -> bool {
        self.now < FAULTS_END && self.rng.f64() < self.chance
    }

    fn boot(&mut self, index: usize) -> Replica {
        let (holder, is_shared) = (self.rng.u64(..), self.sabotage != Some(Sabotage::Lease));
        let config = LeaseConfig {
            holder,
            time: LeaseTime(Duration::from_millis(LEASE as u64)),
            is_store_shared: is_shared,
        };
        let mut lifecycle = Lifecycle::new(config, holder);
        let has_secret = self.has_secret && self.sabotage != Some(Sabotage::Recovery);
        lifecycle.set_secret(has_secret.then(|| Fingerprint::of("secret")));
        self.post(index, 1000, Event::List);
        Replica {
            lifecycle,
            holder,
            work: 0,
            is_acting: false,
            frozen_until: 0,
            lease: None,
            is_calling: false,
        }
    }

    fn deliver(&mut self, index: usize, event: Event) -> Result<(), &'static str> {
        let (now, replica) = (self.moment(), &mut self.replicas[index]);
        match event {
            Event::Arrive(work, action) => {
                let outcome = self.perform(index, work, action);
                self.post(index, 100, Event::Finish(work, Some(outcome)));
                return Ok(());
            }
            Event::Finish(work, outcome) if work == replica.work => {
                return self.advance(index, outcome);
            }
            Event::Finish(..) => {}
            Event::News(stored) => replica.lifecycle.observe(stored, now),
            Event::List if self.now < self.store_back_at => self.post(index, 1000, Event::List),
            Event::List => replica.lifecycle.reconcile(self.store.read(), now),
            Event::Call => {
                // Now and then Clover has refused the token, which forces a refresh out of turn.
                let refused = replica.lifecycle.published().filter(|_| self.rng.u8(..8) == 0);
                replica.lifecycle.begin_token_wait(
                    refused.map_or(Wanted::AnyToken, |token| Wanted::OtherThan(token.serial)),
                    now,
                );
                replica.lifecycle.reset_401_backoff();
                self.post(index, 6000, Event::Call);
            }
        }
        // As the driver does: an event ends a wait, and cuts short an action that it overtook.
        let replica = &self.replicas[index];
        if !replica.is_acting || replica.lifecycle.is_idle() {
            self.advance(index, None)
        } else {
            Ok(())
        }
    }

    fn advance(&mut self, index: usize, outcome: Option<ActionResult>) -> Result<(), &'static str> {
        let (now, work) = (self.moment(), self.rng.u64(1..));
        let replica = &mut self.replicas[index];
        let step = replica.lifecycle.advance(outcome, now);
        replica.work = work;
        replica.is_acting = matches!(step, Step::Do(_));
        replica.is_calling = matches!(step, Step::Do(Action::Request(_)));
        match step {
            Step::Wait(None) => {}
            Step::Wait(Some(delay)) => {
                self.post_at(index, self.now + millis(delay), Event::Finish(work, None))
            }
            Step::Do(action) => {
                if let Action::Write { record, .. } = &action {
                    replica.lease = record.lease.map(|lease| (record.grant.rank(), lease.until));
                }
                self.post(index, 100, Event::Arrive(work, action));
            }
        }
        // A lease is on one version: a late holder may still store a newer one, which is free to lease.
        let leases = self
            .replicas
            .iter()
            .filter(|replica| replica.is_calling)
            .filter_map(|replica| replica.lease);
        let leased: Vec<_> =
            leases.filter(|(_, until)| self.now < *until).map(|(rank, _)| rank).collect();
        match (1..leased.len()).any(|index| leased[..index].contains(&leased[index])) {
            true => Err("two replicas were at Clover within one lease"),
            false => Ok(()),
        }
    }

    fn perform(&mut self, index: usize, work: u64, action: Action) -> ActionResult {
        let away = || store::Error::Unavailable("simulated".into());
        let (is_away, is_reply_lost) = (self.now < self.store_back_at, self.is_unlucky());
        match action {
            Action::Queue => ActionResult::Permitted,
            Action::Read if is_away || is_reply_lost => ActionResult::Read(Err(away())),
            Action::Read => ActionResult::Read(Ok(self.store.read())),
            Action::Write { .. } if is_away => ActionResult::Written(Err(away())),
            Action::Write { expected, record } => {
                let version = self.store.write(expected, *record);
                for index in 0..3 {
                    if let Some(stored) = self.store.read().filter(|_| version.is_some()) {
                        self.post(index, 300, Event::News(stored));
                    }
                }
                ActionResult::Written(if is_reply_lost { Err(away()) } else { Ok(version) })
            }
            Action::Request(call) => {
                let reply = self.clover.answer(&call, self.now);
                if reply.is_ok() {
                    let replica = &self.replicas[index];
                    self.told = (!is_reply_lost && replica.work == work).then_some(replica.holder);
                }
                let lost = OauthError::inconclusive("simulated");
                ActionResult::Replied(
                    if is_reply_lost { Err(lost) } else { reply }.map_err(Rejection::Oauth),
                )
            }
        }
    }

    /// Posts an event for any time within `most` milliseconds.
    fn post(&mut self, index: usize, most: i64, event: Event) {
        let time = self.now + self.rng.i64(1..=most);
        self.post_at(index, time, event);
    }

    fn post_at(&mut self, index: usize, time: i64, event: Event) {
        self.posted += 1;
        self.events.insert((time, self.posted), (index, event));
    }

    fn moment(&self) -> Moment {
        Moment { wall: self.now, monotonic: self.now }
    }
}
