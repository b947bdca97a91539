//! What a segment holds, in terms that belong to no format.
//!
//! A description is an [`Identity`] and a stream of [`Item`]s. The reader of each old format yields
//! one, and [`build`] makes a segment of today's format from it, so neither knows the other's layout.
//!
//! Nothing in it is half done: a call that a death cut short has either happened or not. An item
//! refers only to items before it, so a consumer needs one pass and no memory of its own.

mod build;

pub use build::build;

use crate::format::SlotKind;
use crate::{AdapterSettings, Schedule};

/// What gives the deadlines and the ids of a segment their meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Deadlines are on the monotonic clock of this boot.
    pub boot_id: u128,
    /// It is added to the generation in every timer's id.
    pub salt: u32,
    /// The kind of slot 0.
    pub plain_kind: SlotKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    /// How many locks have been taken over from the dead.
    Recoveries(u64),
    Slot(Slot),
    /// These come in the order of their numbers, with no gap.
    Callback(Callback),
    List(List),
    /// Those that are queued come in the order in which they are to be received.
    Timer(Timer),
    /// A record with no timer. No id of it from `next_id` on has been given out.
    Vacant {
        next_id: u64,
    },
    /// The same, for a record whose timer could not be read.
    Damaged {
        next_id: u64,
    },
}

impl Item {
    /// The record of the timer `id`, once that has been freed.
    pub(crate) fn freed(id: u64) -> Self {
        Self::Vacant { next_id: next_id(id) }
    }

    /// The record of the timer `id`, which makes no sense.
    pub(crate) fn damaged(id: u64) -> Self {
        Self::Damaged { next_id: next_id(id) }
    }
}

fn next_id(id: u64) -> u64 {
    id.wrapping_add(1 << 32)
}

/// A slot that is or has been allocated. Its id is made of the first three fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot {
    pub index: usize,
    pub kind: SlotKind,
    pub generation: u32,
    /// A slot that has been freed is described too, so that its id stays stale.
    pub allocated: bool,
    pub name: String,
    pub stopped: bool,
    pub adapter: AdapterSettings,
    /// The callback IDs whose queues count against the adapter's capacity.
    pub destinations: Vec<u16>,
    /// How many posts had to be tried again.
    pub retries: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Callback {
    pub id: u16,
    pub name: String,
    pub counts: Counts,
}

/// The statistics of one lcore's list in one slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct List {
    pub slot: usize,
    pub lcore: usize,
    pub counts: Counts,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub armed: u64,
    pub cancelled: u64,
    pub missed: u64,
    /// Bucket `n` counts expiries less than `256 << n` nanoseconds late, and the last the rest.
    pub lateness: Vec<u64>,
    pub lateness_sum: u64,
}

impl Counts {
    pub fn is_zero(&self) -> bool {
        let totals = [self.armed, self.cancelled, self.missed];
        totals.iter().chain(&self.lateness).all(|&count| count == 0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timer {
    /// As applications know it: the record's index in the low half, and above that its generation
    /// plus the salt. The top bit of the generation is set if it has a key.
    pub id: u64,
    /// The PID of the process that it dies with, unless it is detached.
    pub owner: Option<u32>,
    pub callback: u16,
    pub key: Option<Vec<u8>>,
    pub arg: u64,
    /// The first not yet delivered. An idle timer has its last, or `u64::MAX` if it has had none.
    pub deadline: u64,
    /// An idle timer has none.
    pub arming: Option<Arming>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arming {
    /// The index of its slot.
    pub slot: usize,
    pub lcore: usize,
    pub schedule: Option<Schedule>,
    pub free_on_delivery: bool,
    /// How many deliveries of its next expiry have begun, and were cut short or given back.
    pub attempts: u16,
    /// Whether that expiry is in its callback ID's queue.
    pub queued: bool,
}

impl Timer {
    pub fn is_queued(&self) -> bool {
        self.arming.is_some_and(|arming| arming.queued)
    }
}
