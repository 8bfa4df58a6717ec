//! Performs the effects of the intake's attempts as events, each of which can be late, lost or refused.

use tokio::sync::oneshot::Sender;

use super::{Cluster, Event, LEASE, Sabotage, Violation};
use crate::grant::lifecycle::LeaseConfig;
use crate::grant::{ChangeError, TokenError};
use crate::intake::host::NoteError;
use crate::intake::ledger::{Change, Status};
use crate::intake::operator::seed_failure;
use crate::intake::{Credential, Outcome, Source};
use crate::model_tests::attempt::{Attempt, Effect, result_of_keeping};
use crate::oauth::{OauthError, Request};
use crate::secret::{Fingerprint, Placeholder};

/// An attempt in one of the replicas.
pub struct Running {
    pub attempt: Attempt,
    began_at: i64,
    /// The tokens and codes that Clover has given it, until it has passed them on.
    pub received: Vec<String>,
    /// It has stored its pair in the ledger, so it may end without passing that pair on.
    has_parked: bool,
    /// It has made a grant, and has yet to begin finishing its note.
    pub will_read_ledger: bool,
    /// It has given its pair to the lifecycle, whose `answer_epoch` was this then.
    keeping: Option<(u64, Sender<Result<(), ChangeError>>)>,
}

/// An effect on its way to the store or to Clover.
pub struct Outgoing {
    lease: LeaseConfig,
    token: Fingerprint,
    source: Source,
    pub effect: Effect,
}

/// An effect's result on its way back to the attempt.
pub struct Incoming {
    attempt: u64,
    /// The token or code that it holds.
    pub brings: Option<String>,
    is_false_refusal: bool,
    deliver: Box<dyn FnOnce()>,
}

impl Cluster {
    /// Does nothing if the process is at work on that token already.
    pub(super) fn start_attempt(
        &mut self,
        index: usize,
        source: Source,
        token: Credential,
        placeholder: Option<Placeholder>,
    ) -> Result<(), Violation> {
        let lease = LeaseConfig { holder: self.rng.u64(1..), ..self.replicas[index].config };
        let attempt = Attempt::new(source, token, placeholder, lease, self.secret());
        let (now, replica) = (self.moment(), &mut self.replicas[index]);
        if replica.attempts.iter().any(|running| running.attempt.token == attempt.token) {
            if source == Source::Seed {
                let busy = seed_failure(Err(ChangeError::Busy));
                replica.lifecycle.on_seed_report(attempt.token, busy, now);
            }
            return Ok(());
        }
        let running = Running {
            attempt,
            began_at: self.now,
            received: Vec::new(),
            has_parked: false,
            will_read_ledger: false,
            keeping: None,
        };
        replica.attempts.push(running);
        self.poll_attempt(index, lease.holder)
    }

    pub(super) fn on_incoming(
        &mut self,
        index: usize,
        incoming: Incoming,
    ) -> Result<(), Violation> {
        let Incoming { attempt, brings, is_false_refusal, deliver } = incoming;
        let Some(running) = self.running(index, attempt) else { return Ok(()) };
        running.received.extend(brings);
        // A migration's code lasts only minutes, so refusals of it cannot be waited out.
        let has_only_code = running.received.last().is_some_and(|it| it.starts_with("code"));
        if is_false_refusal && has_only_code {
            running.received.clear();
            self.is_fault_to_blame = true;
        }
        deliver();
        self.poll_attempt(index, attempt)
    }

    /// Tells each attempt whose pair the lifecycle has now tried to store.
    pub(super) fn finish_keeping(&mut self, index: usize) {
        let replica = &mut self.replicas[index];
        let (epoch, holder) = (replica.lifecycle.answer_epoch(), replica.config.holder);
        let mut results = Vec::new();
        for running in &mut replica.attempts {
            if let Some((_, sender)) = running.keeping.take_if(|(before, _)| *before != epoch) {
                let result = result_of_keeping(&replica.lifecycle);
                results.push(incoming(running.attempt.lease.holder, sender, result));
            }
        }
        for result in results {
            self.post_at(index, holder, self.now, Event::Incoming(result));
        }
    }

