//! Describes `/_sidecar/v1` in OpenAPI 3.1. The schemas come from the signatures of the functions that
//! serve the routes, so the two cannot disagree.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};
use strum::IntoEnumIterator;

use super::Api;
use super::operation::{BASE, Operation};
use crate::proxy::error::{Error, ErrorBody};

pub fn document() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|it| it.definitions_path = "/components/schemas".into());
    let mut types = Types {
        taken: settings.clone().for_deserialize().into_generator(),
        given: settings.for_serialize().into_generator(),
    };
    let error = content("The sidecar's error", types.given.subschema_for::<ErrorBody>().into());
    let mut paths = json!({});
    for operation in Operation::iter() {
        let (summary, mut entry) = types.describe(operation);
        (entry["operationId"], entry["summary"]) = (json!(<&str>::from(operation)), json!(summary));
        entry["responses"]["default"] = error.clone();
        let (method, path) = operation.route();
        paths[format!("{BASE}{path}")][method.as_str().to_lowercase()] = entry;
    }
    let mut schemas = types.taken.take_definitions(true);
    schemas.extend(types.given.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": {"title": "clover-sidecar", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "security": [{}, {"callerKey": []}, {"placeholder": []}],
        "components": {
            "schemas": schemas,
            "securitySchemes": {
                "callerKey": {"type": "apiKey", "in": "header", "name": "Clover-Sidecar-Key"},
                "placeholder": {"type": "http", "scheme": "bearer"},
            },
        },
    })
}

/// Collects the schemas. A field that may be null is optional in what a route takes, and always there in
/// what it gives.
struct Types {
    taken: SchemaGenerator,
    given: SchemaGenerator,
}

/// Where a route's input is.
enum Input {
    Body,
    Query,
    Path,
}

impl Types {
    fn describe(&mut self, operation: Operation) -> (&'static str, Value) {
        match operation {
            Operation::BeginConsent => {
                ("Begin a consent or a sign-in", self.entry(Input::Body, Api::begin_consent))
            }
            Operation::FinishConsent => {
                ("Finish it, at the callback", self.entry(Input::Body, Api::finish_consent))
            }
            Operation::ListMerchants => {
                ("List the merchants", self.entry(Input::Query, Api::list_merchants))
            }
            Operation::GetMerchant => {
                ("Read a merchant's state", self.entry(Input::Path, Api::get_merchant))
            }
            Operation::CheckMerchant => {
                ("Ask Clover whether the grant lives", self.entry(Input::Path, Api::check_merchant))
            }
            Operation::DisconnectMerchant => {
                ("Forget a merchant's grant", self.entry(Input::Path, Api::disconnect_merchant))
            }
            Operation::GetOpenApi => {
                let reply = content("This document", json!({"type": "object"}));
                ("Describe these routes", json!({"responses": {"200": reply}}))
            }
        }
    }

    fn entry<Taken: JsonSchema, Given: JsonSchema>(
        &mut self,
        input: Input,
        _serve: impl AsyncFn(&Api, Taken) -> Result<Given, Error>,
    ) -> Value {
        let reply = content("Success", self.given.subschema_for::<Given>().into());
        let mut entry = json!({"responses": {"200": reply}});
        match input {
            Input::Body => {
                entry["requestBody"] = content("JSON", self.taken.subschema_for::<Taken>().into());
                entry["requestBody"]["required"] = json!(true);
            }
            Input::Query => {
                let schema = Taken::json_schema(&mut self.taken).to_value();
                let fields = schema["properties"].as_object().into_iter().flat_map(Map::iter);
                let parameter = |(name, it)| json!({"name": name, "in": "query", "schema": it});
                entry["parameters"] = fields.map(parameter).collect();
            }
            Input::Path => {
                let schema = json!({"type": "string"});
                entry["parameters"] =
                    json!([{"name": "id", "in": "path", "required": true, "schema": schema}]);
            }
        }
        entry
    }
}

fn content(description: &str, schema: Value) -> Value {
    json!({"description": description, "content": {"application/json": {"schema": schema}}})
}
