//! The end of a queue where expiries are posted.

use crate::engine::locking::{Guard, Patience};
use crate::engine::timer::take::Due;
use crate::engine::{Engine, Timer};
use crate::format::*;
use crate::sync::prefetch_for_write;
use crate::{Damage, Host, Result};

/// Holds the tail's lock. Dropping it publishes what was appended; [`Engine::notify`] must follow.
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
        engine: &Engine<'a, impl Host>,
        callback: CallbackId,
        _guard: Guard<'a>,
    ) -> Result<Self> {
        let end = &engine.queue(callback).tail;
        let cursor = end.cursor();
        if cursor.place.position() > QUEUE_BLOCK_ENTRIES {
            return Err(Damage::Queue.into());
        }
        let block = engine.queue_block(callback, cursor.place.block())?;
        Ok(Self { callback, end, block, cursor, _guard })
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.cursor.place.position() == QUEUE_BLOCK_ENTRIES
    }

    /// Appends an entry for record `index`, if `commit` then makes it live. There must be room.
    #[inline(always)]
    pub(super) fn append_if(
        &mut self,
        index: u32,
        commit: impl FnOnce(QueuePlace) -> bool,
    ) -> bool {
        let Cursor { place, count } = self.cursor;
        self.block.timers[place.position()].set(index);
        commit(place) && {
            self.cursor = Cursor { place: place.next(), count: count.wrapping_add(1) };
            true
        }
    }

    /// Queues a due timer, unless it has just changed. There must be room.
    #[inline(always)]
    pub fn append(&mut self, Due { timer, old, deadline, taken }: Due) -> bool {
        let (record, callback) = (timer.record, self.callback);
        self.append_if(timer.index(), |place| {
            // The timer is anybody's until the commit, and whoever takes it may give it a stamp.
            let stamp = record.stamp.load();
            let queued = record.state() == old
                && record.stamp.cas(stamp, place.stamp())
                // Commit. A death after it leaves a live entry, which the tail's repair publishes.
                && record.replace_both((old, deadline), (taken.with_phase(Phase::Queued), deadline));
            // Between those two it may have been delivered elsewhere, and armed again just as it was.
            let stamp = record.stamp.load();
            if queued && stamp != place.stamp() && record.state().is_queued_for(callback) {
                let _ = record.stamp.cas(stamp, place.stamp());
            }
            queued
        })
    }
}

impl Drop for Tail<'_> {
    #[inline]
    fn drop(&mut self) {
        self.end.set_cursor(self.cursor);
    }
}

impl<'a, H: Host> Engine<'a, H> {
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
        self.lock(&self.queue(callback).tail.lock, patience, move || self.repair_tail(callback))
    }

    /// Whether there is room for one more entry, after adding a block if need be.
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
        let block = self.segment.queue_blocks.get(id as usize).expect("it was just won");
        block.timers.iter().step_by(15).for_each(prefetch_for_write);
        self.queue(tail.callback).blocks.fetch_add(1);
        block.next.set(0);
        tail.block.next.store(id + 1);
        (tail.block, tail.cursor.place) = (block, QueuePlace::new(id, 0));
        // Commit. The tail's repair frees a joining block after a death before it, and keeps it after.
        tail.end.set_cursor(tail.cursor);
        block.owner.store(tail.callback.tag());
        true
    }

    /// Puts a timer that the calling thread is delivering at the back of its queue, in state `new`.
    /// Returns false, having changed nothing, if there is no room or the state is no longer `old`.
    pub(in crate::engine) fn requeue(&self, timer: Timer, old: State, new: State) -> Result<bool> {
        let (callback, runner) = (self.callback_of(timer, old), timer.record.stamp.get());
        let mut tail = self.lock_tail(callback, Patience::Long)?;
        let due = Due {
            timer,
            old,
            deadline: timer.record.deadline().get(),
            taken: new.with_callback(callback),
        };
        let queued = self.make_room(&mut tail) && tail.append(due);
        if !queued {
            timer.record.stamp.store(runner);
        }
        drop(tail);
        self.notify(callback);
        Ok(queued)
    }
}
