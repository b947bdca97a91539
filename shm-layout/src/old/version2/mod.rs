//! Format version 2: its tables and queues. `extents.rs` finds the parts, and `timers.rs` reads
//! the records.

mod extents;
mod timers;

use std::collections::HashSet;

use self::extents::Extents;
use super::bytes::{Bytes, Table};
use super::common::{self, LCORES};
use super::{Process, Reader};
use crate::contents::{Callback, Counts, Item, Slot};

/// The version, and the fingerprint of its layout.
pub const FORMAT: (u32, u64) = (2, 0x5e18_ad20_2b10_839d);

const PROCESSES: Table = Table::new(768, 128, common::PROCESSES);
const SLOTS: Table = Table::new(33_536, 320, common::SLOTS);
const CALLBACKS: Table = Table::new(54_016, 768, common::CALLBACKS);
const TALLIES: Table = Table::new(553_728, 16, LCORES * TALLIED_CALLBACKS);
const SPARES: Table = Table::new(815_872, 128, 64);
const LISTS: Table = Table::new(824_064, 576, SLOTS.len * LCORES);

/// The first so many callback IDs have a tally in each row, besides the counts in their own entries.
const TALLIED_CALLBACKS: usize = 128;
const QUEUE_BLOCK_ENTRIES: u32 = 62;

pub struct Version2<'a> {
    file: Bytes<'a>,
    extents: Extents<'a>,
    capacity: Option<u32>,
}

impl<'a> Version2<'a> {
    /// Views `file`, if it has the whole first extent.
    pub fn view(file: Bytes<'a>, first_capacity: u32) -> Option<Self> {
        let extents = Extents::find(file, first_capacity as usize)?;
        Some(Self { file, capacity: extents.capacity(file.u32(60)), extents })
    }

    /// The sum of one field of a callback ID's tallies. The top 14 bits of each name a list.
    fn tallied(&self, callback: usize, field: usize) -> u64 {
        let rows = if callback < TALLIED_CALLBACKS { 0..LCORES } else { 0..0 };
        let tallies = rows.map(|row| self.file.item(TALLIES, row * TALLIED_CALLBACKS + callback));
        tallies.map(|tally| tally.u64(field) % (1 << 50)).sum()
    }

    /// Whether record `index` has `place` as its stamp. Any other entry that names it is stale.
    fn is_stamped_with(&self, index: u32, place: u32) -> bool {
        self.extents.record(index).is_some_and(|record| record.u32(28) == place << 2 | 2)
    }
}

impl Reader for Version2<'_> {
    fn capacity(&self) -> Option<u32> {
        self.capacity
    }

    fn recoveries(&self) -> u64 {
        self.file.u32(56).into()
    }

    fn process(&self, entry: usize) -> Process {
        common::process(self.file.item(PROCESSES, entry))
    }

    fn slot(&self, index: usize) -> Option<Slot> {
        let entry = self.file.item(SLOTS, index);
        let mut slot = common::slot(index, entry, 136)?;
        slot.adapter.counts_unreceived = entry.u32(28) != 0;
        let is_destination =
            |&id: &u16| entry.u64(72 + usize::from(id / 64) * 8) >> (id % 64) & 1 != 0;
        slot.destinations = (0..CALLBACKS.len as u16).filter(is_destination).collect();
        Some(slot)
    }

    fn callback(&self, id: u16) -> Callback {
        let entry = self.file.item(CALLBACKS, id.into());
        let counts = Counts {
            armed: entry.u64(584).wrapping_add(self.tallied(id.into(), 0)),
            cancelled: entry.u64(592).wrapping_add(self.tallied(id.into(), 8)),
            missed: entry.u64(576),
            ..common::lateness(entry.at(384))
        };
        Callback { id, name: entry.name(0), counts }
    }

    fn list_counts(&self, slot: usize, lcore: usize) -> Counts {
        let list = self.file.item(LISTS, slot * LCORES + lcore);
        // What was done under the list's lock is counted apart from what was done without it.
        Counts {
            armed: list.u64(176).wrapping_add(list.u64(32)),
            cancelled: list.u64(184).wrapping_add(list.u64(40)),
            missed: list.u64(48),
            ..common::lateness(list.at(384))
        }
    }

    fn record(&self, index: u32) -> Item {
        self.read_record(index)
    }

    /// A place in a queue is `block * 64 + position`. The last block is read to its end, since a
    /// poster may have died before it moved the tail.
    fn queue(&self, callback: u16) -> Vec<u32> {
        let entry = self.file.item(CALLBACKS, callback.into());
        let (head, tail) = (entry.u64(128) as u32, entry.u64(256) as u32);
        let (mut id, mut seen, mut records) = (head / 64, HashSet::new(), Vec::new());
        // Damage can make a circle of the blocks.
        while let Some(block) = self.extents.queue_block(id).filter(|_| seen.insert(id)) {
            for position in 0..QUEUE_BLOCK_ENTRIES {
                let index = block.u32(8 + 4 * position as usize);
                if self.is_stamped_with(index, id * 64 + position) {
                    records.push(index);
                }
            }
            if id == tail / 64 {
                break;
            }
            id = block.u32(4).wrapping_sub(1);
        }
        records
    }
}
