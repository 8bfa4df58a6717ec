//! Clover's four rate limits. Time is an argument.
//!
//! The per-token limits are kept per merchant, which is the stricter reading: a refresh buys no new budget.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use super::{Behaviour, Window, wire::Reply};

const SECOND: Duration = Duration::from_secs(1);

/// A call that arrives this soon after a 429 was already on its way, so it is refused but not blamed.
const GRACE: Duration = Duration::from_millis(250);

pub struct RateLimiter {
    started: Instant,
    app: Scope,
    merchants: HashMap<String, Scope>,
}

/// How many calls are in flight, the one just admitted included.
pub struct Load {
    pub app: usize,
    pub merchant: usize,
}

pub struct Throttle {
    pub reply: Reply,
    /// The caller had been told to wait, and did not.
    pub inside_retry_after: bool,
}

impl RateLimiter {
    pub fn new() -> Self {
        Self { started: Instant::now(), app: Scope::default(), merchants: HashMap::new() }
    }

    /// Counts a call, which is in flight until [`Self::leave`], or refuses it.
    pub fn admit(
        &mut self,
        merchant: Option<&str>,
        rules: &Behaviour,
        arrived: Instant,
        now: Instant,
    ) -> Result<Load, Throttle> {
        let age = now.saturating_duration_since(self.started);
        let window_start = match rules.window {
            Window::Fixed => Duration::from_secs(age.as_secs()),
            Window::Sliding => age.saturating_sub(SECOND),
        };
        let token_limits = [
            NamedLimit { header: "x-ratelimit-tokenlimit", value: rules.token_per_second },
            NamedLimit {
                header: "x-ratelimit-tokenconcurrentlimit",
                value: rules.token_concurrent,
            },
        ];
        let app_limits = [
            NamedLimit { header: "x-ratelimit-crosstokenlimit", value: rules.app_per_second },
            NamedLimit {
                header: "x-ratelimit-crosstokenconcurrentlimit",
                value: rules.app_concurrent,
            },
        ];
        let mut own = merchant.map(|id| self.merchants.entry(id.to_owned()).or_default());
        for (scope, limits) in
            [(own.as_deref_mut(), token_limits), (Some(&mut self.app), app_limits)]
        {
            let Some(scope) = scope else { continue };
            scope.forget_before(self.started + window_start);
            if rules.limits {
                scope.check(limits, rules.retry_after, arrived, now)?;
            }
        }
        Ok(Load { app: self.app.enter(now), merchant: own.map_or(0, |scope| scope.enter(now)) })
    }

    pub fn leave(&mut self, merchant: Option<&str>) {
        self.app.in_flight -= 1;
        if let Some(scope) = merchant.and_then(|id| self.merchants.get_mut(id)) {
            scope.in_flight -= 1;
        }
    }
}

#[derive(Clone, Copy)]
struct NamedLimit {
    header: &'static str,
    value: usize,
}

struct Pause {
    limit: NamedLimit,
    since: Instant,
    until: Instant,
}

#[derive(Default)]
struct Scope {
    admitted: VecDeque<Instant>,
    in_flight: usize,
    pause: Option<Pause>,
}

impl Scope {
    fn check(
        &mut self,
        limits: [NamedLimit; 2],
        retry_after: u32,
        arrived: Instant,
        now: Instant,
    ) -> Result<(), Throttle> {
        let wait = SECOND * retry_after;
        if let Some(pause) = self.pause.as_mut().filter(|pause| now < pause.until) {
            let inside_retry_after = arrived > pause.since + GRACE;
            if inside_retry_after {
                pause.until = pause.until.max(now + wait);
            }
            return Err(Throttle {
                reply: too_many(pause.limit, pause.until - now),
                inside_retry_after,
            });
        }
        let [per_second, concurrent] = limits;
        let limit = if self.admitted.len() >= per_second.value {
            per_second
        } else if self.in_flight >= concurrent.value {
            concurrent
        } else {
            return Ok(());
        };
        self.pause = Some(Pause { limit, since: now, until: now + wait });
        Err(Throttle { reply: too_many(limit, wait), inside_retry_after: false })
    }

    fn forget_before(&mut self, start: Instant) {
        self.admitted.drain(..self.admitted.partition_point(|at| *at < start));
    }

    fn enter(&mut self, now: Instant) -> usize {
        self.admitted.push_back(now);
        self.in_flight += 1;
        self.in_flight
    }
}

fn too_many(limit: NamedLimit, wait: Duration) -> Reply {
    let reply = Reply::message(429, "429 Too Many Requests").header(limit.header, limit.value);
    if wait.is_zero() { reply } else { reply.header("retry-after", wait.as_secs_f64().ceil()) }
}
