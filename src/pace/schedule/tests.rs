use std::ops::RangeInclusive;

use super::*;

const CLOVER: Budget = [16, 5, 50, 10];

fn ticket(number: u64, merchant: u64, class: Class) -> Ticket {
    Ticket { number, lane: format!("M{merchant}").parse().ok(), class }
}

fn schedule(budget: Budget) -> Schedule<Ticket> {
    let mut schedule = Schedule::new();
    schedule.configure(budget, 1);
    schedule
}

fn admitted(schedule: &mut Schedule<Ticket>, now: Instant) -> Vec<u64> {
    let mut numbers = Vec::new();
    schedule.admit(now, |ticket| numbers.push(ticket.number));
    numbers
}

/// Works off a backlog, and returns when each call reached Clover.
fn arrivals(seed: u64, merchants: u64, leg_ms: RangeInclusive<u64>) -> Vec<(Instant, Lane)> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut schedule, mut now) = (schedule(CLOVER), Instant::now());
    for ticket in (0..800).map(|number| ticket(number, number % merchants, Class::Call)) {
        schedule.join(ticket, ticket);
    }
    let (mut arrivals, mut flying) = (Vec::new(), BTreeMap::new());
    loop {
        let next = schedule.admit(now, |ticket| {
            let [there, back] = [(); 2].map(|()| Duration::from_millis(rng.u64(leg_ms.clone())));
            arrivals.push((now + there, ticket.lane));
            flying.insert((now + there + back, ticket.number), (ticket, now));
        });
        assert!(flying.len() <= if merchants == 1 { 5 } else { 10 });
        let reply = flying.keys().next().map_or(Room::Later, |(at, _)| Room::At(*at));
        let Room::At(at) = next.min(reply) else { break };
        now = at;
        if reply <= next {
            let (_, (ticket, sent)) = flying.pop_first().unwrap();
            schedule.learn(ticket.lane, None, sent, now);
            schedule.count(ticket.lane, Some(now));
            schedule.release(ticket);
        }
    }
    assert_eq!(arrivals.len(), 800);
    arrivals.sort();
    arrivals
}

#[test]
fn own_calls_get_half_of_the_slots_and_awaited_ones_come_first() {
    let (mut schedule, now) = (Schedule::new(), Instant::now());
    schedule.configure([16, 5, 50, 4], 1);
    let classes = [Class::Unhurried, Class::Unhurried, Class::Awaited, Class::Call, Class::Call];
    for (number, class) in (0..).zip(classes) {
        schedule.join(Ticket { number, lane: None, class }, number);
    }
    let mut admitted = Vec::new();
    schedule.admit(now, |number| admitted.push(number));
    assert_eq!(admitted, [2, 0, 3, 4]);
}

#[test]
fn no_window_at_clover_is_ever_overfull() {
    for seed in 0..60 {
        let (merchants, rate) = [(1, 16), (20, 50)][seed as usize % 2];
        let legs = [0..=5, 0..=200, 60..=100][seed as usize % 3].clone();
        for calls in arrivals(seed, merchants, legs).windows(rate + 1) {
            assert!(calls[rate].0 - calls[0].0 >= WINDOW, "seed {seed}");
        }
    }
}

#[test]
fn a_slow_link_still_gets_nine_tenths_of_the_rate() {
    for (merchants, rate) in [(1, 16.0), (20, 50.0)] {
        let arrivals = arrivals(0, merchants, 70..=80);
        let seconds = (arrivals[799].0 - arrivals[0].0).as_secs_f64();
        assert!(800.0 / seconds >= 0.9 * rate, "{} a second", 800.0 / seconds);
    }
}

#[test]
fn refreshes_go_first_and_merchants_take_turns() {
    let mut schedule = schedule([16, 5, 50, 4]);
    let calls = [(0, 1), (1, 1), (2, 1), (3, 1), (4, 2)].map(|(n, m)| ticket(n, m, Class::Call));
    for ticket in calls.into_iter().chain([ticket(5, 3, Class::Awaited)]) {
        schedule.join(ticket, ticket);
    }
    assert_eq!(admitted(&mut schedule, Instant::now()), [5, 0, 4, 1]);
    assert!(schedule.leave(calls[2]) && !schedule.leave(calls[0]));
    assert_eq!(schedule.queued(), 1);
}

#[test]
fn a_429_without_retry_after_pauses_its_scope_for_a_doubling_time() {
    let (mut schedule, mut now) = (schedule(CLOVER), Instant::now());
    let [throttled, other] = [ticket(0, 1, Class::Call), ticket(1, 2, Class::Call)];
    let reply = Throttled { limit: Some(Limit::TokenPerSecond), value: Some(4), retry_after: None };
    for seconds in [1, 2, 4] {
        let pause = Duration::from_secs(seconds);
        for _call_of_the_same_burst in 0..3 {
            assert_eq!(schedule.learn(throttled.lane, Some(reply), now, now), Some(pause));
        }
        assert_eq!(schedule.pause(other.lane, now), Duration::ZERO);
        now += pause;
    }
    assert_eq!(schedule.budget(now), [4, 5, 50, 10]);
    assert_eq!(schedule.budget(now + LEARNED_FOR), CLOVER);
}
