//! Races that are too rare for the random schedules to meet reliably, each written out as a script.

use super::attempt::Attempt;
use super::fakes::LEGACY_TOKEN;
use super::script::{LEASE, Pause, Replica, World};
use crate::config::Seed;
use crate::grant::lifecycle::{Action, Edit, Upkeep};
use crate::grant::record::Holder;
use crate::oauth::OauthError;

#[test]
fn a_replica_that_is_out_of_time_sends_no_refresh_whichever_step_it_has_reached() {
    let steps: [fn(&Action) -> bool; 3] = [
        |action| matches!(action, Action::Queue),
        |action| matches!(action, Action::Read),
        |action| matches!(action, Action::Write { .. }),
    ];
    for step in steps {
        let mut world = World::connected();
        let mut exiting = world.boot(1);

        world.refuse_call(&mut exiting);
        world.run_until(&mut exiting, step);
        exiting.lifecycle.set_upkeep(Upkeep::Exiting);
        assert!(world.run(&mut exiting).is_none());
        assert!(exiting.lifecycle.is_settled() && world.is_live_token_stored());
    }
}

#[test]
fn an_exiting_replica_puts_back_a_lost_record_that_reached_it_as_news() {
    let mut world = World::connected();
    let (mut exiting, mut other) = (world.boot(1), world.boot(2));
    let before = world.store.back_up();
    world.rotate(&mut other);
    let news = world.store.read();
    world.store.restore(before);

    // The exit's audit finds nothing wrong, because the news of the rotation comes after it.
    exiting.lifecycle.set_upkeep(Upkeep::Stopping);
    exiting.lifecycle.observe(world.store.read(), world.moment());
    exiting.lifecycle.observe(news, world.moment());
    world.run(&mut exiting);
    assert!(exiting.lifecycle.is_settled() && world.is_live_token_stored());
}

#[test]
fn an_exiting_replica_puts_back_a_lost_record_that_reached_it_in_a_read() {
    let mut world = World::connected();
    let (mut exiting, mut other) = (world.boot(1), world.boot(2));
    let before = world.store.back_up();
    world.rotate(&mut other);
    world.refuse_call(&mut exiting);
    world.run_until(&mut exiting, |action| matches!(action, Action::Read));
    world.store.restore(before);

    // The exit's audit finds nothing wrong, because the result of the read comes after it.
    exiting.lifecycle.set_upkeep(Upkeep::Stopping);
    exiting.lifecycle.observe(world.store.read(), world.moment());
    world.run(&mut exiting);
    assert!(exiting.lifecycle.is_settled() && world.is_live_token_stored());
}

#[test]
fn storing_a_placeholder_does_not_erase_another_replicas_lease() {
    let mut world = World::connected();
    let (mut stalled, mut other) = (world.boot(1), world.boot(2));
    // Without the App Secret, a replica waits for its reply however late it is.
    stalled.lifecycle.set_secret(None);
    world.refuse_call(&mut stalled);
    let request = world.run(&mut stalled).unwrap();
    world.outlast_lease(&mut other);
    world.refuse_call(&mut other);
    world.run(&mut other).unwrap();

    // The first replica's request fails during the write, so it may think that it has a lease to
    // give back.
    stalled.lifecycle.begin_edit(Edit::IssuePlaceholder("merchant:M:1".parse().unwrap()));
    world.run(&mut stalled);
    world.now += 1000;
    world.run_until(&mut stalled, |action| matches!(action, Action::Write { .. }));
    let lost = Err(OauthError::inconclusive("lost"));
    stalled.lifecycle.on_reply(request, lost, world.moment());
    world.run(&mut stalled);
    let record = world.store.read().unwrap().record.unwrap();
    assert!(record.grant.placeholder.current.is_some());
    assert_eq!(record.lease.map(|lease| lease.holder), Some(2));
}

#[test]
fn a_token_that_is_spent_twice_leaves_the_later_pair_in_the_grant() {
    for has_heard in [true, false] {
        let (mut world, token) = World::with_token(false);
        let (mut stalled, mut other) = (world.boot(1), world.boot(2));
        let mut first = world.offer(&token);
        world.take_in(&mut stalled, &mut first, Pause::AfterPair);
        let mut second = world.offer(&token);
        world.take_in(&mut other, &mut second, Pause::Never);
        world.rotate(&mut other);

        // The first pair is dead, and by now no recovery could undo storing it.
        if has_heard {
            stalled.lifecycle.observe(world.store.read(), world.moment());
        }
        world.take_in(&mut stalled, &mut first, Pause::Never);
        assert!(world.is_live_token_stored());
    }
}

#[test]
fn a_token_that_is_spent_twice_leaves_the_later_pair_in_the_ledger() {
    let (mut world, token) = World::with_token(true);
    let (mut stalled, mut other) = (world.boot(1), world.boot(2));
    let mut first = world.offer(&token);
    world.take_in(&mut stalled, &mut first, Pause::AfterPair);
    let mut second = world.offer(&token);
    world.take_in(&mut other, &mut second, Pause::AfterOwner);
    world.take_in(&mut stalled, &mut first, Pause::AfterOwner);

    // Both processes die here, so the ledger has the only copy.
    let parked = world.store.ledger().parked(first.token).unwrap();
    assert_eq!(parked.current.refresh.expose(), world.clover.live);
}

