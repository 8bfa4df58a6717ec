//! Clover and the store, reduced to what the lifecycle can tell apart.

use std::collections::HashSet;

use crate::clock::UnixMillis;
use crate::clover::Pair;
use crate::grant::record::{Grant, OauthRequest, Record, Tokens};
use crate::oauth::OauthError;
use crate::store::{Stored, Version};

/// One grant's chain of refresh tokens.
pub struct FakeClover {
    pub access_life: i64,
    pub refresh_life: Option<i64>,
    issued: u32,
    live: String,
    recovery: String,
}

impl Default for FakeClover {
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

impl FakeClover {
    pub fn answer(&mut self, call: &OauthRequest, now: UnixMillis) -> Result<Pair, OauthError> {
        match call {
            OauthRequest::Refresh(token) if token.expose() == self.live => {
                self.recovery = self.live.clone()
            }
            OauthRequest::Recovery(token) if token.expose() == self.recovery => {}
            _ => return Err(OauthError::Refused),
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
pub struct FakeStore {
    stored: Option<Stored<Record>>,
    writes: u64,
    refresh_tokens: HashSet<String>,
}

impl FakeStore {
    pub fn holding(pair: Pair) -> Self {
        let mut storage = Self::default();
        let grant = Grant::begin(None, Tokens::Pair { pair, spent: None }, 0);
        storage.write(None, Record { grant, lease: None });
        storage
    }

    pub fn read(&self) -> Option<Stored<Record>> {
        self.stored.clone()
    }

    pub fn write(&mut self, expected: Option<Version>, record: Record) -> Option<Version> {
        if self.stored.as_ref().map(|stored| stored.version) != expected {
            return None;
        }
        self.writes += 1;
        let version = Version::of(&self.writes.to_le_bytes());
        self.refresh_tokens.extend(record.grant.pair().map(|pair| pair.refresh.expose().into()));
        self.stored = Some(Stored { version, record: Ok(record), by_older_key: false });
        Some(version)
    }

    pub fn has_held(&self, refresh_token: &str) -> bool {
        self.refresh_tokens.contains(refresh_token)
    }
}
