//! Gets one call to Clover: a credential, a permit and a connection, as many times as the
//! [`replay`](super::replay) policy says.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{self, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;

use super::caller::{self, Caller};
use super::download::{self, Download};
use super::error::Error;
use super::pool::Connection;
use super::replay::{Decision, ReplayPolicy, SendEvent};
use super::scrub::Scrubber;
use super::upload::{Payload, Upload};
use super::{Proxy, headers};
use crate::clover::{Credential, Host, Route, Throttled};
use crate::config::{Origin, Settings};
use crate::grant::{Bearer, Renewal};
use crate::merchant::MerchantId;
use crate::pace::{Lane, Permit, Priority, QueueEntry};
use crate::util::{error_chain, expired};

/// A REST Pay call stays open this long while the customer acts.
const CUSTOMER_TIME: Duration = Duration::from_secs(300);

/// A call that passed the guards.
pub struct Call {
    head: Parts,
    pub payload: Payload,
    route: &'static Route,
    pub caller: Caller,
    pub settings: Arc<Settings>,
    /// What goes in place of the merchant's bearer.
    pub fixed_credential: Option<(HeaderName, HeaderValue)>,
}

/// All that a call needs to leave at this moment.
struct ReadyCall {
    permit: Permit,
    connection: Connection,
    bearer: Option<Bearer>,
}

struct BrokenConnection {
    cause: String,
    may_have_sent: bool,
}

impl Call {
    pub fn new(
        mut head: Parts,
        payload: Payload,
        route: &'static Route,
        caller: Caller,
        settings: Arc<Settings>,
    ) -> Result<Self, Error> {
        let is_foreign = matches!(caller, Caller::Foreign(_));
        headers::for_clover(&mut head, route, caller.merchant(), is_foreign, payload.length());
        head.headers.insert(header::HOST, origin(&settings, route.host)?.host_header());
        let mut fixed_credential = None;
        if route.credential == Credential::AppSecret {
            let missing = "notifications need the App Secret; set clover.app_secret_file";
            let secret = settings.app_bearer.clone().ok_or(Error::Forbidden(missing.into()))?;
            fixed_credential = Some((header::AUTHORIZATION, secret));
        }
        Ok(Self { head, payload, route, caller, settings, fixed_credential })
    }

    /// The merchant whose token the call carries.
    fn token_owner(&self) -> Option<MerchantId> {
        match self.caller {
            Caller::Merchant(merchant) if self.fixed_credential.is_none() => Some(merchant),
            _ => None,
        }
    }

    fn lane(&self) -> Lane {
        if self.route.credential == Credential::AppSecret {
            return Lane::Notifications;
        }
        self.caller.merchant().map_or(Lane::Unnamed, Lane::Merchant)
    }

    fn priority(&self) -> Priority {
        if self.route.waits_for_customer { Priority::LongPoll } else { Priority::Call }
    }

    /// For what the reply must not hold, whichever of the merchant's tokens the call leaves with.
    fn scrubber(&self) -> Scrubber {
        let mut scrubber = Scrubber::new(self.settings.app_bearer.clone());
        if matches!(self.caller, Caller::Foreign(_)) {
            let own =
                caller::tokens(&self.head).filter_map(|token| HeaderValue::from_str(&token).ok());
            own.for_each(|token| scrubber.add(token));
        }
        scrubber
    }

    fn request(&mut self, bearer: Option<&Bearer>, scrubber: &mut Scrubber) -> Request<Upload> {
        let mut request = Request::new(self.payload.upload());
        *request.method_mut() = self.head.method.clone();
        *request.uri_mut() = self.head.uri.clone();
        *request.headers_mut() = self.head.headers.clone();
        let bearer = bearer.map(|bearer| (header::AUTHORIZATION, bearer.header.clone()));
        if let Some((name, value)) = bearer.or_else(|| self.fixed_credential.clone()) {
            scrubber.add(value.clone());
            request.headers_mut().insert(name, value);
        }
        request
    }
}

