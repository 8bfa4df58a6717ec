//! The application and the operator, who bring tokens in and take them out at any replica, and who
//! race themselves.

use super::{Cluster, Event, FAULTS_END, LEASE, Violation};
use crate::clover::Pair;
use crate::config::Seed;
use crate::grant::lifecycle::Edit;
use crate::grant::record::Grant;
use crate::grant::record::Holder;
use crate::intake::{Credential, Source};
use crate::secret::{Fingerprint, Placeholder, RefreshToken};

/// An application in drop-in mode, which refreshes its real token until it has a placeholder.
pub struct Application {
    pub token: RefreshToken,
    pub placeholder: Option<Placeholder>,
}

/// An operator, who imports a file for as long as the merchant is not connected, and who may export
/// or disconnect the merchant once.
#[derive(Default)]
pub struct Operator {
    pub file: Option<(Seed, Option<Placeholder>)>,
    pub export_at: Option<i64>,
    pub disconnect_at: Option<i64>,
    pub disconnect: Option<Disconnect>,
}

/// What was true when the merchant was disconnected.
pub struct Disconnect {
    pub begun_at: i64,
    pub revoked: Option<Placeholder>,
    /// Nobody had a token that could start another grant.
    pub is_final: bool,
    pub is_stored: bool,
}

impl Application {
    pub fn new(token: RefreshToken) -> Self {
        Self { token, placeholder: None }
    }
}

impl Cluster {
    pub(super) fn let_application_refresh(&mut self, index: usize) -> Result<(), Violation> {
        let Some(app) = &mut self.app else { return Ok(()) };
        let (token, lifecycle) = (app.token.clone(), &mut self.replicas[index].lifecycle);
        let id = Fingerprint::of(token.expose());
        let is_known = lifecycle.held().is_some_and(|held| held.standing_of(id).is_some());
        let is_stored = lifecycle.summary().is_some_and(|summary| !summary.is_unsaved);
        self.post(index, 2 * LEASE, Event::Application);
        // An application that keeps its grant and races itself would lose it at Clover too.
        let mut attempts = self.replicas.iter().flat_map(|replica| &replica.attempts);
        if !self.not_kept.is_empty() && attempts.any(|running| running.attempt.is_awaited()) {
            return Ok(());
        }
        if !is_known {
            return self.start_attempt(index, Source::Takeover, token.into(), None);
        }
        let is_handed_back = self.replicas[index]
            .lifecycle
            .held()
            .is_some_and(|it| it.holder == Holder::Application);
        if is_stored && (is_handed_back || (self.not_kept.start > 0 && !self.is_kept())) {
            return self.hand_back(index);
        }
        let Some(placeholder) = self.issue_placeholder(index).filter(|_| is_stored) else {
            return Ok(());
        };
        let is_expected = self.store.has_forgotten || self.operator.disconnect.is_some();
        let first = self.app.as_mut().unwrap().placeholder.get_or_insert(placeholder.clone());
        if first.matches(placeholder.expose()) || is_expected {
            Ok(())
        } else {
            Err("one token earned two placeholders")
        }
    }

    /// Gives the application its grant if that is marked as exported, and else begins to mark it. The
    /// answer may be lost on its way.
    fn hand_back(&mut self, index: usize) -> Result<(), Violation> {
        self.catch_up(index);
        let (now, lifecycle) = (self.moment(), &mut self.replicas[index].lifecycle);
        let held = lifecycle.held();
        let Some(pair) =
            held.filter(|held| held.given_token().is_some()).and_then(Grant::latest_pair).cloned()
        else {
            if held.is_some_and(|held| held.may_be_spent) {
                lifecycle.begin_probe(now);
            }
            lifecycle.begin_edit(Edit::Export(Holder::Application));
            return Ok(());
        };
        if !self.clover.accepts(pair.refresh.expose(), false) && !self.may_have_two_grants() {
            return Err("a hand-back gave out a spent token");
        }
        if !self.is_unlucky() {
            self.give_to_application(&pair);
            self.handed_back.push(pair.refresh);
        }
        Ok(())
    }

    pub(super) fn give_to_application(&mut self, pair: &Pair) {
        self.app = Some(Application::new(pair.refresh.clone()));
    }

