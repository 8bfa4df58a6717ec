//! Combines two stores' records of one merchant, for `copy`.

use super::record::{Record, compare};

impl Record {
    /// Returns what a store must hold once it has taken in another store's record, or `None` if it
    /// holds all of that already.
    ///
    /// The later grant wins, as it does between replicas, and a placeholder that either store has
    /// revoked stays revoked. The other store's lease is left behind, because its holder cannot give
    /// it back here.
    pub fn merged(ours: Option<Self>, theirs: Self) -> Option<Self> {
        let mut theirs = theirs.grant;
        let Some(Self { grant: stored, lease }) = ours else {
            return Some(Self { grant: theirs, lease: None });
        };
        let mut ours = stored.clone();
        ours.overtake(&theirs);
        theirs.overtake(&ours);
        let (mut grant, later) = match compare(Some(&theirs), Some(&ours)).is_gt() {
            true => (ours, theirs),
            false => (theirs, ours),
        };
        grant.advance_to(later);
        let is_news = grant.rank() != stored.rank() || grant.clone().learn(&stored);
        is_news.then_some(Self { grant, lease })
    }
}
