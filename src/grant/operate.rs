//! Changes to which merchants there are: a consent, an import, a disconnect.

use std::sync::Arc;
use std::time::Duration;

use super::Grants;
use super::lifecycle::{Denial, Lifecycle, State, Summary};
use super::slot::Slot;
use crate::clock::Moment;
use crate::clover::Pair;
use crate::config::Seed;
use crate::merchant::MerchantId;

/// How long someone at a browser or a terminal is kept waiting. The work goes on afterwards.
const PATIENCE: Duration = Duration::from_secs(60);

/// Why a change was not made, or not completed.
#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error("merchant {0} is not in merchants.allow")]
    NotAllowed(MerchantId),
    #[error("merchant {0} has a static token in merchants.seeds; change it there")]
    Static(MerchantId),
    /// It is in force here, and will be stored when the store is back.
    #[error("it is not stored yet ({0}); the sidecar keeps trying")]
    Unsaved(Denial),
    #[error(transparent)]
    Denied(#[from] Denial),
}

impl Grants {
    /// Takes a pair that is known to be this merchant's.
    pub async fn connect(
        self: &Arc<Self>,
        merchant: MerchantId,
        pair: Pair,
    ) -> Result<(), ChangeError> {
        self.admit(merchant)?;
        let slot = self.slot(merchant);
        settle(&slot, |lifecycle, now| lifecycle.connect(pair, now)).await;
        slot.look(|lifecycle| match (lifecycle.summary(), lifecycle.last_error()) {
            (None, why) => Err(why.unwrap_or(Denial::NotConnected).into()),
            (Some(summary), Some(why)) if summary.is_unsaved => Err(ChangeError::Unsaved(why)),
            _ => Ok(()),
        })
    }

    /// Grows a grant from `seed`. Returns false, spending nothing, if the merchant has a live one.
    pub async fn import(
        self: &Arc<Self>,
        merchant: MerchantId,
        seed: Seed,
    ) -> Result<bool, ChangeError> {
        self.admit(merchant)?;
        let known = self.fetch(merchant).await?;
        if known
            .and_then(|slot| slot.look(Lifecycle::summary))
            .is_some_and(|summary| summary.is_live())
        {
            return Ok(false);
        }
        let slot = self.slot(merchant);
        settle(&slot, |lifecycle, _| lifecycle.import(seed)).await;
        slot.look(|lifecycle| match lifecycle.denial() {
            None if lifecycle.published().is_some() => Ok(true),
            None => Err(Denial::TokenUnavailable("it is still waiting for its turn".into()).into()),
            Some(Denial::NotConnected) => {
                let spent =
                    "this token was imported before, and the merchant has been disconnected since";
                Err(lifecycle.last_error().unwrap_or(Denial::ConsentRequired(spent.into())).into())
            }
            Some(denial) => Err(denial.into()),
        })
    }

    pub async fn disconnect(self: &Arc<Self>, merchant: MerchantId) -> Result<(), ChangeError> {
        if self.settings.load().static_tokens.contains_key(&merchant) {
            return Err(ChangeError::Static(merchant));
        }
        let slot = self
            .fetch(merchant)
            .await?
            .filter(|slot| slot.is_known())
            .ok_or(Denial::NotConnected)?;
        settle(&slot, Lifecycle::disconnect).await;
        tracing::info!(%merchant, "disconnected a merchant");
        slot.look(|lifecycle| match lifecycle.last_error() {
            Some(why) if !lifecycle.is_safe() => Err(ChangeError::Unsaved(why)),
            _ => Ok(()),
        })
    }

    /// Whether a consent for this merchant could be kept.
    pub fn admit(&self, merchant: MerchantId) -> Result<(), ChangeError> {
        let settings = self.settings.load();
        if !settings.may_connect(merchant) {
            return Err(ChangeError::NotAllowed(merchant));
        }
        if settings.static_tokens.contains_key(&merchant) {
            return Err(ChangeError::Static(merchant));
        }
        let unreadable =
            self.find(merchant).and_then(|slot| slot.look(Lifecycle::unreadable_record));
        unreadable.map_or(Ok(()), |why| Err(Denial::StoreUnavailable(why).into()))
    }

    /// Whether any replica knows the merchant.
    pub async fn is_known(self: &Arc<Self>, merchant: MerchantId) -> Result<bool, Denial> {
        Ok(self.fetch(merchant).await?.is_some_and(|slot| slot.is_known()))
    }

    /// Keeps a pair whose seed was given under the wrong id: the seed is spent, so this is all that
    /// is left of its owner's grant.
    pub(super) fn rehome(self: &Arc<Self>, owner: MerchantId, pair: Pair) {
        if self.admit(owner).is_err() {
            return;
        }
        let slot = self.slot(owner);
        self.spawn(async move {
            // Where two rows were swapped, the owner's own wrong token may still be with Clover.
            let is_lacking = |summary: Summary| summary.state == State::ConsentRequired;
            let is_decided = |summary: Summary| summary.is_live() || is_lacking(summary);
            slot.wait_until(|lifecycle| lifecycle.summary().is_none_or(is_decided)).await;
            slot.tell(|lifecycle, now| {
                if lifecycle.summary().is_none_or(is_lacking) {
                    tracing::warn!(merchant = %owner, "kept a token that was given under another id");
                    lifecycle.connect(pair, now);
                }
            });
        });
    }
}

/// Gives the lifecycle an event, and waits until it has done what it can.
async fn settle(slot: &Slot, event: impl FnOnce(&mut Lifecycle, Moment)) {
    let before = slot.tell(|lifecycle, now| {
        event(lifecycle, now);
        lifecycle.rests()
    });
    let rested = slot.wait_until(|lifecycle| lifecycle.rests() != before);
    // Either way, the caller reports the state that it then finds.
    let _ = tokio::time::timeout(PATIENCE, rested).await;
}
