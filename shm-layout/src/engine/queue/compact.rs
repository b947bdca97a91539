//! Squeezing stale posts out of a queue.
//!
//! While nobody receives, timers that are re-armed and fall due again would lengthen a queue
//! without end. So a queue that is more than a third stale pays for each new block with a few steps
//! of compaction. A step slides the live posts of two neighbouring blocks together, in order, and
//! frees the second if that empties it.

use super::Head;
use super::Queues;
use crate::engine::peer::Patience;
use crate::format::*;
use crate::sync::{U64, prefetch_in_bulk};
use crate::{Damage, Host, Result};

/// With this many for each new block, a queue grows by at most a quarter during one pass.
const STEPS: usize = 4;
/// A queue this short is never worth compacting.
const SHORT: usize = if cfg!(loom) { 1 } else { 4 };

impl<'a, H: Host> Queues<'_, 'a, H> {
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
        self.0.segment.catch_up()?;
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
        let posts = || posts(first_id, first).chain(posts(second_id, second)).skip(skipped);
        let records = posts()
            .filter_map(|(_, post)| self.0.segment.records.get(Post(post.get()).index() as usize));
        records.for_each(prefetch_in_bulk);
        let mut vacancies = posts().peekable();
        for (place, post) in posts() {
            if self.live(callback, Post(post.get())).is_some()
                && let Some((new_place, vacancy)) = vacancies.next()
                && new_place != place
            {
                // A death in between leaves two, and taking the first makes the second stale.
                vacancy.store(post.get());
                post.store(Post::NONE.0);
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

pub(super) fn posts(id: u32, block: &QueueBlock) -> impl Iterator<Item = (QueuePlace, &U64)> {
    block
        .posts
        .iter()
        .enumerate()
        .map(move |(position, post)| (QueuePlace::new(id, position), post))
}
