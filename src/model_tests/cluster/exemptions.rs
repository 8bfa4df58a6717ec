//! Every case in which a check is relaxed, each with the fact about Clover that forces it.
//!
//! A check names the exemptions that it allows, and has no others.

use super::Cluster;
use crate::grant::{Grant, Holder};
use crate::secret::Fingerprint;

#[derive(Clone, Copy)]
pub enum Exemption {
    /// The operator has disconnected the merchant, so discarding the token is the point. Clover has no
    /// endpoint that revokes a token, so it goes on working.
    Disconnected,
    /// The store has been emptied or rolled back, and with it the leases and the evidence. Clover cannot
    /// be asked whether a token is spent without spending it, and it lets only the last one be recovered.
    StoreForgot,
    /// The store has forgotten, and the application has been given tokens. A replica may then refresh or
    /// recover the application's token, because Clover does not say who spent it.
    ForgotApplicationsTokens,
    /// Two attempts may have spent one token, because a reply was lost or a lease ran out or was
    /// forgotten. A request that has left cannot be called back, and a recovery kills the pair before it.
    TwoSenders,
    /// The grant starts from a legacy token. No recovery replaces a migration's lost reply, and its code
    /// lasts only minutes, so a run of false refusals cannot be waited out.
    Migration,
    /// A legacy token was migrated twice. Each migration starts a chain of its own, and only one is kept.
    TwoMigrations,
    /// The application spends tokens itself. A recovery cancels the live token of whoever spent the last
    /// one, so the sidecar must not use it on a token that the application may have spent.
    ApplicationsOwn,
    /// Clover has refused the seed. It answers a spent token as it answers during a fault of its own, so a
    /// reply that is lost afterwards must not lead to a recovery.
    SeedRefused,
    /// A sidecar on a snapshot of the store has served a call. Clover cannot tell it from the original.
    BusySnapshot,
}

impl Cluster {
    pub(super) fn is_exempt(&self, exemptions: &[Exemption]) -> bool {
        exemptions.iter().any(|exemption| match exemption {
            Exemption::Disconnected => self.operator.disconnect.is_some(),
            Exemption::StoreForgot => self.store.has_forgotten,
            Exemption::ForgotApplicationsTokens => {
                let is_handed_back = || self.grants().any(|it| it.holder == Holder::Application);
                self.store.has_forgotten && (self.operator.has_given_row || is_handed_back())
            }
            Exemption::TwoSenders => self.may_have_lost_reply || self.store.has_forgotten,
            Exemption::Migration => self.is_migrating,
            Exemption::TwoMigrations => !self.clover.other_chains.is_empty(),
            Exemption::ApplicationsOwn => self.is_app_stale || self.may_application_hold_grant(),
            Exemption::SeedRefused => self.was_seed_refused,
            Exemption::BusySnapshot => self.has_snapshot_spent,
        })
    }

    /// Whether the grant's token went to the application, so that [`Exemption::ApplicationsOwn`] rules its
    /// recovery out.
    pub(super) fn is_applications(&self, grant: &Grant) -> bool {
        let token = grant.latest_pair().map(|pair| pair.refresh.expose());
        grant.holder == Holder::Application
            || self.handed_back.iter().any(|it| Some(it.expose()) == token)
    }

    /// Whether nothing can give the application this grant's pair. Under
    /// [`Exemption::ForgotApplicationsTokens`], a recovery may have killed one that the application had
    /// refreshed for itself, or the record that handed its token back may be lost. Then no record knows the
    /// token that it has.
    pub(super) fn is_out_of_reach(&self, grant: &Grant) -> bool {
        let is_unknown = |token: &str| {
            grant.standing_of(Fingerprint::of(token)).is_none()
                && self.grants().all(|it| it.given_token() != Some(Fingerprint::of(token)))
        };
        let has_moved_on = self.app.as_ref().is_some_and(|app| is_unknown(app.token.expose()));
        self.store.has_forgotten
            && self.is_applications(grant)
            && grant.holder != Holder::Sidecar
            && has_moved_on
    }
}
