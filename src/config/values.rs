//! The kinds of single value that a setting can have, each parsed from text.

use std::borrow::Cow;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use jiff::SignedDuration;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Serialize;
use strum::{Display, EnumString, VariantArray};

use super::read::{Paths, Setting};
use crate::clover::Environment;
use crate::merchant::MerchantId;
use crate::util::is_loopback;

/// What a setting that counts something can be.
pub const COUNTS: RangeInclusive<u32> = 1..=1_000_000;

/// Makes a type a [`Setting`], given its parser.
macro_rules! scalar {
    ($type:ty, |$text:ident| $parse:expr) => {
        impl Setting for $type {
            fn parse($text: &str) -> Result<Self, String> {
                $parse
            }
        }
    };
}
pub(super) use scalar;

/// Shows a type, in `check` and in the JSON Schema, as the text that it displays as.
macro_rules! shown_as_text {
    ($($type:ty),*) => {$(
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({"type": "string"})
            }
        }
    )*};
}
pub(super) use shown_as_text;

/// Makes settings of enums. Case, spaces and punctuation in the input do not count.
macro_rules! choices {
    ($($type:ty),*) => {$(
        scalar!($type, |text| {
            let word = text.to_lowercase().replace([' ', '-', '_', '.'], "");
            word.parse().map_err(|_| {
                let words: Vec<_> = Self::VARIANTS.iter().map(Self::to_string).collect();
                format!("expected one of {}", words.join(", "))
            })
        });
    )*};
}

choices!(Environment, Flow, StoreKind, Level, LogFormat);

/// How a merchant's consent becomes a pair of tokens.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema, Display, EnumString, VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Flow {
    Auto,
    Code,
    Pkce,
    Implicit,
}

/// Where grants are kept.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema, Display, EnumString, VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum StoreKind {
    Memory,
    File,
    #[strum(to_string = "kubernetes", serialize = "k8s")]
    Kubernetes,
    Redis,
    #[strum(to_string = "postgres", serialize = "postgresql")]
    Postgres,
}

/// The least severe log lines to write.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema, Display, EnumString, VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Level {
    Error,
    #[strum(to_string = "warn", serialize = "warning")]
    Warn,
    Info,
    Debug,
    Trace,
}

/// How log lines look.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema, Display, EnumString, VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum LogFormat {
    Auto,
    Json,
    #[strum(to_string = "text", serialize = "pretty")]
    Text,
}

scalar!(String, |text| Ok(text.into()));

scalar!(bool, |text| match text.to_lowercase().as_str() {
    "true" | "yes" | "on" | "1" => Ok(true),
    "false" | "no" | "off" | "0" => Ok(false),
    _ => Err("expected true or false".into()),
});

scalar!(u32, |text| match text.parse() {
    Ok(count) if COUNTS.contains(&count) => Ok(count),
    _ => Err(format!("expected a whole number from {} to {}", COUNTS.start(), COUNTS.end())),
});

impl Setting for PathBuf {
    fn parse(text: &str) -> Result<Self, String> {
        if text.is_empty() { Err("expected a path".into()) } else { Ok(text.into()) }
    }

    fn visit_paths(&mut self, _: Paths, visit: &mut impl FnMut(&mut PathBuf)) {
        visit(self);
    }
}

scalar!(MerchantId, |text| text.parse().map_err(|error| format!("{error}")));

impl JsonSchema for MerchantId {
    fn schema_name() -> Cow<'static, str> {
        "MerchantId".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "number"]})
    }
}

/// A length of time, such as `30s` or `1m 30s`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Period(pub Duration);

scalar!(Period, |text| {
    const DAY: Duration = Duration::from_secs(24 * 60 * 60);
    let text = if text == "0" { "0s" } else { text };
    let parsed = text.parse::<SignedDuration>().ok().and_then(|span| span.try_into().ok());
    let period = parsed.filter(|period| *period <= DAY).map(Self);
    period.ok_or_else(|| "expected a time with its unit, such as 30s or 500ms, up to 24h".into())
});

impl std::str::FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text)
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", SignedDuration::try_from(self.0).unwrap_or_default())
    }
}

/// Where a listener listens.
#[derive(Clone, Debug, PartialEq)]
pub enum Listen {
    /// `127.0.0.1` stands for loopback, and brings `::1` with it.
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Listen {
    /// Whether a URL with this host and port leads here.
    pub fn is_named_by(&self, host: &str, port: u16) -> bool {
        matches!(self, Self::Tcp(us) if us.port() == port && (is_loopback(host) || us.ip().to_string() == host))
    }

    /// Whether only this machine, or this pod, can connect.
    pub fn is_local(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().is_loopback(),
            Self::Unix(_) => true,
        }
    }
}

impl Setting for Listen {
    fn parse(text: &str) -> Result<Self, String> {
        match text.strip_prefix("unix:") {
            Some(path) => PathBuf::parse(path).map(Self::Unix),
            None => SocketAddr::parse(text).map(Self::Tcp),
        }
    }

    fn visit_paths(&mut self, _: Paths, visit: &mut impl FnMut(&mut PathBuf)) {
        if let Self::Unix(path) = self {
            visit(path);
        }
    }
}

impl std::str::FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text)
    }
}

scalar!(SocketAddr, |text| {
    let address = match text.strip_prefix("localhost:").unwrap_or(text).parse() {
        Ok(port) => Ok((Ipv4Addr::LOCALHOST, port).into()),
        Err(_) => text.parse(),
    };
    address.map_err(|_| "expected an address and port, such as 127.0.0.1:4380".into())
});

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

shown_as_text!(Period, Listen);
