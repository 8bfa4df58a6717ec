//! Opens connections to Clover, for calls and for the token endpoints alike: TCP, the egress proxy
//! if there is one, TLS, then HTTP/1.1. Nothing here follows a redirect or repeats a request.

mod tcp;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper::body::Body;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower_service::Service;

use crate::config::{EgressProxy, Listen, Origin, Settings};
use crate::util::{BoxError, error_chain};

/// Bounds each connection's buffers, and with them the size of a reply's head.
const BUFFER: usize = 64 * 1024;

/// Does a connection's reading and writing while it is polled, and ends when the connection does.
pub type Driver = BoxFuture<'static, hyper::Result<()>>;

/// No connection was made, so nothing was sent.
#[derive(Debug, thiserror::Error)]
#[error("cannot reach {origin}: {cause}")]
pub struct Unreachable {
    origin: String,
    cause: String,
}

pub trait RequestBody: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static {}
impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static> RequestBody for B {}

pub struct Dialer {
    /// Absent when every host is plain loopback, so that a test needs no root certificates.
    tls: Option<TlsConnector>,
    egress: Vec<(Origin, EgressProxy)>,
}

impl Dialer {
    /// `own_proxy` is the sidecar's proxy listener, which must never be taken for the egress.
    pub fn new(settings: &Settings, own_proxy: &Listen) -> Result<Self, String> {
        // Containers often share one set of variables, meant for the application.
        let is_us = |proxy: &EgressProxy| {
            own_proxy.is_named_by(
                proxy.uri.host().unwrap_or_default(),
                proxy.uri.port_u16().unwrap_or(80),
            )
        };
        let egress = settings.egress.iter().filter(|(_, proxy)| !is_us(proxy)).cloned().collect();
        let tls = settings.hosts.all().any(Origin::is_tls).then(|| tls(settings)).transpose();
        let tls = tls.map_err(|error| format!("cannot load root certificates: {error}"))?;
        Ok(Self { tls, egress })
    }

    pub async fn open<B: RequestBody>(
        &self,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<SendRequest<B>, Unreachable> {
        self.open_undriven(origin, timeout).await.map(drive)
    }

    /// For a caller that polls the [`Driver`] itself.
    pub async fn open_undriven<B: RequestBody>(
        &self,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<(SendRequest<B>, Driver), Unreachable> {
        self.open_with(http1::Builder::new(), origin, timeout).await
    }

    /// For a reply that goes no further and must not be lost over a malformed header.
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
        self.open_with(http, origin, timeout).await.map(drive)
    }

    async fn open_with<B: RequestBody>(
        &self,
        http: http1::Builder,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<(SendRequest<B>, Driver), Unreachable> {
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

    /// The egress proxy that connections to `origin` go through.
    pub fn egress(&self, origin: &Origin) -> Option<&EgressProxy> {
        self.egress.iter().find(|(served, _)| served == origin).map(|(_, proxy)| proxy)
    }

    async fn connect<B: RequestBody>(
        &self,
        http: http1::Builder,
        origin: &Origin,
    ) -> Result<(SendRequest<B>, Driver), BoxError> {
        let tcp = self.tcp(origin).await?;
        if !origin.is_tls() {
            return speak_http(http, tcp).await;
        }
        let name = ServerName::try_from(origin.host().trim_matches(['[', ']']).to_owned())?;
        speak_http(http, self.tls.as_ref().ok_or("TLS is not set up")?.connect(name, tcp).await?)
            .await
    }

    async fn tcp(&self, origin: &Origin) -> Result<TcpStream, BoxError> {
        let Some(proxy) = self.egress(origin) else {
            return Ok(tcp::connect(origin.host(), origin.port()).await?);
        };
        let mut tunnel = Tunnel::new(proxy.uri.clone(), tcp::Connector);
        if let Some(authorization) = &proxy.authorization {
            tunnel = tunnel.with_auth(authorization.clone());
        }
        match tunnel.call(origin.to_string().parse()?).await {
            Ok(stream) => Ok(stream.into_inner()),
            Err(error) => Err(format!("through HTTPS_PROXY: {}", error_chain(&error)).into()),
        }
    }
}

fn tls(settings: &Settings) -> Result<TlsConnector, rustls::Error> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let roots = settings.extra_roots.iter().cloned();
    let verifier =
        rustls_platform_verifier::Verifier::new_with_extra_roots(roots, provider.clone())?;
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        // rustls files every verifier but its own under this name; this one is the platform's.
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

async fn speak_http<B: RequestBody>(
    mut http: http1::Builder,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<(SendRequest<B>, Driver), BoxError> {
    let (sender, connection) = http.max_buf_size(BUFFER).handshake(TokioIo::new(stream)).await?;
    Ok((sender, Box::pin(connection)))
}

/// A failure reaches whoever is waiting on the request or its body.
fn drive<B>((sender, driver): (SendRequest<B>, Driver)) -> SendRequest<B> {
    tokio::spawn(driver);
    sender
}
