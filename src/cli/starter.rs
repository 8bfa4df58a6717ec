//! The process that becomes the command of `run -- COMMAND`.
//!
//! It is started before the sidecar catches any of its signals or raises a limit, and waits. So the command inherits
//! what it would have had with no sidecar, and its process id is known before it runs.

use std::ffi::OsString;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::cmsg_space;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use rustix::process::{Pid, Signal, getpid};

use super::family::SIGNALLED;
use super::processes::this_program;
use super::signals::launcher;
use super::withhold::Secrets;
use super::{CliError, CliResult, failed};

/// systemd names the process that it started in these, and a program ignores its sockets or its watchdog
/// if that is another.
const PROCESS_IDS: [&str; 3] = ["LISTEN_PID", "WATCHDOG_PID", "SYSTEMD_EXEC_PID"];

/// The sidecar's end. If it is dropped, the command never runs.
pub struct Starter {
    pub pid: Pid,
    /// This is the process's standard input until the release.
    pipe: UnixStream,
    variables: Vec<(String, String)>,
}

impl Starter {
    /// As in a shell, any words of the form `NAME=value` at the start are variables for the command.
    pub fn spawn(mut words: &[OsString], secrets: &Secrets) -> CliResult<Self> {
        let mut variables = Vec::new();
        while let Some((name, value)) = words.first().and_then(assignment) {
            if name.starts_with("CLOVER_") {
                let why = format!(
                    "the sidecar would not read {name} there; put it before `clover-sidecar`, or, if it is for the command alone, after `env`"
                );
                return Err(CliError::Usage(why));
            }
            variables.push((name.into(), value.into()));
            words = &words[1..];
        }
        if words.is_empty() {
            return Err(CliError::Usage(
                "expected a command after the variables, with no quotes around them".into(),
            ));
        }
        let spawn = || {
            let (pipe, theirs) = UnixStream::pair()?;
            let mut command = this_program()?;
            secrets.withhold_from(command.args(["starter", "--"]).args(words));
            io::Result::Ok((Pid::from_child(&command.stdin(OwnedFd::from(theirs)).spawn()?), pipe))
        };
        let (pid, pipe) =
            spawn().map_err(|why| failed(format!("cannot start a process: {why}")))?;
        let is_us = |id: String| {
            [Some(getpid()), launcher()].iter().flatten().any(|it| it.to_string() == id)
        };
        let renamed = PROCESS_IDS.into_iter().filter(|name| std::env::var(name).is_ok_and(is_us));
        variables.extend(renamed.map(|name| (name.into(), pid.to_string())));
        Ok(Self { pid, pipe, variables })
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.variables.push((name.into(), value.to_string()));
    }

    /// Starts the command, by sending its process the real standard input and the variables.
    pub fn release(mut self) {
        let (stdin, mut space) = (io::stdin(), [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))]);
        let (descriptors, mut control) = ([stdin.as_fd()], SendAncillaryBuffer::new(&mut space));
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
        let variables = serde_json::json!(self.variables).to_string();
        // This fails only if a signal has ended the process, which its exit code will tell.
        if sendmsg(&self.pipe, &[IoSlice::new(b" ")], &mut control, SendFlags::empty()).is_ok()
            && self.pipe.write_all(variables.as_bytes()).is_ok()
        {
            tracing::info!(pid = self.pid.as_raw_pid(), "started the command");
        }
    }
}

fn assignment(word: &OsString) -> Option<(&str, &str)> {
    let is_name =
        |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    word.to_str()?.split_once('=').filter(|(name, _)| !name.is_empty() && is_name(name))
}

/// The process's own end: it waits for the release, and becomes the command.
pub fn run(program: &OsString, arguments: &[OsString]) -> CliResult {
    let Some(stdin) = receive_stdin().map_err(failed)? else {
        return Err(CliError::Exited((SIGNALLED + Signal::TERM.as_raw()) as u8));
    };
    let variables: Vec<(String, String)> = serde_json::from_reader(io::stdin()).map_err(failed)?;
    let error = Command::new(program).args(arguments).envs(variables).stdin(stdin).exec();
    let has_spaces =
        error.kind() == ErrorKind::NotFound && program.as_encoded_bytes().contains(&b' ');
    let advice = if has_spaces { "; put no quotes around the command" } else { "" };
    Err(CliError::Usage(format!("cannot start `{}`: {error}{advice}", program.display())))
}

fn receive_stdin() -> io::Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(io::stdin(), &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::empty())?;
    match control.drain().next() {
        // Unlike the descriptor that arrived, a clone is not left open in the command.
        Some(RecvAncillaryMessage::ScmRights(mut sent)) => {
            sent.next().map(|it| it.try_clone()).transpose()
        }
        _ => Ok(None),
    }
}
