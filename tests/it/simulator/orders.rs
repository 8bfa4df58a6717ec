//! Orders and payments: how many there are, which of them a list shows, and how they come about.

use std::{
    collections::HashSet,
    time::{SystemTime, UNIX_EPOCH},
};

use reqwest::RequestBuilder;
use serde_json::{Value, json};

use super::{Rig, read, send, status};

const HOUR: u64 = 3_600_000;
const DAY: u64 = 24 * HOUR;

#[tokio::test]
async fn a_busy_day_is_read_page_by_page() {
    let rig = Rig::start().await;
    rig.clover.configure(|b| (b.shop_orders, b.orders_yesterday, b.limits) = (0, 1050, false));
    let midnight = now() / DAY * DAY;
    // The last end is the midnight of a shop eight hours west of UTC.
    let west = (now() - 8 * HOUR) / DAY * DAY + 8 * HOUR;
    for (list, end) in [("orders", midnight), ("payments", now() - DAY), ("orders", west)] {
        let day = format!("{list}?{}", between(end - DAY, end));
        assert_eq!(elements(&rig, &day).await.len(), 100);
        let mut all = elements(&rig, &format!("{day}&limit=5000")).await;
        assert_eq!(all.len(), 1000);
        all.extend(elements(&rig, &format!("{day}&limit=1000&offset=1000")).await);
        assert_eq!(all.iter().map(|it| &it["id"]).collect::<HashSet<_>>().len(), 1050);
        assert!(all.iter().all(|it| (end - DAY..end).contains(&created(it))));
    }
}

#[tokio::test]
async fn a_list_shows_only_the_latest_90_days_of_its_range() {
    let rig = Rig::start().await;
    rig.clover.configure(|b| b.limits = false);
    let ago = |days| now() - days * DAY;
    for list in ["orders", "payments"] {
        for (filters, expected) in [
            (String::new(), 25),
            (between(ago(200), u64::MAX), 25),
            (format!("filter=modifiedTime%3E{}", ago(200)), 25),
            (between(ago(180), ago(90)), 3),
            (between(ago(180), ago(90)).replace("created", "clientCreated"), 3),
            (between(ago(200), ago(50)), 2),
            (format!("filter=createdTime%3C%3D{}", ago(20)), 1),
            ("filter=createdTime%3C-1".into(), 0),
        ] {
            let found = elements(&rig, &format!("{list}?{filters}")).await;
            assert_eq!(found.len(), expected, "{list}?{filters}");
        }
        let old = &elements(&rig, &format!("{list}?{}", between(ago(180), ago(90)))).await[0];
        read(rig.get(&rig.shop(&format!("/{list}/{}", old["id"].as_str().unwrap())))).await;
    }
}

#[tokio::test]
async fn a_cart_is_priced_by_a_checkout_and_stored_by_an_order() {
    let rig = Rig::start().await;
    let items = elements(&rig, "items").await;
    let milk = elements(&rig, "modifier_groups").await.remove(0);
    let modifiers =
        rig.shop(&format!("/modifier_groups/{}/modifiers", milk["id"].as_str().unwrap()));
    let oat = read(rig.post(&modifiers).json(&json!({ "name": "Oat", "price": 75 }))).await;
    let cart = json!({
        "note": "To go",
        "discounts": [{ "name": "Regular", "percentage": 10 }],
        "lineItems": [
            { "item": { "id": items[0]["id"] }, "discounts": [{ "amount": -100 }] },
            { "item": { "id": items[1]["id"] }, "modifications": [{ "modifier": { "id": oat["id"] } }] },
            { "name": "Beans", "price": 1200, "unitQty": 250 },
        ],
    });
    // The lines come to 200, 500 and 300. The tax is 8.25% of the first two, after a tenth is taken off.
    let bill = read(atomic(&rig, "checkouts", &cart)).await;
    assert_eq!([&bill["subtotal"], &bill["totalTaxAmount"], &bill["total"]], [1000, 52, 952]);
    assert_eq!(bill["taxSummaries"]["elements"][0]["amount"], 52);
    assert_eq!(bill["orderCart"]["lineItems"]["elements"][0]["name"], "Espresso");
    assert_eq!(elements(&rig, "orders").await.len(), 25);

    let order = read(atomic(&rig, "orders", &cart)).await;
    assert_eq!((&order["total"], &order["note"]), (&json!(952), &json!("To go")));
    assert_eq!(order["employee"]["id"], "SIMEMPLOYEE01");
    let listed = elements(&rig, "orders?expand=lineItems").await.remove(25);
    assert_eq!((&listed["id"], &listed["lineItems"]), (&order["id"], &order["lineItems"]));
}

