//! The event timer adapter.

use std::thread;
use std::time::{Duration, Instant};

use shmtimer::event::{Adapter, AdapterConfig, BurstOutcome, EventState, EventTimer, Refusal};
use shmtimer::internal::ClientInternals;
use shmtimer::{CallbackId, Error, Result, SlotKind};
use shmtimer_primary::PrimaryOptions;

use crate::support::*;

/// An hour in ticks of a millisecond.
const LONGEST: u64 = 3_600_000;

fn config(capacity: u32) -> AdapterConfig {
    AdapterConfig::new(MS, HOUR, capacity)
}

fn started(service: &Service, config: AdapterConfig) -> Adapter {
    let adapter = Adapter::create(&service.client, "adapter", config).unwrap();
    adapter.start().unwrap();
    adapter
}

/// Timers whose arguments count from zero.
fn timers(count: u64, ticks: u64) -> Vec<EventTimer> {
    (0..count).map(|arg| EventTimer::new(ticks, arg)).collect()
}

fn got(outcome: Result<BurstOutcome>) -> (usize, Option<Refusal>) {
    outcome.map(|outcome| (outcome.done, outcome.refusal)).unwrap()
}

#[test]
fn a_burst_borrows_its_timers_under_no_lock() {
    /// Arms another timer on the same list whenever it is borrowed.
    struct Meddler<'a>(EventTimer, &'a Adapter);
    impl std::borrow::Borrow<EventTimer> for Meddler<'_> {
        fn borrow(&self) -> &EventTimer {
            assert_eq!(got(self.1.arm_burst(&timers(1, LONGEST))), (1, None));
            &self.0
        }
    }
    let service = Service::start();
    let adapter = started(&service, config(300));
    let meddlers: Vec<_> =
        timers(100, LONGEST).into_iter().map(|timer| Meddler(timer, &adapter)).collect();
    assert_eq!(got(adapter.arm_burst(&meddlers)), (100, None));
    assert_eq!(got(adapter.cancel_burst(&meddlers)), (100, None));
}

#[test]
fn a_timer_goes_through_its_states() {
    let service = Service::start();
    let adapter = started(&service, config(1));
    let (events, timer) = (adapter.subscribe().unwrap(), timers(1, LONGEST));
    let state = || adapter.state(&timer[0]).unwrap();
    assert_eq!(state(), EventState::NotArmed);
    assert_eq!(got(adapter.cancel_burst(&timer)), (0, Some(Refusal::NotArmed)));

    assert_eq!(got(adapter.arm_burst(&timer)), (1, None));
    assert_eq!(got(adapter.arm_burst(&timer)), (0, Some(Refusal::AlreadyArmed)));
    assert_eq!(state(), EventState::Armed);

    assert_eq!(got(adapter.cancel_burst(&timer)), (1, None));
    assert_eq!(got(adapter.cancel_burst(&timer)), (0, Some(Refusal::AlreadyCancelled)));
    assert_eq!(state(), EventState::Cancelled);

    timer[0].set_arg(7);
    let start = Instant::now();
    assert_eq!(got(adapter.arm_tmo_tick_burst(&timer, 5)), (1, None));
    assert_eq!(next(&events).arg(), 7);
    assert!(start.elapsed() >= 5 * MS);
    assert_eq!(state(), EventState::NotArmed);
    assert_eq!(got(adapter.cancel_burst(&timer)), (0, Some(Refusal::NotArmed)));
    assert_eq!(service.spare_timers(), service.client.capacity());
}

#[test]
fn a_burst_stops_at_a_bad_timer_which_can_be_mended() {
    let service = Service::start();
    let adapter = started(&service, config(3));
    let nowhere = Some(CallbackId::from_bits(400));
    for (ticks, destination, refusal, state) in [
        (0, None, Refusal::TooEarly, EventState::TooEarly),
        (LONGEST + 1, None, Refusal::TooLate, EventState::TooLate),
        (u64::MAX, None, Refusal::TooLate, EventState::TooLate),
        (LONGEST, nowhere, Refusal::BadDestination, EventState::BadDestination),
    ] {
        let burst = timers(3, LONGEST);
        burst[1].set_timeout_ticks(ticks);
        burst[1].set_destination(destination);
        assert_eq!(got(adapter.arm_burst(&burst)), (1, Some(refusal)));
        let states: Vec<_> = burst.iter().map(|timer| adapter.state(timer).unwrap()).collect();
        assert_eq!(states, [EventState::Armed, state, EventState::NotArmed]);

        burst[1].set_timeout_ticks(LONGEST);
        burst[1].set_destination(None);
        assert_eq!(got(adapter.arm_burst(&burst[1..])), (2, None));
        assert_eq!(got(adapter.cancel_burst(&burst)), (3, None));
    }
}