impl Proxy {
    pub(super) async fn send(&self, call: &mut Call) -> Result<Response<Download>, Error> {
        let entry = self.pacer.new_entry(call.lane(), call.priority());
        let mut wait_left = call.settings.config.limits.max_wait.0;
        let mut scrubber = call.scrubber();
        let mut policy =
            ReplayPolicy::new(&call.head.method, call.payload.can_replay(), entry.is_some());
        let (mut may_reuse_connection, mut has_forced_refresh) = (true, false);
        loop {
            let mut ready = self.prepare(call, entry, &mut wait_left, may_reuse_connection).await?;
            let sent = send_once(call, &mut ready, &mut scrubber).await?;
            let event = match &sent {
                Ok(reply) => self.learn_from(reply, call, &mut ready).await?,
                Err(broken) => SendEvent::ConnectionFailed {
                    was_reused: ready.connection.is_reused,
                    may_have_sent: broken.may_have_sent,
                },
            };
            match event {
                SendEvent::ConnectionFailed { .. } => may_reuse_connection = false,
                SendEvent::Unauthorized(Renewal::Renewed { was_forced: true }) => {
                    has_forced_refresh = true;
                }
                _ => {}
            }
            let hint = match policy.decide(event) {
                Decision::Deliver(hint) => hint,
                Decision::Replay(reason) => {
                    self.state.observer.replay(reason);
                    continue;
                }
            };
            let mut reply = sent?;
            // In drop-in mode a 401 ends the merchant's connection, which a gateway's page must not do.
            if hint.is_some() && call.settings.config.proxy.drop_in && is_html(&reply) {
                return Err(Error::Failed("a gateway answered 401 in Clover's place".into()));
            }
            let has_refresh_helped =
                has_forced_refresh && reply.status() != StatusCode::UNAUTHORIZED;
            if has_refresh_helped && let Some(merchant) = call.token_owner() {
                self.grants.reset_401_backoff(merchant);
            }

            let is_gzip = download::clean_head(&mut reply, &scrubber)?;
            if let Some(hint) = hint {
                reply.headers_mut().append(headers::HINT, HeaderValue::from_static(hint.text()));
            }
            let idle_timeout = call.settings.config.proxy.idle_timeout.0;
            let in_use = (ready.permit, ready.connection);
            return Ok(
                reply.map(|body| Download::new(body, is_gzip, scrubber, idle_timeout, in_use))
            );
        }
    }

    /// Tells the pacer of the reply, and after a 401 asks for a newer token.
    async fn learn_from(
        &self,
        reply: &Response<Incoming>,
        call: &Call,
        ready: &mut ReadyCall,
    ) -> Result<SendEvent, Error> {
        let throttled = Throttled::from_reply(reply.status(), reply.headers());
        ready.permit.mark_answered(throttled);
        if throttled.is_some() {
            return Ok(SendEvent::Throttled);
        }
        if reply.status() != StatusCode::UNAUTHORIZED || matches!(call.caller, Caller::Foreign(_)) {
            return Ok(SendEvent::Answered);
        }
        // The refresh needs a permit too, and may need this very one.
        ready.permit = Permit::default();
        Ok(SendEvent::Unauthorized(match call.token_owner().zip(ready.bearer.as_ref()) {
            Some((merchant, refused)) => Box::pin(self.grants.renew(merchant, refused)).await?,
            None => Renewal::NotRenewable,
        }))
    }

    /// Waits for a token, a permit and a connection, until it has all three at once.
    async fn prepare(
        &self,
        call: &Call,
        entry: Option<QueueEntry>,
        wait_left: &mut Duration,
        may_reuse_connection: bool,
    ) -> Result<ReadyCall, Error> {
        loop {
            let mut bearer = match call.token_owner() {
                Some(merchant) => Some(self.bearer(merchant, call.route).await?),
                None => None,
            };
            let mut permit = Permit::default();
            if let Some(entry) = entry {
                let joined = Instant::now();
                permit = Box::pin(self.pacer.call_permit(entry, *wait_left)).await?;
                *wait_left = wait_left.saturating_sub(joined.elapsed());
            }
            let connection = self.connection(call, may_reuse_connection).await?;

            // A call that waited must leave with the token that is current now.
            let may_have_waited = entry.is_some() || !connection.is_reused;
            if may_have_waited && let Some(merchant) = call.token_owner() {
                bearer = self.ready_bearer(merchant, call.route);
                let has_token_expired = bearer.is_none();
                if has_token_expired {
                    continue;
                }
            }
            if !permit.is_paused() {
                return Ok(ReadyCall { permit, connection, bearer });
            }
        }
    }

