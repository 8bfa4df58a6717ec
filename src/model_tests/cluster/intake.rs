//! Performs the effects of the intake's attempts as events, each of which can be late, lost or refused.

use tokio::sync::oneshot::Sender;

use super::exemptions::Exemption::StoreForgot;
use super::{Cluster, Event, LEASE, Sabotage, Violation};
use crate::custody::decide::settle;
use crate::grant::lifecycle::LeaseConfig;
use crate::grant::{ChangeError, TokenError};
use crate::intake::host::NoteError;
use crate::intake::ledger::{Change, Status};
use crate::intake::{Answer, Offer, Outcome, Owner, Terms};
use crate::model_tests::attempt::{Attempt, Effect};
use crate::model_tests::fakes::{brought_by, merchant, raw_reply};
use crate::model_tests::job::Need;
use crate::oauth::{OauthError, Request};
use crate::secret::Fingerprint;

/// An attempt in one of the replicas.
pub struct Running {
    pub attempt: Attempt,
    began_at: i64,
    /// The job that waits for the answer, until it has one or has given up.
    asker: Option<Sender<Answer>>,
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
    terms: Terms,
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
    /// The offer waits if the process is at work on that token already.
    pub(super) fn start_attempt(&mut self, index: usize, offer: Offer, asker: Sender<Answer>) {
        let lease = LeaseConfig { holder: self.rng.u64(1..), ..self.replicas[index].config };
        if self.replicas[index]
            .attempts
            .iter()
            .any(|running| Some(running.attempt.token) == offer.token_id())
        {
            return self.post(index, 1000, Event::Need(Need::TakeIn(offer.into(), asker)));
        }
        let (attempt, replica) = (Attempt::new(offer, lease), &mut self.replicas[index]);
        let running = Running {
            attempt,
            began_at: self.now,
            asker: Some(asker),
            received: Vec::new(),
            has_parked: false,
            will_read_ledger: false,
            keeping: None,
        };
        replica.attempts.push(running);
        self.poll_attempt(index, lease.holder)
    }

    pub(super) fn on_incoming(&mut self, index: usize, incoming: Incoming) {
        let Incoming { attempt, brings, is_false_refusal, deliver } = incoming;
        let Some(running) = self.running(index, attempt) else { return };
        running.received.extend(brings);
        // See `Exemption::Migration`.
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
                let result = replica.lifecycle.result_of_connecting(Some(running.attempt.token));
                running.received.retain(|_| result.is_err());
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
        Outgoing { lease, token, terms, effect }: Outgoing,
    ) -> Result<(), Violation> {
        let (attempt, now, has_forgotten) =
            (lease.holder, self.now, self.is_exempt(&[StoreForgot]));
        let (result, arrives_at) = match effect {
            Effect::Note(change, sender) => {
                let (is_down, is_reply_lost) = (now < self.store_back_at, self.is_unlucky());
                let watch = &mut self.replicas[index].watch;
                let mut status =
                    (!is_down).then(|| self.store.note(token, &change, &lease, watch, now));
                self.was_seed_refused |= matches!(change, Change::Refuse { .. });
                // A dead process's last note cannot know that the store has lost what it had stored.
                self.is_fault_to_blame = has_forgotten && self.running(index, attempt).is_none();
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
            Effect::Ask(request, _, sender) => {
                let has_evidence =
                    self.may_have_lost_reply || self.store.ledger().parked(token).is_some();
                if matches!(request, Request::Recovery(..)) && !terms.may_recover && !has_evidence {
                    return Err("a token was recovered that no sidecar had spent");
                }
                let (given, at) =
                    self.at_clover(index, holder, |clover| clover.give(&request, now));
                let brings = brought_by(&given);
                (
                    Incoming {
                        brings,
                        ..self.clovers_reply(attempt, sender, raw_reply(given, now))
                    },
                    at,
                )
            }

            Effect::AskOwner(bearer, sender) => {
                let (owner, at) = self.at_clover(index, holder, |clover| clover.owner(&bearer));
                (self.clovers_reply(attempt, sender, owner), at)
            }
            Effect::CatchUp(_) | Effect::Settle(_) | Effect::Keep(..) | Effect::Sleep(..) => {
                unreachable!("they stay in the process")
            }
        };
        self.post_at(index, holder, arrives_at, Event::Incoming(result));
        Ok(())
    }

    /// Notes whether an attempt has now had its lease long enough for that to have run out.
    pub(super) fn watch_for_lapsed_leases(&mut self) {
        let mut attempts = self.replicas.iter().flat_map(|replica| &replica.attempts);
        self.may_have_lost_reply |= attempts.any(|running| running.began_at + LEASE <= self.now);
    }

    fn poll_attempt(&mut self, index: usize, id: u64) {
        let (now, has_caller_gone) = (self.now, self.is_unlucky());
        let has_forgotten = self.is_exempt(&[StoreForgot]);
        let replica = &mut self.replicas[index];
        let is_it = |running: &&mut Running| running.attempt.lease.holder == id;
        let Some(Running { attempt, asker, received, has_parked, .. }) =
            replica.attempts.iter_mut().find(is_it)
        else {
            return;
        };
        attempt.has_caller_gone |= has_caller_gone && attempt.offer.caller.is_some();
        let effects = attempt.poll(&replica.lifecycle, now);
        let (lease, token, terms) = (attempt.lease, attempt.token, attempt.offer.terms);
        let answer = if attempt.has_caller_gone {
            Some(ChangeError::Slow.into())
        } else {
            attempt.take_answer()
        };
        if let Some(answer) = answer
            && let Some(sender) = asker.take()
        {
            if answer.result.is_ok() {
                received.clear();
            }
            // If the store has lost another attempt's lease, nothing shows that the pair is dead.
            self.is_fault_to_blame |=
                has_forgotten && matches!(answer.result, Ok(Outcome::Returned { .. }));
            let _ = sender.send(answer);
        }
        // If the store has lost the parked pair since, the attempt cannot know.
        self.is_fault_to_blame |= *has_parked && attempt.has_ended() && has_forgotten;
        for effect in effects {
            self.perform(index, Outgoing { lease, token, terms, effect });
        }
        self.replicas[index].attempts.retain(|running| !running.attempt.has_ended());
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
            Effect::Ask(_, Some(send_by), sender) if send_by.has_passed(now) => {
                (incoming(attempt, sender, Err(OauthError::not_sent("too late"))), 1)
            }
            Effect::CatchUp(sender) => (incoming(attempt, sender, self.catch_up(index)), 0),
            Effect::Settle(sender) => {
                let view = self.replicas[index].lifecycle.view(merchant(), now);
                let owner = Owner { view, token: Some(outgoing.token) };
                (incoming(attempt, sender, settle(self.policy(), outgoing.terms, &owner)), 0)
            }
            Effect::Keep(new, sender) => {
                let lifecycle = &mut self.replicas[index].lifecycle;
                let (connected, epoch) = (lifecycle.connect(*new, now), lifecycle.answer_epoch());
                if connected.is_ok() {
                    self.running(index, attempt).unwrap().keeping = Some((epoch, sender));
                    return;
                }
                (incoming(attempt, sender, connected), 1)
            }
            _ => return self.post(index, 100, Event::Outgoing(outgoing)),
        };
        self.post_at(index, holder, self.now + delay, Event::Incoming(result));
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
