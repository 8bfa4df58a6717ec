//! One merchant's grant, as a pure state machine: events and the time go in, and the next action
//! or deadline comes out. It does no I/O, so a simulation can crash it at every step.
//!
//! What must stay true:
//! - No token goes to Clover without a lease that was stored a moment ago.
//! - The higher [`Rank`](super::record::Rank) wins, in memory or in the store; on a tie, the store.
//!   So a lease that ran out costs an extra call at worst, and never the grant.
//! - Only Clover's own refusal of every call ends a grant.
//!
//! This file holds the state, and the events from outside. `steps` is the road from one pair to the
//! next, and `callers` is what those who need a token see of it.

mod callers;
mod steps;

use std::time::Duration;

use http::HeaderValue;

pub use self::callers::{Denial, Need, State, Summary};
use self::steps::Phase;
pub use self::steps::{Action, Outcome, Rejection, Step};
use super::record::{Grant, Record, Tokens};
use crate::clock::{Deadline, Moment, UnixMillis, millis};
use crate::clover::Pair;
use crate::config::Seed;
use crate::secret::Fingerprint;
use crate::store::{Stamp, Stored};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// What is the same for every merchant of one process.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// Names this process in its leases.
    pub holder: u64,
    pub lease: Duration,
    /// Whether other live processes use the store. If not, another's lease is a dead one's.
    pub is_shared: bool,
}

impl Rules {
    /// How long a caller waits for a token: through a dead replica's lease, and then a refresh.
    pub fn patience(&self) -> Duration {
        self.lease + Duration::from_secs(5)
    }
}

pub struct Lifecycle {
    rules: Rules,
    rng: fastrand::Rng,
    secret: Option<Fingerprint>,
    /// Stands by until there is no live grant.
    seed: Option<Seed>,
    /// Like the seed, but not the settings' to take away.
    imported: Option<Seed>,

    /// The latest grant that we know of.
    held: Option<Grant>,
    /// The token that callers get. It trails `held` while a new pair is being written.
    serving: Option<Serving>,
    used_at: UnixMillis,

    /// The record's version when we last read or wrote it.
    stamp: Option<Stamp>,
    is_unsaved: bool,
    was_ever_stored: bool,
    unreadable: Option<String>,
    /// Another's lease, by the record that carried it, and when it ends on our clock.
    foreign_lease: Option<(Stamp, Deadline)>,

    phase: Phase,
    /// A caller is waiting for a new token.
    is_needed: bool,
    /// When the last such caller gives up.
    needed_until: Deadline,
    /// The store may know something that we do not, or the reverse.
    should_read: bool,
    is_stopping: bool,
    has_retried_lapse: bool,
    lease_poll_at: Deadline,
    trouble: Option<Trouble>,
    last_error: Option<(UnixMillis, Denial)>,

    /// Counts the times that there was nothing more to do for now.
    rests: u64,
    use_noted_until: Deadline,
    /// Until then, a 401 forces no refresh.
    calm_until: Deadline,
    forced_in_a_row: u32,
}

struct Serving {
    bearer: HeaderValue,
    /// Differs for every token that this process serves.
    serial: u64,
    issued_at: UnixMillis,
    expires: Deadline,
    /// When to refresh for a merchant in use.
    ahead: Deadline,
    /// When to refresh for an idle one, so that the chain never lapses.
    keepalive: Deadline,
}

/// A run of failures.
struct Trouble {
    count: u32,
    retry_at: Deadline,
    /// The earlier time that applies while a caller is waiting.
    retry_for_caller_at: Deadline,
}

impl Lifecycle {
    pub fn new(rules: Rules, jitter_seed: u64) -> Self {
        Self {
            rules,
            rng: fastrand::Rng::with_seed(jitter_seed),
            secret: None,
            seed: None,
            imported: None,
            held: None,
            serving: None,
            used_at: 0,
            stamp: None,
            is_unsaved: false,
            was_ever_stored: false,
            unreadable: None,
            foreign_lease: None,
            phase: Phase::Resting,
            is_needed: false,
            needed_until: Deadline::PAST,
            should_read: false,
            is_stopping: false,
            has_retried_lapse: false,
            lease_poll_at: Deadline::PAST,
            trouble: None,
            last_error: None,
            rests: 0,
            use_noted_until: Deadline::PAST,
            calm_until: Deadline::PAST,
            forced_in_a_row: 0,
        }
    }

    pub fn set_secret(&mut self, secret: Option<Fingerprint>) {
        self.has_retried_lapse &= self.secret == secret;
        self.secret = secret;
    }

    pub fn set_seed(&mut self, seed: Option<Seed>) {
        self.seed = seed;
    }