    pub(super) fn let_operator_act(&mut self, index: usize) -> Result<(), Violation> {
        self.post(index, 2 * LEASE, Event::Operator);
        self.catch_up(index);
        let is_due = |at: Option<i64>| at.is_some_and(|at| (at..FAULTS_END).contains(&self.now));
        let (is_export_due, is_disconnect_due) =
            (is_due(self.operator.export_at), is_due(self.operator.disconnect_at));
        let has_new_file = self.collect_export(index)?;
        let lifecycle = &mut self.replicas[index].lifecycle;
        if is_disconnect_due && lifecycle.is_known() {
            self.disconnect(index);
        } else if lifecycle.needs_import() {
            if let Some((token, placeholder)) = self.operator.file.clone().filter(|_| !has_new_file)
            {
                let spent = lifecycle.held().and_then(|held| {
                    held.tokens
                        .pair()
                        .filter(|_| held.given_token() == Some(token.fingerprint()))?
                        .spent
                        .clone()
                });
                return self.start_attempt(
                    index,
                    Source::Import,
                    Credential::token(token, spent),
                    placeholder,
                );
            }
        } else if is_export_due && self.issue_placeholder(index).is_some() {
            self.replicas[index].lifecycle.begin_edit(Edit::Export(Holder::Operator));
        }
        Ok(())
    }

    /// Writes the file of an export that has been stored, and returns whether that file is new.
    fn collect_export(&mut self, index: usize) -> Result<bool, Violation> {
        let held =
            self.replicas[index].lifecycle.held().filter(|held| held.holder == Holder::Operator);
        let Some((held, token)) =
            held.zip(held.and_then(Grant::latest_pair).map(|pair| &pair.refresh))
        else {
            return Ok(false);
        };
        let seed = Seed::RefreshToken(token.clone());
        if self.operator.file.as_ref().is_some_and(|(it, _)| it.fingerprint() == seed.fingerprint())
        {
            return Ok(false);
        }
        let is_first = self.operator.export_at.take().is_some();
        if is_first && !self.clover.accepts(token.expose(), false) && !self.may_have_two_grants() {
            return Err("an export gave out a spent token");
        }
        self.operator.file = Some((seed, held.placeholder.current.clone()));
        Ok(true)
    }

    fn disconnect(&mut self, index: usize) {
        let is_being_exported = self.operator.export_at.is_some_and(|at| at <= self.now);
        let held = self.replicas[index].lifecycle.held();
        let has_come_in = |id| held.is_some_and(|held| held.standing_of(id).is_some());
        let of_app = self.app.as_ref().map(|app| Fingerprint::of(app.token.expose()));
        let in_file = self.operator.file.as_ref().map(|(token, _)| token.fingerprint());
        let is_final = held.is_some_and(|held| held.latest_pair().is_some())
            && of_app.into_iter().chain(in_file).all(has_come_in)
            && !is_being_exported
            && self.not_kept.start == 0
            && !self.may_have_two_grants();
        let (now, lifecycle) = (self.moment(), &mut self.replicas[index].lifecycle);
        let revoked = lifecycle.placeholder().cloned();
        lifecycle.disconnect(now);
        let begun_at = lifecycle.held().unwrap().begun_at;
        self.operator.disconnect =
            Some(Disconnect { begun_at, revoked, is_final, is_stored: false });
        (self.operator.disconnect_at, self.operator.export_at) = (None, None);
    }

    /// Whether two attempts can have spent one token: a lease has run out, or the store has lost one.
    pub(super) fn may_have_two_grants(&self) -> bool {
        self.may_have_lost_reply || self.store.has_forgotten
    }

    /// Returns the merchant's placeholder, or else begins to store one.
    fn issue_placeholder(&mut self, index: usize) -> Option<Placeholder> {
        let lifecycle = &mut self.replicas[index].lifecycle;
        if lifecycle.placeholder().is_none() && lifecycle.is_known() {
            let new = format!("merchant:M:{}", self.rng.u64(..)).parse().unwrap();
            lifecycle.begin_edit(Edit::IssuePlaceholder(new));
        }
        lifecycle.placeholder().cloned()
    }
}
