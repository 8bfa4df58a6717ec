//! The listener for the merchant's browser: `/connect` begins a consent and `/callback` ends it.
//!
//! It may be public. It keeps nothing for a visitor, and of what a visitor sent it shows only a
//! valid merchant id.
//!
//! Any employee can launch the app from Clover, and a team's own page may turn that into a link that names
//! the merchant. So such a link replaces a live grant only if it says `replace=1`.

pub mod cookies;
mod pages;

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, StatusCode, header};
use http_body_util::Full;
use hyper::body::Incoming;

use self::cookies::CookieJar;
use crate::config::Flow;
use crate::consent::{Callback, Confirmed, Consent, Error, Naming, named_merchant};
use crate::custody::Purpose;
use crate::grant::{ChangeError, Grants};
use crate::merchant::MerchantId;
use crate::server::page::{Reply, redirect};
use crate::server::{self, Client, Handler, Refusal};
use crate::services::Services;
use crate::util::query_value;

/// More launches than this in a minute mean that Clover keeps coming back without our state.
const MOST_LAUNCHES: u32 = 3;
/// Marks a browser that was sent to `public_url`, in case a proxy in front rewrites `Host`.
const MOVED: &str = "moved";

pub struct Connect {
    pub services: Arc<Services>,
    pub grants: Arc<Grants>,
    pub consent: Arc<Consent>,
}

impl Handler for Connect {
    type Body = Full<Bytes>;

    async fn handle(&self, request: Request<Incoming>, client: &Client) -> Reply {
        let (head, body) = request.into_parts();
        let query = head.uri.query().unwrap_or_default();
        let base = self.services.urls.base();
        let jar = CookieJar::new(&head.headers, base.starts_with("https:"));
        let is_implicit = self.services.settings.load().flow == Flow::Implicit;
        // An ingress may or may not strip the path of `public_url`.
        let path = head.uri.path().trim_end_matches('/');
        let is_site_url = path.is_empty() || base.splitn(4, '/').nth(3) == path.strip_prefix('/');
        match (&head.method, path.rsplit('/').next().unwrap_or_default()) {
            // Clover's launches name an employee, and the sidecar's own links do not.
            (&Method::GET, "connect") if query_value(query, "employee_id").is_some() => {
                self.launch(Callback::parse(query).merchant, &jar).await
            }
            (&Method::GET, "connect") => self.begin(&head, query, &jar),
            (&Method::GET, "callback") if query_value(query, pages::FINISHED).is_some() => {
                pages::finished()
            }
            (&Method::GET, "callback") if is_implicit => pages::post_fragment(),
            (&Method::GET, "callback") => self.callback(query, &head, &jar).await,
            (&Method::POST, "callback") if is_implicit => {
                match server::read_text(body, client).await {
                    Ok(form) => self.callback(&form, &head, &jar).await,
                    Err(why) => pages::bad_request(why),
                }
            }
            (&Method::GET, _) if is_site_url && named_merchant(query).is_some() => {
                self.launch(Callback::parse(query).merchant, &jar).await
            }
            (&Method::GET, _) if is_site_url => {
                pages::front(StatusCode::OK, &self.services.urls.connect(None))
            }
            _ => pages::front(StatusCode::NOT_FOUND, &self.services.urls.connect(None)),
        }
    }

    fn refuse(&self, refusal: Refusal, _: &str) -> Reply {
        pages::bad_request(refusal)
    }
}

