//! Keeps the sidecar's secrets from the command of `run -- COMMAND`, which runs as the same user.
//!
//! `docs/security.md` says what the command can still reach.

use std::os::unix::fs::FileExt;
use std::process::Command;
use std::{fs, io};

use super::signals::LAUNCHER;
use crate::config::{Settings, Source};
use crate::secret::Key;

/// The command does not get the variables whose names have one of these in them.
const WITHHELD: [&str; 4] =
    ["CLOVER_SIDECAR_STORE_", "CLOVER_SIDECAR_PROXY_KEY", "CLOVER_SIDECAR_APP_SECRET", LAUNCHER];
const APP_SECRET: &str = "CLOVER_APP_SECRET";

/// Takes the secrets out of the variables that `command` inherits.
pub fn from_command(command: &mut Command, source: &Source, settings: &Settings) {
    for (name, _) in std::env::vars_os() {
        if is_withheld(&name.to_string_lossy()) {
            command.env_remove(&name);
        }
    }
    if let Some(stand_in) = stand_in(source, settings) {
        tracing::info!("the command gets a stand-in as its {APP_SECRET}");
        command.env(APP_SECRET, Key::expose(stand_in));
    }
}

/// Closes this process's memory to the other processes of its user, and blanks the secrets in
/// `/proc/PID/environ`, which root could still read. Only Linux has either.
pub fn from_proc(source: &Source, settings: &Settings) {
    let has_stand_in = stand_in(source, settings).is_some();
    // The launcher's variable is no secret, and is still needed.
    let is_secret = |name: &str| {
        (is_withheld(name) && name != LAUNCHER) || (has_stand_in && name == APP_SECRET)
    };
    if let Err(error) = blank_variables(is_secret) {
        tracing::debug!(%error, "cannot blank the secrets among this process's variables");
    }
    #[cfg(target_os = "linux")]
    if let Err(error) =
        rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)
    {
        tracing::warn!(%error, "cannot close this process's memory to the command");
    }
}

fn is_withheld(name: &str) -> bool {
    WITHHELD.iter().any(|start| name.contains(start))
}

/// Returns the App Secret's stand-in, unless the application keeps another secret under that name.
fn stand_in<'a>(source: &Source, settings: &'a Settings) -> Option<&'a Key> {
    let is_ours = settings.app_secret.as_ref()?.matches(source.variable(APP_SECRET)?.as_bytes());
    settings.stand_in.as_ref().filter(|_| is_ours)
}

/// Overwrites the values in the block of variables that the kernel shows. Unsetting a variable would
/// leave that block as it is.
fn blank_variables(is_secret: impl Fn(&str) -> bool) -> io::Result<()> {
    // The block's address is the 50th field. The second is a name, which may hold any character.
    let stat = fs::read_to_string("/proc/self/stat")?;
    let field =
        stat.rsplit_once(") ").and_then(|(_, from_third)| from_third.split(' ').nth(50 - 3));
    let mut address: u64 = field.unwrap_or_default().parse().map_err(io::Error::other)?;
    let memory = fs::File::options().write(true).open("/proc/self/mem")?;
    for variable in fs::read("/proc/self/environ")?.split(|byte| *byte == 0) {
        if let Some(equals) = variable.iter().position(|byte| *byte == b'=')
            && is_secret(&String::from_utf8_lossy(&variable[..equals]))
        {
            memory
                .write_all_at(&vec![0; variable.len() - equals - 1], address + equals as u64 + 1)?;
        }
        address += variable.len() as u64 + 1;
    }
    Ok(())
}
