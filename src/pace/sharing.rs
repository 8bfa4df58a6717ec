//! Keeps this replica's entry on the [board](super::board), and its schedule within what that holds.
//!
//! While the store does not answer, each replica keeps to an equal part of the limits instead. Replicas
//! learn of an outage and of its end at different moments, so each leaves time for the others to follow
//! before it relies on either change.
//!
//! Ordinarily, a part of the limits changes hands in about a quarter of a second. That takes longer
//! while slow calls hold the slots, and up to `HELD_FOR` if the replica that held it was killed.
//!
//! An equal part is never less than one call at a time. So during an outage, more replicas than a
//! merchant has slots can together exceed that merchant's limit.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::Pacer;
use super::board::{Board, HELD_FOR, Pause, ReplicaId};
use super::schedule::WINDOW;
use super::share::{Allowance, Share};
use crate::secret::random_bytes;
use crate::store::{Error, Store};
use crate::util::{exponential, within};

/// How long a share may be used. The rest of [`HELD_FOR`] is for its last calls to leave the window.
const USABLE_FOR: Duration = Duration::from_millis(2500);
/// The time between two looks at the board: while parts are changing hands, while they might, and while
/// the replica has any share. The last is also how often an entry is renewed.
const SOON: Duration = Duration::from_millis(25);
const BUSY: Duration = Duration::from_millis(100);
const QUIET: Duration = Duration::from_secs(1);
/// The longest time between two counts of the replicas, while the store is awake. Each count also renews
/// this replica's listing.
const IDLE: Duration = Duration::from_secs(30);
/// How long the store may take before it is considered down.
const TIMEOUT: Duration = Duration::from_millis(500);
/// How long after an outage another replica may still be keeping to its equal part.
const RECOVERY: Duration = Duration::from_secs(3);
/// How long a 429's pause is remembered. Each further one in that time makes every replica keep to a
/// smaller equal part, because someone takes more than the board says: a replica that alone has lost the
/// store. One 429 shows nothing of the kind.
const CAUTION: Duration = Duration::from_secs(30);

/// This replica's side of the sharing.
pub struct Sharing {
    pacer: Arc<Pacer>,
    store: Arc<Store>,
    id: ReplicaId,
    /// Whether this process counts as a replica. One that runs a command only holds a part while it works.
    is_replica: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// How many replicas there were when the store last answered.
    replicas: u32,
    /// When this replica last wrote its entry, and when it last did so with holds.
    listed_at: Option<Instant>,
    posted_at: Option<Instant>,
    /// Whether the schedule has given up a part that the entry still holds.
    has_given_up: bool,
    outage_began: Option<Instant>,
    outage_ended: Option<Instant>,
    /// The pauses that the board last showed.
    known_pauses: Vec<Pause>,
    /// When it last showed a new one, and how often it has done so, each time within [`CAUTION`].
    pauses: Option<(Instant, u32)>,
    has_left: bool,
}

/// When to look at the board again.
struct Next {
    soonest: Duration,
    /// It is `None` if the replica is idle.
    latest: Option<Duration>,
}

impl Sharing {
    /// Returns `None` for a store that has no board.
    pub fn new(pacer: Arc<Pacer>, store: Arc<Store>, is_replica: bool) -> Option<Arc<Self>> {
        if !store.has_board() {
            return None;
        }
        pacer.update_and_admit(|schedule, _| schedule.allowance = Allowance::nothing());
        let id = u64::from_le_bytes(random_bytes());
        Some(Arc::new(Self { pacer, store, id, is_replica, state: Mutex::default() }))
    }

    /// Looks at the board whenever calls need that, and otherwise now and then to count the replicas.
    pub async fn run(self: Arc<Self>) {
        // Replicas often start together, so the first counts come sooner.
        for looks in (0..u32::MAX).chain(std::iter::repeat(u32::MAX)) {
            let Next { soonest, latest } = self.look().await;
            tokio::time::sleep(soonest).await;
            let latest = latest.unwrap_or(exponential(QUIET, looks, IDLE));
            let news = self.pacer.has_news.notified();
            let _ = tokio::time::timeout(latest.saturating_sub(soonest), news).await;
        }
    }

