//! The three listeners, and the conversion between HTTP and the simulator's plain values.

use std::{
    io::{self, Write},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant, UNIX_EPOCH},
};

use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    body::{Frame, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
};

use super::{
    Host, Received,
    app::Origins,
    control,
    pipeline::{self, WireReply},
    tls::Tls,
    wire::random_hex,
    world::SharedWorld,
};

/// The rest of a larger body is read and counted, but not kept.
const KEPT_BODY_BYTES: usize = 4 << 20;

type Body = UnsyncBoxBody<Bytes, io::Error>;

pub struct HostListeners {
    api: TcpListener,
    ecommerce: TcpListener,
    tokenization: TcpListener,
}

impl HostListeners {
    pub async fn bind(first: SocketAddr) -> io::Result<Self> {
        Ok(Self {
            api: bind(first, 0).await?,
            ecommerce: bind(first, 1).await?,
            tokenization: bind(first, 2).await?,
        })
    }

    pub fn origins(&self, tls: bool) -> io::Result<Origins> {
        let scheme = if tls { "https" } else { "http" };
        let origin = |listener: &TcpListener| {
            listener.local_addr().map(|address| match address.ip().is_unspecified() {
                true => format!("{scheme}://localhost:{}", address.port()),
                false => format!("{scheme}://{address}"),
            })
        };
        Ok(Origins {
            api: origin(&self.api)?,
            ecommerce: origin(&self.ecommerce)?,
            tokenization: origin(&self.tokenization)?,
        })
    }

    pub fn serve(self, shared: &Arc<SharedWorld>, tls: Option<Tls>) {
        let tls = tls.map(Arc::new);
        for (host, listener) in [
            (Host::Api, self.api),
            (Host::Ecommerce, self.ecommerce),
            (Host::Tokenization, self.tokenization),
        ] {
            let site = HostServer { shared: Arc::clone(shared), host, tls: tls.clone() };
            tokio::spawn(shared.stop.clone().run_until_cancelled_owned(site.accept(listener)));
        }
    }
}

async fn bind(mut address: SocketAddr, offset: u16) -> io::Result<TcpListener> {
    if address.port() != 0 {
        let port = address.port().checked_add(offset);
        address.set_port(
            port.ok_or_else(|| io::Error::other("the simulator needs three ports in a row"))?,
        );
    }
    let bound = TcpListener::bind(address).await;
    bound.map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

/// One of the hosts, as its tasks see it.
#[derive(Clone)]
struct HostServer {
    shared: Arc<SharedWorld>,
    host: Host,
    tls: Option<Arc<Tls>>,
}

impl HostServer {
    async fn accept(self, listener: TcpListener) {
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                // Out of descriptors, most likely: some will be free soon.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let closed = self.shared.update(|world| {
                world.tally.count(None, |n| n.connections += 1);
                world.connections.clone()
            });
            let connection = closed.run_until_cancelled_owned(self.clone().open(stream));
            tokio::spawn(self.shared.stop.clone().run_until_cancelled_owned(connection));
        }
    }

    async fn open(self, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return self.serve_http(stream).await };
        let acceptor = tls.acceptor(self.shared.world().behaviour.tls12_only);
        self.serve_http(acceptor.accept(stream).await?).await
    }

    async fn serve_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let service = service_fn(|request| self.clone().answer(request));
        http1::Builder::new()
            .serve_connection(TokioIo::new(stream), service)
            .await
            .map_err(io::Error::other)
    }

    /// An error makes hyper close the connection with no reply.
    async fn answer(self, request: Request<Incoming>) -> io::Result<Response<Body>> {
        let call = read(self.host, request).await.map_err(io::Error::other)?;
        let accepts_gzip =
            call.header("accept-encoding").is_some_and(|codings| codings.contains("gzip"));
        let ending = if self.host == Host::Api && call.is_under("/_simulator") {
            WireReply::Whole(
                self.shared
                    .update(|world| control::route(world, &call))
                    .unwrap_or_else(|refusal| refusal),
            )
        } else {
            let shared = Arc::clone(&self.shared);
            let run =
                async move { shared.stop.run_until_cancelled(pipeline::run(&shared, call)).await };
            tokio::spawn(run).await?.unwrap_or(WireReply::HangUp)
        };
        self.write(ending, accepts_gzip)
    }

    fn write(&self, ending: WireReply, accepts_gzip: bool) -> io::Result<Response<Body>> {
        let (mut reply, whole) = match ending {
            WireReply::Whole(reply) => (reply, true),
            WireReply::CutShort(reply) => (reply, false),
            WireReply::HangUp => return Err(io::ErrorKind::ConnectionAborted.into()),
        };
        let (rules, now) = {
            let world = self.shared.world();
            (Arc::clone(&world.behaviour), world.now())
        };
        if rules.gzip && accepts_gzip && !reply.body.is_empty() {
            reply.body = gzip(&reply.body)?;
            reply = reply.header("content-encoding", "gzip");
        }
        if !rules.chunked && !whole {
            let length = reply.body.len();
            reply = reply.header("content-length", length);
        }
        let head = Response::builder()
            .status(reply.status)
            .header("date", httpdate::fmt_http_date(UNIX_EPOCH + now))
            .header("x-clover-request-id", random_hex());
        let head =
            reply.headers.into_iter().fold(head, |head, (name, value)| head.header(name, value));
        head.body(body(reply.body, whole, rules.chunked)).map_err(io::Error::other)
    }
}

async fn read(host: Host, request: Request<Incoming>) -> hyper::Result<Received> {
    let (head, mut incoming) = request.into_parts();
    let (mut body, mut body_length) = (Vec::new(), 0);
    while let Some(frame) = incoming.frame().await {
        let Ok(data) = frame?.into_data() else { continue };
        body_length += data.len() as u64;
        body.extend_from_slice(&data[..data.len().min(KEPT_BODY_BYTES - body.len())]);
    }
    Ok(Received {
        sequence: 0,
        host,
        method: head.method,
        target: head.uri.path_and_query().map_or("/", |target| target.as_str()).to_owned(),
        headers: detach(head.headers),
        body: body.into(),
        body_length,
        merchant: None,
        arrived: Instant::now(),
        acted: false,
        status: None,
    })
}

/// hyper's header values point into its read buffer, all of which the journal would keep alive.
fn detach(mut headers: HeaderMap) -> HeaderMap {
    for value in headers.values_mut() {
        if let Ok(copy) = HeaderValue::from_bytes(value.as_bytes()) {
            *value = copy;
        }
    }
    headers
}

fn gzip(plain: &[u8]) -> io::Result<Bytes> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain)?;
    encoder.finish().map(Bytes::from)
}

fn body(mut bytes: Bytes, whole: bool, chunked: bool) -> Body {
    if whole && (!chunked || bytes.is_empty()) {
        return Full::new(bytes).map_err(|never| match never {}).boxed_unsync();
    }
    let first = Frame::data(bytes.split_to(bytes.len() / 2));
    let rest = async move {
        if whole {
            return Ok(Frame::data(bytes));
        }
        // hyper drops what it has not flushed when a body fails, and the first half must be seen.
        tokio::time::sleep(Duration::from_millis(20)).await;
        Err(io::ErrorKind::ConnectionAborted.into())
    };
    StreamBody::new(stream::iter([Ok(first)]).chain(stream::once(rest))).boxed_unsync()
}
