//! Extreme delays, stale ids, and tables that are full.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use shmtimer::{Arm, CallbackId, Deadline, Error, Lcore, Lcores, SlotKind, StopOutcome, TimerId};
use shmtimer_primary::PrimaryOptions;

use crate::support::*;

const NS: Duration = Duration::from_nanos(1);
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
const DISTANT: [Duration; 4] = [
    CENTURY,
    Duration::from_nanos(u64::MAX / 10),
    Duration::from_secs(u64::MAX / 10),
    Duration::MAX,
];

#[test]
fn the_shortest_delays_and_periods_fire() {
    let service = Service::start();
    let expiries = service.subscribe();
    for arm in [Arm::now(), Arm::after(Duration::ZERO), Arm::after(NS)] {
        let timer = service.serve(arm);
        assert_eq!(next(&expiries).timer(), timer);
    }
    let timer = service.serve(Arm::periodic(NS));
    let (first, second) = (next(&expiries), next(&expiries));
    assert_eq!(second.deadline().as_nanos(), first.deadline().as_nanos() + first.missed() + 1);
    assert_eq!(service.client.stop(timer).unwrap(), StopOutcome::Cancelled);
}

#[test]
fn the_longest_delays_stay_pending_and_cancellable() {
    let service = Service::start();
    let client = &service.client;
    for delay in DISTANT {
        for arm in [Arm::after(delay), Arm::periodic(delay), Arm::after_previous(delay)] {
            let timer = client.timer().unwrap();
            for _ in 0..2 {
                client.reset(timer.id(), arm).unwrap();
                assert_eq!(client.manage().unwrap(), 0);
                assert!(client.remaining(timer.id()).unwrap().unwrap() > CENTURY / 2);
            }
            assert_eq!(client.stop(timer.id()).unwrap(), StopOutcome::Cancelled);
        }
    }
}

#[test]
fn the_longest_periods_do_not_wrap_round() {
    let replay = Replay::start();
    for period in DISTANT {
        let timer = replay.arm(at(5).every(period));
        assert_eq!(replay.args(5), [5]);
        assert_eq!(replay.args(u64::MAX / 20), []);
        assert_eq!(replay.client.stop(timer).unwrap(), StopOutcome::Cancelled);
    }
}

#[test]
fn a_saturated_deadline_never_comes() {
    let replay = Replay::start();
    let timer = replay.arm(at(u64::MAX));
    assert_eq!(replay.args(u64::MAX), []);
    replay.reset(timer, Arm::after_previous(CENTURY));
    assert_eq!(replay.args(u64::MAX), []);
    assert!(replay.client.pending(timer).unwrap());
}

#[test]
fn a_refused_arming_leaves_the_old_one() {
    let replay = Replay::start();
    let timer = replay.arm(at(10));
    let reset = |arm| replay.client.alt_reset(replay.slot, timer, arm);
    assert_fails!(reset(at(1).every(Duration::ZERO)), Error::Misuse(_));
    assert_fails!(reset(at(1).every(MS).free_on_delivery()), Error::Misuse(_));
    assert_fails!(reset(Arm::after(MS)), Error::Misuse(_));
    assert_fails!(reset(at(1).callback(CallbackId::from_bits(9))), Error::UnknownCallback);
    assert_fails!(reset(at(1).callback(CallbackId::from_bits(u16::MAX))), Error::UnknownCallback);
    assert_fails!(reset(at(1).on(lcore(9))), Error::LcoreVacant { .. });
    assert_eq!(replay.args(10), [10]);
}

#[test]
fn an_lcore_can_be_armed_on_only_while_it_is_held() {
    let replay = Replay::start();
    let other = replay.service.attach();
    let theirs = other.lcore();
    assert_fails!(replay.client.enter(theirs), Error::Invalid(_));
    replay.arm(at(1).on(theirs));
    drop(other);
    let refusal = replay.client.arm_detached(replay.slot, at(2).on(theirs)).unwrap_err();
    assert!(refusal.to_string().contains(&format!("lcore {theirs}")), "{refusal}");
    assert_eq!(replay.args(2), [1]);
    assert!(Lcore::new(128).is_none() && Lcore::try_from(128).is_err());
}

#[test]
fn a_list_that_nobody_polls_shows_as_overdue() {
    let service = Service::start();
    let (client, onlooker) = (&service.client, service.attach());
    let slot = client.plain_slot();
    client.arm_detached(slot, Arm::now().on(lcore(2))).unwrap();
    assert_eq!(onlooker.time_to_next(slot, lcore(2)).unwrap(), Some(Duration::ZERO));
    assert_eq!(onlooker.time_to_next(slot, lcore(1)).unwrap(), None);
}

#[test]
fn an_old_id_does_not_reach_the_timer_that_reuses_its_record() {
    let replay = Replay::on(Service::with(PrimaryOptions::new().max_timers(1)));
    let client = &replay.client;
    let old = replay.arm(at(1).free_on_delivery());
    assert_eq!(replay.args(1), [1]);
    replay.arm(at(2));
    assert_eq!(client.stop(old).unwrap(), StopOutcome::Stale);
    assert_eq!(client.free_timer(old).unwrap(), StopOutcome::Stale);
    assert!(!client.pending(old).unwrap());
    assert_fails!(client.alt_reset(replay.slot, old, at(9)), Error::StaleTimer);
    assert_eq!(replay.args(2), [2]);
}

