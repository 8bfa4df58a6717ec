//! What merchants and their browsers do on the way to a grant, none of which is a mistake.

use reqwest::Method;
use serde_json::json;

use crate::harness::*;

const EXCHANGE: &str = "/oauth/v2/token";
const KEY: &str = "a-key-that-both-have-0123456789-abcdef";

/// Opens the link, and returns the address of Clover's page.
async fn clovers_page(browser: &mut Browser, link: &str) -> String {
    browser.get(link).await.header("location").into()
}

/// Returns `url` as a load balancer would pass it to this replica.
fn at(replica: &Sidecar, url: &str) -> String {
    format!("http://{}/{}", replica.connect, url.splitn(4, '/').nth(3).unwrap())
}

#[tokio::test]
async fn going_back_to_approve_or_decline_again_leaves_the_merchant_connected() {
    for has_secret in [true, false] {
        let clover = Clover::start().await;
        let launch = if has_secret { clover.sidecar() } else { clover.sidecar().without_secret() };
        let (sidecar, merchant) = (launch.start().await, clover.merchant(0));
        let mut browser = Browser::new(&clover);
        let page = clovers_page(&mut browser, &sidecar.link()).await;
        for (answer, title) in [
            ("deny=1", "Not approved"),
            ("approve=1", "Connected"),
            ("approve=1", "Connected"),
            ("deny=1", "Connected"),
        ] {
            let callback = clovers_page(&mut browser, &format!("{page}&{answer}")).await;
            assert_eq!(browser.get(&callback).await.title(), title, "{answer}");
        }

        // Another location needs an attempt of its own, which begins by itself.
        let callback = browser.approve_at_clover(&page, &clover.merchant(1)).await;
        let again = clovers_page(&mut browser, &callback).await;
        assert!(sidecar.status_of(&clover.merchant(1)).await.is_null());
        browser.consent(&again, &clover.merchant(1)).await;
        clover.revoke_access_tokens(&merchant);
        sidecar.get(ITEMS).await.ok();
    }
}

#[tokio::test]
async fn two_taps_while_clover_is_slow_both_end_connected() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let mut first = Browser::new(&clover);
    let page = clovers_page(&mut first, &sidecar.link()).await;
    let (mut second, slow) = (first.clone(), first.approve_at_clover(&page, &merchant).await);
    clover.fault(Fault::on(EXCHANGE).hold().after_acting().once());
    let tap_again = async {
        clover.wait_for_path(EXCHANGE).await;
        let callback = second.approve_at_clover(&page, &merchant).await;
        let page = second.get(&callback).await;
        clover.release();
        page
    };
    let pages = tokio::join!(first.get(&slow), tap_again);
    assert_eq!([pages.0.title(), pages.1.title()], ["Connected"; 2]);
    clover.revoke_access_tokens(&merchant);
    sidecar.get(ITEMS).await.ok();
}

#[tokio::test]
async fn a_callback_that_is_opened_after_a_disconnect_does_not_say_connected() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &merchant).await;
    browser.get(&callback).await;
    sidecar.disconnect(&merchant).await.ok();
    let page = browser.get(&callback).await;
    assert_eq!(page.title(), "No longer connected");
    browser.consent(&page.button(), &merchant).await;
}

#[tokio::test]
async fn a_failure_does_not_tell_a_visitor_who_is_a_customer() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
    let made_up = callback.replace("code=", "code=0");
    assert_eq!(browser.get(&made_up).await.title(), "That did not work");
}

