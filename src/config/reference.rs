//! A variable whose whole value is `$NAME` or `${NAME}` has that variable's value, so a setting can follow
//! one that the platform rotates. A reference is followed once, and nothing inside a value is expanded.

use super::{Error, Source};

impl Source {
    /// Returns a variable's value. An empty one counts as unset, as templates often leave one.
    pub fn variable(&self, name: &str) -> Option<&str> {
        self.referent(name).and_then(|other| self.text(other)).or(self.text(name))
    }

    /// Returns the name of the variable that `name` refers to, if it refers to one.
    pub fn referent(&self, name: &str) -> Option<&str> {
        let text = self.text(name)?.strip_prefix('$')?;
        let braced = text.strip_prefix('{').and_then(|it| it.strip_suffix('}'));
        let other = braced.unwrap_or(text);
        // A password may begin with `$` too.
        let is_name = is_usual_name(other) || self.text(other).is_some();
        (is_name && !other.is_empty()).then_some(other)
    }

    /// Refuses a reference to an unset variable, which would otherwise pass for a value.
    pub(super) fn check_reference(&self, name: &str) -> Result<(), Error> {
        let Some(other) = self.referent(name).filter(|other| self.text(other).is_none()) else {
            return Ok(());
        };
        // People choose these two themselves, so what follows the `$` could be the secret.
        let is_chosen = name.ends_with("_PASSWORD") || name.ends_with("_PROXY_KEY");
        let other = if is_chosen { "that it refers to" } else { other };
        Err(Error(format!("{name}: the variable {other} is not set")))
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }
}

/// Whether this is written as a variable's name is, such as `PORT` or `database_url`.
pub(super) fn is_usual_name(name: &str) -> bool {
    let is_in = |letters: fn(&u8) -> bool| {
        name.bytes().all(|b| letters(&b) || b.is_ascii_digit() || b == b'_')
    };
    is_in(u8::is_ascii_uppercase) || (is_in(u8::is_ascii_lowercase) && name.contains('_'))
}
