//! Which host, credential and merchant each of Clover's paths takes.
//!
//! # Adding a route
//!
//! 1. Add a row to [`TABLE`], above any row that would match first. Its name becomes a metric label.
//!    A path that hands out credentials must be `Refused`, or it is forwarded like any unknown path.
//! 2. Serve the route in `src/simulator/`, from Clover's documentation and not from the row.
//! 3. Add a case to `tests/it/routes.rs`, and see that the table in `docs/using.md` is still true.

use std::ops::Range;

use http::Method;

use crate::merchant::MerchantId;

/// The methods that Clover's APIs use, and so the only ones that are forwarded.
pub const METHODS: [Method; 7] = {
    use Method as M;
    [M::GET, M::HEAD, M::OPTIONS, M::POST, M::PUT, M::PATCH, M::DELETE]
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumCount)]
pub enum Host {
    Api,
    Ecommerce,
    Tokenization,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credential {
    /// The merchant's access token.
    Bearer,
    /// The same, unless the merchant has a static Ecommerce key.
    EcommerceBearer,
    /// The merchant's PAKMS key, in an `apikey` header.
    ApiKey,
    /// The App Secret, as a bearer.
    AppSecret,
    /// The path deals in credentials, and is never forwarded.
    Refused,
    /// The path is the sidecar's own.
    Local,
}

#[derive(Debug)]
pub struct Route {
    /// The label in metrics and traces.
    pub name: &'static str,
    /// `{app}` is our own app id, `{merchant}` and `*` are one segment, and `**` is any number.
    /// `{id}` is a merchant too, where a word could stand in its place.
    pattern: &'static [&'static str],
    post_only: bool,
    pub host: Host,
    pub credential: Credential,
    /// Clover needs the merchant in `X-Clover-Merchant-Id`.
    pub needs_merchant_header: bool,
    /// The call stays open while a customer acts on a device.
    pub waits_for_customer: bool,
}

/// The first match wins, and the commonest is on top.
#[rustfmt::skip]
static TABLE: &[Route] = {
    use Credential::*;
    use Host::*;
    &[
        row("platform",      &["v3", "merchants", "{merchant}", "**"],                      Api,          Bearer),
        row(Route::NONE,     &["oauth", "**"],                                              Api,          Refused),
        row(Route::NONE,     &["v3", "access_tokens", "**"],                                Api,          Refused),
        row(Route::SIDECAR,  &["_sidecar", "v1", "merchants", "{merchant}", "**"],          Api,          Local),
        row(Route::SIDECAR,  &["_sidecar", "v1", "**"],                                     Api,          Local),
        row(Route::NONE,     &["_sidecar", "**"],                                           Api,          Local),
        row("notifications", &["v3", "apps", "{app}", "merchants", "{merchant}", "notifications"], Api,   AppSecret).post(),
        row("notifications", &["v3", "apps", "{app}", "devices", "*", "notifications"],     Api,          AppSecret).post(),
        row("billing",       &["v3", "apps", "*", "merchants", "{merchant}", "**"],         Api,          Bearer),
        row("checkout",      &["invoicingcheckoutservice", "**"],                           Api,          EcommerceBearer).merchant_header(),
        row("checkout",      &["recurring", "**"],                                          Api,          EcommerceBearer).merchant_header(),
        row("rest_pay",      &["connect", "v1", "**"],                                      Api,          Bearer).customer(),
        row("tokenization",  &["v1", "tokens"],                                             Tokenization, ApiKey).post(),
        row("ecommerce",     &["v1", "merchants", "{merchant}", "**"],                      Ecommerce,    EcommerceBearer),
        row("ecommerce",     &["v1", "**"],                                                 Ecommerce,    EcommerceBearer),
        row("ecommerce",     &["pakms", "**"],                                              Ecommerce,    EcommerceBearer),
        // Endpoints that this table does not know yet, with and without a merchant in the path.
        row("platform",      &["*", "merchants", "{id}", "**"],                             Api,          Bearer),
        row("platform",      &["*", "merchant", "{id}", "**"],                              Api,          Bearer),
    ]
};

