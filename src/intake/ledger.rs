//! The ledger: one record, shared by all replicas, with a note on each token from outside that is
//! being spent or whose fate must be remembered.
//!
//! Whose token it is becomes known only when Clover answers, so these notes cannot be in a merchant's
//! record. This file is pure: time is an argument. Every [`Change`] can be applied twice with the
//! same result, because a write that failed may still have happened.

mod format;

use std::collections::BTreeMap;
use std::time::Duration;

use crate::clock::{Moment, UnixMillis, millis};
use crate::clover::Pair;
use crate::grant::{Chained, Lapse, Lease, LeaseConfig, LeaseWatch};
use crate::merchant::MerchantId;
use crate::secret::Fingerprint;

/// How long a note says whose grant a token became. That is longer than the time between audits, by
/// when every replica has the merchant's own record.
const OWNER_NOTED_FOR: Duration = Duration::from_secs(45);
/// Clover lets a spent token be recovered for two weeks.
const RECOVERABLE_FOR: Duration = Duration::from_hours(14 * 24);
/// A refresh token lives about a year.
const PARKED_FOR: Duration = Duration::from_hours(365 * 24);
/// Bounds the notes that outlast an attempt. While Clover is down, every made-up token leaves one.
const MOST_LASTING_NOTES: usize = 2048;

#[derive(Clone, Debug, Default)]
pub struct Ledger(BTreeMap<Fingerprint, Note>);

#[derive(Clone, Debug, Default)]
struct Note {
    /// The attempt that may send the token now.
    lease: Option<Lease>,
    /// The merchant whose grant the token has become.
    owner: Option<MerchantId>,
    progress: Progress,
    /// Set once a seed has been found unusable, with the times of its retries.
    refusal: Option<Box<Lapse>>,
    expires_at: UnixMillis,
}

/// How far earlier attempts got with a token.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// A sidecar may have sent the token, and the reply did not come or was not stored.
    pub is_reply_lost: bool,
    /// Clover has refused the token as a seed. Someone else had probably spent it, so a reply that is lost
    /// afterwards is no evidence that a sidecar has.
    pub was_refused: bool,
    /// The pair that the token was spent for, which no grant holds yet.
    pub parked: Option<Chained<Pair>>,
}

/// What one attempt writes about its token.
#[derive(Clone, Debug)]
pub enum Change {
    /// Takes the lease, before the token is sent. For a seed, an earlier refusal stands until its
    /// retry is due, or until there is an App Secret that recovery has not been tried with.
    Take { is_seed: bool, secret: Option<Fingerprint> },
    /// Extends the lease, if the attempt still has it.
    Renew,
    /// Stores the pair that the token was spent for, unless a later one is there.
    Park(Box<Chained<Pair>>),
    /// Gives the lease back.
    Release { is_reply_lost: bool },
    /// Gives the lease back, and notes that a seed is unusable.
    Refuse { is_reply_lost: bool, reason: String, secret: Option<Fingerprint> },
    /// Notes that the merchant's stored record has the grant.
    Finish(MerchantId),
    /// Removes the note, because the pair is safe with the application or in a grant. No recovery may kill it.
    Forget,
}

/// What the ledger says of a token after a [`Change`].
#[derive(Clone, Debug)]
pub enum Status {
    /// The attempt has the lease.
    Ours(Progress),
    /// Another attempt has the lease.
    Anothers,
    Finished(MerchantId),
    Refused(Box<Lapse>),
    Free,
}

impl Ledger {
    /// Applies a change for the attempt that `attempt.holder` names. Also returns whether the ledger
    /// has to be written.
    pub fn apply(
        &mut self,
        token: Fingerprint,
        change: &Change,
        attempt: &LeaseConfig,
        watch: &mut LeaseWatch,
        now: Moment,
    ) -> (Status, bool) {
        let note = self.0.entry(token).or_default();
        if note.expires_at <= now.wall {
            *note = Note::default();
        }
        let ends = note.lease.and_then(|lease| watch.end_of(lease, attempt, now));
        let is_anothers = ends.is_some_and(|ends| !ends.has_passed(now));
        let is_blocked = is_anothers && matches!(change, Change::Take { .. });
        let is_changed = !is_blocked && note.apply(change, attempt, now.wall);
        if is_changed {
            note.expires_at = now.wall + millis(note.lifetime());
        }
        (note.status(attempt.holder, is_anothers, now.wall), is_changed)
    }

    /// Whether the next attempt would find evidence that a sidecar has spent the token.
    #[cfg(test)]
    pub fn has_evidence(&self, token: Fingerprint) -> bool {
        self.0.get(&token).is_some_and(|Note { lease, progress, refusal, .. }| {
            progress.is_reply_lost
                || progress.parked.is_some()
                || (lease.is_some() && refusal.is_none())
        })
    }

