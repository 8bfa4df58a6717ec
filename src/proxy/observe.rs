//! What a call leaves behind: metrics, a span, and a line in the access log.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, Request, Response, Uri};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;
use tracing::Span;
use tracing::field::Empty;

use super::error::{self, Error};
use super::target;
use crate::clover::Route;
use crate::merchant::MerchantId;
use crate::telemetry::{self, ALWAYS, Metrics, SPANS};

const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];
const REPLAY_REASONS: [&str; 3] = ["unauthorized", "rate_limited", "stale_connection"];

/// Why a call is sent again. Indexes [`REPLAY_REASONS`].
pub enum Replay {
    Unauthorized,
    RateLimited,
    StaleConnection,
}

/// What has been learned about a call so far.
pub struct Note {
    pub span: Span,
    pub route: &'static str,
    pub merchant: Option<MerchantId>,
    error: Option<&'static str>,
    /// Kept only for the access log.
    request: Option<Box<(Method, Uri)>>,
}

pub struct Observer {
    metrics: Arc<Metrics>,
    /// Looked up once, which also makes every series exist before its first increase.
    routes: Vec<(&'static str, [Counter; 4], Histogram)>,
}

impl Note {
    pub fn begin<B>(request: &Request<B>, is_logged: bool) -> Self {
        let span = tracing::info_span!(
            target: SPANS,
            "call",
            otel.kind = "server",
            otel.status_code = Empty,
            http.request.method = request.method().as_str(),
            url.path = request.uri().path(),
            http.response.status_code = Empty,
            "error.type" = Empty,
            clover.route = Empty,
            clover.merchant = Empty,
            clover.request_id = Empty,
        );
        telemetry::continue_trace(&span, request.headers());
        let request =
            is_logged.then(|| Box::new((request.method().clone(), request.uri().clone())));
        Self { span, route: Route::NONE, merchant: None, error: None, request }
    }
}

impl Observer {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        for code in error::CODES {
            metrics.errors.get_or_create(&[("code", code)]).inc_by(0);
        }
        for reason in REPLAY_REASONS {
            metrics.replays.get_or_create(&[("reason", reason)]).inc_by(0);
        }
        let series = |route| {
            let calls =
                |status| metrics.calls.get_or_create_owned(&[("route", route), ("status", status)]);
            let duration = metrics.call_duration_seconds.get_or_create_owned(&[("route", route)]);
            (route, STATUS_CLASSES.map(calls), duration)
        };
        Self { routes: Route::names().map(series).collect(), metrics }
    }

    pub fn replay(&self, why: Replay) {
        let reason = REPLAY_REASONS[why as usize];
        self.metrics.replays.get_or_create(&[("reason", reason)]).inc();
        tracing::debug!(reason, "replaying a call");
    }

    pub fn count_error(&self, error: &Error) {
        self.metrics.errors.get_or_create(&[("code", error.code())]).inc();
    }

    pub fn error(&self, error: &Error, note: &mut Note) {
        self.count_error(error);
        note.error = Some(error.code());
        let (code, merchant) = (error.code(), note.merchant.as_ref().map(MerchantId::as_str));
        match error {
            Error::Unreachable(_) | Error::Failed(_) | Error::Timeout(_) => {
                tracing::warn!(code, merchant, %error, "a call failed");
            }
            // The caller has been told, and a failing grant reports itself once.
            _ => tracing::debug!(code, merchant, %error, "a call was refused"),
        }
    }

    pub fn answered<B>(&self, note: &Note, reply: &Response<B>, took: Duration) {
        let status = reply.status().as_u16();
        if let Some((_, calls, duration)) =
            self.routes.iter().find(|(name, ..)| *name == note.route)
        {
            calls[usize::from(status / 100).clamp(2, 5) - 2].inc();
            duration.observe(took.as_secs_f64());
        }
        let merchant = note.merchant.as_ref().map(MerchantId::as_str);
        let request_id = || reply.headers().get("x-clover-request-id")?.to_str().ok();
        if !note.span.is_disabled() {
            note.span
                .record("otel.status_code", (status >= 500).then_some("error"))
                .record("http.response.status_code", i64::from(status))
                .record("error.type", note.error)
                .record("clover.route", note.route)
                .record("clover.merchant", merchant)
                .record("clover.request_id", request_id());
        }
        if let Some((method, uri)) = note.request.as_deref() {
            let names: Vec<_> =
                target::parameters(uri).filter_map(|pair| Some(pair.split_once('=')?.0)).collect();
            tracing::info!(
                target: ALWAYS,
                method = method.as_str(),
                path = uri.path(),
                query_names = (!names.is_empty()).then(|| names.join(",")),
                status,
                error = note.error,
                merchant,
                request_id = request_id(),
                millis = took.as_millis() as u64,
                "call"
            );
        }
    }
}
