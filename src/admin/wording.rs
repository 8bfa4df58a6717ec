//! Puts a status into words, for the `status` command and the status pages alike.

use jiff::Timestamp;

use super::wire::{Merchant, MerchantStatus, Status};
use crate::consent::Trouble;
use crate::grant::{SPENT_ELSEWHERE, State};
use crate::merchant::list_some;
use crate::telemetry::{Acted, FailedCall, RecentCalls};

/// The most merchants that one line names.
const MOST_NAMED: usize = 5;
const UNKNOWN_OUTCOME: &str =
    "In the last hour, the application did not learn the outcome of a write";

impl Merchant {
    /// Returns the state's name, which for a grant that was handed back says so.
    pub fn state_name(&self) -> &'static str {
        if self.handed_back { "handed back" } else { self.state.name() }
    }

    pub fn has_failing_calls(&self) -> bool {
        self.calls.as_ref().is_some_and(|calls| calls.failing)
    }

    /// Says why the merchant is in its state.
    fn explanation(&self) -> &str {
        match (self.state, self.last_error.as_deref()) {
            (State::Connected, _) => {
                "the sidecar has its tokens, and no refresh of them is failing"
            }
            (_, Some(error)) => error,
            (State::Static, None) => "calls carry the dashboard token in the settings",
            (_, None) => "the application has been given the real tokens",
        }
    }
}

impl Status {
    /// Whether there are records, and none of them can be opened.
    pub fn is_all_unreadable(&self) -> bool {
        let mut stored = self.merchants.iter().filter(|it| it.state != State::Static).peekable();
        stored.peek().is_some() && stored.all(|it| it.state == State::Unreadable)
    }

    /// Says what needs the operator's attention, apart from the state of the store and of each merchant.
    pub fn warnings(&self) -> Vec<String> {
        let tokens = counted(self.spent_elsewhere, "refresh token");
        let failing = self.merchants.iter().filter(|it| it.has_failing_calls()).count() as u64;
        let unknown = list_some(&self.unknown_outcomes, MOST_NAMED);
        let warnings = [
            (self.spent_elsewhere > 0)
                .then(|| format!("Recovered {tokens} that {SPENT_ELSEWHERE}.")),
            (failing > 0)
                .then(|| format!("Calls are failing for {}.", counted(failing, "merchant"))),
            (!self.unknown_outcomes.is_empty())
                .then(|| format!("{UNKNOWN_OUTCOME} for {unknown}.")),
        ];
        let consents =
            self.consent_troubles.iter().map(|Trouble { count, last_at, cause, .. }| {
                let when = relative(Some(*last_at), self.now);
                format!("Trouble with consents ({count} in a row, the last {when}): {cause}.")
            });
        warnings.into_iter().flatten().chain(consents).collect()
    }

    /// Says how far a move has come, in two lines, or in one if there is no sign of a move.
    pub fn progress(&self) -> Vec<String> {
        let Some(it) = &self.drop_in else { return Vec::new() };
        if it.take_over == "all"
            && it.handed_back + it.exported == 0
            && it.last_passed_through_at.is_none()
        {
            return vec![format!("Drop-in mode: {} kept.", it.kept)];
        }
        let leaving = match it.leaving {
            0 => String::new(),
            count => format!(" ({count} to go back at the next refresh)"),
        };
        let exported = match it.exported {
            0 => String::new(),
            count => format!(", {count} exported (the app must have their rows)"),
        };
        let awaited = match &it.awaited[..] {
            [] => String::new(),
            ids => format!(" Listed, and not kept yet: {}.", list_some(ids, MOST_NAMED)),
        };
        let last = match it.last_passed_through_at {
            None => String::new(),
            at => format!(", the last {}", relative(at, self.now)),
        };
        vec![
            format!(
                "Taking over {}: {} kept{leaving}, {} handed back{exported}.{awaited}",
                it.take_over, it.kept, it.handed_back
            ),
            format!(
                "Passed through with the app's own tokens since the start: {} and {}{last}.",
                counted(it.calls_passed_through, "call"),
                counted(it.token_requests_passed_through, "token request")
            ),
        ]
    }
}

