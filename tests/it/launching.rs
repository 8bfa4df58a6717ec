//! A launch on the connect listener. Any employee can cause one, so it takes nothing from the owner.

use crate::harness::*;

/// Follows redirects from `url`, approves as the cashier, and returns the page where that ends.
async fn as_cashier(clover: &Clover, url: &str) -> Reply {
    let mut browser = Browser::new(clover);
    let mut reply = browser.get(url).await;
    while reply.headers.contains_key("location") && !reply.header("location").contains("welcome") {
        let mut next = reply.header("location").to_owned();
        if next.starts_with(&clover.url()) {
            next += &format!("&approve=1&employee_id={CASHIER}");
        }
        reply = browser.get(&next).await;
    }
    reply
}

#[tokio::test]
async fn a_cashiers_launch_keeps_the_owners_grant_however_it_arrives() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("connect.success_url", "http://localhost:1/welcome");
    let (sidecar, merchant) = (launch.start().await, clover.merchant(0));
    let mut owner = Browser::new(&clover);
    let callback = owner.approve(&sidecar.link(), &merchant).await;
    owner.get(&callback).await;

    let base = sidecar.link().replace("/connect", "");
    for path in ["/?employee_id=X&", "/connect?employee_id=X&", "/callback?code=c&", "/connect?"] {
        let page = as_cashier(&clover, &format!("{base}{path}merchant_id={merchant}")).await;
        assert_has(page.header("location"), &format!("={merchant}&employee_id={CASHIER}"));
        assert_eq!(sidecar.token_holder(&merchant).await, OWNER, "{path}");
    }
    let exchanges = clover.calls_to("/oauth/v2/token");
    assert!(exchanges[1..].iter().all(|call| call.target.ends_with("no_refresh_token=true")));

    as_cashier(&clover, &format!("{base}/connect?merchant_id={merchant}&replace=1")).await;
    assert_eq!(sidecar.token_holder(&merchant).await, CASHIER);
}

#[tokio::test]
async fn a_launch_connects_a_new_merchant_and_one_who_has_reinstalled() {
    let clover = Clover::with(|it| it.behaviour.access_survives_uninstall = true).await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let launch = format!("{}?merchant_id={merchant}&employee_id={CASHIER}", sidecar.link());
    for _ in 0..2 {
        assert_has(&as_cashier(&clover, &launch).await.body, "is connected");
        clover.revoke_access_tokens(&merchant);
        sidecar.get(ITEMS).await.ok();
        clover.uninstall(&merchant);
    }
}

#[tokio::test]
async fn a_launch_does_not_undo_a_disconnect_unasked() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    sidecar.launch.run(&["disconnect", &merchant]).await.ok();

    let link = format!("{}?merchant_id={merchant}", sidecar.link());
    let page = as_cashier(&clover, &format!("{link}&employee_id={CASHIER}")).await;
    assert_has(&page.body, &format!(r#"href="{link}">Connect"#));
    assert!(sidecar.status_of(&merchant).await.is_null());
    assert_has(&as_cashier(&clover, &link).await.body, "is connected");
}

#[tokio::test]
async fn a_made_up_token_signs_nobody_in_by_the_implicit_flow() {
    let clover = Clover::start().await;
    let (merchant, launch) = (clover.merchant(0), clover.sidecar().set("clover.flow", "implicit"));
    let sidecar = launch.start().await;
    let forged = clover.issue_pair(&merchant).access_token + "x";
    for (token, status) in [(None, 200), (Some(forged), 403), (None, 200)] {
        let mut browser = Browser::new(&clover);
        let link = format!("{}?merchant_id={merchant}", sidecar.link());
        let callback = browser.approve(&link, &merchant).await;
        let (url, parameters) = callback.split_once('?').unwrap();
        let (query, fragment) = parameters.split_once('#').unwrap();
        let fragment = token.map_or(fragment.into(), |it| format!("access_token={it}"));
        assert_eq!(browser.post(url, format!("{query}&{fragment}")).await.status, status);
    }
    assert_eq!(clover.counters().migrations, 1, "the later launch keeps the grant");
}

#[tokio::test]
async fn starting_again_after_a_failure_keeps_or_replaces_as_the_first_try_would() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    for (query, has_cookie, holder) in
        [("", true, OWNER), ("", false, OWNER), ("&replace=1", true, CASHIER)]
    {
        let mut browser = Browser::new(&clover);
        let begun = browser.get(&format!("{}?merchant_id={merchant}{query}", sidecar.link())).await;
        let denied = browser.get(&format!("{}&deny=1", begun.header("location"))).await;
        browser.cookies.retain(|_, _| has_cookie);
        let page = browser.get(denied.header("location")).await.body;
        let again =
            page.split(r#"class="button" href=""#).nth(1).unwrap().split('"').next().unwrap();
        assert_has(&as_cashier(&clover, &again.replace("&amp;", "&")).await.body, "is connected");
        assert_eq!(sidecar.token_holder(&merchant).await, holder, "{again}");
    }
}

#[tokio::test]
async fn a_launch_keeps_the_grant_although_its_callback_names_no_merchant() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    let mut browser = Browser::new(&clover);
    let begun = browser.get(&format!("{}?merchant_id={merchant}", sidecar.link())).await;
    let page = format!("{}&employee_id={CASHIER}", begun.header("location"));
    let callback = browser.approve_at_clover(&page, &merchant).await;
    assert_eq!(browser.get(&callback.replace("merchant_id", "other")).await.status, 200);
    assert_eq!(sidecar.token_holder(&merchant).await, OWNER);
}
