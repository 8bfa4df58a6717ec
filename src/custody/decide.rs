//! The rules of custody, as pure functions.
//!
//! | The application sends | For a merchant that is kept | For any other |
//! |---|---|---|
//! | a code, or a real refresh token | The intake starts a grant, and the application gets its placeholder. | Clover's own reply |
//! | a placeholder or an alias | the placeholder | The real pair is handed back. |
//!
//! The real tokens of an exported merchant are not taken over until it is imported or consents again.
//! A placeholder never goes to Clover. Recovery cancels the live token of whoever spent the old one, so
//! it needs evidence that a sidecar did, or a request for it.

use crate::config::{Durability, Policy};
use crate::grant::{ChangeError, Holder, Standing, State, TokenError, View};
use crate::intake::{Entrance, Fallback, NotKept, Owner, Terms};
use crate::oauth::GateKind;
use crate::secret::Fingerprint;

/// What someone has brought.
#[derive(Clone, Copy, Debug)]
pub enum Request {
    /// A merchant's browser is on its way to Clover, or has come back with a code.
    Consent,
    /// Someone's browser is on its way to Clover, or has come back, only to show who they are.
    SignIn,
    /// The application has sent a code.
    Code,
    /// The application has sent a refresh token that is no placeholder. `was_sent` means that the ledger
    /// shows a sidecar to have sent it before.
    Token { id: Fingerprint, gate: GateKind, asks_for_recovery: bool, was_sent: bool },
    /// The application has sent the merchant's current placeholder.
    Placeholder,
    /// An operator imports a row. Only an export's row has a placeholder.
    Row { id: Fingerprint, has_placeholder: bool, asks_for_recovery: bool },
    /// A seed has come due. One that was planted in the record may have been sent by a sidecar.
    Seed { is_planted: bool },
}

/// What is done with a request.
#[derive(Clone, Copy, Debug)]
pub enum Verdict {
    /// It goes to Clover as it is, and the application gets Clover's reply.
    Pass(GateKind),
    /// The intake spends it, and then [`settle`] decides.
    Spend(Terms),
    /// The sidecar has the grant already, so nothing is spent. The application gets the placeholder, and
    /// an import gives the grant the one in its row.
    Placeholder,
    /// The application gets the real pair, and the sidecar stops refreshing it.
    HandBack,
}

impl Verdict {
    /// Returns the terms, where the request is of a kind that can only be spent.
    pub fn terms(self) -> Result<Terms, ChangeError> {
        if let Self::Spend(terms) = self { Ok(terms) } else { Err(ChangeError::NotTakenOver) }
    }
}

/// Decides what is done with a request, or why it is refused. `view` shows the merchant that it is for,
/// if that is known: for a token, the one whose record names it.
pub fn admit(
    policy: &Policy,
    request: Request,
    view: Option<&View>,
) -> Result<Verdict, ChangeError> {
    let known = view.ok_or(TokenError::NotConnected);
    let (entrance, may_recover, fallback) = match request {
        Request::Placeholder => return admit_placeholder(policy, known?),
        Request::Consent => {
            check_may_connect(policy, view, false)?;
            (Entrance::Gate(GateKind::Codes), false, Fallback::Refuse)
        }
        Request::SignIn => return admit_sign_in(policy, view),
        Request::Code if policy.keeps_nobody() => return Ok(Verdict::Pass(GateKind::Codes)),
        Request::Code => (Entrance::Gate(GateKind::Codes), false, Fallback::Return),
        Request::Token { id, gate, asks_for_recovery, was_sent } => {
            match view.and_then(|view| view.grant.standing_of(id)) {
                Some(Standing::Revoked) => return Err(token_refused()),
                Some(_alias) => return admit_placeholder(policy, known?),
                // If a sidecar has spent the token, only the intake knows the way to its pair.
                None if !was_sent && stays_with_application(policy, id, view) => {
                    return Ok(Verdict::Pass(gate));
                }
                None => (Entrance::Gate(gate), asks_for_recovery, Fallback::Return),
            }
        }
        Request::Row { id, has_placeholder, asks_for_recovery } => {
            check_may_connect(policy, view, false)?;
            let View { merchant, ref grant, .. } = *known?;
            // The export has been handed back since, so an import would spend the application's token.
            let is_export = has_placeholder && grant.given_token() == Some(id);
            if is_export && grant.holder == Holder::Application {
                return Err(ChangeError::HandedBack);
            }
            if grant.is_live() && grant.own_pair().is_some() {
                return Ok(Verdict::Placeholder);
            }
            // During a move the row has the application's only token, as a takeover has.
            if policy.durability != Durability::Lasting && !policy.keeps_everyone() {
                return Err(ChangeError::NotDurable);
            }
            (Entrance::Queue { merchant, is_seed: false }, asks_for_recovery, Fallback::Park)
        }
        Request::Seed { is_planted } => {
            check_may_connect(policy, view, true)?;
            let merchant = known?.merchant;
            (Entrance::Queue { merchant, is_seed: true }, is_planted, Fallback::Park)
        }
    };
    Ok(Verdict::Spend(Terms { entrance, may_recover, fallback }))
}

