//! The listener for the merchant's browser: `/connect` begins a consent and `/callback` ends it.
//!
//! It may be public. It keeps nothing for a visitor, and of what a visitor sent it shows only a
//! valid merchant id.

pub mod cookies;
mod pages;

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, StatusCode, header};
use http_body_util::Full;
use hyper::body::Incoming;

use self::cookies::CookieJar;
use crate::config::{ConnectUrls, Flow, SharedSettings};
use crate::consent::{Callback, Consent, Error};
use crate::grant::ChangeError;
use crate::merchant::MerchantId;
use crate::server::page::{Reply, redirect};
use crate::server::{self, Handler, Peer, Refusal};
use crate::util::query_value;

/// More launches than this in a minute mean that Clover keeps coming back without our state.
const MOST_LAUNCHES: u32 = 3;
/// Marks a browser that was sent to `public_url`, in case a proxy in front rewrites `Host`.
const MOVED: &str = "moved";

pub struct Connect {
    pub settings: SharedSettings,
    pub urls: ConnectUrls,
    pub consent: Arc<Consent>,
}

impl Handler for Connect {
    type Body = Full<Bytes>;

    async fn handle(&self, request: Request<Incoming>, _: Peer) -> Reply {
        let (head, body) = request.into_parts();
        let query = head.uri.query().unwrap_or_default();
        let base = self.urls.base();
        let jar = CookieJar::new(&head.headers, base.starts_with("https:"));
        let is_implicit = self.settings.load().flow == Flow::Implicit;
        // An ingress may or may not strip the path of `public_url`.
        let last_segment = head.uri.path().trim_end_matches('/').rsplit('/').next();
        match (&head.method, last_segment.unwrap_or_default()) {
            (&Method::GET, "connect") => self.begin(&head, query, &jar),
            (&Method::GET, "callback") if query_value(query, pages::FINISHED).is_some() => {
                pages::finished()
            }
            (&Method::GET, "callback") if is_implicit => pages::post_fragment(),
            (&Method::GET, "callback") => self.callback(query, &jar).await,
            (&Method::POST, "callback") if is_implicit => match server::read_text(body).await {
                Ok(form) => self.callback(&form, &jar).await,
                Err(why) => pages::bad_request(why),
            },
            // A Site URL with no path of its own gets the launches.
            (&Method::GET, "") if query_value(query, "merchant_id").is_some() => {
                self.launch(Callback::parse(query).merchant, &jar)
            }
            (&Method::GET, "") => pages::front(StatusCode::OK, &self.urls),
            _ => pages::front(StatusCode::NOT_FOUND, &self.urls),
        }
    }

    fn refuse(&self, refusal: Refusal, _: &str) -> Reply {
        pages::bad_request(refusal)
    }
}

impl Connect {
    fn begin(&self, head: &Parts, query: &str, jar: &CookieJar<'_>) -> Reply {
        let merchant =
            match query_value(query, "merchant_id").map(|id| id.trim().parse()).transpose() {
                Ok(merchant) => merchant,
                Err(why) => return pages::bad_request(why),
            };
        // The cookie must be set on the host that the callback will come to.
        let host = head.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let is_home = self
            .urls
            .base()
            .split('/')
            .nth(2)
            .zip(host)
            .is_some_and(|(a, b)| a.eq_ignore_ascii_case(b));
        if !is_home && query_value(query, MOVED).is_none() {
            let separator = if merchant.is_some() { '&' } else { '?' };
            return redirect(&format!("{}{separator}{MOVED}=1", self.urls.connect(merchant)));
        }
        match self.consent.begin(merchant) {
            Ok(begun) => jar.keep_ticket(redirect(&begun.url), &begun.state, &begun.ticket),
            Err(error) => pages::failure(&error, &self.urls.connect(merchant)),
        }
    }

    async fn callback(&self, parameters: &str, jar: &CookieJar<'_>) -> Reply {
        let callback = Callback::parse(parameters);
        let again = self.urls.connect(callback.merchant);
        let state = match callback.state.clone() {
            Some(state) => state,
            None if callback.is_denial => return pages::failure(&Error::Denied, &again),
            // Anyone could have put a code here, so it is never exchanged.
            None => return self.launch(callback.merchant, jar),
        };
        match self.consent.finish(jar.ticket(&state).unwrap_or_default(), callback).await {
            Ok(merchant) => jar.forget(self.success(merchant), &state),
            // Naming this merchant again would skip Clover's picker, and end the same way.
            Err(error @ (Error::Mismatch { .. } | Error::NotKept(ChangeError::NotAllowed(_)))) => {
                pages::failure(&error, &self.urls.connect(None))
            }
            Err(error) => pages::failure(&error, &again),
        }
    }

    fn launch(&self, merchant: Option<MerchantId>, jar: &CookieJar<'_>) -> Reply {
        let link = self.urls.connect(merchant);
        match jar.launches() {
            launches @ ..MOST_LAUNCHES => jar.keep_launches(redirect(&link), launches + 1),
            _ => jar.keep_launches(pages::looping(&link), 0),
        }
    }

    fn success(&self, merchant: MerchantId) -> Reply {
        let Some(mut url) = self.settings.load().config.connect.success_url.clone() else {
            return pages::connected(merchant);
        };
        url.0.query_pairs_mut().append_pair("merchant_id", merchant.as_str());
        redirect(url.0.as_str())
    }
}
