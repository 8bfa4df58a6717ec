//! What can go wrong at any step.

use super::{Cluster, Event, FAULTS_END, LEASE};

impl Cluster {
    pub(super) fn is_unlucky(&mut self) -> bool {
        self.now < FAULTS_END && self.rng.f64() < self.fault_chance
    }

    /// Clover has accepted it, and the store has no grant of it yet.
    pub(super) fn holds_accepted_seed(&self, index: usize) -> bool {
        let lifecycle = &self.replicas[index].lifecycle;
        lifecycle.held().is_some_and(|held| match &held.seed {
            Some(seed) => seed.spent.is_some(),
            None => held.rotations == 0 && lifecycle.is_at_risk(),
        })
    }

    /// To replica `index`, or to what they all share.
    pub(super) fn inject_fault(&mut self, index: usize) {
        let lasts_until = self.now + self.rng.i64(0..3 * LEASE);
        match self.rng.u8(..8) {
            0 | 1 => self.replicas[index] = self.boot(index),
            2 | 3 => self.replicas[index].frozen_until = lasts_until,
            4 => self.store_back_at = self.store_back_at.max(lasts_until),
            5 => {
                let had_pair = self.store.grant().is_some_and(|grant| grant.pair.is_some());
                self.store.forget(&mut self.rng);
                let has_pair = self.store.grant().is_some_and(|grant| grant.pair.is_some());
                self.has_store_forgotten_opaque_seed |=
                    self.clover.is_opaque && had_pair && !has_pair;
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
