//! Applications on Clover's legacy flow, which have one token for ever and no refresh code.

use serde_json::Value;

use crate::harness::*;

/// Exports the merchant, and returns its row both as text and parsed.
async fn exported_row(sidecar: &Sidecar, merchant: &str) -> (String, Value) {
    let row = sidecar.export(&["--merchant", merchant]).await.stdout;
    (row.clone(), serde_json::from_str(&row).unwrap())
}

async fn import(sidecar: &Sidecar, merchant: &str, token: &str) -> Output {
    let rows = format!("merchant_id,legacy_token\n{merchant},{token}");
    sidecar.launch.run_with_input(&["import", "-"], &rows).await
}

async fn state_becomes(sidecar: &Sidecar, merchant: &str, state: &str) {
    eventually(state, async || sidecar.status_of(merchant).await["state"] == state).await;
}

#[tokio::test]
async fn the_exchange_works_wherever_clover_looks_for_its_fields() {
    for place in [LegacyFields::Query, LegacyFields::Form] {
        let clover = Clover::with(|options| options.behaviour.legacy_fields = place).await;
        let sidecar = clover.sidecar().drop_in().start().await;
        let token = token_in(&sidecar, &sidecar.connect_legacy_app(&clover.merchant(0)).await);
        call_with(&sidecar, &token, ITEMS).await.ok();
    }
}

#[tokio::test]
async fn a_token_that_clover_will_not_migrate_is_served_until_it_will() {
    let clover = Clover::with(|options| {
        (options.behaviour.migration, options.behaviour.legacy_survives) = (false, false);
    })
    .await;
    let (launch, [consented, imported]) =
        (clover.sidecar().drop_in().with_store(), [0, 1].map(|n| clover.merchant(n)));
    let sidecar = launch.start().await;
    let placeholder = token_in(&sidecar, &sidecar.connect_legacy_app(&consented).await);
    let legacy = clover.issue_token(&imported, TokenKind::Legacy);
    assert_has(&import(&sidecar, &imported, &legacy).await.ok(), "1 imported");
    sidecar.stop().await;

    let sidecar = launch.start().await;
    for (merchant, token) in [(&consented, &placeholder), (&imported, &legacy)] {
        assert_eq!(&call_with(&sidecar, token, "/v3/merchants/current").await.ok()["id"], merchant);
        assert_eq!(sidecar.status_of(merchant).await["state"], "legacy");
    }
    clover.configure(|behaviour| behaviour.migration = true);
    launch.run(&["reload"]).await.ok();
    for (merchant, token) in [(&consented, &placeholder), (&imported, &legacy)] {
        state_becomes(&sidecar, merchant, "connected").await;
        call_with(&sidecar, token, ITEMS).await.ok();
        let path = format!("/v3/merchants/{merchant}/employees/current");
        assert_ne!(call_with(&sidecar, token, &path).await.status, 403);
    }
    assert_eq!(clover.counters().migrations, 2);
}

#[tokio::test]
async fn a_migration_that_meets_an_outage_is_tried_again_unasked() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().drop_in().start().await, clover.merchant(0));
    clover.fault(Fault::on("/oauth/token/migrate_v2"));
    let placeholder = token_in(&sidecar, &sidecar.connect_legacy_app(&merchant).await);
    call_with(&sidecar, &placeholder, ITEMS).await.ok();
    clover.clear_faults();
    state_becomes(&sidecar, &merchant, "connected").await;
    call_with(&sidecar, &placeholder, ITEMS).await.ok();
}

#[tokio::test]
async fn an_unmigrated_token_is_kept_only_for_its_proven_owner_and_ends_with_an_uninstall() {
    let clover = Clover::with(|options| options.behaviour.migration = false).await;
    let (sidecar, [owner, other]) =
        (clover.sidecar().drop_in().start().await, [0, 1].map(|n| clover.merchant(n)));
    import(&sidecar, &other, &clover.issue_token(&owner, TokenKind::Legacy)).await.failed(1);
    let first = token_in(&sidecar, &sidecar.connect_legacy_app(&owner).await);
    import(&sidecar, &owner, "a-token-that-was-never-issued").await.failed(1);
    assert_eq!(token_in(&sidecar, &sidecar.connect_legacy_app(&owner).await), first);
    clover.uninstall(&owner);
    assert_eq!(call_with(&sidecar, &first, ITEMS).await.status, 401);
    assert_ne!(token_in(&sidecar, &sidecar.connect_legacy_app(&owner).await), first);
    call_with(&sidecar, &first, ITEMS).await.error(401, "unauthorized");

    // With no proof of the owner, the application keeps the token, and so the consent.
    clover.configure(|behaviour| behaviour.denied = vec!["merchant".into()]);
    let (id, code) = (clover.app_id(), clover.code_from("/oauth/authorize?", &owner).await);
    let answer = sidecar
        .get(&format!("/oauth/token?client_id={id}&code={code}&merchant_id={other}"))
        .await
        .ok();
    let path = format!("/v3/merchants/{owner}/items");
    call_with(&sidecar, answer["access_token"].as_str().unwrap(), &path).await.ok();
    assert!(sidecar.status_of(&other).await.is_null());
}

#[tokio::test]
async fn an_export_gives_a_token_that_needs_no_refresh_code_and_can_be_imported_again() {
    for migration in [true, false] {
        let clover = Clover::with(|options| {
            options.behaviour.migration = migration;
            options.behaviour.access_lifetime = std::time::Duration::from_secs(4);
        })
        .await;
        let (sidecar, merchant) = (clover.sidecar().drop_in().start().await, clover.merchant(0));
        let legacy = clover.issue_token(&merchant, TokenKind::Legacy);
        import(&sidecar, &merchant, &legacy).await.ok();
        let (rows, row) = exported_row(&sidecar, &merchant).await;
        assert_eq!(
            (&row["legacy_token"], row["refresh_token"].is_string()),
            (&legacy.as_str().into(), migration)
        );
        assert!(row["access_token"].is_string());

        // The application's calls outlast the exported pair.
        eventually("the legacy token passes through", async || {
            call_with(&sidecar, &legacy, &format!("/v3/merchants/{merchant}/items")).await.ok();
            clover.calls_to("/v3/merchants/*/items").last().unwrap().bearer() == Some(&legacy)
        })
        .await;

        let elsewhere = clover.sidecar().drop_in().start().await;
        assert_has(
            &elsewhere.launch.run_with_input(&["import", "-"], &rows).await.ok(),
            "1 imported",
        );
        call_with(&elsewhere, &legacy, ITEMS).await.ok();
        assert_eq!(exported_row(&elsewhere, &merchant).await.1["legacy_token"], legacy);
    }
}
