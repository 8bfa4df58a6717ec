//! `copy`: copies every record from one store to another, with no sidecar and no call to Clover.
//!
//! The old store is marked as left before its records are read, so no token is ever live in both.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::PathBuf;

use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::claim::{is_in_use, open};
use super::client::SidecarClient;
use super::{CliError, CliResult, failed, print_line};
use crate::config::{Settings, Source, StoreKind};
use crate::grant::record::Record;
use crate::intake::ledger::Ledger;
use crate::store::{RecordKey, Refusal, Store, Stored};
use crate::util::BoxError;

const AT_ONCE: usize = 16;
/// How often a write may lose to a sidecar that is running on the new store.
const MOST_CONFLICTS: u32 = 10;

pub async fn copy(source: &Source, to: PathBuf) -> CliResult {
    let new_source = source.for_another_store(to)?;
    let (old, new) = (source.settings()?, new_source.settings()?);
    check_fit(&old, &new).map_err(CliError::Usage)?;
    let (old_name, sidecar) = (old.config.store_name(), SidecarClient::new(source)?);
    let new_name = new.config.store_name().to_string();
    let (from, refusal) = open(old).await.map_err(in_old)?;
    // A copy can be repeated, but no other tokens that may be spent must find a live store this way.
    let is_repeat = refusal == Some(Refusal::Left(new_name.clone()));
    if let Some(refusal) = refusal.filter(|_| !is_repeat) {
        return Err(in_old(refusal));
    }

    if is_in_use(&from, &sidecar).await.map_err(in_old)? {
        return Err(failed(format!(
            "a sidecar still runs on {old_name}, and would spend the refresh tokens that are copied; \
             stop every sidecar, and copy again"
        )));
    }
    let listing = from.list().await.map_err(in_old)?;
    if listing.is_empty() {
        return Err(failed(format!("{old_name} has no record of this app; check --config")));
    }
    let (to, _) = open(new).await.map_err(in_new)?;
    // One write shows a store that is down, before every record has waited to find that out.
    to.check_writable().await.map_err(in_new)?;
    // With the wrong key nothing will be copied, so the live store stays the one that it is.
    if !is_repeat
        && listing.iter().any(|(id, sealed)| from.unseal::<Record>(*id, sealed).record.is_ok())
    {
        if let Err(why) = from.leave(&new_name).await {
            print_line(format_args!(
                "{old_name} is not marked as left, so take care to start no sidecar on it: {why}"
            ))?;
        }
        to.claim().await.map_err(in_new)?;
    }
    // A sidecar that was asleep may have refreshed a grant before the mark.
    let mut listing = from.list().await.map_err(in_old)?;
    listing.sort_unstable_by_key(|(merchant, _)| *merchant);

    let (from, to) = (&from, &to);
    let mut results = stream::iter(listing)
        .map(async |(merchant, sealed)| {
            let record = from.unseal(merchant, &sealed);
            (merchant, copy_record(to, merchant.into(), record, Record::merged).await)
        })
        .buffered(AT_ONCE);
    let (mut copied, mut unchanged, mut failures) = (0, 0, 0);
    while let Some((merchant, result)) = results.next().await {
        match result {
            Ok(true) => copied += 1,
            Ok(false) => unchanged += 1,
            Err(why) => {
                print_line(format_args!("{merchant}: failed: {why}"))?;
                failures += 1;
            }
        }
    }
    if let Err(why) = copy_ledger(from, to).await {
        print_line(format_args!("the notes on unfinished takeovers and imports: failed: {why}"))?;
        failures += 1;
    }
    print_line(format_args!("{copied} copied, {unchanged} already up to date, {failures} failed"))?;
    if failures > 0 {
        return Err(failed(
            "some records were not copied; mend the cause and copy again, which is safe",
        ));
    }
    let overridden =
        source.variables.keys().filter(|name| !new_source.variables.contains_key(*name));
    for name in overridden.filter(|name| source.variable(name).is_some()).collect::<BTreeSet<_>>() {
        print_line(format_args!(
            "{name} still describes the old store. Unset or change it before you start a sidecar."
        ))?;
    }
    print_line("Start the sidecars on the new store.")
}

/// Fails unless records of the `old` settings would work under the `new` ones, in another place.
fn check_fit(old: &Settings, new: &Settings) -> Result<(), String> {
    let (from, to) = (&old.config.store, &new.config.store);
    if from.kind() == StoreKind::Memory {
        return Err("--config names the memory store, which only its own sidecar can read; use \
                    `export` and `import`"
            .into());
    }
    if to.kind() == StoreKind::Memory {
        return Err(
            "--to names the memory store, which keeps nothing; set store.url or store.path there"
                .into(),
        );
    }
    if let Some(path) = from.directory().filter(|path| !path.is_dir()) {
        return Err(format!("store.path {}: there is no such directory", path.display()));
    }
    if (&old.app_id, old.hosts.api.authority()) != (&new.app_id, new.hosts.api.authority()) {
        return Err(format!(
            "the grants are for app {} at {}, and --to is for app {} at {}",
            old.app_id, old.hosts.api, new.app_id, new.hosts.api
        ));
    }
    let name = old.config.store_name();
    if name == new.config.store_name() && (&from.url, &from.namespace) == (&to.url, &to.namespace) {
        return Err(format!("--config and --to name the same store, {name}"));
    }
    Ok(())
}

fn in_old(why: impl Display) -> CliError {
    failed(format!("the old store: {why}"))
}

fn in_new(why: impl Display) -> CliError {
    failed(format!("the new store: {why}"))
}

async fn copy_ledger(from: &Store, to: &Store) -> Result<bool, BoxError> {
    let Some(ledger) = from.read(RecordKey::Ledger).await? else { return Ok(false) };
    let merged = |ours: Option<Ledger>, theirs| {
        let mut ours = ours.unwrap_or_default();
        ours.add_notes_of(theirs).then_some(ours)
    };
    copy_record(to, RecordKey::Ledger, ledger, merged).await
}

/// Writes what `merged` makes of the new store's record and the old one's. Returns whether there was
/// anything to write.
async fn copy_record<T: Clone + Serialize + DeserializeOwned>(
    to: &Store,
    key: RecordKey,
    old: Stored<T>,
    merged: impl Fn(Option<T>, T) -> Option<T>,
) -> Result<bool, BoxError> {
    let old = old.record.map_err(|why| format!("the old store's record cannot be used: {why}"))?;
    for _ in 0..MOST_CONFLICTS {
        let stored = to.read::<T>(key).await?;
        let version = stored.as_ref().map(|stored| stored.version);
        // A record that these settings cannot open may be a live grant under other settings.
        let present = stored.map(|stored| stored.record).transpose();
        let present = present.map_err(|why| format!("the new store has a record, but {why}"))?;
        let Some(record) = merged(present, old.clone()) else { return Ok(false) };
        if to.write(key, version, record).await?.is_some() {
            return Ok(true);
        }
    }
    Err("a sidecar keeps changing its record in the new store".into())
}
