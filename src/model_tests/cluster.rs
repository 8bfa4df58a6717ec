//! The replicas and their drivers, as events in simulated time.

mod checks;
mod exemptions;
mod faults;
mod intake;
mod jobs;
mod outsiders;
mod start;
mod trace;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use self::exemptions::Exemption::{Disconnected, ForgotApplicationsTokens, TwoMigrations};
use self::intake::{Incoming, Outgoing, Running};
use self::jobs::{Passed, Working};
use self::outsiders::{Application, Operator};
use super::fakes::{FakeClover, FakeStore};
use crate::clock::{Moment, millis};
use crate::clover::Pair;
use crate::config::{LeaseTime, Policy, Seed};
use crate::grant::TokenError;
use crate::grant::lifecycle::{
    Action, ActionResult, LeaseConfig, LeaseWatch, Lifecycle, OauthRequest, Step, Upkeep, Wanted,
};
use crate::grant::record::{Rank, Record, compare};
use crate::model_tests::job::Need;
use crate::oauth::OauthError;
use crate::pace::Class;
use crate::secret::{AppSecret, RefreshToken};
use crate::store::{self, Stored};

const LEASE: i64 = 3_000;
/// About four rotations.
const FAULTS_END: i64 = 25_000;
/// By then every late reply has come, and every frozen replica has thawed.
const CALM: i64 = FAULTS_END + 5 * LEASE;
/// Time for the timed retries after each run of false refusals, and one more.
const RUN_ENDS: i64 = CALM + 15 * 60_000;

type Violation = &'static str;

/// A safeguard to take out of the replicas.
#[derive(Clone, Copy, PartialEq)]
pub enum Sabotage {
    Lease,
    Recovery,
    /// A refused seed is stored as a new grant.
    SeedRank,
    /// The store is listed only at the start, and news of an older record is ignored.
    Audit,
    /// A request is dropped at its deadline.
    LateReply,
    /// The ledger says of every token that a reply to it was lost.
    Evidence,
}

#[derive(Default)]
pub struct Cluster {
    rng: fastrand::Rng,
    has_secret: bool,
    seed: Option<Seed>,
    sabotage: Option<Sabotage>,
    /// The chance of a fault at each step. It differs by schedule, so that quiet runs and storms both occur.
    fault_chance: f64,
    now: i64,
    /// What is yet to happen, by time and then in order of posting. Each is for one process of one replica.
    events: BTreeMap<(i64, u64), (usize, u64, Event)>,
    posted: u64,
    replicas: Vec<Replica>,
    store: FakeStore,
    store_back_at: i64,
    clover: FakeClover,
    app: Option<Application>,
    /// The application's token was spent before the sidecar first saw it.
    is_app_stale: bool,
    /// The tokens that were spent by the application itself, of which the ledger can have no evidence.
    spent_by_application: Vec<String>,
    /// For this time the merchant is not in `proxy.take_over`, so the application gets its tokens.
    not_kept: Range<i64>,
    /// The policy outside that time, and the one during it.
    policies: Vec<Arc<Policy>>,
    /// The refresh tokens that the application has been handed back.
    handed_back: Vec<RefreshToken>,
    operator: Operator,
    /// The grant starts from a legacy token.
    is_migrating: bool,
    refusing_until: i64,
    false_refusal_runs: u32,
    has_snapshot_spent: bool,
    was_seed_refused: bool,
    /// A fault has just taken effect, so it is to blame for what is lost in this step.
    is_fault_to_blame: bool,
    /// A fault may have left the ledger saying that a reply to the intake was lost.
    may_have_lost_reply: bool,
    /// Print every step.
    pub trace: bool,
}

struct Replica {
    lifecycle: Lifecycle,
    /// Its `holder` differs for every process.
    config: LeaseConfig,
    watch: LeaseWatch,
    attempts: Vec<Running>,
    jobs: Vec<Working>,
    is_loaded: bool,
    /// Names the wait or action that the driver is in. A result of any other is dropped.
    work: u64,
    is_acting: bool,
    frozen_until: i64,
    /// Which copy of the grant it last leased, and when that lease ends.
    lease: Option<(Rank, i64)>,
    /// The lease that its latest request left under, until the reply.
    request_lease: Option<(Rank, i64)>,
    unanswered: u32,
    is_exiting: bool,
    has_checked_store: bool,
    is_check_outdated: bool,
}

