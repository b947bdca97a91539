//! Subscribing to a queue, and waking its subscribers.
//!
//! A callback ID has one exclusive subscriber, or any number of shared ones. Each has a mailbox, in
//! which it asks to be woken by the next post.
//!
//! A post wakes one shared subscriber, and they take turns. One that leaves expiries behind wakes the
//! next. If the one that was woken is paused or busy, the primary soon wakes another.

use crate::engine::Engine;
use crate::format::*;
use crate::sync::{U32, fence};
use crate::{Fault, Host, Result};

impl<H: Host> Engine<'_, H> {
    /// Makes this process the one subscriber of `callback`.
    pub fn subscribe(&self, callback: CallbackId) -> Result<SubscriberId> {
        self.check_callback(callback)?;
        let (queue, id) = (self.queue(callback), SubscriberId::exclusive(callback));
        self.occupy(&queue.subscriber)?;
        // Pairs with the fence in `subscribe_shared`: of two that race, at least one sees the other.
        fence();
        if let Some((_, holder)) = self.segment.sharers(callback).find(|&(_, h)| self.is_tenant(h))
        {
            self.unsubscribe(callback, id);
            return Err(Fault::Taken(holder));
        }
        queue.shared.store(0);
        Ok(id)
    }

    /// Makes this process one of the subscribers of `callback`.
    pub fn subscribe_shared(&self, callback: CallbackId) -> Result<SubscriberId> {
        self.check_callback(callback)?;
        let (queue, mut shares) = (self.queue(callback), self.segment.tables.shares.iter());
        let share = shares.position(|share| share.take(self.me, callback));
        let id = SubscriberId::shared(share.ok_or(Fault::SubscribersFull)?);
        // Pairs with the fence in `subscribe`.
        fence();
        if let Some(holder) = Holder(queue.subscriber.load()).some().filter(|&h| self.is_tenant(h))
        {
            self.unsubscribe(callback, id);
            return Err(Fault::Taken(holder));
        }
        self.segment.mailbox(id).waiters.store(0);
        queue.shared.store(1);
        Ok(id)
    }

    pub fn unsubscribe(&self, callback: CallbackId, id: SubscriberId) {
        match id.share() {
            None => _ = self.queue(callback).subscriber.cas(self.me.0, Holder::NOBODY.0),
            Some(share) => {
                self.segment.tables.shares[share].vacate(self.me.entry());
                // It may just have been woken.
                self.pass_on(callback);
            }
        }
    }

    /// Asks to be woken by the next post, and returns the word and value to sleep on. Returns
    /// `None` if an expiry may be waiting already.
    pub fn await_post(
        &self,
        callback: CallbackId,
        id: SubscriberId,
        how: Waiters,
    ) -> Option<(&U32, u32)> {
        let word = &self.segment.mailbox(id).waiters;
        word.fetch_or(how.0);
        let waiters = word.get() | how.0;
        id.share().inspect(|&share| self.segment.callback(callback).sleepers.add(share));
        // Pairs with the fence in `notify`: the poster sees our request, or we see its entries.
        fence();
        (!self.may_have_posts(callback)).then_some((word, waiters))
    }

    /// Takes back a request to be woken, so that the next post wakes a subscriber that is idle.
    /// Returns whether there was one.
    #[inline]
    pub fn stop_waiting(&self, id: SubscriberId, how: Waiters) -> bool {
        let word = &self.segment.mailbox(id).waiters;
        Waiters(word.get()).include(how) && {
            word.fetch_and(!how.0);
            true
        }
    }

    /// Wakes a subscriber that has asked. Call it after posting, with no lock held.
    #[inline]
    pub(in crate::engine) fn notify(&self, callback: CallbackId) {
        // Pairs with the fence in `await_post`.
        fence();
        if self.queue(callback).shared.get() != 0 {
            self.wake_one(callback);
        } else {
            self.wake_if_asked(SubscriberId::exclusive(callback));
        }
    }

    /// Wakes one more shared subscriber, if expiries are waiting.
    pub fn pass_on(&self, callback: CallbackId) {
        // Pairs with the fence in `notify`: a poster passes us by, or we see its entries.
        fence();
        if self.queue(callback).shared.get() != 0 && self.may_have_posts(callback) {
            self.wake_one(callback);
        }
    }

    /// For the primary, now and then: a subscriber that was woken may be paused, or never look.
    pub fn pass_on_all(&self) {
        for callback in self.callbacks().filter(|&callback| self.queue(callback).shared.get() != 0)
        {
            if self.may_have_posts(callback) && !self.wake_one(callback) {
                self.wake_next_unasked(callback);
            }
        }
    }

    /// A waker that is paused may have used up a request, and not yet have sent the wake-up.
    fn wake_next_unasked(&self, callback: CallbackId) {
        let sleepers = &self.segment.callback(callback).sleepers;
        let shares = self.segment.sharers(callback).filter_map(|(id, _)| id.share());
        if let Some(share) = sleepers.next_of(shares) {
            sleepers.pass_turn(share);
            self.wake_subscriber(SubscriberId::shared(share), Waiters::ALL);
        }
    }

    /// Returns false if none has asked.
    #[inline(never)]
    fn wake_one(&self, callback: CallbackId) -> bool {
        let sleepers = &self.segment.callback(callback).sleepers;
        for share in sleepers.in_turn() {
            sleepers.remove(share);
            let is_ours =
                self.segment.tables.shares[share].get().is_some_and(|(_, id)| id == callback);
            if is_ours && self.wake_if_asked(SubscriberId::shared(share)) {
                sleepers.pass_turn(share);
                return true;
            }
        }
        false
    }

    #[inline]
    fn wake_if_asked(&self, id: SubscriberId) -> bool {
        let word = &self.segment.mailbox(id).waiters;
        // After a death just after the swap, the reclaimer wakes every subscriber.
        let how = Waiters(if word.get() != 0 { word.swap(0) } else { 0 });
        how.0 != 0 && {
            self.wake_subscriber(id, how);
            true
        }
    }

    /// Has the subscribers look at their queue, in case a death cost one a wake-up.
    ///
    /// The expiry that it was for may have been cancelled since. The request to be woken is used up
    /// all the same, and no later post would wake a subscriber that did not renew it.
    pub(in crate::engine) fn rouse_subscribers(&self, callback: CallbackId) {
        let Callback { queue, sleepers, .. } = self.segment.callback(callback);
        let sharers = (queue.shared.get() != 0).then(|| self.segment.sharers(callback));
        let sharers = sharers.into_iter().flatten().map(|(id, _)| id);
        for id in sharers.chain([SubscriberId::exclusive(callback)]) {
            id.share().inspect(|&share| sleepers.add(share));
            // Pairs with the fence in `notify`, as in `await_post`.
            fence();
            let still_asking =
                if queue.is_empty() { self.segment.mailbox(id).waiters.get() } else { 0 };
            self.wake_subscriber(id, Waiters(Waiters::ALL.0 & !still_asking));
        }
    }

    pub fn wake_subscriber(&self, id: SubscriberId, how: Waiters) {
        if self.segment.subscriber(id).is_some() {
            self.host.wake_subscriber(id, &self.segment.mailbox(id).waiters, how);
        }
    }
}
