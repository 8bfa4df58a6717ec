//! "My charge failed": the reply's id, and the default log, say why.

use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

const ID: &str = "clover-sidecar-request-id";
const CHARGES: &str = "/v1/charges";
const KEY: &str = "a-caller-key-0123456789-abcdefghijkl";

/// Returns the settings of a sidecar that logs as it does by default.
fn quiet(clover: &Clover) -> Launch {
    clover.sidecar().set("log.level", "")
}

/// Returns the log's line on the call that got this reply.
async fn line_of(sidecar: &Sidecar, reply: &Reply) -> Value {
    assert_eq!(reply.header(ID).len(), 16, "{reply:?}");
    sidecar.logged(reply.header(ID)).await
}

#[track_caller]
fn assert_fields(line: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&line[name], value, "{name} in {line}");
    }
}

#[tokio::test]
async fn each_cause_of_a_failed_charge_has_one_line_that_tells_it_from_the_others() {
    let clover = Clover::start().await;
    let sidecar = quiet(&clover).connected().await;
    let paid = sidecar.charge("4242424242424242", "paid").await;
    assert_eq!((paid.status, paid.header(ID)), (200, ""));

    let on = || Fault::on(CHARGES);
    let wordy = r#"{"error": {"code": "private words"}, "message": "private"}"#;
    let cases = [
        (
            None,
            json!({"status": 402, "clover_code": "card_declined", "clover_acted": "no", "level": "INFO"}),
        ),
        (
            Some(on().lose_reply()),
            json!({"error": "upstream_failed", "clover_acted": "maybe", "level": "WARN"}),
        ),
        (
            Some(on()),
            json!({"status": 503, "error": null, "clover_acted": "maybe", "level": "WARN"}),
        ),
        (
            Some(on().status(401).body("{}")),
            json!({"status": 401, "sendings": 2, "clover_acted": "no"}),
        ),
        (
            Some(on().status(400).body(wordy)),
            json!({"status": 400, "clover_code": null, "sendings": 1}),
        ),
        (
            Some(on().status(209).body(r#"{"code": "CANCELED"}"#)),
            json!({"clover_code": "CANCELED"}),
        ),
    ];
    let count = cases.len();
    for (n, (fault, expected)) in cases.into_iter().enumerate() {
        fault.into_iter().for_each(|fault| clover.fault(fault));
        let key = format!("order \"{n}\"");
        let reply = sidecar.charge("4000000000000002", &key).await;
        clover.clear_faults();
        let line = line_of(&sidecar, &reply).await;
        assert_fields(&line, expected);
        let call = json!({"merchant": clover.merchant(0), "method": "POST", "path": CHARGES});
        assert_fields(&line, call);
        assert_fields(&line, json!({"idempotency_key": key, "queued_millis": 0}));
        let clovers_id = line["clover_request_id"].as_str().unwrap_or_default();
        assert_eq!(clovers_id, reply.header("x-clover-request-id"));
    }
    let log = sidecar.log();
    assert_eq!(log.matches(CHARGES).count(), count, "{log}");
    assert_has(&log, "check the app's permissions");
    for private in ["private", "was declined", "4000000000000002", "clv_"] {
        assert!(!log.contains(private), "{private} is in {log}");
    }
}

#[tokio::test]
async fn a_charge_whose_outcome_the_caller_did_not_learn_is_a_warning() {
    let clover = Clover::start().await;
    let sidecar = quiet(&clover).connected().await;
    clover.fault(Fault::on(CHARGES).hold().once());
    let body = json!({"amount": 450, "source": sidecar.card("4242424242424242").await}).to_string();
    let head = format!("POST {CHARGES} HTTP/1.1\r\nidempotency-key: gave-up");
    let mut caller = sidecar.raw().await;
    caller.write(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len())).await;
    clover.wait_for_path(CHARGES).await;
    drop(caller);
    clover.release();
    let succeeded = json!({"level": "WARN", "status": 200, "clover_acted": "yes"});
    let line = sidecar.logged("gave-up").await;
    assert_fields(&line, succeeded.clone());
    assert_eq!(line["error"], "caller_hung_up");

    clover.fault(Fault::on(CHARGES).cut_short().after_acting());
    let source = sidecar.card("4242424242424242").await;
    let charge = sidecar.request(Method::POST, CHARGES).header("idempotency-key", "cut");
    let reply = charge.json(&json!({"amount": 450, "source": source})).send().await.unwrap();
    assert!(reply.text().await.is_err());
    let line = sidecar.logged(r#""cut""#).await;
    assert_fields(&line, succeeded);
    assert_eq!(line["error"], "reply_broke_off");
}

#[tokio::test]
async fn the_sidecars_own_refusals_have_an_id_and_name_the_merchant_and_the_cause() {
    let clover = Clover::start().await;
    let (sidecar, other) =
        (quiet(&clover).set("proxy.read_only", true).start().await, clover.merchant(1));
    let refused = sidecar.request(Method::POST, "/v1/charges?secret=private");
    let line =
        line_of(&sidecar, &Reply::of(refused.bearer_auth(format!("merchant:{other}"))).await).await;
    assert_fields(&line, json!({"merchant": other, "error": "forbidden", "sendings": 0}));
    assert_has(line["cause"].as_str().unwrap(), "proxy.read_only");

    let unread = sidecar.raw().await.exchange("GET / x HTTP/1.1\r\n\r\n").await;
    let own_route = sidecar.get("/_sidecar/v1/merchants?state=private").await;
    assert_eq!(line_of(&sidecar, &unread).await["error"], "bad_request");
    assert_eq!(own_route.header(ID).len(), 16);
    let token = clover.issue_pair(&other);
    let path = format!("/v3/merchants/{other}/{}/{}", token.access_token, token.refresh_token);
    let line = line_of(&sidecar, &sidecar.get(&path).await).await;
    assert_eq!(line["path"], format!("/v3/merchants/{other}/*/*"));
    let log = sidecar.last_log().await;
    assert!(log.contains(own_route.header(ID)) && !log.contains("private"), "{log}");
}

#[tokio::test]
async fn a_write_that_waited_says_for_how_long() {
    let clover = Clover::start().await;
    let sidecar = quiet(&clover).paced().connected().await;
    clover.fault(Fault::on("/v3").status(429).header("retry-after", "1").once());
    clover.fault(Fault::on("/v3").status(500));
    let line = line_of(&sidecar, &sidecar.post(ITEMS, json!({})).await).await;
    assert_eq!(line["sendings"], 2);
    assert!(line["queued_millis"].as_u64().unwrap() > 0, "{line}");
}

#[tokio::test]
async fn failed_reads_and_429s_and_callers_without_the_key_are_summed_up() {
    let clover = Clover::start().await;
    let sidecar = quiet(&clover).set("proxy.key", KEY).connected().await;
    let merchants = [clover.merchant(0), clover.merchant(1)];
    sidecar.consent(&merchants[1]).await;
    clover.fault(Fault::on("/v3").method("GET").status(500));
    clover.fault(Fault::on("/v3").method("POST").status(429));
    let started = std::time::Instant::now();
    for merchant in merchants.iter().cycle().take(100) {
        for (method, key) in [(Method::GET, KEY), (Method::POST, KEY), (Method::POST, "wrong")] {
            let call = sidecar.request(method, &format!("/v3/merchants/{merchant}/items"));
            assert_eq!(
                Reply::of(call.header("clover-sidecar-key", key)).await.header(ID).len(),
                16
            );
        }
    }
    // The sum comes by itself, and at the latest at the exit.
    sidecar.logged(&merchants.join(", ")).await;
    let log = sidecar.last_log().await;
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let lines: Vec<_> = lines.filter(|line| !line["id"].is_null()).collect();
    for status in [500, 429, 403] {
        let counts =
            lines.iter().filter(|it| it["status"] == status).map(|it| it["count"].as_u64());
        let counts: Vec<_> = counts.flatten().collect();
        assert_eq!(counts.iter().sum::<u64>(), 100, "{log}");
        assert!(counts.len() as u64 <= 3 + started.elapsed().as_secs() / 10, "{log}");
    }
}

#[tokio::test]
async fn status_flags_a_merchant_whose_calls_fail_and_says_why_they_did() {
    let clover = Clover::start().await;
    let launch = clover.sidecar().set("merchants.default", clover.merchant(1));
    let (sidecar, healthy, failing) =
        (launch.connected().await, clover.merchant(0), clover.merchant(1));
    sidecar.consent(&failing).await;
    sidecar.get(&format!("/v3/merchants/{healthy}")).await.ok();
    let declined = sidecar.charge("4000000000000002", "order-7\t<b>").await;
    clover.fault(Fault::on("/v3").status(500));
    for _ in 0..30 {
        sidecar.get(&format!("{ITEMS}?filter=private")).await;
        sidecar.merchant(&failing).await.ok();
    }

    let all = sidecar.launch.run(&["status"]).await.ok();
    assert_has(&all, "Calls are failing for 1 merchant.");
    let rows: Vec<_> = all.lines().filter(|line| line.starts_with("SIMSHOP")).collect();
    assert!(
        rows[0].starts_with(&failing) && rows[0].ends_with("FAILING: 31 of 32 failed"),
        "{all}"
    );
    assert!(rows[1].ends_with(" 1 succeeded"), "{all}");

    let text = sidecar.launch.run(&["status", "--merchant", &failing]).await.ok();
    let page = sidecar.admin(&format!("/?merchant={failing}")).await.body;
    for shown in [&text, &page] {
        let facts =
            ["one replica's view", "In this state since", "Confirmed by Clover", "31 of 32 failed"];
        let charge =
            ["POST /v1/charges", "402 card_declined", "Not carried out", declined.header(ID)];
        facts.iter().chain(&charge).for_each(|part| assert_has(shown, part));
        assert_eq!(shown.matches("Clover answered 500").count(), 10);
        assert!(!shown.contains("private"), "{shown}");
    }
    assert_has(&text, "order-7?<b>");
    assert_has(&page, "order-7?&lt;b&gt;");
    assert!(!page.contains("pill good"), "{page}");
    let json = sidecar.launch.run(&["status", "--json", "--merchant", &failing]).await.ok();
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json["failed_calls"][0]["id"], declined.header(ID));
}

#[tokio::test]
async fn only_a_success_with_the_merchants_token_confirms_its_grant() {
    let clover = Clover::start().await;
    let (sidecar, merchant) = (clover.sidecar().connected().await, clover.merchant(0));
    let confirmed_at = async || sidecar.status_of(&merchant).await["confirmed_at"].clone();
    let notification = format!("/v3/apps/{}/merchants/{merchant}/notifications", clover.app_id());
    sidecar.post(&notification, json!({"event": "hello"})).await.ok();
    sidecar.get(&format!("{ITEMS}/MISSING")).await;
    assert_eq!(confirmed_at().await, sidecar.status_of(&merchant).await["refreshed_at"]);
    sidecar.get(ITEMS).await.ok();
    assert_eq!(
        confirmed_at().await,
        sidecar.status_of(&merchant).await["calls"]["last_success_at"]
    );
}

#[tokio::test]
async fn status_explains_a_merchant_who_is_not_connected_and_works_with_no_sidecar() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().with_store().connected().await;
    let (launch, stranger) = (sidecar.launch.clone(), clover.merchant(1));
    sidecar.get(&format!("/v3/merchants/{stranger}")).await.error(503, "not_connected");
    let text = launch.run(&["status", "--merchant", &stranger]).await.ok();
    for part in
        [": not connected", "503 not_connected", &format!("/connect?merchant_id={stranger}")]
    {
        assert_has(&text, part);
    }
    assert_eq!(sidecar.admin("/status?merchant=no+id").await.status, 400);

    sidecar.stop().await;
    let text = launch.run(&["status", "--merchant", &clover.merchant(0)]).await.ok();
    assert_has(&text, ": connected\nNo sidecar runs here");
}

