//! The parts of a sidecar that keep grants. They need no listener, so a command can use them alone.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::admin::{Admin, ReloadRequest, SocketUsers};
use crate::consent::Consent;
use crate::custody::Custody;
use crate::grant::{Duty, ExitRisk, Grants};
use crate::pace::Sharing;
use crate::readiness::Readiness;
use crate::server::{OpenConnections, Servers};
use crate::services::Services;

/// For the store, after a call that never ends has used up `shutdown.timeout`.
const LAST_CHECK: Duration = Duration::from_secs(2);

/// Dropping it ends its background tasks at once; [`Core::finish`] loses nothing.
pub struct Core {
    pub services: Arc<Services>,
    pub grants: Arc<Grants>,
    pub custody: Arc<Custody>,
    pub consent: Arc<Consent>,
    pub readiness: Readiness,
    sharing: Option<Arc<Sharing>>,
    _tasks: DropGuard,
}

impl Core {
    pub fn start(services: Arc<Services>, duty: Duty) -> Self {
        services.spawn(services.pacer.clone().run_timer());
        let sharing = Sharing::new(services.pacer.clone(), services.store.clone());
        if let Some(sharing) = &sharing {
            services.spawn(sharing.clone().run());
        }
        let custody = Custody::start(services.clone(), duty);
        let grants = custody.world.grants.clone();
        let consent = Arc::new(Consent::new(services.clone(), custody.clone()));
        let readiness = Readiness { grants: grants.clone(), stopping: CancellationToken::new() };
        let _tasks = services.ended.clone().drop_guard();
        Self { services, grants, custody, consent, readiness, sharing, _tasks }
    }

    pub fn admin(
        &self,
        proxy_connections: OpenConnections,
        reloads: mpsc::UnboundedSender<ReloadRequest>,
        socket_users: SocketUsers,
    ) -> Admin {
        Admin {
            services: self.services.clone(),
            proxy_connections,
            grants: self.grants.clone(),
            custody: self.custody.clone(),
            consent: self.consent.clone(),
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
                self.custody.world.intake.settled().await;
                self.grants.replies_received().await;
                self.grants.secure().await;
            }
        };
        let timeout = self.services.settings.load().config.shutdown.timeout.0;
        if tokio::time::timeout(timeout, finished).await.is_ok() {
            if let Some(sharing) = &self.sharing {
                sharing.leave().await;
            }
            return Ok(());
        }
        tracing::warn!("shutdown.timeout passed with work still in progress");
        join_all(groups.iter().map(|servers| servers.cut_short())).await;
        self.grants.secure_within(LAST_CHECK).await?;
        match self.custody.world.intake.tokens_at_risk() {
            0 => Ok(()),
            tokens => Err(ExitRisk::Unfinished(tokens)),
        }
    }
}
