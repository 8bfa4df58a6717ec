//! The code that an application's own migration gets for a merchant whom the sidecar keeps.
//!
//! It is Clover's code and the legacy token, sealed together. So whichever replica exchanges it can
//! make that token an alias of the new grant, and nothing is stored until then.

use serde::{Deserialize, Serialize};

use crate::merchant::MerchantId;
use crate::seal::Keyring;
use crate::secret::{Code, LegacyToken};

const PURPOSE: &str = "clover-sidecar migration";
const PREFIX: &str = "migration.";

#[derive(Serialize, Deserialize)]
pub struct Migrated {
    pub merchant: MerchantId,
    pub legacy_token: LegacyToken,
    pub code: Code,
}

impl Migrated {
    pub fn seal(&self, keys: &Keyring) -> String {
        format!("{PREFIX}{}", keys.seal_as_text(PURPOSE, self))
    }

    /// Returns `None` for any code that [`Self::seal`] did not make with one of these keys.
    pub fn open(code: &Code, keys: &Keyring) -> Option<Self> {
        keys.open_text(PURPOSE, code.expose().strip_prefix(PREFIX)?)
    }
}
