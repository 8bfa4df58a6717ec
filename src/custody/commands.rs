//! Carries out the verdicts on what an operator gives or asks for: imports, seeds, exports, placeholders
//! and disconnects.

use serde::{Deserialize, Serialize};

use super::Custody;
use super::decide::{Request, Verdict, admit};
use super::world::World;
use crate::config::{Durability, Seed};
use crate::grant::{
    Chained, ChangeError, Edit, Grant, Holder, PendingSeed, State, TokenError, View,
};
use crate::intake::{Offer, Outcome, Spendable};
use crate::merchant::MerchantId;
use crate::secret::{AccessToken, LegacyToken, Placeholder, RefreshToken};

/// How many times tokens are asked for, since a rotation may be in the way each time.
const GIVE_AWAY_TRIES: u32 = 5;

/// What one row of an import asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub merchant: MerchantId,
    pub seed: Seed,
    pub placeholder: Option<Placeholder>,
    /// The legacy token that an export gives beside a refresh token.
    pub legacy_token: Option<LegacyToken>,
}

/// What an imported row has done.
#[derive(Serialize, Deserialize)]
pub enum Imported {
    Spent,
    /// Someone had spent the row's token, and the recovery has ended the pair that they got for it.
    ByRecovery,
    AlreadyConnected,
}

/// One line of an export.
#[derive(Serialize, Deserialize)]
pub struct Exported {
    merchant_id: MerchantId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<RefreshToken>,
    /// The token that calls carry. For a grant that has no pair, it is the legacy token.
    #[serde(skip_serializing_if = "Option::is_none")]
    access_token: Option<AccessToken>,
    #[serde(skip_serializing_if = "Option::is_none")]
    legacy_token: Option<LegacyToken>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub placeholder: Option<Placeholder>,
}

impl Custody {
    /// Ends the merchant's grant. In drop-in mode this also works for a merchant who has no record,
    /// because the record of a disconnect is what lets a placeholder be refused.
    pub async fn disconnect(
        &self,
        merchant: MerchantId,
        may_discard: bool,
    ) -> Result<(), ChangeError> {
        let view = self.look_up(merchant).await?;
        let needs_evidence = self.world.policy().is_drop_in() && !self.has_evidence_on(&view);
        match view.state {
            Some(State::Static) => Err(ChangeError::Static(merchant)),
            None if !needs_evidence => {
                // An earlier disconnect may be waiting for the store, and other replicas know nothing of it.
                if view.grant.begun_at > 0 {
                    self.world.check_saved(merchant).await?;
                }
                Err(TokenError::NotConnected.into())
            }
            _ => self.world.grants.disconnect(merchant, may_discard).await,
        }
    }

    /// Returns the merchant's placeholder, and issues one if there is none. With `replace`, it
    /// revokes the current one and issues a new one.
    pub async fn placeholder(
        &self,
        merchant: MerchantId,
        replace: bool,
    ) -> Result<Placeholder, ChangeError> {
        let settings = self.world.services.settings.load_full();
        if !settings.policy.is_drop_in() {
            return Err(ChangeError::NotDropIn);
        }
        if settings.config.clover.is_production()
            && settings.policy.durability != Durability::Lasting
        {
            return Err(ChangeError::NotDurable);
        }
        let view = self.look_up(merchant).await?;
        match view.state {
            None => Err(TokenError::NotConnected.into()),
            Some(_) if replace => self.store_placeholder(merchant, Edit::ReplacePlaceholder).await,
            Some(_) => self.placeholder_of(&view).await,
        }
    }
}

impl<W: World> Custody<W> {
    /// Starts a grant from an imported row. It spends nothing if the merchant has a live grant.
    pub async fn import(
        &self,
        entry: Entry,
        asks_for_recovery: bool,
    ) -> Result<Imported, ChangeError> {
        let Entry { merchant, seed, placeholder, legacy_token } = entry;
        let (id, view) = (seed.fingerprint(), self.look_up(merchant).await?);
        let request =
            Request::Row { id, has_placeholder: placeholder.is_some(), asks_for_recovery };
        let verdict = admit(&self.world.policy(), request, Some(&view))?;
        let state = &view.grant.placeholder;
        if placeholder.as_ref().is_some_and(|it| !state.may_import(it) && !state.is_current(it)) {
            tracing::warn!(%merchant, "the imported placeholder is ignored, because this store may have revoked it");
        }
        let Verdict::Spend(terms) = verdict else {
            if let Some(new) =
                placeholder.filter(|it| state.current.is_none() && state.may_import(it))
            {
                self.world.edit(merchant, Edit::IssuePlaceholder(new)).await?;
            }
            return Ok(Imported::AlreadyConnected);
        };
        // This store's own export may be coming back. However the import ends, it must not go out again.
        self.note_if_given_away(id).await?;
        let spent = view.grant.tokens.pair().filter(|_| view.grant.given_token() == Some(id));
        let token = Chained { current: seed, spent: spent.and_then(|pair| pair.spent.clone()) };
        let offer = self.world.offer(terms, Spendable::Token { id, token });
        let result = self.spend(Offer { placeholder, legacy_token, ..offer }).await.result;
        let View { grant, error, .. } = self.world.view(merchant);
        let is_kept = grant.is_live() && grant.holder == Holder::Sidecar;
        match result {
            Ok(Outcome::Kept { was_recovered: true, .. }) if is_kept => Ok(Imported::ByRecovery),
            Ok(Outcome::Known(_)) if is_kept => Ok(Imported::AlreadyConnected),
            Ok(_) if is_kept => Ok(Imported::Spent),
            Ok(_) | Err(ChangeError::Unusable { .. }) if error == Some(TokenError::Exported) => {
                Err(ChangeError::OutdatedImport)
            }
            Ok(_) if error == Some(TokenError::NotConnected) => Err(ChangeError::RepeatedImport),
            Ok(_) => Err(error.unwrap_or(TokenError::NotConnected).into()),
            Err(error) => Err(error),
        }
    }

