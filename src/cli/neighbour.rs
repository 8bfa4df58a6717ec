//! A job beside the web app has the same settings, and so finds the ports taken by that app's sidecar.
//!
//! Any other holder of the ports is refused. An application that has the proxy's address written into it
//! would send its calls there.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::client::SidecarClient;
use super::{CliResult, failed};
use crate::admin::{INTRODUCTION, Introduction};
use crate::app::Listeners;
use crate::config::{Config, Listen, Settings, Source, StoreKind};
use crate::util::within;

/// How long a sidecar that is just starting or ending may hold the ports without answering.
const PATIENCE: Duration = Duration::from_secs(3);
const LOOK_AGAIN: Duration = Duration::from_millis(100);

/// Where the proxy of `run -- COMMAND` is to be.
pub enum Place {
    /// The configured listeners were free.
    Own(Listeners),
    /// The store can be shared, so a second sidecar runs on free ports.
    Beside(Neighbour),
    /// Only one sidecar can hold the store, so the command's calls go through that one.
    Through(Neighbour),
}

pub struct Neighbour {
    pub proxy: Listen,
    /// Whether its listeners are to be taken when it ends. A sidecar that runs alone is a service, which
    /// needs them for its restart.
    has_successor: bool,
    client: Box<SidecarClient>,
}

impl Place {
    pub async fn find(source: &Source, settings: &Settings) -> CliResult<Self> {
        let (client, began) = (SidecarClient::new(source)?, Instant::now());
        let kind = settings.config.store.kind();
        // A directory may be held although the ports, if they are 0, are not.
        let mut may_have_neighbour = kind == StoreKind::File;
        loop {
            let asking =
                async { within(PATIENCE, client.get::<Introduction>(INTRODUCTION)).await?.ok() };
            let mut advice = None;
            if may_have_neighbour && let Some(theirs) = asking.await {
                let is_alone =
                    matches!(kind, StoreKind::File | StoreKind::Memory) && settings.policy.has_app;
                let difference = theirs.first_difference(settings, is_alone);
                if difference.is_none() || !settings.policy.has_app {
                    let has_successor = theirs.runs_a_command && difference.is_none();
                    let proxy = theirs.proxy.parse().map_err(failed)?;
                    let neighbour = Neighbour { proxy, has_successor, client: client.into() };
                    return Ok(if is_alone {
                        Self::Through(neighbour)
                    } else {
                        Self::Beside(neighbour)
                    });
                }
                advice = difference;
            }
            match (Listeners::bind(&settings.config), advice) {
                (Ok(listeners), _) => return Ok(Self::Own(listeners)),
                (Err(_), Some(setting)) => {
                    return Err(failed(format!(
                        "another sidecar has these ports, and its {setting} differs; give both the same \
                     settings, or give this one free ports with CLOVER_SIDECAR_PROXY_LISTEN=0 \
                     CLOVER_SIDECAR_CONNECT_LISTEN=0 CLOVER_SIDECAR_ADMIN_LISTEN=0 and a store of its own"
                    )));
                }
                (Err(error), None) if began.elapsed() > PATIENCE => return Err(error.into()),
                (Err(_), None) if may_have_neighbour => sleep(LOOK_AGAIN).await,
                (Err(_), None) => may_have_neighbour = true,
            }
        }
    }
}

impl Neighbour {
    /// Waits until the neighbour has ended, and takes its listeners. The web app may be the one that came
    /// second, and it must not be left without them when the job is done.
    pub async fn succeed(&self, config: &Config) -> Listeners {
        if !self.has_successor {
            return std::future::pending().await;
        }
        loop {
            sleep(LOOK_AGAIN).await;
            if !self.client.is_running().await
                && let Ok(listeners) = Listeners::bind(config)
            {
                tracing::info!("the other sidecar has ended, so this one takes its ports");
                return listeners;
            }
        }
    }
}
