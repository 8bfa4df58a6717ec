//! Limits the memory that many requests take together, for their heads or for their bodies.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// An amount of memory that requests share.
pub struct MemoryLimit {
    pub size: usize,
    /// Each permit of the semaphore is one byte.
    free: Arc<Semaphore>,
}

/// One connection's or one body's part of a [`MemoryLimit`], which is given back on drop.
pub struct Charge(OwnedSemaphorePermit);

impl MemoryLimit {
    pub fn of(size: usize) -> Self {
        Self { size, free: Arc::new(Semaphore::new(size)) }
    }

    pub fn empty_charge(&self) -> Charge {
        Charge(self.free.clone().try_acquire_many_owned(0).expect("the semaphore is never closed"))
    }
}

impl Charge {
    /// Gives all of the charge back.
    pub fn clear(&mut self) {
        let charged = self.0.num_permits();
        drop((charged > 0).then(|| self.0.split(charged)));
    }
    /// Raises the charge to at least `size` bytes, and returns whether there was room. It never waits.
    pub fn cover(&mut self, size: usize) -> bool {
        let more = size.saturating_sub(self.0.num_permits());
        more == 0 || {
            let more = self.0.semaphore().clone().try_acquire_many_owned(more as u32);
            more.map(|more| self.0.merge(more)).is_ok()
        }
    }
}
