//! DPDK's `librte_timer`, through `rte_timer_alt_*`, and the drop-in for it, through the same calls.
//!
//! The timers are one `rte_malloc` array on huge pages. The poller is lcore 0, whose list is among
//! those that it polls. That matters to a periodic timer, which DPDK moves to the poller's list.

use std::ffi::{c_char, c_int};
use std::process;

use anyhow::Result;

use super::eal::{self, Eal, Role, STOCK_FILE};
use crate::clock;
use crate::interface::{Lists, Primary, Timers};

pub const DROP_IN_FILE: &str = "libshmtimer_dpdk.so";

unsafe extern "C" {
    fn bench_dpdk_open(count: usize, lists: usize) -> *const c_char;
    fn bench_dpdk_close();
    fn bench_dpdk_arm(timer: u32, cycles: u64) -> c_int;
    fn bench_dpdk_arm_on(list: u32, timer: u32, cycles: u64, period: u64) -> c_int;
    fn bench_dpdk_deadline(timer: u32) -> u64;
    fn bench_dpdk_cancel(timer: u32) -> c_int;
    fn bench_dpdk_prefetch(timer: u32);
    fn bench_dpdk_pending(timer: u32) -> c_int;
    fn bench_dpdk_poll(fired: *mut u32) -> usize;
    fn bench_dpdk_start_periodic(cycles: u64) -> c_int;
    fn bench_dpdk_poll_periodic() -> i64;
}

pub type Dpdk = RteTimers<false>;
pub type DropIn = RteTimers<true>;

/// Proof that the shim is open with `count` timers.
pub struct RteTimers<const DROP_IN: bool> {
    count: usize,
    lists: usize,
    eal: Eal,
}

impl<const DROP_IN: bool> RteTimers<DROP_IN> {
    fn open(prefix: &str, role: Role, count: usize, lists: usize) -> Result<Self> {
        let eal = Eal::start(prefix, role, if DROP_IN { DROP_IN_FILE } else { STOCK_FILE })?;
        // SAFETY: the EAL has started, and the shim returns null or a C string.
        unsafe { eal::started(bench_dpdk_open(count, lists)) }?;
        Ok(Self { count, lists, eal })
    }
}

impl<const DROP_IN: bool> Drop for RteTimers<DROP_IN> {
    fn drop(&mut self) {
        // SAFETY: the shim is open, and nothing uses it after this.
        unsafe { bench_dpdk_close() };
    }
}

impl<const DROP_IN: bool> Timers for RteTimers<DROP_IN> {
    const MAY_BE_SAMPLED: bool = !DROP_IN;

    fn new(count: usize) -> Result<Self> {
        Self::with_lists(count, 1)
    }

    #[inline]
    fn arm(&mut self, timer: u32, delay: u64) {
        assert!((timer as usize) < self.count);
        // SAFETY: the shim is open and the timer exists.
        assert_eq!(unsafe { bench_dpdk_arm(timer, self.eal.rate.cycles(delay)) }, 0);
    }

    #[inline]
    fn cancel(&mut self, timer: u32) {
        assert!((timer as usize) < self.count);
        // SAFETY: the shim is open and the timer exists.
        assert_eq!(unsafe { bench_dpdk_cancel(timer) }, 0);
    }

    #[inline]
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone) {
        for timer in burst {
            assert!((timer as usize) < self.count);
            // SAFETY: the shim is open and the timer exists.
            unsafe { bench_dpdk_prefetch(timer) };
        }
    }

    #[inline]
    fn poll(&mut self, fired: &mut Vec<u32>) {
        // SAFETY: the shim is open, and one call fires each timer, and the periodic one, at most once.
        unsafe { super::append_from_c(fired, self.count + 1, |room| bench_dpdk_poll(room)) };
    }

    fn is_pending(&self, timer: u32) -> bool {
        assert!((timer as usize) < self.count);
        // SAFETY: the shim is open and the timer exists.
        unsafe { bench_dpdk_pending(timer) != 0 }
    }

    fn deadline_given(&self, timer: u32, _asked: u64) -> Option<u64> {
        assert!((timer as usize) < self.count);
        // The drop-in orders by a deadline in nanoseconds, which the field only approximates.
        // SAFETY: the shim is open and the timer exists.
        (!DROP_IN).then(|| unsafe { bench_dpdk_deadline(timer) })
    }
}

impl<const DROP_IN: bool> Lists for RteTimers<DROP_IN> {
    fn with_lists(count: usize, lists: usize) -> Result<Self> {
        Self::open(&format!("bench-{}", process::id()), Role::Alone, count, lists)
    }

    fn arm_on(&mut self, list: u32, timer: u32, deadline: u64, period: Option<u64>) {
        assert!((timer as usize) < self.count && (list as usize) < self.lists);
        let period = self.eal.rate.cycles(period.unwrap_or(0));
        let delay = self.eal.rate.cycles(deadline.saturating_sub(clock::now()));
        // SAFETY: the shim is open, and the list and the timer exist.
        assert_eq!(unsafe { bench_dpdk_arm_on(list, timer, delay, period) }, 0);
    }
}

impl Primary for Dpdk {
    type Secondary = Self;

    fn create(prefix: &str, count: usize) -> Result<Self> {
        Self::open(prefix, Role::Primary, count, 1)
    }

    fn attach(prefix: &str, count: usize) -> Result<Self> {
        Self::open(prefix, Role::Secondary, count, 1)
    }

    fn start_periodic(&mut self, period: u64) {
        // SAFETY: the shim is open.
        assert_eq!(unsafe { bench_dpdk_start_periodic(self.eal.rate.cycles(period)) }, 0);
    }

    #[inline]
    fn poll_periodic(&mut self, lateness: &mut Vec<i64>) {
        // SAFETY: the shim is open.
        let cycles = unsafe { bench_dpdk_poll_periodic() };
        if cycles != i64::MIN {
            lateness.push(self.eal.rate.nanoseconds(cycles));
        }
    }
}
