//! A running sidecar process, as its three audiences see it.

use std::sync::{Arc, Mutex};

use reqwest::{Method, RequestBuilder};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdout, Command};
use tokio::task::JoinHandle;

use super::launch::BINARY;
use super::{Browser, Launch, Output, PATIENCE, Raw, Reply, eventually, signal_process};

/// It is killed when dropped.
pub struct Sidecar {
    /// Its settings, which commands that talk to it need too.
    pub launch: Launch,
    /// The listeners' addresses.
    pub proxy: String,
    pub connect: String,
    pub admin: String,
    child: Child,
    log: Arc<Mutex<String>>,
    reader: JoinHandle<()>,
    client: reqwest::Client,
}

impl Sidecar {
    /// `command` has its standard error piped.
    pub async fn spawn(launch: Launch, mut command: Command) -> Self {
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut log = String::new();
        let listening = loop {
            let line = tokio::time::timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap();
            let line = line.unwrap_or_else(|| panic!("the sidecar ended at start-up:\n{log}"));
            log += &format!("{line}\n");
            match serde_json::from_str::<Value>(&line) {
                Ok(line) if line["message"] == "listening" => break line,
                _ => {}
            }
        };
        let log = Arc::new(Mutex::new(log));
        let written = log.clone();
        let reader = tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                *written.lock().unwrap() += &format!("{line}\n");
            }
        });
        let [proxy, connect, admin] =
            ["proxy", "connect", "admin"].map(|name| listening[name].as_str().unwrap().into());
        Self { client: launch.clover.client(), launch, proxy, connect, admin, child, log, reader }
    }
}

/// The application.
impl Sidecar {
    pub fn request(&self, method: Method, target: &str) -> RequestBuilder {
        self.client.request(method, format!("http://{}{target}", self.proxy))
    }

    pub async fn get(&self, target: &str) -> Reply {
        Reply::of(self.request(Method::GET, target)).await
    }

    pub async fn post(&self, target: &str, body: Value) -> Reply {
        Reply::of(self.request(Method::POST, target).json(&body)).await
    }

    /// Returns the token of a card.
    pub async fn card(&self, number: &str) -> Value {
        self.post("/v1/tokens", json!({"card": {"number": number}})).await.ok()["id"].clone()
    }

    pub async fn charge(&self, card: &str, idempotency_key: &str) -> Reply {
        let charge =
            self.request(Method::POST, "/v1/charges").header("idempotency-key", idempotency_key);
        Reply::of(charge.json(&json!({"amount": 450, "source": self.card(card).await}))).await
    }

    pub async fn raw(&self) -> Raw {
        Raw::connect(&self.proxy).await
    }
}

/// The merchant.
impl Sidecar {
    pub fn link(&self) -> String {
        format!("http://{}/connect", self.connect.replace("127.0.0.1", "localhost"))
    }

    pub async fn consent(&self, merchant: &str) {
        Browser::new(&self.launch.clover).consent(&self.link(), merchant).await;
    }
}

/// The operator.
impl Sidecar {
    pub fn admin_request(&self, method: Method, target: &str) -> RequestBuilder {
        self.client.request(method, format!("http://{}{target}", self.admin))
    }

    pub async fn admin(&self, target: &str) -> Reply {
        Reply::of(self.admin_request(Method::GET, target)).await
    }

    pub async fn ready(&self) {
        eventually("the sidecar is ready", async || self.admin("/readyz").await.status == 200)
            .await;
    }

    /// Runs `export` to standard output, which must succeed. The rows hold real tokens, which
    /// [`Launch::run`] would take for a leak.
    pub async fn export(&self, flags: &[&str]) -> Output {
        let is_this_release = self.launch.binary == BINARY;
        let flags = flags.iter().copied().chain(is_this_release.then_some("--stop-refreshing"));
        let output = self.launch.command(&["export", "-"]).args(flags).output().await.unwrap();
        let output = Output::from(output);
        assert_eq!(output.code, Some(0), "{output:?}");
        self.launch.clover.assert_no_secret_in(&output.stderr);
        output
    }

    /// The merchant's entry in `/status`, or null.
    pub async fn status_of(&self, merchant: &str) -> Value {
        let status = self.admin("/status").await.ok();
        status["merchants"]
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry["id"] == merchant)
            .cloned()
            .into()
    }

    /// One series, named without the prefix: `replays_total{reason="unauthorized"}`.
    pub async fn metric(&self, series: &str) -> f64 {
        let (metrics, start) =
            (self.admin("/metrics").await.body, format!("clover_sidecar_{series} "));
        let value = metrics.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("{series} is not in:\n{metrics}")).parse().unwrap()
    }

    /// Waits until a series has this value.
    pub async fn metric_is(&self, series: &str, value: u32) {
        eventually(&format!("{series} is {value}"), async || {
            self.metric(series).await == f64::from(value)
        })
        .await;
    }

    pub async fn connections_are(&self, count: u32) {
        self.metric_is("open_connections", count).await;
    }

    /// The most bytes that have been resident. Only Linux keeps that, so elsewhere it is the present size.
    pub fn peak_memory(&self) -> usize {
        let pid = self.pid().to_string();
        let kib = if cfg!(target_os = "linux") {
            let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
            status.split_once("VmHWM:").unwrap().1.to_owned()
        } else {
            let ps = std::process::Command::new("ps").args(["-o", "rss=", "-p", &pid]).output();
            String::from_utf8(ps.unwrap().stdout).unwrap()
        };
        kib.split_whitespace().next().unwrap().parse::<usize>().unwrap() * 1024
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits for a log line that holds `text`.
    pub async fn logged(&self, text: &str) -> Value {
        eventually(&format!("{text:?} is logged"), async || self.log().contains(text)).await;
        serde_json::from_str(self.log().lines().find(|line| line.contains(text)).unwrap()).unwrap()
    }

    /// Sends an empty line to the process's standard input.
    pub async fn type_line(&mut self) {
        self.child.stdin.as_mut().unwrap().write_all(b"\n").await.unwrap();
    }

    pub fn take_stdout(&mut self) -> ChildStdout {
        self.child.stdout.take().unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        signal_process(self.pid(), signal);
    }

    /// Waits for the process to end and its log to be whole. There is no code after a kill.
    pub async fn exit_code(&mut self) -> Option<i32> {
        let status = tokio::time::timeout(PATIENCE, self.child.wait()).await.unwrap().unwrap();
        eventually("the log ends", async || self.reader.is_finished()).await;
        status.code()
    }

    /// SIGTERM, which must end in exit code 0.
    pub async fn stop(self) {
        self.last_log().await;
    }

    /// Stops the sidecar, and returns its whole log.
    pub async fn last_log(mut self) -> String {
        self.signal(Signal::TERM);
        assert_eq!(self.exit_code().await, Some(0));
        self.log()
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        let log = self.log();
        if std::thread::panicking() {
            let last: Vec<_> = log.lines().rev().take(40).collect();
            eprintln!("the end of the sidecar's log:");
            return last.iter().rev().for_each(|line| eprintln!("{line}"));
        }
        self.launch.clover.assert_no_secret_in(&log);
        let has_placeholder = |rest: &str| rest.get(..1).is_some_and(|next| next != "<");
        assert!(!log.split("merchant:").skip(1).any(has_placeholder), "a placeholder is in: {log}");
        assert!(!log.contains("panicked"), "{log}");
    }
}
