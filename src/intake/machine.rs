//! The intake's machine: it spends what came from outside, learns whose it is, and starts a grant.
//!
//! It is written as an `async fn` whose every effect and every reading of the clock goes through a
//! [`Host`]. So it is as pure as a hand-written state machine, and the simulation can pause it or
//! crash it at any `await`.
//!
//! ```text
//!   enter ──► record ──► spend ──────────► identify ──────────► keep ──────► finish
//!     │       a lease    refresh, recover  from the JWT, or     in the       the note
//!     │       in the     or migrate        park the pair and    merchant's
//!     ▼       ledger       │               ask Clover           lifecycle
//!   nothing is             ▼                  │                    │
//!   written or           release              └─ cannot be kept ◄──┘
//!   spent                the lease               the terms say whether the pair goes to the
//!                                                application, or stays parked in the ledger
//! ```
//!
//! A consent's code goes the same way, without the ledger: no other replica has it.
//!
//! # What must stay true
//!
//! - Nothing is written or spent for an offer that was not let in, or that nobody waits for.
//! - A token goes to Clover only under a lease in the ledger. A lease that is never given back is the
//!   evidence that a reply was lost.
//! - Recovery is used only on that evidence, or if the terms allow it, because it kills a pair that
//!   someone else may hold.
//! - A pair that a token was spent for ends in a grant, with the application, or in the ledger.

mod endings;
mod legacy;
mod owner;
mod spending;

use std::sync::Mutex;
use std::time::Duration;

use self::spending::Spending;
use super::host::{Host, NoteError};
use super::ledger::{Change, Status};
use super::offer::{Answer, Fallback, Fresh, NotKept, Offer, Outcome, Spendable};
use crate::clover::Pair;
use crate::config::Seed;
use crate::grant::{Chained, ChangeError, Giver, NewGrant, Tokens};
use crate::merchant::MerchantId;
use crate::oauth::RawReply;
use crate::secret::{Fingerprint, LegacyToken};
use crate::util::{exponential, lock};

/// How often the ledger is read while another replica has the token's lease.
const LEASE_POLL: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_millis(300);
const SLOWEST_RETRY: Duration = Duration::from_secs(5);

/// Runs one attempt at an offer. The result goes to [`Host::answer`], which may be well before the end.
pub async fn run(offer: &Offer, host: &impl Host) {
    let attempt = Attempt { offer, host, reply: Mutex::default() };
    match &offer.spendable {
        Spendable::Fresh(fresh) => attempt.answer(attempt.take_in_fresh(fresh).await),
        Spendable::Token { token, .. } => attempt.take_in_token(token).await,
    }
}

struct Attempt<'a, H> {
    offer: &'a Offer,
    host: &'a H,
    /// See [`Answer::reply`].
    reply: Mutex<Option<RawReply>>,
}

/// How far an attempt got while it had the lease on its token.
enum Ending {
    /// The token's pair is this merchant's grant.
    Kept(MerchantId),
    /// Clover would not migrate the legacy token, which is itself this merchant's grant.
    KeptUnmigrated(MerchantId),
    /// The token was spent for this pair, which cannot be kept for this reason.
    NotKept(Box<Chained<Pair>>, NotKept),
    NoPair(ChangeError),
}

