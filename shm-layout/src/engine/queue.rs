//! Callback IDs' queues: posting, taking, and waiting.

use super::delivery::Delivery;
use super::gauge::{Gauge, Meters};
use super::locking::{Patience, QueueGuard};
use super::take::Taken;
use super::{Engine, Timer};
use crate::format::{CallbackId, Detail, Holder, LATEST_NOW, Phase, SlotId, State, Waiters};
use crate::sync::U32;
use crate::{Damage, Fault, Host, Result};

impl<'a, H: Host> Engine<'a, H> {
    /// Makes this process the one subscriber of `callback`.
    pub fn subscribe(&self, callback: CallbackId) -> Result<()> {
        self.check_callback(callback)?;
        self.occupy(&self.segment.callback(callback).queue.subscriber)
    }

    pub fn unsubscribe(&self, callback: CallbackId) {
        let _ = self.segment.callback(callback).queue.subscriber.cas(self.me.0, Holder::NOBODY.0);
    }

    /// Appends a timer to its queue, unless its state is no longer `posting`.
    pub(super) fn post(&self, timer: Timer, posting: State, patience: Patience) -> Result<()> {
        let guard = self.lock_queue(posting.callback(), patience)?;
        // Commit. A death after it leaves a record that the rebuild links.
        if !timer.record.advance(posting, posting.with_phase(Phase::Queued)) {
            return Ok(());
        }
        self.link(&guard.queue.first, &guard.queue.last, timer.index())?;
        guard.queue.len.add(1);
        let waiters = Waiters(guard.queue.waiters.get());
        guard.queue.waiters.set(0);
        drop(guard);
        // After a death just here, the reclaimer wakes every subscriber.
        if waiters.0 != 0 {
            self.wake_subscriber(posting.callback(), waiters);
        }
        Ok(())
    }

    /// Takes the oldest expiry of `callback`. `now` is read only if there is one.
    pub fn take(
        &self,
        callback: CallbackId,
        now: impl FnOnce() -> u64,
    ) -> Result<Option<Delivery<'_, 'a, H>>> {
        self.take_while_open(None, callback, now)
    }

    /// As [`Engine::take`], but nothing that was posted after `slot` was freed.
    pub fn take_while_open(
        &self,
        slot: Option<SlotId>,
        callback: CallbackId,
        now: impl FnOnce() -> u64,
    ) -> Result<Option<Delivery<'_, 'a, H>>> {
        if self.segment.callback(callback).queue.first.get() == 0 {
            return Ok(None);
        }
        let guard = self.lock_queue(callback, Patience::Full)?;
        slot.map_or(Ok(()), |slot| self.check_slot(slot))?;
        let Some(index) = guard.queue.first.get().checked_sub(1) else { return Ok(None) };
        let (timer, state) = self.timer_at(index)?;
        if !state.is(Phase::Queued) || state.callback() != callback {
            return Err(Damage::Queue.into());
        }
        self.unlink(&guard, timer)?;
        let (state, deadline) = (state.with_phase(Phase::Running), timer.record.deadline.get());
        self.detail(timer).takings.add(1);
        timer.record.stamp.set(self.runner().0);
        // Commit. A death before it leaves the expiry queued; after it, in our name.
        timer.record.commit(state);
        drop(guard);

        let now = now().min(LATEST_NOW);
        let delivery =
            Delivery::new(self, Taken { timer, state, deadline }, now)?.queued(state.list(), now);
        Gauge::new(&self.segment, Meters::Callback).note(state, now.saturating_sub(deadline));
        Ok(Some(delivery))
    }

    /// Asks to be woken by the next post, and returns the word and value to sleep on. Returns
    /// `None` if an expiry is waiting already.
    pub fn await_post(&self, callback: CallbackId, how: Waiters) -> Result<Option<(&U32, u32)>> {
        let QueueGuard { queue, .. } = &self.lock_queue(callback, Patience::Full)?;
        if queue.first.get() != 0 {
            return Ok(None);
        }
        let waiters = queue.waiters.get() | how.0;
        queue.waiters.set(waiters);
        Ok(Some((&queue.waiters, waiters)))
    }

    fn neighbour(&self, link: u32) -> Result<Option<&Detail>> {
        let detail = |index: u32| self.segment.details.get(index as usize).ok_or(Damage::Queue);
        link.checked_sub(1).map(detail).transpose().map_err(Fault::from)
    }

    fn link(&self, first: &U32, last: &U32, index: u32) -> Result<()> {
        let detail = &self.segment.details[index as usize];
        detail.previous.set(last.get());
        detail.next.set(0);
        self.neighbour(last.get())?.map_or(first, |last| &last.next).set(index + 1);
        last.set(index + 1);
        Ok(())
    }

    pub(super) fn unlink(&self, guard: &QueueGuard, timer: Timer) -> Result<()> {
        let (queue, detail) = (guard.queue, self.detail(timer));
        let (previous, next) = (detail.previous.get(), detail.next.get());
        self.neighbour(previous)?.map_or(&queue.first, |previous| &previous.next).set(next);
        self.neighbour(next)?.map_or(&queue.last, |next| &next.previous).set(previous);
        queue.len.sub(1);
        Ok(())
    }

    /// Links the queued records again, by deadline. The caller holds the lock.
    pub(super) fn rebuild_queue(&self, callback: CallbackId) -> Result<()> {
        let queue = &self.segment.callback(callback).queue;
        let mut queued: Vec<_> = (self.segment.states())
            .filter(|(_, state)| state.is(Phase::Queued) && state.callback() == callback)
            .map(|(index, _)| (self.segment.records[index as usize].deadline.get(), index))
            .collect();
        queued.sort_unstable();
        queue.first.set(0);
        queue.last.set(0);
        queued.iter().try_for_each(|&(_, index)| self.link(&queue.first, &queue.last, index))?;
        queue.len.set(queued.len() as u32);
        self.rouse_subscriber(callback);
        Ok(())
    }

    /// Has the subscriber look at its queue, in case a death cost it a wake-up.
    ///
    /// The expiry that it was for may have been cancelled since. The request to be woken is used up
    /// all the same, and no later post would wake a subscriber that did not renew it.
    pub(super) fn rouse_subscriber(&self, callback: CallbackId) {
        let queue = &self.segment.callback(callback).queue;
        let still_asking = if queue.first.get() == 0 { queue.waiters.get() } else { 0 };
        self.wake_subscriber(callback, Waiters(Waiters::ALL.0 & !still_asking));
    }

    pub fn wake_subscriber(&self, callback: CallbackId, how: Waiters) {
        let queue = &self.segment.callback(callback).queue;
        if let Some(subscriber) = Holder(queue.subscriber.get()).some() {
            self.host.wake_subscriber(callback, subscriber, &queue.waiters, how);
        }
    }
}
