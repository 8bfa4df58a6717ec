//! The application's listener. It answers the sidecar's own routes, and gives every other call to the
//! [`Proxy`], whose guards and errors those routes share.
//!
//! | Path | Module |
//! |---|---|
//! | `/_sidecar/v1/consents` | [`consents`] |
//! | `/_sidecar/v1/merchants` | [`merchants`] |
//! | `/_sidecar/v1/openapi.json` | [`openapi`] |
//! | `/oauth/`, in drop-in mode | [`oauth`] |

mod consents;
mod merchants;
pub mod oauth;
mod openapi;
mod operation;

use std::ops::Range;
use std::pin::pin;
use std::sync::{Arc, Once};

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use serde::Serialize;
use tracing::Instrument;

use self::oauth::Endpoint;
use self::operation::{Operation, read_body, read_query};
use crate::clover::{Credential, Route};
use crate::config::{Flow, Listen, Settings};
use crate::consent::Consent;
use crate::custody::Custody;
use crate::grant::Grants;
use crate::pace::Class;
use crate::proxy::download::Download;
use crate::proxy::error::{EXITING, Error};
use crate::proxy::identify::identify;
use crate::proxy::observe::CallRecord;
use crate::proxy::{Proxy, class_of, guard, target};
use crate::readiness::Readiness;
use crate::server::page::{self, Reply};
use crate::server::{Client, ConnectionLimits, Handler, Peer, Refusal};
use crate::services::Services;
use crate::util::query_value;

/// For platforms that check the health of only one port.
const READY: &str = "/_sidecar/ready";

/// Handles the application's requests.
pub struct Api {
    pub services: Arc<Services>,
    /// The address of this listener, by which the guard recognises a call that names the sidecar.
    pub address: Listen,
    pub grants: Arc<Grants>,
    pub custody: Arc<Custody>,
    pub consent: Arc<Consent>,
    pub readiness: Readiness,
    pub proxy: Proxy,
    /// Lets the warning of a missing App Secret be given once.
    pub lacks_secret: Once,
}

impl Api {
    /// Answers a health check, which has no key and may name any host. A question about a merchant
    /// must pass the guards, since this listener may be public.
    async fn answer_probe(&self, head: &Parts, peer: Peer) -> Reply {
        let settings = self.services.settings.load_full();
        let merchant = query_value(head.uri.query().unwrap_or_default(), "merchant");
        let guarded = guard::caller_key(&head.headers, &settings)
            .and_then(|()| guard::caller(head, peer, &self.address, &settings));
        match guarded {
            Err(error) if merchant.is_some() => error.reply(&self.services.urls, None),
            _ => self.readiness.reply(merchant.as_deref()).await,
        }
    }

    /// Checks who is calling, and finds who answers. It notes the route in `record`.
    async fn answer(
        &self,
        request: Request<Incoming>,
        client: &Client,
        record: &mut CallRecord<'_>,
    ) -> Result<Response<Either<Download, Full<Bytes>>>, Error> {
        let settings = self.services.settings.load_full();
        let (head, body) = request.into_parts();
        let endpoint = if settings.policy.is_drop_in() { Endpoint::of(&head) } else { None };
        // This comes before the guards, because a merchant's browser may arrive from any site. That
        // is safe, since the browser is only redirected to Clover.
        if endpoint == Some(Endpoint::Authorize) {
            record.route = Route::OAUTH;
            return Ok(oauth::redirect_to_clover(&head, &settings)?.map(Either::Right));
        }
        guard::caller(&head, client.peer, &self.address, &settings)?;
        record.is_caller_trusted =
            !settings.policy.is_drop_in() || guard::caller_key(&head.headers, &settings).is_ok();
        // A 200 opens the tunnel. Each call that comes through it meets every guard, like any
        // other.
        if head.method == Method::CONNECT {
            return Ok(Response::new(Either::Right(Full::default())));
        }
        self.grants.wake().await;
        if let Some(endpoint) = endpoint {
            record.route = Route::OAUTH;
            let answering =
                self.answer_token_request(endpoint, (head, body), client, &settings, record);
            return Ok(Box::pin(answering).await?.map(Either::Right));
        }

        let (route, id_range) = Route::find(&head.method, head.uri.path(), &settings.app_id);
        // An empty id is checked before the path guard, which would report only a doubled slash.
        target::refuse_empty_id(head.uri.path(), id_range.as_ref())?;
        guard::unambiguous(&head)?;
        record.set_route(route);
        if route.credential == Credential::Local {
            let answering =
                self.operate((head, body), (route, id_range), client, &settings, record);
            return Ok(Box::pin(answering).await?.map(Either::Right));
        }
        let reply = self.proxy.forward((head, body), (route, id_range), client, settings, record);
        Ok(reply.await?.map(Either::Left))
    }

