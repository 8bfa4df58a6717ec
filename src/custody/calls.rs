//! Recognises the placeholder or alias that a call or a token request carries.
//!
//! Applications delete their tokens on a 401, so a placeholder is called wrong only where a record says so.

use super::Custody;
use super::world::World;
use crate::config::Durability;
use crate::grant::{ChangeError, Holder, Standing, TokenError, View};
use crate::merchant::MerchantId;
use crate::secret::{Fingerprint, Placeholder};

/// The shortest token that is accepted as a presumed alias. Anything shorter is no token of
/// Clover's, and may be a word such as `undefined`, which an application would send for any user
/// who has no token.
const SHORTEST_TOKEN: usize = 16;

const LACKS_STORE: &str = "the application has sent a placeholder, and this sidecar has no store to \
    check it in, so every placeholder gets 503; set CLOVER_SIDECAR_STORE_URL and \
    CLOVER_SIDECAR_STORE_KEY as they were when the merchants moved in";

impl Custody {
    /// Returns the merchant whose current placeholder this is, or `None` if it is no placeholder at all.
    pub async fn merchant_of_placeholder(
        &self,
        offered: &str,
    ) -> Result<Option<MerchantId>, ChangeError> {
        let Some(id) = Placeholder::merchant_in(offered) else { return Ok(None) };
        let merchant = id.parse().map_err(|_| ChangeError::WrongPlaceholder)?;
        if !self.world.grants.has_placeholder(merchant, offered) {
            Box::pin(self.look_for_placeholder(merchant, offered)).await?;
        }
        Ok(Some(merchant))
    }

    /// Returns the merchant whose token a call that carries this one gets.
    pub fn merchant_of_alias(&self, token: &str) -> Option<MerchantId> {
        let id = Fingerprint::of(token);
        let (merchant, has_gone_home) = self.world.grants.read_by_token(id, |grant| {
            let is_legacy = || grant.tokens.legacy().is_some_and(|it| it.fingerprint() == id);
            is_alias(grant.standing_of(id)?, token)
                .then(|| grant.holder != Holder::Sidecar && is_legacy())
        })?;
        // After an export the application has only its legacy token, so its calls must reach Clover with
        // that one. The pair is served for as long as it lasts, in case the migration killed the token.
        (!has_gone_home || self.world.view(merchant).has_token).then_some(merchant)
    }

    /// Returns the merchant whose token this is or was, even if it has been revoked as an alias.
    pub fn owner_of(&self, token: &str) -> Option<MerchantId> {
        let id = Fingerprint::of(token);
        let (merchant, standing) = self.world.grants.read_by_token(id, |it| it.standing_of(id))?;
        (standing == Standing::Alias || token.len() >= SHORTEST_TOKEN).then_some(merchant)
    }

    /// Reads the record, because another replica may have issued the placeholder a moment ago.
    async fn look_for_placeholder(
        &self,
        merchant: MerchantId,
        offered: &str,
    ) -> Result<(), ChangeError> {
        self.world.grants.catch_up_for_call(merchant).await?;
        if self.world.grants.has_placeholder(merchant, offered) {
            return Ok(());
        }
        let view = self.world.view(merchant);
        view.check_readable()?;
        let has_random_part = offered.splitn(3, ':').nth(2).is_some_and(|part| !part.is_empty());
        if !has_random_part || self.has_evidence_on(&view) {
            return Err(ChangeError::WrongPlaceholder);
        }
        if self.world.policy().durability != Durability::Lasting {
            self.world.lacks_store.call_once(|| tracing::warn!("{LACKS_STORE}"));
            return Err(TokenError::StoreUnavailable(LACKS_STORE.into()).into());
        }
        Err(TokenError::StoreUnavailable(format!(
            "the store has no record of merchant {merchant}, so the placeholder cannot be checked; \
             check that this is the right store, and if the merchant is gone for good, run \
             `clover-sidecar disconnect {merchant}`"
        ))
        .into())
    }
}

impl<W: World> Custody<W> {
    /// Returns the view of the merchant whose placeholder this token stands for.
    pub(super) fn view_by_alias(&self, token: &str) -> Option<View> {
        let (view, standing) = self.standing_of(Fingerprint::of(token))?;
        is_alias(standing, token).then_some(view)
    }

    /// Whether a placeholder that this view lacks is known to be wrong.
    pub(super) fn has_evidence_on(&self, View { grant, .. }: &View) -> bool {
        grant.begun_at > 0
            || grant.placeholder.generation > 0
            || self.world.policy().knows_every_grant()
    }
}

/// Whether a token that has this standing stands for the placeholder.
fn is_alias(standing: Standing, token: &str) -> bool {
    standing == Standing::Alias
        || (standing == Standing::PresumedAlias && token.len() >= SHORTEST_TOKEN)
}
