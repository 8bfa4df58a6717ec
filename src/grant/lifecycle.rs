//! One merchant's grant, as a pure state machine: events and the time go in, and the next action
//! or deadline comes out. It does no I/O, so a test can crash it at every step.
//!
//! `docs/architecture.md` has a glossary of the words used here.
//!
//! # Phases
//!
//! ```text
//!  Idle ──── the record needs reading or saving ─────────┐
//!   │ a rotation is due                                  │
//!   ▼                                                    ▼
//!  Queueing ── a permit, for the first request ─────► Reading ── nothing to do, or ──► Idle
//!   ▲  │                                              │  ▲  │    another's lease
//!   │  │ a permit, for a later request    still due,  │  │  │
//!   │  ▼                                  no lease    │  │  │ the record is behind
//!   │ Leasing ◄───────────────────────────────────────┘  │  │
//!   │  │  └──── conflict ───────────────────────────────►┤  │
//!   │  │ stored                                 conflict │  │
//!   │  ▼                                                 │  ▼
//!   └─ Requesting ── a pair, a failure or a lapse ────► Saving ── stored ────────────► Idle
//!  refused, and a request remains
//! ```
//!
//! `Reading` also leads to `Saving` for a seed, or to seal with a new key. A store error, or a lease
//! that is confirmed too late, leads to `Idle` with a backoff. `Idle` may start the next phase at
//! once. A consent, a disconnect or news of later tokens aborts any phase.
//!
//! # Calling contract
//!
//! There are three kinds of method, and none of them blocks.
//!
//! 1. **Events**, in this file and [`Lifecycle::begin_token_wait`], may be called at any time. After
//!    each, the driver must be woken.
//! 2. **[`Lifecycle::advance`]** is for the one driver. After [`Step::Do`], it performs the action
//!    and calls again with the result. After [`Step::Wait`], it calls again with no result when the
//!    time is up or it is woken. If [`Lifecycle::is_idle`] becomes true during an action, an event
//!    has made that action pointless: the driver abandons it, and calls again with no result.
//! 3. **Queries**, in [`queries`], change nothing. Their answers can change after either of the above.
//!
//! # What must stay true
//!
//! - No token goes to Clover without a lease that was stored a moment ago.
//! - The higher [`Rank`](super::record::Rank) wins, in memory or in the store; on a tie, the store.
//!   So a lease that ran out costs an extra request at worst, and never the grant.
//! - Only Clover's own refusal of every request makes a grant lapse, or a seed that proves to be
//!   another merchant's.

mod backoff;
mod callers;
mod demand;
mod lease;
mod queries;
mod record_sync;
mod seeds;
mod served;
mod steps;

use std::cmp::Ordering;

use self::backoff::{Backoff, LapseRetry};
pub use self::callers::{Renewal, Wanted};
use self::demand::{Demand, ForcedRefreshCooldown, Usage};
use self::lease::ForeignLease;
pub use self::lease::LeaseConfig;
use self::record_sync::RecordSync;
use self::seeds::Seeds;
use self::served::ServedToken;
use self::steps::Phase;
pub use self::steps::{Action, ActionResult, Rejection, Step};
use super::record::{Grant, Record, Tokens, compare};
use crate::clock::Moment;
use crate::clover::Pair;
use crate::config::Seed;
use crate::secret::Fingerprint;
use crate::store::Stored;

pub struct Lifecycle {
    lease_config: LeaseConfig,
    rng: fastrand::Rng,

    /// The latest grant that this process knows of.
    held: Option<Grant>,
    /// The token that callers get. It trails `held` while a new pair is being written.
    served: Option<ServedToken>,
    seeds: Seeds,
    record: RecordSync,
    foreign_lease: ForeignLease,

    usage: Usage,
    demand: Demand,
    forced_refresh_cooldown: ForcedRefreshCooldown,
    backoff: Backoff,
    lapse_retry: LapseRetry,

    phase: Phase,
    /// Goes up each time that the lifecycle has done all that it can for now. Whoever waits for an
    /// answer notes it first, and takes the state for final once it has changed.
    answer_epoch: u64,
    is_stopping: bool,
}

impl Lifecycle {
    pub fn new(lease_config: LeaseConfig, jitter_seed: u64) -> Self {
        Self {
            lease_config,
            rng: fastrand::Rng::with_seed(jitter_seed),
            held: None,
            served: None,
            seeds: Seeds::default(),
            record: RecordSync::default(),
            foreign_lease: ForeignLease::default(),
            usage: Usage::default(),
            demand: Demand::default(),
            forced_refresh_cooldown: ForcedRefreshCooldown::default(),
            backoff: Backoff::default(),
            lapse_retry: LapseRetry::default(),
            phase: Phase::Idle,
            answer_epoch: 0,
            is_stopping: false,
        }
    }

