//! Serves `/_sidecar/v1/merchants/{id}`, where the application can read a merchant's state and, in
//! drop-in mode, disconnect the merchant.

use http::{Method, StatusCode};
use jiff::Timestamp;
use serde_json::json;

use super::Api;
use crate::config::Settings;
use crate::proxy::caller::Caller;
use crate::proxy::error::Error;
use crate::server::page::{self, Reply};

impl Api {
    /// Answers `GET` and `HEAD` with the merchant's state. In drop-in mode, `DELETE` disconnects
    /// the merchant.
    pub(super) async fn answer_resource(
        &self,
        method: &Method,
        caller: Caller,
        settings: &Settings,
    ) -> Result<Reply, Error> {
        let Caller::Merchant(id) = caller else { return Err(Error::MerchantRequired) };
        let answer = match *method {
            Method::GET | Method::HEAD => {
                let summary = self.grants.summary(id).await?.ok_or(Error::NoSuchMerchant)?;
                let time = |at: Option<i64>| Timestamp::from_millisecond(at?).ok();
                json!({
                    "id": id,
                    "state": summary.state,
                "state_since": time(summary.state_since),
                "reason": summary.reason,
                    "last_error": summary.last_error,
                    "last_error_at": time(summary.last_error_at),
                })
            }
            Method::DELETE if settings.policy.is_drop_in() => {
                self.custody.disconnect(id, false).await?;
                json!({"id": id, "state": "disconnected"})
            }
            _ => {
                let why = "this route takes GET, and with proxy.drop_in also DELETE";
                return Err(Error::Forbidden(why.into()));
            }
        };
        Ok(page::json(StatusCode::OK, &answer))
    }
}