    /// An effect has reached the store or Clover, even if its process has died since.
    pub(super) fn on_outgoing(
        &mut self,
        index: usize,
        holder: u64,
        Outgoing { lease, token, source, effect }: Outgoing,
    ) -> Result<(), Violation> {
        let (attempt, now) = (lease.holder, self.now);
        let (result, arrives_at) = match effect {
            Effect::Note(change, sender) => {
                let (is_down, is_reply_lost) = (now < self.store_back_at, self.is_unlucky());
                let mut status = (!is_down).then(|| self.store.note(token, &change, &lease, now));
                // A dead process's last note cannot know that the store has lost what it had stored.
                self.is_fault_to_blame =
                    self.store.has_forgotten && self.running(index, attempt).is_none();
                if let (Change::Park(_), Some(_), Some(running)) =
                    (&change, &status, self.running(index, attempt))
                {
                    running.has_parked = true;
                }
                if let Some(Status::Ours(progress)) = &mut status {
                    progress.is_reply_lost |= self.sabotage == Some(Sabotage::Evidence);
                }
                let cause = TokenError::StoreUnavailable("simulated".into());
                let error = NoteError { cause, may_be_written: !is_down };
                let result = status.filter(|_| !is_reply_lost).ok_or(error);
                (incoming(attempt, sender, result), now + self.rng.i64(1..=100))
            }
            Effect::AskForPair(request, _, sender) => {
                let is_recovery = matches!(request, Request::Recovery(..));
                let is_justified =
                    self.may_have_lost_reply || self.store.ledger().parked(token).is_some();
                if is_recovery && source == Source::Takeover && !is_justified {
                    return Err("a takeover recovered a token that no sidecar had spent");
                }
                let (pair, at) = self.at_clover(index, holder, |it| it.give_pair(&request, now));
                let brings = pair.as_ref().ok().map(|pair| pair.refresh.expose().into());
                (Incoming { brings, ..self.clovers_reply(attempt, sender, pair) }, at)
            }
            Effect::Migrate(legacy, sender) => {
                let is_barred = now < self.may_migrate_from;
                let (code, at) = self.at_clover(index, holder, |clover| match is_barred {
                    true => Err(OauthError::Refused),
                    false => clover.migrate(&legacy),
                });
                let brings = code.as_ref().ok().map(|code| code.expose().into());
                (Incoming { brings, ..self.clovers_reply(attempt, sender, code) }, at)
            }
            Effect::AskOwner(bearer, sender) => {
                let (owner, at) = self.at_clover(index, holder, |clover| clover.owner(&bearer));
                (self.clovers_reply(attempt, sender, owner), at)
            }
            Effect::Keep(..) | Effect::Sleep(..) => unreachable!("they stay in the process"),
        };
        self.post_at(index, holder, arrives_at, Event::Incoming(result));
        Ok(())
    }

    /// Notes whether an attempt has now had its lease long enough for that to have run out.
    pub(super) fn watch_for_lapsed_leases(&mut self) {
        let mut attempts = self.replicas.iter().flat_map(|replica| &replica.attempts);
        self.may_have_lost_reply |= attempts.any(|running| running.began_at + LEASE <= self.now);
    }

