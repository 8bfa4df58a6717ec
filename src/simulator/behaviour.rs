//! Everything about the simulated Clover that can change while it runs.
//!
//! Where Clover's behaviour is unknown there is a switch, so that a client can be shown right either way.

use std::time::Duration;

use clap::{ArgAction::Set, Args, Command, FromArgMatches, ValueEnum};
use serde::{Deserialize, Serialize};

use super::webhook;

/// Each field is a flag of `simulate` and a key of `PATCH /_simulator/behaviour`.
#[derive(Args, Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
#[command(next_help_heading = "Behaviour")]
pub struct Behaviour {
    /// How long an access token lasts; its expiration is rounded up to a whole second
    #[arg(long, default_value = "30m", value_parser = span::parse, value_name = "TIME")]
    #[serde(with = "span")]
    pub access_lifetime: Duration,
    /// How long a refresh token lasts
    #[arg(long, default_value = "8760h", value_parser = span::parse, value_name = "TIME")]
    #[serde(with = "span")]
    pub refresh_lifetime: Duration,
    /// How long a spent refresh token can recover its grant
    #[arg(long, default_value = "336h", value_parser = span::parse, value_name = "TIME")]
    #[serde(with = "span")]
    pub recovery_lifetime: Duration,
    /// How long an authorization code lasts
    #[arg(long, default_value = "10m", value_parser = span::parse, value_name = "TIME")]
    #[serde(with = "span")]
    pub code_lifetime: Duration,
    /// Seconds by which the simulator's clock is ahead, or behind if negative
    #[arg(long, default_value_t = 0, allow_negative_numbers = true, value_name = "SECONDS")]
    pub clock_skew: i64,

    /// The least time that a reply takes
    #[arg(long, default_value = "0s", value_parser = span::parse, value_name = "TIME")]
    #[serde(with = "span")]
    pub latency: Duration,
    /// The most that is added at random; the rate limits count a call somewhere inside it
    #[arg(long, default_value = "0s", value_parser = span::parse, value_name = "TIME")]
    #[serde(with = "span")]
    pub jitter: Duration,
    /// How long the customer takes over a REST Pay call
    #[arg(long, default_value = "1s", value_parser = span::parse, value_name = "TIME")]
    #[serde(with = "span")]
    pub rest_pay_duration: Duration,

    /// Enforce the four rate limits
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub limits: bool,
    /// Calls a second for one merchant
    #[arg(long, default_value_t = 16, value_name = "N")]
    pub token_per_second: usize,
    /// Calls at once for one merchant
    #[arg(long, default_value_t = 5, value_name = "N")]
    pub token_concurrent: usize,
    /// Calls a second for the app
    #[arg(long, default_value_t = 50, value_name = "N")]
    pub app_per_second: usize,
    /// Calls at once for the app
    #[arg(long, default_value_t = 10, value_name = "N")]
    pub app_concurrent: usize,
    /// How a second is measured
    #[arg(long, value_enum, default_value_t = Window::Sliding)]
    pub window: Window,
    /// The retry-after of a 429, which a call inside it restarts; 0 sends none
    #[arg(long, default_value_t = 1, value_name = "SECONDS")]
    pub retry_after: u32,
    /// Calls to the token endpoints count against the limits
    #[arg(long, default_value_t = false, action = Set, value_name = "BOOL")]
    pub oauth_counts: bool,
    /// REST Pay calls count against the limits
    #[arg(long, default_value_t = false, action = Set, value_name = "BOOL")]
    pub rest_pay_counts: bool,

    /// An access token goes on working after its pair was refreshed
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub old_access_survives: bool,
    /// An access token goes on working after an uninstall, until it expires
    #[arg(long, default_value_t = false, action = Set, value_name = "BOOL")]
    pub access_survives_uninstall: bool,
    /// A legacy token goes on working after it was migrated
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub legacy_survives: bool,
    /// The app may migrate legacy tokens
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub migration: bool,
    /// Where the legacy token endpoint looks for its fields
    #[arg(long, value_enum, default_value_t = LegacyFields::Both, value_name = "PLACE")]
    pub legacy_fields: LegacyFields,
    /// Access tokens are JWTs that name their merchant, not opaque strings
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub jwt: bool,
    /// Live refresh tokens for one merchant, beyond which the oldest dies
    #[arg(long, default_value_t = 5, value_name = "N")]
    pub refresh_token_cap: usize,
    /// The recovery endpoint exists
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub recovery: bool,
    /// A refused refresh says when recovery would work
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub recovery_header: bool,
    /// A code exchange may carry both the secret and a verifier
    #[arg(long, default_value_t = false, action = Set, value_name = "BOOL")]
    pub secret_with_verifier: bool,
    /// A code from either authorize page works at the token endpoint of the other
    #[arg(long, default_value_t = false, action = Set, value_name = "BOOL")]
    pub codes_interchangeable: bool,
    /// How the PKCE challenge spells the verifier's SHA-256
    #[arg(long, value_enum, default_value_t = ChallengeEncoding::Base64url, value_name = "ENCODING")]
    pub challenge_encoding: ChallengeEncoding,
    /// What an exchange with no_refresh_token=true gives when its proof is a PKCE verifier
    #[arg(long, value_enum, default_value_t = PkceSignIn::Access, value_name = "ANSWER")]
    pub pkce_sign_in: PkceSignIn,
    /// redirect_uri may be plain http://
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub http_redirects: bool,
    /// What follows when the merchant declines
    #[arg(long, value_enum, default_value_t = Decline::Error)]
    pub denial: Decline,

