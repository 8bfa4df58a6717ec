//! The routes below `/_sidecar/v1`, and how their JSON is read.

use std::ops::Range;

use http::Method;
use http::request::Parts;
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use crate::proxy::error::Error;
use crate::server::{Client, read_text};

pub const BASE: &str = "/_sidecar/v1";

#[derive(Clone, Copy, PartialEq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "camelCase")]
pub enum Operation {
    BeginConsent,
    FinishConsent,
    ListMerchants,
    GetMerchant,
    CheckMerchant,
    DisconnectMerchant,
    GetOpenApi,
}

impl Operation {
    /// Returns the method, and the path below [`BASE`].
    pub fn route(self) -> (Method, &'static str) {
        match self {
            Self::BeginConsent => (Method::POST, "/consents"),
            Self::FinishConsent => (Method::POST, "/consents/finish"),
            Self::ListMerchants => (Method::GET, "/merchants"),
            Self::GetMerchant => (Method::GET, "/merchants/{id}"),
            Self::CheckMerchant => (Method::POST, "/merchants/{id}/check"),
            Self::DisconnectMerchant => (Method::DELETE, "/merchants/{id}"),
            Self::GetOpenApi => (Method::GET, "/openapi.json"),
        }
    }

    /// Returns the operation that a request below `/_sidecar` asks for. `id_range` is where its path has a
    /// merchant's id.
    pub fn of(head: &Parts, id_range: Option<Range<usize>>) -> Result<Self, Error> {
        let mut path = head.uri.path().trim_end_matches('/').to_ascii_lowercase();
        if let Some(range) = id_range {
            path.replace_range(range, "{id}");
        }
        let method = if head.method == Method::HEAD { Method::GET } else { head.method.clone() };
        let wanted = (method, path.strip_prefix(BASE).unwrap_or_default());
        Self::iter().find(|it| it.route() == wanted).ok_or_else(|| {
            let routes = Self::iter().map(|it| format!("{} {}", it.route().0, it.route().1));
            let routes = routes.collect::<Vec<_>>().join(", ");
            Error::Forbidden(
                format!("the routes are /_sidecar/ready, and below {BASE}: {routes}").into(),
            )
        })
    }

    pub fn is_for_consents(self) -> bool {
        matches!(self, Self::BeginConsent | Self::FinishConsent)
    }
}

/// Reads a request's JSON body, whatever its `Content-Type` says.
pub async fn read_body<T: DeserializeOwned>(body: Incoming, client: &Client) -> Result<T, Error> {
    let body = read_text(body, client).await?;
    let object: serde_json::Map<_, _> = serde_json::from_str(&body).map_err(|error| {
        Error::BadRequest(format!("the body must be a JSON object: {error}").into())
    })?;
    read_fields(object)
}

/// Reads a request's query. A parameter that is empty counts as absent.
pub fn read_query<T: DeserializeOwned>(head: &Parts) -> Result<T, Error> {
    let pairs = head.uri.query().unwrap_or_default().split('&');
    let query = pairs.filter(|pair| !pair.ends_with('=')).collect::<Vec<_>>().join("&");
    read_fields(serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes())))
}

/// Its error names the field.
fn read_fields<'de, T: Deserialize<'de>>(fields: impl Deserializer<'de>) -> Result<T, Error> {
    serde_path_to_error::deserialize(fields).map_err(|it| Error::BadRequest(it.to_string().into()))
}