    /// Gives this replica's holds up, as it exits. If that fails, they run out.
    pub async fn leave(&self) {
        let mut state = self.state.lock().await;
        state.has_left = true;
        let leave = async {
            loop {
                let (old, now) = self.store.read_board().await?;
                let mut board = Board::parse(&old, now);
                board.leave(self.id, WINDOW, now);
                if self.store.replace_board(old, board.to_bytes()).await? {
                    return Ok::<_, Error>(());
                }
            }
        };
        if state.listed_at.is_some() && state.outage_began.is_none() {
            within(TIMEOUT, leave).await;
        }
    }

    async fn look(&self) -> Next {
        let mut state = self.state.lock().await;
        let is_idle = self.pacer.update_and_admit(|schedule, now| schedule.demand(now).is_idle());
        let is_at_rest = is_idle && !state.has_holds();
        if state.has_left || !self.pacer.is_enabled() || (is_at_rest && self.store.is_asleep()) {
            return Next { soonest: SOON, latest: None };
        }
        match self.exchange(&mut state).await {
            Ok(next) => next,
            // A failure that no call has met starts no outage, because a call would not see it end.
            Err(_) if is_at_rest && state.outage_began.is_none() => {
                Next { soonest: SOON, latest: None }
            }
            Err(error) => {
                let soonest = self.fall_back(&mut state, &error);
                Next { soonest, latest: (!is_at_rest).then_some(soonest) }
            }
        }
    }

    /// Reads the board, writes this replica's entry if that is of any use, and applies the result.
    async fn exchange(&self, state: &mut State) -> Result<Next, Error> {
        let asked_at = Instant::now();
        let (old, now) = self.in_time(self.store.read_board()).await?;
        let mut board = Board::parse(&old, now);
        self.note_replicas(state, board.replicas(self.id, now));
        let is_older = |at: Option<Instant>, age| at.is_none_or(|at| at.elapsed() >= age);

        // The schedule gives a part up in the same step in which its use is measured.
        let (demand, plan, will_post, has_new_pause) =
            self.pacer.update_and_admit(|schedule, at| {
                let demand = schedule.demand(at);
                let limits =
                    (schedule.configured.token, |lane| schedule.whole_budget(lane, at).token);
                let plan = board.plan(self.id, &demand, limits, now);
                board.pauses(now).for_each(|(lane, left)| schedule.pause(lane, at + left));
                let is_due = !demand.is_idle() && is_older(state.posted_at, QUIET);
                let will_post = is_due
                    || state.outage_began.is_some()
                    || (state.has_holds() && (plan.is_needed || state.has_given_up));
                if will_post {
                    let share = &mut schedule.allowance.share;
                    *share =
                        Some(share.as_ref().map_or(plan.share.clone(), |it| it.min(&plan.share)));
                    state.has_given_up = true;
                }
                let has_new_pause = board.add_pauses(&demand, now);
                (demand, plan, will_post, has_new_pause)
            });
        let will_list = self.is_replica && is_older(state.listed_at, IDLE / 2);
        if will_post || has_new_pause || will_list {
            if will_post {
                board.post(self.id, &plan, now);
            }
            if self.is_replica {
                board.list(self.id, now);
            }
            if !self.in_time(self.store.replace_board(old, board.to_bytes())).await? {
                let retry = SOON.mul_f32(fastrand::f32());
                return Ok(Next { soonest: retry, latest: Some(retry) });
            }
            state.listed_at = Some(asked_at);
        }
        state.note_pauses(&board.pauses);
        if has_new_pause {
            tracing::debug!(
                pauses = board.pauses(now).count(),
                "told the other replicas of a pause"
            );
        }
        let is_changing = will_post && self.apply(state, plan.share, asked_at);

        let is_waiting = demand.app.waiting > 0;
        let may_change = is_changing || !is_waiting || plan.is_short || plan.is_giving_up;
        let latest = match () {
            () if plan.is_giving_up || (is_waiting && plan.is_short) => Some(SOON),
            () if !state.has_holds() => None,
            () if is_waiting || plan.holds_much => Some(BUSY),
            () => Some(QUIET),
        };
        Ok(Next { soonest: if may_change { SOON } else { BUSY }, latest })
    }

