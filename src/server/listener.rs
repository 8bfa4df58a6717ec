//! Bound sockets, TCP and Unix.

use std::fs::{self, Permissions};
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::task::Poll;

use futures_util::FutureExt;
use tokio::io::{Interest, Ready};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio_util::either::Either;

use crate::config::Listen;

/// Takes an application's whole connection pool opening at once.
const BACKLOG: u32 = 2048;

pub type Stream = Either<TcpStream, UnixStream>;

/// Where a connection came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Socket,
    Loopback,
    Remote,
}

pub enum Listener {
    Tcp { sockets: Vec<TcpListener>, address: SocketAddr },
    Unix { socket: UnixListener, path: PathBuf },
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}{}", self.hint())]
pub struct BindError {
    address: Listen,
    cause: io::Error,
}

impl BindError {
    fn hint(&self) -> &'static str {
        if self.cause.kind() == ErrorKind::AddrInUse { "; is another sidecar running?" } else { "" }
    }
}

impl Listener {
    /// Returns the listener and the address that it got.
    pub fn tcp(address: SocketAddr) -> Result<(Self, SocketAddr), BindError> {
        let address = if has_ipv6() { address } else { on_ipv4(address) };
        let mut bound = bind_with_twin(address);
        // The system picks a port that is free on IPv4 without looking at IPv6.
        for _ in 0..8 {
            if bound.is_err() && address.port() == 0 {
                bound = bind_with_twin(address);
            }
        }
        bound.map_err(|cause| BindError { address: Listen::Tcp(address), cause })
    }

    pub fn unix(path: &Path, mode: u32) -> Result<Self, BindError> {
        bind_unix(path, mode)
            .map_err(|cause| BindError { address: Listen::Unix(path.into()), cause })
    }

    pub fn address(&self) -> Listen {
        match self {
            Self::Tcp { address, .. } => Listen::Tcp(*address),
            Self::Unix { path, .. } => Listen::Unix(path.clone()),
        }
    }

    pub async fn accept(&self) -> io::Result<(Stream, Peer)> {
        let sockets = match self {
            Self::Tcp { sockets, .. } => sockets,
            Self::Unix { socket, .. } => {
                return Ok((Either::Right(socket.accept().await?.0), Peer::Socket));
            }
        };
        let (stream, from) = poll_fn(|cx| {
            sockets.iter().map(|s| s.poll_accept(cx)).find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await?;
        // This fails only on a connection that is already gone, which its first read will show.
        let _ = stream.set_nodelay(true);
        // Not all of 127.0.0.0/8: Istio hands over other pods' calls from 127.0.0.6.
        let from = from.ip().to_canonical();
        let is_local = from == Ipv4Addr::LOCALHOST || from == Ipv6Addr::LOCALHOST;
        let peer = if is_local { Peer::Loopback } else { Peer::Remote };
        Ok((Either::Left(stream), peer))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix { path, .. } = self {
            // A socket file that stays behind is replaced at the next start.
            let _ = fs::remove_file(path);
        }
    }
}

/// Whether the peer has closed its end, even with bytes of its still unread.
pub(super) fn has_hung_up(stream: &Stream) -> bool {
    let ready = match stream {
        Either::Left(tcp) => tcp.ready(Interest::READABLE).now_or_never(),
        Either::Right(unix) => unix.ready(Interest::READABLE).now_or_never(),
    };
    ready.is_some_and(|ready| ready.is_ok_and(Ready::is_read_closed))
}

fn has_ipv6() -> bool {
    TcpSocket::new_v6().is_ok_and(|socket| socket.bind((Ipv6Addr::UNSPECIFIED, 0).into()).is_ok())
}

/// Returns IPv4's counterpart of `[::]` or `[::1]`, and any other address as it is.
fn on_ipv4(address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv4Addr::UNSPECIFIED, address.port()).into(),
        IpAddr::V6(Ipv6Addr::LOCALHOST) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        _ => address,
    }
}

/// `localhost` may resolve to `::1`, so a listener on `127.0.0.1` takes that too.
fn bind_with_twin(wanted: SocketAddr) -> io::Result<(Listener, SocketAddr)> {
    let first = bind_tcp(wanted)?;
    let address = first.local_addr()?;
    let mut sockets = vec![first];
    if address.ip() == Ipv4Addr::LOCALHOST {
        match bind_tcp((Ipv6Addr::LOCALHOST, address.port()).into()) {
            Ok(twin) => sockets.push(twin),
            // Another program would get the calls meant for us.
            Err(error) if error.kind() == ErrorKind::AddrInUse => return Err(error),
            Err(error) => tracing::debug!(%error, "this machine has no IPv6 loopback"),
        }
    }
    Ok((Listener::Tcp { sockets, address }, address))
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    if address.is_ipv6() && address.ip().is_unspecified() {
        // `[::]` is to take IPv4 too, whatever the system's default is.
        rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    }
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<Listener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let connected = std::os::unix::net::UnixStream::connect(path);
    if is_socket && connected.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
        fs::remove_file(path)?;
    }
    // Nobody can connect before `listen`, so the mode holds from the first connection.
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    Ok(Listener::Unix { socket: socket.listen(BACKLOG)?, path: path.into() })
}
