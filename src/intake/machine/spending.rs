//! Turns a code or a token into a pair: by an exchange, a refresh, a recovery or a migration.

use std::time::Duration;

use super::{Attempt, retry_delay};
use crate::clock::{Deadline, Moment};
use crate::clover::Pair;
use crate::config::Seed;
use crate::grant::{Chained, ChangeError};
use crate::intake::host::Host;
use crate::intake::ledger::{Change, Progress, Status};
use crate::intake::offer::{Fresh, Spendable};
use crate::merchant::MerchantId;
use crate::oauth::{OauthError, RawReply, Rejection, Request};
use crate::secret::{Code, LegacyToken, RefreshToken};
use crate::util::lock;

/// How long a 429's pause is waited out before a code is spent, while a browser waits.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// Once something has been spent, a request that follows from it is tried this often, which takes
/// about four minutes.
const FOLLOW_UP_TRIES: u32 = 50;
/// One refusal can be false, so such a request is given up only after this many.
const REFUSALS_BELIEVED: u32 = 3;

/// What an attempt knows about its token while it has the lease.
pub struct Spending {
    pub earlier: Progress,
    /// A request must leave before this, or its lease may be another's by the time it arrives.
    pub send_by: Deadline,
    /// This attempt sent something, and did not learn what became of it.
    pub is_reply_lost: bool,
    /// This attempt recovered the token, which ended the pair of whoever had spent it.
    pub was_recovered: bool,
}

