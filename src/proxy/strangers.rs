//! Keeps made-up credentials from crowding out real ones, where anyone can reach the proxy.
//!
//! With a caller key, a call that brings its own credential needs no key. It is a *stranger's* until
//! Clover has accepted that credential. Strangers share one lane, a gate and a little memory, and
//! nothing is remembered of a credential that Clover did not accept.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use http::request::Parts;
use http::{Method, Response, StatusCode};

use super::caller::Caller;
use super::download::Download;
use super::error::Error;
use super::send::Call;
use super::tokens::tokens;
use super::{Proxy, guard, target};
use crate::clover::{Pair, merchant_named_by};
use crate::config::Settings;
use crate::merchant::MerchantId;
use crate::pace::{Class, Gate, Lane};
use crate::secret::Fingerprint;
use crate::server::MemoryLimit;
use crate::util::{lock, when_slow};

const AT_ONCE: u32 = 4;
/// More strangers than this are refused at once, so that they cannot hold every connection open.
const MOST_WAITING: u32 = 256;
/// A call that Clover has not refused by then is real, or slow on purpose. It leaves the gate either way.
const SLOW: Duration = Duration::from_secs(2);
const BODY_MEMORY: usize = 4 * 1024 * 1024;
/// At least this many of the latest accepted credentials are remembered, and at most twice as many.
const REMEMBERED: usize = 50_000;

pub struct Strangers {
    accepted: Mutex<Accepted>,
    gate: Gate,
    waiting: Gate,
    pub body_memory: MemoryLimit,
}

/// The credentials that Clover has accepted or issued, each with its merchant if that is certain.
#[derive(Default)]
struct Accepted {
    recent: HashMap<Fingerprint, Option<MerchantId>>,
    /// What `recent` held when it was last full.
    earlier: HashMap<Fingerprint, Option<MerchantId>>,
}

impl Default for Strangers {
    fn default() -> Self {
        Self {
            accepted: Mutex::default(),
            gate: Gate::new(AT_ONCE),
            waiting: Gate::new(MOST_WAITING),
            body_memory: MemoryLimit::of(BODY_MEMORY),
        }
    }
}

impl Strangers {
    pub fn knows(&self, token: &str) -> bool {
        self.lane_of(Fingerprint::of(token)).is_some()
    }

    /// Returns the lane of a credential that Clover has accepted.
    pub fn lane_of(&self, credential: Fingerprint) -> Option<Lane> {
        let mut accepted = lock(&self.accepted);
        let merchant = *accepted.recent.get(&credential).or(accepted.earlier.get(&credential))?;
        accepted.add(credential, merchant);
        Some(merchant.map_or(Lane::Unnamed, Lane::Merchant))
    }

    /// Remembers a pair that the application is being given, so that it is never a stranger's.
    pub fn learn_of(&self, pair: &Pair, settings: &Settings) {
        if settings.caller_key.is_some() {
            let mut accepted = lock(&self.accepted);
            for token in pair.access.iter().map(|it| it.expose()).chain([pair.refresh.expose()]) {
                accepted.add(Fingerprint::of(token), pair.merchant());
            }
        }
    }
}

impl Accepted {
    /// A merchant that is known already stays.
    fn add(&mut self, credential: Fingerprint, merchant: Option<MerchantId>) {
        if self.recent.len() >= REMEMBERED {
            self.earlier = std::mem::take(&mut self.recent);
        }
        let known = self.recent.entry(credential).or_default();
        *known = known.or(merchant);
    }
}

impl Proxy {
    /// Sends a call that has no caller key, in the lane that Clover's earlier answers have earned its
    /// credential. `id_range` is where its path has a merchant's id.
    pub(super) async fn send_without_key(
        &self,
        mut call: Call<'_>,
        credential: Fingerprint,
        id_range: Option<Range<usize>>,
    ) -> Result<Response<Download>, Error> {
        let (strangers, settings) = (&self.strangers, call.settings.clone());
        let mut place = None;
        if strangers.lane_of(credential).is_none() && settings.config.limits.enabled {
            // A stranger can name any class, so all but payments count as one.
            let class = if call.class == Class::Payment { call.class } else { Class::Ordinary };
            let _waiting =
                strangers.waiting.enter_within(class, Duration::ZERO).await.ok_or_else(crowded)?;
            let entering = strangers.gate.enter_within(class, settings.config.limits.max_wait.0);
            let entered = call.client.unless_hung_up(entering).await.ok_or(Error::HungUp)?;
            place = Some(entered.ok_or_else(crowded)?);
        }
        // Another call with the same credential may have been accepted during the wait.
        let lane = strangers.lane_of(credential);
        place.take_if(|_| lane.is_some());
        call.lane = lane.unwrap_or(Lane::Strangers);
        // Clover may answer an unknown path, or any OPTIONS, without looking at the credential.
        let is_judged = call.route.is_known() && call.method != Method::OPTIONS;
        let id = id_range.map(|id_range| &call.uri.path()[id_range]);
        let in_path = id
            .filter(|id| !id.eq_ignore_ascii_case(target::CURRENT))
            .and_then(|id| id.parse().ok());
        let by_claim =
            call.own_credentials.iter().find_map(|it| merchant_named_by(it.to_str().ok()?));

        let reply = when_slow(self.send(&mut call), SLOW, || place = None).await;
        let status = reply.as_ref().map(Response::status);
        if is_judged && status.is_ok_and(|it| it.is_success() || it == StatusCode::PAYMENT_REQUIRED)
        {
            let merchant = in_path.or(by_claim);
            lock(&strangers.accepted).add(credential, merchant);
            // Clover has counted the call as that merchant's, whichever lane it left in.
            if let Some(merchant) = merchant.filter(|it| call.lane != Lane::Merchant(*it)) {
                self.services.pacer.count_in_lane(merchant);
            }
        } else if let Some(place) = place {
            place.hold_back(settings.config.connect.exchanges_per_second);
        }
        reply
    }
}

/// Returns what identifies the credentials of a call that needs [`Proxy::send_without_key`].
pub fn keyless_credential(
    head: &Parts,
    caller: Caller,
    settings: &Settings,
) -> Option<Fingerprint> {
    let key = settings.caller_key.as_ref().filter(|_| caller.is_foreign())?;
    let all = || tokens(head).collect::<Vec<_>>().join("\n");
    (!guard::has_key(&head.headers, key)).then(|| Fingerprint::of(&all()))
}

fn crowded() -> Error {
    Error::busy("too many calls have brought credentials that Clover has yet to accept")
}
