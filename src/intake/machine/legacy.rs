//! Takes in a legacy token. It is migrated to a pair if Clover allows that, and else kept as it is.

use super::Attempt;
use super::owner::TRIES;
use crate::clover::Pair;
use crate::grant::{Chained, ChangeError};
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
        let owner = self.ask_owner(token.bearer()).await.ok();
        // Clover checks the merchant when it migrates the token, so a claim is safe to use.
        let merchant =
            owner.or(self.offer.named).ok_or_else(|| self.not_kept(ChangeError::OwnerUnknown))?;
        // The migration may kill the token, so it is not sent for a merchant who will not be kept.
        self.settle(merchant).await?;
        match self.migrate(merchant, token, TRIES).await {
            Ok(pair) if owner.is_some() => {
                self.settle_and_store(merchant, self.new_grant(merchant, Some(pair), Some(token)))
                    .await
            }
            migration => self.keep_after(migration, merchant, token).await,
        }
    }

    /// Starts a grant from the pair that a consent's legacy token was migrated to, or else from the token.
    pub(super) async fn keep_after(
        &self,
        migration: Result<Chained<Pair>, OauthError>,
        merchant: MerchantId,
        token: &LegacyToken,
    ) -> Result<MerchantId, NotKept> {
        match migration {
            Ok(pair) => self.keep(&pair, Some(token)).await,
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
                self.settle_and_store(owner, self.new_grant(owner, None, Some(token))).await
            }
            Err(error) if error.may_pass() => Err(self.not_kept(error)),
            _ => Err(self.not_kept(failure)),
        }
    }
}