impl<H: Host> Attempt<'_, H> {
    pub(super) fn spending(&self, earlier: Progress, lease_began: Moment) -> Spending {
        let send_by = lease_began.after(self.host.lease_time().to_answer());
        Spending { earlier, send_by, is_reply_lost: false, was_recovered: false }
    }

    /// Spends a consent's code.
    pub(super) async fn exchange(&self, code: &Code) -> Result<Chained<Pair>, OauthError> {
        let request = Request::Exchange(code.clone(), self.offer.client_auth.clone());
        let current = self.wait_out_pauses(|| self.ask_for_pair(&request, None)).await?;
        Ok(Chained { current, spent: None })
    }

    /// Spends a token, or what an earlier attempt has already got for it.
    pub(super) async fn spend(
        &self,
        token: &Chained<Seed>,
        spending: &mut Spending,
    ) -> Result<Chained<Pair>, ChangeError> {
        if let Some(parked) = spending.earlier.parked.as_ref().map(Chained::refresh_token) {
            match (self.refresh_or_recover(parked, spending).await, &token.current) {
                // A legacy token may have outlived its first migration.
                (Err(ChangeError::Clover(OauthError::Refused)), Seed::LegacyToken(_)) => {}
                (result, _) => return result,
            }
        }
        // An import leaves no note, so only the record shows that the lease's last holder made a grant.
        if let Some(merchant) = self.offer.terms.operators_merchant() {
            self.host.catch_up(merchant).await?;
        }
        if self.known_owner().is_some() {
            return Err(ChangeError::Slow);
        }
        match &token.current {
            Seed::RefreshToken(current) => {
                let token = Chained { current: current.clone(), spent: token.spent.clone() };
                self.refresh_or_recover(token, spending).await
            }
            Seed::LegacyToken(legacy) => {
                let merchant = self.offer.named.ok_or(ChangeError::OwnerUnknown)?;
                Ok(self.migrate(merchant, legacy, 1).await?)
            }
        }
    }

    async fn refresh_or_recover(
        &self,
        token: Chained<RefreshToken>,
        spending: &mut Spending,
    ) -> Result<Chained<Pair>, ChangeError> {
        let refresh = Request::Refresh(token.current.clone());
        let error = match self.send_under_lease(refresh, spending).await {
            Ok(pair) => return Ok(Chained { current: pair, spent: Some(token.current) }),
            Err(error @ OauthError::NotActedOn { .. }) => return Err(error.into()),
            Err(error) => error,
        };
        let Progress { is_reply_lost, was_refused, parked } = &spending.earlier;
        let was_sent_by_a_sidecar =
            (spending.is_reply_lost && !was_refused) || *is_reply_lost || parked.is_some();
        let may_recover = was_sent_by_a_sidecar || self.offer.terms.may_recover;
        let Some(secret) = self.offer.secret().filter(|_| may_recover) else {
            return Err(error.into());
        };
        for spent in token.into_recovery_tokens() {
            // If the lease has passed to another attempt, a recovery could kill what that one got.
            let began = self.host.now();
            let renewed = self.host.note(Change::Renew).await.map_err(|error| error.cause)?;
            if self.known_owner().is_some() || !matches!(renewed, Status::Ours(_)) {
                return Err(ChangeError::Slow);
            }
            spending.send_by = began.after(self.host.lease_time().to_answer());
            let recovery = Request::Recovery(spent.clone(), secret.clone());
            match self.send_under_lease(recovery, spending).await {
                Ok(pair) => {
                    spending.was_recovered = true;
                    return Ok(Chained { current: pair, spent: Some(spent) });
                }
                Err(
                    OauthError::Refused | OauthError::Rejected(Rejection { is_clovers: true, .. }),
                ) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(error.into())
    }

    async fn send_under_lease(
        &self,
        request: Request,
        spending: &mut Spending,
    ) -> Result<Pair, OauthError> {
        let result = self.ask_for_pair(&request, Some(spending.send_by)).await;
        spending.is_reply_lost |= matches!(result, Err(OauthError::Inconclusive(_)));
        result
    }

    /// However late its reply comes, a pair ranks by when Clover was asked for it.
    async fn ask_for_pair(
        &self,
        request: &Request,
        send_by: Option<Deadline>,
    ) -> Result<Pair, OauthError> {
        let asked_at = self.host.now().wall;
        let pair = self.ask(request, send_by).await?.pair()?;
        Ok(Pair { issued_at: pair.issued_at.min(asked_at), ..pair })
    }

    /// Sends a request, and keeps its reply if the application could have got that one from Clover.
    pub(super) async fn ask(
        &self,
        request: &Request,
        send_by: Option<Deadline>,
    ) -> Result<RawReply, OauthError> {
        let reply = self.host.ask(request, send_by).await;
        let is_applications = match (request, &self.offer.spendable) {
            (request, Spendable::Fresh(Fresh::LegacyCode(_))) => {
                matches!(request, Request::LegacyExchange(..))
            }
            // Clover refuses to recover a live token, and that 401 must not pass for the refresh's.
            (Request::Recovery(..), _) => {
                self.offer.terms.may_recover || reply.as_ref().is_ok_and(|it| it.pair().is_ok())
            }
            _ => true,
        };
        if is_applications {
            *lock(&self.reply) = reply.clone().ok();
        }
        reply
    }

    /// Trades a legacy token for a code, in up to `tries` requests, and that code for a pair.
    pub(super) async fn migrate(
        &self,
        merchant: MerchantId,
        token: &LegacyToken,
        tries: u32,
    ) -> Result<Chained<Pair>, OauthError> {
        let client_auth = &self.offer.client_auth;
        let request = Request::migration(merchant, token.clone(), client_auth);
        let ask_for_code = || async { self.ask(&request, None).await?.field("authorization_code") };
        let migrate = || self.wait_out_pauses(ask_for_code);
        let once = || async {
            let code = self.follow_up(tries, migrate).await?;
            // The legacy token may have died, so this code may be the only way to the grant.
            let request = Request::Exchange(code, client_auth.clone());
            Ok(self.follow_up(FOLLOW_UP_TRIES, || self.ask_for_pair(&request, None)).await)
        };
        let current = match once().await? {
            // An exchange whose reply was lost has used the code up, but the token may give another.
            Err(OauthError::Refused) => once().await?,
            result => result,
        }?;
        Ok(Chained { current, spent: None })
    }

    /// Sends a request, and again after each short pause that Clover asks for.
    pub(super) async fn wait_out_pauses<T, F: Future<Output = Result<T, OauthError>>>(
        &self,
        request: impl Fn() -> F,
    ) -> Result<T, OauthError> {
        let deadline = self.host.now().after(LONGEST_PAUSE);
        loop {
            match request().await {
                Err(OauthError::NotActedOn { retry_after: Some(pause), .. })
                    if pause.max(SHORTEST_PAUSE) < deadline.remaining(self.host.now()) =>
                {
                    self.host.sleep(pause.max(SHORTEST_PAUSE)).await;
                }
                result => return result,
            }
        }
    }

    /// Sends a request that follows from something already spent, until it succeeds, has failed `tries`
    /// times in a way that may pass, or has been refused [`REFUSALS_BELIEVED`] times.
    pub(super) async fn follow_up<T, F: Future<Output = Result<T, OauthError>>>(
        &self,
        tries: u32,
        request: impl Fn() -> F,
    ) -> Result<T, OauthError> {
        let (mut failures, mut refusals) = (0, 0);
        loop {
            let error = match request().await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            let count = if error.may_pass() { &mut failures } else { &mut refusals };
            let delay = retry_delay(*count).max(error.retry_after());
            *count += 1;
            if failures == tries || refusals == REFUSALS_BELIEVED {
                return Err(error);
            }
            self.host.sleep(delay).await;
        }
    }
}
