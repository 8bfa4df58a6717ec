//! Reports each call in the metrics, in its span, and in the access log, and begins its [`Outcome`].

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, Request, Response};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;
use strum::IntoEnumIterator;
use tracing::Span;

use super::error::{Error, ErrorCode};
use super::outcome::{HUNG_UP, Outcome};
use super::replay::ReplayReason;
use super::spans::{self, unless_secret};
use super::{headers, target};
use crate::clock::unix_millis;
use crate::clover::Route;
use crate::merchant::MerchantId;
use crate::server::Client;
use crate::server::page::{Reply, add_header};
use crate::services::Services;
pub use crate::telemetry::PassedThrough;
use crate::telemetry::{self, ALWAYS, Acted};

/// The status that is reported for a call that was given up because its caller hung up, as in nginx.
const ABANDONED: u16 = 499;
const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

/// Starts a [`CallRecord`] for each call, and holds the metrics that the records update.
pub struct Observer {
    services: Arc<Services>,
    /// Each route's name, its counters by status class, and its histogram of durations. They are
    /// looked up once, which also makes every series exist before its first increase.
    routes: Vec<(&'static str, [Counter; 4], Histogram)>,
}

/// Holds a call's [`Outcome`], and stands for it, until the call has a reply. One that is dropped before
/// then is reported as abandoned, which matters because it may have been a write.
pub struct CallRecord<'a> {
    observer: &'a Observer,
    pub span: Span,
    /// Whether this is a token request with a `grant_type`, whose errors take RFC 6749's form.
    pub follows_rfc_6749: bool,
    /// Whether the call gets a line in the access log.
    is_logged: bool,
    /// It is taken only by what consumes the record.
    outcome: Option<Box<Outcome>>,
}

impl Observer {
    pub fn new(services: Arc<Services>) -> Self {
        let metrics = &services.metrics;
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
        Self { routes: Route::names().map(series).collect(), services }
    }

    pub fn count_passed_through(&self, kind: PassedThrough) {
        self.services.metrics.passed_through(kind).inc();
        self.services
            .metrics
            .passed_through_timestamp_seconds
            .set(unix_millis(SystemTime::now()) / 1000);
    }

    /// Counts and logs one replay.
    pub fn count_replay(&self, reason: ReplayReason) {
        let reason = reason.into();
        self.services.metrics.replays.get_or_create(&[("reason", reason)]).inc();
        tracing::debug!(reason, "replaying a call");
    }

    /// Reports a request that the server refused before the proxy could read it.
    pub fn refused_unread(&self, error: &Error, reply: &mut Reply) {
        self.record(Span::none(), Outcome::new(self.services.clone()), false).failed(error, reply);
    }

    /// Starts the record and the span of a call. `is_logged` says whether the access log is on.
    pub fn begin<B>(&self, request: &Request<B>, is_logged: bool) -> CallRecord<'_> {
        let mut outcome = Outcome::new(self.services.clone());
        outcome.request = Some((request.method().clone(), request.uri().clone()));
        if outcome.is_write() {
            outcome.idempotency_key = request.headers().get(headers::IDEMPOTENCY_KEY).cloned();
        }
        self.record(spans::server(request), outcome, is_logged)
    }

    fn record(&self, span: Span, outcome: Box<Outcome>, is_logged: bool) -> CallRecord<'_> {
        CallRecord {
            observer: self,
            span,
            follows_rfc_6749: false,
            is_logged,
            outcome: Some(outcome),
        }
    }
}

