//! The way of one call: journal, rate limits, fault, route, latency.
//!
//! It runs to the end even if the caller hangs up, as Clover finishes a rotation that nobody waits for.

use std::time::{Duration, Instant};

use super::{
    Behaviour, Host, Received, api, consent, ecommerce,
    fault::{Effect, FaultMatch},
    oauth,
    wire::{Reply, RouteResult},
    world::{SharedWorld, World},
};

/// How a call ends on the wire.
pub enum WireReply {
    Whole(Reply),
    CutShort(Reply),
    HangUp,
}

/// The families of routes, which differ in what they need and whether they count against the limits.
#[derive(Clone, Copy, Eq, PartialEq)]
enum RouteFamily {
    Browser,
    OAuth,
    RestPay,
    Platform,
    Ecommerce,
    Tokenization,
}

impl RouteFamily {
    fn of(call: &Received) -> Self {
        match (call.host, call.path()) {
            (Host::Ecommerce, _) => Self::Ecommerce,
            (Host::Tokenization, _) => Self::Tokenization,
            (_, "/" | "/oauth/v2/authorize" | "/oauth/authorize" | "/appmarket/launch") => {
                Self::Browser
            }
            (_, path) if path.starts_with("/oauth/") => Self::OAuth,
            (_, path) if path.starts_with("/connect/v1/") => Self::RestPay,
            _ => Self::Platform,
        }
    }

    fn counts(self, rules: &Behaviour) -> bool {
        match self {
            Self::Browser | Self::Tokenization => false,
            Self::OAuth => rules.oauth_counts,
            Self::RestPay => rules.rest_pay_counts,
            Self::Platform | Self::Ecommerce => true,
        }
    }
}

pub async fn run(shared: &SharedWorld, mut call: Received) -> WireReply {
    let area = RouteFamily::of(&call);
    let (rules, hit) =
        shared.update(|world| (world.behaviour.clone(), arrive(world, area, &mut call)));
    let way_in = rules.jitter.mul_f64(fastrand::f64());
    let way_out = rules.latency + rules.jitter.saturating_sub(way_in).mul_f64(fastrand::f64());
    pause(way_in).await;

    let counts = area.counts(&rules);
    if counts && let Err(refusal) = shared.update(|world| admit(world, &call, hit.as_ref())) {
        return WireReply::Whole(refusal);
    }
    let ending = match &hit {
        Some(hit) => apply_fault(shared, area, &call, hit).await,
        None => WireReply::Whole(act(shared, area, &call).await),
    };
    pause(way_out).await;

    shared.update(|world| {
        if counts {
            world.limits.leave(call.merchant.as_deref());
        }
        if let WireReply::Whole(reply) | WireReply::CutShort(reply) = &ending {
            world.journal.amend(&call, |kept| kept.status = Some(reply.status));
        }
    });
    ending
}

fn arrive(world: &mut World, area: RouteFamily, call: &mut Received) -> Option<FaultMatch> {
    call.merchant = match area {
        RouteFamily::Browser => None,
        RouteFamily::OAuth => oauth::observe(world, call),
        RouteFamily::Tokenization => ecommerce::key_owner(world, call),
        _ => world.bearer(call).map(|bearer| bearer.identity.merchant.clone()),
    };
    let expired = world.bearer(call).is_some_and(|bearer| bearer.is_expired(world.now()));
    world.tally.count(call.merchant.as_deref(), |n| {
        n.calls += 1;
        n.expired_token_calls += u64::from(expired);
    });
    world.journal.record(call);
    world.faults.hit(call)
}

fn admit(world: &mut World, call: &Received, hit: Option<&FaultMatch>) -> Result<(), Reply> {
    let merchant = call.merchant.as_deref();
    match world.limits.admit(merchant, &world.behaviour, call.arrived, Instant::now()) {
        Ok(load) => {
            world.tally.note_concurrency(merchant, load.app, load.merchant);
            Ok(())
        }
        Err(refusal) => {
            if let Some(hit) = hit {
                world.faults.refund(hit);
            }
            world.tally.count(merchant, |n| {
                n.rate_limited += 1;
                n.calls_inside_retry_after += u64::from(refusal.inside_retry_after);
            });
            world.journal.amend(call, |kept| kept.status = Some(refusal.reply.status));
            Err(refusal.reply)
        }
    }
}

async fn apply_fault(
    shared: &SharedWorld,
    area: RouteFamily,
    call: &Received,
    hit: &FaultMatch,
) -> WireReply {
    let FaultMatch { fault, released, .. } = hit;
    let done = if fault.comes_before_acting() { None } else { Some(act(shared, area, call).await) };
    match fault.effect {
        Effect::Reply => return WireReply::Whole(fault.reply(call)),
        Effect::HangUp => return WireReply::HangUp,
        Effect::Stall => {
            released.run_until_cancelled(pause(fault.duration)).await;
        }
        Effect::CutJson | Effect::CutShort => {}
    }
    let mut reply = match done {
        Some(reply) => reply,
        None => act(shared, area, call).await,
    };
    if fault.effect == Effect::CutJson {
        reply.body.truncate(reply.body.len() / 2);
    }
    if fault.effect == Effect::CutShort {
        WireReply::CutShort(reply)
    } else {
        WireReply::Whole(reply)
    }
}

async fn act(shared: &SharedWorld, area: RouteFamily, call: &Received) -> Reply {
    let (outcome, customer) = shared.update(|world| {
        world.journal.amend(call, |kept| kept.acted = true);
        (route(world, area, call), world.behaviour.rest_pay_duration)
    });
    if area == RouteFamily::RestPay && call.verb() == "POST" && outcome.is_ok() {
        pause(customer).await;
    }
    outcome.unwrap_or_else(|refusal| refusal)
}

fn route(world: &mut World, area: RouteFamily, call: &Received) -> RouteResult {
    if area != RouteFamily::Browser {
        if world.behaviour.require_user_agent && call.header("user-agent").is_none_or(str::is_empty)
        {
            return Err(Reply::message(400, "A User-Agent header is required"));
        }
        if call.param("access_token").is_some() {
            return Err(Reply::unauthorized());
        }
    }
    match (area, call.path()) {
        (RouteFamily::Browser, "/") => Ok(consent::home(world)),
        (RouteFamily::Browser, "/appmarket/launch") => consent::launch(world, call),
        (RouteFamily::Browser, _) => consent::authorize(world, call),
        (RouteFamily::OAuth, _) => oauth::route(world, call),
        (RouteFamily::RestPay, _) => api::rest_pay(world, call),
        (RouteFamily::Platform, _) => api::route(world, call),
        (RouteFamily::Ecommerce, _) => ecommerce::route(world, call),
        (RouteFamily::Tokenization, _) => ecommerce::tokenize(world, call),
    }
}

/// Even a zero sleep waits for the timer's next millisecond, which a benchmark would measure.
async fn pause(duration: Duration) {
    if !duration.is_zero() {
        tokio::time::sleep(duration).await;
    }
}
