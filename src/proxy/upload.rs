//! A call's body. Up to 1 MiB is held, so that the call can be replayed; a larger one streams once.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::error::Error;

const MOST_HELD: usize = 1024 * 1024;
const MOST_HELD_IN_TOTAL: usize = 16 * 1024 * 1024;
/// Not counted against the total, so that a flood of uploads cannot stop a payment.
const ALWAYS_HELD: usize = 4 * 1024;

/// The memory that all calls' bodies share, a permit to a byte.
pub struct BodyBudget(Arc<Semaphore>);

/// What the caller has sent, and has yet to.
#[derive(Default)]
pub struct Payload {
    held: Bytes,
    rest: Option<Incoming>,
    /// Set if the body streams. It is notified for each MiB that leaves, and at the end.
    progress: Option<Arc<Notify>>,
    charge: Option<OwnedSemaphorePermit>,
}

/// One sending of a [`Payload`].
pub struct Upload {
    held: Bytes,
    rest: Option<(Incoming, Arc<Notify>)>,
    unreported: usize,
}

impl Default for BodyBudget {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MOST_HELD_IN_TOTAL)))
    }
}

impl BodyBudget {
    /// Reads before the call queues, so that a slow caller never keeps a permit from others.
    pub async fn read(&self, body: Incoming, timeout: Duration) -> Result<Payload, Error> {
        if body.is_end_stream() {
            return Ok(Payload::default());
        }
        let late = |_| format!("the body did not arrive within {timeout:?} (proxy.body_timeout)");
        let read = Box::pin(tokio::time::timeout(timeout, self.fill(body))).await;
        read.map_err(|elapsed| Error::BadRequest(late(elapsed).into()))?
    }

    async fn fill(&self, mut body: Incoming) -> Result<Payload, Error> {
        let (mut held, mut payload) = (Vec::new(), Payload::default());
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| Error::unreadable_body(&error))?;
            let data = frame.into_data().unwrap_or_default();
            if held.len() + data.len() > held.capacity() {
                // Growth follows what has arrived, since a declared length costs a caller nothing.
                held.reserve_exact(data.len().max(held.len() / 4));
                self.charge(&mut payload.charge, held.capacity().saturating_sub(ALWAYS_HELD))?;
            }
            held.extend_from_slice(&data);
            if held.len() > MOST_HELD {
                (payload.rest, payload.progress) = (Some(body), Some(Arc::default()));
                break;
            }
        }
        Ok(Payload { held: held.into(), ..payload })
    }

    /// Raises `charge` to `total` bytes.
    fn charge(&self, charge: &mut Option<OwnedSemaphorePermit>, total: usize) -> Result<(), Error> {
        let more = total - charge.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        let more =
            self.0.clone().try_acquire_many_owned(more as u32).map_err(|_| Error::RateLimited {
                reason: "the sidecar is holding its limit of 16 MiB of request bodies".into(),
                retry_after: Duration::ZERO,
            })?;
        match charge {
            Some(charge) => charge.merge(more),
            None => *charge = Some(more),
        }
        Ok(())
    }
}

impl Payload {
    pub fn length(&self) -> Option<u64> {
        let rest = self.rest.as_ref().map_or(Some(0), |rest| rest.size_hint().exact())?;
        Some(self.held.len() as u64 + rest)
    }

    pub fn can_replay(&self) -> bool {
        self.progress.is_none()
    }

    pub fn upload(&mut self) -> Upload {
        Upload {
            held: self.held.clone(),
            rest: self.rest.take().zip(self.progress.clone()),
            unreported: 0,
        }
    }

    /// Takes back an upload that never began.
    pub fn restore(&mut self, upload: Upload) {
        self.rest = upload.rest.map(|(rest, _)| rest);
    }

    /// Whether a streaming body is still on its way. hyper drops the upload once it has all left.
    pub fn is_leaving(&self) -> bool {
        self.progress.as_ref().is_some_and(|progress| Arc::strong_count(progress) > 1)
    }

    /// Completes when a streaming body has got on enough to earn more time.
    pub async fn progressed(&self) {
        match &self.progress {
            Some(progress) => progress.notified().await,
            None => std::future::pending().await,
        }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        if !self.held.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.held)))));
        }
        let Self { rest: Some((rest, progress)), unreported, .. } = &mut *self else {
            return Poll::Ready(None);
        };
        let frame = ready!(Pin::new(&mut *rest).poll_frame(cx));
        let length = frame.as_ref().and_then(|frame| Some(frame.as_ref().ok()?.data_ref()?.len()));
        *unreported += length.unwrap_or(0);
        if *unreported >= MOST_HELD || length.is_none() || rest.is_end_stream() {
            *unreported = 0;
            progress.notify_one();
        }
        // Trailers come last, and no guard has seen them.
        Poll::Ready(frame.filter(|frame| !frame.as_ref().is_ok_and(Frame::is_trailers)))
    }

    fn is_end_stream(&self) -> bool {
        self.held.is_empty() && self.rest.is_none()
    }
}
