//! How a call ended, which is known only once its reply has been passed on. A failure goes to the log and
//! to the merchant's history.
//!
//! A failed write gets a line of its own. Failures that can come by the thousand are summed up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderValue, Method, StatusCode, Uri};
use serde_json::Value;

use super::log_line::Line;
use super::spans::without_secrets;
use crate::clock::{millis, timestamp};
use crate::clover::Route;
use crate::merchant::MerchantId;
use crate::secret::random_bytes;
use crate::services::Services;
use crate::telemetry::{Acted, FailedCall};

/// The error code of a call whose caller closed its side of the connection before the reply.
pub const HUNG_UP: &str = "caller_hung_up";
/// The error code of a call whose reply from Clover ended early, so that the caller's did too.
pub const BROKE_OFF: &str = "reply_broke_off";
/// How much of a failure's body is searched for Clover's error code.
const LONGEST_BODY: usize = 4096;
/// A longer path, key or cause is cut.
const LONGEST_TEXT: usize = 400;

/// It reports the call when it is dropped.
pub struct Outcome {
    services: Arc<Services>,
    pub started: Instant,
    /// It is `None` for a request that could not be read.
    pub request: Option<(Method, Uri)>,
    pub idempotency_key: Option<HeaderValue>,
    pub route: &'static str,
    pub merchant: Option<MerchantId>,
    /// Whether the call is known to be the application's: no caller key is set, or the call has it, a
    /// placeholder, or a token that Clover has accepted.
    pub is_caller_trusted: bool,
    pub effort: Effort,
    pub status: u16,
    pub clover_request_id: Option<HeaderValue>,
    pub failure: Option<Box<Failure>>,
}

/// What has been done so far to get a call to Clover.
#[derive(Clone, Copy, Default)]
pub struct Effort {
    pub sendings: u32,
    /// The time in the queue, over all sendings.
    pub queued: Duration,
    /// Whether the call left with the merchant's token that the sidecar holds.
    pub has_used_token: bool,
}

pub struct Failure {
    pub id: String,
    /// The sidecar's own code. It is `None` if the failure is simply Clover's reply.
    pub error: Option<&'static str>,
    pub cause: Option<String>,
    acted: Acted,
    /// The start of the body of Clover's reply, after scrubbing.
    body: Vec<u8>,
}

impl Outcome {
    pub fn new(services: Arc<Services>) -> Box<Self> {
        Box::new(Self {
            services,
            started: Instant::now(),
            request: None,
            idempotency_key: None,
            route: Route::NONE,
            merchant: None,
            is_caller_trusted: false,
            effort: Effort::default(),
            status: 0,
            clover_request_id: None,
            failure: None,
        })
    }

    pub fn is_write(&self) -> bool {
        self.request.as_ref().is_some_and(|(method, _)| !method.is_safe())
    }

    /// Whether this is a call, and not a request that the sidecar answers itself.
    fn is_for_clover(&self) -> bool {
        self.request.is_some() && ![Route::OAUTH, Route::SIDECAR].contains(&self.route)
    }

    /// Whether the status of Clover's reply is a failure. REST Pay answers 209 for a payment that was cancelled.
    pub fn is_refused(&self) -> bool {
        matches!(self.status, 209 | 400..) || self.status >= 300 && self.is_write()
    }

    /// Returns what the status of Clover's reply says of a write.
    pub fn acted_by_status(&self) -> Acted {
        match self.status {
            209 | 400..500 => Acted::No,
            200..300 => Acted::Yes,
            _ => Acted::Maybe,
        }
    }

    /// Makes the call a failed one, unless it is already, and returns the failure to be filled in.
    pub fn fail(&mut self, acted: Acted) -> &mut Failure {
        self.failure.get_or_insert_with(|| {
            let id = format!("{:016x}", u64::from_le_bytes(random_bytes()));
            let body = Vec::new();
            Box::new(Failure { id, error: None, cause: None, acted, body })
        })
    }

    /// Notes that the caller has not got the whole of Clover's reply, for the reason that `error` names. The
    /// first reason stands.
    pub fn miss_reply(&mut self, error: &'static str, cause: String) {
        let failure = self.fail(self.acted_by_status());
        if failure.error.is_none() {
            (failure.error, failure.cause) = (Some(error), Some(cause));
        }
    }

