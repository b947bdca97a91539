//! The end of a queue where expiries are taken.

use crate::engine::Engine;
use crate::engine::histogram::Recorder;
use crate::engine::locking::{Guard, Patience};
use crate::engine::timer::delivery::{Claim, Delivery, Expiry};
use crate::engine::timer::take::Due;
use crate::format::*;
use crate::sync::{prefetch, prefetch_for_write};
use crate::{Damage, Fault, Host, Result};

/// How many entries ahead of the head records are prefetched. Each comes from another core's cache.
const LOOKAHEAD: usize = 24;

/// A one-shot that is this many nanoseconds late is measured by the cheaper clock.
const ROUGH_FROM: u64 = 32_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precision {
    Exact,
    Rough,
}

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
        now: impl Fn() -> u64,
    ) -> Result<Option<Delivery<'_, 'a, H>>> {
        let mut taken = None;
        match self.take_batch(
            None,
            callback,
            1,
            |_| now(),
            |expiry, claim| taken = Some((expiry, claim)),
        ) {
            Err(Fault::Locked(_)) if self.queue(callback).shared.get() != 0 => {
                taken = self.take_unlocked(callback, now)?;
            }
            outcome => outcome?,
        }
        Ok(taken.map(|(expiry, claim)| Delivery::new(self, expiry, claim)))
    }

    /// Takes up to `limit` of the oldest expiries, but none that was posted after `slot` was freed.
    /// `keep` gets each under the head's lock, so it must only store it. `clock` gives the time, or if
    /// that need not be exact, one up to a few microseconds later.
    ///
    /// A shared queue's lock is not waited for long: see [`Engine::take_unlocked`].
    #[inline(always)]
    pub fn take_batch(
        &self,
        slot: Option<SlotId>,
        callback: CallbackId,
        mut limit: usize,
        clock: impl Fn(Precision) -> u64,
        mut keep: impl FnMut(Expiry, Claim<'a>),
    ) -> Result<()> {
        if !self.has_posts(callback) {
            return self.check_tail(callback);
        }
        let shared = self.queue(callback).shared.get() != 0;
        let head =
            self.lock_head(callback, if shared { Patience::Short } else { Patience::Full })?;
        let (queue, thread) = (head.queue, self.host.thread());
        let (mut cursor, tail) = (queue.head.cursor(), queue.tail.cursor());
        self.segment.catch_up()?;
        slot.map_or(Ok(()), |slot| self.check_slot(slot))?;
        let mut block = self.queue_block(callback, cursor.place.block())?;
        self.prefetch_entries(queue, block, cursor.place, tail.place);
        let (mut now, mut is_exact) = (clock(Precision::Rough).min(LATEST_NOW), false);
        let mut recorder = Recorder::new(&self.segment.callback(callback).lateness);

        while limit > 0 && cursor.place != tail.place {
            let Some(entry) = block.timers.get(cursor.place.position()) else {
                (block, cursor.place) = self.leave_block(&head, block, cursor)?;
                self.prefetch_entries(queue, block, cursor.place, tail.place);
                continue;
            };
            let taken = self.claim_entry(&head, cursor.place, entry.get(), thread);
            cursor.place = cursor.place.next();
            cursor.count = cursor.count.wrapping_add(taken.is_some().into());
            queue.head.set_cursor(cursor);
            if cursor.place.position().is_multiple_of(LOOKAHEAD / 3) {
                self.prefetch_entries(queue, block, cursor.place, tail.place);
            }
            if let Some(taken) = taken {
                if !is_exact
                    && (taken.old.has(State::PERIODIC)
                        || now.saturating_sub(taken.deadline) < ROUGH_FROM)
                {
                    (now, is_exact) = (clock(Precision::Exact).min(LATEST_NOW), true);
                }
                recorder.note(now.saturating_sub(taken.deadline));
                queue.head.receipts.add(1);
                let number = queue.head.receipts.get();
                #[expect(clippy::redundant_closure, reason = "`&mut keep` would not be inlined")]
                self.begin_queued_delivery(
                    taken,
                    thread,
                    now,
                    number,
                    #[inline(always)]
                    |expiry, claim| keep(expiry, claim),
                )?;
                if taken.old.has(State::PERIODIC | State::KEYED) {
                    self.prefetch_rest(block, cursor.place, taken.old);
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

    /// Makes the timer of an entry `Running`, if the entry is live.
    #[inline(always)]
    fn claim_entry(
        &self,
        head: &Head,
        place: QueuePlace,
        index: u32,
        thread: u32,
    ) -> Option<Due<'a>> {
        loop {
            let (timer, old) = self.live_entry(head.callback, place, index)?;
            let due = Due { timer, old, deadline: timer.record.deadline().load(), taken: old };
            if self.start_running(due, thread) {
                return Some(due);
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
        queue.head.prefetched.set(0);
        // Commit. A death after it leaves the old block to the head's repair.
        queue.head.set_cursor(Cursor { place, ..cursor });
        self.release_queue_block(left);
        queue.blocks.fetch_sub(1);
        Ok((next, place))
    }

    /// Starts fetching what a timer a little past `place` has outside its record, if it is `like`
    /// the last. An entry that is not published yet names some other record, or none.
    #[inline(always)]
    fn prefetch_rest(&self, block: &QueueBlock, place: QueuePlace, like: State) {
        let Some(entry) = block.timers.get(place.position() + LOOKAHEAD / 3) else { return };
        if like.is_keyed() {
            self.segment.prefetch_key(entry.get());
        }
        if like.has(State::PERIODIC) {
            self.segment.details.get(entry.get() as usize).into_iter().for_each(prefetch);
        }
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
