//! The command of `run -- COMMAND`, and the processes that it leaves behind when it is told to stop.
//!
//! A wrapper such as `npm start` or a shell script dies of TERM without passing it on. On Linux this
//! process then adopts the application, gives it the signal, and waits for it.
//!
//! As process 1 of a container, the sidecar also reaps every other orphan.

use std::time::Duration;

use rustix::process::{Pid, Signal, WaitOptions, getpgid, getpgrp, getpid, wait};
use tokio::time::Instant;

use super::processes::{children_of, send};
use super::signals::launcher;

/// A shell reports a death by signal n as this plus n.
pub const SIGNALLED: i32 = 128;
const STOPPING: [Signal; 4] = [Signal::INT, Signal::TERM, Signal::HUP, Signal::QUIT];

pub struct Family {
    command: Pid,
    /// The children of this process that are not the command's: the witness, and any that a shell has left it.
    pub strangers: Vec<Pid>,
    /// The latest signal to stop, and whether it went to the whole process group.
    stop: Option<(Signal, bool)>,
    /// The exit code so far, and when the command ended.
    ended: Option<(i32, Instant)>,
    /// The adopted processes that have been told to stop and still run.
    orphans: Vec<Pid>,
    has_given_up: bool,
}

impl Family {
    /// The command must not have started yet.
    pub fn new(command: Pid) -> Self {
        // Where this is refused, the orphans go to process 1, and nobody waits for them.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::set_child_subreaper(Some(getpid()));
        let strangers = children_of(getpid()).into_iter().filter(|it| *it != command).collect();
        Self {
            command,
            strangers,
            stop: None,
            ended: None,
            orphans: Vec::new(),
            has_given_up: false,
        }
    }

    /// Passes a signal on, unless it `has_arrived` by itself.
    pub fn on_signal(&mut self, signal: Signal, has_arrived: bool) {
        if STOPPING.contains(&signal) && (signal != Signal::HUP || self.stop.is_none()) {
            self.stop = Some((signal, has_arrived));
        }
        if !has_arrived {
            let running = if self.ended.is_none() { &[self.command][..] } else { &self.orphans };
            running.iter().for_each(|process| send(*process, signal));
        }
    }

    /// Returns the latest signal that has told the command to stop.
    pub fn stop_signal(&self) -> Option<Signal> {
        self.stop.map(|(signal, _)| signal)
    }

    /// Reaps every child that has ended. Returns the exit code once there is nobody left to wait for:
    /// the command's, or its orphans' if a signal ended the command.
    pub fn reap(&mut self) -> Option<i32> {
        while let Ok(Some((dead, status))) = wait(WaitOptions::NOHANG | WaitOptions::UNTRACED) {
            if let Some(signal) = status.stopping_signal() {
                if dead == self.command && signal != Signal::STOP.as_raw() {
                    suspend();
                }
                continue;
            }
            let by_signal = status.terminating_signal().map(|n| SIGNALLED + n);
            let code = status.exit_status().or(by_signal).unwrap_or(1);
            match &mut self.ended {
                None if dead == self.command => {
                    self.ended = Some((code, Instant::now()));
                    // A command that has survived HUP took it as a request to reload.
                    self.stop.take_if(|(signal, _)| {
                        *signal == Signal::HUP && code != SIGNALLED + signal.as_raw()
                    });
                }
                Some((so_far, _)) if *so_far > SIGNALLED && self.orphans.contains(&dead) => {
                    *so_far = code;
                }
                _ => {}
            }
        }
        let (code, _) = self.ended?;
        let Some((signal, has_arrived)) = self.stop.filter(|_| !self.has_given_up) else {
            return Some(code);
        };
        let mut orphans = children_of(getpid());
        // A daemon has left the group on purpose.
        orphans.retain(|it| !self.strangers.contains(it) && getpgid(Some(*it)) == Ok(getpgrp()));
        let untold = orphans.iter().filter(|orphan| !has_arrived && !self.orphans.contains(orphan));
        untold.for_each(|orphan| send(*orphan, signal));
        self.orphans = orphans;
        self.orphans.is_empty().then_some(code)
    }

    /// Completes once the orphans have outlived the command by `patience`.
    pub async fn give_up_on_orphans_after(&mut self, patience: Duration) {
        let Some((_, ended_at)) = self.ended else { return std::future::pending().await };
        tokio::time::sleep(patience.saturating_sub(ended_at.elapsed())).await;
        tracing::warn!("the command has left processes that do not stop");
        self.has_given_up = true;
    }
}

/// Stops this process, as a terminal has stopped the command, because a shell sees only its own child
/// stop. With no terminal nobody would resume it, so there it serves on.
fn suspend() {
    if std::fs::File::open("/dev/tty").is_ok() {
        launcher().into_iter().chain([getpid()]).for_each(|process| send(process, Signal::STOP));
    }
}