    /// The App Secret in the settings, which recovery needs.
    pub fn set_secret(&mut self, secret: Option<Fingerprint>) {
        self.lapse_retry.set_secret(secret);
    }

    /// The merchant's seed in the settings.
    pub fn set_seed(&mut self, seed: Option<Seed>) {
        self.seeds.configured = seed;
    }

    /// An operator imported a seed.
    pub fn import(&mut self, seed: Seed) {
        self.seeds.imported = Some(seed);
    }

    /// The merchant consented. That beats whatever was under way.
    pub fn connect(&mut self, pair: Pair, now: Moment) {
        self.usage.used_at = now.wall;
        let tokens = Tokens::Pair { pair, spent: None };
        self.replace_grant(Grant::begin(self.held.as_ref(), tokens, now.wall), now);
    }

    /// The operator removed the merchant. That beats whatever was under way, and the seeds.
    pub fn disconnect(&mut self, now: Moment) {
        let mut grant = Grant::begin(self.held.as_ref(), Tokens::None, now.wall);
        self.seeds.all().for_each(|seed| grant.mark_used(seed));
        self.replace_grant(grant, now);
    }

    /// News of the record, which may be out of date by now.
    pub fn observe(&mut self, stored: Stored<Record>, now: Moment) {
        self.record.note_news(&stored);
        let Ok(Record { grant, lease }) = stored.record else { return };
        if lease.is_none() {
            self.foreign_lease.stop_waiting();
        }
        if compare(Some(&grant), self.held.as_ref()) == Ordering::Greater {
            // If it only says that our tokens were refused, it may be our own request that spent
            // them, so that goes on.
            let has_only_lapsed =
                self.held.as_ref().is_some_and(|held| held.has_same_tokens(&grant));
            if !has_only_lapsed {
                self.phase = Phase::Idle;
            }
            self.adopt(grant, now);
        }
    }

    /// What a listing of the whole store held. Repairs a record that is lost, old or under an old key.
    pub fn reconcile(&mut self, stored: Option<Stored<Record>>, now: Moment) {
        let record = stored.as_ref().and_then(|stored| stored.record.as_ref().ok());
        let is_behind = compare(record.map(|record| &record.grant), self.held.as_ref()).is_lt();
        let needs_resealing = stored.as_ref().is_some_and(|stored| stored.by_older_key);
        if is_behind || needs_resealing {
            self.record.mark_needs_read();
        }
        match stored {
            Some(stored) => self.observe(stored, now),
            None => self.record.note_missing(),
        }
    }

    /// The process is about to exit: from now on, refresh only for a caller who is waiting.
    pub fn stop(&mut self) {
        self.is_stopping = true;
        let has_sent_nothing = matches!(self.phase, Phase::Queueing { request_index: 0 });
        if has_sent_nothing && !self.demand.is_waiting() {
            self.phase = Phase::Idle;
        }
    }

    /// A forced refresh cured a 401, so the next 401 may force one too.
    pub fn reset_401_backoff(&mut self) {
        self.forced_refresh_cooldown.reset();
    }

    /// Starts afresh with a grant that is not stored yet.
    fn replace_grant(&mut self, grant: Grant, now: Moment) {
        self.hold_and_serve(grant, now);
        self.record.mark_unsaved();
        self.phase = Phase::Idle;
        self.backoff = Backoff::default();
        self.foreign_lease.stop_waiting();
        self.forced_refresh_cooldown.reset();
    }

    /// Takes a grant that the store has.
    fn adopt(&mut self, grant: Grant, now: Moment) {
        self.hold_and_serve(grant, now);
        self.record.mark_saved();
    }

    fn hold_and_serve(&mut self, grant: Grant, now: Moment) {
        self.usage.used_at = self.usage.used_at.max(grant.used_at);
        self.held = Some(grant);
        self.serve_held_pair(now);
    }

    /// Lets callers have the held pair's access token.
    fn serve_held_pair(&mut self, now: Moment) {
        let Some(pair) = self.held.as_ref().and_then(Grant::pair) else {
            self.served = None;
            return;
        };
        if self.served.as_ref().is_some_and(|served| served.is_from(pair)) {
            return;
        }
        let served = ServedToken::new(pair, self.served.as_ref(), &mut self.rng, now);
        if !served.expires.has_passed(now) {
            self.demand.satisfy();
        }
        self.served = Some(served);
        self.backoff.clear();
    }
}
