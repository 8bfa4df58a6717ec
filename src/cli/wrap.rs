//! `run -- COMMAND`: the sidecar around an application, as the one process that a platform starts.
//!
//! The command stays in this process's group, so a terminal treats the two as one job: input, Ctrl-C and
//! Ctrl-Z work as they would without the sidecar.

use std::cell::OnceCell;
use std::ffi::OsString;
use std::time::Duration;

use futures_util::FutureExt;
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

use super::family::{Family, SIGNALLED};
use super::host::Host;
use super::signals::{Signals, passed_on};
use super::starter::Starter;
use super::withhold::Secrets;
use super::witness::Witness;
use super::{CliError, CliResult, daemons, failed};
use crate::app::App;
use crate::config::{Config, Listen, Period, Settings, Source};

/// `prepare` has its turn once the sidecar listens. The command starts after that, when the store is ready.
pub async fn run_around(
    source: Source,
    settings: Settings,
    command: &[OsString],
    ready_timeout: Period,
    prepare: impl AsyncFnOnce(&App, &mut Starter) -> CliResult,
) -> CliResult {
    check_port_is_left(&source, &settings.config)?;
    let secrets = Secrets::find(&source, &settings);
    let mut deaths = signal(SignalKind::child()).map_err(failed)?;
    let mut starter = Starter::spawn(command, &secrets)?;
    starter.set(daemons::MARK, std::process::id());
    let mut signals = Signals::catch_these(&passed_on())?;
    let mut witness = Witness::start(starter.pid).await.map_err(failed)?;
    let mut family = Family::new(starter.pid);
    secrets.hide_in_proc();
    if settings.caller_key.is_some() && !settings.policy.is_drop_in() {
        tracing::info!("the command is not given the caller key, so it needs a copy of its own");
    }
    let patience = settings.config.shutdown.timeout.0;
    let host = Host {
        source,
        settings,
        ready_timeout,
        app: OnceCell::new(),
        has_started_command: false.into(),
    };
    let (mut serving, mut served) = (Box::pin(host.serve(starter, prepare)), None);
    let code = loop {
        tokio::select! {
            // A signal to the whole group must be known before the death that it has caused.
            biased;
            outcome = &mut serving, if served.is_none() => {
                served = Some(outcome);
                family.on_signal(Signal::TERM, false);
                continue;
            }
            signal = signals.next() => {
                // The platform's kill may come before the command has ended. Without an App Secret,
                // nothing could recover a refresh that was under way then.
                if let Some(app) = host.app.get()
                    && signal == Signal::TERM
                    && app.core.services.settings.load().app_secret.is_none()
                {
                    app.core.grants.wind_down(Duration::MAX);
                }
                let has_it_already = witness.saw(signal).await;
                signals.expect_echo(has_it_already);
                if has_it_already {
                    tracing::debug!("signal {} has reached the command by itself", signal.as_raw());
                }
                family.on_signal(signal, has_it_already);
                continue;
            }
            _ = deaths.recv() => {}
            () = family.give_up_on_orphans_after(patience) => {}
        }
        if let Some(code) = family.reap() {
            break code;
        }
    };
    drop((serving, witness));
    match code {
        _ if !host.has_started_command.get() => {}
        0 => tracing::info!(code, "the command has ended"),
        _ => tracing::warn!(code, "the command has ended"),
    }
    if family.stop_signal().is_none() {
        daemons::report(&family.strangers).await;
    }
    if let Some(app) = host.app.get() {
        drain(app, family.stop_signal()).await?;
    }
    served.transpose()?;
    match family.stop_signal() {
        _ if code == 0 => Ok(()),
        Some(Signal::INT) if code == SIGNALLED + Signal::INT.as_raw() => Err(CliError::Interrupted),
        _ => Err(CliError::Exited(code as u8)),
    }
}

/// No signal cuts this short. Whoever presses Ctrl-C twice means the command.
async fn drain(app: &App, stop_signal: Option<Signal>) -> CliResult {
    match (app.core.services.store.refused().now_or_never(), stop_signal) {
        (Some(refusal), _) => Err(failed(refusal)),
        (None, Some(Signal::TERM)) => app.drain().await.map_err(failed),
        (None, _) => app.drain_promptly().await.map_err(failed),
    }
}

fn check_port_is_left(source: &Source, config: &Config) -> CliResult {
    let proxy = match config.proxy.listen {
        Listen::Tcp(address) => address.port(),
        Listen::Unix(_) => 0,
    };
    let port = source.variable("PORT").and_then(|port| port.parse().ok()).filter(|port| *port != 0);
    let ours = [
        ("proxy", proxy),
        ("connect", config.connect.listen.port()),
        ("admin", config.admin.listen.port()),
    ];
    match ours.iter().find(|(_, ours)| Some(*ours) == port) {
        Some((listener, port)) => Err(CliError::Usage(format!(
            "$PORT belongs to the command, and {listener}.listen has that port too, {port}; unset or \
             change that setting"
        ))),
        None => Ok(()),
    }
}
