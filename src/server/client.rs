//! The other end of a connection, as a handler sees it.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, header};

use super::listener::{Peer, Stream, has_hung_up};
use super::memory_limit::Charge;
use crate::util::lock;

/// A shorter wait does not count as one.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Tells whether a client has closed its sending side.
pub type HangUpProbe = Arc<dyn Fn() -> bool + Send + Sync>;

pub struct Client {
    pub peer: Peer,
    pub(super) stream: Arc<Mutex<Stream>>,
    /// The charge for the present request's body, if the sidecar has read that as text.
    pub(super) text_charge: Mutex<Charge>,
    /// Whether the process is about to exit, so that the request must be answered now.
    is_time_up: AtomicBool,
    /// Whether some of the request's body may be unread, so that the connection cannot carry another.
    has_unread_body: AtomicBool,
    is_tunnel_new: AtomicBool,
    /// The `Proxy-Authorization` of the CONNECT, which stands for every request in its tunnel.
    tunnel_login: OnceLock<HeaderValue>,
}

impl Client {
    pub(super) fn new(stream: Stream, peer: Peer, text_charge: Charge) -> Self {
        Self {
            peer,
            text_charge: text_charge.into(),
            stream: Arc::new(Mutex::new(stream)),
            is_time_up: AtomicBool::new(false),
            has_unread_body: AtomicBool::new(false),
            is_tunnel_new: AtomicBool::new(false),
            tunnel_login: OnceLock::new(),
        }
    }

    /// Whether it has closed its sending side. A hang-up behind a body of several MiB may go unnoticed.
    pub fn has_hung_up(&self) -> bool {
        has_hung_up(&lock(&self.stream))
    }

    /// Returns [`Self::has_hung_up`] as a function, for a task that may outlive the connection.
    pub fn hang_up_probe(&self) -> HangUpProbe {
        let stream = Arc::downgrade(&self.stream);
        Arc::new(move || stream.upgrade().is_none_or(|stream| has_hung_up(&lock(&stream))))
    }

    /// The result of `wait`, unless it takes a while and the client has closed its sending side.
    ///
    /// That may be a client that has given up, or one that has only finished writing. Nothing tells
    /// them apart, so a request is dropped only while it waits for its turn.
    pub async fn unless_hung_up<T>(&self, wait: impl Future<Output = T>) -> Option<T> {
        unless_hung_up(|| self.has_hung_up(), wait).await
    }

    /// The result of `work`, unless the process has to exit first. It needs no waker for that, because
    /// the connection polls its handler again once the time is up.
    pub fn unless_time_is_up<T>(
        &self,
        mut work: Pin<&mut impl Future<Output = T>>,
    ) -> impl Future<Output = Option<T>> {
        poll_fn(move |cx| match work.as_mut().poll(cx) {
            Poll::Pending if self.is_time_up.load(Ordering::Relaxed) => Poll::Ready(None),
            polled => polled.map(Some),
        })
    }

    /// Keeps the connection open after the reply, which a request with a body needs.
    pub fn note_body_read(&self) {
        self.set_body_unread(false);
    }

    /// Returns what was last set.
    pub(super) fn set_body_unread(&self, is_unread: bool) -> bool {
        self.has_unread_body.swap(is_unread, Ordering::Relaxed)
    }

    pub(super) fn end_time(&self) {
        self.is_time_up.store(true, Ordering::Relaxed);
    }

    pub(super) fn open_tunnel(&self, login: Option<HeaderValue>) {
        self.is_tunnel_new.store(true, Ordering::Relaxed);
        if let Some(login) = login {
            self.tunnel_login.get_or_init(|| login);
        }
    }

    pub(super) fn has_just_opened_tunnel(&self) -> bool {
        self.is_tunnel_new.swap(false, Ordering::Relaxed)
    }

    pub(super) fn add_tunnel_login(&self, headers: &mut HeaderMap) {
        if let Some(login) = self.tunnel_login.get() {
            headers.insert(header::PROXY_AUTHORIZATION, login.clone());
        }
    }
}

/// Does what [`Client::unless_hung_up`] does, for whoever has only a [`HangUpProbe`].
pub async fn unless_hung_up<T>(
    has_hung_up: impl Fn() -> bool,
    wait: impl Future<Output = T>,
) -> Option<T> {
    let (mut wait, mut has_waited) = (std::pin::pin!(wait), false);
    loop {
        let result = tokio::time::timeout(LOOK_EVERY, &mut wait).await.ok();
        has_waited |= result.is_none();
        if has_waited && has_hung_up() {
            return None;
        }
        if result.is_some() {
            return result;
        }
    }
}
