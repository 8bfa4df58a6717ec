//! Whether a call is sent to Clover again, and why. It is pure, so that it can be read and tested
//! alone.
//!
//! A write is sent again only if Clover refused it (401, 429) or no byte of it left.

use strum::{EnumIter, IntoStaticStr};

use crate::grant::Renewal;

/// The most times that one call is replayed after a 401. Each such replay needs a newer token, so
/// more than one is rare.
const MOST_RENEWALS: u32 = 3;

/// What happened to one sending of a call.
#[derive(Clone, Copy, Debug)]
pub enum SendEvent {
    /// The connection failed before the head of a reply.
    ConnectionFailed { was_reused: bool, may_have_sent: bool },
    /// Clover answered 429. With `is_paced`, the pacer will hold a replay back for as long as Clover asks.
    Throttled { is_paced: bool },
    /// Clover answered 401. The value is the result of asking for a newer token.
    Unauthorized(Renewal),
    /// Clover gave any other reply.
    Answered,
}

/// What to do with a call after one sending of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Replay(ReplayReason),
    /// The caller gets the reply or the failure, with any hint in `Clover-Sidecar-Hint`.
    Deliver(Option<Hint>),
    /// Clover refused a token that has since been replaced, and the call cannot be replayed. The grant
    /// is healthy, so the caller gets an error that is safe to repeat, and never the 401.
    AskToRepeat,
}

/// Why a call is replayed. It is the `reason` label of `replays_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ReplayReason {
    Unauthorized,
    RateLimited,
    StaleConnection,
}

/// Why a 401 reaches the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    MissingPermission,
    StaticCredential,
}

/// Decides whether one call is replayed, from what kind of call it is and what has happened to it.
#[derive(Default)]
pub struct ReplayPolicy {
    /// The whole body is in memory. A larger one streams, and can be sent only once.
    is_body_buffered: bool,
    /// The method changes nothing at Clover.
    is_read: bool,
    /// How many of the call's 401s have led to a newer token.
    renewals: u32,
}

impl ReplayPolicy {
    pub fn new(method: &http::Method, is_body_buffered: bool) -> Self {
        Self { is_body_buffered, is_read: method.is_safe(), renewals: 0 }
    }

    pub fn decide(&mut self, event: SendEvent) -> Decision {
        match event {
            SendEvent::ConnectionFailed { was_reused, may_have_sent } => {
                // Only a kept-alive connection can be stale. If a new one fails, Clover itself is
                // failing, so the call is not replayed.
                let is_harmless = !may_have_sent || (self.is_read && self.is_body_buffered);
                if was_reused && is_harmless {
                    Decision::Replay(ReplayReason::StaleConnection)
                } else {
                    Decision::Deliver(None)
                }
            }
            SendEvent::Throttled { is_paced: true } if self.is_body_buffered => {
                Decision::Replay(ReplayReason::RateLimited)
            }
            SendEvent::Unauthorized(Renewal::Renewed { .. }) => {
                self.renewals += 1;
                if self.is_body_buffered && self.renewals <= MOST_RENEWALS {
                    Decision::Replay(ReplayReason::Unauthorized)
                } else {
                    Decision::AskToRepeat
                }
            }
            SendEvent::Unauthorized(Renewal::Unchanged) => {
                Decision::Deliver(Some(Hint::MissingPermission))
            }
            SendEvent::Unauthorized(Renewal::NotRenewable) => {
                Decision::Deliver(Some(Hint::StaticCredential))
            }
            SendEvent::Throttled { .. } | SendEvent::Answered => Decision::Deliver(None),
        }
    }
}

impl Hint {
    pub fn text(self) -> &'static str {
        match self {
            Self::MissingPermission => {
                "Clover refused a current token: check the app's permissions and the environment; \
                 after a change of permissions, the merchant must uninstall the app, install it \
                 again and connect"
            }
            Self::StaticCredential => {
                "Clover refused the static token, App Secret or PAKMS key that the sidecar holds: \
                 check it, its permissions and the environment"
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use http::Method;

    use super::*;

    const THROTTLED: SendEvent = SendEvent::Throttled { is_paced: true };
    const RENEWED: SendEvent = SendEvent::Unauthorized(Renewal::Renewed { was_forced: true });

    fn is_replayed(method: Method, is_body_buffered: bool, event: SendEvent) -> bool {
        matches!(ReplayPolicy::new(&method, is_body_buffered).decide(event), Decision::Replay(_))
    }

    fn failed(was_reused: bool, may_have_sent: bool) -> SendEvent {
        SendEvent::ConnectionFailed { was_reused, may_have_sent }
    }

    #[test]
    fn a_write_is_replayed_only_if_clover_refused_it_or_nothing_left() {
        for event in [THROTTLED, RENEWED, failed(true, false)] {
            assert!(is_replayed(Method::POST, true, event), "{event:?}");
        }
        for event in [SendEvent::Answered, failed(true, true), failed(false, true)] {
            assert!(!is_replayed(Method::POST, true, event), "{event:?}");
        }
    }

    #[test]
    fn a_read_is_replayed_after_a_stale_connection_but_not_after_a_new_one() {
        assert!(is_replayed(Method::GET, true, failed(true, true)));
        assert!(!is_replayed(Method::GET, true, failed(false, true)));
        assert!(!is_replayed(Method::GET, true, failed(false, false)));
    }

    #[test]
    fn a_streamed_body_is_replayed_only_if_none_of_it_left() {
        assert!(is_replayed(Method::GET, false, failed(true, false)));
        for event in [THROTTLED, RENEWED, failed(true, true)] {
            assert!(!is_replayed(Method::GET, false, event), "{event:?}");
        }
    }

    #[test]
    fn the_caller_is_asked_to_repeat_a_streamed_body_once_the_token_is_renewed() {
        let mut policy = ReplayPolicy::new(&Method::POST, false);
        assert_eq!(policy.decide(RENEWED), Decision::AskToRepeat);
    }

    #[test]
    fn with_pacing_off_a_429_is_delivered() {
        let mut policy = ReplayPolicy::new(&Method::GET, true);
        assert_eq!(
            policy.decide(SendEvent::Throttled { is_paced: false }),
            Decision::Deliver(None)
        );
    }

    #[test]
    fn renewals_end_after_three() {
        let mut policy = ReplayPolicy::new(&Method::GET, true);
        let replay = Decision::Replay(ReplayReason::Unauthorized);
        let last = Decision::AskToRepeat;
        assert_eq!([(); 4].map(|()| policy.decide(RENEWED)), [replay, replay, replay, last]);
    }
}
