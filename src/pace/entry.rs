//! Where a call queues, and how soon its turn comes.

use serde::{Deserialize, Serialize};
use strum::EnumCount;

use crate::clover::{Budget, Quota};
use crate::merchant::MerchantId;
use crate::secret::Fingerprint;

/// How many ranks there are. See [`QueueEntry::rank`].
pub const RANKS: usize = 2 * Class::COUNT;

/// A call's position in the queue.
#[derive(Clone, Copy, Debug)]
pub struct QueueEntry {
    /// A number that orders entries by when they first joined the queue.
    pub sequence: u64,
    pub lane: Lane,
    pub class: Class,
    pub work: Work,
}

/// Names the queue of calls that carry one token. Each lane has its own limits and its own pauses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Lane {
    /// The calls and OAuth requests that are made for this merchant.
    Merchant(MerchantId),
    /// The OAuth requests that start a grant, such as after a consent. Their merchant may not be
    /// known yet.
    Exchanges,
    /// The OAuth requests of takeovers. Each carries a different merchant's token, so the lane's
    /// limits derive from the app's and not from one token's.
    Takeovers,
    /// The calls that carry the App Secret.
    Notifications,
    /// The calls that have yet to be given a lane. Release 0.3.0 also names it on the board.
    Unnamed,
    /// The calls with no caller key whose own token Clover has yet to accept. It may be made up.
    Strangers,
}

impl Lane {
    /// Returns the lane of a token whose merchant is not known. The token's fingerprint stands in for
    /// that merchant's id.
    pub fn of_token(token: Fingerprint) -> Self {
        token.to_hex().parse().map_or(Self::Unnamed, Self::Merchant)
    }
    /// Returns the limits that apply to this lane before Clover has named any.
    ///
    /// Takeovers leave a little of the app's limits unused, so that a consent finds room at once.
    /// Strangers can hold at most a third of the app's slots, and one more with a payment.
    pub fn quota(self, budget: Budget) -> Quota {
        let most_of = |whole: u32| (whole - whole.div_ceil(10)).max(1);
        match self {
            Self::Takeovers => Quota {
                per_second: most_of(budget.app.per_second),
                concurrent: most_of(budget.app.concurrent),
            },
            Self::Strangers => {
                let concurrent = (budget.app.concurrent / 3 + 1).min(budget.token.concurrent);
                Quota { concurrent, ..budget.token }
            }
            _ => budget.token,
        }
    }
}

/// How urgent a call or an OAuth request is. The most urgent class is the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, EnumCount)]
pub enum Class {
    /// A write that may move money. Every later class is *other work*.
    Payment,
    /// A consent, a check, or a call that says that it is urgent.
    Urgent,
    /// Any other call, or one of a takeover's requests.
    Ordinary,
    /// A call that says that it can wait.
    Bulk,
    /// An OAuth request that nobody awaits.
    Background,
}

/// What is to be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Call,
    /// A REST Pay call. It may stay open for minutes, so it takes no slot.
    LongPoll,
    Oauth,
    /// An OAuth request that has waited so long for a slot that it leaves without one.
    Overdue,
}

impl QueueEntry {
    /// A lower rank goes first. Within a class that is the OAuth requests, because calls wait for them.
    pub fn rank(self) -> usize {
        2 * self.class as usize + usize::from(!self.is_oauth())
    }

    pub fn is_payment(self) -> bool {
        self.class == Class::Payment
    }

    pub fn is_oauth(self) -> bool {
        matches!(self.work, Work::Oauth | Work::Overdue)
    }

    pub fn needs_slot(self) -> bool {
        matches!(self.work, Work::Call | Work::Oauth)
    }
}
