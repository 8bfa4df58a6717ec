//! Makes the derived JSON Schema say what the reader takes.

use schemars::Schema;
use serde_json::{Value, json};

use super::values::COUNTS;

/// Applied to each section.
pub fn as_read(section: &mut Schema) {
    // A section or a list whose lines are all comments is null.
    section.insert("type".into(), json!(["object", "null"]));
    let keys = section.get_mut("properties").and_then(Value::as_object_mut);
    for (key, setting) in keys.into_iter().flatten() {
        if setting["type"] == "array" {
            setting["type"] = json!(["array", "null"]);
        } else if setting["type"] == "integer" {
            (setting["minimum"], setting["maximum"]) = (json!(COUNTS.start()), json!(COUNTS.end()));
            setting.as_object_mut().map(|setting| setting.remove("format"));
        } else if key == "listen" {
            setting["type"] = json!(["string", "integer"]);
        } else if key == "app_id" {
            // A validator takes an id such as `1E5` for a number.
            setting["type"] = json!(["string", "number", "null"]);
        }
    }
}
