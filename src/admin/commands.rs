//! Carries out the operator's commands, which usually come over the admin socket.

use std::collections::BTreeSet;

use http::{HeaderMap, StatusCode};
use hyper::body::Incoming;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::wire::{AdminCommand, ConsentLinks, ExportReply, PROOF};
use super::{Admin, Core, SocketUsers};
use crate::clock::millis;
use crate::consent::{Callback, Naming};
use crate::custody::Purpose;
use crate::custody::jwt::in_chosen_shape;
use crate::custody::requests::USUAL_REFRESH_LIFE;
use crate::grant::{COMMAND_TIMEOUT, ChangeError};
use crate::server::page::{self, Reply};
use crate::server::{Client, read_text};
use crate::util::{BoxError, within};

impl Admin {
    pub(super) async fn command(
        &self,
        headers: &HeaderMap,
        body: Incoming,
        client: &Client,
    ) -> Reply {
        let answer = async {
            // The parser's own message could quote a token.
            let command = serde_json::from_str::<AdminCommand>(&read_text(body, client).await?);
            let command = command.map_err(|_| "the running sidecar does not know this command")?;
            if command.is_for_operators_only() {
                self.check_is_operator(headers)?;
            }
            self.core.execute(command).await
        };
        match answer.await {
            Ok(answer) => page::json(StatusCode::OK, &answer),
            Err(error) => page::text(StatusCode::UNPROCESSABLE_ENTITY, error.to_string()),
        }
    }

    fn check_is_operator(&self, headers: &HeaderMap) -> Result<(), &'static str> {
        let settings = self.core.services.settings.load();
        let both = settings.operator_proof.as_ref().zip(headers.get(PROOF));
        let has_proof = both.is_some_and(|(ours, theirs)| ours.matches(theirs.as_bytes()));
        if has_proof || self.socket_users == SocketUsers::OnlyOperators {
            return Ok(());
        }
        Err("this sidecar runs an application, so it hands tokens only to a command that has its \
             CLOVER_SIDECAR_STORE_KEY or, if it has no sealing key, its CLOVER_APP_SECRET")
    }
}

impl Core {
    pub async fn execute(&self, command: AdminCommand) -> Result<Value, BoxError> {
        if self.readiness.stopping.is_cancelled() {
            return Err("the sidecar is shutting down".into());
        }
        self.grants.wake().await;
        Ok(match command {
            AdminCommand::Begin { merchant } => {
                let begun = self.consent.begin(
                    Purpose::Connect,
                    merchant,
                    &self.services.urls.redirect_uri(),
                )?;
                json!(ConsentLinks {
                    link: self.services.urls.link(merchant, true),
                    clover_url: begun.url,
                    ticket: begun.ticket
                })
            }
            AdminCommand::Finish { ticket, parameters } => {
                let callback = Callback::parse(&parameters);
                json!(
                    self.consent.finish(Some(&ticket), callback, Naming::Merchant).await?.merchant
                )
            }
            AdminCommand::Import { entry, recover } => {
                let imported = within(COMMAND_TIMEOUT, self.custody.import(entry, recover)).await;
                json!(imported.ok_or(ChangeError::Slow)??)
            }
            AdminCommand::List { only: Some(merchant) } => {
                self.grants.catch_up(merchant).await?;
                json!(Vec::from_iter(
                    self.grants.view(merchant).state.map(|state| (merchant, state))
                ))
            }
            AdminCommand::List { only: None } => {
                self.grants.audit().await?;
                let mut all = BTreeSet::new();
                self.grants.visit_summaries(|id, summary| all.extend([(id, summary.state)])).await;
                json!(all)
            }
            AdminCommand::Export { merchant, again } => {
                json!(match self.custody.export(merchant, again).await {
                    Err(why @ (ChangeError::HandedBack | ChangeError::SpentByHolder)) =>
                        ExportReply::Err(why.to_string()),
                    row => Ok(row?),
                })
            }
            AdminCommand::NameStore => json!(self.services.settings.load().config.store_name()),
            AdminCommand::Reload => {
                let (answer, answered) = oneshot::channel();
                self.reloads.send(answer)?;
                json!(answered.await??)
            }
            AdminCommand::Placeholder { merchant, replace } => {
                let placeholder = self.custody.placeholder(merchant, replace).await?;
                let expires_at = self.services.clock.wall() + millis(USUAL_REFRESH_LIFE);
                json!(in_chosen_shape(&placeholder, expires_at, &self.services.settings.load()))
            }
            AdminCommand::Disconnect { merchant, discard } => {
                json!(self.custody.disconnect(merchant, discard).await?)
            }
        })
    }
}
