//! What a call leaves behind: metrics, a span, and a line in the access log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderValue, Method, Request, Response, Uri};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;
use strum::IntoEnumIterator;
use tracing::Span;

use super::error::{Error, ErrorCode};
use super::replay::ReplayReason;
use super::spans::{self, without_placeholder};
use super::target;
use crate::clover::Route;
use crate::merchant::MerchantId;
use crate::telemetry::{self, ALWAYS, Metrics};

/// The status of a call that got no reply, as nginx logs it.
const HUNG_UP: u16 = 499;
const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

pub struct Observer {
    metrics: Arc<Metrics>,
    /// Looked up once, which also makes every series exist before its first increase.
    routes: Vec<(&'static str, [Counter; 4], Histogram)>,
}

/// What has been learned about a call. It is reported when dropped, so that a write whose caller
/// hung up leaves a trace too.
pub struct CallRecord<'a> {
    observer: &'a Observer,
    started: Instant,
    pub span: Span,
    pub route: &'static str,
    pub merchant: Option<MerchantId>,
    status: u16,
    error: Option<&'static str>,
    is_logged: bool,
    /// Kept only for a log line or a span.
    detail: Option<Box<Detail>>,
}

struct Detail {
    method: Method,
    uri: Uri,
    request_id: Option<HeaderValue>,
}

impl Observer {
    pub fn new(metrics: Arc<Metrics>) -> Self {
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

    pub fn replay(&self, reason: ReplayReason) {
        let reason = reason.into();
        self.metrics.replays.get_or_create(&[("reason", reason)]).inc();
        tracing::debug!(reason, "replaying a call");
    }

    /// A request was turned away unread.
    pub fn refused_unread(&self, error: &Error) {
        self.record(Span::none(), None, false).failed(error);
    }

    pub fn begin<B>(&self, request: &Request<B>, is_logged: bool) -> CallRecord<'_> {
        let span = spans::server(request);
        let detail = (is_logged || !span.is_disabled()).then(|| {
            Box::new(Detail {
                method: request.method().clone(),
                uri: request.uri().clone(),
                request_id: None,
            })
        });
        self.record(span, detail, is_logged)
    }

    fn record(&self, span: Span, detail: Option<Box<Detail>>, is_logged: bool) -> CallRecord<'_> {
        let (status, error) = (HUNG_UP, Some("caller_hung_up"));
        let (started, route) = (Instant::now(), Route::NONE);
        CallRecord {
            observer: self,
            started,
            span,
            route,
            merchant: None,
            status,
            error,
            is_logged,
            detail,
        }
    }
}

impl CallRecord<'_> {
    pub fn set_route(&mut self, route: &Route) {
        self.route = route.name;
        if let Some(detail) = self.detail.as_ref().filter(|_| !self.span.is_disabled()) {
            let template = route.template();
            telemetry::rename_span(
                &self.span,
                format!("{} {template}", spans::name(&detail.method)),
            );
            self.span.record("http.route", template);
        }
    }

    pub fn answered<B>(mut self, reply: &Response<B>) {
        (self.status, self.error) = (reply.status().as_u16(), None);
        if let Some(detail) = &mut self.detail {
            detail.request_id = reply.headers().get("x-clover-request-id").cloned();
        }
    }

    pub fn failed(mut self, error: &Error) {
        if matches!(error, Error::HungUp) {
            return;
        }
        let (status, code) = error.kind();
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
            // The caller has been told, and a failing grant reports itself once.
            _ => tracing::debug!(code, merchant, %error, "a call was refused"),
        }
    }

    fn describe(&self, Detail { method, uri, request_id }: &Detail, took: Duration) {
        // A refused route may have a token in its path.
        let segments = if self.route == Route::NONE { 3 } else { usize::MAX };
        let path = spans::without_secrets(uri.path(), segments);
        let merchant = self.merchant.as_ref().map(MerchantId::as_str);
        let request_id = request_id.as_ref().and_then(|id| id.to_str().ok());
        let clovers_error = (self.status >= 500).then(|| self.status.to_string());
        self.span
            .record("otel.status_code", (self.status >= 500).then_some("error"))
            .record("http.response.status_code", i64::from(self.status))
            .record("url.path", &path)
            .record("error.type", self.error.or(clovers_error.as_deref()))
            .record("clover.route", self.route)
            .record("clover.merchant", merchant)
            .record("clover.request_id", request_id);
        if self.is_logged {
            let names: Vec<_> = target::parameters(uri)
                .filter_map(|pair| Some(without_placeholder(pair.split_once('=')?.0)))
                .collect();
            tracing::info!(
                target: ALWAYS,
                method = method.as_str(),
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
            self.describe(detail, took);
        }
    }
}
