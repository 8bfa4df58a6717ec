//! Tells the operator why merchants cannot connect: in the log, in the metrics and in `status`.
//!
//! Any visitor can cause a failure, so the log gets sums, and only the latest cause is remembered. A browser
//! that an ingress never lets back causes none, so those are noticed by counting.

use std::sync::{Arc, Mutex, MutexGuard};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use strum::IntoEnumIterator;

use super::error::{ConsentFailure, Error};
use crate::clock::{UnixMillis, timestamp};
use crate::grant::Grants;
use crate::merchant::MerchantId;
use crate::services::Services;
use crate::util::lock;

/// So many browsers in a row that do not arrive are a sign of a fault. Fewer may be one owner's tabs.
const MOST_UNANSWERED: u64 = 5;
const SHOWN_FOR: UnixMillis = 60 * 60 * 1000;

/// The values of `consents_total`'s label, beside those of [`ConsentFailure`].
const BEGUN: &str = "begun";
const SUCCEEDED: &str = "succeeded";
const UNFINISHED: &str = "unfinished";
const MISROUTED: &str = "misrouted";

pub struct Watch {
    services: Arc<Services>,
    grants: Arc<Grants>,
    /// The failures since the last success: those of consents, and apart from them the requests that were
    /// spoilt on their way, since any scanner sends those.
    failures: Mutex<[Trouble; 2]>,
    /// For each [`Leg`], the browsers that were sent on it since the last one arrived.
    unanswered: Mutex<[Trouble; 2]>,
}

/// A run of failures, with the cause of the latest.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Trouble {
    pub count: u64,
    pub first_at: Timestamp,
    pub last_at: Timestamp,
    pub cause: String,
}

/// A way on which a browser is sent, and from which it should come back to the sidecar.
#[derive(Clone, Copy)]
pub enum Leg {
    /// From another address of the connect listener to `connect.public_url`.
    PublicUrl,
    /// To Clover's page, and from there to the callback.
    Clover,
}

impl Watch {
    pub fn new(services: Arc<Services>, grants: Arc<Grants>) -> Self {
        let watch =
            Self { services, grants, failures: Mutex::default(), unanswered: Mutex::default() };
        let others = [BEGUN, SUCCEEDED, UNFINISHED, MISROUTED];
        ConsentFailure::iter().map(Into::into).chain(others).for_each(|it| watch.count(it, 0));
        watch
    }

    /// Notes a browser that is expected at `url` next.
    pub fn sent_on(&self, leg: Leg, url: &str) {
        let url = url.split('?').next().unwrap_or_default();
        let cause = match leg {
            Leg::PublicUrl => format!(
                "browsers were sent on, and none has arrived at {url}. Check connect.public_url, and that \
                 the ingress passes that path on with its query"
            ),
            Leg::Clover => {
                self.count(BEGUN, 1);
                self.arrived(Leg::PublicUrl);
                format!(
                    "browsers were sent to Clover, and none has come back to {url} on this replica. Unless \
                     they were link previews, or sign-ins that ended on another replica, check that the \
                     ingress passes that path on, and that the app's Site URL covers it"
                )
            }
        };
        let trouble = &mut self.unanswered()[leg as usize];
        self.add(trouble, cause);
        if trouble.count == MOST_UNANSWERED {
            self.count(MISROUTED, 1);
            self.warn(format!("leg {}", leg as usize), trouble.cause.clone(), None);
        }
    }

    /// A browser that has come to the end of this leg has passed those before it too.
    pub fn arrived(&self, leg: Leg) {
        lock(&self.unanswered)[..=leg as usize].fill(Trouble::default());
    }

    pub fn succeeded(&self) {
        self.count(SUCCEEDED, 1);
        *lock(&self.failures) = Default::default();
    }

    /// `merchant` is only what the browser claims.
    pub fn failed(&self, error: &Error, merchant: Option<MerchantId>) {
        let (outcome, cause) = (error.failure().map_or(UNFINISHED, Into::into), error.to_string());
        let kind = <&str>::from(error);
        self.count(outcome, 1);
        // That is the merchant's own choice.
        if matches!(error, Error::Denied) {
            return self.services.tally.note(kind.into(), merchant, move |count, merchants| {
                tracing::info!(count, merchants, cause, "a merchant did not connect");
            });
        }
        self.add(&mut lock(&self.failures)[0], cause.clone());
        self.warn(kind.into(), cause, merchant);
    }

    /// Notes a request that has been spoilt on its way to the connect listener. `cause` has no visitor's text.
    pub fn misrouted(&self, cause: String) {
        self.add(&mut lock(&self.failures)[1], cause.clone());
        self.count(MISROUTED, 1);
        self.warn(cause.clone(), cause, None);
    }

    /// Looks at the path of a request that another of the sidecar's listeners has got.
    pub fn check_stray(&self, path: &str) {
        if path.ends_with("/connect") || path.ends_with("/callback") {
            let cause = "a merchant's link was opened on the proxy or the admin listener; an ingress must \
                 send it to connect.listen, and make no other port public";
            self.misrouted(cause.into());
        }
    }

    /// Returns the troubles of the last [`SHOWN_FOR`].
    pub fn troubles(&self) -> Vec<Trouble> {
        let failures = lock(&self.failures).clone().into_iter().filter(|it| it.count > 0);
        let unanswered = self.unanswered().clone().into_iter();
        let all = failures.chain(unanswered.filter(|it| it.count >= MOST_UNANSWERED));
        all.filter(|it| it.last_at.as_millisecond() + SHOWN_FOR > self.services.clock.wall())
            .collect()
    }

    /// A load balancer may give every callback to another replica, so a new grant there ends a run too.
    fn unanswered(&self) -> MutexGuard<'_, [Trouble; 2]> {
        let (mut runs, begun_at) = (lock(&self.unanswered), self.grants.latest_begun_at());
        runs.iter_mut()
            .filter(|it| it.first_at.as_millisecond() < begun_at)
            .for_each(|it| it.count = 0);
        runs
    }

    fn add(&self, trouble: &mut Trouble, cause: String) {
        let last_at = timestamp(Some(self.services.clock.wall())).unwrap_or_default();
        let first_at = if trouble.count == 0 { last_at } else { trouble.first_at };
        *trouble = Trouble { count: trouble.count + 1, first_at, last_at, cause };
    }

    fn warn(&self, kind: String, cause: String, merchant: Option<MerchantId>) {
        self.services.tally.note(kind, merchant, move |count, merchants| {
            tracing::warn!(count, merchants, cause, "a merchant could not connect");
        });
    }

    fn count(&self, outcome: &'static str, by: u64) {
        self.services.metrics.consents.get_or_create(&[("outcome", outcome)]).inc_by(by);
    }
}
