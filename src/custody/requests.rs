//! Carries out the verdicts on the application's token requests, in drop-in mode.
//! `api::oauth` is the HTTP side of this.

use std::time::Duration;

use super::Custody;
use super::decide::{Request, Verdict, admit, token_refused};
use super::migration::Migrated;
use super::world::World;
use crate::clock::{UnixMillis, duration};
use crate::clover::Pair;
use crate::config::Seed;
use crate::grant::{ChangeError, Edit, Holder, TokenError};
use crate::intake::{self, Fresh, Offer, Outcome, Spendable, Terms};
use crate::merchant::MerchantId;
use crate::oauth::{self, ClientAuth, GateKind, OauthError, RawReply};
use crate::secret::{Code, LegacyToken, Placeholder, RefreshToken};
use crate::server::HangUpProbe;

/// The refresh token's life that is reported when the pair does not say.
pub const USUAL_REFRESH_LIFE: Duration = Duration::from_hours(365 * 24);
/// The lives that are reported when the merchant has no pair.
const USUAL_LIVES: [Duration; 2] = [Duration::from_mins(30), USUAL_REFRESH_LIFE];

/// One of the application's token requests.
pub struct Asked {
    /// The request, as it would go to Clover.
    pub request: oauth::Request,
    /// The merchant that a legacy exchange names. It is only a claim.
    pub claimed: Option<MerchantId>,
    /// The gate for the token that it brings.
    pub gate: GateKind,
    pub caller: HangUpProbe,
}

/// What the application gets for a token request.
pub enum TokenAnswer {
    /// The sidecar keeps the grant, and the application gets the placeholder in place of both tokens.
    /// The lives are those of the real access token and refresh token. A legacy exchange reports none.
    Placeholder { merchant: MerchantId, placeholder: Placeholder, lives: Option<[Duration; 2]> },
    /// The application gets a real pair that Clover did not just give in a sound reply. Most often
    /// that is a hand-back.
    Pair { merchant: Option<MerchantId>, pair: Box<Pair> },
    /// The application gets Clover's own reply, whatever its status.
    Clovers(Box<RawReply>),
    /// A migration gets this code, which only a sidecar can exchange.
    Code(String),
}

type Answered = Result<TokenAnswer, ChangeError>;

impl Custody {
    pub async fn answer(&self, asked: Asked) -> Answered {
        use oauth::Request::*;
        let brought = match &asked.request {
            // A migration of a placeholder has answered with that placeholder as its code.
            Exchange(code, _) | SignIn(code, _) | LegacyExchange(code, _) => code.expose(),
            Refresh(token) | Recovery(token, _) => token.expose(),
            Migration { merchant, token, .. } => {
                return self.migrate(*merchant, token, &asked).await;
            }
        };
        match (self.merchant_of_placeholder(brought).await?, asked.request.clone()) {
            (Some(merchant), _) => self.renew(merchant).await,
            (None, Exchange(code, client_auth)) => self.exchange(code, client_auth, asked).await,
            (None, LegacyExchange(code, secret)) => {
                self.spend_code(Fresh::LegacyCode(code), ClientAuth::Secret(secret), None, asked)
                    .await
            }
            (None, Refresh(token) | Recovery(token, _)) => {
                // Until the store is loaded, a token that came in long ago would pass for a new one.
                self.world.grants.check_loaded().await?;
                self.refresh(&token, &asked).await
            }
            // A sign-in starts no grant, so there is nothing to keep.
            (None, _) => self.pass(&asked, GateKind::Codes).await,
        }
    }

    /// Exchanges a code, which may be one that [`Self::migrate`] has sealed.
    async fn exchange(
        &self,
        mut code: Code,
        client_auth: ClientAuth,
        mut asked: Asked,
    ) -> Answered {
        let mut legacy_token = None;
        if let Some(migrated) = Migrated::open(&code, &self.world.services.store.keys()) {
            code = migrated.code;
            asked.claimed = Some(migrated.merchant);
            legacy_token = Some(migrated.legacy_token);
            asked.request = oauth::Request::Exchange(code.clone(), client_auth.clone());
        }
        self.spend_code(Fresh::Code(code), client_auth, legacy_token, asked).await
    }