enum Event {
    /// An action reaches the store, or a request Clover, even if its sender has died since.
    AtStore(u64, Action),
    AtClover(OauthRequest),
    Finish(u64, Option<ActionResult>),
    Reply(OauthRequest, Result<Pair, OauthError>),
    News(Stored<Record>),
    Audit,
    Call,
    Terminate,
    Application,
    Operator,
    Outgoing(Outgoing),
    Incoming(Incoming),
    /// What a job needs is done. A pass-through then reaches Clover, even if its sender has died since.
    Need(Need),
    Passed(Passed),
}

impl Replica {
    /// Whether custody and the intake have nothing to do, and no request is with Clover.
    fn is_quiet(&self) -> bool {
        self.unanswered == 0 && self.attempts.is_empty() && self.jobs.is_empty()
    }
}

impl Cluster {
    pub fn new(schedule: u64, has_secret: bool, sabotage: Option<Sabotage>) -> Self {
        let mut rng = fastrand::Rng::with_seed(schedule);
        let fault_chance = rng.f64().powi(2) / 8.0;
        let clover = FakeClover::new(10_000);
        let mut cluster =
            Self { rng, has_secret, sabotage, fault_chance, now: 1, clover, ..Self::default() };
        cluster.set_the_scene();
        for index in 0..3 {
            let replica = cluster.boot(index);
            cluster.replicas.push(replica);
        }
        cluster
    }

    /// Whether the grant is alive at the end, or the promise that was broken.
    pub fn run(mut self) -> Result<bool, Violation> {
        while let Some(((time, _), (index, holder, event))) = self.events.pop_first() {
            self.now = time;
            let replica = &self.replicas[index];
            let is_remote = matches!(
                event,
                Event::AtStore(..)
                    | Event::AtClover(_)
                    | Event::Outgoing(_)
                    | Event::Need(Need::Pass(..))
            );
            if replica.config.holder != holder && !is_remote {
                continue;
            }
            if replica.frozen_until > time && !is_remote {
                self.post_at(index, holder, replica.frozen_until, event);
                continue;
            }
            let was_savable = self.is_savable() || self.brings_working_token(&event);
            self.is_fault_to_blame = false;
            self.watch_for_lapsed_leases();
            let what = self.trace.then(|| event.describe());
            self.deliver(index, holder, event)?;
            if !is_remote {
                self.run_jobs(index)?;
            }
            if let Some(what) = what {
                self.print_step(index, &what);
            }
            self.check_revocation()?;
            self.check_stays_out()?;
            if was_savable
                && !self.is_fault_to_blame
                && self.is_grant_wanted()
                && !self.is_savable()
            {
                return Err("a replica discarded the last working token");
            }
            self.exit_if_done(index)?;
            if self.is_unlucky() {
                self.inject_fault(index)?;
            }
            if let Some(ending) = self.ending() {
                return ending;
            }
        }
        unreachable!("calls and audits never end")
    }

    /// Whether discarding a working token is wrong.
    fn is_grant_wanted(&self) -> bool {
        !self.is_exempt(&[Disconnected, TwoMigrations, ForgotApplicationsTokens])
    }

    fn policy(&self) -> &Arc<Policy> {
        &self.policies[usize::from(self.not_kept.contains(&self.now))]
    }

    /// Returns the App Secret, if the replicas can recover with one.
    fn secret(&self) -> Option<Arc<AppSecret>> {
        let can_recover = self.has_secret && self.sabotage != Some(Sabotage::Recovery);
        can_recover.then(|| Arc::new("secret".parse().unwrap()))
    }

    /// Gives the replica's lifecycle the record as it is now, unless the read fails.
    fn catch_up(&mut self, index: usize) -> Result<(), TokenError> {
        self.reach_store()?;
        if self.store.grant().is_some() {
            let now = self.moment();
            self.replicas[index].lifecycle.observe(self.store.read(), now);
        }
        Ok(())
    }

    fn reach_store(&mut self) -> Result<(), TokenError> {
        let is_up = self.now >= self.store_back_at && !self.is_unlucky();
        is_up.then_some(()).ok_or(TokenError::StoreUnavailable("simulated".into()))
    }

