//! What is fixed when the simulator starts.

use std::net::SocketAddr;

use clap::Args;
use url::Url;

use super::{Behaviour, app::MAX_MERCHANTS, behaviour::flag_defaults};

/// How to start a simulator.
#[derive(Args, Clone, Debug)]
#[group(id = "simulator")]
pub struct Options {
    /// Address of the API origin; Ecommerce and tokenization take the next two ports
    #[arg(long, default_value = "127.0.0.1:4390", value_name = "ADDRESS")]
    pub listen: SocketAddr,
    /// Serve HTTPS, under a certificate authority made for this run
    #[arg(long)]
    pub tls: bool,
    /// The app's id
    #[arg(long, default_value = "SIMULATEDAPP1", value_name = "ID")]
    pub app_id: String,
    /// The app's secret; make one up, and never give a real one
    #[arg(long, default_value = "simulated-app-secret-0000-0000", value_name = "SECRET")]
    pub app_secret: String,
    /// The app's Site URL, which redirect_uri must be or be below [default: any loopback URL]
    #[arg(long, value_name = "URL")]
    pub site_url: Option<String>,
    /// How many merchants have installed the app
    #[arg(long, default_value_t = 3, value_name = "N")]
    pub merchants: usize,
    /// What can still be changed while it runs.
    #[command(flatten)]
    pub behaviour: Behaviour,
}

impl Options {
    /// The defaults on free loopback ports, as a test wants them.
    pub fn ephemeral() -> Self {
        Self { listen: SocketAddr::from(([127, 0, 0, 1], 0)), ..Self::default() }
    }

    pub(super) fn validate(&self) -> Result<(), String> {
        if !(1..=MAX_MERCHANTS).contains(&self.merchants) {
            return Err(format!("--merchants must be from 1 to {MAX_MERCHANTS}"));
        }
        if self.app_id.is_empty() || self.app_secret.is_empty() {
            return Err("--app-id and --app-secret must not be empty".into());
        }
        self.behaviour
            .validate()
            .map_err(|(key, why)| format!("--{} {why}", key.replace('_', "-")))?;
        match &self.site_url {
            Some(site)
                if !Url::parse(site).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) =>
            {
                Err(format!("--site-url must be an http:// or https:// URL, not {site:?}"))
            }
            _ => Ok(()),
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        flag_defaults()
    }
}
