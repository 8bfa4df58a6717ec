//! The budget that replicas share through Redis.
//!
//! A call that its own process admitted then claims a place here, by the same rules. While Redis is
//! away nobody waits for it: each process keeps to an equal share instead.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use redis::Script;

use super::schedule::{Budget, Class, Ticket};
use crate::clock::millis;
use crate::config::{Live, StoreKind};
use crate::secret::random_word;
use crate::store::redis::Redis;
use crate::util::lock;

/// The most that a silent Redis may add to a call.
const TIMEOUT: Duration = Duration::from_millis(500);
/// How long Redis is left alone after it failed.
const AWAY_FOR: Duration = Duration::from_secs(5);
/// Another replica's reply can make room at any moment, so a blocked call asks again this often.
const POLL_MILLIS: std::ops::Range<u64> = 10..30;

static CLAIM: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("claim.lua")));
static RELEASE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("release.lua")));

pub struct Shared {
    redis: Redis,
    app_id: String,
    /// How many replicas there were when Redis last answered.
    replicas: AtomicU32,
    /// Set while Redis is away: when to try it again.
    retry_at: Mutex<Option<Instant>>,
}

/// One call's place in the shared budget, given back on drop.
pub struct Claim {
    shared: Arc<Shared>,
    id: String,
    /// The token's scope and then the app's: its window, its calls in flight, its pause.
    keys: Vec<String>,
    holds_slot: bool,
    may_be_held: bool,
    counts_until: Option<Instant>,
    pauses: [Duration; 2],
}

impl Shared {
    pub fn new(settings: &Live) -> Option<Arc<Self>> {
        let current = settings.load();
        (current.config.store.kind == StoreKind::Redis).then(|| {
            Arc::new(Self {
                redis: Redis::new(settings.clone()),
                app_id: current.app_id.clone(),
                replicas: AtomicU32::new(1),
                retry_at: Mutex::default(),
            })
        })
    }

    /// Into how many parts this process must divide the budget by itself.
    pub fn shares(&self, configured: u32) -> u32 {
        match *lock(&self.retry_at) {
            Some(_) => configured.max(self.replicas.load(Ordering::Relaxed)),
            None => 1,
        }
    }

    pub fn claim(self: &Arc<Self>, ticket: Ticket) -> Claim {
        let token = ticket.lane.map_or("token".into(), |merchant| format!("token:{merchant}"));
        let key = |scope: &str, part| format!("clover-sidecar:pace:{}:{scope}:{part}", self.app_id);
        let scope = |scope| ["window", "flight", "pause"].map(|part| key(scope, part));
        Claim {
            shared: self.clone(),
            id: random_word::<9>(),
            keys: [scope(&token), scope("app")].concat(),
            holds_slot: ticket.class != Class::Lingering,
            may_be_held: false,
            counts_until: None,
            pauses: Default::default(),
        }
    }

    /// Nothing, while Redis is away.
    async fn run(&self, script: redis::ScriptInvocation<'_>) -> Option<Vec<u64>> {
        if lock(&self.retry_at).is_some_and(|at| Instant::now() < at) {
            return None;
        }
        let script = &script;
        let run = self.redis.run(|mut redis| async move { script.invoke_async(&mut redis).await });
        let reply = tokio::time::timeout(TIMEOUT, run).await.ok().and_then(Result::ok);
        let retry_at = reply.is_none().then(|| Instant::now() + AWAY_FOR);
        match (std::mem::replace(&mut *lock(&self.retry_at), retry_at), retry_at) {
            (None, Some(_)) => {
                tracing::warn!("Redis is away; pacing by this replica's share of the limits")
            }
            (Some(_), None) => tracing::info!("pacing through Redis again"),
            _ => {}
        }
        if reply.is_none() {
            self.redis.hang_up();
        }
        reply
    }
}

impl Claim {
    /// Waits until the call has its place, or Redis is away. False if `patience` ran out first.
    pub async fn take(&mut self, budget: impl Fn() -> Budget, patience: Option<Duration>) -> bool {
        let started = Instant::now();
        loop {
            let mut script = CLAIM.prepare_invoke();
            script.key(&self.keys).arg(&self.id).arg(self.holds_slot).arg(&budget()[..]);
            script.arg(self.shared.redis.channel());
            self.may_be_held = true;
            let reply = self.shared.run(script).await;
            let Some(&[wait, replicas]) = reply.as_deref() else { return true };
            self.shared.replicas.store(replicas as u32, Ordering::Relaxed);
            if wait == 0 {
                return true;
            }
            self.may_be_held = false;
            let wait = Duration::from_millis(wait.max(fastrand::u64(POLL_MILLIS)));
            if patience.is_some_and(|patience| started.elapsed() + wait > patience) {
                return false;
            }
            tokio::time::sleep(wait).await;
        }
    }

    pub fn count_until(&mut self, until: Option<Instant>) {
        self.counts_until = until;
    }

    pub fn pause(&mut self, whole_app: bool, pause: Duration) {
        self.pauses[usize::from(whole_app)] = pause;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| self.may_be_held)
        else {
            return;
        };
        let counts_for =
            self.counts_until.map(|until| until.saturating_duration_since(Instant::now()));
        let mut script = RELEASE.prepare_invoke();
        script.key(&self.keys).arg(&self.id).arg(millis(counts_for.unwrap_or_default()));
        script.arg(&self.pauses.map(millis)[..]);
        let shared = self.shared.clone();
        runtime.spawn(async move { shared.run(script).await });
    }
}
