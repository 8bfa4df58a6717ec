//! `placeholder`, `disconnect`, `wait`, `reload` and `shutdown`.

use std::time::Duration;

use http::Method;
use tokio::time::{Instant, sleep, timeout_at};

use super::client::SidecarClient;
use super::venue::{Reach, operate};
use super::{CliResult, failed, print_line};
use crate::admin::wire::AdminCommand;
use crate::config::{Period, Source};
use crate::merchant::MerchantId;

const ASK_EVERY: Duration = Duration::from_millis(50);
/// Even a wait of no time gives one question this long.
const ANSWER_TIME: Duration = Duration::from_secs(2);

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
