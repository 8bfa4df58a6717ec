//! Reads secrets from their variables and files. An error names the place, never the value.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde_json::Value;

use super::reference::is_usual_name;
use super::variables::own_form;
use super::{Config, Error, Source};
use crate::seal::Keyring;
use crate::secret::{Key, derived};
use crate::text;

const MAX_SECRET_FILE: usize = 64 * 1024;
const MIN_SEALING_KEY: usize = 32;
pub const APP_SECRET: &str = "CLOVER_APP_SECRET";
pub const API_TOKEN: &str = "CLOVER_SIDECAR_API_TOKEN";
pub const CALLER_KEY: &str = "CLOVER_SIDECAR_PROXY_KEY";
pub const SEALING_KEYS: &str = "CLOVER_SIDECAR_STORE_KEY";
pub const STORE_PASSWORD: &str = "CLOVER_SIDECAR_STORE_PASSWORD";
/// What separates sealing keys, beside a space or a line break.
const SEPARATORS: [&str; 3] = [",", ";", "\\n"];
pub const NOT_FILLED_IN: &str = "this is the manual's example; put your own value in its place";
const NO_SECRET: &str = "this is an example, a path, or a reference that nothing has expanded, so anyone could guess it";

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
    let is_null_word = |line: &str| line.contains(char::is_alphabetic) && text::is_null(line);
    if let Some((number, _)) = found.lines().find(|(_, line)| is_null_word(line)) {
        return Err(found.error(number, "expected a token, and found a word for `null`"));
    }
    found.one()
}

pub fn keyring(source: &Source, file: &Option<PathBuf>) -> Result<Option<Keyring>, Error> {
    let Some(mut found) = find(source, SEALING_KEYS, file)? else { return Ok(None) };
    if found.place == SEALING_KEYS {
        // Many platforms give a variable only one line.
        found.check_is_alone(1, &found.text)?;
        found.text = found.text.replace([' ', '\t'], "\n");
    }
    let mut keys = Vec::new();
    for (number, line) in found.lines() {
        found.check_is_alone(number, line)?;
        for key in keys_in(line) {
            // It may still open the records that it has sealed.
            if keys.is_empty() && is_no_secret(key) {
                return Err(found.error(
                    number,
                    format!(
                        "{NO_SECRET}; put a key from `openssl rand -base64 32` in its place, or, if \
                         grants were stored with this text, before it with a comma between"
                    ),
                ));
            }
            // A rule of `#` or `-` above the keys must not become the key that seals.
            let is_key = key.len() >= MIN_SEALING_KEY
                && key.contains(char::is_alphanumeric)
                && !key.contains(char::is_whitespace);
            if !is_key {
                let why =
                    format!("a key is {MIN_SEALING_KEY} or more random characters, with no spaces");
                return Err(found.error(number, why));
            }
            keys.push(found.parse::<Key>(number, key)?);
        }
    }
    let spellings = joined_spellings(&keys, found.lines().map(|(_, line)| line));
    // A lone key that begins or ends in a separator seals as it is written, as it always has.
    let (first, others) = if keys.len() == 1 { (spellings, keys) } else { (keys, spellings) };
    let mut keys = first.into_iter().chain(others);
    Ok(Some(Keyring::new(keys.next().ok_or_else(|| found.empty())?, keys.collect())))
}

/// Returns what a command shows to a sidecar that runs an application, to prove that it is not that
/// application. It is made of the sealing key, or with none of the App Secret.
pub fn operator_proof(source: &Source, config: &Config) -> Option<Key> {
    let prove = |secret: &str| derived(secret, "clover-sidecar operator").parse().ok();
    match keyring(source, &config.store.key_file).ok()? {
        Some(keys) => prove(keys.first().expose()),
        None => {
            prove(secret::<Key>(source, APP_SECRET, &config.clover.app_secret_file).ok()??.expose())
        }
    }
}

/// Splits a list of keys. A generated key may have a separator in it, so it is left whole unless
/// every part is long enough to be a key.
fn keys_in(line: &str) -> Vec<&str> {
    let parts =
        |separator| line.split(separator).filter(|part| !part.is_empty()).collect::<Vec<_>>();
    let is_list = |parts: &Vec<&str>| parts.iter().all(|part| part.len() >= MIN_SEALING_KEY);
    let mut present = SEPARATORS.into_iter().filter(|separator| line.contains(separator));
    present.find_map(|separator| Some(parts(separator)).filter(is_list)).unwrap_or(vec![line])
}

/// Releases up to 0.3.0 took keys that a separator joined for one key, and sealed records with it.
/// Returns what that key may have been, at any step of a rotation among `keys`.
fn joined_spellings<'a>(keys: &[Key], lines: impl Iterator<Item = &'a str>) -> Vec<Key> {
    let keys: Vec<_> = keys.iter().map(Key::expose).collect();
    let lists = keys.windows(2).chain((keys.len() > 2).then_some(&keys[..]));
    let orders = lists.flat_map(|list| [list.to_vec(), list.iter().rev().copied().collect()]);
    let joined = orders.flat_map(|order| SEPARATORS.map(|separator| order.join(separator)));
    let as_given = lines.filter(|line| !keys.contains(line)).map(str::to_owned);
    joined.chain(as_given).filter_map(|key| key.parse().ok()).collect()
}

/// Whether this is a reference to a secret that nothing has expanded, such as its file's path, or an
/// example in angle brackets. Anyone could guess either.
fn is_no_secret(text: &str) -> bool {
    const STARTS: [&str; 8] =
        ["${", "$(", "{{", "@Microsoft.KeyVault(", "secretref:", "arn:aws", "vault:", "op://"];
    let has = |open, close| text.split_once(open).is_some_and(|(_, rest)| rest.contains(close));
    STARTS.iter().any(|start| text.starts_with(start))
        || has("${", '}')
        || (text.starts_with("#{") && text.ends_with('}'))
        || (text.starts_with("projects/") && text.contains("/secrets/"))
        || (text.starts_with('/') && Path::new(text).is_file())
        || text.strip_prefix('$').is_some_and(is_usual_name)
        || text.strip_prefix('%').and_then(|it| it.strip_suffix('%')).is_some_and(is_usual_name)
        || (text.starts_with('<') && text.ends_with('>'))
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
        source.setting(variable)?.filter(|it| it.0 != variable || !has_own_file)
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
            None if is_no_secret(line) => {
                Err(self.error(number, format!("{NO_SECRET}; put the secret itself in its place")))
            }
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
