//! Listing timers, and reading one by its id.

use std::collections::HashSet;

use shmtimer::internal::ClientInternals;
use shmtimer::{Arm, CallbackId, Error, Lcores, Listing, MissedTicks, Result, Stage, TimerId};
use shmtimer_primary::{PrimaryOptions, resize};

use crate::support::*;

fn ids(listing: Result<Listing>) -> Vec<TimerId> {
    listing.unwrap().map(|timer| timer.unwrap().id).collect()
}

#[test]
fn a_listing_shows_each_timer_as_it_is_and_changes_no_byte() {
    let mut service = Service::start();
    let (client, slot) = (service.client.clone(), service.client.served_slot().unwrap());
    let jobs = client.register_callback("jobs").unwrap();
    let ticks = Arm::periodic(HOUR).missed_ticks(MissedTicks::Delay).on(lcore(2));
    let waiting = client.arm_key(slot, "k", ticks.callback(jobs).arg(7)).unwrap();
    let stopped = service.serve(Arm::after(HOUR).callback(jobs).arg(8));
    client.stop(stopped).unwrap();
    let [running, queued] = [1, 2].map(|nanos| service.serve(at(nanos).free_on_delivery()));
    let (owned, subscription) = (client.timer().unwrap(), service.subscribe());
    service.await_queued(2);
    let _delivery = subscription.recv().unwrap();
    service.stop_primary();

    let segment = || std::fs::read(client.location().dir().join("segment")).unwrap();
    let (before, all) = (segment(), client.list().unwrap().collect::<Result<Vec<_>>>().unwrap());
    assert_eq!(ids(client.list_callback(jobs)), [waiting, stopped]);
    assert_eq!(ids(client.list_callback(CallbackId::DEFAULT)), [running, queued]);
    assert!(all.iter().all(|timer| client.timer_info(timer.id).unwrap().as_ref() == Some(timer)));
    assert!(segment() == before);

    let shown = all.iter().map(|t| (t.id, t.stage, t.arg, t.owner, t.free_on_delivery));
    let expected = [
        (waiting, Stage::Waiting, Some(7), None, false),
        (stopped, Stage::Idle, Some(8), None, false),
        (running, Stage::Running, Some(1), None, true),
        (queued, Stage::Queued, Some(2), None, true),
        (owned.id(), Stage::Idle, None, Some(std::process::id()), false),
    ];
    assert_eq!(shown.collect::<Vec<_>>(), expected);
    let [keyed, idle, ..] = &all[..] else { unreachable!() };
    assert_eq!(
        (keyed.key.as_deref(), keyed.deadline),
        (Some(&b"k"[..]), client.deadline(waiting).unwrap())
    );
    assert_eq!((keyed.period, keyed.missed_ticks), (Some(HOUR), Some(MissedTicks::Delay)));
    assert_eq!((keyed.slot, keyed.lcore), (Some(slot), Some(lcore(2))));
    assert_eq!((&idle.key, idle.deadline, idle.slot), (&None, None, None));

    client.free_timer(queued).unwrap();
    for stale in [queued, TimerId::from_bits(!0)] {
        assert_eq!(client.timer_info(stale).unwrap(), None);
    }
    assert_fails!(client.list_callback(CallbackId::from_bits(300)), Error::UnknownCallback);
}

#[test]
fn a_pool_that_has_leaked_is_got_back_by_freeing_what_is_listed() {
    let service = Service::with(PrimaryOptions::new().max_timers(100));
    let (leaker, client) = (service.attach(), &service.client);
    resize(&leaker, 200).unwrap();
    (0..100).for_each(|_| _ = leaker.detached_timer().unwrap());
    (0..100).for_each(|n| _ = leaker.arm_key(leaker.plain_slot(), [n], Arm::after(HOUR)).unwrap());
    leaker.stop_all(leaker.plain_slot(), Lcores::ALL, |_, _| {}).unwrap();
    assert!(leaker.timer().unwrap_err().to_string().contains("shmtimer list"));
    drop(leaker);
    ids(client.list()).into_iter().for_each(|timer| _ = client.free_timer(timer).unwrap());
    assert_eq!(service.spare_timers(), 200);
    assert_eq!(client.engine().unwrap().recovery().check().unwrap(), []);
}

#[test]
fn a_timer_that_is_there_throughout_is_listed_once_whatever_happens_meanwhile() {
    let replay = Replay::start();
    let lasting: Vec<_> = (0..200).map(|n| replay.arm(at(n))).collect();
    let mut seen = HashSet::new();
    for (timer, n) in replay.client.list().unwrap().zip(0..) {
        assert!(seen.insert(timer.unwrap().id));
        replay.reset(lasting[n * 7 % 200], at(1000 - n as u64));
        replay.poll(n as u64);
        replay.client.free_timer(replay.arm(at(5000))).unwrap();
    }
    assert_eq!(seen, HashSet::from_iter(lasting));
}
