//! Decides when a call may leave, so that Clover never has to answer 429.
//!
//! The [`schedule`] is pure; this file gives it a clock, wakes the calls that it admits, and with
//! Redis makes each of them take a place in the budget that all replicas share.

mod schedule;
#[cfg(feature = "redis")]
mod shared;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::sync::{oneshot, watch};
use tracing::Instrument;

pub use self::schedule::{Budget, Class, Ticket};
use self::schedule::{Lane, Room, Schedule, WINDOW};
use crate::clover::{Gate, Limit, Throttled, Turn};
use crate::config::{Limits, Live};
use crate::merchant::MerchantId;
use crate::telemetry::{Metrics, SPANS};
use crate::util::{lock, sleep_for};

/// Callers that read slowly can hold every slot. A consent or a refresh then risks a 429.
const SLOT_PATIENCE: Duration = Duration::from_secs(5);

type Line = Schedule<oneshot::Sender<()>>;

pub struct Pacer {
    settings: Live,
    metrics: Arc<Metrics>,
    schedule: Mutex<Line>,
    next_room: watch::Sender<Room>,
    tickets: AtomicU64,
    #[cfg(feature = "redis")]
    shared: Option<Arc<shared::Shared>>,
}

/// The call cannot leave in the time that it has.
#[derive(Debug)]
pub struct Busy {
    pub reason: &'static str,
    pub retry_after: Duration,
}

/// The app's traffic at this moment, as this process sees it.
pub struct Traffic {
    pub budget: Budget,
    pub in_flight: u32,
    pub in_window: u32,
    pub queued: usize,
}

/// A place in line, and then leave to make one call. Dropping it gives up either.
///
/// With pacing off, it is empty.
#[derive(Default)]
pub struct Permit(Option<Box<Place>>);

struct Place {
    pacer: Arc<Pacer>,
    ticket: Ticket,
    sent: Option<Instant>,
    is_counted: bool,
    #[cfg(feature = "redis")]
    claim: Option<shared::Claim>,
}

impl Pacer {
    pub fn new(settings: Live, metrics: Arc<Metrics>) -> Arc<Self> {
        for limit in Limit::ALL.map(Limit::name).into_iter().chain(["unnamed"]) {
            metrics.clover_rate_limited.get_or_create(&[("limit", limit)]).inc_by(0);
        }
        Arc::new(Self {
            #[cfg(feature = "redis")]
            shared: shared::Shared::new(&settings),
            settings,
            metrics,
            schedule: Mutex::new(Schedule::new()),
            next_room: watch::Sender::new(Room::Later),
            tickets: AtomicU64::new(0),
        })
    }

    /// Admits calls as time makes room for them. It sleeps while none is waiting.
    pub async fn keep_time(self: Arc<Self>) {
        let mut next_room = self.next_room.subscribe();
        loop {
            let delay = match *next_room.borrow_and_update() {
                Room::At(at) => Some(at.saturating_duration_since(Instant::now())),
                Room::Now | Room::Later => None,
            };
            tokio::select! {
                () = sleep_for(delay) => self.change(|_, _| ()),
                _ = next_room.changed() => {}
            }
        }
    }

    pub fn ticket(&self, lane: Lane, class: Class) -> Ticket {
        Ticket { number: self.tickets.fetch_add(1, Ordering::Relaxed), lane, class }
    }

    /// Waits for the call's turn, for `patience` at most.
    pub async fn admit(
        self: &Arc<Self>,
        ticket: Ticket,
        patience: Duration,
    ) -> Result<Permit, Busy> {
        let most = self.settings.load().config.limits.max_queued as usize;
        let (pause, is_full) = self.change(|schedule, now| {
            // One merchant's backlog must not shut out another's single call.
            (
                schedule.pause(ticket.lane, now),
                schedule.queued() >= most && schedule.has_queue(ticket.lane),
            )
        });
        if is_full {
            return Err(self.busy("the queue is full (limits.max_queued)", ticket));
        }
        if pause > patience {
            return Err(self.busy("Clover asked for a pause longer than limits.max_wait", ticket));
        }
        let late = || self.busy("the call queued for longer than limits.max_wait", ticket);
        self.wait(ticket, Some(patience)).await.ok_or_else(late)
    }

    pub fn traffic(&self) -> Traffic {
        self.change(|schedule, now| {
            let (in_flight, in_window) = schedule.usage(now);
            Traffic {
                budget: schedule.budget(now),
                in_flight,
                in_window,
                queued: schedule.queued(),
            }
        })
    }

    async fn wait_if_enabled(
        self: &Arc<Self>,
        ticket: Ticket,
        patience: Option<Duration>,
    ) -> Option<Permit> {
        let is_enabled = self.settings.load().config.limits.enabled;
        if is_enabled { self.wait(ticket, patience).await } else { Some(Permit::default()) }
    }

    async fn wait(self: &Arc<Self>, ticket: Ticket, patience: Option<Duration>) -> Option<Permit> {
        let started = Instant::now();
        let left = || patience.map(|patience| patience.saturating_sub(started.elapsed()));
        let (waiter, mut admitted) = oneshot::channel();
        self.change(|schedule, _| schedule.join(ticket, waiter));
        let place = Place {
            pacer: self.clone(),
            ticket,
            sent: None,
            is_counted: false,
            #[cfg(feature = "redis")]
            claim: None,
        };
        if admitted.try_recv().is_err() {
            let is_admitted = async {
                tokio::select! {
                    biased;
                    _ = admitted => true,
                    () = sleep_for(left()) => false,
                }
            };
            let is_admitted =
                is_admitted.instrument(tracing::info_span!(target: SPANS, "wait in queue")).await;
            if ticket.class >= Class::Call {
                self.metrics.queue_wait_seconds.observe(started.elapsed().as_secs_f64());
            }
            is_admitted.then_some(())?;
        }
        #[cfg(feature = "redis")]
        let place = self.claim_shared(place, left()).await?;
        Some(Permit(Some(Box::new(place))))
    }

