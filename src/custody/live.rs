//! Custody's [`World`] in a running sidecar.

use std::sync::{Arc, Once};

use super::world::World;
use super::{Custody, decide};
use crate::config::Policy;
use crate::grant::{ChangeError, Duty, Edit, Grant, Grants, TokenError, View};
use crate::intake::{Answer, Intake, Offer, Spendable, Terms};
use crate::merchant::MerchantId;
use crate::oauth::{ClientAuth, GateKind, RawReply, Request};
use crate::secret::Fingerprint;
use crate::server::{HangUpProbe, unless_hung_up};
use crate::services::Services;
use crate::util::when_slow;

pub struct Live {
    pub services: Arc<Services>,
    pub grants: Arc<Grants>,
    pub intake: Arc<Intake>,
    /// Lets the warning of a missing store be given once.
    pub(super) lacks_store: Once,
}

impl Custody {
    /// Starts the grants and the intake, and spends each seed as it comes due.
    pub fn start(services: Arc<Services>, duty: Duty) -> Arc<Self> {
        let (grants, mut due_seeds) = Grants::new(services.clone(), duty);
        grants.start();
        let settings = services.settings.clone();
        let settle = move |terms, owner: &_| decide::settle(&settings.load().policy, terms, owner);
        let intake = Intake::new(services.clone(), grants.clone(), Box::new(settle));
        let custody = Arc::new(Self {
            world: Live { services: services.clone(), grants, intake, lacks_store: Once::new() },
        });
        let seeder = custody.clone();
        services.spawn(async move {
            while let Some((merchant, seed)) = due_seeds.recv().await {
                let (custody, id) = (seeder.clone(), seed.id);
                seeder.world.services.spawn(async move {
                    let result = custody.spend_seed(merchant, seed).await;
                    custody.world.grants.report_on_seed(merchant, id, result);
                });
            }
        });
        custody
    }
}

impl World for Live {
    fn policy(&self) -> Arc<Policy> {
        self.services.settings.load().policy.clone()
    }

    fn view(&self, merchant: MerchantId) -> View {
        self.grants.view(merchant)
    }

    fn view_by_token(&self, token: Fingerprint) -> Option<View> {
        self.grants.view_by_token(token)
    }

    async fn catch_up(&self, merchant: MerchantId) -> Result<(), TokenError> {
        self.grants.catch_up(merchant).await
    }

    async fn catch_up_with_all(&self) -> Result<(), TokenError> {
        self.grants.catch_up_with_all().await
    }

    async fn edit(&self, merchant: MerchantId, edit: Edit) -> Result<Grant, ChangeError> {
        self.grants.edit(merchant, edit).await
    }

    async fn rotate(&self, merchant: MerchantId) -> Result<(), TokenError> {
        self.grants.rotate(merchant).await.map(drop)
    }

    fn note_spent_by_holder(&self, merchant: MerchantId, token: Fingerprint) {
        self.grants.note_spent_by_holder(merchant, token);
    }

    async fn check_saved(&self, merchant: MerchantId) -> Result<(), ChangeError> {
        self.grants.check_saved(merchant).await
    }

    fn offer(&self, terms: Terms, spendable: Spendable) -> Offer {
        let settings = self.services.settings.load();
        Offer::new(terms, spendable, ClientAuth::fresh(&settings), settings.app_secret.clone())
    }

    async fn take_in(&self, offer: Offer) -> Answer {
        self.intake.take_in(offer).await
    }

    async fn has_sent(&self, token: Fingerprint) -> Result<bool, TokenError> {
        self.intake.has_sent(token).await
    }

    fn drop_evidence(&self, token: Fingerprint) {
        self.intake.drop_evidence(token);
    }

    async fn pass(
        &self,
        request: &Request,
        gate: GateKind,
        caller: &HangUpProbe,
    ) -> Result<RawReply, ChangeError> {
        let Services { gates, oauth, .. } = &*self.services;
        let entering = async {
            let place = gates.enter(gate).await.ok_or(ChangeError::Busy)?;
            Ok::<_, ChangeError>((Some(place), gates.permit(gate).await?))
        };
        let (mut place, permit) =
            unless_hung_up(&**caller, entering).await.ok_or(ChangeError::Abandoned)??;
        // A request that is overdue must not keep others out. Its reply is still awaited to the end.
        let overdue = self.grants.lease_config.time.to_answer();
        let reply = when_slow(oauth.ask(permit, request), overdue, || place = None).await;
        gates.judge(gate, &mut place, &reply);
        Ok(reply?)
    }
}
