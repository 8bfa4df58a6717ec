//! The parts of a sidecar that keep grants, on which the operator's commands act. They need no
//! listener, so a command can use them alone.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use crate::clock::UnixMillis;
use crate::consent::Consent;
use crate::custody::Custody;
use crate::grant::{Duty, ExitRisk, Grants, Haste};
use crate::pace::Sharing;
use crate::readiness::Readiness;
use crate::server::Servers;
use crate::services::Services;
use crate::util::BoxError;

/// How long into a drain a refresh may still begin. It is short, because some platforms kill the process
/// after five seconds, whatever `shutdown.timeout` says.
const LAST_START: Duration = Duration::from_secs(1);
/// For the store, after a call that never ends has used up `shutdown.timeout`.
const LAST_CHECK: Duration = Duration::from_secs(2);

/// Asks for a reload. The answer names the changed settings that need a restart.
pub type ReloadRequest = oneshot::Sender<Result<Vec<String>, BoxError>>;
pub type Reloads = mpsc::UnboundedSender<ReloadRequest>;

/// An exit may lose a grant unless [`Core::finish`] comes before it.
pub struct Core {
    pub services: Arc<Services>,
    pub grants: Arc<Grants>,
    pub custody: Arc<Custody>,
    pub consent: Arc<Consent>,
    pub readiness: Readiness,
    pub reloads: Reloads,
    /// It is `None` if this process runs only one command, and so sees no calls.
    pub(super) started_at: Option<UnixMillis>,
    sharing: Option<Arc<Sharing>>,
}

impl Core {
    pub fn start(services: Arc<Services>, duty: Duty, reloads: Reloads) -> Arc<Self> {
        services.spawn(services.pacer.clone().run_timer());
        services.spawn(services.tally.clone().run());
        let sharing =
            Sharing::new(services.pacer.clone(), services.store.clone(), duty == Duty::KeepFresh);
        if let Some(sharing) = &sharing {
            services.spawn(sharing.clone().run());
        }
        let custody = Custody::start(services.clone(), duty);
        let grants = custody.world.grants.clone();
        let consent = Arc::new(Consent::new(services.clone(), custody.clone()));
        let readiness = Readiness { grants: grants.clone(), stopping: CancellationToken::new() };
        let started_at = (duty == Duty::KeepFresh).then(|| services.clock.wall());
        Arc::new(Self {
            services,
            grants,
            custody,
            consent,
            readiness,
            reloads,
            started_at,
            sharing,
        })
    }

    /// Drains each group of listeners in turn, and after each finishes the refreshes and makes sure that
    /// the store has every grant. All of that has `shutdown.timeout`.
    pub async fn finish(&self, groups: &[&Servers], haste: Haste) -> Result<(), ExitRisk> {
        let timeout = self.services.settings.load().config.shutdown.timeout.0;
        self.grants.wind_down(LAST_START);
        let finished = async {
            for servers in groups {
                servers.drain().await;
                self.custody.world.intake.settled().await;
                self.grants.replies_received().await;
                self.grants.secure(haste).await;
            }
        };
        let has_finished = tokio::time::timeout(timeout, finished).await.is_ok();
        let outcome = if has_finished { Ok(()) } else { self.cut_short(groups).await };
        self.services.tally.flush();
        if let Some(sharing) = &self.sharing {
            sharing.leave().await;
        }
        outcome
    }

    /// Answers the calls that are left, gives the store a last moment, and reports what the exit may lose.
    async fn cut_short(&self, groups: &[&Servers]) -> Result<(), ExitRisk> {
        tracing::warn!("shutdown.timeout passed with work still in progress");
        join_all(groups.iter().map(|servers| servers.cut_short())).await;
        self.grants.secure_within(LAST_CHECK).await?;
        match self.custody.world.intake.tokens_at_risk() {
            0 => Ok(()),
            tokens => Err(ExitRisk::Unfinished(tokens)),
        }
    }
}
