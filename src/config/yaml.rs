//! Runs the YAML parser so that no file can exhaust it, and none of its errors repeats a value.

use super::read::{Read, Setting, reset_text_count};

/// The parser's time grows with the square of the nesting; the settings need four levels.
const MAX_NESTING: usize = 64;

pub fn parse<T: Setting + Default>(yaml: &str) -> Result<T, String> {
    if let Some(line) = too_deep(yaml) {
        return Err(format!("line {line} is nested too deeply"));
    }
    reset_text_count();
    let read: Option<Read<T>> =
        serde_yaml::from_str(yaml).map_err(|error| explain(&error, yaml))?;
    Ok(read.map(|Read(value)| value).unwrap_or_default())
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
