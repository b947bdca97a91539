//! Putting a skiplist right after its holder has died, by looking only at what its intent names.
//!
//! An entry moves in three writes: the new entry, the record's way back to it, and the bits of the
//! two blocks. So the record says which of two entries counts.

use super::{Skiplist, locate};
use crate::format::{BLOCK_ENTRIES, Intent};
use crate::sync::{Bits, in_order};
use crate::{Damage, Result};

impl Skiplist<'_> {
    /// Finishes moving entries, and takes out any entry of the timer that the intent names. `from`
    /// and `to` are what the intent had. What is done here is not written down, so the caller has
    /// marked the list as [relinking](Intent::RELINKING) meanwhile.
    pub fn repair(self, from: Option<u32>, to: Option<u32>) -> Result<()> {
        let (intent, mut thinned) = (self.intent(), [None; 2]);
        self.head.sorted.set(0);
        self.clear_bookmarks();
        for block in from.into_iter().chain(self.staging()) {
            self.finish_moves(block)?;
        }
        if let (Some(from), Some(to)) = (from, to) {
            self.finish_split(from, to)?;
        }
        if let Some(timer) = intent.timer() {
            let entries = [intent.entry.get(), self.record(timer)?.link.get()];
            thinned = entries.map(|entry| Some(self.drop_entry(entry, timer)));
            self.head.len.set(intent.len_without());
        }
        self.restore_density([from, to].into_iter().chain(thinned).flatten())
    }

    /// Drops the entries of block `id` that have been copied elsewhere, and makes the copies count.
    fn finish_moves(self, id: u32) -> Result<()> {
        let (block, entries) = (self.block(id)?, self.entries(id)?);
        self.prefetch_records(entries, block.occupied.get());
        for position in Bits(block.occupied.get()) {
            let timer = entries[position].timer.get();
            let (new_id, new_position) = locate(self.record(timer)?.link.get());
            if (new_id, new_position) != (id, position) && self.intent().timer() != Some(timer) {
                let new_block = self.block(new_id)?;
                new_block.occupied.set(new_block.occupied.get() | 1 << new_position);
                block.occupied.set(block.occupied.get() & !(1 << position));
            }
        }
        Ok(())
    }

    /// Moves the times that are past the start of block `to` out of block `from`, and so many of
    /// those at the start that each has half.
    fn finish_split(self, from: u32, to: u32) -> Result<()> {
        let node = self.node(self.parent(1, to)?.get())?;
        let start = node.times[node.position_of(to)?].get();
        let (occupied, entries) = (self.block(from)?.occupied.get(), self.entries(from)?);
        let having = |wanted: fn(&u64, &u64) -> bool| {
            Bits(occupied).filter(move |&position| wanted(&entries[position].time(), &start))
        };
        let arrived =
            self.block(to)?.occupied.get().count_ones() as usize + having(u64::gt).count();
        if arrived > BLOCK_ENTRIES {
            return Err(Damage::Block.into());
        }
        let ties =
            having(u64::eq).take((occupied.count_ones() as usize / 2).saturating_sub(arrived));
        self.transfer(
            from,
            having(u64::gt).chain(ties).fold(0, |bits, position| bits | 1 << position),
            to,
        )
    }

    /// Clears `entry` if it is this list's and names `timer`. Returns its block.
    fn drop_entry(self, entry: u32, timer: u32) -> u32 {
        let (id, position) = locate(entry);
        if let (Ok(block), Ok(entries)) = (self.block(id), self.entries(id))
            && entries[position].timer.get() == timer
        {
            block.occupied.set(block.occupied.get() & !(1 << position));
        }
        id
    }

    fn restore_density(self, touched: impl Iterator<Item = u32>) -> Result<()> {
        for id in touched {
            if self.block(id).is_ok() {
                self.tidy(id)?;
            }
        }
        self.tidy(self.head.last.get())?;
        self.tidy(self.head.first.get())?;
        self.flush_staging()
    }

    /// Runs `work`, in the middle of which a death leaves the list to be rebuilt.
    #[inline]
    pub(super) fn relinking<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.relinking_then(work, |_| (0, 0))
    }

    /// As [`Skiplist::relinking`], and then notes the blocks + 1 that entries are to move between.
    #[inline]
    pub(super) fn relinking_then<T>(
        self,
        work: impl FnOnce() -> Result<T>,
        moving: impl FnOnce(&T) -> (u32, u32),
    ) -> Result<T> {
        let intent = self.intent();
        if intent.from.get() == Intent::RELINKING {
            return work();
        }
        intent.from.store(Intent::RELINKING);
        in_order();
        let outcome = work();
        let (from, to) = outcome.as_ref().map_or((0, 0), moving);
        intent.to.store(to);
        intent.from.store(from);
        in_order();
        outcome
    }

    /// Notes that entries are moving out of block `from`, or that none are, unless a rebuild is due.
    #[inline]
    pub(super) fn note_moving(self, from: Option<u32>) {
        let intent = self.intent();
        if intent.from.get() != Intent::RELINKING {
            intent.from.store(from.map_or(0, |id| id + 1));
            intent.to.store(0);
            in_order();
        }
    }
}
