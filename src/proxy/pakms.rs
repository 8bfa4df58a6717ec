//! Sends card tokenization calls, which take the merchant's PAKMS key in place of a token.
//!
//! The key does not expire, so it is fetched once and kept until Clover refuses it.
//!
//! PAKMS is Clover's Public Access Key Management Service, and the key is a public one.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use serde_json::Value;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout_at};

use super::download::Download;
use super::error::Error;
use super::outcome::Effort;
use super::replay::ReplayReason;
use super::send::Call;
use super::upload::Payload;
use super::{Proxy, headers};
use crate::clover::Route;
use crate::grant::TokenError;
use crate::merchant::MerchantId;
use crate::pace::Class;
use crate::util::lock;

/// The path at which Clover gives out a merchant's PAKMS key.
const PATH: &str = "/pakms/apikey";
/// The most bytes that are read of the reply that holds the key.
const MAX_REPLY: usize = 64 * 1024;

/// The cached PAKMS key of each merchant. The cell lets concurrent calls share one fetch.
pub type ApiKeys = Mutex<HashMap<MerchantId, Arc<OnceCell<HeaderValue>>>>;

impl Proxy {
    /// Sends a tokenization call with the merchant's PAKMS key, from the settings or from Clover.
    /// If Clover refuses a cached key, the key is fetched again and the call is replayed once.
    pub(super) async fn tokenize(
        &self,
        mut call: Call<'_>,
        merchant: MerchantId,
        effort: &mut Effort,
    ) -> Result<Response<Download>, Error> {
        if let Some(key) =
            call.settings.static_tokens.get(&merchant).and_then(|tokens| tokens.public_key.clone())
        {
            call.fixed_credential = Some((headers::API_KEY, key));
            return self.send(&mut call, effort).await;
        }
        let (route, _) = Route::find(&Method::GET, PATH, &call.settings.app_id);
        // Check that the merchant still has a token, so that a cached key does not outlive the
        // grant.
        self.bearer(merchant, route, &call).await?;

        let key_timeout =
            call.settings.config.proxy.reply_timeout.0 + call.settings.config.limits.max_wait.0;
        let mut is_first_try = true;
        loop {
            let kept = lock(&self.api_keys).entry(merchant).or_default().clone();
            let may_be_stale = is_first_try && kept.initialized();
            is_first_try = false;
            // If the fetch keeps failing, the waiting calls try it one after another, so each needs
            // its own deadline.
            let deadline = call.leave_by.min(Instant::now() + key_timeout);
            let key =
                timeout_at(deadline, kept.get_or_try_init(|| self.fetch_key(route, &call))).await;
            let key = key.map_err(|_| unavailable("Clover did not answer"))??;
            call.fixed_credential = Some((headers::API_KEY, key.clone()));
            let reply = self.send(&mut call, effort).await?;
            if reply.status() != StatusCode::UNAUTHORIZED
                || !may_be_stale
                || !call.payload.can_replay()
            {
                return Ok(reply);
            }
            lock(&self.api_keys).remove(&merchant);
            self.observer.count_replay(ReplayReason::Unauthorized);
        }
    }

    /// Asks Clover for the merchant's PAKMS key, in a call of its own with the merchant's token.
    async fn fetch_key(
        &self,
        route: &'static Route,
        call: &Call<'_>,
    ) -> Result<HeaderValue, Error> {
        let (mut head, ()) = Request::new(()).into_parts();
        head.uri = Uri::from_static(PATH);
        let mut fetch = Call::new(
            head,
            Payload::default(),
            route,
            call.caller,
            call.client,
            call.settings.clone(),
            call.leave_by,
        )?;
        // A payment may come to wait for the same fetch.
        fetch.class = Class::Payment;
        let reply =
            self.send(&mut fetch, &mut Effort::default()).await.map_err(|error| match error {
                // These errors are replaced, because they would tell the caller that Clover may have
                // acted on its call, when only the fetch failed.
                Error::Failed(_) | Error::Timeout(_) => unavailable("Clover did not answer"),
                error => error,
            })?;
        if !reply.status().is_success() {
            let status = reply.status();
            return Err(unavailable(format!(
                "Clover answered {status}; is the app set up for Ecommerce?"
            )));
        }
        let body = Limited::new(reply.into_body(), MAX_REPLY).collect().await;
        let body = body.map_err(unavailable)?.to_bytes();
        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        let key = reply["apiAccessKey"].as_str().and_then(|key| key.parse().ok());
        key.ok_or_else(|| unavailable("Clover's reply held no `apiAccessKey`"))
    }
}

fn unavailable(why: impl std::fmt::Display) -> Error {
    TokenError::TokenUnavailable(format!("the PAKMS key cannot be fetched: {why}")).into()
}
