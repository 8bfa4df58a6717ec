//! The checked settings: what the rest of the program may take for granted.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};
use strum::VariantArray;

use super::certificates::{Certificates, StoreTls};
use super::egress::{EgressProxy, is_exempt};
use super::read::Setting;
use super::schema::{Clover, SeedFiles, Urls};
use super::secrets::{keyring, secret, secret_file, weakness};
use super::{Config, Error, Flow, LeaseTime, Origin, Source, StoreKind, StoreUrl, TakeOver};
use crate::clover::Environment;
use crate::merchant::MerchantId;
use crate::seal::Keyring;
use crate::secret::{AccessToken, AppSecret, Fingerprint, Key, LegacyToken, RefreshToken};

const MIN_CALLER_KEY: usize = 16;

#[derive(Clone, Debug)]
pub struct Settings {
    pub config: Config,
    /// Empty if there is no app, and so only static tokens.
    pub app_id: String,
    pub app_secret: Option<Arc<AppSecret>>,
    /// The App Secret as a header, made once: every reply is scrubbed of it.
    pub app_bearer: Option<HeaderValue>,
    /// What a command that the sidecar runs gets in place of the App Secret.
    pub stand_in: Option<Key>,
    /// Never [`Flow::Auto`].
    pub flow: Flow,
    pub hosts: Hosts,
    /// The hosts that are reached through `HTTPS_PROXY`.
    pub egress: Vec<(Origin, EgressProxy)>,
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub caller_key: Option<Key>,
    /// Absent only with the memory store.
    pub keys: Option<Keyring>,
    pub store_password: Option<Key>,
    #[cfg_attr(not(any(feature = "postgres", feature = "redis")), allow(dead_code))]
    pub store_tls: StoreTls,
    pub seeds: HashMap<MerchantId, Seed>,
    pub static_tokens: HashMap<MerchantId, StaticTokens>,
    /// The merchant of a call that names none: `merchants.default`, or the only one that is admitted.
    pub default_merchant: Option<MerchantId>,
    /// What is allowed and yet probably a mistake, for `check` and the log.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Hosts {
    pub api: Origin,
    pub authorize: Option<Origin>,
    pub ecommerce: Option<Origin>,
    pub tokenization: Option<Origin>,
}

/// A token from elsewhere that can be exchanged for a pair, and so start a grant with no consent.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Seed {
    RefreshToken(RefreshToken),
    LegacyToken(LegacyToken),
}

impl Seed {
    pub fn fingerprint(&self) -> Fingerprint {
        match self {
            Self::RefreshToken(token) => Fingerprint::of(token.expose()),
            Self::LegacyToken(token) => Fingerprint::of(token.expose()),
        }
    }
}

/// Tokens from a merchant's dashboard, as bearers. They are never refreshed or stored.
#[derive(Clone, Debug)]
pub struct StaticTokens {
    pub api: Option<HeaderValue>,
    pub ecommerce: Option<HeaderValue>,
    /// For card tokenization, in place of the PAKMS key. It is no bearer.
    pub public_key: Option<HeaderValue>,
}

impl Settings {
    pub(super) fn resolve(config: Config, source: &Source) -> Result<Self, Error> {
        let Config { clover, proxy, store, .. } = &config;
        let app_secret = secret(source, "CLOVER_APP_SECRET", &clover.app_secret_file)?;
        let hosts = hosts(clover)?;
        let extra_roots = clover.ca_file.as_deref().map(Certificates::read).transpose()?;
        let mut settings = Self {
            egress: egress(&hosts, source)?,
            hosts,
            app_id: clover.app_id.clone().unwrap_or_default(),
            flow: flow(clover.flow, app_secret.is_some())?,
            app_bearer: app_secret.as_ref().map(AppSecret::bearer),
            stand_in: app_secret.as_ref().map(AppSecret::stand_in),
            app_secret: app_secret.map(Arc::new),
            extra_roots: extra_roots.map(|roots| roots.parsed).unwrap_or_default(),
            caller_key: secret(source, "CLOVER_SIDECAR_PROXY_KEY", &proxy.key_file)?,
            keys: keyring(source, &store.key_file)?,
            store_password: secret(source, "CLOVER_SIDECAR_STORE_PASSWORD", &store.password_file)?,
            store_tls: StoreTls::read(store)?,
            seeds: HashMap::new(),
            static_tokens: HashMap::new(),
            default_merchant: None,
            warnings: source.ignored_variables(),
            config: config.clone(),
        };
        for (index, files) in config.merchants.seeds.iter().enumerate() {
            settings
                .add_seed(files)
                .map_err(|why| Error(format!("merchants.seeds[{index}]: {why}")))?;
        }
        settings.default_merchant = config.merchants.default.or(settings.only_merchant());
        settings.check_app_id()?;
        settings.check_proxy()?;
        settings.check_store()?;
        settings.add_warnings(source);
        settings.limit_take_over_in_memory();
        Ok(settings)
    }

