//! The promises that every schedule must keep.

use super::exemptions::Exemption::{
    ApplicationsOwn, Migration, SeedRefused, StoreForgot, TwoSenders,
};
use super::{CALM, Cluster, Event, RUN_ENDS, Violation};
use crate::config::Seed;
use crate::grant::TokenError;
use crate::grant::lifecycle::Lifecycle;
use crate::grant::record::Grant;
use crate::model_tests::fakes::{LEGACY_TOKEN, planted, refresh_tokens};
use crate::secret::Fingerprint;

impl Cluster {
    /// Returns the schedule's result, once there is one: whether the grant is alive, or the promise that
    /// was broken.
    pub(super) fn ending(&self) -> Option<Result<bool, Violation>> {
        if self.now < CALM {
            return None;
        }
        let all =
            |holds: &dyn Fn(&Lifecycle) -> bool| self.replicas.iter().all(|r| holds(&r.lifecycle));
        if let Some(disconnect) = &self.operator.disconnect {
            let must_hold =
                disconnect.is_final && disconnect.is_stored && !self.is_exempt(&[StoreForgot]);
            let is_undone = must_hold && !all(&|lifecycle| !lifecycle.is_known());
            return Some(if is_undone { Err("a disconnect was undone") } else { Ok(true) });
        }
        let serves = |lifecycle: &Lifecycle| {
            let issued = lifecycle.summary().and_then(|summary| summary.refreshed_at);
            lifecycle.token_error().is_none() && issued > Some(CALM)
        };
        let says_it_is_lost = |lifecycle: &Lifecycle| {
            use TokenError::{ConsentRequired, Exported, NotConnected};
            matches!(lifecycle.token_error(), Some(ConsentRequired(_) | NotConnected | Exported))
        };
        let is_secret_enough =
            !self.is_exempt(&[StoreForgot, Migration, ApplicationsOwn, SeedRefused]);
        match (self.is_savable(), self.now > RUN_ENDS) {
            (true, _) if all(&serves) => Some(Ok(true)),
            (false, _) if self.has_secret && is_secret_enough => {
                Some(Err("a grant was lost in spite of the secret"))
            }
            (false, _) if all(&says_it_is_lost) => Some(Ok(false)),
            (true, true) => Some(Err("a grant that could be saved was not")),
            (false, true) => Some(Err("a grant was lost and the state does not say so")),
            (_, false) => None,
        }
    }

    /// Whether something that Clover would accept is in the store, in a process, in a reply to one, or
    /// with someone who will offer it again.
    pub(super) fn is_savable(&self) -> bool {
        let attempts = self.replicas.iter().flat_map(|replica| &replica.attempts);
        let is_on_its_way = |(index, holder, event): &(usize, u64, Event)| {
            self.replicas[*index].config.holder == *holder && self.brings_working_token(event)
        };
        let is_copy = |grant: &Grant| {
            let can_recover = self.has_secret && !self.is_applications(grant);
            !self.is_out_of_reach(grant)
                && refresh_tokens(grant).any(|token| self.clover.accepts(token, can_recover))
        };
        self.grants().any(is_copy)
            || attempts.flat_map(|running| &running.received).any(|token| self.works(token))
            || self.will_be_offered_again()
            || self.events.values().any(is_on_its_way)
    }

    pub(super) fn brings_working_token(&self, event: &Event) -> bool {
        match event {
            Event::Reply(_, Ok(pair)) => self.works(pair.refresh.expose()),
            Event::Incoming(incoming) => incoming.brings.as_ref().is_some_and(|it| self.works(it)),
            Event::Passed(passed) => passed.brings.as_ref().is_some_and(|it| self.works(it)),
            _ => false,
        }
    }

    /// A lease is on one copy of the grant: a late holder may still store a later one, which is free
    /// to lease.
    pub(super) fn check_leases(&self) -> Result<(), Violation> {
        let leases = self.replicas.iter().filter_map(|replica| replica.request_lease);
        let ranks: Vec<_> =
            leases.filter(|(_, until)| self.now < *until).map(|(rank, _)| rank).collect();
        let has_overlap = (1..ranks.len()).any(|index| ranks[..index].contains(&ranks[index]));
        if has_overlap && !self.is_exempt(&[StoreForgot]) {
            return Err("two replicas were at Clover within one lease");
        }
        Ok(())
    }

