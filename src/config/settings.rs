//! The checked settings: what the rest of the program may take for granted.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use http::HeaderValue;
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};

use super::certificates::{StoreTls, certificates};
use super::egress::{EgressProxy, is_exempt};
use super::read::Setting;
use super::schema::{Clover, SeedFiles, Store, Urls};
use super::secrets::{
    API_TOKEN, APP_SECRET, CALLER_KEY, SEALING_KEYS, STORE_PASSWORD, keyring, operator_proof,
    secret, secret_file,
};
use super::{Config, Error, Flow, LeaseTime, Listen, Origin, Policy, Problems, Source, StoreUrl};
use crate::clover::Environment;
use crate::merchant::MerchantId;
use crate::seal::Keyring;
use crate::secret::{AccessToken, AppSecret, Fingerprint, Key, LegacyToken, RefreshToken};

const MERCHANT_ID: &str = "CLOVER_SIDECAR_MERCHANT_ID";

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
    pub policy: Arc<Policy>,
    /// The hosts that are reached through `HTTPS_PROXY`.
    pub egress: Vec<(Origin, EgressProxy)>,
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub caller_key: Option<Key>,
    /// See [`operator_proof`].
    pub operator_proof: Option<Key>,
    /// Absent only with the memory store.
    pub keys: Option<Keyring>,
    /// `store.url`, if the store uses it, with libpq's variables applied.
    pub store_url: Option<StoreUrl>,
    pub store_password: Option<Key>,
    #[cfg_attr(not(any(feature = "postgres", feature = "redis")), allow(dead_code))]
    pub store_tls: StoreTls,
    pub seeds: HashMap<MerchantId, Seed>,
    pub static_tokens: BTreeMap<MerchantId, StaticTokens>,
    /// The merchant for whom each of those tokens is given.
    static_owners: HashMap<Fingerprint, MerchantId>,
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
#[derive(Clone, Debug, PartialEq)]
pub struct StaticTokens {
    pub api: Option<HeaderValue>,
    pub ecommerce: Option<HeaderValue>,
    /// For card tokenization, in place of the PAKMS key. It is no bearer.
    pub public_key: Option<HeaderValue>,
}

impl Settings {
    pub(super) fn resolve(
        config: Config,
        source: &Source,
        mut problems: Problems,
    ) -> Result<Self, Error> {
        let Config { clover, proxy, store, .. } = &config;
        let app_secret =
            problems.read(APP_SECRET, secret(source, APP_SECRET, &clover.app_secret_file));
        let hosts = hosts(clover);
        let extra_roots = problems.take(clover.ca_file.as_deref().map(certificates).transpose());
        let store_url = problems.take(store_url(store, source));
        let store_tls = store_url.as_ref().map(|url| StoreTls::read(store, url, source));
        let mut settings = Self {
            egress: problems.take(egress(&hosts, source)),
            hosts,
            policy: Arc::new(Policy::of(&config)),
            app_id: clover.app_id.clone().unwrap_or_default(),
            flow: match clover.flow {
                Flow::Auto if app_secret.is_some() => Flow::Code,
                Flow::Auto => Flow::Pkce,
                chosen => chosen,
            },
            app_bearer: app_secret.as_ref().map(AppSecret::bearer),
            stand_in: app_secret.as_ref().map(AppSecret::stand_in),
            app_secret: app_secret.map(Arc::new),
            extra_roots: extra_roots.unwrap_or_default(),
            caller_key: problems.read(CALLER_KEY, secret(source, CALLER_KEY, &proxy.key_file)),
            operator_proof: operator_proof(source, &config),
            keys: problems.read(SEALING_KEYS, keyring(source, &store.key_file)),
            store_password: problems.take(secret(source, STORE_PASSWORD, &store.password_file)),
            store_tls: problems.take(store_tls.transpose()).unwrap_or_default(),
            store_url,
            seeds: HashMap::new(),
            static_tokens: BTreeMap::new(),
            static_owners: HashMap::new(),
            default_merchant: None,
            warnings: Vec::new(),
            config: config.clone(),
        };
        for (index, files) in config.merchants.seeds.iter().enumerate() {
            if let Err(why) = settings.add_seed(files) {
                problems.add(format!("merchants.seeds[{index}]: {why}"));
            }
        }
        problems.read(API_TOKEN, settings.add_shop(source));
        settings.default_merchant = config.merchants.default.or(settings.only_merchant());
        settings.check(source, &mut problems);
        settings.warnings = problems.finish()?;
        Ok(settings)
    }

