//! Gives the command of `run -- COMMAND` its proxy, and lets it start once that is ready.

use std::cell::{Cell, OnceCell};
use std::future::pending;

use http::Request;

use super::client::{dialable, send};
use super::neighbour::{Neighbour, Place, eventually};
use super::starter::Starter;
use super::{CliError, CliResult, failed};
use crate::admin::SocketUsers;
use crate::app::{App, Listeners};
use crate::clock::Clock;
use crate::config::{Listen, Period, Settings, Source};
use crate::util::within;

pub struct Host {
    pub source: Source,
    pub settings: Settings,
    pub ready_timeout: Period,
    /// It stays empty while the command uses another process's sidecar.
    pub app: OnceCell<App>,
    pub has_started_command: Cell<bool>,
}

impl Host {
    /// Returns when the command must stop. `prepare` has its turn once a sidecar of our own listens.
    pub async fn serve(
        &self,
        mut starter: Starter,
        prepare: impl AsyncFnOnce(&App, &mut Starter) -> CliResult,
    ) -> CliResult {
        let config = &self.settings.config;
        let (listeners, neighbour) = match Place::find(&self.source, &self.settings).await? {
            Place::Own(listeners) => (listeners, None),
            Place::Beside(neighbour) => (Listeners::on_free_ports(config)?, Some(neighbour)),
            Place::Through(neighbour) => return self.serve_through(neighbour, starter).await,
        };
        let app = self.start(listeners, self.settings.clone()).await?;
        let serving = async {
            prepare(app, &mut starter).await?;
            self.store_is_ready(app).await.map_err(not_started)?;
            self.release(starter, &app.addresses.proxy);
            if let Some(neighbour) = neighbour {
                app.listen_on(neighbour.succeed(config).await);
            }
            pending().await
        };
        until_it_must_stop(app, serving).await
    }

    async fn serve_through(&self, neighbour: Neighbour, starter: Starter) -> CliResult {
        let (proxy, limit) = (&neighbour.proxy, self.ready_timeout);
        tracing::info!(%proxy, "another sidecar holds the store, so the command uses that one");
        let listener = Listeners::free_proxy(proxy)?;
        let relaying = async {
            let ready = eventually(async || {
                let reply =
                    send(proxy, Request::get("/_sidecar/ready"), String::new()).await.ok()?;
                reply.status().is_success().then_some(())
            });
            let late =
                || format!("the sidecar at {proxy} was not ready within {limit}; its log says why");
            within(limit.0, ready).await.ok_or_else(late).map_err(not_started)?;
            self.release(starter, &listener.address());
            neighbour.relay(listener, limit.0).await;
            Ok(())
        };
        let succeeding = async {
            let mut config = self.settings.config.clone();
            config.proxy.listen = proxy.clone();
            let listeners = neighbour.succeed(&config).await;
            // The neighbour may have taken up a new sealing key meanwhile.
            let settings =
                self.settings.reload(&self.source).map_or(self.settings.clone(), |it| it.0);
            let app = self.start(listeners, settings).await?;
            let serving = async {
                self.store_is_ready(app).await.map_err(failed)?;
                pending().await
            };
            until_it_must_stop(app, serving).await
        };
        tokio::select! {
            outcome = relaying => outcome,
            outcome = succeeding => outcome,
        }
    }

    async fn start(&self, listeners: Listeners, settings: Settings) -> CliResult<&App> {
        let (source, users) = (self.source.clone(), SocketUsers::ApplicationToo);
        let app = App::start_on(listeners, source, settings, Clock::system(), users).await?;
        Ok(self.app.get_or_init(|| app))
    }

    fn release(&self, mut starter: Starter, proxy: &Listen) {
        starter.set(
            "CLOVER_SIDECAR_URL",
            match proxy {
                Listen::Tcp(address) => format!("http://{}", dialable(*address)),
                Listen::Unix(_) => proxy.to_string(),
            },
        );
        starter.release();
        self.has_started_command.set(true);
    }

    async fn store_is_ready(&self, app: &App) -> Result<(), String> {
        let limit = self.ready_timeout;
        within(limit.0, app.core.grants.written()).await.ok_or_else(|| {
            format!("the store did not answer, or took no write, within {limit}; the log says why")
        })?;
        app.core.grants.check_opens_records().map_err(|why| why.to_string())
    }
}

/// Runs `work` until the sidecar is asked to stop, or finds that it must not use the store.
async fn until_it_must_stop(app: &App, work: impl Future<Output = CliResult>) -> CliResult {
    tokio::select! {
        outcome = work => outcome,
        () = app.core.readiness.stopping.cancelled() => Ok(()),
        refusal = app.core.services.store.refused() => Err(failed(refusal)),
    }
}

fn not_started(why: String) -> CliError {
    failed(format!("the command was not started, because {why}"))
}
