//! Where an operator's command is carried out: in the running sidecar, or else in this process, on the
//! store itself.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::{from_value, json};
use tokio::sync::mpsc;

use super::client::SidecarClient;
use super::signals::Signals;
use super::{CliResult, DROP_IN, block_on, failed};
use crate::admin::Core;
use crate::admin::wire::{AdminCommand, Status};
use crate::clock::Clock;
use crate::config::{Config, Source, StoreKind};
use crate::grant::{Duty, Haste, TokenError};
use crate::merchant::MerchantId;
use crate::server::Servers;
use crate::services::Services;

pub enum Venue {
    Sidecar(Box<SidecarClient>),
    Store(Arc<Core>),
}

/// Which records a command needs, if it has to work on the store itself.
#[derive(Clone, Copy)]
pub enum Reach {
    All,
    /// It needs this merchant's. If that has no grant, the others show whether the key is the right one.
    One(MerchantId),
    /// It needs this merchant's, which may be sealed with any key.
    Unopened(MerchantId),
}

impl Venue {
    pub async fn command<T: DeserializeOwned>(&self, command: AdminCommand) -> CliResult<T> {
        match self {
            Self::Sidecar(sidecar) => sidecar.command(&command).await,
            Self::Store(core) => {
                from_value(core.execute(command).await.map_err(failed)?).map_err(failed)
            }
        }
    }

    /// Returns what `/status` answers, of all merchants or of one.
    pub async fn status<T: DeserializeOwned>(&self, merchant: Option<MerchantId>) -> CliResult<T> {
        let status = match (self, merchant) {
            (Self::Sidecar(sidecar), None) => return sidecar.get("/status").await,
            (Self::Sidecar(sidecar), Some(id)) => {
                return sidecar.get(&format!("/status?merchant={id}")).await;
            }
            (Self::Store(core), None) => {
                json!(Status { ready: false, traffic: None, ..core.status(None).await })
            }
            (Self::Store(core), Some(id)) => json!(core.merchant_status(id).await),
        };
        from_value(status).map_err(failed)
    }
}

/// Adapts a deployment's variables to a command, which may run on a laptop. That has no `$PORT`, and
/// lacks the `--drop-in` of the start command, for which `proxy.take_over` stands.
pub fn for_a_command(mut source: Source) -> CliResult<Source> {
    while let Some(name) =
        source.listener_on_platform_port().filter(|_| source.variable("PORT").is_none())
    {
        source.variables.remove(&name);
    }
    if source.config()?.proxy.take_over.is_some() {
        source.variables.insert(DROP_IN.into(), true.to_string());
    }
    Ok(source)
}

/// Runs `work` with the running sidecar if one answers, and otherwise on the store.
pub fn operate(
    source: Source,
    reach: Reach,
    work: impl AsyncFnOnce(&Venue) -> CliResult,
) -> CliResult {
    let source = for_a_command(source)?;
    let config = source.config()?;
    block_on(async {
        let sidecar = SidecarClient::new(&source)?;
        if config.store.kind() == StoreKind::Memory || sidecar.is_running().await {
            sidecar.refuse_another_store().await?;
            return work(&Venue::Sidecar(sidecar.into())).await;
        }
        check_directory(&config)?;
        let settings = source.settings()?;
        let listening = (&config.proxy.listen, config.connect.listen.port());
        let services = Services::open(settings, Clock::system(), listening).await?;
        let core = Core::start(services, Duty::OneCommand, mpsc::unbounded_channel().0);
        let down = |why: TokenError| failed(format!("no sidecar answers, and {why}"));
        if let Reach::One(merchant) | Reach::Unopened(merchant) = reach {
            core.grants.catch_up(merchant).await.map_err(down)?;
        }
        if !core.grants.holds_any() && !matches!(reach, Reach::Unopened(_)) {
            core.grants.load().await.map_err(|why| down(why.into()))?;
            core.grants.check_opens_records().map_err(failed)?;
        }

        let store = config.store_name();
        let _ = writeln!(
            std::io::stderr(),
            "note: no sidecar runs here, so this works on {store} itself"
        );

        // A token that has been spent must reach the store before the exit, even after Ctrl-C.
        let mut signals = Signals::catch()?;
        let venue = Venue::Store(core.clone());
        let outcome = tokio::select! {
            outcome = work(&venue) => outcome,
            _ = signals.next() => Err(failed("interrupted; the command is safe to run again")),
        };
        core.finish(&[&Servers::default()], Haste::Patient).await.map_err(failed).and(outcome)
    })
}

/// Refuses to make a file store, which would be on the wrong machine, or to write files in one that its
/// sidecar could not read.
pub fn check_directory(config: &Config) -> CliResult {
    let Some(path) = config.store.directory() else { return Ok(()) };
    let why = match path.metadata() {
        Ok(found) if found.uid() == rustix::process::geteuid().as_raw() => return Ok(()),
        Ok(_) => "it belongs to another user; run this command as that user".into(),
        Err(error) => error.to_string(),
    };
    Err(failed(format!(
        "no sidecar answers, and store.path {} cannot be used: {why}",
        path.display()
    )))
}