#[tokio::test]
async fn a_stranger_can_neither_flood_the_log_nor_push_out_a_merchants_failed_charge() {
    let clover = Clover::start().await;
    let launch =
        quiet(&clover).with_store().drop_in().set("proxy.key", KEY).set("log.access", false);
    let (sidecar, merchant) = (launch.start().await, clover.merchant(0));
    let moved_in = refresh_with(&sidecar, &clover.issue_pair(&merchant).refresh_token).await;
    let placeholder = token_in(&sidecar, &moved_in);
    let post = |path: &str| sidecar.request(Method::POST, path);
    let failed = Reply::of(post(CHARGES).bearer_auth(placeholder).json(&json!({}))).await;
    assert_eq!(line_of(&sidecar, &failed).await["message"], "a write failed");

    let orders = format!("/v3/merchants/{merchant}/orders");
    for _ in 0..20 {
        for call in [
            post(&orders),
            post(&orders).bearer_auth("a-made-up-token"),
            post(&orders).header("origin", "https://elsewhere.example"),
            post("/v3/access_tokens/x"),
        ] {
            assert_eq!(Reply::of(call).await.header(ID).len(), 16);
        }
    }
    let status = sidecar.admin(&format!("/status?merchant={merchant}")).await.ok();
    assert_eq!(status["calls"]["failed"], 1);
    assert_eq!(status["failed_calls"][0]["id"], failed.header(ID));
    assert_eq!(sidecar.last_log().await.matches("a write failed").count(), 1);
}

#[tokio::test]
async fn a_write_whose_caller_leaves_in_the_middle_of_the_reply_is_a_warning_in_status_too() {
    let (upstream, launch) = Upstream::start().await;
    let sidecar = launch.start().await;
    let mut caller = sidecar.raw().await;
    caller.write(format!("POST {ITEMS} HTTP/1.1\r\n\r\n")).await;
    let mut clover = upstream.accept().await;
    clover.head().await;
    clover.write("HTTP/1.1 200 OK\r\ncontent-length: 100000\r\n\r\n{").await;
    caller.head().await;
    drop(caller);
    eventually("the sidecar notices", async || {
        let _ = tokio::io::AsyncWriteExt::write_all(&mut clover.0, b" ").await;
        sidecar.log().contains("the caller may not know")
    })
    .await;
    assert_has(
        &sidecar.launch.run(&["status"]).await.ok(),
        "did not learn the outcome of a write for M1",
    );
}
