//! `connect`, `status` and `disconnect`, and who may use them.

use reqwest::Method;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout};
use tokio::time::timeout;

use super::stage::*;
use crate::harness::*;

/// A `connect` command that has printed its two links.
struct Connecting {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    link: String,
    clover_url: String,
}

impl Connecting {
    async fn start(sidecar: &Sidecar, arguments: &[&str]) -> Self {
        let mut child =
            sidecar.launch.command(&[&["connect"], arguments].concat()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut next_url = async || loop {
            let line = timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap().unwrap();
            if line.trim().starts_with("http") {
                break line.trim().to_owned();
            }
        };
        let (link, clover_url) = (next_url().await, next_url().await);
        Self { child, lines, link, clover_url }
    }

    async fn paste(&mut self, text: &str) {
        let input = self.child.stdin.as_mut().unwrap();
        input.write_all(format!("\n  {text} \r\n").as_bytes()).await.unwrap();
    }

    /// The exit code, and all that it printed after the links.
    async fn end(mut self) -> (Option<i32>, String) {
        let output = timeout(PATIENCE, self.child.wait_with_output()).await.unwrap().unwrap();
        let mut text = String::from_utf8(output.stderr).unwrap();
        while let Some(line) = self.lines.next_line().await.unwrap() {
            text += &line;
        }
        (output.status.code(), text)
    }
}

fn connected(merchant: &str) -> (Option<i32>, String) {
    (Some(0), format!("Merchant {merchant} is connected."))
}

#[tokio::test]
async fn connect_waits_for_a_browser_and_for_the_merchant_it_was_given() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().connected().await;
    let [other, wanted] = [1, 2].map(|n| clover.merchant(n));
    let anyone = Connecting::start(&sidecar, &[]).await;
    let particular = Connecting::start(&sidecar, &["--merchant", &wanted]).await;
    assert_eq!(particular.link, format!("{}?merchant_id={wanted}&replace=1", sidecar.link()));

    Browser::new(&clover).consent(&anyone.link, &other).await;
    assert_eq!(anyone.end().await, connected(&other));
    Browser::new(&clover).consent(&particular.link, &wanted).await;
    assert_eq!(particular.end().await, connected(&wanted));
}

#[tokio::test]
async fn connect_takes_the_address_pasted_back_in_every_flow() {
    for flow in ["code", "pkce", "implicit"] {
        let stage = Stage::start(Kind::File).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let site = format!("http://{}", ReservedPort::new().address);
        let launch = stage.sidecar().set("clover.flow", flow).set("connect.public_url", &site);
        let sidecar = launch.start().await;
        let mut connect = Connecting::start(&sidecar, &[]).await;
        let address = Browser::new(clover).approve_at_clover(&connect.clover_url, &merchant).await;
        assert!(address.starts_with(&site));
        connect.paste(&address).await;
        assert_eq!(connect.end().await, connected(&merchant), "{flow}");
        assert_eq!(clover.counters().migrations, u64::from(flow == "implicit"));
        stage.assert_rotates(&sidecar, &merchant).await;
    }
}

#[tokio::test]
async fn connect_refuses_half_an_address_or_another_attempts() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().start().await;
    let foreign = Browser::new(&clover).approve(&sidecar.link(), &clover.merchant(0)).await;
    let half = foreign.split_once('?').unwrap().0;
    for (address, reason) in
        [(half, "paste the whole of it"), (&foreign, "belongs to another attempt")]
    {
        let mut connect = Connecting::start(&sidecar, &[]).await;
        connect.paste(address).await;
        let (code, text) = connect.end().await;
        assert_eq!(code, Some(1));
        assert_has(&text, reason);
        clover.assert_no_secret_in(&text);
    }
    assert!(clover.calls_to("/oauth/v2/token").is_empty());
}

#[tokio::test]
async fn status_lists_those_who_need_attention_first_as_a_table_or_as_json() {
    let stage = Stage::start(Kind::File).await;
    let (launch, [sound, lapsed]) = (stage.sidecar(), [0, 1].map(|n| stage.clover.merchant(n)));
    let sidecar = launch.start().await;
    assert_has(&launch.run(&["status"]).await.ok(), &format!("Connect one at {}", sidecar.link()));
    sidecar.consent(&sound).await;
    sidecar.consent(&lapsed).await;
    stage.clover.uninstall(&lapsed);
    items(&sidecar, &lapsed).await.error(503, "consent_required");

    let table = launch.run(&["status"]).await.ok();
    let lines: Vec<_> = table.lines().collect();
    assert!(lines[0].ends_with("file store: ready") && lines.len() == 7, "{table}");
    assert!(lines[3].starts_with(&format!("{lapsed}  consent_required")), "{table}");
    assert_has(lines[3], "Clover refused");
    assert!(
        lines[4].starts_with(&format!("{sound}  connected")) && lines[4].contains(" min"),
        "{table}"
    );

    let status: Value =
        serde_json::from_str(&launch.run(&["status", "--json"]).await.ok()).unwrap();
    assert_eq!((&status["store"], &status["store_up"]), (&json!("file"), &json!(true)));
    assert_eq!(
        status["merchants"],
        json!([sidecar.status_of(&lapsed).await, sidecar.status_of(&sound).await])
    );
}

#[tokio::test]
async fn disconnect_removes_one_merchant_and_says_when_that_is_not_stored_yet() {
    let mut stage = Stage::start(Kind::File).await;
    let (sidecar, [first, second]) =
        (stage.sidecar().connected().await, [0, 1].map(|n| stage.clover.merchant(n)));
    let disconnect = async |merchant: &str| sidecar.launch.run(&["disconnect", merchant]).await;
    sidecar.consent(&second).await;
    assert_eq!(disconnect(&first).await.ok(), format!("Merchant {first} is disconnected.\n"));
    assert_has(&disconnect(&first).await.failed(1), "not connected");
    items(&sidecar, &first).await.error(503, "not_connected");
    items(&sidecar, &second).await.ok();

    stage.take_store_away().await;
    assert_has(&disconnect(&second).await.failed(1), "not stored yet");
    items(&sidecar, &second).await.error(503, "not_connected");
    stage.bring_store_back().await;
    sidecar.stop().await;
    items(&stage.sidecar().start().await, &second).await.error(503, "not_connected");
}

#[tokio::test]
async fn the_admin_port_cannot_change_a_grant() {
    let clover = Clover::start().await;
    let (sidecar, [known, new]) =
        (clover.sidecar().connected().await, [0, 1].map(|n| clover.merchant(n)));
    let seed = json!({"refresh_token": clover.issue_pair(&new).refresh_token});
    for command in [
        json!({"disconnect": {"merchant": known}}),
        json!({"import": {"merchant": new, "seed": seed}}),
        json!({"begin": {"merchant": null}}),
    ] {
        let request = sidecar.admin_request(Method::POST, "/commands").json(&command);
        assert_eq!(Reply::of(request).await.status, 404);
    }
    // As from another container: the port is in reach, and the socket is not.
    let outside = clover.sidecar().set("admin.listen", &sidecar.admin);
    assert_has(&outside.run(&["status"]).await.ok(), &known);
    assert_has(&outside.run(&["disconnect", &known]).await.failed(1), "no sidecar answers");
    sidecar.get(ITEMS).await.ok();
    assert!(clover.calls_to(REFRESH).is_empty());
}
