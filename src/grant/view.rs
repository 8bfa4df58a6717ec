//! One snapshot of a merchant, from which custody decides.

use super::Grants;
use super::lifecycle::{Lifecycle, Wanted};
use super::record::Grant;
use super::status::{State, TokenError};
use crate::clock::Moment;
use crate::merchant::MerchantId;
use crate::secret::Fingerprint;

/// What this process knows of one merchant at one moment.
#[derive(Clone, Debug)]
pub struct View {
    pub merchant: MerchantId,
    /// It is the default grant if the merchant has never had one.
    pub grant: Grant,
    /// It is `None` if the merchant is not connected.
    pub state: Option<State>,
    /// What keeps the grant from being alive, fresh and stored.
    pub error: Option<TokenError>,
    /// Whether calls have a token that has not expired.
    pub has_token: bool,
}

impl View {
    pub fn unknown(merchant: MerchantId) -> Self {
        let error = Some(TokenError::NotConnected);
        Self { merchant, grant: Grant::default(), state: None, error, has_token: false }
    }

    /// Fails if the merchant's record, as it was last seen, cannot be opened.
    pub fn check_readable(&self) -> Result<(), TokenError> {
        self.error.clone().filter(|_| self.state == Some(State::Unreadable)).map_or(Ok(()), Err)
    }
}

impl Lifecycle {
    pub fn view(&self, merchant: MerchantId, now: Moment) -> View {
        View {
            merchant,
            grant: self.held().cloned().unwrap_or_default(),
            state: self.state(),
            error: self.token_error(),
            has_token: self.has_token(Wanted::AnyToken, now),
        }
    }
}

impl Grants {
    pub fn view(&self, merchant: MerchantId) -> View {
        let now = self.services.clock.now();
        let view = self.handle(merchant).map(|handle| handle.read(|it| it.view(merchant, now)));
        let view = view.unwrap_or_else(|| View::unknown(merchant));
        let is_static = self.services.settings.load().static_tokens.contains_key(&merchant);
        View { state: if is_static { Some(State::Static) } else { view.state }, ..view }
    }

    /// Returns the view of the merchant whose record has ever named this token from outside.
    pub fn view_by_token(&self, token: Fingerprint) -> Option<View> {
        self.aliases.get(token).map(|merchant| self.view(merchant))
    }

    /// Asks about the grant that [`Self::view_by_token`] would show. Calls do that, so it copies nothing.
    pub fn read_by_token<T>(
        &self,
        token: Fingerprint,
        read: impl FnOnce(&Grant) -> Option<T>,
    ) -> Option<(MerchantId, T)> {
        let merchant = self.aliases.get(token)?;
        Some((merchant, self.handle(merchant)?.read(|lifecycle| read(lifecycle.held()?))?))
    }

    /// Whether this is the merchant's current placeholder. Calls ask that, so it takes no lock.
    pub fn has_placeholder(&self, merchant: MerchantId, offered: &str) -> bool {
        self.handle(merchant).is_some_and(|handle| handle.has_placeholder(offered))
    }

    /// Fails if a token that Clover has refused may be an alias in a record that cannot be opened, in
    /// which case the refusal is no evidence. `named` is the merchant that the token came with, if any.
    pub fn check_aliases_known(&self, named: Option<MerchantId>) -> Result<(), TokenError> {
        named
            .or_else(|| self.states.any_in(State::Unreadable))
            .map_or(Ok(()), |it| self.view(it).check_readable())
    }
}
