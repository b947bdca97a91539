//! `alt_manage` and `manage`: order, limits, lcores and counts.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use shmtimer::{Arm, Deadline, Error, Lcores, Poll, SlotKind, StopOutcome};

use crate::support::*;

/// Arms a thousand timers, some with equal deadlines, over four lists, and returns the deadlines.
fn scatter(replay: &Replay) -> Vec<u64> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut deadlines: Vec<_> = (0..1000).map(|_| rng.u64(1..2000)).collect();
    for &deadline in &deadlines {
        replay.arm(at(deadline).on(lcore(rng.u8(..4))));
    }
    deadlines.sort_unstable();
    deadlines
}

#[test]
fn a_timer_fires_at_its_deadline_once_and_not_a_nanosecond_before() {
    let replay = Replay::start();
    let callback = replay.client.register_callback("mine").unwrap();
    let timer = replay.arm(at(1000).callback(callback).arg(u64::MAX).on(lcore(3)));
    assert_eq!(replay.args(999), []);
    let [expiry] = replay.poll(1000)[..] else { panic!("it did not fire once") };
    assert_eq!((expiry.timer(), expiry.callback(), expiry.arg()), (timer, callback, u64::MAX));
    assert_eq!((expiry.deadline().as_nanos(), expiry.lcore()), (1000, lcore(3)));
    assert!(!expiry.is_periodic() && !expiry.is_redelivered() && expiry.missed() == 0);
    assert_eq!(replay.args(2000), []);
    assert_eq!(replay.client.stop(timer).unwrap(), StopOutcome::NotPending);
}

#[test]
fn one_poll_delivers_in_deadline_order_across_lists() {
    let replay = Replay::start();
    let deadlines = scatter(&replay);
    let (due, later) = deadlines.split_at(deadlines.partition_point(|&due| due <= 1200));
    assert_eq!(replay.args(1200), due);
    assert_eq!(replay.args(2000), later);
}

#[test]
fn a_limited_poll_goes_on_where_the_last_one_stopped() {
    let replay = Replay::start();
    let deadlines = scatter(&replay);
    let poll = |limit| {
        let poll = Poll::new(Lcores::ALL).at(Deadline::from_nanos(2000)).limit(limit);
        let mut fired = Vec::new();
        replay.client.alt_manage(replay.slot, poll, |expiry| fired.push(expiry.arg())).unwrap();
        fired
    };
    assert_eq!(poll(0), []);
    deadlines.chunks(7).for_each(|chunk| assert_eq!(poll(7), chunk));
}

#[test]
fn a_poll_touches_only_its_own_slot_and_lists() {
    let replay = Replay::start();
    let client = &replay.client;
    let elsewhere = client.alloc_slot(None, SlotKind::CallerClock).unwrap();
    let stranger = client.arm_detached(elsewhere, at(1).on(lcore(1))).unwrap();
    (0..4).for_each(|id| _ = replay.arm(at(id.into()).on(lcore(id))));

    let mut fired = Vec::new();
    let poll = Poll::new(Lcores::from_bits(0b1010)).at(Deadline::from_nanos(9));
    client.alt_manage(replay.slot, poll, |expiry| fired.push(expiry.arg())).unwrap();
    assert_eq!(fired, [1, 3]);
    assert_eq!(replay.args(9), [0, 2]);
    assert_fails!(client.alt_stop(replay.slot, stranger), Error::Misuse(_));
    assert_eq!(client.alt_stop(elsewhere, stranger).unwrap(), StopOutcome::Cancelled);
}

#[test]
fn a_reset_replaces_the_arming_wherever_it_was() {
    let replay = Replay::start();
    let elsewhere = replay.client.alloc_slot(None, SlotKind::CallerClock).unwrap();
    let timer = replay.client.arm_detached(elsewhere, at(1)).unwrap();
    for arm in [at(2).every(MS), at(9).on(lcore(1)), at(5).on(lcore(1))] {
        replay.reset(timer, arm);
    }
    assert_eq!(replay.args(u64::MAX), [5]);
    replay.client.free_slot(elsewhere).unwrap();
}

#[test]
fn a_slot_is_polled_only_as_its_kind_allows() {
    let replay = Replay::start();
    let client = &replay.client;
    let poll = |slot, poll: Poll| client.alt_manage(slot, poll, |_| {});
    let all = Poll::new(Lcores::ALL);
    assert_fails!(poll(replay.slot, all), Error::Misuse(_));
    assert_fails!(poll(client.plain_slot(), all.at(Deadline::now())), Error::Misuse(_));
    assert_fails!(poll(client.served_slot().unwrap(), all), Error::Misuse(_));
}

