//! Binds, wires, runs and drains the sidecar.
//!
//! Every port is bound before the first grant is touched, so a taken one costs no token.

mod listeners;
mod reload;

use std::error::Error;
use std::sync::{Arc, Once};

use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::DropGuard;

pub use self::listeners::{Addresses, Listeners};
use self::reload::Reloader;
use crate::admin::{Admin, Core, REPORTS, SocketUsers};
use crate::api::Api;
use crate::clock::Clock;
use crate::config::{Settings, Source};
use crate::connect::Connect;
use crate::grant::{Duty, ExitRisk, Haste};
use crate::pace::Gate;
use crate::proxy::Proxy;
use crate::server::{OpenConnections, Servers};
use crate::services::Services;
use crate::telemetry::ALWAYS;

/// A running sidecar. Dropping it ends its background tasks at once; [`App::drain`] loses nothing.
pub struct App {
    pub addresses: Addresses,
    pub core: Arc<Core>,
    api: Arc<Api>,
    connect: Arc<Connect>,
    admin: Arc<Admin>,
    /// The proxy and connect listeners. The admin ones answer until the very end.
    servers: Servers,
    admin_servers: Servers,
    _tasks: DropGuard,
}

impl App {
    /// `settings` are those that `source` gave. Clover and the store need not be up.
    pub async fn start(
        source: Source,
        settings: Settings,
        clock: Clock,
        socket_users: SocketUsers,
    ) -> Result<Self, Box<dyn Error>> {
        Self::start_on(Listeners::bind(&settings.config)?, source, settings, clock, socket_users)
            .await
    }

    pub async fn start_on(
        listeners: Listeners,
        source: Source,
        settings: Settings,
        clock: Clock,
        socket_users: SocketUsers,
    ) -> Result<Self, Box<dyn Error>> {
        let addresses = listeners.addresses.clone();
        // Links name the configured port, even while another sidecar has it.
        let connect_port = match settings.config.connect.listen.port() {
            0 => addresses.connect.port(),
            configured => configured,
        };
        let listening = (&addresses.proxy, connect_port);
        let services = Services::open(settings, clock, listening).await?;
        let _tasks = services.ended.clone().drop_guard();
        let (reloads, reload_requests) = mpsc::unbounded_channel();
        let core = Core::start(services.clone(), Duty::KeepFresh, reloads);
        services.spawn(Reloader::new(source, core.clone()).run(reload_requests));

        let api = Arc::new(Api {
            services: services.clone(),
            address: addresses.proxy.clone(),
            grants: core.grants.clone(),
            custody: core.custody.clone(),
            consent: core.consent.clone(),
            readiness: core.readiness.clone(),
            proxy: Proxy::new(services.clone(), core.custody.clone()),
            lacks_secret: Once::new(),
        });
        let connect = Arc::new(Connect {
            services,
            grants: core.grants.clone(),
            consent: core.consent.clone(),
        });
        let admin = Arc::new(Admin {
            core: core.clone(),
            proxy: addresses.proxy.clone(),
            proxy_connections: OpenConnections::default(),
            socket_users,
            reports: Gate::new(REPORTS),
        });
        let (servers, admin_servers) = Default::default();
        let app = Self { addresses, core, api, connect, admin, servers, admin_servers, _tasks };
        app.listen_on(listeners);
        Ok(app)
    }

    /// Serves these listeners too, until the drain.
    pub fn listen_on(&self, Listeners { proxy, connect, admin, .. }: Listeners) {
        self.servers.serve(proxy, self.api.clone(), self.admin.proxy_connections.clone());
        self.servers.serve(connect, self.connect.clone(), OpenConnections::default());
        for listener in admin {
            self.admin_servers.serve(listener, self.admin.clone(), OpenConnections::default());
        }
    }

    /// Logs what an operator needs for the next step.
    pub fn announce(&self) {
        let Addresses { proxy, connect, admin } = &self.addresses;
        let (settings, urls) = (self.core.services.settings.load(), &self.core.services.urls);
        let (link, redirect_uri) = (urls.connect(None), urls.redirect_uri());
        let (version, clover) = (env!("CARGO_PKG_VERSION"), &settings.hosts.api);
        tracing::info!(target: ALWAYS, %proxy, %connect, %admin, %clover, flow = %settings.flow, %version, "listening");
        if let Some(take_over) = settings.policy.take_over() {
            tracing::info!(target: ALWAYS, %proxy, %take_over, "drop-in mode: point the application's Clover API URL here");
        } else if settings.policy.has_app {
            tracing::info!(target: ALWAYS, %proxy, "the application connects merchants here, by POST /_sidecar/v1/consents");
            tracing::info!(target: ALWAYS, %link, "or open this to connect one without the application");
            tracing::info!(target: ALWAYS, %redirect_uri, "for that link, register this with Clover: the app's Site URL must cover it");
        }
    }

    /// Reads the settings again, soon.
    pub fn reload(&self) {
        // The log tells how it went.
        let _ = self.core.reloads.send(oneshot::channel().0);
    }

    /// Answers the calls in progress at once, for an exit that cannot wait for them.
    pub async fn cut_short(&self) {
        self.servers.cut_short().await;
    }

    /// Keeps serving for `shutdown.delay`, then finishes calls and refreshes within `shutdown.timeout`,
    /// and last makes sure that the store has every grant.
    pub async fn drain(&self) -> Result<(), ExitRisk> {
        self.core.readiness.stopping.cancel();
        let shutdown = self.core.services.settings.load().config.shutdown.clone();
        tracing::info!(delay = %shutdown.delay, timeout = %shutdown.timeout, "shutting down");
        tokio::time::sleep(shutdown.delay.0).await;
        self.core.finish(&[&self.servers, &self.admin_servers], Haste::Patient).await
    }

    /// Drains with no delay, and waits for a store that is down only if it is known to lack a grant.
    pub async fn drain_promptly(&self) -> Result<(), ExitRisk> {
        self.core.readiness.stopping.cancel();
        self.core.finish(&[&self.servers, &self.admin_servers], Haste::Prompt).await
    }
}
