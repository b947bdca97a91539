//! Every invariant of one skiplist.

use std::collections::HashSet;

use super::{Skiplist, least_len, locate};
use crate::format::{BLOCK_ENTRIES, FANOUT, Flags, ListId, MIN_CHILDREN, MIN_ENTRIES, NEVER};
use crate::sync::Bits;
use crate::{Fault, Result};

/// A broken invariant, in words.
pub struct Flaw(pub &'static str);

impl From<Fault> for Flaw {
    fn from(_: Fault) -> Self {
        Self("it links to a block, node or record that is not its own")
    }
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(Flaw(otherwise)) }
}

/// A node or block, and the times that it may hold.
#[derive(Clone, Copy)]
struct Span {
    id: u32,
    start: u64,
    end: u64,
}

impl Skiplist<'_> {
    /// Checks the lanes, the blocks and the head, and that no time is before `earliest`.
    pub fn verify(self, list: ListId, earliest: u64) -> Result<(), Flaw> {
        if !self.is_started() {
            return require(self.len() == 0, "it counts timers but has no block");
        }
        require(self.tag() == list.tag(), "it goes by another list's tag")?;
        let head = self.head;
        let blocks = self.verify_lanes()?;
        let (first, last) = (blocks[0], blocks[blocks.len() - 1]);
        let ends = (head.first.get(), head.first_end.get(), head.last.get(), head.last_start.get());
        require(ends == (first.id, first.end, last.id, last.start), "its ends are noted wrongly")?;
        let (counts, count) = ((head.blocks.get(), head.least_len.get()), blocks.len() as u32);
        require(counts == (count, least_len(count)), "its count of blocks is wrong")?;
        require(!self.has_too_many_blocks(), "it has too many blocks for its timers")?;

        let mut total = 0;
        for &block in &blocks {
            let len = self.verify_block(block, earliest)?;
            let least = match block.id {
                _ if blocks.len() == 1 => 0,
                id if id == first.id || id == last.id => 1,
                _ => MIN_ENTRIES,
            };
            require(len >= least, "a block is too sparse")?;
            total += len;
        }
        if let Some(id) = self.staging() {
            total += self.verify_block(Span { id, start: first.end, end: NEVER }, earliest)?;
        }
        require(total == self.len() as usize, "its count of timers is wrong")?;
        self.verify_bookmarks(&blocks)?;
        self.verify_order()
    }

    fn verify_bookmarks(self, blocks: &[Span]) -> Result<(), Flaw> {
        for bookmark in self.head.bookmarks.iter() {
            let Some(id) = bookmark.block() else { continue };
            let start = bookmark.start.get();
            let end = start.saturating_add(bookmark.width());
            let covers = |block: &Span| block.id == id && block.start <= start && end <= block.end;
            require(blocks.iter().any(covers), "a bookmark is on the wrong block")?;
        }
        Ok(())
    }

    /// Returns the blocks in order.
    fn verify_lanes(self) -> Result<Vec<Span>, Flaw> {
        let height = self.height()?;
        let mut spans = vec![Span { id: self.head.root.get(), start: 0, end: NEVER }];
        for lane in (1..=height).rev() {
            let (mut below, mut seen) = (Vec::new(), HashSet::new());
            for span in spans {
                let node = self.node(span.id)?;
                let len = node.len.get() as usize;
                let least = if lane < height { MIN_CHILDREN } else { height.min(2) as usize };
                require((least..=FANOUT).contains(&len), "a node has too few or many children")?;
                let times = node.times.each_ref().map(|time| time.get());
                let in_range = times[0] == span.start && times[len - 1] <= span.end;
                let padded = times[len..].iter().all(|&time| time == NEVER);
                require(
                    times.is_sorted() && in_range && padded,
                    "a node's times are out of order",
                )?;
                for position in 0..len {
                    let id = node.children[position].get();
                    require(self.parent(lane, id)?.get() == span.id, "a child disowns its node")?;
                    require(seen.insert(id), "a child is linked twice")?;
                    let end = if position + 1 < len { times[position + 1] } else { span.end };
                    below.push(Span { id, start: times[position], end });
                }
            }
            spans = below;
        }
        Ok(spans)
    }

    /// Returns how many entries the block has.
    fn verify_block(self, block: Span, earliest: u64) -> Result<usize, Flaw> {
        let (occupied, entries) = (self.block(block.id)?.occupied.get(), self.entries(block.id)?);
        self.prefetch_records(entries, occupied);
        for position in Bits(occupied) {
            let (time, timer) = (entries[position].time(), entries[position].timer.get());
            require((block.start..=block.end).contains(&time), "a time is in the wrong block")?;
            require(time >= earliest, "a time is before the published earliest")?;
            let record = self.record(timer)?;
            let state = record.state();
            let is_ours = state.needs_entry() && state.list().tag() == self.tag();
            let belongs = state.has(Flags::FILED) && (is_ours || !state.is_in_place());
            let named = locate(record.link.get()) == (block.id, position);
            require(belongs && named, "an entry's timer is elsewhere")?;
        }
        Ok(occupied.count_ones() as usize)
    }

    fn verify_order(self) -> Result<(), Flaw> {
        let first = self.head.first.get();
        let mut live = self.block(first)?.occupied.get() & self.head.sorted.get();
        let mut previous = 0;
        for position in self.head.order.iter().skip(self.head.cursor.get() as usize) {
            let position = usize::from(position.get()) % BLOCK_ENTRIES;
            if live & 1 << position != 0 {
                let time = self.entries(first)?[position].time();
                require(time >= previous, "its first block is sorted wrongly")?;
                (previous, live) = (time, live & !(1 << position));
            }
        }
        require(live == 0, "its first block's order lacks an entry")
    }

    /// Whether the entry that record `timer` names is in use, and is its own.
    pub fn holds(self, timer: u32) -> bool {
        let holds = || -> Result<bool> {
            let (id, position) = locate(self.record(timer)?.link.get());
            let in_use = self.block(id)?.occupied.get() & 1 << position != 0;
            Ok(in_use && self.entries(id)?[position].timer.get() == timer)
        };
        self.is_started() && holds() == Ok(true)
    }

    /// Whether a block that names this list as its owner is linked into it.
    pub fn links_block(self, id: u32) -> bool {
        self.is_started() && (self.is_staging(id) || self.hangs(1, id).is_ok())
    }

    /// Whether a node that names this list as its owner is linked into it.
    pub fn links_node(self, id: u32) -> bool {
        self.is_started() && (id == self.head.root.get() || self.hangs(2, id).is_ok())
    }

    fn hangs(self, lane: u32, child: u32) -> Result<usize> {
        self.node(self.parent(lane, child)?.get())?.position_of(child)
    }
}
