//! Reports each call in the metrics, in its span, and in the access log.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use http::{HeaderValue, Method, Request, Response, Uri};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;
use strum::IntoEnumIterator;
use tracing::Span;

use super::error::{Error, ErrorCode};
use super::replay::ReplayReason;
use super::spans::{self, without_placeholder};
use super::target;
use crate::clock::unix_millis;
use crate::clover::Route;
use crate::merchant::MerchantId;
pub use crate::telemetry::PassedThrough;
use crate::telemetry::{self, ALWAYS, Metrics};

/// The status that is reported for a call whose caller hung up before the reply, as in nginx.
const HUNG_UP: u16 = 499;
const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

/// Starts a [`CallRecord`] for each call, and holds the metrics that the records update.
pub struct Observer {
    metrics: Arc<Metrics>,
    /// Each route's name, its counters by status class, and its histogram of durations. They are
    /// looked up once, which also makes every series exist before its first increase.
    routes: Vec<(&'static str, [Counter; 4], Histogram)>,
}

/// Collects what is learned about a call, and reports it when dropped. So a call whose caller hung
/// up is reported too, which matters because it may have been a write.
pub struct CallRecord<'a> {
    observer: &'a Observer,
    pub(super) started: Instant,
    pub span: Span,
    pub route: &'static str,
    pub merchant: Option<MerchantId>,
    /// Whether this is a token request with a `grant_type`, whose errors take RFC 6749's form.
    pub follows_rfc_6749: bool,
    /// The reply's status. It is [`HUNG_UP`] until there is a reply.
    status: u16,
    /// The code of the sidecar's own error, if there is one.
    error: Option<&'static str>,
    /// The call's details, which are kept only if a log line or a span needs them.
    detail: Option<Box<Detail>>,
}

/// The parts of a call and of its reply that only the access log and the span use.
struct Detail {
    method: Method,
    uri: Uri,
    request_id: Option<HeaderValue>,
    /// Whether the call gets a line in the access log.
    is_logged: bool,
}

impl Observer {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        PassedThrough::iter().for_each(|kind| drop(metrics.passed_through(kind)));
        for code in ErrorCode::iter() {
            metrics.errors.get_or_create(&[("code", code.into())]).inc_by(0);
        }
        for reason in ReplayReason::iter() {
            metrics.replays.get_or_create(&[("reason", reason.into())]).inc_by(0);
        }
        let series = |route| {
            let calls =
                |status| metrics.calls.get_or_create_owned(&[("route", route), ("status", status)]);
            let duration = metrics.call_duration_seconds.get_or_create_owned(&[("route", route)]);
            (route, STATUS_CLASSES.map(calls), duration)
        };
        Self { routes: Route::names().map(series).collect(), metrics }
    }

    pub fn count_passed_through(&self, kind: PassedThrough) {
        self.metrics.passed_through(kind).inc();
        self.metrics.passed_through_timestamp_seconds.set(unix_millis(SystemTime::now()) / 1000);
    }

    /// Counts and logs one replay.
    pub fn count_replay(&self, reason: ReplayReason) {
        let reason = reason.into();
        self.metrics.replays.get_or_create(&[("reason", reason)]).inc();
        tracing::debug!(reason, "replaying a call");
    }

    /// Reports a request that the server refused before the proxy could read it.
    pub fn refused_unread(&self, error: &Error) {
        self.record(Span::none()).failed(error);
    }

    /// Starts the record and the span of a call. `is_logged` says whether the access log is on.
    pub fn begin<B>(&self, request: &Request<B>, is_logged: bool) -> CallRecord<'_> {
        let mut record = self.record(spans::server(request));
        if is_logged || !record.span.is_disabled() {
            let (method, uri) = (request.method().clone(), request.uri().clone());
            record.detail = Some(Box::new(Detail { method, uri, request_id: None, is_logged }));
        }
        record
    }

    /// Returns a new record, which says that the caller hung up until it is given another outcome.
    fn record(&self, span: Span) -> CallRecord<'_> {
        CallRecord {
            observer: self,
            started: Instant::now(),
            span,
            route: Route::NONE,
            merchant: None,
            follows_rfc_6749: false,
            status: HUNG_UP,
            error: Some("caller_hung_up"),
            detail: None,
        }
    }
}

