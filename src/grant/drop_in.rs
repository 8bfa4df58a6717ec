//! What drop-in mode needs of the grants: placeholders and their aliases.

use std::sync::Arc;

use super::aliases::Standing;
use super::error::ChangeError;
use super::handle::LifecycleHandle;
use super::lifecycle::{Edit, Lifecycle, Renewal, Wanted};
use super::operate::edit;
use super::record::Grant;
use super::status::TokenError;
use super::{Grants, LOOKUP_TIMEOUT};
use crate::clock::UnixMillis;
use crate::grant::record::Holder;
use crate::merchant::MerchantId;
use crate::oauth::OauthError;
use crate::pace::Lane;
use crate::secret::{Fingerprint, LegacyToken, Placeholder};
use crate::util::within;

/// The shortest token that is accepted as a presumed alias. Anything shorter is no token of
/// Clover's, and may be a word such as `undefined`, which an application would send for any user
/// who has no token.
const SHORTEST_TOKEN: usize = 16;

impl Grants {
    /// Whether `offered` is the merchant's placeholder.
    ///
    /// Applications delete their tokens on a 401, so the answer is false only where a record says
    /// so. If the store is down, or has no record of the merchant, the answer is an error.
    pub async fn is_placeholder(
        self: &Arc<Self>,
        merchant: MerchantId,
        offered: &str,
    ) -> Result<bool, TokenError> {
        let is_held = || self.handle(merchant).is_some_and(|ours| ours.has_placeholder(offered));
        if is_held() {
            return Ok(true);
        }
        // Read the record, because another replica may have issued the placeholder a moment ago.
        Box::pin(self.catch_up_for_call(merchant)).await?;
        if is_held() {
            return Ok(true);
        }
        self.check_readable(merchant)?;
        let has_random_part = offered.splitn(3, ':').nth(2).is_some_and(|part| !part.is_empty());
        if has_random_part && self.lacks_record_of(merchant) {
            return Err(TokenError::StoreUnavailable(format!(
                "the store has no record of merchant {merchant}, so the placeholder cannot be \
                 checked; check that this is the right store, and if the merchant is gone for good, \
                 run `clover-sidecar disconnect {merchant}`"
            )));
        }
        Ok(false)
    }

    /// Whether the store has the merchant's grant. A write that is under way is waited for.
    pub async fn is_stored(&self, merchant: MerchantId) -> bool {
        let Some(handle) = self.handle(merchant) else { return false };
        let has_tried = handle.wait_until(|it| !it.is_unsaved() || it.token_error().is_some());
        within(LOOKUP_TIMEOUT, has_tried).await;
        !handle.read(Lifecycle::is_unsaved)
    }

    /// Returns the merchant whose record knows a token from outside, and what that record says of
    /// it.
    pub fn standing_of(&self, token: Fingerprint) -> Option<(MerchantId, Standing)> {
        let merchant = self.aliases.get(token)?;
        let handle = self.handle(merchant)?;
        Some((merchant, handle.read(|lifecycle| lifecycle.held()?.standing_of(token))?))
    }

    /// Returns the merchant whose placeholder this token stands for.
    pub fn merchant_of_alias(&self, token: &str) -> Option<MerchantId> {
        match self.standing_of(Fingerprint::of(token))? {
            (merchant, Standing::Alias) => Some(merchant),
            (merchant, Standing::PresumedAlias) if token.len() >= SHORTEST_TOKEN => Some(merchant),
            _ => None,
        }
    }

    /// Whether this is a legacy token that a grant serves as it is, so that it has yet to be migrated.
    pub fn is_unmigrated(&self, merchant: MerchantId, token: Fingerprint) -> bool {
        self.held_is(merchant, |held| held.is_unmigrated(token))
    }

    /// Whether the merchant's grant has been exported or handed back.
    pub fn is_exported(&self, merchant: MerchantId) -> bool {
        self.held_is(merchant, |held| held.holder != Holder::Sidecar)
    }

    /// Whether this is the legacy token of a grant that has been exported. The application then has no
    /// other token, so its calls must reach Clover with this one.
    pub fn is_exported_legacy_token(&self, merchant: MerchantId, token: &str) -> bool {
        let is_it =
            |legacy: &LegacyToken| Fingerprint::of(legacy.expose()) == Fingerprint::of(token);
        self.held_is(merchant, |held| {
            held.holder != Holder::Sidecar && held.tokens.legacy().is_some_and(is_it)
        })
    }

    /// Whether an application with its own OAuth code may be refreshing the merchant's tokens, because
    /// a move is under way, or because they were exported or handed back.
    pub fn may_be_with_application(&self, merchant: MerchantId) -> bool {
        let settings = self.services.settings.load();
        let is_given_away = |held: &Grant| {
            held.holder != Holder::Sidecar
                && (settings.policy.is_drop_in() || held.placeholder.current.is_some())
        };
        !settings.policy.keeps_everyone() || self.held_is(merchant, is_given_away)
    }

    /// Returns the merchant's placeholder as this process has it, without asking the store.
    pub fn held_placeholder(&self, merchant: MerchantId) -> Option<Placeholder> {
        self.handle(merchant)?.read(|lifecycle| lifecycle.placeholder().cloned())
    }

