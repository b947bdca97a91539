//! Why a call failed: as a return code for the program, and as a line for its operator.

use std::ffi::c_int;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use shmtimer_layout::Fault;

use crate::eal::{self, Level};
use crate::service::Service;

pub type Result<T = (), E = Refusal> = std::result::Result<T, E>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// The timer is running or being configured elsewhere.
    Busy,
    Uninitialised,
    NoSuchData,
    NoSuchLcore,
    NotAnLcore,
    Null,
    HighAddress,
    Engine(Fault),
}

impl From<Fault> for Refusal {
    #[inline]
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Running(_) => Self::Busy,
            Fault::StaleSlot => Self::NoSuchData,
            fault => Self::Engine(fault),
        }
    }
}

impl Refusal {
    /// Whether the same call may succeed later.
    pub fn may_pass(self) -> bool {
        matches!(self, Self::Busy | Self::Engine(Fault::TimersFull | Fault::Locked(_)))
    }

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
            Self::NoSuchLcore => "an lcore id must be below 128",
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
