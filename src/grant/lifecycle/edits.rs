//! Edits: the changes to a grant on which replicas must agree before anyone sees the result, such
//! as issuing a placeholder.
//!
//! An edit is judged against the record as it has just been read, and counts only once that write has
//! won its compare-and-swap. If the store fails, the edit fails.

use tokio::sync::oneshot;

use super::Lifecycle;
use crate::clock::UnixMillis;
use crate::grant::error::ChangeError;
use crate::grant::record::{Grant, Holder};
use crate::grant::status::TokenError;
use crate::secret::{Fingerprint, Placeholder};

/// A change to the grant that takes effect only once it is stored.
#[derive(Clone, Debug)]
pub enum Edit {
    /// Gives the merchant this placeholder, unless the merchant already has one.
    IssuePlaceholder(Placeholder),
    /// Revokes the current placeholder and its aliases, and issues this one.
    ReplacePlaceholder(Placeholder),
    /// Gives the tokens to the operator. With `again`, that may have happened before.
    Export { again: bool },
    /// Gives the tokens to the application, which may be asking again because an answer was lost.
    HandBack,
}

/// An edit that waits for its turn, and where its outcome goes.
pub type PendingEdit = (Edit, oneshot::Sender<Result<Grant, ChangeError>>);

impl Grant {
    /// Returns the grant with the edit made, or `None` if it has that edit already. A write can succeed
    /// and be overtaken before its result comes, so no edit has a second effect.
    ///
    /// `is_leased` says whether the record carries a lease.
    pub fn apply(
        &self,
        edit: &Edit,
        is_leased: bool,
        now: UnixMillis,
    ) -> Result<Option<Self>, ChangeError> {
        let (mut grant, state) = (self.clone(), &self.placeholder);
        match edit {
            Edit::IssuePlaceholder(new) if state.current.is_some() || state.has_revoked(new) => {
                return Ok(None);
            }
            Edit::ReplacePlaceholder(new) if state.is_current(new) || state.has_revoked(new) => {
                return Ok(None);
            }
            Edit::IssuePlaceholder(new) => grant.placeholder.issue(new.clone()),
            Edit::ReplacePlaceholder(new) => {
                grant.placeholder.revoke(now);
                grant.placeholder.issue(new.clone());
            }
            Edit::Export { .. } | Edit::HandBack => {
                self.check_may_give_away(edit, is_leased)?;
                grant.holder =
                    if let Edit::HandBack = edit { Holder::Application } else { Holder::Operator };
                if self.holder == Holder::Sidecar {
                    grant.changed_at = Some(now);
                }
                return Ok((grant.holder != self.holder).then_some(grant));
            }
        }
        Ok(Some(grant))
    }

    /// Fails unless the refresh token is live and unspent, as far as any sidecar has seen.
    fn check_may_give_away(&self, edit: &Edit, is_leased: bool) -> Result<(), ChangeError> {
        Err(match (self.holder, edit, self.lapse_error()) {
            (.., Some(lapse)) => lapse.into(),
            _ if !self.is_live() => ChangeError::MayBeSpent,
            (Holder::Sidecar, ..) if is_leased || self.may_be_spent => ChangeError::MayBeSpent,
            (Holder::Application, Edit::Export { .. }, _) => ChangeError::HandedBack,
            // The grant is healthy and someone else has it, which must not look like its end.
            (_, Edit::HandBack, _) if self.is_spent_by_holder => TokenError::Exported.into(),
            _ if self.is_spent_by_holder => ChangeError::SpentByHolder,
            (Holder::Operator, Edit::Export { again: false }, _) => ChangeError::ExportedBefore,
            _ => return Ok(()),
        })
    }
}

impl Lifecycle {
    /// Queues an edit. Its outcome is the grant as it was stored, or why the edit was not made.
    pub fn begin_edit(&mut self, edit: Edit) -> oneshot::Receiver<Result<Grant, ChangeError>> {
        let (sender, outcome) = oneshot::channel();
        self.edits.push((edit, sender));
        outcome
    }

    /// Notes that the holder is about to spend `token`, if that is the one that was given away.
    ///
    /// This is no edit, because the application's own refresh must not depend on the store. The note is
    /// written whenever the store will take it.
    pub fn note_spent_by_holder(&mut self, token: Fingerprint) {
        let is_news =
            |held: &&mut Grant| held.given_token() == Some(token) && !held.is_spent_by_holder;
        if let Some(held) = self.held.as_mut().filter(is_news) {
            held.is_spent_by_holder = true;
            self.record.is_unsaved = true;
        }
    }

    /// Returns the grant to write for the first edit that needs a write, and ends those before it.
    pub(super) fn edited_grant(&mut self, is_leased: bool, now: UnixMillis) -> Option<Grant> {
        while let Some((edit, _)) = self.edits.first_mut() {
            let held = self.held.clone().unwrap_or_default();
            match held.apply(edit, is_leased, now) {
                Ok(Some(edited)) => {
                    // News of this very write may come before its result, and must not count as a repeat.
                    if let Edit::Export { again } = edit {
                        *again = true;
                    }
                    return Some(edited);
                }
                outcome => self.end_edit(outcome.map(|_| held)),
            }
        }
        None
    }

    /// Ends the first edit. Whoever asked for it may have stopped waiting.
    pub(super) fn end_edit(&mut self, outcome: Result<Grant, ChangeError>) {
        let _ = self.edits.remove(0).1.send(outcome);
    }
}
