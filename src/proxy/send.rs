//! Sends one call to Clover. It gets a credential, a permit and a connection, and repeats that for
//! as long as the [`replay`](super::replay) policy says.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::{self, HeaderName, HeaderValue};
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use tokio::time::{Instant, timeout_at};

use super::caller::Caller;
use super::download::Download;
use super::error::Error;
use super::outcome::Effort;
use super::pool::Connection;
use super::replay::{Decision, ReplayPolicy, SendEvent};
use super::reply_head::{Coding, check_empty, clean_head};
use super::round_trip::round_trip;
use super::scrub::Scrubber;
use super::tokens::tokens;
use super::upload::{Payload, Upload};
use super::{Proxy, headers, spans};
use crate::clover::{Credential, Host, Route, Throttled, merchant_named_by};
use crate::config::{Origin, Settings};
use crate::grant::{Bearer, Renewal};
use crate::merchant::MerchantId;
use crate::pace::{Class, Lane, Permit, QueueEntry, Work};
use crate::server::Client;

/// How long a REST Pay call stays open while the customer acts, unless `X-Clover-Timeout` is set.
const CUSTOMER_TIME: Duration = Duration::from_secs(300);
/// The longest time that `X-Clover-Timeout` can ask for. A value of 0, for no limit, gets this too.
const LONGEST_CUSTOMER_TIME: Duration = Duration::from_hours(24);
/// How long a connection may have been idle if a write is to use it. A write that meets Clover's close
/// of the connection cannot be replayed, and no server closes one so soon.
const LONGEST_IDLE_FOR_WRITE: Duration = Duration::from_millis(500);

/// A call that has passed the guards, with all that is needed to send it and to replay it.
pub struct Call<'a> {
    pub method: Method,
    pub uri: Uri,
    /// The headers for the first sending, which takes them.
    headers: Option<HeaderMap>,
    /// A copy of the headers for replays, which the first sending makes. A list is cheaper than a map.
    spare_headers: Vec<(HeaderName, HeaderValue)>,
    /// The credentials that a [`Caller::Foreign`] brought, which are masked in the reply.
    pub own_credentials: Vec<HeaderValue>,
    /// The latest that the call may leave, for the first time or again.
    pub leave_by: Instant,
    /// How long to wait for the head of the reply, including any time for a customer to act.
    reply_timeout: Duration,
    pub payload: Payload,
    pub route: &'static Route,
    pub caller: Caller,
    pub lane: Lane,
    pub class: Class,
    pub client: &'a Client,
    pub settings: Arc<Settings>,
    /// The header that is sent in place of the merchant's token: the App Secret or a PAKMS key.
    pub fixed_credential: Option<(HeaderName, HeaderValue)>,
}

/// The permit, the connection and any merchant's token with which a call can leave at once.
struct ReadyCall {
    permit: Permit,
    connection: Connection,
    bearer: Option<Bearer>,
}

impl<'a> Call<'a> {
    /// Rewrites the call's headers for Clover. It fails if the route needs a host or an App Secret
    /// that is not configured.
    pub fn new(
        mut head: Parts,
        payload: Payload,
        route: &'static Route,
        caller: Caller,
        client: &'a Client,
        settings: Arc<Settings>,
        leave_by: Instant,
    ) -> Result<Self, Error> {
        headers::for_clover(&mut head, route, caller, payload.length());
        head.headers.insert(header::HOST, origin(&settings, route.host)?.host_header());
        let mut fixed_credential = None;
        let mut lane = caller.merchant().map_or(Lane::Unnamed, Lane::Merchant);
        if route.credential == Credential::AppSecret {
            lane = Lane::Notifications;
        }
        if route.credential == Credential::AppSecret && !caller.is_foreign() {
            let missing = "notifications need the App Secret; set clover.app_secret_file";
            let secret = settings.app_bearer.clone().ok_or(Error::Forbidden(missing.into()))?;
            fixed_credential = Some((header::AUTHORIZATION, secret));
        }
        let mut own_credentials = Vec::new();
        if caller.is_foreign() {
            own_credentials.extend(tokens(&head).filter_map(|token| token.parse().ok()));
        }
        let class = class_of(&head.method, head.uri.path(), &head.headers, route);
        let Parts { method, uri, headers, .. } = head;
        Ok(Self {
            method,
            uri,
            spare_headers: Vec::new(),
            leave_by,
            reply_timeout: settings.config.proxy.reply_timeout.0 + customer_time(route, &headers),
            class,
            headers: Some(headers),
            own_credentials,
            payload,
            route,
            caller,
            lane,
            client,
            settings,
            fixed_credential,
        })
    }

