//! The end of a queue where expiries are posted.

use super::Queues;
use crate::engine::peer::{Guard, Patience};
use crate::engine::records::{Records, Timer};
use crate::format::*;
use crate::sync::prefetch_for_write;
use crate::{Damage, Host, Result};

/// Holds the tail's lock. Dropping it publishes what was appended; [`Queues::notify`] must follow.
pub(in crate::engine) struct Tail<'a> {
    pub callback: CallbackId,
    end: &'a QueueEnd,
    block: &'a QueueBlock,
    cursor: Cursor,
    _guard: Guard<'a>,
}

impl<'a> Tail<'a> {
    #[inline]
    pub(super) fn new(
        queues: &Queues<'_, 'a, impl Host>,
        callback: CallbackId,
        _guard: Guard<'a>,
    ) -> Result<Self> {
        let end = &queues.queue(callback).tail;
        let cursor = end.cursor();
        if cursor.place.position() > QUEUE_BLOCK_ENTRIES {
            return Err(Damage::Queue.into());
        }
        let block = queues.queue_block(callback, cursor.place.block())?;
        Ok(Self { callback, end, block, cursor, _guard })
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.cursor.place.position() == QUEUE_BLOCK_ENTRIES
    }

    /// Appends `post`, if `commit` then makes it live. There must be room.
    #[inline(always)]
    pub(super) fn append_if(&mut self, post: Post, commit: impl FnOnce() -> bool) -> bool {
        let Cursor { place, count } = self.cursor;
        self.block.posts[place.position()].set(post.0);
        commit() && {
            self.cursor = Cursor { place: place.next(), count: count.wrapping_add(1) };
            true
        }
    }

    /// Commits a change that makes a timer `Queued`, unless it is stale. There must be room.
    #[inline(always)]
    pub fn append(&mut self, records: Records<'_, 'a>, timer: Timer<'a>, change: Change) -> bool {
        self.append_if(
            Post::new(timer.index, change.after()),
            #[inline(always)]
            || records.commit(timer, change),
        )
    }
}

impl Drop for Tail<'_> {
    #[inline]
    fn drop(&mut self) {
        self.end.set_cursor(self.cursor);
    }
}

impl<'a, H: Host> Queues<'_, 'a, H> {
    #[inline]
    pub(in crate::engine) fn lock_tail(
        &self,
        callback: CallbackId,
        patience: Patience,
    ) -> Result<Tail<'a>> {
        Tail::new(self, callback, self.guard_tail(callback, patience)?)
    }

    /// Takes the tail's lock, and believes nothing that it guards.
    #[inline]
    pub(super) fn guard_tail(&self, callback: CallbackId, patience: Patience) -> Result<Guard<'a>> {
        self.0.lock(&self.queue(callback).tail.lock, patience, move || self.repair_tail(callback))
    }

    /// Whether there is room for one more post, after adding a block if need be.
    ///
    /// There is none if the pool is empty, or if the queue is mostly stale and its head is locked
    /// by a paused process. Such a queue would otherwise take the whole pool from the others.
    #[inline(always)]
    pub(in crate::engine) fn make_room(&self, tail: &mut Tail<'a>) -> bool {
        !tail.is_full() || self.extend(tail)
    }

    #[inline(never)]
    fn extend(&self, tail: &mut Tail<'a>) -> bool {
        tail.end.set_cursor(tail.cursor);
        self.compact(tail.callback).is_ok() && self.add_block(tail)
    }

    /// Links a new block after the last, which is full, unless there is none to be had.
    pub(super) fn add_block(&self, tail: &mut Tail<'a>) -> bool {
        let Some(id) = self.acquire_queue_block(tail.callback) else { return false };
        let block = self.0.segment.queue_blocks.get(id as usize).expect("it was just won");
        block.posts.iter().step_by(7).for_each(prefetch_for_write);
        self.queue(tail.callback).blocks.fetch_add(1);
        block.next.set(0);
        tail.block.next.store(id + 1);
        (tail.block, tail.cursor.place) = (block, QueuePlace::new(id, 0));
        // Commit. The tail's repair frees a joining block after a death before it, and keeps it after.
        tail.end.set_cursor(tail.cursor);
        block.owner.store(tail.callback.tag());
        true
    }

    /// Commits a change that puts a timer back into its queue. Returns false, having changed
    /// nothing, if the tail cannot be had, there is no room, or the change is stale.
    pub(in crate::engine) fn requeue(&self, timer: Timer<'a>, change: Change) -> bool {
        let callback = change.after().callback();
        let Ok(mut tail) = self.lock_tail(callback, Patience::Long) else { return false };
        let queued = self.make_room(&mut tail) && tail.append(self.records(), timer, change);
        drop(tail);
        self.notify(callback);
        queued
    }
}
