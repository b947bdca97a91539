//! Who is measured, and on what. The order here is the order of the report's columns.

use crate::case::Case;
use crate::peers::delay_queue::TokioDelayQueue;
use crate::peers::dpdk::{Dpdk, DropIn};
use crate::peers::floor::Floor;
use crate::peers::libev::Libev;
use crate::peers::nexus::{NexusQueues, NexusWheel};
use crate::peers::shm_heap::ShmHeap;
use crate::peers::shmtimer::{Served, Shmtimer, repair_case};
use crate::peers::timerfd::TimerFd;
use crate::workloads::{MILLION, cross_process, scale, single, sleeping, whole_life};

pub const OURS: &str = "shmtimer";
pub const TABLE: &str = "shmtimer-table";
pub const DPDK: &str = "dpdk";
pub const DROP_IN: &str = "dpdk-dropin";
pub const FLOOR: &str = "floor";
pub const TIMERFD: &str = "timerfd";

pub fn implementations() -> Vec<Implementation> {
    vec![
        Implementation::new(OURS, "a blocked skiplist under a spinlock, with crash repair")
            .across_processes()
            .on(single::cases::<Shmtimer>())
            .on(whole_life::cases::<Shmtimer>())
            .on(scale::cases::<Shmtimer>())
            .on(cross_process::cases::<Shmtimer>())
            .on(sleeping::cases::<Served>())
            .on(repair_case()),
        Implementation::new(TABLE, "the same, fetching each timer's id from a table")
            .across_processes()
            .on(single::cases::<Shmtimer<true>>()
                .into_iter()
                .chain(whole_life::fixed_timeout_cases::<Shmtimer<true>>())
                .filter(|case| case.timers == MILLION)),
        Implementation::new(DPDK, "librte_timer: a skiplist under a spinlock")
            .across_processes()
            .on(single::cases::<Dpdk>())
            .on(whole_life::cases::<Dpdk>())
            .on(cross_process::cases::<Dpdk>()),
        Implementation::new(DROP_IN, "the same program, with libshmtimer_dpdk.so preloaded")
            .across_processes()
            .on(single::cases::<DropIn>()),
        Implementation::new("nexus-timer", "a hierarchical wheel, with no lock")
            .rounding("1 ms, down")
            .on(single::cases::<NexusWheel>())
            .on(whole_life::cases::<NexusWheel>()),
        Implementation::new("nexus-queue", "nexus-timer's list per fixed timeout, with no lock")
            .rounding("1 ms, down")
            .on(whole_life::fixed_timeout_cases::<NexusQueues>()),
        Implementation::new("tokio-util", "DelayQueue: a hierarchical wheel, with no lock")
            .rounding("1 ms, up")
            .on(single::cases::<TokioDelayQueue>())
            .on(whole_life::cases::<TokioDelayQueue>()),
        Implementation::new("libev", "a 4-ary heap, with no lock")
            .on(single::cases::<Libev>())
            .on(whole_life::cases::<Libev>()),
        Implementation::new("shm-heap", "a binary heap in shared_memory under a raw_sync mutex")
            .across_processes()
            .on(single::cases::<ShmHeap>())
            .on(whole_life::cases::<ShmHeap>())
            .on_request(scale::cases::<ShmHeap>()),
        Implementation::new(FLOOR, "cycle counter, spinlock and one record; keeps no order")
            .on(single::cases_without_polling::<Floor>()),
        Implementation::new(TIMERFD, "the kernel's timer, read through a descriptor")
            .across_processes()
            .on(sleeping::cases::<TimerFd>()),
    ]
}

pub struct Implementation {
    pub name: &'static str,
    pub description: &'static str,
    pub rounding: Option<&'static str>,
    pub across_processes: bool,
    pub cases: Vec<Case>,
}

impl Implementation {
    fn new(name: &'static str, description: &'static str) -> Self {
        Self { name, description, rounding: None, across_processes: false, cases: Vec::new() }
    }

    fn rounding(self, to: &'static str) -> Self {
        Self { rounding: Some(to), ..self }
    }

    fn across_processes(self) -> Self {
        Self { across_processes: true, ..self }
    }

    fn on(mut self, cases: impl IntoIterator<Item = Case>) -> Self {
        self.cases.extend(cases);
        self
    }

    fn on_request(self, mut cases: Vec<Case>) -> Self {
        cases.iter_mut().for_each(|case| case.on_request = true);
        self.on(cases)
    }
}
