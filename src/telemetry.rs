//! Seeing inside: logs, metrics, traces, and a short history of calls.
//!
//! Only this crate's own lines are ever logged in detail. Libraries stay at `warn`, because what
//! they print at `trace` includes what they send.

#[cfg(feature = "otel")]
mod collector;
mod history;
mod log;
mod metrics;
#[cfg_attr(not(feature = "otel"), path = "telemetry/no_otel.rs")]
mod otel;
mod tally;

use std::io::IsTerminal;
use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

pub use self::history::{Acted, FailedCall, History, RecentCalls};
pub use self::log::Stderr;
pub use self::metrics::{Metrics, PassedThrough};
pub use self::otel::{Telemetry, continue_trace, rename_span};
pub use self::tally::Tally;
use crate::config::{Level, LogFormat};

/// The target of spans, which go to the trace exporter and never to the log.
pub const SPANS: &str = "spans";
/// The target of lines that the log's filter never hides: those at start-up, and the access log.
pub const ALWAYS: &str = "always";

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

/// Sets up the process's log and traces. Call it before the async runtime starts.
pub fn init(level: Level, format: LogFormat) -> Result<Telemetry, String> {
    log::start().map_err(|error| format!("cannot start the log: {error}"))?;
    let terminal = std::io::stderr().is_terminal();
    let lines = fmt::layer().with_writer(|| Stderr).with_target(false).log_internal_errors(false);
    let lines = match (format, terminal) {
        (LogFormat::Json, _) | (LogFormat::Auto, false) => {
            lines.json().flatten_event(true).with_span_list(false).boxed()
        }
        _ => lines.with_ansi(terminal && std::env::var_os("NO_COLOR").is_none()).boxed(),
    };
    let (filter, handle) = reload::Layer::new(targets(level));
    FILTER.get_or_init(|| handle);
    let subscriber = tracing_subscriber::registry().with(lines.with_filter(filter));
    otel::install(subscriber).map_err(|error| error.to_string())
}

pub fn set_level(level: Level) {
    if let Some(Err(error)) = FILTER.get().map(|filter| filter.reload(targets(level))) {
        tracing::warn!(%error, "cannot change the log level");
    }
}

fn targets(level: Level) -> Targets {
    let level = match level {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
        Level::Trace => LevelFilter::TRACE,
    };
    Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target(env!("CARGO_CRATE_NAME"), level)
        .with_target(ALWAYS, LevelFilter::INFO)
        .with_target(SPANS, LevelFilter::OFF)
        // The store reports this client's failures itself, and the client quotes reply bodies.
        .with_target("kube_client", LevelFilter::OFF)
}