    /// A connection that is silent for so long is given up.
    async fn in_time<T>(&self, asking: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        within(TIMEOUT, asking).await.unwrap_or_else(|| {
            self.store.close_connections();
            Err(Error::Unavailable(format!("it did not answer within {TIMEOUT:?}")))
        })
    }

    /// Lets the schedule use a share that is on the board, and returns whether that is a change.
    fn apply(&self, state: &mut State, share: Share, asked_at: Instant) -> bool {
        (state.posted_at, state.has_given_up) = (Some(asked_at), false);
        if state.outage_began.take().is_some() {
            state.outage_ended = Some(Instant::now());
            tracing::info!("pacing through the store again");
        }
        let divisor = match state.pauses {
            _ if state.is_recovering() => Some(state.replicas),
            Some((_, pauses @ 2..)) => Some(pauses.min(state.replicas)),
            _ => None,
        };
        let allowance =
            Allowance { divisor, share: Some(share), until: Some(asked_at + USABLE_FOR) };
        self.pacer.update_and_admit(|schedule, _| {
            std::mem::replace(&mut schedule.allowance, allowance).share != schedule.allowance.share
        })
    }

    /// Keeps to an equal part of the limits, and returns when to try the store again.
    ///
    /// For an outage's first second, a replica that is not alone also keeps within its last share. Another
    /// may have used the whole second, or may still be reaching the store.
    fn fall_back(&self, state: &mut State, error: &Error) -> Duration {
        let began = *state.outage_began.get_or_insert_with(|| {
            let warning =
                "cannot pace through the store; keeping to this replica's part of the limits";
            tracing::warn!(cause = error.to_string(), "{warning}");
            Instant::now()
        });
        let first_second_left = WINDOW.saturating_sub(began.elapsed());
        let is_alone = state.replicas.max(self.pacer.settings.load().config.limits.replicas) <= 1;
        self.pacer.update_and_admit(|schedule, now| {
            schedule.allowance.divisor = Some(state.replicas);
            if is_alone || first_second_left.is_zero() {
                schedule.allowance.share = None;
                schedule.allowance.until = Some(now + USABLE_FOR);
            }
        });
        if first_second_left.is_zero() { QUIET } else { first_second_left }
    }

    /// The count cannot fall just after an outage, because the store may have lost the board.
    fn note_replicas(&self, state: &mut State, counted: u32) {
        let is_doubtful = state.outage_began.is_some() || state.is_recovering();
        let replicas = if is_doubtful { counted.max(state.replicas) } else { counted };
        if std::mem::replace(&mut state.replicas, replicas) != replicas {
            tracing::debug!(replicas, "counted the replicas");
        }
        self.pacer.replicas.store(replicas, Ordering::Relaxed);
    }
}

impl State {
    fn has_holds(&self) -> bool {
        self.posted_at.is_some_and(|at| at.elapsed() < HELD_FOR)
    }

    fn note_pauses(&mut self, shown: &[Pause]) {
        self.pauses.take_if(|(at, _)| at.elapsed() > CAUTION);
        if shown.iter().any(|pause| !self.known_pauses.contains(pause)) {
            self.pauses = Some((Instant::now(), self.pauses.map_or(1, |(_, times)| times + 1)));
        }
        self.known_pauses = shown.to_vec();
    }

    fn is_recovering(&self) -> bool {
        self.outage_ended.is_some_and(|at| at.elapsed() < RECOVERY)
    }
}
