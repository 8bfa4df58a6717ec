//! One merchant's lifecycle, shared between its driver and its callers.
//!
//! The lock is only ever held for a step of the pure lifecycle, never across I/O. A call that finds
//! a good token does not take it at all.

use std::pin::pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::aliases::AliasIndex;
use super::lifecycle::{Bearer, Lifecycle};
use super::listing::StateIndex;
use super::status::State;
use crate::clock::{Clock, Deadline, Moment};
use crate::merchant::MerchantId;
use crate::pace::Class;
use crate::secret::Placeholder;
use crate::util::lock;

/// Shares one merchant's lifecycle between its driver and its callers, and wakes them when it
/// changes.
pub struct LifecycleHandle {
    pub merchant: MerchantId,
    clock: Clock,
    aliases: Arc<AliasIndex>,
    states: Arc<StateIndex>,
    lifecycle: Mutex<Lifecycle>,
    snapshot: ArcSwap<Snapshot>,
    /// Wakes the driver when the lifecycle has been given an event.
    woken: Notify,
    /// Wakes everyone in [`Self::wait_for`] after each update of the lifecycle.
    changed: Notify,
}

/// A copy of what calls need from the lifecycle. It is replaced after each update, so that a call
/// can read it without the lock.
#[derive(Default)]
struct Snapshot {
    /// The state under which the merchant is indexed.
    state: Option<State>,
    placeholder: Option<Placeholder>,
    /// The served token, and the time until which calls may use it without asking the lifecycle.
    bearer: Option<(Bearer, Deadline)>,
}

impl LifecycleHandle {
    pub fn new(
        merchant: MerchantId,
        lifecycle: Lifecycle,
        clock: Clock,
        aliases: Arc<AliasIndex>,
        states: Arc<StateIndex>,
    ) -> Self {
        let (snapshot, woken, changed) = Default::default();
        Self {
            merchant,
            clock,
            aliases,
            states,
            lifecycle: Mutex::new(lifecycle),
            snapshot,
            woken,
            changed,
        }
    }

    /// Returns the served token without locking the lifecycle. Returns `None` if there is none, if
    /// it has expired, or if a call is due to report that the grant is in use.
    pub fn bearer(&self) -> Option<Bearer> {
        let snapshot = self.snapshot.load();
        let (bearer, until) = snapshot.bearer.as_ref()?;
        (!until.has_passed(self.clock.now())).then(|| bearer.clone())
    }

    /// Returns the served token even if a report of use is due. Only then does it lock the lifecycle.
    pub fn unexpired_bearer(&self) -> Option<Bearer> {
        self.bearer().or_else(|| self.read(|it| it.unexpired_bearer(self.clock.now())))
    }

    /// Whether `offered` is the merchant's current placeholder.
    pub fn has_placeholder(&self, offered: &str) -> bool {
        self.snapshot.load().placeholder.as_ref().is_some_and(|ours| ours.matches(offered))
    }

    /// Runs a query on the lifecycle, under its lock.
    pub fn read<T>(&self, read: impl FnOnce(&Lifecycle) -> T) -> T {
        read(&lock(&self.lifecycle))
    }

    /// Gives the lifecycle an event, and wakes the driver.
    pub fn update_and_wake<T>(&self, event: impl FnOnce(&mut Lifecycle, Moment) -> T) -> T {
        let result = self.update(event);
        self.woken.notify_one();
        result
    }

    /// Changes the lifecycle, publishes a new snapshot and wakes the waiters, but not the driver.
    /// So it is only for the driver itself, and for changes that give the driver nothing to do.
    pub fn update<T>(&self, update: impl FnOnce(&mut Lifecycle, Moment) -> T) -> T {
        let mut lifecycle = lock(&self.lifecycle);
        let result = update(&mut lifecycle, self.clock.now());
        let bearer = lifecycle.published();
        let placeholder = lifecycle.placeholder().cloned();
        let state = lifecycle.state();
        let before = self.snapshot.swap(Arc::new(Snapshot { state, placeholder, bearer })).state;
        if before != state {
            self.states.shift(self.merchant, before, state);
        }
        if let Some(held) = lifecycle.held() {
            self.aliases.add(self.merchant, held);
            self.states.latest_begun_at.fetch_max(held.begun_at, Ordering::Relaxed);
        }
        self.changed.notify_waiters();
        result
    }

    /// Waits until the driver is woken by an event.
    pub fn woken(&self) -> Notified<'_> {
        self.woken.notified()
    }

    /// Waits until `find` returns a value. It is tried at once, and again after each update of the
    /// lifecycle.
    pub async fn wait_for<T>(&self, find: impl Fn(&Lifecycle, Moment) -> Option<T>) -> T {
        loop {
            let changed = pin!(self.changed.notified());
            if let Some(found) = self.read(|lifecycle| find(lifecycle, self.clock.now())) {
                return found;
            }
            changed.await;
        }
    }

    /// Waits until the [class](Lifecycle::class) of the next request is not `old`, and returns it.
    pub async fn class_other_than(&self, old: Option<Class>) -> Class {
        self.wait_for(|lifecycle, _| Some(lifecycle.class()).filter(|it| Some(*it) != old)).await
    }

    pub async fn wait_until(&self, holds: impl Fn(&Lifecycle) -> bool) {
        self.wait_for(|lifecycle, _| holds(lifecycle).then_some(())).await;
    }
}
