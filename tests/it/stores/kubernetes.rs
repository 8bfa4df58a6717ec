//! What only the Kubernetes store meets: a Secret that others use too, RBAC, watches and a size limit.

use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::stage::*;
use crate::harness::*;

#[tokio::test]
async fn what_others_put_in_the_secret_is_kept_even_between_our_read_and_write() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let cluster = stage.cluster();
    cluster.put("notes.txt", b"theirs");
    cluster.change(|state| {
        state.edit("MODIFIED", |secret| {
            secret["metadata"]["labels"] = json!({"team": "payments"});
            secret["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
        });
        state.interloper = Some("late.txt");
    });
    let sidecar = stage.sidecar().connected().await;
    stage.assert_rotates(&sidecar, &stage.clover.merchant(0)).await;

    let (data, metadata) = (cluster.data(), &cluster.secret()["metadata"]);
    assert_eq!(cluster.count("update", 409), 1);
    assert_eq!([&data["notes.txt"], &data["late.txt"]], [b"theirs"; 2]);
    assert_eq!(metadata["labels"], json!({"team": "payments"}));
    assert_eq!(metadata["annotations"], json!({"helm.sh/resource-policy": "keep"}));
}

#[tokio::test]
async fn a_nearly_full_secret_refuses_a_new_merchant_while_rotations_go_on() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let (clover, [old, new]) = (&stage.clover, [0, 1].map(|n| stage.clover.merchant(n)));
    stage.cluster().put("ballast", &vec![0; 765 * 1024]);
    let sidecar = stage.sidecar().connected().await;

    let mut browser = Browser::new(clover);
    let callback = browser.approve(&sidecar.link(), &new).await;
    let page = browser.get(&callback).await;
    assert_eq!((page.status, page.title()), (503, "That did not work"));
    sidecar.logged("no room for another merchant").await;
    let rows =
        format!("merchant_id,refresh_token\n{new},{}\n", clover.issue_pair(&new).refresh_token);
    let import = sidecar.launch.run_with_input(&["import", "-"], &rows).await;
    assert_has(&import.stdout, "use the postgres or redis store");
    assert!(clover.calls_to(REFRESH).is_empty(), "a token that cannot be kept is not spent");
    items(&sidecar, &new).await.error(503, "not_connected");

    stage.assert_rotates(&sidecar, &old).await;
    sidecar.consent(&old).await;
    assert_eq!(Vec::from_iter(stage.records().into_keys()), [old]);
    assert_eq!(stage.cluster().count("update", 422), 0);
}

#[tokio::test]
async fn a_missing_secret_is_explained_and_waited_for() {
    let stage = Stage::start(Kind::Kubernetes).await;
    stage.cluster().change(|state| state.delete());
    let sidecar = stage.sidecar().spawn().await;
    let advice = format!("kubectl create secret generic {SECRET} --namespace {NAMESPACE}");
    assert_has(&items(&sidecar, "M1").await.error(503, "store_unavailable"), &advice);
    sidecar.logged(&advice).await;
    assert_eq!(sidecar.admin("/readyz").await.status, 503);
    stage.cluster().change(|state| state.create());
    sidecar.ready().await;
}

#[tokio::test]
async fn a_secret_that_was_replaced_or_emptied_gets_its_records_back() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let sidecar = stage.sidecar().connected().await;
    stage.cluster().change(|state| {
        state.delete();
        state.create();
    });
    eventually("the record is back", async || stage.records().len() == 1).await;
    stage.cluster().change(|state| state.edit("MODIFIED", |secret| secret["data"] = json!({})));
    eventually("the record is back again", async || stage.records().len() == 1).await;
    sidecar.stop().await;
    stage.assert_rotates(&stage.sidecar().start().await, &stage.clover.merchant(0)).await;
}

#[tokio::test]
async fn a_403_names_the_verbs_and_is_waited_out() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let (cluster, merchant) = (stage.cluster(), stage.clover.merchant(0));
    let advice = "needs get, update, list and watch";
    for (key, value) in [("store.secret_name", "another"), ("store.namespace", "another")] {
        stage.sidecar().set(key, value).spawn().await.logged(advice).await;
    }
    cluster.change(|state| state.verbs.clear());
    let sidecar = stage.sidecar().spawn().await;
    sidecar.logged(advice).await;
    assert_eq!(sidecar.admin("/readyz").await.status, 503);

    cluster.change(|state| state.verbs = vec!["get", "list", "watch"]);
    sidecar.logged("cannot update").await;
    cluster.change(|state| state.verbs.push("update"));
    sidecar.ready().await;
    sidecar.consent(&merchant).await;
    assert_eq!(stage.records().len(), 1);
}

