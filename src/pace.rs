//! Decides when a call may leave, so that Clover never has to answer 429.
//!
//! A call joins the queue as a [`QueueEntry`], and leaves it with a [`Permit`]. A permit stands for
//! two things, for the merchant's token and for the app alike: a *slot*, which is one of the calls
//! that may be open at once, and a count in the *window*, which is the last second's calls.
//!
//! The [`schedule`] makes the decisions, and is pure. This file gives it a clock and wakes the
//! calls that it admits. On Postgres and Redis, [`sharing`] keeps the schedule within this replica's
//! share of the limits, and no call asks the store.
//!
//! # Words
//!
//! | Word | Meaning |
//! |---|---|
//! | budget | The four numbers of Clover's rate limits. |
//! | scope | What a limit applies to: one merchant's token, or the whole app. |
//! | class | How urgent a call is. Every class but that of payments is *other work*. |
//! | lane | The queue of calls that carry one token. |
//! | pause | The wait that a 429 imposes on a scope. |
//! | board | The value in the store on which each replica says what it holds of the budget, and what it wants. |
//! | share | The part of the budget that one replica may use. |

mod board;
mod entry;
mod gate;
mod permit;
mod schedule;
mod share;
mod sharing;

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use strum::IntoEnumIterator;
use tokio::sync::{Notify, oneshot, watch};
use tracing::Instrument;

pub use self::entry::{Class, Lane, QueueEntry, Work};
pub use self::gate::{Gate, Place};
pub use self::permit::Permit;
use self::permit::PermitState;
use self::schedule::{Availability, Schedule, WINDOW};
use self::share::Allowance;
pub use self::sharing::Sharing;
use crate::clover::{Budget, Limit};
use crate::config::SharedSettings;
use crate::merchant::MerchantId;
use crate::telemetry::{Metrics, SPANS};
use crate::util::{lock, sleep_for, within};

/// How long a request of a consent may queue before it leaves without a slot.
/// That risks a 429, but callers that read slowly could otherwise hold the slots and block it.
const OVERDUE_AFTER: Duration = Duration::from_secs(5);
/// The `limit` label, in metrics and logs, of a 429 that names no limit.
const UNNAMED_LIMIT: &str = "unnamed";

/// The channel that tells a waiting call that it has been admitted.
type WakeSender = oneshot::Sender<()>;

/// Gives out permits to calls and OAuth requests, at a pace that stays within Clover's rate limits.
pub struct Pacer {
    settings: SharedSettings,
    metrics: Arc<Metrics>,
    schedule: Mutex<Schedule<WakeSender>>,
    /// When the passing of time will next let a waiting call leave. [`Self::run_timer`] watches it.
    next_admission: watch::Sender<Availability>,
    /// The sequence number for the next [`QueueEntry`].
    next_sequence: AtomicU64,
    /// Tells [`Sharing`] that a call has to wait, or has met a 429.
    has_news: Notify,
    /// Releases whatever waits, when a reload has turned pacing off.
    turned_off: Notify,
    /// How many replicas [`Sharing`] has counted.
    replicas: AtomicU32,
}

/// The error for a call that gets no permit, because the queue is full or the wait is too long.
#[derive(Debug)]
pub struct Busy {
    pub reason: &'static str,
    pub retry_after: Duration,
}

/// A snapshot of the app's traffic as this process sees it, for the status and the metrics.
pub struct Traffic {
    /// Whether pacing is on.
    pub is_paced: bool,
    /// This process's share of the limits.
    pub budget: Budget,
    /// How many slots are in use.
    pub in_flight: u32,
    /// How many calls and OAuth requests count in the window.
    pub in_window: u32,
    /// How many calls wait for a permit.
    pub queued: usize,
}

impl Pacer {
    pub fn new(settings: SharedSettings, metrics: Arc<Metrics>) -> Arc<Self> {
        for limit in Limit::iter().map(Limit::name).chain([UNNAMED_LIMIT]) {
            metrics.clover_rate_limited.get_or_create(&[("limit", limit)]).inc_by(0);
        }
        let schedule = Schedule::new(settings.load().config.limits.budget(), Allowance::CONFIGURED);
        Arc::new(Self {
            has_news: Notify::new(),
            turned_off: Notify::new(),
            replicas: AtomicU32::new(1),
            settings,
            metrics,
            schedule: Mutex::new(schedule),
            next_admission: watch::Sender::new(Availability::AfterReply),
            next_sequence: AtomicU64::new(0),
        })
    }

