//! Time, as a value.
//!
//! Neither of a machine's clocks can be trusted alone: the monotonic one stops while a pod is
//! frozen, and the wall clock can be set back. A [`Deadline`] has passed when either says so.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch.
pub type UnixMillis = i64;

/// The source of `Moment`s. Clones tell the same time.
#[derive(Clone, Debug)]
pub struct Clock {
    started: Instant,
    shift: Arc<AtomicI64>,
}

impl Clock {
    pub fn system() -> Self {
        Self { started: Instant::now(), shift: Arc::default() }
    }

    pub fn now(&self) -> Moment {
        Moment { wall: self.wall(), monotonic: millis(self.started.elapsed()) }
    }

    pub fn wall(&self) -> UnixMillis {
        unix_millis(SystemTime::now()) + self.shift.load(Ordering::Relaxed)
    }

    /// Moves this clock's wall time and leaves its timers alone, as a thawed pod would see it.
    pub fn jump(&self, seconds: i64) {
        self.shift.fetch_add(seconds * 1000, Ordering::Relaxed);
    }
}

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub wall: UnixMillis,
    /// Milliseconds on the monotonic clock.
    pub monotonic: i64,
}

impl Moment {
    pub fn after(self, delay: Duration) -> Deadline {
        self.until(self.wall.saturating_add(millis(delay)))
    }

    pub fn until(self, wall: UnixMillis) -> Deadline {
        Deadline { wall, monotonic: self.monotonic.saturating_add(wall.saturating_sub(self.wall)) }
    }
}

/// A time to come, on both clocks. The default has always passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline {
    wall: UnixMillis,
    monotonic: i64,
}

impl Default for Deadline {
    fn default() -> Self {
        Self::PAST
    }
}

impl Deadline {
    pub const PAST: Self = Self { wall: i64::MIN, monotonic: i64::MIN };
    pub const NEVER: Self = Self { wall: i64::MAX, monotonic: i64::MAX };

    pub fn has_passed(self, now: Moment) -> bool {
        now.wall >= self.wall || now.monotonic >= self.monotonic
    }

    pub fn remaining(self, now: Moment) -> Duration {
        duration(
            self.wall.saturating_sub(now.wall).min(self.monotonic.saturating_sub(now.monotonic)),
        )
    }

    pub fn min(self, other: Self) -> Self {
        Self { wall: self.wall.min(other.wall), monotonic: self.monotonic.min(other.monotonic) }
    }
}

pub fn unix_millis(time: SystemTime) -> UnixMillis {
    millis(time.duration_since(UNIX_EPOCH).unwrap_or_default())
}

/// Returns a time that may be known in the form that people and JSON get.
pub fn timestamp(time: Option<UnixMillis>) -> Option<jiff::Timestamp> {
    jiff::Timestamp::from_millisecond(time?).ok()
}

pub fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

/// A negative span is no time at all.
pub fn duration(millis: i64) -> Duration {
    Duration::from_millis(u64::try_from(millis).unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_passes_on_either_clock() {
        let deadline = Moment { wall: 50_000, monotonic: 0 }.after(Duration::from_secs(1));
        assert!(!deadline.has_passed(Moment { wall: 50_999, monotonic: 999 }));
        assert!(deadline.has_passed(Moment { wall: 51_000, monotonic: 0 }), "a thawed pod");
        assert!(deadline.has_passed(Moment { wall: 0, monotonic: 1000 }), "a clock set back");
    }
}
