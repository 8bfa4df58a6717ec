//! The Ecommerce and tokenization hosts. No path here names a merchant: the credential does.

use serde_json::{Value, json};

use super::{
    Received,
    shop::Shop,
    wire::{Object, Reply, RouteResult, random_hex, random_id, text},
    world::World,
};

/// A merchant's public key is this and its id.
const KEY_PREFIX: &str = "pakms-";
const DECLINED_CARD: &str = "4000000000000002";
const CARDS: &str = "v1/tokens";
const CHARGES: &str = "v1/charges";

pub fn route(world: &mut World, call: &Received) -> RouteResult {
    let path = call.segments();
    if !matches!(
        path[..],
        ["pakms", "apikey"] | ["v1", "charges" | "refunds" | "customers" | "orders", ..]
    ) {
        return Err(Reply::not_found());
    }
    let merchant = world.authorize(call).map_err(|_| unauthorized())?;
    let now = world.now_millis();
    let shop = world.shop(&merchant);
    let collection = path[..2].join("/");
    match (call.verb(), &path[1..]) {
        ("GET", ["apikey"]) => Ok(Reply::ok(
            json!({ "active": true, "apiAccessKey": format!("{KEY_PREFIX}{merchant}") }),
        )),
        (_, ["apikey"]) => Err(Reply::method_not_allowed()),
        ("GET", [_]) => list(shop.collection(&collection), call),
        ("GET", [_, id]) => Ok(Reply::ok(shop.find(&collection, id).ok_or_else(missing)?.clone())),
        ("DELETE", ["customers", id]) => {
            shop.find(&collection, id).ok_or_else(missing)?;
            shop.collection(&collection).retain(|customer| customer["id"] != *id);
            Ok(Reply::ok(json!({ "id": id, "object": "customer", "deleted": true })))
        }
        ("POST" | "PUT", path) => {
            shop.once_per_key(call, |shop| write(shop, call, &collection, path, now).map(Reply::ok))
        }
        _ => Err(Reply::not_found()),
    }
}

/// `POST /v1/tokens`, the tokenization host's only route. It takes the public key and no bearer.
pub fn tokenize(world: &mut World, call: &Received) -> RouteResult {
    if (call.verb(), &call.segments()[..]) != ("POST", &["v1", "tokens"]) {
        return Err(Reply::not_found());
    }
    let merchant = key_owner(world, call).ok_or_else(unauthorized)?;
    let body = Value::Object(call.object()?);
    let card = &body["card"];
    let number = card["number"].as_str().map_or_else(|| card["number"].to_string(), str::to_owned);
    if !(12..=19).contains(&number.len()) || !number.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(error(400, "invalid_number", "card.number must be 12 to 19 digits"));
    }
    let mut token = json!({
        "id": format!("clv_{}", random_hex()),
        "object": "token",
        "card": {
            "brand": card["brand"].as_str().unwrap_or("VISA"),
            "exp_month": card["exp_month"],
            "exp_year": card["exp_year"],
            "first6": number[..6],
            "last4": number[number.len() - 4..],
        },
    });
    let reply = Reply::ok(token.clone());
    token["declines"] = (number == DECLINED_CARD).into();
    world.shop(&merchant).collection(CARDS).push(token);
    Ok(reply)
}

pub fn key_owner(world: &World, call: &Received) -> Option<String> {
    let merchant = call.header("apikey")?.strip_prefix(KEY_PREFIX)?;
    world.app.has_merchant(merchant).then(|| merchant.to_owned())
}

fn list(elements: &[Value], call: &Received) -> RouteResult {
    let limit = call.param("limit").map_or(Ok(10), |limit| limit.parse());
    let limit = limit.map_err(|_| error(400, "invalid_limit", "limit must be a whole number"))?;
    let after = call
        .param("starting_after")
        .and_then(|id| elements.iter().position(|element| element["id"] == id));
    let older = &elements[..after.unwrap_or(elements.len())];
    let data: Vec<_> = older.iter().rev().take(limit).collect();
    Ok(Reply::ok(
        json!({ "object": "list", "url": call.path(), "has_more": older.len() > limit, "data": data }),
    ))
}

