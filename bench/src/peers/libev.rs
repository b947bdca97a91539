//! libev's timers, re-armed in place with `ev_timer_again`.
//!
//! That is method 2 of "Be smart about timeouts" in ev(3); methods 3 and 4 are timer structures of
//! the program's own. libev counts from the time its loop last woke, so each arm calls
//! `ev_now_update` first, as the manual says to for a timeout from the current time. A poll is one
//! turn of the loop, which includes a system call.

use anyhow::{Result, ensure};

use crate::interface::Timers;

unsafe extern "C" {
    fn bench_ev_open(count: usize) -> bool;
    fn bench_ev_arm(timer: u32, seconds: f64);
    fn bench_ev_cancel(timer: u32);
    fn bench_ev_prefetch(timer: u32);
    fn bench_ev_pending(timer: u32) -> bool;
    fn bench_ev_poll(fired: *mut u32) -> usize;
}

/// Proof that the shim is open with `count` timers.
pub struct Libev {
    count: usize,
}

impl Timers for Libev {
    fn new(count: usize) -> Result<Self> {
        // SAFETY: a process makes one implementation, so nothing else uses the shim's statics.
        ensure!(unsafe { bench_ev_open(count) }, "cannot make a libev loop with {count} timers");
        Ok(Self { count })
    }

    #[inline]
    fn arm(&mut self, timer: u32, delay: u64) {
        assert!((timer as usize) < self.count);
        // To `ev_timer_again`, zero means stop.
        let seconds = delay.max(1) as f64 * 1e-9;
        // SAFETY: the shim is open and the timer exists.
        unsafe { bench_ev_arm(timer, seconds) };
    }

    #[inline]
    fn cancel(&mut self, timer: u32) {
        assert!((timer as usize) < self.count);
        // SAFETY: the shim is open and the timer exists.
        unsafe { bench_ev_cancel(timer) };
    }

    #[inline]
    fn prefetch(&self, burst: impl Iterator<Item = u32> + Clone) {
        for timer in burst {
            assert!((timer as usize) < self.count);
            // SAFETY: the shim is open and the timer exists.
            unsafe { bench_ev_prefetch(timer) };
        }
    }

    #[inline]
    fn poll(&mut self, fired: &mut Vec<u32>) {
        // SAFETY: the shim is open, and one turn of the loop fires each timer at most once.
        unsafe { super::append_from_c(fired, self.count, |room| bench_ev_poll(room)) };
    }

    fn is_pending(&self, timer: u32) -> bool {
        assert!((timer as usize) < self.count);
        // SAFETY: the shim is open and the timer exists.
        unsafe { bench_ev_pending(timer) }
    }
}
