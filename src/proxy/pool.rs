//! Kept-alive connections to Clover's hosts.
//!
//! A connection goes back to its pool however its call ended. hyper marks it ready only once it is
//! clean, and closes it otherwise.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::SendRequest;
use strum::EnumCount;

use super::upload::Upload;
use crate::clover::Host;
use crate::config::Origin;
use crate::dial::{Dialer, Unreachable};
use crate::util::lock;

/// Below the idle limit of common load balancers, so that a write rarely meets a closing connection.
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
const MAX_IDLE: usize = 64;

/// The most recently used last.
type Idle = Arc<Mutex<VecDeque<(SendRequest<Upload>, Instant)>>>;

pub struct Pools {
    dialer: Arc<Dialer>,
    /// One for each [`Host`].
    idle: [Idle; Host::COUNT],
}

pub struct Connection {
    /// Absent only while it is dropped.
    sender: Option<SendRequest<Upload>>,
    pool: Idle,
    pub is_reused: bool,
}

impl Pools {
    pub fn new(dialer: Arc<Dialer>) -> Self {
        Self { dialer, idle: Default::default() }
    }

    pub fn reuse(&self, host: Host) -> Option<Connection> {
        let (pool, now) = (&self.idle[host as usize], Instant::now());
        let mut idle = lock(pool);
        while idle.front().is_some_and(|(sender, until)| *until <= now || sender.is_closed()) {
            idle.pop_front();
        }
        let index = idle.iter().rposition(|(sender, _)| sender.is_ready())?;
        let (sender, _) = idle.remove(index)?;
        Some(Connection { sender: Some(sender), pool: pool.clone(), is_reused: true })
    }

    pub async fn open(
        &self,
        host: Host,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<Connection, Unreachable> {
        let sender = Some(self.dialer.open(origin, timeout).await?);
        Ok(Connection { sender, pool: self.idle[host as usize].clone(), is_reused: false })
    }
}

impl Connection {
    /// A failure hands the request back if no byte of it was written.
    pub fn send(
        &mut self,
        request: Request<Upload>,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<Upload>>>> + use<>
    {
        self.sender.as_mut().expect("the connection is not being dropped").try_send_request(request)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut idle = lock(&self.pool);
        idle.extend(self.sender.take().map(|sender| (sender, Instant::now() + MAX_IDLE_TIME)));
        if idle.len() > MAX_IDLE {
            idle.pop_front();
        }
    }
}