    /// `legacy_token` is the one that the application has traded for the code, if it has.
    async fn spend_code(
        &self,
        code: Fresh,
        client_auth: ClientAuth,
        legacy_token: Option<LegacyToken>,
        asked: Asked,
    ) -> Answered {
        let terms = match admit(&self.world.policy(), Request::Code, None)? {
            Verdict::Pass(gate) => return self.pass(&asked, gate).await,
            verdict => verdict.terms()?,
        };
        // A legacy token never expires, and an application that gets one may not be able to refresh.
        let expires = !matches!(code, Fresh::LegacyCode(_));
        let offer = self.world.offer(terms, Spendable::Fresh(code));
        let Asked { claimed: named, caller, .. } = asked;
        let offer = Offer { named, client_auth, legacy_token, caller: Some(caller), ..offer };
        let intake::Answer { result, reply } = self.spend(offer).await;
        match result {
            Ok(Outcome::Kept { merchant, .. } | Outcome::Known(merchant)) => {
                self.issue(merchant, expires).await
            }
            Ok(Outcome::Returned { why, .. }) => Ok(TokenAnswer::Clovers(reply.ok_or(why)?.into())),
            Err(error) => self.clovers_failure(error, reply),
        }
    }

    /// Answers the first half of the application's own migration, which trades a legacy token for a code.
    async fn migrate(&self, merchant: MerchantId, token: &LegacyToken, asked: &Asked) -> Answered {
        self.world.grants.check_loaded().await?;
        let owner = self.merchant_of_placeholder(token.expose()).await?;
        let owner =
            owner.map(|it| self.world.view(it)).or_else(|| self.view_by_alias(token.expose()));
        if let Some(view) = owner {
            if view.merchant != merchant {
                return Err(ChangeError::WrongPlaceholder);
            }
            return Ok(TokenAnswer::Code(self.placeholder_of(&view).await?.expose().into()));
        }

        let reply = self.world.pass(&asked.request, asked.gate, &asked.caller).await?;
        Ok(match reply.field("authorization_code") {
            Ok(code) if self.world.policy().keeps(merchant) => {
                let migrated = Migrated { merchant, legacy_token: token.clone(), code };
                TokenAnswer::Code(migrated.seal(&self.world.services.store.keys()))
            }
            _ => TokenAnswer::Clovers(reply.into()),
        })
    }
}

impl<W: World> Custody<W> {
    /// Answers a refresh or a recovery with the merchant's current placeholder.
    pub async fn renew(&self, merchant: MerchantId) -> Answered {
        let view = self.world.view(merchant);
        let Verdict::HandBack = admit(&self.world.policy(), Request::Placeholder, Some(&view))?
        else {
            return self.issue(merchant, true).await;
        };
        let grant = self.give_away(merchant, Edit::HandBack).await?;
        if view.grant.holder != Holder::Application {
            tracing::info!(%merchant, "handed a grant back to the application");
        }
        let pair = grant.latest_pair().cloned().ok_or(TokenError::Exported)?;
        Ok(TokenAnswer::Pair { merchant: Some(merchant), pair: pair.into() })
    }

    /// Answers a refresh or a recovery with any other token. Sending it to Clover may show that the token has
    /// come in, here or on another replica, and then the rules are asked again.
    pub async fn refresh(&self, token: &RefreshToken, asked: &Asked) -> Answered {
        let (id, mut was_sent) = (token.fingerprint(), false);
        let asks_for_recovery = matches!(asked.request, oauth::Request::Recovery(..));
        // The application's own refresh does not depend on the store.
        let _ = self.note_if_given_away(id).await;
        loop {
            let request = Request::Token { id, gate: asked.gate, asks_for_recovery, was_sent };
            let verdict =
                admit(&self.world.policy(), request, self.world.view_by_token(id).as_ref())?;
            let answer = match verdict {
                Verdict::Pass(gate) => self.pass(asked, gate).await,
                Verdict::Spend(terms) => {
                    match self.take_over(token, terms, asked).await.transpose() {
                        Some(answer) => answer,
                        None => continue,
                    }
                }
                Verdict::Placeholder | Verdict::HandBack => {
                    return self.renew_by_alias(token).await;
                }
            };
            if let (Verdict::Pass(_), Ok(TokenAnswer::Clovers(reply))) = (verdict, &answer)
                && reply.pair().is_ok()
            {
                self.world.drop_evidence(id);
            }
            if !is_refusal(&answer) {
                return answer;
            }
            // A 401 ends the grant for the application, so make sure that no sidecar has spent the token.
            was_sent = matches!(verdict, Verdict::Pass(_)) && self.world.has_sent(id).await?;
            self.world.catch_up_with_all().await?;
            if !was_sent && self.standing_of(id).is_none() {
                return answer.map_err(|_| token_refused());
            }
        }
    }

