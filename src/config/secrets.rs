//! Reads secrets from their variables and files. An error names the place, never the value.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde_json::Value;

use super::variables::own_form;
use super::{Error, Source};
use crate::seal::Keyring;
use crate::secret::Key;
use crate::text;

const MAX_SECRET_FILE: usize = 64 * 1024;
const MIN_SEALING_KEY: usize = 32;
pub const APP_SECRET: &str = "CLOVER_APP_SECRET";
pub const CALLER_KEY: &str = "CLOVER_SIDECAR_PROXY_KEY";
pub const SEALING_KEYS: &str = "CLOVER_SIDECAR_STORE_KEY";
pub const STORE_PASSWORD: &str = "CLOVER_SIDECAR_STORE_PASSWORD";
/// What people put between sealing keys in place of a space or a line break.
const SEPARATORS: [&str; 3] = [",", ";", "\\n"];
pub const NOT_FILLED_IN: &str = "this is the manual's example; put your own value in its place";
/// The examples in the manual of release 0.2, which could be pasted as they were.
const PUBLISHED: [&str; 4] = [
    "the-key-that-openssl-printed-for-you",
    "a-long-random-caller-key",
    "a-password-of-your-own",
    "your-app-secret",
];

/// The text that holds a secret, and the variable or file that it came from.
struct SecretText {
    text: String,
    place: String,
}

/// From its variable, or else its file.
pub fn secret<T: FromStr<Err: Display>>(
    source: &Source,
    variable: &str,
    file: &Option<PathBuf>,
) -> Result<Option<T>, Error> {
    find(source, variable, file)?.map(|found| found.one()).transpose()
}

pub fn secret_file<T: FromStr<Err: Display>>(file: &Path) -> Result<T, Error> {
    let found = SecretText::in_file("a token file", file)?;
    if let Some((number, _)) =
        found.lines().find(|(_, line)| line.contains(char::is_alphabetic) && text::is_null(line))
    {
        return Err(found.error(number, "expected a token, and found a word for `null`"));
    }
    found.one()
}

pub fn keyring(source: &Source, file: &Option<PathBuf>) -> Result<Option<Keyring>, Error> {
    let Some(mut found) = find(source, SEALING_KEYS, file)? else { return Ok(None) };
    if found.place == SEALING_KEYS {
        // Many platforms give a variable only one line.
        found.check_is_alone(1, &found.text)?;
        if SEPARATORS
            .iter()
            .any(|it| [" ", "\t"].iter().any(|gap| found.text.contains(&format!("{it}{gap}"))))
        {
            return Err(found.error(1, "separate the keys with a space alone"));
        }
        found.text = found.text.replace([' ', '\t'], "\n");
    }
    let mut keys = found.lines().map(|(number, line)| {
        // A rule of `#` or `-` above the keys must not become the key that seals.
        let is_key = line.len() >= MIN_SEALING_KEY
            && line.contains(char::is_alphanumeric)
            && !line.contains(char::is_whitespace);
        if !is_key {
            let why =
                format!("a key is {MIN_SEALING_KEY} or more random characters, with no spaces");
            return Err(found.error(number, why));
        }
        found.parse::<Key>(number, line)
    });
    let first = keys.next().ok_or_else(|| found.empty())??;
    let older: Vec<Key> = keys.collect::<Result<_, _>>()?;
    // Keys that are joined by a separator are one key, because records have been sealed that way. So that
    // neither this mistake nor its correction locks a record, each spelling opens the other's.
    let all: Vec<_> = std::iter::once(&first).chain(&older).map(Key::expose).collect();
    let joined = SEPARATORS.iter().filter(|_| all.len() > 1).map(|separator| all.join(separator));
    let parts = all.iter().flat_map(|key| keys_joined_in(key)).map(str::to_owned);
    let spellings: Vec<Key> = parts.chain(joined).filter_map(|key| key.parse().ok()).collect();
    Ok(Some(Keyring::new(first, older).also_opening(spellings)))
}

/// Returns the keys that `key` seems to be a list of, or none.
fn keys_joined_in(key: &str) -> Vec<&str> {
    let is_list =
        |parts: &Vec<&str>| parts.len() > 1 && parts.iter().all(|it| it.len() >= MIN_SEALING_KEY);
    SEPARATORS.iter().map(|it| key.split(it).collect()).find(is_list).unwrap_or_default()
}

