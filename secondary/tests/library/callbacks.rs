//! What a callback may do.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use shmtimer::{Arm, Lcores, StopOutcome};

use crate::support::*;

const TEN: Duration = Duration::from_nanos(10);

#[test]
fn a_callback_rearms_itself_ten_thousand_times() {
    let replay = Replay::start();
    replay.arm(at(0));
    for now in 0..10_000 {
        let fired = replay.poll_with(now, |expiry| {
            assert_eq!(expiry.arg(), now);
            replay.reset(expiry.timer(), at(now + 1));
        });
        assert_eq!(fired, 1);
    }
}

#[test]
fn a_callback_moves_its_timer_to_another_lcore() {
    let replay = Replay::start();
    for first in [at(1), at(1).every(TEN)] {
        replay.arm(first);
        replay.poll_with(1, |expiry| replay.reset(expiry.timer(), at(50).on(lcore(2))));
        assert_eq!(replay.client.next_deadline(replay.slot, lcore(0)).unwrap(), None);
        let [moved] = replay.poll(50)[..] else { panic!("it did not fire once") };
        assert_eq!((moved.lcore(), moved.is_periodic()), (lcore(2), false));
    }
}

#[test]
fn a_callback_cancels_or_postpones_a_timer_due_in_the_same_poll() {
    let replay = Replay::start();
    let [_, near, far, postponed, _] =
        [at(1), at(2), at(3).on(lcore(1)), at(4), at(5)].map(|arm| replay.arm(arm));
    let mut fired = Vec::new();
    replay.poll_with(5, |expiry| {
        fired.push(expiry.arg());
        if expiry.arg() == 1 {
            assert_eq!(replay.client.stop(near).unwrap(), StopOutcome::Cancelled);
            assert_eq!(replay.client.free_timer(far).unwrap(), StopOutcome::Cancelled);
            replay.reset(postponed, at(6));
        }
    });
    assert_eq!(fired, [1, 5]);
    assert_eq!(replay.args(6), [6]);
}

/// Long runs of due one-shots take a shorter path than the first few.
#[test]
fn deep_in_a_long_poll_a_callback_still_changes_the_timers_that_follow() {
    let replay = Replay::start();
    let timers: Vec<_> = (0..200).map(|deadline| replay.arm(at(deadline))).collect();
    replay.arm(at(120).arg(1120).every(TEN * 100));
    let mut fired = Vec::new();
    replay.poll_with(500, |expiry| {
        fired.push(expiry.arg());
        match expiry.arg() {
            10 => assert_eq!(replay.client.stop(timers[11]).unwrap(), StopOutcome::Cancelled),
            20 => replay.reset(timers[21], at(600).arg(21)),
            // The same deadline, but a new arming.
            30 => replay.reset(timers[31], at(31)),
            80 => assert_eq!(replay.client.free_timer(timers[81]).unwrap(), StopOutcome::Cancelled),
            90 => _ = replay.arm(at(5).arg(1005)),
            _ => {}
        }
    });
    fired.retain(|&arg| arg != 1120);
    let untouched = (0..200).filter(|arg| ![11, 21, 31, 81].contains(arg));
    assert_eq!(fired, untouched.collect::<Vec<_>>());
    assert_eq!(replay.args(1120), [1005, 31, 21, 1120]);
}

#[test]
fn a_timer_postponed_before_a_long_poll_fires_in_its_new_place() {
    let replay = Replay::start();
    let timers: Vec<_> = (0..50).map(|n| replay.arm(at(2 * n))).collect();
    replay.reset(timers[10], at(61).arg(20));
    let deadlines: Vec<_> = replay.poll(100).iter().map(|e| e.deadline().as_nanos()).collect();
    assert!(deadlines.is_sorted() && deadlines.contains(&61) && deadlines.len() == 50);
}

#[test]
fn a_callback_frees_its_own_timer_and_arms_another_in_its_place() {
    let replay = Replay::start();
    for first in [at(1), at(1).every(TEN), at(1).free_on_delivery()] {
        let old = replay.arm(first);
        replay.poll_with(1, |expiry| {
            assert!(!replay.client.pending(expiry.timer()).unwrap());
            replay.client.free_timer(expiry.timer()).unwrap();
            replay.arm(at(20).free_on_delivery());
        });
        assert_eq!(replay.client.stop(old).unwrap(), StopOutcome::Stale);
        assert_eq!(replay.args(100), [20]);
    }
    assert_eq!(replay.service.spare_timers(), replay.client.capacity());
}

#[test]
fn a_periodic_timer_repeats_though_its_callback_touches_another() {
    let replay = Replay::start();
    replay.arm(at(10).every(TEN));
    let other = replay.arm(at(1000));
    for tick in 1..=20 {
        let fired = replay.poll_with(tick * 10, |_| {
            replay.client.stop(other).unwrap();
            replay.reset(other, at(1000));
        });
        assert_eq!(fired, 1);
    }
}

#[test]
fn a_periodic_timer_stops_itself() {
    let replay = Replay::start();
    replay.arm(at(10).every(TEN));
    let mut found = None;
    replay.poll_with(10, |expiry| found = replay.client.stop(expiry.timer()).ok());
    assert_eq!(found, Some(StopOutcome::Cancelled));
    assert_eq!(replay.args(1000), []);
}

#[test]
fn rearming_at_zero_delay_neither_holds_the_poll_nor_starves_others() {
    let replay = Replay::start();
    let greedy = replay.arm(at(0));
    for now in 1..100 {
        replay.arm(at(now));
        let mut fired = Vec::new();
        replay.poll_with(now, |expiry| {
            fired.push(expiry.arg());
            assert!(fired.len() <= 2, "the poll goes on and on");
            if expiry.timer() == greedy {
                replay.reset(greedy, at(0).on(lcore(now as u8 / 2 % 4)));
            }
        });
        assert_eq!(fired, [0, now]);
    }
}

#[test]
fn a_subscriber_that_rearms_at_zero_delay_holds_up_neither_timers_nor_shutdown() {
    let mut service = Service::start();
    let (client, expiries) = (service.client.clone(), service.subscribe());
    let slot = client.served_slot().unwrap();
    service.serve(Arm::now());
    let bystander = service.serve(Arm::after(20 * MS));
    loop {
        let delivery = expiries.recv_timeout(PATIENCE).unwrap().unwrap();
        if delivery.timer() == bystander {
            break;
        }
        client.alt_reset(slot, delivery.timer(), Arm::now()).unwrap();
    }
    service.stop_primary();
}

#[test]
fn a_panicking_callback_leaves_every_other_timer_intact() {
    let replay = Replay::start();
    let [_, culprit, ..] =
        [at(1), at(2).every(TEN), at(3).on(lcore(1)), at(4)].map(|arm| replay.arm(arm));
    let poll = || {
        replay.poll_with(5, |expiry| {
            assert_ne!(expiry.timer(), culprit, "this panic is meant");
            // The poll sets this aside, and must put it back as it unwinds.
            replay.arm(at(0));
        })
    };
    assert!(catch_unwind(AssertUnwindSafe(poll)).is_err());
    assert_eq!(replay.client.stats(replay.slot, Lcores::ALL).unwrap().waiting, 4);
    assert_eq!(replay.args(5), [0, 3, 4]);
    assert_eq!(replay.args(12), [2]);
}
