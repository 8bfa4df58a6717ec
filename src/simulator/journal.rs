//! What tests can see afterwards: the latest calls, and counts of all of them.

use std::collections::{HashMap, VecDeque};

use serde::Serialize;

use super::Received;

const MAX_CALLS: usize = 10_000;
const MAX_BODY_BYTES: usize = 64 << 20;

/// Counts of what has happened, in all or for one merchant.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
pub struct Counters {
    /// Calls that arrived, other than to the controls.
    pub calls: u64,
    /// Connections accepted. They belong to no merchant.
    pub connections: u64,
    /// Times that a merchant allowed the app.
    pub consents: u64,
    /// Codes exchanged for a pair.
    pub exchanges: u64,
    /// Refreshes that rotated a pair, whether or not the reply arrived.
    pub refreshes: u64,
    /// Recoveries that issued a pair.
    pub recoveries: u64,
    /// Legacy tokens exchanged for a code.
    pub migrations: u64,
    /// Calls that a token endpoint refused. Faults are not among them.
    pub token_refusals: u64,
    /// Refreshes with a token that the endpoint had seen before.
    pub refresh_tokens_reused: u64,
    /// Calls whose bearer had expired when they arrived.
    pub expired_token_calls: u64,
    /// 429s from the rate limits. Faults are not among them.
    pub rate_limited: u64,
    /// Calls sent although the retry-after of such a 429 had not ended.
    pub calls_inside_retry_after: u64,
    /// The most calls in flight at once, of those that count against the limits.
    pub peak_concurrency: usize,
}

#[derive(Default)]
pub(super) struct Tally {
    total: Counters,
    merchants: HashMap<String, Counters>,
}

impl Tally {
    pub fn count(&mut self, merchant: Option<&str>, add: impl Fn(&mut Counters)) {
        add(&mut self.total);
        if let Some(merchant) = merchant {
            add(self.merchants.entry(merchant.to_owned()).or_default());
        }
    }

    pub fn note_concurrency(&mut self, merchant: Option<&str>, in_all: usize, own: usize) {
        self.total.peak_concurrency = self.total.peak_concurrency.max(in_all);
        if let Some(counters) = merchant.and_then(|merchant| self.merchants.get_mut(merchant)) {
            counters.peak_concurrency = counters.peak_concurrency.max(own);
        }
    }

    pub fn total(&self) -> Counters {
        self.total
    }

    pub fn of(&self, merchant: &str) -> Counters {
        self.merchants.get(merchant).copied().unwrap_or_default()
    }
}

#[derive(Default)]
pub(super) struct Journal {
    calls: VecDeque<Received>,
    body_bytes: usize,
    arrivals: u64,
}

impl Journal {
    /// Numbers a call and keeps a copy, forgetting the oldest to make room.
    pub fn record(&mut self, call: &mut Received) {
        self.arrivals += 1;
        call.sequence = self.arrivals;
        self.body_bytes += call.body.len();
        self.calls.push_back(call.clone());
        while self.calls.len() > MAX_CALLS || self.body_bytes > MAX_BODY_BYTES {
            let Some(oldest) = self.calls.pop_front() else { break };
            self.body_bytes -= oldest.body.len();
        }
    }

    pub fn amend(&mut self, call: &Received, change: impl FnOnce(&mut Received)) {
        if let Ok(index) = self.calls.binary_search_by_key(&call.sequence, |kept| kept.sequence) {
            change(&mut self.calls[index]);
        }
    }

    pub fn calls(&self) -> impl Iterator<Item = &Received> {
        self.calls.iter()
    }

    pub fn clear(&mut self) {
        self.calls.clear();
        self.body_bytes = 0;
    }
}
