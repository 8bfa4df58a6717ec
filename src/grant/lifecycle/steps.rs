//! A rotation, step by step: wait for a turn, read the record, lease it, ask Clover, write the
//! result, and only then serve it.
//!
//! Each `on_` method takes one action's result, and ends by starting the next action or by calling
//! [`Lifecycle::plan`].

use std::time::Duration;

use super::rotation::{InFlight, OauthRequest, Rotation};
use super::seeds::PendingSeed;
use super::served::keepalive_at;
use super::{Lifecycle, Upkeep};
use crate::clock::{Deadline, Moment};
use crate::grant::record::{Grant, Holder, Record, Tokens, compare};
use crate::grant::status::TokenError;
use crate::store::{self, Stored, Version};

/// What the driver must do next.
pub enum Step {
    /// Perform this action, and advance again with its result.
    Do(Action),
    /// Start this request, and advance again without waiting for it. Its reply is an event.
    Send(OauthRequest),
    /// Give this seed to the intake, and advance again without waiting for what it makes of it.
    HandOver(PendingSeed),
    /// Do nothing until this much time has passed or an event comes. With `None`, only an event
    /// ends the wait.
    Wait(Option<Duration>),
}

/// I/O that the driver performs and waits for.
pub enum Action {
    /// Wait for a turn to rotate. The turn comes before the lease, so that time in the queue does
    /// not use the lease up.
    Queue,
    /// Read the merchant's record.
    Read,
    /// Write the record, provided that the store still has the `expected` version. `None` expects
    /// no record.
    Write { expected: Option<Version>, record: Box<Record> },
}

/// The outcome of an [`Action`], which the driver passes to [`Lifecycle::advance`].
#[expect(clippy::large_enum_variant, reason = "it is handed over at once, and never kept")]
pub enum ActionResult {
    TurnCame,
    Read(Result<Option<Stored<Record>>, store::Error>),
    /// A write ended. It gives the record's new version, or `Ok(None)` if the store did not have
    /// the expected one.
    Written(Result<Option<Version>, store::Error>),
}

/// Which action is outstanding.
#[derive(Default)]
pub(super) enum Phase {
    /// No action is outstanding, although a request to Clover may be in flight.
    #[default]
    Idle,
    /// The driver is waiting for a turn.
    Queueing,
    /// The record is being read. Only a read that follows a turn may lead to a lease and a request.
    Reading { has_turn: bool },
    /// A lease is being written. If the store confirms it after `send_by`, too little of it is left
    /// and no request is sent. `was_unspent` is false if a sidecar may have sent the token before.
    Leasing { send_by: Deadline, was_unspent: bool },
    /// This grant is being written, perhaps for the first edit.
    Saving { grant: Box<Grant>, is_edit: bool },
}

impl Lifecycle {
    /// Takes the result of the last action, and says what comes next.
    pub fn advance(&mut self, result: Option<ActionResult>, now: Moment) -> Step {
        use ActionResult::{Read, TurnCame, Written};
        let phase = std::mem::take(&mut self.phase);
        let Some(result) = result else { return self.plan(now) };
        match (phase, result) {
            (Phase::Queueing, TurnCame) | (Phase::Leasing { .. }, Written(Ok(None))) => {
                self.read(true)
            }
            (Phase::Reading { has_turn }, Read(Ok(stored))) => self.on_read(stored, has_turn, now),
            (Phase::Leasing { send_by, was_unspent }, Written(Ok(Some(version)))) => {
                self.record.note_written(version);
                self.on_leased(send_by, was_unspent, now)
            }
            (Phase::Saving { grant, is_edit }, Written(written)) => {
                if is_edit && matches!(written, Ok(Some(_))) {
                    self.end_edit(Ok(*grant.clone()));
                }
                self.on_saved(*grant, written, now)
            }
            (Phase::Reading { .. }, Read(Err(error)))
            | (Phase::Leasing { .. }, Written(Err(error))) => {
                self.on_store_error(error.to_string(), now)
            }
            // An event aborted the action, so its result is ignored.
            _ => self.plan(now),
        }
    }

