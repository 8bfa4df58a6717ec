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

pub struct Throttle {
    next_start: Mutex<Instant>,
    running: Semaphore,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { next_start: Mutex::new(Instant::now()), running: Semaphore::new(AT_ONCE) }
    }
}

impl Throttle {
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
        timeout(2 * LONGEST_WAIT, self.running.acquire()).await.ok()?.ok()
    }
}