/// Says what is wrong with a secret that cannot be refused, since records or callers may depend on it.
pub fn weakness(name: &str, secret: &str) -> Option<String> {
    let is_unexpanded = secret.strip_prefix('$').is_some_and(|name| {
        name.starts_with(['{', '(']) || name.bytes().all(|b| b.is_ascii_uppercase() || b == b'_')
    });
    let is_bracketed = secret.starts_with('<') && secret.ends_with('>');
    if PUBLISHED.contains(&secret) || is_unexpanded || is_bracketed {
        return Some(format!(
            "the {name} is NOT SECRET: it is an example from the manual, or a reference that nothing has \
             expanded; replace it"
        ));
    }
    (name == "sealing key" && !keys_joined_in(secret).is_empty()).then(|| {
        "the sealing key looks like several that are joined, and all of it seals as one; to rotate \
         keys, put a space in place of the comma or other separator, and drop none before that has run"
            .into()
    })
}

pub fn read(file: &Path, limit: usize) -> Result<String, Error> {
    text::read_file(file, limit).map_err(|why| Error(format!("{}: {why}", file.display())))
}

fn find(
    source: &Source,
    variable: &str,
    file: &Option<PathBuf>,
) -> Result<Option<SecretText>, Error> {
    // The sidecar's own name for the file wins over a variable that the application may share.
    let has_own_file =
        own_form(variable).is_some_and(|own| source.variable(&(own + "_FILE")).is_some());
    if let Some((place, text)) =
        source.setting(variable).filter(|it| it.0 != variable || !has_own_file)
    {
        return Ok(Some(SecretText { text: text.into(), place }));
    }
    let key = variable.trim_start_matches("CLOVER_SIDECAR_").to_lowercase().replacen('_', ".", 1);
    file.as_deref().map(|file| SecretText::in_file(&format!("{key}_file"), file)).transpose()
}

/// Whether the part of a path that does not exist is long, and goes back and forth between digits,
/// capitals and small letters as no name does.
fn looks_random(file: &Path) -> bool {
    let existing = file.ancestors().find(|directory| directory.exists());
    let missing = existing.and_then(|directory| file.strip_prefix(directory).ok()).unwrap_or(file);
    let text = missing.as_os_str().as_encoded_bytes();
    let kinds = text.iter().filter(|byte| byte.is_ascii_alphanumeric());
    let kinds: Vec<_> = kinds.map(|b| (b.is_ascii_digit(), b.is_ascii_uppercase())).collect();
    let changes = kinds.windows(2).filter(|pair| pair[0] != pair[1]).count();
    changes >= 6 && changes * 5 >= kinds.len()
}

impl SecretText {
    fn in_file(key: &str, file: &Path) -> Result<Self, Error> {
        if !file.exists() && looks_random(file) {
            return Err(Error(format!(
                "{key}: no such file; its name is not shown, since it looks like the secret itself"
            )));
        }
        Ok(Self { text: read(file, MAX_SECRET_FILE)?, place: file.display().to_string() })
    }

    fn one<T: FromStr<Err: Display>>(&self) -> Result<T, Error> {
        if let Ok(Value::Object(_) | Value::Array(_)) = serde_json::from_str(&self.text) {
            return Err(
                self.error(1, "expected the secret alone, and found JSON; copy just its value")
            );
        }
        let mut lines = self.lines();
        let (number, line) = lines.next().ok_or_else(|| self.empty())?;
        match lines.next() {
            Some((number, _)) => Err(self.error(number, "expected nothing after the secret")),
            None => self.parse(number, line),
        }
    }

    fn parse<T: FromStr<Err: Display>>(&self, number: usize, line: &str) -> Result<T, Error> {
        self.check_is_alone(number, line)?;
        line.parse().map_err(|why| self.error(number, why))
    }

    /// `cmd.exe` and Docker's env files keep quotes and comments. Taken as part of the secret, they
    /// would show only as a refusal, much later.
    fn check_is_alone(&self, number: usize, line: &str) -> Result<(), Error> {
        let why = if ['"', '\''].iter().any(|&it| line.starts_with(it) && line.ends_with(it)) {
            "expected the secret alone, without quotes"
        } else if line.starts_with("CLOVER_") && line.contains('=') {
            "expected the secret alone, without a variable's name"
        } else if line.contains(" #") {
            "expected the secret alone, without a comment"
        } else if line.starts_with('<') && line.ends_with('>') && line.contains(' ') {
            NOT_FILLED_IN
        } else {
            return Ok(());
        };
        Err(self.error(number, why))
    }

    fn lines(&self) -> impl Iterator<Item = (usize, &str)> {
        (1..).zip(self.text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty())
    }

    fn error(&self, line: usize, why: impl Display) -> Error {
        Error(format!("{}: line {line}: {why}", self.place))
    }

    fn empty(&self) -> Error {
        Error(format!("{}: is empty", self.place))
    }
}
