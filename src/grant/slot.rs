//! One merchant's lifecycle, shared between its driver and its callers.
//!
//! The lock is only ever held for a step of the pure lifecycle, never across I/O. A call that finds
//! a good token does not take it at all.

use std::pin::pin;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio::sync::Notify;

use super::lifecycle::Lifecycle;
use crate::clock::{Clock, Deadline, Moment};
use crate::merchant::MerchantId;
use crate::util::lock;

/// An `Authorization` header.
#[derive(Clone, Debug)]
pub struct Bearer {
    pub header: HeaderValue,
    /// Tells one token from the next. A static token has none.
    pub(super) serial: Option<u64>,
}

impl Bearer {
    pub(super) fn fixed(header: &HeaderValue) -> Self {
        Self { header: header.clone(), serial: None }
    }

    pub fn is_renewable(&self) -> bool {
        self.serial.is_some()
    }
}

pub struct Slot {
    pub merchant: MerchantId,
    clock: Clock,
    lifecycle: Mutex<Lifecycle>,
    view: ArcSwap<View>,
    /// For the driver: an event came.
    stirred: Notify,
    /// For everyone who waits: the lifecycle changed.
    changed: Notify,
}

/// All that a call needs.
#[derive(Default)]
struct View {
    is_known: bool,
    bearer: Option<(Bearer, Deadline)>,
}

impl Slot {
    pub fn new(merchant: MerchantId, lifecycle: Lifecycle, clock: Clock) -> Self {
        let (view, stirred, changed) = Default::default();
        Self { merchant, clock, lifecycle: Mutex::new(lifecycle), view, stirred, changed }
    }

    /// The token, if it can be used without a word to the lifecycle.
    pub fn bearer(&self) -> Option<Bearer> {
        let view = self.view.load();
        let (bearer, until) = view.bearer.as_ref()?;
        (!until.has_passed(self.clock.now())).then(|| bearer.clone())
    }

    pub fn is_known(&self) -> bool {
        self.view.load().is_known
    }

    pub fn look<T>(&self, look: impl FnOnce(&Lifecycle) -> T) -> T {
        look(&lock(&self.lifecycle))
    }

    /// Gives the lifecycle an event, and has the driver look at it again.
    pub fn tell<T>(&self, event: impl FnOnce(&mut Lifecycle, Moment) -> T) -> T {
        let result = self.change(event);
        self.stirred.notify_one();
        result
    }

    /// The driver's way in.
    pub fn change<T>(&self, change: impl FnOnce(&mut Lifecycle, Moment) -> T) -> T {
        let mut lifecycle = lock(&self.lifecycle);
        let result = change(&mut lifecycle, self.clock.now());
        let bearer = lifecycle.published().map(|(header, serial, until)| {
            (Bearer { header: header.clone(), serial: Some(serial) }, until)
        });
        self.view.store(Arc::new(View { is_known: lifecycle.is_known(), bearer }));
        self.changed.notify_waiters();
        result
    }

    pub async fn stirred(&self) {
        self.stirred.notified().await;
    }

    /// Waits until `find` finds something.
    pub async fn wait_for<T>(&self, find: impl Fn(&Lifecycle, Moment) -> Option<T>) -> T {
        loop {
            let changed = pin!(self.changed.notified());
            if let Some(found) = self.look(|lifecycle| find(lifecycle, self.clock.now())) {
                return found;
            }
            changed.await;
        }
    }

    pub async fn wait_until(&self, holds: impl Fn(&Lifecycle) -> bool) {
        self.wait_for(|lifecycle, _| holds(lifecycle).then_some(())).await;
    }
}
