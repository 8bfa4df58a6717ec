//! What the merchant reads. A failure says what went wrong in the merchant's words, and has a way forward.
//!
//! A failure's title speaks of the attempt. The merchant may well be connected from before, which is not for
//! any visitor to learn.

use http::{StatusCode, header};
use maud::{Markup, html};

use crate::consent::{ConsentFailure, Error};
use crate::merchant::MerchantId;
use crate::server::Refusal;
use crate::server::page::{Reply, add_header, page};

const FAILED: &str = "That did not work";
const WAIT: &str = "Something is not answering just now. Please wait a moment, and start again.";
const ASK_SUPPORT: &str = "Please start again, and if it happens twice, contact the app's support.";

/// A fragment never reaches a server by itself. This also takes it out of the browser's history.
const POST_FRAGMENT: &str = "\
const form = document.forms[0];
for (const part of [location.hash, location.search]) {
  for (const [name, value] of new URLSearchParams(part.slice(1))) {
    if (!['state', 'merchant_id', 'employee_id', 'access_token', 'error'].includes(name)) continue;
    form.append(Object.assign(document.createElement('input'), { type: 'hidden', name, value }));
  }
}
history.replaceState(null, '', location.pathname);
form.submit();";

/// Marks a callback that has done its work, which takes the code out of the browser's history.
pub const FINISHED: &str = "finished";
const MARK_FINISHED: &str = "history.replaceState(null, '', '?finished=1');";

/// The sign above a page's title: a colour, and a path on a grid of 24.
struct Icon(&'static str, &'static str);

const ARROW: Icon = Icon("good", "M5 12h14M13 6l6 6-6 6");
const CLOCK: Icon = Icon("warn", "M12 7v5l3 2M21 12a9 9 0 1 1-18 0 9 9 0 0 1 18 0");
const TICK: Icon = Icon("good", "M5 13l4.5 4.5L19 7");
const WARNING: Icon = Icon("bad", "M12 5v9M12 19v.01");

pub fn front(status: StatusCode, link: &str) -> Reply {
    let (title, mark) = match status {
        StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => {
            ("There is no such page", WARNING)
        }
        _ => ("Connect to Clover", ARROW),
    };
    let content = html! {
        p { "Connecting lets this app work with your Clover account. Clover will ask you to approve it." }
        p { a.button href=(link) { "Connect" } }
    };
    notice(status, title, mark, content, None)
}

/// Answers a fetch in the background. A browser keeps no prefetched page that failed, and so asks again
/// when somebody follows the link.
pub fn declined(link: &str) -> Reply {
    front(StatusCode::FORBIDDEN, link)
}

pub fn connected(merchant: MerchantId) -> Reply {
    let content = html! {
        p { "Merchant " code { (merchant) } " is connected. You can close this tab." }
    };
    notice(StatusCode::OK, "Connected", TICK, content, Some(MARK_FINISHED))
}

pub fn finished(again: &str) -> Reply {
    let content = html! {
        p { "This step is over. You can close this tab." }
        p.faint { "If the app has stopped working since, " a href=(again) { "connect again" } "." }
    };
    notice(StatusCode::OK, "Finished", TICK, content, None)
}

pub fn post_fragment() -> Reply {
    let content = html! {
        p { "One moment." }
        form method="post" {}
        noscript { p.bad { "This step needs JavaScript. Turn it on, and reload the page." } }
    };
    notice(StatusCode::OK, "Connecting", ARROW, content, Some(POST_FRAGMENT))
}

/// Returns a page that goes on to `next` by itself.
pub fn waiting(next: &str, again: &str) -> Reply {
    let content = html! {
        p { "This is taking longer than usual. Keep this page open, and it will say how it went." }
        p.faint { "You can also " a href=(again) { "start again" } "." }
    };
    let mut reply = notice(StatusCode::ACCEPTED, "Connecting", CLOCK, content, None);
    add_header(&mut reply, header::REFRESH, &format!("2; url={next}"));
    reply
}

pub fn failure(error: &Error, again: &str) -> Reply {
    let (status, title) = match (error.failure(), error) {
        (Some(ConsentFailure::Denied), _) => (StatusCode::BAD_REQUEST, "Not approved"),
        (Some(ConsentFailure::Expired), _) => (StatusCode::BAD_REQUEST, "That took too long"),
        (Some(ConsentFailure::Unconfirmed | ConsentFailure::NotAllowed), _) => {
            (StatusCode::FORBIDDEN, FAILED)
        }
        (Some(_), _) => (StatusCode::BAD_REQUEST, FAILED),
        (None, Error::Busy) => (StatusCode::TOO_MANY_REQUESTS, FAILED),
        (None, _) => (StatusCode::SERVICE_UNAVAILABLE, FAILED),
    };
    let text = match error.failure() {
        Some(failure) => &failure.to_string(),
        None if error.may_pass() || matches!(error, Error::Slow) => WAIT,
        None => "This app cannot take new connections at the moment. Please contact its support.",
    };
    setback(status, title, text, again)
}

pub fn ended(again: &str) -> Reply {
    let text = "This business was connected, and that has ended since. You can connect it again.";
    setback(StatusCode::OK, "No longer connected", text, again)
}

pub fn looping(again: &str) -> Reply {
    let text = "Clover keeps sending you back without finishing the connection. Check that the app is \
                installed for your business, and start again.";
    setback(StatusCode::BAD_REQUEST, FAILED, text, again)
}

pub fn bad_link(again: &str) -> Reply {
    let text = format!("This address is incomplete, or has been changed. {ASK_SUPPORT}");
    setback(StatusCode::BAD_REQUEST, FAILED, &text, again)
}

pub fn refused(refusal: Refusal, again: &str) -> Reply {
    use Refusal::*;
    let (status, text) = match refusal {
        LargeHead | ManyHeaders => (
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "Your browser sent too much. Please clear this site's cookies, and start again.",
        ),
        TooManyConnections | TooManyLargeHeads | TooManyLargeBodies => {
            (StatusCode::SERVICE_UNAVAILABLE, WAIT)
        }
        LongLine => (StatusCode::URI_TOO_LONG, ASK_SUPPORT),
        LargeBody => (StatusCode::PAYLOAD_TOO_LARGE, ASK_SUPPORT),
        Slow => (StatusCode::REQUEST_TIMEOUT, ASK_SUPPORT),
        Malformed | AmbiguousLength | BrokenBody => (StatusCode::BAD_REQUEST, ASK_SUPPORT),
    };
    setback(status, FAILED, text, again)
}

fn setback(status: StatusCode, title: &str, text: &str, again: &str) -> Reply {
    let content = html! {
        p { (text) }
        p { a.button href=(again) { "Start again" } }
    };
    notice(status, title, WARNING, content, None)
}

fn notice(
    status: StatusCode,
    title: &str,
    Icon(tone, path): Icon,
    content: Markup,
    script: Option<&'static str>,
) -> Reply {
    let card = html! {
        main.card.notice {
            svg class={ "mark " (tone) } viewBox="0 0 24 24" aria-hidden="true" { path d=(path) {} }
            h1 { (title) }
            (content)
        }
    };
    page(status, title, card, script)
}
