//! Pools of kept-alive connections to Clover's hosts.
//!
//! A connection has no task of its own. The call that holds it polls its I/O, which saves a switch
//! between tasks in each direction. An idle connection is polled every second and before it is
//! reused, to find out whether Clover has closed it.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use http::{HeaderMap, Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::SendRequest;

use super::headers::members;
use super::upload::Upload;
use crate::dial::ConnectionIo;
use crate::server::KEEP_ALIVE;
use crate::util::{LazyTimer, lock};

/// How long an idle connection is kept, unless Clover announces less. It is below the idle limit of
/// common load balancers.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
/// How much sooner than Clover's announced time a connection is given up.
const MARGIN: Duration = Duration::from_secs(1);
/// The most idle connections that are kept for one host.
const MAX_IDLE: usize = 64;

const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// The state of a [`Pool`].
#[derive(Default)]
struct Idle {
    /// The connections, each with the time at which it became idle. The most recently used is last.
    links: VecDeque<(Box<Link>, Instant)>,
    /// Whether a [`sweep`] task is running for this pool.
    is_being_swept: bool,
}

/// Keeps one host's idle connections for reuse.
#[derive(Default)]
pub struct Pool(Arc<Mutex<Idle>>);

/// A connection that one call holds. When dropped, it goes back to its pool if it can take another
/// request.
pub struct Connection {
    /// The connection itself. It is `None` only during `drop`, which moves it to the pool.
    link: Option<Box<Link>>,
    pool: Arc<Mutex<Idle>>,
    /// Whether the connection came from the pool, in which case it may be stale.
    pub is_reused: bool,
}

/// The parts of a connection that last from one call to the next.
struct Link {
    sender: SendRequest<Upload>,
    /// The future that does the connection's I/O. It is `None` once the connection has ended.
    io: Option<ConnectionIo>,
    /// How long the connection may be idle.
    lifetime: Duration,
    timer: LazyTimer,
    relay: Arc<Relay>,
    /// Wakes `relay`. It is built once, so that each poll of `io` need not clone the `Arc`.
    waker: Waker,
}

/// Passes wake-ups from the connection's I/O to the call, but only while the call waits for them.
/// hyper wakes the I/O future whenever a body is read, which would otherwise make the call's whole
/// task run again for nothing.
#[derive(Default)]
struct Relay(AtomicWaker);

impl Pool {
    /// Takes the most recently used connection that is still open, if it has been idle for less than
    /// `longest_idle`.
    pub fn reuse(&self, longest_idle: Duration) -> Option<Connection> {
        let now = Instant::now();
        let idle = &mut lock(&self.0).links;
        let link =
            std::iter::from_fn(|| idle.pop_back_if(|(_, since)| now - *since < longest_idle))
                .find_map(|(mut link, since)| link.is_usable(now - since).then_some(link));
        if link.is_none() {
            // The caller opens a new connection, which takes the oldest one's place. Otherwise every
            // payment would add an idle connection.
            idle.pop_front();
        }
        Some(Connection { link: Some(link?), pool: self.0.clone(), is_reused: true })
    }

    /// Wraps a newly opened connection, so that it can join the pool when it is dropped.
    pub fn adopt(&self, sender: SendRequest<Upload>, io: ConnectionIo) -> Connection {
        let relay = Arc::<Relay>::default();
        let waker = relay.clone().into();
        let link = Some(Box::new(Link {
            sender,
            io: Some(io),
            lifetime: MAX_IDLE_TIME,
            timer: LazyTimer::default(),
            relay,
            waker,
        }));
        Connection { link, pool: self.0.clone(), is_reused: false }
    }
}

impl Connection {
    /// Starts to send `request`. The returned future must be polled through [`Self::poll`]. A
    /// failure hands the request back if no byte of it was written.
    pub fn send(
        &mut self,
        request: Request<Upload>,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<Upload>>>> + use<>
    {
        self.link().sender.try_send_request(request)
    }

    /// Polls a reply or its body, and drives the connection that it comes over.
    pub fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        // The reply or body is polled with a waker that does nothing, because only driving the
        // connection, below, can make it ready.
        let quiet = &mut Context::from_waker(Waker::noop());
        if let ready @ Poll::Ready(_) = poll(quiet) {
            return ready;
        }
        let link = self.link();
        link.relay.0.register(cx.waker());
        link.drive();
        let polled = poll(quiet);
        if polled.is_ready() {
            link.relay.0.take();
        }
        polled
    }

    /// Shortens the time for which the connection may be idle, if a reply has `Keep-Alive: timeout`.
    pub fn heed(&mut self, reply: &HeaderMap) {
        let timeout = members(reply, KEEP_ALIVE).find_map(|parameter| {
            let (name, seconds) = parameter.split_once('=')?;
            let seconds = seconds.trim().trim_matches('"').parse().ok()?;
            name.trim().eq_ignore_ascii_case("timeout").then(|| Duration::from_secs(seconds))
        });
        if let Some(timeout) = timeout {
            self.link().lifetime = (timeout - MARGIN.min(timeout / 2)).min(MAX_IDLE_TIME);
        }
    }

    /// Returns the connection's timer, which the call that holds it uses for its timeouts.
    pub fn timer(&mut self) -> &mut LazyTimer {
        &mut self.link().timer
    }

    fn link(&mut self) -> &mut Link {
        self.link.as_mut().expect("the connection is not being dropped")
    }
}

impl Link {
    /// Polls the connection's I/O once. Its result is ignored, because hyper also reports a failure
    /// to whoever waits for the reply or its body.
    fn drive(&mut self) {
        let cx = &mut Context::from_waker(&self.waker);
        self.io.take_if(|io| Pin::new(io).poll(cx).is_ready());
    }

    fn is_usable(&mut self, idle_for: Duration) -> bool {
        idle_for < self.lifetime && self.is_ready()
    }

    /// Polls the connection, and returns whether it is still open and can take a request.
    fn is_ready(&mut self) -> bool {
        self.drive();
        self.sender.is_ready()
    }
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.0.wake();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let Some(mut link) = self.link.take() else { return };
        link.relay.0.take();
        if !link.sender.is_ready() && !link.is_ready() {
            return;
        }
        let mut idle = lock(&self.pool);
        idle.links.push_back((link, Instant::now()));
        if idle.links.len() > MAX_IDLE {
            idle.links.pop_front();
        }
        if !idle.is_being_swept
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            idle.is_being_swept = true;
            runtime.spawn(sweep(self.pool.clone()));
        }
    }
}

/// Drops the idle connections that Clover has closed or that have expired, every [`SWEEP_EVERY`]
/// until the pool is empty.
async fn sweep(pool: Arc<Mutex<Idle>>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let (mut idle, now) = (lock(&pool), Instant::now());
        idle.links.retain_mut(|(link, since)| link.is_usable(now - *since));
        if idle.links.is_empty() {
            idle.is_being_swept = false;
            return;
        }
    }
}
