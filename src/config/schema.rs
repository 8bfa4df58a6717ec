//! Every setting, with its default. The comments become the JSON Schema's descriptions.
//!
//! `[restart]` marks a setting that a reload does not take up. Every other path is a file whose
//! change causes a reload.
//!
//! # Adding a setting
//!
//! 1. Add one line to its section here, with a doc comment and a default. End the comment with
//!    `[restart]` if a reload cannot take it up. That line also gives it a variable. A new type of
//!    value needs `scalar!` or `choices!` in `values.rs`.
//! 2. Check it against other settings in `checks.rs`. A secret is a `*_file` setting, which
//!    `Settings::resolve` reads with its variable, and has a row in `docs/configuration.md`.
//! 3. Add it to `config/full.yaml`, and run `cargo run -- schema > config/schema.json`. Tests fail
//!    until both agree with step 1.
//! 4. Read it with `settings.load()` where it is used, and keep no copy, so that a reload takes
//!    effect. State that is derived from it must be renewed in `src/app/reload.rs`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use strum::VariantArray;

use super::allow::AllowRule;
use super::json_schema::as_read;
use super::origin::{Origin, WebUrl};
use super::read::{Paths, Read, Section, Setting, dotted, read_section, sections, variable_name};
use super::store_url::StoreUrl;
use super::take_over::TakeOver;
use super::values::{Flow, Level, Listen, LogFormat, Period, StoreKind};
use super::{Problems, Source};
use crate::clover::{Budget, Environment, Quota};
use crate::merchant::MerchantId;
use crate::util::is_loopback;

