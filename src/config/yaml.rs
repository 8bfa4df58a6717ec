//! Runs the YAML parser so that no file can exhaust it, and none of its errors repeats a value.

use std::cell::Cell;

use super::MAX_FILE;
use super::read::{Read, Setting};

/// The parser's time grows with the square of the nesting; the settings need four levels.
const MAX_NESTING: usize = 64;
/// More than any file holds, unless aliases multiply it.
const MAX_TEXT: usize = 2 * MAX_FILE;

thread_local! {
    /// Serde has no way to hand this down to each value.
    static TEXT_READ: Cell<usize> = const { Cell::new(0) };
}

pub fn parse<T: Setting + Default>(yaml: &str) -> Result<T, String> {
    if let Some(line) = too_deep(yaml) {
        return Err(format!("line {line} is nested too deeply"));
    }
    TEXT_READ.set(0);
    let read: Option<Read<T>> =
        serde_yaml::from_str(yaml).map_err(|error| explain(&error, yaml))?;
    Ok(read.map(|Read(value)| value).unwrap_or_default())
}

/// Counts each value as it is read. The parser limits how often aliases are followed, but not how
/// much text they stand for.
pub fn count(text: &str) -> Result<(), String> {
    TEXT_READ.set(TEXT_READ.get() + text.len());
    if TEXT_READ.get() > MAX_TEXT {
        return Err("aliases make the file too large".into());
    }
    Ok(())
}

fn too_deep(yaml: &str) -> Option<usize> {
    let mut depth = 0_usize;
    let mut is_too_deep = |byte| {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_NESTING
    };
    yaml.lines().position(|line| line.bytes().any(&mut is_too_deep)).map(|index| index + 1)
}

/// Adds what the parser leaves out: the number of the first line, and causes that cannot be seen.
fn explain(error: &serde_yaml::Error, yaml: &str) -> String {
    let mut message = without_value(&error.to_string());
    let Some(number) = error.location().map(|location| location.line()) else { return message };
    if !message.contains(" at line ") {
        message += &format!(" at line {number}");
    }
    let line = yaml.lines().nth(number.saturating_sub(1)).unwrap_or_default();
    if line.trim_start_matches(' ').starts_with('\t') {
        message += "; indent with spaces, not tabs";
    } else if line.contains('\u{A0}') {
        message += "; the line has a non-breaking space";
    } else if line.trim_start_matches([' ', '-']).starts_with("* ") {
        message += "; a rule that starts with `*` needs quotes";
    }
    message
}

/// Serde words a mismatch as `KEY: invalid type: VALUE, expected ...`.
fn without_value(message: &str) -> String {
    let start = ["invalid type: ", "invalid value: "].iter().filter_map(|s| message.find(s)).min();
    match (start, message.rfind(", expected ")) {
        (Some(start), Some(end)) => format!("{}{}", &message[..start], &message[end + 2..]),
        _ => message.into(),
    }
}
