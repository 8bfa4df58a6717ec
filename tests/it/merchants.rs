//! Whose token a call gets.

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::harness::*;

/// Where the sidecar asks whose a token is.
const OWNER: &str = "/v3/merchants/current";

#[tokio::test]
async fn interleaved_calls_each_carry_their_own_merchants_token() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    sidecar.consent(&clover.merchant(1)).await;
    let call = async |n: usize| {
        let (merchant, current) = (clover.merchant(n % 2), "/v3/merchants/current");
        let request = match n / 2 % 4 {
            0 => sidecar.request(Method::GET, &format!("/v3/merchants/{merchant}")),
            1 => sidecar.request(Method::GET, current).header("x-clover-merchant-id", &merchant),
            2 => sidecar.request(Method::GET, current).bearer_auth(format!("merchant:{merchant}")),
            _ => sidecar
                .request(Method::GET, &format!("{current}?access_token=merchant%3A{merchant}")),
        };
        assert_eq!(Reply::of(request).await.ok()["id"], merchant);
    };
    join_all((0..80).map(call)).await;
    assert!(
        clover
            .calls_to("/v3")
            .iter()
            .all(|call| call.path().ends_with(call.merchant.as_ref().unwrap()))
    );
}

#[tokio::test]
async fn names_that_disagree_or_are_no_id_are_refused() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let (first, second) = (clover.merchant(0), clover.merchant(1));
    let own = || sidecar.request(Method::GET, &format!("/v3/merchants/{first}"));
    let unnamed =
        || sidecar.request(Method::GET, "/v1/charges").header("x-clover-merchant-id", &first);
    for request in [
        own().header("x-clover-merchant-id", &second),
        own().bearer_auth(format!("merchant:{second}")),
        unnamed().header("x-clover-merchant-id", &second),
        unnamed().header("apikey", format!("merchant:{second}")),
    ] {
        Reply::of(request).await.error(400, "merchant_conflict");
    }
    Reply::of(own().header("x-clover-merchant-id", "a,b")).await.error(400, "bad_request");
    sidecar.get("/v3/merchants/a-b/items").await.error(400, "bad_request");
    let message = sidecar.get(&format!("/v3/merchants/{second}")).await.error(503, "not_connected");
    assert_has(&message, &format!("/connect?merchant_id={second}"));
    assert!(clover.calls_to("/v").is_empty());
}

#[tokio::test]
async fn who_is_connected_never_decides_whose_call_it_is() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("merchants.default", "").start().await;
    let assert_refused = async || {
        for reply in [sidecar.post("/v1/charges", json!({})).await, sidecar.get(ITEMS).await] {
            assert_has(&reply.error(400, "merchant_required"), "CLOVER_SIDECAR_MERCHANTS_DEFAULT");
        }
    };
    assert_refused().await;
    for n in [0, 1] {
        sidecar.consent(&clover.merchant(n)).await;
        assert_refused().await;
    }
    sidecar.launch.run(&["disconnect", &clover.merchant(0)]).await.ok();
    assert_refused().await;
    assert!(clover.calls_to("/v").is_empty());
}

#[tokio::test]
async fn settings_that_admit_only_one_merchant_name_it() {
    let clover = Clover::start().await;
    let [first, second] = [0, 1].map(|n| clover.merchant(n));
    let launch = || clover.sidecar().set("merchants.default", "");
    let allowing = |ids: &str| launch().set("merchants.allow", ids);
    assert_eq!(
        allowing(&first).connected().await.get("/v3/merchants/current").await.ok()["id"],
        first
    );
    let two = allowing(&format!("{first},{second}")).connected().await;
    two.get(ITEMS).await.error(400, "merchant_required");

    clover.write("token", clover.issue_token(&second, TokenKind::Api));
    let seed = format!("merchants: {{seeds: [{{id: {second}, api_token_file: token}}]}}");
    for admits_another in [launch(), allowing(&first)] {
        admits_another.config(&seed).start().await.get(ITEMS).await.error(400, "merchant_required");
    }
    let no_app = launch().without_secret().var("CLOVER_APP_ID", "").config(seed).start().await;
    assert_eq!(no_app.get("/v3/merchants/current").await.ok()["id"], second);
}

#[tokio::test]
async fn the_default_merchant_takes_calls_that_name_nobody() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("merchants.default", clover.merchant(1)).connected().await;
    sidecar.get("/v1/charges").await.error(503, "not_connected");
    sidecar.consent(&clover.merchant(1)).await;
    sidecar.get("/v1/charges").await.ok();
    assert_eq!(clover.calls_to("/v1")[0].merchant, Some(clover.merchant(1)));
}

#[tokio::test]
async fn an_empty_name_is_a_bad_request_however_it_is_given() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("merchants.default", clover.merchant(0));
    let sidecar = launch.connected().await;
    for (target, header) in [
        ("/v1/charges", "x-clover-merchant-id:"),
        ("/v1/charges", "x-clover-merchant-id:  \t"),
        ("/v1/charges", "authorization: Bearer merchant:"),
        ("/v1/charges", "authorization: merchant: "),
        ("/v1/tokens", "apikey: merchant:"),
        ("/v1/charges?access_token=merchant%3A", "accept: */*"),
        ("/v3/merchants//items", "accept: */*"),
        ("/v3/merchants/", "accept: */*"),
    ] {
        let request = format!("POST {target} HTTP/1.1\r\nhost: localhost\r\n{header}\r\n\r\n");
        assert_has(&sidecar.raw().await.exchange(request).await.error(400, "bad_request"), "empty");
    }
    assert!(clover.calls_to("/v").is_empty());
}

