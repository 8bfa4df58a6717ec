//! The cookies that bind an attempt to the browser that began it.
//!
//! Each attempt has its own, named after its state, so a second tab or a launch spoils nothing.

use http::{HeaderMap, header};
use url::Url;

use crate::merchant::MerchantId;
use crate::server::page::{Reply, add_header};

const TICKET: &str = "clover_sidecar_attempt_";
/// A ticket outlasts its attempt, so that a late approval can be told that it is late.
const TICKET_SECONDS: i64 = 24 * 60 * 60;
/// The most that a browser's tickets may take together. The oldest make room for a new one.
const TICKET_BYTES: usize = 3072;
const LAUNCHES: &str = "clover_sidecar_launches";
const LAUNCH_SECONDS: i64 = 60;

/// One request's cookies.
pub struct CookieJar<'a> {
    headers: &'a HeaderMap,
    /// The path of the listener's public URL, beyond which no cookie is sent.
    path: &'a str,
    is_https: bool,
}

impl<'a> CookieJar<'a> {
    pub fn new(headers: &'a HeaderMap, base: &'a Url) -> Self {
        Self { headers, path: base.path(), is_https: base.scheme() == "https" }
    }

    pub fn has_tickets(&self) -> bool {
        self.all().any(|(name, _)| name.starts_with(TICKET))
    }

    pub fn ticket(&self, state: &str) -> Option<&'a str> {
        self.get(&ticket_name(state))
    }

    pub fn keep_ticket(&self, mut reply: Reply, state: &str, ticket: &str) -> Reply {
        let name = ticket_name(state);
        let others = self.all().filter(|(other, _)| other.starts_with(TICKET) && *other != name);
        let mut bytes = name.len() + ticket.len();
        // Browsers send the oldest first.
        for (other, value) in Vec::from_iter(others).into_iter().rev() {
            bytes += other.len() + value.len();
            if bytes > TICKET_BYTES {
                reply = self.set(reply, other, "", 0);
            }
        }
        self.set(reply, &name, ticket, TICKET_SECONDS)
    }

    /// Returns how many launches in a row have been for this merchant.
    pub fn launches(&self, merchant: Option<MerchantId>) -> u32 {
        let count = self.get(LAUNCHES).and_then(|it| it.strip_prefix(&launch_prefix(merchant)));
        count.and_then(|count| count.parse().ok()).unwrap_or(0)
    }

    pub fn keep_launches(&self, reply: Reply, merchant: Option<MerchantId>, count: u32) -> Reply {
        self.set(reply, LAUNCHES, &format!("{}{count}", launch_prefix(merchant)), LAUNCH_SECONDS)
    }

    pub fn forget_launches(&self, reply: Reply) -> Reply {
        self.set(reply, LAUNCHES, "", 0)
    }

    fn get(&self, wanted: &str) -> Option<&'a str> {
        self.all().find(|(name, _)| *name == wanted).map(|(_, value)| value)
    }

    /// Other programs on the host set cookies too, and theirs need not be text.
    fn all(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let lines = self.headers.get_all(header::COOKIE).into_iter();
        let pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        pairs.filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='))
    }

    fn set(&self, mut reply: Reply, name: &str, value: &str, seconds: i64) -> Reply {
        let (path, secure) = (self.path, if self.is_https { "; Secure" } else { "" });
        let cookie = format!(
            "{name}={value}; Max-Age={seconds}; Path={path}; HttpOnly; SameSite=Lax{secure}"
        );
        add_header(&mut reply, header::SET_COOKIE, &cookie);
        reply
    }
}

fn launch_prefix(merchant: Option<MerchantId>) -> String {
    format!("{}.", merchant.as_ref().map_or("", MerchantId::as_str))
}

fn ticket_name(state: &str) -> String {
    TICKET.chars().chain(state.chars().filter(char::is_ascii_alphanumeric).take(12)).collect()
}
