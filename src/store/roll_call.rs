//! The roll call: one small record that holds no grant, and that any process may overwrite.
//!
//! A sidecar writes an *answer* to it to show that the store takes its writes, before it reports ready
//! or spends a code.
//!
//! The record is not sealed, so that it works whatever keys each process has.

use super::{Error, RecordKey, Store, Version};
use crate::seal::HEADER_LEN;
use crate::secret::random_bytes;

/// About as long as a grant's record, so that a nearly full disk refuses both alike.
const LENGTH: usize = 1024;
const ANSWER: u8 = b'.';

impl Store {
    /// Fails unless the store can both add a record and replace one. Losing to another process's write
    /// shows that too.
    pub async fn check_writable(&self) -> Result<(), Error> {
        self.write_roll_call(ANSWER).await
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
