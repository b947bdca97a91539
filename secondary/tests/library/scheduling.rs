//! The ways to say when, and sleeping until then.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use shmtimer::{Arm, AttachOptions, Deadline, Error, Lcores, SlotKind};

use crate::support::*;

#[test]
fn after_previous_counts_from_the_last_deadline_however_late_the_poll() {
    let replay = Replay::start();
    let step = Arm::after_previous(Duration::from_nanos(100));
    let timer = replay.arm(at(100));
    for due in (100..=1000).step_by(100) {
        let fired = replay.poll_with(due + 73, |expiry| {
            assert_eq!(expiry.deadline().as_nanos(), due);
            replay.reset(timer, step);
        });
        assert_eq!(fired, 1);
    }
    // It does so outside the callback too: when the timer has fired, and when it is pending.
    replay.poll(1100);
    replay.reset(timer, step);
    replay.reset(timer, step);
    assert_eq!(replay.client.deadline(timer).unwrap(), Some(Deadline::from_nanos(1300)));
}

#[test]
fn after_previous_counts_from_the_present_for_a_new_timer_in_an_old_record() {
    let service = Service::with(shmtimer_primary::PrimaryOptions::new().max_timers(1));
    let client = &service.client;
    client.reset(client.timer().unwrap().id(), at(1)).unwrap();
    let (timer, before) = (client.timer().unwrap(), Deadline::now());
    let due = client.reset(timer.id(), Arm::after_previous(HOUR)).unwrap();
    assert!((before.saturating_add(HOUR)..before.saturating_add(HOUR + PATIENCE)).contains(&due));
}

#[test]
fn a_timer_tells_its_deadline_and_remaining_time_while_armed() {
    let service = Service::start();
    let (client, timer) = (&service.client, service.client.timer().unwrap());
    let ask = || (client.deadline(timer.id()).unwrap(), client.remaining(timer.id()).unwrap());
    assert_eq!(ask(), (None, None));

    let due = Deadline::now().saturating_add(HOUR);
    assert_eq!(client.reset(timer.id(), Arm::at(due)).unwrap(), due);
    let (deadline, remaining) = ask();
    assert_eq!(deadline, Some(due));
    assert_eq!(client.next_deadline(client.plain_slot(), Lcores::ALL).unwrap(), Some(due));
    assert!((HOUR - PATIENCE..=HOUR).contains(&remaining.unwrap()));

    let due = client.reset(timer.id(), Arm::now()).unwrap();
    assert_eq!(ask(), (Some(due), Some(Duration::ZERO)));
    assert_eq!(client.alt_manage(client.plain_slot(), Lcores::ALL, |_| {}).unwrap(), 1);
    assert_eq!(ask(), (None, None));
}

#[test]
fn no_way_of_saying_when_fires_early() {
    let service = Service::start();
    let expiries = service.subscribe();
    let ways: [fn(Duration) -> Arm; 4] = [
        Arm::after,
        |delay| Arm::at(Instant::now() + delay),
        |delay| Arm::at(SystemTime::now() + delay),
        |delay| Arm::at(Deadline::now().saturating_add(delay)),
    ];
    for way in ways {
        for delay in [1, 50, 99, 101, 300, 1000, 5000].map(Duration::from_micros) {
            let start = Instant::now();
            service.serve(way(delay));
            next(&expiries);
            assert!(start.elapsed() >= delay);
        }
    }
}

#[test]
fn a_wall_clock_time_that_has_passed_is_now() {
    let service = Service::start();
    let before = Deadline::now();
    service.serve(Arm::at(SystemTime::UNIX_EPOCH));
    assert!(next(&service.subscribe()).deadline() >= before);
}

#[test]
fn a_sleep_lasts_until_the_next_deadline_whatever_the_margin() {
    let service = Service::start();
    for margin in [Duration::ZERO, MS, Duration::MAX] {
        let options = AttachOptions::new().wake_margin(margin);
        let client = options.attach(service.client.location()).unwrap();
        let (slot, timer) = (client.plain_slot(), client.timer().unwrap());
        let due = client.reset(timer.id(), Arm::after(10 * MS)).unwrap();
        assert!(client.sleep(slot, client.lcore(), PATIENCE).unwrap());
        assert!(Deadline::now() >= due);
        assert_eq!(client.alt_manage(slot, client.lcore(), |_| {}).unwrap(), 1);
    }
}

#[test]
fn a_sleep_runs_out_when_only_other_lists_are_due() {
    let service = Service::start();
    let (client, slot) = (&service.client, service.client.plain_slot());
    client.arm_detached(slot, Arm::now().on(lcore(1))).unwrap();
    client.arm_detached(slot, Arm::after(HOUR)).unwrap();
    let start = Instant::now();
    assert!(!client.sleep(slot, lcore(0), 20 * MS).unwrap());
    assert!(start.elapsed() >= 20 * MS);
}

#[test]
fn an_earlier_arm_from_another_process_wakes_a_sleeper() {
    let service = Service::start();
    let (client, other, slot) = (&service.client, service.attach(), service.client.plain_slot());
    client.arm_detached(slot, Arm::after(HOUR)).unwrap();
    let round = || {
        thread::scope(|scope| {
            let sleeper = scope.spawn(|| client.sleep(slot, lcore(0), PATIENCE).unwrap());
            thread::sleep(2 * MS);
            let armed = Instant::now();
            other.arm_detached(slot, Arm::now().on(lcore(0))).unwrap();
            assert!(sleeper.join().unwrap());
            assert_eq!(client.alt_manage(slot, lcore(0), |_| {}).unwrap(), 1);
            armed.elapsed()
        })
    };
    // A sleeper that nobody wakes looks up every 100 ms, so it is the best round that tells.
    assert!((0..50).any(|_| round() < 30 * MS));
}

#[test]
fn freeing_the_slot_ends_a_sleep_and_other_kinds_refuse_one() {
    let replay = Replay::start();
    let client = &replay.client;
    for slot in [replay.slot, client.served_slot().unwrap()] {
        assert_fails!(client.sleep(slot, Lcores::ALL, MS), Error::Misuse(_));
    }
    let slot = client.alloc_slot(None, SlotKind::Polled).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| assert_fails!(client.sleep(slot, Lcores::ALL, PATIENCE), Error::StaleSlot));
        thread::sleep(5 * MS);
        client.free_slot(slot).unwrap();
    });
}

#[test]
fn a_timer_on_its_callers_clock_has_a_deadline_but_no_remaining_time() {
    let replay = Replay::start();
    let timer = replay.arm(at(5));
    assert_eq!(replay.client.deadline(timer).unwrap(), Some(Deadline::from_nanos(5)));
    assert_fails!(replay.client.remaining(timer), shmtimer::Error::Misuse(_));
}