    /// Once the store has a disconnect, it never has the placeholder from before it again.
    pub(super) fn check_revocation(&mut self) -> Result<(), Violation> {
        let [may_have_two_grants, has_forgotten] =
            [TwoSenders, StoreForgot].map(|it| self.is_exempt(&[it]));
        let Some((disconnect, stored)) = self.operator.disconnect.as_mut().zip(self.store.grant())
        else {
            return Ok(());
        };
        // Until the disconnect is stored, another attempt at the same token cannot know of it.
        disconnect.is_final &= disconnect.is_stored || !may_have_two_grants;
        disconnect.is_stored |=
            stored.begun_at == disconnect.begun_at && stored.latest_pair().is_none();
        let is_back =
            disconnect.revoked.as_ref().is_some_and(|it| stored.placeholder.is_current(it));
        if is_back && disconnect.is_stored && !has_forgotten {
            return Err("a revoked placeholder came back");
        }
        Ok(())
    }

    /// Whether the seed, the operator's file or the application has a token that the intake could make
    /// a grant of, by itself or through what the ledger holds for it.
    fn will_be_offered_again(&self) -> bool {
        let ledger = self.store.ledger();
        let is_new = |id| {
            self.grants().all(|grant| grant.standing_of(id).is_none() || grant.is_unmigrated(id))
        };
        let has_parked_pair = |id| {
            let tokens = ledger.parked(id).map(|pair| pair.refresh_token().into_recovery_tokens());
            tokens.into_iter().flatten().any(|token| self.works(token.expose()))
        };
        let has_evidence = |id| {
            let is_applications =
                self.spent_by_application.iter().any(|it| Fingerprint::of(it) == id);
            ledger.has_evidence(id) && !self.is_exempt(&[StoreForgot]) && !is_applications
        };
        let planted = self.grants().filter_map(|grant| Some((&planted(grant)?.current, true)));
        let in_file =
            self.operator.file.as_ref().map(|(token, _)| (token, self.operator_recovers()));
        let seeds = self.seed.iter().map(|seed| (seed, false));
        let of_operator = seeds.chain(in_file).chain(planted).any(|(seed, may_recover)| {
            let text = match seed {
                Seed::RefreshToken(token) => token.expose(),
                Seed::LegacyToken(token) if self.clover.live.is_empty() => token.expose(),
                // A legacy token that survives its migration is no copy of the grant that it led to.
                Seed::LegacyToken(_) => "none",
            };
            let id = seed.fingerprint();
            let can_recover = self.has_secret && (may_recover || has_evidence(id));
            is_new(id) && (self.clover.accepts(text, can_recover) || has_parked_pair(id))
        });
        let of_application = self.app.as_ref().is_some_and(|app| {
            let (text, id) = (app.token.expose(), app.token.fingerprint());

            let is_recoverable = self.works(text) && has_evidence(id) && !self.is_app_stale;
            is_new(id) && (text == self.clover.live || is_recoverable || has_parked_pair(id))
        });
        // An attempt whose lease has run out looks in the ledger before it finishes.
        let mut attempts = self.replicas.iter().flat_map(|replica| &replica.attempts);
        let of_attempt =
            attempts.any(|it| it.will_read_ledger && has_parked_pair(it.attempt.token));
        let has_unmigrated = self.grants().any(|grant| grant.tokens.unmigrated().is_some());
        let is_legacy_token_a_copy = self.clover.live.is_empty() && self.works(LEGACY_TOKEN);
        of_operator || of_application || of_attempt || (has_unmigrated && is_legacy_token_a_copy)
    }

    pub(super) fn grants(&self) -> impl Iterator<Item = &Grant> {
        let held = self.replicas.iter().filter_map(|replica| replica.lifecycle.held());
        held.chain(self.store.grant())
    }

    fn works(&self, token: &str) -> bool {
        self.clover.accepts(token, self.has_secret)
    }
}
