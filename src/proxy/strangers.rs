//! Finds the lane of a call that brings its own credential, and keeps made-up ones from crowding out real
//! ones.
//!
//! Such a call is paced as its merchant's. Where the call does not show who that is, an earlier call with
//! the same credential may have. Failing that, the credential has a lane of its own.
//!
//! With a caller key, such a call needs no key. It is then a *stranger's* until Clover has accepted its
//! credential. Strangers share one lane, a gate and a little memory, and nothing is remembered of a
//! credential that Clover did not accept.

use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use http::request::Parts;
use http::{Method, Response, StatusCode};

use super::caller::Caller;
use super::download::Download;
use super::error::Error;
use super::outcome::Effort;
use super::send::Call;
use super::tokens::tokens;
use super::{Proxy, guard, target};
use crate::clover::{Pair, merchant_named_by};
use crate::config::Settings;
use crate::merchant::MerchantId;
use crate::pace::{Class, Gate, Lane};
use crate::recent::Recent;
use crate::secret::Fingerprint;
use crate::server::MemoryLimit;
use crate::util::{lock, when_slow};

const AT_ONCE: u32 = 4;
/// More strangers than this, and as many payments, are refused at once, so that they cannot hold every connection open.
const MOST_WAITING: u32 = 256;
/// A call that Clover has not refused by then is real, or slow on purpose. It leaves the gate either way.
const SLOW: Duration = Duration::from_secs(2);
const BODY_MEMORY: usize = 4 * 1024 * 1024;
/// At least this many of the latest accepted credentials are remembered, and at most twice as many.
const REMEMBERED: usize = 50_000;

pub struct Strangers {
    /// The credentials that Clover has accepted or issued, each with its merchant if that is certain.
    accepted: Mutex<Recent<Fingerprint, Option<MerchantId>, REMEMBERED>>,
    gate: Gate,
    waiting: Gate,
    pub body_memory: MemoryLimit,
}

/// What identifies the credentials that a call brings.
#[derive(Clone, Copy)]
pub struct OwnCredential {
    fingerprint: Fingerprint,
    /// Whether there is a caller key, and the call lacks it.
    is_keyless: bool,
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
        self.owner_of(Fingerprint::of(token)).is_some()
    }

    /// Whether the call has no key, and Clover has yet to accept its credential.
    pub fn is_stranger(&self, credential: OwnCredential) -> bool {
        credential.is_keyless && self.owner_of(credential.fingerprint).is_none()
    }

    /// Remembers a pair that the application is being given, so that it is never a stranger's.
    pub fn learn_of(&self, pair: &Pair) {
        for token in pair.access.iter().map(|it| it.expose()).chain([pair.refresh.expose()]) {
            self.accept(Fingerprint::of(token), pair.merchant());
        }
    }

    /// Returns `None` unless Clover has accepted the credential, and otherwise its merchant if that is known.
    fn owner_of(&self, credential: Fingerprint) -> Option<Option<MerchantId>> {
        let mut accepted = lock(&self.accepted);
        accepted.get(credential)?;
        Some(*accepted.touch(credential))
    }

    /// Remembers a credential. A merchant that is known already stays.
    fn accept(&self, credential: Fingerprint, merchant: Option<MerchantId>) {
        let mut accepted = lock(&self.accepted);
        let known = accepted.touch(credential);
        *known = known.or(merchant);
    }
}

impl Proxy {
    /// Sends a call that brings its own credential. `id_range` is where its path has a merchant's id.
    pub(super) async fn send_foreign(
        &self,
        mut call: Call<'_>,
        credential: OwnCredential,
        id_range: Option<Range<usize>>,
        effort: &mut Effort,
    ) -> Result<Response<Download>, Error> {
        let (strangers, settings) = (&self.strangers, call.settings.clone());
        let mut place = None;
        if strangers.is_stranger(credential) && settings.config.limits.enabled {
            // A stranger can name any class, so all but payments count as one.
            let class = if call.class == Class::Payment { call.class } else { Class::Ordinary };
            let _waiting =
                strangers.waiting.enter_within(class, Duration::ZERO).await.ok_or_else(crowded)?;
            let entering = strangers.gate.enter_within(class, settings.config.limits.max_wait.0);
            let entered = call.client.unless_hung_up(entering).await.ok_or(Error::HungUp)?;
            place = Some(entered.ok_or_else(crowded)?);
        }
        // Clover may answer an unknown path, or any OPTIONS, without looking at the credential.
        let is_judged = call.route.is_known() && call.method != Method::OPTIONS;
        let id = id_range.map(|id_range| &call.uri.path()[id_range]);
        let in_path = id
            .filter(|id| !id.eq_ignore_ascii_case(target::CURRENT))
            .and_then(|id| id.parse().ok());
        let by_claim =
            call.own_credentials.iter().find_map(|it| merchant_named_by(it.to_str().ok()?));

        // Another call with the same credential may have been accepted during the wait.
        if strangers.is_stranger(credential) {
            call.lane = Lane::Strangers;
        } else {
            place = None;
            let named = call.caller.merchant().filter(|_| !credential.is_keyless);
            let owner = strangers.owner_of(credential.fingerprint).flatten().or(by_claim).or(named);
            if call.lane != Lane::Notifications {
                call.lane =
                    owner.map_or_else(|| Lane::of_token(credential.fingerprint), Lane::Merchant);
            }
        }

        let reply = when_slow(self.send(&mut call, effort), SLOW, || place = None).await;
        let status = reply.as_ref().map(Response::status);
        if is_judged && status.is_ok_and(|it| it.is_success() || it == StatusCode::PAYMENT_REQUIRED)
        {
            let merchant = in_path.or(by_claim);
            strangers.accept(credential.fingerprint, merchant);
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

impl OwnCredential {
    /// Returns `None` for a call that leaves with a credential of the sidecar's.
    pub fn of(head: &Parts, caller: Caller, settings: &Settings) -> Option<Self> {
        caller.is_foreign().then(|| Self {
            fingerprint: Fingerprint::of(&tokens(head).collect::<Vec<_>>().join("\n")),
            is_keyless: settings
                .caller_key
                .as_ref()
                .is_some_and(|key| !guard::has_key(&head.headers, key)),
        })
    }
}

fn crowded() -> Error {
    Error::busy("too many calls have brought credentials that Clover has yet to accept")
}
