//! Blocks coming and going: starting a list, splitting, dissolving.

use std::cell::Cell;

use super::{Skiplist, first_entry, rank};
use crate::format::{BLOCK_ENTRIES, Entry, FreeMap, ListId, MIN_ENTRIES};
use crate::sync::{Bits, U16, count_ones, prefetch_in_bulk};
use crate::{Damage, Result};

/// A full block whose times span less than this is crowded. In nanoseconds that is 128 for each
/// entry, about twice what a poll takes to move one.
const CROWDED_SPAN: u64 = 128 * BLOCK_ENTRIES as u64;

/// Two busy lists whose headers shared a cache line would take it from each other at every arm.
const HEADERS_PER_LINE: usize = 4;
const MOST_PASSED_OVER: usize = 64;

impl Skiplist<'_> {
    /// Gives an unused list its first block, which it keeps from then on.
    #[cold]
    pub fn start(self, list: ListId) -> Result<()> {
        self.head.tag.set(list.tag());
        self.relinking(|| {
            self.start_lanes(self.new_block()?)?;
            self.intent().clear();
            self.head.len.set(0);
            self.head.staging.set(0);
            self.head.sorted.set(0);
            self.clear_bookmarks();
            self.set_blocks(1);
            self.find_ends()
        })
    }

    /// Gives back every block and node that names this list as its owner, linked or not.
    #[cold]
    pub fn clear(self, list: ListId) {
        self.head.tag.set(list.tag());
        self.set_blocks(0);
        self.head.len.set(0);
        for (id, block) in (0..).zip(self.segment.blocks) {
            if block.owner.get() == self.tag() {
                give_back(&self.segment.free_blocks, id, &block.owner);
            }
        }
        for (id, node) in (0..).zip(self.segment.nodes) {
            if node.owner.get() == self.tag() {
                give_back(&self.segment.free_nodes, id, &node.owner);
            }
        }
    }

    pub(super) fn new_block(self) -> Result<u32> {
        let blocks = self.segment.blocks;
        let apart = self.acquire_block_apart();
        let any = || self.acquire(&self.segment.free_blocks, |id| Some(&blocks.get(id)?.owner));
        let id = apart.map_or_else(any, Ok)?;
        let block = self.block(id)?;
        block.occupied.set(0);
        block.crowded.set(0);
        Ok(id)
    }

    /// Wins a block whose header shares its cache line with no other list's, if one is near.
    fn acquire_block_apart(self) -> Option<u32> {
        let (blocks, passed_over) = (self.segment.blocks, Cell::new(0));
        let is_foreign =
            |id| blocks.get(id).is_some_and(|block| ![0, self.tag()].contains(&block.owner.get()));
        let owner = |id: usize| {
            let mut line =
                id - id % HEADERS_PER_LINE..(id / HEADERS_PER_LINE + 1) * HEADERS_PER_LINE;
            let pass_over = passed_over.get() < MOST_PASSED_OVER && line.any(is_foreign);
            passed_over.set(passed_over.get() + usize::from(pass_over));
            blocks.get(id).filter(|_| !pass_over).map(|block| &block.owner)
        };
        self.acquire(&self.segment.free_blocks, owner).ok()
    }

    pub(super) fn free_block(self, id: u32) -> Result<()> {
        give_back(&self.segment.free_blocks, id, &self.block(id)?.owner);
        Ok(())
    }

    /// Wins a block or a node. The pools are sized for the worst case, so only damage empties one.
    pub(super) fn acquire<'o>(
        self,
        map: &FreeMap,
        owner: impl Fn(usize) -> Option<&'o U16>,
    ) -> Result<u32> {
        let won = map.take(|id| owner(id).is_some_and(|o| o.get() == 0 && o.cas(0, self.tag())));
        Ok(won.ok_or(Damage::Pool)? as u32)
    }

    #[inline(never)]
    pub(super) fn split_and_file(self, id: u32, time: u64, timer: u32) -> Result<()> {
        let entries = self.entries(id)?;
        let in_order =
            id == self.head.last.get() && entries.iter().all(|entry| entry.time() <= time);
        // Times that arrive in order leave full blocks behind them, and move nothing.
        let (start, upper) = if in_order {
            (time, self.relinking(|| self.add_after(id, time))?)
        } else {
            self.split(id)?
        };
        let placed = self.place(if time >= start { upper } else { id }, time, timer)?;
        if placed { Ok(()) } else { Err(Damage::Block.into()) }
    }

    /// Moves the upper half of block `id` to a new block. Returns that block's start and id.
    fn split(self, id: u32) -> Result<(u64, u32)> {
        let (occupied, entries) = (self.block(id)?.occupied.get(), self.entries(id)?);
        let (start, upper_half) = rank::halve(entries, occupied);
        self.prefetch_records(entries, upper_half);
        let upper =
            self.relinking_then(|| self.add_after(id, start), |upper| (id + 1, upper + 1))?;
        self.transfer(id, upper_half, upper)?;
        self.note_moving(None);
        Ok((start, upper))
    }

    fn add_after(self, id: u32, start: u64) -> Result<u32> {
        let new = self.new_block()?;
        // A poll moves all the entries of a small list within a millisecond.
        let crowded = self.is_large() && is_narrow(self.entries(id)?, start);
        self.block(id)?.crowded.set(crowded.into());
        self.block(new)?.crowded.set(crowded.into());
        self.unbookmark(id);
        self.link_block(id, start, new)?;
        self.set_blocks(self.head.blocks.get().wrapping_add(1));
        self.find_ends()?;
        Ok(new)
    }

    /// Restores the two rules of density after a removal from block `id`.
    #[inline(never)]
    pub(super) fn tidy(self, id: u32) -> Result<()> {
        let (first, last) = (self.head.first.get(), self.head.last.get());
        if first == last {
            return Ok(());
        }
        let len = count_ones(self.block(id)?.occupied.get());
        let least = if id == first || id == last { 1 } else { MIN_ENTRIES };
        if len < least && !self.is_staging(id) {
            self.dissolve(id)?;
        }
        // With the blocks between them dense enough, only the two ends can be to blame.
        if self.has_too_many_blocks() { self.dissolve(self.head.first.get()) } else { Ok(()) }
    }

    /// Hands block `id`'s entries and range to its neighbour.
    #[inline(never)]
    fn dissolve(self, id: u32) -> Result<()> {
        let occupied = self.block(id)?.occupied.get();
        if occupied != 0 {
            self.prefetch_block(id);
            let neighbour = self.neighbour_with_room(id, count_ones(occupied))?;
            self.prefetch_block(neighbour);
            self.prefetch_records(self.entries(id)?, occupied);
            self.note_moving(Some(id));
            self.transfer(id, occupied, neighbour)?;
        }
        let first_end = self.head.first_end.get();
        self.relinking(|| {
            self.unbookmark(id);
            self.unlink_block(id)?;
            self.set_blocks(self.head.blocks.get().wrapping_sub(1));
            self.find_ends()?;
            self.free_block(id)
        })?;
        // The first block must have the earliest time, and its range may now cover staged ones.
        if self.head.first_end.get() > first_end || !self.is_large() {
            self.flush_staging()?;
        }
        Ok(())
    }

    fn neighbour_with_room(self, id: u32, room: usize) -> Result<u32> {
        // Splitting one neighbour can split the node above, and so make the other the neighbour.
        for _ in 0..3 {
            let neighbour = self.neighbour(id)?.ok_or(Damage::Lanes)?;
            if count_ones(!self.block(neighbour)?.occupied.get()) >= room {
                return Ok(neighbour);
            }
            self.split(neighbour)?;
        }
        Err(Damage::Block.into())
    }

    /// Moves the entries at `positions` of block `from` to block `to`, which has room.
    pub(super) fn transfer(self, from: u32, positions: u64, to: u32) -> Result<()> {
        let (source, target) = (self.block(from)?, self.block(to)?);
        let (old, new) = (self.entries(from)?, self.entries(to)?);
        let vacant = !target.occupied.get();
        let (mut places, records) = (Bits(vacant), self.segment.records);
        let first_entry = first_entry(to, target);
        for (position, place) in Bits(positions).zip(&mut places) {
            let record = records.get(new[place].copy_from(&old[position]) as usize);
            record.ok_or(Damage::Block)?.link.store(first_entry + place as u32);
        }
        let filled = vacant & !places.0;
        target.occupied.store(!vacant | filled);
        source.occupied.store(source.occupied.get() & !positions);
        if to == self.head.first.get() {
            self.head.sorted.set(self.head.sorted.get() & !filled);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn prefetch_records(self, entries: &[Entry; BLOCK_ENTRIES], positions: u64) {
        let record =
            |position: usize| self.segment.records.get(entries[position].timer.get() as usize);
        if self.is_large() {
            Bits(positions).filter_map(record).for_each(prefetch_in_bulk);
        }
    }

    /// Five entries take less than a cache line.
    #[inline]
    pub(super) fn prefetch_block(self, block: u32) {
        if self.is_large()
            && let Ok(entries) = self.entries(block)
        {
            self.prefetch_child(1, block);
            (0..BLOCK_ENTRIES.div_ceil(5)).for_each(|fifth| prefetch_in_bulk(&entries[5 * fifth]));
        }
    }
}

/// Whether a sample of the times of a block that is about to split all lie close to `time`. A block
/// that is only nearly full has old times among them, which errs towards "no".
fn is_narrow(entries: &[Entry; BLOCK_ENTRIES], time: u64) -> bool {
    entries.iter().step_by(8).all(|entry| entry.time().abs_diff(time) < CROWDED_SPAN)
}

/// Commits at the store. A death before it leaves the item to its list, whose repair frees it.
pub(super) fn give_back(map: &FreeMap, id: u32, owner: &U16) {
    map.unmark(id as usize);
    owner.store(0);
}
