//! Applications delete tokens on a 401, so a placeholder gets one only where a record says so.

use futures_util::future::join_all;

use super::exporting::import;
use super::stage::*;
use crate::harness::*;

on!(a_placeholder_gets_503_and_never_401_until_its_merchant_is_imported: file, kubernetes, postgres);
async fn a_placeholder_gets_503_and_never_401_until_its_merchant_is_imported(kind: Kind) {
    let stage = Stage::start(kind).await;
    let old = stage.clover.sidecar().drop_in().start().await;
    let token = old.connect_app(&stage.clover.merchant(0)).await;
    let rows = old.export(&[]).await.stdout;
    let new = stage.sidecar().drop_in().start().await;
    let message = call_with(&new, &token, ITEMS).await.error(503, "store_unavailable");
    assert_has(&message, "check that this is the right store");
    refresh_with(&new, &token).await.error(503, "store_unavailable");

    let keep_calling = async |_| loop {
        let reply = call_with(&new, &token, ITEMS).await;
        if reply.status == 200 {
            return;
        }
        reply.error(503, "store_unavailable");
    };
    tokio::join!(import(&new, &rows), join_all((0..4).map(keep_calling)));
}

#[tokio::test]
async fn a_disconnect_writes_the_evidence_and_the_memory_store_needs_none() {
    let stage = Stage::start(Kind::File).await;
    let merchant = stage.clover.merchant(0);
    let token = format!("merchant:{merchant}:{}", "0".repeat(40));
    let in_memory = stage.clover.sidecar().drop_in().start().await;
    call_with(&in_memory, &token, ITEMS).await.error(401, "unauthorized");

    let sidecar = stage.sidecar().drop_in().start().await;
    call_with(&sidecar, &token, ITEMS).await.error(503, "store_unavailable");
    call_with(&sidecar, &format!("merchant:{merchant}"), ITEMS).await.error(401, "unauthorized");
    sidecar.launch.run(&["disconnect", &merchant]).await.ok();
    sidecar.stop().await;
    let sidecar = stage.sidecar().drop_in().start().await;
    call_with(&sidecar, &token, ITEMS).await.error(401, "unauthorized");
    refresh_with(&sidecar, &token).await.error(401, "unauthorized");
}

#[tokio::test]
async fn no_import_brings_back_the_placeholder_of_a_merchant_who_disconnected() {
    let stage = Stage::start(Kind::File).await;
    let (sidecar, merchant) = (stage.sidecar().drop_in().start().await, stage.clover.merchant(0));
    let token = sidecar.connect_app(&merchant).await;
    let rows = sidecar.export(&[]).await.stdout;
    sidecar.launch.run(&["disconnect", &merchant]).await.ok();
    for summary in ["1 imported", "1 already connected"] {
        assert_has(&import(&sidecar, &rows).await, summary);
        call_with(&sidecar, &token, ITEMS).await.error(401, "unauthorized");
        refresh_with(&sidecar, &token).await.error(401, "unauthorized");
    }
}

#[tokio::test]
async fn a_placeholder_that_was_replaced_in_another_store_comes_home_with_its_grant() {
    let stage = Stage::start(Kind::File).await;
    let (home, merchant) = (stage.sidecar().drop_in().start().await, stage.clover.merchant(0));
    let elsewhere = stage.clover.sidecar().drop_in().start().await;
    let first = home.connect_app(&merchant).await;
    import(&elsewhere, &home.export(&[]).await.stdout).await;
    let second = elsewhere.launch.run(&["placeholder", &merchant, "--new"]).await.ok();
    import(&home, &elsewhere.export(&[]).await.stdout).await;
    call_with(&home, second.trim(), ITEMS).await.ok();
    call_with(&home, &first, ITEMS).await.error(401, "unauthorized");
}

#[tokio::test]
async fn an_alias_in_a_record_that_cannot_be_opened_gets_503() {
    let stage = Stage::start(Kind::File).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    let sidecar = stage.sidecar().drop_in().start().await;
    let alias = clover.issue_pair(&merchant).refresh_token;
    refresh_with(&sidecar, &alias).await.ok();
    sidecar.stop().await;
    clover.write("keys", OTHER_KEY);
    let (sidecar, before) = (stage.sidecar().drop_in().locked_out().await, stage.records());
    assert_has(&refresh_with(&sidecar, &alias).await.error(503, "store_unavailable"), "key");
    assert!(before.contains_key(LEDGER) && stage.records() == before, "the ledger was replaced");
    for path in ["/v1/charges", &format!("/v3/merchants/{merchant}/items")] {
        call_with(&sidecar, &alias, path).await.error(503, "store_unavailable");
    }
    let anothers = format!("/v3/merchants/{}/items", clover.merchant(1));
    assert_eq!(call_with(&sidecar, "made-up", &anothers).await.status, 401);
}
