//! Where the admin socket is.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use super::Config;

impl Config {
    /// The default differs by admin port, so that several sidecars can run side by side. Its
    /// directory is made if need be, and must be this user's alone: `import` sends tokens there.
    pub fn admin_socket(&self) -> io::Result<PathBuf> {
        if let Some(path) = &self.admin.socket {
            return Ok(path.clone());
        }
        let user = rustix::process::geteuid().as_raw();
        let directory = std::env::temp_dir().join(format!("clover-sidecar-{user}"));
        let failed = |why: &dyn std::fmt::Display| {
            io::Error::other(format!("{}: {why}", directory.display()))
        };
        match DirBuilder::new().mode(0o700).create(&directory) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(failed(&error)),
            _ => {}
        }
        let found = fs::symlink_metadata(&directory)?;
        if !found.is_dir() || found.uid() != user || found.mode() & 0o077 != 0 {
            return Err(failed(&"other users can reach this directory"));
        }
        Ok(directory.join(format!("admin-{}.sock", self.admin.listen.port())))
    }
}
