//! Kept-alive connections to Clover's hosts.
//!
//! A connection has no task of its own. The call that holds it drives it, which saves a hand-over in
//! each direction, and an idle one is looked at now and then, and before it is used.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::SendRequest;
use strum::EnumCount;

use super::upload::Upload;
use crate::clover::Host;
use crate::config::Origin;
use crate::dial::{Dialer, Driver, Unreachable};
use crate::util::{LazyTimer, lock};

/// Below the idle limit of common load balancers, so that a write rarely meets a closing connection.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
const MAX_IDLE: usize = 64;

const SWEEP_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Idle {
    /// Each with when it expires, the most recently used last.
    links: VecDeque<(Box<Link>, Instant)>,
    is_being_swept: bool,
}

pub struct Pools {
    dialer: Arc<Dialer>,
    /// One for each [`Host`].
    idle: [Arc<Mutex<Idle>>; Host::COUNT],
}

/// It goes back to its pool when dropped, if its call has left it clean.
pub struct Connection {
    /// Absent only while it is dropped.
    link: Option<Box<Link>>,
    pool: Arc<Mutex<Idle>>,
    pub is_reused: bool,
}

struct Link {
    sender: SendRequest<Upload>,
    /// Absent once the connection has ended.
    driver: Option<Driver>,
    timer: LazyTimer,
    relay: Arc<Relay>,
    /// The relay's.
    waker: Waker,
}

/// Passes the driver's wake-ups to the call only while that waits for it. hyper wakes the driver
/// whenever a body is read, which would make the call's whole task run again for nothing.
#[derive(Default)]
struct Relay(AtomicWaker);

impl Pools {
    pub fn new(dialer: Arc<Dialer>) -> Self {
        Self { dialer, idle: Default::default() }
    }

    pub fn reuse(&self, host: Host) -> Option<Connection> {
        let (pool, now) = (&self.idle[host as usize], Instant::now());
        let idle = &mut lock(pool).links;
        while idle.pop_front_if(|(_, until)| *until <= now).is_some() {}
        let link = std::iter::from_fn(|| idle.pop_back())
            .find_map(|(mut link, _)| link.is_ready().then_some(link))?;
        Some(Connection { link: Some(link), pool: pool.clone(), is_reused: true })
    }

    pub async fn open(
        &self,
        host: Host,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<Connection, Unreachable> {
        let (sender, driver) = self.dialer.open_undriven(origin, timeout).await?;
        let relay = Arc::<Relay>::default();
        let waker = relay.clone().into();
        let link = Some(Box::new(Link {
            sender,
            driver: Some(driver),
            timer: LazyTimer::default(),
            relay,
            waker,
        }));
        Ok(Connection { link, pool: self.idle[host as usize].clone(), is_reused: false })
    }
}

impl Connection {
    /// The result must be polled through [`Self::poll`]. A failure hands the request back if no byte
    /// of it was written.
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
        // Only driving can make it ready, so it has nobody to wake.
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

    /// For the waits of whichever call holds the connection.
    pub fn timer(&mut self) -> &mut LazyTimer {
        &mut self.link().timer
    }

    fn link(&mut self) -> &mut Link {
        self.link.as_mut().expect("the connection is not being dropped")
    }
}

impl Link {
    /// A failure reaches whoever is waiting on the request or its body.
    fn drive(&mut self) {
        let cx = &mut Context::from_waker(&self.waker);
        self.driver.take_if(|driver| Pin::new(driver).poll(cx).is_ready());
    }

    /// Whether it can take a request, and Clover has not closed it.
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
        idle.links.push_back((link, Instant::now() + MAX_IDLE_TIME));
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

/// Closes the connections that Clover has closed or that have expired, until none is left.
async fn sweep(pool: Arc<Mutex<Idle>>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let (mut idle, now) = (lock(&pool), Instant::now());
        idle.links.retain_mut(|(link, until)| now < *until && link.is_ready());
        if idle.links.is_empty() {
            idle.is_being_swept = false;
            return;
        }
    }
}
