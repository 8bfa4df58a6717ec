//! Carries out the verdicts on what a merchant's browser brings back from Clover: a consent, which starts a
//! grant, or a sign-in, which only shows who is there.
//!
//! Clover's page is the same for both. They differ in how the code is exchanged.

use std::sync::Arc;

use http::HeaderValue;
use serde::{Deserialize, Serialize};

use super::Custody;
use super::decide::{Request, Verdict, admit};
use super::world::World;
use crate::clover::merchant_named_by;
use crate::grant::{ChangeError, Holder, State};
use crate::intake::{Answer, Fresh, Offer, Outcome, Spendable, Terms};
use crate::merchant::MerchantId;
use crate::oauth::{self, ClientAuth, GateKind, OauthError};
use crate::secret::AccessToken;
use crate::server::HangUpProbe;
use crate::services::Services;

/// What a visit to Clover's consent page is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// It starts a grant, in place of any that the merchant has.
    #[default]
    Connect,
    /// It is a sign-in if the merchant's grant lives, and otherwise starts one. Any employee can launch the
    /// app, and a cashier's token must not replace the owner's.
    Launch,
    /// It neither starts nor replaces a grant.
    SignIn,
}

/// An approval that Clover has confirmed.
pub struct Approval {
    pub merchant: MerchantId,
    /// The token that it bought, with which Clover can be asked who gave it.
    pub bearer: Option<HeaderValue>,
}

impl Custody {
    /// Fails if the visit would come to nothing, for anyone or for this merchant.
    pub fn admit_visit(
        &self,
        purpose: Purpose,
        named: Option<MerchantId>,
    ) -> Result<Verdict, ChangeError> {
        let request = if purpose == Purpose::SignIn { Request::SignIn } else { Request::Consent };
        let view = named.map(|merchant| self.world.view(merchant));
        self.world.grants.check_opens_records()?;
        admit(&self.world.policy(), request, view.as_ref())
    }

    /// Spends what the browser brought. `named` is the merchant that it claims. The grant that this starts
    /// may not be stored yet.
    pub async fn redeem(
        &self,
        purpose: Purpose,
        brought: Fresh,
        named: Option<MerchantId>,
        client_auth: ClientAuth,
    ) -> Result<Approval, ChangeError> {
        let purpose = match named.filter(|_| purpose == Purpose::Launch) {
            Some(merchant) if self.has_live_grant(merchant).await? => Purpose::SignIn,
            _ => purpose,
        };
        match self.admit_visit(purpose, named)? {
            Verdict::Spend(terms) => self.connect(terms, brought, named, client_auth).await,
            _ => self.sign_in(brought, named, client_auth).await.inspect_err(|error| {
                tracing::warn!(%error, "an employee could not sign in");
            }),
        }
    }

    /// Whether the sidecar keeps a grant for the merchant that Clover does not refuse.
    async fn has_live_grant(&self, merchant: MerchantId) -> Result<bool, ChangeError> {
        let is_live = || {
            let view = self.world.view(merchant);
            let is_ours = view.grant.holder == Holder::Sidecar && view.state != Some(State::Static);
            is_ours && view.grant.is_live()
        };
        // The code may be made up, so the gate limits these questions as it does exchanges.
        let gate = self.world.services.gates.enter(GateKind::Codes);
        drop(gate.await.ok_or(ChangeError::Busy)?);
        self.world.catch_up(merchant).await?;
        if is_live() {
            // If Clover gives no answer, the grant is presumed to live, since replacing it may do harm.
            let _ = self.world.grants.check(merchant).await;
        }
        Ok(is_live())
    }

    async fn connect(
        &self,
        terms: Terms,
        brought: Fresh,
        named: Option<MerchantId>,
        client_auth: ClientAuth,
    ) -> Result<Approval, ChangeError> {
        let legacy = if let Fresh::LegacyToken(it) = &brought { Some(it.bearer()) } else { None };
        let offer = self.world.offer(terms, Spendable::Fresh(brought));
        let Answer { result, reply } = self.spend(Offer { named, client_auth, ..offer }).await;
        let merchant = match (result, named) {
            (Ok(Outcome::Kept { merchant, .. } | Outcome::Known(merchant)), _) => merchant,
            // The intake gets as far as storing only for the merchant that was named.
            (Err(ChangeError::Unsaved(_)), Some(named)) => named,
            (Ok(Outcome::Returned { why: error, .. }) | Err(error), _) => return Err(error),
        };
        let access = reply.and_then(|reply| reply.field::<AccessToken>("access_token").ok());
        Ok(Approval { merchant, bearer: access.map(|it| it.bearer()).or(legacy) })
    }

    /// Learns whose approval this is. Nothing that it buys is stored.
    async fn sign_in(
        &self,
        brought: Fresh,
        named: Option<MerchantId>,
        client_auth: ClientAuth,
    ) -> Result<Approval, ChangeError> {
        let (bearer, owner, has_got_pair) = match brought {
            // Anyone could have written this token, so its claims count for nothing.
            Fresh::LegacyToken(token) => (token.bearer(), None, false),
            Fresh::Code(code) | Fresh::LegacyCode(code) => {
                let request = oauth::Request::SignIn(code, client_auth);
                let never_hangs_up: HangUpProbe = Arc::new(|| false);
                let reply = self.world.pass(&request, GateKind::Codes, &never_hangs_up).await?;
                let access: AccessToken = reply.field("access_token")?;
                (access.bearer(), merchant_named_by(access.expose()), reply.pair().is_ok())
            }
        };
        let merchant = match owner {
            Some(owner) => owner,
            None => self.ask_owner(bearer.clone()).await.map_err(|_| ChangeError::OwnerUnknown)?,
        };
        // If the store is down, what this process knows has to do, because the code is spent.
        let _ = self.world.catch_up(merchant).await;
        // Clover may ignore `no_refresh_token` with PKCE, and it drops a merchant's oldest refresh token
        // beyond a cap. A refresh makes the grant's the newest again.
        if has_got_pair && self.world.view(merchant).state.is_some_and(State::is_kept) {
            let _ = self.world.rotate(merchant).await;
        }
        if named.is_some_and(|named| named != merchant) {
            return Err(ChangeError::WrongMerchant(merchant));
        }
        self.admit_visit(Purpose::SignIn, Some(merchant))?;
        Ok(Approval { merchant, bearer: Some(bearer) })
    }

    async fn ask_owner(&self, bearer: HeaderValue) -> Result<MerchantId, OauthError> {
        let Services { gates, oauth, .. } = &*self.world.services;
        oauth.owner_of(gates.permit(GateKind::Codes).await?, bearer).await
    }
}
