//! The end of a queue where expiries are taken.

use super::Queues;
use crate::engine::peer::{Guard, Patience};
use crate::engine::records::Timer;
use crate::format::*;
use crate::sync::{prefetch, prefetch_for_write};
use crate::{Damage, Host, Result};

/// How many posts ahead of the head records are prefetched. Each comes from another core's cache.
const LOOKAHEAD: usize = 24;

/// Proof of holding the head's lock.
pub(in crate::engine) struct Head<'a> {
    pub(super) callback: CallbackId,
    pub(super) queue: &'a Queue,
    _guard: Guard<'a>,
}

impl<'a, H: Host> Queues<'_, 'a, H> {
    #[inline]
    pub(in crate::engine) fn lock_head(
        &self,
        callback: CallbackId,
        patience: Patience,
    ) -> Result<Head<'a>> {
        let queue = self.queue(callback);
        let _guard = self.0.lock(&queue.head.lock, patience, move || self.repair_head(callback))?;
        Ok(Head { callback, queue, _guard })
    }

    /// Whether a take might find anything. It takes no lock and writes nothing.
    #[inline]
    pub fn has_posts(&self, callback: CallbackId) -> bool {
        !self.queue(callback).is_empty()
    }

    /// Starts up to `limit` of the oldest expiries running, but none that was posted after
    /// `slot` was freed. `each` gets them under the head's lock.
    #[inline(always)]
    pub(in crate::engine) fn take(
        &self,
        slot: Option<SlotId>,
        callback: CallbackId,
        mut limit: usize,
        mut each: impl FnMut(Timer<'a>, State) -> Result<()>,
    ) -> Result<()> {
        if !self.has_posts(callback) {
            return self.check_tail(callback);
        }
        let shared = self.queue(callback).shared.get() != 0;
        let head =
            self.lock_head(callback, if shared { Patience::Short } else { Patience::Full })?;
        let (queue, thread) = (head.queue, self.0.host.thread());
        let (mut cursor, tail) = (queue.head.cursor(), queue.tail.cursor());
        self.0.segment.catch_up()?;
        slot.map_or(Ok(()), |slot| self.0.check_slot(slot))?;
        let mut block = self.queue_block(callback, cursor.place.block())?;
        self.prefetch_records(queue, block, cursor.place, tail.place);

        while limit > 0 && cursor.place != tail.place {
            let Some(post) = block.posts.get(cursor.place.position()) else {
                (block, cursor.place) = self.leave_block(&head, block, cursor)?;
                self.prefetch_records(queue, block, cursor.place, tail.place);
                continue;
            };
            let taken = self.take_post(callback, Post(post.get()), thread);
            cursor.place = cursor.place.next();
            cursor.count = cursor.count.wrapping_add(taken.is_some().into());
            queue.head.set_cursor(cursor);
            if cursor.place.position().is_multiple_of(LOOKAHEAD / 3) {
                self.prefetch_records(queue, block, cursor.place, tail.place);
            }
            if let Some((timer, running)) = taken {
                each(timer, running)?;
                if running.has(Flags::PERIODIC | Flags::KEYED) {
                    self.prefetch_rest(block, cursor.place, running);
                }
                limit -= 1;
            }
        }
        if cursor.place == tail.place && queue.miscounted.get() != 0 {
            let withdrawn = queue.withdrawn.load();
            // An expiry that was posted meanwhile may be among those.
            if queue.tail.cursor() == tail {
                queue.miscounted.set(0);
                queue
                    .head
                    .set_cursor(Cursor { count: tail.count.wrapping_sub(withdrawn), ..cursor });
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn take_post(
        &self,
        callback: CallbackId,
        post: Post,
        thread: u32,
    ) -> Option<(Timer<'a>, State)> {
        loop {
            let (timer, old) = self.live(callback, post)?;
            let take = old.take(self.0.me, Filing::Kept);
            if let Some(running) = self.records().start_running(timer, take, thread) {
                return Some((timer, running));
            }
        }
    }

    /// Moves the head from the end of `block` to the start of the next, and frees `block`.
    #[inline(never)]
    fn leave_block(
        &self,
        head: &Head,
        block: &QueueBlock,
        cursor: Cursor,
    ) -> Result<(&'a QueueBlock, QueuePlace)> {
        let (queue, left) = (head.queue, cursor.place.block());
        let (id, next) = self.next_block(head.callback, block)?;
        if id == left {
            return Err(Damage::Queue.into());
        }
        if queue.compacting.get() == left + 1 {
            queue.compacting.set(0);
        }
        let place = QueuePlace::new(id, 0);
        queue
            .head
            .prefetched
            .set(queue.head.prefetched.get().saturating_sub(QUEUE_BLOCK_ENTRIES as u32));
        // Commit. A death after it leaves the old block to the head's repair.
        queue.head.set_cursor(Cursor { place, ..cursor });
        self.release_queue_block(left);
        queue.blocks.fetch_sub(1);
        Ok((next, place))
    }

    /// Starts fetching what a timer a little past `place` has outside its record, if it is `like`
    /// the last. A post that is not published yet names some other record, or none.
    #[inline(always)]
    fn prefetch_rest(&self, block: &QueueBlock, place: QueuePlace, like: State) {
        let Some(post) = block.posts.get(place.position() + LOOKAHEAD / 3) else { return };
        if like.has(Flags::KEYED) {
            self.0.segment.prefetch_key(Post(post.get()).index());
        }
        if like.has(Flags::PERIODIC) {
            self.0
                .segment
                .details
                .get(Post(post.get()).index() as usize)
                .into_iter()
                .for_each(prefetch);
        }
    }

    /// Starts fetching the records that the head, which is at `place` in `block`, comes to next.
    #[inline]
    fn prefetch_records(
        &self,
        queue: &Queue,
        block: &QueueBlock,
        place: QueuePlace,
        tail: QueuePlace,
    ) {
        let prefetched = &queue.head.prefetched;
        let fetch = |block: &QueueBlock, id: u32, skipped: usize| {
            let published = if tail.block() == id { tail.position() } else { QUEUE_BLOCK_ENTRIES };
            let start = (prefetched.get() as usize).checked_sub(skipped)?;
            let end = published.min((place.position() + LOOKAHEAD).checked_sub(skipped)?);
            let indices = block.posts.get(start..end)?.iter().map(|post| Post(post.get()).index());
            indices
                .filter_map(|index| self.0.segment.records.get(index as usize))
                .for_each(prefetch_for_write);
            prefetched.set((skipped + end) as u32);
            Some(())
        };
        fetch(block, place.block(), 0);
        if tail.block() != place.block()
            && let id = block.next.get().wrapping_sub(1)
            && let Some(next) = self.0.segment.queue_blocks.get(id as usize)
        {
            if place.position() == 0 {
                next.posts.iter().step_by(7).for_each(prefetch);
            }
            fetch(next, id, QUEUE_BLOCK_ENTRIES);
        }
    }
}