    /// Takes the next bytes of the body of Clover's reply.
    pub fn read_body(&mut self, bytes: &[u8]) {
        if let Some(Failure { body, .. }) = self.failure.as_deref_mut() {
            body.extend(bytes.iter().take(LONGEST_BODY - body.len()));
        }
    }

    /// Returns the path as it may be reported. A refused route, or a call that was refused before it had a
    /// route, may have a token in its path. So only the start of such a path is given.
    pub fn path(&self) -> Option<String> {
        let segments = if self.route == Route::NONE { 3 } else { usize::MAX };
        self.request.as_ref().map(|(_, uri)| without_secrets(uri.path(), segments))
    }

    fn describe(&self, failure: Failure) -> FailedCall {
        let header =
            |value: &Option<HeaderValue>| value.as_ref().map(|it| printable(it.as_bytes()));
        let took = millis(self.started.elapsed());
        FailedCall {
            id: failure.id,
            at: timestamp(Some(self.services.clock.wall() - took)).unwrap_or_default(),
            method: self.request.as_ref().map(|(method, _)| printable(method.as_str().as_bytes())),
            path: self.path().map(|path| printable(path.as_bytes())),
            status: self.status,
            error: failure.error.map(String::from),
            cause: failure.cause.map(|cause| printable(cause.as_bytes())),
            clover_code: clover_code(&failure.body).filter(|_| self.is_refused()),
            clover_request_id: header(&self.clover_request_id),
            idempotency_key: header(&self.idempotency_key),
            sendings: self.effort.sendings,
            queued_millis: self.effort.queued.as_millis() as u64,
            millis: took.unsigned_abs(),
            clover_acted: self.is_write().then_some(failure.acted),
        }
    }
}

impl Drop for Outcome {
    fn drop(&mut self) {
        let failure = self.failure.take();
        let Services { history, tally, clock, .. } = &*self.services;
        // Anyone may be able to make the other calls, and to name any merchant in them.
        let is_apps_call = self.is_caller_trusted && self.is_for_clover();
        let owner = self.merchant.filter(|_| is_apps_call);
        let Some(failure) = failure else {
            if let Some(merchant) = owner {
                history.note_success(merchant, self.effort.has_used_token, clock.wall());
            }
            return;
        };
        let has_own_line =
            is_apps_call && self.is_write() && self.status != StatusCode::TOO_MANY_REQUESTS;
        let message = match failure.acted {
            _ if !self.is_for_clover() => "requests to the sidecar failed",
            _ if !self.is_write() => "reads failed",
            _ if !has_own_line => "writes failed",
            Acted::No => "a write failed",
            Acted::Maybe => "a write failed, and Clover may have acted",
            Acted::Yes => "a write succeeded, and the caller may not know",
        };
        // A grant or a store that fails gives its own warning, once.
        let is_warning = failure.acted != Acted::No
            || failure.error == Some(HUNG_UP)
            || self.status == StatusCode::BAD_GATEWAY;
        let (call, merchant) = (Arc::new(self.describe(*failure)), self.merchant);
        if let Some(merchant) = owner {
            history.note_failure(merchant, call.clone(), clock.wall());
        }
        let line = Line {
            call: call.clone(),
            merchant,
            message,
            is_warning,
            is_for_clover: self.is_for_clover(),
        };
        if has_own_line {
            return line.write(None, None);
        }
        tracing::debug!(id = call.id, path = call.path, cause = call.cause, "a call failed");
        let kind = format!("{message} {} {:?}", call.status, call.error);
        tally.note(kind, merchant, move |count, merchants| line.write(Some(count), merchants));
    }
}

/// Returns the error code in the body of Clover's reply. Ecommerce has it inside `error`, and REST Pay at
/// the top. Anything but one short word is left out, since a message may quote a customer's data.
fn clover_code(body: &[u8]) -> Option<String> {
    let body: Value = serde_json::from_slice(body).ok()?;
    let fields = [&body["error"]["code"], &body["code"], &body["error"]["type"], &body["type"]];
    let is_word = |code: &&str| {
        code.len() <= 64 && code.bytes().all(|it| it.is_ascii_alphabetic() || it == b'_')
    };
    fields.into_iter().filter_map(Value::as_str).find(is_word).map(String::from)
}

/// Returns text of a bounded length that no terminal takes for a command.
fn printable(text: &[u8]) -> String {
    let shown = |&byte: &u8| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '?' };
    text.iter().take(LONGEST_TEXT).map(shown).collect()
}
