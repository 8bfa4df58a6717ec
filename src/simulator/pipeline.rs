//! The way of one call: journal, rate limits, fault, route, latency.
//!
//! It runs to the end even if the caller hangs up, as Clover finishes a rotation that nobody waits for.

use std::time::{Duration, Instant};

use super::{
    Behaviour, Call, Host, api, consent, ecommerce,
    fault::{Effect, Strike},
    oauth,
    wire::{Outcome, Reply},
    world::{Shared, World},
};

/// How a call ends on the wire.
pub enum Ending {
    Whole(Reply),
    CutShort(Reply),
    HangUp,
}

/// The families of routes, which differ in what they need and whether they count against the limits.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Area {
    Browser,
    OAuth,
    RestPay,
    Platform,
    Ecommerce,
    Tokenization,
}

impl Area {
    fn of(call: &Call) -> Self {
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

pub async fn run(shared: &Shared, mut call: Call) -> Ending {
    let area = Area::of(&call);
    let (rules, strike) =
        shared.update(|world| (world.behaviour.clone(), arrive(world, area, &mut call)));
    let way_in = rules.jitter.mul_f64(fastrand::f64());
    let way_out = rules.latency + rules.jitter.saturating_sub(way_in).mul_f64(fastrand::f64());
    pause(way_in).await;

    let counts = area.counts(&rules);
    if counts && let Err(refusal) = shared.update(|world| admit(world, &call, strike.as_ref())) {
        return Ending::Whole(refusal);
    }
    let ending = match &strike {
        Some(strike) => suffer(shared, area, &call, strike).await,
        None => Ending::Whole(act(shared, area, &call).await),
    };
    pause(way_out).await;

    shared.update(|world| {
        if counts {
            world.limits.leave(call.merchant.as_deref());
        }
        if let Ending::Whole(reply) | Ending::CutShort(reply) = &ending {
            world.journal.amend(&call, |kept| kept.status = Some(reply.status));
        }
    });
    ending
}

fn arrive(world: &mut World, area: Area, call: &mut Call) -> Option<Strike> {
    call.merchant = match area {
        Area::Browser => None,
        Area::OAuth => oauth::observe(world, call),
        Area::Tokenization => ecommerce::key_owner(world, call),
        _ => world.bearer(call).map(|bearer| bearer.merchant.clone()),
    };
    let expired = world.bearer(call).is_some_and(|bearer| bearer.is_expired(world.now()));
    world.tally.count(call.merchant.as_deref(), |n| {
        n.calls += 1;
        n.expired_token_calls += u64::from(expired);
    });
    world.journal.record(call);
    world.faults.strike(call)
}

fn admit(world: &mut World, call: &Call, strike: Option<&Strike>) -> Result<(), Reply> {
    let merchant = call.merchant.as_deref();
    match world.limits.admit(merchant, &world.behaviour, call.arrived, Instant::now()) {
        Ok(load) => {
            world.tally.note_concurrency(merchant, load.app, load.merchant);
            Ok(())
        }
        Err(refusal) => {
            if let Some(strike) = strike {
                world.faults.refund(strike);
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

async fn suffer(shared: &Shared, area: Area, call: &Call, strike: &Strike) -> Ending {
    let Strike { fault, released, .. } = strike;
    let done =
        if fault.strikes_before_acting() { None } else { Some(act(shared, area, call).await) };
    match fault.effect {
        Effect::Reply => return Ending::Whole(fault.reply(call)),
        Effect::HangUp => return Ending::HangUp,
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
    if fault.effect == Effect::CutShort { Ending::CutShort(reply) } else { Ending::Whole(reply) }
}

async fn act(shared: &Shared, area: Area, call: &Call) -> Reply {
    let (outcome, customer) = shared.update(|world| {
        world.journal.amend(call, |kept| kept.acted = true);
        (route(world, area, call), world.behaviour.rest_pay_duration)
    });
    if area == Area::RestPay && call.verb() == "POST" && outcome.is_ok() {
        pause(customer).await;
    }
    outcome.unwrap_or_else(|refusal| refusal)
}

fn route(world: &mut World, area: Area, call: &Call) -> Outcome {
    if area != Area::Browser {
        if world.behaviour.require_user_agent && call.header("user-agent").is_none_or(str::is_empty)
        {
            return Err(Reply::message(400, "A User-Agent header is required"));
        }
        if call.param("access_token").is_some() {
            return Err(Reply::unauthorized());
        }
    }
    match (area, call.path()) {
        (Area::Browser, "/") => Ok(consent::home(world)),
        (Area::Browser, "/appmarket/launch") => consent::launch(world, call),
        (Area::Browser, _) => consent::authorize(world, call),
        (Area::OAuth, _) => oauth::route(world, call),
        (Area::RestPay, _) => api::rest_pay(world, call),
        (Area::Platform, _) => api::route(world, call),
        (Area::Ecommerce, _) => ecommerce::route(world, call),
        (Area::Tokenization, _) => ecommerce::tokenize(world, call),
    }
}

/// Even a zero sleep waits for the timer's next millisecond, which a benchmark would measure.
async fn pause(duration: Duration) {
    if !duration.is_zero() {
        tokio::time::sleep(duration).await;
    }
}
