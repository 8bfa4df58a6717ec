//! As much of a Kubernetes API server as one Secret needs, and as strict: versions conflict, watches
//! expire, RBAC allows four verbs on one name, and the data may not pass 1 MiB.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::stream;
use http::{Method, Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

pub const SECRET: &str = "clover-grants";
pub const NAMESPACE: &str = "shop";
const TOKEN: &str = "service-account-token";
const MAX_DATA: usize = 1 << 20;

type Reply = Response<UnsyncBoxBody<Bytes, Infallible>>;
/// A status code and its message.
type Refusal = (u16, String);

pub struct Cluster {
    pub url: String,
    state: watch::Sender<State>,
    _server: AbortOnDropHandle<()>,
}

#[derive(Default)]
pub struct State {
    pub secret: Option<Value>,
    /// What the Role allows, on [`SECRET`] alone.
    pub verbs: Vec<&'static str>,
    /// Ends the watches, and answers 503.
    pub is_away: bool,
    /// Watches stay open, but deliver nothing.
    pub are_watches_stalled: bool,
    /// A key that someone else adds just before the next update arrives.
    pub interloper: Option<&'static str>,
    /// How long each request takes: half on its way in, and half on its way back.
    pub delay: Duration,
    /// Each request's verb and status. A watch that expires adds a 410.
    pub answered: Vec<(&'static str, u16)>,
    version: u64,
    /// No watch can start or go on from before this version.
    oldest: u64,
    events: Vec<(u64, Bytes)>,
}

impl Cluster {
    /// With the Secret created, and the rights that `docs/stores.md` lists.
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let verbs = vec!["get", "update", "list", "watch"];
        let state = watch::Sender::new(State { verbs, ..State::default() });
        state.send_modify(|state| {
            state.create();
            state.compact();
        });
        let shared = state.clone();
        let server = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let state = shared.clone();
                let service = service_fn(move |request| serve(state.clone(), request));
                stream.set_nodelay(true).unwrap();
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        Self { url, state, _server: AbortOnDropHandle::new(server) }
    }

    pub fn change(&self, change: impl FnOnce(&mut State)) {
        self.state.send_modify(change);
    }

    pub fn secret(&self) -> Value {
        self.state.borrow().secret.clone().unwrap()
    }

    pub fn data(&self) -> BTreeMap<String, Vec<u8>> {
        data(&self.secret())
    }

    pub fn put(&self, key: &str, value: &[u8]) {
        self.change(|state| state.put(key, value));
    }

    /// How many requests with this verb got this status.
    pub fn count(&self, verb: &str, status: u16) -> usize {
        self.state.borrow().answered.iter().filter(|answer| **answer == (verb, status)).count()
    }
}

impl State {
    pub fn create(&mut self) {
        let metadata = json!({"name": SECRET, "namespace": NAMESPACE});
        self.commit("ADDED", json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata}));
    }

    pub fn delete(&mut self) {
        self.edit("DELETED", |_| ());
        self.secret = None;
    }

    pub fn edit(&mut self, event: &str, edit: impl FnOnce(&mut Value)) {
        let mut secret = self.secret.clone().unwrap();
        edit(&mut secret);
        self.commit(event, secret);
    }

    /// Forgets the history, after the rest of the cluster has moved on: even the Secret's own
    /// version is then too old to watch from.
    pub fn compact(&mut self) {
        self.version += 1;
        self.oldest = self.version;
        self.events.clear();
    }

    fn put(&mut self, key: &str, value: &[u8]) {
        self.edit("MODIFIED", |secret| secret["data"][key] = BASE64_STANDARD.encode(value).into());
    }

    fn commit(&mut self, event: &str, mut secret: Value) {
        self.version += 1;
        secret["metadata"]["resourceVersion"] = self.version.to_string().into();
        self.events.push((self.version, line(event, &secret)));
        self.secret = Some(secret);
    }

    fn answer(&mut self, verb: &str, name: Option<&str>, body: &[u8]) -> Result<Value, Refusal> {
        if self.is_away {
            return Err((503, "the server is currently unable to handle the request".into()));
        }
        if name != Some(SECRET) || !self.verbs.contains(&verb) {
            return Err((403, format!("secrets is forbidden: cannot {verb} resource \"secrets\"")));
        }
        if matches!(verb, "list" | "watch") {
            let metadata = json!({"resourceVersion": self.version.to_string()});
            let items = self.secret.as_slice();
            return Ok(
                json!({"apiVersion": "v1", "kind": "SecretList", "metadata": metadata, "items": items}),
            );
        }
        if self.secret.is_none() {
            return Err((404, format!("secrets \"{SECRET}\" not found")));
        }
        if verb == "update" {
            self.update(serde_json::from_slice(body).unwrap())?;
        }
        Ok(self.secret.clone().into())
    }

    fn update(&mut self, secret: Value) -> Result<(), Refusal> {
        if let Some(key) = self.interloper.take() {
            self.put(key, b"theirs");
        }
        let current = &self.secret.as_ref().unwrap()["metadata"]["resourceVersion"];
        // As in Kubernetes, an update that names no version is unconditional.
        if secret["metadata"].get("resourceVersion").is_some_and(|version| version != current) {
            return Err((409, "the object has been modified".into()));
        }
        if data(&secret).values().map(Vec::len).sum::<usize>() > MAX_DATA {
            return Err((422, format!("data: Too long: must have at most {MAX_DATA} bytes")));
        }
        self.commit("MODIFIED", secret);
        Ok(())
    }
}

