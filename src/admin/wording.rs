//! Puts a status into words, for the `status` command and the status pages alike.

use jiff::Timestamp;

use super::wire::{Merchant, Status};
use crate::grant::SPENT_ELSEWHERE;
use crate::merchant::list_some;

/// The most merchants that a line of [`Status::progress`] names.
const MOST_NAMED: usize = 5;

impl Merchant {
    /// Returns the state's name, which for a grant that was handed back says so.
    pub fn state_name(&self) -> &'static str {
        if self.handed_back { "handed back" } else { self.state.name() }
    }
}

impl Status {
    /// Says that something else spends this store's tokens, if that has been seen.
    pub fn warning(&self) -> Option<String> {
        let tokens = counted(self.spent_elsewhere, "refresh token");
        (self.spent_elsewhere > 0).then(|| format!("Recovered {tokens} that {SPENT_ELSEWHERE}."))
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
            at => format!(", the last {}", self.relative(at)),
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

    /// A time as people say it, such as `in 12 min` or `3 h ago`.
    pub fn relative(&self, time: Option<Timestamp>) -> String {
        let Some(seconds) = time.map(|time| time.as_second() - self.now.as_second()) else {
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
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
