//! What we know of Clover's wire: how to reach it, its routes, its token endpoints and its 429s.

mod dial;
mod limit;
mod oauth;
mod pair;
mod route;

pub use self::dial::{Dialer, Unreachable};
pub use self::limit::{Gate, Limit, Throttled, Turn};
pub use self::oauth::{Failure, Oauth, Proof};
pub use self::pair::Pair;
pub use self::route::{Credential, Host, Route};

/// Clover refuses a call that has no `User-Agent`.
pub const USER_AGENT: &str = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
