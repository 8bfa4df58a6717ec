//! Serving HTTP/1.1: what the three listeners have in common.
//!
//! Every connection is bounded in size and time, a failed accept never ends a listener, and a
//! drain lets requests in progress finish.
//!
//! HTTP clients repeat a request when a reused connection closes with no reply. So a reply says when its
//! connection is going to close, and a request that is still open at the exit is answered first.

pub mod browser;
mod client;
mod closing;
pub mod framing;
mod inbound;
mod listener;
mod memory_limit;
pub mod page;
mod text;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::{HeaderName, HeaderValue, Method, Request, Response, header};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::{HttpService, service_fn};
use hyper_util::rt::TokioIo;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::client::{Client, HangUpProbe, unless_hung_up};
use self::framing::Framing;
pub use self::framing::Refusal;
use self::inbound::Inbound;
pub use self::listener::{Listener, Peer};
pub use self::memory_limit::{Charge, MemoryLimit};
pub use self::text::read_text;
use crate::util::{BoxError, error_chain, lock};

/// Bounds each connection's buffers. It holds the largest head with every byte of its target escaped.
const BUFFER: usize = framing::MAX_HEAD + 2 * framing::MAX_REQUEST_LINE;
/// The most that one listener's connections may be charged for large heads. A head is in memory about
/// three times: in hyper's buffer, which grows by doubling, and as parsed headers.
const HEAD_MEMORY: usize = 4 * 1024 * 1024;
/// The most that one listener's requests may be charged for the bodies that the sidecar reads itself. Such a
/// body is in memory about three times too, as text and as parsed fields.
const TEXT_MEMORY: usize = 4 * 1024 * 1024;
/// How many payments may be answered at once on connections beyond a listener's limit.
const EXCESS_PAYMENTS: usize = 64;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// How long the last replies have to leave, once the time is up.
const LAST_WORD: Duration = Duration::from_millis(500);
pub const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

#[derive(Clone, Copy)]
pub struct ConnectionLimits {
    pub connections: usize,
    /// For a request's head, from its first byte.
    pub header_timeout: Duration,
    /// For the wait between requests, and for a peer that stops reading.
    pub idle_timeout: Duration,
}

/// Answers one listener's requests.
pub trait Handler: Send + Sync + 'static {
    type Body: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static;

    fn handle(
        &self,
        request: Request<Incoming>,
        client: &Client,
    ) -> impl Future<Output = Response<Self::Body>> + Send;

    /// Words the reply to a request that was turned away unread. `path` is `/` unless it is known.
    fn refuse(&self, refusal: Refusal, path: &str) -> Response<Self::Body>;

    /// Whether the request is answered even on a connection beyond the limit.
    fn is_payment(&self, _: &Request<Incoming>) -> bool {
        false
    }

    fn limits(&self) -> ConnectionLimits {
        let (header_timeout, idle_timeout) = (Duration::from_secs(10), Duration::from_secs(60));
        ConnectionLimits { connections: 256, header_timeout, idle_timeout }
    }
}

/// Listeners that stop together.
#[derive(Clone, Default)]
pub struct Servers {
    stop: CancellationToken,
    time_is_up: CancellationToken,
    tasks: TaskTracker,
}

