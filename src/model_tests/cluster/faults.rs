//! What can go wrong at any step.

use super::{Cluster, Event, FAULTS_END, LEASE, Violation};
use crate::clock::{Moment, millis};
use crate::grant::lifecycle::{LeaseConfig, Lifecycle, Step};
use crate::model_tests::fakes::FakeStore;

/// This is many lives of an access token, and less than the time after which an unused grant is kept alive.
const SNAPSHOT_RUNS_FOR: i64 = 2 * 24 * 60 * 60 * 1000;

impl Cluster {
    pub(super) fn is_unlucky(&mut self) -> bool {
        self.now < FAULTS_END && self.rng.f64() < self.fault_chance
    }

    /// Makes something go wrong for the replica at `index`, or for what all replicas share.
    pub(super) fn inject_fault(&mut self, index: usize) -> Result<(), Violation> {
        let lasts_until = self.now + self.rng.i64(0..3 * LEASE);
        match self.rng.u8(..9) {
            0 | 1 => {
                self.may_have_lost_reply |= !self.replicas[index].attempts.is_empty();
                self.replicas[index] = self.boot(index);
            }
            2 | 3 => self.replicas[index].frozen_until = lasts_until,
            4 => self.store_back_at = self.store_back_at.max(lasts_until),
            5 => {
                self.store.forget(&mut self.rng);
                self.may_have_lost_reply = true;
                // No check can cover what happens after it.
                for replica in &mut self.replicas {
                    replica.is_check_outdated = replica.has_checked_store;
                }
            }
            // Runs that come close together use up the timed retries, which is why they are few.
            6 if self.false_refusal_runs < 2 => {
                self.false_refusal_runs += 1;
                self.refusing_until = self.now + 500;
            }
            8 => return self.start_on_snapshot(),
            _ => self.post(index, 100, Event::Terminate),
        }
        Ok(())
    }

    /// Starts a sidecar on a snapshot of the store, which nothing tells from the original, and lets it run
    /// for a while. An idle one must leave a live grant alone. One that gets a call spends the token, and
    /// the replicas must then recover it.
    fn start_on_snapshot(&mut self) -> Result<(), Violation> {
        let Some(grant) = self.store.grant().filter(|grant| grant.is_live()).cloned() else {
            return Ok(());
        };
        let (mut store, config) =
            (FakeStore::holding(grant), LeaseConfig { holder: 0, ..self.replicas[0].config });
        let (mut lifecycle, mut now, mut result) =
            (Lifecycle::new(config, self.rng.u64(..)), self.moment(), None);
        lifecycle.set_secret(self.secret());
        lifecycle.observe(store.read(), now);
        // A token that goes to someone else may be spent by them and the snapshot both, and then nobody recovers it.
        let is_busy = self.rng.bool() && !self.may_application_hold_grant();
        if is_busy {
            lifecycle.begin_probe(now);
        }
        while now.wall < self.now + SNAPSHOT_RUNS_FOR {
            result = match lifecycle.advance(result, now) {
                Step::Wait(delay) => {
                    let later = now.wall + delay.map_or(SNAPSHOT_RUNS_FOR, millis).max(1);
                    now = Moment { wall: later, monotonic: later };
                    None
                }
                Step::Do(action) => Some(store.perform(action)),
                Step::Send(request) if is_busy => {
                    self.has_snapshot_spent |= self.clover.answer(&request, self.now).is_ok();
                    break;
                }
                Step::HandOver(_) if is_busy => break,
                Step::Send(_) | Step::HandOver(_) => {
                    return Err("an idle sidecar on a snapshot spent a token");
                }
            };
        }
        Ok(())
    }
}
