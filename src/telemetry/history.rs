//! What this process remembers of each merchant's calls, for `status`. Its memory has a fixed bound,
//! whatever the number of merchants.

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Mutex};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::clock::{UnixMillis, timestamp};
use crate::merchant::MerchantId;
use crate::recent::Recent;
use crate::util::lock;

/// The outcomes of at least this many merchants' calls are remembered, and at most of twice as many.
const MERCHANTS: usize = 3500;
/// How many failed writes are kept in all, and how many failed reads.
const FAILED_CALLS: usize = 1000;
/// How many of each of those may be one merchant's, so that its flood pushes out nobody else's.
const FAILED_CALLS_EACH: usize = 10;
/// A merchant's calls are *failing* if at least this many of the last ten have failed, which is at least
/// half of them, and one within [`FAILING_FOR`].
const FAILING: u32 = 3;
const FAILING_FOR: UnixMillis = 15 * 60 * 1000;

#[derive(Default)]
pub struct History {
    activity: Mutex<Recent<MerchantId, Activity, MERCHANTS>>,
    /// The failed reads, and the failed writes, oldest first. Reads cannot push a charge out.
    failed: Mutex<[FailedCalls; 2]>,
}

type FailedCalls = VecDeque<(MerchantId, Arc<FailedCall>)>;

/// The outcomes of one merchant's latest calls. A time is 0 until it is known.
#[derive(Clone, Copy, Default)]
struct Activity {
    /// It has a bit for each call, which is set for a failure. The lowest is the latest.
    failures: u64,
    count: u32,
    succeeded_at: UnixMillis,
    failed_at: UnixMillis,
    token_accepted_at: UnixMillis,
}

/// How a merchant's latest calls went, up to 64 of them.
#[derive(Clone, Serialize, Deserialize)]
pub struct RecentCalls {
    pub succeeded: u32,
    pub failed: u32,
    /// Whether enough of them have failed lately to need attention.
    pub failing: bool,
    pub last_success_at: Option<Timestamp>,
    pub last_failure_at: Option<Timestamp>,
    /// When a call last succeeded with the merchant's token that the sidecar holds.
    #[serde(skip)]
    pub token_accepted_at: Option<Timestamp>,
}

/// A call that failed, or whose outcome the caller did not learn. It holds no body, no text of Clover's,
/// no query and no credential.
#[derive(Clone, Serialize, Deserialize)]
pub struct FailedCall {
    /// The reply had it in `Clover-Sidecar-Request-Id`.
    pub id: String,
    /// When the call came.
    pub at: Timestamp,
    /// This and the path are `None` for a request that could not be read.
    pub method: Option<String>,
    pub path: Option<String>,
    pub status: u16,
    /// The sidecar's own code for what went wrong. It is `None` if the failure is simply Clover's reply.
    pub error: Option<String>,
    /// The sidecar's own words on the failure.
    pub cause: Option<String>,
    pub clover_code: Option<String>,
    pub clover_request_id: Option<String>,
    pub idempotency_key: Option<String>,
    /// How many times it was sent to Clover.
    pub sendings: u32,
    pub queued_millis: u64,
    pub millis: u64,
    /// It is `None` for a read.
    pub clover_acted: Option<Acted>,
}

/// Whether Clover has carried a write out.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Acted {
    No,
    Maybe,
    Yes,
}

impl History {
    /// `with_token` says whether the call carried the merchant's token that the sidecar holds.
    pub fn note_success(&self, merchant: MerchantId, with_token: bool, now: UnixMillis) {
        let mut all = lock(&self.activity);
        let activity = all.touch(merchant);
        activity.add(false);
        activity.succeeded_at = now;
        if with_token {
            activity.token_accepted_at = now;
        }
    }

    pub fn note_failure(&self, merchant: MerchantId, call: Arc<FailedCall>, now: UnixMillis) {
        let (mut all, mut failed) = (lock(&self.activity), lock(&self.failed));
        let activity = all.touch(merchant);
        activity.add(true);
        activity.failed_at = now;

        let calls = &mut failed[usize::from(call.clover_acted.is_some())];
        let mut own = (0..calls.len()).rev().filter(|&index| calls[index].0 == merchant);
        let oldest = (calls.len() == FAILED_CALLS).then_some(0);
        if let Some(index) = own.nth(FAILED_CALLS_EACH - 1).or(oldest) {
            calls.remove(index);
        }
        calls.push_back((merchant, call));
    }

