//! The one way in for every grant: a consent, a code exchange, a takeover, an import or a seed.
//!
//! Each of those is an [`Offer`]. The pure [`machine`] spends it, learns whose it is, and gives the
//! finished pair to that merchant's lifecycle. A [`task`] performs the machine's I/O. What was offered
//! works only once, so the task runs to its end even if whoever asked for it has gone.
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
mod gates;
pub mod host;
pub mod ledger;
pub mod machine;
mod offer;
pub mod operator;
mod task;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::bookkeeper::Bookkeeper;
use self::gates::Gates;
use self::host::Host;
pub use self::offer::{Answer, Credential, FreshCredential, Offer, Outcome, Source};
pub use self::operator::Imported;
pub use self::task::Caller;
use self::task::Task;
use crate::grant::ChangeError;
use crate::grant::{Grants, TokenError};
use crate::oauth::RawReply;
use crate::secret::Fingerprint;
use crate::services::Services;
use crate::util::{lock, within};

/// How often a waiting application is checked for having hung up.
const LOOK_EVERY: Duration = Duration::from_millis(50);

pub struct Intake {
    services: Arc<Services>,
    grants: Arc<Grants>,
    bookkeeper: Bookkeeper,
    gates: Gates,
    /// The attempt that this process is running on each token, and a signal of its end. Others on
    /// the same token wait for that, because a store that is not shared ignores leases.
    running: Mutex<HashMap<Fingerprint, (Arc<Task>, CancellationToken)>>,
    tasks: TaskTracker,
}

impl Intake {
    pub fn new(services: Arc<Services>, grants: Arc<Grants>) -> Arc<Self> {
        Arc::new(Self {
            bookkeeper: Bookkeeper::start(services.store.clone(), services.clock.clone()),
            gates: Gates::default(),
            running: Mutex::default(),
            tasks: TaskTracker::new(),
            services,
            grants,
        })
    }

    /// Starts an attempt at the offer. The future waits for its answer, however long that takes, and
    /// dropping it cancels nothing.
    pub fn start(self: &Arc<Self>, offer: Offer) -> impl Future<Output = Answer> + use<> {
        let (_, answer) =
            self.spawn(offer, Caller { has_hung_up: Arc::new(|| false), has_issued_token: false });
        async { answer.await.unwrap_or(Err(ChangeError::Slow)) }
    }

    /// Runs an attempt on behalf of the application, and waits as long as a caller may be kept waiting.
    ///
    /// From the moment that `has_hung_up` or the wait ends, the attempt spends nothing new. An answer is
    /// still returned after a hang-up, since a client that has only finished writing looks the same.
    ///
    /// It also returns the reply that Clover itself would have given the application, if there was one.
    pub async fn run_for_caller(
        self: &Arc<Self>,
        offer: Offer,
        caller: Caller,
    ) -> (Answer, Option<RawReply>) {
        let (task, mut answer) = self.spawn(offer, caller);
        let _gone_on_return = task.caller_gone.clone().drop_guard();
        let answer = async {
            loop {
                match tokio::time::timeout(LOOK_EVERY, &mut answer).await {
                    Ok(answer) => return answer.ok(),
                    Err(_) => task.look_for_hang_up(),
                }
            }
        };
        // Nothing keeps a foreign request's reply for a second try, so it is awaited to the end.
        let answer = match task.is_foreign() {
            true => answer.await,
            false => within(task.lease_time().caller_timeout(), answer).await.flatten(),
        };
        (answer.unwrap_or(Err(ChangeError::Slow)), lock(&task.clovers_reply).take())
    }

    /// Whether the ledger shows that a sidecar has spent the token, or may have.
    pub async fn has_sent(&self, token: Fingerprint) -> Result<bool, TokenError> {
        Ok(self.bookkeeper.read().await?.has_sent(token))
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

    fn spawn(
        self: &Arc<Self>,
        offer: Offer,
        caller: Caller,
    ) -> (Arc<Task>, oneshot::Receiver<Answer>) {
        let (sender, answer) = oneshot::channel();
        let task = Arc::new(Task::new(self.clone(), offer, sender, caller));
        self.tasks.spawn(self.clone().run(task.clone()));
        (task, answer)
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
                return task.answer(Err(ChangeError::Abandoned));
            }
        }
        machine().await;
        lock(&self.running).remove(&token);
        ended.cancel();
    }
}

fn log(offer: &Offer, result: &Answer) {
    match (offer.source, result) {
        (
            _,
            Err(ChangeError::NotTakenOver)
            | Ok(Outcome::Returned { why: ChangeError::NotTakenOver, .. }),
        ) => {}
        (Source::Consent | Source::CodeExchange, Ok(Outcome::Kept { merchant, .. })) => {
            tracing::info!(%merchant, "a merchant connected");
        }
        (Source::Consent | Source::CodeExchange, Err(error)) => {
            tracing::warn!(%error, "a merchant could not connect");
        }
        (Source::Takeover, Ok(Outcome::Kept { merchant, .. })) => {
            tracing::info!(%merchant, "took a grant over from the application");
        }
        (_, Ok(Outcome::Returned { pair, why })) => {
            let merchant = pair.merchant().map(tracing::field::display);
            tracing::warn!(merchant, %why, "the application keeps this grant, and got its real tokens");
        }
        (Source::Takeover, Err(error @ (ChangeError::Busy | ChangeError::Abandoned))) => {
            tracing::debug!(%error, "a takeover was turned away");
        }
        (Source::Takeover, Err(error)) => {
            tracing::warn!(%error, "could not take a grant over from the application");
        }
        (_, Err(ChangeError::WrongMerchant(owner))) => {
            tracing::warn!(merchant = %owner, "kept a token that was given under another id");
        }
        // The import's own output, or the seed's lifecycle, tells the rest.
        _ => {}
    }
}