impl CallRecord<'_> {
    /// Records the call's route, and names the span after it.
    pub fn set_route(&mut self, route: &Route) {
        self.route = route.name;
        if let Some(detail) = self.detail.as_ref().filter(|_| !self.span.is_disabled()) {
            let template = route.template();
            let name = format!("{} {template}", spans::name(&detail.method));
            telemetry::rename_span(&self.span, name);
            self.span.record("http.route", template);
        }
    }

    /// Reports a call that got `reply`, which is not one of the sidecar's own errors.
    pub fn answered<B>(mut self, reply: &Response<B>) {
        (self.status, self.error) = (reply.status().as_u16(), None);
        if let Some(detail) = &mut self.detail {
            detail.request_id = reply.headers().get("x-clover-request-id").cloned();
        }
    }

    /// Reports a call that ended in one of the sidecar's own errors.
    pub fn failed(mut self, error: &Error) {
        if matches!(error, Error::HungUp) {
            return;
        }
        let (status, code) = error.status_and_code();
        (self.status, self.error) = (status.as_u16(), Some(code));
        self.observer.metrics.errors.get_or_create(&[("code", code)]).inc();
        let merchant = self.merchant.as_ref().map(MerchantId::as_str);
        match error {
            Error::Unreachable(_)
            | Error::Failed(_)
            | Error::Timeout(_)
            | Error::OutcomeUnknown(_) => {
                tracing::warn!(code, merchant, %error, "a call failed");
            }
            // Other errors need no warning, because the reply tells the caller of them, and a
            // failing grant logs its own failure once.
            _ => tracing::debug!(code, merchant, %error, "a call was refused"),
        }
    }

    /// Fills in the call's span, and writes its line in the access log if that is on.
    fn write_span_and_log(&self, detail: &Detail, took: Duration) {
        // A refused route, or a call that was refused before it had a route, may have a token in
        // its path. So only the start of such a path is reported.
        let segments = if self.route == Route::NONE { 3 } else { usize::MAX };
        let path = spans::without_secrets(detail.uri.path(), segments);
        let merchant = self.merchant.as_ref().map(MerchantId::as_str);
        let request_id = detail.request_id.as_ref().and_then(|id| id.to_str().ok());
        let clovers_error = (self.status >= 500).then(|| self.status.to_string());
        self.span
            .record("otel.status_code", (self.status >= 500).then_some("error"))
            .record("http.response.status_code", i64::from(self.status))
            .record("url.path", &path)
            .record("error.type", self.error.or(clovers_error.as_deref()))
            .record("clover.route", self.route)
            .record("clover.merchant", merchant)
            .record("clover.request_id", request_id);
        if detail.is_logged {
            let names: Vec<_> = target::parameters(&detail.uri)
                .filter_map(|pair| Some(without_placeholder(pair.split_once('=')?.0)))
                .collect();
            tracing::info!(
                target: ALWAYS,
                method = detail.method.as_str(),
                path,
                query_names = (!names.is_empty()).then(|| names.join(",")),
                status = self.status,
                error = self.error,
                merchant,
                request_id,
                millis = took.as_millis() as u64,
                "call"
            );
        }
    }
}

impl Drop for CallRecord<'_> {
    fn drop(&mut self) {
        let took = self.started.elapsed();
        if let Some((_, calls, duration)) =
            self.observer.routes.iter().find(|(name, ..)| *name == self.route)
        {
            calls[usize::from(self.status / 100).clamp(2, 5) - 2].inc();
            duration.observe(took.as_secs_f64());
        }
        if let Some(detail) = &self.detail {
            self.write_span_and_log(detail, took);
        }
    }
}
