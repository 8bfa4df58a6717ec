//! The one Clover app that the simulator knows, and the merchants who have installed it.

/// As many as six digits can number.
pub const MAX_MERCHANTS: usize = 1_000_000;
const MERCHANT_PREFIX: &str = "SIMSHOP";

pub fn merchant_id(n: usize) -> String {
    format!("{MERCHANT_PREFIX}{n:06}")
}

pub fn merchant_number(id: &str) -> Option<usize> {
    id.strip_prefix(MERCHANT_PREFIX)?.parse().ok().filter(|n| merchant_id(*n) == id)
}

/// The one app, and where its Clover is.
pub struct CloverApp {
    pub id: String,
    pub secret: String,
    pub site_url: Option<String>,
    pub merchants: usize,
    pub origins: Origins,
}

impl CloverApp {
    pub fn has_merchant(&self, id: &str) -> bool {
        merchant_number(id).is_some_and(|n| n < self.merchants)
    }

    pub fn merchant_ids(&self) -> impl Iterator<Item = String> + use<> {
        (0..self.merchants).map(merchant_id)
    }
}

pub struct Origins {
    pub api: String,
    pub ecommerce: String,
    pub tokenization: String,
}
