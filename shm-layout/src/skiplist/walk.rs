//! Going through a range of times over many holdings of the lock.
//!
//! Equal times may span any number of blocks, so a walk goes on from a block and not from a time.
//! Entries move to an earlier block only when their own dissolves. So if the next block is still
//! there, none has got behind the walk; and if it is not, the walk goes back to that block's first time.

use std::ops::RangeInclusive;

use super::Skiplist;
use crate::Result;
use crate::sync::Bits;

/// The block that a walk comes to next, and where its range starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stop {
    block: u32,
    start: u64,
}

impl Skiplist<'_> {
    /// Shows `visit` the timers that are filed under `times`, in no order and perhaps twice. After
    /// so many `blocks` it returns where to go on `from`, unless it is done.
    pub fn walk(
        self,
        times: RangeInclusive<u64>,
        from: Option<Stop>,
        blocks: usize,
        mut visit: impl FnMut(u32),
    ) -> Result<Option<Stop>> {
        if self.len() == 0 {
            return Ok(None);
        }
        let mut visit_block = |id| -> Result<()> {
            let (occupied, entries) = (self.block(id)?.occupied.get(), self.entries(id)?);
            let entries = Bits(occupied).map(|position| &entries[position]);
            entries.filter(|e| times.contains(&e.time())).for_each(|e| visit(e.timer.get()));
            Ok(())
        };
        // A poll may have staged a postponed timer since the last time.
        self.staging().map_or(Ok(()), &mut visit_block)?;
        let mut block = match from {
            Some(stop) if self.stop_at(stop.block) == Ok(stop) => stop.block,
            Some(stop) => self.first_block_for(stop.start)?,
            None => self.first_block_for(*times.start())?,
        };
        let mut next = None;
        for _ in 0..blocks.max(1) {
            next = self.stop_after(block)?.filter(|next| next.start <= *times.end());
            next.inspect(|next| self.prefetch_block(next.block));
            visit_block(block)?;
            let Some(next) = next else { break };
            block = next.block;
        }
        Ok(next)
    }

    fn first_block_for(self, time: u64) -> Result<u32> {
        time.checked_sub(1).map_or(Ok(self.head.first.get()), |before| self.find_block(before))
    }

    fn stop_at(self, block: u32) -> Result<Stop> {
        let node = self.node(self.parent(1, block)?.get())?;
        Ok(Stop { block, start: node.times[node.position_of(block)?].get() })
    }

    /// Climbs until there is a way to the right, and then keeps left.
    fn stop_after(self, block: u32) -> Result<Option<Stop>> {
        let mut child = block;
        for lane in 1..=self.height()? {
            let parent = self.parent(lane, child)?.get();
            let node = self.node(parent)?;
            let position = node.position_of(child)? + 1;
            if position < node.count() {
                let leftmost = |node, _| self.node(node).map(|node| node.children[0].get());
                let block = (1..lane).try_fold(node.children[position].get(), leftmost)?;
                return self.stop_at(block).map(Some);
            }
            child = parent;
        }
        Ok(None)
    }
}
