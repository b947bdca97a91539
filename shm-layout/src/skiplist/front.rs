//! The earliest entry.
//!
//! The first block is sorted once, and its order consumed from the front. An entry that joins
//! the block later is compared with the head of that order, until too many have.

use super::{Skiplist, locate, rank};
use crate::format::{BLOCK_ENTRIES, Block, Entry, Head};
use crate::sync::{Bits, U8, count_ones, in_order, prefetch, prefetch_for_write};
use crate::{Damage, Result};

/// Up to this many latecomers are cheaper to look through than the block is to sort again.
const MAX_UNSORTED: usize = 6;

#[derive(Clone, Copy)]
pub struct Front {
    pub key: u64,
    pub timer: u32,
    /// For [`Skiplist::remove`].
    pub entry: u32,
}

/// A shortcut to the front entry, for as long as one block stays first.
#[derive(Clone, Copy)]
pub struct Drain<'a> {
    head: &'a Head,
    id: u32,
    block: &'a Block,
    entries: &'a [Entry; BLOCK_ENTRIES],
}

impl Drain<'_> {
    /// Offers the front entry to `take`, and removes it if that accepts.
    /// Nothing is offered that it would take sorting to find, or reshaping to remove.
    #[inline(always)]
    pub fn pop<T>(self, take: impl FnOnce(Front) -> Option<T>) -> Option<T> {
        let Self { head, id, block, entries } = self;
        let cursor = head.cursor.get();
        let position = usize::from(head.order.get(cursor as usize)?.get()) % BLOCK_ENTRIES;
        let (occupied, sorted, len) = (block.occupied.get(), head.sorted.get(), head.len.get());
        let rest = occupied ^ 1 << position;
        if head.first.get() != id || rest > occupied || rest == 0 || len <= head.least_len.get() {
            return None;
        }
        let (key, latecomers) = (entries[position].key(), occupied & !sorted);
        if latecomers != 0 && !precedes(entries, position, latecomers) {
            return None;
        }
        let (timer, entry) = (entries[position].timer.get(), id * BLOCK_ENTRIES as u32);
        let taken = take(Front { key, timer, entry: entry + position as u32 })?;
        block.occupied.set(rest);
        head.len.set(len - 1);
        head.cursor.set(cursor + 1);
        Some(taken)
    }
}

/// Whether the `latecomers` are few, and all come after the entry at `position`.
#[inline(never)]
fn precedes(entries: &[Entry; BLOCK_ENTRIES], position: usize, latecomers: u64) -> bool {
    let key = entries[position].key();
    count_ones(latecomers) <= MAX_UNSORTED && Bits(latecomers).all(|late| entries[late].key() > key)
}

impl<'a> Skiplist<'a> {
    #[inline(always)]
    pub fn front(self) -> Result<Option<Front>> {
        if self.len() == 0 {
            return Ok(None);
        }
        let id = self.head.first.get();
        let (occupied, entries) = (self.block(id)?.occupied.get(), self.entries(id)?);
        let position = match occupied & !self.head.sorted.get() {
            0 => self.first_in_order(occupied),
            latecomers => self.first_among(entries, occupied, latecomers)?,
        };
        let position = position.ok_or(Damage::Block)? % BLOCK_ENTRIES;
        Ok(Some(Front {
            key: entries[position].key(),
            timer: entries[position].timer.get(),
            entry: id * BLOCK_ENTRIES as u32 + position as u32,
        }))
    }

    /// Removes what [`Skiplist::front`] has just returned.
    #[inline(always)]
    pub fn pop(self, front: Front) -> Result<()> {
        let (id, position) = locate(front.entry);
        let block = self.segment.blocks.get(id as usize).ok_or(Damage::Block)?;
        let occupied = block.occupied.get() & !(1 << position);
        block.occupied.store(occupied);
        in_order();
        self.head.len.sub(1);
        self.head.cursor.add((self.head.sorted.get() >> position) as u32 & 1);
        if occupied == 0 || self.has_too_many_blocks() { self.tidy(id) } else { Ok(()) }
    }

    /// The first block as it is now, to be drained over several holdings of the lock.
    #[inline(always)]
    pub fn drain(self) -> Option<Drain<'a>> {
        let id = self.head.first.get();
        Some(Drain {
            head: self.head,
            id,
            block: self.block(id).ok()?,
            entries: self.entries(id).ok()?,
        })
    }

    #[inline(never)]
    fn first_among(
        self,
        entries: &[Entry; BLOCK_ENTRIES],
        occupied: u64,
        mut latecomers: u64,
    ) -> Result<Option<usize>> {
        if count_ones(latecomers) > MAX_UNSORTED {
            self.sort_first(entries, occupied)?;
            latecomers = 0;
        }
        let candidates =
            self.first_in_order(occupied & !latecomers).into_iter().chain(Bits(latecomers));
        Ok(candidates.min_by_key(|&position| entries[position].key()))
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

    /// If all of a new first block is due by `until`, starts fetching its records and the next block's
    /// entries, for a service core that is about to take them from another core's cache.
    #[inline(always)]
    pub fn prefetch_front_for_write(self, until: u64) {
        if self.head.sorted.get() == 0 && self.head.first_end.get() <= until {
            let _ = self.prefetch_first_block();
        }
    }

    #[inline(never)]
    fn prefetch_first_block(self) -> Result<()> {
        let id = self.head.first.get();
        let (occupied, entries) = (self.block(id)?.occupied.get(), self.entries(id)?);
        let records =
            Bits(occupied).filter_map(|position| self.record(entries[position].timer.get()).ok());
        records.for_each(prefetch_for_write);
        if let Some(next) = self.neighbour(id)? {
            self.segment.blocks.get(next as usize).into_iter().for_each(prefetch_for_write);
            self.entries(next)?.iter().step_by(5).for_each(prefetch);
        }
        Ok(())
    }

    /// The first position of the order that is among `live`.
    #[inline(always)]
    fn first_in_order(self, live: u64) -> Option<usize> {
        for cursor in self.head.cursor.get() as usize..BLOCK_ENTRIES {
            let position = usize::from(self.head.order[cursor].get()) % BLOCK_ENTRIES;
            if live & 1 << position != 0 {
                self.head.cursor.set(cursor as u32);
                return Some(position);
            }
        }
        None
    }

    fn sort_first(self, entries: &[Entry; BLOCK_ENTRIES], occupied: u64) -> Result<()> {
        if self.head.sorted.get() == 0 && self.is_large() {
            // All at once: a prefetch that misses the TLB stalls, and so they stall side by side.
            self.prefetch_records(entries, occupied);
            self.neighbour(self.head.first.get())?
                .into_iter()
                .for_each(|next| self.prefetch_block(next));
        }
        let order = rank::ascending(entries, occupied);
        self.head.order.iter().zip(order).for_each(|(cell, position)| cell.set(position));
        self.head.cursor.set(0);
        self.head.sorted.set(occupied);
        Ok(())
    }
}
