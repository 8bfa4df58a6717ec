//! The store that dies with the process.

use std::collections::HashMap;
use std::sync::Mutex;

use async_trait::async_trait;

use super::backend::of_merchants;
use super::{Backend, Error, Listing, RecordKey, Version};
use crate::util::lock;

#[derive(Default)]
pub struct Memory(Mutex<HashMap<RecordKey, Vec<u8>>>);

#[async_trait]
impl Backend for Memory {
    fn is_shared(&self) -> bool {
        false
    }

    async fn get(&self, key: RecordKey) -> Result<Option<Vec<u8>>, Error> {
        Ok(lock(&self.0).get(&key).cloned())
    }

    async fn swap(
        &self,
        key: RecordKey,
        expected: Option<Version>,
        sealed: Vec<u8>,
    ) -> Result<bool, Error> {
        let mut records = lock(&self.0);
        let is_expected = records.get(&key).map(|old| Version::of(old)) == expected;
        if is_expected {
            records.insert(key, sealed);
        }
        Ok(is_expected)
    }

    async fn remove(&self, keys: Vec<RecordKey>) -> Result<usize, Error> {
        lock(&self.0).retain(|key, _| !keys.contains(key));
        Ok(0)
    }

    async fn list(&self) -> Result<Listing, Error> {
        Ok(of_merchants(lock(&self.0).clone()))
    }
}
