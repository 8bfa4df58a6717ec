//! Reads a call's body, and sends it to Clover. A body of up to 1 MiB is held in memory, so that
//! the call can be replayed. A larger one streams, and can be sent only once.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};

use super::error::Error;
use crate::server::{Charge, MemoryLimit};

/// The size of the largest body that is held whole.
const MOST_HELD: usize = 1024 * 1024;
/// The most memory that the bodies of all calls may take together.
pub const MOST_HELD_IN_TOTAL: usize = 16 * 1024 * 1024;
/// How much of each body is not counted against the total, so that a flood of uploads cannot stop a
/// small call such as a payment.
const ALWAYS_HELD: usize = 4 * 1024;

/// A body is held in pieces of this size, which the allocator can use again. Large buffers that
/// grew side by side would leave holes that no budget counts.
const PIECE: usize = 16 * 1024;

/// A call's body: the part that is held in memory, and any part that is still to be read.
#[derive(Default)]
pub struct Payload {
    held: VecDeque<Bytes>,
    /// The unread part of a body that streams. An [`Upload`] takes it.
    rest: Option<Incoming>,
    /// It is `None` unless the body streams.
    streamed: Option<Arc<Streamed>>,
    /// This body's part of the memory that bodies share, which is given back on drop.
    charge: Option<Charge>,
}

/// How much of a body's unread part has left.
#[derive(Default)]
struct Streamed {
    bytes: AtomicUsize,
    has_ended: AtomicBool,
}

/// The request body for one sending of a [`Payload`].
pub struct Upload {
    held: VecDeque<Bytes>,
    rest: Option<(Incoming, Arc<Streamed>)>,
}

impl Payload {
    /// Reads the body into memory, or its first MiB if it is larger. This happens before the call
    /// queues, so that a caller that is slow to send that much does not keep a permit from others.
    pub async fn read(
        body: Incoming,
        memory: &MemoryLimit,
        timeout: Duration,
    ) -> Result<Self, Error> {
        if body.is_end_stream() {
            return Ok(Self::default());
        }
        let late = |_| format!("the body did not arrive within {timeout:?} (proxy.body_timeout)");
        let read = Box::pin(tokio::time::timeout(timeout, Self::fill(body, memory))).await;
        read.map_err(|elapsed| Error::BadRequest(late(elapsed).into()))?
    }

    /// Reads until the body ends or exceeds [`MOST_HELD`], and charges `memory` as it goes.
    async fn fill(mut body: Incoming, memory: &MemoryLimit) -> Result<Self, Error> {
        let (mut piece, mut payload) = (Vec::new(), Self::default());
        let charge = payload.charge.insert(memory.empty_charge());
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| Error::unreadable_body(&error))?;
            let mut data = frame.into_data().unwrap_or_default();
            while !data.is_empty() {
                if piece.len() == PIECE {
                    payload.held.push_back(std::mem::take(&mut piece).into());
                }
                let part = data.split_to(data.len().min(PIECE - piece.len()));
                let needed = piece.len() + part.len();
                if needed > piece.capacity() {
                    // The buffer grows with what has arrived, and not to `Content-Length`, because
                    // a caller could declare a length and never send it.
                    let capacity =
                        if payload.held.is_empty() { needed.next_power_of_two() } else { PIECE };
                    let total = payload.held.len() * PIECE + capacity;
                    if !charge.cover(total.saturating_sub(ALWAYS_HELD)) {
                        return Err(no_room_in(memory));
                    }
                    piece.reserve_exact(capacity - piece.len());
                }
                piece.extend_from_slice(&part);
            }
            if payload.held.len() * PIECE + piece.len() > MOST_HELD {
                (payload.rest, payload.streamed) = (Some(body), Some(Arc::default()));
                break;
            }
        }
        payload.held.extend((!piece.is_empty()).then(|| piece.into()));
        Ok(payload)
    }

    /// Returns the body's length, or `None` if it streams and the caller declared none.
    pub fn length(&self) -> Option<u64> {
        let rest = self.rest.as_ref().map_or(Some(0), |rest| rest.size_hint().exact())?;
        Some(self.held.iter().map(Bytes::len).sum::<usize>() as u64 + rest)
    }

    /// Returns whether the whole body is in memory, so that it can be sent again.
    pub fn can_replay(&self) -> bool {
        self.streamed.is_none()
    }

    /// Returns whether all of the body has been read from the caller.
    pub fn is_read(&self) -> bool {
        self.streamed.as_ref().is_none_or(|streamed| streamed.has_ended.load(Ordering::Relaxed))
    }

    /// Returns the body for one sending, which takes the unread part if the body streams.
    pub fn upload(&mut self) -> Upload {
        Upload { held: self.held.clone(), rest: self.rest.take().zip(self.streamed.clone()) }
    }

    /// Takes back the unread part from an upload that never began, so that it can still be sent.
    pub fn restore(&mut self, upload: Upload) {
        self.rest = upload.rest.map(|(rest, _)| rest);
    }

    /// Returns whether a streaming body is still being sent. The [`Upload`] shares the counter, and
    /// hyper drops the upload once all of it has left.
    pub fn is_still_streaming(&self) -> bool {
        self.streamed.as_ref().is_some_and(|streamed| Arc::strong_count(streamed) > 1)
    }

    /// Returns a value that changes with each MiB that a streaming body sends, and at its end. Each
    /// change restarts the timeout for the reply.
    pub fn progress(&self) -> Option<usize> {
        let streamed = self.streamed.as_ref().filter(|_| self.is_still_streaming())?;
        Some(streamed.bytes.load(Ordering::Relaxed) / MOST_HELD)
    }
}

fn no_room_in(memory: &MemoryLimit) -> Error {
    let mebibytes = memory.size >> 20;
    Error::busy(format!("the sidecar is holding its limit of {mebibytes} MiB of request bodies"))
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        if let Some(piece) = self.held.pop_front() {
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        let Some((rest, streamed)) = &mut self.rest else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(&mut *rest).poll_frame(cx));
        if let Some(data) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            streamed.bytes.fetch_add(data.len(), Ordering::Relaxed);
        }
        streamed.has_ended.store(frame.is_none() || rest.is_end_stream(), Ordering::Relaxed);
        // A trailers frame ends the body and is not forwarded, because no guard has checked it.
        Poll::Ready(frame.filter(|frame| !frame.as_ref().is_ok_and(Frame::is_trailers)))
    }

    fn is_end_stream(&self) -> bool {
        self.held.is_empty() && self.rest.is_none()
    }
}
