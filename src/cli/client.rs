//! How the commands reach a running sidecar. No proxy variable applies.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use http::{Method, Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;

use super::{CliResult, failed};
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
    pub async fn ask(&self, method: Method, target: &str) -> Result<String, String> {
        let request = || Request::builder().method(&method).uri(target);
        let port = Listen::Tcp(self.config.admin.listen);
        let reply = match self.on_socket(request(), String::new()).await {
            Ok(reply) => reply,
            Err(_) => {
                send(&port, request(), String::new()).await.map_err(|why| unreachable(&why))?
            }
        };
        answer(reply)
    }

    pub async fn command<T: DeserializeOwned>(&self, command: &AdminCommand) -> CliResult<T> {
        let body = serde_json::to_string(command).map_err(failed)?;
        let request = self
            .proof
            .iter()
            .fold(Request::post(COMMANDS), |it, proof| it.header(PROOF, proof.header()));
        let reply = self.on_socket(request, body).await.map_err(|why| failed(unreachable(&why)))?;
        parse(&answer(reply).map_err(failed)?)
    }

    /// Whether a sidecar answers, on the socket or on the port.
    pub async fn is_running(&self) -> bool {
        self.ask(Method::GET, "/livez").await.is_ok()
    }

    /// Fails unless commands can be sent.
    pub async fn reach_socket(&self) -> CliResult {
        let reached = self.on_socket(Request::get("/livez"), String::new()).await;
        reached.map(drop).map_err(|why| failed(unreachable(&why)))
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

    async fn on_socket(
        &self,
        request: http::request::Builder,
        body: String,
    ) -> io::Result<Response<String>> {
        send(&Listen::Unix(self.config.admin_socket()?), request, body).await
    }
}

pub fn parse<T: DeserializeOwned>(answer: &str) -> CliResult<T> {
    serde_json::from_str(answer)
        .map_err(|_| failed("what answered is not a sidecar of this release"))
}

/// One request on a connection of its own.
pub async fn send(
    to: &Listen,
    request: http::request::Builder,
    body: String,
) -> io::Result<Response<String>> {
    let exchange = async {
        let (stream, host) = match to {
            Listen::Tcp(address) => (
                Either::Left(TcpStream::connect(dialable(*address)).await?),
                format!("localhost:{}", address.port()),
            ),
            Listen::Unix(path) => {
                (Either::Right(UnixStream::connect(path).await?), "localhost".into())
            }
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

/// A listener on every address is reached on IPv4's loopback: `[::]` takes IPv4 too, and a container
/// may have no `::1`.
pub fn dialable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, address.port()).into()
    } else {
        address
    }
}

fn answer(reply: Response<String>) -> Result<String, String> {
    if reply.status().is_success() {
        Ok(reply.into_body())
    } else {
        Err(reply.body().trim().into())
    }
}

fn unreachable(why: &io::Error) -> String {
    format!("no sidecar answers at {why}; is it running, as this user and with the same settings?")
}
