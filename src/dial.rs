//! Opens connections to Clover, for calls and for the token endpoints alike: TCP, the egress proxy
//! if there is one, TLS, then HTTP/1.1. Nothing here follows a redirect or repeats a request.

mod early_reply;
mod short_reads;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Uri;
use hyper::body::Body;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower::{Service, service_fn};

use self::early_reply::EarlyReply;
use self::short_reads::ShortReads;
use crate::config::{EgressProxy, Listen, Origin, Settings};
use crate::roots;
use crate::tcp;
use crate::util::{BoxError, error_chain};

/// The largest size of each connection's buffers, which also limits the size of a reply's head.
const BUFFER: usize = 64 * 1024;

/// The future that does a connection's reading and writing. The connection makes progress only
/// while this is polled, and the future ends when the connection does.
pub type ConnectionIo = BoxFuture<'static, hyper::Result<()>>;

/// The error for a connection that could not be made. Nothing was sent, so the request is safe to
/// repeat.
#[derive(Debug, thiserror::Error)]
#[error("cannot reach {origin}: {cause}")]
pub struct Unreachable {
    origin: String,
    cause: String,
}

/// Names the bounds that a request's body must meet to be sent over one of these connections.
pub trait RequestBody: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static {}
impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static> RequestBody for B {}

/// Opens connections to Clover's hosts, with the configured root certificates and egress proxies.
pub struct Dialer {
    /// The TLS client. It is `None` when no host uses TLS, so that a test against plain loopback
    /// needs no root certificates.
    tls: Option<TlsConnector>,
    /// The egress proxy for each origin that has one.
    egress: Vec<(Origin, EgressProxy)>,
}

impl Dialer {
    /// Builds a dialer from the settings. `own_proxy` is the address of the sidecar's proxy
    /// listener, which is never used as an egress proxy.
    pub fn new(settings: &Settings, own_proxy: &Listen) -> Result<Self, String> {
        // Containers often share one set of environment variables, so a proxy variable that is
        // meant for the application may point at the sidecar itself.
        let is_us = |proxy: &Uri| {
            settings.is_own_proxy(
                own_proxy,
                proxy.host().unwrap_or_default(),
                proxy.port_u16().unwrap_or(80),
            )
        };
        let mut egress = settings.egress.clone();
        egress.retain(|(_, proxy)| !is_us(&proxy.uri));
        let tls = settings.hosts.all().any(Origin::is_tls).then(|| tls(settings)).transpose();
        let tls = tls.map_err(|error| format!("cannot load root certificates: {error}"))?;
        Ok(Self { tls, egress })
    }

    /// Opens a connection, and spawns a task that does its I/O.
    pub async fn open<B: RequestBody>(
        &self,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<SendRequest<B>, Unreachable> {
        self.open_unspawned(http1::Builder::new(), origin, timeout).await.map(spawn_io)
    }

    /// Opens a connection like [`Self::open`], but tolerates malformed headers in the reply. It is
    /// for OAuth requests, whose replies are never forwarded and may hold the only copy of a new
    /// pair.
    pub async fn open_lenient<B: RequestBody>(
        &self,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<SendRequest<B>, Unreachable> {
        let mut http = http1::Builder::new();
        http.ignore_invalid_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .max_headers(1000);
        self.open_unspawned(http, origin, timeout).await.map(spawn_io)
    }

    /// Opens a connection without spawning a task. The caller must poll the [`ConnectionIo`]
    /// itself.
    pub async fn open_unspawned<B: RequestBody>(
        &self,
        http: http1::Builder,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<(SendRequest<B>, ConnectionIo), Unreachable> {
        let cause = match tokio::time::timeout(timeout, self.connect(http, origin)).await {
            Ok(Ok(connection)) => return Ok(connection),
            Ok(Err(error)) => error_chain(&*error),
            Err(_) => format!("no connection within {timeout:?}"),
        };
        let advice = match ["UnknownIssuer", "BadSignature"].iter().any(|why| cause.contains(why)) {
            true => "; if a private authority signed it, set clover.ca_file",
            false => "",
        };
        Err(Unreachable { origin: origin.to_string(), cause: cause + advice })
    }

    /// Returns the egress proxy that connections to `origin` go through, if there is one.
    pub fn egress(&self, origin: &Origin) -> Option<&EgressProxy> {
        self.egress.iter().find(|(served, _)| served == origin).map(|(_, proxy)| proxy)
    }

    async fn connect<B: RequestBody>(
        &self,
        http: http1::Builder,
        origin: &Origin,
    ) -> Result<(SendRequest<B>, ConnectionIo), BoxError> {
        let tcp = EarlyReply(self.tcp(origin).await?);
        if !origin.is_tls() {
            return start_http(http, tcp).await;
        }
        let name = ServerName::try_from(origin.host().trim_matches(['[', ']']).to_owned())?;
        start_http(http, self.tls.as_ref().ok_or("TLS is not set up")?.connect(name, tcp).await?)
            .await
    }

    /// Connects to `origin` directly, or through a `CONNECT` tunnel if it has an egress proxy.
    async fn tcp(&self, origin: &Origin) -> Result<TcpStream, BoxError> {
        let Some(proxy) = self.egress(origin) else {
            return Ok(tcp::connect(origin.host(), origin.port()).await?);
        };
        let connector = service_fn(|proxy: Uri| async move {
            let (host, port) = (proxy.host().unwrap_or_default(), proxy.port_u16().unwrap_or(80));
            tcp::connect(host, port).await.map(TokioIo::new)
        });
        let mut tunnel = Tunnel::new(proxy.uri.clone(), connector);
        if let Some(authorization) = &proxy.authorization {
            tunnel = tunnel.with_auth(authorization.clone());
        }
        match tunnel.call(origin.to_string().parse()?).await {
            Ok(stream) => Ok(stream.into_inner()),
            Err(error) => Err(format!("through HTTPS_PROXY: {}", error_chain(&error)).into()),
        }
    }
}

/// Builds a TLS client that trusts the platform's root certificates and any configured ones. It
/// resumes sessions, which keeps a new connection for each payment cheap.
fn tls(settings: &Settings) -> Result<TlsConnector, rustls::Error> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let roots = settings.extra_roots.iter().chain(roots::fallback()).cloned();
    let verifier =
        rustls_platform_verifier::Verifier::new_with_extra_roots(roots, provider.clone())?;
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        // rustls calls every verifier but its own "dangerous". This one is the platform's, and it
        // checks certificates in full.
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// Starts an HTTP/1.1 client on `stream`.
async fn start_http<B: RequestBody>(
    mut http: http1::Builder,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<(SendRequest<B>, ConnectionIo), BoxError> {
    let stream = TokioIo::new(ShortReads(stream));
    let (sender, connection) = http.max_buf_size(BUFFER).handshake(stream).await?;
    Ok((sender, Box::pin(connection)))
}

/// Spawns a task for the connection's I/O, and returns the sender. The task's result is ignored,
/// because hyper also reports a failure to whoever waits for the reply or its body.
fn spawn_io<B>((sender, io): (SendRequest<B>, ConnectionIo)) -> SendRequest<B> {
    tokio::spawn(io);
    sender
}
