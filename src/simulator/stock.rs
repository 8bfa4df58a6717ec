//! The invented contents of a shop. Ids and amounts depend on the merchant alone, so they repeat between runs.

use fastrand::Rng;
use serde_json::{Value, json};

use super::{Behaviour, app::merchant_number, shop::Shop, staff::Employee, wire::id_from};

const HOUR_MILLIS: u64 = 3_600_000;
const DAY_MILLIS: u64 = 24 * HOUR_MILLIS;
/// The ages of the orders that a list shows only when its filters reach back beyond 90 days.
const OLD_ORDER_DAYS: [u64; 3] = [100, 130, 160];
const SHOPS: [&str; 3] = ["Harbour Light Coffee", "Copper Kettle Bakery", "Juniper Corner Deli"];
const CATEGORIES: [&str; 2] = ["Drinks", "Food"];

/// Name, price in cents, and index into [`CATEGORIES`].
const MENU: [(&str, u64, usize); 12] = [
    ("Espresso", 300, 0),
    ("Flat White", 425, 0),
    ("Cold Brew", 475, 0),
    ("Green Tea", 325, 0),
    ("Hot Chocolate", 400, 0),
    ("Lemonade", 350, 0),
    ("Butter Croissant", 375, 1),
    ("Cinnamon Bun", 450, 1),
    ("Sourdough Loaf", 800, 1),
    ("Tomato Soup", 695, 1),
    ("Grilled Cheese", 895, 1),
    ("Crème Brûlée", 650, 1),
];

pub fn shop_name(merchant: &str) -> String {
    let n = merchant_number(merchant).unwrap_or_default();
    numbered(SHOPS[n % SHOPS.len()], n / SHOPS.len())
}

pub fn shop(merchant: &str, rules: &Behaviour, now: u64) -> Shop {
    let opened = now.saturating_sub(365 * DAY_MILLIS);
    let mut maker = Generator {
        random: Rng::with_seed(merchant_number(merchant).unwrap_or_default() as u64),
        opened,
    };
    let categories = maker.named(&CATEGORIES);
    let employees = Employee::ALL.map(|employee| maker.employee(employee, merchant)).to_vec();
    let tenders = maker.named(&["Cash", "Credit Card"]);
    let customers: Vec<_> = (1..=5).map(|n| maker.customer(n)).collect();
    let items: Vec<_> =
        (0..usize::from(rules.shop_items)).map(|n| maker.item(n, &categories)).collect();
    let mut orders: Vec<_> = order_times(rules, now)
        .map(|time| maker.order(time, &items, &employees[1], &tenders))
        .collect();
    orders.sort_by_key(|order| order["createdTime"].as_u64());
    let payments = orders.iter().map(|order| order["payments"]["elements"][0].clone()).collect();
    let stocks = items
        .iter()
        .map(|item| json!({ "id": item["id"], "item": reference(item), "quantity": 40 }))
        .collect();

    let mut shop = Shop::new(json!({
        "id": merchant,
        "name": shop_name(merchant),
        "createdTime": opened,
        "owner": reference(&employees[0]),
        "address": { "address1": "1 Example Street", "city": "Exampleton", "state": "CA", "zip": "00000", "country": "US" },
        "properties": { "defaultCurrency": "USD", "timezone": "America/Los_Angeles", "tipsEnabled": true },
    }));
    let collections = [
        ("categories", categories),
        ("customers", customers),
        ("devices", maker.named(&["Counter Station"])),
        ("discounts", vec![maker.object(json!({ "name": "Happy Hour", "percentage": 10 }))]),
        ("employees", employees),
        ("item_stocks", stocks),
        ("items", items),
        ("modifier_groups", maker.named(&["Milk", "Size"])),
        ("order_types", maker.named(&["Dine In", "Take Away"])),
        ("orders", orders),
        ("payments", payments),
        ("roles", maker.named(&["Admin", "Employee", "Manager"])),
        ("tags", maker.named(&["Seasonal"])),
        (
            "tax_rates",
            vec![maker.object(json!({ "name": "Sales Tax", "rate": 825_000, "isDefault": true }))],
        ),
        ("tenders", tenders),
    ];
    for (name, elements) in collections {
        *shop.collection(name) = elements;
    }
    shop
}

