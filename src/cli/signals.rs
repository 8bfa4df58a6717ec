//! The signals that this process receives.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use rustix::process::{Pid, Signal, getppid};
#[cfg(target_os = "linux")]
use rustix_libc_wrappers::process::SignalExt;
use tokio::signal::unix::{self, SignalKind};
use tokio::time::{Instant, sleep};

use super::{CliResult, failed};

/// Set by npm's launcher, where it has to stay as this process's parent.
pub const LAUNCHER: &str = "CLOVER_SIDECAR_LAUNCHER_PID";
/// A terminal signals the launcher too, which passes that on within this time.
const ECHO_TIME: Duration = Duration::from_millis(100);
const LOOK_FOR_LAUNCHER: Duration = Duration::from_millis(200);

/// These cannot be caught, or tell of this process's own faults, pipes and children.
const NOT_PASSED_ON: [Signal; 10] = [
    Signal::KILL,
    Signal::STOP,
    Signal::SEGV,
    Signal::BUS,
    Signal::ILL,
    Signal::FPE,
    Signal::TRAP,
    Signal::SYS,
    Signal::PIPE,
    Signal::CHILD,
];

/// Returns the signals that are the command's, under `run -- COMMAND`.
pub fn passed_on() -> Vec<Signal> {
    #[cfg(target_os = "linux")]
    let all = (1..=Signal::rt_max().as_raw()).filter_map(Signal::from_raw);
    #[cfg(not(target_os = "linux"))]
    let all = (1..32).filter_map(Signal::from_named_raw);
    all.filter(|signal| !NOT_PASSED_ON.contains(signal)).collect()
}

/// Returns the process id of npm's launcher, if that is this process's parent or was.
pub fn launcher() -> Option<Pid> {
    let id: u32 = std::env::var(LAUNCHER).ok()?.parse().ok()?;
    Pid::from_raw(id.try_into().ok()?)
}

/// Caught before the sidecar starts, so that none can end it in the middle of a refresh.
pub struct Signals {
    streams: Vec<(Signal, unix::Signal)>,
    /// The launcher's process id, until it has died.
    launcher: Option<Pid>,
    last: Option<(Signal, Instant)>,
}

impl Signals {
    /// Catches TERM, INT and HUP.
    pub fn catch() -> CliResult<Self> {
        Self::catch_these(&[Signal::TERM, Signal::INT, Signal::HUP])
    }

    pub fn catch_these(signals: &[Signal]) -> CliResult<Self> {
        let catch = |signal: &Signal| {
            Ok((*signal, unix::signal(SignalKind::from_raw(signal.as_raw())).map_err(failed)?))
        };
        Ok(Self {
            streams: signals.iter().map(catch).collect::<CliResult<_>>()?,
            launcher: launcher(),
            last: None,
        })
    }

    /// Waits for a signal. The launcher's death counts as TERM, and its echo of a signal does not count.
    pub async fn next(&mut self) -> Signal {
        loop {
            let caught = poll_fn(|cx| {
                let mut streams = self.streams.iter_mut();
                let caught =
                    streams.find_map(|(signal, it)| it.poll_recv(cx).is_ready().then_some(*signal));
                caught.map_or(Poll::Pending, Poll::Ready)
            });
            let signal = tokio::select! {
                signal = caught => signal,
                () = death_of(self.launcher) => {
                    self.launcher = None;
                    Signal::TERM
                }
            };
            let is_echo = self.launcher.is_some()
                && self.last.is_some_and(|(last, at)| last == signal && at.elapsed() < ECHO_TIME);
            if !is_echo {
                self.last = Some((signal, Instant::now()));
                return signal;
            }
        }
    }

    /// Says whether the last signal went to the launcher too. If it did, the time for its echo counts from now.
    pub fn expect_echo(&mut self, is_expected: bool) {
        self.last = self.last.filter(|_| is_expected).map(|(signal, _)| (signal, Instant::now()));
    }
}

async fn death_of(parent: Option<Pid>) {
    let Some(parent) = parent else { return std::future::pending().await };
    while getppid() == Some(parent) {
        sleep(LOOK_FOR_LAUNCHER).await;
    }
}