#[test]
fn a_dead_grant_from_the_same_token_is_not_put_over_the_live_one() {
    for is_store_emptied_again in [true, false] {
        let (mut world, token) = World::with_token(false);
        let empty = world.store.back_up();
        let (mut holder, mut stalled) = (world.boot(1), world.boot(2));
        let mut first = world.offer(&token);
        world.take_in(&mut holder, &mut first, Pause::Never);
        world.store.restore(empty.clone());

        // The second attempt recovers the token. The holder recovers it back, and then moves on.
        let mut second = world.offer(&token);
        world.take_in(&mut stalled, &mut second, Pause::AfterPair);
        world.rotate(&mut holder);
        world.rotate(&mut holder);

        // The second attempt's grant is dead, although it began later.
        if is_store_emptied_again {
            world.store.restore(empty);
            world.take_in(&mut stalled, &mut second, Pause::Never);
            holder.lifecycle.observe(world.store.read(), world.moment());
            world.run(&mut holder);
        } else {
            world.take_in(&mut stalled, &mut second, Pause::Never);
        }
        assert!(world.is_live_token_stored());
    }
}

#[test]
fn a_pair_that_another_replicas_recovery_may_have_killed_is_not_exported() {
    let mut world = World::connected();
    let (mut stalled, mut other) = (world.boot(1), world.boot(2));
    world.refuse_call(&mut stalled);
    let request = world.run(&mut stalled).unwrap();
    let pair = world.clover.answer(&request, world.now);
    stalled.lifecycle.on_reply(request, pair, world.moment());

    // Before that pair is stored, the other replica recovers the token, and never hears back.
    world.outlast_lease(&mut other);
    world.refuse_call(&mut other);
    let refresh = world.run(&mut other).unwrap();
    other.lifecycle.on_reply(refresh, Err(OauthError::Refused), world.moment());
    let recovery = world.run(&mut other).unwrap();
    world.clover.answer(&recovery, world.now).unwrap();

    stalled.lifecycle.begin_edit(Edit::Export { again: false });
    world.run(&mut stalled);
    let stored = world.store.grant().unwrap();
    assert!(stored.rotations == 1 && stored.holder == Holder::Sidecar);
}

#[test]
fn a_late_pair_that_our_own_recovery_may_have_killed_is_not_exported() {
    let mut world = World::connected();
    let mut replica = world.boot(1);
    world.refuse_call(&mut replica);
    let slow = world.run(&mut replica).unwrap();
    let pair = world.clover.answer(&slow, world.now);

    // The replica gives up on that reply and recovers the token, and then the reply arrives.
    let refresh = loop {
        world.now += LEASE / 4;
        world.refuse_call(&mut replica);
        if let Some(request) = world.run(&mut replica) {
            break request;
        }
    };
    replica.lifecycle.on_reply(refresh, Err(OauthError::Refused), world.moment());
    let recovery = world.run(&mut replica).unwrap();
    world.clover.answer(&recovery, world.now).unwrap();
    replica.lifecycle.on_reply(slow, pair, world.moment());
    world.run(&mut replica);

    replica.lifecycle.begin_edit(Edit::Export { again: false });
    world.run(&mut replica);
    let stored = world.store.grant().unwrap();
    assert!(stored.rotations == 1 && stored.holder == Holder::Sidecar);
}

#[test]
fn a_legacy_token_that_two_replicas_import_is_migrated_once() {
    let (mut world, _) = World::with_token(false);
    world.clover.live.clear();
    world.clover.unused.push(LEGACY_TOKEN.into());
    world.clover.does_legacy_token_survive = true;
    // The second replica has yet to hear of the first one's grant.
    for mut replica in [world.boot(1), world.boot(2)] {
        let mut import = world.import(Seed::LegacyToken(LEGACY_TOKEN.parse().unwrap()), false);
        world.take_in(&mut replica, &mut import, Pause::Never);
    }
    assert!(world.clover.other_chains.is_empty() && world.is_live_token_stored());
}

#[test]
fn a_parked_pair_that_a_dead_replica_has_spent_is_not_exported() {
    let (mut world, _, _, mut other) = grant_from_a_parked_pair_that_is_spent();
    other.lifecycle.begin_edit(Edit::Export { again: false });
    world.run(&mut other);
    assert_eq!(world.store.grant().unwrap().holder, Holder::Sidecar);
}

#[test]
fn a_pair_that_is_parked_too_late_reaches_the_grant_of_the_pair_before_it() {
    let (mut world, mut stalled, mut attempt, _) = grant_from_a_parked_pair_that_is_spent();
    world.may_keep = false;
    world.take_in(&mut stalled, &mut attempt, Pause::Never);
    assert!(world.is_live_token_stored());
}

/// One replica spends a parked pair and stalls, and another then makes a grant of that pair. Returns the
/// stalled replica with its attempt, and the other.
fn grant_from_a_parked_pair_that_is_spent() -> (World, Replica, Attempt, Replica) {
    let (mut world, token) = World::with_token(true);
    let (mut stalled, mut other) = (world.boot(1), world.boot(2));
    let [mut parks, mut spends, mut keeps] =
        [(); 3].map(|()| world.import(Seed::RefreshToken(token.clone()), false));
    world.may_keep = false;
    world.take_in(&mut stalled, &mut parks, Pause::Never);
    world.take_in(&mut stalled, &mut spends, Pause::AfterPair);
    world.may_keep = true;
    world.take_in(&mut other, &mut keeps, Pause::Never);
    assert!(world.store.grant().is_some() && !world.is_live_token_stored());
    (world, stalled, spends, other)
}
