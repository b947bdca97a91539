//! The express lanes, which lead from a time to its block.
//!
//! A node is promoted to the lane above when it splits, not by a coin toss, so every path has
//! the same length. A node's first time is where its own range starts. Since equal times may span
//! blocks, no search could find a given block: each block and node names its parent instead.

use super::Skiplist;
use super::reshape::give_back;
use crate::format::{FANOUT, MAX_HEIGHT, MIN_CHILDREN, NEVER, Node};
use crate::sync::{U32, U64, prefetch};
use crate::{Damage, Result};

impl Node {
    pub(crate) fn count(&self) -> usize {
        (self.len.get() as usize).clamp(1, FANOUT)
    }

    fn pair(&self, position: usize) -> (u64, u32) {
        (self.times[position].get(), self.children[position].get())
    }

    fn set_pair(&self, position: usize, (time, child): (u64, u32)) {
        self.times[position].set(time);
        self.children[position].set(child);
    }

    /// The last child that starts at or before `time`: which quarter, then which of its four,
    /// without a branch.
    #[inline(always)]
    fn position_for(&self, time: u64) -> usize {
        let reached = |i: usize| usize::from(self.times[i % FANOUT].get() <= time);
        let quarter = 4 * (reached(4) + reached(8) + reached(12));
        (quarter + reached(quarter + 1) + reached(quarter + 2) + reached(quarter + 3)) % FANOUT
    }

    pub(crate) fn position_of(&self, child: u32) -> Result<usize> {
        let position = self.children[..self.count()].iter().position(|c| c.get() == child);
        Ok(position.ok_or(Damage::Lanes)?)
    }

    fn truncate(&self, len: usize) {
        self.times[len..].iter().for_each(|time| time.set(NEVER));
        self.len.set(len as u32);
    }

    fn remove(&self, position: usize) {
        let len = self.count();
        (position + 1..len).for_each(|i| self.set_pair(i - 1, self.pair(i)));
        self.truncate(len - 1);
    }
}

impl<'a> Skiplist<'a> {
    #[inline(always)]
    pub(super) fn height(self) -> Result<u32> {
        let height = self.head.height.get();
        if (1..=MAX_HEIGHT).contains(&height) { Ok(height) } else { Err(Damage::Lanes.into()) }
    }

    #[inline(always)]
    pub(super) fn find_block(self, time: u64) -> Result<u32> {
        let mut child = self.head.root.get();
        for _ in 0..self.height()? {
            child = self.child_for(child, time)?;
        }
        Ok(child)
    }

    /// The block for `time`, and where its range starts and ends.
    pub(super) fn find_range(self, time: u64) -> Result<(u32, u64, u64)> {
        (0..self.height()?).try_fold((self.head.root.get(), 0, NEVER), |(node, _, end), _| {
            let node = self.node(node)?;
            let position = node.position_for(time);
            let next = node.times.get(position + 1).map_or(NEVER, U64::get);
            let (start, child) = node.pair(position);
            Ok((child, start, next.min(end)))
        })
    }

    /// The block that a search ends in is checked, so nodes need not be.
    #[inline(always)]
    pub(super) fn child_for(self, node: u32, time: u64) -> Result<u32> {
        let node = self.segment.nodes.get(node as usize).ok_or(Damage::Lanes)?;
        Ok(node.children[node.position_for(time)].get())
    }

    /// Fetches what a search will read of `child`, which hangs from a node of `lane`.
    #[inline(always)]
    pub(super) fn prefetch_child(self, lane: u32, child: u32) {
        if lane == 1 {
            self.segment.blocks.get(child as usize).into_iter().for_each(prefetch);
        } else if let Some(node) = self.segment.nodes.get(child as usize) {
            prefetch(&node.times[0]);
            prefetch(&node.times[FANOUT / 2]);
            prefetch(&node.children);
        }
    }

