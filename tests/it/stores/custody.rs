//! A token is spent only for its owner, a 401 needs certainty, and a copy of the store is harmless.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use clover_sidecar::internal::App;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::exporting::import;
use super::replicas::with_short_tokens;
use super::sleeping::{drowsy, sleeps_again};
use super::stage::*;
use crate::harness::*;

pub fn row(merchant: &str, token: &str) -> String {
    format!("merchant_id,refresh_token\n{merchant},{token}")
}

/// Has the sidecar take a new grant over, and returns the placeholder.
pub async fn move_in(sidecar: &Sidecar, merchant: &str) -> String {
    let real = sidecar.launch.clover.issue_pair(merchant).refresh_token;
    token_in(sidecar, &refresh_with(sidecar, &real).await)
}

/// Returns the refresh token of a reply, whose tokens must both be ones that Clover issued.
#[track_caller]
fn real_token_in(clover: &Clover, reply: &Reply) -> String {
    let ((access, refresh), issued) = (pair_in(reply), clover.secrets());
    assert!(issued.contains(&access) && issued.contains(&refresh), "not Clover's: {}", reply.body);
    refresh
}

/// Stops the sidecar, so that its log is whole, and returns the warnings that have `word`.
async fn warnings_until_exit(mut sidecar: Sidecar, word: &str) -> Vec<String> {
    sidecar.signal(Signal::TERM);
    assert_eq!(sidecar.exit_code().await, Some(0));
    warnings(&sidecar, word)
}

fn warnings(sidecar: &Sidecar, word: &str) -> Vec<String> {
    let is_warning =
        |line: &str| serde_json::from_str::<Value>(line).is_ok_and(|it| it["level"] == "WARN");
    let log = sidecar.log();
    log.lines().filter(|line| line.contains(word) && is_warning(line)).map(Into::into).collect()
}

/// Repeats a request until it succeeds, and fails if it ever gets a 401.
async fn succeeds_with_no_401(request: impl AsyncFn() -> Reply) {
    eventually("the request succeeds", async || {
        let reply = request().await;
        assert_ne!(reply.status, 401, "{reply:?}");
        reply.status == 200
    })
    .await;
}

/// A sidecar inside the test, whose wall clock is fast.
struct FastReplica {
    app: App,
    clover: Clover,
}

impl FastReplica {
    async fn start(launch: Launch, seconds: i64) -> Self {
        let (app, clock) = launch.in_process().await;
        clock.jump(seconds);
        launch.run(&["wait"]).await.ok();
        Self { app, clover: launch.clover }
    }

    async fn call(&self, token: &str) -> Reply {
        Reply::of(self.clover.client().get(self.url(ITEMS)).bearer_auth(token)).await
    }

    async fn refresh(&self, token: &str) -> Reply {
        let body = json!({"client_id": self.clover.app_id(), "refresh_token": token});
        Reply::of(self.clover.client().post(self.url(REFRESH)).json(&body)).await
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.app.addresses.proxy)
    }

    async fn stop(self) {
        self.app.drain().await.unwrap();
    }
}

mod a_wrong_key {
    use super::*;

    #[tokio::test]
    async fn leaves_the_ledger_alone_when_it_gets_a_code() {
        assert_lost_takeover_survives(async |stranger, merchant| {
            stranger.exchange(&stranger.launch.clover.code(merchant).await).await
        })
        .await;
    }

    #[tokio::test]
    async fn leaves_the_ledger_alone_when_it_gets_a_refresh_token() {
        assert_lost_takeover_survives(async |stranger, merchant| {
            refresh_with(stranger, &stranger.launch.clover.issue_pair(merchant).refresh_token).await
        })
        .await;
    }

    /// The store has only the ledger when a sidecar with another key gets `request`, for another merchant.
    async fn assert_lost_takeover_survives(request: impl AsyncFnOnce(&Sidecar, &str) -> Reply) {
        let stage = Stage::start(Kind::File).await;
        let (clover, [lost, other]) = (&stage.clover, [0, 1].map(|n| stage.clover.merchant(n)));
        let sidecar = stage.sidecar().drop_in().start().await;
        let real = clover.issue_pair(&lost).refresh_token;
        clover.fault(Fault::on(REFRESH).lose_reply().once());
        clover.fault(Fault::on(RECOVERY).once());
        refresh_with(&sidecar, &real).await.error(502, "upstream_failed");
        sidecar.stop().await;
        let before = stage.records();
        assert!(before.contains_key(LEDGER) && !before.contains_key(&lost));

        clover.write("keys", OTHER_KEY);
        let stranger = stage.sidecar().drop_in().spawn().await;
        request(&stranger, &other).await;
        stranger.stop().await;
        assert!(stage.records()[LEDGER] == before[LEDGER], "the ledger was overwritten");

        clover.write("keys", KEY);
        let sidecar = stage.sidecar().drop_in().spawn().await;
        let (placeholder, _) = pair_in(&refresh_with(&sidecar, &real).await);
        assert!(placeholder.starts_with("merchant:"), "the takeover was not finished");
        call_with(&sidecar, &placeholder, ITEMS).await.ok();
    }
}

