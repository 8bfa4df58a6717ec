//! A simulated Clover with a store beside it, which a test can look into, change and take away.

mod certificates;
mod cluster;
pub mod postgres_server;
mod redis_server;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Method;
use tokio::task::JoinHandle;

use self::certificates::write_certificates;
pub use self::cluster::{Cluster, NAMESPACE, SECRET};
pub use self::postgres_server::PostgresServer;
pub use self::redis_server::RedisServer;
use crate::harness::*;

pub const KEY: &str = "the-first-sealing-key-0123456789abcdef";
pub const OTHER_KEY: &str = "another-sealing-key-0123456789abcdefgh";
pub const EXCHANGE: &str = "/oauth/v2/token";
pub const REFRESH: &str = "/oauth/v2/refresh";
pub const RECOVERY: &str = "/oauth/v2/recovery";

/// The name of the one record that is no merchant's.
pub const LEDGER: &str = "0takeovers";
pub const TABLE: &str = "clover_sidecar.clover_sidecar_grants";
const HASH: &str = "clover-sidecar:grants";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Memory,
    File,
    Kubernetes,
    Redis,
    Postgres,
}

pub enum Store {
    Memory,
    File(PathBuf),
    Kubernetes(Cluster),
    Redis(RedisServer),
    Postgres(Box<PostgresServer>),
}

pub struct Stage {
    pub clover: Clover,
    pub store: Store,
}

impl Stage {
    pub async fn start(kind: Kind) -> Self {
        Self::with(kind, |_| ()).await
    }

    pub async fn with(kind: Kind, change: impl FnOnce(&mut Options)) -> Self {
        let clover = Clover::with(change).await;
        Self::beside(clover, kind).await
    }

    pub async fn beside(clover: Clover, kind: Kind) -> Self {
        clover.write("keys", KEY);
        let store = match kind {
            Kind::Memory => Store::Memory,
            Kind::File => Store::File(clover.path("grants")),
            Kind::Kubernetes => Store::Kubernetes(Cluster::start().await),
            Kind::Postgres => Store::Postgres(PostgresServer::start().await.into()),
            Kind::Redis => Store::Redis(RedisServer::start().await),
        };
        Self { clover, store }
    }

    /// The settings of one more sidecar on this store. Its keys are in the file `keys`.
    pub fn sidecar(&self) -> Launch {
        let launch =
            self.clover.sidecar().set("store.key_file", self.clover.path("keys").display());
        match &self.store {
            Store::Memory => launch,
            Store::File(path) => launch.set("store.kind", "file").set("store.path", path.display()),
            Store::Kubernetes(cluster) => in_cluster(launch, &cluster.url),
            Store::Postgres(postgres) => {
                launch.set("store.kind", "postgres").set("store.url", postgres.url())
            }
            Store::Redis(redis) => launch.set("store.kind", "redis").set("store.url", redis.url()),
        }
    }

    /// Every merchant's sealed record.
    pub fn records(&self) -> BTreeMap<String, Vec<u8>> {
        let mut records = self.everything();
        records.retain(|name, _| !name.starts_with('.'));
        records
    }

    fn everything(&self) -> BTreeMap<String, Vec<u8>> {
        let named = match &self.store {
            Store::Memory => unreachable!("it is inside the sidecar"),
            Store::File(path) => files_under(path),
            Store::Kubernetes(cluster) => cluster.data(),
            Store::Postgres(postgres) => {
                let rows = postgres.sql(
                    "SET search_path = clover_sidecar, public; \
                     SELECT merchant, translate(encode(sealed, 'base64'), E'\\n', '') FROM clover_sidecar_grants",
                );
                let rows = rows.lines().filter_map(|row| row.split_once('|'));
                return rows
                    .map(|(id, sealed)| (id.into(), BASE64_STANDARD.decode(sealed).unwrap()))
                    .collect();
            }
            Store::Redis(redis) => return redis.ask(redis::cmd("HGETALL").arg(HASH)),
        };
        let record =
            |(name, sealed): (String, _)| Some((name.strip_suffix(".grant")?.into(), sealed));
        named.into_iter().filter_map(record).collect()
    }

