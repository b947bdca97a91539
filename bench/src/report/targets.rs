//! The speeds that shmtimer is held to.

use super::{Results, Spread};
use crate::case::row_name;
use crate::clock::{MICROSECOND, MILLISECOND, SECOND};
use crate::registry::{DPDK, DROP_IN, FLOOR, FROM_C, OURS, TABLE, TIMERFD};
use crate::workloads::{FEW, MILLION, THOUSAND, WORKERS, burst_rival, keepalive_cpu, threads};

pub const WHOLE_LIFE: [&str; 3] = ["timeouts", "keepalive", "hold"];
pub const OPERATIONS: [&str; 6] =
    ["arm", "rearm-random", "rearm-later", "cancel", "expire", "idle-poll"];

/// DPDK's time over the subject's must be at least this, for each of [`OPERATIONS`] in turn.
const AGAINST_DPDK: [(&str, usize, &[f64]); 6] = [
    (OURS, MILLION, &[25.0, 35.0, 30.0, 30.0, 10.0, 1.0]),
    (OURS, THOUSAND, &[3.0, 6.0, 10.0, 8.0, 0.8, 1.0]),
    (FROM_C, MILLION, &[20.0, 28.0, 24.0, 24.0, 8.0, 0.8]),
    (FROM_C, THOUSAND, &[2.4, 4.8, 8.0, 6.4, 0.64, 0.8]),
    (DROP_IN, MILLION, &[12.0, 12.0, 12.0, 12.0, 2.0, 0.9]),
    (DROP_IN, THOUSAND, &[1.5, 1.5, 1.5, 1.5]),
];

/// DPDK's time over ours must be at least this, with a subscriber in Rust and with one in C.
const SERVED_AGAINST_DPDK: [(&str, usize, f64); 4] = [
    ("served", MILLION, 4.0),
    ("served", FEW, 2.0),
    ("served-singly", MILLION, 1.0),
    ("served-singly", FEW, 1.0),
];

/// DPDK's time over ours from C must be at least this, at so many timers on so many lists.
const OVER_LISTS_AGAINST_DPDK: [(&str, usize, usize, f64); 12] = [
    ("expire", FEW, 1, 3.0),
    ("expire", FEW, WORKERS, 4.0),
    ("expire", FEW, 64, 6.0),
    ("expire", MILLION, WORKERS, 5.0),
    ("served", FEW, WORKERS, 2.5),
    ("served", MILLION, WORKERS, 4.0),
    ("served-queues", FEW, WORKERS, 2.5),
    ("served-queues", MILLION, WORKERS, 3.5),
    ("served-keyed", FEW, WORKERS, 1.5),
    ("served-keyed", MILLION, WORKERS, 2.0),
    ("periodic", THOUSAND, 1, 2.5),
    ("periodic", 100_000, WORKERS, 4.0),
];

/// The most that another callback's backlog may delay a tick.
const BEHIND_A_BACKLOG: u64 = 2 * MILLISECOND;

/// The peer's time over ours must be at least this.
const AGAINST_ONE_PEER: [(&str, usize, &str, f64); 4] = [
    ("served-steady-lateness-p50", FEW, DPDK, 1.0),
    ("cross-process-arm", MILLION, DPDK, 10.0),
    ("cross-process-lateness-p50", MILLION, DPDK, 1.0),
    ("sleeping-lateness-p50", 1, TIMERFD, 1.0 / 1.5),
];

/// The fastest peer's time over ours, on each whole-life workload.
const AGAINST_FASTEST_PEER: [(usize, f64); 3] = [(MILLION, 1.5), (100_000, 1.0), (THOUSAND, 1.0)];

/// The mean of an arm over its 99th percentile.
const AGAINST_THE_MEAN: f64 = 1.0 / 8.0;

/// Our time at a million timers over that at ten, and on random deadlines over ordered ones.
const AGAINST_OURSELVES: f64 = 0.5;

/// A random re-arm by id over an arm or a cancel by key.
const AGAINST_IDS: f64 = 1.0 / 3.0;

/// The work of two threads over that of one.
const AGAINST_ONE_THREAD: f64 = 1.7;

/// The time to post events alone over the time beside a producer's bursts.
const AGAINST_NO_RIVAL: f64 = 0.25;

/// Our figure must be at most this many nanoseconds.
const LIMITS: [(&str, usize, &str, u64); 8] = [
    ("postponed", MILLION, "a limit of 2 ms", 2 * MILLISECOND),
    ("postponed-busy", MILLION, "a limit of 2 ms", 2 * MILLISECOND),
    ("keepalive-cpu", keepalive_cpu::TIMERS, "a limit of 5% of a CPU", SECOND / 20),
    ("paused-cpu", MILLION, "a limit of 5% of a CPU", SECOND / 20),
    ("paused-polled-cpu", MILLION, "a limit of 5% of a CPU", SECOND / 20),
    ("realtime-lateness-worst", MILLION, "a limit of 1 ms", MILLISECOND),
    ("repair", MILLION, "a limit of 100 µs", 100 * MICROSECOND),
    ("repair", 10 * MILLION, "a limit of 100 µs", 100 * MICROSECOND),
];

/// As [`LIMITS`], at a million timers, but one run over the limit misses the target.
const LIMITS_IN_EVERY_RUN: [(&str, &str, u64); 4] = [
    ("paused-lateness-worst", "a limit of 50 ms in every run", 50 * MILLISECOND),
    ("paused-polled-lateness-worst", "a limit of 50 ms in every run", 50 * MILLISECOND),
    ("paused-neighbour-worst", "a limit of 10 ms in every run", 10 * MILLISECOND),
    ("paused-polled-neighbour-worst", "a limit of 10 ms in every run", 10 * MILLISECOND),
];