mod a_spent_token {
    use super::*;

    /// Returns a refresh token that someone else has spent, and the live one that they got for it.
    async fn spent_and_live(clover: &Clover, merchant: &str) -> (String, String) {
        let spent = clover.issue_pair(merchant).refresh_token;
        let (_, live) = pair_in(&clover.refresh(&spent).await);
        (spent, live)
    }

    #[tokio::test]
    async fn in_a_seed_is_not_recovered() {
        let stage = Stage::start(Kind::File).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let (spent, live) = spent_and_live(clover, &merchant).await;
        let sidecar = with_seed(stage.sidecar(), &merchant, &spent).start().await;
        items(&sidecar, &merchant).await.error(503, "consent_required");
        state_becomes(&sidecar, &merchant, "consent_required").await;
        sidecar.stop().await;
        assert!(clover.calls_to(RECOVERY).is_empty());
        clover.refresh(&live).await.ok();
    }

    #[tokio::test]
    async fn in_a_seed_that_was_refused_is_not_recovered_after_an_outage_either() {
        let stage = Stage::start(Kind::File).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let (spent, live) = spent_and_live(clover, &merchant).await;
        let sidecar = with_seed(stage.sidecar(), &merchant, &spent).start().await;
        state_becomes(&sidecar, &merchant, "consent_required").await;
        clover.reset_observations();
        clover.fault(Fault::on(REFRESH).status(503).once());
        eventually("the retry is repeated", async || {
            clover.calls_to(REFRESH).len() + clover.calls_to(RECOVERY).len() >= 2
        })
        .await;
        sidecar.stop().await;
        assert!(clover.calls_to(RECOVERY).is_empty());
        clover.refresh(&live).await.ok();
    }

    #[tokio::test]
    async fn in_an_import_is_said_to_be_recovered_if_its_reply_was_lost() {
        let stage = Stage::start(Kind::File).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let (spent, _) = spent_and_live(clover, &merchant).await;
        let sidecar = stage.sidecar().start().await;
        clover.fault(Fault::on(REFRESH).status(503).once());
        let file = clover.write("stale.csv", row(&merchant, &spent));
        assert_has(&sidecar.launch.run(&["import", &file]).await.ok(), "imported by recovery");
    }

    #[tokio::test]
    async fn in_an_import_is_not_recovered_however_often_it_is_given() {
        let stage = Stage::start(Kind::File).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let (spent, live) = spent_and_live(clover, &merchant).await;
        let sidecar = stage.sidecar().start().await;
        let file = clover.write("stale.csv", row(&merchant, &spent));
        for _ in 0..2 {
            let output = sidecar.launch.run(&["import", &file]).await;
            assert_has(&(output.stdout.clone() + &output.failed(1)), "--recover");
        }
        sidecar.stop().await;
        assert!(clover.calls_to(RECOVERY).is_empty());
        clover.refresh(&live).await.ok();
    }

    #[tokio::test]
    async fn in_an_import_is_recovered_once_the_operator_asks_for_that() {
        let stage = Stage::start(Kind::File).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let (spent, _) = spent_and_live(clover, &merchant).await;
        let sidecar = stage.sidecar().start().await;
        let file = clover.write("stale.csv", row(&merchant, &spent));
        sidecar.launch.run(&["import", &file]).await.failed(1);
        assert_has(&sidecar.launch.run(&["import", "--recover", &file]).await.ok(), "1 imported");
        assert_eq!(clover.counters().recoveries, 1);
        stage.assert_rotates(&sidecar, &merchant).await;
    }

    #[tokio::test]
    async fn is_never_handed_back_again() {
        let stage = Stage::start(Kind::File).await;
        let clover = &stage.clover;
        let sidecar = stage.sidecar().taking_over("all").start().await;
        for (n, whom) in ["none", &format!("[{}]", clover.merchant(2))].into_iter().enumerate() {
            sidecar.take_over("all").await;
            let placeholder = move_in(&sidecar, &clover.merchant(n)).await;
            sidecar.take_over(whom).await;
            let given = real_token_in(clover, &refresh_with(&sidecar, &placeholder).await);
            let live = real_token_in(clover, &refresh_with(&sidecar, &given).await);

            let again = refresh_with(&sidecar, &placeholder).await;
            assert_eq!(again.status, 503, "{again:?}");
            clover.assert_no_secret_in(&again.body);
            clover.refresh(&live).await.ok();
        }
    }
}