#[tokio::test]
async fn a_slow_exchange_gets_a_page_that_waits_on_any_replica_and_then_says_what_happened() {
    let run = async |fault: Fault, title| {
        let clover = Clover::start().await;
        let launch = || clover.sidecar().set("store.key", KEY);
        let (sidecar, other) = (launch().start().await, launch().start().await);
        let mut browser = Browser::new(&clover);
        let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
        let callback =
            if title == "Connected" { callback } else { callback.replace("code=", "code=0") };
        clover.fault(fault);
        let waiting = browser.send(clover.client().get(&callback)).await;
        assert_eq!((waiting.status, waiting.title()), (202, "Connecting"));
        let next = waiting.refresh().unwrap();
        assert!(!next.contains("code="), "{next}");
        assert_eq!(browser.send(clover.client().get(at(&other, next))).await.status, 202);

        clover.release();
        assert_eq!(browser.get(next).await.title(), title);
        assert_eq!(clover.calls_to(EXCHANGE).len(), 1);
    };
    let held = || Fault::on(EXCHANGE).hold();
    tokio::join!(run(held(), "Connected"), run(held(), "That did not work"));
}

#[tokio::test]
async fn an_exchange_that_outlasts_its_attempt_still_connects() {
    let clover = Clover::start().await;
    let (app, clock) = clover.sidecar().in_process().await;
    let mut browser = Browser::new(&clover);
    let link = app.core.services.urls.connect(None);
    let callback = browser.approve(&link, &clover.merchant(0)).await;
    clock.jump(590);
    clover.fault(Fault::on(EXCHANGE).hold());
    tokio::select! {
        _ = browser.get(&callback) => panic!("the exchange should stall"),
        _ = clover.wait_for_path(EXCHANGE) => {}
    }
    clock.jump(20);
    clover.release();
    assert_eq!(browser.get(&callback).await.title(), "Connected");
}

#[tokio::test]
async fn a_late_approval_is_told_so_and_starts_again_as_it_began() {
    let clover = Clover::start().await;
    let (app, clock) = clover.sidecar().in_process().await;
    let merchant = clover.merchant(1);
    let link = format!("{}?merchant_id={merchant}&replace=1", app.core.services.urls.connect(None));
    let mut browser = Browser::new(&clover);
    let begun = browser.get(&link).await;
    assert_has(begun.header("set-cookie"), "Max-Age=86400");
    let callback = browser.approve_at_clover(begun.header("location"), &merchant).await;
    clock.jump(3600);
    let page = browser.get(&callback).await;
    assert_eq!((page.title(), page.button()), ("That took too long", link));
}

#[tokio::test]
async fn a_browser_on_plain_http_moves_to_https_and_its_cookie_stays_on_the_sidecars_path() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("connect.public_url", "https://localhost:1/clover");
    let sidecar = launch.start().await;
    let open = |scheme| {
        let request = clover.client().get(sidecar.link()).header("host", "localhost:1");
        Reply::of(request.header("x-forwarded-proto", scheme))
    };
    let moved = open("http").await;
    assert_eq!(moved.header("location"), "https://localhost:1/clover/connect?moved=1#");
    assert_eq!(moved.header("set-cookie"), "");
    assert_has(open("https").await.header("set-cookie"), "; Path=/clover;");
}

#[tokio::test]
async fn a_background_fetch_begins_no_attempt_and_cookies_stay_small() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().without_secret().start().await;
    let (mut browser, client) = (Browser::new(&clover), clover.client());
    let link = format!("{}?merchant_id={}", sidecar.link(), clover.merchant(0));
    for url in [link.clone(), link.replace("connect", "")] {
        for request in [
            client.head(&url),
            client.get(&url).header("sec-purpose", "prefetch;prerender"),
            client.get(&url).header("purpose", "prefetch"),
            client.get(&url).header("sec-fetch-mode", "cors").header("sec-fetch-dest", "empty"),
        ] {
            let reply = browser.send(request).await;
            assert_eq!([reply.header("location"), reply.header("set-cookie")], [""; 2]);
        }
    }
    // Node's `fetch` says this much, and a script may follow the link with it.
    assert_eq!(browser.send(client.get(&link).header("sec-fetch-mode", "cors")).await.status, 303);
    for _ in 0..20 {
        browser.get(&link).await;
    }
    let size: usize = browser.cookies.iter().map(|(name, value)| name.len() + value.len()).sum();
    assert!(size <= 3072, "{size} bytes");
}

