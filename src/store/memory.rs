//! The store that dies with the process.

use std::collections::HashMap;
use std::sync::Mutex;

use futures_util::future::BoxFuture;

use super::{Backend, Error, Listing, RecordKey, Version, of_merchants};
use crate::util::lock;

#[derive(Default)]
pub struct Memory(Mutex<HashMap<RecordKey, Vec<u8>>>);

impl Backend for Memory {
    fn is_shared(&self) -> bool {
        false
    }

    fn get(&self, key: RecordKey) -> BoxFuture<'_, Result<Option<Vec<u8>>, Error>> {
        Box::pin(async move { Ok(lock(&self.0).get(&key).cloned()) })
    }

    fn swap(
        &self,
        key: RecordKey,
        expected: Option<Version>,
        sealed: Vec<u8>,
    ) -> BoxFuture<'_, Result<bool, Error>> {
        Box::pin(async move {
            let mut records = lock(&self.0);
            let is_expected = records.get(&key).map(|old| Version::of(old)) == expected;
            if is_expected {
                records.insert(key, sealed);
            }
            Ok(is_expected)
        })
    }

    fn remove(&self, keys: Vec<RecordKey>) -> BoxFuture<'_, Result<usize, Error>> {
        lock(&self.0).retain(|key, _| !keys.contains(key));
        Box::pin(async { Ok(0) })
    }

    fn list(&self) -> BoxFuture<'_, Result<Listing, Error>> {
        Box::pin(async move { Ok(of_merchants(lock(&self.0).clone())) })
    }
}