mod an_export {
    use super::*;

    async fn export(sidecar: &Sidecar, merchant: &str, flags: &[&str]) -> Output {
        let arguments = ["export", "-", "--stop-refreshing", "--merchant", merchant];
        sidecar.launch.command(&arguments).args(flags).output().await.unwrap().into()
    }

    #[tokio::test]
    async fn is_repeated_only_on_request_and_then_imports_with_its_stderr() {
        let stage = Stage::start(Kind::File).await;
        let (sidecar, merchant) = (stage.sidecar().connected().await, stage.clover.merchant(0));
        let first = export(&sidecar, &merchant, &[]).await.ok();

        let second = export(&sidecar, &merchant, &[]).await;
        assert!(second.stdout.is_empty(), "the second export gave a row");
        assert_has(&second.failed(1), "--again");
        assert_eq!(export(&sidecar, &merchant, &["--again"]).await.ok(), first);

        let script = r#""$0" export - --stop-refreshing --again 2>&1"#;
        let mut shell = sidecar.launch.program("/bin/sh", &["-c", script, &sidecar.launch.binary]);
        let captured = Output::from(shell.output().await.unwrap()).ok();
        assert_has(&import(&sidecar, &captured).await, "1 imported");
        stage.assert_rotates(&sidecar, &merchant).await;
    }

    #[tokio::test]
    async fn keeps_the_merchant_out_until_an_import() {
        let stage = Stage::start(Kind::File).await;
        let (sidecar, merchant) =
            (stage.sidecar().drop_in().start().await, stage.clover.merchant(0));
        let latest = export_and_refresh(&sidecar, &merchant).await;
        assert_has(&import(&sidecar, &row(&merchant, &latest)).await, "1 imported");
        assert_eq!(sidecar.status_of(&merchant).await["state"], "connected");
        let placeholder = sidecar.launch.run(&["placeholder", &merchant]).await.ok();
        stage.clover.expire_access_tokens(&merchant);
        call_with(&sidecar, placeholder.trim(), ITEMS).await.ok();
    }

    #[tokio::test]
    async fn keeps_the_merchant_out_until_a_consent() {
        let stage = Stage::start(Kind::File).await;
        let (sidecar, merchant) =
            (stage.sidecar().drop_in().start().await, stage.clover.merchant(0));
        export_and_refresh(&sidecar, &merchant).await;
        let placeholder = sidecar.connect_app(&merchant).await;
        assert_eq!(sidecar.status_of(&merchant).await["state"], "connected");
        stage.clover.expire_access_tokens(&merchant);
        call_with(&sidecar, &placeholder, ITEMS).await.ok();
    }

    #[tokio::test]
    async fn gives_its_placeholder_no_401_once_the_application_has_refreshed() {
        let stage = Stage::with(Kind::File, |it| it.behaviour.old_access_survives = false).await;
        let (sidecar, merchant) =
            (stage.sidecar().drop_in().start().await, stage.clover.merchant(0));
        export_and_refresh(&sidecar, &merchant).await;
        let placeholder = sidecar.launch.run(&["placeholder", &merchant]).await.ok();
        call_with(&sidecar, placeholder.trim(), ITEMS).await.error(503, "token_unavailable");
    }

    /// Exports the merchant, refreshes as the application then would, and returns its latest token.
    async fn export_and_refresh(sidecar: &Sidecar, merchant: &str) -> String {
        move_in(sidecar, merchant).await;
        let row: Value = serde_json::from_str(&export(sidecar, merchant, &[]).await.ok()).unwrap();
        let mut token = row["refresh_token"].as_str().unwrap().to_owned();
        for _ in 0..3 {
            token = real_token_in(&sidecar.launch.clover, &refresh_with(sidecar, &token).await);
            assert_eq!(sidecar.status_of(merchant).await["state"], "exported");
        }
        let again = export(sidecar, merchant, &["--again"]).await;
        assert!(again.stdout.is_empty(), "a row has a token that was seen being spent");
        again.failed(1);
        token
    }
}

mod a_fast_clock {
    use super::*;

    /// How long Clover holds its reply back while the fast replica may act. A replica that rightly
    /// waits shows no sign of it, so there is no event to wait for.
    const CHANCE_TO_ACT: Duration = Duration::from_secs(2);

