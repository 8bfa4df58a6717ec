//! The webhooks that announce an install and an uninstall to the app.
//!
//! A route only queues a post, and one task sends them in order. No post holds the lock or delays a
//! reply, so the receiver may call the simulator before it answers. As at Clover, none is repeated.

use std::{
    collections::{HashSet, VecDeque},
    error::Error,
    sync::Arc,
    time::Duration,
};

use http::{HeaderValue, Request, header};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::{net::TcpStream, sync::mpsc};
use url::{Position, Url};

use super::{
    wire::{Reply, RouteResult, random_hex},
    world::{SharedWorld, World},
};

/// How long a receiver has to answer, after which the next post goes out.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_DELIVERIES: usize = 10_000;

pub struct Webhooks {
    queue: mpsc::UnboundedSender<Post>,
    deliveries: VecDeque<Delivery>,
    /// The merchants whose latest announcement was an install.
    installed: HashSet<String>,
}

impl Webhooks {
    /// Also returns the end of the queue that [`deliver`] takes.
    pub fn new() -> (Self, mpsc::UnboundedReceiver<Post>) {
        let (queue, posts) = mpsc::unbounded_channel();
        (Self { queue, deliveries: VecDeque::new(), installed: HashSet::new() }, posts)
    }

    /// The latest posts that have been answered or have failed, oldest first.
    pub fn deliveries(&self) -> &VecDeque<Delivery> {
        &self.deliveries
    }

    pub fn clear_deliveries(&mut self) {
        self.deliveries.clear();
    }

    fn send(&self, post: Post) {
        // The queue closes only when the simulator stops, and then nobody waits for the post.
        self.queue.send(post).ok();
    }

    fn record(&mut self, delivery: Delivery) {
        if self.deliveries.len() == MAX_DELIVERIES {
            self.deliveries.pop_front();
        }
        self.deliveries.push_back(delivery);
    }
}

/// A webhook that waits to be sent.
pub struct Post {
    url: String,
    /// The value of `X-Clover-Auth`.
    auth: Option<String>,
    body: Value,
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

/// Announces an install if this approval is the merchant's first, or the first since an uninstall.
pub fn approved(world: &mut World, merchant: &str) {
    if !world.webhooks.installed.contains(merchant) {
        installed(world, merchant);
    }
}

pub fn installed(world: &mut World, merchant: &str) {
    world.webhooks.installed.insert(merchant.to_owned());
    announce(world, merchant, "CREATE");
}

pub fn uninstalled(world: &mut World, merchant: &str) {
    world.webhooks.installed.remove(merchant);
    announce(world, merchant, "DELETE");
}

fn announce(world: &World, merchant: &str, kind: &str) {
    let Some(url) = world.behaviour.webhook_url.clone() else { return };
    let app = &world.app.id;
    let event = json!({ "objectId": format!("A:{app}"), "type": kind, "ts": world.now_millis() });
    world.webhooks.send(Post {
        url,
        auth: Some(world.behaviour.webhook_auth.clone()),
        body: json!({ "appId": app, "merchants": { merchant: [event] } }),
    });
}

/// Posts the code with which Clover checks a new URL. It comes before the app has an `X-Clover-Auth`.
pub fn verify(world: &World) -> RouteResult {
    let url = world.behaviour.webhook_url.clone();
    let url = url.ok_or_else(|| Reply::message(400, "Set the behaviour's webhook_url first"))?;
    let body = json!({ "verificationCode": random_hex() });
    world.webhooks.send(Post { url, auth: None, body: body.clone() });
    Ok(Reply::ok(body))
}

/// Sends each queued post once, and records how it went.
pub async fn deliver(shared: Arc<SharedWorld>, mut posts: mpsc::UnboundedReceiver<Post>) {
    while let Some(post) = posts.recv().await {
        let (status, error) = match tokio::time::timeout(TIMEOUT, exchange(&post)).await {
            Ok(Ok(200)) => (Some(200), None),
            Ok(Ok(status)) => {
                (Some(status), Some(format!("the receiver answered {status}, not 200")))
            }
            Ok(Err(why)) => (None, Some(why.to_string())),
            Err(_) => (None, Some(format!("the receiver did not answer within {TIMEOUT:?}"))),
        };
        let delivery = Delivery { url: post.url, body: post.body, status, error };
        shared.update(|world| world.webhooks.record(delivery));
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
