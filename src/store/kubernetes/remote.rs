//! The requests that can be made about the Secret, and the latest copy that any of them gave.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use futures_util::TryStreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Api, ListParams, PostParams, WatchEvent, WatchParams};

use crate::merchant::MerchantId;
use crate::store::backend::{report_differences, with_timeout};
use crate::store::roll_call::is_question;
use crate::store::{Change, Error, OnChange, RecordKey, Versions, merchant_of};
use crate::util::{error_chain, lock};

pub struct Remote {
    api: Api<Secret>,
    name: String,
    latest: Mutex<Option<Arc<Secret>>>,
}

impl Remote {
    pub fn new(client: kube::Client, name: String) -> Self {
        Self { api: Api::default_namespaced(client), name, latest: Mutex::default() }
    }

    /// It may be out of date.
    pub fn latest(&self) -> Option<Arc<Secret>> {
        lock(&self.latest).clone()
    }

    pub async fn get(&self) -> Result<Arc<Secret>, Error> {
        Ok(self.remember(self.request(self.api.get(&self.name)).await?))
    }

    /// False if the Secret has changed since this copy was made.
    pub async fn replace(&self, secret: &Secret) -> Result<bool, Error> {
        let options = PostParams::default();
        let replace = async { Ok(self.api.replace(&self.name, &options, secret).await) };
        match with_timeout(replace).await? {
            Ok(written) => {
                self.remember(written);
                Ok(true)
            }
            Err(kube::Error::Api(status)) if status.code == 409 => {
                lock(&self.latest).take_if(|latest| version(latest) == version(secret));
                Ok(false)
            }
            Err(error) => Err(self.explain(error)),
        }
    }

    pub async fn watch(&self, versions: Versions, on_change: OnChange<'_>) -> Result<(), Error> {
        let selector = format!("metadata.name={}", self.name);
        // A list's version is current, where the Secret's own may be too old to watch from.
        let listing = ListParams::default().fields(&selector);
        let list = self.request(self.api.list(&listing)).await?;
        let is_our_secret = |secret: &Secret| secret.metadata.name.as_ref() == Some(&self.name);
        let secret = list.items.into_iter().find(is_our_secret).ok_or_else(|| self.missing())?;
        let mut known = records(&self.remember(secret));
        report_differences(known.clone().into_iter().collect(), versions, on_change).await;
        on_change(Change::CaughtUp);

        let version = list.metadata.resource_version.unwrap_or_default();
        let watching = WatchParams::default().fields(&selector);
        let mut events = pin!(self.request(self.api.watch(&watching, &version)).await?);
        loop {
            let latest = match events.try_next().await {
                Ok(Some(WatchEvent::Added(secret) | WatchEvent::Modified(secret)))
                    if is_our_secret(&secret) =>
                {
                    if record(&secret, RecordKey::RollCall).is_some_and(is_question) {
                        on_change(Change::RollCall);
                    }
                    records(&self.remember(secret))
                }
                // An expired version, like a deleted Secret, calls for a new list.
                Ok(None | Some(WatchEvent::Deleted(_) | WatchEvent::Error(_))) => return Ok(()),
                Ok(Some(_)) => continue,
                Err(kube::Error::Api(status)) if status.code == 410 => return Ok(()),
                Err(error) => return Err(self.explain(error)),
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

    /// Waits for a reply within the usual time limit, and explains a failure.
    async fn request<T>(&self, reply: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
        with_timeout(async { reply.await.map_err(|error| self.explain(error)) }).await
    }

    /// Replies and the watch overtake each other. A wrong guess at the later copy costs one conflict.
    fn remember(&self, secret: Secret) -> Arc<Secret> {
        let (secret, mut latest) = (Arc::new(secret), lock(&self.latest));
        if latest.as_ref().is_none_or(|latest| version(latest) <= version(&secret)) {
            *latest = Some(secret.clone());
        }
        secret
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
}

pub fn record(secret: &Secret, key: RecordKey) -> Option<&[u8]> {
    Some(&secret.data.as_ref()?.get(&key.file_name())?.0)
}

pub fn records(secret: &Secret) -> BTreeMap<MerchantId, Vec<u8>> {
    let data = secret.data.iter().flatten();
    data.filter_map(|(key, sealed)| Some((merchant_of(key)?, sealed.0.clone()))).collect()
}

fn version(secret: &Secret) -> Option<u64> {
    secret.metadata.resource_version.as_ref()?.parse().ok()
}
