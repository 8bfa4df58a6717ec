//! The connection to the trace collector, and the `OTEL_EXPORTER_OTLP_*` variables that describe it.
//!
//! The exporter hides why a request failed, so failures are counted and logged here.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT;
use reqwest::{Certificate, Identity};

use super::metrics::FAILED_EXPORTS;
use crate::util::{BoxError, error_chain};

#[derive(Debug)]
pub struct Collector {
    client: reqwest::blocking::Client,
    is_failing: AtomicBool,
}

impl Collector {
    pub fn from_env() -> Result<Self, String> {
        let timeout = read_otlp("TIMEOUT", |millis| {
            Ok(Duration::from_millis(millis.parse().or(Err("expected a number of milliseconds"))?))
        })?;
        let roots = read_otlp("CERTIFICATE", |file| {
            let roots = Certificate::from_pem_bundle(&std::fs::read(file)?)?;
            if roots.is_empty() { Err("expected PEM certificates".into()) } else { Ok(roots) }
        })?;
        let fallback = crate::roots::fallback().iter().flat_map(|it| Certificate::from_der(it));
        // The pod's HTTP_PROXY may well be this sidecar.
        let mut client = reqwest::blocking::Client::builder().no_proxy();
        client = client.timeout(timeout.unwrap_or(OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT));
        client = match roots {
            Some(roots) => client.tls_certs_only(roots),
            None => client.tls_certs_merge(fallback),
        };
        let read = |suffix| read_otlp(suffix, |file| Ok(std::fs::read(file)?));
        let pem =
            Vec::from_iter(read("CLIENT_CERTIFICATE")?.into_iter().chain(read("CLIENT_KEY")?));
        if !pem.is_empty() {
            let expected = "OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY: \
                            expected a PEM certificate and its key, with no passphrase";
            client = client.identity(Identity::from_pem(&pem.join(&b'\n')).or(Err(expected))?);
        }
        let unusable = |it| format!("the OTEL_EXPORTER_OTLP_* certificates: {}", error_chain(&it));
        Ok(Self { client: client.build().map_err(unusable)?, is_failing: false.into() })
    }
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let reply = self.client.send_bytes(request).await;
        let cause = match &reply {
            Ok(reply) if reply.status().is_success() => None,
            Ok(reply) => Some(format!("the collector answered {}", reply.status())),
            // The outermost error quotes the URL, which may hold a key.
            Err(error) => Some(error_chain(error.source().unwrap_or(&**error))),
        };
        FAILED_EXPORTS.inc_by(cause.is_some().into());
        match (self.is_failing.swap(cause.is_some(), Ordering::Relaxed), cause) {
            (false, Some(cause)) => tracing::warn!(cause, "cannot export traces; still trying"),
            (true, None) => tracing::info!("traces are exported again"),
            _ => {}
        }
        reply
    }
}

/// Parses the variable that ends in `suffix`, if it is set. An error names the variable.
pub fn read_otlp<T>(
    suffix: &str,
    parse: impl FnOnce(&str) -> Result<T, BoxError>,
) -> Result<Option<T>, String> {
    let Some((name, value)) = otlp_variable(suffix) else { return Ok(None) };
    parse(value.trim()).map(Some).map_err(|why| format!("{name}: {why}"))
}

/// Returns the name and the value of the variable for traces, or else of the one for every signal.
pub fn otlp_variable(suffix: &str) -> Option<(String, String)> {
    let names = ["TRACES_", ""].map(|signal| format!("OTEL_EXPORTER_OTLP_{signal}{suffix}"));
    names.into_iter().find_map(|name| variable(&name).map(|value| (name, value)))
}

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
