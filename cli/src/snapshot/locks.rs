//! Tells a lock whose holder has stopped from one that is merely busy.
//!
//! A busy producer holds its list's lock at almost every look, so one look proves nothing. A lock
//! is stuck if every look for [`PATIENCE`] finds the same holder and no work done under it.

use std::thread;
use std::time::{Duration, Instant};

use shmtimer_layout::format::{
    CALLBACKS, CallbackId, Holder, LCORES, List, ListId, QueueEnd, Segment, Slot,
};

pub const PATIENCE: Duration = Duration::from_millis(100);
const BETWEEN_LOOKS: Duration = Duration::from_millis(1);

/// What a lock guards.
#[derive(Clone, Copy)]
pub enum Guarded {
    Registry,
    List(ListId),
    Spare(usize),
    QueueHead(CallbackId),
    QueueTail(CallbackId),
}

impl Guarded {
    /// The lock's holder, and words that change when work is done under it.
    fn look(self, segment: &Segment) -> Option<(Holder, [u64; 3])> {
        Some(match self {
            Self::Registry => (segment.tables.registry.holder()?, [0; 3]),
            Self::List(id) => {
                // Not its statistics, which also count the work of those who go round the holder.
                let List { lock, intent, .. } = segment.list(id);
                let timer = intent.timer().map_or(u64::MAX, u64::from);
                (lock.holder()?, [intent.armed.get(), intent.cancelled.get(), timer])
            }
            Self::Spare(number) => {
                let spare = &segment.tables.spares[number];
                let timer = spare.intent.timer().map_or(u64::MAX, u64::from);
                (spare.lock.holder()?, [timer, 0, 0])
            }
            Self::QueueHead(id) => look_at_end(&segment.callback(id).queue.head)?,
            Self::QueueTail(id) => look_at_end(&segment.callback(id).queue.tail)?,
        })
    }
}

fn look_at_end(end: &QueueEnd) -> Option<(Holder, [u64; 3])> {
    let cursor = end.cursor();
    Some((end.lock.holder()?, [cursor.place.0.into(), cursor.count.into(), 0]))
}

/// The stuck locks and their holders, who may be dead. It waits only while there is a suspect.
pub fn stuck(segment: &Segment) -> Vec<(Guarded, Holder)> {
    let slots = segment.tables.slots.iter().filter_map(Slot::id);
    let lists = slots.flat_map(|slot| (0..LCORES).map(move |lcore| slot.list(lcore)));
    let spares = (0..segment.tables.spares.len()).map(Guarded::Spare);
    let queues = (0..CALLBACKS as u16)
        .map(CallbackId)
        .flat_map(|id| [Guarded::QueueHead(id), Guarded::QueueTail(id)]);
    let locks = lists.map(Guarded::List).chain(spares).chain(queues).chain([Guarded::Registry]);
    let mut suspects: Vec<_> = locks.filter_map(|lock| Some((lock, lock.look(segment)?))).collect();

    let start = Instant::now();
    while !suspects.is_empty() && start.elapsed() < PATIENCE {
        thread::sleep(BETWEEN_LOOKS);
        suspects.retain(|&(lock, first)| lock.look(segment) == Some(first));
    }
    suspects.into_iter().map(|(lock, (holder, _))| (lock, holder)).collect()
}
