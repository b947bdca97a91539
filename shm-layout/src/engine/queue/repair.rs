//! Putting a queue right after a death at one end, and checking and rebuilding a damaged one.
//!
//! Each end is repaired under its own lock alone, so a pause at the other holds up no repair.

use super::Queues;
use crate::engine::peer::{Guard, Patience};
use std::collections::{HashMap, HashSet};

use super::compact::posts;
use super::{Head, Tail};
use crate::format::*;
use crate::{Damage, Fault, Host, Result};

/// Both of a queue's locks.
pub(in crate::engine) struct Ends<'a> {
    head: Head<'a>,
    tail: Guard<'a>,
}

impl<'a, H: Host> Queues<'_, 'a, H> {
    /// Publishes what the dead holder of the tail had committed. The caller holds the lock.
    pub(super) fn repair_tail(&self, callback: CallbackId) -> Result<()> {
        let end = &self.queue(callback).tail;
        let mut cursor = end.cursor();
        let last = cursor.place.block();
        for id in self.blocks_owned_as(callback.tag() | QueueBlock::JOINING) {
            if id == last {
                self.0.segment.queue_blocks[id as usize].owner.store(callback.tag());
            } else {
                self.release_queue_block(id);
            }
        }
        let unpublished =
            posts(last, self.queue_block(callback, last)?).skip(cursor.place.position());
        for (place, post) in unpublished {
            if self.live(callback, Post(post.get())).is_some() {
                cursor = Cursor { place: place.next(), count: cursor.count.wrapping_add(1) };
            }
        }
        end.set_cursor(cursor);
        self.notify(callback);
        Ok(())
    }

    /// Frees any block that was unlinked but not released. The caller holds the lock.
    pub(super) fn repair_head(&self, callback: CallbackId) -> Result<()> {
        let queue = self.queue(callback);
        queue.compacting.set(0);
        // Listed before the walk, so that none is a block that the tail links meanwhile.
        let owned: Vec<_> = self.blocks_owned_as(callback.tag()).collect();
        let linked = self.chain(callback)?;
        owned
            .into_iter()
            .filter(|id| !linked.contains(id))
            .for_each(|id| self.release_queue_block(id));
        Ok(())
    }

    fn blocks_owned_as(&self, owner: u16) -> impl Iterator<Item = u32> {
        let blocks = (0..).zip(self.0.segment.queue_blocks);
        blocks.filter(move |(_, block)| block.owner.load() == owner).map(|(id, _)| id)
    }

    /// The blocks from the head's to the tail's. The caller holds the head's lock.
    fn chain(&self, callback: CallbackId) -> Result<HashSet<u32>> {
        let queue = self.queue(callback);
        let (mut id, last) = (queue.head.cursor().place.block(), queue.tail.cursor().place.block());
        self.0.segment.catch_up()?;
        let (mut block, mut chain) = (self.queue_block(callback, id)?, HashSet::from([id]));
        while id != last {
            (id, block) = self.next_block(callback, block)?;
            if !chain.insert(id) {
                return Err(Damage::Queue.into());
            }
        }
        Ok(chain)
    }

    /// Takes both locks, and does not hold one while it waits for the other.
    pub(in crate::engine) fn lock_ends(&self, callback: CallbackId) -> Result<Ends<'a>> {
        // A repair that meets damage lets go of the lock, so a second try gets it.
        fn despite_damage<T>(lock: impl Fn() -> Result<T>) -> Result<T> {
            lock().or_else(|fault| if let Fault::Damaged(_) = fault { lock() } else { Err(fault) })
        }
        loop {
            let head = despite_damage(|| self.lock_head(callback, Patience::Full))?;
            match despite_damage(|| self.guard_tail(callback, Patience::None)) {
                Err(Fault::Locked(_)) => drop(head),
                tail => return Ok(Ends { head, tail: tail? }),
            }
            despite_damage(|| self.guard_tail(callback, Patience::Full))?;
        }
    }

    /// Why a queue is unsound, if it is.
    pub(in crate::engine) fn verify_queue(&self, ends: &Ends) -> Option<&'static str> {
        let Head { callback, queue, .. } = ends.head;
        let (head, tail) = (queue.head.cursor().place, queue.tail.cursor().place);
        let chain = match self.chain(callback) {
            Ok(chain) => chain,
            Err(Fault::Unmapped(_)) => return None,
            Err(_) => return Some("its chain of blocks is broken"),
        };
        let owners = [callback.tag(), callback.tag() | QueueBlock::JOINING];
        let crossed = head.block() == tail.block() && head.position() > tail.position();
        if crossed || head.position().max(tail.position()) > QUEUE_BLOCK_ENTRIES {
            Some("its head or its tail is noted wrongly")
        } else if owners
            .into_iter()
            .flat_map(|o| self.blocks_owned_as(o))
            .any(|id| !chain.contains(&id))
        {
            Some("it has lost a block")
        } else {
            let compacting = queue.compacting.get().checked_sub(1);
            compacting.filter(|id| !chain.contains(id)).map(|_| "it compacts a block that it lacks")
        }
    }

    /// The records that are `Queued` and have no post, with their callback IDs.
    pub(in crate::engine) fn lost_timers(&self) -> Result<HashMap<u32, CallbackId>> {
        let mut queued = vec![HashSet::new(); CALLBACKS];
        for (index, state) in self.0.segment.raw_states().filter(|(_, s)| s.is(Phase::Queued)) {
            queued[state.callback().index()].insert(Post::new(index, state));
        }
        let mut lost = HashMap::new();
        for (callback, mut unseen) in self.0.callbacks().zip(queued) {
            if unseen.is_empty() {
                continue;
            }
            // Whoever posted those has let go of the tail, and nobody is compacting.
            let ends = self.lock_ends(callback)?;
            let (head, tail) =
                (ends.head.queue.head.cursor().place, ends.head.queue.tail.cursor().place);
            let is_within = |place: QueuePlace| {
                (place.block() != head.block() || place.position() >= head.position())
                    && (place.block() != tail.block() || place.position() < tail.position())
            };
            // A broken chain is a finding of its own.
            let Ok(chain) = self.chain(callback) else { continue };
            let all = chain
                .into_iter()
                .flat_map(|id| posts(id, &self.0.segment.queue_blocks[id as usize]));
            all.filter(|&(place, _)| is_within(place))
                .for_each(|(_, post)| _ = unseen.remove(&Post(post.get())));
            let live = unseen.into_iter().filter(|&post| self.live(callback, post).is_some());
            lost.extend(live.map(|post| (post.index(), callback)));
        }
        Ok(lost)
    }

    /// Starts a queue afresh, with its queued records in the order of their deadlines.
    pub(in crate::engine) fn rebuild_queue(&self, ends: Ends<'a>) -> Result<()> {
        let Head { callback, queue, .. } = ends.head;
        let mut queued: Vec<_> = (self.0.segment.states())
            .filter(|(_, state)| state.is_queued_for(callback))
            .map(|(index, _)| (self.0.segment.records[index as usize].deadline(), index))
            .collect();
        queued.sort_unstable();
        let owners = [callback.tag(), callback.tag() | QueueBlock::JOINING];
        owners
            .into_iter()
            .flat_map(|o| self.blocks_owned_as(o))
            .for_each(|id| self.release_queue_block(id));
        // A death from here on leaves the queue damaged, as it was, until the next rebuild.
        self.0.segment.start_queue(callback);
        let mut tail = Tail::new(self, callback, ends.tail)?;
        for (_, index) in queued {
            self.enter_queued(&mut tail, index)?;
        }
        drop((tail, ends.head));
        queue.miscounted.set(1);
        self.rouse_subscribers(callback);
        Ok(())
    }

    /// Gives a record that is `Queued` already a new post, unless it has just been cancelled.
    pub(in crate::engine) fn enter_queued(&self, tail: &mut Tail<'a>, index: u32) -> Result<()> {
        if tail.is_full() && !self.add_block(tail) {
            return Err(Damage::Pool.into());
        }
        let (_, state) = self.records().read(index)?;
        let is_queued = state.is_queued_for(tail.callback);
        tail.append_if(Post::new(index, state), || is_queued);
        Ok(())
    }
}
