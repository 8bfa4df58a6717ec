//! One named Secret, with a key for each merchant.
//!
//! Its `resourceVersion` makes a write atomic, and a watch follows the other replicas. Every request
//! names the Secret, so RBAC can be limited to it. It is never created here: RBAC cannot limit that
//! verb to a name.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Api, ListParams, PostParams, WatchEvent, WatchParams};
use tokio::sync::Mutex;

use super::{
    Backend, Change, Error, Listing, OnChange, SUFFIX, Version, merchant_of, with_timeout,
};
use crate::merchant::MerchantId;
use crate::util::error_chain;

/// New merchants may fill this much of a Secret's 1 MiB. The rest is for records to grow into.
const ADMISSION_LIMIT: usize = 768 * 1024;
/// What a record counts for at least: a seed is small, and will become a pair.
const RECORD_ALLOWANCE: usize = 2 * 1024;
/// The server ends a watch after 290 seconds; one that outlives this is dead.
const WATCH_LIMIT: Duration = Duration::from_secs(300);

type Records = BTreeMap<MerchantId, Vec<u8>>;

pub struct Kubernetes {
    api: Api<Secret>,
    name: String,
    /// Our own writes would only conflict with each other.
    writing: Mutex<()>,
}

impl Kubernetes {
    /// Finds the cluster as `kubectl` would, or else through the pod's service account.
    pub async fn open(name: String, namespace: Option<String>) -> Result<Self, String> {
        let mut config = kube::Config::infer().await.map_err(|error| no_cluster(&error))?;
        config.default_namespace = namespace.unwrap_or(config.default_namespace);
        Self::new(config, name)
    }

    pub fn new(mut config: kube::Config, name: String) -> Result<Self, String> {
        // HTTPS_PROXY is the way to Clover, not to the cluster's own API.
        config.proxy_url = None;
        // The lifecycle decides when to try again, having read what happened.
        config.default_retry = false;
        let client = kube::Client::try_from(config).map_err(|error| no_cluster(&error))?;
        Ok(Self { api: Api::default_namespaced(client), name, writing: Mutex::default() })
    }

    async fn secret(&self) -> Result<Secret, Error> {
        self.api.get(&self.name).await.map_err(|error| self.explain(error))
    }

    fn explain(&self, error: kube::Error) -> Error {
        let why = match error {
            kube::Error::Api(status) if status.code == 404 => return self.missing(),
            kube::Error::Api(status) if status.code == 403 => {
                format!(
                    "the service account needs get, update, list and watch on it: {}",
                    status.message
                )
            }
            kube::Error::Api(status) => format!("{} ({})", status.message, status.code),
            error => error_chain(&error),
        };
        Error::Unavailable(format!("Secret {}: {why}", self.name))
    }

    fn missing(&self) -> Error {
        let (name, namespace) = (&self.name, self.api.namespace().unwrap_or_default());
        Error::Unavailable(format!(
            "Secret {name} does not exist; run `kubectl create secret generic {name} \
             --namespace {namespace}`"
        ))
    }

    async fn watch(&self, on_change: OnChange<'_>) -> Result<(), Error> {
        let explain = |error| self.explain(error);
        let selector = format!("metadata.name={}", self.name);
        // A list's version is current, where the Secret's own may be too old to watch from.
        let listing = ListParams::default().fields(&selector);
        let list = with_timeout(async { self.api.list(&listing).await.map_err(explain) }).await?;
        let is_our_secret = |secret: &Secret| secret.metadata.name.as_ref() == Some(&self.name);
        let mut known =
            records(list.items.into_iter().find(is_our_secret).ok_or_else(|| self.missing())?);
        on_change(Change::All(known.clone().into_iter().collect()));

        let version = list.metadata.resource_version.unwrap_or_default();
        let watching = WatchParams::default().fields(&selector);
        let events =
            with_timeout(async { self.api.watch(&watching, &version).await.map_err(explain) });
        let mut events = pin!(events.await?);
        loop {
            let latest = match events.try_next().await {
                Ok(Some(WatchEvent::Added(secret) | WatchEvent::Modified(secret)))
                    if is_our_secret(&secret) =>
                {
                    records(secret)
                }
                // An expired version, like a deleted Secret, calls for a new list.
                Ok(None | Some(WatchEvent::Deleted(_) | WatchEvent::Error(_))) => return Ok(()),
                Ok(Some(_)) => continue,
                Err(kube::Error::Api(status)) if status.code == 410 => return Ok(()),
                Err(error) => return Err(explain(error)),
            };
            if known.keys().any(|merchant| !latest.contains_key(merchant)) {
                return Ok(());
            }
            for (merchant, sealed) in &latest {
                if known.get(merchant) != Some(sealed) {
                    on_change(Change::One(*merchant, sealed.clone()));
                }
            }
            known = latest;
        }
    }
}

impl Backend for Kubernetes {
    fn is_shared(&self) -> bool {
        true
    }

    fn get(&self, merchant: MerchantId) -> BoxFuture<'_, Result<Option<Vec<u8>>, Error>> {
        Box::pin(async move { Ok(records(self.secret().await?).remove(&merchant)) })
    }

    fn swap(
        &self,
        merchant: MerchantId,
        expected: Option<Version>,
        sealed: Vec<u8>,
    ) -> BoxFuture<'_, Result<bool, Error>> {
        Box::pin(async move {
            let _alone = self.writing.lock().await;
            loop {
                let mut secret = self.secret().await?;
                let data = secret.data.get_or_insert_default();
                let old = data.insert(format!("{merchant}{SUFFIX}"), ByteString(sealed.clone()));
                if old.as_ref().map(|old| Version::of(&old.0)) != expected {
                    return Ok(false);
                }
                if old.is_none() && size_with_allowance(data) > ADMISSION_LIMIT {
                    return Err(Error::Full(format!(
                        "Secret {} has no room for another merchant within Kubernetes' limit of \
                         1 MiB; use the redis store",
                        self.name
                    )));
                }
                match self.api.replace(&self.name, &PostParams::default(), &secret).await {
                    // Someone wrote first, perhaps for another merchant.
                    Err(kube::Error::Api(status)) if status.code == 409 => {}
                    result => return result.map(|_| true).map_err(|error| self.explain(error)),
                }
                tokio::time::sleep(Duration::from_millis(fastrand::u64(..20))).await;
            }
        })
    }

    fn list(&self) -> BoxFuture<'_, Result<Listing, Error>> {
        Box::pin(async move { Ok(records(self.secret().await?).into_iter().collect()) })
    }

    fn follow<'a>(&'a self, on_change: OnChange<'a>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            tokio::time::timeout(WATCH_LIMIT, self.watch(on_change)).await.unwrap_or(Ok(()))
        })
    }
}

fn no_cluster(error: &(dyn std::error::Error + 'static)) -> String {
    format!("the kubernetes store has no cluster to talk to: {}", error_chain(error))
}

fn records(secret: Secret) -> Records {
    let data = secret.data.unwrap_or_default().into_iter();
    data.filter_map(|(key, sealed)| Some((merchant_of(&key)?, sealed.0))).collect()
}

fn size_with_allowance(data: &BTreeMap<String, ByteString>) -> usize {
    let least = |key: &str| merchant_of(key).map_or(0, |_| RECORD_ALLOWANCE);
    data.iter().map(|(key, value)| (key.len() + value.0.len()).max(least(key))).sum()
}
