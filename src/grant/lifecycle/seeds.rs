//! Tokens from elsewhere, which stand by until the merchant has no live grant.

use crate::config::Seed;
use crate::grant::record::Grant;

#[derive(Default)]
pub struct Seeds {
    /// From `merchants.seeds`. A reload replaces it.
    pub configured: Option<Seed>,
    /// From the `import` command.
    pub imported: Option<Seed>,
}

impl Seeds {
    pub fn all(&self) -> impl Iterator<Item = &Seed> {
        self.imported.iter().chain(&self.configured)
    }

    /// The seed to start a grant from. A live grant always beats a seed, which may be stale.
    pub fn next(&self, held: Option<&Grant>) -> Option<&Seed> {
        match held {
            None => self.all().next(),
            // Only the operator's own act takes an exported grant back.
            Some(held) if held.is_exported => {
                self.imported.as_ref().filter(|seed| !held.has_used(seed))
            }
            Some(held) if held.is_live() => None,
            Some(held) => self.all().find(|seed| !held.has_used(seed)),
        }
    }
}
