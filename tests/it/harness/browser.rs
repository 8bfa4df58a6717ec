//! As much of a browser as a consent needs: cookies, and one step at a time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use reqwest::RequestBuilder;

use super::{Clover, PATIENCE, Reply};

#[derive(Clone)]
pub struct Browser {
    clover: Clover,
    client: reqwest::Client,
    pub cookies: BTreeMap<String, String>,
}

impl Browser {
    pub fn new(clover: &Clover) -> Self {
        Self { clover: clover.clone(), client: clover.client(), cookies: BTreeMap::new() }
    }

    pub async fn consent(&mut self, link: &str, merchant: &str) {
        let callback = self.approve(link, merchant).await;
        let page = self.get(&callback).await;
        assert_eq!(page.status, 200, "{page:?}");
    }

    /// Opens the link and approves at Clover. Returns the callback's URL, unvisited.
    pub async fn approve(&mut self, link: &str, merchant: &str) -> String {
        let begun = self.get(link).await;
        assert_eq!(begun.status, 303, "{begun:?}");
        self.approve_at_clover(begun.header("location"), merchant).await
    }

    pub async fn approve_at_clover(&mut self, url: &str, merchant: &str) -> String {
        let approved = self.get(&format!("{url}&merchant_id={merchant}&approve=1")).await;
        assert!(approved.headers.contains_key("location"), "{approved:?}");
        approved.header("location").into()
    }

    /// Follows no redirect, but does follow a page that waits.
    pub async fn get(&mut self, url: &str) -> Reply {
        let (mut reply, started) = (self.send(self.client.get(url)).await, Instant::now());
        while let Some(next) = reply.refresh() {
            assert!(started.elapsed() < PATIENCE, "the page waits for ever");
            tokio::time::sleep(Duration::from_millis(100)).await;
            reply = self.send(self.client.get(next)).await;
        }
        reply
    }

    pub async fn post(&mut self, url: &str, form: String) -> Reply {
        self.send(self.client.post(url).body(form)).await
    }

    pub async fn send(&mut self, request: RequestBuilder) -> Reply {
        let cookies: Vec<_> =
            self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let reply =
            Reply::of(request.header("cookie", cookies.join("; ")).header("user-agent", "browser"))
                .await;
        for cookie in reply.headers.get_all("set-cookie") {
            let (name, value) =
                cookie.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.into(), value.into());
        }
        self.cookies.retain(|_, value| !value.is_empty());
        self.clover.assert_no_secret_in(&reply.body);
        if reply.body.contains("card notice") {
            reply.assert_is_for_merchants();
        }
        reply
    }
}

impl Reply {
    pub fn title(&self) -> &str {
        self.between("<h1>", "</h1>")
    }

    /// Returns the address that the page's button leads to.
    pub fn button(&self) -> String {
        self.between(r#"class="button" href=""#, "\"").replace("&amp;", "&")
    }

    /// Returns the address that a page which waits goes on to.
    pub fn refresh(&self) -> Option<&str> {
        Some(self.header("refresh").split_once("url=")?.1)
    }

    /// Checks that the page has none of an operator's words, and that a failure has a way forward.
    fn assert_is_for_merchants(&self) {
        let text = self.between("<main", "</main>");
        let words =
            ["sidecar", "merchants.", "clover.", "Secret", "store", "seal", "token", "certificate"];
        assert!(!words.iter().any(|word| text.contains(word)), "{text}");
        assert!(self.status < 400 || !self.button().is_empty(), "{text}");
    }

    fn between(&self, start: &str, end: &str) -> &str {
        self.body.split(start).nth(1).and_then(|rest| rest.split(end).next()).unwrap_or_default()
    }
}
