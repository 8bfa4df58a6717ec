//! Tells the user if the command of `run -- COMMAND` has ended and left the application running, as
//! `pm2 start` does. Serving on is no cure: bare, such a command returns at once, and scripts rely on that.
//!
//! A process manager that was running already is no descendant of the command's. But it hands the
//! command's variables to the application, so one of them marks it. Only Linux shows any of this.

use std::time::Duration;

use rustix::process::{Pid, getpid};

use super::processes;
use crate::util::within;

/// Holds the sidecar's process id.
pub const MARK: &str = "CLOVER_SIDECAR_PID";
/// Helpers such as Python's resource tracker end by themselves, just after the command.
const PATIENCE: Duration = Duration::from_millis(500);

/// `strangers` are children of this process that the command did not start.
pub async fn report(strangers: &[Pid]) {
    let have_ended = async {
        while !left_running(strangers).is_empty() {
            tokio::time::sleep(PATIENCE / 20).await;
        }
    };
    if within(PATIENCE, have_ended).await.is_none() {
        tracing::error!(
            pids = ?Vec::from_iter(left_running(strangers).into_iter().map(Pid::as_raw_pid)),
            "the command has ended and left processes running, which now have no proxy; stop them, and \
             keep the application in the foreground. For pm2, run `pm2 delete app`, and then \
             `clover-sidecar run -- pm2-runtime app.js` or `pm2 start \"clover-sidecar run -- node app.js\"`"
        );
    }
}

fn left_running(strangers: &[Pid]) -> Vec<Pid> {
    let mark = format!("{MARK}={}", getpid());
    let is_marked = |id: Pid| {
        let variables = std::fs::read(format!("/proc/{id}/environ")).unwrap_or_default();
        variables.split(|byte| *byte == 0).any(|variable| variable == mark.as_bytes())
    };
    // A daemon that sets its title overwrites its variables.
    let is_left = |it: &processes::Process| it.parent == Some(getpid()) || is_marked(it.id);
    processes::all()
        .filter(|it| !it.has_ended && !strangers.contains(&it.id))
        .filter(is_left)
        .map(|it| it.id)
        .collect()
}