    /// Decides what to do when no action is outstanding.
    fn plan(&mut self, now: Moment) -> Step {
        self.demand.forget_if_abandoned(now);

        if let Some(in_flight) = self.in_flight() {
            if !in_flight.answer_by.has_passed(now) {
                return Step::Wait(Some(in_flight.answer_by.remaining(now)));
            }
            self.on_overdue(now);
        }
        if self.rotation.is_none() && self.renew_lease_at.is_some() {
            // The rotation has ended. One write both stores its result and gives the lease back.
            return self.save_held(now);
        }

        let next_at = self.next_request(now).or(self.renew_lease_at);
        let is_due = next_at.is_some_and(|at| at.has_passed(now));
        let seed_at = self.seed_due_at(now);
        let has_to_write = self.record.is_unsaved || !self.edits.is_empty();
        // A seed is handed over only after a read has shown that the merchant still has no grant.
        let has_to_read = self.record.needs_read() || seed_at.is_some_and(|at| at.has_passed(now));
        if !is_due && !has_to_write && !has_to_read {
            if self.rotation.is_none() {
                self.backoff.clear();
            }
            if !self.is_seed_worth_waiting_for(now) {
                self.answer_callers();
            }
            return Step::Wait(next_at.iter().chain(&seed_at).map(|at| at.remaining(now)).min());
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
        if self.is_request_due(now) && !has_to_write {
            self.start(Phase::Queueing, Action::Queue)
        } else {
            self.read(false)
        }
    }

    /// Tells everyone who is waiting on the lifecycle that its present state is their answer.
    fn answer_callers(&mut self) {
        self.answer_epoch += 1;
    }

    /// Returns the request whose reply the rotation is waiting for.
    pub(super) fn in_flight(&self) -> Option<InFlight> {
        self.rotation.as_ref()?.in_flight
    }

    /// Handles a request that Clover has not answered in time.
    ///
    /// If recovery can replace the reply, the rotation is given up and tried again. If it cannot,
    /// the waiting callers are answered, but the rotation keeps its lease until the reply comes.
    fn on_overdue(&mut self, now: Moment) {
        let in_flight = self.rotation.as_mut().and_then(|rotation| rotation.in_flight.as_mut());
        let Some(in_flight) = in_flight.filter(|in_flight| !in_flight.is_overdue) else { return };
        in_flight.is_overdue = true;
        let cause =
            format!("Clover did not answer within {:.0?}", self.lease_config.time.to_answer());
        if in_flight.is_irreplaceable {
            self.back_off(cause, None, now);
            self.answer_callers();
        } else {
            self.give_up_rotation(cause, None, now);
        }
    }

    fn is_request_due(&self, now: Moment) -> bool {
        self.next_request(now).is_some_and(|at| at.has_passed(now))
    }

    /// Returns when the next request to Clover is due, or `None` if none is planned.
    fn next_request(&self, now: Moment) -> Option<Deadline> {
        const AT_ONCE: Option<Deadline> = Some(Deadline::PAST);
        if let Some(rotation) = &self.rotation {
            return if rotation.in_flight.is_some() { None } else { AT_ONCE };
        }
        let held = self.held.as_ref().filter(|held| held.own_pair().is_some())?;
        let is_wanted =
            self.demand.is_waiting() && held.lapse.is_none() && self.upkeep != Upkeep::Exiting;
        if is_wanted {
            return AT_ONCE;
        }
        if self.upkeep != Upkeep::KeepFresh {
            return None;
        }
        if let Some(lapse) = &held.lapse {
            let secret = self.secret.as_ref().map(|secret| secret.fingerprint());
            return lapse.next_retry(secret).map(|at| now.until(at));
        }
        if self.backoff.owes_refresh {
            return AT_ONCE;
        }
        let (pair, is_in_use) = (held.latest_pair()?, self.usage.is_in_use(now));
        match &self.served {
            Some(served) if pair.access.is_some() => Some(served.refresh_at(is_in_use)),
            _ if is_in_use => AT_ONCE,
            _ => Some(keepalive_at(pair, now)),
        }
    }

    /// Compares the record that was just read with the held grant, and takes the first step that
    /// applies: repair the record, write a change, wait for another replica's lease, hand a seed
    /// over, or take or renew a lease.
    fn on_read(&mut self, stored: Option<Stored<Record>>, has_turn: bool, now: Moment) -> Step {
        let was_asked_to_read = self.record.is_read_wanted;
        self.record.note_read(stored.as_ref());
        let Ok(mut record) = stored.map(|stored| stored.record).transpose() else {
            return self.on_unreadable(now);
        };
        let is_raised = self.settle_rivalry(record.as_mut().map(|record| &mut record.grant));
        if compare(record.as_ref().map(|record| &record.grant), self.held.as_ref()).is_lt() {
            if let Some(record) = &record {
                self.learn_from(&record.grant);
                self.note_rival_rotation(record);
                self.note_stale_hand_back(&record.grant, now);
            }
            self.record.is_unsaved = true;
            return self.save_held(now);
        }
        let lease = record.as_ref().and_then(|record| record.lease);
        if let Some(record) = record {
            let is_news = compare(Some(&record.grant), self.held.as_ref()).is_gt();
            self.adopt(record.grant, now);
            self.record.is_unsaved |= is_raised;
            if is_news && self.upkeep >= Upkeep::Stopping {
                // This read may have begun before the audit that precedes an exit, so that audit
                // did not check this grant. Read again, to make sure that the store still has it.
                self.record.mark_doubtful();
            }
        }
        let edited = self.edited_grant(lease.is_some(), now.wall);
        let is_edit = edited.is_some();
        if let Some(grant) = edited.or(self.held.clone().filter(|_| self.record.is_unsaved)) {
            if lease.is_some_and(|lease| lease.holder != self.lease_config.holder) {
                // Another replica has taken the lease. Forget ours, so that our next write does not
                // erase theirs.
                self.lose_lease();
            }
            // The write keeps the record's lease. It does not change the tokens, so the rotation
            // that holds the lease can go on.
            return self.write(
                Phase::Saving { grant: grant.clone().into(), is_edit },
                Record { grant, lease },
            );
        }
        let foreign_lease_ends = self.foreign_lease.observe(lease, &self.lease_config, now);
        if let Some(ends) = foreign_lease_ends.filter(|ends| !ends.has_passed(now)) {
            self.foreign_lease.wait(ends, now);
            // Another replica holds the lease, so ours, if we had one, has run out. A pair that our
            // request still brings is kept.
            self.lose_lease();
            // The caller who asked for this read wants the other replica's result, so read again
            // after the wait.
            self.record.is_read_wanted |= was_asked_to_read;
            return self.plan(now);
        }
        self.may_be_behind |= foreign_lease_ends.is_some();
        if let Some(seed) = self.take_due_seed(now) {
            return Step::HandOver(seed);
        }
        if has_turn && self.is_request_due(now) {
            return self.lease(now);
        }
        let must_renew_lease = self.renew_lease_at.is_some_and(|at| at.has_passed(now));
        if must_renew_lease { self.save_held(now) } else { self.plan(now) }
    }

    /// Notes that the held pair may be dead, if another replica has been rotating the earlier pair in
    /// `record`. That replica's recovery would have killed ours, which then must not be exported.
    fn note_rival_rotation(&mut self, record: &Record) {
        let is_our_lease = record.lease.is_some_and(|it| it.holder == self.lease_config.holder);
        if let Some(held) = self.held.as_mut().filter(|held| held.own_pair().is_some()) {
            let is_same_grant = held.rank().is_same_grant(record.grant.rank());
            held.may_be_spent |= is_same_grant && record.grant.may_be_spent && !is_our_lease;
        }
    }

    /// Makes an alias of a spent token that was handed back from a store that had been rolled back. The
    /// application's next refresh then earns it the live pair.
    fn note_stale_hand_back(&mut self, earlier: &Grant, now: Moment) {
        let token = earlier.given_token().filter(|_| earlier.holder == Holder::Application);
        if let Some((held, token)) = self.held.as_mut().zip(token)
            && held.rank().is_same_grant(earlier.rank())
            && !held.rank().is_at_same_rotation(earlier.rank())
        {
            held.placeholder.add_alias(token, now.wall);
        }
    }

    /// Handles a record that cannot be opened. Different settings may still open it, so it is
    /// overwritten only if it is repairable, or by a disconnect.
    fn on_unreadable(&mut self, now: Moment) -> Step {
        if let Some(held) = &self.held {
            let is_disconnecting = self.record.is_unsaved && held.is_disconnected();
            if !matches!(held.tokens, Tokens::None) && self.record.has_changed_since_sound() {
                self.record.is_unsaved = true;
            }
            if is_disconnecting || self.is_record_repairable() {
                return self.save_held(now);
            }
        }
        self.on_store_error(self.unreadable_record().unwrap_or_default(), now)
    }

    /// Sends the rotation's next request under the lease that was just stored. It starts a rotation
    /// if none is under way.
    fn on_leased(&mut self, send_by: Deadline, was_unspent: bool, now: Moment) -> Step {
        if send_by.has_passed(now) {
            return self.on_store_error("the store took too long to confirm a lease".into(), now);
        }
        if self.upkeep == Upkeep::Exiting && self.rotation.is_none() {
            return self.plan(now);
        }
        let Some(held @ Grant { tokens: Tokens::Pair { pair, .. }, .. }) = &self.held else {
            return self.plan(now);
        };
        let rotation = self
            .rotation
            .get_or_insert_with(|| Rotation::new(pair, self.secret.as_ref(), was_unspent).into());
        let answer_by = now.after(self.lease_config.time.to_answer());
        match rotation.send_next(self.rng.u64(..), held, now.wall, answer_by) {
            Some(request) => {
                self.unanswered += 1;
                self.forced_refresh_cooldown.on_request_sent(now);
                Step::Send(request)
            }
            None => {
                self.rotation = None;
                self.plan(now)
            }
        }
    }

    /// Takes the result of writing `grant`. If another write came first, the record is read again.
    fn on_saved(
        &mut self,
        grant: Grant,
        written: Result<Option<Version>, store::Error>,
        now: Moment,
    ) -> Step {
        match written {
            Ok(Some(version)) => {
                self.record.note_written(version);
                if compare(Some(&grant), self.held.as_ref()).is_ge() {
                    self.adopt(grant, now);
                }
                self.plan(now)
            }
            Ok(None) => self.read(false),
            Err(error) => {
                if matches!(error, store::Error::Full(_)) && !self.record.has_ever_existed() {
                    self.turn_merchant_away();
                }
                self.on_store_error(error.to_string(), now)
            }
        }
    }

    /// Drops the grant of a new merchant for whom the store has no room. Serving it would only last
    /// until the next restart, so the merchant is refused at once.
    fn turn_merchant_away(&mut self) {
        (self.held, self.served) = (None, None);
        self.record.is_unsaved = false;
    }

    /// Backs off after a failure of the store, and fails the pending edits.
    fn on_store_error(&mut self, why: String, now: Moment) -> Step {
        // A new pair is served even though it is not stored, because the old access token may have
        // stopped working.
        self.serve_held_pair(now);
        while !self.edits.is_empty() {
            self.end_edit(Err(TokenError::StoreUnavailable(why.clone()).into()));
        }
        // Until the pair is stored, another replica may recover the token that it came from.
        let is_exposed = self.record.is_unsaved && self.lease_config.is_store_shared;
        if let Some(held) =
            self.held.as_mut().filter(|it| it.own_pair().is_some() && it.rotations == 0)
        {
            held.may_be_spent |= is_exposed && held.made_from.is_some();
        }
        if self.in_flight().is_some() {
            // The write that was to renew the lease may not have happened, so the renewal is due
            // again.
            self.renew_lease_at = Some(Deadline::PAST);
        } else {
            self.lose_lease();
        }
        self.backoff.owes_refresh |= self.is_request_due(now);
        self.backoff.fail(TokenError::StoreUnavailable(why), Duration::ZERO, &mut self.rng, now);
        self.plan(now)
    }

    /// Forgets our lease, and ends the rotation unless it is waiting for a reply.
    fn lose_lease(&mut self) {
        self.renew_lease_at = None;
        self.rotation.take_if(|rotation| rotation.in_flight.is_none());
    }

    fn read(&mut self, has_turn: bool) -> Step {
        self.record.begin_read();
        self.start(Phase::Reading { has_turn }, Action::Read)
    }

    /// Writes a new lease, so that every request has a whole lease of its own. The same write marks
    /// the refresh token as possibly spent, in case this process dies before it stores the reply.
    fn lease(&mut self, now: Moment) -> Step {
        let Some(held) = &mut self.held else { return self.plan(now) };
        let was_unspent = !std::mem::replace(&mut held.may_be_spent, true);
        let grant = held.clone();
        let send_by = now.after(self.lease_config.time.to_send());
        self.renew_lease_at = Some(send_by);
        let lease = Some(self.lease_config.lease_from(now.wall));
        self.write(Phase::Leasing { send_by, was_unspent }, Record { grant, lease })
    }

    /// Writes the held grant. During a rotation that renews the lease, and otherwise it gives the
    /// lease back.
    fn save_held(&mut self, now: Moment) -> Step {
        self.renew_lease_at = None;
        let Some(grant) = self.held.clone() else { return self.plan(now) };
        self.renew_lease_at =
            self.rotation.as_ref().map(|_| now.after(self.lease_config.time.to_send()));
        let lease = self.renew_lease_at.map(|_| self.lease_config.lease_from(now.wall));
        self.write(
            Phase::Saving { grant: grant.clone().into(), is_edit: false },
            Record { grant, lease },
        )
    }

    fn write(&mut self, phase: Phase, record: Record) -> Step {
        let expected = self.record.version;
        self.start(phase, Action::Write { expected, record: Box::new(record) })
    }

    fn start(&mut self, phase: Phase, action: Action) -> Step {
        self.phase = phase;
        Step::Do(action)
    }
}
