//! Takes the place of `otel.rs` in a build without that feature, which exports no traces.

use tracing_subscriber::util::{SubscriberInitExt, TryInitError};

pub struct Telemetry;

pub fn install(log: impl SubscriberInitExt) -> Result<Telemetry, TryInitError> {
    log.try_init().map(|()| Telemetry)
}

pub fn continue_trace(_: &tracing::Span, _: &http::HeaderMap) {}

pub fn rename_span(_: &tracing::Span, _: String) {}