async fn serve(state: watch::Sender<State>, request: Request<Incoming>) -> hyper::Result<Reply> {
    let (head, body) = request.into_parts();
    let body = body.collect().await?.to_bytes();
    let query: BTreeMap<_, _> =
        form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).collect();
    let rest = head.uri.path().strip_prefix(&format!("/api/v1/namespaces/{NAMESPACE}/secrets"));
    let selected =
        query.get("fieldSelector").and_then(|field| field.strip_prefix("metadata.name="));
    let named = rest.and_then(|rest| rest.strip_prefix('/'));
    let (verb, name) = match (&head.method, rest) {
        (&Method::GET, Some("")) if query.contains_key("watch") => ("watch", selected),
        (&Method::GET, Some("")) => ("list", selected),
        (&Method::GET, _) => ("get", named),
        (&Method::PUT, _) => ("update", named),
        _ => ("change", named),
    };
    let each_way = state.borrow().delay / 2;
    travel(each_way).await;
    let mut answer = Err((401, "Unauthorized".into()));
    if head.headers.get("authorization").is_some_and(|sent| *sent == format!("Bearer {TOKEN}")) {
        state.send_modify(|state| answer = state.answer(verb, name, &body));
    }
    let (code, body) = match answer {
        Ok(_) if verb == "watch" => {
            (200, events(state.clone(), query["resourceVersion"].parse().unwrap()))
        }
        Ok(object) => (200, Full::from(object.to_string()).boxed_unsync()),
        Err(refusal) => (refusal.0, Full::from(status(refusal).to_string()).boxed_unsync()),
    };
    state.send_modify(|state| state.answered.push((verb, code)));
    travel(each_way).await;
    Ok(Response::builder()
        .status(code)
        .header("content-type", "application/json")
        .body(body)
        .unwrap())
}

async fn travel(time: Duration) {
    if !time.is_zero() {
        tokio::time::sleep(time).await;
    }
}

/// Everything after `version`. Kubernetes reports an expiry inside the stream, under status 200.
fn events(state: watch::Sender<State>, version: u64) -> UnsyncBoxBody<Bytes, Infallible> {
    let lines = stream::unfold(Some((state, version)), async |watch| {
        let (state, seen) = watch?;
        let mut changes = state.subscribe();
        let has_news =
            |state: &State| state.is_away || !state.are_watches_stalled && state.version > seen;
        let next = match &*changes.wait_for(has_news).await.ok()? {
            state if state.is_away => return None,
            state if seen < state.oldest => None,
            state => state.events.iter().find(|(version, _)| *version > seen).cloned(),
        };
        let Some((version, event)) = next else {
            state.send_modify(|state| state.answered.push(("watch", 410)));
            let expired = line("ERROR", &status((410, "too old resource version".into())));
            return Some((Ok(Frame::data(expired)), None));
        };
        Some((Ok(Frame::data(event)), Some((state, version))))
    });
    StreamBody::new(lines).boxed_unsync()
}

fn line(event: &str, object: &Value) -> Bytes {
    format!("{}\n", json!({"type": event, "object": object})).into()
}

fn status((code, message): Refusal) -> Value {
    json!({"apiVersion": "v1", "kind": "Status", "status": "Failure", "message": message, "code": code})
}

fn data(secret: &Value) -> BTreeMap<String, Vec<u8>> {
    let entries = secret["data"].as_object().into_iter().flatten();
    entries
        .map(|(key, text)| (key.clone(), BASE64_STANDARD.decode(text.as_str().unwrap()).unwrap()))
        .collect()
}

pub fn kubeconfig(url: &str) -> String {
    let context = json!({"cluster": "test", "user": "test", "namespace": NAMESPACE});
    let config = json!({
        "current-context": "test",
        "contexts": [{"name": "test", "context": context}],
        "clusters": [{"name": "test", "cluster": {"server": url}}],
        "users": [{"name": "test", "user": {"token": TOKEN}}],
    });
    config.to_string()
}
