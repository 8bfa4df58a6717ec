//! One named Secret, with a key for each merchant.
//!
//! Its `resourceVersion` makes a write atomic, and a watch follows the other replicas. Every request
//! names the Secret, so RBAC can be limited to it. It is never created here: RBAC cannot limit that
//! verb to a name.

mod batches;
mod remote;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use k8s_openapi::api::core::v1::Secret;
use tokio::sync::{mpsc, oneshot};

use self::batches::{Answer, Swap};
use self::remote::{Remote, record, records};
use super::backend::Load;
use super::{Backend, Error, Listing, OnChange, RecordKey, Version, Versions};
use crate::merchant::MerchantId;
use crate::util::error_chain;

/// The server ends a watch after 290 seconds; one that outlives this is dead.
const WATCH_LIMIT: Duration = Duration::from_secs(300);

pub struct Kubernetes {
    remote: Arc<Remote>,
    readers: mpsc::UnboundedSender<Answer<Arc<Secret>>>,
    swaps: mpsc::UnboundedSender<Swap>,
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
        let remote = Arc::new(Remote::new(client, name));
        let ((readers, to_read), (swaps, to_write)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        tokio::spawn(batches::read(remote.clone(), to_read));
        tokio::spawn(batches::write(remote.clone(), to_write));
        Ok(Self { remote, readers, swaps })
    }
}

#[async_trait]
impl Backend for Kubernetes {
    /// Each request has the usual time limit. An operation may also wait for other replicas' writes.
    fn load(&self) -> Load {
        Load { operations: 512, timeout: Duration::from_secs(20) }
    }

    async fn get(&self, key: RecordKey) -> Result<Option<Vec<u8>>, Error> {
        let secret = ask(&self.readers, |answer| answer).await?;
        Ok(record(&secret, key).map(Vec::from))
    }

    async fn swap(
        &self,
        key: RecordKey,
        expected: Option<Version>,
        sealed: Vec<u8>,
    ) -> Result<bool, Error> {
        ask(&self.swaps, move |answer| Swap { key, expected, sealed, answer }).await
    }

    async fn remove(&self, keys: Vec<RecordKey>) -> Result<usize, Error> {
        loop {
            let mut secret = Arc::unwrap_or_clone(self.remote.get().await?);
            for key in &keys {
                secret.data.get_or_insert_default().remove(&key.file_name());
            }
            if self.remote.replace(&secret).await? {
                return Ok(0);
            }
        }
    }

    async fn check_room_for(&self, merchant: MerchantId) -> Result<(), Error> {
        let secret = match self.remote.latest() {
            Some(secret) => secret,
            None => ask(&self.readers, |answer| answer).await?,
        };
        batches::check_room_for(merchant.into(), 0, &secret)
    }

    async fn list(&self) -> Result<Listing, Error> {
        Ok(records(&*ask(&self.readers, |answer| answer).await?).into_iter().collect())
    }

    async fn follow(&self, known: Versions, on_change: OnChange<'_>) -> Result<(), Error> {
        tokio::time::timeout(WATCH_LIMIT, self.remote.watch(known, on_change))
            .await
            .unwrap_or(Ok(()))
    }
}

/// Joins the next batch, and waits for its answer.
async fn ask<Q, T>(
    queue: &mpsc::UnboundedSender<Q>,
    question: impl FnOnce(Answer<T>) -> Q,
) -> Result<T, Error> {
    let (answer, answered) = oneshot::channel();
    // If that fails, the answer is dropped with it.
    let _ = queue.send(question(answer));
    answered.await.unwrap_or_else(|_| Err(Error::Unavailable("the sidecar is exiting".into())))
}

fn no_cluster(error: &(dyn std::error::Error + 'static)) -> String {
    format!("the kubernetes store has no cluster to talk to: {}", error_chain(error))
}
