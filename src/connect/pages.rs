//! What the merchant reads. A failure says what went wrong, and what to do.

use std::fmt::Display;

use http::StatusCode;
use maud::{Markup, html};

use crate::consent::Error;
use crate::grant::ChangeError;
use crate::merchant::MerchantId;
use crate::server::page::{Reply, page};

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

/// Marks a callback that has done its work. Reloading the real one would report a failure.
pub const FINISHED: &str = "finished";
const MARK_FINISHED: &str = "history.replaceState(null, '', '?finished=1');";

/// The sign above a page's title: a colour, and a path on a grid of 24.
struct Icon(&'static str, &'static str);

const ARROW: Icon = Icon("good", "M5 12h14M13 6l6 6-6 6");
const TICK: Icon = Icon("good", "M5 13l4.5 4.5L19 7");
const WARNING: Icon = Icon("bad", "M12 5v9M12 19v.01");

pub fn front(status: StatusCode, link: &str) -> Reply {
    let (title, mark) = match status {
        StatusCode::OK => ("Connect to Clover", ARROW),
        _ => ("There is no such page", WARNING),
    };
    let content = html! {
        p { "Connecting lets this app work with your Clover account. Clover will ask you to approve it." }
        p { a.button href=(link) { "Connect" } }
    };
    notice(status, title, mark, content, None)
}

pub fn connected(merchant: MerchantId) -> Reply {
    let content = html! {
        p { "Merchant " code { (merchant) } " is connected. You can close this tab." }
    };
    notice(StatusCode::OK, "Connected", TICK, content, Some(MARK_FINISHED))
}

pub fn finished() -> Reply {
    let content = html! { p { "There is nothing more to do here. You can close this tab." } };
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

pub fn failure(error: &Error, again: &str) -> Reply {
    const ASK_OPERATOR: &str = "Ask whoever runs this app to look at it.";
    let (status, advice) = match error {
        Error::Foreign => (
            StatusCode::BAD_REQUEST,
            "Start again, and finish in the same browser within ten minutes, with cookies allowed.",
        ),
        Error::Expired | Error::Replayed => (StatusCode::BAD_REQUEST, "Start again."),
        Error::Denied => (StatusCode::BAD_REQUEST, "To connect, start again and approve the app."),
        Error::Refused => (
            StatusCode::BAD_REQUEST,
            "Start again. If it happens twice, whoever runs this app should check its App Secret and \
             its environment.",
        ),
        Error::Mismatch => (StatusCode::FORBIDDEN, "Start again, and choose your own business."),
        Error::Unconfirmed => (
            StatusCode::FORBIDDEN,
            "Start again. If it happens twice, whoever runs this app should give it the Merchant read \
             permission.",
        ),
        Error::Busy => (StatusCode::TOO_MANY_REQUESTS, "Wait a moment, and reload this page."),
        Error::NotActedOn(_) | Error::Clover(_) => {
            (StatusCode::BAD_GATEWAY, "Wait a moment, and reload this page.")
        }
        Error::Slow => (
            StatusCode::BAD_GATEWAY,
            "It may still connect. If it has not within five minutes, start again.",
        ),
        Error::NotStored => (
            StatusCode::SERVICE_UNAVAILABLE,
            "Wait a moment, and start again. If it happens twice, whoever runs this app should read its log.",
        ),
        Error::NotKept(ChangeError::NotAllowed(_) | ChangeError::Static(_)) => {
            (StatusCode::FORBIDDEN, ASK_OPERATOR)
        }
        Error::NotKept(_) | Error::NoAuthorizeUrl => {
            (StatusCode::SERVICE_UNAVAILABLE, ASK_OPERATOR)
        }
    };
    not_connected(status, error, advice, Some(again))
}

pub fn looping(again: &str) -> Reply {
    let cause = "Clover keeps sending you back without finishing the connection";
    let advice = "Check that the app is installed for your business, and start again.";
    not_connected(StatusCode::BAD_REQUEST, cause, advice, Some(again))
}

pub fn bad_request(cause: impl Display) -> Reply {
    not_connected(StatusCode::BAD_REQUEST, cause, "Check the link that you were given.", None)
}

fn not_connected(
    status: StatusCode,
    cause: impl Display,
    advice: &str,
    again: Option<&str>,
) -> Reply {
    let mut cause = cause.to_string();
    cause.get_mut(..1).map(str::make_ascii_uppercase).unwrap_or_default();
    let content = html! {
        p { (cause) "." }
        p.faint { (advice) }
        @if let Some(again) = again { p { a.button href=(again) { "Start again" } } }
    };
    notice(status, "Not connected", WARNING, content, None)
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