impl CallRecord<'_> {
    /// Records the call's route, and names the span after it.
    pub fn set_route(&mut self, route: &Route) {
        self.route = route.name;
        if let Some((method, _)) = self.request.as_ref().filter(|_| !self.span.is_disabled()) {
            let template = route.template();
            telemetry::rename_span(&self.span, format!("{} {template}", spans::name(method)));
            self.span.record("http.route", template);
        }
    }

    /// Reports a call that got `reply`, which is not one of the sidecar's own errors. Returns the outcome,
    /// for the reply's body to complete.
    pub fn answered<B>(mut self, reply: &mut Response<B>, client: &Client) -> Option<Box<Outcome>> {
        let mut outcome = self.outcome.take()?;
        outcome.status = reply.status().as_u16();
        outcome.clover_request_id = reply.headers().get(headers::CLOVER_REQUEST_ID).cloned();
        if outcome.is_refused() {
            outcome.fail(outcome.acted_by_status()).cause = text(reply.headers(), headers::HINT);
        }
        if outcome.effort.sendings > 0 && outcome.is_write() && client.has_hung_up() {
            let cause = "the caller had closed its side of the connection before Clover replied";
            outcome.miss_reply(HUNG_UP, cause.into());
        }
        if let Some(failure) = &outcome.failure {
            add_header(reply, headers::REQUEST_ID, &failure.id);
        }
        self.report(&outcome);
        Some(outcome)
    }

    /// Reports a call that ended in one of the sidecar's own errors, for which `reply` was made.
    pub fn failed(mut self, error: &Error, reply: &mut Reply) {
        let Some(mut outcome) = self.outcome.take() else { return };
        let (status, code) = match (error, error.status_and_code()) {
            (Error::HungUp, _) => (ABANDONED, HUNG_UP),
            (_, (status, code)) => {
                self.observer.services.metrics.errors.get_or_create(&[("code", code)]).inc();
                (status.as_u16(), code)
            }
        };
        outcome.status = status;
        // The complaint of a request to the sidecar's own routes may quote its body.
        let may_quote = outcome.route == Route::SIDECAR && matches!(error, Error::BadRequest(_));
        let failure = outcome.fail(if error.may_have_acted() { Acted::Maybe } else { Acted::No });
        let wait = text(reply.headers(), RETRY_AFTER).map(|it| format!(" (in {it} s)"));
        failure.cause = (!may_quote).then(|| error.to_string() + &wait.unwrap_or_default());
        failure.error = Some(code);
        add_header(reply, headers::REQUEST_ID, &failure.id);
        self.report(&outcome);
    }

    /// Counts the call, and ends its span.
    fn report(&self, outcome: &Outcome) {
        let took = outcome.started.elapsed();
        if let Some((_, calls, duration)) =
            self.observer.routes.iter().find(|(name, ..)| *name == outcome.route)
        {
            calls[usize::from(outcome.status / 100).clamp(2, 5) - 2].inc();
            duration.observe(took.as_secs_f64());
        }
        if self.is_logged || !self.span.is_disabled() {
            self.write_span_and_log(outcome, took);
        }
    }

    /// Fills in the call's span, and writes its line in the access log if that is on.
    fn write_span_and_log(&self, outcome: &Outcome, took: Duration) {
        let Outcome { request: Some((method, uri)), status, failure, .. } = outcome else { return };
        let (path, merchant) = (outcome.path(), outcome.merchant.as_ref().map(MerchantId::as_str));
        let request_id = outcome.clover_request_id.as_ref().and_then(|id| id.to_str().ok());
        let error = failure.as_ref().and_then(|failure| failure.error);
        let clovers_error = (*status >= 500).then(|| status.to_string());
        self.span
            .record("otel.status_code", (*status >= 500).then_some("error"))
            .record("http.response.status_code", i64::from(*status))
            .record("url.path", &path)
            .record("error.type", error.or(clovers_error.as_deref()))
            .record("clover.route", outcome.route)
            .record("clover.merchant", merchant)
            .record("clover.request_id", request_id);
        if self.is_logged {
            let names: Vec<_> = target::parameters(uri)
                .filter_map(|pair| Some(unless_secret(pair.split_once('=')?.0)))
                .collect();
            tracing::info!(
                target: ALWAYS,
                method = method.as_str(),
                path,
                query_names = (!names.is_empty()).then(|| names.join(",")),
                status,
                error,
                id = failure.as_ref().map(|failure| &failure.id),
                merchant,
                request_id,
                millis = took.as_millis() as u64,
                "call"
            );
        }
    }
}

impl Deref for CallRecord<'_> {
    type Target = Outcome;

    fn deref(&self) -> &Outcome {
        self.outcome.as_ref().expect("the record is not consumed yet")
    }
}

impl DerefMut for CallRecord<'_> {
    fn deref_mut(&mut self) -> &mut Outcome {
        self.outcome.as_mut().expect("the record is not consumed yet")
    }
}

impl Drop for CallRecord<'_> {
    fn drop(&mut self) {
        let Some(mut outcome) = self.outcome.take() else { return };
        let acted = if outcome.effort.sendings > 0 { Acted::Maybe } else { Acted::No };
        outcome.fail(acted).error = Some(HUNG_UP);
        outcome.status = ABANDONED;
        self.report(&outcome);
    }
}

fn text(reply: &HeaderMap, name: HeaderName) -> Option<String> {
    Some(reply.get(name)?.to_str().ok()?.into())
}