    /// Whether the merchant has a token that has not expired.
    pub fn has_token(&self, merchant: MerchantId) -> bool {
        let now = self.services.clock.now();
        self.handle(merchant)
            .is_some_and(|it| it.read(|lifecycle| lifecycle.has_token(Wanted::AnyToken, now)))
    }

    /// Whether several consents have led to the merchant's placeholder.
    pub fn is_placeholder_shared(&self, merchant: MerchantId) -> bool {
        self.held_is(merchant, |held| held.placeholder.is_shared())
    }

    fn held_is(&self, merchant: MerchantId, holds: impl FnOnce(&Grant) -> bool) -> bool {
        self.handle(merchant).is_some_and(|handle| handle.read(|it| it.held().is_some_and(holds)))
    }

    /// Returns the merchant whose token this is or was, even if it has been revoked as an alias.
    pub fn owner_of(&self, token: &str) -> Option<MerchantId> {
        let known =
            self.standing_of(Fingerprint::of(token)).filter(|_| token.len() >= SHORTEST_TOKEN);
        known.map(|(merchant, _)| merchant).or_else(|| self.merchant_of_alias(token))
    }

    /// Fails if a token that Clover has refused may be an alias in a record that cannot be opened, in
    /// which case the refusal is no evidence. `named` is the merchant that the token came with, if any.
    pub fn check_aliases_known(&self, named: Option<MerchantId>) -> Result<(), TokenError> {
        named.or_else(|| self.aliases.unreadable()).map_or(Ok(()), |it| self.check_readable(it))
    }

    /// Returns the merchant's placeholder, and issues one if there is none. With `replace`, it
    /// revokes the current one and issues a new one.
    pub async fn placeholder(
        self: &Arc<Self>,
        merchant: MerchantId,
        replace: bool,
    ) -> Result<Placeholder, ChangeError> {
        let is_static = self.services.settings.load().static_tokens.contains_key(&merchant);
        if !self.is_known(merchant).await? && !is_static {
            return Err(TokenError::NotConnected.into());
        }
        let (handle, new) =
            (self.handle_or_start(merchant), Placeholder::random(merchant.as_str()));
        let current = || handle.read(|lifecycle| lifecycle.placeholder().cloned());
        if replace {
            edit(&handle, Edit::ReplacePlaceholder(new.clone())).await;
        } else if current().is_none() {
            edit(&handle, Edit::IssuePlaceholder(new.clone())).await;
        }
        current().filter(|current| !replace || current.matches(new.expose())).ok_or_else(|| {
            let too_slow =
                TokenError::StoreUnavailable("the placeholder was not stored in time".into());
            handle.read(Lifecycle::last_error).unwrap_or(too_slow).into()
        })
    }

    /// Whether a store that should outlive the process holds no evidence about the merchant. With
    /// the memory store, every restart ends every placeholder, so no evidence is needed. The exception
    /// is a sidecar that does not keep everyone, as one in production never does. Its placeholders are
    /// from a replica that has a store.
    pub(super) fn lacks_record_of(&self, merchant: MerchantId) -> bool {
        let is_evidence = |held: &Grant| held.begun_at > 0 || held.placeholder.generation > 0;
        let settings = self.services.settings.load();
        !settings.policy.knows_every_grant() && !self.held_is(merchant, is_evidence)
    }

    /// Whether the grant that the current placeholder was issued for is dead, so that a new consent
    /// must not keep that placeholder.
    ///
    /// The sidecar is not told of an uninstall, so this asks Clover: first with the access token,
    /// and then by forcing a rotation. The grant counts as dead only if Clover refuses it, or if it
    /// is exported and so cannot be rotated.
    pub(super) async fn is_reinstall(&self, handle: &LifecycleHandle) -> bool {
        let token = handle.read(|lifecycle| {
            let held =
                lifecycle.held().filter(|it| it.placeholder.current.is_some() && it.is_live())?;
            match held.latest_pair() {
                Some(pair) => Some((pair.access.as_ref()?.bearer(), pair.access_expires_at)),
                None => Some((held.tokens.unmigrated()?.bearer(), UnixMillis::MAX)),
            }
        });
        let Some((bearer, access_expires_at)) = token else { return false };
        let mut is_access_refused = false;
        let probe = async {
            // The access token is tried first, because a new consent can push a live grant's
            // refresh token over Clover's cap on refresh tokens.
            let permit =
                self.services.pacer.foreground_permit(Lane::Merchant(handle.merchant)).await;
            match self.services.oauth.owner_of(permit, bearer).await {
                Ok(_) => return Some(false),
                Err(OauthError::Refused) => {
                    is_access_refused = self.services.clock.now().wall < access_expires_at
                }
                Err(_) => {}
            }
            let wait = handle.update_and_wake(Lifecycle::begin_probe);
            match self.wait_for_answer(handle, wait).await {
                Ok(Renewal::Renewed { .. }) => Some(false),
                Err(TokenError::ConsentRequired(_)) => Some(true),
                _ => (handle.read(Lifecycle::token_error) == Some(TokenError::Exported))
                    .then_some(true),
            }
        };
        let verdict = tokio::time::timeout(self.lease_config.time.to_answer(), probe).await;
        verdict.ok().flatten().unwrap_or(is_access_refused)
    }
}
