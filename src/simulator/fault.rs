//! Failures on request: which calls they meet, and what they do to them.

use std::{collections::BTreeMap, time::Duration};

use http::{HeaderName, HeaderValue};
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use super::{Received, behaviour::span, wire::Reply};

/// A failure for the calls that match, until it is cleared or has been met its number of [`times`](Self::times).
///
/// For example, `Fault::on("/oauth/v2/refresh").lose_reply().once()`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Fault {
    path: String,
    method: Option<String>,
    merchant: Option<String>,
    times: Option<u64>,
    pub(super) effect: Effect,
    after_acting: bool,
    #[serde(with = "span")]
    pub(super) duration: Duration,
    status: u16,
    headers: BTreeMap<String, String>,
    body: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "snake_case")]
pub(super) enum Effect {
    Reply,
    Stall,
    HangUp,
    CutJson,
    CutShort,
}

impl Default for Fault {
    fn default() -> Self {
        Self {
            path: "/".into(),
            method: None,
            merchant: None,
            times: None,
            effect: Effect::Reply,
            after_acting: false,
            duration: Duration::MAX,
            status: 503,
            headers: BTreeMap::new(),
            body: None,
        }
    }
}

impl Fault {
    /// A gateway's 503 for paths that start with `prefix`, in which `*` stands for one segment.
    pub fn on(prefix: impl Into<String>) -> Self {
        Self { path: prefix.into(), ..Self::default() }
    }

    /// Only calls with this method.
    pub fn method(self, method: impl Into<String>) -> Self {
        Self { method: Some(method.into()), ..self }
    }

    /// Only calls that carry a credential of this merchant.
    pub fn merchant(self, merchant: impl Into<String>) -> Self {
        Self { merchant: Some(merchant.into()), ..self }
    }

    /// Only the next `times` calls.
    pub fn times(self, times: u64) -> Self {
        Self { times: Some(times), ..self }
    }

    /// Only the next call.
    pub fn once(self) -> Self {
        self.times(1)
    }

    /// Answers with this status: by default in HTML from 500, in JSON from 400, and with no body below.
    pub fn status(self, status: u16) -> Self {
        Self { effect: Effect::Reply, status, ..self }
    }

    /// The body of that answer, in which `{credential}` becomes the call's bearer.
    pub fn body(self, body: impl Into<String>) -> Self {
        Self { body: Some(body.into()), ..self }
    }

    /// A header of that answer, in which `{credential}` becomes the call's bearer.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.insert(name.into(), value.into());
        self
    }

    /// Holds the call for this long, or until released.
    pub fn stall(self, duration: Duration) -> Self {
        Self { effect: Effect::Stall, duration, ..self }
    }

    /// Holds the call until released.
    pub fn hold(self) -> Self {
        self.stall(Duration::MAX)
    }

    /// Reads the call and closes the connection.
    pub fn hang_up(self) -> Self {
        Self { effect: Effect::HangUp, ..self }
    }

    /// Lets the rotation or write happen before the status, stall or hang-up.
    pub fn after_acting(self) -> Self {
        Self { after_acting: true, ..self }
    }

    /// Acts, then closes the connection without a reply.
    pub fn lose_reply(self) -> Self {
        self.hang_up().after_acting()
    }

    /// Acts, then sends half of the body as if it were all.
    pub fn cut_json(self) -> Self {
        Self { effect: Effect::CutJson, ..self }
    }

    /// Acts, then closes the connection halfway through the body.
    pub fn cut_short(self) -> Self {
        Self { effect: Effect::CutShort, ..self }
    }

    pub(super) fn validate(&self) -> Result<(), String> {
        if !self.path.starts_with('/') {
            return Err("path must start with /".into());
        }
        if !(200..600).contains(&self.status) {
            return Err("status must be from 200 to 599".into());
        }
        for (name, value) in &self.headers {
            if HeaderName::try_from(name).is_err() || HeaderValue::try_from(value).is_err() {
                return Err(format!("{name:?}: {value:?} is not a valid header"));
            }
        }
        Ok(())
    }

    pub(super) fn comes_before_acting(&self) -> bool {
        !self.after_acting && !matches!(self.effect, Effect::CutJson | Effect::CutShort)
    }

    pub(super) fn reply(&self, call: &Received) -> Reply {
        let echo = |text: &str| text.replace("{credential}", call.bearer().unwrap_or_default());
        let status = self.status;
        let mut reply = match &self.body {
            Some(body) => Reply::new(status, echo(body)),
            None if status >= 500 => {
                Reply::new(status, format!("<html><body><h1>Error {status}</h1></body></html>"))
                    .header("content-type", "text/html")
            }
            None if status >= 400 => Reply::message(status, format!("Simulated {status}")),
            None => Reply::new(status, ""),
        };
        reply.headers.retain(|(default, _)| {
            !self.headers.keys().any(|name| name.eq_ignore_ascii_case(default))
        });
        self.headers.iter().fold(reply, |reply, (name, value)| reply.header(name, echo(value)))
    }

    fn matches(&self, call: &Received) -> bool {
        self.times != Some(0)
            && call.is_under(&self.path)
            && self
                .method
                .as_ref()
                .is_none_or(|method| method.eq_ignore_ascii_case(call.method.as_str()))
            && (self.merchant.is_none() || self.merchant == call.merchant)
    }
}

/// The faults in force.
#[derive(Default)]
pub(super) struct Faults {
    by_id: BTreeMap<u64, Fault>,
    added: u64,
    released: CancellationToken,
}

/// One call's meeting with a fault. It is settled on arrival, so a test that has seen the call can release it.
pub(super) struct FaultMatch {
    id: u64,
    pub fault: Fault,
    pub released: CancellationToken,
}

impl Faults {
    pub fn add(&mut self, fault: Fault) {
        self.added += 1;
        self.by_id.insert(self.added, fault);
    }

    pub fn clear(&mut self) {
        self.by_id.clear();
        self.release();
    }

    pub fn release(&mut self) {
        std::mem::take(&mut self.released).cancel();
    }

    pub fn hit(&mut self, call: &Received) -> Option<FaultMatch> {
        let (id, fault) = self.by_id.iter_mut().find(|(_, fault)| fault.matches(call))?;
        fault.times = fault.times.map(|times| times - 1);
        Some(FaultMatch { id: *id, fault: fault.clone(), released: self.released.clone() })
    }

    /// Keeps the fault for a later call, as the rate limits refused this one first.
    pub fn refund(&mut self, hit: &FaultMatch) {
        if let Some(fault) = self.by_id.get_mut(&hit.id) {
            fault.times = fault.times.map(|times| times + 1);
        }
    }
}