    /// Reads `source` again. Also names the changes that must wait for a restart.
    pub fn reload(&self, source: &Source) -> Result<(Self, Vec<String>), Error> {
        let mut config = source.config()?;
        let mut postponed = Vec::new();
        config.keep_until_restart(&self.config, "", &mut postponed);
        Ok((Self::resolve(config, source)?, postponed))
    }

    pub fn lease_time(&self) -> LeaseTime {
        LeaseTime(self.config.store.lease.0)
    }

    pub fn may_connect(&self, merchant: MerchantId) -> bool {
        let allow = &self.config.merchants.allow;
        allow.is_empty() || allow.contains(&merchant)
    }

    /// Whether any setting has this merchant's id.
    pub fn names(&self, merchant: MerchantId) -> bool {
        let Config { merchants, proxy, .. } = &self.config;
        merchants.default == Some(merchant)
            || merchants.allow.contains(&merchant)
            || merchants.seeds.iter().any(|seed| seed.id == Some(merchant))
            || proxy.take_over.listed().contains(&merchant)
    }

    /// Returns the merchant, if these settings let no other ever have a token here.
    fn only_merchant(&self) -> Option<MerchantId> {
        let allow = &self.config.merchants.allow;
        let may_anyone_connect = !self.app_id.is_empty() && allow.is_empty();
        let mut admitted = allow.iter().chain(self.seeds.keys()).chain(self.static_tokens.keys());
        let first = admitted.next()?;
        (!may_anyone_connect && admitted.all(|other| other == first)).then_some(*first)
    }

    fn add_warnings(&mut self, source: &Source) {
        let secrets = [
            ("App Secret", self.app_secret.as_deref().map(AppSecret::expose)),
            ("caller key", self.caller_key.as_ref().map(Key::expose)),
            ("sealing key", self.keys.as_ref().map(|keys| keys.first().expose())),
            ("store's password", self.store_password.as_ref().map(Key::expose)),
        ];
        self.warnings
            .extend(secrets.iter().filter_map(|(name, secret)| weakness(name, (*secret)?)));
        let Config { proxy, store, .. } = &self.config;
        if let Some(StoreUrl::Postgres(url)) = &store.url {
            let warning = |name| format!("the TLS parameter {name} in store.url has no effect");
            self.warnings.extend(url.ignored_tls.iter().map(warning));
            let unread = ["PGSSLMODE", "PGSSLROOTCERT", "PGSSLCERT"].into_iter();
            let warning =
                |name| format!("{name} has no effect on the sidecar; say it in store.url");
            self.warnings
                .extend(unread.filter(|name| source.variable(name).is_some()).map(warning));
        }
        if !proxy.drop_in && proxy.take_over != TakeOver::All {
            self.warnings.push(
                "proxy.take_over has no effect until drop-in mode is on, by --drop-in or \
                 proxy.drop_in"
                    .into(),
            );
        }
    }

    /// A restart of the memory store ends every placeholder, and the application then deletes its
    /// merchants' tokens. That is acceptable in a trial, so only in production is nobody kept.
    fn limit_take_over_in_memory(&mut self) {
        let Config { clover, proxy, store, .. } = &mut self.config;
        if !proxy.drop_in || proxy.take_over.is_none() || store.kind != StoreKind::Memory {
            return;
        }
        let warning = if is_production(clover.environment, &self.hosts.api) {
            proxy.take_over = TakeOver::none();
            "proxy.take_over counts as none, because the memory store would lose merchants at the \
             next restart. The application keeps its own tokens until store.kind \
             (CLOVER_SIDECAR_STORE_KIND) is set"
        } else {
            "no grant is taken over on a refresh, because the memory store would lose it. A new \
             consent still gets a placeholder, which stops working at the next restart. For a live \
             application, set store.kind, or set proxy.take_over to none"
        };
        self.warnings.push(warning.into());
    }

