//! Tells two configs' stores apart, with no secret.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Config, StoreKind};

#[derive(PartialEq, Serialize, Deserialize)]
pub struct StoreName {
    kind: String,
    place: Option<String>,
}

impl Config {
    pub fn store_name(&self) -> StoreName {
        let store = &self.store;
        let place = match store.kind() {
            StoreKind::Memory => None,
            StoreKind::File => store
                .path
                .as_ref()
                .map(|path| path.canonicalize().as_ref().unwrap_or(path).display().to_string()),
            StoreKind::Kubernetes => store.secret_name.clone(),
            StoreKind::Postgres | StoreKind::Redis => store.url.as_ref().map(ToString::to_string),
        };
        StoreName { kind: store.kind().to_string(), place }
    }
}

impl fmt::Display for StoreName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.place.as_ref().unwrap_or(&self.kind))
    }
}
