//! A token request gives back its fields however they were sent. `store.url` and `HTTPS_PROXY` give
//! back any password, and never show it. No input to these, or to `NO_PROXY`, causes a panic.
#![no_main]

use base64::prelude::{BASE64_STANDARD, Engine};
use clover_sidecar::internal::parsers::{EgressProxy, StoreUrl, TokenRequest, is_exempt};
use clover_sidecar_fuzz::spell;
use libfuzzer_sys::fuzz_target;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

#[rustfmt::skip]
const WORDS: &[&[u8]] = &[
    b"postgres://", b"rediss://", b"http://", b"jdbc:", b"?sslmode=", b"verify-full", b"&host=", b"&schema=",
    b"&port=", b"&password=", b"[::1]", b"127.0.0.0/8", b"%40", b"{\"code\":", b"refresh_token=", b"\xC3\xA9",
];

fuzz_target!(|input: (&[u8], &str)| {
    let (bytes, secret) = input;
    let text = String::from_utf8_lossy(&spell(bytes, WORDS)).into_owned();
    anything(&text, secret);
    token_request(&format!("a{secret}z"));
    passwords(&format!("HUSH{secret}HUSH"));
});

fn anything(text: &str, host: &str) {
    let _ = text.parse::<StoreUrl>().map(|url| url.to_string());
    let _ = text.parse::<EgressProxy>().map(|proxy| proxy.to_string());
    is_exempt(host, text);
    if let Ok(request) =
        http::Request::post(format!("/?{host}")).header("authorization", text).body(())
    {
        let _ = TokenRequest::parse(&request.into_parts().0, text);
    }
}

fn token_request(code: &str) {
    let form = format!("x=y&code={}", utf8_percent_encode(code, NON_ALPHANUMERIC));
    let json = serde_json::json!({"x": 1, "code": code}).to_string();
    for (query, body) in [("", &*form), ("", &json), (&form, "")] {
        let (head, ()) = http::Request::post(format!("/?{query}")).body(()).unwrap().into_parts();
        assert_eq!(TokenRequest::parse(&head, body).unwrap().code.as_deref(), Some(code));
    }
}

fn passwords(password: &str) {
    let escaped = utf8_percent_encode(password, NON_ALPHANUMERIC).to_string();
    let Ok(StoreUrl::Postgres(url)) = format!("postgres://u:{escaped}@h/d").parse() else {
        panic!("{escaped}")
    };
    assert_eq!(url.password.as_deref(), Some(password.as_bytes()));
    for scheme in ["postgres", "redis"] {
        let parsed = format!("{scheme}://u:{password}@h/0").parse::<StoreUrl>();
        let shown = parsed.map_or_else(|why| why, |url| url.to_string());
        assert!(!shown.contains("HUSH"), "{shown}");
    }
    for typed in [escaped, password.replace('%', "%25")] {
        let proxy: EgressProxy = format!("http://u:{typed}@h:1/").parse().unwrap();
        assert_eq!(proxy.to_string(), "h:1 with a login (hidden)");
        let login = BASE64_STANDARD.encode(format!("u:{password}"));
        assert_eq!(proxy.authorization.unwrap(), format!("Basic {login}"));
    }
}