    #[cfg(feature = "redis")]
    async fn claim_shared(&self, mut place: Place, patience: Option<Duration>) -> Option<Place> {
        if let Some(shared) = &self.shared {
            let class = place.ticket.class;
            let budget = || class.stretch(self.change(|schedule, now| schedule.whole_budget(now)));
            let claim = place.claim.insert(shared.claim(place.ticket));
            // Another replica met a 429. Sitting it out here would hold a slot that others can use, so
            // the permit comes back overtaken, and the call queues again.
            let pause = claim.take(budget, patience).await?;
            if !pause.is_zero() {
                self.change(|schedule, now| schedule.hold_back(place.ticket.lane, now + pause));
            }
        }
        Some(place)
    }

    fn busy(&self, reason: &'static str, ticket: Ticket) -> Busy {
        let retry_after = self.change(|schedule, now| schedule.pause(ticket.lane, now)).max(WINDOW);
        Busy { reason, retry_after }
    }

    /// Changes the schedule, and admits whoever that made room for.
    fn change<T>(&self, change: impl FnOnce(&mut Line, Instant) -> T) -> T {
        let settings = self.settings.load();
        let (limits, now) = (&settings.config.limits, Instant::now());
        let Limits { token_per_second, token_concurrent, app_per_second, app_concurrent, .. } =
            *limits;
        let shares = limits.replicas;
        #[cfg(feature = "redis")]
        let shares = self.shared.as_ref().map_or(shares, |shared| shared.shares(shares));

        let mut schedule = lock(&self.schedule);
        schedule.configure(
            [token_per_second, token_concurrent, app_per_second, app_concurrent],
            shares,
        );
        let result = change(&mut schedule, now);
        // A waiter that is gone gives its place back when its `Place` is dropped.
        let next = schedule.admit(now, |waiter| waiter.send(()).unwrap_or_default());
        self.next_room.send_if_modified(|room| std::mem::replace(room, next) != next);
        result
    }
}

impl Gate for Arc<Pacer> {
    fn turn(&self, merchant: Lane) -> BoxFuture<'_, Box<dyn Turn>> {
        Box::pin(async move {
            let ticket = self.ticket(merchant, Class::Awaited);
            let permit = match self.wait_if_enabled(ticket, Some(SLOT_PATIENCE)).await {
                None => {
                    self.wait_if_enabled(Ticket { class: Class::Overdue, ..ticket }, None).await
                }
                permit => permit,
            };
            Box::new(permit.unwrap_or_default()) as Box<dyn Turn>
        })
    }

    fn unhurried_turn(&self, merchant: MerchantId) -> BoxFuture<'_, Box<dyn Turn>> {
        Box::pin(async move {
            let permit =
                self.wait_if_enabled(self.ticket(Some(merchant), Class::Unhurried), None).await;
            Box::new(permit.unwrap_or_default()) as Box<dyn Turn>
        })
    }

    fn attribute(&self, merchant: MerchantId) {
        self.change(|schedule, now| schedule.attribute(Some(merchant), now));
    }
}

impl Turn for Permit {
    fn is_overtaken(&self) -> bool {
        self.0.as_ref().is_some_and(|place| {
            !lock(&place.pacer.schedule).pause(place.ticket.lane, Instant::now()).is_zero()
        })
    }

    fn sending(&mut self) {
        let Some(place) = &mut self.0 else { return };
        let now = Instant::now();
        place.sent = Some(now);
        // Its reply may be minutes away, but it will have arrived within a second.
        if place.ticket.class == Class::Lingering {
            place.count(Some(now + WINDOW));
        }
    }

    fn answered(&mut self, throttled: Option<Throttled>) {
        let Some(place) = &mut self.0 else { return };
        let (lane, sent) = (place.ticket.lane, place.sent.unwrap_or_else(Instant::now));
        let pause = place.pacer.change(|schedule, now| schedule.learn(lane, throttled, sent, now));
        place.count(Some(Instant::now()));
        if let Some((throttled, pause)) = throttled.zip(pause) {
            let limit = throttled.limit.map_or("unnamed", Limit::name);
            place.pacer.metrics.clover_rate_limited.get_or_create(&[("limit", limit)]).inc();
            tracing::warn!(limit, value = throttled.value, ?pause, "Clover answered 429; pausing");
            #[cfg(feature = "redis")]
            place.claim.iter_mut().for_each(|claim| claim.pause(throttled.pauses_app(), pause));
        }
    }
}

impl Place {
    /// Starts the call's last second in the window, once.
    fn count(&mut self, at: Option<Instant>) {
        if std::mem::replace(&mut self.is_counted, true) {
            return;
        }
        let _until = self.pacer.change(|schedule, _| {
            schedule.count(self.ticket.lane, at);
            at.map(|at| at + schedule.hold())
        });
        #[cfg(feature = "redis")]
        self.claim.iter_mut().for_each(|claim| claim.count_until(_until));
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let ticket = self.ticket;
        if !self.pacer.change(|schedule, _| schedule.leave(ticket)) {
            self.count(self.sent.map(|_| Instant::now()));
            self.pacer.change(|schedule, _| schedule.release(ticket));
        }
    }
}
