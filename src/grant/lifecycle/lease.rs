//! Leases, which let one replica at a time send a grant's tokens to Clover.

use std::time::Duration;

use crate::clock::{Deadline, Moment, millis};
use crate::config::LeaseTime;
use crate::grant::record::Lease;
use crate::store::Version;

/// News of another replica's result normally arrives sooner, through the store's own channel.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The same for every merchant of one process.
#[derive(Clone, Copy, Debug)]
pub struct LeaseConfig {
    /// Names this process in its leases.
    pub holder: u64,
    pub time: LeaseTime,
    /// Whether other live processes use the store. If not, another's lease is a dead one's.
    pub is_store_shared: bool,
}

impl LeaseConfig {
    /// Whether a process other than this one, and still alive perhaps, holds it.
    pub fn is_anothers(&self, lease: Lease) -> bool {
        self.is_store_shared && lease.holder != self.holder
    }
}

/// The lease that this process has written, or is writing.
#[derive(Default)]
pub struct OwnLease {
    renew_at: Option<Deadline>,
}

impl OwnLease {
    /// A whole lease from now, for the caller to write.
    pub fn take(&mut self, config: &LeaseConfig, now: Moment) -> Lease {
        self.renew_at = Some(now.after(config.time.to_send()));
        Lease { holder: config.holder, until: now.wall + millis(config.time.whole()) }
    }

    pub fn is_held(&self) -> bool {
        self.renew_at.is_some()
    }

    /// When it must be written again, if it is still needed then.
    pub fn renew_at(&self) -> Option<Deadline> {
        self.renew_at
    }

    pub fn renew_at_once(&mut self) {
        self.renew_at = Some(Deadline::PAST);
    }

    pub fn release(&mut self) {
        self.renew_at = None;
    }
}

/// Waits out a lease that another process holds.
#[derive(Default)]
pub struct ForeignLease {
    /// The version of the record that carried it, and when it ends on our clock.
    seen: Option<(Version, Deadline)>,
    next_poll: Deadline,
}

impl ForeignLease {
    /// Starts a wait if `lease`, just read in the record at `version`, is another's and in force.
    pub fn must_wait_for(
        &mut self,
        lease: Lease,
        version: Version,
        config: &LeaseConfig,
        now: Moment,
    ) -> bool {
        if !config.is_anothers(lease) {
            return false;
        }
        let ends = match self.seen {
            Some((seen, ends)) if seen == version => ends,
            // The holder's clock may be far ahead of ours, so we wait one lease of our own at most.
            _ => now.until(lease.until).min(now.after(config.time.whole())),
        };
        self.seen = Some((version, ends));
        if ends.has_passed(now) {
            return false;
        }
        self.next_poll = ends.min(now.after(POLL_INTERVAL));
        true
    }

    /// How long until the record should be read again, if we are waiting.
    pub fn delay(&self, now: Moment) -> Option<Duration> {
        (!self.next_poll.has_passed(now)).then(|| self.next_poll.remaining(now))
    }

    pub fn stop_waiting(&mut self) {
        self.next_poll = Deadline::PAST;
    }
}
