//! A rotation, step by step: wait for a permit, read the record, lease it, ask Clover, write the
//! result, and only then serve it.
//!
//! Each `on_` method takes one action's result, and ends by starting the next action or by calling
//! [`Lifecycle::plan`].

use std::time::Duration;

use super::Lifecycle;
use super::seeds::Seeds;
use crate::clock::{Deadline, Moment};
use crate::clover::Pair;
use crate::grant::record::{Grant, Lapse, OauthRequest, Record, Tokens, compare};
use crate::grant::status::TokenError;
use crate::merchant::MerchantId;
use crate::oauth::OauthError;
use crate::store::{self, Stored, Version};

pub enum Step {
    Do(Action),
    /// Nothing to do until this much time has passed, or an event comes.
    Wait(Option<Duration>),
}

pub enum Action {
    /// Get a permit from the pacer. It comes first, so that queueing never eats into a lease.
    Queue,
    Read,
    /// Compare-and-swap.
    Write {
        expected: Option<Version>,
        record: Box<Record>,
    },
    Request(OauthRequest),
}

pub enum ActionResult {
    Permitted,
    Read(Result<Option<Stored<Record>>, store::Error>),
    /// With no version, someone else wrote first.
    Written(Result<Option<Version>, store::Error>),
    Replied(Result<Pair, Rejection>),
}

/// Why a request gave this merchant no pair.
pub enum Rejection {
    Oauth(OauthError),
    /// The seed turned out to be this other merchant's.
    WrongMerchant(MerchantId),
}

/// Which action is outstanding. `request_index` counts into [`Grant::requests`].
pub(super) enum Phase {
    Idle,
    Queueing { request_index: usize },
    Reading { has_permit: bool },
    Leasing { request_index: usize, send_by: Deadline },
    Requesting { request_index: usize, request: OauthRequest },
    Saving(Box<Grant>),
}

impl Lifecycle {
    /// Takes the result of the last action, and says what comes next.
    pub fn advance(&mut self, result: Option<ActionResult>, now: Moment) -> Step {
        use ActionResult::{Permitted, Read, Replied, Written};
        let phase = std::mem::replace(&mut self.phase, Phase::Idle);
        let Some(result) = result else { return self.plan(now) };
        match (phase, result) {
            (Phase::Queueing { request_index: 0 }, Permitted) => self.read_with_permit(),
            // If anyone has written since our last lease, the swap conflicts and we read then.
            (Phase::Queueing { request_index }, Permitted) => self.lease(request_index, now),
            (Phase::Reading { has_permit }, Read(Ok(stored))) => {
                self.on_read(stored, has_permit, now)
            }
            (Phase::Leasing { request_index, send_by }, Written(Ok(Some(version)))) => {
                self.record.note_written(version);
                self.on_leased(request_index, send_by, now)
            }
            (Phase::Leasing { .. }, Written(Ok(None))) => self.read_with_permit(),
            (Phase::Requesting { request_index, request }, Replied(reply)) => {
                self.on_reply(request_index, request, reply, now)
            }
            (Phase::Saving(grant), Written(written)) => self.on_saved(*grant, written, now),
            (Phase::Reading { .. }, Read(Err(error)))
            | (Phase::Leasing { .. }, Written(Err(error))) => {
                self.on_store_error(error.to_string(), now)
            }
            // An event came during the action, so its result is about a grant that is gone.
            _ => self.plan(now),
        }
    }

