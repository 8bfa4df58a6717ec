//! Whose call it is, and the path and query that Clover gets.

use std::ops::Range;
use std::sync::Arc;

use http::request::Parts;
use http::{Uri, header};

use super::error::Error;
use super::headers;
use crate::clover::{Credential, Route};
use crate::config::Settings;
use crate::grant::{Grants, SoleMerchant, TokenError};
use crate::merchant::MerchantId;

const CURRENT: &str = "current";
const TOKEN_PARAMETER: &str = "access_token";

/// The merchant that the call names, or else the one that it can only mean. `id_range` is where the
/// path names one. Only a call that carries the App Secret can be nobody's.
pub async fn merchant(
    head: &Parts,
    route: &Route,
    id_range: Option<Range<usize>>,
    grants: &Arc<Grants>,
    settings: &Settings,
) -> Result<Option<MerchantId>, Error> {
    if route.credential == Credential::AppSecret && id_range.is_none() {
        return Ok(None);
    }
    if let Some(merchant) = named(head, id_range)?.or(settings.config.merchants.default) {
        return Ok(Some(merchant));
    }
    match Box::pin(grants.sole_merchant()).await? {
        SoleMerchant::One(merchant) => Ok(Some(merchant)),
        SoleMerchant::Nobody => Err(TokenError::NotConnected.into()),
        SoleMerchant::Several => Err(Error::MerchantRequired),
    }
}

/// Refuses `/v3/merchants//items`. A doubled slash before a real id is left to the path guard.
pub fn refuse_empty_id(path: &str, id_range: Option<&Range<usize>>) -> Result<(), Error> {
    let Some(empty) = id_range.filter(|range| range.start == range.end) else { return Ok(()) };
    let next = path[empty.end..].split('/').nth(1).unwrap_or_default();
    let is_id_next = next == CURRENT || MerchantId::has_usual_shape(next);
    if is_id_next { Ok(()) } else { Err(empty_name("the path")) }
}

/// The caller's target, byte for byte, but for the host, `current` and `access_token`.
pub fn for_clover(uri: &Uri, merchant: Option<(Range<usize>, MerchantId)>) -> Result<Uri, Error> {
    let is_token = |pair: &&str| is_named(pair, TOKEN_PARAMETER);
    let renamed = merchant.filter(|(id_range, id)| &uri.path()[id_range.clone()] != id.as_str());
    if renamed.is_none()
        && uri.authority().is_none()
        && !parameters(uri).any(|pair| is_token(&pair))
    {
        return Ok(uri.clone());
    }
    let mut target = uri.path().to_owned();
    if let Some((id_range, id)) = renamed {
        target.replace_range(id_range, id.as_str());
    }
    for (index, pair) in parameters(uri).filter(|pair| !is_token(pair)).enumerate() {
        target.push(if index == 0 { '?' } else { '&' });
        target.push_str(pair);
    }
    Uri::try_from(target)
        .map_err(|error| Error::BadRequest(format!("the URL is not valid: {error}").into()))
}

/// The query's `name=value` pairs, still encoded.
pub fn parameters(uri: &Uri) -> impl Iterator<Item = &str> {
    uri.query().into_iter().flat_map(|query| query.split('&'))
}

/// Whether any server could take the pair's name for `name`.
pub fn is_named(pair: &str, name: &str) -> bool {
    let given = pair.split('=').next().unwrap_or_default();
    form_urlencoded::parse(given.as_bytes()).any(|(given, _)| given.eq_ignore_ascii_case(name))
}

/// Every place that names a merchant must name the same one.
fn named(head: &Parts, id_range: Option<Range<usize>>) -> Result<Option<MerchantId>, Error> {
    let mut found = None;
    let mut name = |id: &str, source: &str| {
        if id.eq_ignore_ascii_case(CURRENT) {
            return Ok(());
        }
        // An unset variable in the application must not charge the default merchant.
        if id.is_empty() {
            return Err(empty_name(source));
        }
        let id = id.parse().map_err(|why| Error::BadRequest(format!("{source}: {why}").into()))?;
        match found.replace(id) {
            Some(other) if other != id => Err(Error::MerchantConflict(other, id)),
            _ => Ok(()),
        }
    };
    if let Some(id_range) = id_range {
        name(&head.uri.path()[id_range], "the path")?;
    }
    for (header, value) in &head.headers {
        let text = || String::from_utf8_lossy(value.as_bytes());
        if header == headers::MERCHANT {
            name(&text(), "X-Clover-Merchant-Id")?;
        } else if header == header::AUTHORIZATION || header == headers::API_KEY {
            let text = text();
            if let Some(id) = placeholder(headers::credentials(value, "Bearer").unwrap_or(&text)) {
                name(id, "the token")?;
            }
        }
    }
    for pair in parameters(&head.uri).filter(|pair| is_named(pair, TOKEN_PARAMETER)) {
        for (_, token) in form_urlencoded::parse(pair.as_bytes()) {
            if let Some(id) = placeholder(&token) {
                name(id, "the token")?;
            }
        }
    }
    Ok(found)
}

/// The id in `merchant:<ID>`. Any other token means nothing.
fn placeholder(token: &str) -> Option<&str> {
    let (word, id) = token.split_once(':')?;
    word.eq_ignore_ascii_case("merchant").then(|| id.trim())
}

fn empty_name(source: &str) -> Error {
    Error::BadRequest(format!("{source}: the merchant's id is empty").into())
}
