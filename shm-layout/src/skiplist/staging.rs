//! Filing arms in batches.
//!
//! In a large list each search and each target block misses the cache. Arms therefore wait in a
//! staging block, which is under no lane, and are searched for side by side so that their misses
//! overlap. No staged time is in the first block's range, so the front needs no look in here.

use super::Skiplist;
use crate::Result;
use crate::format::BLOCK_ENTRIES;
use crate::sync::{Bits, in_order, prefetch_in_bulk};

/// Three lanes mean at least 98 blocks, and typically 8,000 timers.
const LARGE_HEIGHT: u32 = 3;
/// One arm pays for filing the whole batch. A longer one would overlap no more misses.
const BATCH: u32 = 16;

impl Skiplist<'_> {
    #[inline]
    pub(super) fn is_large(self) -> bool {
        self.head.height.get() >= LARGE_HEIGHT
    }

    #[inline]
    pub(super) fn staging(self) -> Option<u32> {
        self.head.staging.get().checked_sub(1)
    }

    #[inline]
    pub(super) fn is_staging(self, block: u32) -> bool {
        self.staging() == Some(block)
    }

    #[inline(always)]
    pub(super) fn staging_with_room(self) -> Result<u32> {
        match self.staging() {
            Some(staging) if self.block(staging)?.occupied.get().trailing_ones() < BATCH => {
                Ok(staging)
            }
            _ => self.empty_staging(),
        }
    }

    #[inline(never)]
    fn empty_staging(self) -> Result<u32> {
        self.flush_staging()?;
        let add = || self.new_block().inspect(|staging| self.head.staging.set(staging + 1));
        self.staging().map_or_else(|| self.relinking(add), Ok)
    }

    /// Files every staged entry, and gives the block back if the list no longer needs one.
    pub(super) fn flush_staging(self) -> Result<()> {
        let Some(staging) = self.staging() else { return Ok(()) };
        let (block, entries) = (self.block(staging)?, self.entries(staging)?);
        let staged = block.occupied.get();
        if staged != 0 {
            let mut batch = [(0, 0); BLOCK_ENTRIES];
            for (item, position) in batch.iter_mut().zip(Bits(staged)) {
                *item = (entries[position].time(), entries[position].timer.get());
            }
            self.file_batch(&batch[..staged.count_ones() as usize])?;
            // Only now, so that a repair finds every entry that has not been filed yet.
            block.occupied.store(0);
            in_order();
        }
        if !self.is_large() {
            self.relinking(|| {
                self.head.staging.set(0);
                self.free_block(staging)
            })?;
        }
        Ok(())
    }

    fn file_batch(self, batch: &[(u64, u32)]) -> Result<()> {
        let mut targets = [self.head.root.get(); BLOCK_ENTRIES];
        let targets = &mut targets[..batch.len()];
        for lane in (1..=self.height()?).rev() {
            for (target, &(time, _)) in targets.iter_mut().zip(batch) {
                *target = self.child_for(*target, time)?;
                self.prefetch_child(lane, *target);
            }
        }
        for &target in &*targets {
            let vacant = self.block(target)?.occupied.get().trailing_ones() as usize;
            match self.entries(target)?.get(vacant) {
                Some(entry) => prefetch_in_bulk(entry),
                None => self.prefetch_block(target),
            }
        }
        // A split would move the ranges from under the other targets, so full blocks come last.
        let mut overflow = 0_u64;
        for (i, (&target, &(time, timer))) in targets.iter().zip(batch).enumerate() {
            overflow |= u64::from(!self.place(target, time, timer)?) << i;
        }
        for (time, timer) in Bits(overflow).map(|i| batch[i]) {
            self.file(self.find_block(time)?, time, timer)?;
        }
        batch.last().map_or(Ok(()), |&(time, _)| self.bookmark_crowd(time, targets))
    }
}
