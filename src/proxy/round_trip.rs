//! Sends a call once, and waits for the head of Clover's reply.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Poll, ready};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;

use super::error::{EXITING, Error};
use super::pool::Connection;
use super::upload::{Payload, Upload};
use crate::server::Client;
use crate::util::error_chain;

/// Sends `request`, and waits up to `timeout` for the head of the reply. If the body streams, the
/// timeout starts again with each MiB and at the body's end.
///
/// A broken connection gives [`Error::Unreachable`] if no byte of the request left, and otherwise
/// [`Error::Failed`]. The replay policy goes by that, so no other failure may give either.
pub async fn round_trip(
    request: Request<Upload>,
    payload: &mut Payload,
    connection: &mut Connection,
    client: &Client,
    timeout: Duration,
) -> Result<Response<Incoming>, Error> {
    let mut sending = pin!(connection.send(request));
    let mut progress = payload.progress();
    connection.timer().clear();
    let waiting = poll_fn(|cx| {
        if let Poll::Ready(sent) = connection.poll(cx, |cx| sending.as_mut().poll(cx)) {
            return Poll::Ready(Some(sent));
        }
        if progress != payload.progress() {
            progress = payload.progress();
            connection.timer().clear();
        }
        ready!(connection.timer().poll(cx, timeout));
        Poll::Ready(None)
    });
    let sent = client.unless_time_is_up(pin!(waiting)).await;
    let sent =
        sent.ok_or_else(|| Error::Timeout(format!("{EXITING} before Clover had replied")))?;
    connection.timer().clear();
    if payload.is_read() {
        client.note_body_read();
    }

    let mut failure = match sent {
        Some(Ok(reply)) => return Ok(reply),
        Some(Err(failure)) => failure,
        None if payload.is_still_streaming() => {
            return Err(Error::Timeout(format!(
                "less than 1 MiB of the request's body left within {timeout:?}"
            )));
        }
        None => return Err(Error::Timeout(format!("no reply from Clover within {timeout:?}"))),
    };
    if failure.error().is_user() && !payload.can_replay() {
        return Err(Error::unreadable_body(failure.error()));
    }
    let cause = format!("the connection to Clover failed: {}", error_chain(failure.error()));
    let Some(unsent) = failure.take_message() else { return Err(Error::Failed(cause)) };
    payload.restore(unsent.into_body());
    Err(Error::Unreachable(cause))
}
