//! The gate, which limits how much of one kind of work is under way before it reaches the schedule.
//!
//! Rotations pass one, because thousands may be due at once. So do codes and tokens from outside, which
//! may be made up.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use strum::EnumCount;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};

use super::entry::Class;
use crate::util::lock;

/// Lets requests in as fast as they end. Each class has places of its own, so none waits for another.
pub struct Gate {
    places: [Arc<Semaphore>; Class::COUNT],
    size: u32,
    /// The next time that [`Self::reserve_start`] can give.
    next_start: Mutex<Instant>,
}

/// One request's place in a [`Gate`]. Dropping it lets the next request in.
pub struct Place {
    _permit: OwnedSemaphorePermit,
    gate_size: u32,
}

impl Gate {
    /// `size` is the number of places for each class.
    pub fn new(size: u32) -> Self {
        let places = std::array::from_fn(|_| Arc::new(Semaphore::new(size as usize)));
        Self { places, size, next_start: Instant::now().into() }
    }

    pub async fn enter(&self, class: Class) -> Place {
        let permit = self.places[class as usize].clone().acquire_owned().await;
        Place { _permit: permit.expect("the semaphore is never closed"), gate_size: self.size }
    }

    /// Returns `None` if no place comes free within `longest_wait`.
    pub async fn enter_within(&self, class: Class, longest_wait: Duration) -> Option<Place> {
        timeout(longest_wait, self.enter(class)).await.ok()
    }

    /// Returns how long to wait so as to start `interval` after the last request that asked, or `None` if
    /// that is longer than `longest_wait`.
    pub fn reserve_start(&self, interval: Duration, longest_wait: Duration) -> Option<Duration> {
        let (mut next_start, now) = (lock(&self.next_start), Instant::now());
        let wait =
            Some(next_start.saturating_duration_since(now)).filter(|it| *it <= longest_wait)?;
        *next_start = now + wait + interval;
        Some(wait)
    }
}

impl Place {
    /// Keeps the place of a request whose token Clover did not accept, so long that only `per_second` such
    /// requests of its class get through the gate. Good tokens are held only by Clover's limits.
    pub fn hold_back(self, per_second: u32) {
        tokio::spawn(async move {
            sleep(Duration::from_secs(1) * self.gate_size / per_second).await;
            drop(self);
        });
    }
}
