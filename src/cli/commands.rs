//! `status`, `placeholder`, `disconnect`, `wait`, `reload` and `shutdown`.

use std::time::Duration;

use http::Method;
use serde_json::Value;
use tokio::time::{Instant, sleep, timeout_at};

use super::client::SidecarClient;
use super::venue::{Reach, Venue, operate};
use super::{CliResult, failed, print_line};
use crate::admin::wire::{AdminCommand, Status};
use crate::config::{Period, Source};
use crate::merchant::MerchantId;

const ASK_EVERY: Duration = Duration::from_millis(50);
/// Even a wait of no time gives one question this long.
const ANSWER_TIME: Duration = Duration::from_secs(2);

pub async fn status(venue: &Venue, as_json: bool) -> CliResult {
    if as_json {
        return print_line(format_args!("{:#}", venue.status::<Value>().await?));
    }
    let status: Status = venue.status().await?;
    let is_running = matches!(venue, Venue::Sidecar(_));
    let ready = match (status.ready, is_running) {
        (true, _) => "ready",
        (false, true) => "not ready",
        (false, false) => "no sidecar runs here",
    };
    let down = if status.store_up { "" } else { " (down)" };
    print_line(format_args!(
        "App {} at {}, {} store{down}: {ready}",
        status.app_id, status.api, status.store
    ))?;
    if status.merchants.is_empty() && !status.ready && !status.store_up {
        return print_line(
            "The merchants are not known until the store answers; the log says why it does not.",
        );
    }
    status.warning().into_iter().try_for_each(print_line)?;
    // The second line counts calls, which only a running sidecar sees.
    status.progress().into_iter().take(if is_running { 2 } else { 1 }).try_for_each(print_line)?;
    if status.merchants.is_empty() {
        let advice = format!("No merchant is connected. Connect one at {}", status.connect_url);
        return if status.drop_in.is_some() { Ok(()) } else { print_line(advice) };
    }
    let row = |[id, state, expires, refreshed, error]: [&str; 5]| {
        print_line(format!("{id:13}  {state:16}  {expires:13}  {refreshed:13}  {error}").trim_end())
    };
    print_line("")?;
    row(["MERCHANT", "STATE", "TOKEN EXPIRES", "LAST REFRESH", "LAST ERROR"])?;
    status.merchants.iter().try_for_each(|merchant| {
        let [expires, refreshed] =
            [merchant.access_expires_at, merchant.refreshed_at].map(|at| status.relative(at));
        let error = merchant.last_error.as_deref().unwrap_or_default();
        row([merchant.id.as_str(), merchant.state_name(), &expires, &refreshed, error])
    })
}

pub fn placeholder(source: Source, merchant: MerchantId, replace: bool) -> CliResult {
    operate(source, Reach::One(merchant), async |venue| {
        print_line(venue.command::<String>(AdminCommand::Placeholder { merchant, replace }).await?)
    })
}

pub fn disconnect(source: Source, merchant: MerchantId, discard: bool) -> CliResult {
    let reach = if discard { Reach::Unopened(merchant) } else { Reach::One(merchant) };
    operate(source, reach, async |venue| {
        venue.command::<()>(AdminCommand::Disconnect { merchant, discard }).await?;
        print_line(format_args!("Merchant {merchant} is disconnected."))
    })
}

pub async fn wait(
    sidecar: SidecarClient,
    merchant: Option<MerchantId>,
    timeout: Period,
) -> CliResult {
    let target =
        merchant.map_or("/readyz".into(), |merchant| format!("/readyz?merchant={merchant}"));
    let deadline = Instant::now() + timeout.0;
    loop {
        let latest = deadline.max(Instant::now() + ANSWER_TIME);
        let why = match timeout_at(latest, sidecar.ask(Method::GET, &target)).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(why)) => why.to_string(),
            Err(_) => "the sidecar does not answer".into(),
        };
        if Instant::now() >= deadline {
            return Err(failed(format!("not ready after {timeout}: {why}")));
        }
        sleep(ASK_EVERY).await;
    }
}

pub async fn reload(sidecar: SidecarClient) -> CliResult {
    let postponed: Vec<String> = sidecar.command(&AdminCommand::Reload).await?;
    print_line("The settings are reloaded.")?;
    if !postponed.is_empty() {
        print_line(format_args!("These changes need a restart: {}", postponed.join(", ")))?;
    }
    Ok(())
}

pub async fn shutdown(sidecar: SidecarClient) -> CliResult {
    sidecar.ask(Method::POST, "/quit").await?;
    print_line("The sidecar is shutting down.")
}
