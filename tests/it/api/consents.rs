//! A consent on the application's own callback.

use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

const EXCHANGE: &str = "/oauth/v2/token";

fn edited(callback: &Value, from: &str, to: &str) -> Value {
    let query = callback["query"].as_str().unwrap().replace(from, to);
    json!({"attempt": callback["attempt"], "query": query})
}

#[tokio::test]
async fn a_user_connects_a_merchant_and_disconnects_it() {
    for (has_secret, jwt) in [(true, true), (false, false)] {
        let clover = Clover::with(|options| options.behaviour.jwt = jwt).await;
        let launch = if has_secret { clover.sidecar() } else { clover.sidecar().without_secret() };
        let (sidecar, merchant) = (launch.start().await, clover.merchant(1));
        sidecar.merchant(&merchant).await.error(404, "not_connected");

        let callback = edited(&sidecar.owner_approves(&merchant).await, OWNER, "TYPED");
        let expected = json!({"merchant_id": merchant, "employee_id": OWNER, "state": "connected"});
        assert_eq!(sidecar.finish(&callback).await.ok(), expected);
        assert_eq!(sidecar.token_holder(&merchant).await, OWNER);

        let expected = json!({"id": merchant, "state": "disconnected"});
        assert_eq!(sidecar.disconnect(&merchant).await.ok(), expected);
        sidecar.disconnect(&merchant).await.error(404, "not_connected");
        sidecar.get(&format!("/v3/merchants/{merchant}")).await.error(503, "not_connected");
        assert_eq!(sidecar.finish(&callback).await.ok()["state"], "not_connected");
    }
}

#[tokio::test]
async fn a_forwarded_callback_counts_for_no_other_user_even_after_it_has_succeeded() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let callback = sidecar.owner_approves(&clover.merchant(0)).await;
    let others = sidecar.owner_approves(&clover.merchant(1)).await["attempt"].clone();
    for exchanges in [0, 1] {
        for attempt in [others.clone(), json!(""), json!("made-up"), Value::Null] {
            let forwarded = json!({"attempt": attempt, "query": callback["query"]});
            assert_eq!(sidecar.finish(&forwarded).await.reason(), "wrong_attempt");
        }
        assert_eq!(clover.calls_to(EXCHANGE).len(), exchanges);
        sidecar.finish(&callback).await.ok();
    }
}

#[tokio::test]
async fn repeats_spend_the_code_once_and_take_the_query_in_any_usual_form() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let callback = sidecar.owner_approves(&clover.merchant(0)).await;
    let query = callback["query"].as_str().unwrap();
    let forms = [
        query.to_owned(),
        format!("?{query}"),
        format!("/callback?{query}"),
        format!("{query}#top"),
    ]
    .map(|form| edited(&callback, query, &form));
    for reply in futures_util::future::join_all(forms.iter().map(|it| sidecar.finish(it))).await {
        assert_eq!(reply.ok()["employee_id"], OWNER);
    }
    assert_eq!((clover.calls_to(EXCHANGE).len(), clover.calls_to("/v3").len()), (1, 1));
}

#[tokio::test]
async fn a_denial_in_any_form_leaves_the_attempt_good_for_an_approval() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let fields = json!({"redirect_uri": CALLBACK});
    let begun = sidecar.api(Method::POST, "/consents", fields).await.ok();
    let approved = Browser::new(&clover)
        .approve_at_clover(begun["url"].as_str().unwrap(), &clover.merchant(0))
        .await;
    let state = approved.split(['?', '&']).find(|pair| pair.starts_with("state=")).unwrap();
    for query in [&format!("{state}&error=access_denied"), state, "error=access_denied"] {
        let denial = json!({"attempt": begun["attempt"], "query": query});
        assert_eq!(sidecar.finish(&denial).await.reason(), "denied");
    }
    sidecar.finish(&json!({"attempt": begun["attempt"], "query": approved})).await.ok();
}

#[tokio::test]
async fn a_consent_that_cannot_succeed_says_why_and_starts_no_grant() {
    let clover = Clover::with(|options| options.behaviour.jwt = false).await;
    let [own, victim, barred] = [0, 1, 2].map(|n| clover.merchant(n));
    let sidecar = clover.sidecar().set("merchants.allow", format!("{own},{victim}")).start().await;
    let fails = async |callback: Value| sidecar.finish(&callback).await.reason();

    assert_eq!(
        fails(edited(&sidecar.owner_approves(&own).await, "code=", "code=0")).await,
        "refused"
    );
    assert_eq!(fails(sidecar.owner_approves(&barred).await).await, "not_allowed");
    let fields = json!({"redirect_uri": CALLBACK, "merchant_id": barred});
    assert_eq!(sidecar.api(Method::POST, "/consents", fields).await.reason(), "not_allowed");
    for denied in [vec![], vec!["merchant".into()]] {
        clover.configure(|it| it.denied = denied);
        for callback in [sidecar.owner_approves(&own).await, sidecar.cashier_signs_in(&own).await] {
            assert_eq!(fails(edited(&callback, &own, &victim)).await, "unconfirmed");
        }
    }
    assert_eq!(sidecar.page("").await.0, [""; 0]);
}

#[tokio::test]
async fn an_attempt_expires_after_ten_minutes() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("store.key", "a-key-that-both-have-0123456789-abcdef");
    let callback = launch.start().await.owner_approves(&clover.merchant(0)).await;
    let (app, clock) =
        launch.set("admin.socket", clover.path("other.sock").display()).in_process().await;
    clock.jump(601);
    let url = format!("http://{}/_sidecar/v1/consents/finish", app.addresses.proxy);
    assert_eq!(Reply::of(clover.client().post(url).json(&callback)).await.reason(), "expired");
}

