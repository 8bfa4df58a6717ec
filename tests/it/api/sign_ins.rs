//! A sign-in shows who is there, and takes nothing from the merchant's grant.

use clover_sidecar::internal::simulator::PkceSignIn;
use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn a_sign_in_never_starts_or_replaces_a_grant_and_tells_its_state() {
    for jwt in [true, false] {
        let clover = Clover::with(|options| options.behaviour.jwt = jwt).await;
        let (sidecar, merchant) = (clover.sidecar().start().await, clover.merchant(0));
        let signs_in_as = async |state: &str| {
            let finished = sidecar.finish(&sidecar.cashier_signs_in(&merchant).await).await.ok();
            assert_eq!(
                finished,
                json!({"merchant_id": merchant, "employee_id": CASHIER, "state": state})
            );
        };
        signs_in_as("not_connected").await;
        assert!(!clover.grant_is_alive(&merchant));

        sidecar.consent(&merchant).await;
        signs_in_as("connected").await;
        assert_eq!(sidecar.token_holder(&merchant).await, OWNER);

        clover.uninstall(&merchant);
        signs_in_as("consent_required").await;

        sidecar.disconnect(&merchant).await.ok();
        signs_in_as("not_connected").await;
        sidecar.get(ITEMS).await.error(503, "not_connected");
    }
}

#[tokio::test]
async fn sign_ins_with_pkce_never_cost_the_grant_whatever_clover_does_with_them() {
    for (answer, status) in
        [(PkceSignIn::Access, 200), (PkceSignIn::Pair, 200), (PkceSignIn::Refused, 400)]
    {
        let clover = Clover::with(|options| {
            options.behaviour.pkce_sign_in = answer;
            options.behaviour.refresh_token_cap = 2;
        })
        .await;
        let (sidecar, merchant) =
            (clover.sidecar().without_secret().connected().await, clover.merchant(0));
        for _ in 0..4 {
            assert_eq!(
                sidecar.finish(&sidecar.cashier_signs_in(&merchant).await).await.status,
                status
            );
        }
        clover.revoke_access_tokens(&merchant);
        assert_eq!(sidecar.token_holder(&merchant).await, OWNER);
    }
}

#[tokio::test]
async fn a_sign_in_whose_employee_clover_fails_to_name_can_be_repeated() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    let callback = sidecar.cashier_signs_in(&merchant).await;
    clover.fault(Fault::on("/v3/merchants/*/employees").once());
    sidecar.finish(&callback).await.error(503, "token_unavailable");
    assert_eq!(sidecar.finish(&callback).await.ok()["employee_id"], CASHIER);
}

#[tokio::test]
async fn a_sign_in_does_not_report_a_grant_as_connected_if_its_check_got_no_answer() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    sidecar.check(&merchant).await.ok();
    clover.fault(Fault::on("/v3/merchants/current"));
    let finished = sidecar.finish(&sidecar.cashier_signs_in(&merchant).await).await.ok();
    assert_eq!(
        (&finished["employee_id"], &finished["state"]),
        (&json!(CASHIER), &json!("refresh_failing"))
    );
}

#[tokio::test]
async fn only_an_allowed_merchants_employees_sign_in() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().set("merchants.allow", clover.merchant(0)).start().await;
    let answer = format!("approve=1&merchant_id={}", clover.merchant(1));
    let mut callback = sidecar.visit(json!({"sign_in": true}), &answer).await;
    callback["query"] = json!(callback["query"].as_str().unwrap().replace("merchant_id", "other"));
    assert_eq!(sidecar.finish(&callback).await.reason(), "not_allowed");
}
