//! The application's listener. It takes calls in plain HTTP, forwards them to Clover with a
//! credential, and returns Clover's replies with every credential masked.
//!
//! A call passes through these steps: guard, route, credential, pace, send, scrub. An ordinary call
//! takes no lock that a refresh holds, and touches the store only if it finds no usable token.

mod caller;
mod download;
mod error;
mod guard;
mod gunzip;
pub mod headers;
mod identify;
mod ingress;
mod observe;
mod pakms;
pub mod path;
mod pool;
mod replay;
mod reply_head;
mod resource;
mod round_trip;
pub mod scrub;
mod send;
mod spans;
mod strangers;
mod target;
mod token_endpoint;
mod token_reply;
pub mod token_request;
mod tokens;
mod upload;

use std::pin::pin;
use std::sync::{Arc, Once};

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use strum::EnumCount;
use tracing::Instrument;

use self::caller::Caller;
use self::download::Download;
use self::error::{EXITING, Error};
use self::identify::identify;
use self::observe::{CallRecord, Observer, PassedThrough};
use self::pakms::ApiKeys;
use self::pool::Pool;
use self::send::Call;
use self::strangers::Strangers;
use self::token_endpoint::Endpoint;
use self::upload::{MOST_HELD_IN_TOTAL, Payload};
use crate::clover::{Credential, Host, Route};
use crate::config::Listen;
use crate::custody::Custody;
use crate::grant::Grants;
use crate::readiness::Readiness;
use crate::server::page::Reply;
use crate::server::{Client, ConnectionLimits, Handler, MemoryLimit, Peer, Refusal};
use crate::services::Services;
use crate::util::query_value;

/// For platforms that check the health of only one port.
const READY: &str = "/_sidecar/ready";

/// Handles the application's calls.
pub struct Proxy {
    pub services: Arc<Services>,
    /// The address of this listener, by which the guard recognises a call that names the sidecar.
    pub address: Listen,
    pub grants: Arc<Grants>,
    pub custody: Arc<Custody>,
    pub readiness: Readiness,
    pub state: ProxyState,
}

/// The state that only the proxy uses.
pub struct ProxyState {
    /// The idle connections, in one pool for each [`Host`].
    pools: [Pool; Host::COUNT],
    body_memory: MemoryLimit,
    api_keys: ApiKeys,
    strangers: Strangers,
    observer: Observer,
    /// Lets the warning of a missing App Secret be given once.
    lacks_secret: Once,
}

impl ProxyState {
    pub fn new(services: &Services) -> Self {
        Self {
            pools: Default::default(),
            body_memory: MemoryLimit::of(MOST_HELD_IN_TOTAL),
            api_keys: ApiKeys::default(),
            strangers: Strangers::default(),
            lacks_secret: Once::new(),
            observer: Observer::new(services.metrics.clone()),
        }
    }
}

impl Proxy {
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

    /// Takes one call through every step, and notes its route and merchant in `record`.
    async fn answer(
        &self,
        request: Request<Incoming>,
        client: &Client,
        record: &mut CallRecord<'_>,
    ) -> Result<Response<Either<Download, Full<Bytes>>>, Error> {
        let settings = self.services.settings.load_full();
        let (mut head, body) = request.into_parts();
        let endpoint = if settings.policy.is_drop_in() { Endpoint::of(&head) } else { None };
        // This comes before the guards, because a merchant's browser may arrive from any site. That
        // is safe, since the browser is only redirected to Clover.
        if endpoint == Some(Endpoint::Authorize) {
            record.route = Route::OAUTH;
            return Ok(token_endpoint::redirect_to_clover(&head.uri, &settings)?.map(Either::Right));
        }
        guard::caller(&head, client.peer, &self.address, &settings)?;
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
        guard::route(route, &head, &settings)?;
        let caller = identify(&head, route, id_range.clone(), &self.custody, &settings).await?;
        record.merchant = caller.merchant();
        if let (Caller::Merchant(merchant), Some(id), true) =
            (caller, &id_range, settings.policy.is_drop_in())
        {
            guard::current_employee(&head.uri.path()[id.end..], || {
                self.grants.view(merchant).grant.placeholder.is_shared()
            })?;
        }
        let keyless = strangers::keyless_credential(&head, caller, &settings);
        head.uri = target::for_clover(&head.uri, id_range.clone(), caller)?;
        guard::allow_list(&head, &settings)?;
        if route.credential == Credential::Local {
            let reply = Box::pin(self.answer_resource(&head.method, caller, &settings)).await?;
            return Ok(reply.map(Either::Right));
        }

        let ProxyState { body_memory, strangers, observer, .. } = &self.state;
        let is_stranger = keyless.is_some_and(|credential| strangers.lane_of(credential).is_none());
        let body_memory = if is_stranger { &strangers.body_memory } else { body_memory };
        let payload =
            Payload::read(body, body_memory, settings.config.proxy.body_timeout.0).await?;
        if payload.is_read() {
            client.note_body_read();
        }
        let mut call = Call::new(head, payload, route, caller, client, settings)?;
        let reply = match (route.credential, caller, keyless) {
            (Credential::ApiKey, Caller::Merchant(merchant), _) => {
                Box::pin(self.tokenize(call, merchant)).await
            }
            (.., Some(credential)) => {
                Box::pin(self.send_without_key(call, credential, id_range)).await
            }
            _ => self.send(&mut call).await,
        };
        let reply = reply.map_err(|error| error.for_route(route))?;
        // A refused credential may be made up, so it says nothing of how far a team has come.
        if caller.is_foreign() && reply.status() != StatusCode::UNAUTHORIZED {
            observer.count_passed_through(PassedThrough::Call);
        }
        Ok(reply.map(Either::Left))
    }
}

impl Handler for Proxy {
    type Body = Either<Download, Full<Bytes>>;

    async fn handle(&self, request: Request<Incoming>, client: &Client) -> Response<Self::Body> {
        if request.uri().path() == READY && request.method().is_safe() {
            let (head, _) = request.into_parts();
            return Box::pin(self.answer_probe(&head, client.peer)).await.map(Either::Right);
        }
        let is_proxy_client = request.uri().authority().is_some();
        let mut record =
            self.state.observer.begin(&request, self.services.settings.load().config.log.access);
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
            Ok(reply) => {
                record.answered(&reply);
                reply
            }
            Err(error) => {
                let is_drop_in = self.services.settings.load().policy.is_drop_in();
                let error = error.for_caller(is_drop_in, is_proxy_client);
                let reply = match record.follows_rfc_6749 {
                    true => error.rfc_6749_reply(&self.services.urls, record.merchant),
                    false => error.reply(&self.services.urls, record.merchant),
                };
                record.failed(&error);
                reply.map(Either::Right)
            }
        }
    }

    fn refuse(&self, refusal: Refusal, _: &str) -> Response<Self::Body> {
        let error = Error::from(refusal);
        self.state.observer.refused_unread(&error);
        error.reply(&self.services.urls, None).map(Either::Right)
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
