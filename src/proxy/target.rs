//! The path and query that Clover gets.

use std::ops::Range;

use http::Uri;

use super::error::Error;
use crate::merchant::MerchantId;

pub const CURRENT: &str = "current";
pub const TOKEN_PARAMETER: &str = "access_token";

/// Refuses `/v3/merchants//items`. A doubled slash before a real id is left to the path guard.
pub fn refuse_empty_id(path: &str, id_range: Option<&Range<usize>>) -> Result<(), Error> {
    let Some(empty) = id_range.filter(|range| range.start == range.end) else { return Ok(()) };
    let next = path[empty.end..].split('/').nth(1).unwrap_or_default();
    let is_id_next = next == CURRENT || MerchantId::has_usual_shape(next);
    if is_id_next { Ok(()) } else { Err(empty_name("the path")) }
}

/// The caller's target, byte for byte, but for the host, `current` and `access_token`.
pub fn for_clover(
    uri: &Uri,
    merchant: Option<(Range<usize>, MerchantId)>,
    keeps_token: bool,
) -> Result<Uri, Error> {
    let is_token = |pair: &&str| !keeps_token && is_named(pair, TOKEN_PARAMETER);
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

pub fn empty_name(source: &str) -> Error {
    Error::BadRequest(format!("{source}: the merchant's id is empty").into())
}
