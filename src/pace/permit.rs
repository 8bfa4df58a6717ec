//! The permit, which tracks a call from when it joins the queue until its reply has been read.

use std::sync::Arc;
use std::time::Instant;

use super::entry::{QueueEntry, Work};
use super::schedule::WINDOW;
use super::{Pacer, UNNAMED_LIMIT};
use crate::clock::{Deadline, Moment};
use crate::clover::{Limit, Throttled};
use crate::util::lock;

/// The pacer's leave to send one call or OAuth request. The default permit counts against no limit,
/// and is what callers get when pacing is off.
///
/// Its holder checks [`Self::is_paused`], calls [`Self::mark_sent`] and [`Self::mark_answered`] in
/// that order, and drops it when the reply has been read. Dropping it at any earlier point is safe.
#[derive(Default)]
pub struct Permit {
    state: Option<Box<PermitState>>,
    /// The time by which the request must leave, if there is one.
    valid_until: Option<Deadline>,
}

/// Owns a call's entry in the queue and, once the call is admitted, its slot and its count in the
/// window. Dropping it leaves the queue or frees the slot.
pub(super) struct PermitState {
    pacer: Arc<Pacer>,
    entry: QueueEntry,
    sent_at: Option<Instant>,
    /// Whether [`Self::mark_arrived`] has reported to the schedule, which must happen only once.
    has_arrived: bool,
    /// Whether the call had to wait in this process's queue.
    pub has_queued: bool,
}

impl From<PermitState> for Permit {
    fn from(state: PermitState) -> Self {
        Self { state: Some(Box::new(state)), valid_until: None }
    }
}

impl Permit {
    /// Limits the permit to a request that leaves before `deadline`. After that time, another
    /// replica may take the lease that the request relies on.
    pub fn valid_until(self, deadline: Deadline) -> Self {
        Self { valid_until: Some(deadline), ..self }
    }

    /// Returns whether the deadline set by [`Self::valid_until`] has passed.
    pub fn has_expired(&self, now: Moment) -> bool {
        self.valid_until.is_some_and(|deadline| deadline.has_passed(now))
    }

    /// Returns false if pacing was off when the permit was given.
    pub fn is_counted(&self) -> bool {
        self.state.is_some()
    }

    /// Returns whether the call had to wait in this process's queue.
    pub fn has_queued(&self) -> bool {
        self.state.as_ref().is_some_and(|state| state.has_queued)
    }

    /// Returns whether a 429 has paused the call's lane or the whole app since the permit was
    /// given. If so, the call must queue again.
    pub fn is_paused(&self) -> bool {
        self.state.as_ref().is_some_and(|state| {
            let schedule = lock(&state.pacer.schedule);
            !schedule.pause_left(state.entry.lane, Instant::now()).is_zero()
        })
    }

    /// Records that the call is leaving. A permit that is dropped before this counts against no
    /// limit.
    pub fn mark_sent(&mut self) {
        let Some(state) = &mut self.state else { return };
        let now = Instant::now();
        state.sent_at = Some(now);
        // A long poll's reply may take minutes, so the call is assumed to reach Clover within a
        // second. It would otherwise count in the window for all that time.
        if state.entry.work == Work::LongPoll {
            state.mark_arrived(Some(now + WINDOW));
        }
    }

    /// Records that the head of the reply has come. If the reply is a 429, `throttled` is what it
    /// said, and a pause starts.
    pub fn mark_answered(&mut self, throttled: Option<Throttled>) {
        let Some(state) = &mut self.state else { return };
        let lane = state.entry.lane;
        let sent_at = state.sent_at.unwrap_or_else(Instant::now);
        let pause = state
            .pacer
            .update_and_admit(|schedule, now| schedule.on_reply(lane, throttled, sent_at, now));
        state.mark_arrived(Some(Instant::now()));
        let Some((throttled, pause)) = throttled.zip(pause) else { return };

        let limit = throttled.limit.map_or(UNNAMED_LIMIT, Limit::name);
        state.pacer.metrics.clover_rate_limited.get_or_create(&[("limit", limit)]).inc();
        tracing::warn!(limit, value = throttled.value, ?pause, "Clover answered 429; pausing");
        state.pacer.has_news.notify_one();
    }
}

impl PermitState {
    pub fn new(pacer: Arc<Pacer>, entry: QueueEntry) -> Self {
        Self { pacer, entry, sent_at: None, has_arrived: false, has_queued: false }
    }

    /// Tells the schedule that the call had reached Clover by `at`, or with `None` that it was
    /// never sent. Only the first report counts.
    fn mark_arrived(&mut self, at: Option<Instant>) {
        if self.has_arrived {
            return;
        }
        self.has_arrived = true;
        self.pacer.update_and_admit(|schedule, _| schedule.on_arrival(self.entry.lane, at));
    }
}

impl Drop for PermitState {
    fn drop(&mut self) {
        let entry = self.entry;
        let was_still_queued =
            !self.has_arrived && self.pacer.update_and_admit(|schedule, _| schedule.cancel(entry));
        if !was_still_queued {
            self.mark_arrived(self.sent_at.map(|_| Instant::now()));
            self.pacer.update_and_admit(|schedule, _| schedule.release(entry));
        }
    }
}