/// When a shop's orders were made. The hourly ones come first, so that the others do not change their ids.
fn order_times(rules: &Behaviour, now: u64) -> impl Iterator<Item = u64> {
    let hourly = (2..u64::from(rules.shop_orders) + 2).rev().map(|hours| hours * HOUR_MILLIS);
    // The pace is even, so every span of 24 hours holds the same number. The third day is begun
    // because a caller's clock is read a moment before this one, and a local day can have 25 hours.
    let per_day = u64::from(rules.orders_yesterday);
    let busy = (0..3 * per_day)
        .map(move |n| n * DAY_MILLIS / per_day)
        .take_while(|age| *age <= 2 * DAY_MILLIS + HOUR_MILLIS);
    let old = OLD_ORDER_DAYS.map(|days| days * DAY_MILLIS);
    hourly.chain(old).chain(busy).map(move |age| now.saturating_sub(age))
}

struct Generator {
    random: Rng,
    opened: u64,
}

impl Generator {
    fn item(&mut self, n: usize, categories: &[Value]) -> Value {
        let (name, price, category) = MENU[n % MENU.len()];
        self.object(json!({
            "name": numbered(name, n / MENU.len()),
            "price": price,
            "priceType": "FIXED",
            "sku": format!("SKU-{n:05}"),
            "available": true,
            "hidden": false,
            "categories": { "elements": [categories[category]] },
        }))
    }

    fn employee(&mut self, employee: Employee, merchant: &str) -> Value {
        let mut object = self.object(json!({
            "name": employee.title,
            "email": employee.email(merchant),
            "role": employee.role,
            "isOwner": employee == Employee::OWNER,
        }));
        object["id"] = employee.id.into();
        object
    }

    fn customer(&mut self, n: usize) -> Value {
        let email = self.object(json!({ "emailAddress": format!("customer{n}@example.com") }));
        self.object(json!({
            "firstName": "Customer",
            "lastName": n.to_string(),
            "marketingAllowed": false,
            "emailAddresses": { "elements": [email] },
        }))
    }

    /// A paid order.
    fn order(&mut self, time: u64, items: &[Value], employee: &Value, tenders: &[Value]) -> Value {
        let mut lines = Vec::new();
        for _ in 0..self.random.usize(1..=3) {
            let Some(item) = self.random.choice(items) else { break };
            lines.push(self.at(
                time,
                json!({ "name": item["name"], "price": item["price"], "item": reference(item) }),
            ));
        }
        let total: u64 = lines.iter().filter_map(|line| line["price"].as_u64()).sum();
        let order = json!({
            "currency": "USD",
            "total": total,
            "state": "locked",
            "paymentState": "PAID",
            "employee": reference(employee),
            "lineItems": { "elements": lines },
        });
        let mut order = self.at(time, order);
        let payment = json!({
            "amount": total,
            "tipAmount": 0,
            "taxAmount": 0,
            "result": "SUCCESS",
            "order": reference(&order),
            "employee": reference(employee),
            "tender": self.random.choice(tenders),
        });
        order["payments"] = json!({ "elements": [self.at(time, payment)] });
        order
    }

    fn named(&mut self, names: &[&str]) -> Vec<Value> {
        names.iter().map(|name| self.object(json!({ "name": name }))).collect()
    }

    fn object(&mut self, fields: Value) -> Value {
        self.at(self.opened, fields)
    }

    fn at(&mut self, time: u64, mut fields: Value) -> Value {
        fields["id"] = id_from(&mut self.random).into();
        fields["createdTime"] = time.into();
        fields["modifiedTime"] = time.into();
        fields
    }
}

fn reference(object: &Value) -> Value {
    json!({ "id": object["id"] })
}

/// Tells apart the repeats of a name, once a list has been used up.
fn numbered(name: &str, round: usize) -> String {
    if round == 0 { name.to_owned() } else { format!("{name} {}", round + 1) }
}
