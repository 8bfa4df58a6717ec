//! The code that an application's own migration gets for a merchant whom the sidecar keeps.
//!
//! It is Clover's code and the legacy token, sealed together. So whichever replica exchanges it can
//! make that token an alias of the new grant, and nothing is stored until then.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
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
        let plain = serde_json::to_vec(self).expect("it is plain data");
        format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(keys.seal(PURPOSE, plain)))
    }

    /// Returns `None` for any code that [`Self::seal`] did not make with one of these keys.
    pub fn open(code: &Code, keys: &Keyring) -> Option<Self> {
        let sealed = URL_SAFE_NO_PAD.decode(code.expose().strip_prefix(PREFIX)?).ok()?;
        serde_json::from_slice(&keys.open(PURPOSE, &sealed).ok()?.plain).ok()
    }
}
