//! DPDK's software event timer adapter, on an `event_sw` device with one single-link queue.
//! It is measured with one list only, since it picks the list by the thread that arms.
//!
//! The primary's lcore runs both services: the adapter's and the device's scheduler. The secondary
//! arms the event timers and dequeues the events, which carry their arguments. A tick is 1 µs, and
//! a deadline is rounded up by at most that.
//!
//! The device and the adapter's buffer hold 4,096 events each, and the adapter re-arms every due
//! timer that does not fit. So the scheduler is run until the device is nearly empty before the
//! adapter has another turn. Even so, the time grows with the square of the timers due at once.

use std::ffi::c_char;
use std::mem::ManuallyDrop;

use anyhow::Result;

use super::eal::{self, Eal, Role, STOCK_FILE};
use crate::clock::CycleRate;
use crate::interface::{BATCH, Service, Subscriber};
use crate::shape::Shape;

unsafe extern "C" {
    fn bench_adapter_create(count: usize) -> *const c_char;
    fn bench_adapter_destroy();
    fn bench_adapter_poll();
    fn bench_adapter_find(count: usize) -> *const c_char;
    fn bench_adapter_leave();
    fn bench_adapter_arm_at(timer: u32, deadline: u64);
    fn bench_adapter_receive(received: *mut u32, limit: usize) -> usize;
}

/// Proof that this process has started the device and the adapter.
pub struct AdapterService {
    _eal: Eal,
}

impl Service for AdapterService {
    fn start(prefix: &str, shape: Shape) -> Result<Self> {
        let count = shape.timers();
        let eal = Eal::start(prefix, Role::Primary, STOCK_FILE)?;
        // SAFETY: the EAL has started, and the shim returns null or a C string.
        unsafe { eal::started(bench_adapter_create(count)) }?;
        Ok(Self { _eal: eal })
    }

    fn serve_during<R: Send>(&mut self, wait: impl FnOnce() -> R + Send) -> R {
        // SAFETY: the device and the adapter have started.
        eal::poll_during(wait, || unsafe { bench_adapter_poll() })
    }
}

impl Drop for AdapterService {
    fn drop(&mut self) {
        // SAFETY: the device and the adapter have started, and nothing uses them after this.
        unsafe { bench_adapter_destroy() };
    }
}

/// Proof that this process has found the adapter, and made `count` event timers.
pub struct AdapterSubscriber {
    /// Never stopped, since that would try to close the primary's device.
    eal: ManuallyDrop<Eal>,
    count: usize,
}

impl AdapterSubscriber {
    #[inline]
    fn receive(&self, received: &mut Vec<u32>, limit: usize) {
        // SAFETY: the device has been found, and the shim writes no more than its limit.
        unsafe { super::append_from_c(received, limit, |room| bench_adapter_receive(room, limit)) };
    }
}

impl Subscriber for AdapterSubscriber {
    fn attach(prefix: &str, shape: Shape) -> Result<Self> {
        let count = shape.timers();
        let eal = Eal::start(prefix, Role::Secondary, STOCK_FILE)?;
        // SAFETY: the EAL has started, and the shim returns null or a C string.
        unsafe { eal::started(bench_adapter_find(count)) }?;
        Ok(Self { eal: ManuallyDrop::new(eal), count })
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
        unsafe { bench_adapter_arm_at(timer, deadline) };
        deadline
    }

    fn batches(&self) -> impl FnMut(&mut Vec<u32>) {
        |received| self.receive(received, BATCH)
    }

    #[inline]
    fn receive_one(&self, _queue: usize, received: &mut Vec<u32>) {
        self.receive(received, 1);
    }
}

impl Drop for AdapterSubscriber {
    fn drop(&mut self) {
        // SAFETY: the timers exist, and nothing uses them after this.
        unsafe { bench_adapter_leave() };
    }
}