    /// Decides what to do when no action is outstanding.
    fn plan(&mut self, now: Moment) -> Step {
        self.demand.forget_if_abandoned(now);
        let rotate_at = self.next_rotation(now);
        let is_rotation_due = rotate_at.is_some_and(|at| at.has_passed(now));
        let has_to_write = self.record.is_unsaved() || self.next_seed().is_some();
        if !is_rotation_due && !has_to_write && !self.record.needs_read() {
            self.backoff.clear();
            self.answer_callers();
            return Step::Wait(rotate_at.map(|at| at.remaining(now)));
        }
        if let Some(delay) = self.backoff.delay(self.demand.is_waiting(), now) {
            if !self.backoff.is_first_quick_retry(delay) {
                self.answer_callers();
            }
            return Step::Wait(Some(delay));
        }
        if let Some(delay) = self.foreign_lease.delay(now) {
            return Step::Wait(Some(delay));
        }
        if is_rotation_due && !has_to_write { self.queue(0) } else { self.read() }
    }

    /// Tells those who wait that the present state is their answer.
    fn answer_callers(&mut self) {
        self.answer_epoch += 1;
    }

    /// When the next pair should be fetched, if ever.
    fn next_rotation(&self, now: Moment) -> Option<Deadline> {
        const AT_ONCE: Option<Deadline> = Some(Deadline::PAST);
        let held = self.held.as_ref().filter(|held| held.has_tokens())?;
        if let Some(lapse) = &held.lapse {
            return if self.lapse_retry.is_due(lapse) { AT_ONCE } else { None };
        }
        if self.demand.is_waiting() {
            return AT_ONCE;
        }
        if self.is_stopping {
            return None;
        }
        match &self.served {
            Some(served) => Some(served.refresh_at(self.usage.is_in_use(now))),
            None => AT_ONCE,
        }
    }

    fn on_read(&mut self, stored: Option<Stored<Record>>, has_permit: bool, now: Moment) -> Step {
        let was_asked_to_read = self.record.needs_read();
        let needs_resealing = stored.as_ref().is_some_and(|stored| stored.by_older_key);
        self.record.note_read(stored.as_ref());
        let Ok(record) = stored.map(|stored| stored.record).transpose() else {
            return self.on_unreadable(now);
        };
        if compare(record.as_ref().map(|record| &record.grant), self.held.as_ref()).is_lt() {
            self.record.mark_unsaved();
            return self.save_held(now);
        }
        let lease = record.as_ref().and_then(|record| record.lease);
        if let Some(record) = record {
            self.adopt(record.grant, now);
        }
        if let Some(seed) = self.next_seed() {
            let mut seeded = Grant::begin(self.held.as_ref(), Tokens::Seed(seed.clone()), now.wall);
            seeded.mark_used(seed);
            return self.save(seeded);
        }
        if let Some((lease, version)) = lease.zip(self.record.version())
            && self.foreign_lease.must_wait_for(lease, version, &self.lease_config, now)
        {
            // Whoever asked for this read wants the other replica's result.
            if was_asked_to_read {
                self.record.mark_needs_read();
            }
            return self.plan(now);
        }
        if has_permit && self.next_rotation(now).is_some_and(|at| at.has_passed(now)) {
            return self.lease(0, now);
        }
        if needs_resealing { self.save_held(now) } else { self.plan(now) }
    }

    /// The right key may still open the record, so only a disconnect overwrites it.
    fn on_unreadable(&mut self, now: Moment) -> Step {
        if self.record.is_unsaved() && self.held.as_ref().is_some_and(Grant::is_disconnected) {
            return self.save_held(now);
        }
        self.on_store_error(self.unreadable_record().unwrap_or_default(), now)
    }

    fn on_leased(&mut self, request_index: usize, send_by: Deadline, now: Moment) -> Step {
        if send_by.has_passed(now) {
            return self.on_store_error("the store took too long to confirm a lease".into(), now);
        }
        let Some(request) = self.requests().into_iter().nth(request_index) else {
            return self.save_held(now);
        };
        let phase = Phase::Requesting { request_index, request: request.clone() };
        self.start(phase, Action::Request(request))
    }