#[tokio::test]
async fn an_owner_launches_many_locations_at_once() {
    let clover = Clover::with(|options| options.merchants = 6).await;
    let sidecar = clover.sidecar().start().await;
    let (mut browser, mut callbacks) = (Browser::new(&clover), Vec::new());
    for merchant in (0..6).map(|n| clover.merchant(n)) {
        let launch = format!("{}?merchant_id={merchant}&employee_id={OWNER}", sidecar.link());
        let link = clovers_page(&mut browser, &launch).await;
        assert!(link.ends_with('#'), "{link} would inherit a legacy launch's token");
        callbacks.push(browser.approve(&link, &merchant).await);
    }
    for callback in callbacks {
        assert_eq!(browser.get(&callback).await.title(), "Connected");
    }
}

#[tokio::test]
async fn a_second_approval_finishes_the_apps_attempt_too_but_only_for_the_same_merchant() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let fields = json!({"redirect_uri": CALLBACK, "sign_in": true});
    let begun = sidecar.api(Method::POST, "/consents", fields).await.ok();
    let approve = async |merchant, employee| {
        let page = format!("{}&employee_id={employee}", begun["url"].as_str().unwrap());
        let query =
            Browser::new(&clover).approve_at_clover(&page, &clover.merchant(merchant)).await;
        json!({"attempt": begun["attempt"], "query": query})
    };
    for employee in [OWNER, CASHIER] {
        assert_eq!(sidecar.finish(&approve(0, employee).await).await.ok()["employee_id"], employee);
    }
    let mut other = approve(1, OWNER).await;
    assert_eq!(sidecar.finish(&other).await.reason(), "wrong_attempt");
    other["query"] = other["query"].as_str().unwrap().replace("merchant_id=", "nameless=").into();
    assert_eq!(sidecar.finish(&other).await.reason(), "unconfirmed");
}

#[tokio::test]
async fn the_public_listener_answers_as_any_site_would() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &clover.merchant(0)).await;
    let (front, missing) = (sidecar.link().replace("connect", ""), sidecar.link() + "x");
    for (method, url, status, allow) in [
        (Method::HEAD, &front, 200, ""),
        (Method::HEAD, &sidecar.link(), 200, ""),
        (Method::HEAD, &callback, 200, ""),
        (Method::HEAD, &missing, 404, ""),
        (Method::OPTIONS, &front, 204, "GET, HEAD, OPTIONS"),
        (Method::POST, &sidecar.link(), 405, "GET, HEAD, OPTIONS"),
        (Method::DELETE, &callback, 405, "GET, HEAD, OPTIONS"),
        (Method::POST, &missing, 404, ""),
        (Method::GET, &format!("{front}?{}", "x".repeat(17_000)), 414, ""),
    ] {
        let reply = browser.send(clover.client().request(method.clone(), url)).await;
        assert_eq!((reply.status, reply.header("allow")), (status, allow), "{method} {url:.60}");
    }
    assert!(clover.calls_to(EXCHANGE).is_empty());
    browser.cookies.insert("large".into(), "x".repeat(33_000));
    let page = browser.get(&sidecar.link()).await;
    assert_eq!(page.status, 431);
    assert_has(&page.body, "cookies");
}

#[tokio::test]
async fn an_approval_whose_page_the_browser_never_got_still_counts() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let mut browser = Browser::new(&clover);
    let link = format!("{}?merchant_id={}&replace=1", sidecar.link(), clover.merchant(0));
    let page = clovers_page(&mut browser, &link).await;
    let first = clovers_page(&mut browser, &format!("{page}&approve=1")).await;
    browser.clone().get(&first).await;
    clover.fault(Fault::on(EXCHANGE));
    for answer in ["deny=1", "approve=1"] {
        let callback = clovers_page(&mut browser, &format!("{page}&{answer}")).await;
        assert_eq!(browser.get(&callback).await.title(), "Connected", "{answer}");
    }
}

#[tokio::test]
async fn a_visitor_cannot_make_up_a_wait_to_ask_who_has_connected() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &merchant).await;
    sidecar.consent(&merchant).await;
    assert_eq!(browser.get(&format!("{callback}&waiting=0")).await.title(), "That did not work");
}
