//! What the merchant's browser meets: the consent page and the App Market launch.
//!
//! A request that names the wrong app or redirect ends on a page here. As with Clover, no callback comes.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use url::Url;

use super::{
    Decline, Received, TokenKind,
    app::merchant_id,
    ledger::{Code, expiration},
    stock,
    wire::{Reply, RouteResult},
    world::World,
};

const LISTED_MERCHANTS: usize = 20;

/// `/oauth/v2/authorize`, and the legacy `/oauth/authorize`.
pub fn authorize(world: &mut World, call: &Received) -> RouteResult {
    if call.param("client_id").as_ref() != Some(&world.app.id) {
        return Err(error_page("Unknown app", &format!("The client_id here is {}.", world.app.id)));
    }
    let mut callback = callback(world, call)?;
    let merchant = named_merchant(world, call)?;
    if let Some(state) = call.param("state") {
        callback.query_pairs_mut().append_pair("state", &state);
    }
    if call.param("deny").is_some() {
        return deny(world, callback);
    }
    if call.param("approve").is_none() {
        return Ok(consent_page(world, call, merchant));
    }

    let merchant = merchant.unwrap_or_else(|| merchant_id(0));
    identify(world, &mut callback, &merchant);
    let legacy = call.path() == "/oauth/authorize";
    if legacy && call.param("response_type").as_deref() == Some("token") {
        let token = world.ledger.issue_token(&merchant, TokenKind::Legacy);
        callback.set_fragment(Some(&format!("access_token={token}")));
    } else {
        let challenge = call.param("code_challenge").filter(|_| !legacy);
        let code = issue_code(world, &merchant, challenge, legacy);
        callback.query_pairs_mut().append_pair("code", &code);
    }
    world.tally.count(Some(&merchant), |n| n.consents += 1);
    Ok(redirect(&callback))
}

/// Opens the app as the App Market does: with no state, and a code only if `code=v2` or `code=legacy` asks.
pub fn launch(world: &mut World, call: &Received) -> RouteResult {
    let mut callback = callback(world, call)?;
    let merchant = named_merchant(world, call)?.unwrap_or_else(|| merchant_id(0));
    identify(world, &mut callback, &merchant);
    let code = match call.param("code").as_deref() {
        None => return Ok(redirect(&callback)),
        Some("v2") => issue_code(world, &merchant, None, false),
        Some("legacy") => issue_code(world, &merchant, None, true),
        Some(_) => {
            return Err(error_page(
                "Unknown kind of code",
                "Use code=v2 or code=legacy, or leave it out.",
            ));
        }
    };
    callback.query_pairs_mut().append_pair("code", &code);
    Ok(redirect(&callback))
}

/// The front page: what this is, and a launch link for each merchant if there is a Site URL to launch.
pub fn home(world: &World) -> Reply {
    let body = html! {
        p { "A stand-in for Clover with invented shops. The app id is " code { (world.app.id) } "." }
        @if world.app.site_url.is_some() {
            p { "Open the app from the App Market as:" }
            @for id in world.app.merchant_ids().take(LISTED_MERCHANTS) {
                (merchant_link("launch", &id, &format!("/appmarket/launch?merchant_id={id}")))
            }
        }
        a.quiet href="/_simulator/counters" { "Counters" }
    };
    page(200, "Clover simulator", &body)
}

fn callback(world: &World, call: &Received) -> Result<Url, Reply> {
    let refused = |why: &str| error_page("Invalid redirect", why);
    let site = world.app.site_url.as_ref();
    let url = call.param("redirect_uri").or_else(|| site.cloned());
    let url =
        url.ok_or_else(|| refused("Give a redirect_uri, or start the simulator with --site-url."))?;
    let url = Url::parse(&url)
        .map_err(|error| refused(&format!("redirect_uri is not a URL: {error}.")))?;
    match url.scheme() {
        "https" => {}
        "http" if world.behaviour.http_redirects => {}
        scheme => return Err(refused(&format!("redirect_uri may not use {scheme}."))),
    }
    match site {
        Some(site) if !Url::parse(site).is_ok_and(|site| is_below(&url, &site)) => {
            Err(refused(&format!("redirect_uri must be the Site URL, {site}, or below it.")))
        }
        None if !is_loopback(&url) => {
            Err(refused("Without --site-url, redirect_uri must be on loopback."))
        }
        _ => Ok(url),
    }
}