    fn poll_attempt(&mut self, index: usize, id: u64) -> Result<(), Violation> {
        let (now, has_caller_gone, is_kept) = (self.now, self.is_unlucky(), self.is_kept());
        let replica = &mut self.replicas[index];
        let is_it = |running: &&mut Running| running.attempt.lease.holder == id;
        let Some(Running { attempt, received, has_parked, .. }) =
            replica.attempts.iter_mut().find(is_it)
        else {
            return Ok(());
        };
        attempt.has_caller_gone |= has_caller_gone && attempt.source == Source::Takeover;
        attempt.is_left_to_application = !is_kept;
        let effects = attempt.poll(&replica.lifecycle, now);
        let Attempt { lease, token, source, .. } = *attempt;
        let answer = attempt.take_answer().filter(|_| !attempt.has_caller_gone);
        if matches!(answer, Some(Ok(_))) {
            received.clear();
        }
        // If the store has lost the parked pair since, the attempt cannot know.
        self.is_fault_to_blame |= *has_parked && attempt.has_ended() && self.store.has_forgotten;
        for effect in effects {
            self.perform(index, Outgoing { lease, token, source, effect });
        }
        self.replicas[index].attempts.retain(|running| !running.attempt.has_ended());
        answer.map_or(Ok(()), |answer| self.on_answer(index, source, token, answer))
    }

    fn perform(&mut self, index: usize, outgoing: Outgoing) {
        let (attempt, now) = (outgoing.lease.holder, self.moment());
        let holder = self.replicas[index].config.holder;
        if let Some(running) = self.running(index, attempt) {
            match outgoing.effect {
                Effect::Keep(..) => running.will_read_ledger = true,
                Effect::Note(Change::Finish(_), _) => running.will_read_ledger = false,
                _ => {}
            }
        }
        let (result, delay) = match outgoing.effect {
            Effect::Sleep(delay, sender) => {
                (incoming(attempt, sender, ()), delay.as_millis() as i64)
            }
            Effect::AskForPair(_, Some(send_by), sender) if send_by.has_passed(now) => {
                (incoming(attempt, sender, Err(OauthError::not_sent("too late"))), 1)
            }
            Effect::Keep(new, sender) => {
                self.catch_up(index);
                let lifecycle = &mut self.replicas[index].lifecycle;
                let (connected, epoch) = (lifecycle.connect(*new, now), lifecycle.answer_epoch());
                if connected.is_ok() {
                    self.running(index, attempt).unwrap().keeping = Some((epoch, sender));
                    return;
                }
                (incoming(attempt, sender, Err(ChangeError::Unconfirmed)), 1)
            }
            _ => return self.post(index, 100, Event::Outgoing(outgoing)),
        };
        self.post_at(index, holder, self.now + delay, Event::Incoming(result));
    }

    fn on_answer(
        &mut self,
        index: usize,
        source: Source,
        token: Fingerprint,
        answer: Result<Outcome, ChangeError>,
    ) -> Result<(), Violation> {
        if let Ok(Outcome::Known(_)) = answer {
            self.catch_up(index);
        }
        let (now, lifecycle) = (self.moment(), &mut self.replicas[index].lifecycle);
        match (source, answer) {
            (Source::Seed, answer) => lifecycle.on_seed_report(token, seed_failure(answer), now),
            (Source::Import, Err(ChangeError::Unusable { reason, .. })) => {
                lifecycle.on_token_unusable(token, reason, now);
            }
            (Source::Takeover, Ok(Outcome::Returned { pair, .. })) => {
                // If the store has lost another attempt's lease, nothing shows that the pair is dead.
                self.is_fault_to_blame |= self.store.has_forgotten;
                self.give_to_application(&pair)
            }
            _ => {}
        }
        Ok(())
    }

    fn running(&mut self, index: usize, id: u64) -> Option<&mut Running> {
        self.replicas[index].attempts.iter_mut().find(|running| running.attempt.lease.holder == id)
    }

    fn clovers_reply<T: 'static>(
        &mut self,
        attempt: u64,
        sender: Sender<Result<T, OauthError>>,
        reply: Result<T, OauthError>,
    ) -> Incoming {
        self.may_have_lost_reply |= matches!(reply, Err(OauthError::Inconclusive(_)));
        Incoming {
            is_false_refusal: self.now < self.refusing_until,
            ..incoming(attempt, sender, reply)
        }
    }
}

fn incoming<T: 'static>(attempt: u64, sender: Sender<T>, result: T) -> Incoming {
    let deliver = Box::new(move || drop(sender.send(result)));
    Incoming { attempt, brings: None, is_false_refusal: false, deliver }
}
