//! Timers with consecutive ids.

use std::sync::Barrier;
use std::thread;

use shmtimer::internal::ClientInternals;
use shmtimer::{Error, StopOutcome, TimerId};
use shmtimer_layout::format;
use shmtimer_primary::PrimaryOptions;

use crate::support::*;

fn service_of(timers: u32) -> Service {
    Service::with(PrimaryOptions::new().max_timers(timers))
}

#[test]
fn each_element_is_a_timer_of_its_own_and_goes_with_the_array() {
    let replay = Replay::start();
    let before = replay.client.timer().unwrap();
    let array = replay.client.timer_array(100).unwrap();
    let after = replay.client.timer().unwrap();
    assert_eq!((array.len(), array.get(100)), (100, None));
    assert_eq!([&before, &after].map(|timer| array.index_of(timer.id())), [None, None]);
    for index in 0..100 {
        assert_eq!(array.id(index).to_bits(), array.id(0).to_bits() + index as u64);
        replay.client.prefetch(array.id(index));
        replay.reset(array.id(index), at(200 - index as u64));
    }
    let fired: Vec<_> = replay.poll(103).iter().map(|e| array.index_of(e.timer())).collect();
    assert_eq!(fired, [Some(99), Some(98), Some(97)]);

    replay.client.free_timer(array.id(5)).unwrap();
    drop(array);
    assert_eq!(replay.args(200), []);
    assert_eq!(replay.service.spare_timers(), replay.client.capacity() - 2);
}

#[test]
fn an_array_brings_back_no_stale_id() {
    let service = service_of(8);
    let client = &service.client;
    let mut stale = Vec::new();
    for len in [1, 2, 3, 3, 8, 1] {
        let timers: Vec<_> = (0..len).map(|_| client.timer().unwrap()).collect();
        stale.extend(timers.iter().map(|timer| timer.id()));
    }
    let array = client.timer_array(8).unwrap();
    assert!((0..8).all(|index| client.stop(array.id(index)).unwrap() == StopOutcome::NotPending));
    for id in stale.into_iter().chain([TimerId::from_bits(!0)]) {
        client.prefetch(id);
        assert_eq!((client.stop(id).unwrap(), array.index_of(id)), (StopOutcome::Stale, None));
    }
}

#[test]
fn an_array_needs_a_whole_row_and_takes_nothing_without_one() {
    let service = service_of(10);
    let client = &service.client;
    let mut timers: Vec<_> = (0..10).map(|_| client.timer().unwrap()).collect();
    let _in_the_way = timers.remove(3);
    drop(timers);
    assert_fails!(client.timer_array(0), Error::Misuse(_));
    for len in [7, 11, usize::MAX] {
        assert_fails!(client.timer_array(len), Error::NoRoomForArray { capacity: 10, .. });
    }
    let _arrays = [6, 3].map(|len| client.timer_array(len).unwrap());
    assert_eq!(service.spare_timers(), 0);
}

#[test]
fn an_array_without_its_handle_goes_when_its_process_detaches() {
    let service = service_of(10);
    let other = service.attach();
    let first = other.timer_array(10).unwrap().into_first_id();
    assert_eq!(service.client.stop(first).unwrap(), StopOutcome::NotPending);
    drop(other);
    assert_eq!(service.spare_timers(), 10);
}

#[test]
fn arrays_allocated_at_the_same_time_fill_the_segment_and_share_no_timer() {
    let service = service_of(100_000);
    let start = Barrier::new(2);
    let allocate = || {
        start.wait();
        service.client.timer_array(50_000).unwrap()
    };
    for _ in 0..10 {
        let [a, b] = thread::scope(|scope| {
            [(); 2].map(|()| scope.spawn(allocate)).map(|thread| thread.join().unwrap())
        });
        assert_eq!((a.id(0).to_bits() as u32).abs_diff(b.id(0).to_bits() as u32), 50_000);
    }
}

#[test]
fn dropping_an_array_frees_even_the_timers_that_a_paused_process_has_locked() {
    let replay = Replay::start();
    let array = replay.client.timer_array(6).unwrap();
    (0..6).for_each(|n| replay.reset(array.id(n), at(n as u64).on(lcore(n as u8 % 2))));
    let paused = replay.client.engine().unwrap();
    let lock = &paused.segment().list(format::SlotId(replay.slot.to_bits()).list(0)).lock;
    assert!(lock.take(format::Holder::NOBODY, paused.me()));
    drop(array);
    lock.release();
    assert_eq!(replay.args(9), []);
    assert_eq!(replay.service.spare_timers(), replay.client.capacity());
}
