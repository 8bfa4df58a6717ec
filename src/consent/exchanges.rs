//! The exchanges that this replica has run lately, so that a repeat of a callback spends nothing again.
//!
//! Only a code that has passed the gate for codes stays here, which bounds how many there are.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::HeaderValue;

use super::attempt::ATTEMPT_SECONDS;
use super::error::Error;
use super::watch::Watch;
use crate::clock::UnixMillis;
use crate::custody::{Approval, Custody, Purpose, Visit};
use crate::intake::Fresh;
use crate::merchant::MerchantId;
use crate::secret::Fingerprint;
use crate::util::{lock, when_slow};

/// An exchange that is running or has finished. Any number of repeats can wait for it.
pub type Running = Shared<BoxFuture<'static, Result<Arc<Redeemed>, Error>>>;

pub struct Exchanges {
    custody: Arc<Custody>,
    watch: Arc<Watch>,
    /// Each attempt's exchanges by its state, with the latest last.
    by_state: Mutex<HashMap<String, Vec<Exchange>>>,
}

struct Exchange {
    code: Fingerprint,
    forget_at: UnixMillis,
    running: Running,
    /// This is set once the exchange has succeeded.
    owner: Option<MerchantId>,
    /// This is set after a failure that may pass. A repeat goes on from there.
    interrupted: Option<Visit>,
}

/// An attempt whose code is spent. What is left to do can be repeated until it succeeds.
pub struct Redeemed {
    pub purpose: Purpose,
    pub merchant: MerchantId,
    pub code: Fingerprint,
    pub employee: tokio::sync::Mutex<Employee>,
}

pub enum Employee {
    /// Clover has yet to say whose this token is. The token is dropped once it has, or with the exchange.
    Unasked(HeaderValue),
    /// This is `None` if Clover will not say.
    Answered(Option<String>),
}

impl Exchanges {
    pub fn new(custody: Arc<Custody>, watch: Arc<Watch>) -> Arc<Self> {
        Arc::new(Self { custody, watch, by_state: Mutex::default() })
    }

    pub fn latest(&self, state: &str) -> Option<Running> {
        Some(lock(&self.by_state).get(state)?.last()?.running.clone())
    }

    /// Returns the merchant for whom the attempt has succeeded, if it has.
    pub fn owner(&self, state: &str) -> Option<MerchantId> {
        lock(&self.by_state).get(state)?.iter().find_map(|it| it.owner)
    }

    /// Joins the exchange of this code, or starts one with what `admit` returns.
    pub fn start_once(
        self: &Arc<Self>,
        state: String,
        code: Fingerprint,
        admit: impl FnOnce() -> Result<Visit, Error>,
    ) -> Result<Running, Error> {
        let (mut by_state, now) = (lock(&self.by_state), self.custody.world.services.clock.wall());
        let earlier = by_state.get_mut(&state).map(Vec::as_mut_slice).unwrap_or_default();
        if let Some(same) = earlier.iter_mut().find(|it| it.code == code && it.forget_at > now) {
            if let Some(visit) = same.interrupted.take() {
                same.running = self.spawn(state, code, visit);
            }
            return Ok(same.running.clone());
        }
        let visit = admit()?;
        by_state.retain(|_, exchanges| exchanges.last().is_some_and(|it| it.forget_at > now));
        let running = self.spawn(state.clone(), code, visit);
        let forget_at = now + ATTEMPT_SECONDS * 1000;
        let exchange =
            Exchange { code, forget_at, running: running.clone(), owner: None, interrupted: None };
        by_state.entry(state).or_default().push(exchange);
        Ok(running)
    }

    fn spawn(self: &Arc<Self>, state: String, code: Fingerprint, visit: Visit) -> Running {
        let redeeming = tokio::spawn(self.clone().redeem(state, code, visit));
        redeeming.map(|ended| ended.unwrap_or(Err(Error::Slow))).boxed().shared()
    }

    async fn redeem(
        self: Arc<Self>,
        state: String,
        code: Fingerprint,
        mut visit: Visit,
    ) -> Result<Arc<Redeemed>, Error> {
        let Visit { purpose, named, .. } = visit;
        let overdue = self.custody.world.grants.lease_config.time.to_answer();
        let report_slow = || self.watch.failed(&Error::Slow, named);
        let result = when_slow(self.custody.redeem(&mut visit), overdue, report_slow)
            .await
            .map_err(Error::from);
        match &result {
            Ok(_) => self.watch.succeeded(),
            Err(error) => self.watch.failed(error, named),
        }
        if let Some(exchanges) = lock(&self.by_state).get_mut(&state)
            && let Some(index) = exchanges.iter().position(|it| it.code == code)
        {
            match &result {
                Ok(approval) => exchanges[index].owner = Some(approval.merchant),
                Err(Error::Busy) if !matches!(visit.brought, Fresh::Exchanged(_)) => {
                    exchanges.remove(index);
                }
                Err(error) => exchanges[index].interrupted = error.may_pass().then_some(visit),
            }
        }
        let Approval { merchant, bearer } = result?;
        let employee = bearer.map_or(Employee::Answered(None), Employee::Unasked).into();
        Ok(Arc::new(Redeemed { purpose, merchant, code, employee }))
    }
}
