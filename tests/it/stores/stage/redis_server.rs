//! A real `redis-server` on a free port, with the persistence settings that `docs/stores.md` asks for.

use std::path::Path;
use std::process::Stdio;

use redis::{Cmd, FromRedisValue, RedisResult};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::write_certificates;
use crate::harness::{ReservedPort, eventually};

/// It is killed when dropped.
pub struct RedisServer {
    child: Option<Box<Child>>,
    port: ReservedPort,
    directory: TempDir,
    /// With a password, it also speaks only TLS.
    password: Option<&'static str>,
    /// More of them, for the next [`Self::run`].
    pub arguments: &'static [&'static str],
}

impl RedisServer {
    pub async fn start() -> Self {
        Self::with(None).await
    }

    /// Asks for a password, over TLS under the authority in `ca.pem` in its directory.
    pub async fn guarded(password: &'static str) -> Self {
        Self::with(Some(password)).await
    }

    async fn with(password: Option<&'static str>) -> Self {
        let (port, directory) = (ReservedPort::new(), TempDir::new().unwrap());
        let mut server = Self { child: None, port, directory, password, arguments: &[] };
        write_certificates(server.directory(), "client");
        server.run().await;
        server
    }

    pub fn url(&self) -> String {
        let scheme = if self.password.is_some() { "rediss" } else { "redis" };
        format!("{scheme}://{}", self.port.address)
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Starts the process, on the port and the data that it had before.
    pub async fn run(&mut self) {
        let port = self.port.address.port();
        let listening = match self.password {
            None => format!("--port {port}"),
            Some(password) => format!(
                "--port 0 --tls-port {port} --tls-cert-file server.pem --tls-key-file server.key \
                 --tls-ca-cert-file ca.pem --tls-auth-clients no --requirepass {password}"
            ),
        };
        let child = Command::new("redis-server")
            .args(
                "--bind 127.0.0.1 --unixsocket socket --appendonly yes --appendfsync always"
                    .split(' '),
            )
            .args(listening.split(' '))
            .args(self.arguments)
            .current_dir(self.directory())
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn();
        self.child = Some(child.expect("redis-server should be on the PATH").into());
        eventually("Redis answers", async || self.try_ask::<u64>(&redis::cmd("DBSIZE")).is_ok())
            .await;
    }

    pub async fn kill(&mut self) {
        self.child.take().unwrap().kill().await.unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        let pid = self.child.as_ref().unwrap().id().unwrap();
        kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
    }

    /// Kills it, and starts it again with nothing.
    pub async fn lose_data(&mut self) {
        self.kill().await;
        self.directory = TempDir::new().unwrap();
        self.run().await;
    }

    pub fn ask<T: FromRedisValue>(&self, command: &Cmd) -> T {
        self.try_ask(command).unwrap()
    }

    fn try_ask<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let login = self.password.map(|password| format!("?pass={password}")).unwrap_or_default();
        let url = format!("unix://{}/socket{login}", self.directory().display());
        command.query(&mut redis::Client::open(url)?.get_connection()?)
    }
}
