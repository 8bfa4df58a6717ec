//! The cookies that bind an attempt to the browser that began it.
//!
//! Each attempt has its own, named after its state, so a second tab or a launch spoils nothing.

use http::{HeaderMap, header};

use crate::consent::ATTEMPT_SECONDS;
use crate::server::page::{Reply, add_header};

const TICKET: &str = "clover_sidecar_attempt_";
const LAUNCHES: &str = "clover_sidecar_launches";
const LAUNCH_SECONDS: i64 = 60;
/// Keeps a browser that begins again and again below the limit on headers.
const MOST_TICKETS: usize = 8;

/// One request's cookies.
pub struct CookieJar<'a> {
    headers: &'a HeaderMap,
    is_https: bool,
}

impl<'a> CookieJar<'a> {
    pub fn new(headers: &'a HeaderMap, is_https: bool) -> Self {
        Self { headers, is_https }
    }

    pub fn ticket(&self, state: &str) -> Option<&'a str> {
        self.get(&ticket_name(state))
    }

    pub fn keep_ticket(&self, mut reply: Reply, state: &str, ticket: &str) -> Reply {
        // Browsers send the oldest first.
        let names: Vec<_> =
            self.all().map(|(name, _)| name).filter(|name| name.starts_with(TICKET)).collect();
        for name in names.iter().rev().skip(MOST_TICKETS - 1) {
            reply = self.set(reply, name, "", 0);
        }
        self.set(reply, &ticket_name(state), ticket, ATTEMPT_SECONDS)
    }

    pub fn launches(&self) -> u32 {
        self.get(LAUNCHES).and_then(|count| count.parse().ok()).unwrap_or(0)
    }

    pub fn keep_launches(&self, reply: Reply, count: u32) -> Reply {
        self.set(reply, LAUNCHES, &count.to_string(), LAUNCH_SECONDS)
    }

    /// The attempt succeeded.
    pub fn forget(&self, reply: Reply, state: &str) -> Reply {
        self.set(self.set(reply, &ticket_name(state), "", 0), LAUNCHES, "", 0)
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
        let secure = if self.is_https { "; Secure" } else { "" };
        let cookie =
            format!("{name}={value}; Max-Age={seconds}; Path=/; HttpOnly; SameSite=Lax{secure}");
        add_header(&mut reply, header::SET_COOKIE, &cookie);
        reply
    }
}

fn ticket_name(state: &str) -> String {
    TICKET.chars().chain(state.chars().filter(char::is_ascii_alphanumeric).take(12)).collect()
}