    /// Answers a request below `/_sidecar`. It takes what [`Proxy::forward`] does.
    async fn operate(
        &self,
        (mut head, body): (Parts, Incoming),
        (route, id_range): (&Route, Option<Range<usize>>),
        client: &Client,
        settings: &Settings,
        record: &mut CallRecord<'_>,
    ) -> Result<Reply, Error> {
        let operation = Operation::of(&head, id_range.clone())?;
        check_may_operate(operation, &head, settings)?;
        if id_range.is_some() {
            let caller = identify(&head, route, id_range.clone(), &self.custody, settings).await?;
            record.merchant = caller.merchant();
            head.uri = target::for_clover(&head.uri, id_range, caller)?;
        }
        guard::allow_list(&head, settings)?;
        let merchant = record.merchant.ok_or(Error::MerchantRequired);
        match operation {
            Operation::BeginConsent => ok(self.begin_consent(read_body(body, client).await?).await),
            Operation::FinishConsent => {
                ok(self.finish_consent(read_body(body, client).await?).await)
            }
            Operation::ListMerchants => ok(self.list_merchants(read_query(&head)?).await),
            Operation::GetMerchant => ok(self.get_merchant(merchant?).await),
            Operation::CheckMerchant => ok(self.check_merchant(merchant?).await),
            Operation::DisconnectMerchant => ok(self.disconnect_merchant(merchant?).await),
            Operation::GetOpenApi => ok(Ok(openapi::document())),
        }
    }
}

/// Refuses an operation that the settings rule out.
fn check_may_operate(operation: Operation, head: &Parts, settings: &Settings) -> Result<(), Error> {
    let changes_grants = operation.is_for_consents() || operation == Operation::DisconnectMerchant;
    let why = match operation {
        // In drop-in mode other requests need no key, because a placeholder proves its one merchant.
        Operation::ListMerchants => return guard::caller_key(&head.headers, settings),
        _ if changes_grants && settings.config.proxy.read_only => {
            "proxy.read_only refuses consents and disconnects"
        }
        _ if operation.is_for_consents() && settings.policy.is_drop_in() => {
            "in drop-in mode the application's own OAuth code connects merchants; to use this route, \
             unset proxy.drop_in"
        }
        _ if operation.is_for_consents() && settings.flow == Flow::Implicit => {
            "the implicit flow would give the application a token; set clover.flow to code or pkce"
        }
        _ => return Ok(()),
    };
    Err(Error::Forbidden(why.into()))
}

fn ok(answer: Result<impl Serialize, Error>) -> Result<Reply, Error> {
    Ok(page::json(StatusCode::OK, &answer?))
}

impl Handler for Api {
    type Body = Either<Download, Full<Bytes>>;

    async fn handle(&self, request: Request<Incoming>, client: &Client) -> Response<Self::Body> {
        if request.uri().path() == READY && request.method().is_safe() {
            let (head, _) = request.into_parts();
            return Box::pin(self.answer_probe(&head, client.peer)).await.map(Either::Right);
        }
        self.consent.watch.check_stray(request.uri().path());
        let is_proxy_client = request.uri().authority().is_some();
        let mut record =
            self.proxy.observer.begin(&request, self.services.settings.load().config.log.access);
        let span = record.span.clone();
        let answered = {
            let answering = pin!(self.answer(request, client, &mut record).instrument(span));
            client.unless_time_is_up(answering).await
        };
        // A call that has left is cut short where it waits for its reply. A token request is not.
        let cut_short = || match record.route {
            Route::OAUTH => Err(Error::Failed(EXITING.into())),
            _ => Err(Error::Unreachable(EXITING.into())),
        };
        match answered.unwrap_or_else(cut_short) {
            Ok(mut reply) => {
                let outcome = record.answered(&mut reply, client);
                if let Either::Left(download) = reply.body_mut() {
                    download.outcome = outcome;
                }
                reply
            }
            Err(error) => {
                let is_drop_in = self.services.settings.load().policy.is_drop_in();
                let error = error.for_caller(is_drop_in, is_proxy_client);
                let mut reply = match record.follows_rfc_6749 {
                    true => error.rfc_6749_reply(&self.services.urls, record.merchant),
                    false => error.reply(&self.services.urls, record.merchant),
                };
                record.failed(&error, &mut reply);
                reply.map(Either::Right)
            }
        }
    }

    fn refuse(&self, refusal: Refusal, _: &str) -> Response<Self::Body> {
        let error = Error::from(refusal);
        let mut reply = error.reply(&self.services.urls, None);
        self.proxy.observer.refused_unread(&error, &mut reply);
        reply.map(Either::Right)
    }

    fn is_payment(&self, request: &Request<Incoming>) -> bool {
        let (method, path) = (request.method(), request.uri().path());
        let (route, _) = Route::find(method, path, &self.services.settings.load().app_id);
        method != Method::CONNECT
            && class_of(method, path, request.headers(), route) == Class::Payment
    }

    fn limits(&self) -> ConnectionLimits {
        let proxy = &self.services.settings.load().config.proxy;
        ConnectionLimits {
            connections: proxy.max_connections as usize,
            header_timeout: proxy.header_timeout.0,
            idle_timeout: proxy.idle_timeout.0,
        }
    }
}
