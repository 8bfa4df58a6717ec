//! Keeps a backlog of refreshes in its place. After an outage, thousands are due at once.
//!
//! Those that nobody is waiting for get half of the app's rate, and let the others pass.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until, timeout};

use crate::clover::{Gate, Turn};
use crate::config::Live;
use crate::merchant::MerchantId;

/// With pacing off, nothing else bounds the connections that refreshes open.
const MOST_AT_ONCE: usize = 16;
/// How long one merchant, whose own limits may be the obstacle, can hold up the line.
const LINE_PATIENCE: Duration = Duration::from_millis(500);

pub struct Backlog {
    settings: Live,
    pub gate: Arc<dyn Gate>,
    places: Semaphore,
    /// When the next unhurried refresh may start. They line up for this lock.
    next_start: Mutex<Instant>,
}

impl Backlog {
    pub fn new(settings: Live, gate: Arc<dyn Gate>) -> Self {
        Self {
            settings,
            gate,
            places: Semaphore::new(MOST_AT_ONCE),
            next_start: Mutex::new(Instant::now()),
        }
    }

    /// Waits for a turn. It leaves the slow line as soon as `is_needed` completes.
    pub async fn enter(
        &self,
        merchant: MerchantId,
        is_needed: impl Future<Output = ()>,
    ) -> Place<'_> {
        tokio::select! {
            biased;
            () = is_needed => self.seat(self.gate.turn(Some(merchant))).await,
            place = self.enter_unhurried(merchant) => place,
        }
    }

    async fn enter_unhurried(&self, merchant: MerchantId) -> Place<'_> {
        let mut next_start = self.next_start.lock().await;
        if *next_start > Instant::now() {
            sleep_until(*next_start).await;
        }
        *next_start = Instant::now() + self.spacing();
        let mut place = Box::pin(self.seat(self.gate.unhurried_turn(merchant)));
        if let Ok(place) = timeout(LINE_PATIENCE, &mut place).await {
            return place;
        }
        drop(next_start);
        place.await
    }

    async fn seat(&self, turn: impl Future<Output = Box<dyn Turn>>) -> Place<'_> {
        (turn.await, self.places.acquire().await.ok())
    }

    fn spacing(&self) -> Duration {
        let limits = &self.settings.load().config.limits;
        Duration::from_secs(2) * u32::from(limits.enabled) * limits.replicas / limits.app_per_second
    }
}

pub type Place<'a> = (Box<dyn Turn>, Option<SemaphorePermit<'a>>);
