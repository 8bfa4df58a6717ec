//! The budget that replicas share through Redis.
//!
//! A call that its own process admitted then claims a place here, by the same rules. While Redis is
//! away nobody waits for it: each process keeps to an equal share instead. Replicas learn of an outage
//! and of its end at different moments, so both changes leave time for the others to follow.

mod census;

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use redis::Script;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::AbortOnDropHandle;

use super::schedule::{Budget, Ticket, WINDOW};
use crate::clock::millis;
use crate::config::{Live, StoreKind};
use crate::secret::random_word;
use crate::store::redis::Redis;
use crate::util::{lock, sleep_for};

/// How long a call waits for a silent Redis.
const TIMEOUT: Duration = Duration::from_millis(500);
/// How long Redis is left alone once it has failed for a whole second.
const AWAY_FOR: Duration = Duration::from_secs(5);
/// Another replica's reply can make room at any moment, so a blocked call asks again this often.
const POLL_MILLIS: std::ops::Range<u64> = 10..30;

/// In milliseconds. The script names so long a wait only for a 429.
const SHORTEST_PAUSE: u64 = 501;

static CLAIM: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("claim.lua")));
static RELEASE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("release.lua")));

pub struct Shared {
    redis: Redis,
    settings: Live,
    /// How many replicas there were when Redis last answered.
    replicas: Arc<AtomicU32>,
    _census: AbortOnDropHandle<()>,
    /// The latest.
    outage: Mutex<Option<Outage>>,
    /// One permit, for the calls that were admitted under the whole budget as Redis went.
    single_file: Arc<Semaphore>,
}

#[derive(Clone, Copy)]
struct Outage {
    began: Instant,
    retry_at: Instant,
    ended: Option<Instant>,
}

impl Outage {
    /// Whether some replica may still be calling without a word to Redis.
    fn is_felt(&self) -> bool {
        self.ended.is_none_or(|ended| ended.elapsed() < AWAY_FOR + WINDOW)
    }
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
    single_file: Option<OwnedSemaphorePermit>,
}

impl Shared {
    pub fn new(settings: &Live) -> Option<Arc<Self>> {
        (settings.load().config.store.kind == StoreKind::Redis).then(|| {
            let replicas = Arc::new(AtomicU32::new(1));
            let census = census::keep(Redis::new(settings.clone()), replicas.clone());
            Arc::new(Self {
                redis: Redis::new(settings.clone()),
                settings: settings.clone(),
                replicas,
                _census: AbortOnDropHandle::new(tokio::spawn(census)),
                outage: Mutex::default(),
                single_file: Arc::new(Semaphore::new(1)),
            })
        })
    }

    /// Into how many parts this process must divide the budget by itself.
    pub fn shares(&self, configured: u32) -> u32 {
        match lock(&self.outage).filter(Outage::is_felt) {
            Some(_) => configured.max(self.replicas.load(Ordering::Relaxed)),
            None => 1,
        }
    }

    pub fn claim(self: &Arc<Self>, ticket: Ticket) -> Claim {
        let token = ticket.lane.map_or("token".into(), |merchant| format!("token:{merchant}"));
        let app_id = &self.settings.load().app_id;
        let key = |scope: &str, part| format!("clover-sidecar:pace:{app_id}:{scope}:{part}");
        let scope = |scope| ["window", "flight", "pause"].map(|part| key(scope, part));
        Claim {
            shared: self.clone(),
            id: random_word::<9>(),
            keys: [scope(&token), scope("app")].concat(),
            holds_slot: ticket.class.holds_slot(),
            may_be_held: false,
            counts_until: None,
            pauses: Default::default(),
            single_file: None,
        }
    }

    fn is_left_alone(&self) -> bool {
        lock(&self.outage).is_some_and(|outage| Instant::now() < outage.retry_at)
    }

    /// The end of the latest outage's first second, unless there is no other replica to allow for.
    fn clear_at(&self) -> Option<Instant> {
        let is_alone = self.shares(self.settings.load().config.limits.replicas) == 1;
        lock(&self.outage).filter(|_| !is_alone).map(|outage| outage.began + WINDOW)
    }