    #[tokio::test]
    #[ignore = "needs postgresql"]
    async fn does_not_make_a_hand_back_beat_a_later_takeover() {
        let stage = Stage::start(Kind::Postgres).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let launch = || stage.sidecar().without_secret().drop_in();
        let fast = FastReplica::start(launch(), 300).await;
        let (first, _) = pair_in(&fast.refresh(&clover.issue_pair(&merchant).refresh_token).await);
        fast.stop().await;
        let fast = FastReplica::start(launch().set("proxy.take_over", "none"), 300).await;
        let given = real_token_in(clover, &fast.refresh(&first).await);
        fast.stop().await;

        let (taker, other) = (launch().start().await, launch().start().await);
        let (placeholder, _) = pair_in(&refresh_with(&taker, &given).await);
        assert!(placeholder.starts_with("merchant:"), "the hand-back beat the later takeover");
        let assert_serves = async |sidecar: &Sidecar| {
            clover.expire_access_tokens(&merchant);
            call_with(sidecar, &placeholder, ITEMS).await.ok();
            assert_eq!(sidecar.status_of(&merchant).await["state"], "connected");
        };
        assert_serves(&taker).await;
        assert_serves(&other).await;
        tokio::join!(taker.stop(), other.stop());
        assert_serves(&launch().start().await).await;
    }

    #[tokio::test]
    #[ignore = "needs postgresql"]
    async fn causes_no_401_while_another_replicas_refresh_is_slow() {
        let stage = Stage::start(Kind::Postgres).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let launch = || stage.sidecar().without_secret().drop_in();
        let (holder, fast) = (launch().start().await, FastReplica::start(launch(), 35).await);
        let placeholder = move_in(&holder, &merchant).await;
        fast.call(&placeholder).await.ok();

        clover.fault(Fault::on(REFRESH).hold().after_acting().once());
        clover.expire_access_tokens(&merchant);
        let on_holder = async || call_with(&holder, &placeholder, ITEMS).await;
        let on_fast = async || fast.call(&placeholder).await;
        tokio::join!(succeeds_with_no_401(&on_holder), async {
            clover.wait_until(|counters| counters.refreshes == 2).await;
            tokio::join!(succeeds_with_no_401(&on_fast), release_soon(clover));
        });
        assert_grant_lives(&stage, holder, fast, &placeholder).await;
    }

    #[tokio::test]
    #[ignore = "needs postgresql"]
    async fn causes_no_401_while_another_replicas_takeover_is_slow() {
        let stage = Stage::start(Kind::Postgres).await;
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        let launch = || stage.sidecar().without_secret().drop_in();
        let (holder, fast) = (launch().start().await, FastReplica::start(launch(), 35).await);
        let real = clover.issue_pair(&merchant).refresh_token;

        let mut caller = begin_slow_takeover(&holder, &real).await;
        tokio::join!(
            succeeds_with_no_401(async || fast.refresh(&real).await),
            release_soon(clover)
        );
        let placeholder = token_in(&holder, &caller.reply().await);
        assert_eq!(pair_in(&fast.refresh(&real).await).0, placeholder);
        assert_grant_lives(&stage, holder, fast, &placeholder).await;
    }

    async fn release_soon(clover: &Clover) {
        tokio::time::sleep(CHANCE_TO_ACT).await;
        clover.release();
    }