#[test]
fn bad_settings_are_refused_and_take_no_slot() {
    let service = Service::start();
    let create = |name, config| Adapter::create(&service.client, name, config);
    assert_fails!(create("a", AdapterConfig::new(Duration::ZERO, HOUR, 1)), Error::Misuse(_));
    assert_fails!(create("a", AdapterConfig::new(HOUR, MS, 1)), Error::Misuse(_));
    assert_fails!(create("a", config(0)), Error::Invalid(_));
    assert_fails!(create("a", config(4097)), Error::Invalid(_));
    assert_fails!(create("", config(1)), Error::Invalid(_));
    create("a", config(4096)).unwrap();
    assert_fails!(create("a", config(1)), Error::NameTaken);
}

#[test]
fn the_capacity_is_exact_and_shared_by_every_process() {
    for config in [config(100), config(100).periodic()] {
        let service = Service::start();
        let adapter = started(&service, config);
        let theirs = Adapter::lookup(&service.attach(), "adapter").unwrap().unwrap();
        let burst = timers(102, LONGEST);
        assert_eq!(got(adapter.arm_burst(&burst[..60])), (60, None));
        assert_eq!(got(theirs.arm_burst(&burst[60..])), (40, Some(Refusal::NoSpace)));
        assert_eq!(adapter.state(&burst[100]).unwrap(), EventState::NotArmed);
        assert_eq!(got(adapter.cancel_burst(&burst[..1])), (1, None));
        assert_eq!(got(theirs.arm_burst(&burst[100..])), (1, Some(Refusal::NoSpace)));
    }
}

#[test]
fn a_segment_out_of_timers_has_no_space() {
    let service = Service::with(PrimaryOptions::new().max_timers(10));
    let adapter = started(&service, config(10));
    let _taken = service.client.timer().unwrap();
    assert_eq!(got(adapter.arm_burst(&timers(10, LONGEST))), (9, Some(Refusal::NoSpace)));
}

#[test]
fn a_slow_consumer_loses_nothing() {
    let service = Service::start();
    let adapter = started(&service, config(100));
    for round in 1..=5 {
        assert_eq!(got(adapter.arm_burst(&timers(100, 1))), (100, None));
        eventually(|| adapter.stats().unwrap().queued == round * 100);
    }
    let events = adapter.subscribe().unwrap();
    for _ in 1..=5 {
        let mut args: Vec<_> = (0..100).map(|_| next(&events).arg()).collect();
        args.sort_unstable();
        assert_eq!(args, Vec::from_iter(0..100));
    }
    let stats = adapter.stats().unwrap();
    assert_eq!([stats.waiting, stats.fired, stats.queued], [0, 500, 0]);
    assert!(stats.ticks >= 5);
}

#[test]
fn an_event_can_be_cancelled_in_the_queue_but_not_in_a_consumer_s_hands() {
    let service = Service::start();
    let adapter = started(&service, config(2));
    let (events, burst) = (adapter.subscribe().unwrap(), timers(2, 1));
    assert_eq!(got(adapter.arm_burst(&burst)), (2, None));
    eventually(|| adapter.stats().unwrap().queued == 2);
    assert_eq!(got(adapter.cancel_burst(&burst[..1])), (1, None));

    let event = events.recv().unwrap();
    assert_eq!(event.arg(), 1);
    let elsewhere = thread::scope(|scope| scope.spawn(|| adapter.cancel_burst(&burst[1..])).join());
    assert_eq!(got(elsewhere.unwrap()), (0, Some(Refusal::Expiring)));
    assert_eq!(got(adapter.arm_burst(&burst[1..])), (1, None), "its consumer may arm it again");
    drop(event);
    assert_eq!(next(&events).arg(), 1);
}

