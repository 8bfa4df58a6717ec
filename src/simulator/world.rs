//! All of the simulator's state, behind one lock that is never held across an await.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde_json::json;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;

use super::{
    Behaviour, Host, Pair, Received,
    app::CloverApp,
    fault::Faults,
    journal::{Journal, Tally},
    ledger::{Bearer, Ledger, Trust},
    limits::RateLimiter,
    shop::{Shop, ShopCall},
    staff::Identity,
    stock,
    webhook::{Post, Webhooks},
    wire::Reply,
};

/// What the handle and the serving tasks share.
pub struct SharedWorld {
    world: Mutex<World>,
    changed: Notify,
    pub stop: CancellationToken,
}

impl SharedWorld {
    pub fn new(world: World) -> Self {
        Self { world: Mutex::new(world), changed: Notify::new(), stop: CancellationToken::new() }
    }

    /// A test that panics in a closure should fail once, not again in every serving task.
    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the world and wakes those who [`wait`](Self::wait) on it.
    pub fn update<T>(&self, change: impl FnOnce(&mut World) -> T) -> T {
        let result = change(&mut self.world());
        self.changed.notify_waiters();
        result
    }

    /// Sends the queued webhooks one at a time, and records how each went.
    pub async fn deliver_webhooks(self: Arc<Self>, mut posts: mpsc::UnboundedReceiver<Post>) {
        while let Some(post) = posts.recv().await {
            let delivery = post.deliver().await;
            self.update(|world| world.webhooks.record(delivery));
        }
    }

    pub async fn wait<T>(&self, look: impl Fn(&World) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = look(&self.world()) {
                return found;
            }
            changed.await;
        }
    }
}

pub struct World {
    pub app: Arc<CloverApp>,
    pub behaviour: Arc<Behaviour>,
    pub ledger: Ledger,
    pub limits: RateLimiter,
    pub faults: Faults,
    pub journal: Journal,
    pub tally: Tally,
    pub webhooks: Webhooks,
    /// Ends the connections that are open now.
    pub connections: CancellationToken,
    shops: HashMap<String, Shop>,
    /// The merchants whose latest announcement was an install.
    installed: HashSet<String>,
}

impl World {
    pub fn new(app: Arc<CloverApp>, behaviour: Behaviour, webhooks: Webhooks) -> Self {
        Self {
            ledger: Ledger::new(app.id.clone()),
            app,
            behaviour: Arc::new(behaviour),
            limits: RateLimiter::new(),
            faults: Faults::default(),
            journal: Journal::default(),
            tally: Tally::default(),
            webhooks,
            connections: CancellationToken::new(),
            shops: HashMap::new(),
            installed: HashSet::new(),
        }
    }

    /// Unix time on the simulator's clock.
    pub fn now(&self) -> Duration {
        /// An HTTP date has four digits for the year.
        const LATEST: u64 = 250_000_000_000;
        let real = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let seconds = real.as_secs().saturating_add_signed(self.behaviour.clock_skew);
        Duration::new(seconds.min(LATEST), real.subsec_nanos())
    }

    /// The same in the milliseconds that Clover's resources use.
    pub fn now_millis(&self) -> u64 {
        self.now().as_millis() as u64
    }

    /// Stocked on first use, so that an idle merchant costs nothing.
    pub fn shop(&mut self, merchant: &str) -> &mut Shop {
        let now = self.now_millis();
        self.shops
            .entry(merchant.to_owned())
            .or_insert_with(|| stock::shop(merchant, &self.behaviour, now))
    }

    /// A call as a shop needs it, for the collections below `base_path`.
    pub fn shop_call<'a>(
        &self,
        call: &'a Received,
        base_path: String,
    ) -> Result<ShopCall<'a>, Reply> {
        let base = self.app.origins.api.replacen("https:", "http:", 1) + &base_path;
        ShopCall::new(call, &self.behaviour.denied, base, self.now_millis())
    }

    /// The merchant for whom a call may act.
    pub fn authorize(&self, call: &Received) -> Result<String, Reply> {
        let bearer = self.bearer(call).filter(|bearer| bearer.works_at(call.host, self.now()));
        match bearer {
            Some(bearer) if !self.is_denied(call) => Ok(bearer.identity.merchant.clone()),
            _ => Err(Reply::unauthorized()),
        }
    }

    pub fn bearer(&self, call: &Received) -> Option<&Bearer> {
        self.ledger.bearer(call.bearer()?)
    }

    fn is_denied(&self, call: &Received) -> bool {
        self.behaviour.denied.iter().any(|denied| match denied.as_str() {
            "merchant" => {
                call.host == Host::Api && matches!(call.segments()[..], ["v3", "merchants", _])
            }
            prefix if prefix.starts_with('/') => call.is_under(prefix),
            resource => call.segments().contains(&resource),
        })
    }

    pub fn issue_pair(&mut self, merchant: &str) -> Pair {
        let now = self.now();
        self.ledger.start_grant(&Identity::owner_of(merchant), Trust::High, &self.behaviour, now)
    }

    /// Announces an install if this approval is the merchant's first, or the first since an uninstall.
    pub fn note_approval(&mut self, merchant: &str) {
        if !self.installed.contains(merchant) {
            self.install(merchant);
        }
    }

    pub fn install(&mut self, merchant: &str) {
        self.installed.insert(merchant.to_owned());
        self.announce(merchant, "CREATE");
    }

    pub fn uninstall(&mut self, merchant: &str) {
        self.ledger.uninstall(merchant, &self.behaviour);
        self.installed.remove(merchant);
        self.announce(merchant, "DELETE");
    }

    fn announce(&self, merchant: &str, kind: &str) {
        let Some(url) = self.behaviour.webhook_url.clone() else { return };
        let app = &self.app.id;
        let event =
            json!({ "objectId": format!("A:{app}"), "type": kind, "ts": self.now_millis() });
        self.webhooks.enqueue(Post {
            url,
            auth: Some(self.behaviour.webhook_auth.clone()),
            body: json!({ "appId": app, "merchants": { merchant: [event] } }),
        });
    }

    pub fn secrets(&self) -> Vec<String> {
        self.ledger.secrets().chain([&self.app.secret]).cloned().collect()
    }

    pub fn close_connections(&mut self) {
        std::mem::take(&mut self.connections).cancel();
    }

    pub fn reset_observations(&mut self) {
        self.journal.clear();
        self.webhooks.clear_deliveries();
        self.tally = Tally::default();
    }
}
