//! Learns whose a pair is.
//!
//! The merchant that an offer names is only a claim, by whoever holds a browser or wrote a file.
//! Taken on trust, it would let one merchant's token serve another's calls.

use http::HeaderValue;

use super::Attempt;
use crate::clover::Pair;
use crate::grant::ChangeError;
use crate::intake::host::Host;
use crate::intake::offer::Fallback;
use crate::merchant::MerchantId;
use crate::oauth::OauthError;

/// How often Clover is asked during an outage.
pub const TRIES: u32 = 3;

impl<H: Host> Attempt<'_, H> {
    /// Returns the merchant to keep the pair for, and whether Clover has confirmed that it is theirs.
    pub(super) async fn identify(&self, pair: &Pair) -> Result<(MerchantId, bool), ChangeError> {
        let owner = match (pair.merchant(), &pair.access) {
            (Some(owner), _) => Ok(owner),
            (None, Some(access)) => self.ask_owner(access.bearer()).await,
            (None, None) => Err(OauthError::inconclusive("Clover's reply held no access token")),
        };
        let may_drop = self.offer.terms.fallback == Fallback::Refuse;
        match (owner, self.offer.named) {
            (Ok(owner), Some(named)) if owner != named && may_drop => {
                Err(ChangeError::WrongMerchant(owner))
            }
            (Ok(owner), _) => Ok((owner, true)),
            // Until Clover answers, a token's pair can wait in the ledger, and a consent's with its attempt.
            (Err(error), _)
                if error.may_pass() && (may_drop || self.offer.token_id().is_some()) =>
            {
                Err(error.into())
            }
            // Refusing would strand the pair of an operator's token, or of a legacy token that Clover has
            // migrated under this id. A consent's id is only a browser's word, and it can be given again.
            (Err(_), Some(named)) if !may_drop => Ok((named, false)),
            (Err(_), _) => Err(ChangeError::OwnerUnknown),
        }
    }

    /// Asks Clover whose token this is. An application that waits with a spent code must get Clover's
    /// reply before its own time runs out, so then the question is given up early.
    pub(super) async fn ask_owner(&self, bearer: HeaderValue) -> Result<MerchantId, OauthError> {
        let is_urgent =
            self.offer.terms.fallback == Fallback::Return && self.offer.token_id().is_none();
        let too_late = async { self.host.sleep(self.host.lease_time().to_send()).await };
        tokio::select! {
            biased;
            owner = self.follow_up(TRIES, || self.host.ask_owner(bearer.clone())) => owner,
            () = too_late, if is_urgent => Err(OauthError::inconclusive("Clover did not answer in time")),
        }
    }
}
