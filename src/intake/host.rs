//! All that the intake's machine can see of the world, and all that it can do to it.

use std::time::Duration;

use http::HeaderValue;

use super::ledger::{Change, Status};
use super::offer::{Answer, NotKept};
use crate::clock::{Deadline, Moment};
use crate::config::LeaseTime;
use crate::grant::{ChangeError, NewGrant, TokenError};
use crate::merchant::MerchantId;
use crate::oauth::{OauthError, RawReply, Request};
use crate::secret::Fingerprint;

/// The world of one attempt at one offer. The sidecar implements it with real I/O, and the
/// simulation with events on a simulated clock.
pub trait Host {
    fn now(&self) -> Moment;

    fn lease_time(&self) -> LeaseTime;

    /// Returns the merchant whose record, as this process has it, [knows](super::Offer::has_come_into) the token.
    fn known_owner(&self, token: Fingerprint) -> Option<MerchantId>;

    /// Whether anyone still wants the result.
    fn is_awaited(&self) -> bool;

    /// Gives the result to whoever waits for it. Only the first answer is heard, and the attempt may
    /// go on after it.
    fn answer(&self, answer: Answer);

    /// Waits until the attempt may begin.
    async fn enter(&self) -> Result<(), ChangeError>;

    /// Changes the note on this attempt's token, and returns when the store has the change.
    async fn note(&self, change: Change) -> Result<Status, NoteError>;

    /// Sends a request to a token endpoint. It must not leave after `send_by`.
    async fn ask(
        &self,
        request: &Request,
        send_by: Option<Deadline>,
    ) -> Result<RawReply, OauthError>;

    /// Asks Clover whose token this is.
    async fn ask_owner(&self, bearer: HeaderValue) -> Result<MerchantId, OauthError>;

    /// Reads the merchant's record, which another replica may just have written.
    async fn catch_up(&self, merchant: MerchantId) -> Result<(), TokenError>;

    /// Asks custody whether the pair is to be kept.
    async fn settle(&self, merchant: MerchantId) -> Result<(), NotKept>;

    /// Gives the pair to the merchant's lifecycle, and waits until that has tried to store it.
    async fn keep(&self, merchant: MerchantId, new: NewGrant) -> Result<(), ChangeError>;

    async fn sleep(&self, delay: Duration);
}

/// The store failed while the ledger was being changed.
#[derive(Clone, Debug)]
pub struct NoteError {
    pub cause: TokenError,
    /// The failure came during the write, so the store may have the change.
    pub may_be_written: bool,
}