    /// Shows that the store has the live refresh token, once both replicas have stopped.
    async fn assert_grant_lives(stage: &Stage, holder: Sidecar, fast: FastReplica, token: &str) {
        tokio::join!(holder.stop(), fast.stop());
        stage.clover.expire_access_tokens(&stage.clover.merchant(0));
        let sidecar = stage.sidecar().without_secret().drop_in().start().await;
        call_with(&sidecar, token, ITEMS).await.ok();
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn a_restore_while_two_replicas_sleep_causes_no_401() {
    let stage = Stage::start(Kind::Postgres).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    let launch = || drowsy(&stage).without_secret().drop_in();
    let (ahead, behind) = (launch().start().await, launch().start().await);
    let placeholder = move_in(&behind, &merchant).await;
    sleeps_again(&behind).await;
    let dump = stage.records();
    clover.expire_access_tokens(&merchant);
    call_with(&ahead, &placeholder, ITEMS).await.ok();
    sleeps_again(&ahead).await;
    stage.restore(&dump);

    let reply = call_with(&behind, &placeholder, ITEMS).await;
    assert_eq!(reply.status, 503, "{reply:?}");
    for replica in [&ahead, &behind] {
        succeeds_with_no_401(async || call_with(replica, &placeholder, ITEMS).await).await;
    }
    clover.expire_access_tokens(&merchant);
    succeeds_with_no_401(async || call_with(&behind, &placeholder, ITEMS).await).await;
}

mod a_code_whose_owner_is_unknown {
    use super::*;

    #[tokio::test]
    async fn gets_clovers_reply_when_the_look_up_is_refused() {
        let stage = Stage::start(Kind::File).await;
        stage.clover.configure(|behaviour| behaviour.denied = vec!["merchant".into()]);
        assert_application_gets_the_tokens(&stage).await;
    }

    #[tokio::test]
    async fn gets_clovers_reply_when_the_look_up_fails() {
        let stage = Stage::start(Kind::File).await;
        stage.clover.fault(Fault::on("/v3/merchants/current"));
        assert_application_gets_the_tokens(&stage).await;
    }

    async fn assert_application_gets_the_tokens(stage: &Stage) {
        let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
        clover.configure(|behaviour| behaviour.jwt = false);
        let sidecar = stage.sidecar().drop_in().start().await;
        let reply = sidecar.exchange(&clover.code(&merchant).await).await;
        let (access, refresh) = pair_in(&reply);
        assert!(reply.headers.contains_key("x-clover-request-id"), "{reply:?}");
        call_with(&sidecar, &access, &format!("/v3/merchants/{merchant}/items")).await.ok();

        // The pair is the application's, so the sidecar must not keep it when Clover answers at last.
        clover.clear_faults();
        sidecar.stop().await;
        assert!(!stage.records().contains_key(&merchant));
        clover.refresh(&refresh).await.ok();
    }
}

mod a_command_with_no_sidecar {
    use super::*;

    #[tokio::test]
    #[ignore = "needs postgresql"]
    async fn reads_only_one_record_for_a_placeholder() {
        let (mut stage, placeholder) = with_three_merchants().await;
        let [asked, others @ ..] = [0, 1, 2].map(|n| stage.clover.merchant(n));
        let received = add_link(&mut stage, Duration::ZERO).await;
        let printed = stage.sidecar().drop_in().run(&["placeholder", &asked]).await.ok();
        assert_eq!(printed.trim(), placeholder);

        let (received, records) = (received.lock().unwrap(), stage.records());
        assert!(contains(&received, &records[&asked]), "the link has not seen the record");
        for other in others {
            let is_read =
                contains(&received, other.as_bytes()) || contains(&received, &records[&other]);
            assert!(!is_read, "the row of {other} was read");
        }
    }

    #[tokio::test]
    #[ignore = "needs postgresql"]
    async fn reads_each_record_once_for_the_status() {
        let (mut stage, _) = with_three_merchants().await;
        let received = add_link(&mut stage, Duration::ZERO).await;
        stage.sidecar().drop_in().run(&["status"]).await.ok();
        let (received, record) =
            (received.lock().unwrap(), &stage.records()[&stage.clover.merchant(0)]);

        assert_eq!(received.windows(record.len()).filter(|it| it == record).count(), 1);
    }

    #[tokio::test]
    #[ignore = "needs postgresql"]
    async fn waits_for_a_slow_listing() {
        let (mut stage, _) = with_three_merchants().await;
        // These rows are no merchant's, but they make a listing as long as a large fleet's. It is read
        // in thirty pages, each of which takes a round trip.
        let app = stage.clover.app_id().to_owned();
        stage.postgres().sql(&format!(
            "INSERT INTO {TABLE} SELECT '{app}', 'filler #' || n, '' FROM generate_series(1, 15000) n"
        ));
        add_link(&mut stage, Duration::from_millis(250)).await;
        let printed = stage.sidecar().drop_in().run(&["status"]).await.ok();
        (0..3).for_each(|n| assert_has(&printed, &stage.clover.merchant(n)));
    }

    /// Also returns the first merchant's placeholder.
    async fn with_three_merchants() -> (Stage, String) {
        let stage = Stage::start(Kind::Postgres).await;
        let sidecar = stage.sidecar().drop_in().start().await;
        let placeholder = sidecar.connect_app(&stage.clover.merchant(0)).await;
        for n in [1, 2] {
            sidecar.connect_app(&stage.clover.merchant(n)).await;
        }
        sidecar.stop().await;
        (stage, placeholder)
    }

    /// Puts a link with this round-trip time in front of Postgres, and returns all that the server sends.
    async fn add_link(stage: &mut Stage, latency: Duration) -> Arc<Mutex<Vec<u8>>> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (server, received) = (stage.postgres().address(), Arc::default());
        stage.postgres().relay = Some(listener.local_addr().unwrap());
        stage.postgres().parameters = "sslmode=disable".into();
        let noted = Arc::clone(&received);
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, server, latency, Arc::clone(&noted)));
            }
        });
        received
    }

    async fn relay(
        client: TcpStream,
        server: SocketAddr,
        latency: Duration,
        received: Arc<Mutex<Vec<u8>>>,
    ) {
        let (mut from_client, mut to_client) = client.into_split();
        let (mut from_server, mut to_server) =
            TcpStream::connect(server).await.unwrap().into_split();
        tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
        let (depart, mut in_transit) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
        tokio::spawn(async move {
            while let Some((arrival, bytes)) = in_transit.recv().await {
                tokio::time::sleep_until(arrival).await;
                to_client.write_all(&bytes).await?;
            }
            std::io::Result::Ok(())
        });
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from_server.read(&mut buffer).await {
            received.lock().unwrap().extend(&buffer[..length]);
            if depart.send((Instant::now() + latency, buffer[..length].to_vec())).is_err() {
                return;
            }
        }
    }

    fn contains(bytes: &[u8], part: &[u8]) -> bool {
        bytes.windows(part.len()).any(|window| window == part)
    }
}

