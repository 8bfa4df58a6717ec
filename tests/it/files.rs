//! Settings and files as people write and save them, through the built binary.

mod env_file;
mod examples;
mod import;
mod references;
mod secrets;
mod settings;
mod variables;
mod yaml;

use serde_json::Value;

use crate::harness::*;

const MINIMAL: &str = "clover:\n  environment: sandbox\n  app_id: APP\n";

/// No settings at all. What is added may name Clover's real hosts, so this is only for commands
/// that make no connection.
fn offline(clover: &Clover) -> Launch {
    let mut launch = clover.sidecar();
    launch.variables.clear();
    launch
}

/// The two required settings, as variables. As with [`offline`], no command may connect.
fn minimal(clover: &Clover) -> Launch {
    offline(clover).var("CLOVER_ENVIRONMENT", "sandbox").var("CLOVER_APP_ID", "APP")
}

/// The settings that `check` prints.
async fn checked(launch: &Launch) -> Value {
    serde_yaml::from_str(&launch.run(&["check"]).await.ok()).unwrap()
}

/// Why `check` refuses the settings.
async fn refusal(launch: &Launch) -> String {
    let output = launch.run(&["check"]).await;
    assert_eq!(output.stdout, "");
    output.failed(2)
}

/// `text` as editors, shells and spreadsheets save it.
fn saved_forms(text: &str) -> [(&'static str, Vec<u8>); 10] {
    let windows = text.replace('\n', "\r\n");
    let marked = format!("\u{FEFF}{windows}");
    [
        ("clean", text.into()),
        ("no last newline", text.trim_end().into()),
        ("blank lines", format!("{text}\n\n").into()),
        ("trailing spaces", text.replace('\n', "  \n").into()),
        ("CRLF", windows.into()),
        ("CR", text.replace('\n', "\r").into()),
        ("UTF-16LE", marked.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-16 with no mark", text.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("byte-order mark", marked.into()),
    ]
}

/// Every setting's dotted key, with its value.
fn leaves(settings: &Value) -> Vec<(String, Value)> {
    let below = |(key, value): (&String, &Value)| match value {
        Value::Object(_) => {
            leaves(value).into_iter().map(|(rest, leaf)| (format!("{key}.{rest}"), leaf)).collect()
        }
        _ => vec![(key.clone(), value.clone())],
    };
    settings.as_object().unwrap().iter().flat_map(below).collect()
}

fn setting<'a>(settings: &'a Value, key: &str) -> &'a Value {
    settings.pointer(&format!("/{}", key.replace('.', "/"))).unwrap()
}
