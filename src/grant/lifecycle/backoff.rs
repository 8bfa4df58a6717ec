//! When to try again after a failure that may pass.

use std::time::Duration;

use crate::clock::{Deadline, Moment, UnixMillis};
use crate::grant::status::TokenError;
use crate::util::exponential;

const FIRST_DELAY: Duration = Duration::from_millis(200);
const LONGEST_DELAY: Duration = Duration::from_secs(60);
/// The longest delay after a failure of the store.
const LONGEST_STORE_DELAY: Duration = Duration::from_secs(5);
/// The longest delay while a caller is waiting, unless Clover asked for a longer one.
const LONGEST_DELAY_FOR_CALLER: Duration = Duration::from_secs(2);

/// Counts a run of consecutive failures, of Clover or of the store, and spaces out the retries.
#[derive(Default)]
pub struct Backoff {
    pub failures: u32,
    /// When the first failure of the run happened.
    pub failing_since: Option<UnixMillis>,
    /// Whether a refresh is among the failures. It stays due until one succeeds, even if its caller has
    /// gone, because the failed one may have spent the token.
    pub owes_refresh: bool,
    retry_at: Deadline,
    /// When to retry if a caller is waiting. It is never later than `retry_at`.
    retry_for_caller_at: Deadline,
    /// The latest error and when it happened. It is kept after the run ends, so that the status
    /// page can show it.
    pub last_error: Option<Box<(UnixMillis, TokenError)>>,
}

impl Backoff {
    /// Counts a failure and schedules the next try. `retry_after` is the least wait that Clover
    /// asked for.
    pub fn fail(
        &mut self,
        error: TokenError,
        retry_after: Duration,
        rng: &mut fastrand::Rng,
        now: Moment,
    ) {
        let longest = match error {
            TokenError::StoreUnavailable(_) => LONGEST_STORE_DELAY,
            _ => LONGEST_DELAY,
        };
        let jitter = 1.0 - rng.f64() / 4.0;
        let delay = exponential(FIRST_DELAY, self.failures, longest).mul_f64(jitter);
        self.failures = self.failures.saturating_add(1);
        self.failing_since.get_or_insert(now.wall);
        self.retry_at = now.after(delay.max(retry_after));
        self.retry_for_caller_at = now.after(delay.min(LONGEST_DELAY_FOR_CALLER).max(retry_after));
        self.note_error(error, now);
    }

    /// Keeps an error for operators to see, without counting a failure or delaying the next try.
    pub fn note_error(&mut self, error: TokenError, now: Moment) {
        self.last_error = Some(Box::new((now.wall, error)));
    }

    /// Ends the run of failures, but keeps the last error.
    pub fn clear(&mut self) {
        *self = Self { last_error: self.last_error.take(), ..Self::default() };
    }

    /// Returns how much longer to wait before the next try, or `None` if it may be made at once.
    pub fn delay(&self, is_caller_waiting: bool, now: Moment) -> Option<Duration> {
        let retry_at = if is_caller_waiting { self.retry_for_caller_at } else { self.retry_at };
        (!retry_at.has_passed(now)).then(|| retry_at.remaining(now))
    }

    /// Whether `delay` is the short wait after a first failure. Callers are kept waiting through
    /// that one retry, so that a single lost reply does not fail their calls.
    pub fn is_first_quick_retry(&self, delay: Duration) -> bool {
        self.failures == 1 && delay <= FIRST_DELAY
    }
}
