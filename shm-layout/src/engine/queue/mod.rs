//! Callback IDs' queues, which carry expiries from service cores to subscribers.
//!
//! ```text
//!        head                          tail
//!         ▼                             ▼
//! [ · · · 7 3 ✗ 9 ]─►[ ✗ 4 1 8 ✗ 5 ]─►[ 2 6 · · · ]
//! ```
//!
//! An entry is only a hint. It is *live* while the record that it names is `Queued` for this
//! callback ID and has that very place as its stamp. A cancel therefore changes the record alone,
//! and leaves a *stale* entry (✗), which the subscriber skips.
//!
//! | File | Job |
//! |---|---|
//! | `tail.rs` | Posting a run of timers, and publishing them with one store |
//! | `head.rs` | Taking a batch under one hold of the lock |
//! | `compact.rs` | Squeezing out stale entries when nobody receives |
//! | `repair.rs` | What a death at either end leaves, and what damage does |
//! | `recount.rs` | Correcting the length after a death |
//! | `bypass.rs` | Taking without a lock, while a shared subscriber is paused with one |
//! | `subscribers.rs` | Subscribing and waking |
//! | this one | The pool of blocks |

mod bypass;
mod compact;
mod head;
mod recount;
mod repair;
mod subscribers;
mod tail;

pub(super) use head::Head;
pub use head::Precision;
pub(super) use tail::Tail;

use super::{Engine, Timer};
use crate::format::*;
use crate::{Damage, Host, Result};

/// The first block of the pool that all queues share.
const POOLED: u32 = (CALLBACKS * RESERVED_QUEUE_BLOCKS) as u32;

impl<'a, H: Host> Engine<'a, H> {
    /// Call when a timer has left state `old` by anything but its delivery.
    #[inline(always)]
    pub(super) fn note_withdrawal(&self, old: State) {
        if old.is(Phase::Queued) {
            self.queue(old.callback()).withdrawn.fetch_add(1);
        }
    }

    #[inline(always)]
    pub(super) fn queue(&self, callback: CallbackId) -> &'a Queue {
        &self.segment.callback(callback).queue
    }

    /// The timer and its state, if the entry at `place`, which names record `index`, is live.
    #[inline(always)]
    fn live_entry(
        &self,
        callback: CallbackId,
        place: QueuePlace,
        index: u32,
    ) -> Option<(Timer<'a>, State)> {
        self.timer_at(index).ok().filter(|(timer, state)| {
            state.is_queued_for(callback) && timer.record.stamp.load() == place.stamp()
        })
    }

    /// One of the blocks of a queue.
    #[inline(always)]
    fn queue_block(&self, callback: CallbackId, id: u32) -> Result<&'a QueueBlock> {
        let block = self.segment.queue_blocks.get(id as usize);
        let ours = |block: &&QueueBlock| block.owner.get() & !QueueBlock::JOINING == callback.tag();
        Ok(block.filter(ours).ok_or(Damage::Queue)?)
    }

    /// The block after `block`, which is not the last, and its id.
    #[inline]
    fn next_block(
        &self,
        callback: CallbackId,
        block: &QueueBlock,
    ) -> Result<(u32, &'a QueueBlock)> {
        let id = block.next.load().wrapping_sub(1);
        Ok((id, self.queue_block(callback, id)?))
    }

    /// Wins one of a queue's reserved blocks, or else one from the pool, as `JOINING`.
    fn acquire_queue_block(&self, callback: CallbackId) -> Option<u32> {
        let win = |id: u32| {
            self.segment.queue_blocks.get(id as usize).is_some_and(|block| {
                block.owner.get() == 0 && block.owner.cas(0, callback.tag() | QueueBlock::JOINING)
            })
        };
        let first = (callback.index() * RESERVED_QUEUE_BLOCKS) as u32;
        (first..first + RESERVED_QUEUE_BLOCKS as u32).find(|&id| win(id)).or_else(|| {
            let pooled = self.segment.free_queue_blocks.take(|item| win(POOLED + item as u32));
            pooled.map(|item| POOLED + item as u32)
        })
    }

    /// Commits at the store. A death before it leaves the block to its queue, whose repair frees it.
    pub(super) fn release_queue_block(&self, id: u32) {
        if let Some(item) = id.checked_sub(POOLED) {
            self.segment.free_queue_blocks.unmark(item as usize);
        }
        self.segment.queue_blocks[id as usize].owner.store(0);
    }

    /// Whether a block is free, but marked as taken in the map.
    pub(super) fn queue_block_is_hidden(&self, id: u32) -> bool {
        let marked = |item: u32| self.segment.free_queue_blocks.is_marked(item as usize);
        id.checked_sub(POOLED).is_some_and(marked)
            && self.segment.queue_blocks[id as usize].owner.load() == 0
    }
}