    async fn connection(&self, call: &Call, may_reuse: bool) -> Result<Connection, Error> {
        let Call { route, settings, .. } = call;
        if may_reuse && let Some(connection) = self.state.pools.reuse(route.host) {
            return Ok(connection);
        }
        let timeout = settings.config.proxy.connect_timeout.0;
        Ok(Box::pin(self.state.pools.open(route.host, origin(settings, route.host)?, timeout))
            .await?)
    }

    pub(super) async fn bearer(
        &self,
        merchant: MerchantId,
        route: &Route,
    ) -> Result<Bearer, Error> {
        loop {
            match self.ready_bearer(merchant, route) {
                Some(bearer) => return Ok(bearer),
                None => Box::pin(self.grants.wait_for_token(merchant)).await?,
            }
        }
    }

    fn ready_bearer(&self, merchant: MerchantId, route: &Route) -> Option<Bearer> {
        self.grants.ready_bearer(merchant, route.credential == Credential::EcommerceBearer)
    }
}

/// Sends the call and waits for the head of its reply. The outer error is one that ends the call;
/// a broken connection may not.
async fn send_once(
    call: &mut Call,
    ReadyCall { permit, connection, bearer }: &mut ReadyCall,
    scrubber: &mut Scrubber,
) -> Result<Result<Response<Incoming>, BrokenConnection>, Error> {
    let extra = if call.route.waits_for_customer { CUSTOMER_TIME } else { Duration::ZERO };
    let timeout = call.settings.config.proxy.reply_timeout.0 + extra;
    permit.mark_sent();
    let mut sending = pin!(connection.send(call.request(bearer.as_ref(), scrubber)));
    let mut failure = loop {
        tokio::select! {
            biased;
            sent = &mut sending => match sent {
                Ok(reply) => return Ok(Ok(reply)),
                Err(failure) => break failure,
            },
            () = call.payload.progressed() => {}
            () = expired(timeout) => return Err(Error::Timeout(match call.payload.is_leaving() {
                true => format!("less than 1 MiB of the request's body left within {timeout:?}"),
                false => format!("no reply from Clover within {timeout:?}"),
            })),
        }
    };
    if failure.error().is_user() && !call.payload.can_replay() {
        return Err(Error::unreadable_body(failure.error()));
    }
    let cause = format!("the connection to Clover failed: {}", error_chain(failure.error()));
    let unsent = failure.take_message();
    let may_have_sent = unsent.is_none();
    if let Some(request) = unsent {
        call.payload.restore(request.into_body());
    }
    Ok(Err(BrokenConnection { cause, may_have_sent }))
}

impl From<BrokenConnection> for Error {
    fn from(BrokenConnection { cause, may_have_sent }: BrokenConnection) -> Self {
        if may_have_sent { Self::Failed(cause) } else { Self::Unreachable(cause) }
    }
}

fn is_html(reply: &Response<Incoming>) -> bool {
    reply
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"))
}

fn origin(settings: &Settings, host: Host) -> Result<&Origin, Error> {
    let (origin, key) = match host {
        Host::Api => return Ok(&settings.hosts.api),
        Host::Ecommerce => (&settings.hosts.ecommerce, "ecommerce"),
        Host::Tokenization => (&settings.hosts.tokenization, "tokenization"),
    };
    let unset =
        || format!("this path is for Clover's {key} host, and clover.urls.{key} is not set");
    origin.as_ref().ok_or_else(|| Error::Unreachable(unset()))
}
