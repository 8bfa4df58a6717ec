//! HTTP byte by byte, for what no client library would send and no server would answer.

use reqwest::header::{HeaderMap, HeaderName};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;

use super::{Clover, Launch, PATIENCE, Reply};

/// Either end of a connection.
pub struct Raw(pub BufReader<TcpStream>);

impl Raw {
    pub async fn connect(address: &str) -> Self {
        Self::new(TcpStream::connect(address).await.unwrap())
    }

    pub fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
    }

    pub async fn exchange(&mut self, request: impl AsRef<[u8]>) -> Reply {
        self.write(request).await;
        self.reply().await
    }

    /// The next reply. Its trailers are among its headers.
    pub async fn reply(&mut self) -> Reply {
        let mut reply = self.reply_head().await;
        if !matches!(reply.status, 100 | 204 | 304) {
            reply.body = self.body(&mut reply.headers).await;
        }
        reply
    }

    pub async fn reply_head(&mut self) -> Reply {
        let (line, headers) = self.head().await;
        Reply {
            status: line.split(' ').nth(1).unwrap().parse().unwrap(),
            headers,
            body: String::new(),
        }
    }

    /// The next message's first line and headers.
    pub async fn head(&mut self) -> (String, HeaderMap) {
        (self.line().await, self.headers().await)
    }

    /// The body that `headers` announce. It adds any trailers to them.
    pub async fn body(&mut self, headers: &mut HeaderMap) -> String {
        if !headers.contains_key("transfer-encoding") {
            let length = headers
                .get("content-length")
                .map_or(0, |value| value.to_str().unwrap().parse().unwrap());
            return String::from_utf8(self.bytes(length).await).unwrap();
        }
        let mut body = Vec::new();
        while let size @ 1.. = usize::from_str_radix(&self.line().await, 16).unwrap() {
            body.extend(self.bytes(size).await);
            self.line().await;
        }
        headers.extend(self.headers().await);
        String::from_utf8(body).unwrap()
    }

    /// All that comes until the peer closes or resets the connection.
    pub async fn rest(&mut self) -> String {
        let mut rest = Vec::new();
        let _ =
            timeout(PATIENCE, self.0.read_to_end(&mut rest)).await.expect("the peer should close");
        String::from_utf8_lossy(&rest).into()
    }

    /// Closes this end, and waits until the peer has noticed.
    pub async fn hang_up(mut self) {
        self.0.shutdown().await.unwrap();
        self.rest().await;
    }

    async fn headers(&mut self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = self.line().await.split_once(':') {
            headers.append(HeaderName::try_from(name).unwrap(), value.trim().parse().unwrap());
        }
        headers
    }

    async fn line(&mut self) -> String {
        let mut line = String::new();
        timeout(PATIENCE, self.0.read_line(&mut line)).await.unwrap().unwrap();
        line.strip_suffix("\r\n").expect("the connection should stay open").into()
    }

    async fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        timeout(PATIENCE, self.0.read_exact(&mut bytes)).await.unwrap().unwrap();
        bytes
    }
}

/// A Clover whose every byte the test writes.
pub struct Upstream(TcpListener);

impl Upstream {
    /// The static token of the one merchant, `M1`. It names that merchant, so the sidecar does not ask.
    pub const TOKEN: &str = "e30.eyJtZXJjaGFudF91dWlkIjoiTTEifQ.abcdefghij";

    /// Also returns the settings of a sidecar that calls it.
    pub async fn start() -> (Self, Launch) {
        let (listener, clover) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), Clover::start().await);
        clover.write("token", Self::TOKEN);
        let launch = clover.sidecar().set("merchants.default", "M1");
        let launch = launch.config("merchants: {seeds: [{id: M1, api_token_file: token}]}");
        let launch =
            launch.set("clover.urls.api", format!("http://{}", listener.local_addr().unwrap()));
        (Self(listener), launch)
    }

    pub fn address(&self) -> std::net::SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub async fn accept(&self) -> Raw {
        Raw::new(timeout(PATIENCE, self.0.accept()).await.unwrap().unwrap().0)
    }
}

/// A port that nothing listens on, and that no other test is given. A server can still bind it.
pub struct ReservedPort {
    pub address: std::net::SocketAddr,
    _socket: TcpSocket,
}

impl ReservedPort {
    pub fn new() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self { address: socket.local_addr().unwrap(), _socket: socket }
    }
}
