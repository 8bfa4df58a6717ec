//! How the time of a lease, `store.lease`, is divided.

use std::time::Duration;

/// A request to Clover must leave in the first third of its lease, and Clover has the other two to
/// answer. So the answer comes, or is given up on, before another replica can take the lease.
#[derive(Clone, Copy, Debug, Default)]
pub struct LeaseTime(pub Duration);

impl LeaseTime {
    pub fn whole(self) -> Duration {
        self.0
    }

    /// How long someone is kept waiting: through a dead replica's lease, and then one request.
    pub fn caller_timeout(self) -> Duration {
        self.0 + Duration::from_secs(5)
    }

    pub fn to_send(self) -> Duration {
        self.0 / 3
    }

    pub fn to_answer(self) -> Duration {
        self.0 - self.to_send()
    }
}
