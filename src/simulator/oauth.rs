//! The token endpoints. All but the legacy one take JSON and nothing else.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{
    ChallengeEncoding, Host, LegacyFields, PkceSignIn, Received, TokenKind,
    ledger::{Code, Trust, expiration},
    staff::Identity,
    wire::{Object, Reply, RouteResult, text},
    world::World,
};

pub fn route(world: &mut World, call: &Received) -> RouteResult {
    let outcome = match call.path() {
        "/oauth/token" => exchange_legacy(world, &form(call, world.behaviour.legacy_fields)),
        _ => {
            let (endpoint, body) = v2_endpoint(world, call)?;
            endpoint(world, &body)
        }
    };
    if outcome.is_err() {
        world.tally.count(call.merchant.as_deref(), |n| n.token_refusals += 1);
    }
    outcome
}

type TokenEndpoint = fn(&mut World, &Object) -> RouteResult;

fn v2_endpoint(world: &World, call: &Received) -> Result<(TokenEndpoint, Object), Reply> {
    let endpoint = match call.path() {
        "/oauth/v2/token" if call.param("no_refresh_token").is_some_and(|it| it == "true") => {
            sign_in
        }
        "/oauth/v2/token" => exchange,
        "/oauth/v2/refresh" => refresh,
        "/oauth/v2/recovery" if world.behaviour.recovery => recover,
        "/oauth/token/migrate_v2" => migrate,
        _ => return Err(Reply::not_found()),
    };
    if call.verb() != "POST" {
        return Err(Reply::method_not_allowed());
    }
    if !call
        .header("content-type")
        .is_some_and(|kind| kind.to_ascii_lowercase().starts_with("application/json"))
    {
        return Err(Reply::message(415, "Unsupported Media Type"));
    }
    Ok((endpoint, call.object()?))
}

/// The fields of the query, of a form body, or of both.
fn form(call: &Received, place: LegacyFields) -> Object {
    let query = call.params().filter(|_| place != LegacyFields::Form);
    let body = form_urlencoded::parse(&call.body).filter(|_| place != LegacyFields::Query);
    query.chain(body).map(|(name, value)| (name.into_owned(), value.into())).collect()
}

/// Notes the secrets in a call as it arrives, since a fault may stop it short of its endpoint.
/// Returns the merchant they belong to.
pub fn observe(world: &mut World, call: &Received) -> Option<String> {
    let body = if call.path() == "/oauth/token" {
        form(call, LegacyFields::Both)
    } else {
        call.object().ok()?
    };
    if let Some(verifier) = text(&body, "code_verifier").filter(|verifier| is_verifier(verifier)) {
        world.ledger.note_verifier(verifier);
    }
    let secret = ["code", "refresh_token", "recovery_token", "auth_token"]
        .iter()
        .find_map(|key| text(&body, key))?;
    world.ledger.owner(secret).map(str::to_owned)
}

fn exchange(world: &mut World, body: &Object) -> RouteResult {
    let (identity, trust) = redeem(world, body)?;
    world.tally.count(Some(&identity.merchant), |n| n.exchanges += 1);
    Ok(Reply::ok(json!(world.ledger.start_grant(&identity, trust, &world.behaviour, world.now()))))
}

/// Gives an access token alone. It starts no grant, so it does not count against the cap.
fn sign_in(world: &mut World, body: &Object) -> RouteResult {
    let answer = match text(body, "code_verifier") {
        Some(_) => world.behaviour.pkce_sign_in,
        None => PkceSignIn::Access,
    };
    if answer == PkceSignIn::Pair {
        return exchange(world, body);
    }
    let (identity, _) = redeem(world, body)?;
    if answer == PkceSignIn::Refused {
        return Err(unauthorized("Failed to validate authentication code."));
    }
    let pair = world.ledger.mint_pair(&identity, &world.behaviour, world.now());
    Ok(Reply::ok(json!({
        "access_token": pair.access_token,
        "access_token_expiration": pair.access_token_expiration,
    })))
}

/// Spends the code, and returns whom it stands for if the proof that came with it holds.
fn redeem(world: &mut World, body: &Object) -> Result<(Identity, Trust), Reply> {
    let refused = || unauthorized("Failed to validate authentication code.");
    let now = world.now();
    if required(body, "client_id")? != world.app.id {
        return Err(refused());
    }
    let code = world.ledger.take_code(required(body, "code")?, now).ok_or_else(refused)?;
    if code.is_legacy && !world.behaviour.codes_interchangeable {
        return Err(refused());
    }
    let trust = proof(world, &code, body).ok_or_else(refused)?;
    Ok((code.identity, trust))
}

