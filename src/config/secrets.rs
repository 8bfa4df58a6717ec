//! Reads secrets from their variables and files. An error names the place, never the value.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde_json::Value;

use super::{Error, Source};
use crate::seal::Keyring;
use crate::secret::Key;
use crate::text;

const MAX_SECRET_FILE: usize = 64 * 1024;
const MIN_SEALING_KEY: usize = 32;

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
    let Some(found) = find(source, "CLOVER_SIDECAR_STORE_KEY", file)? else { return Ok(None) };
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
    Ok(Some(Keyring::new(first, keys.collect::<Result<_, _>>()?)))
}

pub fn read(file: &Path, limit: usize) -> Result<String, Error> {
    text::read_file(file, limit).map_err(|why| Error(format!("{}: {why}", file.display())))
}

fn find(
    source: &Source,
    variable: &str,
    file: &Option<PathBuf>,
) -> Result<Option<SecretText>, Error> {
    if let Some(text) = source.variable(variable) {
        return Ok(Some(SecretText { text: text.into(), place: variable.into() }));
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

    /// `cmd.exe` and Docker's env files keep quotes. Taken as part of the secret, they would show
    /// only as a refusal, much later.
    fn parse<T: FromStr<Err: Display>>(&self, number: usize, line: &str) -> Result<T, Error> {
        if ['"', '\''].iter().any(|&quote| line.starts_with(quote) && line.ends_with(quote)) {
            return Err(self.error(number, "expected the secret alone, without quotes"));
        }
        if line.starts_with("CLOVER_") && line.contains('=') {
            return Err(self.error(number, "expected the secret alone, without a variable's name"));
        }
        line.parse().map_err(|why| self.error(number, why))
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
