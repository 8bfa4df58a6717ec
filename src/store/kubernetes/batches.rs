//! Every request moves the whole Secret, so all who are waiting share the next one.

use std::sync::Arc;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::remote::{Remote, record};
use crate::store::{Error, RecordKey, Version, merchant_of};

/// New merchants may fill this much of a Secret's 1 MiB. The rest is for records to grow into.
const ADMISSION_LIMIT: usize = 768 * 1024;
/// What a record counts for at least, since one without a pair may yet get one.
const RECORD_ALLOWANCE: usize = 2 * 1024;

pub type Answer<T> = oneshot::Sender<Result<T, Error>>;

pub struct Swap {
    pub key: RecordKey,
    pub expected: Option<Version>,
    pub sealed: Vec<u8>,
    pub answer: Answer<bool>,
}

/// Each reader gets a copy that was asked for after it came.
pub async fn read(remote: Arc<Remote>, mut readers: mpsc::UnboundedReceiver<Answer<Arc<Secret>>>) {
    let mut batch = Vec::new();
    while readers.recv_many(&mut batch, usize::MAX).await > 0 {
        let secret = remote.get().await;
        for reader in batch.drain(..) {
            let _ = reader.send(secret.clone());
        }
    }
}

pub async fn write(remote: Arc<Remote>, mut swaps: mpsc::UnboundedReceiver<Swap>) {
    let mut batch = Vec::new();
    while !batch.is_empty() || swaps.recv_many(&mut batch, usize::MAX).await > 0 {
        batch.extend(std::iter::from_fn(|| swaps.try_recv().ok()));
        batch.retain(|swap| !swap.answer.is_closed());
        let began = Instant::now();
        let results = match try_batch(&remote, &batch).await {
            Ok(results) => results,
            Err(error) => vec![Err(error); batch.len()],
        };
        for (swap, result) in batch.drain(..results.len()).zip(results) {
            let _ = swap.answer.send(result);
        }
        // A replica that wrote without a pause would beat the others every time.
        if !batch.is_empty() || !swaps.is_empty() {
            tokio::time::sleep(began.elapsed().mul_f64(2.0 * fastrand::f64())).await;
        }
    }
}

/// Returns each swap's result. There are none if someone else changed the Secret first, so the batch stays
/// for another try.
async fn try_batch(remote: &Remote, batch: &[Swap]) -> Result<Vec<Result<bool, Error>>, Error> {
    // The API server refuses a write of an old copy, so the watch's will do. But only a new one can
    // show that a swap has lost.
    let from_watch = remote.latest().map(|secret| apply(&secret, batch));
    let (secret, results) = match from_watch {
        Some((secret, results)) if results.iter().all(|result| *result == Ok(true)) => {
            (secret, results)
        }
        _ => apply(&*remote.get().await?, batch),
    };
    let is_conflict = results.contains(&Ok(true)) && !remote.replace(&secret).await?;
    Ok(if is_conflict { Vec::new() } else { results })
}

fn apply(secret: &Secret, batch: &[Swap]) -> (Secret, Vec<Result<bool, Error>>) {
    let mut secret = secret.clone();
    let apply_one = |swap: &Swap| {
        if record(&secret, swap.key).map(Version::of) != swap.expected {
            return Ok(false);
        }
        check_room_for(swap.key, swap.sealed.len(), &secret)?;
        let sealed = ByteString(swap.sealed.clone());
        secret.data.get_or_insert_default().insert(swap.key.file_name(), sealed);
        Ok(true)
    };
    let results = batch.iter().map(apply_one).collect();
    (secret, results)
}

/// Fails if a record of `length` bytes would be a merchant's first, and the Secret has no room for it.
pub fn check_room_for(key: RecordKey, length: usize, secret: &Secret) -> Result<(), Error> {
    if !matches!(key, RecordKey::Merchant(_)) || record(secret, key).is_some() {
        return Ok(());
    }
    let size = |name: &str, length: usize| {
        (name.len() + length).max(merchant_of(name).map_or(0, |_| RECORD_ALLOWANCE))
    };
    // The roll call and the claim take no merchant's place.
    let counted = secret.data.iter().flatten().filter(|(name, _)| !name.starts_with('.'));
    let used: usize = counted.map(|(name, value)| size(name, value.0.len())).sum();
    if used + size(&key.file_name(), length) <= ADMISSION_LIMIT {
        return Ok(());
    }
    Err(Error::Full(format!(
        "Secret {} has no room for another merchant within Kubernetes' limit of 1 MiB; use the \
         postgres or redis store",
        secret.metadata.name.as_deref().unwrap_or_default()
    )))
}
