//! What the commands and a running sidecar say to each other. [`Status`] and [`MerchantStatus`] are also public
//! JSON.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::consent::Trouble;
use crate::custody::commands::{Entry, Exported};
use crate::grant::{Reason, State};
use crate::merchant::MerchantId;
use crate::telemetry::{FailedCall, RecentCalls};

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
    /// What seems to keep merchants from connecting through this replica.
    pub consent_troubles: Vec<Trouble>,
    /// The merchants with a write in the last hour that failed, and that Clover may have carried out.
    pub unknown_outcomes: Vec<MerchantId>,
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
    pub state_since: Option<Timestamp>,
    pub reason: Option<Reason>,
    /// When Clover last issued a pair, or accepted the token on a call through this replica.
    pub confirmed_at: Option<Timestamp>,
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
    pub calls: Option<RecentCalls>,
}

/// All that one replica knows of one merchant.
#[derive(Serialize, Deserialize)]
pub struct MerchantStatus {
    pub id: MerchantId,
    pub now: Timestamp,
    /// When the replica started, and so began to see calls. It is absent if no sidecar runs.
    pub started_at: Option<Timestamp>,
    /// It is absent if the merchant is not connected, or if `store_error` keeps that from being known.
    pub merchant: Option<Merchant>,
    pub store_error: Option<String>,
    /// The link to send the merchant. It is absent in drop-in mode, where the application has its own.
    pub connect_url: Option<String>,
    pub calls: Option<RecentCalls>,
    /// The writes come first, and then the reads, each with the latest first.
    pub failed_calls: Vec<FailedCall>,
}
