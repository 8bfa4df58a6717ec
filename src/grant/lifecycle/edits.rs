//! Edits: the changes to a grant on which replicas must agree before anyone sees the result, such
//! as issuing a placeholder.
//!
//! An edit is applied to the record as it has just been read, and counts only once that write has
//! won its compare-and-swap. If the store fails, the edit is dropped.

use super::Lifecycle;
use crate::clock::Moment;
use crate::grant::record::Grant;
use crate::grant::record::Holder;
use crate::secret::Placeholder;

/// A change to the grant that takes effect only once it is stored.
#[derive(Clone, Debug)]
pub enum Edit {
    /// Gives the merchant this placeholder, unless the merchant already has one.
    IssuePlaceholder(Placeholder),
    /// Revokes the current placeholder and its aliases, and issues this one.
    ReplacePlaceholder(Placeholder),
    /// Marks the grant as exported. The edit is dropped unless the refresh token is known to be
    /// live and unspent. A grant that the operator has exported can still go to the application.
    Export(Holder),
}

impl Lifecycle {
    /// Makes `edit` the pending edit. Returns false, and changes nothing, if another edit is
    /// pending.
    pub fn begin_edit(&mut self, edit: Edit) -> bool {
        let is_free = self.edit.is_none();
        if is_free {
            self.edit = Some(edit);
        }
        is_free
    }

    pub fn has_pending_edit(&self) -> bool {
        self.edit.is_some()
    }

    /// Returns the grant to write for the pending edit. Returns `None` if no edit is pending, if
    /// the held grant already has it, or if it is an export that must be dropped. `is_leased` says
    /// whether the record carries a lease.
    pub(super) fn edited_grant(&mut self, is_leased: bool, now: Moment) -> Option<Grant> {
        self.forget_edit_if_done();
        let edit = self.edit.clone()?;
        let mut grant = self.held.clone().unwrap_or_default();
        match edit {
            Edit::IssuePlaceholder(placeholder) => grant.placeholder.issue(placeholder),
            Edit::ReplacePlaceholder(placeholder) => {
                grant.placeholder.revoke(now.wall);
                grant.placeholder.issue(placeholder);
            }
            Edit::Export(_) if is_leased || grant.may_be_spent || !grant.is_live() => {
                self.edit = None;
                return None;
            }
            Edit::Export(to) => grant.holder = to,
        }
        Some(grant)
    }

    /// Drops the pending edit if the held grant has it, or has had it: a write can succeed and be
    /// overtaken by a revocation before its result comes.
    pub(super) fn forget_edit_if_done(&mut self) {
        let Some(held @ Grant { placeholder: state, .. }) = &self.held else { return };
        self.edit.take_if(|edit| match edit {
            Edit::Export(to) => held.holder >= *to,
            Edit::IssuePlaceholder(new) => state.current.is_some() || state.has_revoked(new),
            Edit::ReplacePlaceholder(new) => state.is_current(new) || state.has_revoked(new),
        });
    }
}
