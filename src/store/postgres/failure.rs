//! Why a statement or a connection failed.

use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::FromSql;

use crate::store::Error;
use crate::store::login::LoginError;
use crate::util::error_chain;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    message: String,
    code: Option<SqlState>,
    refused_logins: u32,
}

impl Failure {
    pub fn is(&self, code: &SqlState) -> bool {
        self.code.as_ref() == Some(code)
    }

    pub fn after(self, context: &str) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }

    /// Returns this failure, after a second way to connect has failed too.
    pub fn and(self, second: Self) -> Self {
        Self { refused_logins: self.refused_logins + second.refused_logins, ..self }
    }

    /// Whether the server lacks a function, or keeps it from this role. That is class 42 or 0A.
    pub fn is_not_offered(&self) -> bool {
        self.code.as_ref().is_some_and(|code| matches!(code.code().get(..2), Some("42" | "0A")))
    }

    /// Classes 08 and 57P are the server's words for it.
    pub fn is_lost_connection(&self) -> bool {
        let code = self.code.as_ref().map(SqlState::code);
        code.is_none_or(|code| code.starts_with("08") || code.starts_with("57P"))
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        // An error's detail can quote a row.
        let message =
            error.as_db_error().map_or_else(|| error_chain(&error), |db| db.message().into());
        let is_untrusted =
            ["UnknownIssuer", "CaUsedAsEndEntity"].iter().any(|it| message.contains(it));
        let advice =
            if is_untrusted { "; to trust a private certificate, set store.ca_file" } else { "" };
        // Postgres has class 28 for a refused login. Poolers use any code, so their words must do.
        let is_refused = error.code().is_some_and(|code| code.code().starts_with("28"))
            || ["password", "authentication", "user not found", "no such user"]
                .iter()
                .any(|words| message.to_lowercase().contains(words));
        Self {
            message: message + advice,
            code: error.code().cloned(),
            refused_logins: is_refused.into(),
        }
    }
}

impl LoginError for Failure {
    fn refused_logins(&self) -> u32 {
        self.refused_logins
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self { message, code: None, refused_logins: 0 }
    }
}

impl From<&str> for Failure {
    fn from(message: &str) -> Self {
        message.to_owned().into()
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Unavailable(format!("Postgres: {failure}"))
    }
}

pub fn column<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Result<T, Failure> {
    let unexpected = |why| format!("the table is not the one that the manual describes: {why}");
    Ok(row.try_get(index).map_err(unexpected)?)
}

/// The first row of an answer that always has one.
pub fn first(rows: &[Row]) -> Result<&Row, Failure> {
    Ok(rows.first().ok_or("its answer has no row")?)
}