/// The segments by which the platform API's paths name money.
const MONEY: [&str; 7] =
    ["payments", "pay", "voids", "refunds", "credits", "authorizations", "metereds"];

static ANY_OTHER: Route = row("platform", &["**"], Host::Api, Credential::Bearer);

const fn row(
    name: &'static str,
    pattern: &'static [&'static str],
    host: Host,
    credential: Credential,
) -> Route {
    let (post_only, needs_merchant_header, waits_for_customer) = (false, false, false);
    Route { name, pattern, post_only, host, credential, needs_merchant_header, waits_for_customer }
}

impl Route {
    /// The name for a call that is refused before it has a route, or by it.
    pub const NONE: &str = "none";

    /// The name for a request that drop-in mode answers itself.
    pub const OAUTH: &str = "oauth";

    /// The name for a request to the sidecar's own routes.
    pub const SIDECAR: &str = "sidecar";

    /// The route of a path that has only one reading, and where in it the merchant is named.
    pub fn find(
        method: &Method,
        path: &str,
        app_id: &str,
    ) -> (&'static Self, Option<Range<usize>>) {
        TABLE
            .iter()
            .filter(|route| !route.post_only || method == Method::POST)
            .find_map(|route| Some((route, route.matches(path, app_id)?)))
            .unwrap_or((&ANY_OTHER, None))
    }

    /// Whether the table knows what the path is for.
    pub fn is_known(&self) -> bool {
        !self.pattern[0].starts_with('*')
    }

    /// Whether the route is one of the payment APIs: Ecommerce, tokenization, checkout or REST Pay.
    fn is_for_payments(&self) -> bool {
        matches!(self.credential, Credential::EcommerceBearer | Credential::ApiKey)
            || self.waits_for_customer
    }

    /// Whether a write to `path` may move money, or record that it has moved.
    pub fn moves_money(&self, path: &str) -> bool {
        let is_money = |segment: &str| MONEY.iter().any(|word| segment.eq_ignore_ascii_case(word));
        self.is_for_payments() || path.split('/').any(is_money)
    }

    /// Such as `/v3/merchants/{merchant}/**`.
    pub fn template(&self) -> String {
        format!("/{}", self.pattern.join("/"))
    }

    /// Every route's name, some more than once.
    pub fn names() -> impl Iterator<Item = &'static str> {
        TABLE.iter().map(|route| route.name).chain([Self::OAUTH])
    }

    /// Clover may ignore case, so matching does too, except where a match earns the App Secret.
    fn matches(&self, path: &str, app_id: &str) -> Option<Option<Range<usize>>> {
        let is_exact = self.credential == Credential::AppSecret;
        let (mut rest, mut merchant) = (path, None);
        for &wanted in self.pattern {
            if wanted == "**" {
                return Some(merchant);
            }
            rest = rest.strip_prefix('/')?;
            let start = path.len() - rest.len();
            let segment = &rest[..rest.bytes().position(|b| b == b'/').unwrap_or(rest.len())];
            rest = &rest[segment.len()..];
            let fits = match wanted {
                "{merchant}" => {
                    merchant = Some(start..start + segment.len());
                    true
                }
                "{id}" => {
                    merchant = Some(start..start + segment.len());
                    segment.is_empty()
                        || segment.eq_ignore_ascii_case("current")
                        || MerchantId::has_usual_shape(segment)
                }
                "{app}" => segment == app_id,
                "*" if is_exact => segment.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-'),
                "*" => true,
                _ if is_exact => segment == wanted,
                // Some servers route `name.json` as `name`.
                _ if self.credential == Credential::Refused => segment
                    .split(['.', '%'])
                    .next()
                    .is_some_and(|stem| stem.eq_ignore_ascii_case(wanted)),
                _ => segment.eq_ignore_ascii_case(wanted),
            };
            if !fits {
                return None;
            }
        }
        matches!(rest, "" | "/").then_some(merchant)
    }

    const fn post(self) -> Self {
        Self { post_only: true, ..self }
    }

    const fn merchant_header(self) -> Self {
        Self { needs_merchant_header: true, ..self }
    }

    const fn customer(self) -> Self {
        Self { waits_for_customer: true, ..self }
    }
}
