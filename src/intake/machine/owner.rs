//! Learns whose a pair is.
//!
//! The merchant that an offer names is only a claim, by whoever holds a browser or wrote a file.
//! Taken on trust, it would let one merchant's token serve another's calls.

use super::Attempt;
use super::spending::FOLLOW_UP_TRIES;
use crate::clover::Pair;
use crate::grant::ChangeError;
use crate::intake::host::Host;
use crate::intake::offer::Source;
use crate::merchant::MerchantId;
use crate::oauth::OauthError;

/// How often Clover is asked during an outage, if the pair has somewhere else to go.
pub const TRIES: u32 = 3;

impl<H: Host> Attempt<'_, H> {
    /// Returns the merchant to keep the pair for, and whether Clover has confirmed that it is theirs.
    pub(super) async fn identify(&self, pair: &Pair) -> Result<(MerchantId, bool), ChangeError> {
        let (source, named) = (self.offer.source, self.offer.named);
        // A code exchange has nowhere else to put the pair, so it is worth waiting out an outage.
        let tries = if source == Source::CodeExchange { FOLLOW_UP_TRIES } else { TRIES };
        let owner = match (pair.merchant(), &pair.access) {
            (Some(owner), _) => Ok(owner),
            (None, Some(access)) => {
                self.follow_up(tries, || self.host.ask_owner(access.bearer())).await
            }
            (None, None) => Err(OauthError::inconclusive("Clover's reply held no access token")),
        };
        match (owner, named) {
            (Ok(owner), Some(named)) if owner != named && source == Source::Consent => {
                Err(ChangeError::WrongMerchant(owner))
            }
            (Ok(owner), _) => Ok((owner, true)),
            // A consent's pair cannot be parked until Clover answers, so its claim has to do.
            (Err(error), _) if error.may_pass() && source != Source::Consent => Err(error.into()),
            (Err(_), Some(named)) => Ok((named, false)),
            (Err(_), None) => Err(ChangeError::OwnerUnknown),
        }
    }
}