fn is_below(url: &Url, site: &Url) -> bool {
    let rest = url.path().strip_prefix(site.path().trim_end_matches('/'));
    url.origin() == site.origin()
        && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn is_loopback(url: &Url) -> bool {
    url.host().is_some_and(|host| match host {
        url::Host::Domain(name) => name == "localhost",
        url::Host::Ipv4(address) => address.is_loopback(),
        url::Host::Ipv6(address) => address.is_loopback(),
    })
}

fn named_merchant(world: &World, call: &Received) -> Result<Option<String>, Reply> {
    match call.param("merchant_id") {
        Some(id) if !world.app.has_merchant(&id) => Err(error_page(
            "Unknown merchant",
            &format!("{id} has not installed this app. Try {}.", merchant_id(0)),
        )),
        merchant => Ok(merchant),
    }
}

fn deny(world: &World, mut callback: Url) -> RouteResult {
    match world.behaviour.denial {
        Decline::Error => {
            callback.query_pairs_mut().append_pair("error", "access_denied");
        }
        Decline::Bare => {}
        Decline::Page => {
            return Ok(page(200, "Not connected", &html! { p { "The app was given no access." } }));
        }
    }
    Ok(redirect(&callback))
}

fn identify(world: &World, callback: &mut Url, merchant: &str) {
    let pairs =
        [("merchant_id", merchant), ("client_id", &world.app.id), ("employee_id", stock::OWNER_ID)];
    callback.query_pairs_mut().extend_pairs(pairs);
}

fn issue_code(
    world: &mut World,
    merchant: &str,
    challenge: Option<String>,
    is_legacy: bool,
) -> String {
    let expiration = expiration(world.now(), world.behaviour.code_lifetime);
    world.ledger.issue_code(Code {
        merchant: merchant.to_owned(),
        challenge,
        is_legacy,
        expiration,
    })
}

fn redirect(to: &Url) -> Reply {
    Reply::new(302, "").header("location", to)
}

fn consent_page(world: &World, call: &Received, merchant: Option<String>) -> Reply {
    let unlisted =
        if merchant.is_some() { 0 } else { world.app.merchants.saturating_sub(LISTED_MERCHANTS) };
    let listed = merchant
        .map_or_else(|| world.app.merchant_ids().take(LISTED_MERCHANTS).collect(), |id| vec![id]);
    let link = |answer: &[(&str, &str)]| {
        let kept = call.params().filter(|(key, _)| key != "merchant_id");
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(kept)
            .extend_pairs(answer)
            .finish();
        format!("{}?{query}", call.path())
    };
    let body = html! {
        p { "The app " code { (world.app.id) } " asks to read and change a shop's data. Allow it for:" }
        @for id in &listed {
            (merchant_link("allow", id, &link(&[("merchant_id", id), ("approve", "1")])))
        }
        @if unlisted > 0 {
            p { "Name any of the other " (unlisted) " with " code { "merchant_id" } "." }
        }
        a id="deny" class="quiet" href=(link(&[("deny", "1")])) { "Deny" }
    };
    page(200, "Connect this app?", &body)
}

fn merchant_link(action: &str, id: &str, href: &str) -> Markup {
    html! { a id={ (action) "-" (id) } class="shop" href=(href) { (stock::shop_name(id)) code { (id) } } }
}

fn error_page(title: &str, why: &str) -> Reply {
    page(400, title, &html! { p { (why) } })
}

fn page(status: u16, title: &str, body: &Markup) -> Reply {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body { main { small { "Simulator · not Clover" } h1 { (title) } (body) } }
        }
    };
    Reply::new(status, page.into_string()).header("content-type", "text/html; charset=utf-8")
}
