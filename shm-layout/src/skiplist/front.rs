//! The earliest entry.
//!
//! The first block is sorted once, and its order consumed from the front. An entry that joins
//! the block later is compared with the head of that order, until too many have.

use super::{Skiplist, rank};
use crate::format::BLOCK_ENTRIES;
use crate::sync::{Bits, prefetch};
use crate::{Damage, Result};

/// Up to this many latecomers are cheaper to look through than the block is to sort again.
const MAX_UNSORTED: u32 = 6;

#[derive(Clone, Copy)]
pub struct Front {
    pub key: u64,
    pub timer: u32,
    /// For [`Skiplist::remove`].
    pub entry: u32,
}

impl Skiplist<'_> {
    #[inline(always)]
    pub fn front(self) -> Result<Option<Front>> {
        if self.len() == 0 {
            return Ok(None);
        }
        let id = self.head.first.get();
        let (occupied, entries) = (self.block(id)?.occupied.get(), self.entries(id)?);
        if (occupied & !self.head.sorted.get()).count_ones() > MAX_UNSORTED {
            self.sort_first()?;
        }
        let sorted = self.head.sorted.get();
        let mut best = self.first_in_order(occupied & sorted);
        for position in Bits(occupied & !sorted) {
            if best.is_none_or(|best| entries[position].key() < entries[best].key()) {
                best = Some(position);
            }
        }
        let position = best.ok_or(Damage::Block)?;
        Ok(Some(Front {
            key: entries[position].key(),
            timer: entries[position].timer.get(),
            entry: id * BLOCK_ENTRIES as u32 + position as u32,
        }))
    }

    /// The timers that came within `LOOKAHEAD` of the front when it last moved. Only a hint.
    #[inline(always)]
    pub fn upcoming(self) -> impl Iterator<Item = u32> {
        const LOOKAHEAD: usize = 6;
        let (cursor, entries) =
            (self.head.cursor.get() as usize, self.entries(self.head.first.get()));
        let from = if cursor == 0 { 1 } else { cursor + LOOKAHEAD };
        (from..cursor + LOOKAHEAD + 1).filter_map(move |rank| {
            let position = usize::from(self.head.order.get(rank)?.get());
            Some(entries.ok()?.get(position)?.timer.get())
        })
    }

    /// The first position of the order that is among `live`.
    #[inline(always)]
    fn first_in_order(self, live: u64) -> Option<usize> {
        if live == 0 {
            return None;
        }
        for cursor in self.head.cursor.get() as usize..BLOCK_ENTRIES {
            let position = usize::from(self.head.order[cursor].get()) % BLOCK_ENTRIES;
            if live & 1 << position != 0 {
                self.head.cursor.set(cursor as u32);
                return Some(position);
            }
        }
        None
    }

    #[inline(never)]
    fn sort_first(self) -> Result<()> {
        let id = self.head.first.get();
        let (occupied, entries) = (self.block(id)?.occupied.get(), self.entries(id)?);
        // The records arrive while the block is being sorted, and the next block while they expire.
        self.prefetch_records(entries, occupied);
        let order = rank::ascending(entries, occupied);
        self.head.order.iter().zip(order).for_each(|(cell, position)| cell.set(position));
        self.head.cursor.set(0);
        self.head.sorted.set(occupied);
        if let Some(next) = self.neighbour(id)? {
            self.entries(next)?.iter().step_by(5).for_each(prefetch);
        }
        Ok(())
    }
}
