//! shmtimer from C: a poller that calls `libshmtimer.so`, as the DPDK peer calls DPDK.

use std::ffi::c_char;

use anyhow::Result;
use shmtimer_primary::{Primary, PrimaryOptions};

use super::libshmtimer;
use super::shmtimer::{own_prefix, start};
use crate::interface::{Lists, Timers};

/// `SHMTIMER_WHEN_AFTER` and `SHMTIMER_WHEN_AT`.
const AFTER: u8 = 0;
const AT: u8 = 1;

unsafe extern "C" {
    fn bench_c_open(
        path: *const c_char,
        prefix: *const c_char,
        lcores: *const c_char,
        count: usize,
        lists: usize,
    ) -> *const c_char;
    fn bench_c_close();
    fn bench_c_arm(timer: u32, when: u8, time: u64);
    fn bench_c_arm_on(list: u32, timer: u32, deadline: u64, period: u64);
    fn bench_c_cancel(timer: u32);
    fn bench_c_prefetch(timers: *const u32, count: usize);
    fn bench_c_pending(timer: u32) -> bool;
    fn bench_c_poll(fired: *mut u32) -> usize;
}

/// Proof that the shim is open. The library checks each id.
struct Shim(());

impl Shim {
    fn open(prefix: &str, count: usize, lists: usize) -> Result<Self> {
        // SAFETY: the shim is given C strings, and returns null or a C string.
        unsafe {
            libshmtimer::open(prefix, 0..lists, |path, prefix, lcores| {
                bench_c_open(path, prefix, lcores, count, lists)
            })
        }?;
        Ok(Self(()))
    }

    #[inline]
    fn arm(&self, timer: u32, when: u8, time: u64) {
        // SAFETY: the shim is open.
        unsafe { bench_c_arm(timer, when, time) };
    }
}

pub struct CTimers {
    shim: Shim,
    count: usize,
    /// Last, so that it finds the segment unused and removes it.
    _primary: Primary,
}

impl Timers for CTimers {
    fn new(count: usize) -> Result<Self> {
        Self::with_lists(count, 1)
    }

    #[inline]
    fn arm(&mut self, timer: u32, delay: u64) {
        self.shim.arm(timer, AFTER, delay);
    }

    #[inline]
    fn arm_at(&mut self, timer: u32, deadline: u64) {
        self.shim.arm(timer, AT, deadline);
    }

    #[inline]
    fn cancel(&mut self, timer: u32) {
        // SAFETY: the shim is open.
        unsafe { bench_c_cancel(timer) };
    }

    #[inline]
    fn prefetch(&self, mut burst: impl Iterator<Item = u32> + Clone) {
        let mut timers = [0; 64];
        while let count @ 1.. =
            timers.iter_mut().zip(&mut burst).map(|(place, timer)| *place = timer).count()
        {
            // SAFETY: the shim is open, and reads that many.
            unsafe { bench_c_prefetch(timers.as_ptr(), count) };
        }
    }

    #[inline]
    fn poll(&mut self, fired: &mut Vec<u32>) {
        // SAFETY: the shim is open, and one call fires each timer at most once.
        unsafe { super::append_from_c(fired, self.count, |room| bench_c_poll(room)) };
    }

    fn is_pending(&self, timer: u32) -> bool {
        // SAFETY: the shim is open.
        unsafe { bench_c_pending(timer) }
    }

    fn deadline_given(&self, _timer: u32, asked: u64) -> Option<u64> {
        Some(asked)
    }
}

impl Lists for CTimers {
    fn with_lists(count: usize, lists: usize) -> Result<Self> {
        let _primary = start(PrimaryOptions::new(), &own_prefix(), count)?;
        Ok(Self { shim: Shim::open(&own_prefix(), count, lists)?, count, _primary })
    }

    fn arm_on(&mut self, list: u32, timer: u32, deadline: u64, period: Option<u64>) {
        // SAFETY: the shim is open.
        unsafe { bench_c_arm_on(list, timer, deadline, period.unwrap_or(0)) };
    }
}

impl Drop for Shim {
    fn drop(&mut self) {
        // SAFETY: the shim is open, and nothing uses it after this.
        unsafe { bench_c_close() };
    }
}
