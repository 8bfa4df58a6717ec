//! The roll call: one small record that holds no grant, and that any process may overwrite.
//!
//! A sidecar writes an *answer* to it to show that the store takes its writes, before it reports ready
//! or spends a code. A command that must be alone on the store writes a *question*, which every process
//! that follows the store answers. Nothing is written while nobody asks.
//!
//! The record is not sealed, so that it works whatever keys each process has.

use std::time::Duration;

use super::{Error, RecordKey, Store, Version};
use crate::seal::HEADER_LEN;
use crate::secret::random_bytes;

/// About as long as a grant's record, so that a nearly full disk refuses both alike.
const LENGTH: usize = 1024;
const ANSWER: u8 = b'.';
const QUESTION: u8 = b'?';
/// How often the question is asked, and how long each waits. Replicas on Postgres look once a second.
const ROUNDS: u32 = 3;
const ROUND: Duration = Duration::from_millis(1200);

impl Store {
    /// Fails unless the store can both add a record and replace one. Losing to another process's write
    /// shows that too.
    pub async fn check_writable(&self) -> Result<(), Error> {
        self.write_roll_call(ANSWER).await
    }

    /// Whether another process follows this store. One that has let the store sleep does not answer.
    pub async fn is_followed(&self) -> Result<bool, Error> {
        for _ in 0..if self.is_shared() { ROUNDS } else { 0 } {
            // A store that can be read and not written may be the very reason to ask. No sidecar with
            // these settings can take a lease in it, so none can spend a token.
            let has_asked = self.write_roll_call(QUESTION).await.is_ok();
            tokio::time::sleep(ROUND).await;
            let present = self.run(self.backend.get(RecordKey::RollCall)).await?;
            if has_asked && present.is_some_and(|record| !is_question(&record)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Adding and replacing need different rights in some stores, so this always does both.
    async fn write_roll_call(&self, kind: u8) -> Result<(), Error> {
        let key = RecordKey::RollCall;
        let record = || [&random_bytes::<HEADER_LEN>()[..], &[kind; LENGTH]].concat();
        self.run(self.backend.swap(key, None, record())).await?;
        let present = self.run(self.backend.get(key)).await?;
        self.run(self.backend.swap(key, present.as_deref().map(Version::of), record()))
            .await
            .map(drop)
    }
}

pub fn is_question(record: &[u8]) -> bool {
    record.last() == Some(&QUESTION)
}
