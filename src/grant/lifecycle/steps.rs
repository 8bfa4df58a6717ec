//! The road from one pair to the next: wait for a turn, read the record, lease it, call Clover,
//! write the result, and only then serve it.

use std::time::Duration;

use super::{DAY, Denial, Lifecycle, Trouble};
use crate::clock::{Deadline, Moment, millis};
use crate::clover::{Failure, Pair};
use crate::config::Seed;
use crate::grant::record::{Call, Grant, Lapse, Lease, Record, Tokens};
use crate::merchant::MerchantId;
use crate::store::{self, Stamp, Stored};
use crate::util::doubled;

const FIRST_RETRY: Duration = Duration::from_millis(200);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);
const SLOWEST_STORE_RETRY: Duration = Duration::from_secs(5);
const SLOWEST_RETRY_FOR_CALLER: Duration = Duration::from_secs(2);
/// News of another's result normally arrives sooner, through [`Lifecycle::observe`].
const LEASE_POLL: Duration = Duration::from_millis(500);

pub enum Step {
    Do(Action),
    /// Nothing to do until this much time has passed, or an event comes.
    Wait(Option<Duration>),
}

pub enum Action {
    /// Get a turn under the rate limits. It comes first, so that queueing never eats into a lease.
    Queue,
    Read,
    Write {
        expected: Option<Stamp>,
        record: Box<Record>,
    },
    Call(Call),
}

pub enum Outcome {
    Turn,
    Read(Result<Option<Stored<Record>>, store::Error>),
    /// With no stamp, someone else wrote first.
    Written(Result<Option<Stamp>, store::Error>),
    Called(Result<Pair, Rejection>),
}

pub enum Rejection {
    Clover(Failure),
    /// The seed turned out to be this other merchant's.
    Stranger(MerchantId),
}

/// Which action is outstanding. `attempt` indexes [`Grant::calls`].
pub(super) enum Phase {
    Resting,
    Queueing { attempt: usize },
    Reading { has_turn: bool },
    Leasing { attempt: usize, call_by: Deadline },
    Calling { attempt: usize, call: Call },
    Saving(Box<Grant>),
}

impl Lifecycle {
    /// Takes the outcome of the last action, and says what comes next.
    pub fn advance(&mut self, outcome: Option<Outcome>, now: Moment) -> Step {
        match (std::mem::replace(&mut self.phase, Phase::Resting), outcome) {
            (Phase::Queueing { attempt: 0 }, Some(Outcome::Turn)) => self.read(true),
            (Phase::Queueing { attempt }, Some(Outcome::Turn)) => self.lease(attempt, now),
            (Phase::Reading { has_turn }, Some(Outcome::Read(Ok(stored)))) => {
                self.on_read(stored, has_turn, now)
            }
            (Phase::Leasing { attempt, call_by }, Some(Outcome::Written(Ok(Some(stamp))))) => {
                self.stamp = Some(stamp);
                self.on_leased(attempt, call_by, now)
            }
            (Phase::Leasing { .. }, Some(Outcome::Written(Ok(None)))) => self.read(true),
            (Phase::Calling { attempt, call }, Some(Outcome::Called(result))) => {
                self.on_called(attempt, call, result, now)
            }
            (Phase::Saving(grant), Some(Outcome::Written(written))) => {
                self.on_saved(*grant, written, now)
            }
            (
                Phase::Reading { .. } | Phase::Leasing { .. },
                Some(Outcome::Read(Err(error)) | Outcome::Written(Err(error))),
            ) => self.on_store_error(error.to_string(), now),
            // An event overtook the action, so its outcome is about a grant that is gone.
            _ => self.plan(now),
        }
    }

    fn plan(&mut self, now: Moment) -> Step {
        self.is_needed &= !self.needed_until.has_passed(now);
        let rotation = self.rotation_due(now);
        let is_due = rotation.is_some_and(|due| due.has_passed(now));
        let has_store_work = self.is_unsaved || self.unused_seed().is_some();
        if !is_due && !has_store_work && !self.should_read {
            self.trouble = None;
            self.rests += 1;
            return Step::Wait(rotation.map(|due| due.remaining(now)));
        }
        if let Some(trouble) = &self.trouble {
            let retry_at =
                if self.is_needed { trouble.retry_for_caller_at } else { trouble.retry_at };
            if !retry_at.has_passed(now) {
                // Callers sit out one quick retry, so that a single lost reply never reaches them.
                self.rests += u64::from(trouble.count > 1 || retry_at.remaining(now) > FIRST_RETRY);
                return Step::Wait(Some(retry_at.remaining(now)));
            }
        }
        if !self.lease_poll_at.has_passed(now) {
            return Step::Wait(Some(self.lease_poll_at.remaining(now)));
        }
        if is_due && !has_store_work { self.queue(0) } else { self.read(false) }
    }