#[test]
fn manage_runs_the_closure_bound_last_on_the_callers_lcore() {
    let service = Service::start();
    let client = &service.client;
    let (log, logged) = mpsc::channel();
    let [red, blue] = ["red", "blue"].map(|name| client.register_callback(name).unwrap());
    for (callback, label) in [(red, "replaced"), (red, "red"), (blue, "blue")] {
        let log = log.clone();
        client.bind(callback, move |client, _| log.send((label, client.lcore())).unwrap()).unwrap();
    }
    let timers = [(); 3].map(|()| client.timer().unwrap());
    client.reset(timers[0].id(), at(2).callback(red)).unwrap();
    client.reset(timers[1].id(), at(1).callback(blue)).unwrap();
    client.reset(timers[2].id(), at(1).callback(red).on(lcore(2))).unwrap();

    assert_eq!(client.manage().unwrap(), 2);
    client.enter(lcore(2)).unwrap();
    assert_eq!(client.manage().unwrap(), 1);
    let expected = [("blue", lcore(0)), ("red", lcore(0)), ("red", lcore(2))];
    assert_eq!(Vec::from_iter(logged.try_iter()), expected);
}

#[test]
fn manage_reports_an_unbound_timer_after_running_the_rest() {
    let service = Service::start();
    let client = &service.client;
    let (log, logged) = mpsc::channel();
    let bound = client.register_callback("bound").unwrap();
    client.bind(bound, move |_, expiry| log.send(expiry.arg()).unwrap()).unwrap();
    let orphan = client.arm_detached(client.plain_slot(), at(1)).unwrap();
    client.arm_detached(client.plain_slot(), at(2).callback(bound)).unwrap();
    assert!(matches!(client.manage(), Err(Error::Unbound { timer, .. }) if timer == orphan));
    assert_eq!(logged.try_recv(), Ok(2));
}

#[test]
fn any_lcore_goes_round_this_process_s_own() {
    let replay = Replay::start();
    let _other = replay.service.attach();
    (0..9).for_each(|n| _ = replay.arm(at(n).on_any()));
    let lcores: Vec<_> = replay.poll(9).iter().map(|expiry| expiry.lcore().id()).collect();
    assert_eq!(lcores, [0, 1, 2, 3, 0, 1, 2, 3, 0]);
}

#[test]
fn each_thread_arms_on_the_lcore_that_it_entered() {
    let replay = Replay::start();
    thread::scope(|scope| {
        scope.spawn(|| {
            replay.client.enter(lcore(3)).unwrap();
            replay.arm(at(1));
        });
    });
    replay.arm(at(2));
    let lcores: Vec<_> = replay.poll(2).iter().map(|expiry| expiry.lcore().id()).collect();
    assert_eq!(lcores, [3, 0]);
}

#[test]
fn statistics_count_by_list_and_by_callback_id() {
    let replay = Replay::start();
    let client = &replay.client;
    let beat = client.register_callback("beat").unwrap();
    let [replaced, stopped, _] = [at(1), at(2), at(900)].map(|arm| replay.arm(arm));
    replay.reset(replaced, at(3));
    client.stop(stopped).unwrap();
    replay.arm(at(10).every(Duration::from_nanos(10)).callback(beat).on(lcore(1)));
    replay.poll(45);

    let counts = |s: shmtimer::Stats| [s.armed, s.cancelled, s.fired, s.missed, s.waiting];
    assert_eq!(counts(client.stats(replay.slot, lcore(0)).unwrap()), [4, 1, 1, 0, 1]);
    assert_eq!(counts(client.stats(replay.slot, Lcores::ALL).unwrap()), [5, 1, 2, 3, 2]);
    assert_eq!(counts(client.callback_stats(beat).unwrap()), [1, 0, 1, 3, 0]);

    client.stop_all(replay.slot, Lcores::ALL, |_, _| {}).unwrap();
    client.free_slot(replay.slot).unwrap();
    let fresh = client.alloc_slot(None, SlotKind::Polled).unwrap();
    assert_eq!(counts(client.stats(fresh, Lcores::ALL).unwrap()), [0; 5]);
    assert_fails!(client.arm_detached(replay.slot, Arm::at(Deadline::now())), Error::StaleSlot);
}
