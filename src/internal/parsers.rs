//! What the fuzz targets in `tests/fuzz` call.

pub use crate::api::oauth::request::TokenRequest;
pub use crate::cli::import::rows;
pub use crate::clover::{Credential, Host, Pair, Route};
pub use crate::config::egress::is_exempt;
pub use crate::config::{AllowRule, EgressProxy, Seed, StoreUrl};
pub use crate::connect::cookies::CookieJar;
pub use crate::proxy::path::check;
pub use crate::proxy::scrub::Scrubber;
pub use crate::seal::Keyring;
pub use crate::server::framing::Framing;
pub use crate::text::decode;