#[tokio::test]
async fn placeholders_that_reach_a_sidecar_with_no_store_cause_one_warning() {
    let clover = Clover::start().await;
    let ahead = clover.sidecar().with_store().drop_in().start().await;
    let rolled_back = clover.sidecar().taking_over("none").start().await;
    for n in 0..3 {
        let placeholder = move_in(&ahead, &clover.merchant(n)).await;
        for _ in 0..3 {
            assert_eq!(call_with(&rolled_back, &placeholder, ITEMS).await.status, 503);
            assert_eq!(refresh_with(&rolled_back, &placeholder).await.status, 503);
        }
    }
    let warnings = warnings_until_exit(rolled_back, "CLOVER_SIDECAR_STORE_URL").await;
    assert_eq!(warnings.len(), 1, "{warnings:?}");
}

#[tokio::test]
async fn a_client_secret_that_the_sidecar_lacks_causes_one_warning_at_the_first_request() {
    for (paths, expected) in
        [(&[][..], 0), (&[EXCHANGE], 1), (&[REFRESH], 1), (&[EXCHANGE, REFRESH, EXCHANGE], 1)]
    {
        let clover = Clover::start().await;
        let sidecar = clover.sidecar().with_store().without_secret().drop_in().start().await;
        let merchant = clover.merchant(0);
        move_in(&sidecar, &clover.merchant(1)).await;
        for &path in paths {
            let mut body = match path {
                EXCHANGE => json!({"code": clover.code(&merchant).await}),
                _ => json!({"refresh_token": clover.issue_pair(&merchant).refresh_token}),
            };
            body["client_id"] = clover.app_id().into();
            body["client_secret"] = clover.app_secret().into();
            sidecar.post(path, body).await.ok();
        }
        let warnings = warnings_until_exit(sidecar, "CLOVER_APP_SECRET").await;
        assert_eq!(warnings.len(), expected, "after {paths:?}: {warnings:?}");
        clover.assert_no_secret_in(&warnings.concat());
    }
}

on!(a_sidecar_refreshes_ahead_only_for_merchants_that_it_has_served_or_connected: file, postgres);
async fn a_sidecar_refreshes_ahead_only_for_merchants_that_it_has_served_or_connected(kind: Kind) {
    let stage = with_short_tokens(kind).await;
    let (clover, [inherited, own]) = (&stage.clover, [0, 1].map(|n| stage.clover.merchant(n)));
    let is_refreshed_twice_more = async |merchant: &str| {
        let enough = clover.counters_for(merchant).refreshes + 2;
        eventually("it is refreshed", async || clover.counters_for(merchant).refreshes >= enough)
            .await;
    };
    let first = stage.sidecar().connected().await;
    items(&first, &inherited).await.ok();
    is_refreshed_twice_more(&inherited).await;
    first.stop().await;
    let calls = clover.counters_for(&inherited).calls;

    // The second sidecar's own merchant measures the time in which the other's token runs out.
    let second = stage.sidecar().start().await;
    second.consent(&own).await;
    is_refreshed_twice_more(&own).await;
    assert_eq!(clover.counters_for(&inherited).calls, calls, "it spent an unused merchant's token");

    items(&second, &inherited).await.ok();
    is_refreshed_twice_more(&inherited).await;
}

