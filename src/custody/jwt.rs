//! A placeholder in the shape of a JWT, for applications that read their access token's claims, or that
//! take any text with two colons for a ciphertext of their own.
//!
//! The placeholder's random part stands where the signature would. Only the plain shape is stored, and
//! whatever the application sends is put back into it first, so both shapes always work.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

use crate::clock::UnixMillis;
use crate::clover::merchant_named_by;
use crate::config::Settings;
use crate::secret::Placeholder;

/// The header `{"kid":"clover-sidecar","alg":"HS256"}`, which no token of Clover's has. Applications
/// store it, so it may never change.
const HEADER: &str = "eyJraWQiOiJjbG92ZXItc2lkZWNhciIsImFsZyI6IkhTMjU2In0.";

/// Returns the placeholder in the shape that the settings ask for. It works beyond `expires_at`.
pub fn in_chosen_shape(
    placeholder: &Placeholder,
    expires_at: UnixMillis,
    settings: &Settings,
) -> String {
    match placeholder.expose().split(':').collect::<Vec<_>>()[..] {
        [_, merchant, random] if settings.config.proxy.jwt_placeholders => {
            let claims = json!({"merchant_uuid": merchant, "exp": expires_at / 1000});
            format!("{HEADER}{}.{random}", URL_SAFE_NO_PAD.encode(claims.to_string()))
        }
        _ => placeholder.expose().into(),
    }
}

/// Returns a placeholder in its plain shape, and any other token as it is. One that is damaged comes out as
/// a wrong placeholder, so that it never goes to Clover.
pub fn in_plain_shape(token: Cow<'_, str>) -> Cow<'_, str> {
    let Some(rest) = token.strip_prefix(HEADER) else { return token };
    let merchant = merchant_named_by(&token).map(|id| id.to_string()).unwrap_or_default();
    format!("merchant:{merchant}:{}", rest.split_once('.').unwrap_or_default().1).into()
}
