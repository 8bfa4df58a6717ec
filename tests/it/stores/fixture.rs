//! Records of format version 1, which every later release must open. Never regenerate them.
//!
//! Each directory in `tests/fixtures` has the fields that one release added.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use clover_sidecar::internal::store::Keyring;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};

use super::stage::*;
use crate::harness::*;

const FIXTURE_KEY: &str = "format-1-fixture-key-which-protects-nothing";
const RELEASE_0_1: &str = "format-1";
const RELEASE_0_2: &str = "format-1-release-0.2";
const RELEASE_0_3: &str = "format-1-release-0.3";
const RELEASE_0_4: &str = "format-1-release-0.4";

/// The fixture in a store, and a sidecar's settings for it. Clover fails every token call for now.
async fn staged(kind: Kind, fixture: &str) -> (Stage, Launch) {
    let stage = Stage::with(kind, |options| {
        options.tls = true;
        options.app_id = "FIXTUREAPP001".into();
    })
    .await;
    for (name, sealed) in
        files_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(fixture))
    {
        stage.put(name.strip_suffix(".grant").unwrap(), &sealed);
    }
    stage.clover.write("keys", FIXTURE_KEY);
    stage.clover.fault(Fault::on("/oauth"));
    // The records are bound to a host with no port, and the simulator's port differs in every run.
    let tunnel = tunnel_to(stage.clover.url().replace("https://", "")).await;
    let launch =
        stage.sidecar().set("clover.urls.api", "https://localhost").var("HTTPS_PROXY", tunnel);
    (stage, launch)
}

/// The URL of a proxy that takes every CONNECT to `address`.
async fn tunnel_to(address: String) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut near, mut far) =
                (Raw::new(stream), TcpStream::connect(&address).await.unwrap());
            tokio::spawn(async move {
                near.head().await;
                near.write("HTTP/1.1 200 OK\r\n\r\n").await;
                tokio::io::copy_bidirectional(&mut near.0, &mut far).await
            });
        }
    });
    url
}

/// Opens every record in a directory.
fn opened(directory: &Path) -> BTreeMap<String, Value> {
    let keys = Keyring::new(FIXTURE_KEY.parse().unwrap(), Vec::new());
    let open = |(name, sealed): (String, Vec<u8>)| {
        let merchant = name.strip_suffix(".grant")?.into();
        let plain = keys.open("clover-sidecar record", &sealed).unwrap().plain;
        Some((merchant, serde_json::from_slice(&plain).unwrap()))
    };
    files_under(directory).into_iter().filter_map(open).collect()
}

/// A later release may add fields, and do nothing else.
fn has_all_of(new: &Value, old: &Value) -> bool {
    match (old, new.as_array()) {
        (Value::Object(fields), _) => {
            fields.iter().all(|(name, old)| new.get(name).is_some_and(|new| has_all_of(new, old)))
        }
        (Value::Array(old), Some(new)) => old.iter().all(|item| new.contains(item)),
        _ => new == old,
    }
}

async fn sent(clover: &Clover, path: &str, token: &str) -> Instant {
    let has_token = |body: &[u8]| String::from_utf8_lossy(body).contains(&format!("\"{token}\""));
    clover.wait_for(|call| call.is_under(path) && has_token(&call.body)).await.arrived
}

#[tokio::test]
async fn every_field_survives_being_read_and_written_again() {
    for fixture in [RELEASE_0_1, RELEASE_0_2, RELEASE_0_3, RELEASE_0_4] {
        let (stage, launch) = staged(Kind::File, fixture).await;
        let to = stage.clover.write("new.yaml", "store: {path: copied}");
        launch.run(&["copy", "--to", &to]).await.ok();
        let [before, after] = ["grants", "copied"].map(|name| opened(&stage.clover.path(name)));
        assert!(before.keys().eq(after.keys()));
        for (mut old, new) in before.into_values().zip(after.into_values()) {
            old["record"]["lease"].take();
            // These fields hold no token and no state. They served only replicas of earlier releases.
            let grant = old["record"]["grant"].as_object_mut().unwrap();
            grant.retain(|name, _| {
                !["seed_changes", "seed_issued_at", "used_at"].contains(&name.as_str())
            });
            let repeats_legacy_token =
                |it: &Value| it["seed"]["legacy_token"] == grant["legacy_token"];
            if grant.contains_key("legacy_token") && repeats_legacy_token(&grant["tokens"]) {
                grant.remove("tokens");
            }
            // The ledger does not keep the holder of a lease that has ended in a grant.
            for entry in old["record"]
                .get_mut("takeover_leases")
                .and_then(Value::as_array_mut)
                .into_iter()
                .flatten()
            {
                if !entry[2].is_null() {
                    entry[1]["holder"] = json!(0);
                }
            }
            assert!(has_all_of(&new, &old), "{old} became {new}");
        }
    }
}