#[tokio::test]
async fn a_recovery_that_no_lost_reply_explains_names_a_staging_copy() {
    let stage = Stage::start(Kind::File).await;
    let (clover, merchant) = (&stage.clover, stage.clover.merchant(0));
    let production = stage.sidecar().connected().await;
    clover.fault(Fault::on(REFRESH).lose_reply().once());
    clover.expire_access_tokens(&merchant);
    items(&production, &merchant).await.ok();
    assert_eq!(clover.counters().recoveries, 1);
    assert!(!production.launch.run(&["status"]).await.ok().contains("staging"));
    assert_eq!(warnings(&production, "staging"), [""; 0]);

    let copy = Stage { clover: clover.clone(), store: Store::File(clover.path("copy")) };
    stage.records().iter().for_each(|(name, sealed)| copy.put(name, sealed));
    let staging = copy.sidecar().start().await;
    copy.assert_rotates(&staging, &merchant).await;
    staging.stop().await;

    items(&production, &merchant).await.ok();
    assert_eq!(clover.counters().recoveries, 2);
    assert_has(&production.launch.run(&["status"]).await.ok(), "staging");
    assert_eq!(production.metric("spent_elsewhere_total").await, 1.0);
    assert_eq!(warnings_until_exit(production, "staging").await.len(), 1);
}

mod a_jwt_placeholder {
    use super::*;

    fn launch(stage: &Stage, is_jwt: bool) -> Launch {
        stage.sidecar().taking_over("all").set("proxy.jwt_placeholders", is_jwt)
    }

    /// Returns the claims of a token, which must have a JWT's shape.
    #[track_caller]
    fn claims_in(token: &str) -> Value {
        let decode = |part| BASE64_URL_SAFE_NO_PAD.decode(part).expect(token);
        let parts = Vec::from_iter(token.split('.').map(decode));
        assert!(parts.len() == 3 && !token.contains(':'), "{token}");
        serde_json::from_slice(&parts[1]).unwrap()
    }

    /// Moves the first two merchants in, and returns each one's placeholder in both shapes.
    async fn both_shapes(stage: &Stage) -> [[String; 2]; 2] {
        let sidecar = launch(stage, false).start().await;
        let first = move_in(&sidecar, &stage.clover.merchant(0)).await;
        let second = move_in(&sidecar, &stage.clover.merchant(1)).await;
        sidecar.stop().await;
        let sidecar = launch(stage, true).start().await;
        let with_jwt = async |plain: String| {
            let jwt = token_in(&sidecar, &refresh_with(&sidecar, &plain).await);
            assert!(plain.starts_with("merchant:") && claims_in(&jwt).is_object());
            [plain, jwt]
        };
        let shapes = [with_jwt(first).await, with_jwt(second).await];
        sidecar.stop().await;
        shapes
    }

    #[track_caller]
    fn assert_none_reached(clover: &Clover, tokens: &[String]) {
        let journal = format!("{:?}", clover.journal());
        for token in tokens {
            assert!(!journal.contains(token), "{token} reached Clover");
        }
    }

    #[tokio::test]
    async fn names_its_merchant_and_its_expiry() {
        let stage = Stage::start(Kind::File).await;
        let (sidecar, merchant) = (launch(&stage, true).start().await, stage.clover.merchant(0));
        let exchanged = sidecar.exchange(&stage.clover.code(&merchant).await).await;
        let refreshed = refresh_with(&sidecar, &pair_in(&exchanged).1).await;
        for reply in [exchanged, refreshed] {
            stage.clover.assert_no_secret_in(&reply.body);
            for token in <[String; 2]>::from(pair_in(&reply)) {
                let claims = claims_in(&token);
                assert_eq!(claims["merchant_uuid"], merchant);
                assert!(claims["exp"].is_u64());
                assert_eq!(claims["exp"], reply.ok()["access_token_expiration"]);
            }
        }
        let printed = sidecar.launch.run(&["placeholder", &merchant]).await.ok();
        assert_eq!(claims_in(printed.trim())["merchant_uuid"], merchant);
        call_with(&sidecar, printed.trim(), ITEMS).await.ok();
    }

    #[tokio::test]
    async fn and_a_plain_one_both_work_whatever_the_setting_is() {
        for is_jwt in [false, true] {
            let stage = Stage::start(Kind::File).await;
            let (clover, shapes) = (&stage.clover, both_shapes(&stage).await);
            let sidecar = launch(&stage, is_jwt).start().await;
            for (n, tokens) in shapes.iter().enumerate() {
                for token in tokens {
                    let shop = call_with(&sidecar, token, "/v3/merchants/current").await.ok();
                    assert_eq!(shop["id"], clover.merchant(n));
                    let renewed = token_in(&sidecar, &refresh_with(&sidecar, token).await);
                    assert_eq!(renewed.starts_with("merchant:"), !is_jwt, "{renewed}");
                }
            }
            sidecar.take_over("none").await;
            let [[plain, _], [_, jwt]] = &shapes;
            for token in [plain, jwt] {
                let given = real_token_in(clover, &refresh_with(&sidecar, token).await);
                clover.refresh(&given).await.ok();
            }
            assert_none_reached(clover, shapes.as_flattened());
        }
    }

