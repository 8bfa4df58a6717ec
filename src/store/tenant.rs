//! The name under which an installation keeps its records, in a database that several can share.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::config::Settings;

/// The name is the App ID. Only if another region of the same app came first does it include the API host.
#[cfg_attr(not(any(feature = "postgres", feature = "redis")), allow(dead_code))]
pub struct Tenant {
    app: String,
    app_and_host: String,
    /// It is decided before the first record is read or written, and then stays.
    is_apart: AtomicBool,
}

#[cfg_attr(not(any(feature = "postgres", feature = "redis")), allow(dead_code))]
impl Tenant {
    pub fn new(settings: &Settings) -> Self {
        let app_and_host = format!("{}@{}", settings.app_id, settings.hosts.api.authority());
        Self { app: settings.app_id.clone(), app_and_host, is_apart: false.into() }
    }

    pub fn name(&self) -> &str {
        if self.is_apart() { &self.app_and_host } else { &self.app }
    }

    pub fn is_apart(&self) -> bool {
        self.is_apart.load(Ordering::Relaxed)
    }

    pub fn set_apart(&self, is_apart: bool) {
        self.is_apart.store(is_apart, Ordering::Relaxed);
    }
}
