//! `run`: the sidecar as a process, with its log and its signals.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{CliError, CliResult, block_on, failed};
use crate::app::App;
use crate::clock::Clock;
use crate::config::Source;
use crate::telemetry;

pub fn run(source: Source) -> CliResult {
    let settings = source.settings()?;
    let log = &settings.config.log;
    let _telemetry = telemetry::init(log.level, log.format).map_err(CliError::Usage)?;
    raise_descriptor_limit();
    block_on(async {
        let signals = Signals::catch()?;
        let app = App::start(source, settings, Clock::system()).await.map_err(failed)?;
        app.announce();
        signals.serve(&app).await
    })
}

/// Caught before the sidecar starts, so that none can end it in the middle of a refresh.
pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    pub fn catch() -> CliResult<Self> {
        let catch = |kind| signal(kind).map_err(failed);
        Ok(Self {
            terminate: catch(SignalKind::terminate())?,
            interrupt: catch(SignalKind::interrupt())?,
            hangup: catch(SignalKind::hangup())?,
        })
    }

    pub async fn serve(mut self, app: &App) -> CliResult {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => break,
                _ = self.interrupt.recv() => break,
                () = app.stopping.cancelled() => break,
                _ = self.hangup.recv() => app.reload(),
            }
        }
        tokio::select! {
            drained = app.drain() => drained.map_err(failed),
            _ = self.interrupt.recv() => Err(failed("interrupted before the work in progress had finished")),
        }
    }
}

/// The usual soft limit of 1,024 is below `proxy.max_connections`.
fn raise_descriptor_limit() {
    /// macOS takes no more.
    const WANTED: u64 = 10_240;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = maximum.unwrap_or(WANTED).min(WANTED);
    if current.is_some_and(|current| current < raised)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum })
    {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}
