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
mod replay;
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
use self::observe::{CallRecord, Observer};
use self::pakms::ApiKeys;
use self::pool::Pools;
use self::send::Call;
use self::upload::BodyBudget;
use crate::clover::{Credential, Route};
use crate::config::{ConnectUrls, Listen, SharedSettings};
use crate::dial::Dialer;
use crate::grant::Grants;
use crate::pace::Pacer;
use crate::server::{ConnectionLimits, Handler, Peer, Refusal};
use crate::telemetry::Metrics;

pub struct Proxy {
    settings: SharedSettings,
    urls: ConnectUrls,
    /// Where this listener is.
    address: Listen,
    grants: Arc<Grants>,
    pacer: Arc<Pacer>,
    pools: Pools,
    body_budget: BodyBudget,
    api_keys: ApiKeys,
    observer: Observer,
}

impl Proxy {
    pub fn new(
        settings: SharedSettings,
        urls: ConnectUrls,
        address: Listen,
        grants: Arc<Grants>,
        pacer: Arc<Pacer>,
        dialer: Arc<Dialer>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            settings,
            urls,
            address,
            grants,
            pacer,
            pools: Pools::new(dialer),
            body_budget: BodyBudget::default(),
            api_keys: ApiKeys::default(),
            observer: Observer::new(metrics),
        }
    }

    async fn forward(
        &self,
        request: Request<Incoming>,
        peer: Peer,
        record: &mut CallRecord<'_>,
    ) -> Result<Response<Download>, Error> {
        let settings = self.settings.load_full();
        let (mut head, body) = request.into_parts();
        guard::caller(&head, peer, &self.address, &settings)?;
        let (route, id_range) = Route::find(&head.method, head.uri.path(), &settings.app_id);
        // Before the path guard, which would see only a doubled slash.
        target::refuse_empty_id(head.uri.path(), id_range.as_ref())?;
        guard::unambiguous(&head)?;
        record.route = route.name;
        guard::route(route, &head.method, &settings)?;
        record.merchant =
            target::merchant(&head, route, id_range.clone(), &self.grants, &settings).await?;
        head.uri = target::for_clover(&head.uri, id_range.zip(record.merchant))?;
        guard::allow_list(&head, &settings)?;

        let payload = self.body_budget.read(body, settings.config.proxy.body_timeout.0).await?;
        let mut call = Call::new(head, payload, route, record.merchant, settings)?;
        match route.credential {
            Credential::ApiKey => Box::pin(self.tokenize(call)).await,
            _ => self.send(&mut call).await,
        }
    }
}

impl Handler for Proxy {
    type Body = Either<Download, Full<Bytes>>;

    async fn handle(&self, request: Request<Incoming>, peer: Peer) -> Response<Self::Body> {
        let mut record = self.observer.begin(&request, self.settings.load().config.log.access);
        let span = record.span.clone();
        match self.forward(request, peer, &mut record).instrument(span).await {
            Ok(reply) => {
                record.answered(&reply);
                reply.map(Either::Left)
            }
            Err(error) => {
                let reply = error.reply(&self.urls, record.merchant);
                record.failed(&error);
                reply.map(Either::Right)
            }
        }
    }

    fn refuse(&self, refusal: Refusal, _: &str) -> Response<Self::Body> {
        let error = Error::from(refusal);
        self.observer.refused_unread(&error);
        error.reply(&self.urls, None).map(Either::Right)
    }

    fn limits(&self) -> ConnectionLimits {
        let proxy = &self.settings.load().config.proxy;
        ConnectionLimits {
            connections: proxy.max_connections as usize,
            header_timeout: proxy.header_timeout.0,
            idle_timeout: proxy.idle_timeout.0,
        }
    }
}
