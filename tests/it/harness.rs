//! What makes a scenario ten lines: a simulated Clover, the built binary, and a browser.
//!
//! Every sidecar logs at trace level, and fails its test if any secret is in that log at the end.

mod application;
mod browser;
mod interface;
mod launch;
mod raw;
mod sidecar;
mod wrapped;

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use clover_sidecar::internal::simulator::{
    Behaviour, Fault, LegacyFields, Options, Simulator, TokenKind,
};
use reqwest::header::HeaderMap;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::Value;
use tempfile::TempDir;

pub use self::application::{begin_refresh, call_with, pair_in, refresh_with, token_in};
pub use self::browser::Browser;
pub use self::interface::{CALLBACK, CASHIER, OWNER};
pub use self::launch::{Launch, Output};
pub use self::raw::{Raw, ReservedPort, Upstream};
pub use self::sidecar::Sidecar;
pub use self::wrapped::{Wrapped, signal_process, terminal};

/// Far beyond any wait that a test means, so that a busy machine fails nothing.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const ITEMS: &str = "/v3/merchants/current/items";

/// A simulator, and a directory that lasts as long.
#[derive(Clone)]
pub struct Clover {
    simulator: Arc<Simulator>,
    directory: Arc<TempDir>,
}

impl Clover {
    /// With no rate limits, and sidecars that do not pace, so that a test can call as fast as it likes.
    pub async fn start() -> Self {
        Self::with(|_| ()).await
    }

    /// [`Self::start`], with changes. If they turn `limits` on, see [`Launch::paced`].
    pub async fn with(change: impl FnOnce(&mut Options)) -> Self {
        // Some tests open thousands of connections, and a shell's usual limit is 1,024.
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        let wanted = current.map(|current| current.max(maximum.unwrap_or(u64::MAX).min(10_240)));
        setrlimit(Resource::Nofile, Rlimit { current: wanted, maximum }).unwrap();
        let mut options = Options::ephemeral();
        options.behaviour.limits = false;
        change(&mut options);
        let simulator = Arc::new(Simulator::start(options).await.unwrap());
        Self { simulator, directory: Arc::new(TempDir::new().unwrap()) }
    }

    pub fn sidecar(&self) -> Launch {
        Launch::new(self.clone())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Replaces a file in the test's directory in one step, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let (draft, path) = (self.path(&format!("{name}.draft")), self.path(name));
        std::fs::write(&draft, content).unwrap();
        std::fs::rename(draft, &path).unwrap();
        path.display().to_string()
    }

    #[track_caller]
    pub fn assert_no_secret_in(&self, text: &str) {
        for secret in self.secrets() {
            assert!(!text.contains(&secret), "the secret {secret} is in: {text}");
        }
    }

    /// A client that follows no redirect and uses no proxy.
    pub fn client(&self) -> reqwest::Client {
        let roots =
            self.ca_pem().map(|pem| reqwest::Certificate::from_pem(pem.as_bytes()).unwrap());
        let builder =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        builder.tls_certs_only(roots).timeout(2 * PATIENCE).build().unwrap()
    }
}

impl Deref for Clover {
    type Target = Simulator;

    fn deref(&self) -> &Simulator {
        &self.simulator
    }
}

/// A whole reply.
#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Reply {
    pub async fn of(request: reqwest::RequestBuilder) -> Self {
        let reply = request.send().await.unwrap();
        let (status, headers) = (reply.status().as_u16(), reply.headers().clone());
        Self { status, headers, body: reply.text().await.unwrap() }
    }

    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// The body of a 200.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        serde_json::from_str(&self.body).unwrap()
    }

    /// Checks that this is the sidecar's own error, in its documented form, and returns the message.
    #[track_caller]
    pub fn error(&self, status: u16, code: &str) -> String {
        assert_eq!((self.status, self.header("clover-sidecar-error")), (status, code), "{self:?}");
        let body: Value = serde_json::from_str(&self.body).unwrap();
        assert_eq!(
            (&body["error"]["type"], &body["error"]["code"]),
            (&"api_error".into(), &code.into())
        );
        assert_eq!(body["message"], body["error"]["message"]);
        body["message"].as_str().unwrap().into()
    }
}

/// Asks again and again until `holds`.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "it never happened that {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in: {text}");
}
