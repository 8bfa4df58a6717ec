//! What a sidecar tells another that finds its ports taken, so that the two can be compared.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::config::Settings;
use crate::secret::{Fingerprint, Key};

pub const INTRODUCTION: &str = "/introduction";
/// The settings that say whose grants a sidecar has. No reload changes them.
const INSTALLATION: [&str; 3] = ["clover.app_id", "clover.environment", "store"];

#[derive(Serialize, Deserialize)]
pub struct Introduction {
    pub proxy: String,
    pub runs_a_command: bool,
    pub holds_grants: bool,
    pub settings: HashMap<String, Fingerprint>,
}

impl Introduction {
    /// Returns each setting that could give a call or a consent another outcome.
    pub fn compared(settings: &Settings) -> [(String, Fingerprint); 13] {
        let (proxy, store) = (&settings.config.proxy, settings.config.store_name().to_string());
        // A URL's login is left out, since a platform may rotate it.
        let login_ends =
            store.rfind('@').filter(|_| settings.store_url.is_some()).map_or(0, |at| at + 1);
        [
            (INSTALLATION[0], json!(settings.app_id)),
            (INSTALLATION[1], json!(settings.hosts.api)),
            (INSTALLATION[2], json!(store[login_ends..])),
            ("App Secret", json!(settings.stand_in.as_ref().map(Key::expose))),
            ("sealing key", json!(settings.operator_proof.as_ref().map(Key::expose))),
            ("caller key", json!(settings.caller_key.is_some())),
            ("proxy.drop_in", json!(proxy.drop_in)),
            ("proxy.take_over", json!(proxy.take_over)),
            ("proxy.read_only", json!(proxy.read_only)),
            ("proxy.allow", json!(proxy.allow)),
            ("merchants.allow", json!(settings.policy.allow)),
            ("merchants.default", json!(settings.default_merchant)),
            ("merchants.seeds", json!(Vec::from_iter(settings.static_tokens.keys()))),
        ]
        .map(|(name, value)| (name.into(), Fingerprint::of(&value.to_string())))
    }

    pub fn first_difference(&self, ours: &Settings) -> Option<String> {
        let mut ours = Self::compared(ours).into_iter();
        ours.find(|(name, value)| self.settings.get(name) != Some(value)).map(|(name, _)| name)
    }

    pub fn is_same_installation(&self, other: &Self) -> bool {
        INSTALLATION.iter().all(|name| self.settings.get(*name) == other.settings.get(*name))
    }
}