    /// Returns the merchant whose token the call carries, or `None` if it has another credential.
    fn token_owner(&self) -> Option<MerchantId> {
        match self.caller {
            Caller::Merchant(merchant) if self.fixed_credential.is_none() => Some(merchant),
            _ => None,
        }
    }

    /// Returns how long a connection may have been idle for this call to use it.
    ///
    /// A payment takes only a new connection. On any other, a stray reply to an earlier call could pass
    /// for its own, and a stray 429 or 401 would have it sent again.
    fn longest_idle(&self) -> Duration {
        match self.method.is_safe() {
            true => Duration::MAX,
            false if self.route.moves_money(self.uri.path()) => Duration::ZERO,
            false => LONGEST_IDLE_FOR_WRITE,
        }
    }

    /// Awaits `wait`, but fails with [`Error::HungUp`] if that takes a while and the caller has
    /// hung up, so that an abandoned call is not sent. It also fails at [`Self::leave_by`].
    fn wait<T, E: Into<Error>>(
        &self,
        wait: impl Future<Output = Result<T, E>>,
    ) -> Pin<Box<impl Future<Output = Result<T, Error>>>> {
        Box::pin(async move {
            let waited = timeout_at(self.leave_by, self.client.unless_hung_up(wait)).await;
            waited.map_err(|_| too_late())?.ok_or(Error::HungUp)?.map_err(Into::into)
        })
    }

    /// Returns a scrubber for the App Secret and the caller's own credentials. [`Self::request`]
    /// adds each credential that the call leaves with.
    fn scrubber(&self) -> Scrubber {
        Scrubber::new(self.settings.app_bearer.iter().chain(&self.own_credentials).cloned())
    }

    /// Builds the request for one sending, and adds its credential to `scrubber`.
    fn request(&mut self, bearer: Option<&Bearer>, scrubber: &mut Scrubber) -> Request<Upload> {
        let mut request = Request::new(self.payload.upload());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.uri.clone();
        *request.headers_mut() = match self.headers.take() {
            Some(headers) => {
                self.spare_headers
                    .extend(headers.iter().map(|(name, it)| (name.clone(), it.clone())));
                headers
            }
            None => self.spare_headers.iter().cloned().collect(),
        };
        let bearer = bearer.map(|bearer| (header::AUTHORIZATION, bearer.header.clone()));
        if let Some((name, value)) = bearer.or_else(|| self.fixed_credential.clone()) {
            scrubber.add(value.clone());
            request.headers_mut().insert(name, value);
        }
        request
    }
}

