//! Gathers everything that is wrong with the settings, so that one run reports it all.

use std::fmt::Display;

/// What is wrong with the settings, and where. It has a line for each problem.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(super) String);

#[derive(Default)]
pub struct Problems {
    refusals: Vec<String>,
    /// What is allowed, and yet may be a mistake.
    pub warnings: Vec<String>,
    /// The variables of the settings that were given and could not be read.
    unread: Vec<String>,
}

impl Problems {
    pub fn add(&mut self, problem: impl Display) {
        self.refusals.push(problem.to_string());
    }

    /// Adds a problem unless `holds`. One that names the variable of an unread setting is left out,
    /// because it only follows from that setting's own problem.
    pub fn require(&mut self, holds: bool, otherwise: impl Into<String>) {
        let otherwise = otherwise.into();
        if !holds && !self.unread.iter().any(|variable| otherwise.contains(variable)) {
            self.add(otherwise);
        }
    }

    /// Returns the value, or notes its error and returns the default.
    pub fn take<T: Default>(&mut self, result: Result<T, Error>) -> T {
        result.map_err(|problem| self.add(problem)).unwrap_or_default()
    }

    /// Does what [`Self::take`] does, for the setting that has this variable.
    pub fn read<T: Default>(&mut self, variable: &str, result: Result<T, Error>) -> T {
        if result.is_err() {
            self.unread.push(variable.into());
        }
        self.take(result)
    }

    /// Fails if there is any problem, and otherwise returns the warnings.
    pub fn finish(self) -> Result<Vec<String>, Error> {
        if self.refusals.is_empty() { Ok(self.warnings) } else { Err(self.into_error()) }
    }

    /// Includes the warnings, because a setting that seems to be missing may have a wrong name.
    pub fn into_error(self) -> Error {
        let lines = [self.refusals, self.warnings].concat();
        Error(match &lines[..] {
            [only] => only.clone(),
            _ => format!("the settings have {} problems:\n- {}", lines.len(), lines.join("\n- ")),
        })
    }
}