    /// When the next pair should be fetched, if ever.
    fn rotation_due(&self, now: Moment) -> Option<Deadline> {
        let held = self.held.as_ref().filter(|held| !matches!(held.tokens, Tokens::None))?;
        if let Some(lapse) = &held.lapse {
            let has_new_secret = self.secret.is_some() && self.secret != lapse.secret;
            return (has_new_secret && !self.has_retried_lapse).then_some(Deadline::PAST);
        }
        let is_in_use = now.wall < self.used_at + millis(DAY);
        match &self.serving {
            _ if self.is_needed => Some(Deadline::PAST),
            _ if self.is_stopping => None,
            None => Some(Deadline::PAST),
            Some(serving) if is_in_use => Some(serving.ahead.min(serving.keepalive)),
            Some(serving) => Some(serving.keepalive),
        }
    }

    /// A live grant always beats a seed, which may be stale.
    pub(super) fn unused_seed(&self) -> Option<&Seed> {
        let is_unused = |seed: &&Seed| {
            self.unreadable.is_none()
                && self.held.as_ref().is_none_or(|held| !held.is_alive() && !held.has_used(seed))
        };
        self.imported.iter().chain(&self.seed).find(is_unused)
    }

    fn on_read(&mut self, stored: Option<Stored<Record>>, has_turn: bool, now: Moment) -> Step {
        self.stamp = stored.as_ref().map(|stored| stored.stamp);
        self.was_ever_stored |= stored.is_some();
        self.unreadable = None;
        let by_older_key = stored.as_ref().is_some_and(|stored| stored.by_older_key);
        let was_asked_to_read = std::mem::take(&mut self.should_read);

        let mut lease = None;
        match stored.map(|stored| stored.record).transpose() {
            Err(why) => return self.on_unreadable(why, now),
            Ok(Some(record))
                if Some(record.grant.rank()) >= self.held.as_ref().map(Grant::rank) =>
            {
                lease = record.lease;
                self.adopt(record.grant, now);
            }
            Ok(_) if self.held.is_some() => {
                self.is_unsaved = true;
                return self.save_held(now);
            }
            Ok(_) => {}
        }
        if let Some(seed) = self.unused_seed() {
            let mut planted =
                Grant::begin(self.held.as_ref(), Tokens::Seed(seed.clone()), now.wall);
            planted.mark_used(seed);
            return self.save(planted);
        }
        if let Some(ends) = self.foreign_lease_end(lease, now) {
            self.should_read = was_asked_to_read;
            self.lease_poll_at = ends.min(now.after(LEASE_POLL));
            return self.plan(now);
        }
        if has_turn && self.rotation_due(now).is_some_and(|due| due.has_passed(now)) {
            return self.lease(0, now);
        }
        if by_older_key { self.save_held(now) } else { self.plan(now) }
    }

    /// The right key may still open the record, so only a disconnect overwrites it.
    fn on_unreadable(&mut self, why: String, now: Moment) -> Step {
        self.unreadable = Some(why);
        if self.is_unsaved && self.held.as_ref().is_some_and(Grant::is_disconnected) {
            return self.save_held(now);
        }
        self.on_store_error(self.unreadable_record().unwrap_or_default(), now)
    }

    /// When another process's lease ends, unless it has. Its clock may be far ahead of ours, so the
    /// wait is never longer than one lease from when we first saw it.
    fn foreign_lease_end(&mut self, lease: Option<Lease>, now: Moment) -> Option<Deadline> {
        let lease =
            lease.filter(|lease| self.rules.is_shared && lease.holder != self.rules.holder)?;
        let stamp = self.stamp?;
        let seen = self.foreign_lease.filter(|(seen, _)| *seen == stamp).map(|(_, ends)| ends);
        let ends = seen.unwrap_or_else(|| now.until(lease.until).min(now.after(self.rules.lease)));
        self.foreign_lease = Some((stamp, ends));
        (!ends.has_passed(now)).then_some(ends)
    }

    fn on_leased(&mut self, attempt: usize, call_by: Deadline, now: Moment) -> Step {
        if call_by.has_passed(now) {
            return self.on_store_error("the store took too long to confirm a lease".into(), now);
        }
        match self.calls().into_iter().nth(attempt) {
            Some(call) => {
                self.start(Phase::Calling { attempt, call: call.clone() }, Action::Call(call))
            }
            None => self.save_held(now),
        }
    }