impl MerchantStatus {
    /// Returns what is known of the merchant, as labels and values.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let time =
            |at: Option<Timestamp>| Some(format!("{} ({})", exact(at?), relative(at, self.now)));
        let mut facts = match (&self.merchant, &self.store_error) {
            (None, None) => {
                vec![("Why", Some("it has never consented, or was disconnected".into()))]
            }
            (None, why) => vec![("Why", why.clone())],
            (Some(it), _) => {
                let past_error = it.last_error.as_deref().filter(|_| it.state == State::Connected);
                let past_error = past_error.zip(time(it.last_error_at));
                let has_expired =
                    it.state == State::Connected && it.access_expires_at < Some(self.now);
                let renewal = if has_expired { "; the next call renews it" } else { "" };
                vec![
                    ("In this state since", time(it.state_since).or(Some("not known".into()))),
                    ("Why", Some(it.explanation().into())),
                    (
                        "Stored",
                        it.unsaved.then(|| "not yet; a restart would lose the change".into()),
                    ),
                    ("Confirmed by Clover", time(it.confirmed_at).or(Some("not yet".into()))),
                    ("Token expires", time(it.access_expires_at).map(|at| at + renewal)),
                    ("Grant expires", time(it.refresh_expires_at)),
                    (
                        "Error that has passed",
                        past_error.map(|(error, at)| format!("{at}: {error}")),
                    ),
                ]
            }
        };
        if let Some(calls) = &self.calls {
            facts.extend([
                ("Recent calls", Some(recent(calls))),
                ("Last success", time(calls.last_success_at)),
                ("Last failure", time(calls.last_failure_at)),
            ]);
        }
        facts.into_iter().filter_map(|(label, value)| Some((label, value?))).collect()
    }

    /// Returns the link to send the merchant, if it has to connect.
    pub fn link_to_send(&self) -> Option<&str> {
        let has_to = self.merchant.as_ref().map(|it| it.state == State::ConsentRequired);
        self.connect_url.as_deref().filter(|_| has_to.unwrap_or(self.store_error.is_none()))
    }

    /// Says whose view this is.
    pub fn scope(&self) -> String {
        match self.started_at {
            None => "No sidecar runs here, so this shows what the store has, and no calls.".into(),
            Some(at) => format!(
                "This is one replica's view, since it started at {}. Other replicas see other calls, and \
                 the logs have the older ones.",
                exact(at)
            ),
        }
    }
}

/// Returns what to add to a link that is no use to a merchant elsewhere.
pub fn caveat(link: &str) -> &'static str {
    let is_local = link.starts_with("http://localhost:");
    if is_local { " (for a browser elsewhere, set connect.public_url)" } else { "" }
}

/// Says how many of a merchant's latest calls have failed.
pub fn recent(calls: &RecentCalls) -> String {
    match calls.failed {
        0 => format!("{} succeeded", calls.succeeded),
        failed => format!("{failed} of {} failed", failed + calls.succeeded),
    }
}

/// Returns a failed call's method and path.
pub fn request(call: &FailedCall) -> String {
    [&call.method, &call.path].map(|part| part.as_deref().unwrap_or_default()).join(" ")
}

/// Says what became of a failed call.
pub fn result(call: &FailedCall) -> String {
    let answer = match (&call.error, &call.clover_code) {
        (None, None) => format!("Clover answered {}", call.status),
        (None, Some(code)) => format!("Clover answered {} {code}", call.status),
        (Some(error), None) => format!("{} {error}", call.status),
        (Some(error), Some(code)) => format!("{} {code}, {error}", call.status),
    };
    call.cause.iter().fold(answer, |answer, cause| format!("{answer}: {cause}"))
}

/// Says whether a failed write took effect.
pub fn effect(call: &FailedCall) -> Option<&'static str> {
    Some(match call.clover_acted? {
        Acted::No => "Not carried out",
        Acted::Maybe => "Clover may have acted",
        Acted::Yes => "Clover carried it out",
    })
}

/// Returns the rest of what is known of a failed call, as labels and values.
pub fn details(call: &FailedCall) -> impl Iterator<Item = (&'static str, String)> {
    let (sent, queued) = (counted(call.sendings.into(), "time"), call.queued_millis);
    let details = [
        ("Request id", Some(call.id.clone())),
        ("Clover's request id", call.clover_request_id.clone()),
        ("Idempotency-Key", call.idempotency_key.clone()),
        ("Sent", Some(format!("{sent}; it took {} ms, with {queued} ms queued", call.millis))),
    ];
    details.into_iter().filter_map(|(label, value)| Some((label, value?)))
}

/// Returns a time in UTC, as the log has it.
pub fn exact(time: Timestamp) -> String {
    time.strftime("%F %T UTC").to_string()
}

/// Returns a time as people say it, such as `in 12 min` or `3 h ago`.
pub fn relative(time: Option<Timestamp>, now: Timestamp) -> String {
    let Some(seconds) = time.map(|time| time.as_second() - now.as_second()) else {
        return String::new();
    };
    let span = match seconds.abs() {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    };
    if seconds > 0 { format!("in {span}") } else { format!("{span} ago") }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
