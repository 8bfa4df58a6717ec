//! What we know of Clover, as plain data: its hosts, routes, rate limits and token replies.
//!
//! Nothing here does I/O or reads a setting.
//!
//! # What Clover documents
//!
//! The sources are pages under `https://docs.clover.com/dev/docs/`. `docs/clover.md` lists what is
//! only reported, or unknown.
//!
//! - `use-oauth` and `ecommerce-api-tutorials` give the hosts of `sandbox`, `na`, `eu` and `la`,
//!   and the Ecommerce hosts of the first two.
//! - `oauth-intro`, `high-trust-app-auth-flow` and `oauth-flow-for-low-trust-apps-pkce` describe
//!   the code flow with a secret, and PKCE with SHA-256. The implicit flow is being retired.
//! - `using-cors` says that `redirect_uri` must be the Site URL or below it.
//! - `merchant-dashboard-left-navigation-oauth-flow` says that a launch arrives with `merchant_id`
//!   and no code.
//! - `generate-expiring-tokens-using-v2-oauth-flow` and `merchant-interaction` say that a launch
//!   goes to the Site URL plus the Alternate Launch Path, with an `employee_id`.
//! - `refresh-access-tokens` says that a refresh token works once, that a merchant's live ones are
//!   capped, and that lifetimes vary.
//! - `legacy-token-migration-flow` says that a legacy token is traded for a code at `migrate_v2`.
//! - `401-unauthorized` says that a 401 can also mean a missing permission, the wrong merchant or
//!   the wrong environment. After a change of permissions, the merchant must uninstall the app and
//!   install it again.
//! - `webhooks` says that webhooks go to the app, and announce an uninstall.
//! - `app-notifications` says that notifications take the App Secret.
//! - `applying-filters` shows filters that repeat, with raw `<` and `>`.
//! - `status-code-and-error-reference` says that REST Pay uses status 209, and that a call which
//!   got its 500 must not be repeated.
//! - `api-usage-rate-limits` gives the four rate limits and their headers. A call that arrives
//!   inside `retry-after` lengthens the wait.

mod authorize;
mod environment;
mod limit;
mod pair;
mod route;

pub use self::authorize::{AuthorizeRequest, ResponseType};
pub use self::environment::Environment;
pub use self::limit::{Budget, Limit, Quota, Throttled};
pub use self::pair::{Pair, merchant_named_by};
pub use self::route::{Credential, Host, METHODS, Route};

/// Clover refuses a call that has no `User-Agent`.
pub const USER_AGENT: &str = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
