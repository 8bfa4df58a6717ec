//! `claim` and `forget`: the two ways out for a store that a sidecar refuses. Neither needs a sealing key,
//! and neither calls Clover.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::client::SidecarClient;
use super::venue::check_directory;
use super::{CliError, CliResult, failed, print_line};
use crate::config::{Settings, Source, StoreKind, StoreName};
use crate::secret::random_word;
use crate::store::{Error, RecordKey, Refusal, Store};
use crate::util::BoxError;

pub async fn claim(source: &Source) -> CliResult {
    let (store, name) = open_with_any_key(source).await?;
    store.claim().await.map_err(failed)?;
    print_line(format_args!(
        "{name} is now the live store. Run no sidecar on any other copy of it."
    ))
}

pub async fn forget(source: &Source, is_confirmed: bool) -> CliResult {
    let (store, name) = open_with_any_key(source).await?;
    if is_confirmed && is_in_use(&store, &SidecarClient::new(source)?).await.map_err(failed)? {
        return Err(failed(format!(
            "a sidecar runs on {name}; if you do mean that store, stop every sidecar first"
        )));
    }
    let keys = store.forgettable().await.map_err(failed)?;
    let merchants: Vec<_> = keys.iter().filter(|key| **key != RecordKey::Ledger).collect();
    let count = merchants.len();
    if !is_confirmed {
        merchants.into_iter().try_for_each(print_line)?;
        return Err(CliError::Usage(format!(
            "this would end {count} of the records in {name}, for good. Unless that store is a copy, \
             their merchants must then connect again. To do it, add --yes"
        )));
    }
    let disowned = store.forget(keys).await.map_err(failed)?;
    if disowned > 0 {
        print_line(format_args!(
            "{disowned} may be another app's, and stay for a sidecar that has their key."
        ))?;
    }
    print_line(format_args!(
        "{} ended in {name}. A sidecar can start there.",
        count.saturating_sub(disowned)
    ))
}

/// Opens a store whatever its claim says, and returns what a starting sidecar would be told.
pub async fn open(settings: Settings) -> Result<(Store, Option<Refusal>), BoxError> {
    let store = Store::open(Arc::new(ArcSwap::from_pointee(settings)), Arc::default()).await?;
    let refusal = store.lift_gate().await?;
    Ok((store, refusal))
}

/// Whether a sidecar runs on the store: on this machine, or on another and awake.
pub async fn is_in_use(store: &Store, sidecar: &SidecarClient) -> Result<bool, Error> {
    let is_here =
        sidecar.reach_socket().await.is_ok() && sidecar.refuse_another_store().await.is_ok();
    Ok(is_here || store.is_followed().await?)
}

async fn open_with_any_key(source: &Source) -> CliResult<(Store, StoreName)> {
    // The settings insist on a key, so one that opens nothing stands in for one that is missing.
    let mut keyless = source.clone();
    keyless.variables.insert("CLOVER_SIDECAR_STORE_KEY".into(), random_word::<32>());
    let settings = source.settings().or_else(|_| keyless.settings())?;
    if settings.config.store.kind() == StoreKind::Memory {
        return Err(CliError::Usage("these settings name no store that lasts".into()));
    }
    check_directory(&settings.config)?;
    let name = settings.config.store_name();
    Ok((open(settings).await.map_err(failed)?.0, name))
}
