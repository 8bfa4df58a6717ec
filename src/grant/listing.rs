//! Lists merchants a page at a time, at a cost that does not depend on how many there are.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, Ordering};

use super::Grants;
use super::status::{State, Summary, TokenError};
use crate::clock::UnixMillis;
use crate::merchant::MerchantId;
use crate::util::lock;

/// The merchants that have a lifecycle, by their state. Each lifecycle's handle keeps its entry true.
#[derive(Default)]
pub struct StateIndex {
    by_state: Mutex<BTreeMap<State, BTreeSet<MerchantId>>>,
    /// When the latest of their grants began.
    pub latest_begun_at: AtomicI64,
}

impl StateIndex {
    /// Moves the merchant from one state to another. `None` stands for a merchant who is not known.
    pub fn shift(&self, merchant: MerchantId, from: Option<State>, to: Option<State>) {
        let mut index = lock(&self.by_state);
        if let Some(from) = from {
            index.entry(from).or_default().remove(&merchant);
        }
        if let Some(to) = to {
            index.entry(to).or_default().insert(merchant);
        }
    }

    /// Returns one of the merchants in this state, if there is any.
    pub fn any_in(&self, state: State) -> Option<MerchantId> {
        lock(&self.by_state).get(&state)?.first().copied()
    }
}

impl Grants {
    /// Returns when a grant last began, on any replica that this one has heard of.
    pub fn latest_begun_at(&self) -> UnixMillis {
        self.states.latest_begun_at.load(Ordering::Relaxed)
    }

    /// Returns the first `limit` merchants whose ids come after `after`, in that order. It fails if this
    /// process has yet to read the store, because a list that is too short would pass for the truth.
    pub async fn page(
        &self,
        state: Option<State>,
        after: Option<MerchantId>,
        limit: usize,
    ) -> Result<Vec<(MerchantId, Summary)>, TokenError> {
        self.check_loaded().await?;
        if self.following.has_missed_news() {
            return Err(TokenError::StoreUnavailable("the store did not answer in time".into()));
        }
        let statics = &self.services.settings.load().static_tokens;
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let is_wanted = |it: State| state.is_none_or(|wanted| wanted == it);
        let mut ids = BTreeSet::<MerchantId>::new();
        if is_wanted(State::Static) {
            ids.extend(statics.range(range).map(|(id, _)| id).take(limit));
        }
        for (_, merchants) in
            lock(&self.states.by_state).iter().filter(|(state, _)| is_wanted(**state))
        {
            ids.extend(merchants.range(range).filter(|id| !statics.contains_key(id)).take(limit));
        }
        Ok(ids
            .into_iter()
            .filter_map(|id| Some((id, self.known_summary(id)?)))
            .take(limit)
            .collect())
    }
}
