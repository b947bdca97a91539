//! Callback IDs' queues, which carry expiries from service cores to subscribers.
//!
//! ```text
//!        head                          tail
//!         ▼                             ▼
//! [ · · · 7 3 ✗ 9 ]─►[ ✗ 4 1 8 ✗ 5 ]─►[ 2 6 · · · ]
//! ```
//!
//! A post is only a hint. It is *live* while the record that it names is `Queued`, in the turn that it
//! names. A cancel therefore changes the record alone, and leaves a *stale* post (✗), which the
//! subscriber skips.
//!
//! | File | Job |
//! |---|---|
//! | `tail.rs` | Posting a run of timers, and publishing them with one store |
//! | `head.rs` | Taking a batch under one hold of the lock |
//! | `compact.rs` | Squeezing out stale posts when nobody receives |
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

use head::Head;
pub(super) use tail::Tail;

use super::peer::Peer;
use super::records::{Records, Timer};
use crate::format::*;
use crate::{Damage, Host, Result};

/// The first block of the pool that all queues share.
const POOLED: u32 = (CALLBACKS * RESERVED_QUEUE_BLOCKS) as u32;

pub struct Queues<'e, 'a, H>(pub(super) &'e Peer<'a, H>);

impl<'e, 'a, H: Host> Queues<'e, 'a, H> {
    #[inline]
    fn records(&self) -> Records<'e, 'a> {
        Records::new(&self.0.segment)
    }

    /// Call when a timer has left state `old` by anything but its delivery.
    #[inline]
    pub(super) fn note_withdrawal(&self, old: State) {
        if old.is(Phase::Queued) {
            self.queue(old.callback()).withdrawn.fetch_add(1);
        }
    }

    #[inline]
    pub(super) fn queue(&self, callback: CallbackId) -> &'a Queue {
        &self.0.segment.callback(callback).queue
    }

    /// The timer and its state, if `post` is live.
    #[inline]
    fn live(&self, callback: CallbackId, post: Post) -> Option<(Timer<'a>, State)> {
        let named = self.records().read(post.index()).ok();
        named.filter(|&(timer, state)| {
            state.is_queued_for(callback) && Post::new(timer.index, state) == post
        })
    }

    /// One of the blocks of a queue.
    #[inline]
    fn queue_block(&self, callback: CallbackId, id: u32) -> Result<&'a QueueBlock> {
        let block = self.0.segment.queue_blocks.get(id as usize);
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
            self.0.segment.queue_blocks.get(id as usize).is_some_and(|block| {
                block.owner.get() == 0 && block.owner.cas(0, callback.tag() | QueueBlock::JOINING)
            })
        };
        let first = (callback.index() * RESERVED_QUEUE_BLOCKS) as u32;
        (first..first + RESERVED_QUEUE_BLOCKS as u32).find(|&id| win(id)).or_else(|| {
            let pooled = self.0.segment.free_queue_blocks.take(|item| win(POOLED + item as u32));
            pooled.map(|item| POOLED + item as u32)
        })
    }

    /// Commits at the store. A death before it leaves the block to its queue, whose repair frees it.
    pub(super) fn release_queue_block(&self, id: u32) {
        if let Some(item) = id.checked_sub(POOLED) {
            self.0.segment.free_queue_blocks.unmark(item as usize);
        }
        self.0.segment.queue_blocks[id as usize].owner.store(0);
    }

    /// Whether a block is free, but marked as taken in the map.
    pub(super) fn queue_block_is_hidden(&self, id: u32) -> bool {
        let marked = |item: u32| self.0.segment.free_queue_blocks.is_marked(item as usize);
        id.checked_sub(POOLED).is_some_and(marked)
            && self.0.segment.queue_blocks[id as usize].owner.load() == 0
    }
}
