//! Reads the body of a request that the sidecar answers itself.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use super::client::Client;
use super::framing::Refusal;
use crate::util::lock;

/// Room for the longest token, escaped.
const MAX_TEXT: usize = 256 * 1024;
/// How much of each body is not charged, so that a flood of large ones cannot stop an ordinary request.
const FREE_OF_CHARGE: usize = 4 * 1024;
const TIMEOUT: Duration = Duration::from_secs(10);

/// Returns the whole body. Its listener is charged for it until the request has been answered.
pub async fn read_text(mut body: Incoming, client: &Client) -> Result<String, Refusal> {
    let mut text = Vec::new();
    let reading = async {
        while body.size_hint().lower().saturating_add(text.len() as u64) <= MAX_TEXT as u64 {
            let Some(frame) = body.frame().await else { return Ok(()) };
            text.extend(frame.map_err(|_| Refusal::BrokenBody)?.into_data().unwrap_or_default());
            if !lock(&client.text_charge).cover(text.capacity().saturating_sub(FREE_OF_CHARGE)) {
                return Err(Refusal::TooManyLargeBodies);
            }
        }
        Err(Refusal::LargeBody)
    };
    tokio::time::timeout(TIMEOUT, reading).await.map_err(|_| Refusal::BrokenBody)??;
    client.note_body_read();
    Ok(String::from_utf8_lossy(&text).into_owned())
}