    fn add_seed(&mut self, files: &SeedFiles) -> Result<(), Error> {
        let id = files.id.ok_or_else(|| Error("`id` is missing".into()))?;
        let repeated = self.seeds.contains_key(&id) || self.static_tokens.contains_key(&id);
        require(!repeated, format!("merchant {id} has a seed already"))?;
        let bearer = |file: &Path| secret_file(file).map(|token: AccessToken| token.bearer());
        let key = |file: &Path| secret_file(file).map(|key: Key| key.header());
        let tokens = StaticTokens {
            api: files.api_token_file.as_deref().map(bearer).transpose()?,
            ecommerce: files.ecommerce_token_file.as_deref().map(bearer).transpose()?,
            public_key: files.ecommerce_public_key_file.as_deref().map(key).transpose()?,
        };
        let is_static =
            tokens.api.is_some() || tokens.ecommerce.is_some() || tokens.public_key.is_some();
        match (&files.refresh_token_file, &files.legacy_token_file, is_static) {
            (Some(file), None, false) => {
                self.seeds.insert(id, Seed::RefreshToken(secret_file(file)?));
            }
            (None, Some(file), false) => {
                self.seeds.insert(id, Seed::LegacyToken(secret_file(file)?));
            }
            (None, None, true) => {
                self.static_tokens.insert(id, tokens);
            }
            _ => {
                return Err(Error(
                    "give one of refresh_token_file, legacy_token_file and api_token_file; \
                     ecommerce_token_file and ecommerce_public_key_file go with the last, or in its place"
                        .into(),
                ));
            }
        }
        Ok(())
    }

    fn check_app_id(&self) -> Result<(), Error> {
        let has_oauth =
            !self.seeds.is_empty() || self.app_secret.is_some() || self.config.proxy.drop_in;
        let needs_app = has_oauth || self.static_tokens.is_empty();
        require(
            !needs_app || !self.app_id.is_empty(),
            "set CLOVER_APP_ID or clover.app_id to your Clover app's App ID",
        )?;
        require(
            self.app_id.len() < 32 && self.app_id.bytes().all(|byte| byte.is_ascii_alphanumeric()),
            "clover.app_id: expected an App ID, which is 13 letters and digits",
        )
    }

    fn check_proxy(&self) -> Result<(), Error> {
        let Config { proxy, connect, .. } = &self.config;
        require(
            proxy.listen.is_local() || self.caller_key.is_some(),
            "proxy.listen is not loopback, so anyone who reaches it could act as your merchants: \
             set proxy.key_file or CLOVER_SIDECAR_PROXY_KEY",
        )?;
        require(
            self.caller_key.as_ref().is_none_or(|key| key.expose().len() >= MIN_CALLER_KEY),
            format!("the caller key needs at least {MIN_CALLER_KEY} characters"),
        )?;
        let is_us = |origin: &Origin| proxy.listen.is_named_by(origin.host(), origin.port());
        require(!self.hosts.all().any(is_us), "clover.urls names the sidecar's own proxy.listen")?;
        let timeouts = [
            proxy.header_timeout,
            proxy.body_timeout,
            proxy.connect_timeout,
            proxy.reply_timeout,
            proxy.idle_timeout,
        ];
        require(timeouts.iter().all(|time| !time.0.is_zero()), "a proxy timeout cannot be 0s")?;
        let public = connect.public_url.as_ref().map(|url| &url.0);
        require(
            public.is_none_or(|url| url.query().is_none() && url.fragment().is_none()),
            "connect.public_url cannot have a query or a fragment",
        )
    }

