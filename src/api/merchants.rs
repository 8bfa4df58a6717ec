//! Serves `/_sidecar/v1/merchants`, where the application lists, checks and disconnects its merchants.
//!
//! The comments on these types are published in the OpenAPI document.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Api;
use crate::clock::timestamp;
use crate::grant::{ChangeError, Reason, State, Summary, TokenError};
use crate::merchant::MerchantId;
use crate::proxy::error::Error;

const USUAL_PAGE: usize = 100;
const LONGEST_PAGE: usize = 1000;

#[derive(Serialize, JsonSchema)]
pub struct Merchant {
    #[schemars(with = "String")]
    id: MerchantId,
    state: State,
    /// When the merchant entered this state, or null if that is not known. A failure that has passed does
    /// not change it.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    state_since: Option<Timestamp>,
    /// Why the state is `consent_required`. In any other state it is null.
    reason: Option<Reason>,
    /// The present error, or else the latest one that has passed. It is for people to read.
    last_error: Option<String>,
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    last_error_at: Option<Timestamp>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    /// Lists only the merchants in this state.
    state: Option<State>,
    /// The `next` of the page before.
    #[schemars(with = "Option<String>")]
    after: Option<MerchantId>,
    /// The most merchants on the page. The default is 100.
    #[schemars(range(min = 1, max = LONGEST_PAGE))]
    limit: Option<usize>,
}

#[derive(Serialize, JsonSchema)]
pub struct MerchantPage {
    /// They are in the order of their ids.
    merchants: Vec<Merchant>,
    /// The value of `after` for the next page, or null if this is the last.
    #[schemars(with = "Option<String>")]
    next: Option<MerchantId>,
}

#[derive(Serialize, JsonSchema)]
pub struct Disconnected {
    #[schemars(with = "String")]
    id: MerchantId,
    #[schemars(extend("const" = "disconnected"))]
    state: &'static str,
}

impl Api {
    pub(super) async fn list_merchants(&self, listing: Listing) -> Result<MerchantPage, Error> {
        let limit = listing.limit.unwrap_or(USUAL_PAGE);
        if !(1..=LONGEST_PAGE).contains(&limit) {
            return Err(Error::BadRequest(format!("limit: expected 1 to {LONGEST_PAGE}").into()));
        }
        // These are a null `next` that was put into a string. As an id, it would hide merchants in silence.
        if listing.after.is_some_and(|it| matches!(it.as_str(), "null" | "undefined" | "None")) {
            return Err(Error::BadRequest("after: leave it out for the first page".into()));
        }
        // The one beyond the limit shows whether there is another page.
        let found = self.grants.page(listing.state, listing.after, limit + 1).await?;
        let next = (found.len() > limit).then(|| found[limit - 1].0);
        let merchants = found.into_iter().take(limit).map(|(id, it)| Merchant::new(id, it));
        Ok(MerchantPage { merchants: merchants.collect(), next })
    }

    pub(super) async fn get_merchant(&self, id: MerchantId) -> Result<Merchant, Error> {
        Ok(Merchant::new(id, self.grants.summary(id).await?.ok_or(Error::NoSuchMerchant)?))
    }

    pub(super) async fn check_merchant(&self, id: MerchantId) -> Result<Merchant, Error> {
        let checked = self.grants.check(id).await.map_err(|why| {
            Error::Unfinished(why, "the sidecar could not learn whether the grant lives")
        })?;
        Ok(Merchant::new(id, checked.ok_or(Error::NoSuchMerchant)?))
    }

    pub(super) async fn disconnect_merchant(&self, id: MerchantId) -> Result<Disconnected, Error> {
        match self.custody.disconnect(id, false).await {
            Ok(()) => Ok(Disconnected { id, state: "disconnected" }),
            Err(ChangeError::Token(TokenError::NotConnected)) => Err(Error::NoSuchMerchant),
            Err(ChangeError::Unsaved(why)) => {
                Err(Error::Unfinished(why, "the merchant is disconnected only on this replica"))
            }
            Err(error) => Err(error.into()),
        }
    }
}

impl Merchant {
    fn new(id: MerchantId, summary: Summary) -> Self {
        let Summary { state, state_since, reason, last_error, last_error_at, .. } = summary;
        let [state_since, last_error_at] = [state_since, last_error_at].map(timestamp);
        Self { id, state, state_since, reason, last_error, last_error_at }
    }
}
