//! Rotating the sealing keys: moving records to the first key, and checking that a key can go.
//!
//! Resealing happens once at start and once after each reload, and never in answer to another
//! replica's write. In the middle of a rotation two replicas disagree on which key is first, and
//! they would otherwise reseal each other's records for ever.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::IgnoredAny;
use serde_json::{Map, Value, json};

use super::backend::{LIST_TIMEOUT, with_limit};
use super::{Change, Error, OnChange, PURPOSE, RecordKey, Store, Version};
use crate::config::Settings;
use crate::seal::Keyring;

/// The envelope's field that names the key which a record was moved away from. The next ordinary
/// write drops it.
const RESEALED_FROM: &str = "resealed_from";
const AT_ONCE: usize = 8;

/// Why the records are being resealed.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// The process has started. It may be a replica that still has the old order of keys, so it
    /// leaves alone the records that another replica has moved away from its first key.
    Start,
    /// The settings were read again, which is how an operator finishes or undoes a rotation.
    Reload,
}

impl Store {
    /// Seals with the first key every record that another key sealed, and leaves its content as it
    /// is. `on_change` hears of each merchant's record that was written.
    pub async fn reseal(&self, occasion: Occasion, on_change: OnChange<'_>) -> Result<(), Error> {
        let keys = self.keys();
        if !keys.has_older() {
            return Ok(());
        }
        let resealed = |(key, sealed): (RecordKey, Vec<u8>)| {
            Some((key, Version::of(&sealed), resealed(&keys, &sealed, occasion)?))
        };
        let writes: Vec<_> = self.our_records().await?.into_iter().filter_map(resealed).collect();
        if !writes.is_empty() {
            tracing::info!(records = writes.len(), "resealing what an older key sealed");
        }
        let write = async |(key, expected, sealed): (RecordKey, Version, Vec<u8>)| {
            let is_written =
                self.run(self.backend.swap(key, Some(expected), sealed.clone())).await?;
            if let (true, RecordKey::Merchant(merchant)) = (is_written, key) {
                on_change(Change::One(merchant, sealed));
            }
            Ok(())
        };
        stream::iter(writes).map(write).buffer_unordered(AT_ONCE).try_collect().await
    }

    /// Fails if the keys of `next` would not open a record that the present keys do.
    pub async fn check_keys(&self, next: &Settings) -> Result<(), String> {
        let next = next.keys.as_ref().unwrap_or(&self.own_keys);
        if next.includes(&self.keys()) {
            return Ok(());
        }
        let records = self.our_records().await.map_err(|error| {
            format!("a sealing key was removed, and whether a record needs it is unknown: {error}")
        })?;
        match records.iter().filter(|(_, sealed)| next.open(PURPOSE, sealed).is_err()).count() {
            0 => Ok(()),
            count => Err(format!(
                "the new sealing keys would not open {count} of the stored records; keep the old \
                 key below the new one until a reload has resealed them"
            )),
        }
    }

    /// Returns the records that the present keys open and that belong to this installation.
    async fn our_records(&self) -> Result<Vec<(RecordKey, Vec<u8>)>, Error> {
        self.admit_anew().await?;
        let mut records = self.record_health(with_limit(LIST_TIMEOUT, self.all_records()).await)?;
        records.retain(|(key, sealed)| self.unseal::<IgnoredAny>(*key, sealed).record.is_ok());
        Ok(records)
    }
}

/// Returns the record sealed with the first key, or `None` if it should stay as it is.
fn resealed(keys: &Keyring, sealed: &[u8], occasion: Occasion) -> Option<Vec<u8>> {
    let opened = keys.open(PURPOSE, sealed).ok()?;
    let mut envelope: Map<String, Value> = serde_json::from_slice(&opened.plain).ok()?;
    let left_our_key = envelope.get(RESEALED_FROM) == Some(&json!(keys.first_id()));
    if opened.key == keys.first_id() || (left_our_key && occasion == Occasion::Start) {
        return None;
    }
    envelope.insert(RESEALED_FROM.into(), json!(opened.key));
    Some(keys.seal(PURPOSE, Value::Object(envelope).to_string().into()))
}
