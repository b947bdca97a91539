//! The speeds that shmtimer is held to.

use super::Results;
use crate::registry::{DPDK, DROP_IN, FLOOR, OURS, TABLE, TIMERFD};
use crate::workloads::{MILLION, THOUSAND};

const OPERATIONS: [&str; 6] =
    ["arm", "rearm-random", "rearm-later", "cancel", "expire", "idle-poll"];

/// DPDK's time over the subject's must be at least this, for each of [`OPERATIONS`] in turn.
const AGAINST_DPDK: [(&str, usize, &[f64]); 4] = [
    (OURS, MILLION, &[22.0, 30.0, 30.0, 30.0, 10.0, 0.95]),
    (OURS, THOUSAND, &[2.5, 5.0, 8.0, 8.0, 0.7, 0.95]),
    (DROP_IN, MILLION, &[8.0, 8.0, 8.0, 8.0, 2.0]),
    (DROP_IN, THOUSAND, &[1.5, 1.5, 1.5, 1.5]),
];

/// The peer's time over ours must be at least this.
const AGAINST_ONE_PEER: [(&str, usize, &str, f64); 3] = [
    ("cross-process-arm", MILLION, DPDK, 10.0),
    ("cross-process-lateness-p50", MILLION, DPDK, 1.0),
    ("sleeping-lateness-p50", 1, TIMERFD, 1.0 / 1.5),
];

/// The fastest peer's time over ours, on each whole-life workload at a million timers.
const AGAINST_FASTEST_PEER: f64 = 1.5;

/// Our time at a million timers over that at ten, and on random deadlines over ordered ones.
const AGAINST_OURSELVES: f64 = 0.5;

/// A target whose two sides were both measured.
pub struct Verdict {
    pub subject: &'static str,
    pub workload: String,
    pub timers: usize,
    pub against: String,
    /// The other side's time over the subject's.
    pub ratio: f64,
    pub at_least: f64,
}

pub fn verdicts(results: &Results) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    let mut judge =
        |subject, workload: &str, timers, against: &str, other: Option<f64>, at_least| {
            if let (Some(own), Some(other)) = (results.median(workload, timers, subject), other) {
                let (workload, against) = (workload.to_owned(), against.to_owned());
                verdicts.push(Verdict {
                    subject,
                    workload,
                    timers,
                    against,
                    ratio: other / own,
                    at_least,
                });
            }
        };

    for (subject, timers, ratios) in AGAINST_DPDK {
        for (workload, &ratio) in OPERATIONS.into_iter().zip(ratios) {
            judge(subject, workload, timers, DPDK, results.median(workload, timers, DPDK), ratio);
        }
    }
    for workload in ["timeouts", "keepalive", "hold"] {
        let peers = results.series.iter().filter(|series| {
            (&*series.workload, series.timers) == (workload, MILLION)
                && ![OURS, TABLE, DROP_IN, FLOOR].contains(&series.implementation)
        });
        if let Some(fastest) = peers.min_by(|a, b| a.median().total_cmp(&b.median())) {
            let against = format!("the fastest peer, {}", fastest.implementation);
            judge(OURS, workload, MILLION, &against, Some(fastest.median()), AGAINST_FASTEST_PEER);
        }
    }
    for (workload, timers, peer, ratio) in AGAINST_ONE_PEER {
        judge(OURS, workload, timers, peer, results.median(workload, timers, peer), ratio);
    }
    for workload in OPERATIONS {
        let smaller = results.median(workload, MILLION, OURS);
        judge(OURS, workload, 10 * MILLION, "itself at a million", smaller, AGAINST_OURSELVES);
    }
    for order in ["equal", "ascending", "descending"] {
        for operation in ["arm", "cancel", "expire"] {
            let random = results.median(&format!("random-{operation}"), MILLION, OURS);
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
