//! The operator's listeners: probes, metrics and status on a port, and commands on a Unix socket.
//!
//! An application shares the pod's loopback, so whatever changes a grant is on the socket alone.

mod commands;
mod core;
mod frame;
mod introduction;
mod merchant_page;
mod page;
mod status;
pub mod wire;
pub mod wording;

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Request, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use jiff::Timestamp;

pub use self::core::{Core, ReloadRequest};
pub use self::introduction::{INTRODUCTION, Introduction};
use crate::config::Listen;
use crate::pace::{Class, Gate, Place};
use crate::server::page::{Reply, json, text, typed};
use crate::server::{Client, Handler, OpenConnections, Peer, Refusal, browser};
use crate::util::{is_loopback, query_value};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// How many status pages and reports may be in memory at once.
pub const REPORTS: u32 = 3;

pub struct Admin {
    pub core: Arc<Core>,
    pub proxy: Listen,
    pub proxy_connections: OpenConnections,
    pub socket_users: SocketUsers,
    /// Has [`REPORTS`] places.
    pub reports: Gate,
}

/// Who can open the admin socket.
#[derive(Clone, Copy, PartialEq)]
pub enum SocketUsers {
    OnlyOperators,
    /// The sidecar runs the application, as the same user.
    ApplicationToo,
}

impl Handler for Admin {
    type Body = Full<Bytes>;

    async fn handle(&self, request: Request<Incoming>, client: &Client) -> Reply {
        let peer = client.peer;
        let (head, body) = request.into_parts();
        let query = head.uri.query().unwrap_or_default();
        let is_local = peer == Peer::Socket
            || peer == Peer::Loopback
                && browser::is_addressed_to(&head.headers, |host| is_loopback(host.host()));
        let may_quit = peer == Peer::Socket
            || is_local
                && self.core.services.settings.load().config.admin.quit
                && !browser::is_foreign_page(&head.headers);
        let method = if head.method == Method::HEAD { &Method::GET } else { &head.method };
        self.core.consent.watch.check_stray(head.uri.path());
        match (method, head.uri.path()) {
            // A restart can cost a grant, so nothing outside this process may cause one.
            (&Method::GET, "/livez") => text(StatusCode::OK, "ok\n"),
            (&Method::GET, "/readyz") => {
                let merchant = query_value(query, "merchant");
                if !is_local && merchant.as_ref().is_some_and(|id| !self.is_open_question(id)) {
                    let only = "other peers than localhost can ask only about `any`, and merchants \
                                that the settings name\n";
                    return text(StatusCode::FORBIDDEN, only);
                }
                self.core.readiness.reply(merchant.as_deref()).await
            }
            (&Method::GET, "/metrics") => typed(StatusCode::OK, OPEN_METRICS, self.scrape().await),
            (&Method::GET, "/" | "/status") if !is_local => text(
                StatusCode::FORBIDDEN,
                "this is only for localhost; use kubectl port-forward\n",
            ),
            (&Method::GET, path @ ("/" | "/status"))
                if let Some(id) = query_value(query, "merchant") =>
            {
                match id.trim().parse() {
                    Ok(id) if path == "/" => {
                        merchant_page::page(&self.core.merchant_status(id).await)
                    }
                    Ok(id) => json(StatusCode::OK, &self.core.merchant_status(id).await),
                    Err(why) => text(StatusCode::BAD_REQUEST, format!("merchant: {why}\n")),
                }
            }
            (&Method::GET, "/") => {
                let query = query.to_owned();
                self.report(None, move |status| page::status(status, &query)).await
            }
            (&Method::GET, "/status") => {
                let after =
                    query_value(query, "connected_after").and_then(|time| time.parse().ok());
                self.report(after, |status| json(StatusCode::OK, status)).await
            }
            (&Method::GET, INTRODUCTION) if is_local => {
                let introduction = Introduction {
                    proxy: self.proxy.to_string(),
                    runs_a_command: self.socket_users == SocketUsers::ApplicationToo,
                    holds_grants: self.core.grants.holds_any(),
                    settings: Introduction::compared(&self.core.services.settings.load()).into(),
                };
                json(StatusCode::OK, &introduction)
            }
            (&Method::POST, "/quit") if may_quit => {
                self.core.readiness.stopping.cancel();
                text(StatusCode::OK, "stopping\n")
            }
            (&Method::POST, "/quit") => text(
                StatusCode::FORBIDDEN,
                "this is only for localhost, and only if admin.quit is true\n",
            ),
            (&Method::POST, wire::COMMANDS) if peer == Peer::Socket => {
                self.command(&head.headers, body, client).await
            }
            _ => text(
                StatusCode::NOT_FOUND,
                "the routes here are /, /status, /metrics, /livez and /readyz\n",
            ),
        }
    }

    fn refuse(&self, refusal: Refusal, path: &str) -> Reply {
        match path {
            // Not even a flood of connections may cause a restart.
            "/livez" => text(StatusCode::OK, "ok\n"),
            _ => text(StatusCode::BAD_REQUEST, format!("{refusal}\n")),
        }
    }
}

impl Admin {
    /// Whether any peer may learn if this merchant is connected. Otherwise a probe would tell who is a
    /// customer.
    fn is_open_question(&self, merchant: &str) -> bool {
        merchant == "any"
            || merchant.parse().is_ok_and(|id| self.core.services.settings.load().names(id))
    }

    /// Makes a reply that grows with the number of merchants. It does so on another thread, so that calls go
    /// on, and only while few others are in memory.
    async fn report(
        &self,
        connected_after: Option<Timestamp>,
        render: impl FnOnce(&wire::Status) -> Reply + Send + 'static,
    ) -> Reply {
        /// Holds its place until the last byte has been sent.
        struct Report(Bytes, #[expect(dead_code, reason = "it is only dropped")] Place);
        impl AsRef<[u8]> for Report {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        let place = self.reports.enter(Class::Ordinary).await;
        let status = self.core.status(connected_after).await;
        match tokio::task::spawn_blocking(move || render(&status)).await {
            Ok(reply) => reply.map(|body| {
                Bytes::from_owner(Report(body.into_inner().unwrap_or_default(), place)).into()
            }),
            Err(_) => text(StatusCode::INTERNAL_SERVER_ERROR, "the reply could not be made\n"),
        }
    }
}
