//! Works out which merchant a call is for.
//!
//! Ordinarily the application is trusted, and only has to name a merchant. In drop-in mode the
//! application keeps its own users apart by relying on a wrong token being refused. So in that mode
//! a call gets a merchant's token only if it carries the merchant's placeholder, or an alias of it.

use std::ops::Range;

use http::request::Parts;

use super::caller::Caller;
use super::error::Error;
use super::tokens::tokens;
use super::{guard, headers, target};
use crate::clover::{Credential, Route, merchant_named_by};
use crate::config::Settings;
use crate::custody::Custody;
use crate::merchant::MerchantId;
use crate::secret::Placeholder;

/// Identifies the caller from the call's path, headers and tokens. `id_range` is where the path has
/// a merchant's id.
///
/// Outside drop-in mode, a call that names no merchant is for the one that the settings name. Who is
/// connected never decides, because that changes while the application goes on sending the same call.
pub async fn identify(
    head: &Parts,
    route: &Route,
    id_range: Option<Range<usize>>,
    custody: &Custody,
    settings: &Settings,
) -> Result<Caller, Error> {
    if route.credential == Credential::AppSecret && guard::brings_own_secret(head, settings) {
        return Ok(Caller::Foreign(None));
    }
    if route.credential == Credential::AppSecret && id_range.is_none() {
        return Ok(Caller::App);
    }
    let mut named = NamedMerchant::default();
    if let Some(range) = id_range {
        named.add(&head.uri.path()[range], "the path")?;
    }
    for value in head.headers.get_all(headers::MERCHANT) {
        named.add(&String::from_utf8_lossy(value.as_bytes()), "X-Clover-Merchant-Id")?;
    }
    if settings.policy.is_drop_in() {
        return by_placeholder(head, route, named, custody, settings).await;
    }
    for token in tokens(head) {
        if let Some((word, id)) = token.split_once(':')
            && word.eq_ignore_ascii_case("merchant")
        {
            if id.contains(':') {
                let why = "the token is a placeholder, which works only with proxy.drop_in";
                return Err(Error::BadRequest(why.into()));
            }
            named.add(id.trim(), "the token")?;
        } else if let Some(owner) = merchant_named_by(&token)
            .or_else(|| custody.owner_of(&token))
            .or_else(|| settings.owner_of(&token))
        {
            // The sidecar replaces a real token just as it does a dummy one. The token still names
            // its merchant, so that the call never leaves with another merchant's token.
            named.add_id(owner)?;
        }
    }
    named.0.or(settings.default_merchant).map(Caller::Merchant).ok_or(Error::MerchantRequired)
}

/// Returns the merchant that a refused call claims to be for, so that its failure can be found.
pub fn claimed(
    head: &Parts,
    id_range: Option<Range<usize>>,
    settings: &Settings,
) -> Option<MerchantId> {
    let in_path = id_range.map(|range| &head.uri.path()[range]);
    let in_header = head.headers.get(headers::MERCHANT).and_then(|id| id.to_str().ok());
    let in_token = |it: &str| Placeholder::merchant_in(it)?.parse().ok();
    let named = in_path.into_iter().chain(in_header).filter(|id| *id != target::CURRENT);
    let named = named.filter_map(|id| id.parse().ok());
    let by_token = tokens(head).filter_map(|it| in_token(&it).or_else(|| merchant_named_by(&it)));
    named.chain(by_token).next().or(settings.default_merchant)
}

/// Identifies the caller in drop-in mode, where a call needs a placeholder, an alias of one, or a
/// token of its own. Only a notification may just name its merchant.
async fn by_placeholder(
    head: &Parts,
    route: &Route,
    mut named: NamedMerchant,
    custody: &Custody,
    settings: &Settings,
) -> Result<Caller, Error> {
    let (mut proven, mut has_foreign_token) = (None, false);
    for token in tokens(head) {
        let merchant = match custody.merchant_of_placeholder(&token).await? {
            None => merchant_of_alias(&token, custody).await?,
            merchant => merchant,
        };
        match merchant {
            Some(merchant) => {
                proven = Some(merchant);
                named.add_id(merchant)?;
            }
            None => has_foreign_token = has_foreign_token || !token.is_empty(),
        }
    }

    let is_notification = route.credential == Credential::AppSecret;
    if let Some(merchant) = proven.or(named.0.filter(|_| is_notification)) {
        return Ok(Caller::Merchant(merchant));
    }
    if !has_foreign_token || is_notification || route.credential == Credential::Local {
        return Err(unauthorized("the call needs the merchant's placeholder as its bearer token"));
    }
    // The caller key must not be the call's token, because that token is forwarded to Clover.
    if guard::is_key_among_tokens(head, settings) {
        return Err(unauthorized("the caller key is no token; send the merchant's placeholder"));
    }
    Ok(Caller::Foreign(named.0))
}

/// Returns the merchant for whom `token` is an alias. An alias is a real token that the application
/// has handed to the sidecar, and that stands for the merchant's placeholder.
async fn merchant_of_alias(token: &str, custody: &Custody) -> Result<Option<MerchantId>, Error> {
    let grants = &custody.world.grants;
    // Aliases are not known until the store is loaded, and one that was forwarded as a foreign
    // token would get a 401 from Clover. An access token is never an alias, so a token that can be
    // recognised as one need not wait.
    if !grants.is_loaded() && !token.is_empty() && merchant_named_by(token).is_none() {
        Box::pin(grants.check_loaded()).await?;
    }
    Ok(custody.merchant_of_alias(token))
}

fn unauthorized(why: &'static str) -> Error {
    Error::Unauthorized(why.into())
}

/// The merchant that a call has named so far. Every part of the call that names a merchant must
/// name the same one.
#[derive(Default)]
struct NamedMerchant(Option<MerchantId>);

impl NamedMerchant {
    /// Adds an id that was found in `source`, which errors quote. The id `current` names nobody.
    fn add(&mut self, id: &str, source: &str) -> Result<(), Error> {
        if id.eq_ignore_ascii_case(target::CURRENT) {
            return Ok(());
        }
        // An empty id is an error, so that an unset variable in the application cannot send a
        // charge to the default merchant.
        if id.is_empty() {
            return Err(target::empty_name(source));
        }
        let id = id.parse().map_err(|why| Error::BadRequest(format!("{source}: {why}").into()))?;
        self.add_id(id)
    }

    fn add_id(&mut self, id: MerchantId) -> Result<(), Error> {
        match self.0.replace(id) {
            Some(other) if other != id => Err(Error::MerchantConflict(other, id)),
            _ => Ok(()),
        }
    }
}
