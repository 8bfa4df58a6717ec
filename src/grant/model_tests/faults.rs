//! What can go wrong at any step.

use super::cluster::{Cluster, Event, FAULTS_END, LEASE};

impl Cluster {
    pub(super) fn is_unlucky(&mut self) -> bool {
        self.now < FAULTS_END && self.rng.f64() < self.fault_chance
    }

    /// To replica `index`, or to what they all share.
    pub(super) fn inject_fault(&mut self, index: usize) {
        let lasts_until = self.now + self.rng.i64(0..3 * LEASE);
        match self.rng.u8(..8) {
            0 | 1 => self.replicas[index] = self.boot(index),
            2 | 3 => self.replicas[index].frozen_until = lasts_until,
            4 => self.store_back_at = self.store_back_at.max(lasts_until),
            5 => {
                self.store.forget(&mut self.rng);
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
            _ => self.post(index, 100, Event::Terminate),
        }
    }
}
