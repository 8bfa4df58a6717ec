//! Tells two configs' stores apart, with no secret.

use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Config, StoreKind};

#[derive(PartialEq, Serialize, Deserialize)]
pub struct StoreName {
    kind: String,
    /// Of a relative path that does not exist, only the last part: the sidecar may have been started in
    /// another directory.
    place: Option<String>,
}

impl Config {
    pub fn store_name(&self) -> StoreName {
        let store = &self.store;
        let place = match store.kind() {
            StoreKind::Memory => None,
            StoreKind::File => store.path.as_ref().and_then(|path| {
                let known = match path.canonicalize() {
                    Ok(whole) => whole,
                    Err(_) if path.is_absolute() => path.clone(),
                    Err(_) => path.file_name()?.into(),
                };
                Some(known.display().to_string())
            }),
            StoreKind::Kubernetes => store.secret_name.clone(),
            StoreKind::Postgres | StoreKind::Redis => store.url.as_ref().map(ToString::to_string),
        };
        StoreName { kind: store.kind().to_string(), place }
    }
}

impl StoreName {
    /// `self` is a running sidecar's, so its path is whole.
    pub fn is_known_to_differ_from(&self, other: &Self) -> bool {
        let places = self.place.as_ref().zip(other.place.as_ref());
        self.kind != other.kind
            || places.is_some_and(|(whole, end)| !Path::new(whole).ends_with(end))
    }
}

impl fmt::Display for StoreName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.place.as_ref().unwrap_or(&self.kind))
    }
}