impl Proxy {
    /// Sends the call, replays it as the policy allows, and returns the last reply, scrubbed.
    /// It keeps `effort` up to date, whatever becomes of the call.
    pub(super) async fn send(
        &self,
        call: &mut Call<'_>,
        effort: &mut Effort,
    ) -> Result<Response<Download>, Error> {
        let work = if call.route.waits_for_customer { Work::LongPoll } else { Work::Call };
        let entry = self.services.pacer.new_entry(call.lane, call.class, work);
        let mut scrubber = call.scrubber();
        let can_replay = call.payload.can_replay();
        let mut policy = ReplayPolicy::new(&call.method, can_replay);
        let (mut may_reuse_connection, mut has_forced_refresh) = (true, false);
        loop {
            let is_replay = call.headers.is_none();
            if is_replay && Instant::now() > call.leave_by {
                return Err(too_late());
            }
            let mut ready = self.prepare(call, entry, effort, may_reuse_connection).await?;
            let request = call.request(ready.bearer.as_ref(), &mut scrubber);
            let origin = origin(&call.settings, call.route.host)?;
            let span = spans::client(&request, origin, effort.sendings);
            (effort.sendings, effort.has_used_token) =
                (effort.sendings + 1, ready.bearer.is_some());
            ready.permit.mark_sent();
            let sent = round_trip(
                request,
                &mut call.payload,
                &mut ready.connection,
                call.client,
                call.reply_timeout,
            )
            .await;
            spans::end_client(span, sent.as_ref().ok().map(Response::status));
            let was_reused = ready.connection.is_reused;
            let broken = |may_have_sent| SendEvent::ConnectionFailed { was_reused, may_have_sent };
            let event = match sent {
                Ok(ref reply) => self.learn_from(reply, call, &mut ready).await?,
                Err(Error::Unreachable(_)) => {
                    effort.sendings -= 1;
                    broken(false)
                }
                Err(Error::Failed(_)) => broken(true),
                Err(error) => return Err(error),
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
                Decision::AskToRepeat => return Err(Error::NotReplayed),
                Decision::Replay(reason) => {
                    self.observer.count_replay(reason);
                    continue;
                }
            };
            let mut reply = sent?;
            // In drop-in mode the application takes a 401 to mean that the grant has ended. A 401
            // in HTML comes from a gateway and not from Clover, so it is reported as a failure.
            let was_our_token_refused = hint.is_some();
            if was_our_token_refused && call.settings.policy.is_drop_in() && is_html(&reply) {
                return Err(Error::Failed("a gateway answered 401 in Clover's place".into()));
            }
            // A call that cannot be replayed may be the caller's repeat of one that forced a refresh.
            let has_refresh_helped =
                (has_forced_refresh || !can_replay) && reply.status() != StatusCode::UNAUTHORIZED;
            if has_refresh_helped && let Some(merchant) = call.token_owner() {
                self.grants.reset_401_cooldown(merchant);
            }

            let coding = Coding::of(&reply);
            if coding == Coding::Unknown {
                Box::pin(check_empty(reply.body_mut(), &mut ready.connection, call.client)).await?;
            }
            clean_head(&mut reply, coding, &scrubber)?;
            if let Some(hint) = hint {
                reply.headers_mut().append(headers::HINT, HeaderValue::from_static(hint.text()));
            }
            let idle_timeout = call.settings.config.proxy.idle_timeout.0;
            let in_use = (ready.permit, ready.connection);
            return Ok(reply.map(|body| {
                Download::new(body, coding == Coding::Gzip, scrubber, idle_timeout, in_use)
            }));
        }
    }

    /// Tells the pacer of the reply, and classifies it for the replay policy. After a 401, it first
    /// asks for a newer token.
    async fn learn_from(
        &self,
        reply: &Response<Incoming>,
        call: &Call<'_>,
        ready: &mut ReadyCall,
    ) -> Result<SendEvent, Error> {
        ready.connection.heed(reply.headers());
        let throttled = Throttled::from_reply(reply.status(), reply.headers());
        ready.permit.mark_answered(throttled);
        if throttled.is_some() {
            return Ok(SendEvent::Throttled { is_paced: ready.permit.is_counted() });
        }
        if reply.status() != StatusCode::UNAUTHORIZED {
            return Ok(SendEvent::Answered);
        }
        if let Caller::Foreign(named) = call.caller {
            // An application needs the 401 of an expired access token, to know that it must refresh.
            let is_access_token =
                |it: &HeaderValue| it.to_str().ok().and_then(merchant_named_by).is_some();
            if !call.own_credentials.iter().any(is_access_token) {
                self.grants.check_aliases_known(named)?;
            }
            return Ok(SendEvent::Answered);
        }
        // Give the permit back, because the refresh needs one too and this may be the last slot.
        ready.permit = Permit::default();
        Ok(SendEvent::Unauthorized(match call.token_owner().zip(ready.bearer.as_ref()) {
            Some((merchant, refused)) => {
                call.wait(self.grants.renew(merchant, refused, call.class)).await?
            }
            None => Renewal::NotRenewable,
        }))
    }