/// Whether a real token is known not to be kept. Whose it is shows only once it is spent, unless it is one
/// that the sidecar gave away.
fn stays_with_application(policy: &Policy, token: Fingerprint, view: Option<&View>) -> bool {
    match view.filter(|view| view.grant.given_token() == Some(token)) {
        Some(view) => !policy.keeps(view.merchant) || view.grant.holder == Holder::Operator,
        None => policy.keeps_nobody(),
    }
}

/// A sign-in starts no grant, so it is refused only for a merchant who has none and could never get one.
fn admit_sign_in(policy: &Policy, view: Option<&View>) -> Result<Verdict, ChangeError> {
    check_may_connect(policy, view.filter(|view| view.state.is_none()), false)?;
    Ok(Verdict::Pass(GateKind::Codes))
}

/// Decides what the holder of a placeholder or an alias gets.
fn admit_placeholder(policy: &Policy, view: &View) -> Result<Verdict, ChangeError> {
    // A hand-back whose answer was lost must be repeated whatever the policy is now, because no replica
    // refreshes that grant any longer.
    let goes_back = view.grant.holder == Holder::Application || !policy.keeps(view.merchant);
    let error = || Err(view.error.clone().unwrap_or(TokenError::NotConnected).into());
    match view.state {
        None | Some(State::ConsentRequired) => error(),
        Some(State::Exported) if !goes_back && !view.has_token => error(),
        Some(State::Static) => Ok(Verdict::Placeholder),
        _ if goes_back && view.grant.tokens.unmigrated().is_none() => Ok(Verdict::HandBack),
        _ => Ok(Verdict::Placeholder),
    }
}

/// Decides whether the sidecar keeps a pair that the intake has got, now that its owner is known.
pub fn settle(policy: &Policy, terms: Terms, Owner { view, token }: &Owner) -> Result<(), NotKept> {
    let not_kept = |why| Err(NotKept { fallback: terms.fallback, why });
    let is_applications = terms.fallback == Fallback::Return;
    let is_takeover = is_applications && token.is_some();
    // Another attempt has made a grant of the same token, and only one of the two pairs is alive. The
    // lifecycle knows which.
    if token.is_some_and(|token| view.grant.standing_of(token).is_some()) {
        return Ok(());
    }
    if is_applications && !policy.keeps(view.merchant) {
        return not_kept(ChangeError::NotTakenOver);
    }
    if is_takeover && view.grant.holder == Holder::Operator {
        return not_kept(ChangeError::StaysOut);
    }
    if is_takeover && policy.durability != Durability::Lasting {
        return not_kept(ChangeError::NotDurable);
    }
    let is_own_seed = terms.is_seed() && terms.operators_merchant() == Some(view.merchant);
    check_may_connect(policy, Some(view), is_own_seed).or_else(|why| match why {
        // The settings bar this merchant, and no move is under way, so a new consent earns no real token.
        ChangeError::NotAllowed(_) | ChangeError::Static(_)
            if token.is_none() && policy.keeps_everyone() =>
        {
            Err(NotKept { fallback: Fallback::Refuse, why })
        }
        why => not_kept(why),
    })
}

/// Returns the error by which the application learns that its refresh token is dead.
pub fn token_refused() -> ChangeError {
    TokenError::ConsentRequired("the refresh token is spent or revoked".into()).into()
}

/// Fails if no new grant may start, for anyone or for this merchant. A seed in the settings needs no
/// place in `merchants.allow` beside it.
fn check_may_connect(
    policy: &Policy,
    view: Option<&View>,
    is_seed: bool,
) -> Result<(), ChangeError> {
    let is_barred =
        |view: &View| !policy.allow.is_empty() && !policy.allow.contains(&view.merchant);
    match view {
        _ if !policy.has_app => Err(ChangeError::NoApp),
        _ if policy.durability == Durability::Refused => Err(ChangeError::NoStore),
        Some(view) if is_barred(view) && !is_seed => Err(ChangeError::NotAllowed(view.merchant)),
        Some(view) if view.state == Some(State::Static) => Err(ChangeError::Static(view.merchant)),
        _ => Ok(view.map_or(Ok(()), View::check_readable)?),
    }
}
