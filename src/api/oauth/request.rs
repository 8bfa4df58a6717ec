//! Reads the fields of an application's token request, wherever its OAuth library put them.
//!
//! No error quotes a value, because any value may be a secret.

use http::header;
use http::request::Parts;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::custody::jwt::in_plain_shape;
use crate::proxy::headers;

/// The fields that the sidecar reads. Any other, such as `redirect_uri`, is ignored.
#[derive(Deserialize)]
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
        let mut fields = Map::new();
        let mut offer = |name: &str, value: &str| {
            let name = match name {
                "app_uuid" => "client_id",
                "merchant_uuid" => "merchant_id",
                name => name,
            };
            if !value.trim().is_empty() {
                fields.entry(name).or_insert(in_plain_shape(value.trim().into()).into());
            }
        };
        // Applications mislabel their bodies, so the content decides between JSON and a form, and
        // `Content-Type` is ignored.
        let body = body.trim_start_matches('\u{FEFF}').trim();
        let (json, form) = if body.starts_with('{') { (body, "") } else { ("{}", body) };
        let json: Map<_, _> =
            serde_json::from_str(json).map_err(|_| "the body is not valid JSON")?;
        for (name, value) in &json {
            offer(name, if value == true { "true" } else { value.as_str().unwrap_or_default() });
        }
        for form in [form, head.uri.query().unwrap_or_default()] {
            form_urlencoded::parse(form.as_bytes()).for_each(|(name, value)| offer(&name, &value));
        }
        if let Some((id, secret)) =
            head.headers.get(header::AUTHORIZATION).and_then(headers::basic_login)
        {
            offer("client_id", &id);
            offer("client_secret", &secret);
        }
        Self::deserialize(Value::Object(fields)).map_err(|_| "a field is not text")
    }
}
