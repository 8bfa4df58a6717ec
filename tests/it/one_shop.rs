//! One shop's job, with a dashboard token and nothing but variables.

use crate::harness::*;

/// Returns the settings with the token, and no app, listener or log level.
fn shop(clover: &Clover, merchant: &str) -> (Launch, String) {
    let (mut launch, token) = (clover.sidecar(), clover.issue_token(merchant, TokenKind::Api));
    launch.variables.retain(|name, _| name.contains("_URLS_") || name.ends_with("_LISTEN"));
    (launch.set("merchant_id", merchant).set("api_token", &token), token)
}

#[tokio::test]
async fn two_variables_are_a_seed() {
    let clover = Clover::start().await;
    let sidecar = shop(&clover, &clover.merchant(1)).0.start().await;
    assert_eq!(sidecar.get("/v3/merchants/current").await.ok()["id"], clover.merchant(1));
    assert!(!sidecar.log().contains("WARN"), "{}", sidecar.log());
}

#[tokio::test]
async fn the_job_gets_the_id_and_not_the_token() {
    let clover = Clover::start().await;
    let (launch, token) = shop(&clover, &clover.merchant(0));
    for launch in [launch.clone(), launch.set("api_token", "$TOKEN").var("TOKEN", &token)] {
        let printed = launch.run(&["run", "--", "/usr/bin/env"]).await.ok();
        assert_has(&printed, &format!("CLOVER_SIDECAR_MERCHANT_ID={}", clover.merchant(0)));
        assert!(!printed.contains(&token));
    }
}

#[tokio::test]
async fn a_job_that_goes_well_prints_nothing_of_the_sidecars() {
    let clover = Clover::start().await;
    let (shop, _) = shop(&clover, &clover.merchant(0));
    let with_an_app = clover.sidecar().with_store().set("log.level", "warn");
    let job = ["run", "--", "/bin/sh", "-c", "echo report"];
    for launch in [&shop, &with_an_app] {
        let output = launch.run(&job).await;
        assert_eq!((&*output.stdout, &*output.stderr, output.code), ("report\n", "", Some(0)));
    }
    assert_has(&shop.set("log.level", "info").run(&job).await.stderr, "listening");
}

#[tokio::test]
async fn a_missing_or_swapped_half_is_named_alone() {
    let clover = Clover::start().await;
    let (launch, token) = shop(&clover, &clover.merchant(0));
    let swapped = launch.clone().set("merchant_id", &token).set("api_token", clover.merchant(0));
    for (launch, expected) in [
        (launch.clone().set("merchant_id", ""), "so set CLOVER_SIDECAR_MERCHANT_ID too"),
        (launch.set("api_token", ""), "so set CLOVER_SIDECAR_API_TOKEN too"),
        (swapped, "CLOVER_SIDECAR_MERCHANT_ID: "),
    ] {
        let why = launch.run(&["check"]).await.failed(2);
        assert_has(&why, expected);
        assert_eq!(why.lines().count(), 1, "{why}");
    }
}

#[tokio::test]
async fn an_apps_own_merchant_id_gets_no_warning() {
    let launch = Clover::start().await.sidecar().var("CLOVER_MERCHANT_ID", "M1");
    assert!(
        !launch.var("CLOVER_API_TOKEN", "its-own").run(&["check"]).await.ok().contains("Warning")
    );
}
