//! What the merchant's browser meets: the consent page and the App Market launch.
//!
//! A request that names the wrong app or redirect ends on a page here. As with Clover, no callback comes.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use url::Url;

use super::{
    Decline, Received, TokenKind,
    app::merchant_id,
    ledger::{Code, expiration},
    staff::{Employee, Identity},
    stock,
    wire::{Reply, RouteResult},
    world::World,
};

const LISTED_MERCHANTS: usize = 20;

/// The cookie that stands for a session at Clover. It holds the id of the employee who launched the app.
const SESSION_COOKIE: &str = "simulator_employee";

/// `/oauth/v2/authorize`, and the legacy `/oauth/authorize`.
pub fn authorize(world: &mut World, call: &Received) -> RouteResult {
    if call.param("client_id").as_ref() != Some(&world.app.id) {
        return Err(error_page("Unknown app", &format!("The client_id here is {}.", world.app.id)));
    }
    let mut callback = callback(world, call)?;
    let merchant = named_merchant(world, call)?;
    let employee = named_employee(call)?.or_else(|| signed_in(call)).unwrap_or(Employee::OWNER);
    if let Some(state) = call.param("state") {
        callback.query_pairs_mut().append_pair("state", &state);
    }
    if call.param("deny").is_some() {
        return deny(world, callback);
    }
    if call.param("approve").is_none() {
        return Ok(consent_page(world, call, merchant, employee));
    }

    let identity = Identity { merchant: merchant.unwrap_or_else(|| merchant_id(0)), employee };
    identify(world, &mut callback, &identity);
    let legacy = call.path() == "/oauth/authorize";
    if legacy && call.param("response_type").as_deref() == Some("token") {
        let token = world.ledger.issue_token(&identity, TokenKind::Legacy);
        callback.set_fragment(Some(&format!("access_token={token}")));
    } else {
        let challenge = call.param("code_challenge").filter(|_| !legacy);
        let code = issue_code(world, &identity, challenge, legacy);
        callback.query_pairs_mut().append_pair("code", &code);
    }
    world.tally.count(Some(&identity.merchant), |n| n.consents += 1);
    world.note_approval(&identity.merchant);
    Ok(redirect(&callback))
}

/// Opens the app as the App Market does: with no state, and a code only if `code=v2` or `code=legacy` asks.
/// The browser stays signed in as the launch's employee.
pub fn launch(world: &mut World, call: &Received) -> RouteResult {
    let mut callback = callback(world, call)?;
    let merchant = named_merchant(world, call)?.unwrap_or_else(|| merchant_id(0));
    let employee = named_employee(call)?.unwrap_or(Employee::OWNER);
    let identity = Identity { merchant, employee };
    identify(world, &mut callback, &identity);
    let code = match call.param("code").as_deref() {
        None => None,
        Some("v2") => Some(issue_code(world, &identity, None, false)),
        Some("legacy") => Some(issue_code(world, &identity, None, true)),
        Some(_) => {
            return Err(error_page(
                "Unknown kind of code",
                "Use code=v2 or code=legacy, or leave it out.",
            ));
        }
    };
    if let Some(code) = code {
        callback.query_pairs_mut().append_pair("code", &code);
        world.note_approval(&identity.merchant);
    }
    // Cookies ignore ports, so the path keeps this one from most of an app on the same host.
    let cookie = format!("{SESSION_COOKIE}={}; Path=/oauth; HttpOnly; SameSite=Lax", employee.id);
    Ok(redirect(&callback).header("set-cookie", cookie))
}

/// The front page: what this is, and a launch link for each merchant if there is a Site URL to launch.
pub fn home(world: &World) -> Reply {
    let body = html! {
        p { "A stand-in for Clover with invented shops. The app id is " code { (world.app.id) } "." }
        @if world.app.site_url.is_some() {
            p { "Open the app from the App Market as:" }
            @for id in world.app.merchant_ids().take(LISTED_MERCHANTS) {
                (merchant_links("launch", &id, Employee::OWNER, |employee| {
                    format!("/appmarket/launch?merchant_id={id}&employee_id={}", employee.id)
                }))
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

fn named_employee(call: &Received) -> Result<Option<Employee>, Reply> {
    let Some(id) = call.param("employee_id") else { return Ok(None) };
    Employee::find(&id).map(Some).ok_or_else(|| {
        let known = Employee::ALL.map(|employee| format!("{} ({})", employee.id, employee.title));
        let why = format!("There is no employee {id}. Every shop has {}.", known.join(", "));
        error_page("Unknown employee", &why)
    })
}

/// The employee as whom this browser last launched the app.
fn signed_in(call: &Received) -> Option<Employee> {
    let mut cookies = call.header("cookie")?.split(';').filter_map(|it| it.trim().split_once('='));
    Employee::find(cookies.find(|(name, _)| *name == SESSION_COOKIE)?.1)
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

fn identify(world: &World, callback: &mut Url, Identity { merchant, employee }: &Identity) {
    let pairs = [
        ("merchant_id", merchant.as_str()),
        ("client_id", &world.app.id),
        ("employee_id", employee.id),
    ];
    callback.query_pairs_mut().extend_pairs(pairs);
}

fn issue_code(
    world: &mut World,
    identity: &Identity,
    challenge: Option<String>,
    is_legacy: bool,
) -> String {
    let expiration = expiration(world.now(), world.behaviour.code_lifetime);
    world.ledger.issue_code(Code { identity: identity.clone(), challenge, is_legacy, expiration })
}

fn redirect(to: &Url) -> Reply {
    Reply::new(302, "").header("location", to)
}

fn consent_page(
    world: &World,
    call: &Received,
    merchant: Option<String>,
    employee: Employee,
) -> Reply {
    let unlisted =
        if merchant.is_some() { 0 } else { world.app.merchants.saturating_sub(LISTED_MERCHANTS) };
    let listed = merchant
        .map_or_else(|| world.app.merchant_ids().take(LISTED_MERCHANTS).collect(), |id| vec![id]);
    let link = |answer: &[(&str, &str)]| {
        let kept = call.params().filter(|(key, _)| key != "merchant_id" && key != "employee_id");
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(kept)
            .extend_pairs(answer)
            .finish();
        format!("{}?{query}", call.path())
    };
    let body = html! {
        p { "The app " code { (world.app.id) } " asks to read and change a shop's data. Allow it for:" }
        @for id in &listed {
            (merchant_links("allow", id, employee, |employee| {
                link(&[("merchant_id", id), ("employee_id", employee.id), ("approve", "1")])
            }))
        }
        @if unlisted > 0 {
            p { "Name any of the other " (unlisted) " with " code { "merchant_id" } "." }
        }
        a id="deny" class="quiet" href=(link(&[("deny", "1")])) { "Deny" }
    };
    page(200, "Connect this app?", &body)
}

/// A shop's main link, which acts as the `usual` employee, and a small one for each employee.
fn merchant_links(
    action: &str,
    id: &str,
    usual: Employee,
    href: impl Fn(Employee) -> String,
) -> Markup {
    html! {
        a id={ (action) "-" (id) } class="shop" href=(href(usual)) { (stock::shop_name(id)) code { (id) } }
        p.staff {
            "as"
            @for employee in Employee::ALL {
                " "
                a id={ (action) "-" (id) "-" (employee.id) } .usual[employee == usual] href=(href(employee)) {
                    (employee.title)
                }
            }
        }
    }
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
