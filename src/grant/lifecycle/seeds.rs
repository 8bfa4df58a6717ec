//! Decides when a merchant's seed is handed to the intake, which spends it.
//!
//! A seed stands by until the merchant has no live grant, because it may be stale. The lifecycle
//! never sends one to Clover. It hears back through [`Lifecycle::connect`] or
//! [`Lifecycle::on_seed_report`].
//!
//! A grant's unmigrated legacy token is handed over in the same way, now and then, so that the intake
//! tries the migration again. Calls never wait for that.

use std::time::Duration;

use super::Lifecycle;
use super::backoff::Backoff;
use crate::clock::{Deadline, Moment, UnixMillis, millis};
use crate::config::Seed;
use crate::grant::error::ChangeError;
use crate::grant::record::{Chained, Grant, Holder, RETRY_DELAYS, Tokens};
use crate::grant::status::TokenError;
use crate::secret::Fingerprint;

/// How often a migration is tried, once the first few tries have been refused.
const MIGRATE_EVERY: Duration = Duration::from_hours(24);

/// A seed that could start the merchant's grant.
#[derive(Clone, Debug)]
pub struct PendingSeed {
    /// The fingerprint of the token that the operator gave, which may have been spent for `token`.
    pub id: Fingerprint,
    /// The token to spend, with the one that was spent for it, if any.
    pub token: Chained<Seed>,
    /// Whether the seed was planted in the record, which shows that a sidecar may have sent it.
    pub is_planted: bool,
}

/// The merchant's configured seed, and how the tries at starting a grant from a seed have gone.
#[derive(Default)]
pub struct Seeds {
    /// The merchant's seed in `merchants.seeds`. A reload replaces it.
    pub configured: Option<Box<PendingSeed>>,
    /// Whether the intake has been handed a seed of this merchant's, and has not reported back.
    is_with_intake: bool,
    /// The seed that was last found unusable, and when to try it again, if ever.
    unusable: Option<(Fingerprint, Option<Deadline>)>,
    /// Spaces out the tries after a failure that may pass.
    backoff: Backoff,
    /// When to hand over the grant's unmigrated token.
    migrate_at: Deadline,
}

impl Lifecycle {
    /// Lets an unusable seed or an unmigrated token be handed over again at once. The intake's ledger of
    /// tokens decides whether that is worth another request to Clover.
    pub fn reconsider_seed(&mut self) {
        self.seeds.migrate_at = Deadline::PAST;
        if let Some((_, retry_at)) = &mut self.seeds.unusable {
            *retry_at = Some(Deadline::PAST);
        }
    }

    /// Sets the seed that the settings give for this merchant.
    pub fn set_seed(&mut self, seed: Option<Seed>) {
        self.seeds.configured = seed.map(|seed| {
            let id = seed.fingerprint();
            Box::new(PendingSeed {
                id,
                token: Chained { current: seed, spent: None },
                is_planted: false,
            })
        });
    }

    /// Takes the result of spending a seed. It is ignored if the seed is not pending, which is the case
    /// when a grant has been made of it.
    pub fn on_seed_report(
        &mut self,
        id: Fingerprint,
        result: Result<(), ChangeError>,
        now: Moment,
    ) {
        self.seeds.is_with_intake = false;
        if !self.wants_seed(id) {
            return self.seeds.backoff.clear();
        }
        self.plan_migration(now);
        let (error, retry_after) = match result.err().unwrap_or(ChangeError::Slow) {
            ChangeError::Unusable { reason, retry_at } => {
                return self.on_seed_unusable(id, reason, retry_at, now);
            }
            error @ ChangeError::WrongMerchant(_) => {
                return self.on_seed_unusable(id, error.to_string(), None, now);
            }
            _ if self.unmigrated_seed().is_some() => return self.seeds.backoff.clear(),
            ChangeError::Token(error) | ChangeError::Unsaved(error) => (error, Duration::ZERO),
            ChangeError::Clover(error) => {
                (TokenError::TokenUnavailable(error.to_string()), error.retry_after())
            }
            error => (TokenError::TokenUnavailable(error.to_string()), Duration::ZERO),
        };
        self.seeds.backoff.fail(error, retry_after, &mut self.rng, now);
    }

    /// Records that the merchant must consent, because the seed is unusable.
    /// A pair that Clover has not refused is not affected, and neither is another legacy token.
    /// A refusal can be false, so there may be a time to try again.
    fn on_seed_unusable(
        &mut self,
        token: Fingerprint,
        reason: String,
        retry_at: Option<UnixMillis>,
        now: Moment,
    ) {
        self.seeds.backoff.clear();
        self.seeds.unusable = Some((token, retry_at.map(|at| now.until(at))));
        let has_other_token = self.unmigrated_seed().is_some_and(|seed| seed.id != token);
        if self.record.unreadable.is_some() || has_other_token {
            return;
        }
        let held = self.held.get_or_insert_default();
        let has_pair_to_lose = held.latest_pair().is_some() && held.is_live();
        if has_pair_to_lose || held.lapse.as_ref().is_some_and(|lapse| lapse.reason == reason) {
            return;
        }
        self.backoff.note_error(TokenError::ConsentRequired(reason.clone()), now);
        if held.lapse.is_none() {
            held.changed_at = Some(now.wall);
        }
        let lapse = held.lapse.get_or_insert_default();
        lapse.reason = reason;
        lapse.refusals += 1;
        self.record.is_unsaved = true;
    }

