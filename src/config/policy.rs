//! What the settings mean for custody: whose tokens the sidecar may keep, and whether they would last.
//!
//! It is worked out once for each reading of the settings, and a running sidecar asks it in place of
//! `proxy.drop_in` and `proxy.take_over`.

use std::collections::BTreeSet;

use super::take_over::TakeOver;
use super::{Config, StoreKind};
use crate::merchant::MerchantId;

#[derive(Clone, Debug)]
pub struct Policy {
    pub mode: Mode,
    pub durability: Durability,
    /// Whether there is an App ID. Without one, only dashboard tokens can be served.
    pub has_app: bool,
    /// The merchants of `merchants.allow`. If it is empty, anyone may connect.
    pub allow: BTreeSet<MerchantId>,
}

#[derive(Clone, Debug)]
pub enum Mode {
    /// The sidecar does all of the OAuth, and so keeps everyone.
    Plain,
    /// The application has OAuth code of its own, and the sidecar keeps these merchants.
    DropIn(TakeOver),
}

/// How long a grant would be kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    Lasting,
    /// Grants end at a restart, which the sandbox allows and `store.kind: memory` accepts.
    UntilRestart,
    /// This is production and no store was chosen, so no grant may start.
    Refused,
}

impl Policy {
    pub(super) fn of(Config { clover, proxy, store, merchants, .. }: &Config) -> Self {
        Self {
            mode: match proxy.drop_in {
                // The checks refuse drop-in mode without this setting.
                true => Mode::DropIn(proxy.take_over.clone().unwrap_or(TakeOver::none())),
                false => Mode::Plain,
            },
            durability: match store.kind() {
                StoreKind::Memory if clover.is_production() && store.kind.is_none() => {
                    Durability::Refused
                }
                StoreKind::Memory => Durability::UntilRestart,
                _ => Durability::Lasting,
            },
            has_app: clover.app_id.as_ref().is_some_and(|id| !id.is_empty()),
            allow: merchants.allow.iter().copied().collect(),
        }
    }

    /// Returns whose tokens are kept in drop-in mode, or `None` outside it.
    pub fn take_over(&self) -> Option<&TakeOver> {
        if let Mode::DropIn(take_over) = &self.mode { Some(take_over) } else { None }
    }

    pub fn is_drop_in(&self) -> bool {
        self.take_over().is_some()
    }

    pub fn keeps(&self, merchant: MerchantId) -> bool {
        self.take_over().is_none_or(|take_over| take_over.includes(merchant))
    }

    /// Whether no move is under way, so that the application is meant to have no real token.
    pub fn keeps_everyone(&self) -> bool {
        self.take_over().is_none_or(|take_over| *take_over == TakeOver::All)
    }

    pub fn keeps_nobody(&self) -> bool {
        self.take_over().is_some_and(TakeOver::is_none)
    }

    /// Whether a merchant who has no record is known to have no grant anywhere. That is so only in
    /// memory, and only if everyone is kept: otherwise a replica that has a store may have the grant.
    pub fn knows_every_grant(&self) -> bool {
        self.durability != Durability::Lasting && self.keeps_everyone()
    }
}