#[test]
fn an_event_goes_to_its_timer_s_destination() {
    let service = Service::start();
    let (adapter, timer) = (started(&service, config(1)), EventTimer::new(1, 7));
    timer.set_destination(Some(CallbackId::DEFAULT));
    assert_eq!(got(adapter.arm_burst(&[timer])), (1, None));
    assert_eq!(next(&service.subscribe()).arg(), 7);
    assert!(adapter.subscribe().unwrap().try_recv().unwrap().is_none());
}

#[test]
fn a_periodic_timer_repeats_until_cancelled() {
    let service = Service::start();
    let adapter = started(&service, config(1).periodic());
    let (events, timer) = (adapter.subscribe().unwrap(), timers(1, 2));
    assert_eq!(got(adapter.arm_burst(&timer)), (1, None));
    let mut last = next(&events);
    for _ in 0..5 {
        let due = last.deadline().saturating_add(2 * MS * (1 + last.missed() as u32));
        last = next(&events);
        assert_eq!(last.deadline(), due);
        assert_eq!(adapter.state(&timer[0]).unwrap(), EventState::Armed);
    }
    assert_eq!(got(adapter.cancel_burst(&timer)), (1, None));
    assert!(events.recv_timeout(10 * MS).unwrap().is_none());
    assert_eq!(service.spare_timers(), service.client.capacity());
}

#[test]
fn remaining_ticks_round_up() {
    let service = Service::start();
    let adapter = started(&service, AdapterConfig::new(HOUR, 5 * HOUR, 1));
    let timer = timers(1, 3);
    assert_eq!(adapter.remaining_ticks(&timer[0]).unwrap(), None);
    assert_eq!(got(adapter.arm_burst(&timer)), (1, None));
    assert_eq!(adapter.remaining_ticks(&timer[0]).unwrap(), Some(3));
}

#[test]
fn timers_stay_armed_while_the_adapter_is_stopped() {
    let service = Service::start();
    let adapter = Adapter::create(&service.client, "adapter", config(1)).unwrap();
    let (events, timer) = (adapter.subscribe().unwrap(), timers(1, 1));
    for _ in 0..50 {
        assert_eq!(got(adapter.arm_burst(&timer)), (1, None));
        assert!(events.recv_timeout(3 * MS).unwrap().is_none());
        assert_eq!(adapter.remaining_ticks(&timer[0]).unwrap(), Some(0));
        adapter.start().unwrap();
        next(&events);
        adapter.stop().unwrap();
    }
}

#[test]
fn only_a_stopped_adapter_is_freed_and_its_successor_inherits_nothing() {
    let service = Service::start();
    let adapter = started(&service, config(2));
    let burst = [EventTimer::new(1, 0), EventTimer::new(LONGEST, 1)];
    assert_eq!(got(adapter.arm_burst(&burst)), (2, None));
    eventually(|| adapter.stats().unwrap().queued == 1);
    assert_fails!(adapter.free(), Error::Misuse(_));
    adapter.stop().unwrap();
    adapter.free().unwrap();

    assert!(Adapter::lookup(&service.client, "adapter").unwrap().is_none());
    assert_eq!(service.spare_timers(), service.client.capacity());
    let successor = started(&service, config(2));
    assert_fails!(adapter.start(), Error::StaleSlot);
    assert_fails!(adapter.arm_burst(&burst), Error::StaleSlot);
    assert_fails!(adapter.free(), Error::StaleSlot);
    assert!(successor.subscribe().unwrap().try_recv().unwrap().is_none());
    assert_eq!(successor.stats().unwrap().fired, 0);
}

#[test]
fn a_subscription_ends_with_its_adapter_and_gets_nothing_of_the_next() {
    let service = Service::start();
    let adapter = started(&service, config(1));
    let old = adapter.subscribe().unwrap();
    adapter.stop().unwrap();
    adapter.free().unwrap();
    let successor = started(&service, config(1));
    assert_eq!(got(successor.arm_burst(&timers(1, 1))), (1, None));
    eventually(|| successor.stats().unwrap().queued == 1);
    assert_fails!(old.recv(), Error::StaleSlot);
    drop(old);
    next(&successor.subscribe().unwrap());
}

