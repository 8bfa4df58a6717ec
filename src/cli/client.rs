//! How the commands reach a running sidecar. No proxy variable applies.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use http::request::Builder;
use http::{Method, Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;

use super::{CliError, CliResult, failed};
use crate::admin::wire::{AdminCommand, COMMANDS, PROOF};
use crate::config::{Config, Listen, Source, StoreKind, StoreName, operator_proof};
use crate::secret::Key;
use crate::util::error_chain;

/// Above the longest that the sidecar keeps a command or a call waiting by default.
const TIMEOUT: Duration = Duration::from_secs(120);

pub struct SidecarClient {
    config: Config,
    proof: Option<Key>,
}

impl SidecarClient {
    pub fn new(source: &Source) -> CliResult<Self> {
        let config = source.config()?;
        Ok(Self { proof: operator_proof(source, &config), config })
    }

    /// Asks on the socket, or on the port if the socket is out of reach, as from another container.
    pub async fn ask(&self, method: Method, target: &str) -> CliResult<String> {
        let request = || Request::builder().method(&method).uri(target);
        let mut reply = self.on_socket(request(), String::new()).await;
        if reply.is_err() {
            reply = send(&Listen::Tcp(self.config.admin.listen), request(), String::new()).await;
        }
        answer(reply.map_err(unreachable)?)
    }

    /// Asks as [`Self::ask`] does, for JSON.
    pub async fn get<T: DeserializeOwned>(&self, target: &str) -> CliResult<T> {
        parse(&self.ask(Method::GET, target).await?)
    }

    pub async fn command<T: DeserializeOwned>(&self, command: &AdminCommand) -> CliResult<T> {
        let body = serde_json::to_string(command).map_err(failed)?;
        let mut request = Request::post(COMMANDS);
        if let Some(proof) = &self.proof {
            request = request.header(PROOF, proof.header());
        }
        parse(&answer(self.on_socket(request, body).await.map_err(unreachable)?)?)
    }

    /// Whether a sidecar answers, on the socket or on the port.
    pub async fn is_running(&self) -> bool {
        self.ask(Method::GET, "/livez").await.is_ok()
    }

    /// Fails unless commands can be sent.
    pub async fn reach_socket(&self) -> CliResult {
        self.on_socket(Request::get("/livez"), String::new()).await.map(drop).map_err(unreachable)
    }

    /// Fails if the sidecar is known to use another store than the settings name. An old config and a
    /// new one lead to the same socket, whichever of them the sidecar was started with.
    pub async fn refuse_another_store(&self) -> CliResult {
        let names_no_store = self.config.store.kind() == StoreKind::Memory;
        if names_no_store {
            return Ok(());
        }
        let ours = self.config.store_name();
        match self.command::<StoreName>(&AdminCommand::NameStore).await {
            Ok(theirs) if theirs != ours => Err(failed(format!(
                "the running sidecar uses {theirs}, and these settings name another store, {ours}; \
                 to change store, stop every sidecar and run `copy`, and for anything else give this \
                 command the running sidecar's settings"
            ))),
            _ => Ok(()),
        }
    }

    async fn on_socket(&self, request: Builder, body: String) -> io::Result<Response<String>> {
        send(&Listen::Unix(self.config.admin_socket()?), request, body).await
    }
}

fn parse<T: DeserializeOwned>(answer: &str) -> CliResult<T> {
    serde_json::from_str(answer)
        .map_err(|_| failed("what answered is not a sidecar of this release"))
}

/// One request on a connection of its own.
pub async fn send(to: &Listen, request: Builder, body: String) -> io::Result<Response<String>> {
    let exchange = async {
        let stream = connect(to).await?;
        let host = match to {
            Listen::Tcp(address) => format!("localhost:{}", address.port()),
            Listen::Unix(_) => "localhost".into(),
        };
        let request = request.header(header::HOST, host).body(Full::<Bytes>::from(body))?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = String::from_utf8_lossy(&body.collect().await?.to_bytes()).into_owned();
        Ok::<_, Box<dyn std::error::Error>>(Response::from_parts(head, body))
    };
    let ended =
        tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or_else(|late| Err(late.into()));
    ended.map_err(|error| io::Error::other(format!("{to}: {}", error_chain(&*error))))
}

pub async fn connect(to: &Listen) -> io::Result<Either<TcpStream, UnixStream>> {
    Ok(match to {
        Listen::Tcp(address) => {
            let stream = TcpStream::connect(dialable(*address)).await?;
            stream.set_nodelay(true)?;
            Either::Left(stream)
        }
        Listen::Unix(path) => Either::Right(UnixStream::connect(path).await?),
    })
}

/// A listener on every address is reached on IPv4's loopback: `[::]` takes IPv4 too, and a container
/// may have no `::1`.
pub fn dialable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, address.port()).into()
    } else {
        address
    }
}

fn answer(reply: Response<String>) -> CliResult<String> {
    match reply.status().is_success() {
        true => Ok(reply.into_body()),
        false => Err(failed(reply.body().trim())),
    }
}

fn unreachable(why: io::Error) -> CliError {
    failed(format!(
        "no sidecar answers at {why}; is it running, as this user and with the same settings?"
    ))
}
