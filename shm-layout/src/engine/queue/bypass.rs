//! Receiving while another shared subscriber is paused with the head's lock.
//!
//! The record decides, so an expiry can be taken without its entry, which then goes stale. The others
//! look for theirs among all the records, in no order, until the holder resumes or dies. A queue
//! whose head stands still soon takes no more entries, so they take `Held` timers too.

use crate::engine::histogram::{Histograms, Recorder};
use crate::engine::timer::take::Due;
use crate::engine::{Claim, Engine, Expiry};
use crate::format::{CallbackId, LATEST_NOW, Phase, Queue, State};
use crate::{Host, Result};

impl<'a, H: Host> Engine<'a, H> {
    /// Takes some expiry of `callback`, if there is one, and no lock.
    #[cold]
    pub fn take_unlocked(
        &self,
        callback: CallbackId,
        clock: impl Fn() -> u64,
    ) -> Result<Option<(Expiry, Claim<'a>)>> {
        let (queue, thread) = (self.queue(callback), self.host.thread());
        let progress = progress(queue);
        if progress == Some(queue.searched.load()) {
            return Ok(None);
        }
        self.segment.catch_up()?;
        let len = self.segment.records.len() as u32;
        let start = queue.search_from.get().min(len);
        let is_waiting = |state: State| {
            (state.is(Phase::Queued) || state.is(Phase::Held)) && state.callback() == callback
        };
        for index in (start..len).chain(0..start) {
            while let (timer, old) = self.timer_at(index)?
                && is_waiting(old)
            {
                let due = Due { timer, old, deadline: timer.record.deadline().load(), taken: old };
                if self.start_running(due, thread) {
                    self.note_withdrawal(old);
                    queue.miscounted.set(1);
                    queue.search_from.set(index + 1);
                    let now = clock().min(LATEST_NOW);
                    Recorder::new(&self.segment, Histograms::Callback)
                        .note(old, now.saturating_sub(due.deadline));
                    // The count of receipts is the holder's. The time tells deliveries apart as well.
                    return self.begin_queued_delivery(due, thread, now, now as u32).map(Some);
                }
            }
        }
        progress.into_iter().for_each(|progress| queue.searched.store(progress));
        Ok(None)
    }

    /// Whether a subscriber should look rather than sleep.
    #[inline]
    pub fn may_have_posts(&self, callback: CallbackId) -> bool {
        let queue = self.queue(callback);
        !queue.is_empty()
            && progress(queue).is_none_or(|progress| progress != queue.searched.load())
    }
}

/// If the head is stalled, a number that changes with the stall and with every expiry that arrives.
#[inline]
fn progress(queue: &Queue) -> Option<u64> {
    let stall = queue.head.lock.word().stall()?;
    Some(
        u64::from(stall) << 32
            | u64::from(queue.tail.cursor().count.wrapping_add(queue.held.load())),
    )
}
