//! Checks the settings against each other.
//!
//! Where the sidecar cannot know what is meant, and a wrong guess would cost money, a grant or a
//! credential, it refuses. Each refusal is one line that says what to set.

use std::time::Duration;

use super::read::variable_name;
use super::{Config, Durability, Flow, Origin, Problems, Settings, Source, StoreKind, TakeOver};

const MIN_CALLER_KEY: usize = 16;

impl Settings {
    pub(super) fn check(&self, source: &Source, problems: &mut Problems) {
        self.check_app(problems);
        self.check_listeners(problems);
        self.check_mode(source, problems);
        self.check_store(problems);
    }

    /// Whether the settings have dashboard tokens, and nothing that speaks of OAuth.
    fn has_only_dashboard_tokens(&self) -> bool {
        let seeds = &self.config.merchants.seeds;
        let has_oauth = self.app_secret.is_some()
            || self.policy.is_drop_in()
            || seeds
                .iter()
                .any(|it| it.refresh_token_file.is_some() || it.legacy_token_file.is_some());
        (!seeds.is_empty() || !self.static_tokens.is_empty()) && !has_oauth
    }

    fn check_app(&self, problems: &mut Problems) {
        let clover = &self.config.clover;
        problems.require(
            clover.environment.is_some() || clover.urls.api.is_some(),
            "set CLOVER_ENVIRONMENT or clover.environment to sandbox, na, eu, la or ap",
        );
        problems.require(
            !self.app_id.is_empty() || self.has_only_dashboard_tokens(),
            "set CLOVER_APP_ID or clover.app_id to your Clover app's App ID; or for one shop's dashboard \
             token, set CLOVER_SIDECAR_MERCHANT_ID and CLOVER_SIDECAR_API_TOKEN",
        );
        problems.require(
            self.app_id.len() < 32 && self.app_id.bytes().all(|byte| byte.is_ascii_alphanumeric()),
            "clover.app_id: expected an App ID, which is 13 letters and digits",
        );
        problems.require(
            clover.flow != Flow::Code || self.app_secret.is_some(),
            "clover.flow is code, so CLOVER_APP_SECRET or clover.app_secret_file is required",
        );
    }

    fn check_listeners(&self, problems: &mut Problems) {
        let Config { proxy, connect, .. } = &self.config;
        problems.require(
            proxy.listen.is_local() || self.caller_key.is_some(),
            "proxy.listen is not loopback, so anyone who reaches it could act as your merchants: \
             set proxy.key_file or CLOVER_SIDECAR_PROXY_KEY",
        );
        problems.require(
            self.caller_key.as_ref().is_none_or(|key| key.expose().len() >= MIN_CALLER_KEY),
            format!("the caller key needs at least {MIN_CALLER_KEY} characters"),
        );
        let is_us = |origin: &Origin| proxy.listen.is_named_by(origin.host(), origin.port());
        problems.require(
            !self.hosts.all().any(is_us),
            "clover.urls names the sidecar's own proxy.listen",
        );
        let timeouts = [
            proxy.header_timeout,
            proxy.body_timeout,
            proxy.connect_timeout,
            proxy.reply_timeout,
            proxy.idle_timeout,
        ];
        problems
            .require(timeouts.iter().all(|time| !time.0.is_zero()), "a proxy timeout cannot be 0s");
        let public = connect.public_url.as_ref().map(|url| &url.0);
        problems.require(
            public.is_none_or(|url| url.query().is_none() && url.fragment().is_none()),
            "connect.public_url cannot have a query or a fragment",
        );
    }

    fn check_mode(&self, source: &Source, problems: &mut Problems) {
        let proxy = &self.config.proxy;
        problems.require(
            !proxy.drop_in || proxy.take_over.is_some(),
            "drop-in mode must be told whose tokens to keep: set CLOVER_SIDECAR_PROXY_TAKE_OVER to \
             none if your app has merchants already, to all if it is new or has moved in, or to a \
             list of ids",
        );
        // A file may say `all` and mean nothing by it, since it may be a copy of 0.3.0's defaults.
        let is_chosen = proxy.take_over.as_ref().is_some_and(|it| *it != TakeOver::All)
            || source.variable("CLOVER_SIDECAR_PROXY_TAKE_OVER").is_some();
        problems.require(
            proxy.drop_in || !is_chosen,
            "proxy.take_over is for drop-in mode, which is off: add --drop-in to this command, or \
             set CLOVER_SIDECAR_PROXY_DROP_IN=true",
        );
    }

    fn check_store(&self, problems: &mut Problems) {
        let store = &self.config.store;
        let kind = store.kind();
        let (key, is_built) = match kind {
            StoreKind::Memory => ("kind", true),
            StoreKind::File => ("path", true),
            StoreKind::Redis => ("url", cfg!(feature = "redis")),
            StoreKind::Postgres => ("url", cfg!(feature = "postgres")),
            StoreKind::Kubernetes => ("secret_name", cfg!(feature = "kubernetes")),
        };
        problems.require(is_built, format!("store.kind: this build lacks the `{kind}` feature"));
        problems.require(
            store.kind.is_some() || store.places().count() <= 1,
            "more than one of store.url, store.path and store.secret_name is set, so say which \
             holds the grants in CLOVER_SIDECAR_STORE_KIND",
        );
        if kind == StoreKind::Memory {
            self.check_memory(problems);
        } else {
            let variable = variable_name("CLOVER_SIDECAR_STORE", key);
            problems.require(
                store.places().any(|given| given == kind),
                format!("store.kind is {kind}, so store.{key} is required for it; set {variable}"),
            );
            problems.require(
                self.keys.is_some(),
                "stored grants are sealed, so store.key_file or CLOVER_SIDECAR_STORE_KEY is \
                 required; make a key with `openssl rand -base64 32`",
            );
        }
        problems
            .require(store.lease.0 >= Duration::from_secs(1), "store.lease must be at least 1s");
        problems.require(
            self.config.merchants.keep_fresh_for.0 >= Duration::from_secs(1),
            "merchants.keep_fresh_for must be at least 1s",
        );
    }

    fn check_memory(&self, problems: &mut Problems) {
        const CHOOSE: &str = "set CLOVER_SIDECAR_STORE_URL to your Postgres URL, or \
                              CLOVER_SIDECAR_STORE_PATH to a directory that lasts";
        // The user believes that grants are safe, and would learn otherwise at a restart.
        if let Some(other) = self.config.store.places().next() {
            return problems.add(format!(
                "store.kind is memory, but a {other} store is given too; unset store.kind"
            ));
        }
        let keeps_nothing = self.has_only_dashboard_tokens() || self.keeps_no_grant();
        let has_placeholders = self.policy.is_drop_in() && !self.policy.keeps_nobody();
        if self.config.clover.is_production() && has_placeholders {
            // An application deletes its merchants' tokens once their placeholders are refused.
            problems
                .add(format!("in production, a restart must not end the placeholders: {CHOOSE}"));
        } else {
            problems.require(
                self.policy.durability != Durability::Refused || keeps_nothing,
                format!("in production, a restart would disconnect every merchant: {CHOOSE}"),
            );
        }
    }
}
