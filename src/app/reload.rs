//! Takes up changed settings without a restart, which in memory mode would cost every grant.
//!
//! Files are looked at by name every few seconds. That follows the kubelet's symlink swap, an
//! editor's rename and a network mount alike.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::time::sleep;

use crate::admin::{Core, ReloadRequest};
use crate::config::{Config, Source};
use crate::telemetry;
use crate::util::{BoxError, run_blocking};

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// A file that is still being written could read as valid, with its allow list missing.
const SETTLE_TIME: Duration = Duration::from_millis(200);
/// The labels of `reloads_total`.
const SUCCEEDED: (&str, &str) = ("outcome", "ok");
const FAILED: (&str, &str) = ("outcome", "failed");

static ONE_THREAD: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(1)));

pub struct Reloader {
    source: Source,
    core: Arc<Core>,
    watched: Watched,
}

/// Some files, and how they looked.
#[derive(Clone)]
struct Watched {
    files: Arc<[PathBuf]>,
    signature: u64,
}

impl Reloader {
    pub fn new(source: Source, core: Arc<Core>) -> Self {
        for outcome in [SUCCEEDED, FAILED] {
            core.services.metrics.reloads.get_or_create(&[outcome]).inc_by(0);
        }
        let watched = Watched::new(&source, &core.services.settings.load().config);
        Self { source, core, watched }
    }

    pub async fn run(mut self, mut requests: mpsc::UnboundedReceiver<ReloadRequest>) {
        loop {
            let request = tokio::select! {
                Some(request) = requests.recv() => Some(request),
                () = self.watched.changed() => None,
            };
            let result = self.reload().await;
            let outcome = if result.is_ok() { SUCCEEDED } else { FAILED };
            self.core.services.metrics.reloads.get_or_create(&[outcome]).inc();
            if let Some(request) = request {
                let _ = request.send(result);
            }
        }
    }

    /// Returns the changed settings that need a restart.
    async fn reload(&mut self) -> Result<Vec<String>, BoxError> {
        let (source, running) = (self.source.clone(), self.core.services.settings.load_full());
        let read = run_blocking(&ONE_THREAD, move || {
            // Even settings that fail say which files to wait for.
            let watched =
                Watched::new(&source, source.config().as_ref().unwrap_or(&running.config));
            Ok((watched, running.reload(&source)))
        });
        let (watched, reloaded) = read.await?;
        self.watched = watched;
        let checked = async {
            let (settings, postponed) = reloaded?;
            self.core.services.store.check_keys(&settings).await?;
            Ok::<_, BoxError>((settings, postponed))
        };
        let (settings, postponed) = checked.await.map_err(|error| {
            tracing::error!(%error, "the new settings are not valid, so the old ones stay");
            format!("the new settings are not valid, so the old ones stay: {error}")
        })?;
        telemetry::set_level(settings.config.log.level);
        settings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.core.services.settings.store(Arc::new(settings));
        self.core.services.pacer.reload();
        self.core.grants.reload();
        if !postponed.is_empty() {
            tracing::warn!(settings = postponed.join(", "), "these changes need a restart");
        }
        tracing::info!("reloaded the settings");
        Ok(postponed)
    }
}

impl Watched {
    fn new(source: &Source, config: &Config) -> Self {
        let files: Arc<[_]> = source.file.iter().cloned().chain(config.watched_files()).collect();
        Self { signature: signature(&files), files }
    }

    async fn changed(&self) {
        if self.files.is_empty() {
            return std::future::pending().await;
        }
        let mut last = self.signature;
        loop {
            sleep(if last == self.signature { POLL_INTERVAL } else { SETTLE_TIME }).await;
            let files = self.files.clone();
            let now =
                run_blocking(&ONE_THREAD, move || Ok(signature(&files))).await.unwrap_or(last);
            let has_settled = now == last;
            if has_settled && now != self.signature {
                return;
            }
            last = now;
        }
    }
}

fn signature(files: &[PathBuf]) -> u64 {
    let mut hasher = DefaultHasher::new();
    for file in files {
        let found = std::fs::metadata(file).ok();
        let look = found.map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()));
        look.hash(&mut hasher);
    }
    hasher.finish()
}
