//! Reads a call's path and query, and rewrites them for Clover.

use std::ops::Range;

use http::Uri;

use super::caller::Caller;
use super::error::Error;
use crate::merchant::MerchantId;

/// The word that a call may use in place of a merchant's id, to leave the id to the sidecar.
pub const CURRENT: &str = "current";
/// The query parameter in which a call may carry a token.
pub const TOKEN_PARAMETER: &str = "access_token";

/// Refuses a path whose merchant id is empty, such as `/v3/merchants//items`. A doubled slash
/// before a real id is left to the path guard.
pub fn refuse_empty_id(path: &str, id_range: Option<&Range<usize>>) -> Result<(), Error> {
    let Some(empty) = id_range.filter(|range| range.start == range.end) else { return Ok(()) };
    let next = path[empty.end..].split('/').nth(1).unwrap_or_default();
    let is_id_next = next == CURRENT || MerchantId::has_usual_shape(next);
    if is_id_next { Ok(()) } else { Err(empty_name("the path")) }
}

/// Returns the path and query to send to Clover. Unless the caller is foreign, the merchant's id is
/// written at `id_range` in the path, and `access_token` is removed. Every other byte is kept.
pub fn for_clover(uri: &Uri, id_range: Option<Range<usize>>, caller: Caller) -> Result<Uri, Error> {
    let is_token = |pair: &str| !caller.is_foreign() && is_named(pair, TOKEN_PARAMETER);
    let merchant = id_range.zip(caller.merchant()).filter(|_| !caller.is_foreign());
    let renamed = merchant.filter(|(id_range, id)| &uri.path()[id_range.clone()] != id.as_str());
    if renamed.is_none() && uri.authority().is_none() && !parameters(uri).any(is_token) {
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

/// Returns the query's `name=value` pairs, still encoded.
pub fn parameters(uri: &Uri) -> impl Iterator<Item = &str> {
    uri.query().into_iter().flat_map(|query| query.split('&'))
}

/// Returns whether a server could read the pair's name as `name`, by decoding it or ignoring case.
pub fn is_named(pair: &str, name: &str) -> bool {
    let given = pair.split('=').next().unwrap_or_default();
    form_urlencoded::parse(given.as_bytes()).any(|(given, _)| given.eq_ignore_ascii_case(name))
}

/// Returns the error for an empty merchant id in `source`, such as "the path".
pub fn empty_name(source: &str) -> Error {
    Error::BadRequest(format!("{source}: the merchant's id is empty").into())
}
