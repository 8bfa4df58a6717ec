//! What every part of a running sidecar shares. It is made once, and passed around as one value.

use std::error::Error;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::config::{ConnectUrls, Listen, Settings, SharedSettings};
use crate::dial::Dialer;
use crate::oauth::{Gates, OauthClient};
use crate::pace::Pacer;
use crate::store::Store;
use crate::telemetry::{History, Metrics, Tally};

pub struct Services {
    pub settings: SharedSettings,
    pub urls: ConnectUrls,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub history: History,
    pub tally: Arc<Tally>,
    pub dialer: Arc<Dialer>,
    pub store: Arc<Store>,
    pub pacer: Arc<Pacer>,
    pub oauth: OauthClient,
    pub gates: Gates,
    /// Ends the background tasks when it is cancelled.
    pub ended: CancellationToken,
}

impl Services {
    /// `proxy` and `connect_port` are where those listeners are. Clover and the store need not be up.
    pub async fn open(
        settings: Settings,
        clock: Clock,
        (proxy, connect_port): (&Listen, u16),
    ) -> Result<Arc<Self>, Box<dyn Error>> {
        let dialer = Arc::new(Dialer::new(&settings, proxy)?);
        let settings = Arc::new(ArcSwap::from_pointee(settings));
        let metrics = Arc::new(Metrics::default());
        let pacer = Pacer::new(settings.clone(), metrics.clone());
        Ok(Arc::new(Self {
            urls: ConnectUrls::new(settings.clone(), connect_port),
            store: Arc::new(Store::open(settings.clone(), metrics.clone()).await?),
            gates: Gates::new(settings.clone(), pacer.clone()),
            oauth: OauthClient::new(settings.clone(), dialer.clone(), clock.clone()),
            ended: CancellationToken::new(),
            history: History::default(),
            tally: Arc::default(),
            settings,
            clock,
            metrics,
            dialer,
            pacer,
        }))
    }

    /// Runs a background task until it finishes or `ended` is cancelled.
    pub fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(task));
    }
}
