//! Seeing inside: logs, metrics and status.

use reqwest::Method;
use serde_json::Value;

use crate::harness::*;

#[tokio::test]
async fn the_access_log_has_clovers_request_id_and_no_query_values() {
    let clover = Clover::start().await;
    let sidecar =
        clover.sidecar().set("log.access", true).set("log.level", "error").connected().await;
    let reply = sidecar
        .get(&format!("{ITEMS}?filter=name=private&limit=1&access_token=private&private"))
        .await;
    let line = sidecar.logged("query_names").await;

    assert!(!reply.header("x-clover-request-id").is_empty());
    assert_eq!(line["request_id"], reply.header("x-clover-request-id"));
    assert_eq!(
        (&line["path"], &line["status"], &line["merchant"]),
        (&ITEMS.into(), &200.into(), &clover.merchant(0).into())
    );
    assert_eq!(line["query_names"], "filter,limit,access_token");
    assert!(!sidecar.log().contains("private"));
    assert!(sidecar.log().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
}

#[tokio::test]
async fn the_access_log_has_a_write_whose_caller_left_and_no_token_from_a_path() {
    let clover = Clover::start().await;
    let sidecar = clover
        .sidecar()
        .paced()
        .set("limits.token_concurrent", 1)
        .set("log.access", true)
        .connected()
        .await;
    let token = clover.issue_token(&clover.merchant(0), TokenKind::Legacy);
    sidecar.get(&format!("/v3/access_tokens/{token}")).await.error(403, "forbidden");
    assert_eq!(sidecar.logged("access_tokens").await["path"], "/v3/access_tokens/");

    clover.fault(Fault::on("/v3").hold());
    let mut caller = sidecar.raw().await;
    caller.write(format!("POST {ITEMS} HTTP/1.1\r\n\r\n")).await;
    clover.wait_for_path("/v3").await;
    let mut queued = sidecar.raw().await;
    queued.write(format!("PUT {ITEMS} HTTP/1.1\r\n\r\n")).await;
    sidecar.metric_is("queued_calls", 1).await;
    drop((caller, queued));
    let line = sidecar.logged("caller_hung_up").await;
    assert_eq!((&line["method"], &line["status"]), (&"PUT".into(), &499.into()));
    clover.release();
    assert_eq!(sidecar.logged(r#""method":"POST""#).await["path"], ITEMS);
}

#[tokio::test]
async fn logs_are_readable_text_on_a_terminal() {
    let (user, terminal) = terminal();
    let launch = Clover::start().await.sidecar().var("NO_COLOR", 1);
    let _sidecar = launch.command(&["run"]).stderr(terminal).spawn().unwrap();
    let lines = std::io::BufRead::lines(std::io::BufReader::new(user));
    let line = lines.map(Result::unwrap).find(|line| line.contains("listening")).unwrap();
    assert_has(&line, "INFO listening proxy=127.0.0.1:");
}

#[tokio::test]
async fn no_merchant_or_call_adds_a_series_even_at_ten_thousand_merchants() {
    let series = async |sidecar: &Sidecar| -> Vec<String> {
        let metrics = sidecar.admin("/metrics").await.body;
        let mut names: Vec<_> =
            metrics.lines().filter_map(|line| Some(line.rsplit_once(' ')?.0.into())).collect();
        names.sort();
        names
    };
    let clover = Clover::start().await;
    let at_start = series(&clover.sidecar().start().await).await;

    let seed = |n| {
        clover.write(&format!("token-{n}"), format!("not-a-real-token-{n}"));
        format!("\n  - {{id: M{n}, api_token_file: token-{n}}}")
    };
    let seeds: String = (0..10_000).map(seed).collect();
    let launch = clover.sidecar().set("merchants.default", "");
    let sidecar = launch.config(format!("merchants:\n  seeds:{seeds}")).connected().await;
    clover.revoke_access_tokens(&clover.merchant(0));
    sidecar.get(&format!("/v3/merchants/{}/items", clover.merchant(0))).await.ok();
    for n in 0..50 {
        sidecar.get(&format!("/v3/merchants/M{n}/invented{n}")).await;
        sidecar.get(&format!("/invented{n}")).await.error(400, "merchant_required");
    }
    assert_eq!(series(&sidecar).await, at_start);
    for (series, value) in [
        (r#"merchants{state="static"}"#, 10_000.0),
        (r#"merchants{state="connected"}"#, 1.0),
        (r#"calls_total{route="platform",status="2xx"}"#, 1.0),
        (r#"calls_total{route="platform",status="4xx"}"#, 100.0),
        (r#"errors_total{code="merchant_required"}"#, 50.0),
        (r#"replays_total{reason="unauthorized"}"#, 1.0),
        (r#"refreshes_total{kind="refresh",outcome="ok"}"#, 1.0),
    ] {
        assert_eq!(sidecar.metric(series).await, value, "{series}");
    }
    let page = sidecar.admin("/").await.body;
    assert!(page.len() < 50_000 && page.contains(&clover.merchant(0)), "{}", page.len());
}

#[tokio::test]
async fn the_docs_list_every_metric_and_error_code() {
    let metrics = Clover::start().await.sidecar().start().await.admin("/metrics").await.body;
    for name in metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE clover_sidecar_")?.split(' ').next())
    {
        assert_has(include_str!("../../docs/observability.md"), &format!("`{name}"));
    }
    let codes: Vec<_> =
        metrics.split("{code=\"").skip(1).filter_map(|rest| rest.split('"').next()).collect();
    assert!(!codes.is_empty());
    for code in codes {
        assert_has(include_str!("../../docs/errors.md"), &format!("`{code}`"));
    }
}

#[tokio::test]
async fn status_holds_no_secret_and_is_not_for_a_rebound_name() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    for (path, elsewhere) in
        [("/", 403), ("/status", 403), ("/metrics", 200), ("/livez", 200), ("/readyz", 200)]
    {
        let reply = sidecar.admin(path).await;
        assert_eq!(reply.status, 200);
        clover.assert_no_secret_in(&reply.body);
        let rebound = sidecar.admin_request(Method::GET, path).header("host", "shop.example");
        assert_eq!(Reply::of(rebound).await.status, elsewhere, "{path}");
    }
}
