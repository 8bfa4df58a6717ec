//! The few helpers that every layer needs.

use std::error::Error;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::{SendFlags, send, sendmsg};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::{Instant, Sleep, sleep_until};

const TO_READ_SOCKETS: Duration = Duration::from_millis(50);

/// Any error, as hyper takes them.
pub type BoxError = Box<dyn Error + Send + Sync>;

/// An error and its causes on one line. Libraries keep the useful part at the bottom.
pub fn error_chain(error: &(dyn Error + 'static)) -> String {
    let mut line = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line
}

/// Locks, even after a panic elsewhere: one failed call must not cost the grants in memory.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `first`, doubled `times` times, up to `most`.
pub fn exponential(first: Duration, times: u32, most: Duration) -> Duration {
    first.saturating_mul(2_u32.saturating_pow(times)).min(most)
}

/// Sleeps for `delay`, or for ever.
pub async fn sleep_for(delay: Option<Duration>) {
    match delay {
        Some(delay) => tokio::time::sleep(delay).await,
        None => std::future::pending().await,
    }
}

/// Completes after `timeout`, and after whatever had arrived on a socket by then has been read.
///
/// A process that was frozen sees its timers expire before it looks at its sockets, so a bare sleep
/// would beat a reply that came in time.
pub fn expired(timeout: Duration) -> impl Future<Output = ()> {
    let deadline = Instant::now() + timeout;
    async move {
        sleep_until(deadline).await;
        tokio::time::sleep(TO_READ_SOCKETS).await;
    }
}

/// The result of `work`, unless `timeout` has [`expired`] first.
pub async fn within<T>(timeout: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        result = work => Some(result),
        () = expired(timeout) => None,
    }
}

/// Runs `work` to its end, and calls `on_slow` if that takes longer than `limit`.
pub async fn when_slow<T>(
    work: impl Future<Output = T>,
    limit: Duration,
    on_slow: impl FnOnce(),
) -> T {
    let mut work = std::pin::pin!(work);
    if let Some(result) = within(limit, &mut work).await {
        return result;
    }
    on_slow();
    work.await
}

/// Whether a URL's host names this machine.
pub fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}

/// The first value of a query parameter, decoded. An empty one counts as absent.
pub fn query_value(query: &str, name: &str) -> Option<String> {
    form_urlencoded::parse(query.as_bytes())
        .find(|(key, value)| key == name && !value.is_empty())
        .map(|(_, value)| value.into_owned())
}

/// Runs `work` on a thread once one of `threads` is free. The thread counts until `work` returns, even
/// if the caller has given up, so work that hangs cannot take the threads that other work needs.
pub async fn run_blocking<T: Send + 'static>(
    threads: &Arc<Semaphore>,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let thread = threads.clone().acquire_owned().await;
    tokio::task::spawn_blocking(move || {
        let _thread = thread;
        work()
    })
    .await?
}

/// Does what `poll_write_vectored` does, for about 3% less of a call's CPU. tokio calls `writev`,
/// which goes through the kernel's file layer on its way to the socket.
pub fn poll_send(
    tcp: &TcpStream,
    cx: &mut Context<'_>,
    bufs: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    let try_send = || match bufs {
        [only] => send(tcp, only, SendFlags::empty()),
        _ => sendmsg(tcp, bufs, &mut Default::default(), SendFlags::empty()),
    };
    loop {
        ready!(tcp.poll_write_ready(cx))?;
        match tcp.try_io(Interest::WRITABLE, || Ok(try_send()?)) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            sent => return Poll::Ready(sent),
        }
    }
}

/// A timer for `poll` functions that is started and cleared often, and rarely runs out. It costs the
/// runtime nothing in between: an alarm that rings too early is just set again.
#[derive(Default)]
pub struct LazyTimer {
    deadline: Option<Instant>,
    alarm: Option<Pin<Box<Sleep>>>,
    /// See [`expired`].
    is_reading_sockets: bool,
}

impl LazyTimer {
    /// Ready `delay` after the first poll since it was last cleared.
    pub fn poll(&mut self, cx: &mut Context<'_>, delay: Duration) -> Poll<()> {
        let deadline = self.deadline.get_or_insert_with(|| Instant::now() + delay);
        let alarm = self.alarm.get_or_insert_with(|| Box::pin(sleep_until(*deadline)));
        loop {
            if alarm.deadline() <= *deadline {
                ready!(alarm.as_mut().poll(cx));
            }
            if alarm.deadline() == *deadline {
                if self.is_reading_sockets {
                    return Poll::Ready(());
                }
                (*deadline, self.is_reading_sockets) = (Instant::now() + TO_READ_SOCKETS, true);
            }
            alarm.as_mut().reset(*deadline);
        }
    }

    pub fn clear(&mut self) {
        (self.deadline, self.is_reading_sockets) = (None, false);
    }
}
