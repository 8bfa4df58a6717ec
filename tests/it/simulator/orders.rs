//! Orders and payments: how many there are, which of them a list shows, and how they come about.

use std::{
    collections::HashSet,
    time::{SystemTime, UNIX_EPOCH},
};

use serde_json::Value;

use super::{Rig, read};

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
