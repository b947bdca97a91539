//! Receiving while another shared subscriber is paused with one of the queue's locks.
//!
//! The record decides, so an expiry can be taken without its post, which then goes stale. The others
//! look for theirs among all the records, in no order, until the holder resumes or dies. A queue
//! whose head stands still soon takes no more posts, and one whose tail is locked takes none, so
//! they take `Parked` timers too.

use super::Queues;
use crate::engine::peer::PAUSED_AFTER;
use crate::engine::records::Timer;
use crate::format::*;
use crate::{Fault, Host, Result};

impl<'a, H: Host> Queues<'_, 'a, H> {
    /// Starts some expiry of `callback` running, if there is one, and takes no lock.
    #[cold]
    pub(in crate::engine) fn take_unlocked(
        &self,
        callback: CallbackId,
    ) -> Result<Option<(Timer<'a>, State)>> {
        let (queue, thread) = (self.queue(callback), self.0.host.thread());
        let progress = self.progress(queue);
        if progress == Some(queue.searched.load()) {
            return Ok(None);
        }
        self.0.segment.catch_up()?;
        let len = self.0.segment.records.len() as u32;
        let start = queue.search_from.get().min(len);
        let is_waiting = |state: State| {
            (state.is(Phase::Queued) || state.is(Phase::Parked)) && state.callback() == callback
        };
        for index in (start..len).chain(0..start) {
            while let (timer, old) = self.records().read(index)?
                && is_waiting(old)
            {
                let take = old.take(self.0.me, Filing::Kept);
                if let Some(running) = self.records().start_running(timer, take, thread) {
                    self.note_withdrawal(old);
                    queue.search_from.set(index + 1);
                    return Ok(Some((timer, running)));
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
        let is_empty = queue.is_empty();
        self.progress(queue).map_or(!is_empty, |progress| progress != queue.searched.load())
    }

    /// For a queue that is empty. Fails if that may only be because nobody can post to it.
    #[inline]
    pub(super) fn check_tail(&self, callback: CallbackId) -> Result<()> {
        let holder = self.paused_tail(self.queue(callback)).and_then(LockWord::holder);
        holder.map_or(Ok(()), |holder| Err(Fault::Locked(holder)))
    }

    /// The tail's lock, if the queue is shared and its holder is paused, as in giving an expiry back.
    #[inline(always)]
    fn paused_tail(&self, queue: &Queue) -> Option<LockWord> {
        Some(queue.tail.lock.word()).filter(|lock| {
            lock.stall().is_some()
                && queue.shared.get() != 0
                && lock.stalled_for(self.0.host.now()) >= PAUSED_AFTER
        })
    }

    /// If a lock is in the way, a number that changes with its stall and with every expiry that arrives.
    #[inline]
    fn progress(&self, queue: &Queue) -> Option<u64> {
        let lock = if queue.is_empty() { self.paused_tail(queue)? } else { queue.head.lock.word() };
        let arrivals = queue.tail.cursor().count.wrapping_add(queue.parked.load());
        Some(u64::from(lock.stall()?) << 32 | u64::from(arrivals))
    }
}
