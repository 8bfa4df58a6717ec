//! One merchant's page: its state, and why its last calls failed.

use maud::{Markup, html};

use super::frame::{frame, pills};
use super::wire::MerchantStatus;
use super::wording::{caveat, details, effect, exact, request, result};
use crate::server::page::Reply;
use crate::telemetry::{Acted, FailedCall};

pub fn page(status: &MerchantStatus) -> Reply {
    let content = html! {
        section {
            p { a href="?" { "All merchants" } }
            header {
                div {
                    h1 { (status.id) }
                    @match (&status.merchant, &status.store_error) {
                        (Some(merchant), _) => (pills(merchant)),
                        (None, None) => span.pill.bad { "Not connected" },
                        (None, Some(_)) => span.pill.warn { "Not known" },
                    }
                }
            }
            p.faint { (status.scope()) }
            dl.card {
                @for (label, value) in status.facts() { dt { (label) } dd { (value) } }
                @if let Some(link) = status.link_to_send() { dt { "Link to send" } dd { code.address { (link) } (caveat(link)) } }
            }
        }
        section {
            h2 { "Last failed calls" }
            @if status.failed_calls.is_empty() { p.faint { "This replica remembers none." } }
            @for call in &status.failed_calls { (failed_call(call)) }
        }
    };
    frame(status.id.as_str(), content, status.now, &format!("status?merchant={}", status.id))
}

fn failed_call(call: &FailedCall) -> Markup {
    let tone = if call.clover_acted == Some(Acted::No) { "faint" } else { "warn" };
    html! {
        article.card {
            div {
                b { code { (request(call)) } }
                time.faint datetime=(call.at) { (exact(call.at)) }
                @if let Some(effect) = effect(call) { span class={ "pill " (tone) } { (effect) } }
            }
            p { (result(call)) }
            dl { @for (label, value) in details(call) { dt { (label) } dd { (value) } } }
        }
    }
}
