//! `status`: prints every merchant's state, or one merchant's with its failed calls.

use serde_json::Value;

use super::venue::{Reach, Venue, operate};
use super::{CliResult, print_line};
use crate::admin::wire::{MerchantStatus, Status};
use crate::admin::wording::{caveat, details, effect, exact, recent, relative, request, result};
use crate::config::Source;
use crate::merchant::MerchantId;

pub fn status(source: Source, merchant: Option<MerchantId>, as_json: bool) -> CliResult {
    operate(source, merchant.map_or(Reach::All, Reach::One), async |venue| match merchant {
        _ if as_json => print_line(format_args!("{:#}", venue.status::<Value>(merchant).await?)),
        Some(_) => print_merchant(&venue.status(merchant).await?),
        None => print_all(&venue.status(None).await?, matches!(venue, Venue::Sidecar(_))),
    })
}

fn print_all(status: &Status, is_running: bool) -> CliResult {
    let ready = match (status.ready, is_running) {
        (true, _) if status.is_all_unreadable() => "no record can be opened",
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
    status.warnings().into_iter().try_for_each(print_line)?;
    // The second line counts calls, which only a running sidecar sees.
    status.progress().into_iter().take(if is_running { 2 } else { 1 }).try_for_each(print_line)?;
    if status.merchants.is_empty() {
        let advice = format!("No merchant is connected. Connect one at {}", status.connect_url);
        return if status.drop_in.is_some() { Ok(()) } else { print_line(advice) };
    }
    let row = |[id, state, expires, refreshed, calls, error]: [&str; 6]| {
        let row = format!("{id:13}  {state:16}  {expires:13}  {refreshed:13}  {calls:24}  {error}");
        print_line(row.trim_end())
    };
    print_line("")?;
    row(["MERCHANT", "STATE", "TOKEN EXPIRES", "LAST REFRESH", "RECENT CALLS", "LAST ERROR"])?;
    for it in &status.merchants {
        let [expires, refreshed] =
            [it.access_expires_at, it.refreshed_at].map(|at| relative(at, status.now));
        let flag = if it.has_failing_calls() { "FAILING: " } else { "" };
        let calls = it.calls.as_ref().map(|calls| flag.to_owned() + &recent(calls));
        let [calls, error] =
            [&calls, &it.last_error].map(|text| text.as_deref().unwrap_or_default());
        row([it.id.as_str(), it.state_name(), &expires, &refreshed, calls, error])?;
    }
    if status.merchants.iter().flat_map(|it| &it.calls).any(|calls| calls.failed > 0) {
        print_line("\nThe calls are this replica's. `status --merchant ID` says why they failed.")?;
    }
    Ok(())
}

fn print_merchant(status: &MerchantStatus) -> CliResult {
    let state = match (&status.merchant, &status.store_error) {
        (Some(merchant), _) => merchant.state_name(),
        (None, None) => "not connected",
        (None, Some(_)) => "not known",
    };
    let is_failing = status.calls.as_ref().is_some_and(|calls| calls.failing);
    let failing = if is_failing { ", and its calls are failing" } else { "" };
    print_line(format_args!("Merchant {}: {state}{failing}\n{}\n", status.id, status.scope()))?;
    let link = status.link_to_send().map(|link| ("Link to send", link.to_owned() + caveat(link)));
    for (label, value) in status.facts().into_iter().chain(link) {
        print_line(format_args!("{label:23}{value}"))?;
    }
    if !status.failed_calls.is_empty() {
        print_line("\nLast failed calls, with the writes first:")?;
    }
    for call in &status.failed_calls {
        print_line(format_args!("\n{}  {}", exact(call.at), request(call)))?;
        let effect = effect(call).map(|effect| ("Effect", effect.to_owned()));
        for (label, value) in
            [("Result", result(call))].into_iter().chain(effect).chain(details(call))
        {
            print_line(format_args!("  {label:21}{value}"))?;
        }
    }
    Ok(())
}
