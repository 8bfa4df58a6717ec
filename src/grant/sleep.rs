//! Lets a shared store sleep while no merchant is in use, so that a database can scale to zero.
//!
//! Meanwhile this process does not follow the store, so what it knows may be out of date. Whoever is
//! about to act on that knowledge calls [`Grants::wake`] first. Probes and scrapes do not, or the
//! store would never sleep.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::watch;

use super::{Grants, LOOKUP_TIMEOUT};

/// How often the process considers sleep, unless `merchants.keep_fresh_for` is shorter.
const CHECK_EVERY: Duration = Duration::from_secs(60);

/// How closely this process follows the store.
#[derive(Default)]
pub struct Following {
    phase: watch::Sender<Phase>,
    /// Whether anyone has called [`Grants::wake`] since sleep was last considered.
    was_needed: AtomicBool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    /// The store has yet to be read for the first time.
    #[default]
    Loading,
    /// The process has caught up, and has not slept since. An outage does not end this phase.
    Awake,
    Asleep,
    /// The process is catching up after a sleep, and calls wait for that.
    Waking,
    /// The process is still catching up after a sleep, but calls no longer wait for that.
    Behind,
}

impl Following {
    pub fn on_caught_up(&self) {
        self.shift(&[Phase::Loading, Phase::Waking, Phase::Behind], Phase::Awake);
    }

    /// Ends a sleep, or keeps the next one from beginning soon.
    pub fn rouse(&self) {
        self.was_needed.store(true, Ordering::Relaxed);
        if self.phase() == Phase::Asleep {
            self.shift(&[Phase::Asleep], Phase::Waking);
        }
    }

    /// Whether the process has slept and not yet caught up.
    pub fn has_missed_news(&self) -> bool {
        !matches!(self.phase(), Phase::Loading | Phase::Awake)
    }

    pub async fn not_asleep(&self) {
        self.until(|phase| phase != Phase::Asleep).await;
    }

    fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    /// Enters `to`, if the present phase is one of `from`.
    fn shift(&self, from: &[Phase], to: Phase) {
        self.phase.send_if_modified(|phase| {
            let applies = from.contains(phase);
            *phase = if applies { to } else { *phase };
            applies
        });
    }

    async fn until(&self, holds: fn(Phase) -> bool) {
        // The sender is in `self`, so the wait cannot fail.
        let _ = self.phase.subscribe().wait_for(|phase| holds(*phase)).await;
    }
}

impl Grants {
    /// Whether the store has been read at least once.
    pub fn is_loaded(&self) -> bool {
        self.following.phase() != Phase::Loading
    }

    /// Waits until the store has been read for the first time, however long it takes.
    pub async fn loaded(&self) {
        self.following.until(|phase| phase != Phase::Loading).await;
    }

    /// Catches up with a store that was asleep. It gives up after a few seconds, because
    /// some calls need no store. One that needs a grant then reads the merchant's record itself.
    pub async fn wake(&self) {
        self.following.rouse();
        if self.following.phase() == Phase::Waking {
            let caught_up = self.following.until(|phase| phase != Phase::Waking);
            if Box::pin(tokio::time::timeout(LOOKUP_TIMEOUT, caught_up)).await.is_err() {
                self.following.shift(&[Phase::Waking], Phase::Behind);
            }
        }
    }

    /// Stops following the store whenever nothing has needed it for a while.
    pub(super) async fn sleep_when_idle(self: Arc<Self>) {
        let following = &self.following;
        loop {
            let keep_fresh_for = self.services.settings.load().config.merchants.keep_fresh_for.0;
            tokio::time::sleep(CHECK_EVERY.min(keep_fresh_for)).await;
            let (now, mut is_in_use, mut is_settled) = (self.services.clock.now(), false, true);
            self.visit_all(|_, lifecycle| {
                is_in_use |= lifecycle.is_in_use(now);
                is_settled &= lifecycle.is_settled();
            })
            .await;
            let was_needed = following.was_needed.swap(false, Ordering::Relaxed);
            let may_sleep = !was_needed && is_settled && self.services.store.is_up();
            match following.phase() {
                Phase::Asleep if is_in_use => following.rouse(),
                // The refresh that keeps an unused grant alive may have opened a connection.
                Phase::Asleep => self.services.store.let_sleep(),
                Phase::Awake if may_sleep && !is_in_use => {
                    tracing::debug!("no merchant is in use, so the store may sleep");
                    following.shift(&[Phase::Awake], Phase::Asleep);
                    self.all_handles().iter().for_each(|handle| handle.update(|it, _| it.sleep()));
                    self.follow_anew.notify_one();
                    self.services.store.let_sleep();
                }
                _ => {}
            }
        }
    }
}
