//! Clover and the store, reduced to what the lifecycle and the intake can tell apart.

use std::sync::Arc;

use http::HeaderValue;
use serde_json::{Value, json};

use crate::clock::{Moment, UnixMillis};
use crate::clover::Pair;
use crate::config::Seed;
use crate::grant::lifecycle::{Action, ActionResult, LeaseConfig, LeaseWatch, OauthRequest};
use crate::grant::record::{Chained, Grant, Record, Tokens};
use crate::intake::ledger::{Change, Ledger, Status};
use crate::intake::{Offer, Spendable, Terms};
use crate::merchant::MerchantId;
use crate::oauth::{ClientAuth, OauthError, RawReply, Request};
use crate::secret::{AppSecret, Code, Fingerprint, LegacyToken, RefreshToken};
use crate::store::{Stored, Version};

/// The claims of an access token that names the merchant: `{"merchant_uuid":"M"}`.
const CLAIMS: &str = "eyJtZXJjaGFudF91dWlkIjoiTSJ9";
pub const LEGACY_TOKEN: &str = "legacy";

/// Returns the one merchant that there is.
pub fn merchant() -> MerchantId {
    "M".parse().unwrap()
}

/// One merchant's chain of refresh tokens, and the legacy token that can start one.
#[derive(Default)]
pub struct FakeClover {
    pub access_life: i64,
    pub refresh_life: Option<i64>,
    /// Access tokens do not say whose they are.
    pub is_opaque: bool,
    issued: u32,
    pub live: String,
    pub recovery: String,
    /// The live token and the recovery token of each chain that an earlier migration started.
    pub other_chains: Vec<(String, String)>,
    /// The legacy token and the migrations' codes that would be accepted.
    pub unused: Vec<String>,
    pub does_legacy_token_survive: bool,
    /// Until then Clover refuses to migrate the legacy token.
    pub migrates_from: UnixMillis,
}

impl FakeClover {
    pub fn new(access_life: i64) -> Self {
        Self { access_life, ..Self::default() }
    }

    /// Answers a lifecycle's request.
    pub fn answer(&mut self, request: &OauthRequest, now: UnixMillis) -> Result<Pair, OauthError> {
        self.spend(&request.token, request.recovery_secret.is_some(), now)
    }

    /// Answers a request of the intake's, or one that passes through, with the fields of Clover's reply.
    pub fn give(&mut self, request: &Request, now: UnixMillis) -> Result<Value, OauthError> {
        let pair = match request {
            Request::Refresh(token) => self.spend(token, false, now)?,
            Request::Recovery(token, _) => self.spend(token, true, now)?,
            Request::Exchange(code, _) => {
                self.use_up(code.expose())?;
                let chain = (std::mem::take(&mut self.live), std::mem::take(&mut self.recovery));
                self.other_chains.extend(Some(chain).filter(|(live, _)| !live.is_empty()));
                self.issue(now)
            }
            Request::Migration { token, .. } => {
                return Ok(json!({"authorization_code": self.migrate(token, now)?}));
            }
            Request::SignIn(..) | Request::LegacyExchange(..) => {
                unreachable!("only tokens are offered")
            }
        };
        let expires_at = pair.access_expires_at / 1000;
        Ok(
            json!({"access_token": pair.access, "refresh_token": pair.refresh, "access_token_expiration": expires_at}),
        )
    }

    /// Whether Clover would give something for the token, by a recovery only if `can_recover`.
    pub fn accepts(&self, token: &str, can_recover: bool) -> bool {
        let others = self.other_chains.iter().map(|(live, recovery)| (live, recovery));
        let mut chains = others.chain([(&self.live, &self.recovery)]);
        chains.any(|(live, recovery)| token == live || (can_recover && token == recovery))
            || self.unused.iter().any(|unused| unused == token)
    }

    /// Says whose token this is. Only a legacy token can have died before it is asked about.
    pub fn owner(&self, bearer: &HeaderValue) -> Result<MerchantId, OauthError> {
        let is_legacy = bearer.as_bytes().ends_with(LEGACY_TOKEN.as_bytes());
        let is_dead = is_legacy && !self.accepts(LEGACY_TOKEN, false);
        if is_dead { Err(OauthError::Refused) } else { Ok(merchant()) }
    }

    fn migrate(&mut self, token: &LegacyToken, now: UnixMillis) -> Result<Code, OauthError> {
        if now < self.migrates_from {
            return Err(OauthError::Refused);
        }
        self.use_up(token.expose())?;
        self.issued += 1;
        let code = format!("code-{}", self.issued);
        self.unused.extend(self.does_legacy_token_survive.then(|| token.expose().into()));
        self.unused.push(code.clone());
        Ok(code.parse().unwrap())
    }

    pub fn spend(
        &mut self,
        token: &RefreshToken,
        is_recovery: bool,
        now: UnixMillis,
    ) -> Result<Pair, OauthError> {
        let is_its_chain =
            |chain: &&mut (String, String)| [&chain.0, &chain.1].contains(&&token.expose().into());
        if let Some((live, recovery)) = self.other_chains.iter_mut().find(is_its_chain) {
            std::mem::swap(live, &mut self.live);
            std::mem::swap(recovery, &mut self.recovery);
        }
        let accepted = if is_recovery { &self.recovery } else { &self.live };
        if token.expose() != accepted {
            return Err(OauthError::Refused);
        }
        self.recovery = token.expose().into();
        Ok(self.issue(now))
    }