/// A tick's worst lateness without deaths on another list over its worst with them.
const AGAINST_NO_DEATHS: f64 = 0.5;

/// A target whose two sides were both measured.
pub struct Verdict {
    pub subject: &'static str,
    pub workload: String,
    pub timers: usize,
    pub against: String,
    /// The other side's time over the subject's.
    pub(super) ratio: Spread,
    pub at_least: f64,
}

impl Verdict {
    pub fn is_met(&self) -> bool {
        let in_every_run = LIMITS_IN_EVERY_RUN.iter().any(|limit| limit.0 == self.workload);
        (if in_every_run { self.ratio.lowest } else { self.ratio.median }) >= self.at_least
    }
}

pub fn fastest_peer(results: &Results, workload: &str, timers: usize) -> Option<&'static str> {
    let peers = results.series.iter().filter(|series| {
        (&*series.workload, series.timers) == (workload, timers)
            && ![OURS, TABLE, FROM_C, DROP_IN, FLOOR].contains(&series.implementation)
    });
    Some(peers.min_by(|a, b| a.median().total_cmp(&b.median()))?.implementation)
}

pub fn verdicts(results: &Results) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    let runs = |workload: &str, timers, implementation| {
        results.find(workload, timers, implementation).map(|series| series.runs.clone())
    };
    let mut judge =
        |subject, workload: &str, timers, against: &str, other: Option<Vec<f64>>, at_least| {
            if let (Some(own), Some(other)) = (runs(workload, timers, subject), other) {
                let (workload, against) = (workload.to_owned(), against.to_owned());
                let ratio = Spread::of_ratios(&other, &own);
                verdicts.push(Verdict { subject, workload, timers, against, ratio, at_least });
            }
        };

    for (workload, timers, lists, ratio) in OVER_LISTS_AGAINST_DPDK {
        let row = row_name(workload, lists);
        judge(FROM_C, &row, timers, DPDK, runs(&row, timers, DPDK), ratio);
    }
    for subject in [OURS, FROM_C] {
        for figure in ["backlog-shared-list", "backlog-own-list"] {
            let row = row_name(figure, WORKERS);
            let limits =
                runs(&row, MILLION, subject).map(|own| vec![BEHIND_A_BACKLOG as f64; own.len()]);
            judge(subject, &row, MILLION, "a limit of 2 ms", limits, 1.0);
        }
        for (workload, timers, ratio) in SERVED_AGAINST_DPDK {
            judge(subject, workload, timers, DPDK, runs(workload, timers, DPDK), ratio);
        }
    }
    let strict =
        LIMITS_IN_EVERY_RUN.map(|(workload, against, limit)| (workload, MILLION, against, limit));
    for (workload, timers, against, limit) in LIMITS.into_iter().chain(strict) {
        let limits = runs(workload, timers, OURS).map(|own| vec![limit as f64; own.len()]);
        judge(OURS, workload, timers, against, limits, 1.0);
    }
    for timers in [MILLION, 10 * MILLION] {
        let without = runs("repair-tick-worst-without", timers, OURS);
        judge(
            OURS,
            "repair-tick-worst",
            timers,
            "itself with no deaths",
            without,
            AGAINST_NO_DEATHS,
        );
    }
    for workload in ["key-new", "key-add", "key-rearm", "key-cancel"] {
        judge(
            OURS,
            workload,
            MILLION,
            "itself on rearm-random",
            runs("rearm-random", MILLION, OURS),
            AGAINST_IDS,
        );
    }
    let alone = runs("threads-one", threads::TIMERS, OURS);
    judge(OURS, "threads-two", threads::TIMERS, "itself on one thread", alone, AGAINST_ONE_THREAD);
    for burst in burst_rival::BURSTS {
        let (workload, timers) = (format!("burst-rival-{burst}"), burst_rival::EVENTS);
        let alone = runs("burst-rival-alone", timers, OURS);
        judge(OURS, &workload, timers, "itself with no rival", alone, AGAINST_NO_RIVAL);
    }
    for (subject, timers, ratios) in AGAINST_DPDK {
        for (workload, &ratio) in OPERATIONS.into_iter().zip(ratios) {
            judge(subject, workload, timers, DPDK, runs(workload, timers, DPDK), ratio);
        }
    }
    for (timers, ratio) in AGAINST_FASTEST_PEER {
        for workload in WHOLE_LIFE {
            if let Some(peer) = fastest_peer(results, workload, timers) {
                let against = format!("the fastest peer, {peer}");
                judge(OURS, workload, timers, &against, runs(workload, timers, peer), ratio);
            }
        }
    }
    judge(
        DROP_IN,
        "autotest-callback",
        MILLION,
        DPDK,
        runs("autotest-callback", MILLION, DPDK),
        1.0,
    );
    judge(
        OURS,
        "single-arm-p99",
        MILLION,
        "its mean",
        runs("single-arm-mean", MILLION, OURS),
        AGAINST_THE_MEAN,
    );
    for (workload, timers, peer, ratio) in AGAINST_ONE_PEER {
        judge(OURS, workload, timers, peer, runs(workload, timers, peer), ratio);
    }
    for workload in OPERATIONS {
        let smaller = runs(workload, MILLION, OURS);
        judge(OURS, workload, 10 * MILLION, "itself at a million", smaller, AGAINST_OURSELVES);
    }
    for order in ["equal", "ascending", "descending"] {
        for operation in ["arm", "cancel", "expire"] {
            let random = runs(&format!("random-{operation}"), MILLION, OURS);
            let workload = format!("{order}-{operation}");
            judge(
                OURS,
                &workload,
                MILLION,
                "itself on random deadlines",
                random,
                AGAINST_OURSELVES,
            );
        }
    }
    verdicts
}