    fn check_store(&self) -> Result<(), Error> {
        let store = &self.config.store;
        let has_url_for = |kind| store.url.as_ref().is_some_and(|url| url.kind() == kind);
        let places = [
            (StoreKind::File, "path", store.path.is_some(), true),
            (StoreKind::Redis, "url", has_url_for(StoreKind::Redis), cfg!(feature = "redis")),
            (
                StoreKind::Postgres,
                "url",
                has_url_for(StoreKind::Postgres),
                cfg!(feature = "postgres"),
            ),
            (
                StoreKind::Kubernetes,
                "secret_name",
                store.secret_name.is_some(),
                cfg!(feature = "kubernetes"),
            ),
        ];
        for (kind, key, given, built) in places {
            if store.kind == kind {
                require(built, format!("store.kind: this build lacks the `{kind}` feature"))?;
                let is_others = key == "url" && !given && store.url.is_some();
                require(
                    !is_others,
                    format!("store.kind is {kind}, but store.url is not for {kind}"),
                )?;
                require(given, format!("store.kind is {kind}, so store.{key} is required"))?;
            }
            // The user believes that grants are safe, and would learn otherwise at a restart.
            let forgotten = store.kind == StoreKind::Memory && given;
            require(!forgotten, format!("store.{key} has no effect until store.kind is {kind}"))?;
        }
        require(store.lease.0 >= Duration::from_secs(1), "store.lease must be at least 1s")?;
        require(
            self.config.merchants.keep_fresh_for.0 >= Duration::from_secs(1),
            "merchants.keep_fresh_for must be at least 1s",
        )?;
        require(
            store.kind == StoreKind::Memory || self.keys.is_some(),
            "stored grants are sealed, so store.key_file or CLOVER_SIDECAR_STORE_KEY is required; \
             make a key with `openssl rand -base64 32`",
        )
    }
}

impl Hosts {
    /// The hosts that calls are sent to.
    pub fn all(&self) -> impl Iterator<Item = &Origin> {
        std::iter::once(&self.api).chain(&self.ecommerce).chain(&self.tokenization)
    }
}

fn require(holds: bool, otherwise: impl Into<String>) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error(otherwise.into())) }
}

fn hosts(clover: &Clover) -> Result<Hosts, Error> {
    // A given API host may be a test double: no real host is ever paired with it by default.
    let environment = clover.environment.filter(|_| clover.urls.api.is_none());
    let default = |host: Option<&str>| host.and_then(Origin::https);
    let Urls { api, authorize, ecommerce, tokenization } = clover.urls.clone();
    let missing = "set CLOVER_ENVIRONMENT or clover.environment to sandbox, na, eu, la or ap";
    let api = api.or(default(environment.map(Environment::api_host)));
    Ok(Hosts {
        api: api.ok_or_else(|| Error(missing.into()))?,
        authorize: authorize.or(default(environment.map(Environment::authorize_host))),
        ecommerce: ecommerce.or(default(environment.and_then(Environment::ecommerce_host))),
        tokenization: tokenization
            .or(default(environment.and_then(Environment::tokenization_host))),
    })
}

/// Whether the merchants are real ones. Clover serves only HTTPS, so an API without TLS is a
/// simulator, whatever the environment is called.
fn is_production(environment: Option<Environment>, api: &Origin) -> bool {
    let is_named = |it: &Environment| environment == Some(*it) || api.host() == it.api_host();
    api.is_tls()
        && Environment::VARIANTS.iter().any(|it| *it != Environment::Sandbox && is_named(it))
}

/// A variable that no host needs is not read: it may be meant for other programs.
fn egress(hosts: &Hosts, source: &Source) -> Result<Vec<(Origin, EgressProxy)>, Error> {
    let find = |names: [&'static str; 2]| {
        names.into_iter().find_map(|name| Some((name, source.variable(name)?)))
    };
    let Some((name, text)) = find(["HTTPS_PROXY", "https_proxy"]) else { return Ok(Vec::new()) };
    let (_, exempt) = find(["NO_PROXY", "no_proxy"]).unwrap_or_default();
    let served = hosts.all().filter(|origin| origin.is_tls() && !is_exempt(origin.host(), exempt));
    served
        .map(|origin| {
            Ok((origin.clone(), text.parse().map_err(|why| Error(format!("{name}: {why}")))?))
        })
        .collect()
}

fn flow(chosen: Flow, has_secret: bool) -> Result<Flow, Error> {
    require(
        chosen != Flow::Code || has_secret,
        "clover.flow is code, so CLOVER_APP_SECRET or clover.app_secret_file is required",
    )?;
    Ok(match chosen {
        Flow::Auto if has_secret => Flow::Code,
        Flow::Auto => Flow::Pkce,
        chosen => chosen,
    })
}
