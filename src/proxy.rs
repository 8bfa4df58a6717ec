//! The application's listener: plain HTTP in, Clover's reply out, and no credential in between.
//!
//! A call goes one way: guard, route, credential, pace, send, scrub. On that way it takes no lock
//! that a refresh holds, and only a call that finds no token touches the store.

mod download;
mod error;
mod guard;
mod gunzip;
pub mod headers;
mod observe;
mod pakms;
pub mod path;
mod pool;
pub mod scrub;
mod send;
mod target;
mod upload;

use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use tracing::Instrument;

use self::download::Download;
use self::error::Error;
use self::observe::{Note, Observer};
use self::pakms::ApiKeys;
use self::pool::Pools;
use self::send::Call;
use self::upload::Hold;
use crate::clover::{Credential, Dialer, Route};
use crate::config::{Link, Listen};
use crate::grant::Grants;
use crate::pace::Pacer;
use crate::server::{Handler, Limits, Peer, Refusal};
use crate::telemetry::Metrics;

pub struct Proxy {
    link: Link,
    /// Where this listener is.
    address: Listen,
    grants: Arc<Grants>,
    pacer: Arc<Pacer>,
    pools: Pools,
    hold: Hold,
    api_keys: ApiKeys,
    observer: Observer,
}

impl Proxy {
    pub fn new(
        link: Link,
        address: Listen,
        grants: Arc<Grants>,
        pacer: Arc<Pacer>,
        dialer: Arc<Dialer>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            link,
            address,
            grants,
            pacer,
            pools: Pools::new(dialer),
            hold: Hold::default(),
            api_keys: ApiKeys::default(),
            observer: Observer::new(metrics),
        }
    }

    async fn forward(
        &self,
        request: Request<Incoming>,
        peer: Peer,
        note: &mut Note<'_>,
    ) -> Result<Response<Download>, Error> {
        let settings = self.link.settings.load_full();
        let (mut head, body) = request.into_parts();
        guard::caller(&head, peer, &self.address, &settings)?;
        guard::spelling(&head)?;

        let (route, place) = Route::find(&head.method, head.uri.path(), &settings.app_id);
        note.route = route.name;
        guard::route(route, &head.method, &settings)?;
        note.merchant =
            target::merchant(&head, route, place.clone(), &self.grants, &settings).await?;
        head.uri = target::for_clover(&head.uri, place.zip(note.merchant))?;
        guard::allow_list(&head, &settings)?;

        let payload = self.hold.read(body, settings.config.proxy.body_timeout.0).await?;
        let mut call = Call::new(head, payload, route, note.merchant, settings)?;
        match route.credential {
            Credential::ApiKey => Box::pin(self.tokenize(call)).await,
            _ => self.send(&mut call).await,
        }
    }
}

impl Handler for Proxy {
    type Body = Either<Download, Full<Bytes>>;

    async fn handle(&self, request: Request<Incoming>, peer: Peer) -> Response<Self::Body> {
        let mut note = self.observer.begin(&request, self.link.settings.load().config.log.access);
        let span = note.span.clone();
        match self.forward(request, peer, &mut note).instrument(span).await {
            Ok(reply) => {
                note.answered(&reply);
                reply.map(Either::Left)
            }
            Err(error) => {
                let reply = error.reply(&self.link, note.merchant);
                note.failed(&error);
                reply.map(Either::Right)
            }
        }
    }

    fn refuse(&self, refusal: Refusal, _: &str) -> Response<Self::Body> {
        let error = Error::from(refusal);
        self.observer.turned_away(&error);
        error.reply(&self.link, None).map(Either::Right)
    }

    fn limits(&self) -> Limits {
        let proxy = &self.link.settings.load().config.proxy;
        Limits {
            connections: proxy.max_connections as usize,
            header_timeout: proxy.header_timeout.0,
            idle_timeout: proxy.idle_timeout.0,
        }
    }
}
