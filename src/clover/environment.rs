//! Clover's environments, and the host names of each.

use schemars::JsonSchema;
use serde::Serialize;
use strum::{Display, EnumString, VariantArray};

/// One of Clover's separate worlds. A token works only where it was issued.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema, Display, EnumString, VariantArray,
)]
#[serde(rename_all = "lowercase")]
pub enum Environment {
    #[strum(to_string = "sandbox")]
    Sandbox,
    #[strum(to_string = "na", serialize = "us", serialize = "usa")]
    #[strum(serialize = "canada", serialize = "northamerica")]
    Na,
    #[strum(to_string = "eu", serialize = "europe", serialize = "uk")]
    Eu,
    #[strum(to_string = "la", serialize = "latam", serialize = "latinamerica")]
    La,
    #[strum(to_string = "ap", serialize = "apac", serialize = "asiapacific")]
    Ap,
}

impl Environment {
    /// The REST API and the token endpoints.
    pub fn api_host(self) -> &'static str {
        match self {
            Self::Sandbox => "apisandbox.dev.clover.com",
            Self::Na => "api.clover.com",
            Self::Eu => "api.eu.clover.com",
            Self::La => "api.la.clover.com",
            Self::Ap => "api.ap.clover.com",
        }
    }

    /// Where a merchant's browser goes to consent.
    pub fn authorize_host(self) -> &'static str {
        match self {
            Self::Sandbox => "sandbox.dev.clover.com",
            Self::Na => "www.clover.com",
            Self::Eu => "www.eu.clover.com",
            Self::La => "www.la.clover.com",
            Self::Ap => "www.ap.clover.com",
        }
    }

    /// Clover documents one only for the sandbox and North America.
    pub fn ecommerce_host(self) -> Option<&'static str> {
        match self {
            Self::Sandbox => Some("scl-sandbox.dev.clover.com"),
            Self::Na => Some("scl.clover.com"),
            Self::Eu | Self::La | Self::Ap => None,
        }
    }

    pub fn tokenization_host(self) -> Option<&'static str> {
        match self {
            Self::Sandbox => Some("token-sandbox.dev.clover.com"),
            Self::Na => Some("token.clover.com"),
            Self::Eu | Self::La | Self::Ap => None,
        }
    }
}
