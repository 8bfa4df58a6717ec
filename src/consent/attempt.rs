//! What a ticket holds. During a rollout, the release before this one writes and reads it too.

use serde::{Deserialize, Serialize};

use super::callback::Callback;
use crate::clock::UnixMillis;
use crate::custody::Purpose;
use crate::merchant::MerchantId;
use crate::secret::{Fingerprint, Verifier};

pub const ATTEMPT_SECONDS: i64 = 10 * 60;
pub const SEALED_AS: &str = "clover-sidecar consent";

/// A ticket may be a cookie, so what is absent is left out.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub(super) app_id: String,
    pub state: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) verifier: Option<Verifier>,
    pub expires_at: UnixMillis,
    #[serde(default)]
    pub purpose: Purpose,
    /// The merchant that the attempt began for, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub merchant: Option<MerchantId>,
    /// This is set in a *receipt*, which shows any replica that the attempt has succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connected: Option<Confirmed>,
}

/// What Clover has confirmed of an attempt that succeeded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Confirmed {
    #[serde(skip)]
    pub purpose: Purpose,
    pub merchant: MerchantId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub employee_id: Option<String>,
    /// The code or token that it succeeded with.
    pub(super) code: Option<Fingerprint>,
}

impl Attempt {
    pub fn began_at(&self) -> UnixMillis {
        self.expires_at - ATTEMPT_SECONDS * 1000
    }

    /// Returns what the receipt confirms, if this very callback earned it.
    pub fn receipt_for(&self, callback: &Callback) -> Option<Confirmed> {
        let token = callback.legacy_token.as_ref().map(|token| token.fingerprint());
        let brought = [callback.code.as_ref().map(|code| code.fingerprint()), token];
        self.connected.clone().filter(|it| it.code.is_some() && brought.contains(&it.code))
    }
}