#[tokio::test]
async fn the_same_request_succeeds_after_a_passing_failure() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let throttle = Fault::on(EXCHANGE).status(429).header("retry-after", "60");
    for (fault, status, code) in
        [(Fault::on(EXCHANGE), 503, "token_unavailable"), (throttle, 429, "rate_limited")]
    {
        for callback in
            [sidecar.owner_approves(&merchant).await, sidecar.cashier_signs_in(&merchant).await]
        {
            clover.fault(fault.clone().once());
            sidecar.finish(&callback).await.error(status, code);
            assert_eq!(sidecar.finish(&callback).await.ok()["state"], "connected");
        }
    }
}

#[tokio::test]
async fn the_same_request_succeeds_after_clover_has_failed_to_name_an_opaque_tokens_merchant() {
    let clover = Clover::with(|options| options.behaviour.jwt = false).await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    for callback in
        [sidecar.cashier_signs_in(&merchant).await, sidecar.owner_approves(&merchant).await]
    {
        clover.fault(Fault::on("/v3/merchants/current"));
        sidecar.finish(&callback).await.error(503, "token_unavailable");
        sidecar.merchant(&merchant).await.error(404, "not_connected");
        clover.clear_faults();
        assert_ne!(sidecar.finish(&callback).await.ok()["employee_id"], Value::Null);
    }
    assert_eq!(sidecar.token_holder(&merchant).await, OWNER);
    assert_eq!(clover.calls_to(EXCHANGE).len(), 2);
}

#[tokio::test]
async fn a_late_repeat_undoes_no_disconnect_that_came_after_the_first_try() {
    for name in ["merchant_id=", "nameless="] {
        let clover = Clover::with(|options| options.behaviour.jwt = false).await;
        let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
        let callback = edited(&sidecar.owner_approves(&merchant).await, "merchant_id=", name);
        clover.fault(Fault::on("/v3/merchants/current"));
        sidecar.finish(&callback).await.error(503, "token_unavailable");
        clover.clear_faults();
        sidecar.disconnect(&merchant).await.ok();
        assert_eq!(sidecar.finish(&callback).await.ok()["state"], "not_connected");
    }
}

#[tokio::test]
async fn a_slow_consent_does_not_replace_the_grant_of_a_reinstall_that_overtook_it() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let callback = sidecar.owner_approves(&merchant).await;
    clover.fault(Fault::on(EXCHANGE).hold().after_acting().once());
    let reinstall = async {
        clover.wait_for_path(EXCHANGE).await;
        clover.uninstall(&merchant);
        sidecar.consent(&merchant).await;
        clover.release();
    };
    tokio::join!(sidecar.finish(&callback), reinstall).0.ok();
    assert_eq!(sidecar.check(&merchant).await.ok()["state"], "connected");
}

#[tokio::test]
async fn of_two_interrupted_consents_the_later_one_wins_and_each_needs_its_attempt() {
    for order in [[0, 1], [1, 0]] {
        let clover = Clover::with(|options| options.behaviour.jwt = false).await;
        let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
        clover.fault(Fault::on("/v3/merchants/current"));
        let earlier = sidecar.owner_approves(&merchant).await;
        sidecar.finish(&earlier).await.error(503, "token_unavailable");
        // This ends the earlier consent's tokens, although Clover still says whose they are.
        clover.configure(|it| it.access_survives_uninstall = true);
        clover.uninstall(&merchant);
        let later = sidecar.owner_approves(&merchant).await;
        sidecar.finish(&later).await.error(503, "token_unavailable");
        clover.clear_faults();

        let query = later["query"].as_str().unwrap();
        let forwarded = sidecar.link().replace("connect", &format!("callback?{query}"));
        assert_has(&Browser::new(&clover).get(&forwarded).await.body, "same browser");
        for n in order {
            sidecar.finish([&earlier, &later][n]).await.ok();
        }
        assert_eq!(sidecar.check(&merchant).await.ok()["state"], "connected");
    }
}

#[tokio::test]
async fn consents_that_fail_do_not_push_the_grant_over_clovers_cap() {
    for (jwt, denied) in [(true, vec![]), (false, vec![]), (false, vec!["merchant".to_owned()])] {
        let clover = Clover::with(|options| options.behaviour.jwt = jwt).await;
        let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
        let claimed = clover.merchant(usize::from(denied.is_empty()));
        clover.configure(|it| (it.refresh_token_cap, it.denied) = (2, denied));
        for _ in 0..3 {
            let callback = edited(&sidecar.owner_approves(&merchant).await, &merchant, &claimed);
            assert_eq!(sidecar.finish(&callback).await.reason(), "unconfirmed");
        }
        clover.revoke_access_tokens(&merchant);
        sidecar.get(ITEMS).await.ok();
    }
}

#[tokio::test]
async fn an_employee_whom_clover_will_not_name_is_null_and_causes_no_refresh() {
    let clover = Clover::with(|options| options.behaviour.current_employee = false).await;
    let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
    let finished = sidecar.finish(&sidecar.owner_approves(&merchant).await).await.ok();
    assert_eq!(
        finished,
        json!({"merchant_id": merchant, "employee_id": null, "state": "connected"})
    );
    assert!(clover.calls_to("/oauth/v2/refresh").is_empty());
}