    fn boot(&mut self, index: usize) -> Replica {
        let holder = self.rng.u64(..);
        let config = LeaseConfig {
            holder,
            time: LeaseTime(Duration::from_millis(LEASE as u64)),
            is_store_shared: self.sabotage != Some(Sabotage::Lease),
        };
        let mut lifecycle = Lifecycle::new(config, holder);
        lifecycle.set_secret(self.secret());
        lifecycle.set_seed(self.seed.clone());
        for event in [Event::Audit, Event::Call, Event::Application, Event::Operator] {
            let time = self.now + self.rng.i64(1..=1000);
            self.post_at(index, holder, time, event);
        }
        Replica {
            lifecycle,
            config,
            watch: LeaseWatch::default(),
            attempts: Vec::new(),
            jobs: Vec::new(),
            is_loaded: false,
            work: 0,
            is_acting: false,
            frozen_until: 0,
            lease: None,
            request_lease: None,
            unanswered: 0,
            is_exiting: false,
            has_checked_store: false,
            is_check_outdated: false,
        }
    }

    /// As `App::drain` does. The next process takes its place at once.
    fn exit_if_done(&mut self, index: usize) -> Result<(), Violation> {
        let replica = &self.replicas[index];
        let has_checked = replica.has_checked_store || self.sabotage == Some(Sabotage::Audit);
        if replica.is_exiting && has_checked && replica.is_quiet() && replica.lifecycle.is_settled()
        {
            let is_answerable =
                self.is_grant_wanted() && self.is_savable() && !replica.is_check_outdated;
            self.replicas[index] = self.boot(index);
            if is_answerable && !self.is_savable() {
                return Err("a replica exited with the last working token");
            }
        }
        Ok(())
    }

    fn deliver(&mut self, index: usize, holder: u64, event: Event) -> Result<(), Violation> {
        let (now, is_auditing) = (self.moment(), self.sabotage != Some(Sabotage::Audit));
        let replica = &mut self.replicas[index];
        match event {
            Event::AtStore(work, action) => {
                let result = self.at_store(action);
                let time = self.now + self.rng.i64(1..=100);
                self.post_at(index, holder, time, Event::Finish(work, Some(result)));
                return Ok(());
            }
            Event::AtClover(request) => {
                let (reply, arrives_at) =
                    self.at_clover(index, holder, |clover| clover.answer(&request, now.wall));
                self.post_at(index, holder, arrives_at, Event::Reply(request, reply));
                return Ok(());
            }
            Event::Finish(work, result) if work == replica.work => {
                return self.advance(index, result);
            }
            Event::Outgoing(outgoing) => return self.on_outgoing(index, holder, outgoing),
            Event::Incoming(incoming) => self.on_incoming(index, incoming),
            Event::Application | Event::Operator if replica.is_exiting => {}
            Event::Application | Event::Operator if !replica.is_loaded => {
                self.post(index, 1000, event)
            }
            Event::Application => self.let_application_refresh(index),
            Event::Operator => self.let_operator_act(index),
            Event::Need(Need::Pass(request, sender)) => {
                self.pass(index, holder, &request, sender);
                return Ok(());
            }
            Event::Need(need) => self.meet(index, need),
            Event::Passed(passed) => passed.deliver(),
            Event::Finish(..) => {}
            Event::Reply(request, mut reply) => {
                if self.sabotage == Some(Sabotage::LateReply) && request.answer_by.has_passed(now) {
                    reply = Err(OauthError::inconclusive("hung up"));
                }
                replica.unanswered -= 1;
                replica.request_lease = None;
                replica.lifecycle.on_reply(request, reply, now);
            }
            Event::News(stored) => {
                let grant = stored.record.as_ref().ok().map(|record| &record.grant);
                if is_auditing || compare(grant, replica.lifecycle.held()).is_ge() {
                    replica.lifecycle.observe(Some(stored), now);
                }
            }
            Event::Audit if self.now < self.store_back_at => self.post(index, 1000, Event::Audit),
            Event::Audit => {
                replica.lifecycle.observe(self.store.read(), now);
                replica.has_checked_store = replica.is_exiting && replica.is_quiet();
                replica.is_check_outdated = false;
                replica.is_loaded = true;
                if is_auditing {
                    self.post_at(index, holder, self.now + LEASE, Event::Audit);
                }
            }
            Event::Call if replica.is_exiting => {}
            Event::Call => {
                // Now and then Clover has refused the token, which forces a refresh out of turn.
                let refused = replica.lifecycle.published().filter(|_| self.rng.u8(..8) == 0);
                let wanted = refused.map_or(Wanted::AnyToken, |(token, _)| {
                    Wanted::OtherThan(token.serial.unwrap())
                });
                replica.lifecycle.begin_token_wait(wanted, Class::Ordinary, now);
                replica.lifecycle.reset_401_cooldown();
                self.post(index, 6000, Event::Call);
            }
            Event::Terminate => {
                replica.is_exiting = true;
                let upkeep = if self.rng.bool() { Upkeep::Stopping } else { Upkeep::Exiting };
                replica.lifecycle.set_upkeep(upkeep);
            }
        }
        self.wake_driver(index)
    }

