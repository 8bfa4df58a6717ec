//! A small process that stands beside the command of `run -- COMMAND`, and has two jobs.
//!
//! A terminal signals a whole process group, and Heroku and systemd signal every process. The command
//! then has the signal already, and a second one often means "quit now". Nothing in a signal tells who
//! else got it, so the sidecar asks the witness: what reached the witness reached the command too.
//!
//! And if the sidecar is killed, the witness sees its pipe close, and ends the command with its descendants.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream as StdUnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, getpgid, getpgrp, test_kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::processes::{send, this_program, with_descendants};
use super::signals::passed_on;
use crate::util::within;

/// The process's name. It must not be the sidecar's, or `pkill clover-sidecar` would pass for a signal to
/// every process.
const NAME: &str = "signal-witness";
/// How long a platform may take to signal each process in turn.
const SPREAD: Duration = Duration::from_millis(50);
const ANSWER_TIME: Duration = Duration::from_secs(5);
/// How long the command has after TERM, once the sidecar is dead.
const GRACE: Duration = Duration::from_secs(10);

/// The sidecar's end.
pub struct Witness {
    process: Child,
    pipe: UnixStream,
    command: Pid,
}

impl Witness {
    /// Returns once the witness is catching signals.
    pub async fn start(command: Pid) -> io::Result<Self> {
        let (ours, theirs) = StdUnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let process = this_program()?
            .arg0(NAME)
            .args(["witness", &command.to_string()])
            .env_clear()
            .stdin(OwnedFd::from(theirs.try_clone()?))
            .stdout(OwnedFd::from(theirs))
            .stderr(Stdio::null())
            .spawn()?;
        let mut witness = Self { process, pipe: UnixStream::from_std(ours)?, command };
        witness.ask(0).await;
        Ok(witness)
    }

    /// Whether a signal that the sidecar has just received has reached the command by itself.
    pub async fn saw(&mut self, signal: Signal) -> bool {
        tokio::time::sleep(SPREAD).await;
        // A command that has ended leaves its orphans in the group.
        self.ask(signal.as_raw() as u8).await
            && getpgid(Some(self.command)).ok().is_none_or(|group| group == getpgrp())
    }

    async fn ask(&mut self, signal: u8) -> bool {
        let answer = within(ANSWER_TIME, async {
            self.pipe.write_u8(signal).await?;
            self.pipe.read_u8().await
        });
        matches!(answer.await, Some(Ok(1)))
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        // These fail only if the witness has gone already.
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// The witness's own end: it answers each signal's number with whether it has had that signal, until the
/// sidecar is gone.
pub fn run(command: i32) -> io::Result<()> {
    // Only Linux has this file.
    let _ = std::fs::write("/proc/self/comm", NAME);
    let mut seen = HashMap::new();
    for signal in passed_on().into_iter().map(Signal::as_raw) {
        signal_hook::flag::register(signal, Arc::clone(seen.entry(signal).or_default()))?;
    }
    for signal in io::stdin().lock().bytes().map_while(Result::ok) {
        let answer = seen.get(&signal.into()).is_some_and(|it| it.swap(false, Ordering::Relaxed));
        // If this fails, the next read does too.
        let _ = io::stdout().write_all(&[answer.into()]).and_then(|()| io::stdout().flush());
    }
    let mut running = Pid::from_raw(command).map(with_descendants).unwrap_or_default();
    let deadline = Instant::now() + GRACE;
    running.iter().for_each(|process| send(*process, Signal::TERM));
    while !running.is_empty() && Instant::now() < deadline {
        std::thread::sleep(SPREAD);
        running.retain(|process| test_kill_process(*process).is_ok());
    }
    running.iter().for_each(|process| send(*process, Signal::KILL));
    Ok(())
}
