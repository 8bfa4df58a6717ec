//! A merchant's state and its reason are true, and plain.

use serde_json::Value;

use crate::harness::*;

const REFRESH: &str = "/oauth/v2/refresh";

#[tokio::test]
async fn a_failing_refresh_lasts_until_one_succeeds_although_no_caller_waits() {
    let clover = Clover::start().await;
    let (app, clock) = clover.sidecar().in_process().await;
    let merchant = clover.merchant(0);
    Browser::new(&clover).consent(&app.core.services.urls.connect(None), &merchant).await;
    let get = |path: &str| {
        Reply::of(clover.client().get(format!("http://{}{path}", app.addresses.proxy)))
    };
    let path = format!("/_sidecar/v1/merchants/{merchant}");
    let state = async || get(&path).await.ok()["state"].clone();
    clover.fault(Fault::on(REFRESH));
    clover.revoke_access_tokens(&merchant);
    assert_has(&get(ITEMS).await.error(503, "token_unavailable"), "the refresh failed");

    // The caller's wait is over, and the token is far from the time of its next refresh.
    clock.jump(120);
    let tries = clover.calls_to(REFRESH).len();
    eventually("it is tried again", async || {
        assert_eq!(state().await, "refresh_failing");
        clover.calls_to(REFRESH).len() > tries + 1
    })
    .await;
    clover.clear_faults();
    eventually("it is connected", async || state().await == "connected").await;
    assert_eq!(clover.counters().refreshes, 1);
}

#[tokio::test]
async fn a_dead_grant_has_no_expiry_and_names_an_uninstall() {
    for has_secret in [true, false] {
        let clover = Clover::start().await;
        let launch = if has_secret { clover.sidecar() } else { clover.sidecar().without_secret() };
        let (sidecar, merchant) = (launch.connected().await, clover.merchant(0));
        clover.uninstall(&merchant);
        assert_has(&sidecar.get(ITEMS).await.error(503, "consent_required"), "uninstalled");

        let status = sidecar.status_of(&merchant).await;
        assert_eq!(status["access_expires_at"], Value::Null);
        let error = status["last_error"].as_str().unwrap();
        assert_has(error, "uninstalled");
        assert_eq!(error.contains("App Secret"), !has_secret, "{error}");
        assert_eq!(sidecar.logged("the merchant must consent again").await["reason"], error);
    }
}

#[tokio::test]
async fn a_sidecar_that_can_open_no_record_is_not_shown_as_ready() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().with_store();
    launch.connected().await.stop().await;
    let directory = std::path::Path::new(&launch.variables["CLOVER_SIDECAR_STORE_PATH"]);
    let mut files = std::fs::read_dir(directory).unwrap().map(|file| file.unwrap().path());
    let record = files.find(|file| file.to_str().unwrap().contains(&clover.merchant(0)));
    std::fs::write(record.unwrap(), "damaged").unwrap();

    let sidecar = launch.start().await;
    let page = sidecar.admin("/").await.body;
    assert!(page.contains("No record can be opened") && !page.contains("pill good"), "{page}");
    assert_has(&launch.run(&["status"]).await.ok(), "store: no record can be opened");
}