    /// Issues a pair, which kills the one before it.
    pub fn issue(&mut self, now: UnixMillis) -> Pair {
        self.issued += 1;
        self.live = format!("r{}", self.issued);
        let claims = if self.is_opaque { "" } else { CLAIMS };
        Pair {
            access: format!("access.{claims}.{}", self.issued).parse().ok(),
            refresh: self.live.parse().unwrap(),
            issued_at: now,
            access_expires_at: now + self.access_life,
            refresh_expires_at: self.refresh_life.map(|life| now + life),
        }
    }

    fn use_up(&mut self, secret: &str) -> Result<(), OauthError> {
        let index = self.unused.iter().position(|unused| unused == secret);
        self.unused.remove(index.ok_or(OauthError::Refused)?);
        Ok(())
    }
}

/// The merchant's record, with compare-and-swap, and the ledger.
#[derive(Default)]
pub struct FakeStore {
    content: Content,
    /// The content after each write.
    history: Vec<Content>,
    pub has_forgotten: bool,
}

#[derive(Clone, Default)]
pub struct Content {
    record: Option<Stored<Record>>,
    ledger: Ledger,
}

impl FakeStore {
    pub fn holding(grant: Grant) -> Self {
        let mut store = Self::default();
        store.write(None, Record { grant, lease: None });
        store
    }

    pub fn read(&self) -> Option<Stored<Record>> {
        self.content.record.clone()
    }

    pub fn grant(&self) -> Option<&Grant> {
        Some(&self.content.record.as_ref()?.record.as_ref().ok()?.grant)
    }

    pub fn ledger(&self) -> &Ledger {
        &self.content.ledger
    }

    pub fn write(&mut self, expected: Option<Version>, record: Record) -> Option<Version> {
        if self.content.record.as_ref().map(|stored| stored.version) != expected {
            return None;
        }
        let version = Version::of(&self.history.len().to_le_bytes());
        self.content.record = Some(Stored { version, record: Ok(record) });
        self.history.push(self.content.clone());
        Some(version)
    }

    /// Performs a lifecycle's action, with no delay and no fault.
    pub fn perform(&mut self, action: Action) -> ActionResult {
        match action {
            Action::Queue => ActionResult::TurnCame,
            Action::Read => ActionResult::Read(Ok(self.read())),
            Action::Write { expected, record } => {
                ActionResult::Written(Ok(self.write(expected, *record)))
            }
        }
    }

    pub fn note(
        &mut self,
        token: Fingerprint,
        change: &Change,
        attempt: &LeaseConfig,
        watch: &mut LeaseWatch,
        now: UnixMillis,
    ) -> Status {
        let (status, is_changed) = self.content.ledger.apply(
            token,
            change,
            attempt,
            watch,
            Moment { wall: now, monotonic: now },
        );
        self.content.ledger.tidy(now);
        if is_changed {
            self.history.push(self.content.clone());
        }
        status
    }

    pub fn back_up(&self) -> Content {
        self.content.clone()
    }

    pub fn restore(&mut self, backup: Content) {
        self.content = backup;
    }

    /// Empties the store, or rolls it back to any earlier write.
    pub fn forget(&mut self, rng: &mut fastrand::Rng) {
        self.has_forgotten = true;
        self.content =
            rng.choice(&self.history).filter(|_| rng.bool()).cloned().unwrap_or_default();
    }
}

/// Returns what Clover has answered, as the reply that says so. Any failure but a refusal has no reply.
pub fn raw_reply(
    given: Result<Value, OauthError>,
    now: UnixMillis,
) -> Result<RawReply, OauthError> {
    let (status, body) = match given {
        Ok(fields) => (200, fields),
        Err(OauthError::Refused) => (401, json!({"message": "refused"})),
        Err(error) => return Err(error),
    };
    let (head, ()) = http::Response::builder().status(status).body(()).unwrap().into_parts();
    Ok(RawReply { head, body: body.to_string().into(), arrived_at: now })
}

/// Returns the refresh token or the code among the fields of a reply.
pub fn brought_by(given: &Result<Value, OauthError>) -> Option<String> {
    let fields = given.as_ref().ok()?;
    Some(fields["refresh_token"].as_str().or(fields["authorization_code"].as_str())?.into())
}

/// Returns an offer from a sidecar that has this App Secret.
pub fn offer(terms: Terms, spendable: Spendable, secret: Option<Arc<AppSecret>>) -> Offer {
    Offer::new(terms, spendable, ClientAuth::Verifier("verifier".parse().unwrap()), secret)
}

/// Returns the grant that a consent which gave this pair would have started.
pub fn consented(pair: Pair) -> Grant {
    Grant::begin(None, Tokens::new(Some(Chained { current: pair, spent: None }), None), 1)
}

/// Returns every refresh token in a grant, spent or not.
pub fn refresh_tokens(grant: &Grant) -> impl Iterator<Item = &str> {
    let planted = planted(grant).into_iter().flat_map(|seed| match &seed.current {
        Seed::RefreshToken(token) => [Some(token), seed.spent.as_ref()],
        Seed::LegacyToken(_) => [None, None],
    });
    let pair = grant
        .tokens
        .pair()
        .into_iter()
        .flat_map(|pair| [Some(&pair.current.refresh), pair.spent.as_ref()]);
    planted.chain(pair).flatten().map(RefreshToken::expose)
}

pub fn planted(grant: &Grant) -> Option<&Chained<Seed>> {
    if let Tokens::Planted(planted) = &grant.tokens { Some(&planted.seed) } else { None }
}