    async fn renew_by_alias(&self, token: &RefreshToken) -> Answered {
        let merchant = self.view_by_alias(token.expose()).ok_or_else(token_refused)?.merchant;
        // The application overwrites its token with our answer. Until the grant is stored, that token is the
        // only way back to the grant after a crash.
        self.world.check_saved(merchant).await?;
        self.renew(merchant).await
    }

    /// Has the intake spend the token. Returns `None` if the token has become a grant, which this process now knows.
    async fn take_over(
        &self,
        token: &RefreshToken,
        terms: Terms,
        asked: &Asked,
    ) -> Result<Option<TokenAnswer>, ChangeError> {
        let mut offer = self.world.offer(terms, Seed::RefreshToken(token.clone()).into());
        offer.caller = Some(asked.caller.clone());
        if let oauth::Request::Recovery(_, secret) = &asked.request {
            offer.client_auth = ClientAuth::Secret(secret.clone());
        }
        let not_stored = TokenError::StoreUnavailable("the grant is not stored yet".into());
        let intake::Answer { result, reply } = self.spend(offer).await;
        match result {
            Ok(Outcome::Returned { pair, why }) => returned(pair, reply).map(Some).ok_or(why),
            Ok(_) if self.standing_of(token.fingerprint()).is_none() => Err(not_stored.into()),
            Ok(_) => Ok(None),
            // A success that holds no pair would make the application overwrite its token with nothing.
            Err(error) => self
                .clovers_failure(error, reply.filter(|it| !it.head.status.is_success()))
                .map(Some),
        }
    }

    async fn pass(&self, asked: &Asked, gate: GateKind) -> Answered {
        Ok(TokenAnswer::Clovers(self.world.pass(&asked.request, gate, &asked.caller).await?.into()))
    }

    /// Answers with Clover's own reply to a request that it failed, if the merchant may be one that is not kept.
    fn clovers_failure(&self, error: ChangeError, reply: Option<RawReply>) -> Answered {
        let is_clovers =
            matches!(error, ChangeError::Clover(_)) && !self.world.policy().keeps_everyone();
        let reply = reply.filter(|_| is_clovers);
        Ok(TokenAnswer::Clovers(reply.ok_or(error)?.into()))
    }

    /// Answers with the merchant's placeholder, which is made if there is none. If `expires`, the
    /// answer has the lives of the real tokens, so that the application keeps refreshing as it did.
    async fn issue(&self, merchant: MerchantId, expires: bool) -> Answered {
        let view = self.world.view(merchant);
        // The merchant may have been disconnected since the pair was kept.
        admit(&self.world.policy(), Request::Placeholder, Some(&view))?;
        let lives = expires.then(|| view.grant.latest_pair().map_or(USUAL_LIVES, lives_of));
        Ok(TokenAnswer::Placeholder {
            merchant,
            placeholder: self.placeholder_of(&view).await?,
            lives,
        })
    }
}

/// Returns the answer for a pair that stays the application's. That is Clover's own reply, unless the pair
/// was salvaged from one that the application could not read.
fn returned(pair: Option<Box<Pair>>, reply: Option<RawReply>) -> Option<TokenAnswer> {
    match reply.filter(|reply| reply.field::<RefreshToken>("refresh_token").is_ok()) {
        Some(reply) => Some(TokenAnswer::Clovers(reply.into())),
        None => pair.map(|pair| TokenAnswer::Pair { merchant: pair.merchant(), pair }),
    }
}

fn is_refusal(answer: &Answered) -> bool {
    match answer {
        Ok(TokenAnswer::Clovers(reply)) => matches!(reply.pair(), Err(OauthError::Refused)),
        other => matches!(other, Err(ChangeError::Clover(OauthError::Refused))),
    }
}

fn lives_of(pair: &Pair) -> [Duration; 2] {
    let life = |ends: UnixMillis| duration(ends - pair.issued_at);
    [life(pair.access_expires_at), pair.refresh_expires_at.map_or(USUAL_REFRESH_LIFE, life)]
}
