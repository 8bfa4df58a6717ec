//! Leases, which let one replica at a time send a grant's tokens to Clover.

use std::time::Duration;

use crate::clock::{Deadline, Moment, UnixMillis, millis};
use crate::config::LeaseTime;
use crate::grant::record::Lease;

/// How often the record is read while another replica holds the lease. Polling is a fallback, since
/// the store normally announces that replica's result sooner.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// How many leases of others a [`LeaseWatch`] times at once.
const MOST_WATCHED: usize = 256;

/// How this process takes leases. It is the same for every merchant.
#[derive(Clone, Copy, Debug, Default)]
pub struct LeaseConfig {
    /// The random number that names this process in its leases.
    pub holder: u64,
    pub time: LeaseTime,
    /// Whether other live processes may use the store. If not, a lease with another holder was left
    /// by a dead process, and is ignored.
    pub is_store_shared: bool,
}

impl LeaseConfig {
    /// Returns a whole lease of this process's that starts at `now`.
    pub fn lease_from(&self, now: UnixMillis) -> Lease {
        Lease { holder: self.holder, until: now + millis(self.time.whole()) }
    }
}

/// Times other processes' leases on this process's clock. Their clocks may be wrong, so the time in a
/// lease only tells it from the next, and each lasts a whole lease of ours from when we first see it.
#[derive(Default)]
pub struct LeaseWatch(Vec<(Lease, Deadline)>);

impl LeaseWatch {
    /// Returns when the lease ends, if it is another process's and that process may be alive.
    pub fn end_of(&mut self, lease: Lease, config: &LeaseConfig, now: Moment) -> Option<Deadline> {
        if !config.is_store_shared || lease.holder == config.holder {
            return None;
        }
        if self.0.iter().all(|(seen, _)| *seen != lease) {
            self.0.insert(0, (lease, now.after(config.time.whole())));
            self.0.truncate(MOST_WATCHED);
        }
        self.0.iter().find(|(seen, _)| *seen == lease).map(|(_, ends)| *ends)
    }
}

/// Waits out a lease that another process holds.
#[derive(Default)]
pub struct ForeignLease {
    watch: LeaseWatch,
    /// When the record may next be read.
    next_poll: Deadline,
}

impl ForeignLease {
    /// Takes the lease that the record was seen with, and returns its end if it is another process's.
    pub fn observe(
        &mut self,
        lease: Option<Lease>,
        config: &LeaseConfig,
        now: Moment,
    ) -> Option<Deadline> {
        if lease.is_none() {
            *self = Self::default();
        }
        self.watch.end_of(lease?, config, now)
    }

    /// Schedules the next read, for the time until a lease `ends`.
    pub fn wait(&mut self, ends: Deadline, now: Moment) {
        self.next_poll = ends.min(now.after(POLL_INTERVAL));
    }

    /// Returns how long to wait before reading the record again, or `None` if there is no need to
    /// wait.
    pub fn delay(&self, now: Moment) -> Option<Duration> {
        (!self.next_poll.has_passed(now)).then(|| self.next_poll.remaining(now))
    }

    pub fn stop_waiting(&mut self) {
        self.next_poll = Deadline::PAST;
    }
}
