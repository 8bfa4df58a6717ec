//! The parts of a sidecar that keep grants. They need no listener, so a command can use them alone.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::admin::{Admin, ReloadRequest, SocketUsers};
use crate::clock::Clock;
use crate::config::{ConnectUrls, Listen, Settings, SharedSettings};
use crate::consent::Consent;
use crate::dial::Dialer;
use crate::grant::{Duty, ExitRisk, Grants};
use crate::intake::Intake;
use crate::oauth::OauthClient;
use crate::pace::{Pacer, Sharing};
use crate::readiness::Readiness;
use crate::server::{OpenConnections, Servers};
use crate::store::Store;
use crate::telemetry::Metrics;

/// For the store, after a call that never ends has used up `shutdown.timeout`.
const LAST_CHECK: Duration = Duration::from_secs(2);

/// Dropping it ends its background tasks at once; [`Core::finish`] loses nothing.
pub struct Core {
    pub settings: SharedSettings,
    pub urls: ConnectUrls,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub dialer: Arc<Dialer>,
    pub store: Arc<Store>,
    pub pacer: Arc<Pacer>,
    pub grants: Arc<Grants>,
    pub intake: Arc<Intake>,
    pub consent: Arc<Consent>,
    pub readiness: Readiness,
    sharing: Option<Arc<Sharing>>,
    tasks: DropGuard,
}

impl Core {
    /// `proxy` and `connect_port` are where those listeners are. Clover and the store need not be up.
    pub async fn start(
        settings: Settings,
        clock: Clock,
        duty: Duty,
        (proxy, connect_port): (&Listen, u16),
    ) -> Result<Self, Box<dyn Error>> {
        let dialer = Arc::new(Dialer::new(&settings, proxy)?);
        let settings = Arc::new(ArcSwap::from_pointee(settings));
        let urls = ConnectUrls::new(settings.clone(), connect_port);
        let metrics = Arc::new(Metrics::default());
        let store = Arc::new(Store::open(settings.clone(), metrics.clone()).await?);

        let ended = CancellationToken::new();
        let pacer = Pacer::new(settings.clone(), metrics.clone());
        let sharing = Sharing::new(pacer.clone(), store.clone());
        let oauth = Arc::new(OauthClient::new(settings.clone(), dialer.clone(), clock.clone()));
        let (grants, seeds) = Grants::new(
            settings.clone(),
            clock.clone(),
            store.clone(),
            oauth.clone(),
            pacer.clone(),
            metrics.clone(),
            ended.clone(),
        );
        grants.start(duty);
        let intake = Intake::new(
            settings.clone(),
            clock.clone(),
            store.clone(),
            oauth,
            pacer.clone(),
            grants.clone(),
        );
        let consent = Arc::new(Consent::new(
            settings.clone(),
            urls.clone(),
            clock.clone(),
            store.clone(),
            intake.clone(),
            grants.clone(),
        ));
        let readiness = Readiness { grants: grants.clone(), stopping: CancellationToken::new() };
        let tasks = ended.drop_guard();
        let core = Self {
            settings,
            urls,
            clock,
            metrics,
            dialer,
            store,
            pacer,
            grants,
            intake,
            consent,
            readiness,
            sharing,
            tasks,
        };
        core.spawn(core.intake.clone().take_in_seeds(seeds));
        core.spawn(core.pacer.clone().run_timer());
        if let Some(sharing) = &core.sharing {
            core.spawn(sharing.clone().run());
        }
        Ok(core)
    }

    /// Runs a background task for as long as this lives.
    pub fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        tokio::spawn(self.tasks.token().clone().run_until_cancelled_owned(task));
    }

    pub fn admin(
        &self,
        proxy_connections: OpenConnections,
        reloads: mpsc::UnboundedSender<ReloadRequest>,
        socket_users: SocketUsers,
    ) -> Admin {
        Admin {
            settings: self.settings.clone(),
            urls: self.urls.clone(),
            clock: self.clock.clone(),
            store: self.store.clone(),
            proxy_connections,
            grants: self.grants.clone(),
            intake: self.intake.clone(),
            consent: self.consent.clone(),
            pacer: self.pacer.clone(),
            metrics: self.metrics.clone(),
            reloads,
            readiness: self.readiness.clone(),
            socket_users,
        }
    }

    /// Drains each group of listeners in turn, and after each finishes the refreshes and makes sure that
    /// the store has every grant. All of that has `shutdown.timeout`.
    pub async fn finish(&self, groups: &[&Servers]) -> Result<(), ExitRisk> {
        self.grants.stop_refreshing_ahead();
        let finished = async {
            for servers in groups {
                servers.drain().await;
                self.intake.settled().await;
                self.grants.replies_received().await;
                self.grants.secure().await;
            }
        };
        let timeout = self.settings.load().config.shutdown.timeout.0;
        if tokio::time::timeout(timeout, finished).await.is_ok() {
            if let Some(sharing) = &self.sharing {
                sharing.leave().await;
            }
            return Ok(());
        }
        tracing::warn!("shutdown.timeout passed with work still in progress");
        join_all(groups.iter().map(|servers| servers.cut_short())).await;
        self.grants.secure_within(LAST_CHECK).await?;
        match self.intake.tokens_at_risk() {
            0 => Ok(()),
            tokens => Err(ExitRisk::Unfinished(tokens)),
        }
    }
}
