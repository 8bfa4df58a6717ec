//! The posts that announce an install and an uninstall.

use std::{convert::Infallible, time::Duration};

use clover_sidecar::internal::simulator::{Options, Simulator};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::{
    net::{TcpListener, TcpSocket},
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::{CURRENT, Rig, read, send, status};

const PATIENCE: Duration = Duration::from_secs(60);

#[tokio::test]
async fn installs_and_uninstalls_are_announced_in_order_and_a_repeated_approval_is_not() {
    let rig = Rig::start().await;
    let mut receiver = Receiver::start(&rig).await;
    let control = |action| rig.post(&format!("/_simulator/merchants/{}/{action}", rig.merchant));
    rig.approve("&deny=1").await;
    rig.approve("").await;
    rig.approve("").await;
    read(control("uninstall")).await;
    rig.approve("").await;
    rig.clover.uninstall(&rig.merchant);
    read(control("install")).await;
    rig.approve("").await;
    rig.clover.uninstall(&rig.merchant);

    let app = rig.clover.app_id();
    for kind in ["CREATE", "DELETE"].repeat(3) {
        let (post, _) = receiver.next().await;
        assert_eq!(
            (post.method().as_str(), post.uri().to_string().as_str()),
            ("POST", "/hook?a=b")
        );
        assert_eq!(post.headers()["x-clover-auth"], "made-up");
        assert_eq!(post.headers()["content-type"], "application/json");
        let ts = post.body()["merchants"][&rig.merchant][0]["ts"].as_u64().unwrap();
        let event = json!({ "objectId": format!("A:{app}"), "type": kind, "ts": ts });
        assert_eq!(*post.body(), json!({ "appId": app, "merchants": { &rig.merchant: [event] } }));
    }
    for delivery in deliveries(&rig, 6).await {
        assert_eq!((&delivery["status"], &delivery["error"]), (&json!(200), &Value::Null));
    }
}

#[tokio::test]
async fn a_receiver_can_call_the_simulator_before_it_answers() {
    let rig = Rig::start().await;
    let mut receiver = Receiver::start(&rig).await;
    read(rig.post(&format!("/_simulator/merchants/{}/uninstall", rig.merchant))).await;
    let (_, answer) = receiver.next().await;
    assert_eq!(status(rig.get(CURRENT)).await, 401);
    answer.send(200).unwrap();
    assert_eq!(deliveries(&rig, 1).await[0]["status"], 200);
}

#[tokio::test]
async fn a_failed_delivery_is_listed_with_its_cause_and_is_not_repeated() {
    let rig = Rig::start().await;
    let mut receiver = Receiver::start(&rig).await;
    rig.clover.uninstall(&rig.merchant);
    receiver.next().await.1.send(500).unwrap();

    // A socket that is bound but does not listen refuses connections, and keeps its port.
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    for url in [format!("http://{}", closed.local_addr().unwrap()), "nonsense".into()] {
        rig.clover.configure(|b| b.webhook_url = Some(url));
        rig.clover.install(&rig.merchant);
    }
    let causes = ["answered 500", "cannot connect to 127.0.0.1", "webhook_url must be"];
    for (delivery, cause) in deliveries(&rig, 3).await.iter().zip(causes) {
        assert!(delivery["error"].as_str().unwrap().contains(cause), "{delivery}");
    }
    assert!(receiver.posts.is_empty());
    read(rig.post("/_simulator/reset")).await;
    assert_eq!(read(rig.get("/_simulator/webhooks")).await, json!([]));
}

#[tokio::test]
async fn the_verification_code_is_posted_on_request_and_without_the_header() {
    let rig = Rig::start().await;
    assert_eq!(status(rig.post("/_simulator/webhooks/verify")).await, 400);
    let mut receiver = Receiver::start(&rig).await;
    let code = read(rig.post("/_simulator/webhooks/verify")).await;
    let (post, _) = receiver.next().await;
    assert!(code["verificationCode"].is_string() && *post.body() == code);
    assert!(!post.headers().contains_key("x-clover-auth"));
}

#[tokio::test]
async fn a_bad_url_or_header_is_refused_at_the_start_and_in_a_patch() {
    let mut options = Options::ephemeral();
    options.behaviour.webhook_url = Some("localhost:3000".into());
    let error = Simulator::start(options).await.err().unwrap().to_string();
    assert!(error.starts_with("--webhook-url must be a plain http:// URL"), "{error}");

    let rig = Rig::start().await;
    for (key, value) in [
        ("webhook_url", ""),
        ("webhook_url", "https://localhost/"),
        ("webhook_url", "http://user:password@localhost/"),
        ("webhook_auth", "two\nlines"),
    ] {
        let reply = send(rig.post("/_simulator/behaviour").json(&json!({ key: value }))).await;
        assert_eq!(reply.status(), 400);
        assert!(reply.text().await.unwrap().contains(&format!("{key} must")));
    }
    assert!(read(rig.get("/_simulator/behaviour")).await["webhook_url"].is_null());
}

/// A post, and the means to choose its reply's status. Dropping that answers 200.
type Post = (Request<Value>, oneshot::Sender<u16>);

/// The app's end of the webhooks.
struct Receiver {
    posts: mpsc::UnboundedReceiver<Post>,
}

impl Receiver {
    async fn start(rig: &Rig) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("loopback is free");
        let url = format!("http://{}/hook?a=b", listener.local_addr().expect("an address"));
        let patch = json!({ "webhook_url": url, "webhook_auth": "made-up" });
        read(rig.client.patch(rig.clover.url() + "/_simulator/behaviour").json(&patch)).await;
        let (arrivals, posts) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let service = service_fn(|request| answer(request, arrivals.clone()));
                http1::Builder::new().serve_connection(TokioIo::new(stream), service).await.ok();
            }
        });
        Self { posts }
    }

    async fn next(&mut self) -> Post {
        timeout(PATIENCE, self.posts.recv()).await.ok().flatten().expect("a post")
    }
}

async fn answer(
    request: Request<Incoming>,
    arrivals: mpsc::UnboundedSender<Post>,
) -> Result<Response<String>, Infallible> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.expect("a body").to_bytes();
    let post = Request::from_parts(head, serde_json::from_slice(&body).expect("JSON"));
    let (answer, status) = oneshot::channel();
    arrivals.send((post, answer)).ok();
    let reply = Response::builder().status(status.await.unwrap_or(200));
    Ok(reply.body(String::new()).expect("a valid status"))
}

/// Waits until the simulator lists exactly so many deliveries.
async fn deliveries(rig: &Rig, count: usize) -> Vec<Value> {
    let listed = async {
        loop {
            match read(rig.get("/_simulator/webhooks")).await {
                Value::Array(deliveries) if deliveries.len() == count => return deliveries,
                _ => tokio::task::yield_now().await,
            }
        }
    };
    timeout(PATIENCE, listed).await.expect("the deliveries")
}
