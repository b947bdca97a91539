//! The served path as a DPDK program builds it: the primary's lcore calls `rte_timer_alt_manage`
//! on the secondary's list, and puts the due timers on an `rte_ring` in bursts of 32, never waiting
//! to fill one. The secondary dequeues them, and reads each one's argument.
//!
//! The timers are aligned to cache lines, on huge pages. The ring has one producer, one consumer,
//! and room for every timer. DPDK takes a delay and not a deadline, so each timer is due later than
//! asked by the time between two readings of the cycle counter. Lateness counts from its own
//! `expire`.

use std::ffi::c_char;

use anyhow::Result;

use super::eal::{self, Eal, Role, STOCK_FILE};
use crate::clock::CycleRate;
use crate::interface::{BATCH, Service, Subscriber};

unsafe extern "C" {
    fn bench_ring_create(count: usize) -> *const c_char;
    fn bench_ring_destroy();
    fn bench_ring_find() -> *const c_char;
    fn bench_ring_poll();
    fn bench_ring_arm_at(timer: u32, deadline: u64) -> u64;
    fn bench_ring_receive_batch(received: *mut u32, limit: usize) -> usize;
    fn bench_ring_receive_one(received: *mut u32) -> usize;
}

/// Proof that this process has made the timers and the ring.
pub struct RingService {
    _eal: Eal,
}

impl Service for RingService {
    fn start(prefix: &str, count: usize) -> Result<Self> {
        let eal = Eal::start(prefix, Role::Primary, STOCK_FILE)?;
        // SAFETY: the EAL has started, and the shim returns null or a C string.
        unsafe { eal::started(bench_ring_create(count)) }?;
        Ok(Self { _eal: eal })
    }

    fn serve_during<R: Send>(&mut self, wait: impl FnOnce() -> R + Send) -> R {
        // SAFETY: the timers and the ring exist.
        eal::poll_during(wait, || unsafe { bench_ring_poll() })
    }
}

impl Drop for RingService {
    fn drop(&mut self) {
        // SAFETY: the timers and the ring exist, and nothing uses them after this.
        unsafe { bench_ring_destroy() };
    }
}

/// Proof that this process has found the ring and `count` timers.
pub struct RingSubscriber {
    eal: Eal,
    count: usize,
}

impl Subscriber for RingSubscriber {
    fn attach(prefix: &str, count: usize) -> Result<Self> {
        let eal = Eal::start(prefix, Role::Secondary, STOCK_FILE)?;
        // SAFETY: the EAL has started, and the shim returns null or a C string.
        unsafe { eal::started(bench_ring_find()) }?;
        Ok(Self { eal, count })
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
        assert!((timer as usize) < self.count);
        // SAFETY: the timer exists.
        unsafe { bench_ring_arm_at(timer, deadline) }
    }

    fn batches(&self) -> impl FnMut(&mut Vec<u32>) {
        // SAFETY: the ring exists, and the shim writes no more than its limit.
        |received| unsafe {
            super::append_from_c(received, BATCH, |room| bench_ring_receive_batch(room, BATCH));
        }
    }

    #[inline]
    fn receive_one(&self, received: &mut Vec<u32>) {
        // SAFETY: the ring exists, and the shim writes at most one.
        unsafe { super::append_from_c(received, 1, |room| bench_ring_receive_one(room)) };
    }
}
