//! What can be asked of a lifecycle. Nothing here changes it.

use super::served::Bearer;
use super::steps::Phase;
use super::{Lifecycle, Upkeep};
use crate::clock::{Deadline, Moment};
use crate::grant::error::ChangeError;
use crate::grant::record::{Grant, Holder};
use crate::grant::status::{State, Summary, TokenError};
use crate::pace::Class;
use crate::seal;
use crate::secret::Placeholder;
use crate::store::{Unreadable, Version};

impl Lifecycle {
    /// Whether the held grant has something that the store lacks.
    pub fn is_unsaved(&self) -> bool {
        self.record.is_unsaved
    }

    /// Whether the held grant is stored, or the store has just failed.
    pub fn has_tried_to_save(&self) -> bool {
        !self.is_unsaved() || self.backoff.failures > 0
    }

    pub fn check_saved(&self) -> Result<(), ChangeError> {
        let too_slow = || TokenError::StoreUnavailable("it did not answer in time".into());
        let why = self.is_unsaved().then(|| self.last_error().unwrap_or_else(too_slow));
        why.map_or(Ok(()), |why| Err(ChangeError::Unsaved(why)))
    }

    /// Returns the served token, and when calls must ask the lifecycle again, because it has expired or a
    /// report of use is due.
    pub fn published(&self) -> Option<(Bearer, Deadline)> {
        let served = self.served.as_ref()?;
        Some((served.bearer.clone(), served.expires.min(self.usage.next_report)))
    }

    pub fn unexpired_bearer(&self, now: Moment) -> Option<Bearer> {
        let served = self.served.as_ref().filter(|served| !served.expires.has_passed(now))?;
        Some(served.bearer.clone())
    }

    /// Whether the merchant has a grant that is not disconnected, a pending seed or an unreadable
    /// record. Only such a merchant is listed.
    pub fn is_known(&self) -> bool {
        self.held.as_ref().is_some_and(|held| !held.is_disconnected())
            || self.pending_seed().is_some()
            || self.record.unreadable.is_some()
    }

    /// Whether the merchant was called, or consented, so lately that it is refreshed ahead.
    pub fn is_in_use(&self, now: Moment) -> bool {
        self.usage.is_in_use(now)
    }

    pub fn placeholder(&self) -> Option<&Placeholder> {
        self.held.as_ref()?.placeholder.current.as_ref()
    }

    /// Whether nothing new should begin: the lifecycle is exiting, or works only for callers and has none.
    pub fn is_only_finishing(&self) -> bool {
        match self.upkeep {
            Upkeep::KeepFresh => false,
            Upkeep::OnDemand | Upkeep::Stopping => !self.demand.is_waiting(),
            Upkeep::Exiting => true,
        }
    }

    /// Returns the version of the record that was last seen, so that an audit can skip a record
    /// that has not changed.
    pub fn last_seen(&self) -> Option<Version> {
        self.record.last_seen
    }

    /// Returns the latest grant that this process knows of.
    pub fn held(&self) -> Option<&Grant> {
        self.held.as_ref()
    }

