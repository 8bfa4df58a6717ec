//! The Prometheus metrics. Every label value is a `&'static str`, so nothing that a caller or a
//! merchant chooses can become a series.

use std::sync::LazyLock;

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

type Labels<const N: usize> = [(&'static str, &'static str); N];
type CounterFamily<const N: usize> = Family<Labels<N>, Counter>;
type GaugeFamily = Family<Labels<1>, Gauge>;
type HistogramFamily = Family<Labels<1>, Histogram, fn() -> Histogram>;

/// The exporter starts before the rest of the metrics exist.
pub static FAILED_EXPORTS: LazyLock<Counter> = LazyLock::new(Counter::default);

macro_rules! metrics {
    ($($(#[doc = $help:literal])+ $name:ident: $type:ty = $new:expr,)*) => {
        pub struct Metrics {
            registry: Registry,
            $($(#[doc = $help])+ pub $name: $type,)*
        }

        impl Default for Metrics {
            fn default() -> Self {
                let mut registry = Registry::with_prefix("clover_sidecar");
                registry.register("build_info", "Always 1; the label is the release", build_info());
                $(
                    let $name: $type = $new;
                    let help = concat!($($help),+).trim().trim_end_matches('.');
                    registry.register(stringify!($name), help, $name.clone());
                )*
                Self { registry, $($name),* }
            }
        }
    };
}

metrics! {
    /// Calls answered, by route and status class.
    calls: CounterFamily<2> = Family::default(),
    /// Time from a call's arrival to the head of its reply.
    call_duration_seconds: HistogramFamily = Family::new_with_constructor(seconds),
    /// Calls answered with one of the sidecar's own errors.
    errors: CounterFamily<1> = Family::default(),
    /// Calls sent to Clover again, by reason.
    replays: CounterFamily<1> = Family::default(),
    /// Requests that reached Clover with the application's own token or code, in drop-in mode.
    passed_through: CounterFamily<1> = Family::default(),
    /// When the last of those did; 0 if none has.
    passed_through_timestamp_seconds: Gauge = Gauge::default(),
    /// Connections open on the proxy listener.
    open_connections: Gauge = Gauge::default(),
    /// Merchants by state.
    merchants: GaugeFamily = Family::default(),
    /// Exported merchants whose real tokens the application has been given.
    merchants_handed_back: Gauge = Gauge::default(),
    /// Consents and sign-ins that have begun, and their callbacks by outcome.
    consents: CounterFamily<1> = Family::default(),
    /// Calls for a new pair of tokens, by kind and outcome.
    refreshes: CounterFamily<2> = Family::default(),
    /// Refresh tokens that were recovered although no reply was lost, so something else had spent them.
    spent_elsewhere: Counter = Counter::default(),
    /// When the first refresh token expires; 0 if there is none.
    refresh_token_expiry_timestamp_seconds: Gauge = Gauge::default(),
    /// Grants whose latest state is only in memory.
    grants_unsaved: Gauge = Gauge::default(),
    /// 1 while the store answers.
    store_up: Gauge = Gauge::default(),
    /// Store operations that failed.
    store_errors: Counter = Counter::default(),
    /// Calls waiting for their turn.
    queued_calls: Gauge = Gauge::default(),
    /// Time that calls waited for their turn, if they had to.
    queue_wait_seconds: Histogram = seconds(),
    /// Paced calls that are with Clover now.
    calls_in_flight: Gauge = Gauge::default(),
    /// 429s from Clover, by the limit that they named.
    clover_rate_limited: CounterFamily<1> = Family::default(),
    /// The rate limits that this sidecar keeps to.
    limit: GaugeFamily = Family::default(),
    /// Reloads of the settings, by outcome.
    reloads: CounterFamily<1> = Family::default(),
    /// Log lines dropped because standard error was not being read.
    log_lines_dropped: Counter = super::log::DROPPED_LINES.clone(),
    /// Requests to the trace collector that failed.
    trace_exports_failed: Counter = FAILED_EXPORTS.clone(),
}

/// The `kind` label of `passed_through_total`.
#[derive(Clone, Copy, strum::EnumIter, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum PassedThrough {
    Call,
    TokenRequest,
}

impl Metrics {
    pub fn passed_through(&self, kind: PassedThrough) -> Counter {
        self.passed_through.get_or_create_owned(&[("kind", kind.into())])
    }

    /// The OpenMetrics text form.
    pub fn render(&self) -> String {
        let mut text = String::new();
        encode(&mut text, &self.registry).expect("writing to a String cannot fail");
        text
    }
}

fn build_info() -> GaugeFamily {
    let info = GaugeFamily::default();
    info.get_or_create(&[("version", env!("CARGO_PKG_VERSION"))]).set(1);
    info
}

fn seconds() -> Histogram {
    Histogram::new([0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0])
}
