//! One merchant's grant, as a pure state machine: events and the time go in, and the next action
//! or deadline comes out. It does no I/O, so a test can crash it at every step.
//!
//! The [parent module](super) defines the words used here.
//!
//! # Phases
//!
//! ```text
//!            a request is due             its turn
//!    Idle ───────────────────► Queueing ───────────► Reading ◄──── the record needs ───── Idle
//!     ▲                                              │ ▲ │ │       reading or saving
//!     │                        still due, and no     │ │ │ │
//!     │                        other replica's lease │ │ │ └── nothing to do, or must ──► Idle
//!     │                   ┌──────────────────────────┘ │ │     wait for another's lease
//!     │  stored: the      ▼                            │ │ the record is behind or damaged,
//!     └─ request is ── Leasing ───────── conflict ────►┤ │ or an edit is pending
//!        sent                                          │ ▼
//!    Idle ── the replies have ended the rotation ────► Saving ── stored ────────────────► Idle
//! ```
//!
//! A phase is the store or pacer action that is outstanding. A request to Clover is not one: it is
//! in flight while the lifecycle is `Idle`, and its reply is an event. After a refusal, the next
//! request of the same [`rotation`] starts from `Queueing` again. A store error leads from any
//! phase to `Idle` with a backoff. A consent, a disconnect or news of later tokens aborts any
//! phase.
//!
//! # What follows each event
//!
//! | Event | What follows |
//! |---|---|
//! | This process served or connected the merchant within `merchants.keep_fresh_for`. | It is refreshed between half and three quarters of the token's life. |
//! | It has been unused for longer. | It is refreshed on demand, and at half the refresh token's life (weekly if that is unknown), so that the grant never lapses. |
//! | A refresh gets a 429, a 5xx, or a reply with no refresh token. | The old token serves on. Retries back off from 0.2 s to a minute. |
//! | No reply comes in time. | Callers wait for two thirds of the lease, and the reply is read for five minutes. With an App Secret, a retry and a recovery follow. Without one, the lease is renewed until the reply comes. |
//! | Clover refuses the refresh token, or keeps answering 400 or 403. | With an App Secret, recovery is tried with that token, and then with the one before it. |
//! | Clover refuses all of those. | The grant lapses. The same tokens are tried after 5 s, 1 min, 10 min, 1 h and 12 h, and once with any new App Secret. After a sleep, or another's lease that ran out, callers hear of the lapse only when a try one lease later confirms it. |
//! | The new pair cannot be stored. | It is served from memory, and the write is repeated. |
//! | The store has lost the record, or has an older one. | Whoever holds the grant writes it back, within 30 s and before exiting. |
//! | A call gets 401. | It is replayed with a newer token, after a refresh if there is none. |
//! | The replay gets 401 too. | The app probably lacks a permission. No 401 forces another refresh for a minute, and that pause doubles up to ten minutes. |
//!
//! # Calling contract
//!
//! There are three kinds of method, and none of them blocks.
//!
//! 1. **Events** may be called at any time: those in this file and in [`edits`], [`new_grant`] and
//!    [`seeds`], [`Lifecycle::begin_token_wait`] and [`Lifecycle::on_reply`]. After each, the
//!    driver must be woken.
//! 2. **[`Lifecycle::advance`]** is for the one driver. After [`Step::Do`], it performs the action
//!    and calls again with the result. After [`Step::Send`], it starts the request and calls again
//!    at once; every request must end in one `on_reply`. [`Step::HandOver`] is the same for a seed,
//!    which ends in one `on_seed_report`. After [`Step::Wait`], it calls again when the time is up
//!    or it is woken. If [`Lifecycle::is_idle`] becomes true during an action, an event has made
//!    that action pointless: the driver abandons it, and calls again with no result.
//! 3. **Queries**, in [`queries`], change nothing. Their answers can change after either of the
//!    above.
//!
//! # What must stay true
//!
//! - No token goes to Clover without a lease that was stored a moment ago.
//! - The higher [`Rank`](super::record::Rank) wins, in memory or in the store; on a tie, the store.
//!   So a lease that ran out costs an extra request at worst, and a record that the store lost or
//!   rolled back is put back by whoever holds the grant.
//! - Only Clover's own refusal of every request makes a pair lapse. A lapse discards no token.

