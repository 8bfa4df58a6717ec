//! Builds a call's spans, by OpenTelemetry's conventions for HTTP. No span holds the query.

use http::{Method, Request, StatusCode};
use tracing::Span;
use tracing::field::Empty;

use crate::clover::METHODS;
use crate::config::Origin;
use crate::telemetry::{self, SPANS};

/// Starts the span for a whole call. Its empty fields are recorded as they become known.
pub fn server<B>(request: &Request<B>) -> Span {
    let span = tracing::info_span!(
        target: SPANS,
        "call",
        otel.name = name(request.method()),
        otel.kind = "server",
        otel.status_code = Empty,
        http.request.method = method(request.method()),
        http.response.status_code = Empty,
        http.route = Empty,
        url.scheme = "http",
        url.path = Empty,
        "error.type" = Empty,
        clover.route = Empty,
        clover.merchant = Empty,
        clover.request_id = Empty,
    );
    telemetry::continue_trace(&span, request.headers());
    span
}

/// Starts the span for one sending of a call. `resends` is how many sendings came before it.
pub fn client<B>(request: &Request<B>, origin: &Origin, resends: u32) -> Span {
    tracing::info_span!(
        target: SPANS,
        "attempt",
        otel.name = name(request.method()),
        otel.kind = "client",
        otel.status_code = Empty,
        http.request.method = method(request.method()),
        http.request.resend_count = (resends > 0).then_some(i64::from(resends)),
        http.response.status_code = Empty,
        server.address = origin.host(),
        server.port = i64::from(origin.port()),
        url.full = format!("{origin}{}", without_secrets(request.uri().path(), usize::MAX)),
        "error.type" = Empty,
    )
}

/// Records the outcome of one sending, and ends its span. `status` is `None` if no reply came.
pub fn end_client(span: Span, status: Option<StatusCode>) {
    if span.is_disabled() {
        return;
    }
    let error = match &status {
        Some(status) => (status.as_u16() >= 400).then(|| status.as_str()),
        None => Some("no_reply"),
    };
    span.record("http.response.status_code", status.map(|status| i64::from(status.as_u16())))
        .record("otel.status_code", error.map(|_| "error"))
        .record("error.type", error);
}

/// Returns the first `segments` of a path, without the secrets that an application may have put
/// there by mistake: a token, or a query that was joined on with the wrong character.
pub fn without_secrets(path: &str, segments: usize) -> String {
    let path = path.split(['&', ';', '=']).next().unwrap_or_default();
    path.split_inclusive('/').take(segments).map(unless_secret).collect()
}

/// Returns `text`, or `*` if it may hold a placeholder, one of Clover's tokens or an escaped query.
/// A trailing slash is kept.
pub fn unless_secret(text: &str) -> &str {
    let lower = text.to_ascii_lowercase();
    let is_secret =
        ["merchant:", "merchant%3a", "clvroar-", "clv_", "%3d"].iter().any(|it| lower.contains(it));
    match (is_secret || text.starts_with("eyJ"), text.ends_with('/')) {
        (false, _) => text,
        (true, false) => "*",
        (true, true) => "*/",
    }
}

/// Returns the method as it appears in a span's name, which is `HTTP` for one that is not
/// forwarded.
pub fn name(method: &Method) -> &str {
    if METHODS.contains(method) { method.as_str() } else { "HTTP" }
}

/// Returns the value of `http.request.method`, which is `_OTHER` for an unknown method.
fn method(method: &Method) -> &str {
    if METHODS.contains(method) || method == Method::CONNECT { method.as_str() } else { "_OTHER" }
}