#[test]
fn an_old_slot_id_does_not_reach_the_slot_that_reuses_its_place() {
    let service = Service::start();
    let client = service.client.clone();
    let old = client.alloc_slot(None, SlotKind::CallerClock).unwrap();
    client.free_slot(old).unwrap();
    let replay = Replay::on(service);
    assert_eq!(replay.slot.index(), old.index());

    let timer = replay.arm(at(1));
    assert_fails!(client.alt_reset(old, timer, at(9)), Error::StaleSlot);
    assert_fails!(client.stop_all(old, Lcores::ALL, |_, _| {}), Error::StaleSlot);
    assert_fails!(client.alt_stop(old, timer), Error::StaleSlot);
    assert_fails!(client.alt_stop_sync(old, timer), Error::StaleSlot);
    assert_fails!(client.free_slot(old), Error::StaleSlot);
    assert_eq!(replay.args(1), [1]);
}

#[test]
fn the_ids_of_another_segment_are_stale() {
    let (ours, theirs) = (Replay::start(), Replay::start());
    let (timer, foreign) = (ours.arm(at(1)), theirs.arm(at(1)));
    for id in [foreign, TimerId::from_bits(0), TimerId::from_bits(u64::MAX)] {
        assert_eq!(ours.client.stop(id).unwrap(), StopOutcome::Stale);
    }
    assert_fails!(ours.client.alt_reset(theirs.slot, timer, at(9)), Error::StaleSlot);
    assert_eq!(ours.args(1), [1]);
}

#[test]
fn a_slot_is_freed_only_once_it_is_empty() {
    let replay = Replay::start();
    let timers = [replay.arm(at(1)), replay.arm(at(2).on(lcore(1)))];
    let client = &replay.client;
    assert_fails!(client.free_slot(replay.slot), Error::SlotInUse { timers: 2, .. });
    assert_fails!(client.free_slot(client.plain_slot()), Error::Misuse(_));

    let mut stopped = Vec::new();
    client.stop_all(replay.slot, lcore(1), |id, arg| stopped.push((id, arg))).unwrap();
    assert_eq!(stopped, [(timers[1], 2)]);
    assert_eq!(replay.args(2), [1]);
    client.free_slot(replay.slot).unwrap();
}

#[test]
fn stop_all_completes_on_a_list_that_another_lcore_keeps_filling() {
    let replay = Replay::start();
    let quiet: Vec<_> = (0..500).map(|n| replay.arm(at(1000 + n).on(lcore(1)))).collect();
    let (busy, done) = (replay.arm(at(0).on(lcore(1))), AtomicBool::new(false));
    let mut stopped = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                replay.reset(busy, at(0).on(lcore(1)));
                replay.poll(0);
            }
        });
        eventually(|| replay.client.stats(replay.slot, lcore(1)).unwrap().fired > 0);
        let outcome = replay.client.stop_all(replay.slot, lcore(1), |id, _| stopped.push(id));
        done.store(true, Relaxed);
        outcome.unwrap();
    });
    assert!(quiet.iter().all(|timer| stopped.contains(timer)));
    assert_eq!(replay.args(u64::MAX), []);
}

#[test]
fn the_sixty_fourth_slot_is_refused() {
    let service = Service::start();
    let alloc = || service.client.alloc_slot(None, SlotKind::Polled);
    assert!((1..64).eq((1..64).map(|_| alloc().unwrap().index())));
    assert!(alloc().unwrap_err().to_string().contains("all 64 slots are taken"));
}

#[test]
fn names_mean_the_same_in_every_process() {
    let service = Service::start();
    let (client, other) = (&service.client, service.attach());
    let slot = client.alloc_slot(Some("rto"), SlotKind::Polled).unwrap();
    assert_eq!(other.find_slot("rto").unwrap(), Some(slot));
    assert_fails!(other.alloc_slot(Some("rto"), SlotKind::Polled), Error::NameTaken);
    assert_fails!(other.find_or_alloc_slot("rto", SlotKind::Served), Error::Invalid(_));

    let longest = "n".repeat(shmtimer::MAX_NAME);
    let callback = client.register_callback(&longest).unwrap();
    assert_eq!(other.register_callback(&longest).unwrap(), callback);
    assert_eq!(other.callback_name(callback).unwrap(), longest);
    assert_fails!(client.register_callback(&(longest + "n")), Error::Invalid(_));
    assert_fails!(client.register_callback(""), Error::Invalid(_));

    (2..512)
        .for_each(|n| assert_eq!(client.register_callback(&n.to_string()).unwrap().to_bits(), n));
    assert_fails!(client.register_callback("one more"), Error::CallbacksFull);
}

#[test]
fn a_full_pool_names_its_flag_and_disturbs_no_timer() {
    let replay = Replay::on(Service::with(PrimaryOptions::new().max_timers(100)));
    let timers: Vec<_> = (0..100).map(|n| replay.arm(at(n))).collect();
    let client = &replay.client;
    assert!(client.timer().unwrap_err().to_string().contains("--max-timers"));
    assert_fails!(client.arm_detached(replay.slot, at(0)), Error::TimersFull { capacity: 100, .. });
    assert_eq!(client.deadline(timers[7]).unwrap(), Some(Deadline::from_nanos(7)));
    assert_eq!(replay.args(100), Vec::from_iter(0..100));
    client.free_timer(timers[0]).unwrap();
    assert_eq!(replay.service.spare_timers(), 1);
}

#[test]
fn owned_timers_go_with_their_handle_or_process_and_detached_ones_stay() {
    let replay = Replay::start();
    let other = replay.service.attach();
    let (dropped, kept) = (other.timer().unwrap(), other.timer().unwrap().into_id());
    replay.reset(dropped.id(), at(1));
    replay.reset(kept, at(2));
    replay.reset(other.detached_timer().unwrap(), at(3));
    drop(dropped);
    assert!(replay.client.pending(kept).unwrap());
    drop(other);
    assert_eq!(replay.args(3), [3]);
}