#[tokio::test]
async fn every_shape_of_record_still_means_what_it_meant() {
    let (stage, launch) = staged(Kind::File, RELEASE_0_1).await;
    let clover = &stage.clover;
    clover.write("seed", "disconnected-seed");
    let launch =
        launch.config("merchants: {seeds: [{id: DISCONNECTED, refresh_token_file: seed}]}");
    let sidecar = launch.var("CLOVER_APP_SECRET", "fixture-app-secret").start().await;

    let dates = json!({
        "connected_at": "2025-01-01T00:00:00Z",
        "refreshed_at": "2025-01-02T00:00:00Z",
        "access_expires_at": "2100-01-01T00:00:00Z",
        "refresh_expires_at": "2101-01-01T00:00:00Z",
    });
    let status = sidecar.status_of("PAIR").await;
    assert!(has_all_of(&status, &dates), "{status}");
    clover.fault(Fault::on("/v3").status(200).body("{}"));
    items(&sidecar, "PAIR").await.ok();
    assert_eq!(clover.calls_to("/v3")[0].bearer(), Some("pair-access"));
    let status = sidecar.status_of("LAPSED").await;
    assert_eq!(status["state"], "consent_required");
    assert_has(status["last_error"].as_str().unwrap(), "refused both");
    items(&sidecar, "DISCONNECTED").await.error(503, "not_connected");

    // The simulator never issued these tokens, so it is offered every one in turn.
    clover.clear_faults();
    clover.fault(Fault::on("/oauth").status(401).body(r#"{"message": "refused"}"#));
    items(&sidecar, "PAIR").await.error(503, "consent_required");
    for (path, token) in [
        (REFRESH, "pair-refresh"),
        (RECOVERY, "pair-refresh"),
        (RECOVERY, "pair-spent"),
        (REFRESH, "leased-refresh"),
        (REFRESH, "refresh-seed"),
        ("/oauth/token/migrate_v2", "legacy-seed"),
    ] {
        sent(clover, path, token).await;
    }
    let journal = format!("{:?}", clover.journal());
    assert!(!journal.contains("lapsed-") && !journal.contains("disconnected-"), "{journal}");
}

#[tokio::test]
async fn its_lease_is_waited_out_on_a_shared_store() {
    let (stage, launch) = staged(Kind::Kubernetes, RELEASE_0_1).await;
    let (started, _sidecar) = (Instant::now(), launch.set("store.lease", "3s").start().await);
    assert!(
        sent(&stage.clover, REFRESH, "leased-refresh").await - started >= Duration::from_secs(3)
    );
}

#[tokio::test]
async fn what_release_0_2_added_still_means_what_it_meant() {
    let (stage, launch) = staged(Kind::File, RELEASE_0_2).await;
    let clover = &stage.clover;
    let sidecar = launch.drop_in().var("CLOVER_APP_SECRET", "fixture-app-secret").start().await;
    let placeholder = format!("merchant:TAKEN:{}", "5".repeat(40));
    for token in [&placeholder, "taken-over-after-the-revocation"] {
        assert_eq!(token_in(&sidecar, &refresh_with(&sidecar, token).await), placeholder);
    }
    refresh_with(&sidecar, "taken-over-before-the-revocation").await.error(401, "consent_required");
    assert_eq!(sidecar.status_of("EXPORTED").await["state"], "exported");
    assert_eq!(sidecar.status_of("RELAPSED").await["state"], "consent_required");
    assert!(sidecar.status_of(LEDGER).await.is_null());
    sidecar
        .launch
        .run(&["export", "--stop-refreshing", "-", "--merchant", "MAYBESPENT"])
        .await
        .failed(1);

    clover.clear_faults();
    clover.fault(Fault::on("/oauth").status(401).body(r#"{"message": "refused"}"#));
    refresh_with(&sidecar, "being-taken-over").await.error(401, "consent_required");
    for (path, token) in
        [(RECOVERY, "being-taken-over"), (REFRESH, "reseeded-seed"), (RECOVERY, "reseeded-spent")]
    {
        sent(clover, path, token).await;
    }
    let journal = format!("{:?}", clover.journal());
    assert!(!journal.contains("exported-") && !journal.contains("relapsed-"), "{journal}");
}

#[tokio::test]
async fn what_release_0_3_added_still_means_what_it_meant() {
    let (stage, launch) = staged(Kind::File, RELEASE_0_3).await;
    let clover = &stage.clover;
    clover.clear_faults();
    clover.fault(Fault::on("/oauth").status(401).body(r#"{"message": "refused"}"#));
    let sidecar =
        with_seed(launch.drop_in().without_secret(), "SEEDED", "refused-seed").start().await;
    state_becomes(&sidecar, "SEEDED", "consent_required").await;
    assert_eq!(sidecar.status_of("HANDEDBACK").await["handed_back"], true);
    assert_eq!(sidecar.status_of("UNMIGRATED").await["state"], "legacy");
    let employee = "/v3/merchants/current/employees/current";
    call_with(&sidecar, "the-token-that-it-was-made-from", employee).await.error(403, "forbidden");
    refresh_with(&sidecar, "spent-for-parked").await.error(401, "consent_required");
    sent(clover, REFRESH, "parked-refresh").await;
    assert!(!format!("{:?}", clover.journal()).contains("refused-seed"));
}

#[tokio::test]
async fn what_release_0_4_added_still_means_what_it_meant() {
    let (stage, launch) = staged(Kind::File, RELEASE_0_4).await;
    let sidecar = launch.without_secret().start().await;
    assert_eq!(sidecar.status_of("DOUBTED").await["state"], "refresh_failing");
    let lapse = json!({"reason": "spent_elsewhere", "state_since": "2025-01-03T00:00:00Z"});
    assert!(has_all_of(&sidecar.merchant("RAIDED").await.ok(), &lapse));
    let export = ["export", "-", "--again", "--merchant", "SPENTOUTSIDE"];
    assert_has(&sidecar.launch.run(&export).await.failed(1), "has been used since");
    let launch = sidecar.launch.clone();
    sidecar.stop().await;

    let claim = r#"{"owner":["FIXTUREAPP001","localhost"],"database":null,"lineage":"fixture","ended":["earlier"],"left_for":"elsewhere"}"#;
    std::fs::write(stage.clover.path("grants/.claim"), [&[0; 32], claim.as_bytes()].concat())
        .unwrap();
    assert_has(&launch.run(&["run"]).await.failed(1), "`copy` has moved");
}
