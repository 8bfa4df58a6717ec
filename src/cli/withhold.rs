//! Keeps the sidecar's secrets from the command of `run -- COMMAND`, which runs as the same user.
//!
//! `docs/security.md` says what the command can still reach.

use std::ffi::OsString;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::{fs, io};

use super::signals::LAUNCHER;
use crate::config::{Settings, Source};
use crate::secret::Key;

/// The command does not get the variables whose names have one of these in them.
const WITHHELD: [&str; 5] = [
    "CLOVER_SIDECAR_STORE_",
    "CLOVER_SIDECAR_API_TOKEN",
    "CLOVER_SIDECAR_PROXY_KEY",
    "CLOVER_SIDECAR_APP_SECRET",
    LAUNCHER,
];
/// Nor does it get the variables that these refer to. It does keep the store's URL and password, and the
/// caller key, under their other names, because it may need them itself.
const NEVER_SHARED: [&str; 2] = ["CLOVER_SIDECAR_STORE_KEY", "CLOVER_SIDECAR_API_TOKEN"];
const APP_SECRETS: [&str; 2] = ["CLOVER_APP_SECRET", "CLOVER_SIDECAR_APP_SECRET"];

/// The variables of this process that hold a secret, each with what the command gets in its place.
pub struct Secrets(Vec<(OsString, Option<Key>)>);

impl Secrets {
    pub fn find(source: &Source, settings: &Settings) -> Self {
        let stand_in = |name: &str| {
            let refers_to =
                |settings: &[&str]| settings.iter().any(|it| source.referent(it) == Some(name));
            if WITHHELD.iter().any(|part| name.contains(part)) || refers_to(&NEVER_SHARED) {
                return Some(None);
            }
            // The application may keep another secret under that name.
            let is_ours = settings.app_secret.as_ref()?.matches(source.variable(name)?.as_bytes());
            let is_named = APP_SECRETS.contains(&name) || refers_to(&APP_SECRETS);
            (is_ours && is_named).then(|| settings.stand_in.clone())
        };
        let names = std::env::vars_os().map(|(name, _)| name);
        Self(
            names
                .filter_map(|name| Some((name.clone(), stand_in(&name.to_string_lossy())?)))
                .collect(),
        )
    }

    /// Takes the secrets out of the variables that `command` inherits.
    pub fn withhold_from(&self, command: &mut Command) {
        for (name, stand_in) in &self.0 {
            command.env_remove(name);
            if let Some(stand_in) = stand_in {
                tracing::info!("the command gets a stand-in as its {}", name.display());
                command.env(name, stand_in.expose());
            }
        }
    }

    /// Closes this process's memory to the other processes of its user, and blanks the secrets in
    /// `/proc/PID/environ`, which root could still read. Only Linux has either.
    pub fn hide_in_proc(&self) {
        // The launcher's variable is no secret, and is still needed.
        let is_secret = |name: &[u8]| {
            self.0.iter().any(|it| it.0 != LAUNCHER && it.0.as_encoded_bytes() == name)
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
}

/// Overwrites the values in the block of variables that the kernel shows. Unsetting a variable would
/// leave that block as it is.
fn blank_variables(is_secret: impl Fn(&[u8]) -> bool) -> io::Result<()> {
    // The block's address is the 50th field. The second is a name, which may hold any character.
    let stat = fs::read_to_string("/proc/self/stat")?;
    let field =
        stat.rsplit_once(") ").and_then(|(_, from_third)| from_third.split(' ').nth(50 - 3));
    let mut address: u64 = field.unwrap_or_default().parse().map_err(io::Error::other)?;
    let memory = fs::File::options().write(true).open("/proc/self/mem")?;
    for variable in fs::read("/proc/self/environ")?.split(|byte| *byte == 0) {
        if let Some(equals) = variable.iter().position(|byte| *byte == b'=')
            && is_secret(&variable[..equals])
        {
            memory
                .write_all_at(&vec![0; variable.len() - equals - 1], address + equals as u64 + 1)?;
        }
        address += variable.len() as u64 + 1;
    }
    Ok(())
}