    /// As in the driver, an event ends a wait, and cuts short an action that it made pointless.
    fn wake_driver(&mut self, index: usize) -> Result<(), Violation> {
        let replica = &self.replicas[index];
        if !replica.is_acting || replica.lifecycle.is_idle() {
            self.advance(index, None)
        } else {
            Ok(())
        }
    }

    fn advance(&mut self, index: usize, result: Option<ActionResult>) -> Result<(), Violation> {
        let (now, work) = (self.moment(), self.rng.u64(1..));
        let replica = &mut self.replicas[index];
        let (step, holder) = (replica.lifecycle.advance(result, now), replica.config.holder);
        replica.work = work;
        replica.is_acting = matches!(step, Step::Do(_));
        self.finish_keeping(index);
        let replica = &mut self.replicas[index];
        match step {
            Step::Wait(None) => {}
            Step::Wait(Some(delay)) => {
                self.post_at(index, holder, self.now + millis(delay), Event::Finish(work, None))
            }
            Step::Do(action) => {
                if let Action::Write { record, .. } = &action {
                    replica.lease = record.lease.map(|lease| (record.grant.rank(), lease.until));
                    // A request that was given up on no longer has the lease.
                    replica.request_lease.take_if(|_| record.lease.is_none());
                }
                self.post(index, 100, Event::AtStore(work, action));
            }
            Step::Send(request) => {
                replica.unanswered += 1;
                replica.request_lease = replica.lease;
                self.post(index, 100, Event::AtClover(request));
                self.check_leases()?;
                return self.advance(index, None);
            }
            Step::HandOver(seed) => {
                self.spend_seed(index, seed);
                return self.advance(index, None);
            }
        }
        Ok(())
    }

    fn at_store(&mut self, action: Action) -> ActionResult {
        let down = || store::Error::Unavailable("simulated".into());
        let (is_down, is_reply_lost) = (self.now < self.store_back_at, self.is_unlucky());
        match action {
            Action::Queue => ActionResult::TurnCame,
            Action::Read if is_down || is_reply_lost => ActionResult::Read(Err(down())),
            Action::Read => ActionResult::Read(Ok(self.store.read())),
            Action::Write { .. } if is_down => ActionResult::Written(Err(down())),
            Action::Write { expected, mut record } => {
                if self.sabotage == Some(Sabotage::SeedRank) && record.grant.begun_at == 0 {
                    record.grant.begun_at = self.now;
                }
                let version = self.store.write(expected, *record);
                if let Some(stored) = self.store.read().filter(|_| version.is_some()) {
                    (0..3).for_each(|index| self.post(index, 300, Event::News(stored.clone())));
                }
                ActionResult::Written(if is_reply_lost { Err(down()) } else { Ok(version) })
            }
        }
    }

    /// Has Clover act on a request. Returns the reply, or the failure in its place, and when that arrives.
    fn at_clover<T>(
        &mut self,
        index: usize,
        holder: u64,
        act: impl FnOnce(&mut FakeClover) -> Result<T, OauthError>,
    ) -> (Result<T, OauthError>, i64) {
        let is_refusing = self.now < self.refusing_until;
        let reply = if is_refusing { Err(OauthError::Refused) } else { act(&mut self.clover) };
        let is_lost = self.is_unlucky();
        self.is_fault_to_blame = is_lost || self.replicas[index].config.holder != holder;
        let longest = if self.is_unlucky() { 4 * LEASE } else { 100 };
        let reply = if is_lost { Err(OauthError::inconclusive("simulated")) } else { reply };
        (reply, self.now + self.rng.i64(1..=longest))
    }

    /// Posts an event to the replica's present process, for any time within `most` milliseconds.
    fn post(&mut self, index: usize, most: i64, event: Event) {
        let time = self.now + self.rng.i64(1..=most);
        self.post_at(index, self.replicas[index].config.holder, time, event);
    }

    fn post_at(&mut self, index: usize, holder: u64, time: i64, event: Event) {
        self.posted += 1;
        self.events.insert((time, self.posted), (index, holder, event));
    }

    fn moment(&self) -> Moment {
        Moment { wall: self.now, monotonic: self.now }
    }
}
