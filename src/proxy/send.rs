//! Gets one call to Clover: a credential, a permit and a connection, as many times as the
//! [`replay`](super::replay) policy says.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{self, HeaderName, HeaderValue};
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri};
use hyper::body::Incoming;

use super::attempt::attempt;
use super::caller::{self, Caller};
use super::download::{self, Download};
use super::error::Error;
use super::pool::Connection;
use super::replay::{Decision, ReplayPolicy, SendEvent};
use super::scrub::Scrubber;
use super::upload::{Payload, Upload};
use super::{Proxy, headers, spans};
use crate::clover::{Credential, Host, Route, Throttled};
use crate::config::{Origin, Settings};
use crate::grant::{Bearer, Renewal};
use crate::merchant::MerchantId;
use crate::pace::{Lane, Permit, Priority, QueueEntry};
use crate::server::Client;

/// A REST Pay call stays open this long while the customer acts.
const CUSTOMER_TIME: Duration = Duration::from_secs(300);
/// What `X-Clover-Timeout` can make of that. It is also what its 0, for no limit, stands for.
const LONGEST_CUSTOMER_TIME: Duration = Duration::from_hours(24);

/// A call that passed the guards.
pub struct Call<'a> {
    method: Method,
    uri: Uri,
    /// Until the first sending, which consumes them.
    headers: Option<HeaderMap>,
    /// The same, for a replay. A list is cheaper to keep than a second map.
    spare_headers: Vec<(HeaderName, HeaderValue)>,
    /// What a foreign caller sent as its own credentials.
    own_credentials: Vec<HeaderValue>,
    reply_timeout: Duration,
    pub payload: Payload,
    route: &'static Route,
    pub caller: Caller,
    pub client: &'a Client,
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

impl<'a> Call<'a> {
    pub fn new(
        mut head: Parts,
        payload: Payload,
        route: &'static Route,
        caller: Caller,
        client: &'a Client,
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
        let mut own_credentials = Vec::new();
        if is_foreign {
            own_credentials.extend(caller::tokens(&head).filter_map(|token| token.parse().ok()));
        }
        let Parts { method, uri, headers, .. } = head;
        Ok(Self {
            method,
            uri,
            spare_headers: headers
                .iter()
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect(),
            reply_timeout: settings.config.proxy.reply_timeout.0 + customer_time(route, &headers),
            headers: Some(headers),
            own_credentials,
            payload,
            route,
            caller,
            client,
            settings,
            fixed_credential,
        })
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

    /// A call whose client has hung up by the end of the wait is not sent.
    fn wait<T, E: Into<Error>>(
        &self,
        wait: impl Future<Output = Result<T, E>>,
    ) -> Pin<Box<impl Future<Output = Result<T, Error>>>> {
        Box::pin(async move {
            self.client.unless_hung_up(wait).await.ok_or(Error::HungUp)?.map_err(Into::into)
        })
    }

    /// For what the reply must not hold, whichever of the merchant's tokens the call leaves with.
    fn scrubber(&self) -> Scrubber {
        Scrubber::new(self.settings.app_bearer.iter().chain(&self.own_credentials).cloned())
    }

    fn request(&mut self, bearer: Option<&Bearer>, scrubber: &mut Scrubber) -> Request<Upload> {
        let mut request = Request::new(self.payload.upload());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.uri.clone();
        *request.headers_mut() =
            self.headers.take().unwrap_or_else(|| self.spare_headers.iter().cloned().collect());
        let bearer = bearer.map(|bearer| (header::AUTHORIZATION, bearer.header.clone()));
        if let Some((name, value)) = bearer.or_else(|| self.fixed_credential.clone()) {
            scrubber.add(value.clone());
            request.headers_mut().insert(name, value);
        }
        request
    }
}

impl Proxy {
    pub(super) async fn send(&self, call: &mut Call<'_>) -> Result<Response<Download>, Error> {
        let entry = self.pacer.new_entry(call.lane(), call.priority());
        let mut wait_left = call.settings.config.limits.max_wait.0;
        let mut scrubber = call.scrubber();
        let mut policy =
            ReplayPolicy::new(&call.method, call.payload.can_replay(), entry.is_some());
        let (mut may_reuse_connection, mut has_forced_refresh) = (true, false);
        let mut resends = 0;
        loop {
            let mut ready = self.prepare(call, entry, &mut wait_left, may_reuse_connection).await?;
            let request = call.request(ready.bearer.as_ref(), &mut scrubber);
            let span = spans::client(&request, origin(&call.settings, call.route.host)?, resends);
            ready.permit.mark_sent();
            let sent =
                attempt(request, &mut call.payload, &mut ready.connection, call.reply_timeout)
                    .await;
            spans::end_client(span, sent.iter().flatten().next().map(Response::status));
            let sent = sent?;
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
                    resends += 1;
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
        call: &Call<'_>,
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
            Some((merchant, refused)) => call.wait(self.grants.renew(merchant, refused)).await?,
            None => Renewal::NotRenewable,
        }))
    }

    /// Waits for a token, a permit and a connection, until it has all three at once.
    async fn prepare(
        &self,
        call: &Call<'_>,
        entry: Option<QueueEntry>,
        wait_left: &mut Duration,
        may_reuse_connection: bool,
    ) -> Result<ReadyCall, Error> {
        loop {
            let mut bearer = match call.token_owner() {
                Some(merchant) => Some(self.bearer(merchant, call.route, call).await?),
                None => None,
            };
            let permit = match entry {
                Some(entry) => self.permit(call, entry, wait_left).await?,
                None => Permit::default(),
            };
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

    async fn permit(
        &self,
        call: &Call<'_>,
        entry: QueueEntry,
        wait_left: &mut Duration,
    ) -> Result<Permit, Error> {
        if let Some(permit) = self.pacer.ready_permit(entry) {
            return Ok(permit);
        }
        let joined = Instant::now();
        let permit = call.wait(self.pacer.call_permit(entry, *wait_left)).await?;
        *wait_left = wait_left.saturating_sub(joined.elapsed());
        if permit.has_queued() && call.client.has_hung_up() {
            Err(Error::HungUp)
        } else {
            Ok(permit)
        }
    }

    async fn connection(&self, call: &Call<'_>, may_reuse: bool) -> Result<Connection, Error> {
        let Call { route, settings, .. } = call;
        // A write cannot be replayed, so let the runtime first see which connections Clover has closed.
        if may_reuse && !call.method.is_safe() {
            tokio::task::yield_now().await;
        }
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
        call: &Call<'_>,
    ) -> Result<Bearer, Error> {
        loop {
            match self.ready_bearer(merchant, route) {
                Some(bearer) => return Ok(bearer),
                None => call.wait(self.grants.wait_for_token(merchant)).await?,
            }
        }
    }

    fn ready_bearer(&self, merchant: MerchantId, route: &Route) -> Option<Bearer> {
        self.grants.ready_bearer(merchant, route.credential == Credential::EcommerceBearer)
    }
}

/// How much longer than usual the reply may take.
fn customer_time(route: &Route, headers: &HeaderMap) -> Duration {
    if !route.waits_for_customer {
        return Duration::ZERO;
    }
    match headers.get("x-clover-timeout").and_then(|seconds| seconds.to_str().ok()?.parse().ok()) {
        None => CUSTOMER_TIME,
        Some(0) => LONGEST_CUSTOMER_TIME,
        Some(seconds) => Duration::from_secs(seconds).min(LONGEST_CUSTOMER_TIME),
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
