//! The webhooks that announce an install and an uninstall to the app.
//!
//! A route only queues a post, and one task sends them in order. No post holds the lock or delays a
//! reply, so the receiver may call the simulator before it answers. As at Clover, none is repeated.

use std::{collections::VecDeque, error::Error, time::Duration};

use http::{HeaderValue, Request, header};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde_json::Value;
use tokio::{net::TcpStream, sync::mpsc};
use url::{Position, Url};

/// How long a receiver has to answer, after which the next post goes out.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_DELIVERIES: usize = 10_000;

pub struct Webhooks {
    queue: mpsc::UnboundedSender<Post>,
    deliveries: VecDeque<Delivery>,
}

impl Webhooks {
    /// Also returns the queue's other end, for the task that delivers.
    pub fn new() -> (Self, mpsc::UnboundedReceiver<Post>) {
        let (queue, posts) = mpsc::unbounded_channel();
        (Self { queue, deliveries: VecDeque::new() }, posts)
    }

    /// The latest posts that have been answered or have failed, oldest first.
    pub fn deliveries(&self) -> &VecDeque<Delivery> {
        &self.deliveries
    }

    pub fn clear_deliveries(&mut self) {
        self.deliveries.clear();
    }

    pub fn enqueue(&self, post: Post) {
        // The queue closes only when the simulator stops, and then nobody waits for the post.
        self.queue.send(post).ok();
    }

    pub fn record(&mut self, delivery: Delivery) {
        if self.deliveries.len() == MAX_DELIVERIES {
            self.deliveries.pop_front();
        }
        self.deliveries.push_back(delivery);
    }
}

/// A webhook that waits to be sent.
pub struct Post {
    pub url: String,
    /// The value of `X-Clover-Auth`.
    pub auth: Option<String>,
    pub body: Value,
}

/// What became of a post.
#[derive(Serialize)]
pub struct Delivery {
    url: String,
    body: Value,
    /// The receiver's status, if it answered.
    status: Option<u16>,
    /// Why Clover would count the post as lost.
    error: Option<String>,
}

impl Post {
    /// Sends it once, and says how that went.
    pub async fn deliver(self) -> Delivery {
        let (status, error) = match tokio::time::timeout(TIMEOUT, exchange(&self)).await {
            Ok(Ok(200)) => (Some(200), None),
            Ok(Ok(status)) => {
                (Some(status), Some(format!("the receiver answered {status}, not 200")))
            }
            Ok(Err(why)) => (None, Some(why.to_string())),
            Err(_) => (None, Some(format!("the receiver did not answer within {TIMEOUT:?}"))),
        };
        Delivery { url: self.url, body: self.body, status, error }
    }
}

async fn exchange(post: &Post) -> Result<u16, Box<dyn Error + Send + Sync>> {
    // A test in Rust can set both fields without meeting the checks of the flags and the controls.
    let url = parse_url(&post.url).map_err(|why| format!("webhook_url {why}"))?;
    let mut request = Request::post(&url[Position::BeforePath..Position::AfterQuery])
        .header(header::HOST, url.authority())
        .header(header::CONTENT_TYPE, "application/json")
        .header(header::USER_AGENT, "clover-simulator");
    if let Some(auth) = &post.auth {
        let auth = parse_auth(auth).map_err(|why| format!("webhook_auth {why}"))?;
        request = request.header("x-clover-auth", auth);
    }
    let request = request.body(post.body.to_string())?;

    let address = format!("{}:{}", url.host_str().unwrap_or_default(), url.port().unwrap_or(80));
    let stream = TcpStream::connect(&address).await;
    let stream = stream.map_err(|why| format!("cannot connect to {address}: {why}"))?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    // This task ends as soon as the sender and the reply are dropped.
    tokio::spawn(connection);
    Ok(sender.send_request(request).await?.status().as_u16())
}

pub fn parse_url(text: &str) -> Result<Url, String> {
    match Url::parse(text) {
        Ok(url) if url.authority().contains('@') => {
            Err("must not hold a user name or a password".into())
        }
        Ok(url) if url.scheme() == "http" => Ok(url),
        _ => Err(format!(
            "must be a plain http:// URL, such as http://localhost:3000/hook, not {text:?}"
        )),
    }
}

pub fn parse_auth(text: &str) -> Result<HeaderValue, String> {
    text.parse().map_err(|_| "must not hold a control character, since it goes in a header".into())
}
