//! Opens a TCP connection to whichever of a host's addresses answers first.
//!
//! hyper-util's connector races only one address family against the other. With a silent first address of
//! two IPv4 ones and our default timeout, it connects after 5 s, and this after 0.25 s. Every payment
//! opens a connection, so each would pay that.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use rustix::net::sockopt;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use crate::util::{run_blocking, sleep_for};

/// How long one address is tried alone before the next is tried beside it, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);
/// How long a connection is silent before TCP keepalive probes start. The probes keep NAT entries
/// alive during a REST Pay call, which can be silent for five minutes.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Limits how many DNS lookups run at once. A lookup cannot be cancelled, so a silent resolver
/// would otherwise occupy every blocking thread.
static LOOKUPS: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(8)));

/// Resolves `host` and connects to it, with `TCP_NODELAY` and keepalive turned on.
pub async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    let host = host.trim_matches(['[', ']']).to_owned();
    let addresses = match host.parse::<IpAddr>() {
        Ok(address) => vec![(address, port).into()],
        Err(_) => run_blocking(&LOOKUPS, move || (host, port).to_socket_addrs()).await?.collect(),
    };
    let stream = first_to_answer(addresses).await?;
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(&stream, true)?;
    sockopt::set_tcp_keepidle(&stream, KEEPALIVE)?;
    Ok(stream)
}

/// Returns the first connection that succeeds, or the last error. Each address is tried when an
/// earlier attempt fails or the previous one has had its [`HEAD_START`].
async fn first_to_answer(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut untried, mut attempts) = (addresses.into_iter(), FuturesUnordered::new());
    let mut failure = io::Error::other("the name has no address");
    loop {
        attempts.extend(untried.next().map(TcpStream::connect));
        tokio::select! {
            attempt = attempts.next() => match attempt {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = sleep_for((untried.len() > 0).then_some(HEAD_START)) => {}
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[tokio::test]
    async fn a_silent_address_does_not_keep_the_next_from_being_tried() {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (full, good) =
            (socket.listen(0).unwrap(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let [silent, good] = [&full, &good].map(|listener| listener.local_addr().unwrap());
        // This connection fills the listener's backlog, so Linux silently drops further attempts.
        let _first = TcpStream::connect(silent).await.unwrap();
        let connecting =
            tokio::time::timeout(Duration::from_secs(60), first_to_answer(vec![silent, good]));
        assert_eq!(connecting.await.unwrap().unwrap().peer_addr().unwrap(), good);
    }
}