    /// Writes a record as an outsider would.
    pub fn put(&self, merchant: &str, sealed: &[u8]) {
        let name = format!("{merchant}.grant");
        match &self.store {
            Store::Memory => unreachable!("it is inside the sidecar"),
            Store::File(path) => {
                fs::create_dir_all(path).unwrap();
                fs::write(path.join(name), sealed).unwrap();
            }
            Store::Kubernetes(cluster) => cluster.put(&name, sealed),
            Store::Postgres(postgres) => {
                let (app, sealed) = (self.clover.app_id(), BASE64_STANDARD.encode(sealed));
                postgres.sql(&format!(
                    "INSERT INTO {TABLE} VALUES ('{app}', '{merchant}', decode('{sealed}', 'base64'), '3') \
                     ON CONFLICT (app, merchant) DO UPDATE SET sealed = excluded.sealed"
                ));
            }
            Store::Redis(redis) => {
                redis.ask(redis::cmd("HSET").arg(HASH).arg(merchant).arg(sealed))
            }
        }
    }

    /// Leaves exactly these records, as a restore would. No connection is closed.
    pub fn restore(&self, records: &BTreeMap<String, Vec<u8>>) {
        for merchant in self.records().keys().filter(|id| !records.contains_key(*id)) {
            let name = format!("{merchant}.grant");
            match &self.store {
                Store::Memory => unreachable!("it is inside the sidecar"),
                Store::File(path) => fs::remove_file(path.join(name)).unwrap(),
                Store::Kubernetes(cluster) => cluster.change(|state| {
                    state.edit("MODIFIED", |secret| {
                        secret["data"].as_object_mut().unwrap().remove(&name);
                    })
                }),
                Store::Postgres(postgres) => drop(
                    postgres.sql(&format!("DELETE FROM {TABLE} WHERE merchant = '{merchant}'")),
                ),
                Store::Redis(redis) => redis.ask(redis::cmd("HDEL").arg(HASH).arg(merchant)),
            }
        }
        records.iter().for_each(|(merchant, sealed)| self.put(merchant, sealed));
    }

    /// Keeps a Kubernetes watch from reporting changes. The other stores report no outsider's anyway.
    pub fn silence(&self) {
        if let Store::Kubernetes(cluster) = &self.store {
            cluster.change(|state| state.are_watches_stalled = true);
        }
    }

    /// [`Self::sidecar`], with or without the App Secret.
    pub fn sidecar_with(&self, has_secret: bool) -> Launch {
        if has_secret { self.sidecar() } else { self.sidecar().without_secret() }
    }

    pub async fn take_store_away(&mut self) {
        match &mut self.store {
            Store::Memory => unreachable!("it is inside the sidecar"),
            Store::File(path) => fs::rename(&path, path.with_extension("away")).unwrap(),
            Store::Kubernetes(cluster) => cluster.change(|state| state.is_away = true),
            Store::Postgres(postgres) => postgres.crash(),
            Store::Redis(redis) => redis.kill().await,
        }
    }

    pub async fn bring_store_back(&mut self) {
        match &mut self.store {
            Store::Memory => unreachable!("it is inside the sidecar"),
            Store::File(path) => fs::rename(path.with_extension("away"), &path).unwrap(),
            Store::Kubernetes(cluster) => cluster.change(|state| state.is_away = false),
            Store::Postgres(postgres) => postgres.run().await,
            Store::Redis(redis) => redis.run().await,
        }
    }

    pub fn cluster(&self) -> &Cluster {
        let Store::Kubernetes(cluster) = &self.store else { unreachable!("it is another store") };
        cluster
    }

    pub fn postgres(&mut self) -> &mut PostgresServer {
        let Store::Postgres(postgres) = &mut self.store else {
            unreachable!("it is another store")
        };
        postgres
    }

    pub fn redis(&mut self) -> &mut RedisServer {
        let Store::Redis(redis) = &mut self.store else { unreachable!("it is another store") };
        redis
    }

