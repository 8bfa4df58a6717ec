//! Starts a grant from the pair that the intake hands over, or ends one by a disconnect.

use super::Lifecycle;
use crate::clock::{Moment, UnixMillis};
use crate::grant::error::ChangeError;
use crate::grant::record::{Grant, Holder, Tokens};
use crate::grant::status::TokenError;
use crate::secret::{Fingerprint, Placeholder};

/// A pair that is to start a grant, with what the intake has learned about it.
#[derive(Clone)]
pub struct NewGrant {
    /// A legacy token with no pair is one that Clover has refused to migrate.
    pub tokens: Tokens,
    /// A further token that the application holds for this grant, and may go on sending.
    pub alias: Option<Fingerprint>,
    /// The refresh token or legacy token from outside that was spent for the pair. A consent has
    /// none.
    pub made_from: Option<Fingerprint>,
    pub giver: Giver,
    /// Whether Clover has said that the pair is this merchant's. If not, that is only the giver's
    /// claim.
    pub is_owner_confirmed: bool,
    /// The placeholder that the grant had in the store that it was exported from.
    pub placeholder: Option<Placeholder>,
    /// Whether the grant that this one replaces was found to be dead, as it is after an uninstall.
    /// Its placeholder is then revoked, even though no lapse may be recorded yet.
    pub is_reinstall: bool,
    /// Whether the pair has been where another attempt could spend it.
    pub may_be_spent: bool,
}

/// Who brought a new grant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Giver {
    /// The grant came from a consent that the sidecar began.
    Merchant,
    /// The grant came from the application's own code or token, in drop-in mode.
    Application,
    /// The grant came from an operator, by a seed or an import.
    Operator,
}

impl NewGrant {
    /// Returns the grant that follows `held`. `is_repeat` says that both were made from one token.
    fn into_grant(
        self,
        held: Option<&Grant>,
        is_repeat: bool,
        asked_at: UnixMillis,
        now: UnixMillis,
    ) -> Grant {
        let Self { tokens, alias, made_from, placeholder, may_be_spent, .. } = self;
        let mut grant = Grant::begin(held, tokens, asked_at);
        // These show that it is the same grant: an import that brings the current placeholder, and
        // the very refresh token that was given away.
        let has_placeholder =
            placeholder.as_ref().is_some_and(|it| grant.placeholder.is_current(it));
        let is_same_grant = is_repeat
            || (has_placeholder && !held.is_some_and(Grant::is_disconnected))
            || (made_from.is_some() && made_from == held.and_then(Grant::given_token));
        // The placeholder of a grant that has ended is revoked, because whoever connects the
        // merchant again need not be who connected it before.
        if !is_same_grant && (self.is_reinstall || held.is_some_and(has_ended)) {
            grant.placeholder.revoke(now);
        } else if let Some(held) = held {
            if let Tokens::Pair { migrated: migrated @ None, .. } = &mut grant.tokens {
                *migrated = held.tokens.legacy().cloned();
            }
            let is_another_consent = made_from.is_none() || held.holder == Holder::Sidecar;
            if !is_same_grant && is_another_consent && held.is_live() {
                grant.placeholder.share(now);
            }
        }
        if let Some(placeholder) = placeholder {
            grant.placeholder.import(placeholder, now);
        }
        for token in made_from.filter(|_| !is_repeat).into_iter().chain(alias) {
            grant.placeholder.add_alias(token, asked_at);
        }

        // A later migration of the token must count as a repeat, and not as another consent.
        let unmigrated = grant.tokens.unmigrated().map(|token| token.fingerprint());
        Grant { made_from: made_from.or(unmigrated), may_be_spent, ..grant }
    }
}

