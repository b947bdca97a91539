//! The earliest entry.
//!
//! The first block is sorted once, and its order consumed from the front. An entry that joins
//! the block later is compared with the head of that order, until too many have.

use super::{Skiplist, locate, rank};
use crate::format::{BLOCK_ENTRIES, Block, Entry, NEVER};
use crate::sync::{Bits, U8, count_ones, in_order, prefetch, prefetch_for_write};
use crate::{Damage, Result};

/// Up to this many latecomers are cheaper to look through than the block is to sort again.
const MAX_UNSORTED: usize = 6;
/// A record is fetched this many places before its turn, which is time enough to take it from
/// another core's cache.
const LOOKAHEAD: usize = 6;

#[derive(Clone, Copy)]
pub struct Front<'a> {
    pub key: u64,
    pub timer: u32,
    /// For [`Skiplist::remove`].
    pub entry: u32,
    block: &'a Block,
    entries: &'a [Entry; BLOCK_ENTRIES],
}

impl<'a> Skiplist<'a> {
    #[inline(always)]
    pub fn front(self) -> Result<Option<Front<'a>>> {
        if self.len() == 0 {
            return Ok(None);
        }
        let id = self.head.first.get();
        let (block, entries) = (self.block(id)?, self.entries(id)?);
        let position = self.earliest_in(entries, block.occupied.get()).ok_or(Damage::Block)?;
        Ok(Some(Front {
            key: entries[position].key(),
            timer: entries[position].timer.get(),
            entry: id * BLOCK_ENTRIES as u32 + position as u32,
            block,
            entries,
        }))
    }

    /// Removes what [`Skiplist::front`] has just returned. Returns the next key, or `NEVER`.
    ///
    /// If damage hides the next key, it returns the old one, and the next look reports the damage.
    #[inline(always)]
    pub fn pop(self, Front { key, entry, block, entries, .. }: Front) -> Result<u64> {
        let (id, position) = locate(entry);
        let (occupied, len) = (block.occupied.get() & !(1 << position), self.len().wrapping_sub(1));
        block.occupied.store(occupied);
        in_order();
        self.head.len.set(len);
        let cursor =
            self.head.cursor.get().wrapping_add((self.head.sorted.get() >> position) as u32 & 1);
        self.head.cursor.set(cursor);
        if occupied == 0 || len < self.head.least_len.get() {
            return self.next_key_after_tidying(id, key);
        }
        self.prefetch_record(entries, cursor as usize + LOOKAHEAD);
        Ok(self.earliest_in(entries, occupied).map_or(key, |next| entries[next].key()))
    }

    #[inline(never)]
    fn next_key_after_tidying(self, id: u32, old: u64) -> Result<u64> {
        self.tidy(id)?;
        Ok(self.front().map_or(old, |front| front.map_or(NEVER, |front| front.key)))
    }

    /// The position of the first block's earliest entry. Mostly the cursor is on it.
    #[inline(always)]
    fn earliest_in(self, entries: &[Entry; BLOCK_ENTRIES], occupied: u64) -> Option<usize> {
        let position = self.position_at(self.head.cursor.get() as usize);
        match occupied & !self.head.sorted.get() == 0 && occupied >> position & 1 != 0 {
            true => Some(position),
            false => self.search(entries, occupied).map(|position| position % BLOCK_ENTRIES),
        }
    }

    #[inline(always)]
    fn position_at(self, cursor: usize) -> usize {
        usize::from(self.head.order[cursor % BLOCK_ENTRIES].get()) % BLOCK_ENTRIES
    }

    /// Past the end of the order it fetches a record that has had its turn, which does no harm.
    #[inline(always)]
    fn prefetch_record(self, entries: &[Entry; BLOCK_ENTRIES], cursor: usize) {
        let timer = entries[self.position_at(cursor)].timer.get();
        self.segment.records.get(timer as usize).into_iter().for_each(prefetch_for_write);
    }

    #[inline(never)]
    fn search(self, entries: &[Entry; BLOCK_ENTRIES], occupied: u64) -> Option<usize> {
        let mut latecomers = occupied & !self.head.sorted.get();
        if count_ones(latecomers) > MAX_UNSORTED {
            self.sort_first(entries, occupied);
            latecomers = 0;
        }
        let candidates =
            self.first_in_order(occupied & !latecomers).into_iter().chain(Bits(latecomers));
        candidates.min_by_key(|&position| entries[position].key())
    }

    /// Shows `hint` the timers that came within `LOOKAHEAD` of the front when it last moved.
    #[inline(always)]
    pub fn upcoming(self, mut hint: impl FnMut(u32)) {
        let Some(entries) = self.segment.entries.get(self.head.first.get() as usize) else {
            return;
        };
        let mut show = |position: &U8| {
            hint(entries[usize::from(position.get()) % BLOCK_ENTRIES].timer.get());
        };
        let (order, cursor) = (&self.head.order, self.head.cursor.get() as usize);
        if cursor <= 1 {
            order[cursor..=LOOKAHEAD].iter().for_each(show);
        } else if let Some(position) = order.get(cursor + LOOKAHEAD - 1) {
            show(position);
        }
    }

    /// The first position of the order that is among `live`.
    #[inline(always)]
    fn first_in_order(self, live: u64) -> Option<usize> {
        for cursor in self.head.cursor.get() as usize..BLOCK_ENTRIES {
            let position = self.position_at(cursor);
            if live & 1 << position != 0 {
                self.head.cursor.set(cursor as u32);
                return Some(position);
            }
        }
        None
    }

    fn sort_first(self, entries: &[Entry; BLOCK_ENTRIES], occupied: u64) {
        if self.head.sorted.get() == 0 {
            // All at once: a prefetch that misses the TLB stalls, and so they stall side by side.
            self.prefetch_records(entries, occupied);
            self.prefetch_second_block();
        }
        let order = rank::ascending(entries, occupied);
        self.head.order.iter().zip(order).for_each(|(cell, position)| cell.set(position));
        self.head.cursor.set(0);
        self.head.sorted.set(occupied);
        (0..=LOOKAHEAD).for_each(|cursor| self.prefetch_record(entries, cursor));
    }

    /// Five entries take less than a cache line.
    fn prefetch_second_block(self) -> Option<()> {
        let id = self.neighbour(self.head.first.get()).ok()?? as usize;
        prefetch_for_write(self.segment.blocks.get(id)?);
        self.segment.entries.get(id)?.iter().step_by(5).for_each(prefetch);
        Some(())
    }
}