sections! {
    /// The settings of clover-sidecar.
    Config {
        clover: Clover,
        proxy: Proxy,
        connect: Connect,
        admin: Admin,
        merchants: Merchants,
        store: Store,
        limits: Limits,
        shutdown: Shutdown,
        log: Log,
    }

    /// The Clover app, and where Clover is.
    Clover {
        /// Required unless `urls.api` is given.
        environment: Option<Environment> [restart],
        /// The App ID from Clover's developer dashboard. Required unless there are only dashboard tokens.
        app_id: Option<String> [restart],
        /// A file that holds the App Secret; or set CLOVER_APP_SECRET.
        app_secret_file: Option<PathBuf>,
        /// `auto` is `code` with a secret and `pkce` without one.
        flow: Flow = "auto",
        urls: Urls [restart],
        /// PEM certificates to trust beside the system's.
        ca_file: Option<PathBuf> [restart],
    }

    /// Origins that replace the environment's. Once `api` is set, the others have no default.
    Urls {
        /// Where the merchant's browser goes to consent.
        authorize: Option<Origin>,
        /// The REST API and the token endpoints.
        api: Option<Origin>,
        /// The Ecommerce API.
        ecommerce: Option<Origin>,
        /// Card tokenization.
        tokenization: Option<Origin>,
    }

    /// The application's listener.
    Proxy {
        /// An address and port, or `unix:PATH`. Beyond loopback it needs a caller key.
        listen: Listen = "127.0.0.1:4380" [restart],
        /// Answer Clover's token endpoints with placeholders, for an app that keeps its own OAuth code.
        drop_in: bool,
        /// Required in drop-in mode. Whose tokens to keep: `all`, `none` or a list of merchant ids. The application keeps the others, or gets them back.
        take_over: Option<TakeOver>,
        /// Give placeholders the shape of a JWT, with the claims `merchant_uuid` and `exp`. Both shapes always work.
        jwt_placeholders: bool,
        /// Refuse every method but GET, HEAD and OPTIONS.
        read_only: bool,
        /// The calls to let through, such as `GET /v3/merchants/*/orders/**`. Empty means all.
        allow: Vec<AllowRule>,
        /// A file that holds the key that callers must send; or set CLOVER_SIDECAR_PROXY_KEY.
        key_file: Option<PathBuf>,
        /// Open connections from the application.
        max_connections: u32 = "2048",
        /// Time for a caller to send a request's headers.
        header_timeout: Period = "10s",
        /// Time for a caller to send a body, or the first MiB of a larger one.
        body_timeout: Period = "30s",
        /// Time to connect to Clover, TLS included.
        connect_timeout: Period = "10s",
        /// Time for Clover to begin its reply, from the last byte sent. REST Pay calls get 300 seconds more.
        reply_timeout: Period = "60s",
        /// Time that a reply's body, or a caller's kept-alive connection, may stay silent.
        idle_timeout: Period = "2m",
    }

    /// The listener for the merchant's browser.
    Connect {
        /// An address and port. It may be public.
        listen: SocketAddr = "127.0.0.1:4381" [restart],
        /// How the browser reaches this listener. The default is `http://localhost:<port>`.
        public_url: Option<WebUrl>,
        /// Where to send the browser afterwards, with `merchant_id` and an unverified `employee_id` added.
        success_url: Option<WebUrl>,
        /// Authorization codes sent to Clover in a second, and likewise refresh tokens that it refuses.
        exchanges_per_second: u32 = "5",
    }

    /// The operator's listeners.
    Admin {
        /// Probes and metrics for any peer, and the status page for loopback peers.
        listen: SocketAddr = "127.0.0.1:4382" [restart],
        /// The Unix socket that the commands use. The default is in the temporary directory.
        socket: Option<PathBuf> [restart],
        /// Let loopback peers stop the sidecar with `POST /quit`.
        quit: bool,
    }

    /// Which merchants there are.
    Merchants {
        /// The merchant for calls that name none.
        default: Option<MerchantId>,
        /// Who may connect. Empty means anyone who installed the app.
        allow: Vec<MerchantId>,
        /// Credentials that you already have.
        seeds: Vec<SeedFiles>,
        /// How long after its last call a merchant is refreshed ahead. While there is no such merchant, the store may sleep.
        keep_fresh_for: Period = "24h",
    }

    /// One merchant's existing credential: give a refresh token, a legacy token or dashboard tokens.
    SeedFiles {
        /// The merchant. Required.
        id: Option<MerchantId>,
        /// A v2 refresh token, which is spent once.
        refresh_token_file: Option<PathBuf>,
        /// A legacy token, which is migrated to a v2 pair.
        legacy_token_file: Option<PathBuf>,
        /// A static API token from the merchant's dashboard.
        api_token_file: Option<PathBuf>,
        /// The merchant's Ecommerce private key, with `api_token_file` or alone.
        ecommerce_token_file: Option<PathBuf>,
        /// The merchant's Ecommerce public key, for card tokenization.
        ecommerce_public_key_file: Option<PathBuf>,
    }

    /// Where grants are kept.
    Store {
        /// It follows from `url`, `path` or `secret_name`. With `memory`, every merchant must consent again after a restart.
        kind: Option<StoreKind> [restart],
        /// For `file`: the directory.
        path: Option<PathBuf> [restart],
        /// For `postgres`: `postgres://USER@HOST/DATABASE`. For `redis`: `redis://HOST:PORT`, or `rediss://` for TLS.
        url: Option<StoreUrl> [restart],
        /// For `postgres` and `redis`: a file that holds the password; or set CLOVER_SIDECAR_STORE_PASSWORD.
        password_file: Option<PathBuf>,
        /// For `postgres` and `redis`: PEM certificates to trust instead of the system's.
        ca_file: Option<PathBuf> [restart],
        /// For `postgres` and `redis`: the PEM certificate to present.
        client_cert_file: Option<PathBuf>,
        /// Its PEM private key.
        client_key_file: Option<PathBuf>,
        /// For `kubernetes`: the Secret, which must exist.
        secret_name: Option<String> [restart],
        /// For `kubernetes`: the Secret's namespace. The default is the pod's.
        namespace: Option<String> [restart],
        /// Sealing keys, one a line: the first seals and all open. Or set CLOVER_SIDECAR_STORE_KEY.
        key_file: Option<PathBuf>,
        /// In production, use a Redis or a directory that is known to forget. Merchants may then have to consent again.
        may_forget: bool,
        /// How long a replica may take over a refresh. Clover gets two thirds of it to answer.
        lease: Period = "30s" [restart],
    }

    /// Pacing by Clover's rate limits.
    Limits {
        /// When off, calls leave at once and Clover's 429s reach the application.
        enabled: bool = "true",
        /// Calls a second for one merchant.
        token_per_second: u32 = "16",
        /// Calls at once for one merchant.
        token_concurrent: u32 = "5",
        /// Calls a second for the whole app.
        app_per_second: u32 = "50",
        /// Calls at once for the whole app.
        app_concurrent: u32 = "10",
        /// How long a call may queue before it gets `rate_limited`.
        max_wait: Period = "30s",
        /// How many calls may queue. Payments are counted apart.
        max_queued: u32 = "1500",
        /// How many sidecars divide the limits, on the Kubernetes store or while the store is down.
        replicas: u32 = "1",
    }

    /// What follows SIGTERM.
    Shutdown {
        /// How long to keep serving first.
        delay: Period = "0s",
        /// How long calls and refreshes then have to finish.
        timeout: Period = "25s",
    }

    /// Log lines, which go to standard error.
    Log {
        /// The least severe lines to write.
        level: Level = "info",
        /// `auto` is `text` on a terminal and `json` elsewhere.
        format: LogFormat = "auto" [restart],
        /// A line for each call, without query values.
        access: bool,
    }
}

