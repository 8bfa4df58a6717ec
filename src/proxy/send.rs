//! Gets one call to Clover: a credential, a turn, a connection, and a replay where that is safe.
//!
//! A write is sent again only if Clover refused it (401, 429) or no byte of it left.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{self, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;

use super::download::{self, Download};
use super::error::Error;
use super::observe::Replay;
use super::pool::Connection;
use super::scrub::Scrubber;
use super::upload::{Payload, Upload};
use super::{Proxy, headers};
use crate::clover::{Credential, Host, Route, Throttled, Turn};
use crate::config::{Origin, Settings};
use crate::grant::{Bearer, Renewal};
use crate::merchant::MerchantId;
use crate::pace::{Class, Permit, Ticket};
use crate::util::causes;

/// A REST Pay call stays open this long while the customer acts.
const CUSTOMER_TIME: Duration = Duration::from_secs(300);
/// Each of these needs a newer token, so more than one is rare.
const MOST_RENEWALS: u32 = 3;
const PERMISSION_HINT: &str = "Clover refused a current token: check the app's permissions and the \
                               environment; after changing permissions, connect the merchant again";
const FIXED_HINT: &str = "Clover refused the static token, App Secret or PAKMS key that the sidecar \
                          holds: check it, its permissions and the environment";
const RETRY_HINT: &str =
    "the token has been renewed, but this call could not be replayed; send it again";

/// A call that passed the guards.
pub struct Call {
    head: Parts,
    pub payload: Payload,
    route: &'static Route,
    pub merchant: Option<MerchantId>,
    pub settings: Arc<Settings>,
    /// What goes in place of the merchant's bearer.
    pub fixed: Option<(HeaderName, HeaderValue)>,
}

/// All that a call needs to leave at this moment.
struct Departure {
    permit: Permit,
    connection: Connection,
    bearer: Option<Bearer>,
}

impl Call {
    pub fn new(
        mut head: Parts,
        payload: Payload,
        route: &'static Route,
        merchant: Option<MerchantId>,
        settings: Arc<Settings>,
    ) -> Result<Self, Error> {
        headers::for_clover(&mut head, route, merchant, payload.length());
        head.headers.insert(header::HOST, origin(&settings, route.host)?.host_header());
        let mut fixed = None;
        if route.credential == Credential::AppSecret {
            let missing = "notifications need the App Secret; set clover.app_secret_file";
            let secret = settings.app_bearer.clone().ok_or(Error::Forbidden(missing.into()))?;
            fixed = Some((header::AUTHORIZATION, secret));
        }
        Ok(Self { head, payload, route, merchant, settings, fixed })
    }

    /// The merchant whose token the call carries.
    fn holder(&self) -> Option<MerchantId> {
        self.merchant.filter(|_| self.fixed.is_none())
    }

    fn request(&mut self, bearer: Option<&Bearer>, scrubber: &mut Scrubber) -> Request<Upload> {
        let mut request = Request::new(self.payload.upload());
        *request.method_mut() = self.head.method.clone();
        *request.uri_mut() = self.head.uri.clone();
        *request.headers_mut() = self.head.headers.clone();
        let bearer = bearer.map(|bearer| (header::AUTHORIZATION, bearer.header.clone()));
        if let Some((name, value)) = bearer.or_else(|| self.fixed.clone()) {
            scrubber.add(value.clone());
            request.headers_mut().insert(name, value);
        }
        request
    }
}

impl Proxy {
    pub(super) async fn send(&self, call: &mut Call) -> Result<Response<Download>, Error> {
        let limits = &call.settings.config.limits;
        let class = if call.route.waits_for_customer { Class::Lingering } else { Class::Call };
        let lane = call.merchant.filter(|_| call.route.credential != Credential::AppSecret);
        let ticket = limits.enabled.then(|| self.pacer.ticket(lane, class));
        let mut patience = limits.max_wait.0;
        let mut scrubber = Scrubber::new(call.settings.app_bearer.clone());
        let (mut may_reuse, mut has_forced, mut renewals) = (true, false, 0);
        loop {
            let mut departure = self.depart(call, ticket, &mut patience, may_reuse).await?;
            let Some(mut reply) = exchange(call, &mut departure, &mut scrubber).await? else {
                may_reuse = false;
                self.observer.replay(Replay::StaleConnection);
                continue;
            };
            let Departure { mut permit, connection, bearer } = departure;
            let throttled = Throttled::from_reply(reply.status(), reply.headers());
            permit.answered(throttled);
            if throttled.is_some() && ticket.is_some() && call.payload.can_replay() {
                self.observer.replay(Replay::RateLimited);
                continue;
            }

            let mut hint = None;
            if reply.status() == StatusCode::UNAUTHORIZED {
                // The refresh needs a turn too.
                permit = Permit::default();
                let bearer = bearer.filter(Bearer::is_renewable);
                hint = Some(if bearer.is_some() { PERMISSION_HINT } else { FIXED_HINT });
                if let Some((merchant, bearer)) = call.holder().zip(bearer)
                    && let Renewal::Newer { was_forced } =
                        Box::pin(self.grants.renew(merchant, &bearer)).await?
                {
                    (has_forced, renewals) = (has_forced || was_forced, renewals + 1);
                    if renewals <= MOST_RENEWALS && call.payload.can_replay() {
                        self.observer.replay(Replay::Unauthorized);
                        continue;
                    }
                    hint = Some(RETRY_HINT);
                }
            } else if let Some(merchant) = call.holder().filter(|_| has_forced) {
                self.grants.vindicate(merchant);
            }

            let is_gzip = download::clean_head(&mut reply, &scrubber)?;
            reply
                .headers_mut()
                .extend(hint.map(|hint| (headers::HINT, HeaderValue::from_static(hint))));
            let idle_timeout = call.settings.config.proxy.idle_timeout.0;
            return Ok(reply.map(|body| {
                Download::new(body, is_gzip, scrubber, idle_timeout, (permit, connection))
            }));
        }
    }

