//! Keeps apart the records of several apps that share one Redis database.
//!
//! A record is a field of the common hash, [`GRANTS`], which is where every release looks for it. Only
//! if another app has that field already does the record go in a hash of this app's own. An app's second
//! region keeps all its records in such a hash.
//!
//! Whose a field is stands in the record, but the apps may have different keys. So [`OWNERS`] says it
//! in the clear. A record that is not listed there, and that our keys do not open, counts as ours,
//! because a wrong key must never look like an empty store.

use std::collections::HashMap;

use super::Redis;
use crate::store::{Error, RecordKey, app_of};

pub const GRANTS: &str = "clover-sidecar:grants";
/// The braces put a key in the same slot of a cluster as [`GRANTS`], so that one script can write both.
pub const OWNERS: &str = "clover-sidecar:{clover-sidecar:grants}:owners";

type Value = Option<Vec<u8>>;

impl Redis {
    /// Returns the hash in which this app's record belongs, and the record if there is one.
    pub(super) async fn find(&self, key: RecordKey) -> Result<(String, Value), Error> {
        let own_hash = self.own_hash();
        let mut all = redis::pipe();
        // The owner is read last, since it is written together with the record.
        for hash in [&own_hash, GRANTS, OWNERS] {
            all.cmd("HGET").arg(hash).arg(key.as_str());
        }
        let read = async |mut redis| all.query_async(&mut redis).await;
        let (own, common, owner): (Value, Value, Value) = self.run(read).await?;
        let is_common = own.is_none()
            && !matches!(key, RecordKey::RollCall | RecordKey::Claim)
            && self.is_ours(common.as_deref(), owner.as_deref());
        Ok(if is_common { (GRANTS.into(), common) } else { (own_hash, own) })
    }

    /// Returns all of this app's records. It also lists the owner of each that an older release wrote.
    pub(super) async fn find_all(&self) -> Result<HashMap<RecordKey, Vec<u8>>, Error> {
        let mut records = self.scan(GRANTS).await?;
        let owners = self.scan(OWNERS).await?;
        let unlisted = records.iter().filter(|(key, _)| !owners.contains_key(key));
        let unlisted: Vec<_> = unlisted
            .filter_map(|(key, sealed)| Some((key.as_str(), self.app_of(sealed)?)))
            .collect();
        if !unlisted.is_empty() {
            let list = redis::cmd("HSET").arg(OWNERS).arg(&unlisted).clone();
            // A Redis that takes no write can still be read, and the next audit tries again.
            let _ = self.run(async |mut redis| list.exec_async(&mut redis).await).await;
        }
        records
            .retain(|key, sealed| self.is_ours(Some(sealed), owners.get(key).map(Vec::as_slice)));
        records.extend(self.scan(&self.own_hash()).await?);
        Ok(records)
    }

    /// Deletes the records that are known to be this app's. Any other in the common hash is listed as
    /// nobody's, which hides it from every sidecar that cannot open it. Returns how many those are.
    pub(super) async fn remove_or_disown(&self, keys: Vec<RecordKey>) -> Result<usize, Error> {
        let (owners, own) = (self.scan(OWNERS).await?, self.scan(&self.own_hash()).await?);
        let (mut all, mut disowned) = (redis::pipe(), 0);
        for key in keys {
            let field = key.as_str();
            if own.contains_key(&key) {
                all.cmd("HDEL").arg(self.own_hash()).arg(field);
            } else if owners.contains_key(&key) {
                all.cmd("HDEL").arg(GRANTS).arg(field).cmd("HDEL").arg(OWNERS).arg(field);
            } else {
                all.cmd("HSET").arg(OWNERS).arg(field).arg("");
                disowned += 1;
            }
        }
        if !all.is_empty() {
            self.run(async |mut redis| all.exec_async(&mut redis).await).await?;
        }
        Ok(disowned)
    }

    /// Returns the app whose record this is, if our keys open it.
    pub(super) fn app_of(&self, sealed: &[u8]) -> Option<String> {
        app_of(self.settings.load().keys.as_ref()?, sealed)
    }

    fn is_ours(&self, sealed: Option<&[u8]>, listed_owner: Option<&[u8]>) -> bool {
        let name = self.tenant.name();
        let is_open_to_us = listed_owner.is_none() && !self.tenant.is_apart();
        listed_owner == Some(name.as_bytes())
            || sealed.and_then(|it| self.app_of(it)).map_or(is_open_to_us, |app| app == name)
    }

    fn own_hash(&self) -> String {
        format!("clover-sidecar:{{{GRANTS}}}:app:{}", self.tenant.name())
    }

    async fn scan(&self, hash: &str) -> Result<HashMap<RecordKey, Vec<u8>>, Error> {
        let (mut fields, mut cursor) = (HashMap::new(), 0_u64);
        loop {
            let scan = redis::cmd("HSCAN").arg(hash).arg(cursor).arg("COUNT").arg(500).clone();
            let scan = async |mut redis| scan.query_async(&mut redis).await;
            let (next, page): (u64, HashMap<Vec<u8>, Vec<u8>>) = self.run(scan).await?;
            fields.extend(page.into_iter().filter_map(|(key, value)| Some((parse(&key)?, value))));
            if next == 0 {
                return Ok(fields);
            }
            cursor = next;
        }
    }
}

pub fn parse(field: &[u8]) -> Option<RecordKey> {
    str::from_utf8(field).ok()?.parse().ok()
}
