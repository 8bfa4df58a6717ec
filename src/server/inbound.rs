//! A peer's connection as hyper sees it: repaired by [`Framing`], and given up on when it stalls.

use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Limits;
use super::framing::{Framing, Refusal};
use super::listener::Stream;
use crate::util::Alarm;

/// Closing with unread bytes resets the connection, which can destroy the reply that explains why.
const LINGER: Duration = Duration::from_secs(2);
/// A buffer that a large request grew past this is given back.
const KEPT_CAPACITY: usize = 2048;

pub struct Inbound {
    stream: Stream,
    framing: Framing,
    /// Repaired bytes that hyper has yet to read.
    ready: Vec<u8>,
    limits: Limits,
    has_spoken: bool,
    is_closing: bool,
    read_alarm: Alarm,
    write_alarm: Alarm,
}

impl Inbound {
    pub fn new(stream: Stream, framing: Framing, limits: Limits) -> Self {
        Self {
            stream,
            framing,
            ready: Vec::new(),
            limits,
            has_spoken: false,
            is_closing: false,
            read_alarm: Alarm::default(),
            write_alarm: Alarm::default(),
        }
    }

    /// Runs while the peer is silent. Ready once a head is overdue.
    fn poll_overdue(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.has_spoken && !self.framing.is_inside_head() {
            return Poll::Pending;
        }
        ready!(self.read_alarm.poll(cx, self.limits.header_timeout));
        if !self.has_spoken {
            return Poll::Ready(Err(ErrorKind::TimedOut.into()));
        }
        self.framing.refuse(Refusal::Slow, &mut self.ready);
        Poll::Ready(Ok(()))
    }

    fn unless_stalled<T>(
        &mut self,
        cx: &mut Context<'_>,
        written: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if written.is_ready() {
            self.write_alarm.clear();
            return written;
        }
        ready!(self.write_alarm.poll(cx, self.limits.idle_timeout));
        Poll::Ready(Err(io::Error::new(ErrorKind::TimedOut, "the peer stopped reading")))
    }
}

impl AsyncRead for Inbound {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let start = buf.filled().len();
        while this.ready.is_empty() {
            if this.framing.is_broken() {
                return Poll::Ready(Err(io::Error::other("the chunked body is malformed")));
            }
            if Pin::new(&mut this.stream).poll_read(cx, buf)?.is_pending() {
                ready!(this.poll_overdue(cx))?;
                continue;
            }
            let read = &buf.filled()[start..];
            if read.is_empty() || this.framing.skip_body(read.len()) {
                return Poll::Ready(Ok(()));
            }
            this.has_spoken = true;
            this.framing.feed(read, &mut this.ready);
            buf.set_filled(start);
        }
        this.read_alarm.clear();
        let count = this.ready.len().min(buf.remaining());
        buf.put_slice(&this.ready[..count]);
        this.ready.drain(..count);
        if this.ready.is_empty() {
            this.ready.shrink_to(KEPT_CAPACITY);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Inbound {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.unless_stalled(cx, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.unless_stalled(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_closing {
            ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
            self.is_closing = true;
            self.write_alarm.clear();
        }
        let mut scrap = [MaybeUninit::uninit(); 16 * 1024];
        while !self.framing.is_between_requests() && self.write_alarm.poll(cx, LINGER).is_pending()
        {
            let mut scrap = ReadBuf::uninit(&mut scrap);
            ready!(Pin::new(&mut self.stream).poll_read(cx, &mut scrap))?;
            if scrap.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