mod backoff;
mod callers;
mod demand;
mod edits;
mod lease;
mod new_grant;
mod queries;
mod record_sync;
mod replies;
mod rotation;
mod seeds;
mod served;
mod steps;

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use self::backoff::Backoff;
pub use self::callers::{Renewal, TokenWait, Wanted};
use self::demand::{Demand, ForcedRefreshCooldown, Usage};
pub use self::edits::Edit;
use self::edits::PendingEdit;
use self::lease::ForeignLease;
pub use self::lease::{LeaseConfig, LeaseWatch};
pub use self::new_grant::{Giver, NewGrant};
use self::record_sync::RecordSync;
pub use self::rotation::OauthRequest;
use self::rotation::Rotation;
pub use self::seeds::PendingSeed;
use self::seeds::Seeds;
pub use self::served::Bearer;
use self::served::ServedToken;
use self::steps::Phase;
pub use self::steps::{Action, ActionResult, Step};
use super::record::{Grant, Record, compare};
use crate::clock::{Deadline, Moment};
use crate::secret::AppSecret;
use crate::store::Stored;

/// The state machine that keeps one merchant's grant alive. The module's documentation says how to
/// call it. Every merchant has one, so what few need at a time is boxed.
#[derive(Default)]
pub struct Lifecycle {
    lease_config: LeaseConfig,
    /// The App Secret, without which a rotation cannot try recovery.
    secret: Option<Arc<AppSecret>>,
    /// The source of jitter, token serials and request ids. It is seeded, so that a test can repeat
    /// a run.
    rng: fastrand::Rng,

    /// The latest grant that this process knows of.
    held: Option<Grant>,
    /// When this process learned of the held tokens, on its monotonic clock.
    held_since: i64,
    /// The token that callers get. It trails `held` while a new pair is being written.
    served: Option<ServedToken>,
    seeds: Seeds,
    /// The edits that are waiting to be written to the store, which happens one at a time.
    edits: Vec<PendingEdit>,
    record: RecordSync,
    /// When the lease that this process has written, or is writing, must be written again if it is still
    /// needed. It is `None` if no lease is held, although the record keeps one until the next write.
    renew_lease_at: Option<Deadline>,
    foreign_lease: ForeignLease,
    /// Whether another replica may have a later pair that the store lacks, because this process has slept
    /// or has outlasted a lease since it learned of the held tokens.
    may_be_behind: bool,

    usage: Usage,
    demand: Demand,
    forced_refresh_cooldown: ForcedRefreshCooldown,
    backoff: Backoff,

    /// The rotation that is under way, from its first request until it gets a pair, fails or is
    /// aborted.
    rotation: Option<Box<Rotation>>,
    /// How many requests are awaiting Clover's reply, including those of abandoned rotations.
    unanswered: u32,
    phase: Phase,
    /// A counter that goes up each time that the lifecycle has done all that it can for the moment.
    /// A waiter notes its value first, and takes the state as its answer once the value has
    /// changed.
    answer_epoch: u64,
    upkeep: Upkeep,
}

/// How much a lifecycle does, from most to least.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Upkeep {
    #[default]
    KeepFresh,
    /// A rotation starts only for a caller who is waiting.
    OnDemand,
    /// As with `OnDemand`, and the process is about to exit, so it cannot count on another audit.
    Stopping,
    /// As with `Stopping`, and no rotation begins, because its pair might come too late to be stored.
    Exiting,
}

impl Lifecycle {
    pub fn new(lease_config: LeaseConfig, jitter_seed: u64) -> Self {
        Self { lease_config, rng: fastrand::Rng::with_seed(jitter_seed), ..Self::default() }
    }

    /// Sets the App Secret, which recovery needs. A seed that was unusable becomes due again,
    /// because recovery may succeed with a new secret.
    pub fn set_secret(&mut self, secret: Option<Arc<AppSecret>>) {
        self.secret = secret;
        self.reconsider_seed();
    }

    /// Sets how long after its last call the merchant is refreshed ahead.
    pub fn keep_fresh_for(&mut self, period: Duration) {
        self.usage.keep_fresh_for = period;
    }

