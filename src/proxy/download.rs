//! Streams Clover's reply to the caller, decoding and scrubbing it without ever holding it whole.
//!
//! A reply that ends early is an error here, which makes hyper cut the caller's connection. So the
//! caller never takes a truncated reply for a whole one. Only an HTTP/1.0 caller cannot tell, if the
//! reply has no length.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body, Frame, Incoming};

use super::gunzip::Gunzip;
use super::outcome::{BROKE_OFF, HUNG_UP, Outcome};
use super::pool::Connection;
use super::scrub::Scrubber;
use crate::pace::Permit;
use crate::util::{BoxError, error_chain};

/// The body of Clover's reply, as the caller receives it.
pub struct Download {
    body: Incoming,
    /// The decoder, if the body is compressed with gzip.
    gunzip: Option<Box<Gunzip>>,
    scrubber: Scrubber,
    /// The reply's trailers, which are kept until all the data has been passed on.
    trailers: Option<Box<HeaderMap>>,
    /// Whether the last of the body's data has been read.
    has_ended: bool,
    /// An error that is held until the next poll, so that hyper can send the head first.
    failure: Option<BoxError>,
    /// How long the body may stall before it fails.
    idle_timeout: Duration,
    /// The connection that the body comes over, which this body drives.
    connection: Connection,
    /// The call's permit. It is kept because Clover counts a call as open until its reply has been
    /// read.
    _permit: Permit,
    /// The outcome of the call, which is reported when this body is dropped.
    pub outcome: Option<Box<Outcome>>,
}

impl Download {
    pub fn new(
        body: Incoming,
        is_gzip: bool,
        scrubber: Scrubber,
        idle_timeout: Duration,
        (permit, connection): (Permit, Connection),
    ) -> Self {
        Self {
            has_ended: body.is_end_stream(),
            body,
            gunzip: is_gzip.then(Box::default),
            scrubber,
            trailers: None,
            failure: None,
            idle_timeout,
            connection,
            _permit: permit,
            outcome: None,
        }
    }

    /// Polls for the next decoded bytes, not yet scrubbed, and whether they are the last.
    fn poll_plain(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Bytes, bool), BoxError>> {
        loop {
            if let Some(plain) =
                self.gunzip.as_mut().map(|gunzip| gunzip.pull()).transpose()?.flatten()
            {
                return Poll::Ready(Ok((plain, false)));
            }
            let Poll::Ready(frame) =
                self.connection.poll(cx, |cx| Pin::new(&mut self.body).poll_frame(cx))?
            else {
                ready!(self.connection.timer().poll(cx, self.idle_timeout));
                return Poll::Ready(Err("it stalled for longer than proxy.idle_timeout".into()));
            };
            self.connection.timer().clear();
            match (frame.map(Frame::into_data), &mut self.gunzip) {
                (Some(Ok(data)), None) => {
                    return Poll::Ready(Ok((data, self.body.is_end_stream())));
                }
                (Some(Ok(data)), Some(gunzip)) => gunzip.push(data),
                (Some(Err(frame)), _) => self.trailers = frame.into_trailers().ok().map(Box::new),
                (None, Some(gunzip)) if !gunzip.is_whole() => {
                    return Poll::Ready(Err("its gzip stream is cut short".into()));
                }
                (None, _) => return Poll::Ready(Ok((Bytes::new(), true))),
            }
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(outcome) = self.outcome.as_mut().filter(|it| !self.has_ended && it.is_write()) {
            outcome.miss_reply(
                HUNG_UP,
                "the caller's connection ended in the middle of the reply".into(),
            );
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(error) = self.failure.take() {
            return Poll::Ready(Some(Err(error)));
        }
        while !self.has_ended {
            let (plain, is_last) = match ready!(self.poll_plain(cx)) {
                Ok(plain) => plain,
                Err(error) => {
                    if let Some(outcome) = &mut self.outcome {
                        let cause = format!("Clover's reply broke off: {}", error_chain(&*error));
                        outcome.miss_reply(BROKE_OFF, cause);
                    }
                    // The error waits for the next poll, so that hyper can send the head first. A
                    // caller that sees no byte at all takes its connection for a stale one, and may
                    // send a write again.
                    self.failure = Some(error);
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
            };
            self.has_ended = is_last;
            let clean = self.scrubber.scrub(plain, is_last);
            if let Some(outcome) = &mut self.outcome {
                outcome.read_body(&clean);
            }
            if !clean.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(clean))));
            }
        }
        Poll::Ready(self.trailers.take().map(|mut trailers| {
            self.scrubber.scrub_headers(&mut trailers);
            Ok(Frame::trailers(*trailers))
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.has_ended && self.trailers.is_none()
    }
}
