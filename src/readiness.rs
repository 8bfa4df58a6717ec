//! Whether the sidecar is ready for calls. The admin listener and the proxy listener both answer this.

use std::sync::Arc;

use http::StatusCode;
use tokio_util::sync::CancellationToken;

use crate::grant::Grants;
use crate::server::page::{Reply, text};

#[derive(Clone)]
pub struct Readiness {
    pub grants: Arc<Grants>,
    /// Cancelled when the sidecar is to stop.
    pub stopping: CancellationToken,
}

impl Readiness {
    /// Answers a probe. `merchant` is an id or `any`.
    pub async fn reply(&self, merchant: Option<&str>) -> Reply {
        // The merchant may have consented on another replica while this one slept.
        if merchant.is_some() && self.check(merchant).is_err() {
            self.grants.wake().await;
        }
        match self.check(merchant) {
            Ok(()) => text(StatusCode::OK, "ok\n"),
            Err(why) => text(StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
        }
    }

    /// Waits for consent only if asked to: the callback of a pod that is not ready could never arrive.
    pub fn check(&self, merchant: Option<&str>) -> Result<(), &'static str> {
        if self.stopping.is_cancelled() {
            return Err("shutting down");
        }
        if !self.grants.is_loaded() {
            return Err("the store has not been loaded yet");
        }
        if !self.grants.has_written() {
            return Err("the store has not taken a write yet; the log says why");
        }
        // Such a deploy should fail, and leave the last one running.
        if self.grants.check_opens_records().is_err() {
            return Err("these settings open no record in the store; the log says why");
        }
        match merchant {
            None => Ok(()),
            Some("any") if self.grants.has_usable_token(None) => Ok(()),
            Some("any") => Err("no merchant is connected"),
            Some(id) if id.parse().is_ok_and(|id| self.grants.has_usable_token(Some(id))) => Ok(()),
            Some(_) => Err("the merchant is not connected"),
        }
    }
}
