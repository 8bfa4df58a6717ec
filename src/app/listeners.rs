//! Binds everything that the sidecar listens on.

use std::error::Error;
use std::net::SocketAddr;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::{Config, Listen};
use crate::server::Listener;

/// Whoever can open the socket can act as the merchants. An application that runs as another user
/// joins the socket's group.
const PROXY_SOCKET_MODE: u32 = 0o660;
const ADMIN_SOCKET_MODE: u32 = 0o600;

pub struct Listeners {
    pub proxy: Listener,
    pub connect: Listener,
    /// The port, and the socket if there is one.
    pub admin: Vec<Listener>,
}

/// Where the listeners ended up, which matters with port 0.
#[derive(Clone, Debug)]
pub struct Addresses {
    pub proxy: Listen,
    pub connect: SocketAddr,
    pub admin: SocketAddr,
}

impl Listeners {
    pub fn bind(config: &Config) -> Result<(Self, Addresses), Box<dyn Error>> {
        raise_descriptor_limit();
        let naming = |setting| move |error| format!("{setting}: {error}");
        let proxy = match &config.proxy.listen {
            Listen::Tcp(address) => Listener::tcp(*address).map(|(listener, _)| listener),
            Listen::Unix(path) => Listener::unix(path, PROXY_SOCKET_MODE),
        };
        let proxy = proxy.map_err(naming("proxy.listen"))?;
        let (connect, connect_address) =
            Listener::tcp(config.connect.listen).map_err(naming("connect.listen"))?;
        let (admin, admin_address) =
            Listener::tcp(config.admin.listen).map_err(naming("admin.listen"))?;
        let mut admin = vec![admin];
        match admin_socket(config) {
            Ok(socket) => admin.push(socket),
            Err(error) if config.admin.socket.is_some() => return Err(error),
            // With no App ID there is nobody to connect or import.
            Err(_) if config.clover.app_id.is_none() => {}
            // A read-only root has no temporary directory, and calls do not need the socket.
            Err(error) => {
                tracing::warn!(%error, "connect, import and disconnect will not work; set admin.socket")
            }
        }
        let addresses =
            Addresses { proxy: proxy.address(), connect: connect_address, admin: admin_address };
        Ok((Self { proxy, connect, admin }, addresses))
    }
}

fn admin_socket(config: &Config) -> Result<Listener, Box<dyn Error>> {
    Ok(Listener::unix(&config.admin_socket()?, ADMIN_SOCKET_MODE)?)
}

/// The usual soft limit of 1,024 is below `proxy.max_connections`.
fn raise_descriptor_limit() {
    /// macOS takes no more.
    const WANTED: u64 = 10_240;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = maximum.unwrap_or(WANTED).min(WANTED);
    if current.is_some_and(|current| current < raised)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum })
    {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}
