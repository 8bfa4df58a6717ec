//! `check`: the settings that would be in force, as YAML that could be loaded again.
//!
//! Without `--live`, it makes no connection.

use super::{CliResult, failed, print_line};
use crate::config::{Durability, Hosts, Settings};

pub fn check(settings: &Settings) -> CliResult {
    let mut config = settings.config.clone();
    let Hosts { api, authorize, ecommerce, tokenization } = settings.hosts.clone();
    let urls = &mut config.clover.urls;
    (urls.api, urls.authorize, urls.ecommerce, urls.tokenization) =
        (Some(api), authorize, ecommerce, tokenization);
    config.clover.flow = settings.flow;
    config.store.kind =
        Some(config.store.kind()).filter(|_| settings.policy.durability != Durability::Refused);

    print_line("# The settings are valid.")?;
    for warning in &settings.warnings {
        print_line(format_args!("# Warning: {warning}"))?;
    }
    for (name, is_set) in [
        ("App Secret", settings.app_secret.is_some()),
        ("Caller key", settings.caller_key.is_some()),
        ("Store key", settings.keys.is_some()),
        ("Store password", settings.store_password.is_some()),
    ] {
        print_line(format_args!("# {name}: {}", if is_set { "set (hidden)" } else { "not set" }))?;
    }
    for merchant in settings.static_tokens.keys() {
        print_line(format_args!("# Dashboard token of {merchant}: set (hidden)"))?;
    }
    for origin in settings.hosts.all() {
        if let Some((_, proxy)) = settings.egress.iter().find(|(served, _)| served == origin) {
            print_line(format_args!("# {origin} is reached through HTTPS_PROXY, {proxy}"))?;
        } else if origin.is_tls() {
            print_line(format_args!("# {origin} is reached directly"))?;
        }
    }
    print_line(serde_yaml::to_string(&config).map_err(failed)?.trim_end())
}
