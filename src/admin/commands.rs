//! Carries out the operator's commands, which usually come over the admin socket.

use http::{HeaderMap, StatusCode};
use hyper::body::Incoming;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::wire::{AdminCommand, ConsentLinks, ExportReply, PROOF};
use super::{Admin, SocketUsers};
use crate::config::{Config, StoreKind};
use crate::consent::Callback;
use crate::grant::ChangeError;
use crate::grant::record::Holder;
use crate::grant::{Exported, State};
use crate::server::page::{self, Reply};
use crate::server::read_text;
use crate::util::BoxError;

impl Admin {
    pub(super) async fn command(&self, headers: &HeaderMap, body: Incoming) -> Reply {
        let answer = async {
            // The parser's own message could quote a token.
            let command = serde_json::from_str(&read_text(body).await?);
            let command = command.map_err(|_| "the running sidecar does not know this command")?;
            // An export begins with the list, and so is refused before it makes a file.
            if matches!(
                command,
                AdminCommand::List | AdminCommand::Export { .. } | AdminCommand::Placeholder { .. }
            ) {
                self.check_is_operator(headers)?;
            }
            self.execute(command).await
        };
        match answer.await {
            Ok(answer) => page::json(StatusCode::OK, &answer),
            Err(error) => page::text(StatusCode::UNPROCESSABLE_ENTITY, error.to_string()),
        }
    }

    fn check_is_operator(&self, headers: &HeaderMap) -> Result<(), &'static str> {
        let settings = self.services.settings.load();
        let both = settings.operator_proof.as_ref().zip(headers.get(PROOF));
        let has_proof = both.is_some_and(|(ours, theirs)| ours.matches(theirs.as_bytes()));
        if has_proof || self.socket_users == SocketUsers::OnlyOperators {
            return Ok(());
        }
        Err("this sidecar runs an application, so it hands tokens only to a command that has its \
             CLOVER_SIDECAR_STORE_KEY or, if it has no sealing key, its CLOVER_APP_SECRET")
    }

    pub async fn execute(&self, command: AdminCommand) -> Result<Value, BoxError> {
        if self.readiness.stopping.is_cancelled() {
            return Err("the sidecar is shutting down".into());
        }
        self.grants.wake().await;
        Ok(match command {
            AdminCommand::Begin { merchant } => {
                merchant.map_or(Ok(()), |merchant| self.grants.check_may_connect(merchant))?;
                let begun = self.consent.begin(merchant, None)?;
                json!(ConsentLinks {
                    link: self.services.urls.connect(merchant),
                    clover_url: begun.url,
                    ticket: begun.ticket
                })
            }
            AdminCommand::Finish { ticket, parameters } => {
                json!(self.consent.finish(&ticket, Callback::parse(&parameters)).await?.merchant)
            }
            AdminCommand::Import { merchant, seed, placeholder, legacy_token } => {
                json!(self.intake.import(merchant, seed, placeholder, legacy_token).await?)
            }

            AdminCommand::List => json!(self.grants.all_merchants().await?),
            AdminCommand::Export { merchant } => {
                let before = self.grants.summary(merchant).await?;
                let grant = self.intake.export(merchant, Holder::Operator).await?;
                json!(ExportReply {
                    was_exported: before.is_some_and(|it| it.state == State::Exported),
                    was_handed_back: grant.holder == Holder::Application,
                    row: Exported::new(merchant, grant),
                })
            }
            AdminCommand::NameStore => json!(self.services.settings.load().config.store_name()),
            AdminCommand::Reload => {
                let (answer, answered) = oneshot::channel();
                self.reloads.send(answer)?;
                json!(answered.await??)
            }
            AdminCommand::Placeholder { merchant, replace } => {
                let Config { clover, proxy, store, .. } =
                    &self.services.settings.load_full().config;
                if !proxy.drop_in {
                    let why =
                        "placeholders are for drop-in mode; set proxy.drop_in and proxy.take_over";
                    return Err(why.into());
                }
                if clover.is_production() && store.kind() == StoreKind::Memory {
                    return Err(ChangeError::NotDurable.into());
                }
                json!(self.grants.placeholder(merchant, replace).await?)
            }
            AdminCommand::Disconnect { merchant, discard } => {
                json!(self.grants.disconnect(merchant, discard).await?)
            }
        })
    }
}
