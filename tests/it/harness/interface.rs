//! An application that uses `/_sidecar/v1`. Every reply that it gets is checked against the OpenAPI document.

use reqwest::Method;
use serde_json::{Value, json};

use super::{Browser, Reply, Sidecar};

pub const OWNER: &str = "SIMEMPLOYEE01";
pub const CASHIER: &str = "SIMEMPLOYEE02";
pub const CALLBACK: &str = "http://localhost:1/callback";

impl Sidecar {
    /// `target` is below `/_sidecar/v1`. A null body is not sent.
    pub async fn api(&self, method: Method, target: &str, body: Value) -> Reply {
        let request = self.request(method.clone(), &format!("/_sidecar/v1{target}"));
        let reply = Reply::of(if body.is_null() { request } else { request.json(&body) }).await;
        self.launch.clover.assert_no_secret_in(&reply.body);

        let mut segments: Vec<_> = target.split('?').next().unwrap().split('/').collect();
        if let ["", "merchants", id, ..] = &mut segments[..] {
            *id = "{id}";
        }
        let mut document = self.get("/_sidecar/v1/openapi.json").await.ok();
        let path = &document["paths"][format!("/_sidecar/v1{}", segments.join("/"))];
        let operation = path[method.as_str().to_lowercase()].clone();
        let schema_of = |part: &Value| part["content"]["application/json"]["schema"].clone();
        let mut check = |schema: Value, value: &Value| {
            assert!(schema.is_object(), "{method} {target} is not described");
            document["allOf"] = json!([schema]);
            assert_fits(&document, value);
        };
        let status = if reply.status == 200 { "200" } else { "default" };
        check(
            schema_of(&operation["responses"][status]),
            &serde_json::from_str(&reply.body).unwrap(),
        );
        if reply.status == 200 && !body.is_null() {
            check(schema_of(&operation["requestBody"]), &body);
        }
        reply
    }

    /// Begins a consent with these further fields, and adds `answer` to the query of Clover's page. Returns
    /// the body that finishes it.
    pub async fn visit(&self, mut fields: Value, answer: &str) -> Value {
        fields["redirect_uri"] = json!(CALLBACK);
        let begun = self.api(Method::POST, "/consents", fields).await.ok();
        let page = format!("{}&{answer}", begun["url"].as_str().unwrap());
        let back = Browser::new(&self.launch.clover).get(&page).await;
        let query = back.header("location").strip_prefix(CALLBACK).unwrap();
        json!({"attempt": begun["attempt"], "query": query[1..]})
    }

    /// Returns the body that finishes the owner's consent.
    pub async fn owner_approves(&self, merchant: &str) -> Value {
        self.visit(json!({}), &format!("approve=1&merchant_id={merchant}")).await
    }

    /// Returns the body that finishes the cashier's sign-in.
    pub async fn cashier_signs_in(&self, merchant: &str) -> Value {
        let fields = json!({"merchant_id": merchant, "sign_in": true});
        self.visit(fields, &format!("approve=1&employee_id={CASHIER}")).await
    }

    pub async fn finish(&self, callback: &Value) -> Reply {
        self.api(Method::POST, "/consents/finish", callback.clone()).await
    }

    pub async fn merchant(&self, merchant: &str) -> Reply {
        self.api(Method::GET, &format!("/merchants/{merchant}"), Value::Null).await
    }

    pub async fn check(&self, merchant: &str) -> Reply {
        self.api(Method::POST, &format!("/merchants/{merchant}/check"), Value::Null).await
    }

    pub async fn disconnect(&self, merchant: &str) -> Reply {
        self.api(Method::DELETE, &format!("/merchants/{merchant}"), Value::Null).await
    }

    /// Returns the ids on one page, and its `next`.
    pub async fn page(&self, query: &str) -> (Vec<String>, Value) {
        let page = self.api(Method::GET, &format!("/merchants?{query}"), Value::Null).await.ok();
        let ids = page["merchants"].as_array().unwrap().iter();
        (ids.map(|it| it["id"].as_str().unwrap().into()).collect(), page["next"].clone())
    }

    /// Returns the employee whose token the merchant's calls carry.
    pub async fn token_holder(&self, merchant: &str) -> String {
        let employee = self.get(&format!("/v3/merchants/{merchant}/employees/current")).await;
        employee.ok()["id"].as_str().unwrap().into()
    }
}

impl Reply {
    /// Checks that this is a failed consent with a message for a merchant, and returns its reason.
    #[track_caller]
    pub fn reason(&self) -> String {
        assert!(!self.error(400, "consent_failed").contains("sidecar"), "{self:?}");
        let body: Value = serde_json::from_str(&self.body).unwrap();
        body["error"]["reason"].as_str().unwrap().into()
    }
}

fn assert_fits(schema: &Value, value: &Value) {
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler.enable_format_assertions();
    compiler.add_resource("openapi.json", schema.clone()).unwrap();
    let index = compiler.compile("openapi.json", &mut schemas).unwrap();
    schemas.validate(value, index).unwrap_or_else(|error| panic!("{value}: {error:#}"));
}