    /// Nothing, if Redis is away.
    async fn run(&self, script: redis::ScriptInvocation<'_>) -> Option<Vec<u64>> {
        let script = &script;
        let run = self.redis.run(|mut redis| async move { script.invoke_async(&mut redis).await });
        let reply = tokio::time::timeout(TIMEOUT, run).await.ok().and_then(Result::ok);
        match reply {
            Some(_) => self.note_answer(),
            None => self.note_failure(),
        }
        reply
    }

    fn note_answer(&self) {
        if let Some(outage) = lock(&self.outage).as_mut().filter(|outage| outage.ended.is_none()) {
            let now = Instant::now();
            (outage.retry_at, outage.ended) = (now, Some(now));
            tracing::info!("pacing through Redis again");
        }
    }

    fn note_failure(&self) {
        self.redis.hang_up();
        let (mut outage, now) = (lock(&self.outage), Instant::now());
        let ongoing = outage.filter(|outage| outage.ended.is_none());
        if ongoing.is_none() {
            tracing::warn!("Redis is away; pacing by this replica's share of the limits");
        }
        let began = ongoing.map_or(now, |outage| outage.began);
        let retry_at = if now < began + WINDOW { began + WINDOW } else { now + AWAY_FOR };
        *outage = Some(Outage { began, retry_at, ended: None });
    }

    /// Just after an outage, the others may not have subscribed again yet.
    fn note_replicas(&self, count: u32) {
        let least = self.shares(1);
        self.replicas.store(count.max(least), Ordering::Relaxed);
    }
}

impl Claim {
    /// Waits until the call has its place, or Redis is away, or it meets a pause. Returns what is left
    /// of that pause, or nothing if `patience` ran out first.
    pub async fn take(
        &mut self,
        budget: impl Fn() -> Budget,
        patience: Option<Duration>,
    ) -> Option<Duration> {
        let started = Instant::now();
        let left = || patience.map(|patience| patience.saturating_sub(started.elapsed()));
        loop {
            let wait = match (self.ask(budget()).await, self.shared.clear_at()) {
                (Some(wait @ (0 | SHORTEST_PAUSE..)), _) => {
                    return Some(Duration::from_millis(wait));
                }
                (Some(wait), _) => Duration::from_millis(wait.max(fastrand::u64(POLL_MILLIS))),
                // The last second's budget may be used up. And if Redis only stalled, the others
                // are still taking all of it, so it gets one more try.
                (None, Some(at)) if Instant::now() < at => {
                    at.saturating_duration_since(Instant::now())
                }
                (None, Some(at)) if started < at && self.holds_slot => break,
                (None, _) => return Some(Duration::ZERO),
            };
            if left().is_some_and(|left| wait > left) {
                return None;
            }
            tokio::time::sleep(wait).await;
        }
        // Every replica has admitted a whole budget of calls like this one.
        tokio::select! {
            biased;
            permit = self.shared.single_file.clone().acquire_owned() => self.single_file = permit.ok(),
            () = sleep_for(left()) => {}
        }
        self.single_file.as_ref().map(|_| Duration::ZERO)
    }

    /// The milliseconds to wait, where 0 means that the place is taken. Nothing, while Redis is away.
    async fn ask(&mut self, budget: Budget) -> Option<u64> {
        if self.shared.is_left_alone() {
            return None;
        }
        let mut script = CLAIM.prepare_invoke();
        script.key(&self.keys).arg(&self.id).arg(self.holds_slot).arg(&budget[..]);
        script.arg(census::channel(&self.shared.redis));
        self.may_be_held = true;
        let [wait, replicas] = self.shared.run(script).await?.try_into().ok()?;
        self.shared.note_replicas(replicas as u32);
        self.may_be_held = wait == 0;
        Some(wait)
    }

    /// Here a call counts for a whole second after its reply. The schedule gives back some of its
    /// own round trip, but the next call may come from a replica with a shorter one.
    pub fn count_until(&mut self, until: Option<Instant>) {
        self.counts_until = until.map(|until| until.max(Instant::now() + WINDOW));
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
