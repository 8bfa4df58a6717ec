//! Who signs in, and whom their tokens name afterwards.

use clover_sidecar::internal::simulator::PkceSignIn;
use serde_json::{Value, json};

use super::{CHALLENGE, Rig, SIGN_IN, TOKEN, VERIFIER, callback, read, send, status};

const OWNER: &str = "SIMEMPLOYEE01";
const CASHIER: &str = "SIMEMPLOYEE02";
const MANAGER: &str = "SIMEMPLOYEE03";

#[tokio::test]
async fn each_sign_in_names_its_own_employee() {
    let rig = Rig::start().await;
    let mut signed_in = Vec::new();
    for (id, role) in [(OWNER, "ADMIN"), (CASHIER, "EMPLOYEE"), (MANAGER, "MANAGER")] {
        let callback = rig.approve(&format!("&employee_id={id}")).await;
        assert_eq!(callback["employee_id"], id);
        signed_in.push((id, role, read(rig.exchange(SIGN_IN, &callback["code"])).await));
    }
    for (id, role, tokens) in signed_in {
        let employee = employee_of(&rig, &tokens).await;
        assert_eq!((&employee["id"], &employee["role"]), (&json!(id), &json!(role)));
        assert_eq!(employee["isOwner"], id == OWNER);
        assert!(employee["email"].as_str().unwrap().ends_with(".simshop000000@example.com"));
    }
}

#[tokio::test]
async fn a_grant_keeps_its_employee_through_migration_refresh_and_recovery() {
    let rig = Rig::start().await;
    let code =
        &callback(&launch(&rig, &format!("&employee_id={CASHIER}&code=legacy")).await)["code"];
    let (app, secret) = (rig.clover.app_id(), rig.clover.app_secret());
    let exchange = format!("/oauth/token?client_id={app}&client_secret={secret}&code={code}");
    let legacy = read(rig.get(&exchange)).await;
    let body = json!({ "merchant_uuid": rig.merchant, "app_uuid": app, "auth_token": legacy["access_token"] });
    let code = &read(rig.post("/oauth/token/migrate_v2").json(&body)).await["authorization_code"];
    let migrated = read(rig.exchange(TOKEN, code.as_str().unwrap())).await;
    let spent = migrated["refresh_token"].as_str().unwrap();
    let refreshed = read(rig.refresh(spent)).await;
    let recovered = read(rig.recover(spent)).await;
    for tokens in [legacy, migrated, refreshed, recovered] {
        assert_eq!(employee_of(&rig, &tokens).await["id"], CASHIER);
    }
}

#[tokio::test]
async fn a_browser_stays_signed_in_as_the_employee_who_launched() {
    let rig = Rig::start().await;
    assert_eq!(callback(&launch(&rig, "").await)["employee_id"], OWNER);
    assert_eq!(rig.approve("").await["employee_id"], OWNER);

    let launched = launch(&rig, &format!("&employee_id={MANAGER}")).await;
    assert_eq!(callback(&launched)["employee_id"], MANAGER);
    let cookie = launched.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap();
    let open = |query: &str| send(rig.authorize(query).header("cookie", format!("a=b; {cookie}")));
    assert_eq!(callback(&open("&approve=1").await)["employee_id"], MANAGER);
    let named = open(&format!("&approve=1&employee_id={OWNER}")).await;
    assert_eq!(callback(&named)["employee_id"], OWNER);

    let page = open("").await.text().await.unwrap();
    for (suffix, expected) in [(String::new(), MANAGER), (format!("-{CASHIER}"), CASHIER)] {
        let link = page.split_once(&format!(r#"id="allow-{}{suffix}""#, rig.merchant)).unwrap().1;
        let href = link.split_once("href=\"").unwrap().1.split('"').next().unwrap();
        let clicked = send(rig.get(&href.replace("&amp;", "&"))).await;
        assert_eq!(callback(&clicked)["employee_id"], expected);
    }
}

#[tokio::test]
async fn an_unknown_employee_ends_on_a_page_that_lists_the_known() {
    let rig = Rig::start().await;
    let query = "&approve=1&employee_id=NOBODY";
    for reply in [send(rig.authorize(query)).await, launch(&rig, query).await] {
        assert_eq!(reply.status(), 400);
        let page = reply.text().await.unwrap();
        assert!(page.contains("no employee NOBODY") && page.contains(CASHIER), "{page}");
    }
}

#[tokio::test]
async fn the_current_employee_can_be_withheld_while_the_list_still_answers() {
    let rig = Rig::start().await;
    rig.clover.configure(|b| b.current_employee = false);
    let refused = send(rig.get(&rig.shop("/employees/current"))).await;
    assert_eq!(refused.status(), 401);
    assert_eq!(refused.json::<Value>().await.unwrap(), json!({ "message": "401 Unauthorized" }));
    assert_eq!(status(rig.get(&rig.shop(&format!("/employees/{OWNER}")))).await, 200);
}

#[tokio::test]
async fn a_sign_in_with_pkce_follows_its_switch_and_one_with_the_secret_does_not() {
    let rig = Rig::start().await;
    for (switch, expected) in [
        (PkceSignIn::Access, (200, true, false)),
        (PkceSignIn::Pair, (200, true, true)),
        (PkceSignIn::Refused, (401, false, false)),
    ] {
        rig.clover.configure(|b| b.pkce_sign_in = switch);
        let code = &rig.approve(&format!("&code_challenge={CHALLENGE}")).await["code"];
        let reply =
            send(rig.oauth(SIGN_IN, json!({ "code": code, "code_verifier": VERIFIER }))).await;
        let (status, body) = (reply.status().as_u16(), reply.json::<Value>().await.unwrap());
        let has = |field: &str| body[field].is_string();
        assert_eq!((status, has("access_token"), has("refresh_token")), expected, "{switch:?}");

        let with_secret = read(rig.exchange(SIGN_IN, &rig.approve("").await["code"])).await;
        assert!(with_secret["refresh_token"].is_null());
    }
}

async fn launch(rig: &Rig, query: &str) -> reqwest::Response {
    send(rig.get(&format!("/appmarket/launch?redirect_uri=http://localhost/{query}"))).await
}

async fn employee_of(rig: &Rig, tokens: &Value) -> Value {
    let request = rig.client.get(rig.clover.url() + &rig.shop("/employees/current"));
    read(request.bearer_auth(tokens["access_token"].as_str().expect("an access token"))).await
}
