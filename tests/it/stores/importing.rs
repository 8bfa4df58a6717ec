//! `import`, against a running sidecar.

use serde_json::json;

use super::stage::*;
use crate::harness::*;

/// A CSV file with a new refresh token for each of the first `count` merchants.
fn csv(clover: &Clover, count: usize) -> String {
    let merchants = (0..count).map(|n| clover.merchant(n));
    let rows = merchants.map(|id| format!("{id},{}\n", clover.issue_pair(&id).refresh_token));
    format!("merchant_id,refresh_token\n{}", rows.collect::<String>())
}

on!(an_import_is_paced_and_safe_to_run_twice: file, kubernetes, redis);
async fn an_import_is_paced_and_safe_to_run_twice(kind: Kind) {
    let stage = Stage::with(kind, |options| {
        options.merchants = 24;
        options.behaviour.limits = true;
        options.behaviour.oauth_counts = true;
        options.behaviour.app_per_second = 8;
    })
    .await;
    let (clover, file) = (&stage.clover, stage.clover.write("tokens.csv", csv(&stage.clover, 24)));
    let launch = stage.sidecar().without_secret().paced().set("limits.app_per_second", 8);
    for summary in
        ["24 imported, 0 already connected, 0 failed", "0 imported, 24 already connected, 0 failed"]
    {
        let sidecar = launch.start().await;
        let output = launch.run(&["import", &file]).await;
        assert_eq!(output.stderr, "", "there is no progress bar without a terminal");
        assert_eq!(output.ok().lines().nth(24), Some(summary));
        assert_eq!((clover.calls_to(REFRESH).len(), clover.counters().rate_limited), (24, 0));
        sidecar.stop().await;
    }
    clover.configure(|behaviour| behaviour.limits = false);
    stage.assert_rotates(&launch.start().await, &clover.merchant(23)).await;
}

#[tokio::test]
async fn json_lines_on_standard_input_get_a_result_for_each_row() {
    let stage = Stage::with(Kind::File, |options| options.merchants = 6).await;
    let (clover, sidecar) = (&stage.clover, stage.sidecar().connected().await);
    let [connected, fresh, legacy, refused, mislabelled, owner] =
        [0, 1, 2, 3, 4, 5].map(|n| clover.merchant(n));
    let row = |id: &str, owner: &str| json!({"merchant_id": id, "refresh_token": clover.issue_pair(owner).refresh_token});
    let rows = [
        (row(&connected, &connected), "already connected".to_owned()),
        (row(&fresh, &fresh), "imported".into()),
        (
            json!({"merchant_id": legacy, "legacy_token": clover.issue_token(&legacy, TokenKind::Legacy)}),
            "imported".into(),
        ),
        (
            json!({"merchant_id": refused, "refresh_token": "never-issued-token"}),
            "failed: Clover refused".into(),
        ),
        (row(&mislabelled, &owner), format!("belongs to merchant {owner}")),
        (json!({"merchant_id": "M1"}), "failed".into()),
    ];
    let input: String = rows.iter().map(|(row, _)| format!("{row}\n")).collect();
    let output = sidecar.launch.run_with_input(&["import", "-"], &input).await;
    let lines: Vec<_> = output.stdout.lines().collect();
    for (index, (_, result)) in rows.iter().enumerate() {
        assert_has(lines[index], &format!("standard input: line {}: ", index + 1));
        assert_has(lines[index], result);
    }
    assert_eq!(lines[6..], ["2 imported, 1 already connected, 3 failed"]);
    assert_has(&output.failed(1), "import the file again");

    assert_eq!(clover.counters_for(&connected).refreshes, 0);
    items(&sidecar, &mislabelled).await.error(503, "not_connected");
    let corrected = format!("{}\n", row(&refused, &refused));
    sidecar.launch.run_with_input(&["import", "-"], &corrected).await.ok();
    for merchant in [fresh, legacy, refused, owner] {
        stage.assert_rotates(&sidecar, &merchant).await;
    }
}

#[tokio::test]
async fn an_import_that_meets_an_outage_loses_no_token() {
    let mut stage = Stage::start(Kind::File).await;
    let (clover, sidecar) = (stage.clover.clone(), stage.sidecar().without_secret().start().await);
    let rows = csv(&clover, 1);
    let import = async || sidecar.launch.run_with_input(&["import", "-"], &rows).await;
    stage.take_store_away().await;
    assert_has(&import().await.stdout, "failed: the store is unavailable");
    assert!(clover.journal().is_empty());
    stage.bring_store_back().await;

    clover.fault(Fault::on(REFRESH));
    assert_has(&import().await.stdout, "failed: Clover answered 503");
    clover.clear_faults();
    eventually("a second run succeeds", async || import().await.code == Some(0)).await;
    stage.assert_rotates(&sidecar, &clover.merchant(0)).await;
}

#[tokio::test]
async fn an_import_respects_the_allow_list_and_does_not_undo_a_disconnect() {
    let stage = Stage::start(Kind::File).await;
    let (rows, allowed) = (csv(&stage.clover, 2), stage.clover.merchant(0));
    let launch = stage.sidecar().config(format!("merchants: {{allow: [{allowed}]}}"));
    let import = async || launch.run_with_input(&["import", "-"], &rows).await;
    let _sidecar = launch.start().await;
    assert_has(&import().await.stdout, "is not in merchants.allow");
    launch.run(&["disconnect", &allowed]).await.ok();
    assert_has(&import().await.stdout, "has been disconnected since");
    assert_eq!(stage.clover.calls_to(REFRESH).len(), 1);
}

#[tokio::test]
async fn two_rows_with_swapped_ids_lose_neither_grant() {
    let clover =
        Clover::with(|options| options.behaviour.latency = std::time::Duration::from_millis(200))
            .await;
    let sidecar = clover.sidecar().without_secret().start().await;
    let merchants = [clover.merchant(0), clover.merchant(1)];
    let [first, second] =
        merchants.each_ref().map(|merchant| clover.issue_pair(merchant).refresh_token);
    let rows =
        format!("merchant_id,refresh_token\n{},{second}\n{},{first}", merchants[0], merchants[1]);
    sidecar.launch.run_with_input(&["import", "-"], &rows).await;
    for merchant in &merchants {
        state_becomes(&sidecar, merchant, "connected").await;
        items(&sidecar, merchant).await.ok();
    }
}
