//! Resetting and stopping a timer that another thread is delivering.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use shmtimer::{AttachOptions, Deadline, Error, Poll, StopOutcome, TimerId};

use crate::support::*;

const TEN: Duration = Duration::from_nanos(10);

/// Runs `test` while another thread is in the callback of a periodic timer. That callback returns
/// 20 ms after the sender is dropped, and raises the flag as it does.
fn during_delivery(replay: &Replay, test: impl FnOnce(TimerId, mpsc::Sender<()>, &AtomicBool)) {
    let timer = replay.arm(at(10).every(TEN));
    let (entered, returned) = (&Barrier::new(2), &AtomicBool::new(false));
    let (release, released) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(move || {
            replay.poll_with(10, |_| {
                entered.wait();
                let _ = released.recv();
                thread::sleep(20 * MS);
                returned.store(true, SeqCst);
            })
        });
        entered.wait();
        test(timer, release, returned);
    });
}

#[test]
fn the_plain_forms_say_running_and_change_nothing() {
    let replay = Replay::start();
    during_delivery(&replay, |timer, _release, _| {
        assert_eq!(replay.client.stop(timer).unwrap(), StopOutcome::Running);
        assert_fails!(replay.client.alt_reset(replay.slot, timer, at(15)), Error::Running { .. });
    });
    assert_eq!(replay.args(20), [10]);
}

#[test]
fn a_free_makes_the_delivery_under_way_the_last() {
    let replay = Replay::start();
    during_delivery(&replay, |timer, _release, _| {
        assert_eq!(replay.client.free_timer(timer).unwrap(), StopOutcome::Running);
    });
    assert_eq!(replay.args(1000), []);
    assert_eq!(replay.service.spare_timers(), replay.client.capacity());
}

#[test]
fn a_waiting_stop_returns_after_the_callback() {
    let replay = Replay::start();
    during_delivery(&replay, |timer, release, returned| {
        drop(release);
        assert_eq!(replay.client.stop_sync(timer).unwrap(), StopOutcome::Cancelled);
        assert!(returned.load(SeqCst));
    });
    assert_eq!(replay.args(1000), []);
}

#[test]
fn a_waiting_reset_returns_after_the_callback() {
    let replay = Replay::start();
    during_delivery(&replay, |timer, release, returned| {
        drop(release);
        replay.client.alt_reset_sync(replay.slot, timer, at(15)).unwrap();
        assert!(returned.load(SeqCst));
    });
    assert_eq!(replay.args(1000), [15]);
}

#[test]
fn a_waiting_form_gives_up_after_the_lock_timeout() {
    let replay = Replay::start();
    let hasty =
        AttachOptions::new().lock_timeout(30 * MS).attach(replay.client.location()).unwrap();
    during_delivery(&replay, |timer, _release, _| {
        let start = Instant::now();
        assert_fails!(hasty.alt_stop_sync(replay.slot, timer), Error::Running { .. });
        assert!(start.elapsed() >= 30 * MS);
    });
}

#[test]
fn a_callback_does_not_wait_for_itself() {
    let replay = Replay::start();
    replay.arm(at(1).every(TEN));
    replay.poll_with(1, |expiry| {
        _ = replay.client.alt_reset_sync(replay.slot, expiry.timer(), at(2).every(TEN)).unwrap()
    });
    let mut found = None;
    replay.poll_with(2, |expiry| found = replay.client.stop_sync(expiry.timer()).ok());
    assert_eq!(found, Some(StopOutcome::Cancelled));
}

#[test]
fn two_callbacks_that_wait_for_each_other_both_return() {
    let replay = Replay::start();
    // No time-out will save them.
    let options = AttachOptions::new().lock_timeout(Duration::MAX);
    let client = &options.attach(replay.client.location()).unwrap();
    let timers = [0, 1].map(|id| replay.arm(at(1).on(lcore(id))));
    let (slot, together) = (replay.slot, &Barrier::new(2));
    thread::scope(|scope| {
        for (id, other) in [(0, timers[1]), (1, timers[0])] {
            scope.spawn(move || {
                let poll = Poll::new(lcore(id)).at(Deadline::from_nanos(1));
                let fired = client.alt_manage(slot, poll, |_| {
                    together.wait();
                    let (stop, reset) = (client.stop_sync(other), client.reset_sync(other, at(2)));
                    together.wait();
                    assert_fails!(stop, Error::Running { .. });
                    assert_fails!(reset, Error::Running { .. });
                });
                assert_eq!(fired.unwrap(), 1);
            });
        }
    });
}
