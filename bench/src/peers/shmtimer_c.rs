//! shmtimer from C: a poller and a subscriber that call `libshmtimer.so`, as the DPDK peer calls DPDK.
//!
//! The library is opened at run time, so that the benchmark builds without it. A call goes through
//! one pointer, as it does in a program that was linked to it.

use std::ffi::{CStr, CString, c_char};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};
use shmtimer_primary::{Primary, PrimaryOptions};

use super::shmtimer::{own_prefix, start};
use crate::clock::{self, CycleRate};
use crate::interface::{BATCH, Subscriber, Timers};

/// `SHMTIMER_WHEN_AFTER` and `SHMTIMER_WHEN_AT`.
const AFTER: u8 = 0;
const AT: u8 = 1;

unsafe extern "C" {
    fn bench_c_open(
        path: *const c_char,
        prefix: *const c_char,
        count: usize,
        served: bool,
    ) -> *const c_char;
    fn bench_c_close();
    fn bench_c_arm(timer: u32, when: u8, time: u64);
    fn bench_c_cancel(timer: u32);
    fn bench_c_prefetch(timers: *const u32, count: usize);
    fn bench_c_pending(timer: u32) -> bool;
    fn bench_c_poll(fired: *mut u32) -> usize;
    fn bench_c_receive_batch(received: *mut u32, limit: usize) -> usize;
    fn bench_c_receive_one(received: *mut u32) -> usize;
}

/// Proof that the shim is open. The library checks each id.
struct Shim(());

impl Shim {
    fn open(prefix: &str, count: usize, served: bool) -> Result<Self> {
        let path = super::directory_of("libshmtimer.so")?.join("libshmtimer.so");
        let (path, prefix) = (CString::new(path.as_os_str().as_bytes())?, CString::new(prefix)?);
        // SAFETY: both are C strings.
        let error = unsafe { bench_c_open(path.as_ptr(), prefix.as_ptr(), count, served) };
        if !error.is_null() {
            // SAFETY: an error from the shim is a C string.
            let error = unsafe { CStr::from_ptr(error) }.to_string_lossy();
            bail!("cannot attach from C: {error}");
        }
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
        let _primary = start(PrimaryOptions::new(), &own_prefix(), count)?;
        Ok(Self { shim: Shim::open(&own_prefix(), count, false)?, count, _primary })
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
}

pub struct CSubscriber(Shim);

impl Subscriber for CSubscriber {
    fn attach(prefix: &str, count: usize) -> Result<Self> {
        Shim::open(prefix, count, true).map(Self)
    }

    #[inline]
    fn now(&self) -> u64 {
        clock::now()
    }

    fn rate(&self) -> CycleRate {
        CycleRate::NANOSECONDS
    }

    #[inline]
    fn arm_at(&self, timer: u32, deadline: u64) -> u64 {
        self.0.arm(timer, AT, deadline);
        deadline
    }

    fn batches(&self) -> impl FnMut(&mut Vec<u32>) {
        // SAFETY: the shim is open, and writes no more than its limit.
        |received| unsafe {
            super::append_from_c(received, BATCH, |room| bench_c_receive_batch(room, BATCH));
        }
    }

    #[inline]
    fn receive_one(&self, received: &mut Vec<u32>) {
        // SAFETY: the shim is open, and writes at most one.
        unsafe { super::append_from_c(received, 1, |room| bench_c_receive_one(room)) };
    }
}

impl Drop for Shim {
    fn drop(&mut self) {
        // SAFETY: the shim is open, and nothing uses it after this.
        unsafe { bench_c_close() };
    }
}