    /// The token is read last, so that a call that waited leaves with the current one.
    async fn depart(
        &self,
        call: &Call,
        ticket: Option<Ticket>,
        patience: &mut Duration,
        may_reuse: bool,
    ) -> Result<Departure, Error> {
        let Call { route, settings, .. } = call;
        loop {
            let mut bearer = match call.holder() {
                Some(merchant) => Some(self.bearer(merchant, route).await?),
                None => None,
            };
            let mut permit = Permit::default();
            if let Some(ticket) = ticket {
                let joined = Instant::now();
                permit = Box::pin(self.pacer.admit(ticket, *patience)).await?;
                *patience = patience.saturating_sub(joined.elapsed());
            }
            let connection = match may_reuse.then(|| self.pools.reuse(route.host)).flatten() {
                Some(connection) => connection,
                None => {
                    let timeout = settings.config.proxy.connect_timeout.0;
                    Box::pin(self.pools.open(route.host, origin(settings, route.host)?, timeout))
                        .await?
                }
            };
            if ticket.is_some() || !connection.is_reused {
                bearer = call.holder().and_then(|merchant| self.ready_bearer(merchant, route));
            }
            if bearer.is_some() == call.holder().is_some() && !permit.is_overtaken() {
                return Ok(Departure { permit, connection, bearer });
            }
        }
    }

    pub(super) async fn bearer(
        &self,
        merchant: MerchantId,
        route: &Route,
    ) -> Result<Bearer, Error> {
        loop {
            match self.ready_bearer(merchant, route) {
                Some(bearer) => return Ok(bearer),
                None => Box::pin(self.grants.prepare(merchant)).await?,
            }
        }
    }

    fn ready_bearer(&self, merchant: MerchantId, route: &Route) -> Option<Bearer> {
        self.grants.ready_bearer(merchant, route.credential == Credential::EcommerceBearer)
    }
}

/// Sends the call and waits for the head of its reply. Nothing, if a kept-alive connection turned
/// out to be dead and the call is safe to send on another.
async fn exchange(
    call: &mut Call,
    Departure { permit, connection, bearer }: &mut Departure,
    scrubber: &mut Scrubber,
) -> Result<Option<Response<Incoming>>, Error> {
    let extra = if call.route.waits_for_customer { CUSTOMER_TIME } else { Duration::ZERO };
    let timeout = call.settings.config.proxy.reply_timeout.0 + extra;
    permit.sending();
    let mut sending = pin!(connection.send(call.request(bearer.as_ref(), scrubber)));
    let mut failure = loop {
        tokio::select! {
            biased;
            sent = &mut sending => match sent {
                Ok(reply) => return Ok(Some(reply)),
                Err(failure) => break failure,
            },
            () = call.payload.progressed() => {}
            () = tokio::time::sleep(timeout) => return Err(Error::Timeout(match call.payload.is_leaving() {
                true => format!("less than 1 MiB of the request's body left within {timeout:?}"),
                false => format!("no reply from Clover within {timeout:?}"),
            })),
        }
    };
    if failure.error().is_user() && !call.payload.can_replay() {
        return Err(Error::unreadable_body(failure.error()));
    }
    let cause = format!("the connection to Clover failed: {}", causes(failure.error()));
    match failure.take_message() {
        Some(_) if !connection.is_reused => Err(Error::Unreachable(cause)),
        Some(unsent) => {
            call.payload.restore(unsent.into_body());
            Ok(None)
        }
        None if connection.is_reused && call.head.method.is_safe() && call.payload.can_replay() => {
            Ok(None)
        }
        None => Err(Error::Failed(cause)),
    }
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
