//! The task that carries out what one merchant's lifecycle asks for.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::Grants;
use super::handle::LifecycleHandle;
use super::lifecycle::{Action, ActionResult, Lifecycle, Step};
use super::status::TokenError;
use super::turn::Turn;
use crate::merchant::MerchantId;

/// Performs the I/O of one merchant's lifecycle.
pub struct Driver {
    grants: Arc<Grants>,
    handle: Arc<LifecycleHandle>,
    /// The grant's error as the driver last saw it, so that only a change is logged.
    logged: Option<TokenError>,
}

impl Driver {
    pub fn new(grants: Arc<Grants>, handle: Arc<LifecycleHandle>) -> Self {
        Self { grants, handle, logged: Some(TokenError::NotConnected) }
    }

    /// Starts the task. It sleeps whenever the lifecycle has nothing to do, and ends when it is woken
    /// after the services have ended.
    ///
    /// Every merchant has such a task, so a sleeping one must be small. That is why the work is boxed,
    /// and why only the work watches for the end.
    pub fn spawn(mut self) {
        tokio::spawn(async move {
            while let Some(delay) = Box::pin(self.run_unless_ended()).await {
                let _ = timeout(delay.unwrap_or(Duration::MAX), self.handle.woken()).await;
            }
        });
    }

    async fn run_unless_ended(&mut self) -> Option<Option<Duration>> {
        self.grants.services.ended.clone().run_until_cancelled_owned(self.run_until_wait()).await
    }

    /// Performs the lifecycle's actions until it asks to wait, and returns for how long.
    async fn run_until_wait(&mut self) -> Option<Duration> {
        let (mut result, mut turn) = (None, None);
        loop {
            let (step, error) = self.handle.update(|lifecycle, now| {
                (lifecycle.advance(result.take(), now), lifecycle.token_error())
            });
            let merchant = self.handle.merchant;
            if error != self.logged {
                log_change(merchant, std::mem::replace(&mut self.logged, error.clone()), error);
            }
            match step {
                Step::Wait(delay) => return delay,
                Step::Send(request) => {
                    self.grants.start_request(self.handle.clone(), request, turn.take());
                }
                // The send fails only if the receiver is gone, which happens only when the process
                // is ending.
                Step::HandOver(seed) => drop(self.grants.due_seeds.send((merchant, seed))),
                Step::Do(action) => tokio::select! {
                    biased;
                    () = self.handle.wait_until(Lifecycle::is_idle) => {}
                    done = self.perform(action, &mut turn) => result = Some(done),
                },
            }
        }
    }

    /// Performs one action. [`Action::Queue`] leaves its turn in `turn`, where it stays until the
    /// next request to Clover takes it.
    async fn perform(&self, action: Action, turn: &mut Option<Turn>) -> ActionResult {
        let (store, merchant) = (&self.grants.services.store, self.handle.merchant);
        match action {
            Action::Queue => {
                *turn = None;
                *turn = Some(self.grants.turn_for(&self.handle).await);
                ActionResult::TurnCame
            }
            Action::Read => ActionResult::Read(store.read(merchant).await),
            Action::Write { expected, record } => {
                if record.lease.is_some()
                    && let Err(error) = store.check_is_no_dump().await
                {
                    return ActionResult::Written(Err(error));
                }
                ActionResult::Written(store.write(merchant, expected, record).await)
            }
        }
    }
}

fn log_change(merchant: MerchantId, before: Option<TokenError>, after: Option<TokenError>) {
    match after {
        Some(TokenError::NotConnected) => {}
        Some(TokenError::ConsentRequired(reason)) => {
            tracing::error!(%merchant, reason, "the merchant must consent again");
        }
        Some(TokenError::Exported) => tracing::info!(%merchant, "the grant was exported"),
        Some(cause) => {
            tracing::warn!(%merchant, %cause, "cannot keep the grant fresh; still trying")
        }
        None if before == Some(TokenError::NotConnected) => {}
        None => tracing::info!(%merchant, "the grant is in order again"),
    }
}
