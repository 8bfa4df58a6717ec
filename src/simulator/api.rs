//! The API host's routes, and which credential each takes.

use serde_json::{Value, json};

use super::{
    Received, atomic,
    wire::{Reply, RouteResult, random_id, text},
    world::World,
};

pub fn route(world: &mut World, call: &Received) -> RouteResult {
    match call.segments()[..] {
        ["v3", "merchants", named, ref rest @ ..] => {
            let current = named == "current" && (rest.is_empty() || world.behaviour.deep_current);
            let merchant =
                if current { world.authorize(call)? } else { authorize_as(world, call, named)? };
            below_merchant(world, call, &merchant, rest)
        }
        ["v3", "apps", app, ..] if app != world.app.id => Err(Reply::unauthorized()),
        ["v3", "apps", _, kind @ ("merchants" | "devices"), id, "notifications"] => {
            notify(world, call, (kind == "merchants").then_some(id))
        }
        ["v3", "apps", _, "merchants", named, ref rest @ ..] => {
            let merchant = authorize_as(world, call, named)?;
            billing(world, call, &merchant, rest)
        }
        ["invoicingcheckoutservice", "v1", "checkouts"] => checkout(world, call),
        ["recurring", "v1", kind @ ("plans" | "subscriptions"), ref rest @ ..] => {
            let merchant = authorize_by_header(world, call)?;
            let visit = world.shop_call(call, "/recurring/v1".into())?;
            world.shop(&merchant).serve_collection(&visit, kind, rest)
        }
        _ => Err(Reply::not_found()),
    }
}

/// Serves `path` below `/v3/merchants/{id}`, for a call that may act for that merchant.
fn below_merchant(
    world: &mut World,
    call: &Received,
    merchant: &str,
    path: &[&str],
) -> RouteResult {
    let visit = world.shop_call(call, format!("/v3/merchants/{merchant}"))?;
    let employee = world.bearer(call).ok_or_else(Reply::unauthorized)?.identity.employee;
    let now = world.now_millis();
    match (call.verb(), path) {
        (_, ["employees", "current"]) if !world.behaviour.current_employee => {
            Err(Reply::unauthorized())
        }
        (_, ["employees", "current"]) => {
            world.shop(merchant).serve(&visit, &["employees", employee.id])
        }
        ("POST", ["atomic_order", "checkouts"]) => atomic::checkout(world.shop(merchant), call),
        ("POST", ["atomic_order", "orders"]) => {
            atomic::create(world.shop(merchant), call, employee, now)
        }
        (_, ["atomic_order", "checkouts" | "orders"]) => Err(Reply::method_not_allowed()),
        _ => world.shop(merchant).serve(&visit, path),
    }
}

/// REST Pay Display. The pipeline adds the time that the customer takes.
pub fn rest_pay(world: &mut World, call: &Received) -> RouteResult {
    let merchant = world.authorize(call)?;
    let body = call.object()?;
    let now = world.now_millis();
    match (call.verb(), &call.segments()[2..]) {
        ("POST", ["payments"]) => world.shop(&merchant).once_per_key(call, |shop| {
            let amount = body.get("amount").and_then(Value::as_u64);
            let amount = amount.ok_or_else(|| Reply::message(400, "amount is required"))?;
            let payment = json!({
                "id": random_id(),
                "amount": amount,
                "externalPaymentId": body.get("externalPaymentId"),
                "result": "SUCCESS",
                "createdTime": now,
            });
            shop.collection("payments").push(payment.clone());
            Ok(Reply::ok(json!({ "payment": payment })))
        }),
        ("GET", ["payments", id]) => {
            let payment =
                world.shop(&merchant).find("payments", id).ok_or_else(Reply::not_found)?;
            Ok(Reply::ok(json!({ "payment": payment })))
        }
        ("POST", ["device", "cancel"]) => Ok(Reply::message(209, "The operation was canceled")),
        ("GET" | "POST", ["device", _]) => Ok(Reply::ok(json!({ "connected": true }))),
        _ => Err(Reply::not_found()),
    }
}

/// The only routes that take the App Secret, and they take nothing else.
fn notify(world: &World, call: &Received, merchant: Option<&str>) -> RouteResult {
    if call.bearer() != Some(&world.app.secret) {
        return Err(Reply::unauthorized());
    }
    if call.verb() != "POST" {
        return Err(Reply::method_not_allowed());
    }
    if merchant.is_some_and(|id| !world.app.has_merchant(id)) {
        return Err(Reply::not_found());
    }
    let mut notification = call.object()?;
    if text(&notification, "event").is_none() {
        return Err(Reply::message(400, "event is required"));
    }
    notification.insert("app".into(), json!({ "id": world.app.id }));
    Ok(Reply::ok(notification))
}

fn billing(world: &mut World, call: &Received, merchant: &str, path: &[&str]) -> RouteResult {
    match (call.verb(), path) {
        ("GET", ["billing_info"]) => Ok(Reply::ok(json!({
            "status": "ACTIVE",
            "isInTrial": false,
            "appSubscription": { "id": "SIMSUBSCRIPT1", "name": "Standard", "amount": 999, "active": true },
        }))),
        ("POST", ["metereds", metered]) => {
            let count = call.param("count").map_or(Ok(1), |count| count.parse::<u32>());
            let count = count.map_err(|_| Reply::message(400, "count must be a whole number"))?;
            let event = json!({
                "id": random_id(),
                "appMetered": { "id": metered },
                "count": count,
                "createdTime": world.now_millis(),
            });
            world.shop(merchant).collection(&format!("metereds/{metered}")).push(event.clone());
            Ok(Reply::ok(event))
        }
        ("GET" | "DELETE", ["metereds", metered, rest @ ..]) => {
            let visit =
                world.shop_call(call, format!("/v3/apps/{}/merchants/{merchant}", world.app.id))?;
            let event = rest.strip_prefix(&["events"]).unwrap_or(rest);
            world.shop(merchant).serve_collection(&visit, &format!("metereds/{metered}"), event)
        }
        _ => Err(Reply::not_found()),
    }
}

fn checkout(world: &World, call: &Received) -> RouteResult {
    const SESSION_MILLIS: u64 = 15 * 60 * 1000;
    authorize_by_header(world, call)?;
    if call.verb() != "POST" {
        return Err(Reply::method_not_allowed());
    }
    call.object()?;
    let (session, now) = (random_id(), world.now_millis());
    Ok(Reply::ok(json!({
        "href": format!("{}/pay-checkout/{session}", world.app.origins.api),
        "checkoutSessionId": session,
        "createdTime": now,
        "expirationTime": now + SESSION_MILLIS,
    })))
}

fn authorize_by_header(world: &World, call: &Received) -> Result<String, Reply> {
    let named = call.header("x-clover-merchant-id");
    authorize_as(
        world,
        call,
        named.ok_or_else(|| Reply::message(400, "X-Clover-Merchant-Id is required"))?,
    )
}

fn authorize_as(world: &World, call: &Received, named: &str) -> Result<String, Reply> {
    let merchant = world.authorize(call)?;
    if merchant == named { Ok(merchant) } else { Err(Reply::unauthorized()) }
}
