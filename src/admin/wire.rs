//! What the commands and a running sidecar say to each other. [`Status`] is also public JSON.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::custody::commands::{Entry, Exported};
use crate::grant::{SPENT_ELSEWHERE, State};
use crate::merchant::{MerchantId, list_some};

/// The most merchants that a line of [`Status::progress`] names.
const MOST_NAMED: usize = 5;

/// Takes an [`AdminCommand`]. A failure is answered in plain text.
pub const COMMANDS: &str = "/commands";
/// The header that carries a command's [`operator_proof`](crate::config::operator_proof).
pub const PROOF: &str = "clover-sidecar-proof";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AdminCommand {
    /// Answered with [`ConsentLinks`].
    Begin { merchant: Option<MerchantId> },
    /// Answered with the merchant's id.
    Finish { ticket: String, parameters: String },
    /// Answered with [`Imported`](crate::custody::commands::Imported).
    Import { entry: Entry, recover: bool },
    /// Answered with the id and [`State`] of this merchant, or of every one, as the store has them now.
    List { only: Option<MerchantId> },
    /// Answered with an [`ExportReply`].
    Export { merchant: MerchantId, again: bool },
    /// Answered with the [`StoreName`](crate::config::StoreName).
    NameStore,
    /// Answered with the changed settings that need a restart.
    Reload,
    /// Answered with the placeholder.
    Placeholder { merchant: MerchantId, replace: bool },
    /// Answered with nothing.
    Disconnect { merchant: MerchantId, discard: bool },
}

impl AdminCommand {
    /// Whether it leads to a token. An export begins with the list, and so is refused before it makes a file.
    pub fn is_for_operators_only(&self) -> bool {
        matches!(self, Self::List { .. } | Self::Export { .. } | Self::Placeholder { .. })
    }
}

#[derive(Serialize, Deserialize)]
pub struct ConsentLinks {
    pub link: String,
    /// Clover's consent page, for when the callback has to be pasted back.
    pub clover_url: String,
    pub ticket: String,
}

/// A merchant's row, or else why the application is known to have newer tokens.
pub type ExportReply = Result<Exported, String>;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub now: Timestamp,
    pub ready: bool,
    pub app_id: String,
    pub api: String,
    pub store: String,
    pub store_up: bool,
    pub connect_url: String,
    pub redirect_uri: String,
    /// How many refresh tokens this process has recovered that something else had spent.
    pub spent_elsewhere: u64,
    /// Absent with pacing off.
    pub traffic: Option<TrafficStatus>,
    /// Absent unless the sidecar is in drop-in mode.
    pub drop_in: Option<DropInStatus>,
    /// Those in most need of attention first.
    pub merchants: Vec<Merchant>,
}

/// How far a team has come in moving its merchants in, or back.
#[derive(Serialize, Deserialize)]
pub struct DropInStatus {
    /// `proxy.take_over`, in a few words.
    pub take_over: String,
    /// How many merchants' grants the sidecar keeps.
    pub kept: usize,
    /// How many of those are not in `proxy.take_over`, and go back at the application's next refresh.
    pub leaving: usize,
    /// The merchants that `proxy.take_over` lists and that are not kept. A mistyped id stays here.
    pub awaited: Vec<MerchantId>,
    pub handed_back: usize,
    /// How many grants `export` has taken out. Nothing shows whether the application has them yet.
    pub exported: usize,
    /// How many calls have passed through this process with the application's own tokens.
    pub calls_passed_through: u64,
    pub token_requests_passed_through: u64,
    pub last_passed_through_at: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
pub struct TrafficStatus {
    pub last_second: u32,
    pub per_second_limit: u32,
    pub in_flight: u32,
    pub concurrent_limit: u32,
    pub queued: u32,
    pub queue_limit: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Merchant {
    pub id: MerchantId,
    pub state: State,
    pub connected_at: Option<Timestamp>,
    pub refreshed_at: Option<Timestamp>,
    pub access_expires_at: Option<Timestamp>,
    pub refresh_expires_at: Option<Timestamp>,
    pub last_error: Option<String>,
    pub last_error_at: Option<Timestamp>,
    /// Its latest state is only in memory.
    pub unsaved: bool,
    /// It is `exported` because the application has been given its real tokens.
    pub handed_back: bool,
}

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
