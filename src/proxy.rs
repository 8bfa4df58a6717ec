//! Forwards the application's calls to Clover with a credential, and returns Clover's replies with
//! every credential masked.
//!
//! A call passes through these steps: guard, route, credential, pace, send, scrub. An ordinary call
//! takes no lock that a refresh holds, and touches the store only if it finds no usable token.

pub mod caller;
pub mod download;
pub mod error;
pub mod guard;
mod gunzip;
pub mod headers;
pub mod identify;
mod ingress;
mod log_line;
pub mod observe;
mod outcome;
mod pakms;
pub mod path;
mod pool;
mod replay;
mod reply_head;
mod round_trip;
pub mod scrub;
mod send;
mod spans;
mod strangers;
pub mod target;

mod tokens;
mod upload;

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::request::Parts;
use http::{Response, StatusCode};
use hyper::body::{Body, Incoming};
use strum::EnumCount;

use self::caller::Caller;
use self::download::Download;
use self::error::Error;
use self::identify::{claimed, identify};
use self::observe::{CallRecord, Observer, PassedThrough};
use self::pakms::ApiKeys;
use self::pool::Pool;
use self::send::Call;
pub use self::send::class_of;
use self::strangers::{OwnCredential, Strangers};

use self::upload::{MOST_HELD_IN_TOTAL, Payload};
use crate::clover::{Credential, Host, Route};
use crate::config::Settings;
use crate::custody::Custody;
use crate::grant::Grants;
use crate::server::{Client, MemoryLimit};
use crate::services::Services;

/// Forwards the application's calls.
pub struct Proxy {
    services: Arc<Services>,
    grants: Arc<Grants>,
    custody: Arc<Custody>,
    /// The idle connections, in one pool for each [`Host`].
    pools: [Pool; Host::COUNT],
    body_memory: MemoryLimit,
    api_keys: ApiKeys,
    pub strangers: Strangers,
    pub observer: Observer,
}

impl Proxy {
    pub fn new(services: Arc<Services>, custody: Arc<Custody>) -> Self {
        Self {
            grants: custody.world.grants.clone(),
            pools: Default::default(),
            body_memory: MemoryLimit::of(MOST_HELD_IN_TOTAL),
            api_keys: ApiKeys::default(),
            strangers: Strangers::default(),
            observer: Observer::new(services.clone()),
            services,
            custody,
        }
    }

    /// Takes one call through every step from its route's guard on, and notes its merchant in `record`.
    /// `id_range` is where the path has a merchant's id.
    pub async fn forward(
        &self,
        (mut head, body): (Parts, Incoming),
        (route, id_range): (&'static Route, Option<Range<usize>>),
        client: &Client,
        settings: Arc<Settings>,
        record: &mut CallRecord<'_>,
    ) -> Result<Response<Download>, Error> {
        let caller = match guard::route(route, &head, &settings) {
            Ok(()) => identify(&head, route, id_range.clone(), &self.custody, &settings).await,
            Err(refusal) => Err(refusal),
        };
        let caller = caller
            .inspect_err(|_| record.merchant = claimed(&head, id_range.clone(), &settings))?;
        record.merchant = caller.merchant();
        if let (Caller::Merchant(merchant), Some(id), true) =
            (caller, &id_range, settings.policy.is_drop_in())
        {
            guard::current_employee(&head.uri.path()[id.end..], || {
                self.grants.view(merchant).grant.placeholder.is_shared()
            })?;
        }
        let own = OwnCredential::of(&head, caller, &settings);
        let Self { body_memory, strangers, observer, .. } = self;
        let is_stranger = || own.is_some_and(|credential| strangers.is_stranger(credential));
        let came_as_stranger = is_stranger();
        record.is_caller_trusted |= !came_as_stranger;
        head.uri = target::for_clover(&head.uri, id_range.clone(), caller)?;
        guard::allow_list(&head, &settings)?;
        let body_memory = if came_as_stranger { &strangers.body_memory } else { body_memory };
        // The time that the caller takes to send its body is no wait of the call's.
        let body_began = (!body.is_end_stream()).then(Instant::now);
        let payload =
            Payload::read(body, body_memory, settings.config.proxy.body_timeout.0).await?;
        let leave_by = record.started
            + settings.longest_wait()
            + body_began.map_or(Duration::ZERO, |it| it.elapsed());
        if payload.is_read() {
            client.note_body_read();
        }
        let mut call = Call::new(head, payload, route, caller, client, settings, leave_by.into())?;
        let effort = &mut record.effort;
        let reply = match (route.credential, caller, own) {
            (Credential::ApiKey, Caller::Merchant(merchant), _) => {
                Box::pin(self.tokenize(call, merchant, effort)).await
            }
            (.., Some(credential)) => {
                Box::pin(self.send_foreign(call, credential, id_range, effort)).await
            }
            _ => self.send(&mut call, effort).await,
        };
        // Only a refusal shows that a stranger's token may be made up. The gate limits how many get this far.
        let is_refused = |reply: &Response<_>| reply.status().is_client_error() && is_stranger();
        record.is_caller_trusted |=
            record.effort.sendings > 0 && !reply.as_ref().is_ok_and(is_refused);
        let reply = reply.map_err(|error| error.for_route(route))?;
        // A refused credential may be made up, so it says nothing of how far a team has come.
        if caller.is_foreign() && reply.status() != StatusCode::UNAUTHORIZED {
            observer.count_passed_through(PassedThrough::Call);
        }
        Ok(reply)
    }
}
