//! What the timer records say. They are the truth, where a list's beacon is only a lower bound.

use std::collections::BinaryHeap;

use serde::Serialize;
use shmtimer::TimerId;
use shmtimer_layout::format::{CALLBACKS, Flags, LISTS, NEVER, Phase, Segment, SlotKind, State};

use super::holdings::Holdings;

/// The armed timers of one list or callback ID.
#[derive(Clone, Copy)]
pub struct Count {
    pub armed: u64,
    /// Those on the list, or in the callback ID's queue, and their earliest deadline.
    pub waiting: u64,
    pub earliest: u64,
}

impl Count {
    const NONE: Self = Self { armed: 0, waiting: 0, earliest: NEVER };

    fn add(&mut self, waiting: bool, deadline: u64) {
        self.armed += 1;
        if waiting {
            self.waiting += 1;
            self.earliest = self.earliest.min(deadline);
        }
    }
}

pub struct Census {
    pub allocated: u64,
    pub lists: Vec<Count>,
    pub callbacks: Vec<Count>,
    pub holdings: Holdings,
}

impl Census {
    pub fn take(segment: &Segment) -> Self {
        let (lists, callbacks) = (vec![Count::NONE; LISTS], vec![Count::NONE; CALLBACKS]);
        let mut census = Self { allocated: 0, lists, callbacks, holdings: Holdings::new() };
        for (index, state) in segment.states().filter(|(_, state)| state.is_allocated()) {
            census.allocated += 1;
            census.holdings.add(segment.owner_of(index), state);
            if state.is_armed() {
                let deadline = deadline(segment, index, state).unwrap_or(NEVER);
                census.lists[state.list().index()].add(state.is(Phase::Pending), deadline);
                census.callbacks[state.callback().index()].add(state.is(Phase::Queued), deadline);
            }
        }
        census
    }
}

/// The record's deadline, unless it has left `state`: a new arming may be on another clock.
fn deadline(segment: &Segment, index: u32, state: State) -> Option<u64> {
    let record = &segment.records[index as usize];
    let deadline = record.deadline();
    (record.state().visible() == state).then_some(deadline)
}

#[derive(Serialize)]
pub struct PendingTimer {
    pub id: String,
    pub stage: Stage,
    pub deadline_ns: u64,
    /// Whether the deadline and the period are in its slot's own units.
    #[serde(skip)]
    pub caller_clock: bool,
    pub period_ns: Option<u64>,
    pub slot: usize,
    pub lcore: usize,
    pub callback: String,
    pub arg: u64,
    /// The PID of the process that it goes with, unless it is detached.
    pub owner: Option<u32>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Waiting,
    Queued,
    Running,
}

/// Up to `limit` pending timers, soonest first. Those on a caller's clock come after the rest.
pub fn soonest(segment: &Segment, limit: usize) -> Vec<PendingTimer> {
    let caller_clock = |state: State| {
        let slot = segment.tables.slots[state.list().slot()].id();
        slot.is_some_and(|slot| slot.kind() == SlotKind::CallerClock)
    };
    let mut best = BinaryHeap::new();
    for (index, state) in segment.states().filter(|(_, s)| s.is_allocated() && s.is_armed()) {
        // Read before the state is read again, so that it is this timer's.
        let id = segment.timer_id(index).0;
        if let Some(deadline) = deadline(segment, index, state) {
            best.push((caller_clock(state), deadline, index, id, state));
        }
        if best.len() > limit {
            best.pop();
        }
    }
    let describe = |(caller_clock, deadline_ns, index, id, state): (bool, u64, u32, u64, State)| {
        let detail = &segment.details[index as usize];
        let owner = segment.owner_of(index);
        PendingTimer {
            id: TimerId::from_bits(id).to_string(),
            stage: match state.phase() {
                Phase::Pending => Stage::Waiting,
                Phase::Running => Stage::Running,
                _ => Stage::Queued,
            },
            deadline_ns,
            caller_clock,
            period_ns: state.has(Flags::PERIODIC).then(|| detail.period.get()),
            slot: state.list().slot(),
            lcore: state.list().lcore(),
            callback: segment.callback(state.callback()).name.get(),
            arg: segment.records[index as usize].arg.get(),
            owner: owner.map(|owner| segment.tables.processes[owner.index()].pid.get()),
        }
    };
    best.into_sorted_vec().into_iter().map(describe).collect()
}