#[test]
fn an_adapter_is_freed_while_another_thread_handles_an_event() {
    let service = Service::start();
    for config in [config(3), config(3).periodic()] {
        let adapter = started(&service, config);
        let events = adapter.subscribe().unwrap();
        assert_eq!(got(adapter.arm_burst(&timers(3, 1))), (3, None));
        let event = events.recv().unwrap();
        adapter.stop().unwrap();
        thread::scope(|scope| scope.spawn(|| adapter.free()).join()).unwrap().unwrap();
        assert_eq!(service.client.engine().unwrap().recovery().check(), Ok(Vec::new()));
        drop(event);
        assert_eq!(service.spare_timers(), service.client.capacity());
    }
}

#[test]
fn an_adapter_and_ordinary_timers_do_not_share_a_slot_by_name() {
    let service = Service::start();
    assert_fails!(Adapter::create(&service.client, "default", config(1)), Error::Misuse(_));
    Adapter::create(&service.client, "events", config(1)).unwrap();
    let slot = service.client.find_or_alloc_slot("events", shmtimer::SlotKind::Served);
    assert_fails!(slot, Error::Invalid(_));
}

#[test]
fn another_process_finds_the_adapter_and_its_events_outlive_that_process() {
    let service = Service::start();
    let adapter = started(&service, config(9));
    let other = service.attach();
    other.alloc_slot(Some("plain"), SlotKind::Served).unwrap();
    assert!(Adapter::lookup(&other, "plain").unwrap().is_none());

    let theirs = Adapter::lookup(&other, "adapter").unwrap().unwrap();
    assert_eq!(theirs.config(), config(9));
    assert_eq!(got(theirs.arm_burst(&[EventTimer::new(10, 7)])), (1, None));
    drop((theirs, other));
    assert_eq!(next(&adapter.subscribe().unwrap()).arg(), 7);
}

#[test]
fn each_arming_ends_once_while_one_thread_arms_and_another_cancels() {
    let service = Service::start();
    let tick = Duration::from_micros(20);
    let adapter = started(&service, AdapterConfig::new(tick, HOUR, 64));
    let (events, burst) = (adapter.subscribe().unwrap(), timers(64, 1));
    let one = |index: usize| &burst[index..=index];
    let [mut cancelled, mut delivered] = [[0; 64]; 2];
    let mut drain = || {
        while let Some(event) = events.try_recv().unwrap() {
            delivered[event.arg() as usize] += 1;
        }
    };
    let armed = thread::scope(|scope| {
        let armer = scope.spawn(|| {
            let mut armed = [0; 64];
            for index in (0..64).cycle() {
                armed[index] += got(adapter.arm_burst(one(index))).0;
                if armed[index] == 100 {
                    break;
                }
            }
            armed
        });
        let mut rng = fastrand::Rng::with_seed(4);
        while !armer.is_finished() {
            let index = rng.usize(..64);
            cancelled[index] += got(adapter.cancel_burst(one(index))).0;
            drain();
        }
        armer.join().unwrap()
    });
    eventually(|| {
        drain();
        burst.iter().all(|timer| adapter.state(timer).unwrap() != EventState::Armed)
    });
    assert!(cancelled.iter().any(|&count| count > 0));
    assert_eq!(armed, std::array::from_fn(|index| cancelled[index] + delivered[index]));
    assert_eq!(service.spare_timers(), service.client.capacity());
}

#[test]
fn unreceived_events_count_against_the_capacity_only_if_that_is_asked_for() {
    for counted in [false, true] {
        let service = Service::start();
        let config = if counted { config(10).count_unreceived() } else { config(10) };
        let adapter = started(&service, config);
        assert_eq!(
            Adapter::lookup(&service.attach(), "adapter").unwrap().unwrap().config(),
            config
        );
        // Half of them go to a queue that is not the adapter's own.
        let first = timers(8, 1);
        first[..4].iter().for_each(|timer| timer.set_destination(Some(CallbackId::DEFAULT)));
        assert_eq!(got(adapter.arm_burst(&first)), (8, None));
        let events = adapter.subscribe().unwrap();
        service.await_queued(4);
        eventually(|| service.client.callback_stats(events.callback()).unwrap().queued == 4);

        let outcome = got(adapter.arm_burst(&timers(5, LONGEST)));
        assert_eq!(outcome, if counted { (2, Some(Refusal::NoSpace)) } else { (5, None) });
        (0..3).for_each(|_| _ = next(&events));
        let room = if counted { 3 } else { 5 };
        assert_eq!(got(adapter.arm_burst(&timers(6, LONGEST))), (room, Some(Refusal::NoSpace)));
    }
}
