//! Clover and the store, reduced to what the lifecycle can tell apart.

use std::collections::HashSet;

use crate::clock::UnixMillis;
use crate::clover::{Failure, Pair};
use crate::grant::record::{Call, Grant, Record, Tokens};
use crate::store::{Stamp, Stored};

/// One grant's chain of refresh tokens.
pub struct Clover {
    pub access_life: i64,
    pub refresh_life: Option<i64>,
    issued: u32,
    live: String,
    recovery: String,
}

impl Default for Clover {
    fn default() -> Self {
        Self {
            access_life: 10_000,
            refresh_life: None,
            issued: 0,
            live: String::new(),
            recovery: String::new(),
        }
    }
}

impl Clover {
    pub fn answer(&mut self, call: &Call, now: UnixMillis) -> Result<Pair, Failure> {
        match call {
            Call::Refresh(token) if token.expose() == self.live => {
                self.recovery = self.live.clone()
            }
            Call::Recover(token) if token.expose() == self.recovery => {}
            _ => return Err(Failure::Refused),
        }
        Ok(self.issue(now))
    }

    /// Kills the pair before it.
    pub fn issue(&mut self, now: UnixMillis) -> Pair {
        self.issued += 1;
        self.live = format!("refresh-{}", self.issued);
        Pair {
            access: format!("access-{}", self.issued).parse().unwrap(),
            refresh: self.live.parse().unwrap(),
            issued_at: now,
            access_expires_at: now + self.access_life,
            refresh_expires_at: self.refresh_life.map(|life| now + life),
        }
    }

    pub fn live(&self) -> &str {
        &self.live
    }
}

/// One record, with compare-and-swap.
#[derive(Default)]
pub struct Storage {
    stored: Option<Stored<Record>>,
    writes: u64,
    refresh_tokens: HashSet<String>,
}

impl Storage {
    pub fn holding(pair: Pair) -> Self {
        let mut storage = Self::default();
        let grant = Grant::begin(None, Tokens::Pair { pair, spent: None }, 0);
        storage.write(None, Record { grant, lease: None });
        storage
    }

    pub fn read(&self) -> Option<Stored<Record>> {
        self.stored.clone()
    }

    pub fn write(&mut self, expected: Option<Stamp>, record: Record) -> Option<Stamp> {
        if self.stored.as_ref().map(|stored| stored.stamp) != expected {
            return None;
        }
        self.writes += 1;
        let stamp = Stamp::of(&self.writes.to_le_bytes());
        self.refresh_tokens.extend(record.grant.pair().map(|pair| pair.refresh.expose().into()));
        self.stored = Some(Stored { stamp, record: Ok(record), by_older_key: false });
        Some(stamp)
    }

    pub fn has_held(&self, refresh_token: &str) -> bool {
        self.refresh_tokens.contains(refresh_token)
    }
}
