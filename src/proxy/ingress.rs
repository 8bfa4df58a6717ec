//! Recognises the headers that a load balancer, a CDN or an access gateway adds on the way to the sidecar.
//!
//! They hold sessions and signed identities that are none of Clover's business, and some would let a
//! server replace the path that the guards have checked. Nobody can keep an ingress from adding them,
//! so they are dropped and not refused.

/// Clover needs the shopper's address in this header.
const SHOPPERS_ADDRESS: &str = "x-forwarded-for";

/// Whether the header with this lower-case name describes how a call reached the sidecar.
pub fn is_about_inbound_hop(name: &str) -> bool {
    // Some servers read `_` as `-`.
    if name.contains('_') {
        let dashed = name.replace('_', "-");
        return dashed == SHOPPERS_ADDRESS || is_about_inbound_hop(&dashed);
    }
    let bare = name.strip_prefix("x-").unwrap_or(name);
    let mut beginnings = bare.match_indices('-').map(|(end, _)| &bare[..end]).chain([bare]);
    name != SHOPPERS_ADDRESS && (beginnings.any(is_an_ingress_prefix) || bare.contains("jwt"))
}

/// Whether an ingress's headers begin with these whole words, after any `x-`. Every header of every
/// call comes here, and a `match` costs far less than a search through a list.
#[rustfmt::skip]
fn is_an_ingress_prefix(words: &str) -> bool {
    matches!(
        words,
        // Standards and conventions
        "cookie" | "forwarded" | "via" | "cdn-loop" | "original" | "rewrite-url" | "real-ip" | "client-ip"
        | "true-client-ip" | "remote" | "auth-request" | "ssl" | "client-cert" | "request-start"
        | "oidc" | "access-token" | "id-token" | "userinfo" | "api-key"
        // Cloudflare, Fastly and Akamai
        | "cf" | "fastly" | "akamai"
        // AWS and Google
        | "amz" | "amzn" | "cloudfront" | "goog" | "serverless" | "appengine" | "apigateway"
        // Azure
        | "ms" | "arr" | "azure" | "appgw" | "appservice" | "waws" | "fd" | "site-deployment-id"
        | "disguised-host" | "was-default-hostname" | "ocp-apim"
        // Hosting platforms
        | "fly" | "heroku" | "railway" | "render" | "rndr" | "vercel" | "nf" | "do"
        // Meshes and gateways
        | "envoy" | "l5d" | "consumer" | "authentik" | "pomerium" | "tailscale" | "teleport" | "ngrok"
        | "webauth"
    )
}
