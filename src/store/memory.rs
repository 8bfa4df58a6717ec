//! The store that dies with the process.

use std::collections::HashMap;
use std::sync::Mutex;

use futures_util::future::BoxFuture;

use super::{Backend, Error, Listing, Version};
use crate::merchant::MerchantId;
use crate::util::lock;

#[derive(Default)]
pub struct Memory(Mutex<HashMap<MerchantId, Vec<u8>>>);

impl Backend for Memory {
    fn is_shared(&self) -> bool {
        false
    }

    fn get(&self, merchant: MerchantId) -> BoxFuture<'_, Result<Option<Vec<u8>>, Error>> {
        Box::pin(async move { Ok(lock(&self.0).get(&merchant).cloned()) })
    }

    fn swap(
        &self,
        merchant: MerchantId,
        expected: Option<Version>,
        sealed: Vec<u8>,
    ) -> BoxFuture<'_, Result<bool, Error>> {
        Box::pin(async move {
            let mut records = lock(&self.0);
            let is_expected = records.get(&merchant).map(|old| Version::of(old)) == expected;
            if is_expected {
                records.insert(merchant, sealed);
            }
            Ok(is_expected)
        })
    }

    fn list(&self) -> BoxFuture<'_, Result<Listing, Error>> {
        Box::pin(async move { Ok(lock(&self.0).clone().into_iter().collect()) })
    }
}