    /// The http:// URL to which installs and uninstalls are posted [default: no webhooks]
    #[arg(long, value_name = "URL")]
    pub webhook_url: Option<String>,
    /// The X-Clover-Auth header of those posts; make one up
    #[arg(long, default_value = "simulated-webhook-auth-0000", value_name = "CODE")]
    pub webhook_auth: String,

    /// Permissions the app lacks: a resource (employees, or merchant for the merchant itself) or a path prefix
    #[arg(long, value_delimiter = ',', value_name = "WHAT")]
    pub denied: Vec<String>,
    /// `current` stands for the token's merchant below /v3/merchants/current too
    #[arg(long, default_value_t = false, action = Set, value_name = "BOOL")]
    pub deep_current: bool,
    /// /employees/current names the token's employee, rather than answering 401
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub current_employee: bool,
    /// Refuse calls that carry no User-Agent
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub require_user_agent: bool,
    /// Compress replies for callers that accept gzip
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub gzip: bool,
    /// Send replies in chunks, with no Content-Length
    #[arg(long, default_value_t = true, action = Set, value_name = "BOOL")]
    pub chunked: bool,
    /// Offer no TLS version above 1.2
    #[arg(long, default_value_t = false, action = Set, value_name = "BOOL")]
    pub tls12_only: bool,
    /// Items in a shop, which is stocked when first called
    #[arg(long, default_value_t = 12, value_name = "N")]
    pub shop_items: u16,
    /// Orders in a shop, one an hour up to the present
    #[arg(long, default_value_t = 25, value_name = "N")]
    pub shop_orders: u16,
    /// Further orders a day, kept up over the last two days, so that yesterday has them in any time zone
    #[arg(long, default_value_t = 0, value_name = "N")]
    pub orders_yesterday: u16,
}

impl Behaviour {
    /// Checks what the fields' types cannot. An error holds the field's name, and what it must be.
    pub(super) fn validate(&self) -> Result<(), (&'static str, String)> {
        if let Some(url) = &self.webhook_url {
            webhook::parse_url(url).map_err(|why| ("webhook_url", why))?;
        }
        webhook::parse_auth(&self.webhook_auth).map(drop).map_err(|why| ("webhook_auth", why))
    }
}

impl Default for Behaviour {
    fn default() -> Self {
        flag_defaults()
    }
}

/// Parses an empty command line, so that each default is written once, on its flag.
pub(super) fn flag_defaults<T: Args + FromArgMatches>() -> T {
    let matches = T::augment_args(Command::new("simulate")).get_matches_from(["simulate"]);
    T::from_arg_matches(&matches).expect("every flag has a default")
}

/// The second over which calls are counted.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Window {
    /// The count restarts every second
    Fixed,
    /// The second before each call
    Sliding,
}

/// Where the legacy token endpoint looks for its fields.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LegacyFields {
    /// In the query, as Clover's example has them
    Query,
    /// In a form body
    Form,
    /// In either
    Both,
}

/// The spelling of a PKCE challenge.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum ChallengeEncoding {
    /// Unpadded base64url, as in RFC 7636
    Base64url,
    /// Lower-case hexadecimal
    Hex,
}

/// What `no_refresh_token=true` does in an exchange with PKCE.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum PkceSignIn {
    /// An access token alone, as with the App Secret
    Access,
    /// A pair, as if the flag were absent
    Pair,
    /// A 401, which spends the code
    Refused,
}

/// What the browser meets when the merchant declines.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Decline {
    /// A callback with error=access_denied and the state
    Error,
    /// A callback with the state alone
    Bare,
    /// A page, and no callback
    Page,
}

/// Durations as people write them: `250ms`, `2s`, `1h 30m`, or a number of seconds.
pub(super) mod span {
    use std::time::Duration;

    use jiff::SignedDuration;
    use serde::{Deserialize, Deserializer, Serializer, de, ser};
    use serde_json::Value;

    /// Short enough that adding it to any clock cannot overflow.
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

    pub fn parse(text: &str) -> Result<Duration, String> {
        let duration = match text.parse::<f64>() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => text.parse::<SignedDuration>().ok().and_then(|signed| signed.try_into().ok()),
        };
        duration.filter(|duration| *duration <= CENTURY).ok_or_else(|| {
            format!("{text:?} is not a time such as 250ms, 2s or 24h, from zero to a century")
        })
    }

    pub fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
        let signed = SignedDuration::try_from(*duration).map_err(ser::Error::custom)?;
        serializer.collect_str(&format_args!("{signed:#}"))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) => parse(&text),
            other => parse(&other.to_string()),
        }
        .map_err(de::Error::custom)
    }
}
