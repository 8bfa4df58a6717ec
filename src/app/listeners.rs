//! Binds everything that the sidecar listens on.

use std::error::Error;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::{Config, Listen};
use crate::server::Listener;

/// Whoever can open the socket can act as the merchants. An application that runs as another user
/// joins the socket's group.
const PROXY_SOCKET_MODE: u32 = 0o660;
const ADMIN_SOCKET_MODE: u32 = 0o600;
const FREE_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

pub struct Listeners {
    pub addresses: Addresses,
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
    pub fn bind(config: &Config) -> Result<Self, Box<dyn Error>> {
        let mut listeners =
            Self::on(&config.proxy.listen, config.connect.listen, config.admin.listen)?;
        match admin_socket(config) {
            Ok(socket) => listeners.admin.push(socket),
            Err(error) if config.admin.socket.is_some() => return Err(error),
            // With no App ID there is nobody to connect or import.
            Err(_) if config.clover.app_id.is_none() => {}
            // A read-only root has no temporary directory, and calls do not need the socket.
            Err(error) => {
                tracing::warn!(%error, "connect, import and disconnect will not work; set admin.socket")
            }
        }
        Ok(listeners)
    }

    /// Binds beside another sidecar, which has the configured ports and the admin socket.
    pub fn on_free_ports(config: &Config) -> Result<Self, Box<dyn Error>> {
        Self::on(&beside(&config.proxy.listen), FREE_PORT, FREE_PORT)
    }

    /// Binds what [`Self::on_free_ports`] would give the proxy.
    pub fn free_proxy(taken: &Listen) -> Result<Listener, Box<dyn Error>> {
        Ok(proxy_listener(&beside(taken))?)
    }

    fn on(proxy: &Listen, connect: SocketAddr, admin: SocketAddr) -> Result<Self, Box<dyn Error>> {
        raise_descriptor_limit();
        let naming = |setting| move |error| format!("{setting}: {error}");
        let proxy = proxy_listener(proxy)?;
        let (connect, connect_address) =
            Listener::tcp(connect).map_err(naming("connect.listen"))?;
        let (admin, admin_address) = Listener::tcp(admin).map_err(naming("admin.listen"))?;
        let addresses =
            Addresses { proxy: proxy.address(), connect: connect_address, admin: admin_address };
        Ok(Self { addresses, proxy, connect, admin: vec![admin] })
    }
}

fn proxy_listener(listen: &Listen) -> Result<Listener, String> {
    let bound = match listen {
        Listen::Tcp(address) => Listener::tcp(*address).map(|(listener, _)| listener),
        Listen::Unix(path) => Listener::unix(path, PROXY_SOCKET_MODE),
    };
    bound.map_err(|error| format!("proxy.listen: {error}"))
}

/// Returns a free address that lets in nobody whom `taken` keeps out.
fn beside(taken: &Listen) -> Listen {
    match taken {
        Listen::Tcp(_) => Listen::Tcp(FREE_PORT),
        Listen::Unix(path) => {
            Listen::Unix(path.with_added_extension(std::process::id().to_string()))
        }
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
