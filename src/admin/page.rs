//! The status page. It is searched and paged here, so it stays small at any number of merchants.

use http::StatusCode;
use jiff::Timestamp;
use maud::{Markup, html};
use strum::IntoEnumIterator;

use super::wire::{Merchant, Status, TrafficStatus};
use crate::grant::State;
use crate::server::page::{Reply, page};
use crate::util::query_value;

const ROWS: usize = 50;

/// What the visitor asked to see.
struct Filter {
    search: String,
    state: Option<State>,
    page: usize,
}

pub fn status(status: &Status, query: &str) -> Reply {
    let state = query_value(query, "state").unwrap_or_default();
    let filter = Filter {
        search: query_value(query, "search").unwrap_or_default(),
        state: state.parse().ok(),
        page: query_value(query, "page").and_then(|page| page.parse().ok()).unwrap_or(1),
    };
    let content = html! {
        main {
            header {
                div {
                    h1 { "clover-sidecar" }
                    @if status.ready { span.pill.good { "Ready" } } @else { span.pill.warn { "Not ready" } }
                    @if !status.store_up { span.pill.bad { "The store is down" } }
                }
                @if status.drop_in.is_none() { a.button href=(status.connect_url) { "Connect a merchant" } }
            }
            p.faint { "App " code { (status.app_id) } " at " (status.api) " · " (status.store) " store" }
            @if let Some(warning) = status.warning() { p.card { (warning) } }
            h2 { "Traffic" }
            @match &status.traffic {
                Some(now) => (traffic(now)),
                None => p.faint { "Pacing is off." },
            }
            h2 { "Merchants" }
            @for line in status.progress() { p { (line) } }
            @if status.merchants.is_empty() && status.drop_in.is_some() {
                p.card {
                    "None is kept yet. Merchants come in as the application exchanges a code or refreshes. "
                    "Leave the app's Site URL as it is."
                }
            } @else if status.merchants.is_empty() {
                p.card {
                    "None is connected yet. Your app can connect them. For the button above to work, the app's Site URL at Clover must cover "
                    code { (status.redirect_uri) } "."
                }
            } @else {
                (merchants(status, &filter))
            }
            footer.faint { "Version " (status.version) " · " a href="status" { "JSON" } " · " a href="metrics" { "Metrics" } }
        }
    };
    page(StatusCode::OK, "clover-sidecar", content, None)
}

fn traffic(traffic: &TrafficStatus) -> Markup {
    let tiles = [
        ("Calls in the last second", traffic.last_second, traffic.per_second_limit),
        ("With Clover now", traffic.in_flight, traffic.concurrent_limit),
        ("Queued", traffic.queued, traffic.queue_limit),
    ];
    html! {
        div.tiles {
            @for (label, used, limit) in tiles {
                label.card.faint {
                    (label)
                    span { b { (used) } " of " (limit) }
                    progress value=(used) max=(limit) {}
                }
            }
        }
    }
}

fn merchants(status: &Status, filter: &Filter) -> Markup {
    let search = filter.search.trim().to_uppercase();
    let is_shown = |merchant: &&Merchant| {
        filter.state.is_none_or(|state| state == merchant.state)
            && merchant.id.as_str().contains(&search)
    };
    let found: Vec<_> = status.merchants.iter().filter(is_shown).collect();
    let pages = found.len().div_ceil(ROWS).max(1);
    let page = filter.page.clamp(1, pages);
    let count = |state| status.merchants.iter().filter(|merchant| merchant.state == state).count();
    html! {
        form {
            input type="search" name="search" value=(filter.search) placeholder="Merchant id" aria-label="Merchant id";
            select name="state" aria-label="State" {
                option value="" { "All (" (status.merchants.len()) ")" }
                @for state in State::iter() {
                    option value=(state.name()) selected[filter.state == Some(state)] {
                        (label_and_tone(state).0) " (" (count(state)) ")"
                    }
                }
            }
            button { "Show" }
        }
        @if found.is_empty() {
            p.card { "No merchant matches. " a href="?" { "Show all" } }
        } @else {
            div.card.rows {
                table {
                    thead { tr { @for label in LABELS { th { (label) } } } }
                    tbody { @for merchant in found.iter().skip((page - 1) * ROWS).take(ROWS) { (row(status, merchant)) } }
                }
            }
            nav {
                span.faint { (found.len()) " found" @if pages > 1 { " · page " (page) " of " (pages) } }
                span {
                    @if page > 1 { a href=(filter.link(page - 1)) { "Previous" } }
                    @if page > 1 && page < pages { " · " }
                    @if page < pages { a href=(filter.link(page + 1)) { "Next" } }
                }
            }
        }
    }
}

const LABELS: [&str; 6] =
    ["Merchant", "State", "Token expires", "Last refresh", "Grant expires", "Last error"];

fn row(status: &Status, merchant: &Merchant) -> Markup {
    let (state, tone) = label_and_tone(merchant.state);
    let state = if merchant.handed_back { "Handed back" } else { state };
    let time = |at: Option<Timestamp>| {
        html! {
            @if let Some(exact) = at.map(|at| format!("{at:.0}")) {
                time datetime=(exact) title=(exact) { (status.relative(at)) }
            }
        }
    };
    let cells = [
        html! { code { (merchant.id) } },
        html! {
            span class={ "pill " (tone) } { (state) }
            @if merchant.unsaved { " " span.pill.warn { "Not stored yet" } }
            @if merchant.state == State::ConsentRequired && status.drop_in.is_none() {
                " " a href={ (status.connect_url) "?merchant_id=" (merchant.id) } { "Connect" }
            }
        },
        time(merchant.access_expires_at),
        time(merchant.refreshed_at),
        time(merchant.refresh_expires_at),
        html! {
            @if let Some(error) = &merchant.last_error {
                span { (error) " " span.faint { (time(merchant.last_error_at)) } }
            }
        },
    ];
    html! { tr { @for (label, cell) in LABELS.iter().zip(cells) { td data-label=(label) { (cell) } } } }
}

/// A state's words, and its colour.
fn label_and_tone(state: State) -> (&'static str, &'static str) {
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

impl Filter {
    fn link(&self, page: usize) -> String {
        form_urlencoded::Serializer::for_suffix(String::from("?"), 1)
            .append_pair("search", &self.search)
            .append_pair("state", self.state.map_or("", State::name))
            .append_pair("page", &page.to_string())
            .finish()
    }
}
