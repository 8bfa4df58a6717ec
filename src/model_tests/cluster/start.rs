//! The ways in which a schedule can begin.

use std::sync::Arc;

use super::outsiders::Application;
use super::{Cluster, FAULTS_END, LEASE};
use crate::config::{Durability, Mode, Policy, Seed, TakeOver};
use crate::grant::record::{Chained, Grant, Planted, Tokens};
use crate::model_tests::fakes::{FakeStore, LEGACY_TOKEN, consented};

impl Cluster {
    /// Decides who has the merchant's token at first, and what the operator will do.
    pub(super) fn set_the_scene(&mut self) {
        self.clover.is_opaque = self.rng.u8(..3) == 0;
        let pair = self.clover.issue(0);
        let token = pair.refresh.clone();
        match self.rng.u8(..14) {
            0 => self.store = FakeStore::holding(consented(pair)),
            1 => {
                self.store = FakeStore::holding(consented(pair));
                self.seed = "stale".parse().ok().map(Seed::RefreshToken);
            }
            2 | 3 => self.seed = Some(Seed::RefreshToken(token)),
            4 => self.seed = Some(self.use_legacy_token()),
            5 => self.operator.file = Some((Seed::RefreshToken(token), None)),
            6 => self.operator.file = Some((self.use_legacy_token(), None)),
            7 => self.store = FakeStore::holding(planted(Seed::RefreshToken(token))),
            8 | 9 => self.app = Some(Application::new(token)),
            10 => {
                self.app = Some(Application::new(token));
                self.not_kept = 0..self.rng.i64(0..FAULTS_END);
            }
            // The team goes back, which hands the grant back, and later takes the merchant over again.
            11 | 12 => {
                self.app = Some(Application::new(token));
                let from = self.rng.i64(LEASE..FAULTS_END);
                self.not_kept = from..self.rng.i64(from..=FAULTS_END + LEASE);
            }
            _ => {
                // Another instance of the application has spent the token at Clover itself.
                self.clover.spend(&token, false, 0).unwrap();
                self.app = Some(Application::new(token));
                self.is_app_stale = true;
            }
        }
        let mut sometimes =
            |one_in| (self.rng.u8(..one_in) == 0).then(|| self.rng.i64(0..FAULTS_END));
        (self.operator.export_at, self.operator.disconnect_at) = (sometimes(3), sometimes(6));
        // A grant has one way out at a time. Otherwise two parties would be given the same token.
        self.operator.export_at.take_if(|_| self.not_kept.start > 0);
        self.operator.recovers = self.rng.u8(..4) == 0;
        self.operator.gives_row_to_application =
            self.app.is_some() && self.operator.export_at.is_some() && self.rng.bool();

        let is_drop_in = self.app.is_some() || self.rng.bool();
        let others = TakeOver::Only(Arc::new(["OTHER".parse().unwrap()].into()));
        let while_not_kept = if self.rng.bool() { others } else { TakeOver::none() };
        self.policies = Vec::from([TakeOver::All, while_not_kept].map(|take_over| {
            let mode = if is_drop_in { Mode::DropIn(take_over) } else { Mode::Plain };
            Arc::new(Policy {
                mode,
                durability: Durability::Lasting,
                has_app: true,
                allow: Default::default(),
            })
        }));
    }

    /// Makes the merchant one who has a legacy token and no pair.
    fn use_legacy_token(&mut self) -> Seed {
        self.clover.live.clear();
        self.clover.unused.push(LEGACY_TOKEN.into());
        self.clover.does_legacy_token_survive = self.rng.bool();
        self.is_migrating = true;
        self.clover.migrates_from = if self.rng.bool() { self.rng.i64(0..FAULTS_END) } else { 0 };
        Seed::LegacyToken(LEGACY_TOKEN.parse().unwrap())
    }
}

/// Returns the record of a seed that release 0.2.0 had stored and not yet spent.
fn planted(seed: Seed) -> Grant {
    Grant {
        used_seeds: vec![seed.fingerprint()],
        tokens: Tokens::Planted(Box::new(Planted {
            seed: Chained { current: seed, spent: None },
            replaced: None,
        })),

        ..Grant::default()
    }
}
