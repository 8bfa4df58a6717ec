//! Keeps refreshes from crowding out the application's calls.
//!
//! Refreshes go ahead of queued calls, and after an outage thousands are due at once. So they get
//! half of the app's connections at most, and those that nobody is waiting for also get only half
//! of its rate, and let the others pass.

use std::time::Duration;

use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until};

use crate::config::Live;

pub struct Backlog {
    settings: Live,
    places: Semaphore,
    /// When the next unhurried refresh may start. They line up for this lock.
    next_start: Mutex<Instant>,
}

impl Backlog {
    pub fn new(settings: Live) -> Self {
        let limits = &settings.load().config.limits;
        let places = Semaphore::new((limits.app_concurrent / limits.replicas / 2).max(1) as usize);
        Self { settings, places, next_start: Mutex::new(Instant::now()) }
    }

    /// Waits for a place. It leaves the slow line as soon as `is_needed` completes.
    pub async fn enter(&self, is_needed: impl Future<Output = ()>) -> Option<SemaphorePermit<'_>> {
        tokio::select! {
            biased;
            () = is_needed => self.places.acquire().await.ok(),
            place = self.enter_unhurried() => place,
        }
    }

    async fn enter_unhurried(&self) -> Option<SemaphorePermit<'_>> {
        let mut next_start = self.next_start.lock().await;
        if *next_start > Instant::now() {
            sleep_until(*next_start).await;
        }
        let place = self.places.acquire().await.ok();
        let limits = &self.settings.load().config.limits;
        if limits.enabled {
            *next_start =
                Instant::now() + Duration::from_secs(2) * limits.replicas / limits.app_per_second;
        }
        place
    }
}