    /// Whether the seed with this fingerprint is the one that could start the merchant's grant.
    pub fn wants_seed(&self, id: Fingerprint) -> bool {
        self.pending_seed().is_some_and(|seed| seed.id == id)
    }

    /// Returns the seed to start a grant from: the configured one if it is unused and needed, or
    /// else one that release 0.2.0 planted in the record. Returns `None` while the record cannot be
    /// opened, because it may hold a live grant.
    pub(super) fn pending_seed(&self) -> Option<PendingSeed> {
        let configured = self.seeds.configured.as_deref();
        let held = match &self.held {
            _ if self.record.unreadable.is_some() => return None,
            None => return configured.cloned(),
            Some(held) => held,
        };
        let is_new = |seed: &&PendingSeed| {
            !held.used_seeds.contains(&seed.id) && held.standing_of(seed.id).is_none()
        };
        // A configured seed never replaces an exported grant. Only an import takes that back,
        // because an import is the operator's deliberate act.
        let is_needed = held.lapse.is_some() || held.is_disconnected();
        let configured =
            configured.filter(|_| is_needed && held.holder == Holder::Sidecar).filter(is_new);
        let planted = match &held.tokens {
            Tokens::Planted(it) => Some(PendingSeed {
                id: held
                    .used_seeds
                    .first()
                    .copied()
                    .unwrap_or_else(|| it.seed.current.fingerprint()),
                token: it.seed.clone(),
                is_planted: true,
            }),
            _ => None,
        };
        configured.cloned().or(planted).or_else(|| self.unmigrated_seed())
    }

    fn unmigrated_seed(&self) -> Option<PendingSeed> {
        let token = self
            .held
            .as_ref()
            .filter(|held| held.holder == Holder::Sidecar)?
            .tokens
            .unmigrated()?;
        let token = Chained { current: Seed::LegacyToken(token.clone()), spent: None };
        Some(PendingSeed { id: token.current.fingerprint(), token, is_planted: false })
    }

    /// Sets the time of the next try at migrating the held grant's token. The times follow from the
    /// grant's age, so a restart causes no try.
    pub(super) fn plan_migration(&mut self, now: Moment) {
        let Some(begun_at) = self.held.as_ref().map(|held| held.begun_at) else { return };
        let (age, day) = (now.wall - begun_at, millis(MIGRATE_EVERY));
        let early = RETRY_DELAYS.into_iter().map(millis).find(|next| age < *next);
        self.seeds.migrate_at = now.until(begun_at + early.unwrap_or((age / day + 1) * day));
    }

    /// Returns when the pending seed should next be handed over, if ever.
    pub(super) fn seed_due_at(&self, now: Moment) -> Option<Deadline> {
        if self.seeds.is_with_intake || self.is_only_finishing() {
            return None;
        }
        let id = self.pending_seed()?.id;
        if self.unmigrated_seed().is_some_and(|seed| seed.id == id) {
            // A migration may kill the token, so an idle sidecar on a copy of the store must not try it.
            return Some(self.seeds.migrate_at).filter(|_| self.is_in_use(now));
        }
        match (self.seeds.backoff.delay(self.demand.is_waiting(), now), self.seeds.unusable) {
            (Some(delay), _) => Some(now.after(delay)),
            (None, Some((unusable, retry_at))) if unusable == id => retry_at,
            (None, _) => Some(Deadline::PAST),
        }
    }

    /// Returns the pending seed if it is due, and notes that the intake has it.
    pub(super) fn take_due_seed(&mut self, now: Moment) -> Option<PendingSeed> {
        self.seed_due_at(now).filter(|at| at.has_passed(now))?;
        self.seeds.is_with_intake = true;
        self.pending_seed()
    }

    /// Whether callers should wait for what the intake makes of the seed.
    pub(super) fn is_seed_worth_waiting_for(&self, now: Moment) -> bool {
        let is_served = self.held.as_ref().is_some_and(Grant::is_live);
        let Some(seed) = self.pending_seed().filter(|_| !is_served) else { return false };
        let is_unusable = self.seeds.unusable.is_some_and(|(id, _)| id == seed.id);
        let delay = self.seeds.backoff.delay(true, now);
        let is_retry_near =
            delay.is_some_and(|delay| self.seeds.backoff.is_first_quick_retry(delay));
        !is_unusable && (self.seeds.is_with_intake || is_retry_near)
    }

    /// Returns the failure that is holding the pending seed up, and when it happened.
    pub(super) fn seed_error(&self) -> Option<&(UnixMillis, TokenError)> {
        let is_failing = self.seeds.backoff.failures > 0 && self.pending_seed().is_some();
        self.seeds.backoff.last_error.as_deref().filter(|_| is_failing)
    }
}
