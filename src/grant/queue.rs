//! Lets rotations start in good order. After an outage, thousands are due at once.
//!
//! Those that a caller is waiting for go straight to the pacer. The others, in the background, are
//! spaced out first, so that they leave half of the app's rate to calls.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep_until, timeout};

use crate::merchant::MerchantId;
use crate::pace::{Pacer, Permit};

/// With pacing off, nothing else bounds the connections that rotations open.
const MOST_AT_ONCE: usize = 16;
/// How long one merchant, whose own limits may be the obstacle, can hold up those behind it.
const HEAD_OF_LINE_TIMEOUT: Duration = Duration::from_millis(500);

pub struct RefreshQueue {
    pacer: Arc<Pacer>,
    running: Arc<Semaphore>,
    /// When the next background rotation may start. They line up for this lock.
    next_start: Mutex<Instant>,
}

/// Leave to send one request of a rotation.
#[derive(Default)]
pub struct Admission {
    pub permit: Option<Permit>,
    _running: Option<OwnedSemaphorePermit>,
}

impl RefreshQueue {
    pub fn new(pacer: Arc<Pacer>) -> Self {
        Self {
            pacer,
            running: Arc::new(Semaphore::new(MOST_AT_ONCE)),
            next_start: Mutex::new(Instant::now()),
        }
    }

    /// Waits as a background rotation, or as an urgent one as soon as `caller_waits` completes.
    pub async fn enter(
        &self,
        merchant: MerchantId,
        caller_waits: impl Future<Output = ()>,
    ) -> Admission {
        tokio::select! {
            biased;
            () = caller_waits => self.admit(self.pacer.foreground_permit(Some(merchant))).await,
            admission = self.enter_background(merchant) => admission,
        }
    }

    async fn enter_background(&self, merchant: MerchantId) -> Admission {
        let mut next_start = self.next_start.lock().await;
        if *next_start > Instant::now() {
            sleep_until(*next_start).await;
        }
        *next_start = Instant::now() + self.pacer.background_interval();
        let mut admission = Box::pin(self.admit(self.pacer.background_permit(merchant)));
        if let Ok(admission) = timeout(HEAD_OF_LINE_TIMEOUT, &mut admission).await {
            return admission;
        }
        drop(next_start);
        admission.await
    }

    async fn admit(&self, permit: impl Future<Output = Permit>) -> Admission {
        Admission {
            permit: Some(permit.await),
            _running: self.running.clone().acquire_owned().await.ok(),
        }
    }
}