    fn on_reply(
        &mut self,
        request_index: usize,
        request: OauthRequest,
        reply: Result<Pair, Rejection>,
        now: Moment,
    ) -> Step {
        let is_last_request = request_index + 1 >= self.requests().len();
        let Some(held) = &mut self.held else { return self.plan(now) };
        match reply {
            Ok(pair) => {
                held.rotate(request, pair);
                self.record.mark_unsaved();
                self.lapse_retry.note_rotation();
            }
            Err(Rejection::Oauth(OauthError::Inconclusive { cause, retry_after })) => {
                let error = TokenError::TokenUnavailable(cause);
                self.backoff.fail(error, retry_after.unwrap_or_default(), &mut self.rng, now);
            }
            Err(Rejection::Oauth(OauthError::Refused)) if !is_last_request => {
                return self.queue(request_index + 1);
            }
            Err(Rejection::Oauth(OauthError::Refused)) => {
                let reason = match request {
                    OauthRequest::Refresh(_) => {
                        "Clover refused the refresh token, and recovery needs an App Secret"
                    }
                    OauthRequest::Recovery(_) => {
                        "Clover refused both the refresh token and its recovery"
                    }
                    OauthRequest::Migration(_) => "Clover refused to migrate the legacy token",
                };
                self.lapse(reason.into(), now);
            }
            Err(Rejection::WrongMerchant(owner)) => {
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
        written: Result<Option<Version>, store::Error>,
        now: Moment,
    ) -> Step {
        // Even if the write failed: the old token may have died with the refresh.
        self.serve_held_pair(now);
        match written {
            Ok(Some(version)) => {
                self.record.note_written(version);
                if compare(Some(&grant), self.held.as_ref()).is_ge() {
                    self.adopt(grant, now);
                }
                self.plan(now)
            }
            Ok(None) => self.read(),
            Err(error) => {
                if matches!(error, store::Error::Full(_)) && !self.record.has_ever_existed() {
                    self.turn_merchant_away();
                }
                self.on_store_error(error.to_string(), now)
            }
        }
    }

    /// A new merchant for whom the store has no room is refused, rather than served until a restart.
    fn turn_merchant_away(&mut self) {
        (self.held, self.served) = (None, None);
        self.seeds = Seeds::default();
        self.record.mark_saved();
    }

    fn on_store_error(&mut self, why: String, now: Moment) -> Step {
        self.backoff.fail(TokenError::StoreUnavailable(why), Duration::ZERO, &mut self.rng, now);
        self.plan(now)
    }

    fn lapse(&mut self, reason: String, now: Moment) {
        self.backoff.note_error(TokenError::ConsentRequired(reason.clone()), now);
        if let Some(held) = &mut self.held {
            held.lapse = Some(Lapse { reason, secret: self.lapse_retry.secret() });
        }
        self.record.mark_unsaved();
        self.lapse_retry.note_lapse();
    }

    fn requests(&self) -> Vec<OauthRequest> {
        let can_recover = self.lapse_retry.secret().is_some();
        self.held.as_ref().map(|held| held.requests(can_recover)).unwrap_or_default()
    }

    fn queue(&mut self, request_index: usize) -> Step {
        self.start(Phase::Queueing { request_index }, Action::Queue)
    }

    fn read(&mut self) -> Step {
        self.start(Phase::Reading { has_permit: false }, Action::Read)
    }

    fn read_with_permit(&mut self) -> Step {
        self.start(Phase::Reading { has_permit: true }, Action::Read)
    }

    /// Every request gets a lease of its own.
    fn lease(&mut self, request_index: usize, now: Moment) -> Step {
        let Some(grant) = self.held.clone() else { return self.plan(now) };
        let send_by = now.after(self.lease_config.time.to_send());
        let lease = Some(self.lease_config.new_lease(now));
        self.write(Phase::Leasing { request_index, send_by }, Record { grant, lease })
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
        record.grant.used_at = self.usage.used_at;
        let expected = self.record.version();
        self.start(phase, Action::Write { expected, record: Box::new(record) })
    }

    fn start(&mut self, phase: Phase, action: Action) -> Step {
        self.phase = phase;
        Step::Do(action)
    }
}
