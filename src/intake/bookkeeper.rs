//! Reads and writes the ledger for every attempt in this process.
//!
//! The ledger is one record, so all the changes that are waiting share the next write.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::host::NoteError;
use super::ledger::{Change, Ledger, Status};
use crate::clock::Clock;
use crate::grant::{LeaseConfig, LeaseWatch, TokenError};
use crate::seal;
use crate::secret::Fingerprint;
use crate::store::{RecordKey, Store, Unreadable, Version};

/// How often a write may lose to other replicas' before the store counts as busy.
const MOST_CONFLICTS: u32 = 30;
const LONGEST_PAUSE_MILLIS: u64 = 30;

pub struct Bookkeeper {
    store: Arc<Store>,
    queue: mpsc::UnboundedSender<Entry>,
}

/// A change that waits to be written.
struct Entry {
    token: Fingerprint,
    change: Change,
    attempt: LeaseConfig,
    answer: oneshot::Sender<Result<Status, NoteError>>,
}

impl Bookkeeper {
    /// Starts a task that ends when the bookkeeper is dropped.
    pub fn start(store: Arc<Store>, clock: Clock) -> Self {
        let (queue, waiting) = mpsc::unbounded_channel();
        tokio::spawn(write_batches(store.clone(), clock, waiting));
        Self { store, queue }
    }

    /// Changes are written in the order of these calls, even if nobody waits for them.
    pub fn note(
        &self,
        token: Fingerprint,
        change: Change,
        attempt: LeaseConfig,
    ) -> impl Future<Output = Result<Status, NoteError>> + use<> {
        let (answer, answered) = oneshot::channel();
        // If this fails, the answer is dropped with the entry.
        let _ = self.queue.send(Entry { token, change, attempt, answer });
        async {
            answered.await.unwrap_or_else(|_| Err(unavailable("the sidecar is exiting", true)))
        }
    }

    pub async fn read(&self) -> Result<Ledger, TokenError> {
        Ok(read(&self.store).await?.0)
    }
}

async fn write_batches(
    store: Arc<Store>,
    clock: Clock,
    mut waiting: mpsc::UnboundedReceiver<Entry>,
) {
    let (mut batch, mut watch) = (Vec::new(), LeaseWatch::default());
    while waiting.recv_many(&mut batch, usize::MAX).await > 0 {
        let results = match write_batch(&store, &clock, &mut watch, &batch).await {
            Ok(statuses) => statuses.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error); batch.len()],
        };
        for (entry, result) in batch.drain(..).zip(results) {
            let _ = entry.answer.send(result);
        }
    }
}

async fn write_batch(
    store: &Store,
    clock: &Clock,
    watch: &mut LeaseWatch,
    batch: &[Entry],
) -> Result<Vec<Status>, NoteError> {
    for _ in 0..MOST_CONFLICTS {
        let (mut ledger, version) =
            read(store).await.map_err(|cause| NoteError { cause, may_be_written: false })?;
        let now = clock.now();
        let apply =
            |entry: &Entry| ledger.apply(entry.token, &entry.change, &entry.attempt, watch, now);
        let (statuses, changes): (Vec<_>, Vec<_>) = batch.iter().map(apply).unzip();
        if !changes.contains(&true) {
            return Ok(statuses);
        }
        ledger.tidy(now.wall);
        match store.write(RecordKey::Ledger, version, ledger).await {
            Ok(Some(_)) => return Ok(statuses),
            Ok(None) => {}
            Err(error) => return Err(NoteError { cause: error.into(), may_be_written: true }),
        }
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..LONGEST_PAUSE_MILLIS))).await;
    }
    Err(unavailable("too many replicas are taking grants over at once", false))
}

/// Returns the ledger, and the version that a write must expect.
async fn read(store: &Store) -> Result<(Ledger, Option<Version>), TokenError> {
    let stored = store.read(RecordKey::Ledger).await?;
    let version = stored.as_ref().map(|stored| stored.version);
    match stored.map(|stored| stored.record) {
        Some(Ok(ledger)) => Ok((ledger, version)),
        // No command can repair the ledger, so one that no key could open is replaced.
        None | Some(Err(Unreadable::Seal(seal::Error::NotSealed))) => {
            Ok((Ledger::default(), version))
        }
        Some(Err(why)) => Err(TokenError::StoreUnavailable(format!(
            "the record {}, which notes unfinished takeovers and imports, cannot be used, because {why}. \
             If this is the live store, correct the settings. If its key is lost, delete that record, or \
             end all records with `clover-sidecar forget --yes`",
            RecordKey::Ledger
        ))),
    }
}

fn unavailable(why: &str, may_be_written: bool) -> NoteError {
    NoteError { cause: TokenError::StoreUnavailable(why.into()), may_be_written }
}
