//! Which rows the README's table has: the main jobs, and then those in which DPDK is faster.

use super::Results;
use crate::case::{Case, row_name};
use crate::registry::{DPDK, FROM_C, OURS};
use crate::workloads::{FEW, MILLION, THOUSAND, WORKERS};

/// What a row is called, with its workload, lists and timers.
pub type Row = (&'static str, &'static str, usize, usize);

const ALWAYS: [Row; 12] = [
    ("Expire, polled", "expire", WORKERS, MILLION),
    ("Expire, polled", "expire", WORKERS, FEW),
    ("Expire to a subscriber", "served", WORKERS, MILLION),
    ("Expire to a subscriber", "served", WORKERS, FEW),
    ("Expire to 16 queues", "served-queues", WORKERS, FEW),
    ("Expire by key, shared", "served-keyed", WORKERS, FEW),
    ("Fire periodic timers", "periodic", WORKERS, 100_000),
    ("Poll with nothing due", "idle-poll", WORKERS, THOUSAND),
    ("Arm", "arm", 1, MILLION),
    ("Re-arm", "rearm-random", 1, MILLION),
    ("Cancel", "cancel", 1, MILLION),
    ("Fire periodic timers", "periodic", 1, 1),
];

/// Shown only if DPDK is faster, from Rust or from C. Here it comes closest.
const IF_LOST: [Row; 10] = [
    ("Expire to 16 queues", "served-queues", WORKERS, MILLION),
    ("Expire by key, shared", "served-keyed", WORKERS, MILLION),
    ("Expire, polled", "expire", 64, FEW),
    ("Expire to a subscriber", "served", 64, FEW),
    ("Expire to a subscriber", "served", 1, FEW),
    ("Expire, polled", "expire", 1, THOUSAND),
    ("Fire periodic timers", "periodic", 1, THOUSAND),
    ("Fire periodic timers", "periodic", 1, 10),
    ("Poll with one due", "poll-one", 1, THOUSAND),
    ("Poll with nothing due", "idle-poll", 1, THOUSAND),
];

/// Whether `--headline` measures `case`.
pub fn is_in_headline(case: &Case) -> bool {
    let is_case = |&(_, workload, lists, timers): &Row| {
        (workload, lists, timers) == (case.workload, case.lists, case.timers)
    };
    ALWAYS.iter().chain(&IF_LOST).any(is_case)
}

pub fn rows(results: &Results) -> Vec<Row> {
    let is_lost = |&(_, workload, lists, timers): &Row| {
        let ratio = |subject| results.ratio((&row_name(workload, lists), timers), DPDK, subject);
        [OURS, FROM_C].into_iter().filter_map(ratio).any(|ratio| ratio.median < 1.0)
    };
    ALWAYS.into_iter().chain(IF_LOST.into_iter().filter(is_lost)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::case::Outcome;
    use crate::registry::implementations;

    #[test]
    fn every_row_is_measured_for_all_three() {
        for each in
            implementations().iter().filter(|each| [OURS, FROM_C, DPDK].contains(&each.name))
        {
            let measured = each.cases.iter().filter(|case| is_in_headline(case)).count();
            assert_eq!(measured, ALWAYS.len() + IF_LOST.len(), "{}", each.name);
        }
    }

    #[test]
    fn a_loss_from_one_language_is_shown() {
        let case = Case::new("expire", FEW, |_| unreachable!()).over(64);
        let mut results = Results::default();
        results.add(DPDK, &case, Outcome::of(100.0));
        results.add(OURS, &case, Outcome::of(90.0));
        assert_eq!(rows(&results), ALWAYS);
        results.add(FROM_C, &case, Outcome::of(110.0));
        assert_eq!(rows(&results)[ALWAYS.len()..], [("Expire, polled", "expire", 64, FEW)]);
    }
}