    /// One of this list's nodes.
    pub(super) fn node(self, id: u32) -> Result<&'a Node> {
        let node = self.segment.nodes.get(id as usize);
        Ok(node.filter(|node| node.owner.get() == self.tag()).ok_or(Damage::Lanes)?)
    }

    /// Where `child`, which hangs from a node of `lane`, names that node.
    pub(super) fn parent(self, lane: u32, child: u32) -> Result<&'a U32> {
        Ok(if lane == 1 { &self.block(child)?.parent } else { &self.node(child)?.parent })
    }

    fn new_node(self) -> Result<u32> {
        let nodes = self.segment.nodes;
        let id = self.acquire(&self.segment.free_nodes, |id| Some(&nodes.get(id)?.owner))?;
        self.node(id)?.truncate(0);
        Ok(id)
    }

    fn free_node(self, id: u32) -> Result<()> {
        give_back(&self.segment.free_nodes, id, &self.node(id)?.owner);
        Ok(())
    }

    pub(super) fn start_lanes(self, block: u32) -> Result<()> {
        self.raise_root(1, block)
    }

    fn raise_root(self, lane: u32, only_child: u32) -> Result<()> {
        let root = self.new_node()?;
        self.adopt(lane, root, 0, (0, only_child))?;
        self.head.root.set(root);
        self.head.height.set(lane);
        Ok(())
    }

    /// Notes the first and last blocks, and their ranges, in the head.
    pub(super) fn find_ends(self) -> Result<()> {
        let (mut first, mut last) = (self.head.root.get(), self.head.root.get());
        let (mut first_end, mut last_start) = (NEVER, 0);
        for _ in 0..self.height()? {
            let (left, right) = (self.node(first)?, self.node(last)?);
            (first_end, first) = (left.times[1].get(), left.children[0].get());
            (last_start, last) = right.pair(right.count() - 1);
        }
        if first != self.head.first.get() {
            self.head.sorted.set(0);
        }
        self.head.first.set(first);
        self.head.first_end.set(first_end);
        self.head.last.set(last);
        self.head.last_start.set(last_start);
        Ok(())
    }

    /// The block that would inherit `block`'s range: its left sibling, or failing that its right.
    pub(super) fn neighbour(self, block: u32) -> Result<Option<u32>> {
        let node = self.node(self.parent(1, block)?.get())?;
        let position = node.position_of(block)?.checked_sub(1).unwrap_or(1);
        Ok((position < node.count()).then(|| node.children[position].get()))
    }

    /// Puts `pair` at `position` of node `id` in `lane`, which has room.
    fn adopt(self, lane: u32, id: u32, position: usize, pair: (u64, u32)) -> Result<()> {
        let node = self.node(id)?;
        let len = node.len.get() as usize;
        if len >= FANOUT || position > len {
            return Err(Damage::Lanes.into());
        }
        (position..len).rev().for_each(|i| node.set_pair(i + 1, node.pair(i)));
        node.set_pair(position, pair);
        node.len.add(1);
        self.parent(lane, pair.1)?.set(id);
        Ok(())
    }

    /// Moves the children of `from`, from `start` on, to the end of node `to`.
    fn append(self, lane: u32, from: &Node, start: usize, to: u32) -> Result<()> {
        for position in start..from.count() {
            self.adopt(lane, to, self.node(to)?.len.get() as usize, from.pair(position))?;
        }
        from.truncate(start);
        Ok(())
    }

    /// Hangs block `new`, whose range begins at `start`, just after block `left`.
    pub(super) fn link_block(self, mut left: u32, start: u64, new: u32) -> Result<()> {
        const HALF: usize = FANOUT / 2;
        let mut pair = (start, new);
        for lane in 1..=MAX_HEIGHT {
            if lane > self.height()? {
                self.raise_root(lane, left)?;
            }
            let id = self.parent(lane, left)?.get();
            let node = self.node(id)?;
            let position = node.position_of(left)? + 1;
            if node.count() < FANOUT {
                return self.adopt(lane, id, position, pair);
            }
            let upper = self.new_node()?;
            self.append(lane, node, HALF, upper)?;
            if position > HALF {
                self.adopt(lane, upper, position - HALF, pair)?;
            } else {
                self.adopt(lane, id, position, pair)?;
            }
            (left, pair) = (id, (self.node(upper)?.times[0].get(), upper));
        }
        Err(Damage::Lanes.into())
    }

    /// Takes `block` out of the lanes. Its range goes to its [`neighbour`](Self::neighbour).
    pub(super) fn unlink_block(self, block: u32) -> Result<()> {
        let height = self.height()?;
        let mut child = block;
        for lane in 1..=height {
            let id = self.parent(lane, child)?.get();
            let node = self.node(id)?;
            if node.count() == 1 {
                break;
            }
            let start = node.times[0].get();
            node.remove(node.position_of(child)?);
            node.times[0].set(start);
            if lane > 1 {
                self.free_node(child)?;
            }
            if lane == height {
                return self.lower_root(height);
            }
            if node.count() >= MIN_CHILDREN {
                return Ok(());
            }
            match self.refill(lane, id)? {
                Some(emptied) => child = emptied,
                None => return Ok(()),
            }
        }
        Err(Damage::Lanes.into())
    }

    /// Mends a node that is one child short: merges it with a sibling and returns the emptied one
    /// of the two, or, if they are too many for one node, borrows a child.
    fn refill(self, lane: u32, id: u32) -> Result<Option<u32>> {
        let parent = self.node(self.node(id)?.parent.get())?;
        let border = parent.position_of(id)?.max(1);
        let (left_id, right_id) = (parent.pair(border - 1).1, parent.pair(border).1);
        let (left, right) = (self.node(left_id)?, self.node(right_id)?);
        if left.count() + right.count() <= FANOUT {
            self.append(lane, right, 0, left_id)?;
            return Ok(Some(right_id));
        }
        if id == left_id {
            self.adopt(lane, left_id, left.count(), right.pair(0))?;
            right.remove(0);
        } else {
            self.adopt(lane, right_id, 0, left.pair(left.count() - 1))?;
            left.remove(left.count() - 1);
        }
        parent.times[border].set(right.times[0].get());
        Ok(None)
    }

    fn lower_root(self, height: u32) -> Result<()> {
        let id = self.head.root.get();
        let root = self.node(id)?;
        if height > 1 && root.count() == 1 {
            self.head.root.set(root.children[0].get());
            self.head.height.set(height - 1);
            self.free_node(id)?;
        }
        Ok(())
    }
}