fn write(
    shop: &mut Shop,
    call: &Received,
    collection: &str,
    path: &[&str],
    now: u64,
) -> Result<Value, Reply> {
    let body = call.object()?;
    let (kind, mut created) = match path {
        ["charges"] => ("charge", charge(shop, &body)?),
        ["refunds"] => ("refund", refund(shop, &body)?),
        ["customers"] => ("customer", Value::Object(body)),
        ["orders"] => ("order", order(body)),
        ["charges", id, "capture"] => {
            return amend(shop, collection, id, [("captured".into(), true.into())]);
        }
        ["orders", id, "pay"] => {
            card(shop, &body)?;
            return amend(shop, collection, id, [("status".into(), "paid".into())]);
        }
        ["customers", id] => return amend(shop, collection, id, body),
        _ => return Err(Reply::not_found()),
    };
    created["id"] = random_id().into();
    created["object"] = kind.into();
    created["created"] = now.into();
    if collection == CHARGES {
        shop.collection("payments").push(payment(&created));
    }
    shop.collection(collection).push(created.clone());
    Ok(created)
}

fn charge(shop: &mut Shop, body: &Object) -> Result<Value, Reply> {
    let amount = body.get("amount").and_then(Value::as_u64).filter(|amount| *amount > 0);
    let amount = amount
        .ok_or_else(|| error(400, "invalid_amount", "amount must be a positive number of cents"))?;
    Ok(json!({
        "amount": amount,
        "amount_refunded": 0,
        "currency": text(body, "currency").unwrap_or("usd"),
        "description": body.get("description"),
        "captured": body.get("capture").and_then(Value::as_bool).unwrap_or(true),
        "paid": true,
        "status": "succeeded",
        "source": card(shop, body)?,
    }))
}

/// A charge as the platform API lists it.
fn payment(charge: &Value) -> Value {
    let card = &charge["source"];
    json!({
        "id": charge["id"],
        "amount": charge["amount"],
        "tipAmount": 0,
        "taxAmount": 0,
        "result": "SUCCESS",
        "cardTransaction": { "cardType": card["brand"], "first6": card["first6"], "last4": card["last4"] },
        "createdTime": charge["created"],
        "modifiedTime": charge["created"],
    })
}

/// The card behind a `source`, which is one of this merchant's card tokens or customers.
fn card(shop: &mut Shop, body: &Object) -> Result<Value, Reply> {
    let source = text(body, "source").unwrap_or_default();
    let saved = shop
        .find("v1/customers", source)
        .and_then(|customer| customer["source"].as_str())
        .map(str::to_owned);
    let token = shop.find(CARDS, saved.as_deref().unwrap_or(source));
    let token = token.ok_or_else(|| {
        error(400, "invalid_source", "source is not a card token of this merchant")
    })?;
    if token["declines"] == true {
        return Err(error(402, "card_declined", "The card was declined"));
    }
    let mut card = token["card"].clone();
    card["id"] = token["id"].clone();
    Ok(card)
}

fn refund(shop: &mut Shop, body: &Object) -> Result<Value, Reply> {
    let charge =
        shop.find(CHARGES, text(body, "charge").unwrap_or_default()).ok_or_else(missing)?;
    let refunded = charge["amount_refunded"].as_u64().unwrap_or_default();
    let left = charge["amount"].as_u64().unwrap_or_default() - refunded;
    let amount = body
        .get("amount")
        .map_or(Some(left), Value::as_u64)
        .filter(|amount| (1..=left).contains(amount));
    let amount = amount.ok_or_else(|| {
        error(400, "invalid_amount", "amount is not within what is left to refund")
    })?;
    charge["amount_refunded"] = (refunded + amount).into();
    Ok(json!({ "amount": amount, "charge": charge["id"], "status": "succeeded" }))
}

fn order(body: Object) -> Value {
    let mut order = Value::Object(body);
    let cost = |item: &Value| {
        item["amount"].as_u64().unwrap_or(0).saturating_mul(item["quantity"].as_u64().unwrap_or(1))
    };
    order["amount"] = order["items"]
        .as_array()
        .into_iter()
        .flatten()
        .map(cost)
        .fold(0, u64::saturating_add)
        .into();
    order["status"] = "created".into();
    order
}

fn amend(
    shop: &mut Shop,
    collection: &str,
    id: &str,
    fields: impl IntoIterator<Item = (String, Value)>,
) -> Result<Value, Reply> {
    let element = shop.find(collection, id).ok_or_else(missing)?;
    for (key, value) in fields.into_iter().filter(|(key, _)| key != "id") {
        element[key] = value;
    }
    Ok(element.clone())
}

fn unauthorized() -> Reply {
    error(401, "unauthorized", "401 Unauthorized")
}

fn missing() -> Reply {
    error(404, "resource_missing", "No such object")
}

/// Clover's SDK looks for a top-level `message`, and then needs `error.type`.
fn error(status: u16, code: &str, message: &str) -> Reply {
    let kind = match status {
        401 => "authentication_error",
        402 => "card_error",
        _ => "invalid_request_error",
    };
    Reply::json(
        status,
        &json!({ "message": message, "error": { "type": kind, "code": code, "message": message } }),
    )
}