    /// Returns `None` if no call of the merchant's is remembered.
    pub fn recent_calls(&self, merchant: MerchantId, now: UnixMillis) -> Option<RecentCalls> {
        let it = *lock(&self.activity).get(merchant)?;
        let time = |at| timestamp(Some(at).filter(|at| *at > 0));
        let of_last_ten = (it.failures % (1 << 10)).count_ones();
        Some(RecentCalls {
            succeeded: it.count - it.failures.count_ones(),
            failed: it.failures.count_ones(),
            failing: of_last_ten >= FAILING.max(it.count.min(10).div_ceil(2))
                && now - it.failed_at < FAILING_FOR,
            last_success_at: time(it.succeeded_at),
            last_failure_at: time(it.failed_at),
            token_accepted_at: time(it.token_accepted_at),
        })
    }

    /// Returns the merchants with a write since that time which Clover may have carried out unbeknown to
    /// the caller.
    pub fn with_unknown_outcomes(&self, since: Timestamp) -> Vec<MerchantId> {
        let [_, writes] = &*lock(&self.failed);
        let unknown =
            writes.iter().filter(|(_, it)| it.at > since && it.clover_acted != Some(Acted::No));
        Vec::from_iter(BTreeSet::from_iter(unknown.map(|(merchant, _)| *merchant)))
    }

    /// Returns the merchant's last failed writes and then its last failed reads, each with the latest first.
    pub fn failed_calls(&self, merchant: MerchantId) -> Vec<FailedCall> {
        let failed = lock(&self.failed);
        let own = failed.iter().flatten().rev().filter(|(id, _)| *id == merchant);
        own.map(|(_, call)| FailedCall::clone(call)).collect()
    }
}

impl Activity {
    fn add(&mut self, has_failed: bool) {
        self.failures = self.failures << 1 | u64::from(has_failed);
        self.count = u64::BITS.min(self.count + 1);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn fail(history: &History, merchant: &str, clover_acted: Option<Acted>, now: UnixMillis) {
        let call = json!({
            "id": now.to_string(), "at": timestamp(Some(now)), "status": 500, "sendings": 1,
            "queued_millis": 0, "millis": 0, "clover_acted": clover_acted,
        });
        let call = Arc::new(serde_json::from_value(call).unwrap());
        history.note_failure(merchant.parse().unwrap(), call, now);
    }

    #[test]
    fn a_failed_write_outlasts_any_reads_and_one_merchants_flood_within_a_fixed_bound() {
        let history = History::default();
        fail(&history, "SHOP", Some(Acted::No), 1);
        for n in 2..10_000 {
            fail(&history, "SHOP", None, n);
            fail(&history, &format!("OTHER{n}"), None, n);
            fail(&history, "FLOOD", Some(Acted::Maybe), n);
        }
        let ids = history.failed_calls("SHOP".parse().unwrap()).into_iter().map(|call| call.id);
        let expected = [1].into_iter().chain((9990..10_000).rev()).map(|n| n.to_string());
        assert_eq!(Vec::from_iter(ids), Vec::from_iter(expected));
        assert_eq!(lock(&history.failed).each_ref().map(VecDeque::len), [FAILED_CALLS, 11]);
    }

    #[test]
    fn calls_are_failing_from_the_third_failure_until_they_succeed_or_time_passes() {
        let (history, shop) = (History::default(), "SHOP".parse().unwrap());
        let is_failing = |now| history.recent_calls(shop, now).unwrap().failing;
        for expected in [false, false, true] {
            fail(&history, "SHOP", None, 1);
            assert_eq!(is_failing(1), expected);
        }
        assert!(is_failing(FAILING_FOR) && !is_failing(FAILING_FOR + 1));
        for successes in 1..100 {
            history.note_success(shop, true, 2);
            assert_eq!(is_failing(2), successes <= 3);
        }
        let calls = history.recent_calls(shop, 2).unwrap();
        assert_eq!((calls.succeeded, calls.failed), (64, 0));
    }
}
