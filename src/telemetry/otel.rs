//! Traces over OTLP/HTTP, set up by the standard `OTEL_*` variables and off without them.

use std::time::Duration;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{TraceContextExt, TracerProvider};
use opentelemetry_http::HeaderExtractor;
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::Subscriber;
use tracing::level_filters::LevelFilter;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::{SubscriberInitExt, TryInitError};

use super::SPANS;
use super::collector::{Collector, otlp_variable, read_otlp, variable};
use crate::util::error_chain;

const NAME: &str = env!("CARGO_PKG_NAME");
/// A collector that is down must not hold up the pod's exit.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Flushes traces when dropped. It has no provider if they are off.
pub struct Telemetry(Option<SdkTracerProvider>);

/// Makes `log` the process's subscriber, together with the exporter if one is asked for.
pub fn install<S>(log: S) -> Result<Telemetry, TryInitError>
where
    S: Subscriber + for<'a> LookupSpan<'a> + Send + Sync,
{
    let provider = provider_from_env();
    if let Ok(Some(provider)) = provider {
        let exporter = tracing_opentelemetry::layer()
            .with_tracer(provider.tracer(NAME))
            .with_location(false)
            .with_threads(false)
            .with_target(false)
            .with_filter(Targets::new().with_target(SPANS, LevelFilter::INFO));
        log.with(exporter).try_init()?;
        return Ok(Telemetry(Some(provider)));
    }
    // Spans would otherwise be recorded for nobody.
    let no_spans =
        Targets::new().with_default(LevelFilter::TRACE).with_target(SPANS, LevelFilter::OFF);
    log.with(no_spans).try_init()?;
    // The variables are often set for a whole cluster, so they must not stop payments.
    if let Err(problem) = provider {
        tracing::warn!(problem, "traces are off");
    }
    Ok(Telemetry(None))
}

fn provider_from_env() -> Result<Option<SdkTracerProvider>, String> {
    let is_disabled =
        variable("OTEL_SDK_DISABLED").is_some_and(|it| it.eq_ignore_ascii_case("true"));
    match variable("OTEL_TRACES_EXPORTER").map(|it| it.to_lowercase()).as_deref() {
        _ if is_disabled => return Ok(None),
        None if otlp_variable("ENDPOINT").is_some() => {}
        None | Some("none") => return Ok(None),
        Some(chosen) if chosen.contains("otlp") => {}
        Some(_) => return Err("OTEL_TRACES_EXPORTER: expected otlp or none".into()),
    }
    let protocol = read_otlp("PROTOCOL", |it| match &*it.to_lowercase() {
        "http/protobuf" => Ok(Protocol::HttpBinary),
        "http/json" => Ok(Protocol::HttpJson),
        _ => Err("expected http/protobuf or http/json".into()),
    })?;
    // The exporter reads this itself, but would pass over a value that it lacks in silence.
    read_otlp("COMPRESSION", |it| match &*it.to_lowercase() {
        "gzip" | "none" => Ok(()),
        _ => Err("expected gzip or none".into()),
    })?;
    let exporter = SpanExporter::builder()
        .with_http()
        .with_protocol(protocol.unwrap_or(Protocol::HttpBinary))
        .with_http_client(Collector::from_env()?)
        .build()
        .map_err(|error| format!("the OTEL_* variables: {}", error_chain(&error)))?;

    let mut resource = Resource::builder();
    let attributes = variable("OTEL_RESOURCE_ATTRIBUTES").unwrap_or_default();
    if variable("OTEL_SERVICE_NAME").is_none() && !attributes.contains("service.name=") {
        resource = resource.with_service_name(NAME);
    }
    let provider = SdkTracerProvider::builder().with_resource(resource.build());
    Ok(Some(provider.with_batch_exporter(exporter).build()))
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.0.as_ref().map(|it| it.shutdown_with_timeout(FLUSH_TIMEOUT))
        {
            tracing::warn!(%error, "the last traces were not exported");
        }
    }
}

/// Makes `span` a child of the caller's `traceparent`, if it sent one.
pub fn continue_trace(span: &tracing::Span, headers: &http::HeaderMap) {
    if !span.is_disabled() {
        // This fails only when nothing exports the span.
        let _ = span.set_parent(TraceContextPropagator::new().extract(&HeaderExtractor(headers)));
    }
}

pub fn rename_span(span: &tracing::Span, name: String) {
    span.context().span().update_name(name);
}
