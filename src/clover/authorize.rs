//! The URL of Clover's consent page.

use std::fmt::Display;

use crate::merchant::MerchantId;
use crate::secret::Verifier;

pub struct AuthorizeRequest<'a> {
    pub app_id: &'a str,
    pub redirect_uri: &'a str,
    pub state: &'a str,
    /// Skips Clover's choice of merchant.
    pub merchant: Option<MerchantId>,
    pub response_type: ResponseType<'a>,
}

/// What the browser is to bring back.
pub enum ResponseType<'a> {
    /// A v2 authorization code, bound to a PKCE verifier if there is one.
    Code(Option<&'a Verifier>),
    /// A legacy token, by the implicit flow.
    Token,
}

impl AuthorizeRequest<'_> {
    pub fn url(&self, origin: impl Display) -> String {
        let (path, response_type) = match self.response_type {
            ResponseType::Code(_) => ("/oauth/v2/authorize", "code"),
            ResponseType::Token => ("/oauth/authorize", "token"),
        };
        let mut query = form_urlencoded::Serializer::new(String::new());
        query
            .append_pair("client_id", self.app_id)
            .append_pair("redirect_uri", self.redirect_uri)
            .append_pair("response_type", response_type)
            .append_pair("state", self.state);
        if let Some(merchant) = self.merchant {
            query.append_pair("merchant_id", merchant.as_str());
        }
        if let ResponseType::Code(Some(verifier)) = self.response_type {
            query.append_pair("code_challenge", &verifier.challenge());
            query.append_pair("code_challenge_method", "S256");
        }
        format!("{origin}{path}?{}", query.finish())
    }
}