    /// Reads `source` again, and fails if a start would. Also names the changes that must wait for a
    /// restart.
    pub fn reload(&self, source: &Source) -> Result<(Self, Vec<String>), Error> {
        let (mut config, problems) = source.read()?;
        let at_a_start = Self::resolve(config.clone(), source, problems)?;
        let mut postponed = Vec::new();
        config.keep_until_restart(&self.config, "", &mut postponed);
        if postponed.is_empty() {
            return Ok((at_a_start, postponed));
        }
        let until_then = Self::resolve(config, source, Problems::default())?;
        Ok((Self { warnings: at_a_start.warnings, ..until_then }, postponed))
    }

    /// How long a call may take to leave, in all: time for one token, and for the queue.
    pub fn longest_wait(&self) -> std::time::Duration {
        self.lease_time().caller_timeout() + self.config.limits.max_wait.0
    }

    pub fn lease_time(&self) -> LeaseTime {
        LeaseTime(self.config.store.lease.0)
    }

    /// Whether no grant is meant to start: the application keeps them all, and there is no seed.
    pub fn keeps_no_grant(&self) -> bool {
        self.policy.keeps_nobody() && self.seeds.is_empty()
    }

    /// Whether a store that is known to forget must be refused.
    pub fn needs_lasting_store(&self) -> bool {
        self.config.clover.is_production() && !self.config.store.may_forget
    }

    /// Whether a URL with this host and port leads to the proxy. That is `bound`, or the configured address
    /// if another sidecar had it at the start.
    pub fn is_own_proxy(&self, bound: &Listen, host: &str, port: u16) -> bool {
        [bound, &self.config.proxy.listen].iter().any(|proxy| proxy.is_named_by(host, port))
    }

    /// Whether any setting has this merchant's id.
    pub fn names(&self, merchant: MerchantId) -> bool {
        let merchants = &self.config.merchants;
        merchants.default == Some(merchant)
            || merchants.allow.contains(&merchant)
            || self.has_seed(merchant)
            || (!self.policy.keeps_everyone() && self.policy.keeps(merchant))
    }

    /// Returns the merchant for whom the settings give this dashboard token.
    pub fn owner_of(&self, token: &str) -> Option<MerchantId> {
        self.static_owners.get(&Fingerprint::of(token)).copied()
    }

    /// Returns the merchant, if these settings let no other ever have a token here.
    fn only_merchant(&self) -> Option<MerchantId> {
        let allow = &self.config.merchants.allow;
        let may_anyone_connect = !self.app_id.is_empty() && allow.is_empty();
        let mut admitted = allow.iter().chain(self.seeds.keys()).chain(self.static_tokens.keys());
        let first = admitted.next()?;
        (!may_anyone_connect && admitted.all(|other| other == first)).then_some(*first)
    }

    fn has_seed(&self, merchant: MerchantId) -> bool {
        self.seeds.contains_key(&merchant) || self.static_tokens.contains_key(&merchant)
    }

