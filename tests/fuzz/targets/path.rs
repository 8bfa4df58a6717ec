//! A path that the guard accepts means the same to a server that decodes and tidies it first.

#![no_main]

use clover_sidecar::internal::parsers::{AllowRule, Credential, Route, check};
use clover_sidecar_fuzz::spell;
use http::{Method, Uri};

const APP: &str = "APP1";
const METHODS: [Method; 4] = [Method::POST, Method::GET, Method::HEAD, Method::DELETE];
#[rustfmt::skip]
const WORDS: &[&[u8]] = &[
    b"/oauth", b"/v3", b"/access_tokens", b"/merchants", b"/apps", b"/APP1", b"/devices",
    b"/notifications", b"/v1", b"/tokens", b"/pakms", b"/connect", b"/recurring", b"/M1",
    b"/v3/apps/APP1", b"/..", b"/*", b"/**", b"%2e", b"%2F", b"%25", b"%20", b"%40", b".json",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [choice, input @ ..] = input else { return };
    let method = &METHODS[usize::from(choice % 4)];
    let text = String::from_utf8(spell(input, WORDS)).expect("the words are ASCII");
    let (target, pattern) = text.split_once('\n').unwrap_or((&text, "/v3/*/M1/**"));
    let Ok(uri) = target.parse::<Uri>() else { return };
    let path = uri.path();
    let is_plain = |s: &str| !s.is_empty() && s.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if check(path).is_err() {
        assert!(!path.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_plain)));
        return;
    }
    let (route, merchant) = Route::find(method, path, APP);
    // The proxy refuses an empty id too.
    if route.credential == Credential::Refused || merchant.as_ref().is_some_and(|id| id.is_empty())
    {
        return;
    }

    let tidy = tidy(path);
    let stem = |index: usize| {
        let segment = tidy.get(index).map_or("", |segment| segment.trim());
        segment.split('.').next().unwrap_or_default().trim().to_lowercase()
    };
    assert!(stem(0) != "oauth" && [stem(0), stem(1)] != ["v3", "access_tokens"], "{path}");

    let tidy_path = format!("/{}", tidy.join("/"));
    let (tidy_route, tidy_merchant) = Route::find(method, &tidy_path, APP);
    // A trailing slash may cost a call the App Secret, and must never earn it.
    if !(path.ends_with('/') && tidy_route.credential == Credential::AppSecret) {
        assert!(std::ptr::eq(route, tidy_route), "{path}: {route:?}, then {tidy_route:?}");
    }
    let merchant = merchant.map(|place| decode(&path[place]));
    assert_eq!(merchant.as_deref(), tidy_merchant.map(|place| &tidy_path[place]), "{path}");

    let segments: Vec<_> = tidy.iter().map(String::as_str).collect();
    let is_notification =
        matches!(segments[..], ["v3", "apps", APP, "merchants" | "devices", _, "notifications"]);
    if route.credential == Credential::AppSecret {
        assert!(is_notification && method == Method::POST, "{path} earned the App Secret");
    }

    let verb = ["*", "GET", "POST"][usize::from(choice / 4 % 3)];
    if let Ok(rule) = format!("{verb} {pattern}").parse::<AllowRule>() {
        let wanted: Vec<_> = pattern.trim().split('/').filter(|s| !s.is_empty()).collect();
        let verb_fits = matches!((verb, method.as_str()), ("*", _) | ("GET", "HEAD"));
        let fits = (verb_fits || verb == method) && fits(&wanted, &segments);
        if text.contains('%') {
            assert!(fits || !rule.permits(method, path), "{rule} lets {path} through");
        } else {
            assert_eq!(rule.permits(method, path), fits, "{rule} on {path}");
        }
    }
});

/// The segments after all that servers are known to do: decoding (twice), cutting at a NUL or a
/// decoded delimiter, reading `\` as `/`, dropping parameters, and resolving dots.
fn tidy(path: &str) -> Vec<String> {
    let decoded = decode(&decode(path));
    let mut segments = Vec::new();
    for segment in decoded.split(['\0', '?', '#']).next().unwrap_or_default().split(['/', '\\']) {
        let segment = segment.split(';').next().unwrap_or_default();
        match segment.trim() {
            "" | "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment.to_owned()),
        }
    }
    segments
}

fn decode(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into()
}

fn fits(pattern: &[&str], path: &[&str]) -> bool {
    match (pattern, path) {
        (["**"], _) | ([], []) => true,
        ([wanted, pattern @ ..], [segment, path @ ..]) => {
            (*wanted == "*" || decode(wanted) == *segment) && fits(pattern, path)
        }
        _ => false,
    }
}
