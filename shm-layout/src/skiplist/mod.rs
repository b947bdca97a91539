//! The blocked skiplist: one list's timers, ordered by time.
//!
//! ```text
//! lane 2            [ 0      | 900        ]                 a node has 16 times
//! lane 1    [ 0 | 210 | 540 ]  [ 900 | 1300 | 1720 ]
//! blocks     ▓▓░  ▓░▓   ░▓▓      ▓▓▓   ▓░░    ▓▓░           64 unsorted entries each
//!           first                             last
//! ```
//!
//! The lanes work as the upper levels of a B+ tree, whose leaves are the blocks. An entry's *time* is
//! when a poll must look at its timer: the deadline, or an earlier one that has been postponed.
//!
//! A block covers the times from its start to the next block's start, both included, so equal
//! times may span blocks. A record knows its entry, so removal clears a bit and searches nothing.
//! Only the first block is ever sorted (`front.rs`). Blocks split when full and dissolve into a
//! neighbour when sparse (`reshape.rs`), which `lanes.rs` follows. Large lists file their arms in
//! batches (`staging.rs`), but for those with a fixed timeout (`bookmarks.rs`).
//!
//! Memory is bounded by two rules: a block between the first and the last has at least
//! `MIN_ENTRIES`, and a list has at most `1 + len / MIN_ENTRIES` blocks.
//!
//! The caller holds the list's lock, and has named the timer that it adds or removes in the list's
//! intent. After a death, `repair.rs` goes by that. No index read from the segment is trusted.

mod bookmarks;
mod front;
mod lanes;
mod rank;
mod repair;
mod reshape;
mod staging;
mod verify;
mod walk;

pub use front::{FirstBlock, Front};
pub use verify::Flaw;
pub use walk::Stop;

use crate::format::{
    BLOCK_ENTRIES, Block, Entry, Head, Intent, List, ListId, MIN_ENTRIES, Record, Segment,
};
use crate::sync::{count_ones, in_order};
use crate::{Damage, Result};

/// Set in a record's way back to its entry, if that was put into a crowded block.
const CROWDED: u32 = 1 << 31;

/// Two words, so that it is passed in registers.
#[derive(Clone, Copy)]
pub struct Skiplist<'a> {
    segment: &'a Segment<'a>,
    head: &'a Head,
}

impl<'a> Skiplist<'a> {
    #[inline]
    pub fn new(segment: &'a Segment<'a>, list: ListId) -> Self {
        Self::of(segment, segment.list(list))
    }

    #[inline]
    pub fn of(segment: &'a Segment<'a>, list: &'a List) -> Self {
        Self { segment, head: &list.head }
    }

    #[inline]
    fn tag(self) -> u16 {
        self.head.tag.get()
    }

    #[inline]
    fn intent(self) -> &'a Intent {
        &self.segment.list(ListId::new(usize::from(self.tag()).wrapping_sub(1))).intent
    }

    /// The list that owns the block which a record names. It has the entry only if it [holds](Self::holds) it.
    pub fn owner(segment: &Segment, record: &Record) -> Option<ListId> {
        let block = segment.blocks.get(locate(record.link.load()).0 as usize)?;
        usize::from(block.owner.load()).checked_sub(1).map(ListId::new)
    }

    #[inline]
    pub fn len(self) -> u32 {
        self.head.len.get()
    }

    /// Whether [`Skiplist::start`] has given it a block.
    #[inline]
    pub fn is_started(self) -> bool {
        self.head.blocks.get() != 0
    }

    /// Files `timer` under `time`, which is below `NEVER`, and tells its record where.
    #[inline(always)]
    pub fn insert(self, time: u64, timer: u32) -> Result<()> {
        self.head.len.add(1);
        // "Now plus a fixed timeout" lands in the last block, with no search.
        let block = if time >= self.head.last_start.get() {
            self.head.last.get()
        } else if !self.is_large() {
            self.find_block(time)?
        } else if time < self.head.first_end.get() {
            self.head.first.get()
        } else if let Some(block) = self.bookmarked(time)? {
            block
        } else {
            self.staging_with_room()?
        };
        self.file(block, time, timer)
    }

    /// Removes the entry that a record names.
    #[inline(always)]
    pub fn remove(self, entry: u32) -> Result<()> {
        let (id, position) = locate(entry);
        let (block, bit) = (self.block(id)?, 1 << position);
        let occupied = block.occupied.get();
        if occupied & bit == 0 {
            return Err(Damage::Block.into());
        }
        block.occupied.store(occupied & !bit);
        in_order();
        self.head.len.sub(1);
        let sparse = count_ones(occupied) <= MIN_ENTRIES;
        if sparse || self.has_too_many_blocks() { self.tidy(id) } else { Ok(()) }
    }

    #[inline]
    fn has_too_many_blocks(self) -> bool {
        self.len() < self.head.least_len.get()
    }

    fn set_blocks(self, blocks: u32) {
        self.head.blocks.set(blocks);
        self.head.least_len.set(least_len(blocks));
    }

    /// Puts an entry into block `id`, whose range has `time`, splitting it if it is full.
    #[inline(always)]
    fn file(self, id: u32, time: u64, timer: u32) -> Result<()> {
        if self.place(id, time, timer)? { Ok(()) } else { self.split_and_file(id, time, timer) }
    }

    /// Puts an entry into block `id`. Returns false if it is full.
    #[inline(always)]
    fn place(self, id: u32, time: u64, timer: u32) -> Result<bool> {
        let block = self.block(id)?;
        let occupied = block.occupied.get();
        let position = occupied.trailing_ones() as usize;
        let Some(entry) = self.entries(id)?.get(position) else { return Ok(false) };
        entry.set(time, timer);
        self.record(timer)?.link.store(first_entry(id, block) + position as u32);
        block.occupied.store(occupied | 1 << position);
        if id == self.head.first.get() {
            self.head.sorted.set(self.head.sorted.get() & !(1 << position));
        }
        Ok(true)
    }

    /// One of this list's blocks.
    #[inline(always)]
    fn block(self, id: u32) -> Result<&'a Block> {
        let block = self.segment.blocks.get(id as usize);
        Ok(block.filter(|block| block.owner.get() == self.tag()).ok_or(Damage::Block)?)
    }

    #[inline(always)]
    fn entries(self, id: u32) -> Result<&'a [Entry; BLOCK_ENTRIES]> {
        Ok(self.segment.entries.get(id as usize).ok_or(Damage::Block)?)
    }

    #[inline(always)]
    fn record(self, timer: u32) -> Result<&'a Record> {
        Ok(self.segment.records.get(timer as usize).ok_or(Damage::Block)?)
    }
}

/// Whether a timer's entry lies among so many others that a poll could not move them all in time.
#[inline]
pub fn is_crowded(record: &Record) -> bool {
    record.link.get() & CROWDED != 0
}

/// How a record names position 0 of block `id`.
#[inline]
fn first_entry(id: u32, block: &Block) -> u32 {
    (id * BLOCK_ENTRIES as u32) | (u32::from(block.crowded.get()) << CROWDED.trailing_zeros())
}

/// The block and the position that a record names.
#[inline]
fn locate(entry: u32) -> (u32, usize) {
    ((entry & !CROWDED) / BLOCK_ENTRIES as u32, entry as usize % BLOCK_ENTRIES)
}

fn least_len(blocks: u32) -> u32 {
    blocks.saturating_sub(1).saturating_mul(MIN_ENTRIES as u32)
}
