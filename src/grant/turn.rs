//! Gives rotations their turns, in the class of the most urgent call that waits for each.
//!
//! A turn comes with the permit for its request, so that its lease is not used up in the queue. Only after a
//! slow store does the request queue again.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::sleep;

use super::Grants;
use super::handle::LifecycleHandle;
use crate::merchant::MerchantId;
use crate::pace::{Class, Lane, Permit, Place};
use crate::util::lock;

/// The most rotations of one class that may have a turn. With pacing off, nothing else bounds the
/// connections that they open.
pub const TURNS: u32 = 16;
/// How long a turn keeps its permit while it waits for the store. A store that hangs must not keep slots
/// from calls.
const PERMIT_KEPT_FOR: Duration = Duration::from_millis(250);

/// A rotation's place among those that are under way. It is held while the rotation takes a lease
/// and sends one request.
pub struct Turn {
    _place: Place,
    permit: Arc<Mutex<Option<Permit>>>,
}

impl Turn {
    /// Returns `None` if the permit has been taken already, or the store was too slow.
    pub fn take_permit(&self) -> Option<Permit> {
        lock(&self.permit).take()
    }
}

impl Grants {
    /// Waits for a turn for the lifecycle's next request.
    pub(super) async fn turn_for(&self, handle: &LifecycleHandle) -> Turn {
        at_class(|old| handle.class_other_than(old), |class| self.turn(handle.merchant, class))
            .await
    }

    /// Waits for a permit for a request whose turn has none left.
    pub async fn oauth_permit(self: &Arc<Self>, merchant: MerchantId) -> Permit {
        let handle = self.handle_or_start(merchant);
        let permit = |class| self.services.pacer.oauth_permit(Lane::Merchant(merchant), class);
        at_class(|old| handle.class_other_than(old), permit).await
    }

    /// Waits for a turn in this class. Background rotations are spaced out, so that they leave half of the
    /// app's rate to calls.
    pub(super) async fn turn(&self, merchant: MerchantId, class: Class) -> Turn {
        let (pacer, lane) = (&self.services.pacer, Lane::Merchant(merchant));
        // A merchant who is paused must not keep a place from the others.
        pacer.pause_over(lane).await;
        let _place = self.turns.enter(class).await;
        if class == Class::Background {
            let wait = self.turns.reserve_start(pacer.background_interval(), Duration::MAX);
            if let Some(wait) = wait.filter(|wait| !wait.is_zero()) {
                sleep(wait).await;
            }
        }
        let permit = Arc::new(Mutex::new(Some(pacer.oauth_permit(lane, class).await)));
        let unused = Arc::downgrade(&permit);
        tokio::spawn(async move {
            sleep(PERMIT_KEPT_FOR).await;
            drop(unused.upgrade().map(|permit| lock(&permit).take()));
        });
        Turn { _place, permit }
    }
}

/// Awaits `wait` in the present class, and starts it again whenever that changes. `other_than` gives the
/// class as soon as it differs from its argument.
pub async fn at_class<T, C: Future<Output = Class>, W: Future<Output = T>>(
    other_than: impl Fn(Option<Class>) -> C,
    wait: impl Fn(Class) -> W,
) -> T {
    let mut class = other_than(None).await;
    loop {
        tokio::select! {
            biased;
            result = wait(class) => return result,
            changed = other_than(Some(class)) => class = changed,
        }
    }
}
