//! The one way in for every grant: a consent, a code exchange, a takeover, an import or a seed.
//!
//! Each of those is an [`Offer`]. The pure [`machine`] spends it, learns whose it is, and gives the
//! finished pair to that merchant's lifecycle. A [`task`] performs the machine's I/O. What was offered
//! works only once, so the task runs to its end even if whoever asked for it has gone.
//!
//! The intake reads no setting. Custody gives each offer its [`Terms`], and says whether a pair is kept.
//!
//! # Words
//!
//! | Word | Meaning |
//! |---|---|
//! | offer | A code or token from outside that can start a grant. One try at it is an *attempt*. |
//! | takeover | Starting a grant from a real refresh token that the application sent, in drop-in mode. |
//! | ledger | The one record that is no merchant's. It has a *note* on each token that is being spent, or whose fate must be remembered. |
//! | parked | Said of a pair that waits in the ledger, because its owner is not known yet or it could not be kept. |

mod bookkeeper;
pub mod host;
pub mod ledger;
pub mod machine;
mod offer;
mod task;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::bookkeeper::Bookkeeper;
use self::host::Host;
use self::ledger::Change;
pub use self::offer::{
    Answer, Entrance, Fallback, Fresh, NotKept, Offer, Outcome, Owner, Spendable, Terms,
};
use self::task::Task;
use crate::grant::{ChangeError, Grants, TokenError};
use crate::oauth::GateKind;
use crate::secret::Fingerprint;
use crate::services::Services;
use crate::util::{lock, within};

/// How often a waiting application is checked for having hung up.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Asks custody whether a pair is to be kept for its owner.
type Settle = dyn Fn(Terms, &Owner) -> Result<(), NotKept> + Send + Sync;

pub struct Intake {
    services: Arc<Services>,
    grants: Arc<Grants>,
    bookkeeper: Bookkeeper,
    settle: Box<Settle>,
    /// The attempt that this process is running on each token, and a signal of its end. Others on
    /// the same token wait for that, because a store that is not shared ignores leases.
    running: Mutex<HashMap<Fingerprint, (Arc<Task>, CancellationToken)>>,
    tasks: TaskTracker,
}

impl Intake {
    pub fn new(services: Arc<Services>, grants: Arc<Grants>, settle: Box<Settle>) -> Arc<Self> {
        Arc::new(Self {
            bookkeeper: Bookkeeper::start(services.store.clone(), services.clock.clone()),
            settle,
            running: Mutex::default(),
            tasks: TaskTracker::new(),
            services,
            grants,
        })
    }

    /// Starts an attempt at the offer, and waits for its answer. Dropping the future cancels nothing.
    ///
    /// The application waits only as long as a caller may be kept waiting. From the moment that it hangs up or
    /// that wait ends, the attempt spends nothing new. An answer is still returned after a hang-up, since a
    /// client that has only finished writing looks the same.
    pub async fn take_in(self: &Arc<Self>, offer: Offer) -> Answer {
        let (sender, mut answer) = oneshot::channel();
        let task = Arc::new(Task::new(self.clone(), offer, sender));
        self.tasks.spawn(self.clone().run(task.clone()));
        if task.offer.caller.is_none() {
            return answer.await.unwrap_or(ChangeError::Slow.into());
        }
        let _gone_on_return = task.caller_gone.clone().drop_guard();
        let answer = async {
            loop {
                match tokio::time::timeout(LOOK_EVERY, &mut answer).await {
                    Ok(answer) => return answer.ok(),
                    Err(_) => task.look_for_hang_up(),
                }
            }
        };
        let answer = within(task.lease_time().caller_timeout(), answer).await;
        answer.flatten().unwrap_or(ChangeError::Slow.into())
    }

    /// Whether the ledger shows that a sidecar has spent the token, or may have.
    pub async fn has_sent(&self, token: Fingerprint) -> Result<bool, TokenError> {
        Ok(self.bookkeeper.read().await?.has_sent(token))
    }

    /// Removes the note on the token, without waiting for the store.
    pub fn drop_evidence(&self, token: Fingerprint) {
        drop(self.bookkeeper.note(token, Change::Forget, self.grants.lease_config));
    }

    /// Waits until no attempt is running.
    pub async fn settled(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Returns how many tokens have been spent, or are being spent, whose grants an exit would lose.
    pub fn tokens_at_risk(&self) -> usize {
        lock(&self.running).values().filter(|(task, _)| task.is_at_risk()).count()
    }

    async fn run(self: Arc<Self>, task: Arc<Task>) {
        // The machine is boxed so that the thousands of tasks which may be waiting stay small.
        let machine = || Box::pin(machine::run(&task.offer, &*task));
        let Some(token) = task.offer.token_id() else { return machine().await };
        let ended = CancellationToken::new();
        loop {
            let (first, first_ended) =
                lock(&self.running).entry(token).or_insert((task.clone(), ended.clone())).clone();
            if Arc::ptr_eq(&first, &task) {
                break;
            }
            if task.caller_gone.run_until_cancelled(first_ended.cancelled()).await.is_none() {
                return task.answer(ChangeError::Abandoned.into());
            }
        }
        machine().await;
        lock(&self.running).remove(&token);
        ended.cancel();
    }
}

fn log(offer: &Offer, result: &Result<Outcome, ChangeError>) {
    use ChangeError::{Abandoned, Busy, NotTakenOver, StaysOut, WrongMerchant};
    let entrance = offer.terms.entrance;
    let is_code = entrance == Entrance::Gate(GateKind::Codes);
    match (entrance, result) {
        (Entrance::Queue { .. }, Err(WrongMerchant(owner))) => {
            tracing::warn!(merchant = %owner, "kept a token that was given under another id");
        }
        (Entrance::Queue { .. }, Ok(Outcome::Kept { merchant, was_recovered: true })) => {
            tracing::warn!(%merchant, "recovered a spent token, which cancels any newer one");
        }
        // The import's own output, or the seed's lifecycle, tells the rest.
        (Entrance::Queue { .. }, _) => {}
        (_, Ok(Outcome::Known(_) | Outcome::Returned { why: NotTakenOver | StaysOut, .. })) => {}
        (_, Ok(Outcome::Returned { pair, why })) => {
            let merchant =
                pair.as_ref().and_then(|pair| pair.merchant()).map(tracing::field::display);
            tracing::warn!(merchant, %why, "the application keeps this grant, and got its real tokens");
        }
        (_, Ok(Outcome::Kept { merchant, .. })) if is_code => {
            tracing::info!(%merchant, "a merchant connected")
        }
        (_, Ok(Outcome::Kept { merchant, .. })) => {
            tracing::info!(%merchant, "took a grant over from the application")
        }
        // A consent that the sidecar began reports its own failure.
        (_, Err(_)) if offer.caller.is_none() => {}
        (_, Err(error @ (Busy | Abandoned))) => {
            tracing::debug!(%error, "a code or token was turned away")
        }
        (_, Err(error)) if is_code => tracing::warn!(%error, "a merchant could not connect"),
        (_, Err(error)) => {
            tracing::warn!(%error, "could not take a grant over from the application")
        }
    }
}
