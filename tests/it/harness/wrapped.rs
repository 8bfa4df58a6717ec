//! A sidecar that runs a command, whose standard output the test reads.

use std::fs::File;
use std::os::fd::OwnedFd;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{ChildStdout, Command};

use super::launch::BINARY;
use super::{Launch, PATIENCE, Sidecar};

pub struct Wrapped {
    pub sidecar: Sidecar,
    output: Lines<BufReader<ChildStdout>>,
}

impl Launch {
    /// Returns `run -- COMMAND`, after the words of `outer`, such as `setsid`.
    pub fn around(&self, outer: &[&str], command: &[&str]) -> Command {
        // These tests may be a background job, whose ignored signals the command would inherit.
        let reset: &[&str] =
            if cfg!(target_os = "linux") { &["env", "--default-signal"] } else { &[] };
        let words = [reset, outer, &[BINARY, "run", "--"], command].concat();
        let mut command = self.program(words[0], &words[1..]);
        command.env("PATH", std::env::var("PATH").unwrap());
        command
    }

    /// Runs the sidecar around `command`, in a process group of their own.
    pub async fn wrap(&self, command: &[&str]) -> Wrapped {
        let mut command = self.around(&[], command);
        command.process_group(0);
        Wrapped::spawn(self, command).await
    }
}

impl Wrapped {
    pub async fn spawn(launch: &Launch, command: Command) -> Self {
        let mut sidecar = Sidecar::spawn(launch.clone(), command).await;
        Self { output: BufReader::new(sidecar.take_stdout()).lines(), sidecar }
    }

    /// Returns the command's next line, or `None` once it has ended.
    pub async fn line(&mut self) -> Option<String> {
        tokio::time::timeout(PATIENCE, self.output.next_line()).await.unwrap().unwrap()
    }

    pub fn signal_group(&self, signal: Signal) {
        kill_process_group(Pid::from_raw(self.sidecar.pid() as i32).unwrap(), signal).unwrap();
    }
}

/// Returns a new terminal's two ends: the user's, and the programs'.
pub fn terminal() -> (File, File) {
    let user: OwnedFd = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&user).and_then(|()| unlockpt(&user)).unwrap();
    let name = ptsname(&user, Vec::new()).unwrap().into_string().unwrap();
    (user.into(), File::options().read(true).write(true).open(name).unwrap())
}

pub fn signal_process(id: u32, signal: Signal) {
    kill_process(Pid::from_raw(id as i32).unwrap(), signal).unwrap();
}