    fn on_called(
        &mut self,
        attempt: usize,
        call: Call,
        result: Result<Pair, Rejection>,
        now: Moment,
    ) -> Step {
        let has_more_calls = attempt + 1 < self.calls().len();
        let Some(held) = &mut self.held else { return self.plan(now) };
        match result {
            Ok(pair) => {
                held.rotate(call, pair);
                self.is_unsaved = true;
                self.has_retried_lapse = false;
            }
            Err(Rejection::Clover(Failure::Unknown { cause, retry_after })) => {
                self.fail(Denial::TokenUnavailable(cause), retry_after, now);
            }
            Err(Rejection::Clover(Failure::Refused)) if has_more_calls => {
                return self.queue(attempt + 1);
            }
            Err(Rejection::Clover(Failure::Refused)) => {
                let reason = match call {
                    Call::Refresh(_) => {
                        "Clover refused the refresh token, and recovery needs an App Secret"
                    }
                    Call::Recover(_) => "Clover refused both the refresh token and its recovery",
                    Call::Migrate(_) => "Clover refused to migrate the legacy token",
                };
                self.lapse(reason.into(), now);
            }
            Err(Rejection::Stranger(owner)) => {
                held.tokens = Tokens::None;
                self.lapse(format!("the token that was given belongs to merchant {owner}"), now);
            }
        }
        // Whatever happened, this write also gives the lease back.
        self.save_held(now)
    }

    fn on_saved(
        &mut self,
        grant: Grant,
        written: Result<Option<Stamp>, store::Error>,
        now: Moment,
    ) -> Step {
        // Even if the write failed: the old token may have died with the refresh.
        self.serve(now);
        match written {
            Ok(Some(stamp)) => {
                self.stamp = Some(stamp);
                self.was_ever_stored = true;
                self.unreadable = None;
                if Some(grant.rank()) >= self.held.as_ref().map(Grant::rank) {
                    self.adopt(grant, now);
                }
                self.plan(now)
            }
            Ok(None) => self.read(false),
            Err(error) => {
                if matches!(error, store::Error::Full(_)) && !self.was_ever_stored {
                    (self.held, self.serving, self.is_unsaved) = (None, None, false);
                    (self.seed, self.imported) = (None, None);
                }
                self.on_store_error(error.to_string(), now)
            }
        }
    }

    fn on_store_error(&mut self, why: String, now: Moment) -> Step {
        self.fail(Denial::StoreUnavailable(why), None, now);
        self.plan(now)
    }

    fn fail(&mut self, denial: Denial, retry_after: Option<Duration>, now: Moment) {
        let count = self.trouble.as_ref().map_or(0, |trouble| trouble.count);
        let is_store = matches!(denial, Denial::StoreUnavailable(_));
        let slowest = if is_store { SLOWEST_STORE_RETRY } else { SLOWEST_RETRY };
        let delay = doubled(FIRST_RETRY, count, slowest).mul_f64(1.0 - self.rng.f64() / 4.0);
        let least = retry_after.unwrap_or_default();
        self.trouble = Some(Trouble {
            count: count.saturating_add(1),
            retry_at: now.after(delay.max(least)),
            retry_for_caller_at: now.after(delay.min(SLOWEST_RETRY_FOR_CALLER).max(least)),
        });
        self.last_error = Some((now.wall, denial));
    }

    fn lapse(&mut self, reason: String, now: Moment) {
        self.last_error = Some((now.wall, Denial::ConsentRequired(reason.clone())));
        if let Some(held) = &mut self.held {
            held.lapse = Some(Lapse { reason, secret: self.secret });
        }
        self.is_unsaved = true;
        self.has_retried_lapse = true;
    }

    fn calls(&self) -> Vec<Call> {
        self.held.as_ref().map(|held| held.calls(self.secret.is_some())).unwrap_or_default()
    }

    fn queue(&mut self, attempt: usize) -> Step {
        self.start(Phase::Queueing { attempt }, Action::Queue)
    }

    fn read(&mut self, has_turn: bool) -> Step {
        self.start(Phase::Reading { has_turn }, Action::Read)
    }

    /// Every call gets its own lease, and must leave in the first third: Clover has the other two.
    fn lease(&mut self, attempt: usize, now: Moment) -> Step {
        let Some(grant) = self.held.clone() else { return self.plan(now) };
        let lease = Lease { holder: self.rules.holder, until: now.wall + millis(self.rules.lease) };
        let phase = Phase::Leasing { attempt, call_by: now.after(self.rules.lease / 3) };
        self.write(phase, Record { grant, lease: Some(lease) })
    }

    fn save_held(&mut self, now: Moment) -> Step {
        match self.held.clone() {
            Some(held) => self.save(held),
            None => self.plan(now),
        }
    }

    fn save(&mut self, grant: Grant) -> Step {
        self.write(Phase::Saving(Box::new(grant.clone())), Record { grant, lease: None })
    }

    fn write(&mut self, phase: Phase, mut record: Record) -> Step {
        record.grant.used_at = self.used_at;
        self.start(phase, Action::Write { expected: self.stamp, record: Box::new(record) })
    }

    fn start(&mut self, phase: Phase, action: Action) -> Step {
        self.phase = phase;
        Step::Do(action)
    }
}
