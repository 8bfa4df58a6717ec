//! Drop-in mode: the application keeps its own OAuth code, and the sidecar answers its token
//! requests. `proxy::token_endpoint` is the HTTP side of this.
//!
//! `proxy.take_over` says which merchants the sidecar keeps:
//!
//! | The application sends | For a merchant that is kept | For any other |
//! |---|---|---|
//! | a code, or a real refresh token | The intake starts a grant, and the application gets its placeholder. | Clover's own reply |
//! | a placeholder or an alias | the placeholder | The real pair is handed back. |
//!
//! Whose a code or a real token is shows only once it is spent. So unless nobody is kept, all of them
//! go through the intake. A placeholder never goes to Clover.

mod answer;
mod migration;

use std::sync::Arc;
use std::time::Duration;

pub use self::answer::{Answer, Lives};
use self::migration::Migrated;
use crate::clock::{UnixMillis, duration, millis};
use crate::config::TakeOver;
use crate::grant::record::Holder;
use crate::grant::{ChangeError, Grants, State, Summary, TokenError};
use crate::intake::{Caller, Credential, FreshCredential, Intake, Offer, Outcome, Source};
use crate::merchant::MerchantId;
use crate::oauth::{ClientAuth, OauthError, RawReply, Request};
use crate::secret::{Code, Fingerprint, LegacyToken, Placeholder, RefreshToken};
use crate::services::Services;

/// The access token's life that is reported when the merchant has no pair.
const USUAL_ACCESS_LIFE: Duration = Duration::from_mins(30);
/// The refresh token's life that is reported when there is no pair, or the pair does not say.
pub const USUAL_REFRESH_LIFE: Duration = Duration::from_hours(365 * 24);
/// The life that is reported for a migration's code.
const USUAL_CODE_LIFE: Duration = Duration::from_mins(5);

/// Answers the application's token requests in place of Clover.
pub struct DropIn {
    services: Arc<Services>,
    intake: Arc<Intake>,
    grants: Arc<Grants>,
}

/// One of the application's token requests.
pub struct Asked {
    /// The request, as it would go to Clover.
    pub request: Request,
    /// The merchant that a legacy exchange names. It is only a claim.
    pub claimed: Option<MerchantId>,
    pub caller: Caller,
}

impl DropIn {
    pub fn new(services: Arc<Services>, intake: Arc<Intake>, grants: Arc<Grants>) -> Self {
        Self { services, intake, grants }
    }

    pub async fn answer(&self, asked: Asked) -> Result<Answer, ChangeError> {
        match &asked.request {
            Request::Exchange(code, _)
            | Request::SignIn(code, _)
            | Request::LegacyExchange(code, _) => {
                // A migration of a placeholder has answered with that placeholder as its code.
                match self.merchant_of_placeholder(code.expose()).await? {
                    Some(merchant) => self.renew(merchant).await,
                    None => self.exchange(code.clone(), asked).await,
                }
            }
            Request::Refresh(token) | Request::Recovery(token, _) => {
                self.refresh(token, &asked).await
            }
            Request::Migration { merchant, token, .. } => {
                self.migrate(*merchant, token, &asked).await
            }
        }
    }

    async fn exchange(&self, code: Code, mut asked: Asked) -> Result<Answer, ChangeError> {
        let (code, legacy_token) = match Migrated::open(&code, &self.services.store.keys()) {
            Some(Migrated { merchant, legacy_token, code }) => {
                asked.claimed = Some(merchant);
                (code, Some(legacy_token))
            }
            None => (code, None),
        };
        let (credential, client_auth) = match &mut asked.request {
            Request::Exchange(sent, client_auth) => {
                *sent = code.clone();
                (FreshCredential::Code(code), client_auth.clone())
            }
            Request::LegacyExchange(_, secret) => {
                (FreshCredential::LegacyCode(code), ClientAuth::Secret(secret.clone()))
            }
            // A sign-in starts no grant, so there is nothing to keep.
            _ => return self.pass_on(Source::CodeExchange, &asked).await.map(Answer::Clovers),
        };
        let take_over = self.take_over();
        if take_over.is_none() {
            return self.pass_on(Source::CodeExchange, &asked).await.map(Answer::Clovers);
        }
        let is_legacy = matches!(credential, FreshCredential::LegacyCode(_));
        let offer = Offer::new(
            Source::CodeExchange,
            asked.claimed,
            Credential::Fresh(credential),
            client_auth,
        );
        match self
            .intake
            .run_for_caller(Offer { legacy_token, ..offer }, asked.caller.clone())
            .await
        {
            (Ok(Outcome::Kept { merchant, .. } | Outcome::Known(merchant)), _) => {
                // A legacy token never expires, and an application that gets one may not be able to refresh.
                self.issue(merchant, !is_legacy).await
            }
            (Ok(Outcome::Returned { why, .. }) | Err(why), reply) => {
                let may_yet_be_kept = matches!(why, ChangeError::Slow | ChangeError::Unsaved(_));
                let is_unmigrated = is_legacy && matches!(why, ChangeError::Clover(_));
                let is_applications = |reply: &RawReply| {
                    take_over != TakeOver::All || (is_unmigrated && reply.head.status.is_success())
                };
                let reply = reply.filter(|reply| !may_yet_be_kept && is_applications(reply));
                reply.map(|reply| Answer::Clovers(reply.into())).ok_or(why)
            }
        }
    }

