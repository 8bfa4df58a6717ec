//! Answers a browser that has come back from Clover. The page says what has become of the merchant, which
//! one callback need not show: another tab, an earlier approval or another replica may have connected it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::request::PageRequest;
use super::{Connect, NO_QUERY, pages};
use crate::clock::UnixMillis;
use crate::consent::{Attempt, Callback, Confirmed, Error, Naming};
use crate::custody::Purpose;
use crate::grant::State;
use crate::merchant::MerchantId;
use crate::server::page::{Reply, redirect};
use crate::util::within;

/// The parameter of a page that waits, which holds a [`Wait`].
pub const WAITING: &str = "waiting";
const SEALED_AS: &str = "clover-sidecar wait";
/// How long one request waits for the exchange. It is far below any ingress's timeout.
const PATIENCE: Duration = Duration::from_secs(8);
/// How long the pages wait in all. Clover's reply is awaited for five minutes.
const LONGEST_WAIT: UnixMillis = 6 * 60 * 1000;

/// A browser's wait for the end of its attempt. It is sealed, so that nobody can ask about another merchant.
#[derive(Serialize, Deserialize)]
struct Wait {
    state: String,
    /// The merchant that the callback named.
    named: Option<MerchantId>,
    since: UnixMillis,
}

impl Connect {
    /// `parameters` are those of the query or, in the implicit flow, of the form.
    pub(super) async fn callback(&self, parameters: &str, request: &PageRequest<'_>) -> Reply {
        let (callback, jar) = (Callback::parse(parameters), request.jar());
        let named = callback.merchant;
        if parameters.is_empty() && jar.has_tickets() {
            self.consent.watch.misrouted(NO_QUERY.into());
            return pages::bad_link(&self.services.urls.link(None, false));
        }
        // Anyone could have put a code here, so it is never exchanged.
        if callback.state.is_none() && !callback.is_denial {
            return self.launch(named, request).await;
        }
        let ticket = callback.state.as_deref().and_then(|state| jar.ticket(state));
        let attempt = self.consent.open(ticket, callback.state.as_deref()).ok();
        let result = match attempt.as_ref().and_then(|attempt| attempt.receipt_for(&callback)) {
            Some(confirmed) => Ok(confirmed),
            None => {
                let finishing = self.consent.finish(ticket, callback, self.naming());
                within(PATIENCE, finishing).await.unwrap_or(Err(Error::Slow))
            }
        };
        match (attempt, result) {
            (Some(attempt), result) => {
                let wait =
                    Wait { state: attempt.state.clone(), named, since: self.services.clock.wall() };
                self.conclude(attempt, Some(result), wait, request).await
            }
            (None, result) => {
                self.failure(&result.err().unwrap_or(Error::NoTicket), Purpose::Launch, named)
            }
        }
    }

    /// Answers the reload of a page that waits. Its address has no code, so it starts nothing on any replica.
    pub(super) async fn keep_waiting(&self, wait: &str, request: &PageRequest<'_>) -> Reply {
        let Some(wait) = self.services.store.keys().open_text::<Wait>(SEALED_AS, wait) else {
            return self.failure(&Error::Unopened, Purpose::Launch, None);
        };
        let attempt = match self.consent.open(request.jar().ticket(&wait.state), Some(&wait.state))
        {
            Ok(attempt) => attempt,
            Err(error) => return self.failure(&error, Purpose::Launch, wait.named),
        };
        let rejoined = within(PATIENCE, self.consent.rejoin(&attempt, self.naming())).await;
        self.conclude(attempt, rejoined.unwrap_or(Some(Err(Error::Slow))), wait, request).await
    }

    /// `result` is `None` if the exchange runs on another replica.
    async fn conclude(
        &self,
        mut attempt: Attempt,
        result: Option<Result<Confirmed, Error>>,
        wait: Wait,
        request: &PageRequest<'_>,
    ) -> Reply {
        let earlier = self.consent.owner_of(&attempt);
        let merchant = wait.named.or(earlier).or(attempt.merchant);
        let again = self.services.urls.link(merchant, attempt.purpose == Purpose::Connect);
        // Another replica may have spent this code, or an earlier one. Only a code that has passed the gate
        // leads to that question, which limits how often a visitor can ask it.
        let may_be_elsewhere = matches!(
            result,
            None | Some(Err(Error::Refused | Error::Clover(_) | Error::NotActedOn(_)))
        );
        let error = match result {
            Some(Ok(confirmed)) => {
                let reply =
                    self.success(confirmed.merchant, confirmed.employee_id.as_deref()).await;
                attempt.connected = Some(confirmed);
                let jar = request.jar();
                return jar.forget_launches(jar.keep_ticket(
                    reply,
                    &attempt.state,
                    &self.consent.seal(&attempt),
                ));
            }
            Some(Err(Error::AnotherMerchant)) => return redirect(&again),
            Some(Err(error)) => error,
            None => Error::Slow,
        };
        let may_wait = self.services.clock.wall() < wait.since + LONGEST_WAIT;
        match merchant {
            Some(id) if may_be_elsewhere && self.has_connected_during(&attempt, id).await => {
                self.success(id, None).await
            }
            _ if matches!(error, Error::Slow | Error::Unsaved(_)) && may_wait => {
                let wait = self.services.store.keys().seal_as_text(SEALED_AS, &wait);
                pages::waiting(
                    &format!("{}?{WAITING}={wait}", self.services.urls.redirect_uri()),
                    &again,
                )
            }
            Some(id) if earlier == merchant && !self.has_ended(id).await => {
                self.success(id, None).await
            }
            _ => self.failure(&error, attempt.purpose, merchant),
        }
    }

    /// Whether the merchant's grant began during the attempt, and is stored. Any visitor can have an attempt,
    /// so this tells nothing of a grant that is older.
    async fn has_connected_during(&self, attempt: &Attempt, merchant: MerchantId) -> bool {
        self.grants.wake().await;
        let is_current = self.services.clock.wall() < attempt.expires_at + LONGEST_WAIT;
        self.grants.known_summary(merchant).is_some_and(|it| {
            is_current
                && it.has_usable_token()
                && !it.is_unsaved
                && it.connected_at > Some(attempt.began_at())
        })
    }

    /// Whether the merchant has no grant, or one that Clover has refused. This replica may not have heard of
    /// a new one, so the store has the last word.
    async fn has_ended(&self, merchant: MerchantId) -> bool {
        let has_ended =
            || matches!(self.grants.view(merchant).state, None | Some(State::ConsentRequired));
        // While the store is away, a merchant that this replica has never heard of is taken at the receipt's word.
        has_ended()
            && match self.grants.catch_up(merchant).await {
                Ok(()) => has_ended(),
                Err(_) => self.grants.view(merchant).grant.begun_at > 0,
            }
    }

    /// Answers a browser whose attempt has succeeded, perhaps some time ago.
    async fn success(&self, merchant: MerchantId, employee: Option<&str>) -> Reply {
        if self.has_ended(merchant).await {
            return pages::ended(&self.services.urls.link(Some(merchant), false));
        }
        let Some(mut url) = self.services.settings.load().config.connect.success_url.clone() else {
            return pages::connected(merchant);
        };
        url.0.query_pairs_mut().append_pair("merchant_id", merchant.as_str());
        if let Some(employee) = employee {
            url.0.query_pairs_mut().append_pair("employee_id", employee);
        }
        redirect(url.0.as_str())
    }

    fn naming(&self) -> Naming {
        match self.services.settings.load().config.connect.success_url {
            Some(_) => Naming::MerchantAndEmployee,
            None => Naming::Merchant,
        }
    }
}
