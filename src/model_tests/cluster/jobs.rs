//! Runs custody's jobs in the replicas, and meets their needs as events, each of which can be late or fail.

use tokio::sync::oneshot::Sender;

use super::{Cluster, Event, Violation};
use crate::custody::Custody;
use crate::custody::commands::Exported;
use crate::custody::requests::TokenAnswer;
use crate::grant::{ChangeError, PendingSeed};
use crate::intake::ledger::Change;
use crate::model_tests::fakes::{brought_by, merchant, raw_reply};
use crate::model_tests::job::{FakeWorld, Job, Need, Progress};
use crate::oauth::{OauthError, RawReply, Request};
use crate::secret::Fingerprint;

pub struct Working {
    job: Job<Done>,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Seed,
    Import,
    Export,
    Refresh,
}

/// How a job has ended.
pub enum Done {
    Seed(Fingerprint, Result<(), ChangeError>),
    Import,
    Export(Result<Exported, ChangeError>),
    /// `was_alias` says that the store had the token as an alias when the application sent it.
    Refresh {
        answer: Result<TokenAnswer, ChangeError>,
        was_alias: bool,
    },
}

/// Clover's reply to a pass-through, on its way back to the job.
pub struct Passed {
    pub brings: Option<String>,
    reply: Result<RawReply, OauthError>,
    to: Sender<Result<RawReply, OauthError>>,
}

impl Passed {
    pub fn deliver(self) {
        let _ = self.to.send(self.reply);
    }
}

impl Cluster {
    pub(super) fn start_job(
        &mut self,
        index: usize,
        purpose: Purpose,
        work: impl AsyncFnOnce(&Custody<FakeWorld>) -> Done + 'static,
    ) {
        let job = Job::new(self.replicas[index].config, self.policy().clone(), self.secret(), work);
        self.replicas[index].jobs.push(Working { job, purpose });
    }

    /// Whether any replica has such a job.
    pub(super) fn is_under_way(&self, purpose: Purpose) -> bool {
        self.replicas.iter().flat_map(|replica| &replica.jobs).any(|job| job.purpose == purpose)
    }

    pub(super) fn spend_seed(&mut self, index: usize, seed: PendingSeed) {
        self.start_job(index, Purpose::Seed, async |custody| {
            Done::Seed(seed.id, custody.spend_seed(merchant(), seed).await)
        });
    }

    /// Lets the replica's jobs and its driver run until none of them has anything more to do.
    pub(super) fn run_jobs(&mut self, index: usize) -> Result<(), Violation> {
        let (now, mut next) = (self.moment(), 0);
        while next < self.replicas[index].jobs.len() {
            let (policy, replica) = (self.policy().clone(), &mut self.replicas[index]);
            let Progress { needs, has_acted, result } =
                replica.jobs[next].job.poll(&mut replica.lifecycle, &policy, now);
            needs.into_iter().for_each(|need| self.post(index, 50, Event::Need(need)));
            next = if has_acted || result.is_some() {
                if let Some(done) = result {
                    self.replicas[index].jobs.remove(next);
                    self.on_done(index, done)?;
                }
                self.wake_driver(index)?;
                0
            } else {
                next + 1
            };
        }
        Ok(())
    }

    pub(super) fn meet(&mut self, index: usize, need: Need) {
        match need {
            Need::CatchUp(to) => drop(to.send(self.catch_up(index))),
            Need::HasSent(token, to) => {
                drop(to.send(self.reach_store().map(|()| self.store.ledger().has_sent(token))))
            }
            Need::DropEvidence(token) => {
                if self.reach_store().is_ok() {
                    let replica = &mut self.replicas[index];
                    self.store.note(
                        token,
                        &Change::Forget,
                        &replica.config,
                        &mut replica.watch,
                        self.now,
                    );
                }
            }
            Need::TakeIn(offer, to) => self.start_attempt(index, *offer, to),
            Need::Pass(..) => unreachable!("it leaves the process"),
        }
    }

    pub(super) fn pass(
        &mut self,
        index: usize,
        holder: u64,
        request: &Request,
        to: Sender<Result<RawReply, OauthError>>,
    ) {
        let (now, live) = (self.now, self.clover.live.clone());
        let (given, arrives_at) = self.at_clover(index, holder, |clover| clover.give(request, now));
        if live != self.clover.live {
            self.spent_by_application.push(live);
        }

        let passed = Passed { brings: brought_by(&given), reply: raw_reply(given, now), to };
        self.post_at(index, holder, arrives_at, Event::Passed(passed));
    }

    fn on_done(&mut self, index: usize, done: Done) -> Result<(), Violation> {
        let now = self.moment();
        match done {
            Done::Seed(id, result) => {
                self.replicas[index].lifecycle.on_seed_report(id, result, now)
            }
            Done::Export(Ok(row)) => return self.on_exported(row),
            Done::Refresh { answer, was_alias } => return self.on_answered(answer, was_alias),
            Done::Import | Done::Export(Err(_)) => {}
        }
        Ok(())
    }
}
