//! The served path as a DPDK program builds it: the primary's lcore calls `rte_timer_alt_manage`
//! on the workers' lists, and puts each due timer's argument on the `rte_ring` of its queue, in
//! bursts of 32, never waiting to fill one. The secondary dequeues them, and need not touch the timer.
//!
//! The timers are aligned to cache lines, on huge pages. A ring has one producer, and room for all
//! of its timers. DPDK takes a delay and not a deadline, so each timer is due later than asked by
//! the time between two readings of the cycle counter. Lateness counts from its own `expire`.
//!
//! DPDK's timers have no keys. For a keyed shape the rings admits many consumers, but DPDK is
//! charged for no index, though shmtimer has to remove each key from its own.

use std::ffi::c_char;

use anyhow::Result;

use super::eal::{self, Eal, Role, STOCK_FILE};
use crate::clock::CycleRate;
use crate::interface::{BATCH, Service, Subscriber, Ticking};
use crate::shape::Shape;

unsafe extern "C" {
    fn bench_ring_create(shape: &Shape) -> *const c_char;
    fn bench_ring_destroy();
    fn bench_ring_find() -> *const c_char;
    fn bench_ring_poll();
    fn bench_ring_arm_at(list: u32, queue: u32, timer: u32, deadline: u64) -> u64;
    fn bench_ring_start_tick(list: u32, tick: u32, period: u64) -> u64;
    fn bench_ring_receive_batch(queue: u32, received: *mut u32, limit: usize) -> usize;
    fn bench_ring_receive_one(queue: u32, received: *mut u32) -> usize;
}

/// Proof that this process has made the timers and the rings.
pub struct RingService {
    _eal: Eal,
}

impl Service for RingService {
    fn start(prefix: &str, shape: Shape) -> Result<Self> {
        let eal = Eal::start(prefix, Role::Primary, STOCK_FILE)?;
        // SAFETY: the EAL has started, and the shim returns null or a C string.
        unsafe { eal::started(bench_ring_create(&shape)) }?;
        Ok(Self { _eal: eal })
    }

    fn serve_during<R: Send>(&mut self, wait: impl FnOnce() -> R + Send) -> R {
        // SAFETY: the timers and the rings exist.
        eal::poll_during(wait, || unsafe { bench_ring_poll() })
    }
}

impl Drop for RingService {
    fn drop(&mut self) {
        // SAFETY: the timers and the rings exist, and nothing uses them after this.
        unsafe { bench_ring_destroy() };
    }
}

/// Proof that this process has found the rings and the timers of `shape`.
pub struct RingSubscriber {
    eal: Eal,
    shape: Shape,
}

impl Subscriber for RingSubscriber {
    // The links are inside the timers, and a timer's height in the skiplist is random.
    const FILLS_ALIKE: bool = true;

    fn attach(prefix: &str, shape: Shape) -> Result<Self> {
        let eal = Eal::start(prefix, Role::Secondary, STOCK_FILE)?;
        // SAFETY: the EAL has started, and the shim returns null or a C string.
        unsafe { eal::started(bench_ring_find()) }?;
        Ok(Self { eal, shape })
    }

    #[inline]
    fn now(&self) -> u64 {
        eal::bench_eal_cycles()
    }

    fn rate(&self) -> CycleRate {
        self.eal.rate
    }

    #[inline]
    fn arm_at(&self, timer: u32, deadline: u64) -> u64 {
        let shape = self.shape;
        assert!((timer as usize) < shape.timers());
        // SAFETY: the timer exists, and so do its list and its ring.
        unsafe { bench_ring_arm_at(shape.list_of(timer), shape.queue_of(timer), timer, deadline) }
    }

    fn batches(&self) -> impl FnMut(&mut Vec<u32>) {
        |received| {
            for queue in 0..self.shape.queues() as u32 {
                // SAFETY: the ring exists, and the shim writes no more than its limit.
                unsafe {
                    super::append_from_c(received, BATCH, |room| {
                        bench_ring_receive_batch(queue, room, BATCH)
                    });
                }
            }
        }
    }

    #[inline]
    fn receive_one(&self, queue: usize, received: &mut Vec<u32>) {
        assert!(queue < self.shape.all_queues());
        // SAFETY: the ring exists, and the shim writes at most one.
        unsafe {
            super::append_from_c(received, 1, |room| bench_ring_receive_one(queue as u32, room))
        };
    }
}

impl Ticking for RingSubscriber {
    fn start_tick(&self, tick: usize, period: u64) -> u64 {
        assert!(self.shape.queues() + tick < self.shape.all_queues());
        // SAFETY: the tick exists, and so do its list and its ring.
        unsafe { bench_ring_start_tick(self.shape.list_of_tick(tick), tick as u32, period) }
    }
}
