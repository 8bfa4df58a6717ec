//! Atomic orders: one call prices a cart from the shop's inventory, and may also make it an order.
//!
//! The steps follow Clover's account of an order's total: modifiers, a line's discounts, the order's
//! discounts, and then tax. Halves round up. Sums saturate, so that no cart can overflow them.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Received,
    shop::Shop,
    staff::Employee,
    wire::{Object, Reply, RouteResult, random_id},
};

/// A tax rate of 100%, in Clover's unit.
const WHOLE_RATE: u64 = 10_000_000;
/// A `unitQty` of one.
const WHOLE_UNIT: u64 = 1000;

/// `POST /atomic_order/checkouts`, which stores nothing.
pub fn checkout(shop: &mut Shop, call: &Received) -> RouteResult {
    let bill = Bill::of(shop, call)?;
    Ok(Reply::ok(json!({
        "orderCart": bill.cart,
        "subtotal": bill.subtotal,
        "totalTaxAmount": bill.tax,
        "total": bill.total,
        "taxSummaries": { "elements": bill.taxes },
        "isVat": false,
    })))
}

/// `POST /atomic_order/orders`, which leaves an open order in the name of the token's employee.
pub fn create(shop: &mut Shop, call: &Received, employee: Employee, now: u64) -> RouteResult {
    let Bill { cart: mut order, total, .. } = Bill::of(shop, call)?;
    let id = random_id();
    for line in order["lineItems"]["elements"].as_array_mut().into_iter().flatten() {
        line["id"] = random_id().into();
        line["orderRef"] = json!({ "id": id });
        line["createdTime"] = now.into();
    }
    if order["employee"].is_null() {
        order["employee"] = json!({ "id": employee.id });
    }
    order["id"] = id.into();
    order["currency"] = "USD".into();
    order["total"] = total.into();
    order["state"] = "OPEN".into();
    order["paymentState"] = "OPEN".into();
    order["createdTime"] = now.into();
    order["modifiedTime"] = now.into();
    shop.collection("orders").push(order.clone());
    Ok(Reply::ok(order))
}

/// A cart with its prices filled in, and what it comes to.
struct Bill {
    cart: Value,
    /// The sum of the lines, before the order's discounts and tax.
    subtotal: u64,
    taxes: Vec<Value>,
    tax: u64,
    total: u64,
}

