//! Prints the steps of a schedule that failed.

use super::takeover::TakeoverStep;
use super::{Cluster, Event};
use crate::grant::lifecycle::{Action, OauthReply};
use crate::grant::model_tests::fakes::{FakeClover, describe};

impl Cluster {
    pub(super) fn print_step(&self, index: usize, what: &str) {
        let held: Vec<_> =
            self.replicas.iter().map(|replica| describe(replica.lifecycle.held())).collect();
        let FakeClover { live, recovery, .. } = &self.clover;
        let store = describe(self.store.grant());
        println!(
            "{} #{index} {what}: Clover {live}/{recovery}, store {store}, held {}",
            self.now,
            held.join(" ")
        );
    }
}

impl Event {
    pub(super) fn describe(&self) -> String {
        match self {
            Self::AtStore(_, Action::Write { .. }) => "write".into(),
            Self::AtStore(..) | Self::Finish(..) | Self::Call => "step".into(),
            Self::AtClover(request) => {
                format!(
                    "sent {:?}",
                    request.kind.spent_token().map(|token| token.expose().to_owned())
                )
            }
            Self::Reply(_, OauthReply::Failed(error)) => error.to_string(),
            Self::Reply(..) => "reply".into(),
            Self::News(_) | Self::Audit => "news".into(),
            Self::Terminate => "SIGTERM".into(),
            Self::Takeover(TakeoverStep::Request) => "step".into(),
            Self::Takeover(TakeoverStep::AtClover { .. }) => "sent a takeover".into(),
            Self::Takeover(TakeoverStep::Reply { .. }) => "takeover reply".into(),
        }
    }
}
