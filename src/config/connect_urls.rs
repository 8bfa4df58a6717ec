//! The connect listener's URLs, as a browser sees them.

use super::SharedSettings;
use crate::merchant::MerchantId;

#[derive(Clone)]
pub struct ConnectUrls {
    settings: SharedSettings,
    /// The port that the connect listener got.
    port: u16,
}

impl ConnectUrls {
    pub fn new(settings: SharedSettings, port: u16) -> Self {
        Self { settings, port }
    }

    /// With no trailing slash.
    pub fn base(&self) -> String {
        match &self.settings.load().config.connect.public_url {
            Some(url) => url.0.as_str().trim_end_matches('/').into(),
            None => format!("http://localhost:{}", self.port),
        }
    }

    /// Where a merchant starts. A link that names the merchant keeps a grant that is alive.
    pub fn connect(&self, merchant: Option<MerchantId>) -> String {
        let query = merchant.map(|id| format!("?merchant_id={id}")).unwrap_or_default();
        format!("{}/connect{query}", self.base())
    }

    /// Returns the link that either replaces a grant that is alive, or keeps it.
    pub fn link(&self, merchant: Option<MerchantId>, replaces: bool) -> String {
        self.connect(merchant)
            + match (merchant, replaces) {
                (Some(_), true) => "&replace=1",
                (None, false) => "?replace=0",
                _ => "",
            }
    }

    /// Where Clover sends the browser back to. It must be the app's Site URL, or below it.
    pub fn redirect_uri(&self) -> String {
        format!("{}/callback", self.base())
    }
}