    /// Answers a refresh or a recovery.
    async fn refresh(&self, token: &RefreshToken, asked: &Asked) -> Result<Answer, ChangeError> {
        if let Some(merchant) = self.merchant_of_placeholder(token.expose()).await? {
            return self.renew(merchant).await;
        }
        // Wait for the store to be loaded, because until then a token that came in long ago would
        // pass for a new one.
        self.grants.check_loaded().await?;
        let is_known = || self.grants.standing_of(Fingerprint::of(token.expose())).is_some();
        if !is_known()
            && let Some(answer) = self.spend(token, asked).await?
        {
            return Ok(answer);
        }
        // The application overwrites its token with our answer. Until the grant is stored, that token
        // is the only way back to the grant after a crash.
        let not_stored = TokenError::StoreUnavailable("the grant is not stored yet".into());
        match self.grants.merchant_of_alias(token.expose()) {
            Some(merchant) if !self.grants.is_stored(merchant).await => Err(not_stored.into()),
            Some(merchant) => self.renew(merchant).await,
            // The token is known and is no alias, so it has been revoked.
            None if is_known() => Err(token_refused()),
            None => Err(not_stored.into()),
        }
    }

    /// Spends a real refresh token. Returns `None` if it has become a grant's, here or on another replica.
    async fn spend(
        &self,
        token: &RefreshToken,
        asked: &Asked,
    ) -> Result<Option<Answer>, ChangeError> {
        let (id, take_over) = (Fingerprint::of(token.expose()), self.take_over());
        if take_over != TakeOver::All {
            self.grants.note_spent_by_application(id).await;
        }
        if take_over.is_none() {
            let reply = self.pass_on(Source::Takeover, asked).await?;
            if !matches!(reply.pair(), Err(OauthError::Refused)) {
                return Ok(Some(Answer::Clovers(reply)));
            }
            // A sidecar may have spent the token before `proxy.take_over` changed, or on a replica
            // where it has yet to. Then only the intake knows the way to its pair.
            if !self.intake.has_sent(id).await? {
                self.grants.check_aliases_known(None)?;
                return Ok(self.grants.standing_of(id).is_none().then_some(Answer::Clovers(reply)));
            }
        }
        let (client_auth, may_always_recover) = match &asked.request {
            Request::Recovery(_, secret) => (ClientAuth::Secret(secret.clone()), true),
            _ => (ClientAuth::fresh(&self.services.settings.load()), false),
        };
        let offer = Offer::new(Source::Takeover, None, token.clone().into(), client_auth);
        match self
            .intake
            .run_for_caller(Offer { may_always_recover, ..offer }, asked.caller.clone())
            .await
        {
            (Ok(Outcome::Kept { .. }), _) => Ok(None),
            (Ok(Outcome::Known(merchant)), _) => {
                Ok(self.grants.catch_up(merchant).await.map(|()| None)?)
            }
            (Ok(Outcome::Returned { pair, .. }), reply) => {
                // The pair may have been salvaged from a reply that the application could not read.
                let reply =
                    reply.filter(|reply| reply.field::<RefreshToken>("refresh_token").is_ok());
                let ours = Answer::Pair { merchant: pair.merchant(), pair };
                Ok(Some(reply.map_or(ours, |reply| Answer::Clovers(reply.into()))))
            }
            (Err(error), reply) => {
                if matches!(error, ChangeError::Clover(OauthError::Refused)) {
                    self.grants.check_aliases_known(None)?;
                }
                let is_clovers =
                    matches!(error, ChangeError::Clover(_)) && take_over != TakeOver::All;
                let reply = reply.filter(|reply| is_clovers && !reply.head.status.is_success());
                reply.map(|it| Some(Answer::Clovers(it.into()))).ok_or(match error {
                    ChangeError::Clover(OauthError::Refused) => token_refused(),
                    error => error,
                })
            }
        }
    }

