//! The tokens that an operator gives, as seeds and by `import`, and takes away by `export`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::Intake;
use super::offer::{Credential, Offer, Outcome, Source};
use crate::config::{Seed, StoreKind};
use crate::grant::record::Grant;
use crate::grant::record::Holder;
use crate::grant::{COMMAND_TIMEOUT, ChangeError, PendingSeed, SeedFailure, TokenError};
use crate::merchant::MerchantId;
use crate::oauth::ClientAuth;
use crate::secret::{LegacyToken, Placeholder};
use crate::util::within;

/// What an imported row has done.
#[derive(Serialize, Deserialize)]
pub enum Imported {
    /// Someone had spent the row's token, and the recovery has ended the pair that they got for it.
    ByRecovery,
    Spent,
    AlreadyConnected,
}

impl Intake {
    /// Takes in each seed that a lifecycle hands over, and tells the lifecycle if that failed.
    pub async fn take_in_seeds(
        self: Arc<Self>,
        mut seeds: mpsc::UnboundedReceiver<(MerchantId, PendingSeed)>,
    ) {
        while let Some((merchant, PendingSeed { id, token })) = seeds.recv().await {
            let offer =
                self.operators_offer(Source::Seed, merchant, Credential::Token { id, token });
            let (answer, grants) = (self.start(offer), self.grants.clone());
            self.tasks.spawn(async move {
                let result = answer.await;
                if let Ok(Outcome::Known(_)) = result {
                    // If this fails, the lifecycle hands the seed over again.
                    let _ = grants.catch_up(merchant).await;
                }
                grants.report_on_seed(merchant, id, seed_failure(result));
            });
        }
    }

    /// Starts a grant from an imported row. It spends nothing if the merchant has a live grant.
    pub async fn import(
        self: &Arc<Self>,
        merchant: MerchantId,
        token: Seed,
        placeholder: Option<Placeholder>,
        legacy_token: Option<LegacyToken>,
    ) -> Result<Imported, ChangeError> {
        let id = token.fingerprint();
        if !self.grants.prepare_import(merchant, id, placeholder.as_ref()).await? {
            return Ok(Imported::AlreadyConnected);
        }
        // During a move the row has the application's only token, as a takeover has.
        let settings = self.services.settings.load_full();
        if settings.config.store.kind() == StoreKind::Memory && !settings.policy.keeps_everyone() {
            return Err(ChangeError::NotDurable);
        }
        let spent = self.grants.spent_for(merchant, id);
        let offer = self.operators_offer(Source::Import, merchant, Credential::token(token, spent));
        let may_recover = offer.may_always_recover;
        let answer = self.start(Offer { placeholder, legacy_token, ..offer });
        let result = within(COMMAND_TIMEOUT, answer).await.unwrap_or(Err(ChangeError::Slow));
        let refusal = match &result {
            // Where the application may have live tokens, a refusal is no reason for a new consent.
            Err(error @ (ChangeError::Unusable { .. } | ChangeError::WrongMerchant(_)))
                if may_recover =>
            {
                Some(error.to_string())
            }
            Err(ChangeError::Unusable { .. }) if self.grants.is_exported(merchant) => {
                return Err(ChangeError::OutdatedImport);
            }
            Err(error) => return Err(error.clone()),
            Ok(_) => None,
        };
        self.grants.finish_import(merchant, id, refusal).await?;
        Ok(match result {
            Ok(Outcome::Kept { has_ended_anothers_pair: true, .. }) => Imported::ByRecovery,
            _ => Imported::Spent,
        })
    }

    /// Gives a grant away, unless an import or a takeover that was cut short may have spent its token.
    pub async fn export(&self, merchant: MerchantId, to: Holder) -> Result<Grant, ChangeError> {
        let grant = self.grants.export(merchant, to).await?;
        // The application itself is at work on the token that it was handed, and it can tell what
        // became of that.
        if let Some(token) = grant.given_token().filter(|_| to == Holder::Operator)
            && self.bookkeeper.read().await?.is_unfinished(token)
        {
            return Err(ChangeError::UnfinishedImport);
        }
        Ok(grant)
    }

    fn operators_offer(&self, source: Source, merchant: MerchantId, token: Credential) -> Offer {
        let client_auth = ClientAuth::fresh(&self.services.settings.load());
        // If the application has spent the token, a recovery would kill the pair that it got.
        let may_always_recover = !self.grants.may_be_with_application(merchant);
        Offer { may_always_recover, ..Offer::new(source, Some(merchant), token, client_auth) }
    }
}

/// Says what a seed's lifecycle should make of the intake's answer, if it still has no grant.
pub fn seed_failure(result: Result<Outcome, ChangeError>) -> SeedFailure {
    let passing = |error| SeedFailure::Passing { error, retry_after: Default::default() };
    match result {
        Ok(_) => passing(TokenError::StoreUnavailable(
            "the replica that spent the seed has not stored the grant yet".into(),
        )),
        Err(ChangeError::Unusable { reason, retry_at }) => {
            SeedFailure::Unusable { reason, retry_at }
        }
        Err(error @ ChangeError::WrongMerchant(_)) => {
            SeedFailure::Unusable { reason: error.to_string(), retry_at: None }
        }
        Err(ChangeError::Token(error) | ChangeError::Unsaved(error)) => passing(error),
        Err(ChangeError::Clover(error)) => SeedFailure::Passing {
            error: TokenError::TokenUnavailable(error.to_string()),
            retry_after: error.retry_after(),
        },
        Err(error) => passing(TokenError::TokenUnavailable(error.to_string())),
    }
}
