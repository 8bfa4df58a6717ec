//! Takes in a legacy token. It is migrated to a pair if Clover allows that, and else kept as it is.

use super::Attempt;
use super::owner::TRIES;
use super::spending::FOLLOW_UP_TRIES;
use crate::grant::Chained;
use crate::grant::ChangeError;
use crate::intake::host::Host;
use crate::merchant::MerchantId;
use crate::oauth::{OauthError, Request};
use crate::secret::{Code, LegacyToken};

impl<H: Host> Attempt<'_, H> {
    /// Starts a grant from the code of a legacy consent, and returns its merchant.
    pub(super) async fn take_in_legacy_code(&self, code: &Code) -> Result<MerchantId, ChangeError> {
        let host = self.host;
        let secret = host.secret().ok_or_else(|| OauthError::not_sent("there is no App Secret"))?;
        let request = Request::LegacyExchange(code.clone(), secret);
        let token = self.wait_out_pauses(|| host.ask_for_legacy_token(request.clone())).await?;
        let owner = self.follow_up(FOLLOW_UP_TRIES, || host.ask_owner(token.bearer())).await.ok();
        // Clover checks the merchant when it migrates the token, so a claim is safe to use.
        let merchant = owner.or(self.offer.named).ok_or(ChangeError::OwnerUnknown)?;
        host.check_may_keep(merchant)?;
        // A token whose owner is known can be kept and migrated later, so an outage is not waited out.
        self.migrate_or_keep(merchant, &token, owner.map_or(FOLLOW_UP_TRIES, |_| TRIES)).await
    }

    /// Starts a grant from the legacy token of a consent, and returns its merchant. The migration is
    /// asked for up to `tries` times.
    pub(super) async fn migrate_or_keep(
        &self,
        merchant: MerchantId,
        token: &LegacyToken,
        tries: u32,
    ) -> Result<MerchantId, ChangeError> {
        match self.migrate(merchant, token, tries).await {
            Ok(current) => self.keep(&Chained { current, spent: None }, Some(token)).await,
            Err(failure) => self.keep_unmigrated(merchant, token, failure).await,
        }
    }

    /// Makes the token itself the merchant's grant, after its migration has ended in `failure`.
    ///
    /// Clover must confirm that the token works and is that merchant's. Otherwise a false claim would
    /// earn the placeholder that the true merchant is given later.
    pub(super) async fn keep_unmigrated(
        &self,
        merchant: MerchantId,
        token: &LegacyToken,
        failure: OauthError,
    ) -> Result<MerchantId, ChangeError> {
        match self.follow_up(TRIES, || self.host.ask_owner(token.bearer())).await {
            Ok(owner) if owner == merchant => {
                self.hand_over(owner, self.new_grant(owner, None, Some(token))).await
            }
            Err(error) if error.may_pass() => Err(error.into()),
            _ => Err(failure.into()),
        }
    }
}
