//! Arming and cancelling never use the heap.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::time::Duration;

use shmtimer::event::{Adapter, AdapterConfig, EventTimer};
use shmtimer::{Arm, StopOutcome, TimerId};

use crate::support::*;

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: `System` does all the allocating, and the counter needs no heap.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: our caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `pointer` came from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// How often this thread allocates during `work`.
fn allocations(work: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    work();
    ALLOCATIONS.get() - before
}

#[test]
fn the_counter_counts() {
    assert_eq!(allocations(|| drop(black_box(Box::new(1)))), 1);
}

#[test]
fn arming_and_cancelling_do_not_allocate() {
    let service = Service::start();
    let client = &service.client;
    let slots = [client.plain_slot(), client.served_slot().unwrap()];
    let timers: Vec<_> = (0..4000).map(|_| client.detached_timer().unwrap()).collect();
    let mut rng = fastrand::Rng::with_seed(3);
    let count = allocations(|| {
        for _ in 0..50_000 {
            let timer = timers[rng.usize(..timers.len())];
            let delay = Duration::from_micros(rng.u64(1..1_000_000));
            let arm = match rng.u8(..5) {
                0 => Arm::now(),
                1 => Arm::periodic(delay),
                2 => Arm::after_previous(delay),
                3 => Arm::after(delay),
                _ => {
                    client.stop(timer).unwrap();
                    continue;
                }
            };
            client.alt_reset(slots[rng.usize(..2)], timer, arm.on_any()).unwrap();
        }
        for &timer in &timers {
            assert_ne!(client.free_timer(timer).unwrap(), StopOutcome::Stale);
            client.reset(client.timer().unwrap().id(), Arm::now()).unwrap();
        }
    });
    assert_eq!(count, 0);
}

#[test]
fn refusals_do_not_allocate() {
    let service = Service::start();
    let (client, timer) = (&service.client, service.client.timer().unwrap());
    let count = allocations(|| {
        client.reset(TimerId::from_bits(0), Arm::now()).unwrap_err();
        client.reset(timer.id(), Arm::periodic(Duration::ZERO)).unwrap_err();
        client.reset(timer.id(), Arm::now().on(lcore(9))).unwrap_err();
    });
    assert_eq!(count, 0);
}

#[test]
fn bursts_do_not_allocate() {
    let service = Service::start();
    let config = AdapterConfig::new(HOUR, HOUR, 1000);
    let adapter = Adapter::create(&service.client, "quiet", config).unwrap();
    let timers: Vec<_> = (0..1000).map(|arg| EventTimer::new(1, arg)).collect();
    let count = allocations(|| {
        assert_eq!(adapter.arm_burst(&timers).unwrap().done, 1000);
        assert_eq!(adapter.cancel_burst(&timers).unwrap().done, 1000);
    });
    assert_eq!(count, 0);
}
