//! Finds the credentials that a call brings.

use std::borrow::Cow;

use http::header;
use http::request::Parts;

use super::headers::{API_KEY, credentials};
use super::target;
use crate::custody::jwt::in_plain_shape;

/// Returns every credential that the call offers, in any of the places where SDKs put one.
pub fn tokens(head: &Parts) -> impl Iterator<Item = Cow<'_, str>> {
    let in_headers = [header::AUTHORIZATION, API_KEY]
        .into_iter()
        .flat_map(|name| head.headers.get_all(name))
        .map(|value| match credentials(value, "Bearer") {
            Some(token) => token.into(),
            None if value.as_bytes().eq_ignore_ascii_case(b"bearer") => "".into(),
            None => String::from_utf8_lossy(value.as_bytes()),
        });
    let in_query = target::parameters(&head.uri)
        .filter(|pair| target::is_named(pair, target::TOKEN_PARAMETER))
        .flat_map(|pair| form_urlencoded::parse(pair.as_bytes()).map(|(_, token)| token));
    in_headers.chain(in_query).map(in_plain_shape)
}
