//! A peer's connection as hyper sees it: repaired by [`Framing`], and given up on when it stalls.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::ConnectionLimits;
use super::framing::{Framing, Refusal};
use super::listener::Stream;
use crate::util::{LazyTimer, lock, poll_send};

/// hyper doubles a connection's 8 KiB buffer whenever a read fills it, which a thousand uploads must
/// not be able to cause.
const MOST_READ: usize = 8 * 1024 - 1;
/// A buffer that a large request grew past this is given back.
const KEPT_CAPACITY: usize = 2048;

pub struct Inbound<'a> {
    stream: &'a Mutex<Stream>,
    framing: Framing,
    /// Repaired bytes that hyper has yet to read.
    ready: Vec<u8>,
    limits: ConnectionLimits,
    has_had_head: bool,
    read_timer: LazyTimer,
    write_timer: LazyTimer,
}

impl<'a> Inbound<'a> {
    pub fn new(stream: &'a Mutex<Stream>, framing: Framing, limits: ConnectionLimits) -> Self {
        Self {
            stream,
            framing,
            ready: Vec::new(),
            limits,
            has_had_head: false,
            read_timer: LazyTimer::default(),
            write_timer: LazyTimer::default(),
        }
    }

    /// Waits for a whole head, and says whether one came.
    pub async fn first_head(&mut self) -> bool {
        poll_fn(|cx| self.poll_fill(cx)).await.is_ok() && !self.ready.is_empty()
    }

    /// Reads until there are repaired bytes, or the peer has closed its end.
    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut space = [const { MaybeUninit::uninit() }; MOST_READ];
        while self.ready.is_empty() {
            if self.framing.is_broken() {
                return Poll::Ready(Err(io::Error::other("the chunked body is malformed")));
            }
            let mut read = ReadBuf::uninit(&mut space);
            if Pin::new(&mut *lock(self.stream)).poll_read(cx, &mut read)?.is_pending() {
                ready!(self.poll_overdue(cx))?;
            } else if read.filled().is_empty() {
                break;
            } else {
                let was_inside_head = self.framing.is_inside_head();
                self.framing.feed(read.filled(), &mut self.ready);
                if self.has_had_head && !was_inside_head && self.framing.is_inside_head() {
                    self.read_timer.clear();
                }
            }
        }
        self.has_had_head = true;
        self.read_timer.clear();
        Poll::Ready(Ok(()))
    }

    /// Runs while the peer is silent. Ready once a head is overdue, or the connection has been idle too long.
    fn poll_overdue(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let is_idle = self.has_had_head && self.framing.is_between_requests();
        if self.has_had_head && !is_idle && !self.framing.is_inside_head() {
            return Poll::Pending;
        }
        let timeout = if is_idle { self.limits.idle_timeout } else { self.limits.header_timeout };
        ready!(self.read_timer.poll(cx, timeout));
        if !self.framing.is_inside_head() {
            return Poll::Ready(Err(ErrorKind::TimedOut.into()));
        }
        self.framing.refuse(Refusal::Slow, &mut self.ready);
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Inbound<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_fill(cx))?;
        let mut count = self.ready.len().min(buf.remaining());
        // hyper drops whatever it has read beyond the head of a CONNECT.
        if self.ready.starts_with(b"CONNECT ") {
            count = memchr::memmem::find(&self.ready[..count], b"\r\n\r\n")
                .map_or(count, |end| end + 4);
        }
        buf.put_slice(&self.ready[..count]);
        self.ready.drain(..count);
        if self.ready.is_empty() && self.ready.capacity() > KEPT_CAPACITY {
            self.ready = Vec::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Inbound<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = match &mut *lock(self.stream) {
            Stream::Left(tcp) => poll_send(tcp, cx, bufs),
            Stream::Right(unix) => Pin::new(unix).poll_write_vectored(cx, bufs),
        };
        if written.is_ready() {
            self.write_timer.clear();
            if self.framing.is_between_requests() {
                self.read_timer.clear();
            }
            return written;
        }
        let idle_timeout = self.limits.idle_timeout;
        ready!(self.write_timer.poll(cx, idle_timeout));
        Poll::Ready(Err(io::Error::new(ErrorKind::TimedOut, "the peer stopped reading")))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *lock(self.stream)).poll_flush(cx)
    }

    /// The connection is closed [in stages](super::closing), once hyper is done with it.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