impl Servers {
    /// Serves `listener` until the drain, and counts its connections in `open`.
    pub fn serve<H: Handler>(&self, listener: Listener, handler: Arc<H>, open: OpenConnections) {
        let accepting = self.clone().accept(listener, handler, open);
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(accepting));
    }

    /// Stops accepting, and waits for the requests in progress.
    pub async fn drain(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Makes the handlers answer the requests that are still in progress. See
    /// [`Client::unless_time_is_up`].
    pub async fn cut_short(&self) {
        self.time_is_up.cancel();
        // A reply that is still streaming has sent its head.
        let _ = tokio::time::timeout(LAST_WORD, self.drain()).await;
    }

    async fn accept<H: Handler>(self, listener: Listener, handler: Arc<H>, open: OpenConnections) {
        let (mut failing, [heads, texts]) =
            (false, [HEAD_MEMORY, TEXT_MEMORY].map(MemoryLimit::of));
        loop {
            let accepted = listener.accept().await;
            let was_failing = std::mem::replace(&mut failing, accepted.is_err());
            match accepted {
                Ok((stream, peer)) => {
                    let servers = Self { stop: self.stop.child_token(), ..self.clone() };
                    let client = Client::new(stream, peer, texts.empty_charge());
                    let framing = Framing::within(&heads);
                    let serving =
                        connection(client, framing, handler.clone(), open.clone(), servers);
                    self.tasks.spawn(serving);
                }
                Err(error) => {
                    if !was_failing {
                        tracing::warn!(%error, "cannot accept connections; still trying");
                    }
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }
}

async fn connection<H: Handler>(
    client: Client,
    mut framing: Framing,
    handler: Arc<H>,
    open: OpenConnections,
    servers: Servers,
) {
    let mut limits = handler.limits();
    let counted = (open.count() < limits.connections).then(|| open.0.token());
    if counted.is_none() {
        limits.header_timeout = Duration::from_secs(1);
        framing.is_excess = true;
    }
    let keep_alive = HeaderValue::try_from(format!("timeout={}", limits.idle_timeout.as_secs()));
    let keep_alive = keep_alive.expect("a number is a header's value");
    let mut inbound = Inbound::new(&client.stream, framing, limits);
    // hyper's buffers exist only from the first whole head to the last reply, so that connections
    // that are silent, dribbling or refused cost little.
    while servers.stop.run_until_cancelled(inbound.first_head()).await == Some(true) {
        let service = service_fn(|request| match counted {
            Some(_) => Either::Left(answer(request, &*handler, &client, &keep_alive)),
            None => Either::Right(Box::pin(answer_excess(request, &*handler, &client, &open))),
        });
        let pause = Box::pin(serve_http(&mut inbound, service, &client, &servers)).await;
        // hyper is done with a connection that has become a tunnel, but more HTTP comes through it.
        if !client.has_just_opened_tunnel() {
            drop(inbound);
            return closing::linger(&client.stream, pause).await;
        }
    }
}

/// Serves the connection's requests, and returns the pause with which it is to [linger](closing::linger).
async fn serve_http<S>(
    inbound: &mut Inbound<'_>,
    service: S,
    client: &Client,
    servers: &Servers,
) -> Duration
where
    S: HttpService<Incoming, Error = Infallible, ResBody: Body<Error: Into<BoxError>> + 'static>,
{
    let mut serving = pin!(
        http1::Builder::new()
            .half_close(true)
            // `Inbound` keeps the time limits.
            .header_read_timeout(None)
            .max_buf_size(BUFFER)
            .serve_connection(TokioIo::new(inbound), service)
    );
    let ended = tokio::select! {
        biased;
        ended = serving.as_mut() => ended,
        () = servers.stop.cancelled() => {
            serving.as_mut().graceful_shutdown();
            if serving.as_mut().now_or_never().is_some() {
                return closing::AFTER_IDLING;
            }
            match servers.time_is_up.run_until_cancelled(serving.as_mut()).await {
                Some(ended) => ended,
                None => {
                    client.end_time();
                    serving.await
                }
            }
        }
    };
    if let Err(error) = ended {
        tracing::debug!(error = error_chain(&error), "a connection ended early");
    }
    closing::AFTER_REPLY
}

async fn answer<H: Handler>(
    mut request: Request<Incoming>,
    handler: &H,
    client: &Client,
    keep_alive: &HeaderValue,
) -> Result<Response<H::Body>, Infallible> {
    if let Some(refusal) = Refusal::carried_by(request.headers()) {
        return Ok(handler.refuse(refusal, request.uri().path()));
    }
    client.add_tunnel_login(request.headers_mut());
    let tunnel = (request.method() == Method::CONNECT)
        .then(|| request.headers().get(header::PROXY_AUTHORIZATION).cloned());
    client.set_body_unread(!request.body().is_end_stream());
    let mut reply = handler.handle(request, client).await;
    lock(&client.text_charge).clear();
    if let Some(login) = tunnel.filter(|_| reply.status().is_success()) {
        client.open_tunnel(login);
    } else if client.set_body_unread(false) {
        reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    } else {
        reply.headers_mut().insert(KEEP_ALIVE, keep_alive.clone());
    }
    Ok(reply)
}

/// Answers the one request of a connection beyond the limit. Other work may have taken every connection,
/// so a payment is served all the same.
async fn answer_excess<H: Handler>(
    request: Request<Incoming>,
    handler: &H,
    client: &Client,
    open: &OpenConnections,
) -> Result<Response<H::Body>, Infallible> {
    let has_room = open.count() < handler.limits().connections + EXCESS_PAYMENTS;
    let mut reply = if has_room && handler.is_payment(&request) {
        let _counted = open.0.token();
        handler.handle(request, client).await
    } else {
        handler.refuse(Refusal::TooManyConnections, request.uri().path())
    };
    reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    Ok(reply)
}

/// Counts one listener's open connections. Each holds a token of the tracker until it closes.
#[derive(Clone, Default)]
pub struct OpenConnections(TaskTracker);

impl OpenConnections {
    pub fn count(&self) -> usize {
        self.0.len()
    }
}
