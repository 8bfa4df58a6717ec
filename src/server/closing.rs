//! Closes a connection in stages, so that its last reply arrives whole (RFC 9112, section 9.6).
//!
//! A socket that is closed with unread bytes, or that gets more afterwards, is reset. The reset discards
//! what the peer has not received of the reply, and on some systems what it has not read.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Mutex;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::{Shutdown, shutdown, sockopt};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::timeout;

use super::listener::Stream;
use crate::util::lock;

/// How long a peer may go on sending, or leave a reply in our buffer.
const LONGEST: Duration = Duration::from_secs(20);
/// How long a peer that has had its reply may be silent before the socket is closed.
pub const AFTER_REPLY: Duration = Duration::from_secs(2);
/// The same, for a connection that was idle. A client's pool may never notice that it has ended.
pub const AFTER_IDLING: Duration = Duration::from_millis(100);
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// Discards what the peer sends, until it closes its end or has had the reply and been silent for `pause`.
pub async fn linger(stream: &Mutex<Stream>, pause: Duration) {
    let has_sent_more = || {
        poll_fn(|cx| {
            let mut space = [const { MaybeUninit::uninit() }; 8 * 1024];
            let mut read = ReadBuf::uninit(&mut space);
            let polled = Pin::new(&mut *lock(stream)).poll_read(cx, &mut read);
            polled.map(|result| result.is_ok() && !read.filled().is_empty())
        })
    };
    let closing = async {
        while !end_if_delivered(&lock(stream)) {
            if timeout(LOOK_EVERY, has_sent_more()).await == Ok(false) {
                return;
            }
        }
        while timeout(pause, has_sent_more()).await == Ok(true) {}
    };
    // However it ends, the socket is closed next.
    let _ = timeout(LONGEST, closing).await;
}

/// Closes our side and returns true, if next to nothing is left in the socket's send buffer. The kernel shows
/// that by calling a socket with the smallest buffer writable.
fn end_if_delivered(stream: &Stream) -> bool {
    let socket = match stream {
        Stream::Left(tcp) => tcp.as_fd(),
        Stream::Right(unix) => unix.as_fd(),
    };
    // These fail only on a connection that is gone, which the next read shows.
    let _ = sockopt::set_socket_send_buffer_size(socket, 2048);
    let mut polled = [PollFd::new(&socket, PollFlags::OUT)];
    let is_delivered = rustix::event::poll(&mut polled, Some(&Timespec::default())) != Ok(0);
    if is_delivered {
        let _ = shutdown(socket, Shutdown::Write);
    }
    is_delivered
}