impl Lifecycle {
    /// Makes the pair the merchant's grant, which ends whatever was under way.
    ///
    /// The same token can arrive twice, since a recovery spends it again. The pair that Clover was
    /// asked for last is then the live one. If the merchant has moved on from that token, by a
    /// consent or a disconnect, the pair is dropped. So is the pair of a consent that one of those has overtaken.
    pub fn connect(&mut self, mut new: NewGrant, now: Moment) -> Result<(), ChangeError> {
        self.date(&mut new, now);
        let NewGrant { made_from, giver, is_owner_confirmed, .. } = new;
        let held = self.held.as_ref();
        let asked_at = new.tokens.pair().map_or(now.wall, |pair| pair.current.issued_at);
        let is_repeat = made_from.is_some() && held.is_some_and(|held| held.made_from == made_from);
        // A grant that began in the future is from a replica whose clock is wrong, and proves nothing.
        let is_overtaken = giver == Giver::Merchant
            && held.is_some_and(|held| (asked_at + 1..=now.wall).contains(&held.begun_at));
        let is_outdated = held.zip(made_from).is_some_and(|(held, token)| match is_repeat {
            true if new.tokens.pair().is_none() => {
                held.latest_pair().is_some() || (held.is_live() && held.holder == Holder::Sidecar)
            }
            true => held.issued_at() >= Some(asked_at),
            false => held.standing_of(token).is_some(),
        });
        if is_outdated || is_overtaken {
            return Ok(());
        }
        let has_something_to_lose = match giver {
            Giver::Merchant | Giver::Application => self.is_known(),
            Giver::Operator => held.is_some_and(|held| held.own_pair().is_some()),
        };
        if has_something_to_lose && !is_owner_confirmed && !is_repeat {
            return Err(ChangeError::Unconfirmed);
        }
        // If the held grant began while this pair was on its way, keep the held grant, because it
        // may have killed the pair. The token from outside still becomes an alias.
        if let Some((held, token)) = self.held.as_mut().zip(made_from)
            && held.latest_pair().is_some()
            && held.begun_at > asked_at
            && !is_repeat
        {
            held.placeholder.add_alias(token, asked_at);
            self.record.is_unsaved = true;
            return Ok(());
        }

        let mut grant = new.into_grant(self.held.as_ref(), is_repeat, asked_at, now.wall);
        match (giver, made_from) {
            (Giver::Operator, Some(seed)) => grant.mark_used(seed),
            _ => self.usage.used_at = now.wall,
        }
        self.replace_grant(grant, now);
        Ok(())
    }

    /// Dates a new pair after the held grant, if it is known to be the later: this process had learned of
    /// that grant before Clover was asked, or the pair comes from the token that the grant gave away.
    fn date(&self, new: &mut NewGrant, now: Moment) {
        let (Some(held), Tokens::Pair { pair, .. }) = (&self.held, &mut new.tokens) else { return };
        let learned_at = now.wall - (now.monotonic - self.held_since);
        let is_from_given_token = new.made_from.is_some() && new.made_from == held.given_token();
        if learned_at <= pair.current.issued_at || is_from_given_token {
            pair.current.date_after(held.begun_at.max(held.issued_at().unwrap_or_default()));
        }
    }

    /// Says how [`Self::connect`] has ended, once the lifecycle has tried to store the grant.
    pub fn result_of_connecting(&self, made_from: Option<Fingerprint>) -> Result<(), ChangeError> {
        self.check_saved()?;
        // A disconnect that came after a consent, or after a token that is known, is no failure.
        let is_done = |held: &Grant| {
            held.tokens.pair().is_some()
                || held.tokens.legacy().is_some()
                || made_from
                    .map_or(held.is_disconnected(), |token| held.standing_of(token).is_some())
        };
        let failure = || self.last_error().unwrap_or(TokenError::NotConnected).into();
        self.held.as_ref().is_some_and(is_done).then_some(()).ok_or_else(failure)
    }

    /// Ends the merchant's grant and whatever was under way, and revokes the placeholder. The seed
    /// in the settings is marked as used, so that it does not connect the merchant again.
    pub fn disconnect(&mut self, now: Moment) {
        let mut grant = Grant::begin(self.held.as_ref(), Tokens::None, now.wall);
        if let Some(seed) = &self.seeds.configured {
            grant.mark_used(seed.id);
        }
        // A migration that is under way must not connect the merchant again either.
        if let Some(token) = self.held.as_ref().and_then(|held| held.tokens.unmigrated()) {
            grant.mark_used(token.fingerprint());
        }
        grant.placeholder.revoke(now.wall);
        self.replace_grant(grant, now);
    }

    /// Holds a grant that the store does not have yet, and lets it be written without waiting for
    /// another replica's lease.
    fn replace_grant(&mut self, grant: Grant, now: Moment) {
        self.adopt(grant, now);
        self.record.is_unsaved = true;
        self.foreign_lease.stop_waiting();
    }
}

/// Whether Clover has refused the grant's tokens, or there was a disconnect. A planted seed that takes an
/// export back has not ended the grant.
fn has_ended(grant: &Grant) -> bool {
    let is_coming_back =
        grant.holder != Holder::Sidecar && matches!(grant.tokens, Tokens::Planted(_));
    grant.begun_at > 0 && !grant.is_live() && !is_coming_back
}
