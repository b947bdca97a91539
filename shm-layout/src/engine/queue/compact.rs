//! Squeezing stale entries out of a queue.
//!
//! While nobody receives, timers that are re-armed and fall due again would lengthen a queue
//! without end. So a queue that is more than a third stale pays for each new block with a few steps
//! of compaction. A step slides the live entries of two neighbouring blocks together, in order, and
//! frees the second if that empties it.

use super::Head;
use crate::engine::Engine;
use crate::engine::locking::Patience;
use crate::format::{CallbackId, QUEUE_BLOCK_ENTRIES, QueueBlock, QueuePlace};
use crate::sync::prefetch_in_bulk;
use crate::{Damage, Host, Result};

/// With this many for each new block, a queue grows by at most a quarter during one pass.
const STEPS: usize = 4;
/// A queue this short is never worth compacting.
const SHORT: usize = if cfg!(loom) { 1 } else { 4 };

impl<H: Host> Engine<'_, H> {
    /// Takes a few steps if the queue needs them. It does not wait for a paused subscriber.
    pub(in crate::engine) fn compact(&self, callback: CallbackId) -> Result<()> {
        let queue = self.queue(callback);
        let (blocks, needed) =
            (queue.blocks.get() as usize, || queue.len() as usize / QUEUE_BLOCK_ENTRIES);
        if blocks <= SHORT || blocks <= SHORT + needed() * 3 / 2 {
            return Ok(());
        }
        let head = self.lock_head(callback, Patience::Poller)?;
        (0..STEPS).try_for_each(|_| self.compact_pair(&head))
    }

    fn compact_pair(&self, head: &Head) -> Result<()> {
        let Head { callback, queue, .. } = *head;
        let (front, last) = (queue.head.cursor().place, queue.tail.cursor().place.block());
        self.segment.catch_up()?;
        let first_id = queue.compacting.get().checked_sub(1).unwrap_or(front.block());
        queue.compacting.set(0);
        if first_id == last {
            return Ok(());
        }
        let first = self.queue_block(callback, first_id)?;
        let (second_id, second) = self.next_block(callback, first)?;
        if second_id == last {
            return Ok(());
        } else if second_id == first_id {
            return Err(Damage::Queue.into());
        }

        let skipped = if first_id == front.block() { front.position() } else { 0 };
        let entries = || entries(first_id, first).chain(entries(second_id, second)).skip(skipped);
        let records =
            entries().filter_map(|(_, entry)| self.segment.records.get(entry.get() as usize));
        records.for_each(prefetch_in_bulk);
        let mut vacancies = entries().peekable();
        for (place, entry) in entries() {
            if let Some((timer, _)) = self.live_entry(callback, place, entry.get())
                && let Some((new_place, vacancy)) = vacancies.next()
                && new_place != place
            {
                vacancy.set(timer.index());
                // Commit: it makes the new entry live and the old one stale, so a death on either
                // side leaves one. It fails if the timer has been armed again.
                let _ = timer.record.stamp.cas(place.stamp(), new_place.stamp());
            }
        }

        let unused = QueuePlace::new(second_id, 0);
        if vacancies.any(|(place, _)| place == unused) {
            // Commit. A death after it leaves the block to the head's repair.
            first.next.store(second.next.get());
            self.release_queue_block(second_id);
            queue.blocks.fetch_sub(1);
            queue.compacting.set(first_id + 1);
        } else {
            queue.compacting.set(second_id + 1);
        }
        Ok(())
    }
}

pub(super) fn entries(
    id: u32,
    block: &QueueBlock,
) -> impl Iterator<Item = (QueuePlace, &crate::sync::U32)> {
    block
        .timers
        .iter()
        .enumerate()
        .map(move |(position, entry)| (QueuePlace::new(id, position), entry))
}