    /// Whether the token has been spent for a grant a moment ago, or is unfinished.
    pub fn has_sent(&self, token: Fingerprint) -> bool {
        self.0.get(&token).is_some_and(|note| note.owner.is_some() || note.is_unfinished())
    }

    #[cfg(test)]
    pub fn parked(&self, token: Fingerprint) -> Option<&Chained<Pair>> {
        self.0.get(&token)?.progress.parked.as_ref()
    }

    /// Takes in the notes of another store's ledger, except where this one has a note on the same token
    /// that lasts longer. Returns whether anything changed.
    pub fn add_notes_of(&mut self, other: Self) -> bool {
        let mut is_changed = false;
        for (token, note) in other.0 {
            let ours = self.0.entry(token).or_default();
            if ours.owner.is_none() && ours.expires_at < note.expires_at {
                (*ours, is_changed) = (note, true);
            }
        }
        is_changed
    }

    /// Drops the notes that have expired, and then those that will expire soonest, if there are too many.
    pub fn tidy(&mut self, now: UnixMillis) {
        self.0.retain(|_, note| now < note.expires_at);
        let is_lasting = |note: &Note| note.owner.is_none() && note.lease_in_force(now).is_none();
        let lasting = self.0.iter().filter(|(_, note)| is_lasting(note));
        let mut lasting: Vec<_> = lasting.map(|(token, note)| (note.expires_at, *token)).collect();
        lasting.sort_unstable();
        for (_, token) in lasting.iter().rev().skip(MOST_LASTING_NOTES) {
            self.0.remove(token);
        }
    }
}

impl Note {
    /// Returns whether anything changed.
    fn apply(&mut self, change: &Change, attempt: &LeaseConfig, now: UnixMillis) -> bool {
        let is_ours = |lease: &mut Lease| lease.holder == attempt.holder;
        let renewed = attempt.lease_from(now);
        match change {
            _ if self.owner.is_some() => return false,
            Change::Take { is_seed, secret } => {
                let is_refused = self.refusal.as_ref().is_some_and(|lapse| {
                    *is_seed && lapse.next_retry(*secret).is_none_or(|at| now < at)
                });
                if is_refused {
                    return false;
                }
                // An attempt that never gave its lease back may have sent the token.
                let earlier = self.lease.replace(renewed);
                self.note_loss(earlier.is_some_and(|mut lease| !is_ours(&mut lease)));
            }
            Change::Renew => {
                if self.lease.take_if(is_ours).is_none() {
                    return false;
                }
                self.lease = Some(renewed);
            }
            Change::Park(pair) => {
                let is_later =
                    |parked: &Chained<Pair>| parked.current.issued_at > pair.current.issued_at;
                if self.progress.parked.as_ref().is_some_and(is_later) {
                    return false;
                }
                self.progress.parked = Some(Chained::clone(pair));
            }
            Change::Release { is_reply_lost } => {
                if self.lease.take_if(is_ours).is_none() && !is_reply_lost {
                    return false;
                }
                self.note_loss(*is_reply_lost);
            }
            Change::Refuse { is_reply_lost, reason, secret } => {
                if self.lease.take_if(is_ours).is_none() {
                    return false;
                }
                self.note_loss(*is_reply_lost);
                Lapse::add_refusal(&mut self.refusal, reason.clone(), *secret, now);
            }
            Change::Finish(owner) => *self = Self { owner: Some(*owner), ..Self::default() },
            Change::Forget => return !std::mem::take(self).lifetime().is_zero(),
        }
        true
    }

    fn note_loss(&mut self, is_reply_lost: bool) {
        self.progress.is_reply_lost |= is_reply_lost && self.refusal.is_none();
    }

    fn status(&self, holder: u64, is_anothers: bool, now: UnixMillis) -> Status {
        match (self.owner, self.lease_in_force(now), &self.refusal) {
            (Some(owner), ..) => Status::Finished(owner),
            (_, Some(lease), _) if lease.holder == holder => Status::Ours(Progress {
                was_refused: self.refusal.is_some(),
                ..self.progress.clone()
            }),
            _ if is_anothers => Status::Anothers,
            (.., Some(refusal)) => Status::Refused(refusal.clone()),
            _ => Status::Free,
        }
    }

    fn lease_in_force(&self, now: UnixMillis) -> Option<Lease> {
        self.lease.filter(|lease| now < lease.until)
    }

    fn is_unfinished(&self) -> bool {
        self.lease.is_some() || self.progress.is_reply_lost || self.progress.parked.is_some()
    }

    /// Returns how long the note is of use, counted from its last change.
    fn lifetime(&self) -> Duration {
        if self.owner.is_some() {
            OWNER_NOTED_FOR
        } else if self.progress.parked.is_some() {
            PARKED_FOR
        } else if self.is_unfinished() || self.refusal.is_some() {
            RECOVERABLE_FOR
        } else {
            Duration::ZERO
        }
    }
}
