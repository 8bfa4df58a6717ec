//! `connect`: prints the link, and waits for a browser to finish or for a URL to be pasted back.

use std::time::Duration;

use jiff::Timestamp;
use tokio::task::spawn_blocking;

use super::client::SidecarClient;
use super::{CliResult, failed, print_line};
use crate::admin::wire::{AdminCommand, ConsentLinks, Status};
use crate::consent::ATTEMPT_SECONDS;
use crate::merchant::MerchantId;

const ASK_EVERY: Duration = Duration::from_millis(500);

pub async fn connect(sidecar: SidecarClient, merchant: Option<MerchantId>) -> CliResult {
    let began = connected_after(&sidecar, Timestamp::now()).await?.now;
    let ConsentLinks { link, clover_url, ticket } =
        sidecar.command(&AdminCommand::Begin { merchant }).await?;
    print_line(format_args!(
        "Open this in a browser:\n\n    {link}\n\n\
         If that does not reach the sidecar, open this instead. After approving, paste here the\n\
         address that the browser ends on, even if its page does not load.\n\n    {clover_url}\n"
    ))?;
    let connected = tokio::select! {
        connected = by_browser(&sidecar, began, merchant) => connected?,
        Ok(Some(url)) = spawn_blocking(pasted) => {
            let (_, parameters) = url.split_once(['?', '#']).ok_or_else(|| {
                failed("that address has no query; paste the whole of it, with `?` and what follows")
            })?;
            sidecar.command(&AdminCommand::Finish { ticket, parameters: parameters.trim().replace('#', "&") }).await?
        }
        () = tokio::time::sleep(Duration::from_secs(ATTEMPT_SECONDS.unsigned_abs())) => {
            return Err(failed("no merchant connected within ten minutes"));
        }
    };
    print_line(format_args!("Merchant {connected} is connected."))
}

async fn by_browser(
    sidecar: &SidecarClient,
    began: Timestamp,
    wanted: Option<MerchantId>,
) -> CliResult<MerchantId> {
    loop {
        tokio::time::sleep(ASK_EVERY).await;
        let merchants = connected_after(sidecar, began).await?.merchants.into_iter();
        let mut connected = merchants
            .filter(|merchant| merchant.refreshed_at.is_some() && !merchant.unsaved)
            .map(|merchant| merchant.id);
        if let Some(merchant) = connected.find(|id| wanted.is_none_or(|wanted| wanted == *id)) {
            return Ok(merchant);
        }
    }
}

async fn connected_after(sidecar: &SidecarClient, time: Timestamp) -> CliResult<Status> {
    sidecar.get(&format!("/status?connected_after={time}")).await
}

/// Waits for the first line of standard input that is not blank, unless there is none to come.
fn pasted() -> Option<String> {
    std::io::stdin().lines().map_while(Result::ok).find(|line| !line.trim().is_empty())
}
