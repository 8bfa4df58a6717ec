//! What a sidecar tells another that finds its ports taken, so that the two can be compared.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::config::{Listen, Settings};
use crate::secret::Fingerprint;

pub const INTRODUCTION: &str = "/introduction";
/// How many of the [`compared`] settings say which app this is.
const OF_THE_APP: usize = 2;

#[derive(Serialize, Deserialize)]
pub struct Introduction {
    pub proxy: String,
    pub runs_a_command: bool,
    settings: HashMap<String, Fingerprint>,
}

impl Introduction {
    pub(super) fn new(settings: &Settings, proxy: &Listen, runs_a_command: bool) -> Self {
        let settings = compared(settings).map(|(name, value)| (name.into(), value)).into();
        Self { proxy: proxy.to_string(), runs_a_command, settings }
    }

    /// Names a setting that makes the other sidecar another app's. With `would_serve_us`, whatever would
    /// give a call another outcome there counts too.
    pub fn first_difference(&self, ours: &Settings, would_serve_us: bool) -> Option<&'static str> {
        let count = if would_serve_us { usize::MAX } else { OF_THE_APP };
        let mut ours = compared(ours).into_iter().take(count);
        ours.find(|(name, value)| self.settings.get(*name) != Some(value)).map(|(name, _)| name)
    }
}

fn compared(settings: &Settings) -> [(&'static str, Fingerprint); 10] {
    let (config, proxy) = (&settings.config, &settings.config.proxy);
    [
        ("clover.app_id", json!(settings.app_id)),
        ("clover.environment", json!(settings.hosts.api)),
        ("store", json!(config.store_name())),
        ("proxy.drop_in", json!(proxy.drop_in)),
        ("proxy.take_over", json!(proxy.take_over)),
        ("proxy.read_only", json!(proxy.read_only)),
        ("proxy.allow", json!(proxy.allow)),
        ("merchants.allow", json!(settings.policy.allow)),
        ("merchants.default", json!(settings.default_merchant)),
        ("merchants.seeds", json!(Vec::from_iter(settings.static_tokens.keys()))),
    ]
    .map(|(name, value)| (name, Fingerprint::of(&value.to_string())))
}
