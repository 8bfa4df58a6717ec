//! Whole replies: the frame that every page shares, redirects, text and JSON.
//!
//! A page loads nothing from outside and may not be framed. Its content is `maud` markup, which
//! escapes whatever is put in it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{HeaderMap, Response, StatusCode};
use http_body_util::Full;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use sha2::{Digest, Sha256};

pub type Reply = Response<Full<Bytes>>;

const STYLE: &str = include_str!("page.css");

/// `script` is the only one that the browser may run.
pub fn page(
    status: StatusCode,
    title: &str,
    content: Markup,
    script: Option<&'static str>,
) -> Reply {
    let markup = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="robots" content="none";
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(STYLE)) }
            }
            body {
                (content)
                @if let Some(script) = script { script { (PreEscaped(script)) } }
            }
        }
    };
    let hash = |source: &str| format!("'sha256-{}'", STANDARD.encode(Sha256::digest(source)));
    let policy = format!(
        "default-src 'none'; img-src data:; connect-src 'self'; style-src {}; script-src {}; \
         base-uri 'none'; frame-ancestors 'none'",
        hash(STYLE),
        script.map_or("'none'".into(), hash),
    );
    let mut reply = typed(status, "text/html; charset=utf-8", markup.into_string());
    add_header(&mut reply, header::CONTENT_SECURITY_POLICY, &policy);
    reply
}

/// A browser gives a `Location` with no fragment that of the address which it asked for, and a legacy
/// launch has a token there. So this always has one, which may be empty.
pub fn redirect(location: &str) -> Reply {
    see_other(&format!("{location}{}", if location.contains('#') { "" } else { "#" }))
}

/// Does what [`redirect`] does for a browser. A script gets the bare address, so that it can add to the query.
pub fn redirect_to_clover(location: &str, request: &HeaderMap) -> Reply {
    let accepted = request.get(header::ACCEPT).and_then(|it| it.to_str().ok());
    if accepted.is_some_and(|it| it.contains("text/html")) {
        redirect(location)
    } else {
        see_other(location)
    }
}

fn see_other(location: &str) -> Reply {
    let mut reply = text(StatusCode::SEE_OTHER, "");
    add_header(&mut reply, header::LOCATION, location);
    reply
}

pub fn text(status: StatusCode, text: impl Into<String>) -> Reply {
    typed(status, "text/plain; charset=utf-8", text.into())
}

pub fn json(status: StatusCode, value: &impl serde::Serialize) -> Reply {
    typed(status, "application/json", serde_json::to_string(value).expect("a reply is plain data"))
}

pub fn typed(status: StatusCode, content_type: &'static str, body: String) -> Reply {
    let mut reply = Response::new(Full::from(body));
    *reply.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // A callback's URL holds the code.
        (header::REFERRER_POLICY, "no-referrer"),
    ] {
        reply.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    reply
}

/// Leaves out a value that no header can hold.
pub fn add_header<B>(reply: &mut Response<B>, name: impl header::IntoHeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        reply.headers_mut().append(name, value);
    }
}