    /// Admits calls as time makes room for them. It sleeps while none is waiting.
    pub async fn run_timer(self: Arc<Self>) {
        let mut next_admission = self.next_admission.subscribe();
        loop {
            let delay = match *next_admission.borrow_and_update() {
                Availability::At(at) => Some(at.saturating_duration_since(Instant::now())),
                Availability::Now | Availability::AfterReply => None,
            };
            tokio::select! {
                () = sleep_for(delay) => {
                    self.next_admission.send_replace(Availability::AfterReply);
                    self.update_and_admit(|_, _| ());
                }
                _ = next_admission.changed() => {}
            }
        }
    }

    /// Applies new settings to whatever waits.
    pub fn reload(&self) {
        if !self.is_enabled() {
            self.turned_off.notify_waiters();
        }
        self.update_and_admit(|_, _| ());
    }

    /// Returns a new position in the queue, or `None` if pacing is off. A call keeps its position
    /// through its replays.
    pub fn new_entry(&self, lane: Lane, class: Class, work: Work) -> Option<QueueEntry> {
        self.is_enabled().then(|| {
            let sequence = self.next_sequence.fetch_add(1, Ordering::Relaxed);
            QueueEntry { sequence, lane, class, work }
        })
    }

    /// Returns a permit if the call can leave without waiting, as most calls can. On `None`, use
    /// [`Self::call_permit`].
    pub fn ready_permit(self: &Arc<Self>, entry: QueueEntry) -> Option<Permit> {
        if !self.is_enabled() {
            return Some(Permit::default());
        }
        let is_admitted = self.update_and_admit(|schedule, now| schedule.admit_at_once(entry, now));
        is_admitted.then(|| PermitState::new(self.clone(), entry).into())
    }

    /// Waits up to `timeout` for a permit for one of the application's calls. It fails at once if
    /// the queue is full, or if a pause will outlast `timeout`.
    pub async fn call_permit(
        self: &Arc<Self>,
        entry: QueueEntry,
        timeout: Duration,
    ) -> Result<Permit, Busy> {
        let max_queued = self.settings.load().config.limits.max_queued as usize;
        let (pause, is_full) = self.update_and_admit(|schedule, now| {
            (schedule.pause_left(entry.lane, now), schedule.is_full_for(entry, max_queued))
        });
        if is_full {
            return Err(self.busy("the queue is full (limits.max_queued)", entry));
        }
        if pause > timeout {
            return Err(self.busy("Clover asked for a pause longer than limits.max_wait", entry));
        }
        let late = || self.busy("the call queued for longer than limits.max_wait", entry);
        self.wait(entry, Some(timeout)).await.ok_or_else(late)
    }

    /// Waits for a permit for a request of a consent. After [`OVERDUE_AFTER`], the
    /// request may leave without a slot.
    pub async fn consent_permit(self: &Arc<Self>, lane: Lane) -> Permit {
        let Some(entry) = self.new_entry(lane, Class::Urgent, Work::Oauth) else {
            return Permit::default();
        };
        if let Some(permit) = self.wait(entry, Some(OVERDUE_AFTER)).await {
            return permit;
        }
        let overdue = QueueEntry { work: Work::Overdue, ..entry };
        self.wait(overdue, None).await.unwrap_or_default()
    }

    /// Waits up to `timeout` for a permit for one of a takeover's OAuth requests. Takeovers are
    /// served round robin with the merchants' calls, because thousands of them may come at once.
    pub async fn takeover_permit(self: &Arc<Self>, timeout: Duration) -> Result<Permit, Busy> {
        match self.new_entry(Lane::Takeovers, Class::Ordinary, Work::Call) {
            Some(entry) => self.call_permit(entry, timeout).await,
            None => Ok(Permit::default()),
        }
    }