impl Connect {
    fn begin(&self, head: &Parts, query: &str, jar: &CookieJar<'_>) -> Reply {
        let merchant = match named_merchant(query).map(|id| id.trim().parse()).transpose() {
            Ok(merchant) => merchant,
            Err(why) => return pages::bad_request(why),
        };
        let urls = &self.services.urls;
        let replaces = query_value(query, "replace").map_or(merchant.is_none(), |it| it == "1");
        let (purpose, link) = (
            if replaces { Purpose::Connect } else { Purpose::Launch },
            urls.link(merchant, replaces),
        );
        // The cookie must be set on the host that the callback will come to.
        let host = head.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let base = urls.base();
        let home = base.split('/').nth(2);
        let is_home = home.zip(host).is_some_and(|(home, host)| home.eq_ignore_ascii_case(host));
        if !is_home && query_value(query, MOVED).is_none() {
            let separator = if link.contains('?') { '&' } else { '?' };
            return redirect(&format!("{link}{separator}{MOVED}=1"));
        }
        match self.consent.begin(purpose, merchant, &urls.redirect_uri()) {
            Ok(begun) => jar.keep_ticket(redirect(&begun.url), &begun.state, &begun.ticket),
            Err(error) => self.failure(&error, purpose, merchant),
        }
    }

    async fn callback(&self, parameters: &str, head: &Parts, jar: &CookieJar<'_>) -> Reply {
        let callback = Callback::parse(parameters);
        let named = callback.merchant;
        let state = match callback.state.clone() {
            // Anyone could have put a code here, so it is never exchanged.
            None if !callback.is_denial => return self.launch(named, jar).await,
            state => state.unwrap_or_default(),
        };
        let ticket = jar.ticket(&state);
        let naming = match self.services.settings.load().config.connect.success_url {
            Some(_) => Naming::MerchantAndEmployee,
            None => Naming::Merchant,
        };
        match self.consent.finish(ticket, callback, naming).await {
            // The browser will open the callback again, perhaps on another replica.
            Ok(connected) if is_prefetch(head) => {
                match ticket.and_then(|it| self.consent.receipt(it, &state, &connected)) {
                    Some(receipt) => jar.keep_ticket(self.success(&connected), &state, &receipt),
                    None => self.success(&connected),
                }
            }
            Ok(connected) => jar.forget(self.success(&connected), &state),
            Err(error) => {
                let attempt = ticket.and_then(|ticket| self.consent.recall(ticket));
                let (purpose, merchant) = attempt.unwrap_or((Purpose::Launch, None));
                self.failure(&error, purpose, named.or(merchant))
            }
        }
    }

    /// Its link starts again for the same purpose, so a launch that failed replaces no grant either.
    fn failure(&self, error: &Error, purpose: Purpose, merchant: Option<MerchantId>) -> Reply {
        // Naming this merchant again would skip Clover's picker, and end the same way.
        let is_hopeless =
            matches!(error, Error::Mismatch | Error::NotKept(ChangeError::NotAllowed(_)));
        let merchant = merchant.filter(|_| !is_hopeless);
        pages::failure(error, &self.services.urls.link(merchant, purpose == Purpose::Connect))
    }

    /// Sends a browser that Clover has launched on to the merchant's link.
    async fn launch(&self, merchant: Option<MerchantId>, jar: &CookieJar<'_>) -> Reply {
        let link = self.services.urls.link(merchant, false);
        self.grants.wake().await;
        // Opening the app must not undo a disconnect, so someone has to ask for that.
        let grant = merchant.map(|merchant| self.grants.view(merchant).grant);
        if grant.is_some_and(|grant| grant.begun_at > 0 && grant.is_disconnected()) {
            return pages::front(StatusCode::OK, &link);
        }
        match jar.launches() {
            launches @ ..MOST_LAUNCHES => jar.keep_launches(redirect(&link), launches + 1),
            _ => jar.keep_launches(pages::looping(&link), 0),
        }
    }

    fn success(&self, Confirmed { merchant, employee_id, .. }: &Confirmed) -> Reply {
        let Some(mut url) = self.services.settings.load().config.connect.success_url.clone() else {
            return pages::connected(*merchant);
        };
        url.0.query_pairs_mut().append_pair("merchant_id", merchant.as_str());
        if let Some(employee) = employee_id {
            url.0.query_pairs_mut().append_pair("employee_id", employee);
        }
        redirect(url.0.as_str())
    }
}

fn is_prefetch(head: &Parts) -> bool {
    let purposes = ["sec-purpose", "purpose"].map(|name| head.headers.get(name)?.to_str().ok());
    purposes.into_iter().flatten().any(|purpose| purpose.contains("prefetch"))
}
