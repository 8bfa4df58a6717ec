//! The status page. It is searched and paged here, so it stays small at any number of merchants.

use jiff::Timestamp;
use maud::{Markup, html};
use strum::IntoEnumIterator;

use super::frame::{frame, label_and_tone, pills};
use super::wire::{Merchant, Status, TrafficStatus};
use super::wording::{caveat, exact, recent, relative};
use crate::grant::State;
use crate::merchant::MerchantId;
use crate::server::page::Reply;
use crate::util::query_value;

const ROWS: usize = 50;
/// The choice among the states that shows the merchants whose calls are failing.
const CALLS_FAILING: &str = "calls_failing";

/// What the visitor asked to see.
struct Filter {
    search: String,
    /// A state's name, or [`CALLS_FAILING`]. Any other text stands for all.
    state: String,
    page: usize,
}

pub fn status(status: &Status, query: &str) -> Reply {
    let filter = Filter {
        search: query_value(query, "search").unwrap_or_default(),
        state: query_value(query, "state").unwrap_or_default(),
        page: query_value(query, "page").and_then(|page| page.parse().ok()).unwrap_or(1),
    };
    let content = html! {
        section {
            header {
                div { h1 { "clover-sidecar" } (health(status)) }
                @if status.drop_in.is_none() { a.button href=(status.connect_url) { "Connect a merchant" } }
            }
            p.faint { "App " code { (status.app_id) } " at " (status.api) " · " (status.store) " store" }
            @if status.drop_in.is_none() {
                p.faint { "The link to send a merchant: " code.address { (status.connect_url) } (caveat(&status.connect_url)) }
            }
            @for warning in status.warnings() { p.card.warning { (warning) } }
            h2 { "Traffic" }
            @match &status.traffic {
                Some(now) => (traffic(now)),
                None => p.faint { "Pacing is off." },
            }
            h2 { "Merchants" }
            @for line in status.progress() { p { (line) } }
        }
        section { @if !status.merchants.is_empty() { (form(status, &filter)) } }
        section {
            @if status.merchants.is_empty() && !status.store_up {
                p.card { "The merchants are not known until the store answers. The log says why it does not." }
            } @else if status.merchants.is_empty() && status.drop_in.is_some() {
                p.card {
                    "None is kept yet. Merchants come in as the application exchanges a code or refreshes. "
                    "Leave the app's Site URL as it is."
                }
            } @else if status.merchants.is_empty() {
                p.card {
                    "None is connected yet. Your app can connect them. For the link above to work, the app's Site URL at Clover must cover "
                    code { (status.redirect_uri) } "."
                }
            } @else {
                (merchants(status, &filter))
            }
        }
    };
    frame("clover-sidecar", content, status.now, "status")
}

/// Returns the pills beside the title. "Ready" is green only while grants can be kept.
fn health(status: &Status) -> Markup {
    html! {
        @if status.is_all_unreadable() { span.pill.bad { "No record can be opened" } }
        @else if !status.ready { span.pill.warn { "Not ready" } }
        @else if status.store_up { span.pill.good { "Ready" } }
        @if !status.store_up { span.pill.bad { "The store is down" } }
    }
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

fn form(status: &Status, filter: &Filter) -> Markup {
    let states = State::iter().map(|state| (state.name(), label_and_tone(state).0));
    let count = |choice| {
        status.merchants.iter().map(matcher(choice)).filter(|is_chosen| *is_chosen).count()
    };
    html! {
        form {
            input type="search" name="search" value=(filter.search) placeholder="Merchant id" aria-label="Merchant id";
            select name="state" aria-label="State" {
                @for (choice, label) in [("", "All"), (CALLS_FAILING, "Calls failing")].into_iter().chain(states) {
                    option value=(choice) selected[filter.state == choice] { (label) " (" (count(choice)) ")" }
                }
            }
            button { "Show" }
        }
    }
}

/// Returns the test of whether a merchant belongs to this choice.
fn matcher(choice: &str) -> impl Fn(&Merchant) -> bool {
    let (state, wants_failing) = (choice.parse::<State>().ok(), choice == CALLS_FAILING);
    move |it| {
        state.is_none_or(|state| state == it.state) && (!wants_failing || it.has_failing_calls())
    }
}

fn merchants(status: &Status, filter: &Filter) -> Markup {
    let search = filter.search.trim().to_uppercase();
    let is_chosen = matcher(&filter.state);
    let is_shown = |it: &&Merchant| is_chosen(it) && it.id.as_str().contains(&search);
    let found: Vec<_> = status.merchants.iter().filter(is_shown).collect();
    let pages = found.len().div_ceil(ROWS).max(1);
    let page = filter.page.clamp(1, pages);
    html! {
        @if found.is_empty() {
            p.card {
                "No merchant matches. " a href="?" { "Show all" }
                @if MerchantId::has_usual_shape(&search) {
                    ", or see " a href={ "?merchant=" (search) } { "its failed calls" }
                }
            }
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
    ["Merchant", "State", "Recent calls", "Token expires", "Last refresh", "Last error"];

fn row(status: &Status, merchant: &Merchant) -> Markup {
    let time = |at: Option<Timestamp>| {
        html! { @if let Some(at) = at { time datetime=(at) title=(exact(at)) { (relative(Some(at), status.now)) } } }
    };
    let has_to_connect = merchant.state == State::ConsentRequired && status.drop_in.is_none();
    let cells = [
        html! { a href={ "?merchant=" (merchant.id) } { code { (merchant.id) } } },
        pills(merchant),
        html! { (merchant.calls.as_ref().map(recent).unwrap_or_default()) },
        time(merchant.access_expires_at),
        time(merchant.refreshed_at),
        html! {
            @if let Some(error) = &merchant.last_error {
                span {
                    (error) " " span.faint { (time(merchant.last_error_at)) }
                    @if has_to_connect {
                        br; code.address { (status.connect_url) "?merchant_id=" (merchant.id) }
                    }
                }
            }
        },
    ];
    html! { tr { @for (label, cell) in LABELS.iter().zip(cells) { td data-label=(label) { (cell) } } } }
}

impl Filter {
    fn link(&self, page: usize) -> String {
        form_urlencoded::Serializer::for_suffix(String::from("?"), 1)
            .append_pair("search", &self.search)
            .append_pair("state", &self.state)
            .append_pair("page", &page.to_string())
            .finish()
    }
}