    /// Takes news of the merchant's record, where `None` means that the store has no record.
    ///
    /// News is any sight of the record other than the lifecycle's own read, and it may be out of
    /// date. So a later grant is adopted at once, but a record that seems to be behind the held
    /// grant is read again before it is repaired.
    pub fn observe(&mut self, stored: Option<Stored<Record>>, now: Moment) {
        self.record.note_news(stored.as_ref());
        let record = stored.and_then(|stored| stored.record.ok());
        if let Some(record) = &record {
            self.foreign_lease.observe(record.lease, &self.lease_config, now);
        }

        let mut grant = record.map(|record| record.grant);
        let is_raised = self.settle_rivalry(grant.as_mut());
        match (compare(grant.as_ref(), self.held.as_ref()), grant) {
            (Ordering::Greater, Some(grant)) => {
                let was_confirmed = self.record.is_confirmed();
                self.adopt(grant, now);
                // The store may have lost this grant since announcing it. Read the record to make
                // sure if it was already unconfirmed, if it lacks the grant's new rank, or if the
                // process is exiting and so cannot count on another audit.
                if !was_confirmed || is_raised || self.upkeep >= Upkeep::Stopping {
                    self.record.mark_doubtful();
                }
            }
            (order, grant) => {
                let is_lacking = grant.is_some_and(|grant| self.learn_from(&grant));
                if order.is_lt() || is_lacking {
                    self.record.mark_doubtful();
                    self.foreign_lease.stop_waiting();
                }
            }
        }
    }

    pub fn set_upkeep(&mut self, upkeep: Upkeep) {
        self.upkeep = upkeep;
        let has_sent_nothing = matches!(self.phase, Phase::Queueing) && self.rotation.is_none();
        if has_sent_nothing && self.is_only_finishing() {
            self.phase = Phase::Idle;
        }
    }

    /// Tells the lifecycle that the process will hear no news for a while. If the store is restored
    /// meanwhile, a rotation by another replica leaves no trace.
    pub fn sleep(&mut self) {
        self.may_be_behind = true;
    }

    /// Ends the cooldown on forced refreshes, so that the next 401 may force one.
    pub fn reset_401_cooldown(&mut self) {
        self.forced_refresh_cooldown.reset();
    }

    /// Lets the held grant or the stored one [overtake](Grant::overtake) the other. Returns whether
    /// the stored one did, in which case the store lacks its new rank.
    fn settle_rivalry(&mut self, stored: Option<&mut Grant>) -> bool {
        let Some((held, stored)) = self.held.as_mut().zip(stored) else { return false };
        self.record.is_unsaved |= held.overtake(stored);
        stored.overtake(held)
    }

    /// Lets the held grant [learn](Grant::learn) from a stored one. Returns whether that needs writing.
    fn learn_from(&mut self, stored: &Grant) -> bool {
        self.held.as_mut().is_some_and(|held| held.learn(stored))
    }

    /// Makes `grant` the held grant, and serves its access token. The grant counts as saved, unless
    /// it has [learned](Grant::learn) something from the one that was held.
    fn adopt(&mut self, grant: Grant, now: Moment) {
        let held = self.held.as_ref();
        let is_same_grant = held.is_some_and(|held| held.begun_at == grant.begun_at);
        // Different tokens make the rotation pointless, so it is aborted. If the grant differs only
        // by a lapse, the rotation goes on, because our own request may be what spent the tokens
        // that Clover refused to another replica.
        if !held.is_some_and(|held| held.rank().has_same_tokens(grant.rank())) {
            (self.held_since, self.may_be_behind) = (now.monotonic, false);
            self.abort_rotation();
            self.renew_lease_at = None;
            self.backoff.clear();
        }
        if !is_same_grant {
            self.forget_grant();
        }

        let is_lacking = self.held.get_or_insert_default().advance_to(grant);
        if !is_same_grant {
            self.plan_migration(now);
        }
        self.record.is_unsaved = is_lacking;
        self.serve_held_pair(now);
    }

    /// Drops the rotation and the outstanding action. A request that is in flight is not cancelled,
    /// and its pair is kept if it is still the latest when it arrives.
    fn abort_rotation(&mut self) {
        self.rotation = None;
        self.phase = Phase::Idle;
    }

    /// Clears the served token, the backoff and the 401 cooldown, because they describe a grant
    /// that is being replaced.
    fn forget_grant(&mut self) {
        self.served = None;
        self.backoff = Backoff::default();
        self.forced_refresh_cooldown.reset();
    }

    /// Lets callers have the held pair's access token. It does so even after a lapse, because the
    /// access token may work although the refresh token does not.
    fn serve_held_pair(&mut self, now: Moment) {
        let Some(pair) = self.held.as_ref().and_then(Grant::latest_pair) else {
            self.served = self
                .held
                .as_ref()
                .and_then(|held| held.tokens.unmigrated())
                .map(ServedToken::legacy);
            if self.served.is_some() {
                self.demand.satisfy();
            }
            return;
        };
        let Some(served) = ServedToken::new(pair, self.served.as_ref(), &mut self.rng, now) else {
            return;
        };
        if !served.expires.has_passed(now) {
            self.demand.satisfy();
        }
        self.served = Some(served);
        self.forced_refresh_cooldown.on_new_token();
    }
}
