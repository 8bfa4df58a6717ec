//! Opens connections to Clover, for calls and for the token endpoints alike: TCP, the egress proxy
//! if there is one, TLS, then HTTP/1.1. Nothing here follows a redirect or repeats a request.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Uri;
use hyper::body::Body;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower_service::Service;

use crate::config::{Listen, Origin, Settings, Source};
use crate::util::{BoxError, error_chain};

/// Bounds each connection's buffers, and with them the size of a reply's head.
const BUFFER: usize = 64 * 1024;
/// Keeps NAT entries alive through a REST Pay call's five silent minutes.
const KEEPALIVE: Duration = Duration::from_secs(30);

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
    egress: Matcher,
    own_proxy: Listen,
}

impl Dialer {
    /// `own_proxy` is the sidecar's proxy listener, which must never be taken for the egress.
    pub fn new(settings: &Settings, source: &Source, own_proxy: Listen) -> Result<Self, String> {
        let variable = |name: &str| {
            source.variable(name).or(source.variable(&name.to_lowercase())).unwrap_or_default()
        };
        let egress = Matcher::builder().https(variable("HTTPS_PROXY")).no(variable("NO_PROXY"));
        let tls = settings.hosts.all().any(Origin::is_tls).then(|| tls(settings)).transpose();
        let tls = tls.map_err(|error| format!("cannot load root certificates: {error}"))?;
        Ok(Self { tls, egress: egress.build(), own_proxy })
    }

    pub async fn open<B: RequestBody>(
        &self,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<SendRequest<B>, Unreachable> {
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
        self.open_with(http, origin, timeout).await
    }

    async fn open_with<B: RequestBody>(
        &self,
        http: http1::Builder,
        origin: &Origin,
        timeout: Duration,
    ) -> Result<SendRequest<B>, Unreachable> {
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
    pub fn egress(&self, origin: &Origin) -> Option<Intercept> {
        let proxy = self.egress.intercept(&origin.to_string().parse().ok()?)?;
        // Containers often share one set of variables, meant for the application.
        let (host, port) = (proxy.uri().host()?, proxy.uri().port_u16().unwrap_or(80));
        (!self.own_proxy.is_named_by(host, port)).then_some(proxy)
    }

    async fn connect<B: RequestBody>(
        &self,
        http: http1::Builder,
        origin: &Origin,
    ) -> Result<SendRequest<B>, BoxError> {
        let tcp = self.tcp(origin).await?;
        if !origin.is_tls() {
            return speak_http(http, tcp).await;
        }
        let name = ServerName::try_from(origin.host().trim_matches(['[', ']']).to_owned())?;
        speak_http(http, self.tls.as_ref().ok_or("TLS is not set up")?.connect(name, tcp).await?)
            .await
    }

    async fn tcp(&self, origin: &Origin) -> Result<TcpStream, BoxError> {
        let mut direct = HttpConnector::new();
        direct.enforce_http(false);
        direct.set_nodelay(true);
        direct.set_keepalive(Some(KEEPALIVE));
        let target: Uri = origin.to_string().parse()?;
        let Some(proxy) = self.egress(origin) else {
            return Ok(direct.call(target).await?.into_inner());
        };
        if proxy.uri().scheme_str() != Some("http") {
            return Err("HTTPS_PROXY must be an http:// URL".into());
        }
        let mut tunnel = Tunnel::new(proxy.uri().clone(), direct);
        if let Some(credentials) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        match tunnel.call(target).await {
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
) -> Result<SendRequest<B>, BoxError> {
    let (sender, connection) = http.max_buf_size(BUFFER).handshake(TokioIo::new(stream)).await?;
    // A failure reaches whoever is waiting on the request or its body.
    tokio::spawn(connection);
    Ok(sender)
}