fn exchange_legacy(world: &mut World, fields: &Object) -> RouteResult {
    let refused = || unauthorized("Failed to validate authentication code.");
    let is_app = required(fields, "client_id")? == world.app.id
        && required(fields, "client_secret")? == world.app.secret;
    let now = world.now();
    let code = world.ledger.take_code(required(fields, "code")?, now).ok_or_else(refused)?;
    if !is_app || !(code.is_legacy || world.behaviour.codes_interchangeable) {
        return Err(refused());
    }
    Ok(Reply::ok(
        json!({ "access_token": world.ledger.issue_token(&code.identity, TokenKind::Legacy) }),
    ))
}

/// A code made with a challenge needs its verifier, and any other the secret.
fn proof(world: &World, code: &Code, body: &Object) -> Option<Trust> {
    let secret = text(body, "client_secret");
    let verifier = text(body, "code_verifier");
    if secret.is_some_and(|secret| secret != world.app.secret) {
        return None;
    }
    if secret.is_some() && verifier.is_some() && !world.behaviour.secret_with_verifier {
        return None;
    }
    let proven = match &code.challenge {
        Some(challenge) => verifier.is_some_and(|verifier| {
            is_verifier(verifier)
                && challenge_of(verifier, world.behaviour.challenge_encoding) == *challenge
        }),
        None => secret.is_some(),
    };
    proven.then_some(if secret.is_some() { Trust::High } else { Trust::Low })
}

fn refresh(world: &mut World, body: &Object) -> RouteResult {
    if body.contains_key("client_secret") {
        return Err(Reply::message(400, "client_secret must not be sent with a refresh"));
    }
    let token = required(body, "refresh_token")?;
    if required(body, "client_id")? != world.app.id {
        return Err(unauthorized("Invalid refresh token"));
    }
    let now = world.now();
    let merchant = world.ledger.owner(token).map(str::to_owned);
    if world.ledger.present(token) {
        world.tally.count(merchant.as_deref(), |n| n.refresh_tokens_reused += 1);
    }
    let Some(pair) = world.ledger.refresh(token, &world.behaviour, now) else {
        let refusal = unauthorized("Invalid refresh token");
        let hint = world.behaviour.recovery
            && world.behaviour.recovery_header
            && world.ledger.can_recover(token, now);
        return Err(if hint {
            refusal.header("x-clover-recovery-available", true)
        } else {
            refusal
        });
    };
    world.tally.count(merchant.as_deref(), |n| n.refreshes += 1);
    Ok(Reply::ok(json!(pair)))
}

fn recover(world: &mut World, body: &Object) -> RouteResult {
    let refused = || unauthorized("Invalid recovery token");
    let token = required(body, "recovery_token")?;
    if required(body, "client_id")? != world.app.id
        || text(body, "client_secret") != Some(&world.app.secret)
    {
        return Err(refused());
    }
    let now = world.now();
    let pair = world.ledger.recover(token, &world.behaviour, now).ok_or_else(refused)?;
    world.tally.count(world.ledger.owner(token), |n| n.recoveries += 1);
    Ok(Reply::ok(json!(pair)))
}

fn migrate(world: &mut World, body: &Object) -> RouteResult {
    let (merchant, token) = (required(body, "merchant_uuid")?, required(body, "auth_token")?);
    let now = world.now();
    let legacy = world.ledger.bearer(token).filter(|bearer| {
        bearer.kind == Some(TokenKind::Legacy)
            && bearer.identity.merchant == merchant
            && bearer.works_at(Host::Api, now)
    });
    let may_migrate = required(body, "app_uuid")? == world.app.id && world.behaviour.migration;
    let Some(identity) = legacy.filter(|_| may_migrate).map(|bearer| bearer.identity.clone())
    else {
        return Err(unauthorized("Invalid auth token"));
    };
    if !world.behaviour.legacy_survives {
        world.ledger.revoke(token);
    }
    let expiration = expiration(now, world.behaviour.code_lifetime);
    let challenge = text(body, "code_challenge").map(str::to_owned);
    let code = world.ledger.issue_code(Code { identity, challenge, is_legacy: false, expiration });
    world.tally.count(Some(merchant), |n| n.migrations += 1);
    Ok(Reply::ok(json!({ "authorization_code": code, "expiration": expiration })))
}

/// RFC 7636, section 4.1.
fn is_verifier(text: &str) -> bool {
    (43..=128).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte))
}

fn challenge_of(verifier: &str, encoding: ChallengeEncoding) -> String {
    let digest = Sha256::digest(verifier);
    match encoding {
        ChallengeEncoding::Base64url => URL_SAFE_NO_PAD.encode(digest),
        ChallengeEncoding::Hex => digest.iter().map(|byte| format!("{byte:02x}")).collect(),
    }
}

fn required<'a>(body: &'a Object, key: &str) -> Result<&'a str, Reply> {
    text(body, key).ok_or_else(|| Reply::message(400, format!("{key} is required")))
}

fn unauthorized(message: &str) -> Reply {
    Reply::json(401, &json!({ "status": "Unauthorized", "message": message }))
}
