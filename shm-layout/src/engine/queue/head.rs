//! The end of a queue where expiries are taken.

use crate::engine::Engine;
use crate::engine::delivery::Delivery;
use crate::engine::histogram::{Histograms, Recorder};
use crate::engine::locking::{Guard, Patience};
use crate::engine::take::Taken;
use crate::format::*;
use crate::sync::{prefetch, prefetch_for_write};
use crate::{Damage, Host, Result};

/// How many entries ahead of the head records are prefetched. Each comes from another core's cache.
const LOOKAHEAD: usize = 16;

/// Proof of holding the head's lock.
pub(in crate::engine) struct Head<'a> {
    pub(super) callback: CallbackId,
    pub(super) queue: &'a Queue,
    _guard: Guard<'a>,
}

impl<'a, H: Host> Engine<'a, H> {
    #[inline]
    pub(in crate::engine) fn lock_head(
        &self,
        callback: CallbackId,
        patience: Patience,
    ) -> Result<Head<'a>> {
        let queue = self.queue(callback);
        let _guard = self.lock(&queue.head.lock, patience, move || self.repair_head(callback))?;
        Ok(Head { callback, queue, _guard })
    }

    /// Whether a take might find anything. It takes no lock and writes nothing.
    #[inline(always)]
    pub fn has_posts(&self, callback: CallbackId) -> bool {
        !self.queue(callback).is_empty()
    }

    /// Takes the oldest expiry of `callback`. `now` is read only if there may be one.
    pub fn take(
        &self,
        callback: CallbackId,
        now: impl FnOnce() -> u64,
    ) -> Result<Option<Delivery<'_, 'a, H>>> {
        let mut taken = None;
        self.take_batch(None, callback, 1, now, |delivery| taken = Some(delivery))?;
        Ok(taken)
    }

    /// Takes up to `limit` of the oldest expiries, but none that was posted after `slot` was freed.
    /// `keep` gets each under the head's lock, so it must only store it.
    #[inline(always)]
    pub fn take_batch<'e>(
        &'e self,
        slot: Option<SlotId>,
        callback: CallbackId,
        mut limit: usize,
        now: impl FnOnce() -> u64,
        mut keep: impl FnMut(Delivery<'e, 'a, H>),
    ) -> Result<()> {
        if !self.has_posts(callback) {
            return Ok(());
        }
        let head = self.lock_head(callback, Patience::Full)?;
        let (queue, runner) = (head.queue, self.runner());
        let (mut cursor, tail) = (queue.head.cursor(), queue.tail.cursor());
        self.segment.catch_up()?;
        slot.map_or(Ok(()), |slot| self.check_slot(slot))?;
        let mut block = self.queue_block(callback, cursor.place.block())?;
        self.prefetch_entries(queue, block, cursor.place, tail.place);
        let now = now().min(LATEST_NOW);
        let mut recorder = Recorder::new(&self.segment, Histograms::Callback);

        while limit > 0 && cursor.place != tail.place {
            let Some(entry) = block.timers.get(cursor.place.position()) else {
                (block, cursor.place) = self.leave_block(&head, block, cursor)?;
                self.prefetch_entries(queue, block, cursor.place, tail.place);
                continue;
            };
            let taken = self.claim_entry(&head, cursor.place, entry.get(), runner);
            cursor.place = cursor.place.next();
            cursor.count = cursor.count.wrapping_add(taken.is_some().into());
            queue.head.set_cursor(cursor);
            self.prefetch_entries(queue, block, cursor.place, tail.place);
            if let Some(taken) = taken {
                recorder.note(taken.state, now.saturating_sub(taken.deadline));
                queue.head.receipts.add(1);
                keep(Delivery::from_queue(self, taken, runner, now, queue.head.receipts.get())?);
                limit -= 1;
            }
        }
        if cursor.place == tail.place && queue.miscounted.get() != 0 {
            queue.miscounted.set(0);
            cursor.count = tail.count.wrapping_sub(queue.withdrawn.get());
            queue.head.set_cursor(cursor);
        }
        Ok(())
    }

    /// Makes the timer of an entry `Running`, if the entry is live.
    #[inline(always)]
    fn claim_entry(
        &self,
        head: &Head,
        place: QueuePlace,
        index: u32,
        runner: Runner,
    ) -> Option<Taken<'a>> {
        let (timer, queued) = self.live_entry(head.callback, place, index)?;
        let state = queued.with_phase(Phase::Running);
        // The stamp is not ours to write until the state is: a cancel and a new arm may come first.
        head.queue.head.passing.store(index + 1);
        let won = timer.record.replace(queued, state);
        if won {
            // Commit. After a death before it the head's repair queues the timer again; after it,
            // the timer is in our name.
            timer.record.stamp.store(runner.0);
        }
        head.queue.head.passing.store(0);
        won.then(|| Taken { timer, state, deadline: timer.record.deadline.get() })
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
        queue.head.prefetched.set(0);
        // Commit. A death after it leaves the old block to the head's repair.
        queue.head.set_cursor(Cursor { place, ..cursor });
        self.release_queue_block(left);
        queue.blocks.fetch_sub(1);
        Ok((next, place))
    }

    /// Starts fetching the records that the head, which is at `place` in `block`, comes to next.
    #[inline(always)]
    fn prefetch_entries(
        &self,
        queue: &Queue,
        block: &QueueBlock,
        place: QueuePlace,
        tail: QueuePlace,
    ) {
        let is_last = tail.block() == place.block();
        let published = if is_last { tail.position() } else { QUEUE_BLOCK_ENTRIES };
        let ahead =
            queue.head.prefetched.get() as usize..published.min(place.position() + LOOKAHEAD);
        let Some(entries) = block.timers.get(ahead.clone()) else { return };
        let records =
            entries.iter().filter_map(|entry| self.segment.records.get(entry.get() as usize));
        records.for_each(prefetch_for_write);
        queue.head.prefetched.set(ahead.end as u32);
        if ahead.start == 0
            && !is_last
            && let Some(next) =
                self.segment.queue_blocks.get(block.next.get().wrapping_sub(1) as usize)
        {
            next.timers.iter().step_by(15).for_each(prefetch);
        }
    }
}
