//! Every credential that was issued, and the rules by which they rotate and die.
//!
//! Time is an argument, as Unix time on the simulator's clock. Dead tokens are kept, so that a call
//! carrying one can still be put down to its merchant.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::Duration,
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Behaviour, Host, staff::Identity, wire::random_hex};

/// What the token endpoints answer. Expirations are Unix seconds.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct Pair {
    /// The bearer for API calls.
    pub access_token: String,
    /// When it ends.
    pub access_token_expiration: u64,
    /// Buys the next pair, once.
    pub refresh_token: String,
    /// When it ends.
    pub refresh_token_expiration: u64,
}

/// A bearer that never expires.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum TokenKind {
    /// From the first version of Clover's OAuth. It can be migrated to a pair.
    Legacy,
    /// Made in the merchant's dashboard. It works on the API host only.
    Api,
    /// The merchant's Ecommerce private key. It works on the Ecommerce host only.
    Ecommerce,
}

/// Whether a grant was made with the App Secret, which recovery needs.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Trust {
    High,
    Low,
}

pub(super) struct Bearer {
    pub identity: Identity,
    /// None for the access token of a pair.
    pub kind: Option<TokenKind>,
    expiration: u64,
    revoked: bool,
}

impl Bearer {
    pub fn is_expired(&self, now: Duration) -> bool {
        now.as_secs() >= self.expiration
    }

    pub fn works_at(&self, host: Host, now: Duration) -> bool {
        let right_host = match self.kind {
            Some(TokenKind::Api) => host == Host::Api,
            Some(TokenKind::Ecommerce) => host == Host::Ecommerce,
            Some(TokenKind::Legacy) | None => true,
        };
        right_host && !self.revoked && !self.is_expired(now)
    }
}

pub(super) struct Code {
    pub identity: Identity,
    pub challenge: Option<String>,
    /// It is from the first version of Clover's OAuth.
    pub is_legacy: bool,
    pub expiration: u64,
}

/// One consent's line of pairs.
struct Grant {
    identity: Identity,
    pair: Pair,
    trust: Trust,
    /// The refresh token that bought `pair`, and when it stops being good for recovery.
    recovery: Option<(String, u64)>,
}

impl Grant {
    fn refreshes_with(&self, token: &str, now: Duration) -> bool {
        self.pair.refresh_token == token && now.as_secs() < self.pair.refresh_token_expiration
    }

    fn recovers_with(&self, token: &str, now: Duration) -> bool {
        self.trust == Trust::High
            && self
                .recovery
                .as_ref()
                .is_some_and(|(spent, until)| spent == token && now.as_secs() < *until)
    }
}

#[derive(Default)]
struct Account {
    /// The live ones, by the age of their refresh token.
    grants: VecDeque<Grant>,
    bearers: Vec<String>,
}

#[derive(Default)]
pub(super) struct Ledger {
    app_id: String,
    accounts: HashMap<String, Account>,
    bearers: HashMap<String, Bearer>,
    codes: HashMap<String, Code>,
    /// The merchant of every token and code.
    owners: HashMap<String, String>,
    presented: HashSet<String>,
    verifiers: HashSet<String>,
}

impl Ledger {
    pub fn new(app_id: String) -> Self {
        Self { app_id, ..Self::default() }
    }

    pub fn issue_code(&mut self, code: Code) -> String {
        let text = self.mint(&code.identity.merchant, random_hex());
        self.codes.insert(text.clone(), code);
        text
    }

    /// Spends a code, even if the proof that comes with it then fails.
    pub fn take_code(&mut self, code: &str, now: Duration) -> Option<Code> {
        self.codes.remove(code).filter(|code| now.as_secs() < code.expiration)
    }

    pub fn issue_token(&mut self, identity: &Identity, kind: TokenKind) -> String {
        self.add_bearer(identity, random_hex(), Some(kind), u64::MAX)
    }

    pub fn start_grant(
        &mut self,
        identity: &Identity,
        trust: Trust,
        rules: &Behaviour,
        now: Duration,
    ) -> Pair {
        let pair = self.mint_pair(identity, rules, now);
        let grants = &mut self.account(&identity.merchant).grants;
        grants.push_back(Grant {
            identity: identity.clone(),
            pair: pair.clone(),
            trust,
            recovery: None,
        });
        grants.drain(..grants.len().saturating_sub(rules.refresh_token_cap));
        pair
    }

    /// Spends a refresh token, which becomes the grant's recovery token.
    pub fn refresh(&mut self, token: &str, rules: &Behaviour, now: Duration) -> Option<Pair> {
        let mut grant = self.take_grant(token, |grant| grant.refreshes_with(token, now))?;
        grant.recovery = Some((token.to_owned(), expiration(now, rules.recovery_lifetime)));
        Some(self.rotate(grant, rules, now))
    }

    /// Replaces the pair that a recovery token bought. It stays the recovery token.
    pub fn recover(&mut self, token: &str, rules: &Behaviour, now: Duration) -> Option<Pair> {
        let grant = self.take_grant(token, |grant| grant.recovers_with(token, now))?;
        Some(self.rotate(grant, rules, now))
    }

    pub fn can_recover(&self, token: &str, now: Duration) -> bool {
        self.owner(token).is_some_and(|merchant| {
            self.grants(merchant).any(|grant| grant.recovers_with(token, now))
        })
    }

