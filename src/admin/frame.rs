//! What the status pages share: the script that keeps them current, their footer, and a merchant's pills.

use http::StatusCode;
use jiff::Timestamp;
use maud::{Markup, html};

use super::wire::Merchant;
use super::wording::exact;
use crate::grant::State;
use crate::server::page::{Reply, page};

/// Replaces each `section` every five seconds, unless the visitor is typing or selecting in it. A tab in the
/// background asks nothing, so that it does not keep a store awake.
const KEEP_CURRENT: &str = "\
async function redraw() {
  const reply = await fetch(location.href, { signal: AbortSignal.timeout(20000) });
  if (!reply.ok) throw reply;
  const fresh = new DOMParser().parseFromString(await reply.text(), 'text/html').querySelectorAll('section');
  document.querySelectorAll('section').forEach((old, n) => {
    const isSelected = !getSelection().isCollapsed && getSelection().containsNode(old, true);
    if (!isSelected && !old.querySelector('form:focus-within')) old.replaceWith(fresh[n]);
  });
}
(async () => {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 5000));
    if (!document.hidden) stale.hidden = await redraw().then(() => true, () => false);
  }
})();";

/// Returns a page of `sections`, whose number must not change. `json` is the address of the same as JSON.
pub fn frame(title: &str, sections: Markup, now: Timestamp, json: &str) -> Reply {
    let content = html! {
        main {
            p #stale .card.bad hidden { "The sidecar does not answer, so this page is out of date." }
            (sections)
            section {
                footer.faint {
                    "Drawn by one replica at " time datetime=(now) { (exact(now)) } " · Version " (env!("CARGO_PKG_VERSION"))
                    " · " a href=(json) { "JSON" } " · " a href="metrics" { "Metrics" }
                }
            }
        }
    };
    page(StatusCode::OK, title, content, Some(KEEP_CURRENT))
}

/// Returns the merchant's state, and what else needs attention. Nothing is green while calls fail.
pub fn pills(merchant: &Merchant) -> Markup {
    let (state, tone) = label_and_tone(merchant.state);
    let is_failing = merchant.has_failing_calls();
    html! {
        span class={ "pill " @if is_failing && tone == "good" { "faint" } @else { (tone) } } {
            @if merchant.handed_back { "Handed back" } @else { (state) }
        }
        @if is_failing { " " span.pill.bad { "Calls failing" } }
        @if merchant.unsaved { " " span.pill.warn { "Not stored yet" } }
    }
}

/// Returns a state's words, and its colour.
pub fn label_and_tone(state: State) -> (&'static str, &'static str) {
    match state {
        State::Unreadable => ("Unreadable record", "bad"),
        State::ConsentRequired => ("Needs consent", "bad"),
        State::RefreshFailing => ("Refresh failing", "warn"),
        State::Legacy => ("Legacy token, not migrated", "warn"),
        State::Connected => ("Connected", "good"),
        State::Exported => ("Exported", "faint"),
        State::Static => ("Static token", "faint"),
    }
}
