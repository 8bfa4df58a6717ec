//! `run`: the sidecar as a process, with its log and its signals.

use std::ffi::OsString;

use rustix::process::Signal;

use super::signals::Signals;
use super::{CliError, CliResult, block_on, daemons, failed, wrap};
use crate::admin::SocketUsers;
use crate::app::App;
use crate::clock::Clock;
use crate::config::{Durability, Flow, Level, Period, Settings, Source};
use crate::telemetry;

pub const HELP: &str = "\
A first run needs these variables:
  CLOVER_SIDECAR_ENVIRONMENT  sandbox, or your region: na, eu, la or ap
  CLOVER_APP_ID               from Clover's developer dashboard
  CLOVER_APP_SECRET           from there too; without it, consents use PKCE

To keep merchants connected across restarts, which production requires, add:
  CLOVER_SIDECAR_STORE_URL    your Postgres URL
  CLOVER_SIDECAR_STORE_KEY    what `openssl rand -base64 32` prints; back it up

One shop with a dashboard token needs no app and no store, only the environment and:
  CLOVER_SIDECAR_MERCHANT_ID  the merchant's id
  CLOVER_SIDECAR_API_TOKEN    the token

With --drop-in, say whose tokens to keep:
  CLOVER_SIDECAR_PROXY_TAKE_OVER  none for a live app's first step, all, or a list of ids

Examples:
  clover-sidecar check                              show the settings in force
  clover-sidecar run                                serve on localhost:4380
  clover-sidecar run --drop-in -- node server.js    also start an app that has OAuth code";

/// Cron mails whatever one shop's job prints, and may start it beside any other sidecar.
const ONE_SHOPS_DEFAULTS: [(&str, &str); 4] = [
    ("CLOVER_SIDECAR_LOG_LEVEL", "warn"),
    ("CLOVER_SIDECAR_PROXY_LISTEN", "0"),
    ("CLOVER_SIDECAR_CONNECT_LISTEN", "0"),
    ("CLOVER_SIDECAR_ADMIN_LISTEN", "0"),
];
/// The signals that a sidecar with no command catches.
const CAUGHT: [Signal; 6] =
    [Signal::INT, Signal::TERM, Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2];

#[derive(clap::Args)]
pub struct RunArguments {
    /// How long COMMAND waits for the store, before the run fails.
    #[arg(long, value_name = "TIME", default_value = "60s", requires = "command")]
    ready_timeout: Period,
    /// The application to start once the sidecar is ready. It finds the proxy in CLOVER_SIDECAR_URL.
    // Some runners, such as Poetry, drop the `--` before it.
    #[arg(trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(source: Source, arguments: RunArguments) -> CliResult {
    let is_nested = source.variable(daemons::MARK).is_some();
    run_sidecar(source, arguments).map_err(|error| match error {
        CliError::Usage(_) | CliError::Failed(_) if is_nested => failed(format!(
            "{error}\nAnother sidecar has started this one, and keeps its secrets. Its proxy is in \
             CLOVER_SIDECAR_URL, so drop the inner `clover-sidecar run --`"
        )),
        other => other,
    })
}

fn run_sidecar(
    mut source: Source,
    RunArguments { ready_timeout, command }: RunArguments,
) -> CliResult {
    let mut settings = source.settings()?;
    if !command.is_empty() && !settings.policy.has_app && source.file.is_none() {
        for (name, value) in ONE_SHOPS_DEFAULTS {
            if source.variable(name).is_none() {
                source.variables.insert(name.into(), value.into());
            }
        }
        settings = source.settings()?;
    }
    let log = settings.config.log.clone();
    let _telemetry = telemetry::init(log.level, log.format).map_err(CliError::Usage)?;
    warn_of_risks(&settings);
    if !command.is_empty() {
        let announce = async |app: &App, _: &mut _| {
            if !matches!(log.level, Level::Error | Level::Warn) {
                app.announce();
            }
            Ok(())
        };
        return block_on(wrap::run_around(source, settings, &command, ready_timeout, announce));
    }
    block_on(async {
        let signals = Signals::catch_these(&CAUGHT)?;
        let app = App::start(source, settings, Clock::system(), SocketUsers::OnlyOperators).await?;
        app.announce();
        serve(&app, signals).await
    })
}

/// Serves until the sidecar is told to stop, or finds that it must not use the store.
pub async fn serve(app: &App, signals: Signals) -> CliResult {
    tokio::select! {
        drained = serve_and_drain(app, signals) => drained,
        refusal = app.core.services.store.refused() => {
            // A drain would wait in vain for the store.
            app.cut_short().await;
            Err(failed(refusal))
        }
    }
}

async fn serve_and_drain(app: &App, mut signals: Signals) -> CliResult {
    loop {
        match app.core.readiness.stopping.run_until_cancelled(signals.next()).await {
            Some(Signal::HUP) => app.reload(),
            // By default these would end the process with calls unanswered.
            Some(Signal::USR1 | Signal::USR2) => {}
            _ => break,
        }
    }
    // Only INT cuts a drain short, because some platforms send TERM more than once.
    let interrupted = async { while signals.next().await != Signal::INT {} };
    tokio::select! {
        drained = app.drain() => drained.map_err(failed),
        () = interrupted => {
            app.cut_short().await;
            Err(failed("interrupted before the work in progress had finished"))
        }
    }
}

/// Logs what these settings risk.
fn warn_of_risks(settings: &Settings) {
    let keeps_grants = settings.policy.has_app && !settings.keeps_no_grant();
    if keeps_grants && settings.policy.durability == Durability::UntilRestart {
        tracing::warn!(
            "grants are kept only in memory, so after a restart every merchant must consent \
             again; set CLOVER_SIDECAR_STORE_URL to keep them"
        );
    }
    for warning in &settings.warnings {
        tracing::warn!("{warning}");
    }
    if settings.flow == Flow::Implicit {
        tracing::warn!(
            "Clover is retiring the implicit flow; its tokens are migrated at once, but move to pkce"
        );
    }
}
