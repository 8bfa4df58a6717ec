//! Reads the fields of an application's token request, wherever its OAuth library put them.
//!
//! No error quotes a value, because any value may be a secret.

use http::header;
use http::request::Parts;
use serde_json::Value;

use super::headers;
use crate::custody::jwt::in_plain_shape;

/// The fields that the sidecar reads. Any other, such as `redirect_uri`, is ignored.
#[derive(Default)]
pub struct TokenRequest {
    pub client_id: Option<String>,
    pub client_secret: Option<String>,
    pub code: Option<String>,
    pub code_verifier: Option<String>,
    pub refresh_token: Option<String>,
    pub merchant_id: Option<String>,
    pub recovery_token: Option<String>,
    /// The legacy token of a migration.
    pub auth_token: Option<String>,
    pub code_challenge: Option<String>,
    pub no_refresh_token: Option<String>,
    /// Shows that the request comes from a library that follows RFC 6749. Its value is ignored.
    pub grant_type: Option<String>,
}

impl TokenRequest {
    /// Takes each field from the first place that has it: the body, the query, then Basic auth. An
    /// empty field counts as absent.
    pub fn parse(head: &Parts, body: &str) -> Result<Self, &'static str> {
        let mut request = Self::default();
        // Applications mislabel their bodies, so the content decides between JSON and a form, and
        // `Content-Type` is ignored.
        let body = body.trim_start_matches('\u{FEFF}').trim();
        if body.starts_with('{') {
            let Ok(Value::Object(fields)) = serde_json::from_str(body) else {
                return Err("the body is not valid JSON");
            };
            for (name, value) in &fields {
                request.offer(
                    name,
                    if value == true { "true" } else { value.as_str().unwrap_or_default() },
                );
            }
        } else {
            request.offer_form(body);
        }
        request.offer_form(head.uri.query().unwrap_or_default());
        if let Some((id, secret)) =
            head.headers.get(header::AUTHORIZATION).and_then(headers::basic_login)
        {
            request.offer("client_id", &id);
            request.offer("client_secret", &secret);
        }
        Ok(request)
    }

    fn offer_form(&mut self, form: &str) {
        for (name, value) in form_urlencoded::parse(form.as_bytes()) {
            self.offer(&name, &value);
        }
    }

    /// Sets the field called `name`, unless it is set already or `value` is blank.
    fn offer(&mut self, name: &str, value: &str) {
        let field = match name {
            "client_id" | "app_uuid" => &mut self.client_id,
            "client_secret" => &mut self.client_secret,
            "code" => &mut self.code,
            "code_verifier" => &mut self.code_verifier,
            "refresh_token" => &mut self.refresh_token,
            "merchant_id" | "merchant_uuid" => &mut self.merchant_id,
            "recovery_token" => &mut self.recovery_token,
            "auth_token" => &mut self.auth_token,
            "code_challenge" => &mut self.code_challenge,
            "no_refresh_token" => &mut self.no_refresh_token,
            "grant_type" => &mut self.grant_type,
            _ => return,
        };
        if field.is_none() && !value.trim().is_empty() {
            *field = Some(in_plain_shape(value.trim().into()).into());
        }
    }
}
