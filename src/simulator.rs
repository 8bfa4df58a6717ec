//! A stand-in for Clover: its OAuth flows, rate limits and APIs over invented shops, with faults on request.
//!
//! It imports nothing from the rest of the crate. A type shared with the sidecar would let one
//! misreading of Clover pass on both sides.
//!
//! # What it serves
//!
//! It listens on three ports, by default from 4390. Each answers 404 to the others' routes.
//!
//! - The first port serves the consent pages, `/appmarket/launch`, the token endpoints,
//!   `/v3/merchants`, `/v3/apps`, checkout, recurring payments, REST Pay and the controls.
//! - The second serves Ecommerce: `/v1/charges`, `/v1/refunds`, `/v1/customers`, `/v1/orders` and
//!   `/pakms/apikey`. It honours `Idempotency-Key`.
//! - The third serves `/v1/tokens`, for card tokenization.
//!
//! # Where it differs from Clover
//!
//! - A raw `<`, `>` or `"` in a query gets 400, so a client must percent-encode it.
//! - It ignores a trailing slash, which cloverapi-python puts on some paths. Whether Clover always
//!   does so is unknown.
//! - It speaks only HTTP/1.1, and keeps its state only in memory.
//! - `/v3` stores whatever fields it is given, without validating them. Only atomic orders
//!   compute totals.

mod api;
mod app;
mod atomic;
mod behaviour;
mod consent;
mod control;
mod ecommerce;
mod fault;
mod journal;
mod ledger;
mod limits;
mod oauth;
mod options;
mod pipeline;
mod query;
mod server;
mod shop;
mod staff;
mod stock;
mod tls;
mod webhook;
mod wire;
mod world;

use std::{io, sync::Arc, time::Duration};

use self::{
    app::CloverApp,
    server::HostListeners,
    staff::Identity,
    tls::Tls,
    webhook::Webhooks,
    world::{SharedWorld, World},
};
pub use self::{
    behaviour::{Behaviour, ChallengeEncoding, Decline, LegacyFields, PkceSignIn, Window},
    fault::Fault,
    journal::Counters,
    ledger::{Pair, TokenKind},
    options::Options,
    wire::{Host, Received},
};

/// How long [`Simulator::wait_for`] waits before it fails the test.
const PATIENCE: Duration = Duration::from_secs(60);

/// A running simulator. It stops when dropped.
///
/// Methods that act on a merchant panic if the id is not one of the simulator's: that is a mistake in the test.
pub struct Simulator {
    shared: Arc<SharedWorld>,
    app: Arc<CloverApp>,
    ca_pem: Option<String>,
}

impl Simulator {
    /// Binds the three origins and serves them on the current runtime.
    pub async fn start(options: Options) -> io::Result<Self> {
        options.validate().map_err(|why| io::Error::new(io::ErrorKind::InvalidInput, why))?;
        let tls = options.tls.then(|| Tls::generate(options.listen.ip())).transpose()?;
        let listeners = HostListeners::bind(options.listen).await?;
        let app = Arc::new(CloverApp {
            id: options.app_id,
            secret: options.app_secret,
            site_url: options.site_url,
            merchants: options.merchants,
            origins: listeners.origins(options.tls)?,
        });
        let (webhooks, posts) = Webhooks::new();
        let world = World::new(Arc::clone(&app), options.behaviour, webhooks);
        let shared = Arc::new(SharedWorld::new(world));
        let delivering = Arc::clone(&shared).deliver_webhooks(posts);
        tokio::spawn(shared.stop.clone().run_until_cancelled_owned(delivering));
        let ca_pem = tls.as_ref().map(|tls| tls.ca_pem.clone());
        listeners.serve(&shared, tls);
        Ok(Self { shared, app, ca_pem })
    }

    /// The origin of the consent page, the token endpoints, the API and the controls.
    pub fn url(&self) -> String {
        self.app.origins.api.clone()
    }

    /// The origin of the Ecommerce API.
    pub fn ecommerce_url(&self) -> String {
        self.app.origins.ecommerce.clone()
    }

    /// The origin that tokenizes cards.
    pub fn tokenization_url(&self) -> String {
        self.app.origins.tokenization.clone()
    }

    /// A link that opens the app's Site URL as the App Market does.
    pub fn launch_url(&self, merchant: &str) -> String {
        format!("{}/appmarket/launch?merchant_id={merchant}", self.app.origins.api)
    }

    /// The certificate that clients must trust, when serving TLS.
    pub fn ca_pem(&self) -> Option<&str> {
        self.ca_pem.as_deref()
    }

    /// The id of the one app that the simulator knows.
    pub fn app_id(&self) -> &str {
        &self.app.id
    }

    /// That app's secret.
    pub fn app_secret(&self) -> &str {
        &self.app.secret
    }

    /// The id of the `n`th merchant, from 0. It is the same in every run.
    pub fn merchant(&self, n: usize) -> String {
        app::merchant_id(n)
    }
}