    /// Waits for a token, a permit and a connection, until it has all three at once.
    async fn prepare(
        &self,
        call: &Call<'_>,
        entry: Option<QueueEntry>,
        effort: &mut Effort,
        may_reuse_connection: bool,
    ) -> Result<ReadyCall, Error> {
        loop {
            let mut bearer = match call.token_owner() {
                Some(merchant) => Some(self.bearer(merchant, call.route, call).await?),
                None => None,
            };
            let permit = match entry {
                Some(entry) => self.permit(call, entry, &mut effort.queued).await?,
                None => Permit::default(),
            };
            let connection = self.connection(call, may_reuse_connection).await?;

            // The token may have been replaced or have expired while the call waited, so read it
            // again.
            let may_have_waited = entry.is_some() || !connection.is_reused;
            if may_have_waited && let Some(merchant) = call.token_owner() {
                let ecommerce = call.route.credential == Credential::EcommerceBearer;
                bearer = self.grants.current_bearer(merchant, ecommerce);
                let has_token_expired = bearer.is_none();
                if has_token_expired {
                    continue;
                }
            }
            // If a 429 has paused the lane meanwhile, the permit is dropped and the call queues again.
            if !permit.is_paused() {
                return Ok(ReadyCall { permit, connection, bearer });
            }
        }
    }

    /// Waits for a permit, and adds the time spent to `queued`. The call's replays share one limit on that.
    async fn permit(
        &self,
        call: &Call<'_>,
        entry: QueueEntry,
        queued: &mut Duration,
    ) -> Result<Permit, Error> {
        if let Some(permit) = self.services.pacer.ready_permit(entry) {
            return Ok(permit);
        }
        let joined = Instant::now();
        let wait_left = call.settings.config.limits.max_wait.0.saturating_sub(*queued);
        let permit = call.wait(self.services.pacer.call_permit(entry, wait_left)).await;
        *queued += joined.elapsed();
        let permit = permit?;
        if permit.has_queued() && call.client.has_hung_up() {
            Err(Error::HungUp)
        } else {
            Ok(permit)
        }
    }

    /// Returns an idle connection if `may_reuse` allows and there is one, or else opens a new one.
    async fn connection(&self, call: &Call<'_>, may_reuse: bool) -> Result<Connection, Error> {
        let Call { route, settings, .. } = call;
        let pool = &self.pools[route.host as usize];
        if may_reuse && let Some(connection) = pool.reuse(call.longest_idle()) {
            return Ok(connection);
        }
        let timeout = settings.config.proxy.connect_timeout.0;
        let origin = origin(settings, route.host)?;
        let opening = self.services.dialer.open_unspawned(http1::Builder::new(), origin, timeout);
        let (sender, io) = call.wait(opening).await?;
        Ok(pool.adopt(sender, io))
    }

    /// Returns the merchant's token for this route, and waits for one if none is ready.
    pub(super) async fn bearer(
        &self,
        merchant: MerchantId,
        route: &Route,
        call: &Call<'_>,
    ) -> Result<Bearer, Error> {
        let ecommerce = route.credential == Credential::EcommerceBearer;
        loop {
            match self.grants.ready_bearer(merchant, ecommerce) {
                Some(bearer) => return Ok(bearer),
                None => {
                    call.wait(self.grants.wait_for_token(merchant, ecommerce, call.class)).await?
                }
            }
        }
    }
}

/// Returns how urgent a call is. A read of the payment APIs is no payment, since a sync may make thousands.
pub fn class_of(method: &Method, path: &str, headers: &HeaderMap, route: &Route) -> Class {
    match headers::urgency(headers) {
        _ if route.waits_for_customer => Class::Payment,
        Some(4..) => Class::Bulk,
        _ if !method.is_safe() && route.moves_money(path) => Class::Payment,
        Some(0..=2) => Class::Urgent,
        _ => Class::Ordinary,
    }
}

/// Returns how much longer than usual the reply may take, because the route waits for a customer.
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

fn too_late() -> Error {
    Error::busy("the call has waited as long as one may, for its token and in the queue together")
}

fn is_html(reply: &Response<Incoming>) -> bool {
    reply
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"))
}

/// Returns the configured origin of `host`, or an error that names the missing setting.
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
