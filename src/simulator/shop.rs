//! One merchant's data, as collections of JSON objects that all list, create, update and delete alike.
//!
//! A field shaped `{"elements": [...]}` is a collection inside its object, such as an order's line items.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::{
    Received,
    query::Query,
    wire::{Object, Reply, RouteResult, random_id},
};

/// The collections below `/v3/merchants/{id}`.
const COLLECTIONS: &[&str] = &[
    "attributes",
    "authorizations",
    "cash_events",
    "categories",
    "credits",
    "customers",
    "devices",
    "discounts",
    "employees",
    "item_groups",
    "item_stocks",
    "items",
    "modifier_groups",
    "modifiers",
    "opening_hours",
    "options",
    "order_types",
    "orders",
    "payments",
    "refunds",
    "roles",
    "shifts",
    "tags",
    "tax_rates",
    "tenders",
    "tip_suggestions",
];

pub struct Shop {
    profile: Value,
    collections: HashMap<String, Vec<Value>>,
    replies_by_key: HashMap<(String, String), Reply>,
}

/// A call, with what a shop needs to know to answer it.
#[derive(Clone)]
pub struct ShopCall<'a> {
    call: &'a Received,
    query: Query,
    /// The URL that the collections are below. Clover's is `http://` although it serves only HTTPS.
    base: String,
    now: u64,
}

impl<'a> ShopCall<'a> {
    pub fn new(
        call: &'a Received,
        denied: &[String],
        base: String,
        now: u64,
    ) -> Result<Self, Reply> {
        let query = Query::parse(call)?;
        if denied.iter().any(|resource| query.expands(&camel_case(resource))) {
            return Err(Reply::message(403, "Invalid permissions for expandable fields."));
        }
        Ok(Self { call, query, base, now })
    }

    /// Serves `path` within a collection that lives at `href`.
    fn serve(&self, elements: &mut Vec<Value>, href: &str, path: &[&str]) -> RouteResult {
        let [id, rest @ ..] = path else { return self.serve_list(elements, href) };
        let index = elements
            .iter()
            .position(|element| element["id"] == *id)
            .ok_or_else(Reply::not_found)?;
        let element = &mut elements[index];
        match (self.call.verb(), rest) {
            ("GET", []) => Ok(Reply::ok(self.show(element, href))),
            ("POST" | "PUT", []) => {
                self.update(element)?;
                Ok(Reply::ok(self.show(element, href)))
            }
            ("DELETE", []) => {
                elements.remove(index);
                Ok(Reply::ok(Object::new()))
            }
            (_, []) => Err(Reply::method_not_allowed()),
            (_, [name, rest @ ..]) => {
                let inner =
                    inner_collection(element, &camel_case(name)).ok_or_else(Reply::not_found)?;
                self.serve(inner, &format!("{href}/{id}/{name}"), rest)
            }
        }
    }

    fn serve_list(&self, elements: &mut Vec<Value>, href: &str) -> RouteResult {
        match self.call.verb() {
            "GET" => {
                let page: Vec<_> =
                    self.query.select(elements).map(|element| self.show(element, href)).collect();
                Ok(Reply::ok(
                    json!({ "elements": page, "href": format!("{href}?limit={}", self.query.limit) }),
                ))
            }
            "POST" => {
                let mut element = json!({ "id": random_id(), "createdTime": self.now });
                self.update(&mut element)?;
                let shown = self.show(&element, href);
                elements.push(element);
                Ok(Reply::ok(shown))
            }
            _ => Err(Reply::method_not_allowed()),
        }
    }

    fn update(&self, element: &mut Value) -> Result<(), Reply> {
        for (key, value) in self.call.object()?.into_iter().filter(|(key, _)| key != "id") {
            element[key] = value;
        }
        element["modifiedTime"] = self.now.into();
        Ok(())
    }

    fn show(&self, element: &Value, collection_href: &str) -> Value {
        let mut shown = self.query.project(element);
        shown["href"] =
            format!("{collection_href}/{}", element["id"].as_str().unwrap_or_default()).into();
        shown
    }
}

impl Shop {
    pub fn new(profile: Value) -> Self {
        Self { profile, collections: HashMap::new(), replies_by_key: HashMap::new() }
    }

    /// Serves `path` below `/v3/merchants/{id}`.
    pub fn serve(&mut self, visit: &ShopCall, path: &[&str]) -> RouteResult {
        match (visit.call.verb(), path) {
            (verb @ ("GET" | "POST"), []) => {
                if verb == "POST" {
                    visit.update(&mut self.profile)?;
                }
                let mut shown = visit.query.project(&self.profile);
                shown["href"] = visit.base.as_str().into();
                Ok(Reply::ok(shown))
            }
            (_, []) => Err(Reply::method_not_allowed()),
            ("GET", [part @ ("address" | "properties")]) => {
                Ok(Reply::ok(self.profile[*part].clone()))
            }
            ("GET", [name @ ("orders" | "payments")]) => {
                let mut visit = visit.clone();
                visit.query.cut_to_window(visit.now);
                self.serve_collection(&visit, name, &[])
            }
            (_, [name, rest @ ..]) if COLLECTIONS.contains(name) => {
                self.serve_collection(visit, name, rest)
            }
            _ => Err(Reply::not_found()),
        }
    }

    pub fn serve_collection(&mut self, visit: &ShopCall, name: &str, path: &[&str]) -> RouteResult {
        visit.serve(self.collection(name), &format!("{}/{name}", visit.base), path)
    }

    pub fn collection(&mut self, name: &str) -> &mut Vec<Value> {
        self.collections.entry(name.to_owned()).or_default()
    }

    pub fn find(&mut self, collection: &str, id: &str) -> Option<&mut Value> {
        self.collection(collection).iter_mut().find(|element| element["id"] == id)
    }

    /// Runs a write, unless one with the same path and `Idempotency-Key` succeeded: then its reply is repeated.
    pub fn once_per_key(
        &mut self,
        call: &Received,
        write: impl FnOnce(&mut Self) -> RouteResult,
    ) -> RouteResult {
        let Some(key) = call.header("idempotency-key") else { return write(self) };
        let key = (call.path().to_owned(), key.to_owned());
        if let Some(reply) = self.replies_by_key.get(&key) {
            return Ok(reply.clone());
        }
        let reply = write(self)?;
        self.replies_by_key.insert(key, reply.clone());
        Ok(reply)
    }
}

fn inner_collection<'a>(element: &'a mut Value, name: &str) -> Option<&'a mut Vec<Value>> {
    let field = element.as_object_mut()?.entry(name).or_insert_with(|| json!({ "elements": [] }));
    field.get_mut("elements")?.as_array_mut()
}

/// Paths say `line_items` where fields say `lineItems`.
fn camel_case(name: &str) -> String {
    let mut words = name.split('_');
    let mut camel = words.next().unwrap_or_default().to_owned();
    for mut letters in words.map(str::chars) {
        camel.extend(letters.next().map(|first| first.to_ascii_uppercase()));
        camel.extend(letters);
    }
    camel
}