#[tokio::test]
async fn a_real_token_is_never_swapped_for_another_merchants() {
    let clover = Clover::start().await;
    let (sidecar, held) = (clover.sidecar().connected().await, clover.merchant(0));
    let other = clover.issue_pair(&clover.merchant(1)).access_token;
    call_with(&sidecar, &other, "/v1/charges").await.error(503, "not_connected");
    let own_path = format!("/v3/merchants/{held}");
    call_with(&sidecar, &other, &own_path).await.error(400, "merchant_conflict");
    assert!(clover.calls_to("/v1").is_empty());
    for bearer in [&clover.issue_pair(&held).access_token, "dummy", "not.a.jwt"] {
        call_with(&sidecar, bearer, "/v1/charges").await.ok();
    }
}

/// Returns a sidecar that has `token` as the dashboard token of the first merchant.
async fn with_dashboard_token(clover: &Clover, token: &str) -> Sidecar {
    clover.write("token", token);
    let seed =
        format!("merchants: {{seeds: [{{id: {}, api_token_file: token}}]}}", clover.merchant(0));
    clover.sidecar().config(seed).start().await
}

#[tokio::test]
async fn a_dashboard_token_under_another_merchants_id_is_never_used() {
    let clover = Clover::start().await;
    let [named, owner] = [0, 1].map(|n| clover.merchant(n));
    clover.fault(Fault::on(OWNER).hold().once());
    let sidecar = with_dashboard_token(&clover, &clover.issue_token(&owner, TokenKind::Api)).await;
    let answer_late = async {
        sidecar.connections_are(1).await;
        eventually("Clover is asked", async || !clover.calls_to(OWNER).is_empty()).await;
        clover.release();
    };
    let (charge, ()) = tokio::join!(sidecar.post("/v1/charges", json!({})), answer_late);
    assert_has(&charge.error(503, "token_unavailable"), &format!("is merchant {owner}'s"));
    assert_has(sidecar.status_of(&named).await["last_error"].as_str().unwrap(), "merchants.seeds");
    assert_eq!(sidecar.admin("/readyz?merchant=any").await.status, 503);
    assert!(clover.calls_to("/v1").is_empty());

    clover.write("token", clover.issue_token(&named, TokenKind::Api));
    for _ in 0..2 {
        sidecar.launch.run(&["reload"]).await.ok();
        sidecar.get(ITEMS).await.ok();
    }
    assert_eq!(clover.calls_to(OWNER).len(), 2);
}

#[tokio::test]
async fn a_dashboard_token_names_the_one_merchant_that_it_is_given_for() {
    let clover = Clover::start().await;
    let [default, other] = [0, 1].map(|n| clover.merchant(n));
    let [_, token] = [&default, &other].map(|merchant| {
        let token = clover.issue_token(merchant, TokenKind::Api);
        clover.write(merchant, &token);
        token
    });
    let config = |kind: &str, second_file: &str| {
        let seeds = [[&default, default.as_str()], [&other, second_file]]
            .map(|[id, file]| json!({"id": id, format!("{kind}_token_file"): file}));
        clover
            .sidecar()
            .config(json!({"merchants": {"default": default, "seeds": seeds}}).to_string())
    };
    // Clover does not say whose an Ecommerce token is, so only the settings can show this slip.
    let why = config("ecommerce", &default).run(&["check"]).await.failed(2);
    assert_has(&why, &format!("merchant {default} has the same token"));

    let sidecar = config("api", &other).start().await;
    assert_eq!(call_with(&sidecar, &token, OWNER).await.ok()["id"], other);
    let defaults_path = format!("/v3/merchants/{default}");
    call_with(&sidecar, &token, &defaults_path).await.error(400, "merchant_conflict");
}

#[tokio::test]
async fn an_unclear_answer_about_a_dashboard_token_blocks_nothing() {
    for fault in [Fault::on(OWNER).status(401), Fault::on(OWNER), Fault::on(OWNER).hold()] {
        let clover = Clover::start().await;
        clover.fault(fault);
        let token = clover.issue_token(&clover.merchant(0), TokenKind::Api);
        with_dashboard_token(&clover, &token).await.get(ITEMS).await.ok();
    }
}

#[tokio::test]
async fn a_dashboard_token_is_asked_about_again_after_an_outage() {
    let clover = Clover::start().await;
    clover.fault(Fault::on(OWNER).once());
    let token = clover.issue_token(&clover.merchant(1), TokenKind::Api);
    let sidecar = with_dashboard_token(&clover, &token).await;
    sidecar.logged("correct the id or the token").await;
    sidecar.get(ITEMS).await.error(503, "token_unavailable");
}