    /// Waits for a permit for an OAuth request, however long that takes.
    pub async fn oauth_permit(self: &Arc<Self>, lane: Lane, class: Class) -> Permit {
        match self.new_entry(lane, class, Work::Oauth) {
            Some(entry) => self.wait(entry, None).await.unwrap_or_default(),
            None => Permit::default(),
        }
    }

    /// Waits out the pause that the lane is in, if any.
    pub async fn pause_over(&self, lane: Lane) {
        let pause = lock(&self.schedule).pause_left(lane, Instant::now());
        if self.is_enabled() && !pause.is_zero() {
            within(pause, self.turned_off.notified()).await;
        }
    }

    /// Returns how long this replica leaves between background refreshes, so that those of all
    /// replicas together use half of the app's rate.
    pub fn background_interval(&self) -> Duration {
        if !self.is_enabled() {
            return Duration::ZERO;
        }
        let replicas = self.settings.load().config.limits.replicas;
        let replicas = replicas.max(self.replicas.load(Ordering::Relaxed));
        2 * WINDOW * replicas
            / self.update_and_admit(|schedule, now| schedule.whole_app_quota(now).per_second)
    }

    /// Counts a request that has just ended in the merchant's window. It is for a request that was
    /// sent in another lane, because its merchant was not known yet.
    pub fn count_in_lane(&self, merchant: MerchantId) {
        self.update_and_admit(|schedule, now| {
            schedule.count_in_lane(Lane::Merchant(merchant), now)
        });
    }

    pub fn traffic(&self) -> Traffic {
        self.update_and_admit(|schedule, now| Traffic {
            is_paced: self.is_enabled(),
            budget: schedule.own_budget(now),
            in_flight: schedule.app_in_flight(),
            in_window: schedule.app_in_window(now),
            queued: schedule.queued(),
        })
    }

    fn is_enabled(&self) -> bool {
        self.settings.load().config.limits.enabled
    }

    /// Queues `entry` and waits for its permit. Returns `None` if `timeout` passes first.
    async fn wait(
        self: &Arc<Self>,
        entry: QueueEntry,
        timeout: Option<Duration>,
    ) -> Option<Permit> {
        let started = Instant::now();
        let (waker, mut admitted) = oneshot::channel();
        self.update_and_admit(|schedule, _| schedule.enqueue(entry, waker));
        // The state is created before the wait, because dropping it is what takes the call out of
        // the queue if the caller hangs up.
        let mut state = PermitState::new(self.clone(), entry);
        state.has_queued = admitted.try_recv().is_err();
        if !state.has_queued {
            return Some(state.into());
        }
        self.has_news.notify_one();
        let waiting = async {
            tokio::select! {
                biased;
                _ = admitted => Some(state.into()),
                () = self.turned_off.notified() => Some(Permit::default()),
                () = sleep_for(timeout) => None,
            }
        };
        let permit = waiting.instrument(tracing::info_span!(target: SPANS, "wait in queue")).await;
        if !entry.is_oauth() {
            self.metrics.queue_wait_seconds.observe(started.elapsed().as_secs_f64());
        }
        permit
    }

    /// Builds a [`Busy`] that advises a retry when the lane's pause ends, and in no less than a
    /// second.
    fn busy(&self, reason: &'static str, entry: QueueEntry) -> Busy {
        let pause = self.update_and_admit(|schedule, now| schedule.pause_left(entry.lane, now));
        Busy { reason, retry_after: pause.max(WINDOW) }
    }

    /// Gives the schedule the current limits, applies `update`, and wakes every call that may then
    /// leave.
    fn update_and_admit<T>(
        &self,
        update: impl FnOnce(&mut Schedule<WakeSender>, Instant) -> T,
    ) -> T {
        let settings = self.settings.load();
        let (limits, now) = (&settings.config.limits, Instant::now());
        let mut schedule = lock(&self.schedule);
        schedule.configure(limits.budget(), limits.replicas);
        let result = update(&mut schedule, now);
        if !schedule.has_waiters() {
            return result;
        }
        // The send fails if the call has been dropped. That is harmless, because dropping its
        // `PermitState` gives back its slot and its count in the window.
        let next = schedule.admit(now, |waker| waker.send(()).unwrap_or_default());
        self.next_admission.send_if_modified(|known| std::mem::replace(known, next) != next);
        result
    }
}