    /// Adds the seed that two variables give, for one shop's dashboard token.
    fn add_shop(&mut self, source: &Source) -> Result<(), Error> {
        let half = |given, missing| Err(Error(format!("{given} is set, so set {missing} too")));
        match (source.plain_setting(MERCHANT_ID)?, secret(source, API_TOKEN, &None)?) {
            (Some((_, id)), Some(token)) => {
                let wrong = |why| Error(format!("{MERCHANT_ID}: {why}"));
                let id = MerchantId::parse(&id).map_err(wrong)?;
                if self.has_seed(id) {
                    return Err(wrong("this merchant is in merchants.seeds too".into()));
                }
                let api = Some(self.dashboard_bearer(id, token)?);
                self.static_tokens
                    .insert(id, StaticTokens { api, ecommerce: None, public_key: None });
                Ok(())
            }
            (Some(_), None) => half(MERCHANT_ID, API_TOKEN),
            (None, Some(_)) => half(API_TOKEN, MERCHANT_ID),
            (None, None) => Ok(()),
        }
    }

    /// Notes whose a dashboard token is, and returns it as a bearer.
    fn dashboard_bearer(
        &mut self,
        id: MerchantId,
        token: AccessToken,
    ) -> Result<HeaderValue, Error> {
        match self.static_owners.insert(Fingerprint::of(token.expose()), id) {
            Some(other) if other != id => {
                Err(Error(format!("merchant {other} has the same token; give each its own")))
            }
            _ => Ok(token.bearer()),
        }
    }

    fn add_seed(&mut self, files: &SeedFiles) -> Result<(), Error> {
        let id = files.id.ok_or_else(|| Error("`id` is missing".into()))?;
        if self.has_seed(id) {
            return Err(Error(format!("merchant {id} has a seed already")));
        }
        let mut bearer = |file: &Path| self.dashboard_bearer(id, secret_file(file)?);
        let key = |file: &Path| secret_file(file).map(|key: Key| key.header());
        let tokens = StaticTokens {
            api: files.api_token_file.as_deref().map(&mut bearer).transpose()?,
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
}

impl Hosts {
    /// The hosts that calls are sent to.
    pub fn all(&self) -> impl Iterator<Item = &Origin> {
        std::iter::once(&self.api).chain(&self.ecommerce).chain(&self.tokenization)
    }
}

fn hosts(clover: &Clover) -> Hosts {
    // A given API host may be a test double: no real host is ever paired with it by default. Settings
    // that have neither are refused, and get the sandbox only so that their other problems are found.
    let environment = clover.environment.unwrap_or(Environment::Sandbox);
    let default = |host: Option<&str>| Origin::https(host.filter(|_| clover.urls.api.is_none())?);
    let Urls { api, authorize, ecommerce, tokenization } = clover.urls.clone();
    Hosts {
        api: api.or(default(Some(environment.api_host()))).expect("Clover's host is a valid one"),
        authorize: authorize.or(default(Some(environment.authorize_host()))),
        ecommerce: ecommerce.or(default(environment.ecommerce_host())),
        tokenization: tokenization.or(default(environment.tokenization_host())),
    }
}

fn store_url(store: &Store, source: &Source) -> Result<Option<StoreUrl>, Error> {
    Ok(match store.url.as_ref().filter(|url| url.kind() == store.kind()) {
        Some(StoreUrl::Postgres(url)) => {
            Some(StoreUrl::Postgres(url.with_variables(source, store.ca_file.is_some())?))
        }
        other => other.cloned(),
    })
}

/// A variable that no host needs is not refused: it may be meant for other programs.
fn egress(hosts: &Hosts, source: &Source) -> Result<Vec<(Origin, EgressProxy)>, Error> {
    let find = |names: [&'static str; 2]| {
        names.into_iter().find_map(|name| Some((name, source.variable(name)?)))
    };
    let Some((name, text)) = find(["HTTPS_PROXY", "https_proxy"]) else { return Ok(Vec::new()) };
    let (_, exempt) = find(["NO_PROXY", "no_proxy"]).unwrap_or_default();
    let proxy = text.parse::<EgressProxy>().map_err(|why| format!("{name}: {why}"));
    let served = hosts.all().filter(|origin| origin.is_tls() && !is_exempt(origin.host(), exempt));
    served.map(|origin| Ok((origin.clone(), proxy.clone().map_err(Error)?))).collect()
}