    pub fn import(&mut self, seed: Seed) {
        self.imported = Some(seed);
    }

    /// The merchant consented. That beats whatever was under way.
    pub fn connect(&mut self, pair: Pair, now: Moment) {
        self.used_at = now.wall;
        self.replace(
            Grant::begin(self.held.as_ref(), Tokens::Pair { pair, spent: None }, now.wall),
            now,
        );
    }

    /// The operator removed the merchant. That beats whatever was under way, and the seed.
    pub fn disconnect(&mut self, now: Moment) {
        let mut grant = Grant::begin(self.held.as_ref(), Tokens::None, now.wall);
        self.seed.iter().chain(&self.imported).for_each(|seed| grant.mark_used(seed));
        self.replace(grant, now);
    }

    /// News of the record, which may be old by now.
    pub fn observe(&mut self, stored: Stored<Record>, now: Moment) {
        self.was_ever_stored = true;
        self.unreadable = stored.record.as_ref().err().cloned();
        let Ok(Record { grant, lease }) = stored.record else { return };
        if lease.is_none() {
            self.lease_poll_at = Deadline::PAST;
        }
        let ours = self.held.as_ref().map(Grant::rank);
        if Some(grant.rank()) > ours {
            // If it only says that our tokens were refused, it may be our own call that spent them.
            if !ours.is_some_and(|ours| ours.has_same_tokens(grant.rank())) {
                self.phase = Phase::Resting;
            }
            self.adopt(grant, now);
        }
    }

    /// What a listing of the whole store held. Repairs a record that is lost, old or under an old key.
    pub fn reconcile(&mut self, stored: Option<Stored<Record>>, now: Moment) {
        let record = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        let is_behind = record.map(|r| r.grant.rank()) < self.held.as_ref().map(Grant::rank);
        self.should_read |= is_behind || stored.as_ref().is_some_and(|stored| stored.by_older_key);
        match stored {
            Some(stored) => self.observe(stored, now),
            None => self.unreadable = None,
        }
    }

    /// The process is about to exit: from now on, refresh only for a caller who is waiting.
    pub fn stop(&mut self) {
        self.is_stopping = true;
        if !self.is_needed && matches!(self.phase, Phase::Queueing { attempt: 0 }) {
            self.phase = Phase::Resting;
        }
    }

    /// No action is outstanding. If the driver is in the middle of one, it has been overtaken.
    pub fn is_resting(&self) -> bool {
        matches!(self.phase, Phase::Resting)
    }

    /// Exiting now would lose nothing.
    pub fn is_safe(&self) -> bool {
        self.is_resting() && !self.is_unsaved
    }

    pub fn is_needed(&self) -> bool {
        self.is_needed
    }

    fn replace(&mut self, grant: Grant, now: Moment) {
        self.adopt(grant, now);
        self.is_unsaved = true;
        self.phase = Phase::Resting;
        self.trouble = None;
        self.last_error = None;
        self.lease_poll_at = Deadline::PAST;
        self.vindicate();
    }

    fn adopt(&mut self, grant: Grant, now: Moment) {
        self.used_at = self.used_at.max(grant.used_at);
        self.held = Some(grant);
        self.is_unsaved = false;
        self.serve(now);
    }

    /// Lets callers have the held pair's token.
    fn serve(&mut self, now: Moment) {
        let Some(pair) = self.held.as_ref().and_then(Grant::pair) else {
            self.serving = None;
            return;
        };
        // Nothing says that a refresh cannot answer with the same access token.
        let bearer = pair.access.bearer();
        let same = self.serving.as_ref().filter(|old| old.bearer == bearer);
        if same.is_some_and(|same| same.issued_at == pair.issued_at) {
            return;
        }
        // A pair from the future was stored by a clock ahead of ours, and is no newer than now.
        let issued_at = pair.issued_at.min(now.wall);
        let life = pair.access_expires_at - pair.issued_at;
        let refresh_life = pair.refresh_expires_at.map_or(i64::MAX, |at| at - pair.issued_at);
        let keepalive = (refresh_life / 2).min(millis(7 * DAY));
        let expires = now.until(issued_at + life);
        self.serving = Some(Serving {
            bearer,
            serial: same.map_or_else(|| self.rng.u64(..), |same| same.serial),
            issued_at: pair.issued_at,
            expires,
            // Spread out, so that neither merchants nor replicas all ask at once.
            ahead: now.until(issued_at + life / 2 + self.rng.i64(0..=life.max(0) / 4)),
            keepalive: now.until(issued_at + keepalive),
        });
        self.is_needed &= expires.has_passed(now);
        self.trouble = None;
    }
}
