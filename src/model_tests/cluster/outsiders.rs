//! The application and the operator, who bring tokens in and take them out at any replica, and who
//! race themselves.

use std::sync::Arc;

use super::exemptions::Exemption::{BusySnapshot, Disconnected, StoreForgot, TwoSenders};
use super::jobs::{Done, Purpose};
use super::{Cluster, Event, FAULTS_END, LEASE, Violation};
use crate::config::Seed;
use crate::custody::commands::{Entry, Exported};
use crate::custody::requests::{Asked, TokenAnswer};
use crate::grant::{ChangeError, Grant, Holder, Standing, TokenError};
use crate::model_tests::fakes::merchant;
use crate::oauth::{GateKind, Request};
use crate::secret::{Placeholder, RefreshToken};

/// An application in drop-in mode, which keeps refreshing: with its last real token, or with its placeholder.
pub struct Application {
    pub token: RefreshToken,
    pub placeholder: Option<Placeholder>,
}

/// An operator, who imports a file for as long as the merchant is not connected, and who may export
/// or disconnect the merchant once.
#[derive(Default)]
pub struct Operator {
    pub file: Option<(Seed, Option<Placeholder>)>,
    /// The row of every export, none of which the operator throws away.
    rows: Vec<(Seed, Option<Placeholder>)>,
    /// Whether the operator imports with `--recover`.
    pub recovers: bool,
    pub export_at: Option<i64>,
    /// Whether the operator has run `export`, and has yet to get a row from it.
    is_exporting: bool,
    /// Whether the file is the row of an export.
    has_export: bool,
    /// Whether the exported row goes to the application. Its latest token is imported when the faults end.
    pub gives_row_to_application: bool,
    pub has_given_row: bool,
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
    pub(super) fn let_application_refresh(&mut self, index: usize) {
        let Some(Application { token, placeholder }) = &self.app else { return };
        let (token, lifecycle) = (token.clone(), &self.replicas[index].lifecycle);
        let has_placeholder = placeholder
            .as_ref()
            .zip(lifecycle.held())
            .is_some_and(|(it, held)| held.placeholder.is_current(it));
        self.post(index, 2 * LEASE, Event::Application);
        // An application that keeps its grant and races itself would lose it at Clover too.
        if self.may_application_hold_grant() && self.is_under_way(Purpose::Refresh) {
            return;
        }
        let standing = self.store.grant().and_then(|it| it.standing_of(token.fingerprint()));
        let (was_alias, sends_placeholder) =
            (standing == Some(Standing::Alias), has_placeholder && self.rng.bool());
        self.start_job(index, Purpose::Refresh, async move |custody| {
            let request = Request::Refresh(token.clone());
            let asked = Asked {
                request,
                claimed: None,
                gate: GateKind::UnknownTokens,
                caller: Arc::new(|| false),
            };
            let answer = match sends_placeholder {
                true => custody.renew(merchant()).await,
                false => custody.refresh(&token, &asked).await,
            };
            Done::Refresh { answer, was_alias }
        });
    }

    pub(super) fn may_application_hold_grant(&self) -> bool {
        !self.not_kept.is_empty() || self.operator.gives_row_to_application
    }

    pub(super) fn on_answered(
        &mut self,
        answer: Result<TokenAnswer, ChangeError>,
        was_alias: bool,
    ) -> Result<(), Violation> {
        let may_be_revoked = self.is_exempt(&[StoreForgot, Disconnected]);
        let is_refused = match answer {
            Ok(TokenAnswer::Placeholder { placeholder, .. }) => {
                let first =
                    self.app.as_mut().unwrap().placeholder.get_or_insert(placeholder.clone());
                if !first.matches(placeholder.expose()) && !may_be_revoked {
                    return Err("one token earned two placeholders");
                }
                false
            }
            Ok(TokenAnswer::Pair { pair, .. }) => {
                if !self.clover.accepts(pair.refresh.expose(), false)
                    && !self.is_exempt(&[TwoSenders, BusySnapshot])
                {
                    return Err("a hand-back gave out a spent token");
                }
                // The answer may be lost on its way.
                if !self.is_unlucky() {
                    self.handed_back.push(pair.refresh.clone());
                    self.app = Some(Application::new(pair.refresh));
                }
                false
            }
            Ok(TokenAnswer::Clovers(reply)) => {
                reply.pair().map(|pair| self.app = Some(Application::new(pair.refresh))).is_err()
            }
            Err(ChangeError::Token(TokenError::ConsentRequired(why))) => {
                why.contains("spent or revoked")
            }
            Ok(TokenAnswer::Code(_)) | Err(_) => false,
        };
        let is_alias = self.app.as_ref().zip(self.store.grant()).is_some_and(|(app, grant)| {
            grant.standing_of(app.token.fingerprint()) == Some(Standing::Alias)
        });
        if is_refused && was_alias && is_alias && !may_be_revoked {
            return Err("the application was told that an alias is dead");
        }
        Ok(())
    }