#[tokio::test]
async fn a_role_without_watch_is_reported_once_and_asked_ever_more_slowly() {
    let stage = Stage::start(Kind::Kubernetes).await;
    stage.cluster().change(|state| state.verbs.retain(|verb| *verb != "watch"));
    let (started, sidecar) = (Instant::now(), stage.sidecar().start().await);
    eventually("it has tried five times", async || stage.cluster().count("watch", 403) >= 5).await;
    assert!(started.elapsed() >= Duration::from_millis(100 + 200 + 400 + 800));
    assert_eq!(sidecar.log().matches("cannot watch").count(), 1);
}

#[tokio::test]
async fn what_an_expired_watch_missed_is_caught_up_with() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let (cluster, merchant) = (stage.cluster(), stage.clover.merchant(0));
    let (leader, follower) = (stage.sidecar().connected().await, stage.sidecar().start().await);
    cluster.change(|state| state.are_watches_stalled = true);
    leader.launch.run(&["disconnect", &merchant]).await.ok();
    assert_eq!(follower.status_of(&merchant).await["state"], "connected");
    cluster.change(|state| {
        state.compact();
        state.are_watches_stalled = false;
    });
    state_becomes(&follower, &merchant, "absent").await;
    leader.consent(&merchant).await;
    state_becomes(&follower, &merchant, "connected").await;
    assert!((1..=2).contains(&cluster.count("watch", 410)), "a new watch starts from the present");
    assert!(!follower.log().contains("cannot follow"));
}

#[tokio::test]
async fn with_no_cluster_to_find_the_sidecar_does_not_start() {
    let stage = Stage::start(Kind::Kubernetes).await;
    let launch = stage.sidecar().var("KUBECONFIG", stage.clover.path("missing").display());
    assert_has(&launch.run(&["run"]).await.failed(1), "no cluster to talk to");
}

#[tokio::test]
#[ignore = "needs Python with kmock"]
async fn replicas_share_a_grant_through_a_third_partys_api_server() {
    let python = std::env::var("SIDECAR_TEST_PYTHON")
        .expect("SIDECAR_TEST_PYTHON should name a Python with tests/requirements.txt");
    let mut kmock = tokio::process::Command::new(python)
        .args([
            concat!(env!("CARGO_MANIFEST_DIR"), "/tests/it/stores/serve_kmock.py"),
            NAMESPACE,
            SECRET,
        ])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(kmock.stdout.take().unwrap()).lines();
    let url = lines.next_line().await.unwrap().expect("kmock should print its URL");

    let stage = Stage::start(Kind::Memory).await;
    let (replica, merchant) = (|| in_cluster(stage.sidecar(), &url), stage.clover.merchant(0));
    let (follower, leader) = (replica().start().await, replica().connected().await);
    state_becomes(&follower, &merchant, "connected").await;
    for sidecar in [leader, follower] {
        stage.assert_rotates(&sidecar, &merchant).await;
        sidecar.stop().await;
    }
    stage.assert_rotates(&replica().start().await, &merchant).await;
}

#[tokio::test]
async fn sixty_refreshes_at_once_share_their_requests_to_a_slow_api_server() {
    let stage = Stage::with(Kind::Kubernetes, |options| options.merchants = 300).await;
    let (clover, cluster) = (&stage.clover, stage.cluster());
    let start = async || stage.sidecar().set("log.level", "info").start().await;
    let replicas = [start().await, start().await, start().await];
    let merchants: Vec<_> = (0..300).map(|n| clover.merchant(n)).collect();
    let rows = merchants.iter().map(|id| format!("{id},{}\n", clover.issue_pair(id).refresh_token));
    let file = clover
        .write("rows.csv", format!("merchant_id,refresh_token\n{}", rows.collect::<String>()));
    replicas[0].launch.run(&["import", &file]).await.ok();
    println!("importing made {} conflicts", cluster.count("update", 409));
    for replica in &replicas {
        replica.metric_is(r#"merchants{state="connected"}"#, 300).await;
    }

    merchants[..60].iter().for_each(|merchant| clover.expire_access_tokens(merchant));
    cluster.change(|state| {
        (state.delay, state.answered) = (std::time::Duration::from_millis(200), Vec::new())
    });
    let calls = merchants[..60]
        .iter()
        .zip(replicas.iter().cycle())
        .map(|(merchant, replica)| items(replica, merchant));
    for reply in futures_util::future::join_all(calls).await {
        reply.ok();
    }
    let requests =
        cluster.count("get", 200) + cluster.count("update", 200) + cluster.count("update", 409);
    println!("60 refreshes took {requests} requests");
    // One at a time, a rotation takes five.
    assert!(requests <= 60, "{requests}");
}
