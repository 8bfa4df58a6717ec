//! Says whose a call is. [`identify`](mod@super::identify) works that out, and the later steps go by it.

use crate::merchant::MerchantId;

/// On whose behalf a call is made, which decides the credential that it leaves with.
#[derive(Clone, Copy, Debug)]
pub enum Caller {
    /// The call is made for this merchant, with a credential that the sidecar holds.
    Merchant(MerchantId),
    /// The call carries the App Secret, and its path names no merchant.
    App,
    /// The call brings a credential of its own, which is forwarded for Clover to judge. It may name
    /// a merchant. This happens only in drop-in mode.
    Foreign(Option<MerchantId>),
}

impl Caller {
    pub fn merchant(self) -> Option<MerchantId> {
        match self {
            Self::Merchant(merchant) => Some(merchant),
            Self::App => None,
            Self::Foreign(named) => named,
        }
    }

    pub fn is_foreign(self) -> bool {
        matches!(self, Self::Foreign(_))
    }
}
