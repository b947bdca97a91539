//! Who is measured, and on what. The order here is the order of the report's columns.

use crate::case::Case;
use crate::peers::delay_queue::TokioDelayQueue;
use crate::peers::dpdk::{Dpdk, DropIn};
use crate::peers::dpdk_adapter::{AdapterService, AdapterSubscriber};
use crate::peers::dpdk_ring::{RingService, RingSubscriber};
use crate::peers::floor::Floor;
use crate::peers::libev::Libev;
use crate::peers::nexus::{NexusQueues, NexusWheel};
use crate::peers::shm_heap::ShmHeap;
use crate::peers::shmtimer::{Served, Shmtimer};
use crate::peers::shmtimer_c::CTimers;
use crate::peers::shmtimer_c_served::CSubscriber;
use crate::peers::shmtimer_served::{BusyPrimary, RustSubscriber};
use crate::peers::timerfd::TimerFd;
use crate::workloads::{
    MILLION, THOUSAND, autotest, backlog, burst_rival, cross_process, keepalive_cpu, keys, paused,
    periodic, polled, postponed, realtime, repair, scale, served, served_steady, single, sleeping,
    tails, threads, whole_life,
};

pub const OURS: &str = "shmtimer";
pub const TABLE: &str = "shmtimer-table";
pub const FROM_C: &str = "shmtimer-c";
pub const DPDK: &str = "dpdk";
pub const DROP_IN: &str = "dpdk-dropin";
pub const FLOOR: &str = "floor";
pub const TIMERFD: &str = "timerfd";

pub fn implementations() -> Vec<Implementation> {
    // The adapter takes minutes over a million timers that are due at once.
    let (adapter_slow, adapter_quick) =
        served::one_list_cases::<AdapterService, AdapterSubscriber>()
            .into_iter()
            .partition::<Vec<_>, _>(|case| case.timers == MILLION);
    vec![
        Implementation::new(OURS, "a blocked skiplist under a spinlock, with crash repair")
            .across_processes()
            .on(single::cases::<Shmtimer>())
            .on(polled::cases::<Shmtimer>())
            .on(periodic::cases::<Shmtimer>())
            .on(whole_life::cases::<Shmtimer>())
            .on(scale::cases::<Shmtimer>())
            .on(tails::cases::<Shmtimer>())
            .on(keys::cases())
            .on(threads::cases())
            .on(cross_process::cases::<Shmtimer>())
            .on(served::cases::<BusyPrimary, RustSubscriber>())
            .on(served_steady::cases::<BusyPrimary, RustSubscriber>())
            .on(backlog::cases::<BusyPrimary, RustSubscriber>())
            .on(postponed::cases())
            .on(keepalive_cpu::cases())
            .on(burst_rival::cases())
            .on(sleeping::cases::<Served>())
            .on(paused::cases())
            .on(realtime::cases())
            .on(repair::cases()),
        Implementation::new(TABLE, "the same, fetching each timer's id from a table")
            .across_processes()
            .on(single::cases::<Shmtimer<true>>()
                .into_iter()
                .chain(whole_life::fixed_timeout_cases::<Shmtimer<true>>())
                .filter(|case| case.timers == MILLION)),
        Implementation::new(FROM_C, "shmtimer, called from C through libshmtimer.so")
            .across_processes()
            .on(single::cases::<CTimers>()
                .into_iter()
                .filter(|case| [THOUSAND, MILLION].contains(&case.timers)))
            .on(polled::cases::<CTimers>())
            .on(periodic::cases::<CTimers>())
            .on(served::cases::<BusyPrimary, CSubscriber>())
            .on(served_steady::cases::<BusyPrimary, CSubscriber>())
            .on(backlog::cases::<BusyPrimary, CSubscriber>()),
        Implementation::new(DPDK, "librte_timer: a skiplist under a spinlock; served by rte_rings")
            .across_processes()
            .on(single::cases::<Dpdk>())
            .on(polled::cases::<Dpdk>())
            .on(periodic::cases::<Dpdk>())
            .on(whole_life::cases::<Dpdk>())
            .on(tails::cases::<Dpdk>())
            .on(autotest::cases())
            .on(cross_process::cases::<Dpdk>())
            .on(served::cases::<RingService, RingSubscriber>())
            .on(served_steady::cases::<RingService, RingSubscriber>())
            .on(backlog::cases::<RingService, RingSubscriber>()),
        Implementation::new("dpdk-adapter", "DPDK's software event timer adapter, on event_sw")
            .rounding("1 µs, up")
            .across_processes()
            .on(adapter_quick)
            .on_request(adapter_slow),
        Implementation::new(DROP_IN, "the same program, with libshmtimer_dpdk.so preloaded")
            .across_processes()
            .on(single::cases::<DropIn>())
            .on(autotest::cases()),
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
