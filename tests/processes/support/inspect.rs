//! Looking into a segment, as `shmtimer status` and `shmtimer check` do.

use shmtimer::Client;
use shmtimer::internal::ClientInternals;
use shmtimer_layout::format::{Phase, Status, SubscriberId};

use super::Child;

/// Everything that a process could leak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Census {
    pub processes: usize,
    pub lcores: usize,
    pub subscriptions: usize,
    /// Records that are not free, the half allocated included.
    pub timers: usize,
    pub armed: usize,
}

impl Census {
    pub fn of(client: &Client) -> Self {
        let segment = client.engine().unwrap().segment();
        segment.catch_up().unwrap();
        let tables = segment.tables;
        Self {
            processes: tables.processes.iter().filter(|p| p.holder().1 != Status::Vacant).count(),
            lcores: tables.lcores.iter().filter(|holder| holder.get() != 0).count(),
            subscriptions: SubscriberId::all().filter_map(|id| segment.subscriber(id)).count(),
            timers: segment.states().filter(|(_, state)| !state.is(Phase::Free)).count(),
            armed: segment.states().filter(|(_, state)| state.is_armed()).count(),
        }
    }
}

#[track_caller]
pub fn assert_sound(client: &Client) {
    assert_eq!(client.engine().unwrap().recovery().check().unwrap(), []);
}

/// How many locks have been taken from the dead.
pub fn recoveries(client: &Client) -> u64 {
    client.engine().unwrap().segment().tables.header.recoveries.get().into()
}

/// Whether a list, a queue or the registry is locked in the name of `child`.
pub fn holds_a_lock(client: &Client, child: &Child) -> bool {
    let tables = client.engine().unwrap().segment().tables;
    let lists = tables.lists.iter().map(|list| &list.lock);
    let queues = tables
        .callbacks
        .iter()
        .flat_map(|callback| [&*callback.queue.head.lock, &*callback.queue.tail.lock]);
    lists.chain(queues).chain([&*tables.registry]).filter_map(|lock| lock.holder()).any(|holder| {
        let process = &tables.processes[holder.index()];
        process.holder().0 == holder && process.pid.get() == child.pid()
    })
}
