//! Clover's four rate limits, and what a 429 says of them.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode, header};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

/// A longer `retry-after` is taken for a mistake, which must not stop all calls for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Limit {
    TokenPerSecond,
    TokenConcurrent,
    AppPerSecond,
    AppConcurrent,
}

/// A value for each [`Limit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    /// For one merchant's token.
    pub token: Quota,
    /// For all of the app's tokens together.
    pub app: Quota,
}

/// How many calls may be made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Quota {
    pub per_second: u32,
    pub concurrent: u32,
}

impl Budget {
    pub fn get(self, limit: Limit) -> u32 {
        match limit {
            Limit::TokenPerSecond => self.token.per_second,
            Limit::TokenConcurrent => self.token.concurrent,
            Limit::AppPerSecond => self.app.per_second,
            Limit::AppConcurrent => self.app.concurrent,
        }
    }
}

impl Quota {
    /// Combines the two rates, and the two numbers of slots.
    pub fn zip(self, other: Self, combine: impl Fn(u32, u32) -> u32) -> Self {
        Self {
            per_second: combine(self.per_second, other.per_second),
            concurrent: combine(self.concurrent, other.concurrent),
        }
    }

    pub fn min(self, other: Self) -> Self {
        self.zip(other, u32::min)
    }

    /// Whether either number is larger than the other quota's.
    pub fn exceeds(self, other: Self) -> bool {
        self.min(other) != self
    }

    /// For one of `shares` processes. None gets nothing.
    pub fn share(self, shares: u32) -> Self {
        Self {
            per_second: (self.per_second / shares).max(1),
            concurrent: (self.concurrent / shares).max(1),
        }
    }
}

impl Limit {
    /// The name of its setting, which is also its label in metrics.
    pub fn name(self) -> &'static str {
        self.into()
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
        let limit = Limit::iter().rfind(|limit| headers.contains_key(limit.header()));
        Some(Self {
            limit,
            value: limit.and_then(|limit| number(limit.header())).filter(|value| *value > 0),
            retry_after: retry_after(headers)
                .filter(|it| !it.is_zero())
                .map(|it| it.min(MAX_RETRY_AFTER)),
        })
    }

    pub fn pauses_app(&self) -> bool {
        matches!(self.limit, Some(Limit::AppPerSecond | Limit::AppConcurrent))
    }
}

/// Reads `Retry-After`, which holds seconds or a date. A date is measured against the reply's own
/// `Date`, since our clock may differ from Clover's.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    match text(header::RETRY_AFTER)?.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => {
            let now = date(header::DATE).unwrap_or_else(SystemTime::now);
            date(header::RETRY_AFTER)?.duration_since(now).ok()
        }
    }
}
