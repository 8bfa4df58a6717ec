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
use crate::oauth::{self, ClientAuth, GateKind};
use crate::secret::AccessToken;
use crate::server::HangUpProbe;
use crate::services::Services;

/// What a visit to Clover's consent page is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// It starts a grant, in place of any that the merchant has.
    Connect,
    /// It is a sign-in if the merchant's grant lives, and otherwise starts one. Any employee can launch the
    /// app, and a cashier's token must not replace the owner's. A ticket that names no purpose may be a launch's.
    #[default]
    Launch,
    /// It neither starts nor replaces a grant.
    SignIn,
}

/// What a browser has brought back from Clover's consent page.
#[derive(Clone)]
pub struct Visit {
    pub purpose: Purpose,
    /// Clover's reply takes the place of a code that has been exchanged, so that a repeat spends nothing.
    pub brought: Fresh,
    /// The merchant that it claims.
    pub named: Option<MerchantId>,
    pub client_auth: ClientAuth,
}

impl Visit {
    /// Returns the access token that Clover gave for the code.
    fn access(&self) -> Option<AccessToken> {
        let Fresh::Exchanged(reply) = &self.brought else { return None };
        reply.field("access_token").ok()
    }

    fn bearer(&self) -> Option<HeaderValue> {
        match &self.brought {
            Fresh::LegacyToken(token) => Some(token.bearer()),
            _ => self.access().map(|token| token.bearer()),
        }
    }

    fn has_pair(&self) -> bool {
        matches!(&self.brought, Fresh::Exchanged(reply) if reply.pair().is_ok())
    }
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

    /// Spends what the browser brought. The grant that this starts may not be stored yet. After a failure
    /// that may pass, the same visit can be redeemed again.
    pub async fn redeem(&self, visit: &mut Visit) -> Result<Approval, ChangeError> {
        let purpose =
            if self.must_keep_grant(visit).await? { Purpose::SignIn } else { visit.purpose };
        let had_pair = visit.has_pair();
        let result = match self.admit_visit(purpose, visit.named)? {
            Verdict::Spend(terms) => self.connect(terms, visit).await,
            _ => self.sign_in(visit).await,
        };
        // Clover drops a merchant's oldest refresh token beyond a cap. A consent that failed counts towards
        // it, as does a sign-in if Clover ignores `no_refresh_token`. A refresh makes the grant's the newest.
        let is_kept = purpose != Purpose::SignIn && result.is_ok();
        let owner = match result {
            Ok(owner) | Err(ChangeError::WrongMerchant(owner)) => Some(owner),
            Err(_) => visit.named,
        };
        if let Some(owner) = owner.filter(|_| visit.has_pair() && !had_pair && !is_kept)
            && self.world.view(owner).state.is_some_and(State::is_kept)
        {
            let _ = self.world.rotate(owner).await;
        }
        Ok(Approval { merchant: result?, bearer: visit.bearer() })
    }

    /// Whether the visit is only a sign-in, whatever it began as.
    async fn must_keep_grant(&self, visit: &Visit) -> Result<bool, ChangeError> {
        // An earlier try at this launch has exchanged the code as a sign-in's.
        if visit.access().is_some() && !visit.has_pair() {
            return Ok(true);
        }
        let Some(merchant) = visit.named else { return Ok(false) };
        Ok(visit.purpose == Purpose::Launch && self.has_live_grant(merchant).await?)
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

    async fn connect(&self, terms: Terms, visit: &mut Visit) -> Result<MerchantId, ChangeError> {
        let Visit { brought, named, client_auth, .. } = visit.clone();
        let offer = self.world.offer(terms, Spendable::Fresh(brought));
        let Answer { result, reply } = self.spend(Offer { named, client_auth, ..offer }).await;
        let result = match result {
            Ok(Outcome::Kept { merchant, .. } | Outcome::Known(merchant)) => Ok(merchant),
            // The intake gets as far as storing only for the merchant that was named, if one was. The
            // lifecycle has the pair and may spend it, so no repeat may offer it again.
            Err(unsaved @ ChangeError::Unsaved(_)) => Ok(named.ok_or(unsaved)?),
            Ok(Outcome::Returned { why: error, .. }) | Err(error) => Err(error),
        };
        if let Some(reply) = reply.filter(|reply| reply.pair().is_ok()) {
            visit.brought = Fresh::Exchanged(reply.into());
        }
        result
    }

    /// Learns whose approval this is. Nothing that it buys is stored.
    async fn sign_in(&self, visit: &mut Visit) -> Result<MerchantId, ChangeError> {
        if let Fresh::Code(code) = &visit.brought {
            let request = oauth::Request::SignIn(code.clone(), visit.client_auth.clone());
            let never_hangs_up: HangUpProbe = Arc::new(|| false);
            let reply = self.world.pass(&request, GateKind::Codes, &never_hangs_up).await?;
            reply.field::<AccessToken>("access_token")?;
            visit.brought = Fresh::Exchanged(reply.into());
        }
        // Anyone could have written a token that the browser brought, so its claims count for nothing.
        let merchant = match visit.access().and_then(|token| merchant_named_by(token.expose())) {
            Some(owner) => owner,
            None => self.ask_owner(visit.bearer().ok_or(ChangeError::OwnerUnknown)?).await?,
        };
        // If the store is down, what this process knows has to do, because the code is spent.
        let _ = self.world.catch_up(merchant).await;
        if visit.named.is_some_and(|named| named != merchant) {
            return Err(ChangeError::WrongMerchant(merchant));
        }
        self.admit_visit(Purpose::SignIn, Some(merchant)).map(|_| merchant)
    }

    async fn ask_owner(&self, bearer: HeaderValue) -> Result<MerchantId, ChangeError> {
        let Services { gates, oauth, .. } = &*self.world.services;
        let owner = oauth.owner_of(gates.permit(GateKind::Codes).await?, bearer).await;
        owner.map_err(|it| if it.may_pass() { it.into() } else { ChangeError::OwnerUnknown })
    }
}