    /// Spends a seed as an import would. Its lifecycle decides when to try again.
    pub async fn spend_seed(
        &self,
        merchant: MerchantId,
        seed: PendingSeed,
    ) -> Result<(), ChangeError> {
        let PendingSeed { id, token, is_planted } = seed;
        let view = self.world.view(merchant);
        let terms =
            admit(&self.world.policy(), Request::Seed { is_planted }, Some(&view))?.terms()?;
        self.spend(self.world.offer(terms, Spendable::Token { id, token })).await.result.map(drop)
    }

    /// Gives the merchant's tokens to the operator. With `again`, that may have happened before.
    pub async fn export(
        &self,
        merchant_id: MerchantId,
        again: bool,
    ) -> Result<Exported, ChangeError> {
        let grant = self.give_away(merchant_id, Edit::Export { again }).await?;
        // Release 0.3.0 notes an unfinished import of the token only in the ledger.
        if let Some(token) = grant.given_token().filter(|_| again)
            && self.world.has_sent(token).await?
        {
            return Err(ChangeError::SpentByHolder);
        }
        let unmigrated = grant.tokens.unmigrated().and_then(|token| token.expose().parse().ok());
        Ok(Exported {
            merchant_id,
            access_token: grant.latest_pair().map_or(unmigrated, |pair| pair.access.clone()),
            refresh_token: grant.latest_pair().map(|pair| pair.refresh.clone()),
            legacy_token: grant.tokens.legacy().cloned(),
            placeholder: grant.placeholder.current,
        })
    }

    /// Returns the grant once the store says that it is given away, so that no replica refreshes it
    /// afterwards.
    pub(super) async fn give_away(
        &self,
        merchant: MerchantId,
        edit: Edit,
    ) -> Result<Grant, ChangeError> {
        self.world.catch_up(merchant).await?;
        let View { grant, state, has_token, .. } = self.world.view(merchant);
        if state.ok_or(TokenError::NotConnected)? == State::Static {
            return Err(ChangeError::Static(merchant));
        }
        // An application uses the access token at once, so it must not have expired. That is also true
        // of an export for an application that came with a legacy token, and has no refresh code.
        let is_used_at_once = matches!(edit, Edit::HandBack) || grant.tokens.legacy().is_some();
        let mut needs_new_pair = is_used_at_once && !has_token && grant.holder == Holder::Sidecar;
        for _ in 0..GIVE_AWAY_TRIES {
            // If another replica has given the grant away meanwhile, the edit says what follows.
            if needs_new_pair
                && let Err(error) = self.world.rotate(merchant).await
                && error != TokenError::Exported
            {
                return Err(error.into());
            }
            match self.world.edit(merchant, edit.clone()).await {
                Err(ChangeError::MayBeSpent) => needs_new_pair = true,
                outcome => return outcome,
            }
        }
        Err(ChangeError::MayBeSpent)
    }

    /// Returns the merchant's placeholder, and issues one if there is none.
    pub(super) async fn placeholder_of(&self, view: &View) -> Result<Placeholder, ChangeError> {
        match &view.grant.placeholder.current {
            Some(current) => Ok(current.clone()),
            None => self.store_placeholder(view.merchant, Edit::IssuePlaceholder).await,
        }
    }

    async fn store_placeholder(
        &self,
        merchant: MerchantId,
        edit: fn(Placeholder) -> Edit,
    ) -> Result<Placeholder, ChangeError> {
        let stored =
            self.world.edit(merchant, edit(Placeholder::random(merchant.as_str()))).await?;
        Ok(stored.placeholder.current.ok_or(TokenError::NotConnected)?)
    }

    /// Reads the merchant's record. If the store is down, what this process knows of a merchant will do.
    async fn look_up(&self, merchant: MerchantId) -> Result<View, TokenError> {
        let (caught_up, view) = (self.world.catch_up(merchant).await, self.world.view(merchant));
        if view.state.is_some() { Ok(view) } else { caught_up.map(|()| view) }
    }
}
