//! The simulator's controls as JSON under `/_simulator/`, for tests in any language.
//!
//! These calls need no credential, meet no fault or limit, and stay out of the journal.

use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::{
    Fault, Received, TokenKind,
    staff::Identity,
    stock,
    webhook::Post,
    wire::{Reply, RouteResult, random_hex},
    world::World,
};

pub fn route(world: &mut World, call: &Received) -> RouteResult {
    let app = Arc::clone(&world.app);
    let answer = match (call.verb(), &call.segments()[1..]) {
        ("GET", []) => json!({
            "app_id": app.id,
            "app_secret": app.secret,
            "merchants": app.merchants,
            "urls": { "api": app.origins.api, "ecommerce": app.origins.ecommerce, "tokenization": app.origins.tokenization },
        }),
        ("GET", ["behaviour"]) => json!(world.behaviour),
        ("PATCH" | "POST", ["behaviour"]) => patch_behaviour(world, call)?,
        ("GET", ["counters"]) => json!(world.tally.total()),
        ("GET", ["journal"]) => journal(world, call),
        ("GET", ["secrets"]) => json!(world.secrets()),
        ("GET", ["webhooks"]) => json!(world.webhooks.deliveries()),
        ("POST", ["webhooks", "verify"]) => post_verification_code(world)?,
        ("GET", ["merchants"]) => app.merchant_ids().map(|id| describe(world, &id)).collect(),
        ("GET", ["merchants", id]) => describe(world, known(world, id)?),
        ("POST", ["merchants", id, "tokens"]) => issue(world, call, known(world, id)?)?,
        ("POST", ["tokens"]) => {
            app.merchant_ids().map(|id| issue(world, call, &id)).collect::<Result<_, _>>()?
        }
        (verb, path) => {
            command(world, call, verb, path)?;
            json!({})
        }
    };
    Ok(Reply::ok(answer))
}

/// The controls that have nothing to report.
fn command(world: &mut World, call: &Received, verb: &str, path: &[&str]) -> Result<(), Reply> {
    match (verb, path) {
        ("POST", ["faults"]) => add_fault(world, call)?,
        ("DELETE", ["faults"]) => world.faults.clear(),
        ("POST", ["release"]) => world.faults.release(),
        ("POST", ["reset"]) => world.reset_observations(),
        ("POST", ["merchants", id, "expire"]) => {
            world.ledger.expire_access_tokens(known(world, id)?)
        }
        ("POST", ["merchants", id, "revoke"]) => {
            world.ledger.revoke_access_tokens(known(world, id)?)
        }
        ("POST", ["merchants", id, "install"]) => world.install(known(world, id)?),
        ("POST", ["merchants", id, "uninstall"]) => world.uninstall(known(world, id)?),
        _ => {
            return Err(Reply::message(404, format!("There is no control {verb} {}", call.path())));
        }
    }
    Ok(())
}

/// Applies all of the patch or none of it.
fn patch_behaviour(world: &mut World, call: &Received) -> Result<Value, Reply> {
    let mut fields = json!(world.behaviour);
    let mut patched = Arc::clone(&world.behaviour);
    // Key by key, since serde's errors do not say which field had the wrong type.
    for (key, value) in call.object()? {
        fields[&key] = value;
        patched = serde_json::from_value(fields.clone())
            .map_err(|why| Reply::message(400, format!("{key}: {why}")))?;
    }
    patched.validate().map_err(|(key, why)| Reply::message(400, format!("{key} {why}")))?;
    world.behaviour = patched;
    Ok(json!(world.behaviour))
}

/// Posts the code with which Clover checks a new URL. It comes before the app has an `X-Clover-Auth`.
fn post_verification_code(world: &World) -> Result<Value, Reply> {
    let url = world.behaviour.webhook_url.clone();
    let url = url.ok_or_else(|| Reply::message(400, "Set the behaviour's webhook_url first"))?;
    let body = json!({ "verificationCode": random_hex() });
    world.webhooks.enqueue(Post { url, auth: None, body: body.clone() });
    Ok(body)
}

fn add_fault(world: &mut World, call: &Received) -> Result<(), Reply> {
    let invalid = |why: String| Reply::message(400, format!("Invalid fault: {why}"));
    let fields = Value::Object(call.object()?);
    if let Some(merchant) = fields["merchant"].as_str() {
        known(world, merchant)?;
    }
    let fault: Fault = serde_json::from_value(fields).map_err(|why| invalid(why.to_string()))?;
    fault.validate().map_err(invalid)?;
    world.faults.add(fault);
    Ok(())
}

fn issue(world: &mut World, call: &Received, merchant: &str) -> Result<Value, Reply> {
    let owner = Identity::owner_of(merchant);
    let mut token = |field: &str, kind| json!({ field: world.ledger.issue_token(&owner, kind) });
    let mut issued = match call.param("kind").as_deref() {
        Some("legacy") => token("legacy_token", TokenKind::Legacy),
        Some("api") => token("api_token", TokenKind::Api),
        Some("ecommerce") => token("ecommerce_token", TokenKind::Ecommerce),
        Some("pair") | None => json!(world.issue_pair(merchant)),
        Some(_) => return Err(Reply::message(400, "kind must be pair, legacy, api or ecommerce")),
    };
    issued["merchant_id"] = merchant.into();
    Ok(issued)
}

fn describe(world: &World, merchant: &str) -> Value {
    json!({
        "id": merchant,
        "name": stock::shop_name(merchant),
        "grant_is_alive": world.ledger.grant_is_alive(merchant, world.now()),
        "counters": world.tally.of(merchant),
    })
}

fn journal(world: &World, call: &Received) -> Value {
    let prefix = call.param("path").unwrap_or_default();
    world
        .journal
        .calls()
        .filter(|kept| kept.is_under(&prefix))
        .map(|kept| entry(world, kept))
        .collect()
}

fn entry(world: &World, call: &Received) -> Value {
    let joined = |name| {
        let values = call
            .headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()));
        values.collect::<Vec<_>>().join(", ")
    };
    let headers: Map<_, _> =
        call.headers.keys().map(|name| (name.to_string(), joined(name).into())).collect();
    json!({
        "sequence": call.sequence,
        "host": call.host,
        "method": call.method.as_str(),
        "target": call.target,
        "headers": headers,
        "body": String::from_utf8_lossy(&call.body),
        "body_length": call.body_length,
        "merchant": call.merchant,
        "arrived": world.now().saturating_sub(call.arrived.elapsed()).as_secs_f64(),
        "acted": call.acted,
        "status": call.status,
    })
}

fn known<'a>(world: &World, id: &'a str) -> Result<&'a str, Reply> {
    match world.app.has_merchant(id) {
        true => Ok(id),
        false => Err(Reply::message(
            404,
            format!("There is no merchant {id}; GET /_simulator/merchants lists them"),
        )),
    }
}
