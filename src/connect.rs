//! The listener for the merchant's browser: `/connect` begins a consent and `/callback` ends it.
//!
//! It may be public. It keeps nothing for a visitor, and of what a visitor sent it shows only a
//! valid merchant id.
//!
//! Any employee can launch the app from Clover, and a team's own page may turn that into a link that names
//! the merchant. So such a link replaces a live grant only if it says `replace=1`.

mod callback;
pub mod cookies;
mod pages;
mod request;

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::Full;
use hyper::body::Incoming;

use self::request::{MOVED, Page, PageRequest};
use crate::config::Flow;
use crate::consent::{Callback, Consent, ConsentFailure, Error, Leg, named_merchant};
use crate::custody::Purpose;
use crate::grant::Grants;
use crate::merchant::MerchantId;
use crate::server::page::{Reply, add_header, redirect, redirect_to_clover, text};
use crate::server::{self, Client, Handler, Refusal};
use crate::services::Services;

/// More launches than this for one merchant mean that Clover keeps coming back without our state.
const MOST_LAUNCHES: u32 = 3;

const WRONG_PATH: &str = "a request for /connect or /callback came on another path, so an ingress \
    rewrites the path; it may remove only the path of connect.public_url";
const NO_QUERY: &str =
    "a callback came with nothing from Clover in it, so an ingress drops the query";
const LOOPING: &str = "a browser keeps being launched, and never brings its state back. Check that the \
    app's Site URL covers the callback, and that no ingress rewrites the path or the query";
const UNREADABLE: &str = "the connect listener could not read a request. Unless a scanner sent it, an \
    ingress speaks TLS, HTTP/2 or the PROXY protocol to it, and must speak plain HTTP/1.1";

pub struct Connect {
    pub services: Arc<Services>,
    pub grants: Arc<Grants>,
    pub consent: Arc<Consent>,
}

impl Handler for Connect {
    type Body = Full<Bytes>;

    async fn handle(&self, request: Request<Incoming>, client: &Client) -> Reply {
        let (head, body) = request.into_parts();
        let request = PageRequest::new(&head, self.services.urls.base());
        let (page, query) = (request.page(), request.query());
        if matches!(page, Page::Site | Page::Other) && (request.has(MOVED) || request.has("state"))
        {
            self.consent.watch.misrouted(WRONG_PATH.into());
        }
        let is_implicit = self.services.settings.load().flow == Flow::Implicit;
        let takes_form = is_implicit && page == Page::Callback;
        let front = |status| pages::front(status, &moved(self.services.urls.connect(None)));
        match (&head.method, page) {
            (_, Page::Other) => front(StatusCode::NOT_FOUND),
            (&Method::HEAD, _) => front(StatusCode::OK),
            (&Method::GET, Page::Site) if named_merchant(query).is_none() => front(StatusCode::OK),
            // Clover's launches name an employee, and the sidecar's own links do not.
            (&Method::GET, Page::Connect) if !request.has("employee_id") => self.begin(&request),
            (&Method::GET, Page::Site | Page::Connect) => {
                self.launch(Callback::parse(query).merchant, &request).await
            }
            (&Method::GET, _) if request.has(pages::FINISHED) => {
                pages::finished(&self.services.urls.link(None, false))
            }
            (&Method::GET, _) if let Some(wait) = request.value(callback::WAITING) => {
                self.keep_waiting(&wait, &request).await
            }
            (&Method::GET, _) if takes_form => pages::post_fragment(),
            (&Method::GET, _) => self.callback(query, &request).await,
            (&Method::POST, _) if takes_form => match server::read_text(body, client).await {
                Ok(form) => self.callback(&form, &request).await,
                Err(why) => self.refuse(why, ""),
            },
            (method, _) => {
                let mut reply = match *method {
                    Method::OPTIONS => text(StatusCode::NO_CONTENT, ""),
                    _ => front(StatusCode::METHOD_NOT_ALLOWED),
                };
                let post = if takes_form { ", POST" } else { "" };
                add_header(&mut reply, header::ALLOW, &format!("GET, HEAD, OPTIONS{post}"));
                reply
            }
        }
    }

    fn refuse(&self, refusal: Refusal, _: &str) -> Reply {
        match refusal {
            Refusal::Slow | Refusal::BrokenBody => {}
            Refusal::Malformed => self.consent.watch.misrouted(UNREADABLE.into()),
            _ => self
                .consent
                .watch
                .misrouted(format!("the connect listener refused a request: {refusal}")),
        }
        pages::refused(refusal, &self.services.urls.link(None, false))
    }
}

impl Connect {
    fn begin(&self, request: &PageRequest<'_>) -> Reply {
        let urls = &self.services.urls;
        let Ok(merchant) = named_merchant(request.query()).map(|id| id.trim().parse()).transpose()
        else {
            return pages::bad_link(&urls.link(None, false));
        };
        let replaces = request.value("replace").map_or(merchant.is_none(), |it| it == "1");
        let purpose = if replaces { Purpose::Connect } else { Purpose::Launch };
        let link = moved(urls.link(merchant, replaces));
        if request.is_in_background() {
            return pages::declined(&link);
        }
        // The cookie must be set on the host and the scheme that the callback will come to.
        if !request.is_at_public_url() {
            self.consent.watch.sent_on(Leg::PublicUrl, &link);
            return redirect(&link);
        }
        match self.consent.begin(purpose, merchant, &urls.redirect_uri()) {
            Ok(begun) => {
                let reply = redirect_to_clover(&begun.url, &request.head.headers);
                request.jar().keep_ticket(reply, &begun.state, &begun.ticket)
            }
            Err(error) => self.failure(&error, purpose, merchant),
        }
    }

    /// Sends a browser that Clover has launched on to the merchant's link.
    async fn launch(&self, merchant: Option<MerchantId>, request: &PageRequest<'_>) -> Reply {
        let (link, jar) = (self.services.urls.link(merchant, false), request.jar());
        if request.is_in_background() {
            return pages::declined(&link);
        }
        self.grants.wake().await;
        // Opening the app must not undo a disconnect, so someone has to ask for that.
        let grant = merchant.map(|merchant| self.grants.view(merchant).grant);
        if grant.is_some_and(|grant| grant.begun_at > 0 && grant.is_disconnected()) {
            return pages::front(StatusCode::OK, &link);
        }
        match jar.launches(merchant) {
            launches @ ..MOST_LAUNCHES => {
                jar.keep_launches(redirect(&link), merchant, launches + 1)
            }
            _ => {
                self.consent.watch.misrouted(LOOPING.into());
                jar.forget_launches(pages::looping(&link))
            }
        }
    }

    /// Its link starts again for the same purpose, so a launch that failed replaces no grant either.
    fn failure(&self, error: &Error, purpose: Purpose, merchant: Option<MerchantId>) -> Reply {
        // Naming this merchant again would skip Clover's picker, and end the same way.
        let is_hopeless = matches!(error, Error::Mismatch)
            || matches!(error.failure(), Some(ConsentFailure::NotAllowed));
        let merchant = merchant.filter(|_| !is_hopeless);
        pages::failure(error, &self.services.urls.link(merchant, purpose == Purpose::Connect))
    }
}

/// Marks a link as one that leads to the public URL.
fn moved(link: String) -> String {
    let separator = if link.contains('?') { '&' } else { '?' };
    format!("{link}{separator}{MOVED}=1")
}
