//! A job beside the web app has the same settings, and so finds the ports taken by that app's sidecar.
//!
//! Any other holder of the ports is refused. An application that has the proxy's address written into it
//! would send its calls there.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::io::copy_bidirectional;
use tokio::time::sleep;

use super::client::{SidecarClient, connect};
use super::{CliError, CliResult, failed};
use crate::admin::{INTRODUCTION, Introduction};
use crate::app::Listeners;
use crate::config::{Config, Listen, Settings, Source, StoreKind};
use crate::server::Listener;
use crate::util::within;

/// How long a sidecar that is just starting or ending may hold the ports without answering.
const PATIENCE: Duration = Duration::from_secs(3);
const LOOK_AGAIN: Duration = Duration::from_millis(100);

/// Where the proxy of `run -- COMMAND` is to be.
pub enum Place {
    /// The configured listeners were free.
    Own(Listeners),
    /// A second sidecar runs on free ports.
    Beside(Neighbour),
    /// Only one sidecar can have the grants, so the command's calls go through that one.
    Through(Neighbour),
}

pub struct Neighbour {
    pub proxy: Listen,
    introduction: Introduction,
    client: Box<SidecarClient>,
}

impl Place {
    pub async fn find(source: &Source, settings: &Settings) -> CliResult<Self> {
        let (client, began) = (SidecarClient::new(source)?, Instant::now());
        // A directory may be held although the ports, if they are 0, are not.
        let mut may_have_neighbour = settings.config.store.kind() == StoreKind::File;
        loop {
            let mut difference = None;
            if may_have_neighbour
                && let Some(theirs) = within(PATIENCE, introduce(&client)).await.flatten()
            {
                difference = theirs.first_difference(settings);
                if difference.is_none() {
                    return Self::next_to(theirs, client, settings);
                }
            }
            match (Listeners::bind(&settings.config), difference) {
                (Ok(listeners), _) => return Ok(Self::Own(listeners)),
                (Err(_), Some(setting)) => {
                    return Err(taken(format!(
                        "another sidecar has these ports, and its {setting} differs; give both the same settings"
                    )));
                }
                (Err(error), None) if began.elapsed() > PATIENCE => {
                    return Err(taken(format!(
                        "{error}\nIf a sidecar of an older release has the ports, upgrade that one first"
                    )));
                }
                (Err(_), None) if may_have_neighbour => sleep(LOOK_AGAIN).await,
                (Err(_), None) => may_have_neighbour = true,
            }
        }
    }

    fn next_to(
        introduction: Introduction,
        client: SidecarClient,
        settings: &Settings,
    ) -> CliResult<Self> {
        let has_the_grants = match settings.config.store.kind() {
            StoreKind::File => true,
            // An empty one may be a job's, and whatever was put there would end with that job.
            StoreKind::Memory => introduction.holds_grants || !settings.seeds.is_empty(),
            StoreKind::Postgres | StoreKind::Redis | StoreKind::Kubernetes => false,
        };
        let proxy = introduction.proxy.parse().map_err(failed)?;
        let neighbour = Neighbour { proxy, introduction, client: client.into() };
        Ok(if has_the_grants { Self::Through(neighbour) } else { Self::Beside(neighbour) })
    }
}

impl Neighbour {
    /// Waits until the neighbour has ended, and takes its listeners. The web app may be the one that came
    /// second, and it must not be left without them when the job is done.
    pub async fn succeed(&self, config: &Config) -> Listeners {
        // A sidecar that runs alone is a service, which needs its ports for its restart.
        if !self.introduction.runs_a_command {
            return std::future::pending().await;
        }
        let take = async || {
            if self.client.is_running().await { None } else { Listeners::bind(config).ok() }
        };
        let listeners = eventually(take).await;
        tracing::info!("the other sidecar has ended, so this one takes its ports");
        listeners
    }

    /// Hands each connection to the neighbour, or to its successor. While neither listens, a connection waits
    /// for up to `patience`, where it would have been refused. This never returns.
    pub async fn relay(&self, listener: Listener, patience: Duration) {
        let try_connecting = async || {
            // Another app's sidecar may have taken the ports meanwhile.
            let now = introduce(&self.client)
                .await
                .filter(|it| it.is_same_installation(&self.introduction))?;
            connect(&now.proxy.parse().ok()?).await.ok()
        };
        let accepted =
            stream::repeat(()).then(|()| eventually(async || listener.accept().await.ok()));
        let relay =
            async |(mut command, _)| match within(patience, eventually(&try_connecting)).await {
                // Either end sees a failure for itself.
                Some(mut sidecar) => drop(copy_bidirectional(&mut command, &mut sidecar).await),
                None => tracing::warn!("the sidecar that this command uses has not come back"),
            };
        accepted.for_each_concurrent(None, relay).await;
    }
}

/// Repeats `attempt` until it gives a value.
pub async fn eventually<T>(attempt: impl AsyncFn() -> Option<T>) -> T {
    loop {
        match attempt().await {
            Some(value) => return value,
            None => sleep(LOOK_AGAIN).await,
        }
    }
}

async fn introduce(client: &SidecarClient) -> Option<Introduction> {
    client.get(INTRODUCTION).await.ok()
}

fn taken(why: String) -> CliError {
    failed(format!(
        "{why}, or give this one free ports with CLOVER_SIDECAR_PROXY_LISTEN=0 \
         CLOVER_SIDECAR_CONNECT_LISTEN=0 CLOVER_SIDECAR_ADMIN_LISTEN=0, and have its command call \
         CLOVER_SIDECAR_URL"
    ))
}
