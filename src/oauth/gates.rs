//! Limits how much of the app's rate limit made-up codes and tokens can use up.
//!
//! Codes and takeovers have a gate each, so that a merchant's consent never waits behind takeovers.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::{OauthError, RawReply};
use crate::config::SharedSettings;
use crate::pace::{Class, Gate, Lane, Pacer, Permit, Place};

const CODES_AT_ONCE: u32 = 2;
/// Clover lets an app have about this many requests open.
const TAKEOVERS_AT_ONCE: u32 = 10;
/// A few offers that arrive together wait this long. A flood is refused.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// How long a request waits for a permit before its caller is told to try later.
const CODE_PERMIT_WAIT: Duration = Duration::from_secs(15);
const TOKEN_PERMIT_WAIT: Duration = Duration::from_secs(3);

/// Which gate a request goes through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GateKind {
    Codes,
    /// This is for tokens that Clover has not been seen to issue, and so may be made up.
    UnknownTokens,
    /// This is for tokens that the application got through this process. A flood cannot close it.
    IssuedTokens,
}

pub struct Gates {
    settings: SharedSettings,
    pacer: Arc<Pacer>,
    codes: Gate,
    unknown_tokens: Gate,
    issued_tokens: Gate,
}

impl Gates {
    pub fn new(settings: SharedSettings, pacer: Arc<Pacer>) -> Self {
        let [codes, unknown_tokens, issued_tokens] =
            [CODES_AT_ONCE, TAKEOVERS_AT_ONCE, TAKEOVERS_AT_ONCE].map(Gate::new);
        Self { settings, pacer, codes, unknown_tokens, issued_tokens }
    }

    /// Returns `None` if the wait for a place would be too long.
    pub async fn enter(&self, kind: GateKind) -> Option<Place> {
        let gate = match kind {
            GateKind::UnknownTokens => &self.unknown_tokens,
            GateKind::IssuedTokens => &self.issued_tokens,
            GateKind::Codes => {
                let interval = Duration::from_secs(1) / self.per_second();
                tokio::time::sleep(self.codes.reserve_start(interval, LONGEST_WAIT)?).await;
                return self.codes.enter_within(Class::Urgent, 2 * LONGEST_WAIT).await;
            }
        };
        gate.enter_within(Class::Ordinary, LONGEST_WAIT).await
    }

    /// Waits for a permit to send a request that has come through this gate.
    pub async fn permit(&self, kind: GateKind) -> Result<Permit, OauthError> {
        let permit = if kind == GateKind::Codes {
            let permit = self.pacer.consent_permit(Lane::Exchanges);
            tokio::time::timeout(CODE_PERMIT_WAIT, permit).await.map_err(|_| CODE_PERMIT_WAIT)
        } else {
            self.pacer.takeover_permit(TOKEN_PERMIT_WAIT).await.map_err(|busy| busy.retry_after)
        };
        permit.map_err(|retry_after| OauthError::NotActedOn {
            cause: "Clover's rate limits leave no room".into(),
            retry_after: Some(retry_after),
        })
    }

    /// Takes the place away and keeps it for a while, if Clover has not accepted the token. Codes need no
    /// penalty, because they are let in at that rate anyway.
    pub fn judge(
        &self,
        kind: GateKind,
        place: &mut Option<Place>,
        reply: &Result<RawReply, OauthError>,
    ) {
        let is_unaccepted = match reply.as_ref().map(|reply| reply.head.status) {
            Ok(status) => !status.is_success() && status != StatusCode::TOO_MANY_REQUESTS,
            Err(error) => matches!(error, OauthError::Inconclusive(_)),
        };
        if let Some(place) = place.take_if(|_| is_unaccepted && kind != GateKind::Codes) {
            place.hold_back(self.per_second());
        }
    }

    fn per_second(&self) -> u32 {
        self.settings.load().config.connect.exchanges_per_second
    }
}
