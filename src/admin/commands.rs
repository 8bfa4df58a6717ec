//! Carries out what comes over the admin socket.

use http::StatusCode;
use hyper::body::Incoming;
use serde_json::{Value, json};

use super::Admin;
use super::wire::{Attempt, Command};
use crate::consent::Callback;
use crate::server::page::{self, Reply};
use crate::server::read_text;
use crate::util::Cause;

impl Admin {
    pub(super) async fn command(&self, body: Incoming) -> Reply {
        match self.carry_out(body).await {
            Ok(answer) => page::json(StatusCode::OK, &answer),
            Err(error) => page::text(StatusCode::UNPROCESSABLE_ENTITY, error.to_string()),
        }
    }

    async fn carry_out(&self, body: Incoming) -> Result<Value, Cause> {
        if self.stopping.is_cancelled() {
            return Err("the sidecar is shutting down".into());
        }
        // The parser's own message could quote a token.
        let command = serde_json::from_str(&read_text(body).await?);
        Ok(match command.map_err(|_| "the running sidecar does not know this command")? {
            Command::Begin { merchant } => {
                merchant.map_or(Ok(()), |merchant| self.grants.admit(merchant))?;
                let begun = self.consent.begin(merchant)?;
                json!(Attempt {
                    link: self.link.connect(merchant),
                    clover_url: begun.url,
                    ticket: begun.ticket
                })
            }
            Command::Finish { ticket, parameters } => {
                json!(self.consent.finish(&ticket, Callback::parse(&parameters)).await?)
            }
            Command::Import { merchant, seed } => json!(self.grants.import(merchant, seed).await?),
            Command::Disconnect { merchant } => json!(self.grants.disconnect(merchant).await?),
        })
    }
}
