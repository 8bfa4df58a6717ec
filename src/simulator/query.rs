//! The list parameters of `/v3`: `filter`, `orderBy`, `limit`, `offset` and `expand`.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use serde_json::Value;

use super::{Received, wire::Reply};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
const WINDOW_MILLIS: u64 = 90 * 24 * 3_600_000;
const TIME_FIELDS: [&str; 3] = ["createdTime", "clientCreatedTime", "modifiedTime"];

/// Each with the orderings that satisfy it. The longer come first, so that `>=` is not read as `>`.
const OPERATORS: [(&str, &[Ordering]); 6] = [
    (">=", &[Greater, Equal]),
    ("<=", &[Less, Equal]),
    ("!=", &[Less, Greater]),
    (">", &[Greater]),
    ("<", &[Less]),
    ("=", &[Equal]),
];

#[derive(Clone, Default)]
pub struct Query {
    filters: Vec<Filter>,
    order: Vec<Sort>,
    expand: Vec<String>,
    offset: usize,
    pub limit: usize,
}

impl Query {
    pub fn parse(call: &Received) -> Result<Self, Reply> {
        let mut query = Self { limit: DEFAULT_LIMIT, ..Self::default() };
        for (key, value) in call.params() {
            let invalid = || Reply::message(400, format!("Invalid {key}: {value}"));
            match &*key {
                "filter" => query.filters.push(Filter::parse(&value).ok_or_else(invalid)?),
                "orderBy" => query.order.extend(value.split(',').map(Sort::parse)),
                "expand" => {
                    query.expand.extend(value.split(',').map(|field| field.trim().to_owned()))
                }
                "offset" => query.offset = value.parse().map_err(|_| invalid())?,
                "limit" => {
                    query.limit = value.parse::<usize>().map_err(|_| invalid())?.min(MAX_LIMIT)
                }
                _ => {}
            }
        }
        Ok(query)
    }

    /// Keeps only the latest 90 days of the range that was asked for. As at Clover, the reply does not
    /// say so. A range with no end, or with one in the future, ends now.
    pub fn cut_to_window(&mut self, now: u64) {
        let on = |field| self.filters.iter().filter(move |filter| filter.field == field);
        let field = TIME_FIELDS.into_iter().find(|field| on(*field).next().is_some());
        let field = field.unwrap_or(TIME_FIELDS[0]);
        let end = on(field).filter_map(Filter::upper_bound).fold(now, u64::min);
        self.filters.push(Filter {
            field: field.to_owned(),
            accepted: &[Greater, Equal],
            operand: end.saturating_sub(WINDOW_MILLIS).to_string(),
        });
    }

    pub fn select<'a>(&self, elements: &'a [Value]) -> impl Iterator<Item = &'a Value> {
        let mut chosen: Vec<_> = elements
            .iter()
            .filter(|element| self.filters.iter().all(|filter| filter.admits(element)))
            .collect();
        chosen.sort_by(|a, b| {
            self.order.iter().fold(Equal, |so_far, sort| so_far.then_with(|| sort.compare(a, b)))
        });
        chosen.into_iter().skip(self.offset).take(self.limit)
    }

    /// An object without the inner collections that were not asked for.
    pub fn project(&self, element: &Value) -> Value {
        let fields = element.as_object().into_iter().flatten();
        let shown =
            fields.filter(|(name, value)| value.get("elements").is_none() || self.expands(name));
        Value::Object(shown.map(|(name, value)| (name.clone(), value.clone())).collect())
    }

    pub fn expands(&self, field: &str) -> bool {
        self.expand.iter().any(|path| path.split('.').any(|step| step == field))
    }
}

#[derive(Clone)]
struct Filter {
    field: String,
    accepted: &'static [Ordering],
    operand: String,
}

impl Filter {
    fn parse(text: &str) -> Option<Self> {
        let (field, rest) = text.split_at(text.find(['<', '>', '=', '!']).filter(|at| *at > 0)?);
        OPERATORS.iter().find_map(|(operator, accepted)| {
            let operand = rest.strip_prefix(operator)?.trim().to_owned();
            Some(Self { field: field.trim().to_owned(), accepted, operand })
        })
    }

    fn upper_bound(&self) -> Option<u64> {
        let bound = self.operand.parse::<f64>().ok()?;
        (!self.accepted.contains(&Greater)).then_some(bound as u64)
    }

    fn admits(&self, element: &Value) -> bool {
        let ordering = match field(element, &self.field) {
            Value::Number(number) => {
                number.as_f64().zip(self.operand.parse().ok()).map(|(a, b)| a.total_cmp(&b))
            }
            Value::String(text) => Some(text.cmp(&self.operand)),
            Value::Bool(flag) => {
                self.operand.parse::<bool>().ok().map(|operand| flag.cmp(&operand))
            }
            _ => None,
        };
        ordering.is_some_and(|ordering| self.accepted.contains(&ordering))
    }
}

#[derive(Clone)]
struct Sort {
    field: String,
    descending: bool,
}

impl Sort {
    fn parse(text: &str) -> Self {
        let mut words = text.split_whitespace();
        let field = words.next().unwrap_or_default().to_owned();
        Self {
            field,
            descending: words.next().is_some_and(|word| word.eq_ignore_ascii_case("desc")),
        }
    }

    fn compare(&self, a: &Value, b: &Value) -> Ordering {
        let (a, b) = (field(a, &self.field), field(b, &self.field));
        let number = |value: &Value| value.as_f64().unwrap_or(f64::NEG_INFINITY);
        let ascending = number(a).total_cmp(&number(b)).then_with(|| a.as_str().cmp(&b.as_str()));
        if self.descending { ascending.reverse() } else { ascending }
    }
}

/// Follows a path such as `employee.id`, to null if it leads nowhere.
fn field<'a>(element: &'a Value, path: &str) -> &'a Value {
    match path.split('.').fold(element, |value, step| &value[step]) {
        // No device here is ever offline, so its clock and the server's agree.
        Value::Null if path == "clientCreatedTime" => &element["createdTime"],
        value => value,
    }
}
