//! Sends one OAuth request and reads its reply.
//!
//! Each request gets a new connection, because a failure on a stale one would leave a refresh's
//! outcome unknown. The reply may be the only copy of a new pair, so it is awaited for a long time
//! and read leniently.

use std::io::Read;
use std::time::Duration;

use bytes::Bytes;
use http::response::Parts;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use serde::de::IgnoredAny;

use super::{OauthClient, OauthError, TOO_LATE};
use crate::clock::UnixMillis;
use crate::clover::Throttled;
use crate::pace::Permit;
use crate::secret;
use crate::util::{error_chain, expired, within};

const MAX_REPLY: usize = secret::MAX_LEN;
/// How long a reply is waited for, however short the lease is.
const LONGEST_WAIT: Duration = Duration::from_mins(5);
const GZIP_MAGIC: [u8; 2] = [0x1F, 0x8B];

/// A reply whose body has been read but not parsed.
#[derive(Clone)]
pub struct RawReply {
    pub head: Parts,
    /// As much of the body as arrived, decompressed if it was gzip.
    pub body: Vec<u8>,
    pub arrived_at: UnixMillis,
}

impl OauthClient {
    /// Sends the request on a new connection, and reads the reply. Nothing is sent if, once the
    /// connection is open, the permit has expired or a 429 has paused its scope. Nor is a request that
    /// `spends_token`, once the process is exiting.
    pub(super) async fn send(
        &self,
        mut permit: Permit,
        request: Request<Full<Bytes>>,
        spends_token: bool,
    ) -> Result<RawReply, OauthError> {
        let settings = self.settings.load_full();
        let to_answer = settings.lease_time().to_answer();
        let connect_timeout = settings.config.proxy.connect_timeout.0.min(to_answer);
        let connection = self.dialer.open_lenient(&settings.hosts.api, connect_timeout).await;
        let mut connection = connection.map_err(|error| OauthError::not_sent(error.to_string()))?;
        if permit.is_paused() {
            return Err(OauthError::NotActedOn {
                cause: "Clover asked for a pause".into(),
                retry_after: Some(Duration::ZERO),
            });
        }
        if permit.has_expired(self.clock.now()) {
            return Err(OauthError::not_sent("the lease ran out before the request could leave"));
        }

        if spends_token && self.exiting.is_cancelled() {
            return Err(OauthError::not_sent(TOO_LATE));
        }

        permit.mark_sent();
        let mut give_up = std::pin::pin!(expired(LONGEST_WAIT));
        let mut sending = std::pin::pin!(connection.send_request(request));
        let reply = match within(to_answer, &mut sending).await {
            Some(reply) => reply,
            None => {
                // The reply is overdue. Give the permit back, so that the rest of the wait does not
                // keep a slot from calls.
                permit = Default::default();
                let no_answer = format!("Clover did not answer within {LONGEST_WAIT:?}");
                tokio::select! {
                    biased;
                    reply = sending => reply,
                    () = &mut give_up => return Err(OauthError::inconclusive(no_answer)),
                }
            }
        };
        let reply = reply.map_err(|error| OauthError::inconclusive(error_chain(&error)))?;
        // Only a 429 that names a rate limit pauses calls. One that names none may come from a
        // limit of the token endpoint's own.
        let throttled = Throttled::from_reply(reply.status(), reply.headers());
        permit.mark_answered(throttled.filter(|throttled| throttled.limit.is_some()));
        drop(permit);
        let (head, body) = read(reply, give_up).await?;
        Ok(RawReply { head, body, arrived_at: self.clock.wall() })
    }
}

/// Reads the body until it is complete JSON, it ends or fails, or `give_up` completes. Complete
/// JSON is enough because the reply's framing may be wrong, or may never end.
async fn read(
    reply: Response<Incoming>,
    mut give_up: impl Future + Unpin,
) -> Result<(Parts, Vec<u8>), OauthError> {
    let (head, mut incoming) = reply.into_parts();
    let mut body = Vec::new();
    while body.len() <= MAX_REPLY && serde_json::from_slice::<IgnoredAny>(&body).is_err() {
        let frame = tokio::select! {
            biased;
            frame = incoming.frame() => frame,
            _ = &mut give_up => None,
        };
        let Some(Ok(frame)) = frame else { break };
        body.extend_from_slice(&frame.into_data().unwrap_or_default());
    }
    if body.starts_with(&GZIP_MAGIC) {
        let mut plain = Vec::new();
        // The body is decompressed although the request did not ask for gzip. If it is cut short,
        // what was decoded by then is kept.
        let _ = flate2::read::GzDecoder::new(&body[..])
            .take(MAX_REPLY as u64 + 1)
            .read_to_end(&mut plain);
        body = plain;
    }
    if body.len() > MAX_REPLY {
        return Err(OauthError::inconclusive("Clover's reply was larger than the limit of 64 KiB"));
    }
    Ok((head, body))
}