impl Bill {
    fn of(shop: &mut Shop, call: &Received) -> Result<Self, Reply> {
        let cart = Cart::parse(call)?;
        let lines = cart.line_items.unwrap_or_default().into_iter().map(|line| line.price(shop));
        let lines = lines.collect::<Result<Vec<_>, _>>()?;
        if lines.is_empty() {
            return Err(refusal(
                "cart_is_empty_or_missing",
                "orderCart.lineItems needs an element",
            ));
        }
        let subtotal = sum(lines.iter().map(|line| line.amount));
        let discounts = cart.discounts.unwrap_or_default();
        let net = discounted(subtotal, &discounts)?;

        let (mut taxes, mut tax) = (Vec::new(), 0_u64);
        for rate in shop.collection("tax_rates") {
            let mut taxed = lines.iter().filter(|line| line.rates.contains(&rate["id"])).peekable();
            if taxed.peek().is_none() {
                continue;
            }
            // The order's discounts fall on each line in proportion to its amount.
            let base = share(sum(taxed.map(|line| line.amount)), net, subtotal);
            let amount = share(base, rate["rate"].as_u64().unwrap_or_default(), WHOLE_RATE);
            tax = tax.saturating_add(amount);
            taxes.push(json!({ "id": rate["id"], "name": rate["name"], "rate": rate["rate"], "amount": amount }));
        }

        let lines: Vec<_> = lines.into_iter().map(|line| line.shown).collect();
        let mut cart = Value::Object(cart.rest);
        cart["lineItems"] = json!({ "elements": lines });
        cart["discounts"] = json!({ "elements": discounts });
        Ok(Self { cart, subtotal, taxes, tax, total: net.saturating_add(tax) })
    }
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Cart {
    line_items: Option<Vec<Line>>,
    discounts: Option<Vec<Discount>>,
    service_charge: Option<Reference>,
    /// The note, the order type and the like, which are kept as they came.
    #[serde(flatten)]
    rest: Object,
}

impl Cart {
    fn parse(call: &Received) -> Result<Self, Reply> {
        let cart = call.object()?.remove("orderCart").unwrap_or_default();
        let cart: Option<Self> = serde_json::from_value(cart)
            .map_err(|why| refusal("bad_request", &format!("orderCart: {why}")))?;
        let cart = cart.unwrap_or_default();
        // No shop here has a service charge.
        match Reference::id(&cart.service_charge) {
            Some(id) => Err(refusal("service_charge_does_not_exist", id)),
            None => Ok(cart),
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Line {
    item: Option<Reference>,
    name: Option<String>,
    price: Option<u64>,
    unit_qty: Option<u64>,
    modifications: Option<Vec<Modification>>,
    discounts: Option<Vec<Discount>>,
    tax_rates: Option<Vec<Reference>>,
    #[serde(flatten)]
    rest: Object,
}

struct PricedLine {
    shown: Value,
    amount: u64,
    /// The ids of its tax rates.
    rates: Vec<Value>,
}

impl Line {
    fn price(self, shop: &mut Shop) -> Result<PricedLine, Reply> {
        let mut shown = Value::Object(self.rest);
        let mut item = Value::Null;
        if let Some(id) = Reference::id(&self.item) {
            item =
                shop.find("items", id).ok_or_else(|| refusal("item_does_not_exist", id))?.clone();
            shown["item"] = json!({ "id": id });
        }
        let price = self.price.or_else(|| item["price"].as_u64()).ok_or_else(|| {
            refusal("bad_request", "A line item needs a price, or an item that has one")
        })?;
        // Only what is sold by weight or measure has a quantity. Two coffees are two lines.
        let quantity = self.unit_qty.filter(|_| item.is_null() || item["priceType"] == "PER_UNIT");
        let modifications =
            self.modifications.into_iter().flatten().filter_map(|it| it.price(shop));
        let modifications = modifications.collect::<Result<Vec<_>, _>>()?;
        let extras = sum(modifications.iter().filter_map(|it| it["amount"].as_u64()));
        let gross = share(price, quantity.unwrap_or(WHOLE_UNIT), WHOLE_UNIT).saturating_add(extras);
        let discounts = self.discounts.unwrap_or_default();
        let rates = tax_rates(shop, &item, self.tax_rates)?;

        shown["name"] = self.name.map_or_else(|| item["name"].clone(), Value::from);
        shown["price"] = price.into();
        if let Some(quantity) = quantity {
            shown["unitQty"] = quantity.into();
        }
        shown["modifications"] = json!({ "elements": modifications });
        shown["discounts"] = json!({ "elements": discounts });
        shown["taxRates"] = json!({ "elements": rates });
        let rates = rates.iter().map(|rate| rate["id"].clone()).collect();
        Ok(PricedLine { shown, amount: discounted(gross, &discounts)?, rates })
    }
}

/// The rates that a line names. If it names none, an item has the shop's default rates unless it opts out.
fn tax_rates(
    shop: &mut Shop,
    item: &Value,
    named: Option<Vec<Reference>>,
) -> Result<Vec<Value>, Reply> {
    let Some(named) = named else {
        let is_taxed = !item.is_null() && item["defaultTaxRates"] != false;
        let rates = shop.collection("tax_rates").iter();
        return Ok(rates.filter(|rate| is_taxed && rate["isDefault"] == true).cloned().collect());
    };
    let find = |rate: Reference| {
        let id = rate.id.unwrap_or_default();
        let unknown =
            || refusal("bad_request", &format!("There is no tax rate with the id {id:?}"));
        shop.find("tax_rates", &id).cloned().ok_or_else(unknown)
    };
    named.into_iter().map(find).collect()
}

#[derive(Deserialize)]
struct Modification {
    modifier: Option<Reference>,
    name: Option<String>,
    amount: Option<u64>,
}

impl Modification {
    /// Returns nothing for one that names no modifier, which Clover ignores.
    fn price(self, shop: &mut Shop) -> Option<Result<Value, Reply>> {
        let id = Reference::id(&self.modifier)?;
        let groups = shop.collection("modifier_groups").iter();
        let mut modifiers =
            groups.filter_map(|it| it["modifiers"]["elements"].as_array()).flatten();
        let Some(modifier) = modifiers.find(|modifier| modifier["id"] == id) else {
            return Some(Err(refusal("invalid_modifier", id)));
        };
        Some(Ok(json!({
            "modifier": { "id": id },
            "name": self.name.as_deref().or(modifier["name"].as_str()),
            "amount": self.amount.or(modifier["price"].as_u64()).unwrap_or_default(),
        })))
    }
}

#[derive(Deserialize, Serialize)]
struct Discount {
    #[serde(skip_serializing_if = "Option::is_none")]
    amount: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    percentage: Option<u64>,
    #[serde(flatten)]
    rest: Object,
}

/// What the discounts leave of an amount. Every percentage is a part of the whole amount.
fn discounted(whole: u64, discounts: &[Discount]) -> Result<u64, Reply> {
    discounts.iter().try_fold(whole, |left, discount| {
        match (discount.amount, discount.percentage) {
            (Some(amount @ ..=0), None) => Ok(left.saturating_add_signed(amount)),
            (None, Some(percent @ ..=100)) => Ok(left.saturating_sub(share(whole, percent, 100))),
            _ => Err(refusal(
                "invalid_discount_attribute",
                "A discount needs either a negative amount or a percentage up to 100",
            )),
        }
    })
}

#[derive(Deserialize)]
struct Reference {
    id: Option<String>,
}

impl Reference {
    fn id(reference: &Option<Self>) -> Option<&str> {
        reference.as_ref()?.id.as_deref()
    }
}

/// `amount` times `part` over `whole`, or zero if the whole is.
fn share(amount: u64, part: u64, whole: u64) -> u64 {
    let scaled = u128::from(amount) * u128::from(part) + u128::from(whole / 2);
    scaled.checked_div(whole.into()).map_or(0, |share| share.try_into().unwrap_or(u64::MAX))
}

fn sum(amounts: impl Iterator<Item = u64>) -> u64 {
    amounts.fold(0, u64::saturating_add)
}

/// These endpoints put a code in `message`, and an id or a sentence in `details`.
fn refusal(code: &str, details: &str) -> Reply {
    Reply::json(400, &json!({ "message": code, "details": details }))
}
