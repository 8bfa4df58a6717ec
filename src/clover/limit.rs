//! Clover's four rate limits, what a 429 says of them, and the gate that keeps to them.

use std::time::Duration;

use futures_util::future::BoxFuture;
use http::{HeaderMap, StatusCode, header};

use crate::merchant::MerchantId;

/// A longer `retry-after` is taken for a mistake, which must not stop all calls for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    TokenPerSecond,
    TokenConcurrent,
    AppPerSecond,
    AppConcurrent,
}

impl Limit {
    pub const ALL: [Self; 4] =
        [Self::TokenPerSecond, Self::TokenConcurrent, Self::AppPerSecond, Self::AppConcurrent];

    /// The name of its setting, which is also its label in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::TokenPerSecond => "token_per_second",
            Self::TokenConcurrent => "token_concurrent",
            Self::AppPerSecond => "app_per_second",
            Self::AppConcurrent => "app_concurrent",
        }
    }

    fn header(self) -> &'static str {
        match self {
            Self::TokenPerSecond => "x-ratelimit-tokenlimit",
            Self::TokenConcurrent => "x-ratelimit-tokenconcurrentlimit",
            Self::AppPerSecond => "x-ratelimit-crosstokenlimit",
            Self::AppConcurrent => "x-ratelimit-crosstokenconcurrentlimit",
        }
    }
}

/// What a 429 said. Clover does not promise any of it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Throttled {
    pub limit: Option<Limit>,
    /// That limit's current value.
    pub value: Option<u32>,
    pub retry_after: Option<Duration>,
}

impl Throttled {
    pub fn from_reply(status: StatusCode, headers: &HeaderMap) -> Option<Self> {
        if status != StatusCode::TOO_MANY_REQUESTS {
            return None;
        }
        let number = |name: &str| headers.get(name)?.to_str().ok()?.trim().parse::<u32>().ok();
        // Should it name several, the app's are the wider pause.
        let limit = Limit::ALL.into_iter().rfind(|limit| headers.contains_key(limit.header()));
        let seconds = number(header::RETRY_AFTER.as_str()).filter(|seconds| *seconds > 0);
        Some(Self {
            limit,
            value: limit.and_then(|limit| number(limit.header())).filter(|value| *value > 0),
            retry_after: seconds.map(|s| Duration::from_secs(s.into()).min(MAX_RETRY_AFTER)),
        })
    }

    pub fn pauses_app(&self) -> bool {
        matches!(self.limit, Some(Limit::AppPerSecond | Limit::AppConcurrent))
    }
}

/// Decides when the sidecar's own calls may leave. They go ahead of the application's.
pub trait Gate: Send + Sync {
    /// For a call that someone is waiting for.
    fn turn(&self, merchant: Option<MerchantId>) -> BoxFuture<'_, Box<dyn Turn>>;

    fn unhurried_turn(&self, merchant: MerchantId) -> BoxFuture<'_, Box<dyn Turn>>;

    /// A call that has just ended, made as nobody's, was this merchant's.
    fn attribute(&self, merchant: MerchantId);
}

/// Leave to make one call. Dropping it ends the call.
pub trait Turn: Send {
    /// Whether a 429 has paused its scope since it was given.
    fn is_overtaken(&self) -> bool;

    /// The call is leaving. A turn dropped before this counts against no limit.
    fn sending(&mut self);

    /// The head of the reply arrived.
    fn answered(&mut self, throttled: Option<Throttled>);
}
