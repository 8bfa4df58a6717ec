//! Finds, starts and signals processes.

use std::io;
use std::process::Command;

use rustix::process::{Pid, Signal, getpid, kill_process};

pub struct Process {
    pub id: Pid,
    pub parent: Option<Pid>,
    pub has_ended: bool,
}

/// Returns every process. It finds none where there is no `/proc`, or where that shows
/// another namespace's.
pub fn all() -> impl Iterator<Item = Process> {
    let is_ours = std::fs::read_link("/proc/self").is_ok_and(|own| own == getpid().to_string());
    let process = |entry: io::Result<std::fs::DirEntry>| {
        let stat = std::fs::read_to_string(entry.ok()?.path().join("stat")).ok()?;
        // The line is `ID (NAME) STATE PARENT ...`, and a name may hold any character.
        let ((id, _), (_, rest)) = (stat.split_once(' ')?, stat.rsplit_once(") ")?);
        let pid = |text: &str| Pid::from_raw(text.parse().ok()?);
        Some(Process {
            id: pid(id)?,
            parent: pid(rest.split(' ').nth(1)?),
            has_ended: rest.starts_with('Z'),
        })
    };
    std::fs::read_dir("/proc").ok().filter(|_| is_ours).into_iter().flatten().filter_map(process)
}

pub fn children_of(parent: Pid) -> Vec<Pid> {
    all().filter(|it| it.parent == Some(parent)).map(|it| it.id).collect()
}

/// Returns a process with all that descend from it.
pub fn with_descendants(ancestor: Pid) -> Vec<Pid> {
    let descendants = children_of(ancestor).into_iter().flat_map(with_descendants);
    std::iter::once(ancestor).chain(descendants).collect()
}

/// Sends a signal. That fails only if the process has just ended.
pub fn send(process: Pid, signal: Signal) {
    let _ = kill_process(process, signal);
}

pub fn this_program() -> io::Result<Command> {
    let program = std::env::current_exe()
        .or_else(|error| std::env::args_os().next().map(Into::into).ok_or(error))?;
    Ok(Command::new(program))
}
