//! Takes in a legacy token. It is migrated to a pair if Clover allows that, and else kept as it is.

use super::Attempt;
use super::owner::TRIES;

use crate::grant::Chained;
use crate::grant::ChangeError;
use crate::intake::host::Host;
use crate::intake::offer::NotKept;
use crate::merchant::MerchantId;
use crate::oauth::{OauthError, Request};
use crate::secret::{Code, LegacyToken};

impl<H: Host> Attempt<'_, H> {
    /// Spends the code of a legacy consent.
    pub(super) async fn exchange_legacy(&self, code: &Code) -> Result<LegacyToken, OauthError> {
        let secret =
            self.offer.secret().ok_or_else(|| OauthError::not_sent("there is no App Secret"))?;
        let request = Request::LegacyExchange(code.clone(), secret);
        self.wait_out_pauses(|| async { self.ask(&request, None).await?.field("access_token") })
            .await
    }

    /// Starts a grant from the token that a legacy code has bought, and returns its merchant.
    pub(super) async fn keep_legacy_token(
        &self,
        token: &LegacyToken,
    ) -> Result<MerchantId, NotKept> {
        // Clover checks the merchant when it migrates the token, so a claim is safe to use.
        let merchant = self.ask_owner(token.bearer()).await.ok().or(self.offer.named);
        let merchant = merchant.ok_or_else(|| self.not_kept(ChangeError::OwnerUnknown))?;
        // The migration may kill the token, so it is not sent for a merchant who will not be kept.
        self.host.settle(merchant).await?;
        self.migrate_or_keep(merchant, token, TRIES).await
    }

    /// Starts a grant from the legacy token of a consent, and returns its merchant. The migration is
    /// asked for up to `tries` times.
    pub(super) async fn migrate_or_keep(
        &self,
        merchant: MerchantId,
        token: &LegacyToken,
        tries: u32,
    ) -> Result<MerchantId, NotKept> {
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
    ) -> Result<MerchantId, NotKept> {
        match self.ask_owner(token.bearer()).await {
            Ok(owner) if owner == merchant => {
                self.hand_over(owner, self.new_grant(owner, None, Some(token))).await
            }
            Err(error) if error.may_pass() => Err(self.not_kept(error)),
            _ => Err(self.not_kept(failure)),
        }
    }
}
