//! The settings that a sidecar or a command starts with. They name no host but loopback.

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::atomic::{AtomicU32, Ordering};

use clover_sidecar::internal::{App, Clock, SocketUsers, Source};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::{Clover, PATIENCE, Sidecar, eventually};

pub const BINARY: &str = env!("CARGO_BIN_EXE_clover-sidecar");

static LAUNCHES: AtomicU32 = AtomicU32::new(0);

#[derive(Clone)]
#[must_use]
pub struct Launch {
    pub clover: Clover,
    pub variables: HashMap<String, String>,
    pub binary: String,
}

/// How a command ended.
#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Launch {
    pub(super) fn new(clover: Clover) -> Self {
        let socket =
            clover.path(&format!("admin-{}.sock", LAUNCHES.fetch_add(1, Ordering::Relaxed)));
        let ca_file = clover.ca_pem().map(|pem| clover.write("ca.pem", pem)).unwrap_or_default();
        Self { clover: clover.clone(), variables: HashMap::new(), binary: BINARY.into() }
            .var("CLOVER_URLS_API", clover.url())
            .var("CLOVER_URLS_AUTHORIZE", clover.url())
            .var("CLOVER_URLS_ECOMMERCE", clover.ecommerce_url())
            .var("CLOVER_URLS_TOKENIZATION", clover.tokenization_url())
            .var("CLOVER_CA_FILE", ca_file)
            .var("CLOVER_APP_ID", clover.app_id())
            .var("CLOVER_APP_SECRET", clover.app_secret())
            .set("proxy.listen", "127.0.0.1:0")
            .set("connect.listen", "127.0.0.1:0")
            .set("connect.exchanges_per_second", 1000)
            .set("admin.listen", "127.0.0.1:0")
            .set("admin.socket", socket.display())
            .set("merchants.default", clover.merchant(0))
            .set("limits.enabled", false)
            .set("log.level", "trace")
    }

    /// An empty value counts as unset.
    pub fn var(mut self, name: &str, value: impl ToString) -> Self {
        self.variables.insert(name.into(), value.to_string());
        self
    }

    /// Sets a setting, such as `proxy.read_only`, through its variable.
    pub fn set(self, key: &str, value: impl ToString) -> Self {
        let name =
            if key.starts_with("clover.") { key.into() } else { format!("clover.sidecar.{key}") };
        self.var(&name.replace('.', "_").to_uppercase(), value)
    }

    /// Writes `config.yaml` in the test's directory, and uses it.
    pub fn config(self, yaml: impl AsRef<[u8]>) -> Self {
        let path = self.clover.write("config.yaml", yaml);
        self.set("config", path)
    }

    /// Gives the sidecar a file store of its own, for a test that needs grants to be durable.
    pub fn with_store(self) -> Self {
        let name = format!("grants-{}", LAUNCHES.fetch_add(1, Ordering::Relaxed));
        let path = self.clover.path(&name);
        self.set("store.kind", "file")
            .set("store.path", path.display())
            // The temporary directory may be in memory.
            .set("store.may_forget", true)
            .set("store.key", "a-sealing-key-for-one-test-0123456789")
    }

    pub fn without_secret(self) -> Self {
        self.var("CLOVER_APP_SECRET", "")
    }

    pub fn paced(self) -> Self {
        self.set("limits.enabled", "")
    }

    /// Runs the sidecar, and waits until it is ready.
    pub async fn start(&self) -> Sidecar {
        let sidecar = self.spawn().await;
        sidecar.ready().await;
        sidecar
    }

    /// [`Self::start`], with the simulator's first merchant connected.
    pub async fn connected(&self) -> Sidecar {
        let sidecar = self.start().await;
        sidecar.consent(&self.clover.merchant(0)).await;
        sidecar
    }

    /// Runs a sidecar whose settings open no record, and waits until it says that it is not ready for that.
    pub async fn locked_out(&self) -> Sidecar {
        let sidecar = self.spawn().await;
        let is_locked_out = async || sidecar.admin("/readyz").await.body.contains("open no record");
        eventually("the sidecar is locked out", is_locked_out).await;
        sidecar
    }

    /// Runs the sidecar, and waits only until it listens.
    pub async fn spawn(&self) -> Sidecar {
        Sidecar::spawn(self.clone(), self.command(&["run"])).await
    }

    /// [`Self::start`], under a `ulimit` such as `-n 48`.
    pub async fn limited(&self, limit: &str) -> Sidecar {
        let script = format!("ulimit {limit} && exec \"$0\" run");
        let sidecar =
            Sidecar::spawn(self.clone(), self.program("/bin/sh", &["-c", &script, BINARY])).await;
        sidecar.ready().await;
        sidecar
    }

    /// Runs the sidecar inside the test, which is the only way to hold its clock.
    pub async fn in_process(&self) -> (App, Clock) {
        let (source, clock) =
            (Source { file: None, variables: self.variables.clone() }, Clock::system());
        let settings = source.settings().unwrap();
        (
            App::start(source, settings, clock.clone(), SocketUsers::OnlyOperators).await.unwrap(),
            clock,
        )
    }

    /// Runs a command to its end.
    pub async fn run(&self, arguments: &[&str]) -> Output {
        self.run_with_input(arguments, "").await
    }

    pub async fn run_with_input(&self, arguments: &[&str], input: &str) -> Output {
        let mut child = self.command(arguments).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
        let output =
            tokio::time::timeout(2 * PATIENCE, child.wait_with_output()).await.unwrap().unwrap();
        let output = Output::from(output);
        self.clover.assert_no_secret_in(&format!("{}{}", output.stdout, output.stderr));
        output
    }

    /// The built binary with these settings and no others, and all three streams piped.
    pub fn command(&self, arguments: &[&str]) -> Command {
        self.program(&self.binary, arguments)
    }

    pub fn program(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        let variables = self.variables.iter().filter(|(_, value)| !value.is_empty());
        command.args(arguments).env_clear().envs(variables).env("TMPDIR", self.clover.path(""));
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        command
    }
}

impl From<std::process::Output> for Output {
    fn from(output: std::process::Output) -> Self {
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code(), stdout, stderr }
    }
}

impl Output {
    /// Standard output, of a command that succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    /// Standard error, of a command that ended with `code`.
    #[track_caller]
    pub fn failed(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{self:?}");
        self.stderr
    }
}
