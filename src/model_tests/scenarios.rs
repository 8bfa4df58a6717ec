//! When one replica goes to Clover, over days of simulated time.

use std::time::Duration;

use super::fakes::{FakeClover, FakeStore};
use crate::clock::{Moment, millis};
use crate::config::LeaseTime;
use crate::grant::lifecycle::{Giver, LeaseConfig, Lifecycle, NewGrant, Renewal, Step, Wanted};
use crate::grant::{Chained, State, Tokens};
use crate::oauth::OauthError;
use crate::pace::Class;

const SECOND: i64 = 1000;
const MINUTE: i64 = 60 * SECOND;
const DAY: i64 = 24 * 60 * MINUTE;
const LIFE: i64 = 30 * MINUTE;

#[test]
fn a_merchant_in_use_is_refreshed_between_half_and_three_quarters_of_the_tokens_life() {
    let gaps = Scenario::connected(365 * DAY).gaps_until(DAY);
    assert!(
        gaps.len() > 60 && gaps.iter().all(|gap| (LIFE / 2..=LIFE * 3 / 4).contains(gap)),
        "{gaps:?}"
    );
}

#[test]
fn an_idle_merchant_is_refreshed_at_half_the_refresh_tokens_life_and_weekly_if_that_is_unknown() {
    for (refresh_life, gap) in
        [(Some(364 * DAY), 182 * DAY), (Some(4 * DAY), 2 * DAY), (None, 7 * DAY)]
    {
        let mut scenario = Scenario::connected(365 * DAY);
        scenario.clover.refresh_life = refresh_life;
        scenario.gaps_until(2 * DAY);
        assert_eq!(scenario.gaps_until(5 * gap)[1..4], [gap; 3]);
    }
}

#[test]
fn an_idle_merchant_is_refreshed_on_demand() {
    let mut scenario = Scenario::connected(365 * DAY);
    scenario.gaps_until(2 * DAY);
    let wait =
        scenario.lifecycle.begin_token_wait(Wanted::AnyToken, Class::Ordinary, scenario.moment());
    assert_eq!(scenario.lifecycle.poll_token(wait, scenario.moment()), None);
    assert_eq!(scenario.gaps_until(2 * DAY).len(), 1);
    assert_eq!(
        scenario.lifecycle.poll_token(wait, scenario.moment()),
        Some(Ok(Renewal::Renewed { was_forced: false }))
    );
}

#[test]
fn steady_401s_force_a_refresh_after_a_minute_doubling_to_ten() {
    let mut scenario = Scenario::connected(365 * DAY);
    let mut gaps = Vec::new();
    while scenario.now < 40 * MINUTE {
        let serial = scenario.lifecycle.published().unwrap().0.serial.unwrap();
        scenario.lifecycle.begin_token_wait(
            Wanted::OtherThan(serial),
            Class::Ordinary,
            scenario.moment(),
        );
        gaps.extend(scenario.gaps_until(scenario.now + SECOND));
    }
    assert_eq!(gaps, [0, 1, 2, 4, 8, 10, 10].map(|minutes| minutes * MINUTE));
}

#[test]
fn a_long_outage_backs_off_and_never_ends_the_grant() {
    let mut scenario = Scenario::connected(365 * DAY);
    scenario.is_clover_down = true;
    let gaps = scenario.gaps_until(DAY / 2);
    assert!(
        gaps[1] <= 200 && gaps[12..].iter().all(|gap| (45 * SECOND..=MINUTE).contains(gap)),
        "{gaps:?}"
    );
    assert_eq!(scenario.lifecycle.summary().unwrap().state, State::RefreshFailing);
    scenario.is_clover_down = false;
    scenario.gaps_until(DAY / 2 + MINUTE);
    assert_eq!(scenario.lifecycle.summary().unwrap().state, State::Connected);
}

#[test]
fn retries_slow_down_again_once_the_caller_has_given_up() {
    let mut scenario = Scenario::connected(365 * DAY);
    scenario.gaps_until(2 * DAY);
    scenario.is_clover_down = true;
    scenario.lifecycle.begin_token_wait(Wanted::AnyToken, Class::Ordinary, scenario.moment());
    assert!(scenario.gaps_until(2 * DAY + 30 * SECOND).len() > 12);
    assert!(scenario.gaps_until(2 * DAY + 10 * MINUTE).len() < 20);
}

#[test]
fn a_lapsed_grant_is_tried_five_more_times_and_then_left_alone() {
    let mut scenario = Scenario::connected(365 * DAY);
    scenario.clover.issue(0);
    let gaps = scenario.gaps_until(30 * DAY);
    assert_eq!(gaps[1..], [5 * SECOND, MINUTE, 10 * MINUTE, 60 * MINUTE, DAY / 2]);
    assert_eq!(scenario.lifecycle.summary().unwrap().state, State::ConsentRequired);
}

struct Scenario {
    lifecycle: Lifecycle,
    clover: FakeClover,
    store: FakeStore,
    is_clover_down: bool,
    now: i64,
    called_at: i64,
}

impl Scenario {
    fn connected(refresh_life: i64) -> Self {
        let mut clover = FakeClover::new(LIFE);
        clover.refresh_life = Some(refresh_life);
        let mut lifecycle = Lifecycle::new(
            LeaseConfig {
                holder: 1,
                time: LeaseTime(Duration::from_secs(30)),
                is_store_shared: false,
            },
            1,
        );
        let consent = NewGrant {
            tokens: Tokens::new(Some(Chained { current: clover.issue(0), spent: None }), None),
            alias: None,
            made_from: None,
            giver: Giver::Merchant,
            is_owner_confirmed: true,
            placeholder: None,
            is_reinstall: false,
            may_be_spent: false,
        };
        lifecycle.connect(consent, Moment { wall: 0, monotonic: 0 }).unwrap();
        let mut scenario = Self {
            lifecycle,
            clover,
            store: FakeStore::default(),
            is_clover_down: false,
            now: 0,
            called_at: 0,
        };
        scenario.gaps_until(0);
        scenario
    }

    /// Jumps from deadline to deadline, and returns the time from each call to Clover to the next.
    fn gaps_until(&mut self, end: i64) -> Vec<i64> {
        let (mut gaps, mut outcome) = (Vec::new(), None);
        loop {
            outcome = match self.lifecycle.advance(outcome, self.moment()) {
                Step::Wait(Some(delay)) if self.now + millis(delay) < end => {
                    self.now += millis(delay);
                    None
                }
                Step::Wait(_) => break,
                Step::HandOver(_) => unreachable!("there is no seed"),
                Step::Do(action) => Some(self.store.perform(action)),
                Step::Send(request) => {
                    gaps.push(self.now - std::mem::replace(&mut self.called_at, self.now));
                    let reply = if self.is_clover_down {
                        Err(OauthError::inconclusive("down"))
                    } else {
                        self.clover.answer(&request, self.now)
                    };
                    self.lifecycle.on_reply(request, reply, self.moment());
                    None
                }
            };
        }
        self.now = end;
        gaps
    }

    fn moment(&self) -> Moment {
        Moment { wall: self.now, monotonic: self.now }
    }
}