/// Steering.
impl Simulator {
    /// Changes the behaviour for calls that arrive from now on.
    pub fn configure(&self, change: impl FnOnce(&mut Behaviour)) {
        change(Arc::make_mut(&mut self.shared.world().behaviour));
    }

    /// Adds a fault. A call meets the earliest added that matches it.
    pub fn fault(&self, fault: Fault) {
        self.shared.world().faults.add(fault);
    }

    /// Removes every fault and releases stalled calls.
    pub fn clear_faults(&self) {
        self.shared.world().faults.clear();
    }

    /// Lets the calls that are stalled now go on. Their faults stay.
    pub fn release(&self) {
        self.shared.world().faults.release();
    }

    /// Closes every open connection, as a load balancer does to idle ones.
    pub fn close_connections(&self) {
        self.shared.world().close_connections();
    }

    /// Starts a grant for the merchant's owner, without the browser.
    pub fn issue_pair(&self, merchant: &str) -> Pair {
        self.with_merchant(merchant, |world| world.issue_pair(merchant))
    }

    /// Issues a bearer that is never refreshed.
    pub fn issue_token(&self, merchant: &str, kind: TokenKind) -> String {
        self.with_merchant(merchant, |world| {
            world.ledger.issue_token(&Identity::owner_of(merchant), kind)
        })
    }

    /// Ends the merchant's OAuth access tokens now. A refresh still works.
    pub fn expire_access_tokens(&self, merchant: &str) {
        self.with_merchant(merchant, |world| world.ledger.expire_access_tokens(merchant));
    }

    /// Refuses the merchant's bearers of every kind from now on. A refresh still works.
    pub fn revoke_access_tokens(&self, merchant: &str) {
        self.with_merchant(merchant, |world| world.ledger.revoke_access_tokens(merchant));
    }

    /// Sends the webhook of an install. No grant exists until the merchant consents.
    pub fn install(&self, merchant: &str) {
        self.with_merchant(merchant, |world| world.install(merchant));
    }

    /// Kills the merchant's grants, so that only a new consent helps, and sends the webhook.
    pub fn uninstall(&self, merchant: &str) {
        self.with_merchant(merchant, |world| world.uninstall(merchant));
    }

    fn with_merchant<T>(&self, merchant: &str, act: impl FnOnce(&mut World) -> T) -> T {
        assert!(
            self.app.has_merchant(merchant),
            "{merchant} is not one of the simulator's merchants"
        );
        act(&mut self.shared.world())
    }
}

/// Observing.
impl Simulator {
    /// What has happened since the start or the last [`Self::reset_observations`].
    pub fn counters(&self) -> Counters {
        self.shared.world().tally.total()
    }

    /// One merchant's part of [`Self::counters`].
    pub fn counters_for(&self, merchant: &str) -> Counters {
        self.with_merchant(merchant, |world| world.tally.of(merchant))
    }

    /// The latest calls, oldest first.
    pub fn journal(&self) -> Vec<Received> {
        self.calls_to("/")
    }

    /// The journal's calls whose path starts with `prefix`, in which `*` stands for one segment.
    pub fn calls_to(&self, prefix: &str) -> Vec<Received> {
        self.shared.world().journal.calls().filter(|call| call.is_under(prefix)).cloned().collect()
    }

    /// Empties the journal and the list of webhooks, and zeroes the counters.
    pub fn reset_observations(&self) {
        self.shared.world().reset_observations();
    }

    /// Every token, code and verifier issued or seen so far, and the App Secret.
    pub fn secrets(&self) -> Vec<String> {
        self.shared.world().secrets()
    }

    /// Whether the merchant has a refresh token that would be accepted now, whoever holds it.
    pub fn grant_is_alive(&self, merchant: &str) -> bool {
        self.with_merchant(merchant, |world| world.ledger.grant_is_alive(merchant, world.now()))
    }

    /// Waits for a call under `prefix`, which may have arrived already.
    pub async fn wait_for_path(&self, prefix: &str) -> Received {
        self.wait_for(|call| call.is_under(prefix)).await
    }

    /// Waits until the journal holds a call that is `wanted`, looking again whenever one arrives, is
    /// acted on or is answered. The predicate runs under the simulator's lock, so it must not call it.
    ///
    /// # Panics
    ///
    /// After a minute without such a call.
    pub async fn wait_for(&self, wanted: impl Fn(&Received) -> bool) -> Received {
        let found =
            self.shared.wait(|world| world.journal.calls().find(|call| wanted(call)).cloned());
        tokio::time::timeout(PATIENCE, found)
            .await
            .expect("the awaited call should reach the simulator")
    }

    /// Waits until the counters are as `wanted`, on the terms of [`Self::wait_for`].
    pub async fn wait_until(&self, wanted: impl Fn(&Counters) -> bool) -> Counters {
        let found = self.shared.wait(|world| Some(world.tally.total()).filter(&wanted));
        tokio::time::timeout(PATIENCE, found)
            .await
            .expect("the simulator's counters should get there")
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        self.shared.stop.cancel();
    }
}