impl<H: Host> Attempt<'_, H> {
    async fn take_in_fresh(&self, fresh: &Fresh) -> Result<Outcome, ChangeError> {
        self.enter().await?;
        let kept = match fresh {
            Fresh::Code(code) => self.keep(&self.exchange(code).await?, None).await,
            Fresh::Exchanged(reply) => {
                self.keep(&Chained { current: reply.pair()?, spent: None }, None).await
            }
            Fresh::LegacyCode(code) => {
                self.keep_legacy_token(&self.exchange_legacy(code).await?).await
            }
            Fresh::LegacyToken(token) => {
                let merchant = self.offer.named.ok_or(ChangeError::OwnerUnknown)?;
                self.keep_after(self.migrate(merchant, token, 1).await, merchant, token).await
            }
        };
        match kept {
            Ok(owner) => Ok(Outcome::kept(owner)),
            // The lifecycle has the pair and goes on trying to store it, so nobody else may get it.
            Err(NotKept { why: why @ ChangeError::Unsaved(_), .. }) => Err(why),
            Err(NotKept { fallback: Fallback::Return, why }) => {
                Ok(Outcome::Returned { pair: None, why })
            }
            Err(NotKept { why, .. }) => Err(why),
        }
    }

    async fn take_in_token(&self, token: &Chained<Seed>) {
        let Some(mut spending) = self.wait_for_lease().await else { return };
        let ending = tokio::select! {
            biased;
            ending = self.spend_and_keep(token, &mut spending) => ending,
            never = self.keep_renewing_lease() => never,
        };
        match ending {
            Ending::Kept(owner) => self.finish(owner, &spending).await,
            Ending::KeptUnmigrated(owner) => {
                self.answer(Ok(Outcome::kept(owner)));
                self.insist_on(Change::Release { is_reply_lost: spending.is_reply_lost }).await;
            }
            Ending::NotKept(pair, why) => self.dispose_of(*pair, why, &spending).await,
            Ending::NoPair(error) => self.fail(error, spending.is_reply_lost).await,
        }
    }

    async fn spend_and_keep(&self, token: &Chained<Seed>, spending: &mut Spending) -> Ending {
        let legacy = self.offer.token_to_migrate();
        // A parked pair is used as it is if it can be. The attempt that parked it may only have
        // stalled, and a grant that it still makes of that pair must not be a dead one.
        if let Some(pair) =
            spending.earlier.parked.as_ref().filter(|it| self.is_usable(&it.current))
            && let Ok(owner) = self.keep(pair, legacy).await
        {
            return Ending::Kept(owner);
        }
        let pair = match (self.spend(token, spending).await, legacy.zip(self.offer.named)) {
            (Ok(pair), _) => pair,
            (Err(ChangeError::Clover(refusal)), Some((token, merchant))) if !refusal.may_pass() => {
                let kept = self.keep_unmigrated(merchant, token, refusal).await;
                return kept.map_or_else(|it| Ending::NoPair(it.why), Ending::KeptUnmigrated);
            }
            (Err(error), _) => return Ending::NoPair(error),
        };
        if pair.current.merchant().is_none() {
            // Asking whose the pair is takes time, and until then only this process has it.
            let _ = self.host.note(park(&pair)).await;
        }
        match self.keep(&pair, legacy).await {
            Ok(owner) => Ending::Kept(owner),
            Err(why) => Ending::NotKept(pair.into(), why),
        }
    }

    async fn enter(&self) -> Result<(), ChangeError> {
        self.host.enter().await?;
        if self.host.is_awaited() { Ok(()) } else { Err(ChangeError::Abandoned) }
    }

    /// Returns once this attempt may send the token. If it never may, this gives the answer and
    /// returns `None`.
    async fn wait_for_lease(&self) -> Option<Spending> {
        loop {
            let admitted = self.enter().await;
            let (began, is_seed) = (self.host.now(), self.offer.terms.is_seed());
            let taken = match (self.known_owner(), admitted) {
                (Some(owner), _) => Ok(Status::Finished(owner)),
                (None, Ok(())) => {
                    self.host.note(Change::Take { is_seed, secret: self.secret_id() }).await
                }
                (None, Err(error)) => {
                    self.answer(Err(error));
                    return None;
                }
            };
            match taken {
                Ok(Status::Ours(progress)) => return Some(self.spending(progress, began)),
                // A lease that was taken is ours or another's, so `Free` is only here for completeness.
                Ok(Status::Anothers | Status::Free) => {
                    self.host.sleep(LEASE_POLL).await;
                    continue;
                }
                Ok(Status::Finished(owner)) => {
                    self.answer_for_owner(owner, Outcome::Known(owner));
                }
                Ok(Status::Refused(lapse)) => {
                    let (reason, retry_at) = (lapse.reason, lapse.retry_at);
                    self.answer(Err(ChangeError::Unusable { reason, retry_at }));
                }
                Err(NoteError { cause, may_be_written }) => {
                    self.answer(Err(cause.into()));
                    if may_be_written {
                        self.insist_on(Change::Release { is_reply_lost: false }).await;
                    }
                }
            }
            return None;
        }
    }

    /// A token's pair that does not name its owner is parked before Clover is asked whose it is.
    fn was_parked(&self, pair: &Chained<Pair>) -> bool {
        self.offer.token_id().is_some() && pair.current.merchant().is_none()
    }

    fn is_usable(&self, pair: &Pair) -> bool {
        pair.access.is_some() && self.host.now().wall < pair.access_expires_at
    }

    async fn keep_renewing_lease<T>(&self) -> T {
        loop {
            self.host.sleep(self.host.lease_time().to_send()).await;
            // If the lease is lost, another replica recovers the token, and the later pair wins.
            let _ = self.host.note(Change::Renew).await;
        }
    }

    /// Makes the pair its owner's grant, and returns the owner. `migrated` is the legacy token that
    /// the pair came from, if any.
    async fn keep(
        &self,
        pair: &Chained<Pair>,
        migrated: Option<&LegacyToken>,
    ) -> Result<MerchantId, NotKept> {
        let (owner, is_owner_confirmed) =
            self.identify(&pair.current).await.map_err(|why| self.not_kept(why))?;
        // Once a parked pair has expired, another attempt may have spent it for a later one. But if the token
        // has become a grant meanwhile, nobody will look in the ledger again, and the lifecycle must choose
        // between the pairs.
        if self.was_parked(pair) && !self.is_usable(&pair.current) && self.known_owner().is_none() {
            return Err(self.not_kept(ChangeError::Slow));
        }
        let new =
            NewGrant { is_owner_confirmed, ..self.new_grant(owner, Some(pair.clone()), migrated) };
        self.settle_and_store(owner, new).await
    }

    /// Returns a grant with these tokens, and with all else that the offer brings for `owner`.
    fn new_grant(
        &self,
        owner: MerchantId,
        pair: Option<Chained<Pair>>,
        migrated: Option<&LegacyToken>,
    ) -> NewGrant {
        let Offer { terms, named, placeholder, legacy_token, .. } = self.offer;
        let legacy_token = legacy_token.as_ref().filter(|_| *named == Some(owner));
        NewGrant {
            may_be_spent: pair.as_ref().is_some_and(|pair| self.was_parked(pair)),
            tokens: Tokens::new(pair, migrated.or(legacy_token).cloned()),
            alias: legacy_token.map(|token| token.fingerprint()),
            made_from: self.offer.token_id(),
            giver: match terms.fallback {
                Fallback::Refuse => Giver::Merchant,
                Fallback::Return => Giver::Application,
                Fallback::Park => Giver::Operator,
            },
            is_owner_confirmed: true,
            placeholder: placeholder.clone().filter(|_| *named == Some(owner)),
            is_reinstall: false,
        }
    }

    /// Gives the grant to the owner's lifecycle if custody agrees, and returns the owner.
    async fn settle_and_store(
        &self,
        owner: MerchantId,
        new: NewGrant,
    ) -> Result<MerchantId, NotKept> {
        // This is asked only once. A lifecycle that has the pair keeps it, whatever the settings say by
        // then, so the pair must not also go to the application or the ledger.
        self.settle(owner).await?;
        self.store(owner, new).await.map_err(|why| self.not_kept(why))
    }

    async fn settle(&self, owner: MerchantId) -> Result<(), NotKept> {
        // If the store is down, what this process knows has to do, because the pair must go somewhere.
        let _ = self.host.catch_up(owner).await;
        self.host.settle(owner).await
    }

    /// Returns the merchant whose grant the offer's token has become, as far as this process knows.
    fn known_owner(&self) -> Option<MerchantId> {
        self.host.known_owner(self.offer.token_id()?)
    }

    fn not_kept(&self, why: impl Into<ChangeError>) -> NotKept {
        NotKept { fallback: self.offer.terms.fallback, why: why.into() }
    }

    fn answer(&self, result: Result<Outcome, ChangeError>) {
        self.host.answer(Answer { result, reply: lock(&self.reply).take() });
    }

    async fn store(&self, owner: MerchantId, new: NewGrant) -> Result<MerchantId, ChangeError> {
        for tries in 0.. {
            match self.host.keep(owner, new.clone()).await {
                // Whoever gave a token overwrites it when told of success, so success must wait for
                // the store. Meanwhile the lease keeps other replicas from spending it again.
                Err(unsaved @ ChangeError::Unsaved(_)) if self.offer.token_id().is_some() => {
                    self.answer(Err(unsaved));
                    self.host.sleep(retry_delay(tries)).await;
                }
                Ok(()) => break,
                // After a consent the lifecycle goes on trying, but a restart would end the grant.
                Err(error) => return Err(error),
            }
        }
        Ok(owner)
    }

    /// Answers with `outcome`, unless the token was given under another id than its owner's.
    fn answer_for_owner(&self, owner: MerchantId, outcome: Outcome) {
        let is_misnamed = self.offer.named.is_some_and(|named| named != owner);
        self.answer(if is_misnamed { Err(ChangeError::WrongMerchant(owner)) } else { Ok(outcome) });
    }

    /// Writes a change, however long the store is down.
    async fn insist_on(&self, change: Change) {
        let mut tries = 0;
        while self.host.note(change.clone()).await.is_err() {
            self.host.sleep(retry_delay(tries)).await;
            tries += 1;
        }
    }

    fn secret_id(&self) -> Option<Fingerprint> {
        self.offer.secret().map(|secret| secret.fingerprint())
    }
}

/// An access token is parked only to ask Clover whose it is. One that says so itself is left out, since
/// it is long and the ledger must stay small.
fn park(pair: &Chained<Pair>) -> Change {
    let mut pair = pair.clone();
    if pair.current.merchant().is_some() {
        pair.current.access = None;
    }
    Change::Park(pair.into())
}

fn retry_delay(tries: u32) -> Duration {
    exponential(FIRST_RETRY, tries, SLOWEST_RETRY)
}
