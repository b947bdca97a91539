//! The earliest entry.
//!
//! The first block is sorted once, and its order consumed from the front. An entry that joins
//! the block later is compared with the head of that order, until too many have.

use super::{Skiplist, rank};
use crate::format::{BLOCK_ENTRIES, Block, Entry, NEVER};
use crate::sync::{Bits, U8, count_ones, in_order, prefetch, prefetch_for_write};
use crate::{Damage, Result};

/// Up to this many latecomers are cheaper to look through than the block is to sort again.
const MAX_UNSORTED: usize = 6;

/// Where a list's first block was when it was last looked up.
#[derive(Clone, Copy)]
pub struct FirstBlock<'a> {
    id: u32,
    block: &'a Block,
    entries: &'a [Entry; BLOCK_ENTRIES],
}

#[derive(Clone, Copy)]
pub struct Front<'a> {
    pub time: u64,
    pub timer: u32,
    first: FirstBlock<'a>,
    position: usize,
    /// The block's positions that are.
    occupied: u64,
}

impl Front<'_> {
    /// For [`Skiplist::remove`].
    #[inline]
    pub fn entry(self) -> u32 {
        self.first.id * BLOCK_ENTRIES as u32 + self.position as u32
    }
}

impl<'a> Skiplist<'a> {
    #[inline]
    pub fn front(self) -> Result<Option<Front<'a>>> {
        self.front_in(&mut None)
    }

    /// As [`Skiplist::front`], for a caller that comes again and again, and keeps `known` meanwhile.
    #[inline(always)]
    pub fn front_in(self, known: &mut Option<FirstBlock<'a>>) -> Result<Option<Front<'a>>> {
        if self.len() == 0 {
            return Ok(None);
        }
        let id = self.head.first.get();
        let first = match *known {
            Some(first) if first.id == id => first,
            _ => {
                *known.insert(FirstBlock { id, block: self.block(id)?, entries: self.entries(id)? })
            }
        };
        let occupied = first.block.occupied.get();
        let position = self.earliest_in(first.entries, occupied).ok_or(Damage::Block)?;
        let entry = &first.entries[position];
        Ok(Some(Front { time: entry.time(), timer: entry.timer.get(), first, position, occupied }))
    }

    /// Removes what [`Skiplist::front`] has just returned. Returns the next time, or `NEVER`.
    ///
    /// If damage hides the next time, it returns the old one, and the next look reports the damage.
    #[inline(always)]
    pub fn pop(self, Front { time, first, position, occupied, .. }: Front) -> Result<u64> {
        let (occupied, len) = (occupied & !(1 << position), self.len().wrapping_sub(1));
        first.block.occupied.store(occupied);
        in_order();
        self.head.len.set(len);
        self.head.cursor.add((self.head.sorted.get() >> position) as u32 & 1);
        if occupied == 0 || len < self.head.least_len.get() {
            self.tidy(first.id)?;
            return Ok(self.first_time().unwrap_or(time));
        }
        let Some(next) = self.earliest_in(first.entries, occupied) else { return Ok(time) };
        let next = &first.entries[next];
        self.record(next.timer.get()).into_iter().for_each(prefetch_for_write);
        Ok(next.time())
    }

    #[inline(never)]
    pub fn first_time(self) -> Result<u64> {
        Ok(self.front()?.map_or(NEVER, |front| front.time))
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

    #[inline]
    fn position_at(self, cursor: usize) -> usize {
        usize::from(self.head.order[cursor % BLOCK_ENTRIES].get()) % BLOCK_ENTRIES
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
        candidates.min_by_key(|&position| entries[position].time())
    }

    /// Shows `hint` the timers that came within `LOOKAHEAD` of the front when it last moved.
    #[inline(always)]
    pub fn upcoming(self, mut hint: impl FnMut(u32)) {
        const LOOKAHEAD: usize = 6;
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
            let record = |position: usize| self.record(entries[position].timer.get()).ok();
            Bits(occupied).filter_map(record).for_each(prefetch_for_write);
            self.prefetch_second_block();
        }
        let order = rank::ascending(entries, occupied);
        self.head.order.iter().zip(order).for_each(|(cell, position)| cell.set(position));
        self.head.cursor.set(0);
        self.head.sorted.set(occupied);
    }

    /// Five entries take less than a cache line.
    fn prefetch_second_block(self) -> Option<()> {
        let id = self.neighbour(self.head.first.get()).ok()?? as usize;
        prefetch_for_write(self.segment.blocks.get(id)?);
        self.segment.entries.get(id)?.iter().step_by(5).for_each(prefetch);
        Some(())
    }
}
