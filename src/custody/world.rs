//! All that custody can see of the world, and all that it can do to it.

use std::sync::Arc;

use crate::config::Policy;
use crate::grant::{ChangeError, Edit, Grant, TokenError, View};
use crate::intake::{Answer, Offer, Spendable, Terms};
use crate::merchant::MerchantId;
use crate::oauth::{GateKind, RawReply, Request};
use crate::secret::Fingerprint;
use crate::server::HangUpProbe;

/// The world of one process. The sidecar implements it with real I/O, and the simulation with events on
/// a simulated clock.
#[expect(async_fn_in_trait, reason = "nothing outside this crate implements or calls it")]
pub trait World {
    fn policy(&self) -> Arc<Policy>;

    fn view(&self, merchant: MerchantId) -> View;

    /// Returns the view of the merchant whose record has ever named this token from outside.
    fn view_by_token(&self, token: Fingerprint) -> Option<View>;

    /// Reads the merchant's record, which another replica may just have written.
    async fn catch_up(&self, merchant: MerchantId) -> Result<(), TokenError>;

    /// Reads whatever other replicas have written, and fails unless every token that has come in is then
    /// known.
    async fn catch_up_with_all(&self) -> Result<(), TokenError>;

    /// Makes the edit, and returns the grant as it was then stored.
    async fn edit(&self, merchant: MerchantId, edit: Edit) -> Result<Grant, ChangeError>;

    /// Waits for a new pair.
    async fn rotate(&self, merchant: MerchantId) -> Result<(), TokenError>;

    /// Notes that `token` is about to be spent, if it is the one that was given away.
    fn note_spent_by_holder(&self, merchant: MerchantId, token: Fingerprint);

    /// Fails unless the store has all that this process knows of the merchant.
    async fn check_saved(&self, merchant: MerchantId) -> Result<(), ChangeError>;

    /// Returns an offer that carries the sidecar's own credentials.
    fn offer(&self, terms: Terms, spendable: Spendable) -> Offer;

    async fn take_in(&self, offer: Offer) -> Answer;

    /// Whether the ledger shows that a sidecar has spent the token, or may have.
    async fn has_sent(&self, token: Fingerprint) -> Result<bool, TokenError>;

    /// Removes the ledger's note on a token that has just passed through, so that no recovery kills its pair.
    fn drop_evidence(&self, token: Fingerprint);

    /// Sends one of the application's requests to Clover as it is, unless the application hangs up first.
    async fn pass(
        &self,
        request: &Request,
        gate: GateKind,
        caller: &HangUpProbe,
    ) -> Result<RawReply, ChangeError>;
}
