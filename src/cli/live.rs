//! `check --live`: walks the way from this machine to a merchant's data, and explains where it ends.
//!
//! It sends Clover no credential itself. The one read goes through the running sidecar.

use std::error::Error;
use std::time::Duration;

use http::{Method, Request, StatusCode, header};
use http_body_util::Empty;
use hyper::body::Bytes;
use hyper::client::conn::http1::SendRequest;
use serde_json::Value;
use tokio::time::timeout;

use super::client::{SidecarClient, send};
use super::venue::for_a_command;
use super::{CliResult, failed, print_line};
use crate::admin::wire::{AdminCommand, Status};
use crate::clock::{Clock, unix_millis};
use crate::clover::USER_AGENT;
use crate::config::{Origin, Settings, Source};
use crate::dial::Dialer;
use crate::merchant::MerchantId;
use crate::proxy::headers;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Expiry is corrected for any skew, but replicas and certificates need clocks that roughly agree.
const MOST_SKEW_SECONDS: i64 = 60;

/// What a step found, or what is wrong and what to do.
type Finding = Result<String, String>;
type ProbeConnection = SendRequest<Empty<Bytes>>;

#[derive(Default)]
struct Report {
    failures: usize,
}

pub async fn check(source: Source, merchant: Option<MerchantId>) -> CliResult {
    let source = for_a_command(source)?;
    let settings = source.settings()?;
    let dialer = Dialer::new(&settings, &settings.config.proxy.listen).map_err(failed)?;
    let mut report = Report::default();
    for origin in settings.hosts.all() {
        if report.step("DNS", resolve(&dialer, origin).await)? {
            let opened = dialer.open(origin, TIMEOUT).await;
            report.step("TLS", connection(origin, opened.as_ref().err()))?;
            if let Some(connection) = opened.ok().filter(|_| *origin == settings.hosts.api) {
                report.step("Clock", clock(connection, origin).await)?;
            }
        }
    }
    let sidecar = SidecarClient::new(&source)?;
    let ready = sidecar.ask(Method::GET, "/readyz").await.map_err(|why| why.to_string());
    if report.step("Sidecar", ready.map(|_| "it is running and ready".into()))? {
        report.step("Read", read(&sidecar, &settings, merchant).await)?;
    }
    match report.failures {
        0 => Ok(()),
        failures => Err(failed(format!("{failures} of the steps failed"))),
    }
}

impl Report {
    /// Says whether it passed.
    fn step(&mut self, name: &str, step: Finding) -> CliResult<bool> {
        let (Ok(text) | Err(text)) = &step;
        print_line(format_args!(
            "{:6}  {name:7}  {text}",
            if step.is_ok() { "ok" } else { "FAILED" }
        ))?;
        if step.is_err() {
            self.failures += 1;
        }
        Ok(step.is_ok())
    }
}

async fn resolve(dialer: &Dialer, origin: &Origin) -> Finding {
    let host = origin.host().trim_matches(['[', ']']);
    if dialer.egress(origin).is_some() {
        return Ok(format!("{host} is left to HTTPS_PROXY to resolve"));
    }
    let found = timeout(TIMEOUT, tokio::net::lookup_host((host, origin.port()))).await;
    match found.unwrap_or_else(|late| Err(late.into())) {
        Ok(mut addresses) => {
            Ok(format!("{host} is {}", addresses.next().ok_or("no address")?.ip()))
        }
        Err(why) => Err(format!(
            "{host}: {why}. Check this machine's DNS, clover.environment and clover.urls."
        )),
    }
}

fn connection(origin: &Origin, error: Option<&impl Error>) -> Finding {
    match error.map(ToString::to_string) {
        None if origin.is_tls() => Ok(format!("{origin} has a trusted certificate")),
        None => Ok(format!("{origin} is plain HTTP on loopback")),
        Some(why) if why.contains("certificate") => Err(format!(
            "{why}. A proxy that inspects TLS, missing CA roots or a wrong date can cause this."
        )),
        Some(why) => Err(format!("{why}. Check the firewall, the network policy and HTTPS_PROXY.")),
    }
}

async fn clock(mut connection: ProbeConnection, origin: &Origin) -> Finding {
    let request = Request::get("/")
        .header(header::HOST, origin.host_header())
        .header(header::USER_AGENT, USER_AGENT);
    let request = request.body(Empty::new()).map_err(|why| why.to_string())?;
    let reply = timeout(TIMEOUT, connection.send_request(request)).await.ok().and_then(Result::ok);
    let reply = reply
        .ok_or("Clover took the connection and did not answer. Check any proxy on the way.")?;
    let date = reply
        .headers()
        .get(header::DATE)
        .and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
    let date = date.ok_or(
        "the reply has no Date, so expiry cannot be corrected. Check any proxy on the way.",
    )?;
    let skew = (Clock::system().wall() - unix_millis(date)) / 1000;
    let found = format!(
        "this machine is {} s {} Clover",
        skew.abs(),
        if skew < 0 { "behind" } else { "ahead of" }
    );
    if skew.abs() <= MOST_SKEW_SECONDS {
        Ok(found)
    } else {
        Err(format!("{found}. Set its clock by NTP."))
    }
}

async fn read(
    sidecar: &SidecarClient,
    settings: &Settings,
    merchant: Option<MerchantId>,
) -> Finding {
    let status: Status = sidecar.get("/status").await.map_err(|why| why.to_string())?;
    let merchant = match (merchant.or(settings.default_merchant), &status.merchants[..]) {
        (Some(merchant), _) => merchant,
        (None, [only]) => only.id,
        (None, []) if status.drop_in.is_none() => {
            return Err(format!("no merchant is connected; connect at {}", status.connect_url));
        }
        (None, _) => return Err("a read needs a merchant. Choose one with --merchant.".into()),
    };
    let path = format!("/v3/merchants/{merchant}");
    let mut request = Request::get(&path);
    if status.drop_in.is_some() {
        let command = AdminCommand::Placeholder { merchant, replace: false };
        let placeholder: String = sidecar.command(&command).await.map_err(|why| {
            format!("{why}. In drop-in mode, choose a merchant that the sidecar keeps.")
        })?;
        request = request.header(header::AUTHORIZATION, format!("Bearer {placeholder}"));
    }
    if let Some(key) = &settings.caller_key {
        request = request.header(headers::CALLER_KEY, key.expose());
    }
    let reply = send(&settings.config.proxy.listen, request, String::new()).await;
    let reply =
        reply.map_err(|why| format!("{why}. Check that proxy.listen is the running sidecar's."))?;
    let body: Value = serde_json::from_str(reply.body()).unwrap_or_default();
    match (reply.status(), reply.headers().contains_key(headers::ERROR)) {
        (_, true) => Err(body["message"].as_str().unwrap_or_default().into()),
        (StatusCode::OK, _) if body["id"].is_string() => {
            Ok(format!("merchant {} is {}", body["id"], body["name"]))
        }
        (StatusCode::UNAUTHORIZED, _) => Err(format!(
            "Clover answered 401 to GET {path}. Give the app the Merchant read permission; the merchant must then uninstall it, install it again and connect."
        )),
        (status, _) => Err(format!(
            "Clover answered GET {path} with {status} and no merchant. Try again later."
        )),
    }
}
