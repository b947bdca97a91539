//! A refusal as a return code for the program, and as a line for its operator.

use std::ffi::c_int;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use shmtimer_layout::Fault;

use crate::eal::{self, Level};
use crate::refusal::Refusal;
use crate::service::Service;

impl Refusal {
    /// The return code. What DPDK itself would not have refused is logged too.
    #[cold]
    #[inline(never)]
    pub fn report(self) -> c_int {
        let (code, ordinary) = match self {
            Self::Busy => (-1, true),
            Self::Uninitialised | Self::NoSuchData => (-libc::EINVAL, true),
            Self::Engine(Fault::SlotsFull) => (-libc::ENOSPC, true),
            Self::Engine(Fault::SlotInUse(_)) => (-libc::EBUSY, false),
            Self::Engine(_) => (-1, false),
            _ => (-libc::EINVAL, false),
        };
        if !ordinary {
            self.log();
        }
        code
    }

    /// Logs it, unless the same was logged within the last second.
    pub fn log(self) {
        static RECENT: Mutex<Vec<(Refusal, Instant)>> = Mutex::new(Vec::new());
        let Ok(mut recent) = RECENT.try_lock() else { return };
        recent.retain(|(_, logged)| logged.elapsed() < Duration::from_secs(1));
        if recent.iter().all(|&(refusal, _)| refusal != self) {
            recent.push((self, Instant::now()));
            eal::log(Level::Error, &self.describe());
        }
    }

    fn describe(self) -> String {
        match self {
            Self::Busy => "the timer is running or being configured elsewhere; try again",
            Self::Uninitialised => "this process has not called rte_timer_subsystem_init",
            Self::NoSuchData => "no timer data has that id; get one from rte_timer_data_alloc",
            Self::NoSuchLcore => "an lcore id must be below 1024",
            Self::TooManyLcores => {
                "timers have been armed on 128 lcores, the most for one run; use one of those"
            }
            Self::NotAnLcore => "this thread has no lcore, so no list; call rte_thread_register",
            Self::Null => "a timer, list of lcores, callback or stream is a null pointer",
            Self::HighAddress => "a timer's address must fit in 48 bits; allocate it untagged",
            Self::Engine(fault) => {
                return Service::get().map_or(format!("{fault:?}"), |s| s.describe(fault));
            }
        }
        .into()
    }
}
