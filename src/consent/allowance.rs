//! How much of the app's rate limit strangers can spend. The connect listener may be public, and
//! anyone can bring it a made-up code.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until, timeout};

use crate::util::lock;

const AT_ONCE: usize = 2;
/// A few merchants arriving together wait this long; a flood is refused at once.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

pub struct Allowance {
    next_start: Mutex<Instant>,
    places: Semaphore,
}

impl Default for Allowance {
    fn default() -> Self {
        Self { next_start: Mutex::new(Instant::now()), places: Semaphore::new(AT_ONCE) }
    }
}

impl Allowance {
    pub async fn take(&self, per_second: u32) -> Option<SemaphorePermit<'_>> {
        let start = {
            let (mut next_start, now) = (lock(&self.next_start), Instant::now());
            let start = now.max(*next_start);
            if start > now + LONGEST_WAIT {
                return None;
            }
            *next_start = start + Duration::from_secs(1) / per_second;
            start
        };
        sleep_until(start).await;
        timeout(2 * LONGEST_WAIT, self.places.acquire()).await.ok()?.ok()
    }
}