    pub fn grant_is_alive(&self, merchant: &str, now: Duration) -> bool {
        self.grants(merchant).any(|grant| now.as_secs() < grant.pair.refresh_token_expiration)
    }

    pub fn expire_access_tokens(&mut self, merchant: &str) {
        self.each_bearer(merchant, |bearer| {
            if bearer.kind.is_none() {
                bearer.expiration = 0;
            }
        });
    }

    pub fn revoke_access_tokens(&mut self, merchant: &str) {
        self.each_bearer(merchant, |bearer| bearer.revoked = true);
    }

    /// Dashboard tokens belong to the merchant, not to the app, so they outlive it.
    pub fn uninstall(&mut self, merchant: &str, rules: &Behaviour) {
        self.each_bearer(merchant, |bearer| {
            bearer.revoked |= match bearer.kind {
                None => !rules.access_survives_uninstall,
                Some(TokenKind::Legacy) => true,
                Some(TokenKind::Api | TokenKind::Ecommerce) => false,
            };
        });
        self.account(merchant).grants.clear();
        self.codes.retain(|_, code| code.identity.merchant != merchant);
    }

    pub fn revoke(&mut self, token: &str) {
        if let Some(bearer) = self.bearers.get_mut(token) {
            bearer.revoked = true;
        }
    }

    pub fn bearer(&self, token: &str) -> Option<&Bearer> {
        self.bearers.get(token)
    }

    pub fn owner(&self, secret: &str) -> Option<&str> {
        self.owners.get(secret).map(String::as_str)
    }

    /// Notes that a refresh token was presented, and says whether it had been before.
    pub fn present(&mut self, token: &str) -> bool {
        !self.presented.insert(token.to_owned())
    }

    pub fn note_verifier(&mut self, verifier: &str) {
        self.verifiers.insert(verifier.to_owned());
    }

    pub fn secrets(&self) -> impl Iterator<Item = &String> {
        self.owners.keys().chain(&self.verifiers)
    }

    fn take_grant(&mut self, token: &str, wanted: impl Fn(&Grant) -> bool) -> Option<Grant> {
        let merchant = self.owner(token)?.to_owned();
        let grants = &mut self.account(&merchant).grants;
        grants.remove(grants.iter().position(wanted)?)
    }

    fn rotate(&mut self, grant: Grant, rules: &Behaviour, now: Duration) -> Pair {
        if !rules.old_access_survives {
            self.revoke(&grant.pair.access_token);
        }
        let pair = self.mint_pair(&grant.identity, rules, now);
        self.account(&grant.identity.merchant)
            .grants
            .push_back(Grant { pair: pair.clone(), ..grant });
        pair
    }

    pub fn mint_pair(&mut self, identity: &Identity, rules: &Behaviour, now: Duration) -> Pair {
        let merchant = &identity.merchant;
        let access_token_expiration = expiration(now, rules.access_lifetime);
        let access_token =
            if rules.jwt { self.jwt(merchant, now, access_token_expiration) } else { random_hex() };
        Pair {
            access_token: self.add_bearer(identity, access_token, None, access_token_expiration),
            access_token_expiration,
            refresh_token: self.mint(merchant, format!("clvroar-{}", random_hex())),
            refresh_token_expiration: expiration(now, rules.refresh_lifetime),
        }
    }

    /// The signature is random: no client has Clover's key to check it with.
    fn jwt(&self, merchant: &str, now: Duration, exp: u64) -> String {
        let header = json!({ "alg": "HS256", "typ": "JWT" });
        let claims = json!({ "app_uuid": self.app_id, "merchant_uuid": merchant, "iat": now.as_secs(), "exp": exp });
        [header.to_string(), claims.to_string(), random_hex()]
            .map(|part| URL_SAFE_NO_PAD.encode(part))
            .join(".")
    }

    fn add_bearer(
        &mut self,
        identity: &Identity,
        token: String,
        kind: Option<TokenKind>,
        expiration: u64,
    ) -> String {
        self.bearers.insert(
            token.clone(),
            Bearer { identity: identity.clone(), kind, expiration, revoked: false },
        );
        self.account(&identity.merchant).bearers.push(token.clone());
        self.mint(&identity.merchant, token)
    }

    fn mint(&mut self, merchant: &str, secret: String) -> String {
        self.owners.insert(secret.clone(), merchant.to_owned());
        secret
    }

    fn each_bearer(&mut self, merchant: &str, change: impl Fn(&mut Bearer)) {
        for token in self.accounts.get(merchant).into_iter().flat_map(|account| &account.bearers) {
            if let Some(bearer) = self.bearers.get_mut(token) {
                change(bearer);
            }
        }
    }

    fn grants(&self, merchant: &str) -> impl Iterator<Item = &Grant> {
        self.accounts.get(merchant).into_iter().flat_map(|account| &account.grants)
    }

    fn account(&mut self, merchant: &str) -> &mut Account {
        self.accounts.entry(merchant.to_owned()).or_default()
    }
}

/// Rounded up, so that a two-second token never lasts only one.
pub(super) fn expiration(now: Duration, lifetime: Duration) -> u64 {
    let end = now.saturating_add(lifetime);
    end.as_secs().saturating_add(u64::from(end.subsec_nanos() > 0))
}