    #[tokio::test]
    async fn that_was_revoked_gets_401_whatever_the_setting_is() {
        for is_jwt in [false, true] {
            let stage = Stage::start(Kind::File).await;
            let [revoked, _] = both_shapes(&stage).await;
            let sidecar = launch(&stage, is_jwt).start().await;
            sidecar.launch.run(&["placeholder", &stage.clover.merchant(0), "--new"]).await.ok();
            for token in &revoked {
                call_with(&sidecar, token, ITEMS).await.error(401, "unauthorized");
                refresh_with(&sidecar, token).await.error(401, "unauthorized");
            }
            assert_none_reached(&stage.clover, &revoked);
        }
    }

    #[tokio::test]
    async fn is_refused_as_the_token_of_an_import() {
        let stage = Stage::start(Kind::File).await;
        let ([tokens, _], merchant) = (both_shapes(&stage).await, stage.clover.merchant(0));
        // This store lacks the merchant, so only the token's shape can show what it is.
        let elsewhere = stage.clover.sidecar().with_store().start().await;
        for token in &tokens {
            for column in ["refresh_token", "legacy_token"] {
                let rows = format!("merchant_id,{column}\n{merchant},{token}");
                elsewhere.launch.run_with_input(&["import", "-"], &rows).await.failed(1);
            }
        }
        assert_none_reached(&stage.clover, &tokens);
    }
}

#[tokio::test]
async fn status_shows_no_move_to_an_application_that_has_never_had_one() {
    let clover = Clover::start().await;
    let sidecar = clover.sidecar().with_store().drop_in().start().await;
    let empty = sidecar.launch.run(&["status"]).await.ok();
    call_with(&sidecar, &sidecar.connect_app(&clover.merchant(0)).await, ITEMS).await.ok();
    let in_use = sidecar.launch.run(&["status"]).await.ok();
    assert_has(&in_use, &clover.merchant(0));
    for printed in [empty, in_use] {
        assert!(
            !printed.contains("Taking over") && !printed.contains("Passed through"),
            "{printed}"
        );
    }
}

#[tokio::test]
async fn an_outage_at_clover_gives_no_401_for_a_live_token_while_some_merchants_are_listed() {
    let clover = Clover::start().await;
    let list = format!("[{}]", clover.merchant(0));
    let sidecar = clover.sidecar().with_store().taking_over(&list).start().await;
    for merchant in [0, 1].map(|n| clover.merchant(n)) {
        let token = clover.issue_pair(&merchant).refresh_token;
        clover.fault(Fault::on(REFRESH).status(503).once());
        assert_eq!(refresh_with(&sidecar, &token).await.status, 503);
        refresh_with(&sidecar, &token).await.ok();
    }
}

#[tokio::test]
async fn an_import_does_not_recover_a_token_that_has_passed_through_since_its_reply_was_lost() {
    let clover = Clover::start().await;
    let (sidecar, merchant) =
        (clover.sidecar().with_store().taking_over("none").start().await, clover.merchant(0));
    let token = clover.issue_pair(&merchant).refresh_token;
    let rows = row(&merchant, &token);
    clover.fault(Fault::on(REFRESH).status(503).once());
    sidecar.launch.run_with_input(&["import", "-"], &rows).await.failed(1);
    let live = real_token_in(&clover, &refresh_with(&sidecar, &token).await);
    sidecar.launch.run_with_input(&["import", "-"], &rows).await.failed(1);
    clover.refresh(&live).await.ok();
}

#[tokio::test]
async fn a_migrated_pair_is_kept_for_the_owner_that_clover_named_for_the_legacy_token() {
    let clover = Clover::with(|options| options.behaviour.jwt = false).await;
    let (sidecar, merchant) =
        (clover.sidecar().with_store().drop_in().start().await, clover.merchant(0));
    let (id, code) = (clover.app_id(), clover.code_from("/oauth/authorize?", &merchant).await);
    const MIGRATION: &str = "/oauth/token/migrate_v2";
    clover.fault(Fault::on(MIGRATION).hold().once());
    let exchange = format!("/oauth/token?client_id={id}&code={code}");
    let (reply, ()) = tokio::join!(sidecar.get(&exchange), async {
        clover.wait_for(|call| call.is_under(MIGRATION)).await;
        clover.fault(Fault::on("/v3/merchants/current"));
        clover.release();
    });
    assert_has(&token_in(&sidecar, &reply), &format!("merchant:{merchant}:"));
}