    /// Whether no action is outstanding. A request to Clover may still be in flight.
    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle)
    }

    /// Whether the lifecycle has no work under way and the store is known to have its grant, so
    /// that an exit would lose nothing.
    pub fn is_settled(&self) -> bool {
        self.is_idle()
            && self.rotation.is_none()
            && self.renew_lease_at.is_none()
            && self.record.is_confirmed()
    }

    /// Whether an exit may lose the grant's latest state. That is so if the store is not known to
    /// have the grant, or if Clover owes a reply that recovery cannot replace.
    pub fn is_at_risk(&self) -> bool {
        let awaits_only_copy = self.in_flight().is_some_and(|in_flight| in_flight.is_irreplaceable);
        let has_recovery_failed =
            self.unanswered > 0 && self.held.as_ref().is_some_and(|held| held.lapse.is_some());
        awaits_only_copy || has_recovery_failed || !self.record.is_confirmed()
    }

    /// Returns the class of the next request, which is that of the most urgent caller who waits for it. A
    /// rotation that has begun is urgent in any case, because its lease is running out.
    pub fn class(&self) -> Class {
        let least = if self.rotation.is_some() { Class::Urgent } else { Class::Background };
        self.demand.class().min(least)
    }

    /// Returns a counter that changes each time that the lifecycle has done all that it can for the
    /// moment. A waiter compares it with the value that it noted earlier.
    pub fn answer_epoch(&self) -> u64 {
        self.answer_epoch
    }

    /// Returns what keeps the grant from being alive, fresh and stored, or `None` if all is well.
    pub fn token_error(&self) -> Option<TokenError> {
        if let Some(why) = self.unreadable_record() {
            return Some(TokenError::StoreUnavailable(why));
        }
        if let Some((_, error)) = self.seed_error() {
            return Some(error.clone());
        }
        if let Some(error) = self.held.as_ref().and_then(Grant::lapse_error) {
            return Some(error);
        }
        if !self.is_known() {
            return Some(TokenError::NotConnected);
        }
        if self.held.as_ref().is_some_and(|held| held.is_live() && held.holder != Holder::Sidecar) {
            return Some(TokenError::Exported);
        }
        if self.backoff.failures > 0 { self.last_error() } else { None }
    }

    /// Returns the latest error, even if the lifecycle has overcome it since.
    pub fn last_error(&self) -> Option<TokenError> {
        self.backoff.last_error.as_deref().map(|(_, error)| error.clone())
    }

    /// Returns `None` for a merchant who is not known.
    pub fn state(&self) -> Option<State> {
        Some(match self.token_error() {
            _ if self.record.unreadable.is_some() => State::Unreadable,
            Some(TokenError::NotConnected) => return None,
            Some(TokenError::ConsentRequired(_)) => State::ConsentRequired,
            Some(TokenError::Exported) => State::Exported,
            Some(_) => State::RefreshFailing,
            None if self.held.as_ref().and_then(|held| held.tokens.unmigrated()).is_some() => {
                State::Legacy
            }
            None => State::Connected,
        })
    }

    /// Describes the grant for an operator. Returns `None` for a merchant who is not known.
    pub fn summary(&self) -> Option<Summary> {
        let (state, error, held) = (self.state()?, self.token_error(), self.held.as_ref());
        let pair = held.and_then(Grant::latest_pair);
        let live_pair = pair.filter(|_| held.is_some_and(Grant::is_live));
        let is_handed_back = held.is_some_and(|held| held.holder == Holder::Application);
        let connected_at = held
            .filter(|held| held.latest_pair().is_some() || held.tokens.legacy().is_some())
            .map(|held| held.begun_at);
        let changed_at = held.and_then(|held| held.changed_at);
        Some(Summary {
            state,
            state_since: match state {
                State::Connected | State::Legacy => changed_at.or(connected_at),
                State::ConsentRequired | State::Exported => changed_at,
                State::RefreshFailing => self.backoff.failing_since.or(changed_at),
                State::Unreadable | State::Static => None,
            },
            reason: held.filter(|_| state == State::ConsentRequired).map(Grant::lapse_reason),
            connected_at,
            refreshed_at: pair.map(|pair| pair.issued_at),
            access_expires_at: live_pair.map(|pair| pair.access_expires_at),
            refresh_expires_at: live_pair.and_then(|pair| pair.refresh_expires_at),
            last_error: match state {
                State::Legacy => Some(
                    "Clover has not migrated the legacy token; it is tried daily while in use"
                        .into(),
                ),
                State::Exported if is_handed_back => None,
                _ => error.or(self.last_error()).map(|error| error.to_string()),
            },
            last_error_at: self
                .seed_error()
                .or(self.backoff.last_error.as_deref())
                .map(|(at, _)| *at),
            is_unsaved: self.record.is_unsaved,
            is_handed_back,
        })
    }

    /// If the stored record cannot be used, returns a message that says why and what the operator
    /// should do.
    pub fn unreadable_record(&self) -> Option<String> {
        let why = self.record.unreadable.as_deref()?;
        // Only a record that is not sealed at all gets the advice to discard it. Any other may hold
        // a grant that different settings, or another release, can still open.
        let advice = match why {
            _ if self.is_record_repairable() => "it is being repaired",
            Unreadable::Seal(seal::Error::NotSealed) => {
                "any replica that holds the grant repairs it within a minute; if none does, discard \
                 it with `clover-sidecar disconnect`"
            }
            Unreadable::Seal(seal::Error::NoKey) => "on the live store, set the key that sealed it",
            Unreadable::Seal(seal::Error::Newer(_)) | Unreadable::UnknownContent => {
                "run the release that wrote it"
            }
            Unreadable::BoundElsewhere { .. } => {
                "correct the settings, or give each installation a store of its own"
            }
        };
        Some(format!("the stored record cannot be used, because {why}; {advice}"))
    }

    /// Returns [`Self::unreadable_record`] if the record is whole, and only other settings or another
    /// release could open it.
    pub fn locked_out(&self) -> Option<String> {
        self.unreadable_record().filter(|_| !self.record.is_damaged())
    }

    /// Whether an unreadable record may be overwritten with the held grant.
    ///
    /// A damaged record may be, and so may one that has changed in a store that is not shared. In a
    /// shared store, any other unreadable record may be another replica's, sealed with a key that
    /// this one lacks.
    pub(super) fn is_record_repairable(&self) -> bool {
        let is_nobody_elses =
            !self.lease_config.is_store_shared && self.record.has_changed_since_sound();
        self.held.is_some() && (self.record.is_damaged() || is_nobody_elses)
    }
}
