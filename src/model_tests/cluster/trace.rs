//! Prints the steps of a schedule that failed.

use super::{Cluster, Event};
use crate::grant::lifecycle::Action;
use crate::grant::record::{Grant, Holder};
use crate::intake::ledger::Change;
use crate::model_tests::attempt::Effect;
use crate::model_tests::fakes::{FakeClover, refresh_tokens};
use crate::model_tests::job::Need;
use crate::oauth::Request;

impl Cluster {
    pub(super) fn print_step(&self, index: usize, what: &str) {
        let held = self.replicas.iter().map(|replica| {
            let attempts = replica.attempts.iter().map(|running| format!("{:?}", running.received));
            describe(replica.lifecycle.held()) + &attempts.collect::<String>()
        });
        let FakeClover { live, recovery, .. } = &self.clover;
        let (store, held) = (describe(self.store.grant()), held.collect::<Vec<_>>().join(" "));
        println!(
            "{} #{index} {what}: Clover {live}/{recovery}, store {store}, held {held}, app {}",
            self.now,
            self.app.as_ref().map_or("-", |app| app.token.expose())
        );
    }
}

impl Event {
    pub(super) fn describe(&self) -> String {
        match self {
            Self::AtStore(_, Action::Write { .. }) => "write".into(),
            Self::AtStore(..) | Self::Finish(..) | Self::Call => "step".into(),
            Self::AtClover(request) => format!("sent {}", request.token.expose()),
            Self::Reply(_, Err(error)) => error.to_string(),
            Self::Reply(..) => "reply".into(),
            Self::News(_) | Self::Audit => "news".into(),
            Self::Terminate => "SIGTERM".into(),
            Self::Application => "application".into(),
            Self::Operator => "operator".into(),
            Self::Need(Need::Pass(..)) => "pass-through".into(),
            Self::Need(Need::TakeIn(offer, _)) => format!("custody offers {:?}", offer.terms),
            Self::Need(_) | Self::Passed(_) => "custody goes on".into(),
            Self::Incoming(_) => "intake goes on".into(),
            Self::Outgoing(outgoing) => match &outgoing.effect {
                Effect::Note(Change::Park(pair), _) => {
                    format!("intake parks {}", pair.current.refresh.expose())
                }
                Effect::Note(change, _) => format!("intake notes {change:?}"),
                Effect::Ask(Request::Refresh(token), ..) => {
                    format!("intake refreshes {}", token.expose())
                }
                Effect::Ask(Request::Recovery(token, _), ..) => {
                    format!("intake recovers {}", token.expose())
                }
                _ => "intake asks Clover".into(),
            },
        }
    }
}

/// Shows a grant's tokens, when it began, its rotations and refusals, and whether it is exported.
fn describe(grant: Option<&Grant>) -> String {
    grant.map_or("-".into(), |grant| {
        let tokens = refresh_tokens(grant).collect::<Vec<_>>().join("/");
        let refusals = grant.lapse.as_ref().map_or(0, |lapse| lapse.refusals);
        let exported = if grant.holder != Holder::Sidecar { "!" } else { "" };
        format!("{tokens}@{}.{}.{refusals}{exported}", grant.begun_at, grant.rotations)
    })
}
