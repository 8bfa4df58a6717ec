//! A call and its reply as plain values, so that every route is an ordinary function.

use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, Method};
use serde::Serialize;
use serde_json::{Map, Value, json};

/// A JSON object, which is what every Clover resource is.
pub(super) type Object = Map<String, Value>;

/// A route's result. Both sides are sent; the split lets `?` end a route with a refusal.
pub(super) type RouteResult = Result<Reply, Reply>;

/// Which of Clover's hosts a listener plays.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Host {
    /// The consent page, the token endpoints and the platform API.
    Api,
    /// Charges, refunds and the public key.
    Ecommerce,
    /// Card tokens.
    Tokenization,
}

/// A request as it arrived, and what has become of it.
#[derive(Clone, Debug)]
pub struct Received {
    /// Its place in the order of arrival, from 1.
    pub sequence: u64,
    /// The host it came to.
    pub host: Host,
    /// Its method.
    pub method: Method,
    /// Its path and query, byte for byte.
    pub target: String,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body, up to the first 4 MiB.
    pub body: Bytes,
    /// The length of the whole body.
    pub body_length: u64,
    /// The merchant whose credential it carries.
    pub merchant: Option<String>,
    /// When it had been read in full.
    pub arrived: Instant,
    /// Whether its route has run, so that a rotation or a write has happened.
    pub acted: bool,
    /// The reply's status, once one was sent.
    pub status: Option<u16>,
}

impl Received {
    /// The target without its query.
    pub fn path(&self) -> &str {
        self.target.split_once('?').map_or(&self.target, |(path, _)| path)
    }

    /// Whether the path starts with `prefix`, in which `*` stands for one segment.
    pub fn is_under(&self, prefix: &str) -> bool {
        let mut rest = self.path();
        for (n, literal) in prefix.split('*').enumerate() {
            if n > 0 {
                rest = rest.trim_start_matches(|c| c != '/');
            }
            let Some(after) = rest.strip_prefix(literal) else { return false };
            rest = after;
        }
        true
    }

    /// The first value of a query parameter, decoded.
    pub fn param(&self, name: &str) -> Option<String> {
        self.params().find_map(|(key, value)| (key == name).then(|| value.into_owned()))
    }

    /// The first value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The token in `Authorization: Bearer`.
    pub fn bearer(&self) -> Option<&str> {
        let (scheme, token) = self.header("authorization")?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then_some(token)
    }

    /// The body as JSON, or null if it is not.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    pub(super) fn params(&self) -> form_urlencoded::Parse<'_> {
        form_urlencoded::parse(
            self.target.split_once('?').map_or("", |(_, query)| query).as_bytes(),
        )
    }

    pub(super) fn segments(&self) -> Vec<&str> {
        self.path().split('/').filter(|segment| !segment.is_empty()).collect()
    }

    /// The method to route by. hyper drops the body of a reply to HEAD.
    pub(super) fn verb(&self) -> &str {
        if self.method == Method::HEAD { "GET" } else { self.method.as_str() }
    }

    /// The body as a JSON object; an empty body is an empty one.
    pub(super) fn object(&self) -> Result<Object, Reply> {
        if self.body_length > self.body.len() as u64 {
            return Err(Reply::message(413, "The body is larger than 4 MiB"));
        }
        if self.body.is_empty() {
            return Ok(Object::new());
        }
        serde_json::from_slice(&self.body)
            .map_err(|error| Reply::message(400, format!("The body is not a JSON object: {error}")))
    }
}

/// A reply before compression and framing.
#[derive(Clone, Debug)]
pub(super) struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Bytes>) -> Self {
        Self { status, headers: Vec::new(), body: body.into() }
    }

    pub fn json(status: u16, body: &Value) -> Self {
        Self::new(status, body.to_string())
            .header("content-type", "application/json; charset=utf-8")
    }

    pub fn ok(body: impl Into<Value>) -> Self {
        Self::json(200, &body.into())
    }

    /// Clover's usual error.
    pub fn message(status: u16, message: impl Into<String>) -> Self {
        Self::json(status, &json!({ "message": message.into() }))
    }

    /// One reply for a bad token, the wrong merchant and a missing permission, as Clover gives no hint which.
    pub fn unauthorized() -> Self {
        Self::message(401, "401 Unauthorized")
    }

    pub fn not_found() -> Self {
        Self::message(404, "Not Found")
    }

    pub fn method_not_allowed() -> Self {
        Self::message(405, "Method Not Allowed")
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }
}

/// A string field of an object.
pub(super) fn text<'a>(object: &'a Object, key: &str) -> Option<&'a str> {
    object.get(key)?.as_str()
}

/// An id of Clover's shape: 13 capitals and digits.
pub(super) fn random_id() -> String {
    id_from(&mut fastrand::Rng::new())
}

pub(super) fn id_from(random: &mut fastrand::Rng) -> String {
    const ALPHABET: &[u8] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
    (0..13).map(|_| char::from(ALPHABET[random.usize(..ALPHABET.len())])).collect()
}

/// 32 hexadecimal digits. They guard nothing real, so they need only be distinct.
pub(super) fn random_hex() -> String {
    format!("{:016x}{:016x}", fastrand::u64(..), fastrand::u64(..))
}