    /// Answers the first half of the application's own migration, which trades a legacy token for a code.
    async fn migrate(
        &self,
        merchant: MerchantId,
        token: &LegacyToken,
        asked: &Asked,
    ) -> Result<Answer, ChangeError> {
        self.grants.check_loaded().await?;
        let owner = self.merchant_of_placeholder(token.expose()).await?;
        let code = match owner.or_else(|| self.grants.merchant_of_alias(token.expose())) {
            Some(owner) if owner != merchant => return Err(ChangeError::WrongPlaceholder),
            Some(owner) => self.grants.placeholder(owner, false).await?.expose().into(),
            None => {
                let reply = self.pass_on(Source::Takeover, asked).await?;
                match reply.field("authorization_code") {
                    Ok(code) if self.take_over().includes(merchant) => {
                        Migrated { merchant, legacy_token: token.clone(), code }
                            .seal(&self.services.store.keys())
                    }
                    _ => return Ok(Answer::Clovers(reply)),
                }
            }
        };
        Ok(Answer::Code {
            code,
            expires_at: self.services.clock.now().wall + millis(USUAL_CODE_LIFE),
        })
    }

    /// Sends the request to Clover as it is, through the gate of `source`, and keeps nothing of it.
    async fn pass_on(&self, source: Source, asked: &Asked) -> Result<Box<RawReply>, ChangeError> {
        let credential = Credential::Foreign(asked.request.clone());
        let offer =
            Offer::new(source, None, credential, ClientAuth::fresh(&self.services.settings.load()));
        let (answer, reply) = self.intake.run_for_caller(offer, asked.caller.clone()).await;
        reply.map(Box::new).ok_or_else(|| answer.err().unwrap_or(ChangeError::Slow))
    }

    /// Returns the merchant whose current placeholder this is, or `None` if it is no placeholder at all.
    async fn merchant_of_placeholder(
        &self,
        offered: &str,
    ) -> Result<Option<MerchantId>, ChangeError> {
        let Some(id) = Placeholder::merchant_in(offered) else { return Ok(None) };
        match id.parse() {
            Ok(merchant) if self.grants.is_placeholder(merchant, offered).await? => {
                Ok(Some(merchant))
            }
            _ => Err(ChangeError::WrongPlaceholder),
        }
    }

    /// Answers the holder of the merchant's placeholder: with that placeholder, or with the real pair.
    async fn renew(&self, merchant: MerchantId) -> Result<Answer, ChangeError> {
        let summary = self.live_summary(merchant).await?;
        // A hand-back whose answer was lost must be repeated whatever the setting is now, because no
        // replica refreshes that grant any longer.
        let goes_back = summary.is_handed_back || !self.take_over().includes(merchant);
        if !goes_back && summary.state == State::Exported && !self.grants.has_token(merchant) {
            return Err(TokenError::Exported.into());
        }
        if !goes_back || matches!(summary.state, State::Static | State::Legacy) {
            return self.issue(merchant, true).await;
        }
        let Some(pair) =
            self.intake.export(merchant, Holder::Application).await?.tokens.pair().cloned()
        else {
            return self.issue(merchant, true).await;
        };
        if !summary.is_handed_back {
            tracing::info!(%merchant, "handed a grant back to the application");
        }
        Ok(Answer::Pair { merchant: Some(merchant), pair: pair.current.into() })
    }

    /// Answers with the merchant's placeholder, which is made if there is none. If `expires`, the
    /// answer has the lives of the real tokens, so that the application keeps refreshing as it did.
    async fn issue(&self, merchant: MerchantId, expires: bool) -> Result<Answer, ChangeError> {
        let placeholder = match self.grants.held_placeholder(merchant) {
            Some(placeholder) => placeholder,
            None => self.grants.placeholder(merchant, false).await?,
        };
        let summary = self.live_summary(merchant).await?;
        let life = |ends: Option<UnixMillis>| Some(duration(ends? - summary.refreshed_at?));
        let lives = expires.then(|| Lives {
            access: life(summary.access_expires_at).unwrap_or(USUAL_ACCESS_LIFE),
            refresh: life(summary.refresh_expires_at).unwrap_or(USUAL_REFRESH_LIFE),
        });
        Ok(Answer::Placeholder { merchant, placeholder, lives })
    }

    /// Fails if the grant has lapsed or the merchant is not connected.
    async fn live_summary(&self, merchant: MerchantId) -> Result<Summary, TokenError> {
        let summary = self.grants.summary(merchant).await?.ok_or(TokenError::NotConnected)?;
        if summary.state == State::ConsentRequired {
            return Err(TokenError::ConsentRequired(summary.last_error.unwrap_or_default()));
        }
        Ok(summary)
    }

    fn take_over(&self) -> TakeOver {
        self.services.settings.load().policy.take_over().cloned().unwrap_or(TakeOver::All)
    }
}

fn token_refused() -> ChangeError {
    TokenError::ConsentRequired("the refresh token is spent or revoked".into()).into()
}
