//! A dotenv file, which gives the variables that the process lacks.
//!
//! The file is usually the application's too, so a `$` in it stays as it is: it may be part of a password.

use std::collections::HashMap;
use std::path::Path;

use dotenv::{EnvLoader, EnvSequence};

use super::secrets::read;
use super::{Error, MAX_FILE};

const USUAL_FILE: &str = ".env";

pub fn variables_in(file: &Path) -> Result<HashMap<String, String>, Error> {
    let text = read(file, MAX_FILE)?;
    let why = match EnvLoader::with_reader(text.as_bytes()).sequence(EnvSequence::InputOnly).load()
    {
        Ok(variables) => return Ok(variables.into_iter().collect()),
        // The library's own message quotes the line, with its secret.
        Err(dotenv::Error::Parse(error, _)) => {
            format!("line {}: {}", error.line(), error.kind())
        }
        Err(_) => "expected lines of NAME=value".into(),
    };
    Err(Error(format!("{}: {why}", file.display())))
}

/// Offers the flag if the working directory's `.env` has variables of Clover's that `given` lacks.
pub fn advice(given: &HashMap<String, String>) -> Option<String> {
    // A password manager may put a pipe there, whose reader has to wait.
    let file = Some(Path::new(USUAL_FILE)).filter(|file| file.is_file())?;
    let is_missed = |name: &String| name.starts_with("CLOVER_") && !given.contains_key(name);
    variables_in(file).ok()?.keys().any(is_missed).then(|| {
        format!("{USUAL_FILE} has settings that were not read; to read them, add --env-file {USUAL_FILE} before any `--`")
    })
}