    pub(super) fn let_operator_act(&mut self, index: usize) {
        self.post(index, 2 * LEASE, Event::Operator);
        let _ = self.catch_up(index);
        let is_due = |at: Option<i64>| at.is_some_and(|at| (at..FAULTS_END).contains(&self.now));
        let (is_export_due, is_disconnect_due) =
            (is_due(self.operator.export_at), is_due(self.operator.disconnect_at));
        if self.operator.has_given_row
            && self.now >= FAULTS_END
            && let Some(app) = &self.app
        {
            self.operator.file = Some((Seed::RefreshToken(app.token.clone()), None));
        }
        let lifecycle = &self.replicas[index].lifecycle;
        let is_kept =
            lifecycle.held().is_some_and(|held| held.is_live() && held.own_pair().is_some());
        // The store may have gone back to an earlier export, and come forward again.
        let given = lifecycle.held().and_then(Grant::given_token);
        if let Some(row) = self.operator.rows.iter().find(|row| Some(row.0.fingerprint()) == given)
        {
            self.operator.file = Some(row.clone());
            self.is_fault_to_blame |= self.is_exempt(&[StoreForgot]);
        }
        let in_file = self.operator.file.as_ref().map(|(token, _)| token.fingerprint());
        // The row of an export may have been lost on its way, or the store may have gone back to another export.
        let lacks_row = lifecycle.held().is_some_and(|held| {
            held.holder == Holder::Operator
                && held.given_token() != in_file
                && !held.is_spent_by_holder
                && self.handed_back.iter().all(|it| held.given_token() != Some(it.fingerprint()))
        });
        // Imports that piled up without end would keep the replica's seed from ever having its turn.
        let is_importing =
            self.replicas[index].jobs.iter().any(|job| job.purpose == Purpose::Import);
        if is_disconnect_due && lifecycle.is_known() {
            self.disconnect(index);
        } else if lacks_row || (is_kept && is_export_due) {
            let again = std::mem::replace(&mut self.operator.is_exporting, true) || lacks_row;
            self.start_job(index, Purpose::Export, async move |custody| {
                Done::Export(custody.export(merchant(), again).await)
            });
        } else if let Some((seed, placeholder)) =
            self.operator.file.clone().filter(|_| !is_kept && !is_importing)
        {
            let entry = Entry { merchant: merchant(), seed, placeholder, legacy_token: None };
            let recovers = self.operator_recovers();
            self.start_job(index, Purpose::Import, async move |custody| {
                let _ = custody.import(entry, recovers).await;
                Done::Import
            });
        }
    }

    pub(super) fn on_exported(&mut self, row: Exported) -> Result<(), Violation> {
        let Some(token) = row.refresh_token else { return Ok(()) };
        let is_first = self.operator.export_at.take().is_some();
        if is_first
            && !self.clover.accepts(token.expose(), false)
            && !self.is_exempt(&[TwoSenders, BusySnapshot])
        {
            return Err("an export gave out a spent token");
        }
        self.operator.is_exporting = false;
        let is_known = self.handed_back.iter().any(|it| it.expose() == token.expose());
        let goes_to_application = is_first && self.operator.gives_row_to_application;
        if !is_known && !goes_to_application {
            self.operator.rows.push((Seed::RefreshToken(token), row.placeholder));
            // The operator goes by the store, so the file that this replaces may be the later one.
            self.is_fault_to_blame |= self.is_exempt(&[StoreForgot]);
            self.operator.file = self.operator.rows.last().cloned();
            self.operator.has_given_row = false;
            self.operator.has_export = true;
        } else if !is_known {
            (self.operator.has_given_row, self.operator.has_export) = (true, false);
            self.handed_back.push(token.clone());
            self.app = Some(Application::new(token));
        }
        Ok(())
    }

    /// Fails if the merchant has moved in again, although it was exported and nobody has imported it.
    pub(super) fn check_stays_out(&self) -> Result<(), Violation> {
        let is_back = self.store.grant().is_some_and(|it| it.own_pair().is_some());
        let must_stay_out = self.operator.has_given_row
            && self.now < FAULTS_END
            && !self.is_exempt(&[TwoSenders, Disconnected]);
        if is_back && must_stay_out { Err("an exported merchant moved in again") } else { Ok(()) }
    }

    fn disconnect(&mut self, index: usize) {
        let is_being_exported = self.operator.export_at.is_some_and(|at| at <= self.now)
            || self.is_under_way(Purpose::Export);
        let held = self.replicas[index].lifecycle.held();
        let has_come_in = |id| held.is_some_and(|held| held.standing_of(id).is_some());
        let of_app = self.app.as_ref().map(|app| app.token.fingerprint());
        let in_file = self.operator.file.as_ref().map(|(token, _)| token.fingerprint());
        let is_final = held.is_some_and(|held| held.latest_pair().is_some())
            && of_app.into_iter().chain(in_file).all(has_come_in)
            && !is_being_exported
            && self.not_kept.start == 0
            && !self.operator.has_given_row
            && !self.is_exempt(&[TwoSenders]);
        let (now, lifecycle) = (self.moment(), &mut self.replicas[index].lifecycle);
        let revoked = lifecycle.placeholder().cloned();
        lifecycle.disconnect(now);
        let begun_at = lifecycle.held().unwrap().begun_at;
        self.operator.disconnect =
            Some(Disconnect { begun_at, revoked, is_final, is_stored: false });
        (self.operator.disconnect_at, self.operator.export_at) = (None, None);
    }

    /// Whether the operator adds `--recover`. The refusal of an export's row advises that, if a fault has spent it.
    pub(super) fn operator_recovers(&self) -> bool {
        self.operator.recovers
            || (self.operator.has_export && self.is_exempt(&[TwoSenders, BusySnapshot]))
    }
}