    /// Shows that the sidecar holds the merchant's one live refresh token: it rotates at first try.
    pub async fn assert_rotates(&self, sidecar: &Sidecar, merchant: &str) {
        let before = self.clover.counters_for(merchant);
        self.clover.expire_access_tokens(merchant);
        items(sidecar, merchant).await.ok();
        let after = self.clover.counters_for(merchant);
        assert_eq!((after.refreshes, after.recoveries), (before.refreshes + 1, before.recoveries));
    }
}

/// Gives `merchant` a refresh token as its seed.
pub fn with_seed(launch: Launch, merchant: &str, token: &str) -> Launch {
    launch.clover.write("seed", token);
    launch.config(format!("merchants: {{seeds: [{{id: {merchant}, refresh_token_file: seed}}]}}"))
}

/// Runs a scenario with and without the App Secret, side by side.
pub async fn with_and_without_secret(scenario: impl AsyncFn(bool)) {
    tokio::join!(scenario(true), scenario(false));
}

/// Uses the Secret on the API server at `url`.
pub fn in_cluster(launch: Launch, url: &str) -> Launch {
    let kubeconfig = launch.clover.write("kubeconfig", cluster::kubeconfig(url));
    launch
        .set("store.kind", "kubernetes")
        .set("store.secret_name", SECRET)
        .var("KUBECONFIG", kubeconfig)
}

pub async fn items(sidecar: &Sidecar, merchant: &str) -> Reply {
    Reply::of(sidecar.request(Method::GET, ITEMS).header("x-clover-merchant-id", merchant)).await
}

/// Sends a call whose reply is of no interest. It stays open as long as the result.
pub async fn begin_call(sidecar: &Sidecar) -> Raw {
    let mut call = sidecar.raw().await;
    call.write(format!("GET {ITEMS} HTTP/1.1\r\nhost: {}\r\n\r\n", sidecar.proxy)).await;
    call
}

/// Returns once Clover has rotated the merchant's pair and is holding back its reply.
pub async fn begin_slow_refresh(sidecar: &Sidecar, merchant: &str) -> Raw {
    let clover = &sidecar.launch.clover;
    let before = clover.counters().refreshes;
    clover.fault(Fault::on(REFRESH).hold().after_acting().once());
    clover.expire_access_tokens(merchant);
    let call = begin_call(sidecar).await;
    clover.wait_until(|counters| counters.refreshes > before).await;
    call
}

/// Returns once Clover has spent `token` for a takeover and is holding back its reply.
pub async fn begin_slow_takeover(sidecar: &Sidecar, token: &str) -> Raw {
    let clover = &sidecar.launch.clover;
    let before = clover.counters().refreshes;
    clover.fault(Fault::on(REFRESH).hold().after_acting().once());
    let caller = begin_refresh(sidecar, token).await;
    clover.wait_until(|counters| counters.refreshes > before).await;
    caller
}

/// Returns once Clover has spent a consent's code and is holding back its reply. The task ends in the
/// merchant's first page.
pub async fn begin_slow_consent(sidecar: &Sidecar, merchant: &str) -> JoinHandle<Reply> {
    let (clover, mut browser) = (&sidecar.launch.clover, Browser::new(&sidecar.launch.clover));
    let callback = browser.approve(&sidecar.link(), merchant).await;
    let before = clover.calls_to(EXCHANGE).len();
    clover.fault(Fault::on(EXCHANGE).hold().after_acting().once());
    let request = clover.client().get(callback);
    let page = tokio::spawn(async move { browser.send(request).await });
    eventually("the code is sent", async || clover.calls_to(EXCHANGE).len() > before).await;
    page
}

/// Waits for a state in `/status`, where a merchant who is not listed is `absent`. It makes no call,
/// so the sidecar has no cause to ask the store.
pub async fn state_becomes(sidecar: &Sidecar, merchant: &str, state: &str) {
    eventually(&format!("{merchant} is {state}"), async || {
        sidecar.status_of(merchant).await["state"].as_str().unwrap_or("absent") == state
    })
    .await;
}

/// Every file's name and content.
pub fn files_under(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            files.extend(files_under(&entry.path()));
        } else if entry.path().is_file()
            // A draft may have been renamed since it was listed.
            && let Ok(content) = fs::read(entry.path())
        {
            files.insert(entry.file_name().into_string().unwrap(), content);
        }
    }
    files
}
