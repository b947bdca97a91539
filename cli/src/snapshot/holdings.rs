//! Which processes and callback IDs have the allocated timers.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use shmtimer_layout::format::{CALLBACKS, Holder, PROCESSES, Phase, Segment, State};

use super::model::Holding;

/// A column for each callback ID, and a last one for idle timers, which have none.
const COLUMNS: usize = CALLBACKS + 1;

/// Allocated and queued timers, with a row for each process entry and a last for the detached.
pub struct Holdings(Vec<[u32; 2]>);

impl Holdings {
    pub fn new() -> Self {
        Self(vec![[0; 2]; (PROCESSES + 1) * COLUMNS])
    }

    pub fn add(&mut self, owner: Option<Holder>, state: State) {
        let row = owner.map_or(PROCESSES, Holder::index);
        let column = if state.is_armed() { state.callback().index() } else { CALLBACKS };
        let [allocated, queued] = &mut self.0[row * COLUMNS + column];
        *allocated += 1;
        *queued += u32::from(state.is(Phase::Queued) || state.is(Phase::Parked));
    }

    /// The largest first. Processes in different namespaces can look alike, and are then summed.
    pub fn list(&self, segment: &Segment) -> Vec<Holding> {
        let mut sums = BTreeMap::<_, [u64; 2]>::new();
        for (cell, counts) in self.0.iter().enumerate().filter(|(_, counts)| counts[0] != 0) {
            let owner = segment.tables.processes.get(cell / COLUMNS);
            let owner = owner.map(|process| (process.pid.get(), process.name.get()));
            let callback = segment.tables.callbacks.get(cell % COLUMNS).map(|c| c.name.get());
            let sum = sums.entry((owner, callback)).or_default();
            *sum = [0, 1].map(|n| sum[n] + u64::from(counts[n]));
        }
        let mut all = Vec::new();
        for ((owner, callback), [allocated, queued]) in sums {
            let (owner, owner_name) = owner.unzip();
            all.push(Holding { owner, owner_name, callback, allocated, queued });
        }
        all.sort_by_key(|holding| Reverse(holding.allocated));
        all
    }
}