#[tokio::test]
async fn a_bad_cart_is_refused_with_clovers_code_and_a_huge_one_does_not_overflow() {
    let rig = Rig::start().await;
    rig.clover.configure(|b| b.limits = false);
    let line = |line: Value| json!({ "lineItems": [line] });
    let unknown = json!({ "id": "NOTHING" });
    for (cart, code) in [
        (Value::Null, "cart_is_empty_or_missing"),
        (json!({ "lineItems": [] }), "cart_is_empty_or_missing"),
        (json!("cart"), "bad_request"),
        (line(json!({})), "bad_request"),
        (line(json!({ "price": -1 })), "bad_request"),
        (line(json!({ "price": 1, "taxRates": [unknown] })), "bad_request"),
        (line(json!({ "item": unknown })), "item_does_not_exist"),
        (
            line(json!({ "price": 1, "modifications": [{ "modifier": unknown }] })),
            "invalid_modifier",
        ),
        (line(json!({ "price": 1, "discounts": [{ "amount": 5 }] })), "invalid_discount_attribute"),
        (json!({ "serviceCharge": unknown }), "service_charge_does_not_exist"),
    ] {
        let reply = send(atomic(&rig, "orders", &cart)).await;
        assert_eq!(reply.status(), 400, "{cart}");
        assert_eq!(reply.json::<Value>().await.unwrap()["message"], code, "{cart}");
    }
    assert_eq!(elements(&rig, "orders").await.len(), 25);
    assert_eq!(status(rig.get(&rig.shop("/atomic_order/orders"))).await, 405);

    let item = &elements(&rig, "items").await[0]["id"];
    for price in [0, u64::MAX] {
        let line = json!({ "item": { "id": item }, "price": price });
        let bill = read(atomic(&rig, "checkouts", &json!({ "lineItems": [line, line] }))).await;
        assert_eq!(bill["total"], price);
    }
}

#[tokio::test]
async fn a_charge_is_one_of_its_merchants_payments_unless_it_is_declined() {
    let rig = Rig::start().await;
    let charge = async |number: &str| {
        let tokenize = rig.client.post(rig.clover.tokenization_url() + "/v1/tokens");
        let tokenize = tokenize.header("apikey", format!("pakms-{}", rig.merchant));
        let card = read(tokenize.json(&json!({ "card": { "number": number } }))).await;
        let charge = rig.client.post(rig.clover.ecommerce_url() + "/v1/charges");
        let charge = charge.bearer_auth(&rig.pair.access_token).header("idempotency-key", number);
        send(charge.json(&json!({ "amount": 12_345, "source": card["id"] }))).await
    };
    let paid: Value = charge("4242424242424242").await.json().await.unwrap();
    assert_eq!(charge("4242424242424242").await.status(), 200);
    assert_eq!(charge("4000000000000002").await.status(), 402);
    let payments = elements(&rig, "payments?filter=amount%3D12345").await;
    assert_eq!(payments.iter().map(|payment| &payment["id"]).collect::<Vec<_>>(), [&paid["id"]]);

    let other = rig.clover.merchant(1);
    let url = format!(
        "{}/v3/merchants/{other}/payments/{}",
        rig.clover.url(),
        paid["id"].as_str().unwrap()
    );
    assert_eq!(
        status(rig.client.get(url).bearer_auth(rig.clover.issue_pair(&other).access_token)).await,
        404
    );
}

fn atomic(rig: &Rig, endpoint: &str, cart: &Value) -> RequestBuilder {
    rig.post(&rig.shop(&format!("/atomic_order/{endpoint}"))).json(&json!({ "orderCart": cart }))
}

async fn elements(rig: &Rig, list: &str) -> Vec<Value> {
    let reply = read(rig.get(&rig.shop(&format!("/{list}")))).await;
    reply["elements"].as_array().expect("a list").clone()
}

fn between(start: u64, end: u64) -> String {
    format!("filter=createdTime%3E%3D{start}&filter=createdTime%3C{end}")
}

fn created(element: &Value) -> u64 {
    element["createdTime"].as_u64().expect("a time")
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("a clock after 1970").as_millis() as u64
}
