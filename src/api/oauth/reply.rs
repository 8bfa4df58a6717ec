//! Words the answer to one of the application's token requests.

use std::time::Duration;

use http::{Response, StatusCode, header};
use serde_json::{Value, json};

use crate::clock::{UnixMillis, millis};
use crate::config::Settings;
use crate::custody::jwt::in_chosen_shape;
use crate::custody::requests::{TokenAnswer, USUAL_REFRESH_LIFE};
use crate::oauth::RawReply;
use crate::proxy::headers;
use crate::proxy::scrub::Scrubber;
use crate::server::page::{self, Reply};

/// The life that is reported for a migration's code.
const USUAL_CODE_LIFE: Duration = Duration::from_mins(5);

/// Builds a reply with Clover's fields, and those that general OAuth libraries look for.
pub fn reply(answer: TokenAnswer, now: UnixMillis, settings: &Settings) -> Reply {
    let (merchant, access, refresh, ends) = match answer {
        TokenAnswer::Clovers(reply) => return passed_on(*reply, settings),
        TokenAnswer::Code(code) => {
            let expires_at = now + millis(USUAL_CODE_LIFE);
            let answer = json!({"authorization_code": code, "expiration": expires_at / 1000});
            return page::json(StatusCode::OK, &answer);
        }
        TokenAnswer::Placeholder { merchant, placeholder, lives } => {
            let ends = lives.map(|lives| lives.map(|life| now + millis(life).max(1000)));
            let expires_at = ends.map_or(now + millis(USUAL_REFRESH_LIFE), |[access, _]| access);
            let token = json!(in_chosen_shape(&placeholder, expires_at, settings));
            (Some(merchant), token.clone(), token, ends)
        }
        TokenAnswer::Pair { merchant, pair } => {
            let refresh_ends =
                pair.refresh_expires_at.unwrap_or(pair.issued_at + millis(USUAL_REFRESH_LIFE));
            (
                merchant,
                json!(pair.access),
                json!(pair.refresh),
                Some([pair.access_expires_at, refresh_ends]),
            )
        }
    };
    let mut answer: Value =
        json!({"access_token": access, "refresh_token": refresh, "token_type": "Bearer"});
    if let Some([access_ends, refresh_ends]) = ends {
        answer["access_token_expiration"] = json!(access_ends / 1000);
        answer["refresh_token_expiration"] = json!(refresh_ends / 1000);
        answer["expires_in"] = json!(((access_ends - now) / 1000).max(1));
    }
    if let Some(merchant) = merchant {
        answer["merchant_id"] = json!(merchant);
    }
    page::json(StatusCode::OK, &answer)
}

/// Returns Clover's reply, with the App Secret masked in case it is echoed.
fn passed_on(RawReply { mut head, body, .. }: RawReply, settings: &Settings) -> Reply {
    let mut scrubber = Scrubber::new(settings.app_bearer.clone());
    // The body has been read whole and decoded, so these no longer describe it.
    let is_stale = |name: &str| name == header::CONTENT_LENGTH || name == header::CONTENT_ENCODING;
    headers::strip(&mut head.headers, is_stale);
    scrubber.scrub_headers(&mut head.headers);
    let mut reply = Response::new(scrubber.scrub(body.into(), true).into());
    (*reply.status_mut(), *reply.headers_mut()) = (head.status, head.headers);
    reply
}