impl Config {
    /// The files whose change causes a reload, other than the config file itself.
    pub fn watched_files(&self) -> Vec<PathBuf> {
        let mut files = Vec::new();
        self.clone().visit_paths(Paths::Watched, &mut |file| files.push(file.clone()));
        files
    }
}

impl Clover {
    /// Whether the merchants may be real ones. Clover serves only HTTPS, so an API without TLS is a
    /// simulator, whatever the environment is called.
    pub fn is_production(&self) -> bool {
        let Some(api) = &self.urls.api else {
            return self.environment.is_some_and(|it| it != Environment::Sandbox);
        };
        let by_host = Environment::VARIANTS.iter().copied().find(|it| it.api_host() == api.host());
        let known = by_host.or(self.environment).map(|it| it != Environment::Sandbox);
        api.is_tls() && known.unwrap_or(!is_loopback(api.host()))
    }
}

impl Store {
    /// Returns the kind that is given, or else the one whose place is.
    pub fn kind(&self) -> StoreKind {
        self.kind.or(self.places().next()).unwrap_or(StoreKind::Memory)
    }

    /// Returns `path`, if the store is the one that uses it.
    pub fn directory(&self) -> Option<&Path> {
        self.path.as_deref().filter(|_| self.kind() == StoreKind::File)
    }

    /// Returns each kind of store for which a place is given.
    pub(super) fn places(&self) -> impl Iterator<Item = StoreKind> {
        let url = self.url.as_ref().map(StoreUrl::kind);
        let path = self.path.as_ref().map(|_| StoreKind::File);
        let secret = self.secret_name.as_ref().map(|_| StoreKind::Kubernetes);
        [url, path, secret].into_iter().flatten()
    }
}

impl Limits {
    pub fn budget(&self) -> Budget {
        Budget {
            token: Quota { per_second: self.token_per_second, concurrent: self.token_concurrent },
            app: Quota { per_second: self.app_per_second, concurrent: self.app_concurrent },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_full_example_marks_exactly_the_settings_that_need_a_restart() {
        let (mut section, mut marked) = ("", Vec::new());
        for line in include_str!("../../config/full.yaml").lines() {
            let Some((key, _)) = line.split_once(':').filter(|_| !line.starts_with('#')) else {
                continue;
            };
            if !line.starts_with(' ') {
                section = key;
            } else if line.ends_with("[restart]") {
                marked.push(dotted(section, key.trim()));
            }
        }
        assert_eq!(marked, Config::restart_keys(""));
    }
}
