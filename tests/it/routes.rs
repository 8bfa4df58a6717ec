//! Each of Clover's routes gets its own host and credential.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn a_card_is_tokenized_with_a_key_fetched_once_and_then_charged() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let tokenize = async || {
        let request = sidecar.request(Method::POST, "/v1/tokens").header("apikey", "placeholder");
        Reply::of(request.json(&json!({"card": {"number": "4242424242424242"}}))).await
    };
    let tokens = join_all((0..5).map(|_| tokenize())).await;
    let charge = sidecar
        .post("/v1/charges", json!({"amount": 450, "source": tokens[4].ok()["id"]}))
        .await
        .ok();
    assert_eq!(
        sidecar.get(&format!("/v1/charges/{}", charge["id"].as_str().unwrap())).await.ok()["amount"],
        450
    );
    assert_eq!(clover.calls_to("/pakms").len(), 1);
    assert!(clover.calls_to("/v1/tokens").iter().all(|call| call.bearer().is_none()));
    assert_eq!(clover.calls_to("/v1/charges")[0].header("x-forwarded-for"), None);

    clover.fault(Fault::on("/v1/tokens").status(401).once());
    tokenize().await.ok();
    assert_eq!(clover.calls_to("/pakms").len(), 2, "a refused key is fetched again");

    sidecar.launch.run(&["disconnect", &clover.merchant(0)]).await.ok();
    tokenize().await.error(503, "not_connected");
}

#[tokio::test]
async fn a_key_that_cannot_be_fetched_sends_no_card() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    for fault in [
        Fault::on("/pakms").status(403),
        Fault::on("/pakms").hang_up(),
        Fault::on("/pakms").cut_json(),
    ] {
        clover.fault(fault);
        assert_has(
            &sidecar.post("/v1/tokens", json!({})).await.error(503, "token_unavailable"),
            "PAKMS",
        );
        clover.clear_faults();
    }
    assert!(clover.calls_to("/v1/tokens").is_empty());
}

#[tokio::test]
async fn callers_do_not_each_sit_out_a_stalled_fetch_of_the_key() {
    let clover = Clover::start().await;
    let sidecar = clover
        .sidecar()
        .set("proxy.reply_timeout", "1s")
        .set("limits.max_wait", "1s")
        .connected()
        .await;
    clover.fault(Fault::on("/pakms").hold());
    for reply in join_all((0..20).map(|_| sidecar.post("/v1/tokens", json!({})))).await {
        reply.error(503, "token_unavailable");
    }
    assert!(clover.calls_to("/pakms").len() < 20);
}

#[tokio::test]
async fn checkout_recurring_billing_and_unknown_paths_get_the_merchants_bearer() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    sidecar.post("/invoicingcheckoutservice/v1/checkouts", json!({})).await.ok();
    sidecar.get("/recurring/v1/plans").await.ok();
    let billing = format!("/v3/apps/{}/merchants/current", clover.app_id());
    assert_eq!(sidecar.get(&format!("{billing}/billing_info")).await.ok()["status"], "ACTIVE");
    assert_eq!(
        sidecar.post(&format!("{billing}/metereds/M?count=2"), json!({})).await.ok()["count"],
        2
    );

    assert_eq!(sidecar.get("/v9/not-invented-yet").await.status, 404);
    assert_eq!(clover.calls_to("/v9")[0].merchant, Some(merchant));
}

#[tokio::test]
async fn the_app_secret_goes_to_our_two_notification_routes_and_nowhere_else() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let (app, event) = (format!("/v3/apps/{}", clover.app_id()), json!({"event": "hello"}));
    let paths = [
        format!("{app}/merchants/{}/notifications", clover.merchant(2)),
        format!("{app}/devices/D-1/notifications"),
    ];
    for path in &paths {
        sidecar.post(path, event.clone()).await.ok();
        sidecar.post(&format!("{path}/"), event.clone()).await.ok();
    }

    clover.reset_observations();
    for path in [format!("{app}/merchants/current/notifications"), paths[1].clone()] {
        sidecar.get(&path).await;
        Reply::of(sidecar.request(Method::DELETE, &path)).await;
        let changes = [("notifications", "notifications/x"), ("notif", "Notif")];
        let more = [
            ("/v3", "/V3"),
            (clover.app_id(), "ANOTHERAPP123"),
            ("/notifications", "%2Fx/notifications"),
        ];
        for (from, to) in changes.into_iter().chain(more) {
            sidecar.post(&path.replace(from, to), event.clone()).await;
        }
    }
    let calls = clover.calls_to("/");
    assert!(
        calls.len() > 10 && calls.iter().all(|call| call.bearer() != Some(clover.app_secret()))
    );

    let sidecar = clover.sidecar().without_secret().start().await;
    assert_has(&sidecar.post(&paths[1], event).await.error(403, "forbidden"), "App Secret");
}

#[tokio::test]
async fn a_rest_pay_call_outlasts_the_reply_timeout_and_its_500_is_not_repeated() {
    let clover =
        Clover::with(|options| options.behaviour.rest_pay_duration = Duration::from_secs(1)).await;
    let sidecar = clover.sidecar().set("proxy.reply_timeout", "100ms").connected().await;
    assert_eq!(
        sidecar.post("/connect/v1/payments", json!({"amount": 5})).await.ok()["payment"]["amount"],
        5
    );
    assert_eq!(sidecar.post("/connect/v1/device/cancel", json!({})).await.status, 209);
    clover.fault(Fault::on("/connect").status(500));
    assert_eq!(sidecar.post("/connect/v1/payments", json!({"amount": 5})).await.status, 500);
    assert_eq!(clover.calls_to("/connect/v1/payments").len(), 2);
}

#[tokio::test]
async fn a_host_that_is_not_set_is_named() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("clover.urls.ecommerce", "").connected().await;
    assert_has(
        &sidecar.get("/v1/charges").await.error(502, "upstream_unreachable"),
        "clover.urls.ecommerce",
    );
}
